"""Reading condition readings and inspection grades, at ages or on dates, in any layout."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayescbm.data.grades import GRADES
from bayescbm.data.lives import life_names
from bayescbm.data.read import measures, roles
from bayescbm.data.read.assets import claim_assets
from bayescbm.data.read.dates import (
    Date,
    Dates,
    after,
    dates_by_asset,
    dates_if_plain,
    elapsed,
    read_dates,
)
from bayescbm.data.read.grid import Layout, SeveralSheets
from bayescbm.data.read.sheet import Input, Sheet, whole_if_possible
from bayescbm.data.read.status import Words, words
from bayescbm.data.read.unused import units_by_row
from bayescbm.data.readings import asset_keys, check_readings
from bayescbm.data.repairs import ONE_ASSET
from bayescbm.data.source import Source
from bayescbm.errors import DataError
from bayescbm.support.text import counted, listed, plain_name

_ROLES = ("unit", "time", "date", "grade")
_GRADES = {plain_name(x) for grade, others in GRADES.items() for x in (grade, *others)} - {"ok"}
_THINGS = (
    "unit|specimen|sample|item|asset|machine|part|serial|sn|id|no|pump|motor|bearing|belt|fan|"
    "engine|cell|battery|laser|led|tool|filter|blade|valve|gearbox|transformer|tyre|tire|liner"
)
_CHANNELS = "sensor|channel|ch|signal|axis|s|x|z|feature|setting|band|harmonic|point|pos|position"


def read_readings(
    path: Input,
    *,
    columns: Mapping[str, str] | None = None,
    lives: pd.DataFrame | None = None,
    skip_outside: bool = False,
    installed: Dates = None,
    wide: bool | None = None,
    running_ages: bool | None = None,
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

    The table may also have a column or a sheet for each unit, a column for each age, a row for
    each parameter, or be of one machine. Units of measure, detection limits and a historian's
    states are understood.

    Parameters
    ----------
    path : str, path or DataFrame
        As for `read_lives`.
    columns : dict, optional
        From `unit`, `time`, `date`, `installed`, `grade`, `parameter`, `value` and `uom` to the
        file's headers. Any other name renames a column.
    lives : DataFrame, optional
        Lives that were read from dates or work orders. Each dated reading then gets the unit and
        the age of the life it fell in. One on the date of a replacement belongs to the old life.
    skip_outside : bool
        Leave out, rather than refuse, dated readings that fall in none of the lives.
    installed : date, or dict of dates by unit, optional
        With dates and no `lives`: when the units were new, unless a column says so.
    wide : bool, optional
        Where no column names the units: whether each column of numbers is a unit, and not a
        measure of one machine. Its readings become `value`. Left out, the table shows which, or
        you are asked.
    running_ages : bool, optional
        False if an age that falls back, down the rows of a unit, begins another life. True if
        the rows are merely out of order. Left out, you are asked if it looks like the first.
    as_of, unused, time_unit, sheet, header_row, encoding, decimal, day_first
        As for `read_lives`.

    Returns
    -------
    DataFrame
        `unit` and `time`, then the file's other columns. ``attrs["notes"]`` says how the file
        was read, and ``attrs["units"]`` gives the units of measure that it names.

    Notes
    -----
    Names that differ only in case or spaces are one unit, unless both have a row at the same time.
    Mixed units of measure are converted to the header's, or to a metric one. The readings of one
    machine are named `asset`, or as the only asset in `lives`.
    """
    layout = Layout(sheet, header_row, encoding, decimal, day_first)
    reading = _Reading(lives, skip_outside, installed, wide, running_ages, as_of, time_unit)
    open_sheet = partial(Sheet, path, _ROLES, columns, unused=words(unused))
    try:
        return check_readings(reading.table(open_sheet(layout=layout), ONE_ASSET))
    except SeveralSheets as several:
        sheets = {x: open_sheet(layout=replace(layout, sheet=x)) for x in several.sheets}
        if len({tuple(map(plain_name, x.cells)) for x in sheets.values()}) > 1:
            raise
        return check_readings(_stacked(reading, sheets, several))


