"""Dates as they are written, and a sheet's columns of them."""

import datetime as dt
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayescbm.data.read import roles
from bayescbm.data.read.sheet import Sheet
from bayescbm.data.time_units import DAYS_IN
from bayescbm.errors import DataError
from bayescbm.support import checks

type Date = str | dt.date | np.datetime64
type Dates = Date | Mapping[Any, Date] | None  # one for all assets, or one for each

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATE = (
    r"(?i)^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?P<a>\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?[-/., ]+"
    r"(?P<b>\d{1,2}|[a-z]{3,9})(?:st|nd|rd|th)?[-/., ]+"
    r"(?P<c>\d{1,4})\.?(?:[T, ]+(?P<hour>\d{1,2})[:.](?P<minute>\d\d)"
    r"(?:[:.](?P<second>\d\d(?:\.\d+)?))? ?(?P<half>[ap]m)?"
    r" ?(?:[a-z]{1,5})?(?: ?[-+]\d\d?(?::?\d\d)?)?"  # a zone, by its letters or its offset
    r"(?: ?[(\[]?[a-z_ ]+(?:/[a-z_]+)*[)\]]?)?)?$"
)


def read_both_ways(text: pd.Series) -> dict[bool, pd.Series]:
    """Read text as dates, day first (True) and month first (False). What fails is NaT.

    A cell with its year first, or with a named month, is the same both ways.
    """
    codes, distinct = pd.factorize(text, use_na_sentinel=False)
    spaced = pd.Series(distinct, dtype="str").str.replace(
        r"^((?:19|20)\d\d)(\d\d)(\d\d)$", r"\1-\2-\3", regex=True
    )
    found = pc.extract_regex(pa.array(spaced), _DATE)
    part = {
        item.name: pd.Series(pc.struct_field(found, item.name), dtype="str") for item in found.type
    }
    a, b, c = (_number(part[key]) for key in "abc")
    a_named, b_named = (part[key].str.isalpha().to_numpy() for key in "ab")
    year_first = (part["a"].str.len() == 4).to_numpy() & ~a_named
    short = part["c"].str.len().to_numpy() == 2
    year = np.where(year_first, a, np.where(short, c + np.where(c < 69, 2000, 1900), c))
    clock = _clock(part)
    readings = {}
    for day_first in (True, False):
        month_second = year_first | b_named | (day_first & ~a_named)
        day = np.where(year_first, c, np.where(month_second, a, b))
        moments = _calendar(year, np.where(month_second, b, a), day) + clock
        readings[day_first] = pd.Series(moments[codes], text.index)
    return readings


def stated_date(value: Date, name: str) -> pd.Timestamp:
    """Read a date that is given as an option. Its form must leave no doubt."""
    if isinstance(value, dt.date | np.datetime64):
        moment = pd.Timestamp(value)
        return moment.tz_localize(None)
    both = read_both_ways(pd.Series([str(value).strip()], dtype="str"))
    dates = {reading.iloc[0] for reading in both.values() if reading.notna().all()}
    if len(dates) != 1:
        raise DataError(f"{name} must be a date with its year first (2024-12-31), not {value!r}.")
    return dates.pop()


def dates_by_asset(value: Dates, assets: pd.Series, name: str) -> pd.Series:
    """Give each row the option's date: one for all, or one by asset. NaT where there is none."""
    if not isinstance(value, Mapping):
        moment = pd.NaT if value is None else stated_date(value, name)
        return pd.Series(moment, assets.index, dtype="datetime64[us]")
    dates = {str(asset): stated_date(date, name) for asset, date in value.items()}
    return pd.to_datetime(assets.astype(str).map(dates)).astype("datetime64[us]")


def close_of(moments: pd.Series) -> pd.Series:
    """Give the last moment that each stated end covers. A date includes its whole day."""
    day = pd.Timedelta(days=1) - pd.Timedelta(microseconds=1)
    return moments.mask(moments == moments.dt.normalize(), moments + day)


def after(moments: pd.Series, as_of: Date | None) -> pd.Series:
    """Tell which moments come after a cut-off, if there is one."""
    return moments > close_of(dates_by_asset(as_of, moments, "as_of"))


