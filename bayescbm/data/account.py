"""How a file was read, in words."""

import pandas as pd

from bayescbm.data.records import Records
from bayescbm.data.source import Source
from bayescbm.support.text import counted


def summary(table: pd.DataFrame, source: Source) -> str:
    """Say how many rows went in, and what came of them."""
    if "demand" in table and "part" in table:
        parts, periods = (counted(table[x].nunique(), x) for x in ("part", "period"))
        return f"{source.file}: {source.rows:,} rows gave the demand for {parts} in {periods}."
    records = Records(table) if "failed" in table else Records(readings=table)
    unit = (
        f"in {records.time_unit}" if records.time_unit else "in a unit that the file does not name"
    )
    return f"{source.file}: {source.rows:,} rows gave {records}, {unit}."


def described(table: pd.DataFrame) -> str:
    """Give the whole account of a table that was read from a file, with its first rows."""
    source = Source.of(table) or Source("The table")
    columns = [f"  {header}: {use}" for header, use in source.account().to_numpy()]
    first = table.to_string(index=False, max_rows=10, max_colwidth=30)
    return "\n".join(
        [summary(table, source), *source.all_notes(), "", "Columns:", *columns, "", first]
    )
