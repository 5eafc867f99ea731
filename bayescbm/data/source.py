"""Where a table came from, so that an error can point at the user's own rows and columns."""

import json
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayescbm.errors import DataError
from bayescbm.support.text import listed, plain_name, suggestion

QUIET = "bayescbm_quiet"  # in `attrs`, marks the table of a file without records
_ROWS_SHOWN = 5


@dataclass(frozen=True)
class Source:
    """The file behind a table.

    It travels in `DataFrame.attrs` as JSON text, which pandas can copy and save.
    """

    file: str
    columns: dict[str, str] = field(default_factory=dict)  # our name: the file's header
    notes: list[str] = field(default_factory=list)  # how the file was read
    runs: list[list[int]] = field(default_factory=list)  # [index label, spreadsheet row] pairs
    unused: dict[str, str] = field(default_factory=dict)  # the file's header: why
    rows: int = 0  # of records in the file
    lacks_first_lives: bool = False  # because they began before the log, at an unknown date
    spare: list[str] = field(default_factory=list)  # columns kept in case a model names them

    @classmethod
    def of(cls, table: pd.DataFrame) -> Self | None:
        """Find the source of a table, if it was read from a file."""
        text = table.attrs.get("bayescbm_source")
        return cls(**json.loads(text)) if text else None

    def attach(self, table: pd.DataFrame) -> pd.DataFrame:
        """Mark a table whose index holds spreadsheet row numbers, and renumber it from 0."""
        rows = table.index.to_numpy(dtype=np.int64)
        starts = np.flatnonzero(np.diff(rows, prepend=-9) != 1)
        runs = np.column_stack([starts, rows[starts]]).tolist()
        marked = table.reset_index(drop=True)
        replace(self, runs=runs).mark(marked)
        marked.attrs["notes"] = self.all_notes()
        return marked

    def all_notes(self, named: Collection[str | None] | None = None) -> list[str]:
        """Give the notes, and name the spare columns: once a model is known, those not `named`."""
        lead = "Not used, unless a model names it" if named is None else "Not used by the model"
        spare = [x for x in self.spare if x not in (named or ())]
        return self.notes + [f"{lead}: {listed(spare, 60)}."] * bool(spare)

    def mark(self, table: pd.DataFrame) -> None:
        """Note this source on a table."""
        table.attrs["bayescbm_source"] = json.dumps(vars(self))

    def account(self) -> pd.DataFrame:
        """List each of the file's columns, with what it was read as or why it was not."""
        used = [
            (header, name) for name, header in self.columns.items() if header not in self.unused
        ]
        unused = [(header, f"not used: {why}") for header, why in self.unused.items()]
        return pd.DataFrame([*used, *unused], columns=["column", "read as"])

    def row(self, label: object) -> object:
        """Translate an index label into the row number that a spreadsheet shows."""
        if not self.runs or not isinstance(label, int | np.integer):
            return label
        start, row = self.runs[np.searchsorted([run[0] for run in self.runs], label, "right") - 1]
        return row + label - start


def refuse(table: pd.DataFrame, bad: ArrayLike, column: str, problem: str, remedy: str) -> None:
    """Raise a `DataError` naming the first rows where `bad` holds, if it holds anywhere."""
    found = np.flatnonzero(np.asarray(bad, dtype=bool))
    if not found.size:
        return
    source = Source.of(table)
    rows = []
    for position in found[:_ROWS_SHOWN]:
        label = table.index[position]
        cell = f" ({_shown(table[column].iloc[position])})" if column in table else ""
        rows.append(f"{source.row(label) if source else label}{cell}")
    more = f" and {found.size - _ROWS_SHOWN:,} more" if found.size > _ROWS_SHOWN else ""
    header = source.columns.get(column, column) if source else column
    place = f"{source.file}, column" if source else "Column"
    noun = "row" if found.size == 1 else "rows"
    raise DataError(f"{place} {header!r}, {noun} {', '.join(rows)}{more}: {problem}. {remedy}")


def require(table: pd.DataFrame, column: str, purpose: str) -> None:
    """Raise a `DataError` unless the table has the column."""
    if column not in table:
        source, hint = Source.of(table), suggestion(column, table.columns)
        if (name := column_named(table, column)) in table:
            hint = f"Use {name!r}, the name that it was read as."
        raise DataError(
            f"{source.file if source else 'The table'} has no column {column!r} for {purpose}. "
            f"{hint}"
        )


def column_named(table: pd.DataFrame, name: str) -> str:
    """Find the column that a user means, by its name or its header, in any letter case."""
    source = Source.of(table)
    headers = {header: ours for ours, header in source.columns.items()} if source else {}
    known = {plain_name(str(x)): y for x, y in (headers | {x: x for x in table}).items()}
    return name if name in table else known.get(plain_name(str(name)), name)


def numbers(table: pd.DataFrame, column: str, *, blanks: bool = False) -> np.ndarray:
    """Give a column as finite floats, with NaN for blanks where those are allowed."""
    cells = table[column]
    is_date = cells.dtype.kind in "mM"
    refuse(
        table,
        np.full(len(table), is_date),
        column,
        "a date or a time span, where a number belongs",
        "Convert it to an age in days, hours or cycles.",
    )
    values = pd.to_numeric(cells, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    blank = cells.isna().to_numpy()
    refuse(table, ~np.isfinite(values) & ~blank, column, "not a finite number", "Correct it.")
    if not blanks:
        refuse(table, blank, column, "the value is missing", "Fill it in, or remove the row.")
    return values


def copy_of(table: object, what: str) -> pd.DataFrame:
    """Copy a user's table, refusing what is not one."""
    if not isinstance(table, pd.DataFrame):
        raise DataError(
            f"The {what} must be a pandas DataFrame, not {type(table).__name__}. "
            f"For a file, use bayescbm.read_{what}(path)."
        )
    if QUIET in table.attrs and not len(table):
        raise DataError(table.attrs[QUIET]["why"])
    if table.columns.has_duplicates:
        twice = table.columns[table.columns.duplicated()][0]
        raise DataError(f"The {what} table has two columns named {twice!r}. Rename one.")
    return table.copy()


def _shown(cell: object) -> str:
    if pd.isna(cell):
        return "blank"
    if isinstance(cell, float | np.floating):
        return f"{cell:.10g}"
    return repr(cell[:40]) if isinstance(cell, str) else str(cell)