@dataclass(frozen=True)
class _Reading:
    """The options of `read_readings` that give the cells their meaning."""

    lives: pd.DataFrame | None
    skip_outside: bool
    installed: Dates
    wide: bool | None
    running_ages: bool | None
    as_of: Date | None
    time_unit: str | None

    def table(self, cells: Sheet, lone_name: str) -> pd.DataFrame:
        """Read one sheet. If it is of one machine, that has this name."""
        factors, time_unit = units_by_row(cells, self.time_unit)
        for header in [] if "grade" in cells.headers else cells.candidates("grade"):
            if _GRADES & cells.words(header):
                cells.headers.setdefault("grade", header)
        _ages_into_rows(cells)
        dates = self._dates(cells)
        times = cells.ages("time") * factors if dates is None else dates
        if self.as_of is not None:
            times = times[self._keep_known(cells, dates)]
        _claim_parameters(cells)
        if not claim_assets(cells, "unit", times):
            times = _name_the_units(cells, times, self.wide, self._lone(lone_name))
        elif self.wide:
            raise cells.ask(cells.headers["unit"], "names the units, though wide is stated")
        apart = _told_apart_by_case(self.lives)
        names = cells.labels("unit") if apart else cells.assets("unit", times, "unit")
        if dates is None:
            known, time_unit = {"unit": names, "time": times}, cells.time_unit(time_unit, ["time"])
        else:
            known, time_unit = self._ages(cells, names, times, time_unit)
        table = cells.with_the_rest(known, ["unit of time", "time of day"])
        table = table if dates is None else table.dropna(subset="time")
        table = _by_parameter(cells, _with_sound_values(cells, table))
        if table.duplicated(["unit", "time"]).any() and (repeats := table.duplicated()).any():
            said = counted(repeats.sum(), "row")
            cells.notes.append(f"{said} repeated another exactly: counted once.")
            table = table[~repeats.to_numpy()]
        if dates is None:
            table = _with_lives_apart(cells, table, self.running_ages)
        return cells.finish(table, time_unit, table.select_dtypes("number").columns)

    @property
    def _dated_lives(self) -> bool:
        return self.lives is not None and {"asset", "installed"} <= set(self.lives.columns)

    def _lone(self, name: str) -> object:
        """Give a lone machine the name of the only one in the lives."""
        if name != ONE_ASSET or self.lives is None:
            return name
        names = self.lives.get("asset" if self._dated_lives else "unit", pd.Series()).unique()
        return names[0] if len(names) == 1 else name

    def _dates(self, cells: Sheet) -> pd.Series | None:
        """Give the dates, if the ages are to come from them."""
        placed = self._dated_lives or self.installed is not None or "date" in cells.stated
        by_date = "time" not in cells.headers and (placed or not cells.candidates("time"))
        if not (by_date and cells.claim("date")):
            cells.require("time", "the unit's age at each reading, nor for its date")
            return None
        (dates,) = read_dates(cells, "date")
        cells.refuse(dates.isna(), "date", "the date is missing", "Fill it in.")
        for header in (x for x in cells.unclaimed if plain_name(x) in ("time", "timeofday")):
            clock = cells.text(header).str.replace(
                r"^([0-2]?[0-9])([0-5][0-9])$", r"\1:\2", regex=True
            )
            if clock.str.fullmatch(roles.CLOCK, case=False).all():
                cells.headers["time of day"] = header
                moments = pd.to_datetime(clock, format="mixed")
                return dates.dt.normalize() + (moments - moments.dt.normalize())
        return dates

    def _keep_known(self, cells: Sheet, dates: pd.Series | None) -> pd.Series:
        cells.require("date", "the date of each reading, which as_of needs")
        later = after(read_dates(cells, "date")[0] if dates is None else dates, self.as_of)
        cells.notes.append(f"{counted(later.sum(), 'reading')} after {self.as_of}: left out.")
        cells.keep(cells.cells[~later])
        if cells.cells.empty:
            raise DataError(f"{cells.file} has no reading by {self.as_of}.")
        return ~later

    def _ages(
        self, cells: Sheet, assets: pd.Series, dates: pd.Series, time_unit: str | None
    ) -> tuple[dict[str, Any], str]:
        """Turn dates into ages: by the lives that they fall in, or from when units were new."""
        if self.lives is not None and self._dated_lives:
            time_unit = self.lives.attrs.get("time_unit") or time_unit or "days"
            return _placed(
                cells, assets, dates, self.lives, time_unit, self.skip_outside
            ), time_unit
        if self.installed is not None:
            new = dates_by_asset(self.installed, assets, "installed")
        elif cells.claim("installed"):
            new = read_dates(cells, "date", "installed")[1].groupby(assets).ffill()
        else:
            raise DataError(
                f"{cells.file} has dates, and no ages. Pass lives= (--lives) from work orders or "
                "from dates of installation, to place each reading in its life. Or say when the "
                "units were new, in a column `installed` or as installed= (--installed)."
            )
        cells.refuse(new.isna(), "date", "it is not known when the unit was new", "State that.")
        cells.refuse(dates < new, "date", "before the installation", "Correct one of the two.")
        known = {"unit": assets, "time": elapsed(new, dates, time_unit or "days"), "date": dates}
        latest, first = (new.groupby(assets).transform(x) for x in ("max", "min"))
        if (first < latest).any():
            known["unit"] = assets.astype("str").mask(new > first, life_names(assets, new))
            known |= {"asset": assets, "ending": np.where(new < latest, "replaced", "running")}
        return known | {"installed": new}, time_unit or "days"


