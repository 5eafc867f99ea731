"""The long-run rate of overhauling at an age, for each draw."""

from functools import cached_property

import numpy as np
from scipy.interpolate import PchipInterpolator

from bayescbm.decide.costs import Costs
from bayescbm.decide.decision import Objective
from bayescbm.decide.lifetime.renewal import cycle_loss
from bayescbm.life.repairs.process import RepairedLife, mean_repairs

# In shares of the horizon: where the repairs are counted, and where the loss is.
_KNOTS = np.append(np.geomspace(1e-9, 2**-8, 9)[:-1], 2 ** np.linspace(-8, 0, 65))
_AGES = np.concatenate(
    [np.geomspace(1e-9, 2**-9, 40)[:-1], 2 ** np.linspace(-9, 0, 289), np.geomspace(1, 100, 61)[1:]]
)


class OverhaulCurve:
    """The loss of each overhaul age: its cost rate, or its unavailability. Arrays are (draw, age).

    The repairs are counted up to a `horizon`. Past it they go on as the power of age that they
    have reached, which is exact for minimal repair.
    """

    def __init__(self, life: RepairedLife, costs: Costs, objective: Objective, horizon: float):
        self.life, self.costs, self.objective, self.horizon = life, costs, objective, horizon
        self.ages = horizon * _AGES
        self._rate = costs.discount_rate if objective == "cost" else 0.0
        self._logs = np.log(mean_repairs(life, horizon * _KNOTS).clip(1e-300, 1e100))
        self._between = PchipInterpolator(np.log(_KNOTS), self._logs, axis=1)

    def repairs(self, ages: np.ndarray) -> np.ndarray:
        """Give the mean number of repairs by each age."""
        at = np.log(ages / self.horizon)
        within = at.clip(np.log(_KNOTS[0]), 0.0)
        late = (self._logs[:, -1] - self._logs[:, -9]) / np.log(2)
        power = np.where(at > 0, late[:, None], self.life.draws.shape[:, None])
        return np.exp(np.minimum(self._between(within) + power * (at - within), 250))

    def repair_rate(self, share: float = 1.0) -> np.ndarray:
        """Give the rate of repairs over the later half of a share of the horizon."""
        end = share * self.horizon
        return np.diff(self.repairs(np.array([end / 2, end])))[:, 0] / (end / 2)

    @cached_property
    def at_ages(self) -> np.ndarray:
        """The loss at each of `ages`."""
        return self(self.ages)

    @cached_property
    def never(self) -> np.ndarray:
        """The loss without overhauls, if the rate of repairs stays as it is near the horizon."""
        rate = self.repair_rate()
        if not self._rate:
            return cycle_loss(self.costs, self.objective, np.zeros(()), rate, np.ones(()))
        worth, failed, uptime = (x[:, 0] for x in self._cycle(np.array([self.horizon])))
        rest = worth / (self._rate * (1 + rate * self.costs.failure_duration))
        return cycle_loss(
            self.costs, self.objective, np.zeros(()), failed + rate * rest, uptime + rest
        )

    def __call__(self, ages: np.ndarray) -> np.ndarray:
        """Give the loss at some ages, which may be infinite."""
        finite = np.where(np.isinf(ages), self.horizon, ages)
        loss = cycle_loss(self.costs, self.objective, *self._cycle(finite))
        return np.where(np.isinf(ages), self.never[:, None], loss)

    def _cycle(self, ages: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give a cycle's overhaul, repairs and time in service, discounted to its start."""
        repairs = self.repairs(ages)
        if not self._rate:
            return np.ones(()), repairs, ages
        at = np.searchsorted(self.ages, ages)
        starts, counted, failed, uptime = (x[..., at] for x in self._discounted)
        worth = self._mean_worth(starts, counted, ages, repairs)
        return (
            np.exp(-self._exponent(ages, repairs)),
            failed + worth * (repairs - counted),
            uptime + worth * (ages - starts),
        )

    @cached_property
    def _discounted(self) -> tuple[np.ndarray, ...]:
        ages, repairs = np.append(0.0, self.ages), np.pad(self.repairs(self.ages), ((0, 0), (1, 0)))
        worth = self._mean_worth(ages[:-1], repairs[:, :-1], ages[1:], repairs[:, 1:])
        sums = (np.pad(np.cumsum(worth * np.diff(x), 1), ((0, 0), (1, 0))) for x in (repairs, ages))
        return ages, repairs, *sums

    def _exponent(self, ages: np.ndarray, repairs: np.ndarray) -> np.ndarray:
        """The calendar runs on during repairs, whose number is taken at its mean."""
        return self._rate * (ages + repairs * self.costs.failure_duration)

    def _mean_worth(
        self, start: np.ndarray, before: np.ndarray, end: np.ndarray, after: np.ndarray
    ) -> np.ndarray:
        first = self._exponent(start, before)
        rise = (self._exponent(end, after) - first).clip(1e-14)
        return np.exp(-first) * -np.expm1(-rise) / rise
