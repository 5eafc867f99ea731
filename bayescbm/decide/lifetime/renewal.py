"""The long-run rate of replacing at an age, for each draw (the renewal-reward theorem)."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from bayescbm.decide.costs import Costs
from bayescbm.decide.decision import OBJECTIVES, Objective
from bayescbm.life.base import Life
from bayescbm.numerics.quadrature import gauss_legendre
from bayescbm.support import checks
from bayescbm.support.cores import on_all_cores

_LEVELS = np.concatenate([np.geomspace(1e-9, 0.1, 17)[:-1], np.geomspace(0.1, 30, 24)])
_ORDER, _PART = 4, 25
_SHARES = gauss_legendre(0.0, 1.0, _ORDER)[1]
_WAITS = np.append(0.0, np.geomspace(1e-3, 1e3, 120))  # in shares of a unit's age


def cycle_totals(
    costs: Costs, objective: Objective, planned: np.ndarray, failed: np.ndarray, uptime: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the cost, or the downtime, of a renewal cycle, and its length (van Zyl, equation 1.12).

    The arguments are the chances of each ending and the mean time in service. With discounting,
    each is discounted to the cycle's start, and the ratio is the equivalent constant rate.
    """
    rate = costs.discount_rate if objective == "cost" else 0.0
    durations = np.array([costs.preventive_duration, costs.failure_duration])
    if objective == "cost" and not durations.any():
        return planned * costs.preventive + failed * costs.failure, uptime
    if rate:
        durations = -np.expm1(-rate * durations) / rate
    downtime = planned * durations[0] + failed * durations[1]
    spent = planned * costs.preventive + failed * costs.failure + costs.downtime_cost * downtime
    return spent if objective == "cost" else downtime, uptime + downtime


def cycle_loss(
    costs: Costs, objective: Objective, planned: np.ndarray, failed: np.ndarray, uptime: np.ndarray
) -> np.ndarray:
    """Give the cost rate, or the unavailability, of a cycle as in `cycle_totals`."""
    return np.divide(*cycle_totals(costs, objective, planned, failed, uptime))


