"""The repairs table: its rules, and the runs between its rows."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from bayescbm.data.lives import REPAIRS, ages, counts, flags, no_lives
from bayescbm.data.readings import label_keys, require_units
from bayescbm.data.service import Standing, standing
from bayescbm.data.source import Source, copy_of, refuse, require
from bayescbm.errors import DataError
from bayescbm.support import limits
from bayescbm.support.text import counted

ONE_ASSET = "asset"  # the name of the asset in a table that has no `unit`
SAME_AGE = 1e-9  # as a share of the age


class Runs(NamedTuple):
    """For each row of a checked table, the stretch of running that it ends.

    Ages count from the asset's last overhaul, which was at the running age `origin`.
    """

    asset: np.ndarray  # a number for each asset
    origin: np.ndarray
    start: np.ndarray
    end: np.ndarray
    failed: np.ndarray
    repaired: np.ndarray  # the age at the last repair, or 0
    earlier: np.ndarray  # the number of repairs since the overhaul
    previous: np.ndarray  # the position in the whole table of the last of those, or -1
    first_seen: np.ndarray  # the ages between which the records go on without a break
    last_seen: np.ndarray

    @classmethod
    def of(cls, table: pd.DataFrame) -> Self:
        """Cut each asset's history at its rows."""
        time, failed = table["time"].to_numpy(float), table["failed"].to_numpy() == 1
        asset, row = pd.factorize(label_keys(table["unit"]))[0], np.arange(len(table))
        entry = table["entry"].to_numpy(float) if "entry" in table else np.zeros(len(table))
        same_asset = np.diff(asset, prepend=-1) == 0
        opens = ~same_asset | np.roll(overhauls(table), 1)
        first = np.maximum.accumulate(np.where(opens, row, 0))
        before = np.where(same_asset, np.roll(time, 1), 0.0)
        origin, start = before[first], np.maximum(before, entry)
        latest = np.append(-1, np.maximum.accumulate(np.where(failed, row, -1)))[:-1]
        previous = np.where(latest >= first, latest, -1)
        so_far = np.cumsum(failed) - failed
        watch = np.cumsum(opens | (start > before))
        return cls(
            asset,
            origin,
            start - origin,
            time - origin,
            failed,
            np.where(previous < 0, 0.0, time[previous] - origin),
            so_far - so_far[first],
            previous,
            start[np.searchsorted(watch, watch)] - origin,
            time[np.searchsorted(watch, watch, "right") - 1] - origin,
        )

    @property
    def telling(self) -> np.ndarray:
        """The positions of the runs that have a repair or a length."""
        return np.flatnonzero(self.failed | (self.end > self.start))

    @property
    def unseen(self) -> np.ndarray:
        """Which runs follow a stretch without records, whose repairs are not known."""
        return self.first_seen > 0

    @property
    def oldest(self) -> float | None:
        """The greatest age since new, or since an overhaul."""
        return float(self.end.max(initial=0.0)) or None


def no_repairs() -> pd.DataFrame:
    """Make a repairs table without rows."""
    return check_repairs(no_lives())


def overhauls(table: pd.DataFrame) -> np.ndarray:
    """Tell which rows of a checked table leave their asset as good as new."""
    return (
        table["overhauled"].to_numpy() == 1 if "overhauled" in table else np.zeros(len(table), bool)
    )


def check_repairs(repairs: pd.DataFrame) -> pd.DataFrame:
    """Validate a repairs table, or an asset's successive lives, and give it `in_order`."""
    table = copy_of(repairs, "repairs")
    table.attrs.pop(REPAIRS, None)
    for name in (x for x in ("lower", "upper") if x in table):
        remedy = "Give each repair's age as `time`, and leave this column out."
        refuse(table, table[name].notna(), name, "a repair needs a known age", remedy)
    require(table, "time", "the asset's running age")
    require(table, "failed", "the status: 1 for a repair, 0 for the end of an asset's records")
    table["time"], table["failed"] = ages(table, "time"), flags(table, "failed").astype(np.int64)
    if are_successive_lives(table):
        table = _from_lives(table)
    if "overhauled" in table:
        table["overhauled"] = (flags(table, "overhauled", blanks=True) == 1).astype(np.int64)
    if "unit" not in table:
        ends = (table["failed"] == 0) & ~overhauls(table) & ("entry" not in table)
        problem = "the records end more than once, and no column names the assets"
        refuse(table, ends & (ends.sum() > 1), "failed", problem, "Add a column `unit`.")
        table.insert(0, "unit", pd.Series(ONE_ASSET, table.index, dtype="str"))
    require_units(table)
    if "entry" in table:
        table["entry"] = ages(table, "entry", blanks=True)
        remedy = "`entry` is the running age at which the asset's records begin."
        refuse(table, table["entry"] > table["time"], "entry", "above `time`", remedy)
        rows = _sorted(table.sort_values("entry", kind="stable"))
        falls = rows["entry"] < rows.groupby(label_keys(rows["unit"]))["entry"].cummax()
        problem = "earlier than on the asset's other rows"
        refuse(rows, falls, "entry", problem, f"{remedy} Repeat it, or leave it blank.")
    if "count" in table:
        table = _one_row_each(table)
    table = in_order(table)
    runs = Runs.of(table)
    refuse(
        table,
        runs.failed & (runs.end <= 0),
        "time",
        "a repair at age 0 has no likelihood",
        "Give it a small age, such as half the step to which ages are recorded.",
    )
    if source := Source.of(table):
        replace(source, runs=[]).mark(table)  # the rows are no longer in the file's order
    return table.reset_index(drop=True)


