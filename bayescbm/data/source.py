"""Where a table came from, so that an error can point at the user's own rows and columns."""

import json
from dataclasses import asdict, dataclass, field
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayescbm.errors import DataError
from bayescbm.text import suggestion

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
        marked.attrs["bayescbm_source"] = json.dumps(asdict(self) | {"runs": runs})
        return marked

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
        source = Source.of(table)
        raise DataError(
            f"{source.file if source else 'The table'} has no column {column!r} for {purpose}. "
            f"{suggestion(column, table.columns)}"
        )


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