def _stacked(reading: _Reading, sheets: dict[str, Sheet], several: DataError) -> pd.DataFrame:
    """Read a workbook with a sheet for each unit, which the sheet's name names."""
    tables: list[pd.DataFrame] = []
    for name, cells in sheets.items():
        file, cells.file = cells.file, f"{cells.file}, sheet {name!r}"
        table = check_readings(reading.table(cells, name))
        tables.append(
            table.set_axis(tables[0].columns, axis=1)
            if tables and len(table.columns) == len(tables[0].columns)
            else table
        )
    assets = [x.get("asset", x["unit"]).unique() for x in tables]
    alike = all(
        x.attrs.get(key) == tables[0].attrs.get(key)
        for x in tables
        for key in ("time_unit", "units")
    )
    if not alike or any(len(x) > 1 for x in assets) or len({x[0] for x in assets}) < len(assets):
        raise several
    table = pd.concat(tables, ignore_index=True)
    notes = [
        x
        for one in tables
        for x in one.attrs["notes"]
        if not any(repr(name) in x for name in sheets)
    ]
    notes = [f"Each sheet is one unit: {listed(sheets)}.", *dict.fromkeys(notes)]
    table.attrs = tables[0].attrs | {"notes": notes}
    source = Source.of(table) or Source(file)
    replace(source, file=file, notes=notes, spare=[], runs=[], rows=len(table)).mark(table)
    return table


def _ages_into_rows(cells: Sheet) -> None:
    """Lay out anew a table that has a row for each unit, and a column for each age."""
    if {"time", "date"} & cells.headers.keys() or cells.candidates("date"):
        return
    parts = measures.split_cells(pd.Series(cells.unclaimed, cells.unclaimed, dtype="str"))
    ages = parts.index[parts["side"] == ""].tolist()
    if len(ages) > 1 and not set(cells.candidates("time")) - set(ages) and cells.claim("unit"):
        cells.melt(ages, "time")
        cells.notes.append("Each column is an age. The readings are in `value`.")


def _name_the_units(cells: Sheet, times: pd.Series, wide: bool | None, lone: object) -> pd.Series:
    """Give a table without a column of units one, and give the rows' times again."""
    measured = [x for x in cells.unclaimed if cells.is_measured(x)]
    if "parameter" in cells.headers or not (_are_units(cells, measured) if wide is None else wide):
        cells.cells["unit of the readings"] = lone
        cells.headers["unit"] = "unit of the readings"
        cells.notes.append(f"No column names the units, so all rows are of one: {lone!r}.")
        return times
    if not measured:
        raise DataError(f"{cells.file} has no columns of numbers to take for units.")
    rows = cells.melt(measured, "unit")
    cells.notes.append(f"Each of {listed(measured, 4)} is a unit. The readings are in `value`.")
    return times.loc[rows].set_axis(cells.cells.index)


