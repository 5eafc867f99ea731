"""What maintenance costs, for one job and in the long run (the renewal-reward theorem)."""

import math
from dataclasses import dataclass, replace
from itertools import accumulate
from operator import mul
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self

import numpy as np
import xarray as xr

from bayescbm.decide.uncertain_costs import UncertainCost, added, cost_of
from bayescbm.life.base import Life
from bayescbm.prior import Prior
from bayescbm.support import checks

if TYPE_CHECKING:
    from bayescbm.inference.fit import Fit

type Objective = Literal["cost", "availability"]
type Cost = float | Prior
OBJECTIVES = ("cost", "availability")
_JOINT_DRAWS = 2000  # a fit with under half as many has its draws repeated, to meet more costs


class Money(NamedTuple):
    """The costs that may be uncertain. Each is a number, or an array over the draws."""

    preventive: Any
    failure: Any
    inspection: Any
    downtime_cost: Any


@dataclass(frozen=True)
class Costs:
    """The cost of each kind of event, in one currency and the data's unit of time.

    A cost may be a prior, such as ``prior.between(50_000, 400_000)``. Its attribute then reads as
    its mean, and each posterior draw of a decision meets a value of its own.

    Parameters
    ----------
    preventive, failure : float or prior
        The cost of a planned replacement, and the whole cost of one after a failure.
    inspection : float or prior
        The cost of one inspection.
    preventive_duration, failure_duration : float
        How long each replacement keeps the unit out of service.
    downtime_cost : float or prior
        The cost of each unit of time out of service, which is added to the first two.
    discount_rate : float
        The continuous rate for each unit of time. 8% a year in days is ``log(1.08) / 365``.
    """

    preventive: float
    failure: float
    inspection: float = 0.0
    preventive_duration: float = 0.0
    failure_duration: float = 0.0
    downtime_cost: float = 0.0
    discount_rate: float = 0.0

    if TYPE_CHECKING:  # it takes priors, and holds numbers

        def __init__(
            self,
            preventive: Cost,
            failure: Cost,
            inspection: Cost = 0.0,
            preventive_duration: float = 0.0,
            failure_duration: float = 0.0,
            downtime_cost: Cost = 0.0,
            discount_rate: float = 0.0,
        ) -> None: ...

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            object.__setattr__(self, name, _checked(name, value))

    @classmethod
    def itemised(
        cls,
        *,
        preventive_duration: float,
        failure_duration: float,
        downtime_cost: Cost = 0.0,
        preventive_labour_rate: Cost = 0.0,
        failure_labour_rate: Cost = 0.0,
        preventive_fixed_cost: Cost = 0.0,
        failure_fixed_cost: Cost = 0.0,
        preventive_fixed_loss: Cost = 0.0,
        failure_fixed_loss: Cost = 0.0,
        inspection: Cost = 0.0,
        discount_rate: float = 0.0,
    ) -> Self:
        """Add up the parts of each replacement (Letot and others, equations 28 and 29).

        Each costs ``duration * (downtime_cost + labour_rate) + fixed_cost + fixed_loss``.

        Parameters
        ----------
        preventive_duration, failure_duration, downtime_cost, inspection, discount_rate : float
            As for `Costs`.
        preventive_labour_rate, failure_labour_rate : float or prior
            The cost of the work for each unit of its duration.
        preventive_fixed_cost, failure_fixed_cost : float or prior
            Parts, and other costs that do not depend on the duration.
        preventive_fixed_loss, failure_fixed_loss : float or prior
            Losses that do not depend on the duration, such as scrap.

        Returns
        -------
        Costs
        """
        given = {name: _checked(name, x) for name, x in dict(locals()).items() if name != "cls"}

        def total(job: str) -> float:
            work = given[f"{job}_duration"], given[f"{job}_labour_rate"]
            return added([work, (1, given[f"{job}_fixed_cost"]), (1, given[f"{job}_fixed_loss"])])

        return cls(
            preventive=total("preventive"),
            failure=total("failure"),
            inspection=inspection,
            preventive_duration=preventive_duration,
            failure_duration=failure_duration,
            downtime_cost=downtime_cost,
            discount_rate=discount_rate,
        )

    @property
    def preventive_total(self) -> float:
        """The cost of a planned replacement with its downtime."""
        return self.preventive + self.downtime_cost * self.preventive_duration

    @property
    def failure_total(self) -> float:
        """The cost of a failure with its downtime."""
        return self.failure + self.downtime_cost * self.failure_duration

    @property
    def uncertain(self) -> dict[str, UncertainCost]:
        """The costs that are priors."""
        return {name: x for name, x in vars(self).items() if isinstance(x, UncertainCost)}

    def at_means(self) -> Self:
        """Give exact costs, with each prior's mean in its place."""
        means: dict[str, Any] = {name: float(x) for name, x in self.uncertain.items()}
        return replace(self, **means)

    def ranked(self, frailty: np.ndarray) -> Self:
        """Give each draw its own costs, spread evenly along the order of the draws' `frailty`."""
        if all(x.is_paired(frailty.size) for x in self.uncertain.values()):
            return self
        ranks = np.argsort(np.argsort(frailty.ravel(), kind="stable"))
        firsts = accumulate((len(x.terms) for x in self.uncertain.values()), initial=0)
        each = zip(self.uncertain.items(), firsts, strict=False)
        drawn: dict[str, Any] = {name: x.paired(ranks, first) for (name, x), first in each}
        return replace(self, **drawn)

    def drawn(self, shape: tuple[int, ...]) -> Money:
        """Lay the costs out against an array. If its first axes are not the draws, give means."""
        leading = list(accumulate(shape, mul))

        def laid(cost: float) -> Any:
            if not isinstance(cost, UncertainCost) or cost.draws is None:
                return float(cost)
            if cost.draws.size not in leading:
                return float(cost)
            axes = leading.index(cost.draws.size) + 1
            return cost.draws.reshape(shape[:axes] + (1,) * (len(shape) - axes))

        return Money(*(laid(vars(self)[name]) for name in Money._fields))


