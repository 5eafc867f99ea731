"""One set of records from two: of lives and readings, or of repairs."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayescbm.caveats import Caveat
from bayescbm.data.lives import REPAIRS, bounds, spells_before
from bayescbm.data.merging.logs import Log, carried_on, has_dates, note_logs, with_whole_jobs
from bayescbm.data.merging.matching import Matching
from bayescbm.data.readings import label_keys
from bayescbm.data.records import Records
from bayescbm.data.repairs import ONE_ASSET, SAME_AGE, in_order, overhauls
from bayescbm.data.service import ENDINGS, Standing
from bayescbm.data.source import refuse
from bayescbm.data.time_units import in_time_unit
from bayescbm.errors import DataError
from bayescbm.support.text import listed, plain_name

_AGES = ("time", "failed", "lower", "upper", "count")
# These say how a life ended, and so never carry over to its later record.
_ABOUT_THE_END = (*ENDINGS, "lastinspection", "removed", "mode")


class Merged(NamedTuple):
    """All the records, and what may have gone wrong in joining them."""

    records: Records
    caveats: list[Caveat]


def merge(old: Records, new: Records) -> Merged:
    """Add new records to old ones. See "Updating" in docs/reference/fits.md for the rules."""
    time_unit = old.time_unit or new.time_unit
    lives, readings = (in_time_unit(x, time_unit) for x in (new.lives, new.readings))
    old_lives, old_readings = with_whole_jobs(old.lives, old.readings, lives)
    lives, readings = with_whole_jobs(lives, readings, old_lives)
    lives, caveats = _merged_lives(old_lives, lives, time_unit)
    readings = _merged_readings(old_readings, readings)
    if time_unit:
        lives.attrs["time_unit"] = readings.attrs["time_unit"] = time_unit
    return Merged(Records(lives, readings), caveats)


def stacked(old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """Put one table below another, with names of one type."""
    if not len(old) or not len(new):
        return (new if len(new) else old).copy()
    table = pd.concat([old, new], ignore_index=True)
    table.attrs = {}
    if "unit" in old and "unit" in new and old["unit"].dtype != new["unit"].dtype:
        table["unit"] = pd.Series(label_keys(table["unit"]), dtype="str").replace("", np.nan)
    return table


def _merged_readings(old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """Let a reading that is sent again replace the first, but never a blank replace a value."""
    table = stacked(old, new)
    if not len(old) or not len(new):
        return table
    keys = table[["unit"]].assign(time=table["time"].astype(np.float64).map("{:.11g}".format))
    again = keys.duplicated(keep=False)
    if again.any():
        table.update(table[again].groupby([keys[x][again] for x in keys]).ffill())
    return table[~keys.duplicated(keep="last")].reset_index(drop=True)


def _merged_lives(
    old: pd.DataFrame, new: pd.DataFrame, time_unit: str | None
) -> tuple[pd.DataFrame, list[Caveat]]:
    if not len(old) or not len(new):
        return stacked(old, new), []
    logs = Log.all_of(old) + Log.all_of(new)
    found = Matching(old, new)
    remains = old.assign(count=found.old.left) if "count" in old else old
    later = _inherited(old, new, found)[~np.isin(np.arange(len(new)), found.stale)]
    table = stacked(remains[(found.old.left > 0) | (found.old.count == 0)], later)
    table, table.attrs = table.reset_index(drop=True), {}
    for column, default in (("entry", 0.0), ("count", 1)):
        if column in table:
            table[column] = table[column].fillna(default).astype(type(default))
    _refuse_overlaps(table, new)
    if not (logs and has_dates(old) and has_dates(new)):
        note_logs(table, logs)
        return table, found.caveats
    table.attrs["time_unit"] = time_unit
    table, caveats = carried_on(table, logs)
    return table, found.caveats + caveats


def _inherited(old: pd.DataFrame, new: pd.DataFrame, found: Matching) -> pd.DataFrame:
    """Carry a life's entry, group and covariates over to its later record."""
    if not found.follows:
        return new
    later, earlier = (np.array(list(x)) for x in (found.follows, found.follows.values()))
    position = np.zeros(len(new), dtype=int)
    position[later] = earlier
    paired = np.isin(np.arange(len(new)), later)
    same_end = paired & (found.old.time[position] == found.new.time)
    same_end &= found.old.failed[position] == found.new.failed
    # A removal that is sent again as running, or without its reason, stays a removal.
    says_less = same_end & (found.old.standing[position] == Standing.REMOVED)
    says_less &= found.new.standing > Standing.REMOVED
    before, new = old.iloc[position].set_axis(new.index), new.copy()
    for column in old.columns.difference([*_AGES, "entry", "unit"], sort=False):
        about_the_end = plain_name(str(column)) in _ABOUT_THE_END
        kept = same_end if about_the_end else paired
        if column not in new:
            new[column] = before[column].where(kept)
        elif (kept := kept & (new[column].isna().to_numpy() | (says_less & about_the_end))).any():
            new[column] = pd.concat([new[column], before[column]], ignore_index=True).to_numpy()[
                np.arange(len(new)) + len(new) * kept
            ]
    if "entry" in old or "entry" in new:
        # Observation began when it first did, unless the new rows go back as far in spells.
        spells = "unit" in new and new["unit"].isin(new["unit"][spells_before(new)]).to_numpy()
        own = ~paired | spells
        new["entry"] = np.where(own, bounds(new).entry, bounds(old).entry[position])
    if "lower" in new:  # it was seen working at its old age
        seen = np.where(paired, bounds(old).lower[position], 0.0)
        new["lower"] = new["lower"].mask((new["lower"] < seen) & (seen <= new["time"]), seen)
    return new