def _are_units(cells: Sheet, headers: list[str]) -> bool:
    """Tell columns that are units from those that are measures of one, or ask."""
    if len(headers) < 2 or roles.ELEMENTS & set(map(plain_name, headers)):
        return False
    stems = {
        plain_name(re.sub(r"[0-9]+[a-z]?|\b[a-z]\b(?<!^.)|\(.*\)", "", x.casefold()))
        for x in headers
    }
    stem = stems.pop() if len(stems) == 1 else None
    if stem is not None and re.fullmatch(f"|{_THINGS}", stem):
        return True
    sizes = np.array(
        [pd.to_numeric(cells.measured(x), errors="coerce").abs().median() for x in headers]
    )
    if not np.nanmax(sizes) <= (3 if stem else 1.3) * np.nanmin(sizes):
        return False
    if (
        stem
        and not re.fullmatch(_CHANNELS, stem)
        and all("-" in x or len(stem) < 3 for x in headers)
    ):
        return True  # tags, such as P-101
    raise DataError(
        f"{cells.file}: no column names the units, and {listed(headers, 4)} hold like values. If "
        "each is a unit, state wide=True (--wide). If they are measures of one machine, state "
        "wide=False (--one-machine)."
    )


def _claim_parameters(cells: Sheet) -> None:
    """Find the two columns of a table that has a row for each parameter."""
    values = [x for x in cells.candidates("value") if cells.is_measured(x)]
    measured = values or [x for x in cells.unclaimed if cells.is_measured(x)]
    names = [x for x in cells.candidates("parameter") if not cells.is_measured(x)]
    if names == cells.candidates("unit") and "unit" not in cells.headers:
        return  # a lone `Tag` names the units
    if ("parameter" in cells.headers or names) and ("value" in cells.headers or len(measured) == 1):
        if values or "parameter" in cells.headers or "value" in cells.headers:
            cells.headers.setdefault("parameter", next(iter(names), ""))
            cells.headers.setdefault("value", next(iter(measured), ""))
    elif "parameter" in cells.headers:
        cells.require("value", "the value of each parameter")


def _with_sound_values(cells: Sheet, table: pd.DataFrame) -> pd.DataFrame:
    """Obey a column of quality, and one of units of measure."""
    measured = [x for x in table.select_dtypes("number") if x not in ("unit", "time")]
    if measured and cells.claim("quality", ask=False):
        bad = cells.text("quality").str.match("(?i)bad")[table.index]
        table[measured] = table[measured].mask(bad, axis=0)
        table = table.drop(columns=cells.headers["quality"])
        cells.notes.append(f"{counted(bad.sum(), 'row')} of bad quality: counted as missing.")
    for header in cells.unclaimed:
        if measured and roles.are_units_of_measure(cells.start(header)):
            order = [cells.headers.get(x, x) for x in measured]
            before = list(cells.cells)[list(cells.cells).index(header) - 1]
            own = (
                "value"
                if "value" in cells.headers
                else measured[order.index(before)]
                if before in order
                else measured[0]
                if len(measured) == 1
                else None
            )
            if own is None:
                if cells.start(header).nunique() > 1:
                    raise cells.ask(header, "gives units of measure, and not beside their values")
                continue
            cells.headers[f"unit of {own}"] = header
            table[f"unit of {own}"] = table.pop(header)
    for name in (
        [x for x in table if x == "uom" or x.startswith("unit of ")]
        if "parameter" not in table
        else ()
    ):
        own = name.removeprefix("unit of ") if name != "uom" else measured[0]
        table[own] = whole_if_possible(
            pd.Series(cells.convert(own, table[own].to_numpy(float), table.pop(name)), table.index)
        )
    return table


