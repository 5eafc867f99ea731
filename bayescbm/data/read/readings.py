"""Reading condition readings and inspection grades, at ages or on dates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayescbm.data.grades import GRADES
from bayescbm.data.read.dates import Date, after, elapsed, read_dates
from bayescbm.data.read.grid import Layout
from bayescbm.data.read.sheet import Input, Sheet
from bayescbm.data.read.status import Words, words
from bayescbm.data.read.unused import units_by_row
from bayescbm.data.readings import asset_keys, check_readings
from bayescbm.errors import DataError
from bayescbm.support.text import counted, plain_name

_ROLES = ("unit", "time", "date", "grade")
_GRADES = {plain_name(word) for grade, others in GRADES.items() for word in (grade, *others)} - {
    "ok"
}


def read_readings(
    path: Input,
    *,
    columns: Mapping[str, str] | None = None,
    lives: pd.DataFrame | None = None,
    skip_outside: bool = False,
    as_of: Date | None = None,
    unused: Words = None,
    time_unit: str | None = None,
    sheet: str | int | None = None,
    header_row: int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
) -> pd.DataFrame:
    """Read a table with a row for each reading or inspection: its unit, its age and its values.

    Parameters
    ----------
    path : str, path or DataFrame
        As for `read_lives`.
    columns : dict, optional
        From `unit`, `time`, `date` and `grade` to the file's headers. Any other name renames a
        column.
    lives : DataFrame, optional
        Lives that were read from dates or work orders. Each dated reading then gets the unit and
        the age of the life it fell in. One on the date of a replacement belongs to the old life.
    skip_outside : bool
        Leave out, rather than refuse, dated readings that fall in none of the lives.
    as_of, unused, time_unit, sheet, header_row, encoding, decimal, day_first
        As for `read_lives`.

    Returns
    -------
    DataFrame
        `unit` and `time`, then the file's other columns. ``attrs["notes"]`` says how the file
        was read.
    """
    layout = Layout(sheet, header_row, encoding, decimal, day_first)
    cells = Sheet(path, _ROLES, columns, layout, words(unused))
    if as_of is not None:
        cells.require("date", "the date of each reading, which as_of needs")
        later = after(read_dates(cells, "date")[0], as_of)
        cells.notes.append(f"{counted(later.sum(), 'reading')} after {as_of}: left out.")
        cells.cells = cells.cells[~later]
        if cells.cells.empty:
            raise DataError(f"{cells.file} has no reading by {as_of}.")
    factors, time_unit = units_by_row(cells, time_unit)
    cells.require("unit", "the name of each unit")
    known: dict[str, Any] = {"unit": cells.labels("unit")}
    dated_lives = lives is not None and {"asset", "installed"} <= set(lives.columns)
    by_date = "time" not in cells.headers and (dated_lives or not cells.candidates("time"))
    if by_date and cells.claim("date"):
        if lives is None or not dated_lives:
            raise DataError(
                f"{cells.file} has dates, and no ages. Pass lives= from read_work_orders, or from "
                "read_lives on dates of installation, to place each reading in its life."
            )
        time_unit = lives.attrs.get("time_unit") or time_unit or "days"
        known = _placed(cells, known["unit"], lives, time_unit, skip_outside)
    else:
        cells.require("time", "the unit's age at each reading")
        known["time"], time_unit = (
            cells.ages("time") * factors,
            cells.time_unit(time_unit, ["time"]),
        )
        if not _told_apart_by_case(lives):
            known["unit"] = cells.in_one_case(known["unit"], known["time"], "unit")
    for header in [] if "grade" in cells.headers else cells.candidates("grade"):
        if _GRADES & set(map(plain_name, cells.text(header).dropna().iloc[:1000])):
            cells.headers.setdefault("grade", header)
    table = cells.with_the_rest(known, ["unit of time"])
    if "date" in known:
        table = table.dropna(subset="time")
    if table.duplicated(["unit", "time"]).any() and (repeats := int(table.duplicated().sum())):
        cells.notes.append(f"{counted(repeats, 'row')} repeated another exactly: counted once.")
    return check_readings(cells.finish(table, time_unit))


def _told_apart_by_case(lives: pd.DataFrame | None) -> bool:
    if lives is None or "unit" not in lives:
        return False
    return not lives["unit"].drop_duplicates().astype("str").str.upper().is_unique


def _placed(
    cells: Sheet, assets: pd.Series, lives: pd.DataFrame, time_unit: str, skip_outside: bool
) -> dict[str, Any]:
    (dates,) = read_dates(cells, "date")
    cells.refuse(dates.isna(), "date", "the date is missing", "Fill it in.")
    readings = pd.DataFrame({"asset": asset_keys(assets), "date": dates.to_numpy()})
    starts = pd.DataFrame(
        {
            "asset": asset_keys(lives["asset"]),
            "start": pd.to_datetime(lives["installed"]).to_numpy(dtype="datetime64[us]"),
            "life": np.arange(len(lives)),
        }
    ).sort_values("start")
    order = readings.sort_values("date", kind="stable")
    life, age = np.zeros(len(dates), dtype=int), np.full(len(dates), np.nan)
    for on_the_day in (True, False):  # the second pass wins, where an earlier life fits
        found = pd.merge_asof(
            order,
            starts,
            left_on="date",
            right_on="start",
            by="asset",
            allow_exact_matches=on_the_day,
        )
        found = found.set_axis(order.index).sort_index()
        number = found["life"].fillna(0).to_numpy(dtype=int)
        since = elapsed(found["start"], found["date"], time_unit).to_numpy()
        inside = since <= lives["time"].to_numpy()[number]
        life[inside], age[inside] = number[inside], since[inside]
    outside = np.isnan(age)
    remedy = "Correct it, or leave such readings out with skip_outside=True."
    if not skip_outside or outside.all():
        unknown = ~readings["asset"].isin(starts["asset"]).to_numpy()
        cells.refuse(unknown, "unit", "the lives have no such asset", remedy)
        cells.refuse(outside, "date", "the date falls in none of this asset's known lives", remedy)
    if outside.any():
        cells.notes.append(f"{counted(outside.sum(), 'reading')} fell in no known life: left out.")
    return {"unit": lives["unit"].to_numpy()[life], "time": age, "asset": assets, "date": dates}
