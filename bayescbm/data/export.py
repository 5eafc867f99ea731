"""Tables for spreadsheets, in which text must stay text."""

import io
from pathlib import Path

import pandas as pd

from bayescbm.support.files import PathLike, replacing
from bayescbm.support.text import printable

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_table(table: pd.DataFrame, path: PathLike) -> None:
    """Save a table as CSV or Excel, so that no text in it can run as a formula.

    In Excel files such cells are stored as text. CSV has no types, so there they get a leading
    apostrophe.

    Parameters
    ----------
    table : DataFrame
        Such as a work list. An index other than the row numbers is written too.
    path : str or path
        Ends in .csv or .xlsx.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".xlsx"):
        raise ValueError(f"The file's name must end in .csv or .xlsx, not {suffix!r}.")
    numbered = table.index.dtype.kind in "iu" and table.index.name is None
    flat = table.reset_index(drop=numbered, allow_duplicates=True)
    with replacing(path) as scratch:
        if suffix == ".csv":
            flat = flat.map(_defused).rename(columns=_defused)
            flat.to_csv(scratch, index=False, encoding="utf-8-sig")
            return
        # In memory, since a workbook that fails to close leaves its file open.
        with pd.ExcelWriter(image := io.BytesIO(), engine="openpyxl") as workbook:
            flat.map(_storable).rename(columns=_storable).to_excel(workbook, index=False)
            for row in workbook.book.active.iter_rows():
                for cell in row:
                    if cell.data_type in "fe":
                        cell.data_type = "s"
        scratch.write_bytes(image.getvalue())


def _defused(cell: object) -> object:
    is_formula = isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS)
    return f"'{cell}" if is_formula else cell


def _storable(cell: object) -> object:
    return printable(cell) if isinstance(cell, str) else cell