def _by_parameter(cells: Sheet, table: pd.DataFrame) -> pd.DataFrame:
    """Give each parameter of a long table a column of its own."""
    if "parameter" not in cells.headers:
        return table
    cells.refuse(cells["parameter"].isna(), "parameter", "the parameter has no name", "Fill it in.")
    if table["value"].dtype == object:
        bad = pd.to_numeric(table["value"], errors="coerce").isna() & table["value"].notna()
        cells.refuse(
            bad.reindex(cells.cells.index, fill_value=False), "value", "not a number", "Correct it."
        )
    table = table.assign(parameter=cells.assets("parameter", noun="parameter").astype("str"))
    table = table[~table.duplicated()]
    keys = ["unit", "time"]
    twice = table.duplicated([*keys, "parameter"], keep=False).reindex(
        cells.cells.index, fill_value=False
    )
    cells.refuse(
        twice,
        "value",
        "one unit has two values of a parameter at one age",
        "Keep one of them, or their mean.",
    )
    units = next(
        (table.pop(x) for x in ("uom", "unit of value") if x in table),
        pd.Series(None, table.index, dtype="str"),
    )
    codes = table.groupby(keys, sort=False, dropna=False).ngroup().to_numpy()
    wide = table.iloc[np.unique(codes, return_index=True)[1]].drop(columns=["parameter", "value"])
    for name, at in table.groupby("parameter", sort=False).indices.items():
        if name in wide:
            raise DataError(
                f"{cells.file}: a parameter is named {name!r}, as a column is. Rename one."
            )
        column = np.full(len(wide), np.nan)
        column[codes[at]] = cells.convert(
            str(name), table["value"].to_numpy(float)[at], units.iloc[at]
        )
        wide[name] = whole_if_possible(pd.Series(column, wide.index))
    cells.notes.append(f"Each {cells['parameter'].name!r} became a column of its own.")
    return wide


def _with_lives_apart(cells: Sheet, table: pd.DataFrame, running_ages: bool | None) -> pd.DataFrame:
    """Begin another life where a unit's age falls back, as after an oil change, or ask."""
    if running_ages or table["unit"].isna().any():
        return table
    rows = table[["unit", "time"]]
    dated = cells.headers.get("date") or next(iter(cells.candidates("date")), None)
    if dated and (dates := dates_if_plain(cells, dated)) is not None:
        rows = rows.iloc[np.argsort(dates[rows.index].to_numpy(), kind="stable")]
    else:
        dated = None
    steps = rows.groupby("unit", sort=False)["time"].diff()
    if not dated and (steps < 0).sum() > (steps > 0).sum():  # newest first
        steps = rows[::-1].groupby("unit", sort=False)["time"].diff()
    if not (falls := steps < 0).any():
        return table
    by_unit = falls.groupby(rows["unit"], sort=False)
    if running_ages is None:
        # In rows of no order, the chance of so few falls is at most this (by Eulerian numbers).
        sizes, counts = by_unit.size(), by_unit.sum()
        chance = np.minimum(sizes * np.log(counts + 1) - special.gammaln(sizes + 1), 0).sum()
        if dated or chance < np.log(0.1):
            cells.refuse(
                falls.reindex(cells.cells.index, fill_value=False),
                "time",
                "the unit's age falls back",
                "If another life begins there, state running_ages=False (--separate-lives). If "
                "the rows are only out of order, state running_ages=True (--running-ages).",
            )
        return table
    life, last = 1 + by_unit.cumsum(), 1 + by_unit.transform("sum")
    names = table["unit"].astype("str")
    cells.notes.append(
        f"{counted(falls.sum(), 'new life', 'new lives')} began where an age fell back."
    )
    return table.assign(
        unit=names.mask(life > 1, names + " #" + life.astype("str")),
        asset=table["unit"],
        ending=(life < last).map({True: "replaced", False: "running"}),
    )


def _told_apart_by_case(lives: pd.DataFrame | None) -> bool:
    if lives is None or "unit" not in lives:
        return False
    return not lives["unit"].drop_duplicates().astype("str").str.upper().is_unique


def _placed(
    cells: Sheet,
    assets: pd.Series,
    dates: pd.Series,
    lives: pd.DataFrame,
    time_unit: str,
    skip_outside: bool,
) -> dict[str, Any]:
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
    remedy = "Correct it, or leave such readings out with skip_outside=True (--skip-outside)."
    if not skip_outside or outside.all():
        unknown = ~readings["asset"].isin(starts["asset"]).to_numpy()
        cells.refuse(
            unknown,
            "unit" if "unit" in cells.headers else "date",
            "the lives have no such asset",
            remedy,
        )
        cells.refuse(outside, "date", "the date falls in none of this asset's known lives", remedy)
    if outside.any():
        cells.notes.append(f"{counted(outside.sum(), 'reading')} fell in no known life: left out.")
    return {"unit": lives["unit"].to_numpy()[life], "time": age, "asset": assets, "date": dates}
