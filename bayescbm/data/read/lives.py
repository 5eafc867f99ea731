"""Reading lives, from ages or from when each unit was fitted and removed."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayescbm.data.lives import MODE_HEADERS, censor_zero_failures, check_lives, life_names
from bayescbm.data.quiet import or_quiet
from bayescbm.data.read import layouts, roles
from bayescbm.data.read.conventions import claim_start_and_end, follow_convention
from bayescbm.data.read.dates import (
    Date,
    Dates,
    after,
    close_of,
    dates_by_asset,
    elapsed,
    read_dates,
)
from bayescbm.data.read.grid import Layout
from bayescbm.data.read.sheet import SAMPLE, Input, Sheet
from bayescbm.data.read.status import INTERVAL, LEFT, Words, no_status, read_status, words
from bayescbm.data.read.unused import claim_count, refuse_suspects, units_by_row
from bayescbm.data.service import Standing, standing
from bayescbm.data.time_units import AGES
from bayescbm.errors import DataError
from bayescbm.support.text import counted, plain_name

_STATUS = ("failed", "censored", "outcome", "status")
_ROLES = (
    *AGES,
    "failed",
    "censored",
    "status",
    "unit",
    "count",
    "installed",
    "removed",
    "failed_on",
    "shipped",
    "period",
)


@or_quiet
def read_lives(
    path: Input,
    *,
    columns: Mapping[str, str] | None = None,
    failure: Words = None,
    preventive: Words = None,
    all_failed: bool = False,
    resolution: float | None = None,
    end: Dates = None,
    start: Dates = None,
    as_of: Date | None = None,
    running_ages: bool | None = None,
    unused: Words = None,
    time_unit: str | None = None,
    sheet: str | int | None = None,
    header_row: int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
) -> pd.DataFrame:
    """Read a table with a row for each life: its age, or its dates, and how it ended.

    The file may be CSV, TSV, gzip, Excel or Parquet. Its form, common column names and the
    layouts of other tools are recognised.
    Where there is doubt, an error says which option to state.

    Parameters
    ----------
    path : str, path or DataFrame
        The file, or a table that is already in memory.
    columns : dict, optional
        From our name to the file's header, such as ``{"time": "Run hours"}``. Our names are
        `time`, `failed`, `censored`, `status`, `unit`, `entry`, `count`, `lower`, `upper`,
        `installed` and `removed`. Any other name renames a column.
    failure, preventive : str or list of str, optional
        Further status words. Given `failure` alone, unknown words are not failures.
    all_failed : bool
        State that a table with no status column holds only failures.
    resolution : float, optional
        The step to which ages are recorded. A failure at 0 counts as one before this age.
    end : date, or dict of dates by unit, optional
        With dates: the end of observation, which is the age now of a unit not yet removed.
    start : date, or dict of dates by unit, optional
        With dates: when removals began to be recorded. Units installed earlier enter late.
    as_of : date, optional
        With dates: read only what was known on that day. Later failures become running units.
    running_ages : bool, optional
        Whether an asset's ages count from when it was new, so that lives are the gaps between
        them. Left out, the ages show which, or you are asked.
    unused : str or list of str, optional
        Headers of columns that play no part, whatever they seem to hold.
    time_unit : str, optional
        The unit of the ages. Dates give "days", or "hours", "weeks", "months" or "years".
    sheet : str or int, optional
        A workbook's sheet, by name or by position from 1.
    header_row : int, optional
        The row that names the columns, as a spreadsheet numbers it.
    encoding : str, optional
        The code page of text that is not Unicode, such as "cp1250". Otherwise cp1252.
    decimal : {".", ","}, optional
        The decimal mark.
    day_first : bool, optional
        Whether 01/02/2024 is in February.

    Returns
    -------
    DataFrame
        `time` and `failed`, then the file's other columns. ``attrs["notes"]`` says how the file
        was read.

    Raises
    ------
    DataError
        Naming the file, the column, the rows and the remedy.

    Notes
    -----
    Separators may be commas, semicolons, tabs or bars, and text may be UTF-8, UTF-16 or UTF-32. The
    header is the row with the most known names among the first 100. The decimal mark is what a
    column's cells prove, and then what the other columns do. A comma-separated file has points.

    In a workbook, formulas give their saved values, and are refused if they have none. A merged
    cell holds for all its rows. Hidden rows count, with a note.

    Dates may have a time, a zone or an English month name. They may be Excel's day numbers, from
    1900 or 1904 as the workbook says, or seconds since 1970. They stay in the file's own local
    time, so an age that spans a change to summer time is an hour out. A two-digit year comes last,
    and lies from 1969 to 2068.

    A column's name suggests what it is, and its contents must agree: a `Unit` of "ppm" is a unit of
    measure, and `Sn` beside `Fe` is tin. Among columns that fit, our own name wins. Thousands of
    hours and kilocycles are multiplied out. A column of modes that says "censored" for the rest
    serves as the status. Counts of failures and suspensions at each age are read too, and so is a
    table on its side. In a Nevada chart, a return in the next month is a failure at 1 month.

    You are asked, unless the table settles it, about:

    - ages that only rise within each asset, which may be running ages;
    - a column that groups the rows, where no known column names the assets;
    - a `Time` that may be day numbers, seconds since 1970 or hhmm;
    - a short duration beside a date, which may be a log;
    - an age that its own dates contradict, which may be the machine's;
    - a start and an end in numbers. They are bounds if some are blank or counted, and a meter if
      each part starts where another ended;
    - a numeric `Censor`, since Minitab takes the lower code for censored and JMP lets its user
      choose.
    """
    layout = Layout(sheet, header_row, encoding, decimal, day_first)
    cells = Sheet(path, _ROLES, columns, layout, words(unused))
    if (table := layouts.warranty_chart(cells, as_of)) is not None:
        time_unit, as_of = "months", None
    elif (table := layouts.side_by_side(cells)) is not None:
        time_unit = cells.time_unit(
            time_unit, [x for x in cells.headers if x.startswith(("time", "ages"))]
        )
    else:
        follow_convention(cells, bool(words(failure) or words(preventive)))
        claim_start_and_end(cells)
        factors, time_unit = units_by_row(cells, time_unit)
        cells.claim("unit", ask=False)
        has_ages = _claim_ages(cells)
        failed = read_status(cells, failure, preventive, all_failed)
        if has_ages or is_metered(cells):
            table = _from_ages(cells, failed, has_ages)
            time_unit = cells.time_unit(time_unit, [*AGES, "installed", "removed"])
        else:
            time_unit, window = time_unit or "days", Window(start, end, as_of)
            table, as_of = from_dates(cells, failed, window, time_unit, all_failed), None
        table = _with_the_rest(cells, table, factors)
        time_unit = cells.time_unit(time_unit, AGES)
        if has_ages:
            layouts.refuse_other_times(cells, _settled(table), time_unit)
            table = layouts.with_separate_lives(cells, table, running_ages)
    if as_of is not None:
        raise DataError(
            f"{cells.file} was read by its ages, and as_of (--as-of) needs dates. If it has them, "
            "map the date of installation to `installed`."
        )
    refuse_suspects(cells, _settled(table))
    lives = check_lives(cells.finish(table, time_unit))
    return lives if resolution is None else censor_zero_failures(lives, resolution)


def _claim_ages(cells: Sheet) -> bool:
    """Find the columns of ages, and tell whether there are any."""
    if cells.headers.keys() & {"installed", "removed"} and "time" not in cells.headers:
        return False
    if cells.claim("lower") | cells.claim("upper"):
        if not {"lower", "upper"} <= cells.headers.keys() and cells.claim("time"):
            return True  # the age is then the other bound of a failure
        cells.require("lower", "the last age at which each unit was seen working")
        cells.require("upper", "the age by which each unit had failed")
        if not any(plain_name(header) == "time" for header in cells.unclaimed):
            return True  # a column such as "age" is then a covariate
    if not cells.claim("time") and not cells.candidates("installed"):
        cells.require("time", "the age at the end of each life, nor for dates of installation")
    return "time" in cells.headers


def _from_ages(cells: Sheet, failed: pd.Series | None, has_ages: bool) -> pd.DataFrame:
    known = {"unit": cells.labels("unit")} if "unit" in cells.headers else {}
    known |= {x: cells.ages(x) for x in ("time", "lower", "upper") if x in cells.headers}
    known |= {} if has_ages else {"time": from_meter(cells)}
    table = pd.DataFrame(known)
    if "upper" in table:  # WeibullR marks a suspension so
        table["upper"] = table["upper"].mask(table["upper"] == -1)
    if "lower" in table:
        table["lower"] = table["lower"].mask(table["lower"] == -np.inf)
    if failed is None:
        if not {"lower", "upper"} <= set(table):
            raise no_status(cells)
        return table
    table["failed"] = failed
    name = next((x for x in _STATUS if x in cells.headers), None)
    if name is None:
        return _bounded(table)
    codes, said = pd.factorize(cells.text(name))
    left, between = (
        np.append([plain_name(x) in kind for x in said], False)[codes] > 0
        for kind in (LEFT, INTERVAL)
    )
    problem, remedy = "an interval needs its bounds", "Map them to `lower` and `upper`."
    cells.refuse(between & ("lower" not in table and "upper" not in table), name, problem, remedy)
    if not {"lower", "upper"} <= set(table):
        cells.refuse(failed.isna(), name, "the status is missing", "Fill it in.")
    table = _bounded(table)
    if left.any():
        found = table.reindex(columns=["upper", "time", "lower"]).bfill(axis=1)["upper"]
        table = table.reindex(columns=table.columns.union(["lower", "upper"], sort=False))
        table.loc[left, "lower"], table.loc[left, "upper"] = 0.0, found[left]
    return table


def _bounded(table: pd.DataFrame) -> pd.DataFrame:
    """Complete the bounds of failures, where the age is one of them and a column is the other."""
    if ("lower" in table) == ("upper" in table):
        return table
    given, other = ("lower", "upper") if "lower" in table else ("upper", "lower")
    inexact = (table["failed"] == 1) & table[given].notna()
    return table.assign(**{given: table[given].where(inexact), other: table["time"].where(inexact)})


def _with_the_rest(cells: Sheet, table: pd.DataFrame, factors: pd.Series | float) -> pd.DataFrame:
    known = dict(table.items())
    claim_count(cells)
    known |= {"count": cells.numbers("count")} if "count" in cells.headers else {}
    for name in ("entry", "last_inspection"):
        if name not in known and cells.claim(name):
            known[name] = cells.ages(name).replace(-np.inf, 0.0)
    header = cells.headers.get("last_inspection", "last_inspection")
    if (
        header != "last_inspection"
        and "outcome" not in cells.headers
        and "last_inspection" not in cells.stated
    ):
        raise cells.ask(header, "may bound the age at failure", "lower", "last_inspection")
    known |= {name: known[name] * factors for name in AGES if name in known}
    if "status" in cells.headers and "ending" not in cells.cells and "removed" not in known:
        ending = cells.text("status")
        if (standing(ending.to_frame("ending")) == Standing.REMOVED).any():
            known["ending"] = ending  # `failed` cannot tell a removal from a running unit
    if cells.claim("mode", ask=False) and "mode" not in cells.stated:
        # The column keeps its own name too, by which a model finds the usual ones.
        header = cells.headers["mode"]
        known[header] = (
            cells.measured(header)
            if cells.is_measured(header)
            else cells.assets(header, noun="mode")
        )
        if plain_name(header) not in MODE_HEADERS:
            known["mode"] = known[header]
    used = {"censored", "status", "failed_on", "unit of time", *({"mode"} - cells.stated)}
    whole = cells.with_the_rest(known, used)
    return whole if len(table) == len(whole) else whole.loc[table.index]


def _settled(table: pd.DataFrame) -> pd.DataFrame:
    """Give the start of the table a `time` and a `failed` in every row, for the checks."""
    rows = table.iloc[:SAMPLE]
    ages = rows.reindex(columns=["time", "upper", "lower"]).bfill(axis=1)["time"]
    return rows.assign(
        time=ages, failed=rows["failed"] if "failed" in rows else rows["upper"].notna()
    )


class Window(NamedTuple):
    """The dates that the records cover, as the user states them."""

    start: Dates
    end: Dates
    as_of: Date | None


def is_metered(sheet: Sheet) -> bool:
    """Find the two columns, and tell whether they hold a meter's readings and not dates."""
    sheet.require("installed", "the date of installation")
    if not sheet.claim("removed") | sheet.claim("failed_on"):
        sheet.require("removed", "the date of removal")
    if "removed" not in sheet.headers or (fitted := sheet.sample("installed")) is None:
        return False
    header = sheet.headers["installed"]
    says_so = roles.split_unit(header)[1] or "meter" in header.casefold()
    dates = fitted.between(20_000, 80_000) | fitted.between(19_000_101, 21_000_101)
    return "date" not in header.casefold() and (bool(says_so) or not dates.all())