class AgeCurve:
    """The loss of each replacement age: its cost rate, or its unavailability.

    Survival is integrated once, between knots that follow the draws' own quantiles. Any other
    age then costs one more panel.
    """

    def __init__(self, life: Life, costs: Costs, objective: Objective = "cost") -> None:
        checks.one_of("objective", objective, OBJECTIVES)
        self.life, self.costs, self.objective = life, costs, objective
        self._rate = costs.discount_rate if objective == "cost" else 0.0
        self.knots = self._choose_knots()
        self._starts = np.append(0.0, self.knots)
        self._uptime = np.zeros((*life.shape, self._starts.size))

        def fill(part: slice) -> None:
            panels = self._starts[:-1][part], self.knots[part]
            self._uptime[..., 1:][..., part] = self._uptime_between(*panels)

        self._in_parts(fill)
        np.cumsum(self._uptime, axis=-1, out=self._uptime)

    @cached_property
    def at_knots(self) -> tuple[np.ndarray, np.ndarray]:
        """The loss at each knot, and the chance over all draws that a unit reaches it."""
        losses, reached = np.empty((*self.life.shape, self.knots.size)), np.empty(self.knots.size)

        def fill(part: slice) -> None:
            ages = self.knots[part]
            losses[..., part], planned = self._loss(ages, self._uptime[..., 1:][..., part])
            reached[part] = planned.reshape(-1, ages.size).mean(axis=0)

        self._in_parts(fill)
        return losses, reached

    @cached_property
    def run_to_failure(self) -> np.ndarray:
        """The loss of never replacing before failure."""
        uptime = self._uptime[..., -1]
        if not self._rate:  # were the mean short by a rounding, some huge age would seem to pay
            uptime = np.maximum(uptime, self.life.mean_values())
        failed = 1 - self._rate * uptime if self._rate else np.ones(())
        return cycle_loss(self.costs, self.objective, np.zeros(()), failed, uptime)

    def __call__(self, ages: np.ndarray) -> np.ndarray:
        """Give the loss at ages laid out as for `Life.survival_values`. They may be infinite."""
        finite = np.where(np.isinf(ages), self.knots[-1], ages)
        loss = self._loss(finite, self.uptime_to(finite))[0]
        return np.where(np.isinf(ages), self.run_to_failure[..., None], loss)

    def next_stop(self, best: float, ages: np.ndarray) -> np.ndarray:
        """Give the age at which to replace each unit that has outlived the `best` age.

        That is now, unless the hazard falls so far that running on costs less than a new cycle.
        """
        at_best = np.array([best])
        reached = self.life.survival_values(at_best) * np.exp(-self._rate * best)
        spent, length = self._totals(reached, self.uptime_to(at_best))
        # With these weights, a unit of the best age is just due, as the decision has it.
        rate, weights = spent / length, reached / length / max((reached / length).sum(), 1e-300)
        distinct, which = np.unique(ages, return_inverse=True)
        stops = distinct.copy()
        for row, age in enumerate(distinct):
            waits = age * _WAITS
            level = self.life.after(age).cumulative_hazard_values(waits) + self._rate * waits
            rise = np.diff(level := np.minimum(level, 700.0)).clip(1e-12)
            pieces = np.exp(-level[..., :-1]) * np.diff(waits) * -np.expm1(-rise) / rise
            uptime = np.cumsum(np.concatenate([0 * pieces[..., :1], pieces], axis=-1), axis=-1)
            spent, length = self._totals(np.exp(-level), uptime)
            excess, alive = (
                (weights * x).reshape(-1, waits.size).sum(axis=0)
                for x in (spent - rate * length, np.exp(-level))
            )
            if excess[at := excess.argmin()] < excess[0] - 1e-3 * spent[..., 0].mean():
                stops[row] = np.inf if alive[at] < 1e-3 or at == waits.size - 1 else age + waits[at]
        return stops[which]

    def uptime_to(self, ages: np.ndarray) -> np.ndarray:
        """Give the mean time in service, discounted, of a unit that is kept until finite ages."""
        panel = np.searchsorted(self.knots, ages, "right")
        if panel.ndim == 1:
            before = self._uptime[..., panel]
        else:
            index = panel.reshape((1,) * (self._uptime.ndim - panel.ndim) + panel.shape)
            before = np.take_along_axis(self._uptime, index, -1)
        return before + self._uptime_between(self._starts[panel], ages)

    def _totals(self, planned: np.ndarray, uptime: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        failed = np.maximum(1 - planned - self._rate * uptime, 0)
        return cycle_totals(self.costs, self.objective, planned, failed, uptime)

    def _in_parts(self, work: Callable[[slice], None]) -> None:
        """Split the knots, so that the work on each part stays in the processor's cache."""
        on_all_cores(work, [slice(at, at + _PART) for at in range(0, self.knots.size, _PART)])

    def _loss(self, ages: np.ndarray, uptime: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the loss at some ages, and survival to them."""
        planned = survival = self.life.survival_values(ages)
        failed = 1 - survival
        if self._rate:
            waited = -np.expm1(-self._rate * ages)
            planned = survival * (1 - waited)
            failed = np.maximum(failed + survival * waited - self._rate * uptime, 0)
        with np.errstate(divide="ignore"):
            return cycle_loss(self.costs, self.objective, planned, failed, uptime), survival

    def _uptime_between(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        nodes = gauss_legendre(start, end, _ORDER)[0]
        survival = self.life.survival_values(nodes.reshape(*nodes.shape[:-2], -1))
        survival = survival.reshape(*survival.shape[:-1], -1, _ORDER)
        if self._rate:
            survival = survival * np.exp(-self._rate * nodes)
        # Every panel has the same weights, up to its width.
        return (survival.reshape(-1, _ORDER) @ _SHARES).reshape(survival.shape[:-1]) * (end - start)

    def _choose_knots(self) -> np.ndarray:
        pooled = self.life.thin(64).inverse_values(_LEVELS)
        pooled = np.log(pooled[np.isfinite(pooled) & (pooled > 0)])
        if not pooled.size:
            raise ValueError("This life is either 0 or endless, so there is no age to choose.")
        middle = np.median(pooled)
        pooled = pooled.clip(middle - 25, middle + 25)
        low, high = min(pooled.min(), middle - 12), max(pooled.max(), middle + 3) + 1
        logs = [np.quantile(pooled, np.linspace(0, 1, 100)), np.linspace(low, high, 50)]
        if self._rate:
            logs.append(np.log(np.geomspace(0.01, 40, 20) / self._rate))
        return np.exp(np.unique(np.concatenate(logs).round(9)))
