"""Block replacement: replace every unit on set dates, whatever its age, and at failure."""

import math
from dataclasses import dataclass, replace

import numpy as np

from bayescbm.data.time_units import conversion
from bayescbm.decide.calendar.cycles import Totals, UnitCycle, cubic, every_other, extrapolated
from bayescbm.decide.calendar.plan import CalendarReplacement, Timetable, fields_of, replaced_unit
from bayescbm.decide.costs import Costs, Objective
from bayescbm.decide.decision import decision
from bayescbm.decide.renewals import Wait
from bayescbm.decide.search import search
from bayescbm.decide.units import Units
from bayescbm.life.base import Life
from bayescbm.support import checks

_CELLS = 96
_WIDER = 4  # each grid reaches so many times as far as the last


class BlockCurve:
    """The loss of each interval, from the renewal equation. Grids are solved as they are needed."""

    def __init__(self, unit: UnitCycle) -> None:
        self.unit, self._reach = unit, 1.25 * unit.late
        self._grids: dict[int, Totals] = {}

    def __call__(self, intervals: np.ndarray) -> np.ndarray:
        """Give the loss as (draw, interval). Intervals may be infinite."""
        loss = self.unit.run_to_failure.repeat(intervals.size, axis=1)
        if (finite := np.isfinite(intervals)).any():
            loss[:, finite] = self.unit.loss(self.totals(intervals[finite]))
        return loss

    def totals(self, intervals: np.ndarray) -> Totals:
        """Give what a position comes to from one date to the next."""
        # The first unit is exact. Only what its successors add, which is smoother, is interpolated.
        totals = self.unit.kept_until(intervals)
        levels = np.ceil(np.log(intervals / self._reach) / math.log(_WIDER)).astype(int)
        for level in np.unique(levels).tolist():
            end, these = self._reach * _WIDER**level, levels == level
            if level not in self._grids:
                self._grids[level] = self._solved(end)
            places = intervals[these] / end * _CELLS / 2
            planned, failed, uptime = (cubic(x, places) for x in self._grids[level])
            totals.planned[:, these], totals.uptime[:, these] = planned, uptime
            totals.failed[:, these] += failed
        return totals

    def _solved(self, end: float) -> Totals:
        nodes = self.unit.kept_until(np.linspace(0, end, _CELLS + 1))
        fine = every_other(self._on_grid(nodes, end / _CELLS))
        coarse = self._on_grid(every_other(nodes), 2 * end / _CELLS)
        return Totals(*map(extrapolated, fine, coarse))

    def _on_grid(self, nodes: Totals, step: float) -> Totals:
        """Give the totals until each node, but for the first unit's failure."""
        unit, means = self.unit, self.unit.cell_means(nodes, step)
        first = unit.delay * np.diff(nodes.failed).T
        later = np.ascontiguousarray(unit.delay * np.diff(means.failed, prepend=0.0).T)
        fitted, leaving = np.zeros(later.shape), np.maximum(1 - later[0], 1e-12)
        for cell in range(len(fitted)):
            earlier = np.einsum("cd,cd->d", fitted[:cell], later[cell:0:-1])
            fitted[cell] = (first[cell] + earlier) / leaving
        none = np.zeros((fitted.shape[1], 1))
        failed = np.hstack([none, (fitted - first).cumsum(axis=0).T / unit.delay])
        if not unit.rate:
            ages = step * np.arange(len(fitted) + 1)
            return Totals(np.ones_like(failed), failed, none + ages)
        planned, uptime = (
            np.hstack([none, _convolved(fitted, x.T).T]) for x in (means.planned, means.uptime)
        )
        return Totals(nodes.planned + planned, failed, nodes.uptime + uptime)


def _convolved(fitted: np.ndarray, each: np.ndarray) -> np.ndarray:
    each = np.ascontiguousarray(each)
    return np.array(
        [np.einsum("cd,cd->d", fitted[: k + 1], each[k::-1]) for k in range(len(fitted))]
    )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BlockReplacement(CalendarReplacement):
    """A `Decision` whose one option is `interval`: the running time between block replacements."""

    label = "Time between block replacements"

    @property
    def rule(self) -> str:
        if math.isinf(self.best["interval"]):
            return "no interval of block replacement is expected to do better."
        return (
            f"Replace all units every {self._chosen}, whatever their age, and "
            "replace failed ones at once."
        )

    def timetable(self, oldest: float = 0.0) -> Timetable:
        if math.isinf(interval := self.best["interval"]):
            return Timetable(math.inf)
        # No unit is older than the last block replacement.
        first = max(interval - oldest, 0.0) if self.first is None else self.first
        return Timetable(0.0, interval, first)

    def timing(self, units: Units) -> Wait:
        if self.first is not None:
            return super().timing(units)
        oldest = units.oldest / conversion(self.time_unit, units.time_unit)
        return replace(self, first=self.timetable(oldest).first).timing(units)

    @property
    def _assumed_start(self) -> str:
        return (
            "The next block replacement is taken to come when the oldest unit is one interval old."
        )


@decision
def block_replacement(
    life: Life,
    costs: Costs,
    *,
    objective: Objective = "cost",
    first: float | None = None,
    tail: float | None = None,
) -> BlockReplacement:
    """Find how often to replace all units at once, with failed ones replaced in between.

    Parameters
    ----------
    life : Life
        The life of a new unit, from `Fit.life`.
    costs : Costs
        For one unit. The interval counts running time, so replacements add their durations to it.
    objective : {"cost", "availability"}
        Availability needs the two durations in `costs`, and ignores the money.
    first : float, optional
        The time from now to the next block replacement, for work lists and spares. Left out, it
        comes when the oldest unit in service is one interval old.
    tail : float, optional
        Choose by the mean of this worst share of the draws, such as 0.1, and not of all.

    Returns
    -------
    BlockReplacement
        A `Decision` with ``best == {"interval": ...}``. An infinite one means run to failure.
    """
    first = None if first is None else checks.non_negative("first", first)
    curve = BlockCurve(unit := replaced_unit(life, costs, objective))
    found = search(curve, unit.late * np.geomspace(0.021, 4.9, 56), tail=tail)
    fields = fields_of(unit, "interval", curve, found, found.best)
    return BlockReplacement(**fields, first=first)
