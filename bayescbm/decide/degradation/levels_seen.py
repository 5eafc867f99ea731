"""Reading a unit again before it wears past the levels that a fit has seen.

Where no unit has failed, or come near it, the rest of the way is the model's guess. The wear may
speed up there, and a policy that trusted the forecast would not look in time.
"""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from bayescbm.caveats import Caveat
from bayescbm.decide.degradation.simulation import (
    FAILED_BY,
    LEAST_WAIT,
    STATES,
    BeliefState,
    Monitored,
    simulated,
)
from bayescbm.inference.fit import Fit
from bayescbm.life.degradation.paths import DelayedPaths
from bayescbm.support.text import listed, number

_STEP = 0.05  # between readings beyond the levels seen, as a share of the time that wear takes
_EARLY = int(np.argmax(FAILED_BY > 0.05))  # the point of a belief at which a unit wears fast
_SHARES = np.linspace(0, 1, 41)
_KNOWN: WeakKeyDictionary[Fit, "LevelsSeen | None"] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class LevelsSeen:
    """The `furthest` reading in a fit, and the usual `course` of a signal, made to rise."""

    furthest: float
    direction: float
    course: np.ndarray

    def wait(self, known: BeliefState) -> np.ndarray:
        """Give the time until each unit is to be read, or infinity if its life ends first."""
        now = self._share(np.where(np.isnan(known.reading), self._new(known), known.reading))
        edge = np.maximum(self._share(self.furthest - known.beyond), now + _STEP)
        unread = known.ages - known.read_at
        after = (known.beliefs[:, _EARLY] + unread) * (edge - now) / np.maximum(1 - now, _STEP)
        after = np.maximum(after, LEAST_WAIT * known.read_at)
        return np.where((edge < 1) & (after > 0), np.maximum(after - unread, 0.0), np.inf)

    def _new(self, known: BeliefState) -> np.ndarray | float:
        return self.direction * self.course[0] - known.beyond

    def _share(self, level: np.ndarray | float) -> np.ndarray:
        """Give the share of its wearing time at which a usual unit has a level."""
        # A unit with a further threshold has further to go than a new one of the fleet.
        level, (first, last) = self.direction * level, self.course[[0, -1]]
        before = np.minimum(level - first, 0.0) / max(last - first, 1e-300)
        return np.interp(level, self.course, _SHARES) + before


def levels_seen(fit: Fit) -> LevelsSeen | None:
    """Give the levels that a fit has seen, if it is of a signal and they stop short of failure."""
    if fit not in _KNOWN:
        _KNOWN[fit] = _found(fit, fit.model) if isinstance(fit.model, Monitored) else None
    return _KNOWN[fit]


def _found(fit: Fit, model: Monitored) -> LevelsSeen | None:
    if (furthest := model.furthest_seen(fit.records, fit.posterior)) is None:
        return None
    paths = simulated(fit, 40, 400, np.random.default_rng(0))
    begins = paths.wait if isinstance(paths, DelayedPaths) else 0.0
    times = begins + _SHARES[:, None] * (paths.life - begins)
    levels = model.direction * paths.gauged(np.arange(len(paths.life)), times)
    return LevelsSeen(furthest, model.direction, np.maximum.accumulate(np.median(levels, axis=1)))


def left_unread(fit: Fit, table: pd.DataFrame, work: pd.DataFrame) -> list[Caveat]:
    """Name the units that a work list lets run on beyond the levels seen."""
    if (seen := levels_seen(fit)) is None:
        return []
    remaining = fit.remaining_life(table, states=STATES)
    known = BeliefState.of(remaining)
    due = pd.Series(known.ages + seen.wait(known), remaining.coords["unit"].to_numpy())
    late = work["unit"][work["at"] > (1 + LEAST_WAIT) * work["unit"].map(due)]
    finding = (
        f"This plan lets {listed(late, 5)} run on unread past {number(seen.furthest)}, the "
        "furthest of the levels seen, so the risk that is listed may be far too low."
    )
    remedy = "Leave `plan` out, and the work list reads them in time."
    return [Caveat("extrapolation", finding, remedy)] if len(late) else []
