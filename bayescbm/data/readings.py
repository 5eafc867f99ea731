"""The readings table: its rules."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayescbm.data.lives import ages
from bayescbm.data.source import copy_of, refuse, require
from bayescbm.data.time_units import in_time_unit
from bayescbm.errors import DataError


def no_readings() -> pd.DataFrame:
    """Make a readings table without rows."""
    return pd.DataFrame({"unit": np.empty(0, dtype=np.int64), "time": np.empty(0)})


def check_readings(readings: pd.DataFrame) -> pd.DataFrame:
    """Validate a readings table, and return a copy in the same row order.

    Rows for one unit and age become one, as when loads come in a table of their own. If they
    disagree, they are refused.
    """
    table = (
        as_one_table(readings)
        if isinstance(readings, list | tuple)
        else copy_of(readings, "readings")
    )
    require_units(table)
    require(table, "time", "the unit's age at each reading")
    table["time"] = ages(table, "time")
    return _one_row_each(table)


def as_one_table(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Join tables of readings on their own dates, such as the wear and the load."""
    if not tables:
        return no_readings()
    first, *others = (check_readings(x) for x in [x for x in tables if len(x)] or tables)
    unit = next(filter(None, (x.attrs.get("time_unit") for x in (first, *others))), None)
    parts = [in_time_unit(x, unit) for x in (first, *others)]
    names = pd.concat([x["unit"].astype(object) for x in parts], ignore_index=True)
    joined = pd.concat(parts, ignore_index=True)
    joined["unit"] = names.groupby(label_keys(names)).transform("first").infer_objects()
    joined.attrs = {k: x for k, x in first.attrs.items() if k != "bayescbm_source"}
    joined.attrs |= {"time_unit": unit} if unit else {}
    return _one_row_each(joined)


def _one_row_each(table: pd.DataFrame) -> pd.DataFrame:
    if not table.duplicated(["unit", "time"]).any():
        return table
    table = table[~table.duplicated()]
    rows = table.groupby(["unit", "time"], sort=False)
    refuse(
        table,
        rows.transform("nunique").gt(1).any(axis=1),
        "time",
        "duplicate times: one unit has different readings at the same age",
        "Keep one of them, or their mean.",
    )
    filled = table.assign(
        **{str(name): x.to_numpy() for name, x in rows.transform("first").items()}
    )
    return filled.astype(table.dtypes)[~table.duplicated(["unit", "time"]).to_numpy()]


def require_units(table: pd.DataFrame) -> None:
    """Require that every row names its unit."""
    require(table, "unit", "the name of each unit")
    refuse(table, table["unit"].isna(), "unit", "the unit has no name", "Fill it in.")


def label_keys(labels: pd.Series | pd.Index | list) -> np.ndarray:
    """Give labels as text for matching across tables, so that 7, 7.0 and "7" are one unit.

    A blank label becomes the empty string.
    """
    codes, distinct = pd.factorize(pd.Series(labels))
    keys = [
        str(int(label)) if isinstance(label, float) and label.is_integer() else str(label)
        for label in distinct.tolist()
    ]
    return np.array([*keys, ""], dtype=object)[codes]


def asset_keys(labels: pd.Series) -> np.ndarray:
    """Give names for matching. Case, spaces, a closing stop and Unicode's forms change nothing."""
    codes, names = pd.factorize(label_keys(labels))
    plain = pd.Series(names, dtype="str").str.normalize("NFKC").str.upper()
    return plain.str.replace(r" |\.$", "", regex=True).to_numpy(object)[codes]


def last_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Give the latest row of each unit in service, in order of first appearance.

    Without a `unit` column, each row is a unit that is named by its index label.
    """
    units = copy_of(table, "readings")
    if "unit" not in units:
        units["unit"] = units.index
    require_units(units)
    require(units, "time", "each unit's age now")
    units["time"] = ages(units, "time")
    refuse_failed(units)
    order = units.reset_index(drop=True).groupby("unit", sort=False)["time"].idxmax()
    return units.iloc[order.to_numpy()]


def refuse_failed(table: pd.DataFrame) -> None:
    """Refuse a table of units in service that lists none, or one that has failed."""
    if not len(table):
        raise DataError("The table has no rows. List the units in service.")
    if "failed" in table:
        words = table["failed"].astype("str").str.strip().str.casefold()
        refuse(
            table,
            words.isin(["1", "1.0", "true", "yes", "y", "failed", "failure"])
            | ((words == "f") & ~(words == "t").any()),
            "failed",
            "a failed unit has no remaining life",
            "Pass only the units that are in service.",
        )