def from_meter(sheet: Sheet) -> pd.Series:
    """Give the use between the two readings."""
    fitted, off = sheet.ages("installed"), sheet.ages("removed")
    for name, values in (("installed", fitted), ("removed", off)):
        sheet.refuse(
            values.isna(), name, "the reading is missing", "For a running unit, give the meter now."
        )
    sheet.refuse(off < fitted, "removed", "below the reading at fitting", "Was the meter reset?")
    sheet.notes.append(
        f"A life is {sheet['removed'].name!r} less {sheet['installed'].name!r}, read as a meter."
    )
    return off - fitted


def from_dates(
    sheet: Sheet, failed: pd.Series | None, window: Window, time_unit: str, all_failed: bool
) -> pd.DataFrame:
    """Give each life's age, status, name and dates."""
    ends = [name for name in ("failed_on", "removed") if name in sheet.headers]
    installed, *dates = read_dates(sheet, "installed", *ends)
    removed = dates[0].fillna(dates[-1])
    if failed is None and ends[0] != "failed_on":
        raise no_status(sheet)
    if failed is None:
        failed = dates[0].notna().astype(float)
        sheet.notes.append(f"A unit has failed if it has a date in {sheet['failed_on'].name!r}.")
    assets = None
    if "unit" in sheet.headers:
        is_serial = plain_name(sheet.headers["unit"]) in ("unit", *roles.SERIALS)
        is_serial = is_serial and sheet.labels("unit").is_unique
        assets = sheet.labels("unit") if is_serial else sheet.assets("unit")
        sheet.refuse(assets.isna(), "unit", "the unit has no name", "Fill it in.")
    who = pd.Series("", installed.index) if assets is None else assets
    began, ended, cut = (dates_by_asset(x, who, name) for name, x in window._asdict().items())
    sheet.refuse(installed.isna(), "installed", "the date is missing", "Fill it in.")
    sheet.refuse(
        removed.isna() & (failed == 1) & (not all_failed),
        ends[0],
        "a failure has no date",
        "Fill it in.",
    )
    sheet.refuse(removed < installed, ends[0], "before the installation", "Correct the dates.")
    known = ~after(installed, window.as_of)
    if window.as_of is not None:
        later = after(removed, window.as_of) & known
        sheet.notes.append(
            f"As of {cut.iloc[0]:%Y-%m-%d}, {counted((~known).sum(), 'unit')} had not been "
            f"installed, and {later.sum():,} that ended later were still running."
        )
        removed, ended = removed.mask(later), ended.where(ended < cut, cut)
        known &= ~(began > ended)
        if not known.any():
            raise DataError(f"{sheet.file} has no unit that was installed by {window.as_of}.")
    running = removed.isna()
    sheet.refuse(
        running & ended.isna(),
        ends[0],
        "the unit is still running, and its age depends on when the records end",
        'State that date, as in end="2024-12-31" (--end).',
    )
    last, remedy = (
        removed.fillna(ended.mask(ended < installed, installed)),
        "Correct one of the two.",
    )
    sheet.refuse(known & (removed > close_of(ended)), ends[0], "after the stated end", remedy)
    sheet.refuse(known & (installed > close_of(ended)), "installed", "after the stated end", remedy)
    sheet.refuse(known & (last < began), ends[0], "before the stated start", remedy)
    found = {"time": elapsed(installed, last, time_unit), "failed": failed.mask(running, 0.0)}
    if window.start is not None:
        found["entry"] = np.maximum(elapsed(installed, began, time_unit).fillna(0.0), 0.0)
    if assets is not None:
        found = {"unit": assets if is_serial else life_names(assets, installed)} | found
        found["asset"] = assets
    if (running & known).any():
        sheet.notes.append(
            f"{counted((running & known).sum(), 'unit')} not yet removed: still running."
        )
    return pd.DataFrame(found | {"installed": installed, "removed": removed})[known]
