"""Reading the history of demand for spare parts."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayescbm.data.read.dates import Date, after, read_dates, read_months
from bayescbm.data.read.grid import Layout, check_size
from bayescbm.data.read.sheet import Input, Sheet
from bayescbm.errors import DataError
from bayescbm.support.text import plain_name

_ROLES = ("part", "period", "demand")


def read_demand(
    path: Input,
    *,
    columns: Mapping[str, str] | None = None,
    as_of: Date | None = None,
    sheet: str | int | None = None,
    header_row: int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
) -> pd.DataFrame:
    """Read the demand for each part in each period. A blank is missing, not zero.

    The file has a row for each `part` and `period` with its `demand`, or a row for each period
    with a column for each part, or a row for each part with a column for each period.

    Parameters
    ----------
    path : str, path or DataFrame
        As for `read_lives`.
    columns : dict, optional
        From `part`, `period` and `demand` to the file's headers.
    as_of, sheet, header_row, encoding, decimal, day_first
        As for `read_lives`.

    Returns
    -------
    DataFrame
        `part`, `period` and `demand`, with each part's periods in order.
    """
    cells = Sheet(path, _ROLES, columns, Layout(sheet, header_row, encoding, decimal, day_first))
    has_part = cells.claim("part")
    if not has_part or cells.candidates("demand") or "demand" in cells.headers:
        cells.require("period", "the period, such as the month")
    for name in cells.headers.keys() & {"part", "period"}:
        cells.refuse(cells[name].isna(), name, f"the {name} is missing", "Fill it in.")
    if "period" not in cells.headers:
        parts = cells.labels("part")
        pieces = [_rows(cells, parts, header, header) for header in _quantities(cells)]
    elif has_part or cells.claim("demand"):
        cells.require("demand", "the quantity used in each period")
        periods = _periods(cells)
        parts = (
            cells.in_one_case(cells.labels("part"), periods, "part")
            if has_part
            else cells.headers["demand"]
        )
        pieces = [_rows(cells, parts, periods, "demand").sort_values("period", kind="stable")]
    else:
        periods = _periods(cells)
        pieces = [_rows(cells, h, periods, h).sort_values("period") for h in _quantities(cells)]
    if not pieces:
        cells.require("demand", "the quantity used in each period")
    table = pd.concat(pieces)
    check_size(cells.file, len(table), 1)
    twice = cells.cells.index.isin(table.index[table.duplicated(["part", "period"], keep=False)])
    key = "period" if "period" in cells.headers else "part"
    cells.refuse(twice, key, "the part has two rows for one period", "Add them up into one row.")
    if as_of is not None:
        periods = table["period"]
        dated = periods if periods.dtype.kind == "M" else read_months(periods.astype("str"))
        if dated is None:
            raise DataError(f"{cells.file}: as_of needs periods that are dates or months.")
        table = table[~after(dated, as_of).to_numpy()]
    return cells.finish(table.sort_values("part", kind="stable"))


def _quantities(cells: Sheet) -> list[str]:
    """Claim the columns of a grid, but for one that adds the others up."""
    totals = [x for x in cells.unclaimed if plain_name(x) in ("total", "grandtotal", "sum")]
    cells.set_aside |= dict.fromkeys(totals, "a total")
    headers = cells.unclaimed
    cells.headers |= {f"demand of {header}": header for header in headers}
    return headers


def _rows(cells: Sheet, part: object, period: object, column: str) -> pd.DataFrame:
    demand = cells.numbers(column)
    problem = "demand cannot be negative or endless"
    cells.refuse(
        (demand < 0) | np.isinf(demand), column, problem, "Net returns off against issues."
    )
    return pd.DataFrame({"part": part, "period": period, "demand": demand})


def _periods(cells: Sheet) -> pd.Series:
    """Read periods so that they sort in time: as numbers, months, dates, or years with weeks."""
    text = cells.text("period")
    if text.str.fullmatch(r"[0-9]{1,8}|[0-9]{4}[- ]?(?:[Qq][0-9]|[Ww][0-9]{2})").all():
        return cells.labels("period")
    if (months := read_months(text)) is None:
        return read_dates(cells, "period")[0]
    cells.refuse(months.isna(), "period", "not a month like the others", "Correct it.")
    return months
