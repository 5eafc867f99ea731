"""Which new rows of lives repeat or continue which old ones, whatever their order."""

from collections import Counter, defaultdict
from typing import NoReturn

import numpy as np
import pandas as pd
from scipy import special

from bayescbm.caveats import Caveat
from bayescbm.data.lives import bounds, spells_before
from bayescbm.data.readings import asset_keys, label_keys
from bayescbm.data.service import Standing, standing
from bayescbm.data.source import refuse

type Rows = list[int]

_NAME_LIVES = "Give each life its own unit name, or send each asset's whole history."
_RESENT = Caveat(
    "records",
    "The new lives repeat every failure age that the fit had. They were taken for the whole "
    "table, and the old lives were not counted again.",
    "To be sure, name each life in a `unit` column.",
)
_MAYBE_RESENT = Caveat(
    "records",
    "The new lives repeat every failure age that the fit had, and were counted again, since "
    "so many ages are equal.",
    "Give only the new rows, or name each life in a `unit` column.",
)


class Side:
    """One table's rows, and how many units of each are not yet matched."""

    def __init__(self, table: pd.DataFrame, named: bool, dated: bool) -> None:
        rows = bounds(table)
        self.table, self.standing = table, standing(table)
        self.lower, self.time, self.entry = map(_rounded, (rows.lower, rows.time, rows.entry))
        self.count, self.left = rows.weight, rows.weight.copy()
        self.failed, self.spell = rows.failed, spells_before(table)
        self.open = (self.standing >= Standing.SUSPENDED) & ~self.spell
        self.ages = list(zip(self.lower.tolist(), self.time.tolist(), self.failed, strict=True))
        names = (asset_keys if dated else label_keys)(table["unit"]) if named else [""] * len(table)
        starts = table["installed"].to_numpy("M8[s]").tolist() if dated else [None] * len(table)
        self.units: dict[tuple, Rows] = defaultdict(list)
        # In this order, equal ages pair a removal with a removal, and so on.
        for row in np.lexsort((self.entry, self.standing, self.time)).tolist():
            self.units[names[row], starts[row] if names[row] else None].append(row)

    @property
    def names_assets(self) -> bool:
        """Whether some name has several lives, and so stands for a place and not for a life."""
        return any(
            name and len(rows) > 1 and (~self.spell[rows]).sum() > 1
            for (name, _), rows in self.units.items()
        )

    def unmatched(self, rows: Rows) -> Rows:
        """Keep the rows that still have units to match."""
        return [row for row in rows if self.left[row] > 0]


