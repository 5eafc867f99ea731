"""What becomes of a unit, tabulated on an even grid of ages for the renewal equations.

Within a cell, replacements are taken to be evenly spread. That keeps the mean life exact, and
leaves an error in the square of the step, which two grids remove (Richardson's extrapolation).
"""

from typing import NamedTuple

import numpy as np

from bayescbm.decide.age import AgeCurve
from bayescbm.decide.costs import Costs, Objective, cycle_loss
from bayescbm.life.base import Life
from bayescbm.life.failure_ages import failure_ages

_AT_ONCE = 16  # ages, to stay in the CPU's cache


class Totals(NamedTuple):
    """The planned replacements, the failures and the uptime of a cycle, as (draw, point)."""

    planned: np.ndarray
    failed: np.ndarray
    uptime: np.ndarray


class UnitCycle:
    """One unit's life under some costs. All that it gives is discounted to the unit's start."""

    def __init__(self, life: Life, costs: Costs, objective: Objective) -> None:
        self.life, self.costs, self.objective = life, costs, objective
        self._curve = AgeCurve(life, costs, objective)
        self.rate = costs.discount_rate if objective == "cost" else 0.0
        self.delay = float(np.exp(-self.rate * costs.failure_duration))  # a successor's discount
        low, middle, high, last = failure_ages(life, np.array([0.25, 0.5, 0.75, 0.999])).T
        self.median, self.late = float(np.median(middle)), float(np.median(high))
        self.spread = max(float(np.median(high - low)), 1e-6 * self.median)
        self.longest = float(np.quantile(last, 0.9))

    @property
    def run_to_failure(self) -> np.ndarray:
        """The loss of replacing only at failure, as (draw, 1)."""
        return self.flat(self._curve.run_to_failure[..., None])

    def flat(self, values: np.ndarray) -> np.ndarray:
        """Put all the draws on one axis."""
        points = values.shape[-1]
        return np.broadcast_to(values, (*self.life.shape, points)).reshape(-1, points)

    def survival(self, ages: np.ndarray) -> np.ndarray:
        """Give the chance of reaching each age."""
        return self.flat(self.life.survival_values(ages)) * np.exp(-self.rate * ages)

    def uptime(self, ages: np.ndarray) -> np.ndarray:
        """Give the mean time in service until each age."""
        parts = np.split(ages, range(_AT_ONCE, ages.size, _AT_ONCE))
        return np.hstack([self.flat(self._curve.uptime_to(part)) for part in parts])

    def whole_uptime(self) -> np.ndarray:
        """Give the mean time in service until failure, as (draw, 1)."""
        uptime = self.uptime(self._curve.knots[-1:])
        if self.rate:
            return uptime
        return np.maximum(uptime, self.flat(self.life.mean_values()[..., None]))

    def kept_until(self, ages: np.ndarray) -> Totals:
        """Give what one unit comes to, if it is to be replaced at each age."""
        planned, uptime = np.where(ages > 0, self.survival(ages), 1.0), self.uptime(ages)
        return Totals(planned, np.maximum(1 - planned - self.rate * uptime, 0), uptime)

    def cell_means(self, nodes: Totals, step: float) -> Totals:
        """Average `kept_until` over each cell between nodes that are a `step` apart."""
        before, after = nodes.uptime[:, :-1], nodes.uptime[:, 1:]
        planned = ((after - before) / step).clip(nodes.planned[:, 1:], nodes.planned[:, :-1])
        uptime = np.minimum((before + after) / 2 - step * np.diff(nodes.planned) / 12, after)
        return Totals(planned, np.maximum(1 - planned - self.rate * uptime, 0), uptime)

    def loss(self, totals: Totals) -> np.ndarray:
        """Give the cost rate, or the unavailability, of a cycle."""
        return cycle_loss(self.costs, self.objective, *totals)


def every_other(nodes: Totals) -> Totals:
    """Keep the nodes of a grid with twice the step."""
    return Totals(*(x[:, ::2] for x in nodes))


def extrapolated(fine: np.ndarray, coarse: np.ndarray) -> np.ndarray:
    """Remove the error in the square of the step, from results at the same points on two grids."""
    return np.maximum(fine + (fine - coarse) / 3, 0)


def cubic(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Interpolate the columns of `values` at fractional positions, through the four nearest."""
    start = (np.floor(places).astype(int) - 1).clip(0, values.shape[1] - 4)
    weights = np.zeros((values.shape[1], places.size))
    for k in range(4):
        factors = [(places - start - other) / (k - other) for other in range(4) if other != k]
        weights[start + k, np.arange(places.size)] = np.prod(factors, axis=0)
    return np.maximum(values @ weights, 0)
