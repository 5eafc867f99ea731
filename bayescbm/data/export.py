"""Tables for spreadsheets, in which text must stay text."""

import io
from collections.abc import Mapping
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
    if suffix == ".xlsx":
        write_workbook({"Sheet1": table}, path)
        return
    with replacing(path) as scratch:
        flat = _flat(table).map(_defused).rename(columns=_defused)
        flat.to_csv(scratch, index=False, encoding="utf-8-sig")


def write_workbook(sheets: Mapping[str, pd.DataFrame], path: PathLike) -> None:
    """Save tables as the sheets of one Excel file, each with its header held in view."""
    with replacing(path) as scratch:
        # In memory, since a workbook that fails to close leaves its file open.
        with pd.ExcelWriter(image := io.BytesIO(), engine="openpyxl") as workbook:
            for name, table in sheets.items():
                flat = _flat(table).map(_storable).rename(columns=_storable)
                flat.to_excel(workbook, sheet_name=name, index=False, freeze_panes=(1, 0))
                for column in workbook.sheets[name].iter_cols():
                    width = min(max(len(str(x.value)) for x in column[:200]) + 2, 60)
                    workbook.sheets[name].column_dimensions[column[0].column_letter].width = width
                    for cell in (x for x in column if x.data_type in "fe"):
                        cell.data_type = "s"
        scratch.write_bytes(image.getvalue())


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    numbered = table.index.dtype.kind in "iu" and table.index.name is None
    return table.reset_index(drop=numbered, allow_duplicates=True)


def _defused(cell: object) -> object:
    is_formula = isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS)
    return f"'{cell}" if is_formula else cell


def _storable(cell: object) -> object:
    return printable(cell) if isinstance(cell, str) else cell