def _refuse_overlaps(table: pd.DataFrame, new: pd.DataFrame) -> None:
    """Refuse a life in (`entry`, `time`] rows of which some stretch would count twice."""
    if not (spells := spells_before(table)).any() or "unit" not in new:
        return
    rows = table[table["unit"].isin(table["unit"][spells])].sort_values("entry")
    rows = rows[rows["count"] == 1] if "count" in rows else rows
    twice = rows["unit"][rows["entry"] < rows.groupby("unit")["time"].shift() * (1 - 1e-9)]
    refuse(
        new,
        np.isin(label_keys(new["unit"]), label_keys(twice)),
        "unit",
        "the fit has some of these ages in rows that are cut otherwise",
        "Send the unit's rows as before, with the new ones, or fit the corrected table anew.",
    )


def merge_repairs(old: Records, new: Records) -> Merged:
    """Keep every repair once, and each asset's latest age."""
    time_unit = old.time_unit or new.time_unit
    table, caveats = joined(old.lives, in_time_unit(new.lives, time_unit))
    table.attrs = {REPAIRS: True} | ({"time_unit": time_unit} if time_unit else {})
    return Merged(Records(table), caveats)


def joined(old: pd.DataFrame, new: pd.DataFrame) -> tuple[pd.DataFrame, list[Caveat]]:
    """Join two checked tables, and say where a repair may now be there twice."""
    if not len(old) or not len(new):
        return stacked(old, new), []
    if len({set(label_keys(x["unit"])) == {ONE_ASSET} for x in (old, new)}) > 1:
        raise DataError("Only one of the two tables names its assets. Give both a column `unit`.")
    old = old.assign(entry=0.0) if "entry" in new and "entry" not in old else old
    table = stacked(old.assign(_new=False), new.assign(_new=True))
    if "overhauled" in table:
        table["overhauled"] = overhauls(table).astype(np.int64)
    table = in_order(table).reset_index(drop=True)
    is_new, assets = table.pop("_new").astype(bool), label_keys(table["unit"])
    _refuse_other_origins(table, assets)
    time, failed = table["time"], table["failed"] == 1
    moment = (~(time <= time.groupby(assets).shift() * (1 + SAME_AGE))).cumsum()
    # Of tied repairs, the first in one table is the first in the other, and so on.
    kind = table["failed"].where(failed, -overhauls(table).astype(int))
    keys = pd.DataFrame({"moment": moment, "kind": kind})
    keys["nth"] = keys.groupby([moment, kind, is_new]).cumcount()
    same = [keys[x] for x in keys]
    if "overhauled" in table:
        table["overhauled"] = table["overhauled"].groupby(same).transform("max")
    stretch = [assets, table["entry"]] if "entry" in table else [assets]
    outlived = (kind == 0) & (moment < moment.groupby(stretch).transform("max"))
    again = keys.loc[is_new.sort_values(kind="stable").index].duplicated(keep="last").sort_index()
    alone = failed & ~keys.duplicated(keep=False)
    late = alone & is_new & (time < time.mask(is_new).groupby(assets).transform("max"))
    ambiguous = late & (alone & ~is_new).groupby(assets).transform("any")
    caveat = Caveat(
        "records",
        f"New repairs of {listed(pd.unique(assets[ambiguous]), 5)} fall at ages that the fit "
        "had already seen, and were added.",
        "If they correct earlier rows, they now count twice: fit the corrected table anew.",
    )
    return table[~again & ~outlived].reset_index(drop=True), [caveat] * bool(ambiguous.any())


def _refuse_other_origins(table: pd.DataFrame, assets: np.ndarray) -> None:
    if "installed" in table and table["installed"].dtype.kind == "M":
        dates = table["installed"].groupby(assets).nunique()
        if (dates > 1).any():
            raise DataError(
                f"The ages of {listed(dates.index[dates > 1], 5)} count from another date than "
                "before. State the same date of installation, or send the whole history."
            )