class Matching:
    """The pairs of an old row and the new row that takes its place.

    Attributes
    ----------
    follows
        For a new row, the old row whose life it repeats or continues.
    stale
        The new rows that say less than the fit already knows.
    """

    def __init__(self, old: pd.DataFrame, new: pd.DataFrame) -> None:
        named = "unit" in old and "unit" in new
        dated = all("installed" in x and x["installed"].dtype.kind == "M" for x in (old, new))
        self.old, self.new = Side(old, named, dated), Side(new, named, dated)
        self.follows: dict[int, int] = {}
        self.stale: Rows = []
        self.caveats: list[Caveat] = []
        shared = {
            x: (self.old.units[x], r) for x, r in self.new.units.items() if x in self.old.units
        }
        if nameless := shared.pop(("", None), None):
            self._match_nameless(*nameless)
        self._assets = self.old.names_assets or self.new.names_assets
        repeats = {key: self._repeats(*rows) for key, rows in shared.items()}
        for pairs in repeats.values():
            self._take(pairs)
        self._shared, self._repeated = (
            list(shared.values()),
            [y for x in repeats.values() for y in x],
        )
        self._by_chance: dict[bool, bool] = {}
        missed = [x for rows, _ in self._shared for x in self.old.unmatched(rows)]
        self._whole_history = not self.old.failed[missed].any()
        for key, (before, after) in shared.items():
            if key[1] is not None:
                self._continue_dated(before, after)
            else:
                self._continue(before, after, bool(repeats[key]))
                self._refuse_coincidence(before, repeats[key])

    def _repeats(self, before: Rows, after: Rows) -> list[tuple[int, int, float]]:
        """Pair the rows of equal age and status, with the number of units in each pair."""
        known, left, pairs = defaultdict(list), {}, []
        for row in reversed(before):
            known[self.old.ages[row]].append(row)
            left[row] = self.old.count[row]
        for row in after:
            wanted, same = self.new.count[row], known[self.new.ages[row]]
            while wanted > 0 and same:
                pairs.append((same[-1], row, taken := min(wanted, left[same[-1]])))
                wanted, left[same[-1]] = wanted - taken, left[same[-1]] - taken
                if not left[same[-1]]:
                    same.pop()
        return pairs

    def _take(self, pairs: list[tuple[int, int, float]]) -> None:
        for earlier, later, units in pairs:
            self.old.left[earlier] -= units
            self.new.left[later] -= units
            self.follows.setdefault(later, earlier)

    def _may_follow(self, earlier: int, later: int) -> bool:
        age = self.old.time[earlier]
        return self.new.time[later] >= age and not self.new.entry[later] >= age > 0

    def _successors(self, running: Rows, fresh: Rows) -> list[tuple[int, int, float]]:
        """Give each running unit, oldest first, a fresh row that is at least as old."""
        pairs, left, queue = [], {row: self.new.left[row] for row in fresh}, list(fresh)
        for row in reversed(running):
            wanted = self.old.left[row]
            for at in range(len(queue) - 1, -1, -1):
                later = queue[at]
                if wanted <= 0 or self.new.time[later] < self.old.time[row]:
                    break
                if self._may_follow(row, later):
                    pairs.append((row, later, taken := min(wanted, left[later])))
                    wanted, left[later] = wanted - taken, left[later] - taken
                    if not left[later]:
                        del queue[at]
        return pairs

    def _continue(self, before: Rows, after: Rows, repeats: bool) -> None:
        old, new = self.old, self.new
        fresh, running = new.unmatched(after), [x for x in old.unmatched(before) if old.open[x]]
        lot = any(old.count[x] > 1 for x in before) or any(new.count[x] > 1 for x in after)
        if lot and "count" not in new.table and any(not new.failed[x] for x in after):
            problem = "the fit has this unit as a lot, and the new rows have no `count`"
            self._refuse(after, problem, "Say how many units each row stands for.")
        if not fresh:
            return
        certain = [x for x in running if old.standing[x] == Standing.RUNNING]
        able = [x for x in certain or running if any(self._may_follow(x, y) for y in fresh[::-1])]
        if not able:
            self._refuse_younger(before, fresh, running, lot, repeats or bool(certain))
            return
        pairs = self._successors(able, fresh)
        alike = len({old.time[x] for x in able}) == 1
        all_seen = sum(units for *_, units in pairs) == old.left[able].sum()
        side_by_side = lot or certain or (self._whole_history and self._repeated)
        if not alike and not (all_seen and side_by_side):
            problem = "the fit has several lives of this name that these rows could continue"
            self._refuse(fresh, problem, _NAME_LIVES)
        if lot and not all_seen and not all(self._may_follow(able[0], x) for x in fresh):
            self._refuse_younger(before, fresh, running, lot, True)  # new units, or corrections?
        self._take(self._by_entry(pairs, able, fresh))

    def _by_entry(
        self, pairs: list[tuple[int, int, float]], able: Rows, fresh: Rows
    ) -> list[tuple[int, int, float]]:
        """Make sure that a late entry passes to the right successor."""
        old, new = self.old, self.new
        entries = {old.entry[x] for x in able}
        rivals = [x for x in fresh if self._may_follow(able[0], x)]
        if entries == {0.0} or (
            len(entries) == 1 and new.left[rivals].sum() <= old.left[able].sum()
        ):
            return pairs
        pairs = [
            pair
            for entry in entries
            for pair in self._successors(
                [x for x in able if old.entry[x] == entry],
                [x for x in rivals if new.entry[x] == entry],
            )
        ]
        if sum(units for *_, units in pairs) < min(old.left[able].sum(), new.left[rivals].sum()):
            problem = (
                "the fit has this unit as a late entry, and cannot tell which row continues it"
            )
            self._refuse(rivals, problem, "Give these rows their `entry`.")
        return pairs

    def _refuse_younger(
        self, before: Rows, fresh: Rows, running: Rows, lot: bool, still_running: bool
    ) -> None:
        """Refuse fresh rows that continue nothing, unless they are plainly further lives."""
        old, new = self.old, self.new

        def other_spell(earlier: int, later: int) -> bool:
            follows = new.entry[later] >= old.time[earlier] > 0 and old.standing[earlier] > 1
            return follows or (old.entry[earlier] >= new.time[later] > 0 and not new.failed[later])

        clashing = [y for y in fresh if not all(other_spell(x, y) for x in before)]
        if lot or (self._assets and not old.spell[before].any()):
            clashing = [x for x in clashing if running and (lot or (still_running and new.open[x]))]
        if clashing:
            self._refuse(
                clashing,
                "the fit already has this unit as failed or removed, or as older than this",
                "Give a new life a new unit name. To correct an old record, fit the corrected "
                "table anew.",
            )

    def _continue_dated(self, before: Rows, after: Rows) -> None:
        """With its date of installation, a name is certain, and an earlier export is only stale."""
        old, new = self.old, self.new
        if len(before) == len(after) == 1 and old.left[before[0]] == new.left[after[0]] > 0:
            (earlier,), (later,) = before, after
            if old.open[earlier] and not new.open[later]:  # the order may have been entered late
                return self._take([(earlier, later, old.left[earlier])])
            if new.open[later] and new.time[later] <= old.time[earlier]:
                return self.stale.append(later)
            if not old.open[earlier]:
                problem = "the fit has this life as ending otherwise"
                self._refuse(after, problem, "To correct a record, fit the corrected table anew.")
        return self._continue(before, after, False)

    def _refuse_coincidence(self, before: Rows, repeats: list[tuple[int, int, float]]) -> None:
        """Refuse a repeat in part of an asset's history that may as well be another life."""
        if not self._assets or (self._whole_history and not self.old.unmatched(before)):
            return
        for earlier, later, _ in repeats:
            certain = self.new.standing[later] == Standing.RUNNING or self.old.spell[earlier]
            if certain or self.old.count[before].max() > 1 or len(before) == 1:
                continue
            failed = bool(self.old.failed[earlier])
            if failed not in self._by_chance:
                self._by_chance[failed] = self._chance(self._shared, self._repeated, failed) > 0.01
            if self._by_chance[failed]:
                problem = "the fit has a life of this name and age, and this may be it or another"
                self._refuse([later], problem, _NAME_LIVES)

    def _chance(
        self, groups: list[tuple[Rows, Rows]], repeats: list, failed: bool, extra_ties: int = 0
    ) -> float:
        """Give the chance of so many repeats by coincidence, from the ties within each table."""
        ties, pairs = float(extra_ties), 0.0
        for side in (self.old, self.new):
            ages = np.unique(side.time[(side.failed == failed) & ~side.spell], return_counts=True)[
                1
            ]
            ties, pairs = (
                ties + float(ages @ (ages - 1)) / 2,
                pairs + ages.sum() * (ages.sum() - 1) / 2,
            )
        tries = sum(
            (self.old.failed[before] == failed).sum() * (self.new.failed[after] == failed).sum()
            for before, after in groups
        )
        found = sum(self.old.failed[earlier] == failed for earlier, *_ in repeats)
        return float(special.gammainc(found, tries * ties / max(pairs, 1))) if found else 1.0

    def _match_nameless(self, before: Rows, after: Rows) -> None:
        """Rows without a name are further lives, unless they are plainly the old ones again."""
        old, new = self.old, self.new
        repeats = self._repeats(before, after)
        again = [x for x in repeats if old.failed[x[0]] and old.lower[x[0]] == old.time[x[0]]]
        if len({old.time[x] for x, *_ in again}) < 3:
            return
        if (
            sum(x for row, _, x in repeats if old.failed[row])
            < old.count[before] @ old.failed[before]
        ):
            if self._chance([(before, after)], again, True, extra_ties=1) < 1e-4:
                problem = "the fit has failures at these very ages, and no names to match them by"
                remedy = "Give only the new rows, or name each life in a `unit` column."
                self._refuse([x for _, x, _ in again], problem, remedy, "time")
            return
        ages = Counter(new.time[after][new.failed[after]])
        if 2 * len(ages) < ages.total() and len(repeats) < len(after):
            self.caveats.append(_MAYBE_RESENT)
            return
        self._take(repeats)
        running = [x for x in old.unmatched(before) if old.open[x]]
        self._take(self._successors(running, new.unmatched(after)))
        # Which running unit became which is not known, so each new row speaks for itself.
        self.follows = {later: earlier for earlier, later, _ in repeats}
        self.caveats.append(_RESENT)

    def _refuse(self, rows: Rows, problem: str, remedy: str, column: str = "unit") -> NoReturn:
        table = self.new.table
        refuse(table, np.isin(np.arange(len(table)), rows), column, problem, remedy)
        raise AssertionError("there were no rows to refuse")


def _rounded(ages: np.ndarray) -> np.ndarray:
    """Drop the last digits, in which a converted age differs from the same age as recorded."""
    fraction, exponent = np.frexp(ages)
    return np.ldexp(np.round(fraction * 2.0**36), exponent - 36)
