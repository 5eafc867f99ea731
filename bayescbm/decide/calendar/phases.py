"""The long-run loss of replacing at shutdowns, from where in the calendar each unit is fitted.

A cycle runs from one planned replacement to the next. A unit that replaces a failed one starts at
some phase between two shutdowns, which sets the age at which its own turn comes. The mean number
fitted at each phase solves a linear system.
"""

import math
from functools import cached_property

import numpy as np

from bayescbm.decide.calendar.cells import Totals, Unit, cubic, every_other, extrapolated
from bayescbm.numerics.compiling import compiled
from bayescbm.numerics.quadrature import gauss_legendre

_MOST_PERIODS = 24  # a unit that has run for so many has forgotten its phase
_ALMOST = 1 - 1e-9  # ends a cycle in which no unit ever reaches its planned replacement


class ShutdownCurve:
    """The loss of each age from which a unit is replaced at the next shutdown."""

    def __init__(self, unit: Unit, every: float) -> None:
        self.unit, self.every = unit, every
        self.periods = min(math.ceil(unit.longest / every), _MOST_PERIODS)
        coarseness = every / unit.spread
        self.cells = 8 if coarseness < 0.2 else min(max(2 * math.ceil(3 * coarseness), 16), 64)

    def __call__(self, ages: np.ndarray) -> np.ndarray:
        """Give the loss as (draw, age). Ages may be 0, or infinite."""
        loss = self.unit.run_to_failure.repeat(ages.size, axis=1)
        # The loss jumps just past each whole period, where new units get one more.
        periods = np.maximum(np.ceil(ages / self.every - 1e-9), 1)
        for period in np.unique(periods[periods <= self.periods]).astype(int):
            places = (ages[periods == period] / self.every - period + 1) * self.cells / 2
            loss[:, periods == period] = cubic(self._table[:, period - 1], places)
        if (far := np.isfinite(ages) & (periods > self.periods)).any():
            loss[:, far] = self._evenly_phased(ages[far], periods[far])
        return loss

    @cached_property
    def _table(self) -> np.ndarray:
        """The loss as (draw, period, age), at ages evenly spaced over each period."""
        step = self.every / self.cells
        nodes = self.unit.kept_until(step * np.arange((self.periods + 1) * self.cells + 1))
        fine = self._on_grid(nodes, self.cells, 2)
        return extrapolated(fine, self._on_grid(every_other(nodes), self.cells // 2, 1))

    def _on_grid(self, nodes: Totals, cells: int, stride: int) -> np.ndarray:
        means = self.unit.cell_means(nodes, self.every / cells)
        onward = self.unit.delay * _ALMOST
        totals = _sweep(np.stack(nodes, axis=1), np.stack(means, axis=1), cells, stride, onward)
        return self.unit.loss(Totals(*totals))

    def _evenly_phased(self, ages: np.ndarray, periods: np.ndarray) -> np.ndarray:
        """Give the loss if failures are as likely at one phase as at another."""
        first, onward = self.unit.kept_until(periods * self.every), self.unit.delay * _ALMOST
        early, late = map(self.unit.kept_until, gauss_legendre(ages, ages + self.every, 2)[0].T)
        later = Totals(*((x + y) / 2 for x, y in zip(early, late, strict=True)))
        fitted = onward * first.failed / (1 - onward * later.failed)
        return self.unit.loss(Totals(*(x + fitted * y for x, y in zip(first, later, strict=True))))


@compiled
def _sweep(
    nodes: np.ndarray, means: np.ndarray, cells: int, stride: int, onward: float
) -> np.ndarray:
    """Give a cycle's `Totals` as (total, draw, period, age), from arrays of (draw, total, age).

    Raising the age by one step gives the units of one phase another period. That changes one column
    of the system, so its inverse is updated (Sherman and Morrison) and never solved afresh.
    """
    periods = means.shape[2] // cells - 1
    totals = np.empty((3, len(nodes), periods, cells // stride + 1))
    after, column, source = np.empty(cells), np.empty(cells), np.empty(cells)
    for draw in range(len(nodes)):
        own, mean = nodes[draw], means[draw]
        # visits[j, i]: the units fitted at phase i, in all, for each one fitted at phase j.
        visits, given = np.eye(cells), np.zeros(cells, dtype=np.int64)
        source[:] = 0.0
        for period in range(periods + 1):
            for step in range(cells + 1):
                if step:
                    phase = cells - step
                    for i in range(cells):
                        lag = period * cells + i - phase
                        before = mean[1, lag - 1] if lag > 0 else 0.0
                        column[i] = onward * (mean[1, lag] - before) if lag >= 0 else 0.0
                    _weighted_rows(visits, column, after)
                    leaving = max(1 - after[phase], 1e-12)
                    for j in range(cells):
                        share = visits[j, phase] / leaving
                        for i in range(cells):
                            visits[j, i] += share * after[i]
                    given[phase] += 1
                if period and step % stride == 0:
                    _weighted_rows(visits, source, after)
                    for kind in range(3):
                        total = own[kind, period * cells]
                        for i in range(cells):
                            total += after[i] * mean[kind, given[i] * cells - i - 1]
                        totals[kind, draw, period - 1, step // stride] = total
            for i in range(cells):
                at = period * cells + i
                source[i] += onward * (own[1, at + 1] - own[1, at])
    return totals


@compiled
def _weighted_rows(matrix: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    out[:] = 0.0
    for j in range(len(weights)):
        weight = weights[j]
        for i in range(len(out)):
            out[i] += weight * matrix[j, i]
