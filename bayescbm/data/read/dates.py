"""Dates as they are written, and a sheet's columns of them."""

import datetime as dt
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayescbm.data.read.sheet import Sheet
from bayescbm.data.time_units import DAYS_IN
from bayescbm.errors import DataError
from bayescbm.support import checks

type Date = str | dt.date | np.datetime64
type Dates = Date | Mapping[Any, Date] | None  # one for all assets, or one for each

EXCEL_EPOCH = pd.Timestamp("1899-12-30")

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATE = (
    r"(?i)^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?P<a>\d{1,4}|[a-z]{3,9})[-/., ]+(?P<b>\d{1,2}|[a-z]{3,9})(?:st|nd|rd|th)?[-/., ]+"
    r"(?P<c>\d{1,4})\.?(?:[T, ]+(?P<hour>\d{1,2})[:.](?P<minute>\d\d)"
    r"(?:[:.](?P<second>\d\d(?:\.\d+)?))? ?(?P<half>[ap]m)?"
    r" ?(?:Z|UTC|(?P<zone_hour>[-+]\d\d):?(?P<zone_minute>\d\d)?)?)?$"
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
        return moment.tz_convert(None) if moment.tz else moment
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
    """Give the time of day, in UTC where a zone is written."""
    hour, minute, second, zone_hour, zone_minute = (
        np.nan_to_num(_number(part[key]))
        for key in ("hour", "minute", "second", "zone_hour", "zone_minute")
    )
    half = part["half"].str.lower()
    hour = np.where(half.isin(["am", "pm"]), hour % 12 + 12 * (half == "pm"), hour)
    zone = 60 * zone_hour + np.where(part["zone_hour"].str[:1] == "-", -1, 1) * zone_minute
    micros = np.round(1e6 * (3600 * hour + 60 * (minute - zone) + second)).astype("m8[us]")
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
    return [both[order] for both in readings.values()]


def _both_ways(sheet: Sheet, name: str) -> dict[bool, pd.Series]:
    cells = sheet[name]
    if cells.dtype.kind == "M":
        moments = pd.to_datetime(cells, utc=True).dt.tz_convert(None).astype("datetime64[us]")
        return {True: moments, False: moments}
    typed, text = sheet.split(name, dt.date)
    stored = pd.to_datetime(typed, utc=True).dt.tz_convert(None).reindex(cells.index)
    serial = text.where(text.str.fullmatch(r"[2-7][0-9]{4}([.,][0-9]+)?"))
    if serial.notna().any():
        days = pd.to_timedelta(serial.str.replace(",", ".").astype(float), "D")
        stored = stored.fillna((EXCEL_EPOCH + days).dt.round("s"))
        sheet.notes.append(f"The numbers in {cells.name!r} were read as Excel's dates.")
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