def in_order(table: pd.DataFrame) -> pd.DataFrame:
    """Sort by asset and age, and make `entry` the start of each unbroken stretch of records."""
    table = _sorted(table)
    table.attrs[REPAIRS] = True
    if "entry" not in table:
        return table
    assets, time = label_keys(table["unit"]), table["time"].to_numpy()
    entry = pd.Series(table["entry"].to_numpy(float)).groupby(assets).ffill()
    later = entry.groupby(assets).bfill()
    entry = entry.fillna(later.where(later <= time, 0.0))
    entry = entry[::-1].groupby(assets[::-1]).cummin()[::-1]
    breaks = ~(entry <= pd.Series(time).groupby(assets).shift() * (1 + SAME_AGE))
    return table.assign(entry=entry.where(breaks).ffill().to_numpy())


def are_successive_lives(table: pd.DataFrame) -> bool:
    """Tell whether each row is a life that names its asset, and says when it began."""
    dated = "installed" in table and table["installed"].dtype.kind == "M"
    one_row_each = "unit" not in table or table["unit"].is_unique
    return "asset" in table and (dated or "began" in table) and one_row_each


def _sorted(table: pd.DataFrame) -> pd.DataFrame:
    assets = pd.factorize(label_keys(table["unit"]), sort=True)[0]
    keys = (~overhauls(table), -table["failed"].to_numpy(), table["time"].to_numpy(), assets)
    # At one age, repairs come first, and an overhaul after all of them.
    keys = (np.where(table["failed"] == 1, ~keys[0], keys[0]), *keys[1:])
    return table.iloc[np.lexsort(keys)]


def _one_row_each(table: pd.DataFrame) -> pd.DataFrame:
    """Write out the repairs that a `count` stands for."""
    count, remedy = counts(table), "`count` is the number of repairs of one asset at one age."
    refuse(table, (count > 1) & (table["failed"] == 0), "count", "not a repair", remedy)
    refuse(table, np.cumsum(count) > limits.ROWS, "count", "too many repairs", remedy)
    table = table.assign(failed=table["failed"] * (count > 0)).drop(columns="count")
    return table.iloc[np.repeat(np.arange(len(table)), count.clip(1))]


def _from_lives(lives: pd.DataFrame) -> pd.DataFrame:
    """Add up each asset's lives. One that ends in planned work ends in an overhaul."""
    source = Source.of(lives)
    if source and source.lacks_first_lives:
        raise DataError(
            f"{source.file}: repairs depend on each asset's running age, and some assets were in "
            "service before their first order. State when they were new, or last overhauled, "
            "with installed= (--installed)."
        )
    refuse(lives, lives["asset"].isna(), "asset", "the asset has no name", "Fill it in.")
    start = "began" if "began" in lives else "installed"
    refuse(lives, lives[start].isna(), start, "the life has no start", "Fill it in.")
    lives = lives.sort_values([start, "time", "failed"], ascending=[True, True, False])
    assets = label_keys(lives["asset"])
    each = lives.groupby(assets)
    if start == "began":
        began = ages(lives, "began")
    else:
        began = (each["time"].cumsum() - lives["time"]).to_numpy()
        lives = lives.assign(installed=each["installed"].transform("first"))
    goes_on = pd.Series(assets).duplicated(keep="last").to_numpy()
    planned = (lives["failed"] == 0).to_numpy() & goes_on
    late = np.nan_to_num(ages(lives, "entry", blanks=True)) if "entry" in lives else 0.0
    table = lives.assign(unit=lives["asset"], time=(began + lives["time"]).round(9))
    if (began + late)[~pd.Series(assets).duplicated().to_numpy()].any() or np.any(late):
        table["entry"] = np.minimum((began + late).round(9), table["time"])
    gone = (standing(lives) == Standing.REMOVED) & ~goes_on
    table = table.drop(columns=["asset", "began", "removed", "ending"], errors="ignore")
    if gone.any():
        table["ending"] = np.where(gone, "removed", "")
    notes = ["Each asset's lives were added up to its running age, and failures are repairs."]
    if planned.any():
        table["overhauled"] = planned
        notes.append(
            f"{counted(planned.sum(), 'planned job')}: taken for overhauls, which leave the asset "
            "as good as new. Leave out planned work that does not."
        )
    if source:
        source = replace(source, notes=[*source.notes, *notes])
        source.mark(table)
        table.attrs["notes"] = source.all_notes()
    return table
