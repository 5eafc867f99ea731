"""What maintenance costs, for one job and in the long run (the renewal-reward theorem)."""

from dataclasses import dataclass
from typing import Literal, Self

import numpy as np

from bayescbm.support import checks

type Objective = Literal["cost", "availability"]
OBJECTIVES = ("cost", "availability")


@dataclass(frozen=True)
class Costs:
    """The cost of each kind of event, in one currency and the data's unit of time.

    Parameters
    ----------
    preventive, failure : float
        The cost of a planned replacement, and the whole cost of one after a failure.
    inspection : float
        The cost of one inspection.
    preventive_duration, failure_duration : float
        How long each replacement keeps the unit out of service.
    downtime_cost : float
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

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            object.__setattr__(self, name, checks.non_negative(name, value))

    @classmethod
    def itemised(
        cls,
        *,
        preventive_duration: float,
        failure_duration: float,
        downtime_cost: float = 0.0,
        preventive_labour_rate: float = 0.0,
        failure_labour_rate: float = 0.0,
        preventive_fixed_cost: float = 0.0,
        failure_fixed_cost: float = 0.0,
        preventive_fixed_loss: float = 0.0,
        failure_fixed_loss: float = 0.0,
        inspection: float = 0.0,
        discount_rate: float = 0.0,
    ) -> Self:
        """Add up the parts of each replacement (Letot and others, equations 28 and 29).

        Each costs ``duration * (downtime_cost + labour_rate) + fixed_cost + fixed_loss``.

        Parameters
        ----------
        preventive_duration, failure_duration, downtime_cost, inspection, discount_rate : float
            As for `Costs`.
        preventive_labour_rate, failure_labour_rate : float
            The cost of the work for each unit of its duration.
        preventive_fixed_cost, failure_fixed_cost : float
            Parts, and other costs that do not depend on the duration.
        preventive_fixed_loss, failure_fixed_loss : float
            Losses that do not depend on the duration, such as scrap.

        Returns
        -------
        Costs
        """
        for name, value in dict(locals()).items():
            if name != "cls":
                checks.non_negative(name, value)
        preventive_work = preventive_duration * preventive_labour_rate
        failure_work = failure_duration * failure_labour_rate
        return cls(
            preventive=preventive_work + preventive_fixed_cost + preventive_fixed_loss,
            failure=failure_work + failure_fixed_cost + failure_fixed_loss,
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