def read_months(text: pd.Series) -> pd.Series | None:
    """Read months such as 2024-01 or Jan 2024, in the form that the first few have."""
    for form in (
        "%Y-%m",
        "%Y/%m",
        "%m/%Y",
        "%m-%Y",
        "%m.%Y",
        "%b %Y",
        "%B %Y",
        "%b-%Y",
        "%b-%y",
        "%b %y",
        "%Y %b",
        "%Y-%b",
        "%B-%Y",
    ):
        if pd.to_datetime(text.iloc[:50], format=form, errors="coerce").notna().all():
            return pd.to_datetime(text, format=form, errors="coerce").astype("datetime64[us]")
    return None


def elapsed(start: pd.Series, end: pd.Series, time_unit: str) -> pd.Series:
    """Give the time between dates."""
    checks.one_of("With dates, time_unit", time_unit, DAYS_IN)
    return (end - start) / pd.Timedelta(days=DAYS_IN[time_unit])


def _number(part: pd.Series) -> np.ndarray:
    """Read digits, or the name of a month."""
    codes, distinct = pd.factorize(part, use_na_sentinel=False)
    months = {name: number for number, name in enumerate(_MONTHS, 1)}
    named = distinct.str[:3].str.lower().map(months).to_numpy(dtype=float, na_value=np.nan)
    digits = pd.to_numeric(distinct, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    return np.where(np.isfinite(digits), digits, named)[codes]


def _clock(part: dict[str, pd.Series]) -> np.ndarray:
    """Give the time of day as it is written. A zone is passed over, so days stay local ones."""
    hour, minute, second = (np.nan_to_num(_number(part[x])) for x in ("hour", "minute", "second"))
    half = part["half"].str.lower()
    hour = np.where(half.isin(["am", "pm"]), hour % 12 + 12 * (half == "pm"), hour)
    micros = np.round(1e6 * (3600 * hour + 60 * minute + second)).astype("m8[us]")
    return np.where(
        (hour <= 24) & (minute < 60) & (second < 61), micros, np.timedelta64("NaT", "us")
    )


def _calendar(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    valid = (year >= 1900) & (year <= 2200) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(valid, 12 * (year - 1970) + month - 1, 0).astype(np.int64).astype("M8[M]")
    dates = months.astype("M8[D]") + np.where(valid, day - 1, 0).astype(np.int64).astype("m8[D]")
    valid &= dates.astype("M8[M]") == months
    return np.where(valid, dates.astype("M8[us]"), np.datetime64("NaT", "us"))


def read_dates(sheet: Sheet, *columns: str) -> list[pd.Series]:
    """Give columns of dates. Day first or month first is decided once for them all."""
    readings = {name: _both_ways(sheet, name) for name in columns}
    given = {name: ~sheet.missing(name) for name in columns}
    read = {
        order: sum(int(both[order].notna().sum()) for both in readings.values())
        for order in (True, False)
    }
    order = sheet.layout.day_first
    order = read[True] >= read[False] if order is None else order
    words = "day first" if order else "month first"
    for name, both in readings.items():
        remedy = "Write it as 2024-12-31."
        failed = given[name] & both[order].isna()
        sheet.refuse(failed & both[not order].isna(), name, "not a date", remedy)
        sheet.refuse(failed, name, f"not a date when the column is read {words}", remedy)
    for name, both in readings.items():
        differs = given[name] & (both[True] != both[False])
        if sheet.layout.day_first is None and read[True] == read[False]:
            problem = "the dates can be read day first or month first"
            remedy = "State day_first=True (--day-first) or day_first=False (--month-first)."
            sheet.refuse(differs, name, problem, remedy)
        if differs.any():
            first, last = both[order].min(), both[order].max()
            sheet.notes.append(
                f"The dates in {sheet[name].name!r} were read {words}: "
                f"{first:%Y-%m-%d} to {last:%Y-%m-%d}."
            )
    first, *others = (both[order] for both in readings.values())
    return [
        first,
        *(
            x + _zone_shift(sheet, columns[0], name)
            for name, x in zip(columns[1:], others, strict=True)
        ),
    ]


def _zone_shift(sheet: Sheet, first: str, other: str) -> pd.Series | pd.Timedelta:
    """Put a row's dates in one zone, if they differ by more than summer time."""
    pattern = r":\d\d(?:\.\d+)? ?(?:(Z)|([-+]\d\d):?(\d\d))$"
    if not all(re.search(pattern, " ".join(sheet.start(x).iloc[:1])) for x in (first, other)):
        return pd.Timedelta(0)
    ours, theirs = (sheet.text(x).str.extract(pattern) for x in (first, other))
    minutes = [
        (60 * x[1].astype(float) + (x[1].str[0] + x[2]).astype(float)).mask(x[0].notna(), 0)
        for x in (ours, theirs)
    ]
    gap = minutes[0] - minutes[1]
    return pd.to_timedelta(gap.where(gap.abs() > 60, 0), "min").astype("m8[us]")


def dates_if_plain(sheet: Sheet, name: str) -> pd.Series | None:
    """Give a column's dates if every cell is one, and in only one order. Nothing is refused."""
    cells = sheet[name]
    both = {True: cells} if cells.dtype.kind == "M" else read_both_ways(sheet.text(name))
    whole = [x for x in both.values() if x.notna().all()]
    return whole[0] if whole and whole[0].equals(whole[-1]) else None


def _both_ways(sheet: Sheet, name: str) -> dict[bool, pd.Series]:
    cells = sheet[name]
    if cells.dtype.kind == "M":
        moments = cells.dt.tz_localize(None).astype("datetime64[us]")
        return {True: moments, False: moments}
    typed, text = sheet.split(name, dt.date)
    stored = pd.to_datetime(typed.map(lambda x: pd.Timestamp(x).tz_localize(None)))
    stored = stored.reindex(cells.index)
    serial = text.where(text.str.fullmatch(r"[2-7][0-9]{4}([.,][0-9]+)?"))
    if serial.notna().any():
        days = pd.to_timedelta(serial.str.replace(",", ".").astype(float), "D")
        stored = stored.fillna((sheet.epoch + days).dt.round("s"))
        sheet.notes.append(f"The numbers in {cells.name!r} were read as Excel's dates.")
    if len(given := text.dropna()) and roles.are_epochs(given):
        count = text.str.replace(",", ".").astype(float)
        stored = pd.to_datetime(count.where(count < 1e11, count / 1000), unit="s")
        sheet.notes.append(
            f"The numbers in {cells.name!r} were read as the time since 1970, in UTC."
        )
    both = read_both_ways(text)
    ambiguous = both[True].notna() ^ both[False].notna()
    if len(typed) and stored.dt.day.max() <= 12 and (stored.dt.day != stored.dt.month).any():
        # Excel converts the dates that fit its own order, wrongly, and leaves the rest as text.
        sheet.refuse(
            ambiguous,
            name,
            "these dates are text and the others are not, so Excel may have swapped the "
            "others' day and month",
            "Read the original export, or check the dates and write them all in one form.",
        )
    return {order: x.fillna(stored).astype("datetime64[us]") for order, x in both.items()}


def refuse_a_late_log(sheet: Sheet, jobs: pd.DataFrame, new: pd.Series, first: object) -> None:
    """Ask when a log began, if its assets were new long before its `first` entry of any kind.

    `jobs` has each `asset` and `date`, in order, and `new` says when each asset was new.
    """
    gaps = (jobs.groupby("asset")["date"].diff().dropna() / pd.Timedelta(days=1)).to_numpy()
    silent = ((first - new.dropna()) / pd.Timedelta(days=1)).to_numpy()
    if len(gaps) < max(5, len(silent) / 2) or not (silent > 2 * np.median(gaps)).any():
        return
    # The chance that every asset would go so long without a job, as seen later in the log.
    longer = len(gaps) - np.searchsorted(np.sort(gaps), silent)
    if np.log((longer + 1) / (len(gaps) + 1)).sum() < np.log(1e-4):
        raise DataError(
            f"{sheet.file}: nothing is recorded until {first:%Y-%m-%d}, which is "
            f"{silent.max():,.0f} days after installation, though later jobs come about every "
            f"{np.median(gaps):,.0f} days. If the log begins late, state its first day as start= "
            "(--start). If it is complete, state the day of installation there."
        )
