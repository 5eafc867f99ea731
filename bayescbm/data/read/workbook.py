"""From an Excel workbook to the grid of cells on one of its sheets."""

import io
import re
import threading
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import pandas as pd

from bayescbm.data.read import grid
from bayescbm.data.read.grid import Grid, Layout, Recogniser, Row
from bayescbm.errors import DataError
from bayescbm.support.libraries import private_interface
from bayescbm.support.text import counted, listed, suggestion

_MERGED = re.compile(r'<(?:\w+:)?mergeCell ref="([A-Z]+)(\d+):[A-Z]+(\d+)"')
_HIDDEN = re.compile(r'<(?:\w+:)?row [^>]*hidden="(?:1|true)"[^>]*>')
_UNSAVED = re.compile(r"(<c [^>]*>)<f(?:[^>]*/>|[^>]*>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>")
# Warning filters belong to the process: two readers at once would each restore the other's.
_FILTERS = threading.Lock()


class Marks(NamedTuple):
    """What a sheet holds beside its values. Rows count from 1, and columns from 0."""

    epoch: pd.Timestamp
    merged: list[tuple[int, int, int]]  # the top row, the bottom row and the first column
    hidden: set[int]
    unsaved: list[tuple[int, int]]  # the row and column of each formula that has no value


class Worksheet(NamedTuple):
    """Ways to get a sheet's rows and its marks."""

    rows: Callable[[], Iterable[Row]]
    marks: Callable[[], Marks]


type Sheets = dict[str, Worksheet]


def read_workbook(content: bytes, file: str, recognise: Recogniser, layout: Layout) -> Grid:
    """Give the cells of the sheet that holds the table. Formulas give their saved values."""
    try:
        with _FILTERS, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"openpyxl\.")  # of styles, unused here
            sheets = _xlsx(content, file) if content.startswith(b"PK") else _xls(content)
            name = _choose(sheets, file, recognise, layout.sheet)
            rows, width, characters = [], 0, 0
            for row in sheets[name].rows():
                rows.append(_trimmed(row))
                width = max(width, len(rows[-1]))
                # A text is stored once, however many cells show it.
                characters += sum(len(cell) for cell in rows[-1] if isinstance(cell, str))
                if len(rows) % 100 == 1:
                    grid.check_size(file, len(rows), width, "workbook")
                    grid.check_unpacked(file, characters)
            grid.check_size(file, len(rows), width, "workbook")
            grid.check_unpacked(file, characters)
            marks = sheets[name].marks()
    except (DataError, MemoryError):
        raise
    except Exception as error:  # the parsers report damage through many kinds of exception
        raise DataError(
            f"{file} is damaged, has a password, or is not an Excel workbook. "
            "Open it, and save it as .xlsx or CSV."
        ) from error
    if upright := grid.turned(rows, recognise):
        return upright
    at = grid.find_header(rows, recognise, layout, file)
    for top, bottom, column in marks.merged:  # the value stands in the top cell alone
        for row in (
            rows[top:bottom] if at < top - 1 < len(rows) and column < len(rows[top - 1]) else ()
        ):
            if row:
                row += [None] * (column + 1 - len(row))
                row[column] = rows[top - 1][column]
    body = {number: row for number, row in enumerate(rows[at + 1 :], at + 2) if row}
    cells = pd.DataFrame(list(body.values()), list(body), dtype=object)
    header = [*rows[at], *[None] * (width - len(rows[at]))]
    notes = [f"The sheet {name!r} was read."] if len(sheets) > 1 else []
    if hidden := len(marks.hidden & body.keys()):
        notes.append(
            f"{counted(hidden, 'row')} that the workbook hides, or filters out, counted like the "
            "others. To leave them out, delete them."
        )
    unsaved = {column: row for row, column in reversed(marks.unsaved) if row > at + 1}
    cells, notes = cells.reindex(columns=range(width)), notes + grid.header_note(at)
    return Grid(header, cells, notes, None, marks.epoch, unsaved)


def _xlsx(content: bytes, file: str) -> Sheets:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        grid.check_unpacked(file, sum(part.file_size for part in archive.infolist()))
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs state a wrong size, which would cut rows off

    def marks(sheet: Any) -> Marks:
        """The quick way of opening a workbook passes these over, so they are read from its XML."""
        with private_interface("openpyxl"), zipfile.ZipFile(io.BytesIO(content)) as archive:
            xml = archive.read(sheet._worksheet_path).decode(errors="replace")
        column = openpyxl.utils.column_index_from_string
        merged = [(int(a), int(b), column(x) - 1) for x, a, b in _MERGED.findall(xml)]
        hidden = {int(x) for row in _HIDDEN.findall(xml) for x in re.findall(r' r="(\d+)"', row)}
        found = ((re.search(r' r="([A-Z]+)(\d+)"', x), x) for x in _UNSAVED.findall(xml))
        unsaved = [(int(at[2]), column(at[1]) - 1) for at, x in found if at and 't="str"' not in x]
        return Marks(pd.Timestamp(book.epoch), merged, hidden, unsaved)

    return {
        x.title: Worksheet(partial(x.iter_rows, values_only=True), partial(marks, x))
        for x in book.worksheets
    }


def _xls(content: bytes) -> Sheets:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), formatting_info=True)

    def value(cell: xlrd.sheet.Cell) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def rows(sheet: xlrd.sheet.Sheet) -> Iterator[Row]:
        return ([value(cell) for cell in row] for row in sheet.get_rows())

    def marks(sheet: xlrd.sheet.Sheet) -> Marks:
        epoch = pd.Timestamp("1904-01-01") if book.datemode else grid.EXCEL_EPOCH
        merged = [(top + 1, bottom, left) for top, bottom, left, _ in sheet.merged_cells]
        return Marks(epoch, merged, {at + 1 for at, x in sheet.rowinfo_map.items() if x.hidden}, [])

    return {x.name: Worksheet(partial(rows, x), partial(marks, x)) for x in book.sheets()}


def _choose(sheets: Sheets, file: str, recognise: Recogniser, wanted: str | int | None) -> str:
    names = list(sheets)
    if wanted is not None:
        by_position = {str(number): name for number, name in enumerate(names, 1)}
        known = by_position | {name.strip().casefold(): name for name in names}
        if (key := str(wanted).strip().casefold()) not in known:
            raise DataError(f"{file} has no sheet {wanted!r}. {suggestion(wanted, names)}")
        return known[key]
    tops = {
        n: list(map(grid.filled, islice(x.rows(), grid.SAMPLE_ROWS))) for n, x in sheets.items()
    }
    used = [name for name in names if any(tops[name])] or names[:1]
    scores = {name: max(map(recognise, tops[name]), default=0) for name in used}
    likely = [name for name in used if scores[name] >= min(max(scores.values()), 2)]
    if len(likely) > 1:
        error = grid.SeveralSheets(
            f"{file} has tables on several sheets: {listed(likely)}. "
            "Choose one with sheet= (--sheet)."
        )
        error.sheets = likely
        raise error
    return likely[0]


def _trimmed(row: Row) -> list[Any]:
    end = len(row)
    while end and row[end - 1] in (None, ""):
        end -= 1
    return list(row[:end])
