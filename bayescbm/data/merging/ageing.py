"""Ageing the units that ran on without a failure, to the end of an update's records.

New records tend to list only the units to which something happened. Without the running of the
others, failures look more frequent than they are. See "A quiet month" in docs/reference/fits.md.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from bayescbm.caveats import Caveat
from bayescbm.data.lives import spells_before
from bayescbm.data.merging.tables import merge_repairs
from bayescbm.data.read.dates import Date, elapsed, stated_date
from bayescbm.data.readings import label_keys
from bayescbm.data.records import Records
from bayescbm.data.repairs import SAME_AGE, overhauls
from bayescbm.data.service import Standing, standing
from bayescbm.errors import DataError
from bayescbm.support import checks
from bayescbm.support.text import counted, listed, number, suggestion

type End = Date | float | Mapping[Any, Date | float] | None

_FURTHER = 'for so much further running of each, as in end="+30" (--end +30)'
_UNSAID = Caveat(
    "assumption",
    "The records do not say which units were removed and which still run, so all that had not "
    "failed were aged.",
    "If some are gone, give `end` as a dict of those that run, or add a column `ending`.",
)


def aged(old: Records, merged: Records, end: End) -> tuple[Records, int, list[Caveat]]:
    """Run the units in service on to `end`. Also give how many that made older."""
    if end is None:
        return merged, 0, _left_behind(old, merged)
    if isinstance(end, str) and end.strip().casefold() == "last":
        return merged, 0, []
    lives = merged.lives.reset_index(drop=True)
    units = _running(lives, merged.of_repairs, named=isinstance(end, Mapping))
    if not len(lives):
        raise DataError(
            "`end` ages the lives that still run, and this fit has only readings. Give each "
            "unit's age now as a life with `failed` 0, or leave `end` out."
        )
    before = _ages_before(old, units)
    ages = pd.Series(np.nan, units.index)
    for rows, value in _by_unit(units, end):
        ages[rows] = _ages(units[rows], before[rows], value, merged)
    ages = ages[ages > units["time"] * (1 + SAME_AGE)]
    if not len(ages):
        return merged, 0, []
    if merged.of_repairs:
        kept = [name for name in ("unit", "installed") if name in units]
        closing = units.loc[ages.index, kept].assign(time=ages, failed=0)
        return merge_repairs(merged, Records(closing)).records, len(ages), []
    lives["time"] = ages.reindex(lives.index).fillna(lives["time"])
    if "lower" in lives:
        moved = lives.index.isin(ages.index) & lives["lower"].notna()
        lives["lower"] = lives["lower"].mask(moved, lives["time"])
    unsaid = not isinstance(end, Mapping) and (standing(units) == Standing.SUSPENDED).any()
    count = lives["count"][ages.index].sum() if "count" in lives else len(ages)
    return Records(lives, merged.readings), int(count), [_UNSAID] * bool(unsaid)


def _running(lives: pd.DataFrame, of_repairs: bool, *, named: bool = False) -> pd.DataFrame:
    """Give the last row of each unit in service. One that is `named` need not be marked so."""
    if of_repairs:
        last = lives.drop_duplicates("unit", keep="last")
        return last[(standing(last) != Standing.REMOVED) | overhauls(last)]
    state = np.where(spells_before(lives), Standing.REMOVED, standing(lives))
    marked = (state == Standing.RUNNING).any() and not named
    return lives[state >= (Standing.RUNNING if marked else Standing.SUSPENDED)]


def _names(units: pd.DataFrame) -> pd.Series:
    return pd.Series(label_keys(units["unit"]) if "unit" in units else "", units.index, object)


def _ages_before(old: Records, units: pd.DataFrame) -> pd.Series:
    """Give the age at which the fit last saw each unit. NaN for a life that the update brought."""
    if old.of_repairs:
        return _names(units).map(old.lives["time"].groupby(_names(old.lives)).max()).astype(float)
    now, then = (pd.MultiIndex.from_arrays([_names(x), x["time"]]) for x in (units, old.lives))
    read = old.readings["time"].groupby(_names(old.readings)).max()
    return np.fmax(units["time"], _names(units).map(read).astype(float)).where(now.isin(then))


def _by_unit(units: pd.DataFrame, end: End) -> list[tuple[pd.Series, object]]:
    """Give each stated end, with the units that it is for."""
    if not isinstance(end, Mapping):
        return [(pd.Series(True, units.index), end)] * bool(len(units))
    names, found = _names(units), list[tuple[pd.Series, object]]()
    assets = label_keys(units["asset"]) if "asset" in units else names
    for name, value in zip(label_keys(list(end)), end.values(), strict=True):
        if not (rows := (names == name) | (assets == name)).any():
            raise DataError(
                f"`end` names {name!r}, which is not running. {suggestion(name, names)}"
            )
        found.append((rows, value))
    return found


def _ages(units: pd.DataFrame, before: pd.Series, end: Any, records: Records) -> pd.Series:
    """Give the ages of some units at an end: a date, an age, or "+" and their further running."""
    further = isinstance(end, str) and end.strip().startswith("+")
    with suppress(ValueError):
        end = float(end) if isinstance(end, str) else end
    if not checks.is_number(end):
        return _ages_on(stated_date(end, "end"), units, records.time_unit or "days")
    ages = checks.non_negative("end", end) + (before if further else 0.0 * units["time"])
    if (older := units["time"] > ages * (1 + SAME_AGE)).any():
        raise DataError(
            f"The stated end is at age {number(ages[older].iloc[0])}, and the records have a unit "
            f"in service at age {number(units['time'][older].iloc[0])}. Correct one of the two. "
            f"A plain number is an age: put + before it {_FURTHER}."
        )
    if not further and not records.of_repairs and before.nunique() > 1:
        raise DataError(
            f"The units in service are of different ages, so they did not all reach {number(end)} "
            f"together. Give `end` as a dict of ages by unit, or put + before a number {_FURTHER}."
        )
    return ages


def _ages_on(date: pd.Timestamp, units: pd.DataFrame, time_unit: str) -> pd.Series:
    if not _is_dated(units):
        raise DataError(
            f"The fit does not know when each unit in service was installed, so {date:%Y-%m-%d} "
            f"does not give its age. State the age that they reached, or put + before a number "
            f"{_FURTHER}."
        )
    return elapsed(units["installed"], pd.Series(date, units.index), time_unit)


def _is_dated(table: pd.DataFrame) -> bool:
    dates = table.get("installed")
    return dates is not None and dates.dtype.kind == "M" and bool(dates.notna().all())


def _left_behind(old: Records, merged: Records) -> list[Caveat]:
    """Look for units whose running is missing, because the update lists only those that failed."""
    if not len(old.lives):
        return []
    lives = merged.lives.reset_index(drop=True)
    units = _running(lives, merged.of_repairs)
    before = _ages_before(old, units)
    if merged.of_repairs:
        behind = _assets_behind(old.lives, lives, units, before)
    else:
        behind = _lives_behind(old, merged, units, before)
    caveat = Caveat(
        "records",
        f"The new records list only units that failed. The fit has {counted(behind, 'other')} in "
        "service at their earlier ages, so if those ran on, failures look more frequent than "
        "they are.",
        "Say how far they ran, with end= (--end).",
    )
    return [caveat] * bool(behind)


def _assets_behind(
    old: pd.DataFrame, lives: pd.DataFrame, units: pd.DataFrame, before: pd.Series
) -> int:
    """Count the assets that stood still while all that moved on had a repair."""
    last = old.drop_duplicates("unit", keep="last")
    closed = _names(units).isin(_names(last[(last["failed"] == 0) & ~overhauls(last)]))
    moved = closed & (units["time"] > before * (1 + SAME_AGE))
    if (moved & (units["failed"] == 1)).any() and not (moved & (units["failed"] == 0)).any():
        date = 'a date, as in end="2024-12-31"' if _is_dated(units) else "the age that all reached"
        raise DataError(
            f"The new repairs of {listed(units['unit'][moved], 5)} come after the end of the "
            "fit's records, and nothing says when the new records end. The running without a "
            f"repair would be lost. State end= (--end): {date}; or put + before a number "
            f'{_FURTHER}; or end="last" if each asset was watched only until its last row.'
        )
    since = _names(lives).map(before.groupby(_names(units)).max())
    repaired = _names(lives)[(lives["failed"] == 1) & (lives["time"] > since * (1 + SAME_AGE))]
    selected = moved.any() and _names(units)[moved].isin(repaired).all()
    return int((closed & ~moved).sum()) if selected else 0


def _lives_behind(old: Records, merged: Records, units: pd.DataFrame, before: pd.Series) -> int:
    """Count the running lives that stood still while others ran on to a failure."""
    lives, still = merged.lives, units[before.notna() & (standing(units) == Standing.RUNNING)]
    if not len(still) or merged.counts.failures <= old.counts.failures:
        return 0
    fresh = lives[_ages_before(old, lives.reset_index(drop=True)).isna().to_numpy()]
    if _is_dated(still) and "removed" in fresh and fresh["removed"].dtype.kind == "M":
        failed_on = fresh["removed"][fresh["failed"] == 1].dt.normalize().max()
        if pd.isna(failed_on):
            return 0
        ages = _ages_on(failed_on, still, merged.time_unit or "days")
        return int((ages > still["time"] * (1 + SAME_AGE)).sum())
    went_on = fresh[_names(fresh).isin(set(_names(_running(old.lives, False))) - {""})]
    return len(still) if len(went_on) and went_on["failed"].all() else 0