def _checked(name: str, value: Any) -> float:
    if not name.endswith(("_duration", "discount_rate")):
        return cost_of(name, value)
    if isinstance(value, Prior):
        raise ValueError(f"{name} must be a number: only sums of money can be priors.")
    return checks.non_negative(name, value)


def paired[T: "Life | Fit"](given: T, costs: Costs, most: int) -> tuple[T, Costs]:
    """Keep about `most` draws of a life or a fit, and give each its own uncertain costs."""
    source: Any = given.thin(most)
    if not isinstance(costs, Costs) or not costs.uncertain:
        return source, costs
    sizes = source.sizes if isinstance(source, Life) else source.posterior.sizes
    count = sizes.get("chain", 1) * sizes.get("draw", 1)
    if all(x.is_paired(count) for x in costs.uncertain.values()):
        return source, costs
    source = repeated(source, min(most, _JOINT_DRAWS))
    life = source if isinstance(source, Life) else source.life()
    early = life.thin(8).inverse_values(np.array([0.2]))
    age = np.median(early[np.isfinite(early)]) if np.isfinite(early).any() else 1.0
    frailty = life.cumulative_hazard_values(np.array([age]))
    return source, costs.ranked(np.broadcast_to(frailty, (*life.shape, 1)))


def repeated(source: Any, most: int) -> Any:
    """Repeat each draw as often as `most` draws allow, so that it can meet several costs."""
    sizes = source.sizes if isinstance(source, Life) else source.posterior.sizes
    if (times := most // math.prod(sizes.get(dim, 1) for dim in ("chain", "draw"))) <= 2:
        return source
    positions = np.arange(sizes.get("draw", 1)).repeat(times)
    if not isinstance(source, Life):
        draws = source.posterior.isel(draw=positions).assign_coords(draw=np.arange(positions.size))
        return replace(source, posterior=draws, statistics=xr.Dataset())
    if "draw" in sizes:
        return source.isel(draw=positions)
    return source.after(xr.DataArray(np.zeros(times), dims="draw"))


def cycle_totals(
    costs: Costs, objective: Objective, planned: np.ndarray, failed: np.ndarray, uptime: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the cost, or the downtime, of a renewal cycle, and its length (van Zyl, equation 1.12).

    The arguments are the chances of each ending and the mean time in service. With discounting,
    each is discounted to the cycle's start, and the ratio is the equivalent constant rate.
    """
    rate = costs.discount_rate if objective == "cost" else 0.0
    durations = np.array([costs.preventive_duration, costs.failure_duration])
    money = costs.drawn(np.broadcast_shapes(*map(np.shape, (planned, failed, uptime))))
    if objective == "cost" and not durations.any():
        return planned * money.preventive + failed * money.failure, uptime
    if rate:
        durations = -np.expm1(-rate * durations) / rate
    downtime = planned * durations[0] + failed * durations[1]
    spent = planned * money.preventive + failed * money.failure + money.downtime_cost * downtime
    return spent if objective == "cost" else downtime, uptime + downtime


def cycle_loss(
    costs: Costs, objective: Objective, planned: np.ndarray, failed: np.ndarray, uptime: np.ndarray
) -> np.ndarray:
    """Give the cost rate, or the unavailability, of a cycle as in `cycle_totals`."""
    return np.divide(*cycle_totals(costs, objective, planned, failed, uptime))


def objective_of(loss: np.ndarray, objective: Objective) -> np.ndarray:
    """Turn a loss into the objective: a cost rate stays, and an unavailability is turned round."""
    return loss if objective == "cost" else 1 - loss


def require_stakes(costs: Costs, objective: Objective = "cost") -> None:
    """Refuse costs under which planned work is free, so that doing it without end would be best."""
    if not isinstance(costs, Costs):
        raise TypeError(f"costs must be a bayescbm.Costs, not a {type(costs).__name__}.")
    checks.one_of("objective", objective, OBJECTIVES)
    if objective == "availability" and not (costs.preventive_duration and costs.failure_duration):
        raise ValueError("Availability needs preventive_duration and failure_duration above 0.")
    if objective == "cost" and not costs.preventive_total:
        raise ValueError("The preventive cost must be above 0, or renewing at once is free.")
