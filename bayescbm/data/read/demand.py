"""Reading the history of demand for spare parts."""

import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayescbm.data.read.dates import Date, after, read_both_ways, read_dates, read_months
from bayescbm.data.read.grid import Layout, check_size
from bayescbm.data.read.sheet import Input, Sheet
from bayescbm.data.read.status import Words, words
from bayescbm.data.read.unused import refuse_cancelled
from bayescbm.errors import DataError
from bayescbm.support.text import counted

_ROLES = ("part", "period", "demand")
_NOT_DEMAND = (
    r"(?i)\b(total|sum|average|avg|mean|price|cost|value|lead ?time|stock|on hand|min|max|reorder|"
    r"weight|ytd|criticality|year)\b"
)


class Calendar(NamedTuple):
    """Periods as whole numbers that rise by 1 from each to the next, and the way back."""

    numbers: np.ndarray
    labels: Callable[[np.ndarray], object]


def read_demand(
    path: Input,
    *,
    columns: Mapping[str, str] | None = None,
    as_of: Date | None = None,
    unused: Words = None,
    sheet: str | int | None = None,
    header_row: int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
) -> pd.DataFrame:
    """Read the demand for each part in each period. A blank is missing, not zero.

    The file has a row for each `part` and `period` with its `demand`, or a row for each period
    with a column for each part, or a row for each part with a column for each period. A period
    that has no row had no demand, unless the file writes its zeros out.

    Parameters
    ----------
    path : str, path or DataFrame
        As for `read_lives`.
    columns : dict, optional
        From `part`, `period` and `demand` to the file's headers.
    as_of, unused, sheet, header_row, encoding, decimal, day_first
        As for `read_lives`.

    Returns
    -------
    DataFrame
        `part`, `period` and `demand`, with each part's periods in order.
    """
    layout = Layout(sheet, header_row, encoding, decimal, day_first)
    cells = Sheet(path, _ROLES, columns, layout, words(unused))
    has_part = cells.claim("part")
    _join_year_and_month(cells)
    if not has_part or cells.candidates("demand") or "demand" in cells.headers:
        by_column = has_part and "period" not in cells.headers and not cells.candidates("period")
        if not (by_column and len(_period_columns(cells)) > 1):
            cells.require("period", "the period, such as the month")
    for name in cells.headers.keys() & {"part", "period"}:
        cells.refuse(cells[name].isna(), name, f"the {name} is missing", "Fill it in.")
    if "period" in cells.headers:
        table = _by_rows(cells, has_part)
    else:
        headers = _claim(cells, _period_columns(cells) or _quantities(cells))
        table = pd.concat([_rows(cells, cells.labels("part"), x, x) for x in headers])
        _refuse_twice(cells, table, "part")
    for header in cells.unclaimed:
        refuse_cancelled(cells, header)
    if as_of is not None:
        periods = table["period"]
        dated = periods if periods.dtype.kind == "M" else read_months(periods.astype("str"))
        if dated is None:
            raise DataError(f"{cells.file}: as_of needs periods that are dates or months.")
        table = table[~after(dated, as_of).to_numpy()]
    return cells.finish(table.sort_values("part", kind="stable"))


def _by_rows(cells: Sheet, has_part: bool) -> pd.DataFrame:
    """Read a table that has a column of periods, and put in the periods that have no row."""
    periods, calendar = _periods(cells)
    if has_part or cells.claim("demand"):
        cells.require("demand", "the quantity used in each period")
        parts = cells.assets("part", periods, "part") if has_part else cells.headers["demand"]
        pieces = [_rows(cells, parts, periods, "demand")]
    else:
        pieces = [_rows(cells, x, periods, x) for x in _claim(cells, _quantities(cells))]
    numbers = calendar.numbers
    table = pd.concat(piece.assign(number=numbers) for piece in pieces)
    _refuse_twice(cells, table, "period")
    parts, every = table["part"].unique(), range(numbers.min(), numbers.max() + 1)
    if absent := len(parts) * len(every) - len(table):
        said = f"{counted(absent, 'period')}, over all the parts, had no row"
        if (table["demand"] == 0).any():
            cells.notes.append(f"{said}: left out as unknown, since the file writes its zeros out.")
        else:
            check_size(cells.file, len(parts) * len(every), 1)
            cells.notes.append(
                f"{said}: read as no demand. For one that is unknown, leave a blank."
            )
            grid = pd.MultiIndex.from_product([parts, every], names=["part", "number"])
            zeros = grid.difference(pd.MultiIndex.from_frame(table[grid.names])).to_frame(
                index=False
            )
            zeros = zeros.assign(period=calendar.labels(zeros["number"].to_numpy()), demand=0.0)
            table = pd.concat([table, zeros.set_axis(np.full(len(zeros), table.index[0]))])
    return table.sort_values("number", kind="stable").drop(columns="number")


def _refuse_twice(cells: Sheet, table: pd.DataFrame, key: str) -> None:
    check_size(cells.file, len(table), 1)
    twice = cells.cells.index.isin(table.index[table.duplicated(["part", "period"], keep=False)])
    cells.refuse(twice, key, "the part has two rows for one period", "Add them up into one row.")


def _join_year_and_month(cells: Sheet) -> None:
    year, month = (
        next((x for x in cells.unclaimed if x.casefold() == y), None) for y in ("year", "month")
    )
    if year and month and "period" not in cells.headers and cells.text(month).str.len().max() < 10:
        number = cells.text(month).where(
            cells.text(month).str.isdigit(), _month_numbers(cells.text(month))
        )
        if number.notna().all():
            cells.cells[month] = cells.text(year) + "-" + number.str.zfill(2)
            cells.headers |= {"period": month, "year": year}


