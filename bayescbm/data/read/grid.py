"""The cells of a file, before any has a meaning, and the row that names the columns."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from bayescbm.data.read import roles
from bayescbm.errors import DataError
from bayescbm.support import checks, limits

EXCEL_EPOCH = pd.Timestamp("1899-12-30")
SAMPLE_ROWS = 100  # a header is looked for this far down
_MONTH = re.compile(r"\d{4}[-/]\d\d|\d\d[-/.]\d{4}")
_VALUE = re.compile(r"[-+]?[.,]?\d[\d\s.,:/'TeE+-]*")

type Row = Sequence[Any]
type Recogniser = Callable[[Row], int]  # counts the known column names in a row


@dataclass(frozen=True)
class Layout:
    """What the user has said about a file's form. None leaves it to be found out."""

    sheet: str | int | None = None
    header_row: int | None = None
    encoding: str | None = None
    decimal: str | None = None
    day_first: bool | None = None

    def __post_init__(self) -> None:
        if self.header_row is not None:
            checks.whole("header_row", self.header_row, most=limits.ROWS)
        if self.decimal is not None:
            checks.one_of("decimal", self.decimal, (".", ","))
        if self.day_first is not None:
            checks.one_of("day_first", self.day_first, (True, False))


@dataclass
class Grid:
    """A header, and the cells below it, whose index holds the spreadsheet's row numbers."""

    header: Row
    cells: pd.DataFrame
    notes: list[str] = field(default_factory=list)
    delimiter: str | None = None
    epoch: pd.Timestamp = EXCEL_EPOCH  # the day that a workbook numbers 0
    unsaved: dict[int, int] = field(default_factory=dict)  # by column: a formula's row, unvalued


class SeveralSheets(DataError):
    """A workbook has tables on more than one sheet."""

    sheets: Sequence[str] = ()


def filled(row: Row) -> list[str]:
    """Give a row's cells that are not blank, as text."""
    return [text for cell in row if cell is not None and (text := str(cell).strip())]


def likeliest_header(rows: Sequence[Row], recognise: Recogniser) -> int | None:
    """Find the row with the most known names, then the most cells. Titles have few of each."""
    scores = {}
    for at, row in enumerate(rows[:SAMPLE_ROWS]):
        cells = filled(row)
        if not cells:
            continue
        known, values = recognise(cells), sum(map(_is_value, cells))
        # A header may hold numbers, such as part numbers, but then it begins with a known name.
        periods = known and sum(bool(_MONTH.fullmatch(x)) for x in cells) > 1
        if not values or known > 1 or periods or (len(cells) > 2 and recognise(cells[:1])):
            scores[at] = (known, not values, len(cells))
    return max(scores, key=scores.__getitem__, default=None)


def find_header(rows: Sequence[Row], recognise: Recogniser, layout: Layout, file: str) -> int:
    """Give the header's position, making sure that no record lies above it."""
    if not any(map(filled, rows)):
        raise DataError(f"{file} is empty. It needs a header row, then a row for each record.")
    if layout.header_row is not None:
        if layout.header_row > len(rows) or not filled(rows[layout.header_row - 1]):
            raise DataError(f"{file}: row {layout.header_row} is empty, so it is not the header.")
        return layout.header_row - 1
    at = likeliest_header(rows, recognise)
    remedy = "Name the columns in the first row, or state header_row= (--header-row)."
    if at is None:
        raise DataError(f"{file} has no header row. {remedy}")
    first = next((cells for row in rows[at + 1 :] if (cells := filled(row))), [])
    pattern = list(map(_is_value, first))
    for above, row in enumerate(rows[:at]):
        cells = filled(row)
        is_label = cells and (cells[0].endswith(":") or cells[0].startswith("#"))
        if any(pattern) and list(map(_is_value, cells)) == pattern and not is_label:
            raise DataError(
                f"{file}: row {above + 1} looks like a record, but lies above the header in "
                f"row {at + 1}. {remedy}"
            )
    return at


def header_note(at: int) -> list[str]:
    """Say that rows above the header were passed over, if any were."""
    return [f"The header is row {at + 1}. The rows above it are not data."] if at else []


def check_size(file: str, rows: int, columns: int, kind: str = "cells") -> None:
    """Refuse a table past the limits. The cells of a "workbook" take more memory than others."""
    for what, size, most in (
        ("rows", rows, limits.affordable("rows", limits.ROWS)),
        ("columns", columns, limits.COLUMNS),
        ("cells", rows * columns, limits.affordable(kind, limits.CELLS)),
    ):
        if size > most:
            raise DataError(f"{file} has more than the limit of {most:,} {what}. Split it.")


def check_unpacked(file: str, size: int) -> None:
    """Refuse a file whose contents, once unpacked, are past the limit."""
    if size > (most := limits.affordable("bytes", limits.DECOMPRESSED_BYTES)):
        raise DataError(f"{file} unpacks to more than the limit of {most:,} bytes. Split it.")


def turned(rows: Sequence[Row], recognise: Recogniser) -> Grid | None:
    """Stand a table up if it lies on its side, with the names down its first column."""
    lines = [row for row in rows if len(filled(row)) > 1 and filled(row[:1])]
    if not lines or len(rows) > SAMPLE_ROWS:
        return None
    titles, rest = [str(row[0]).strip() for row in lines], [filled(row[1:]) for row in lines]
    has_ages = any(
        len(cells) > 1 and all(map(_is_value, cells)) and roles.is_age(title)
        for title, cells in zip(titles, rest, strict=True)
    )
    distinct = len(set(titles)) == len(titles)
    if not has_ages or not distinct or recognise(titles) < min(len(lines), 2):
        return None
    cells = pd.DataFrame([list(row[1:]) for row in lines], dtype=object).T
    note = "The table lies on its side. Where a message names a row, it means that column."
    return Grid(titles, cells.set_axis(cells.index + 2), [note])


def _is_value(cell: str) -> bool:
    return bool(_VALUE.fullmatch(cell))