def _month_numbers(names: pd.Series) -> pd.Series:
    months = pd.to_datetime(names.where(names.str.isalpha()).str[:3], format="%b", errors="coerce")
    return months.dt.strftime("%m")


def _period_columns(cells: Sheet) -> list[str]:
    """List the headers that name periods, earliest first."""
    headers = pd.Series([x for x in cells.unclaimed if not re.search(_NOT_DEMAND, x)], dtype="str")
    months = pd.concat(
        [pd.Series([pd.NaT]) if (m := read_months(pd.Series([x]))) is None else m for x in headers]
        or [pd.Series()],
        ignore_index=True,
    )
    both = list(read_both_ways(headers).values())
    stated = [] if cells.layout.day_first is None else [both[not cells.layout.day_first]]
    # Of the two ways to read dates, the right one reads more of them, or spaces them more evenly.
    dates = max(stated or both, key=lambda x: (x.count(), x.dt.month.nunique()))
    numbered = headers.str.extract(r"(?i)^(?:period|month|week|wk|[pmwt])?[ _]?([0-9]{1,6})$")[0]
    named = _month_numbers(headers).astype(float)
    # Months without years run forward through the new year, unless every step is back.
    steps = named.dropna().diff().fillna(0) % 12
    run = steps.cumsum() * (-1 if len(steps) > 1 and (steps.iloc[1:] == 11).all() else 1)
    for order in (months, dates, _numbered(headers), numbered.astype(float), run):
        if order.count() > 1:
            return headers[order.dropna().sort_values(kind="stable").index].tolist()
    return []


def _quantities(cells: Sheet) -> list[str]:
    """List the columns of a grid: those of numbers, but for totals, prices and the like."""
    named = [x for x in cells.unclaimed if not re.search(_NOT_DEMAND, x.replace("_", " "))]
    return [x for x in named if cells.is_measured(x)]


def _claim(cells: Sheet, headers: list[str]) -> list[str]:
    if not headers:
        cells.require("demand", "the quantity used in each period")
    cells.headers |= {f"demand of {header}": header for header in headers}
    return headers


def _rows(cells: Sheet, part: object, period: object, column: str) -> pd.DataFrame:
    demand = cells.numbers(column)
    problem = "demand cannot be negative or endless"
    cells.refuse(
        (demand < 0) | np.isinf(demand), column, problem, "Net returns off against issues."
    )
    return pd.DataFrame({"part": part, "period": period, "demand": demand})


def _numbered(text: pd.Series) -> pd.Series:
    """Number quarters or weeks that name their year, such as 2024-Q1, Q1 2024 and 2024-W05."""
    forward = text.str.upper().str.replace(r"^([QW][0-9]+)[-/ ]?([0-9]{4})$", r"\2\1", regex=True)
    parts = forward.str.extract(r"^([0-9]{4})[-/ ]?([QW])([0-9]{1,2})$")
    monday = pd.to_datetime(parts[0] + "-" + parts[2] + "-1", format="%G-%V-%u", errors="coerce")
    weeks = (monday - pd.Timestamp("1970-01-05")).dt.days // 7
    return weeks.where(parts[1] == "W", 4 * parts[0].astype(float) + parts[2].astype(float) - 1)


def _periods(cells: Sheet) -> tuple[pd.Series, Calendar]:
    """Read periods as numbers, months, dates, or years with quarters or weeks."""
    text = cells.text("period")
    if (numbers := _numbered(text)).notna().all():
        weekly = "W" in text.iloc[0].upper()
        return text, Calendar(numbers.to_numpy(int), _week_names if weekly else _quarter_names)
    if text.str.fullmatch(r"(?:19|20)[0-9]{2}(?:0[1-9]|1[0-2])").all():
        codes = text.astype(int)
        months = (12 * (codes // 100) + codes % 100 - 1).to_numpy()
        return codes, Calendar(months, lambda x: 100 * (x // 12) + x % 12 + 1)
    if text.str.fullmatch(r"[0-9]{1,4}|[0-9]{6}").all():
        return text.astype(int), _evenly(text.astype(int).to_numpy(), lambda x: x)
    if (dates := read_months(text)) is None:
        dates = read_dates(cells, "period")[0]
    cells.refuse(dates.isna(), "period", "not a month like the others", "Correct it.")
    day, ends = dates.dt.day.iloc[0], dates.dt.is_month_end.all()
    if not ends and dates.dt.day.nunique() > 1:
        days = dates.to_numpy().astype("M8[D]").astype(int)
        return dates.dt.normalize(), _evenly(days, lambda x: x.astype("M8[D]").astype("M8[us]"), 7)

    def in_month(months: np.ndarray) -> np.ndarray:
        first = (months + ends).astype("M8[M]").astype("M8[D]")
        return (first + np.timedelta64(-1 if ends else int(day) - 1, "D")).astype("M8[us]")

    return dates, _evenly(dates.to_numpy().astype("M8[M]").astype(int), in_month)


def _evenly(values: np.ndarray, label: Callable[[np.ndarray], object], usual: int = 1) -> Calendar:
    """Find the step between periods: one that they all keep to, or else the usual one, or 1."""
    steps, first = np.diff(np.unique(values)), values.min()
    step = usual if not (steps % usual).any() else 1
    step = int(steps[0]) if len(steps) > 2 and (steps == steps[0]).all() else step
    return Calendar((values - first) // step, lambda x: label(first + x * step))


def _week_names(numbers: np.ndarray) -> object:
    return (pd.Timestamp("1970-01-05") + pd.to_timedelta(7 * numbers, "D")).strftime("%G-W%V")


def _quarter_names(numbers: np.ndarray) -> object:
    return [f"{x // 4}-Q{x % 4 + 1}" for x in numbers]
