"""Policies of inspection and age replacement: what each one yields, and the search among them."""

import math
from collections.abc import Mapping
from dataclasses import astuple, dataclass, fields, replace
from typing import Literal, NamedTuple, Protocol, cast, runtime_checkable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import ndimage

from bayescbm.caveats import Caveat
from bayescbm.data.grades import Inspecting
from bayescbm.decide.costs import OBJECTIVES, Costs, Objective, objective_of
from bayescbm.decide.renewals import downtimes_of
from bayescbm.decide.search import NEGLIGIBLE, expected
from bayescbm.decide.stages.cycles import MINOR, SEVERE, UPTIME, cycles
from bayescbm.decide.units import model_for
from bayescbm.inference.fit import Fit
from bayescbm.life.stages.life import StagedLife
from bayescbm.support import checks, limits
from bayescbm.support.text import suggestion
from bayescbm.support.unshown import is_shown

type OnMinor = Literal["halve", "replace", "best"]
type StageCosts = Costs | Mapping[str, float]


@dataclass(frozen=True)
class Downtimes:
    """The mean time out of service for each kind of event, in the data's unit of time.

    Parameters
    ----------
    inspection : float
        One inspection.
    age : float
        A replacement at the planned age.
    minor, severe : float
        A replacement because an inspection found that defect.
    failure : float
        A replacement after a failure.
    """

    inspection: float
    age: float
    minor: float
    severe: float
    failure: float

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            object.__setattr__(self, name, checks.non_negative(name, value))


EVENTS = tuple(item.name for item in fields(Downtimes))
_MOST_PERIODS = 10_000
_SCOUTS, _NEAR = 24, 1.03  # draws, and the ratio to their least loss that is worth all the draws
_PERIODS = np.array([1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 16, np.inf])


@runtime_checkable
class StageModel(Protocol):
    """A model in which a unit passes through graded stages."""

    @property
    def stages(self) -> Mapping[str, object]: ...

    @property
    def inspecting(self) -> Inspecting: ...

    def life(self, fit: Fit) -> StagedLife: ...

    def remaining_life(self, fit: Fit, table: pd.DataFrame) -> StagedLife: ...


def stage_model(fit: Fit) -> StageModel:
    """Give a fit's model, which must have stages."""
    return model_for(fit, StageModel, "a ThreeStage")  # type: ignore[type-abstract]


class EventLosses(NamedTuple):
    """The downtime of each event, and what it loses: that downtime again, or money."""

    objective: Objective
    downtime: np.ndarray
    loss: np.ndarray
    caveats: tuple[str, ...] = ()
    costs: Costs | None = None  # if they set the losses, and some are uncertain

    @classmethod
    def of(
        cls,
        downtimes: Downtimes | Costs | None,
        costs: StageCosts | None,
        objective: Objective | None,
    ) -> "EventLosses":
        """Read the arguments of `inspect_and_replace`."""
        if isinstance(downtimes, Costs):
            if costs is not None:
                raise ValueError(
                    "Costs are given twice: give Downtimes first, or leave costs= out."
                )
            downtimes, costs = None, downtimes
        if downtimes is None and isinstance(costs, Costs):
            downtimes = Downtimes(*downtimes_of(costs))
        elif downtimes is None and costs is not None:
            downtimes = Downtimes(0, 0, 0, 0, 0)
        if not isinstance(downtimes, Downtimes):
            raise TypeError(f"Expected Downtimes or Costs, not a {type(downtimes).__name__}.")
        if isinstance(costs, Costs):
            _refuse_other_durations(costs, downtimes)
        objective = objective or ("availability" if costs is None else "cost")
        checks.one_of("objective", objective, OBJECTIVES)
        down = np.array(astuple(downtimes))
        if objective == "cost" and costs is None:
            raise ValueError("The cost objective needs costs=Costs(...).")
        loss = down if objective == "availability" or costs is None else _money(costs, down)
        if not loss[EVENTS.index("age")]:
            what = "downtime" if objective == "availability" else "cost"
            raise ValueError(
                f"Replacing by age needs a {what} above 0, or replacing at once is free."
            )
        discounted = objective == "cost" and isinstance(costs, Costs) and costs.discount_rate
        finding = "These costs are not discounted: this policy ignores the discount rate."
        caveat = Caveat("assumption", finding, "For a discounted cost, use age_replacement.")
        doubted = objective == "cost" and isinstance(costs, Costs) and costs.uncertain
        kept = cast(Costs, costs) if doubted else None
        return cls(objective, down, loss, (caveat,) if discounted else (), kept)

    def spent(self, counts: np.ndarray) -> np.ndarray:
        """Add up the losses of some numbers of each event, which are on the last axis."""
        if self.costs is None:
            return counts @ self.loss
        money = self.costs.drawn(counts.shape[:-1])
        each = money.inspection, *[money.preventive] * 3, money.failure
        spent = sum(x * counts[..., at] for at, x in enumerate(each))
        return spent + money.downtime_cost * (counts @ self.downtime)

    def shown(self, loss: np.ndarray) -> np.ndarray:
        """Turn a loss into the objective."""
        return objective_of(loss, self.objective)


def _refuse_other_durations(costs: Costs, downtimes: Downtimes) -> None:
    for name, event in (("preventive_duration", "age"), ("failure_duration", "failure")):
        ours, theirs = vars(costs)[name], vars(downtimes)[event]
        if ours and not math.isclose(ours, theirs):
            raise ValueError(
                f"The {name} in Costs is {ours:g}, and the downtime for {event!r} is {theirs:g}. "
                "State each duration once: in Downtimes, or in Costs with no Downtimes."
            )


def _money(costs: StageCosts, downtime: np.ndarray) -> np.ndarray:
    if isinstance(costs, Costs):
        each = np.array([costs.inspection, *[costs.preventive] * 3, costs.failure])
        return each + costs.downtime_cost * downtime
    if not isinstance(costs, Mapping):
        raise TypeError(f"costs must be Costs or a dict by event, not a {type(costs).__name__}.")
    for key in costs.keys() - {*EVENTS, "downtime_cost"}:
        raise ValueError(f"costs has no event {key!r}. {suggestion(key, EVENTS)}")
    for key in set(EVENTS) - costs.keys():
        raise ValueError(f"costs lacks the cost of the event {key!r}.")
    each = np.array([checks.non_negative(key, costs[key]) for key in EVENTS])
    return each + checks.non_negative("downtime_cost", costs.get("downtime_cost", 0)) * downtime


@dataclass(frozen=True)
class PolicySpace:
    """Every interval and number of periods, under one response to a minor finding."""

    fit: Fit
    life: StagedLife
    stages: tuple[str, ...]
    events: EventLosses
    shortening: float  # of the interval after a minor finding, or 0 to replace on it
    detection: float | None = None  # in place of the fit's
    tail: float | None = None

    @property
    def chances(self) -> np.ndarray:
        """The chance of detection, for each draw."""
        fitted = self.life.detection
        return fitted if self.detection is None else np.full_like(fitted, self.detection)

    def responding(self, on_minor: OnMinor, shortening: float) -> "PolicySpace":
        """Set the response. With two stages there is nothing worse to wait for."""
        checks.one_of("on_minor", on_minor, ("halve", "replace", "best"))
        if not 0.01 <= checks.finite("shortening", shortening) <= 1:
            raise ValueError(
                f"shortening must lie from 0.01 to 1, such as 0.5, not {shortening!r}."
            )
        waits = len(self.stages) == 3 and on_minor != "replace"
        return replace(self, shortening=float(shortening) * waits)

    def cycles(self, intervals: np.ndarray, periods: np.ndarray) -> np.ndarray:
        """Give the means over a cycle as (draw, interval, periods, quantity)."""
        if intervals.size * periods.size > limits.GRID_POINTS:
            raise ValueError(f"That is over the limit of {limits.GRID_POINTS:,} policies.")
        found = cycles(self.life.laws, self.chances, intervals, periods, self.shortening)
        if len(self.stages) == 2:  # the one defect goes by the name of the stage that is kept
            defects = found[..., MINOR] + found[..., SEVERE]
            found[..., [MINOR, SEVERE]] = 0.0
            found[..., MINOR if "minor" in self.stages else SEVERE] = defects
        return found

    def losses(self, intervals: np.ndarray, periods: np.ndarray) -> np.ndarray:
        """Give the long-run cost rate, or unavailability, as (draw, interval, periods)."""
        found = self.cycles(intervals, periods)
        counts = found[..., :UPTIME]
        return self.events.spent(counts) / (found[..., UPTIME] + counts @ self.events.downtime)

    def objective(self, intervals: np.ndarray, periods: np.ndarray) -> np.ndarray:
        """Give the cost rate, or the availability, as (draw, interval, periods)."""
        return self.events.shown(self.losses(intervals, periods))

    def search(self, intervals: ArrayLike | None, periods: ArrayLike | None) -> "Grid":
        """Evaluate a grid. Where the user gave none, widen and refine it about its best."""
        counts = _PERIODS if periods is None else np.unique(checked_periods(periods))
        if intervals is not None:
            given = np.unique(checked_intervals(intervals))
            return Grid(given, counts, self.losses(given, counts), self.tail)
        lives = self.life.mean_values()
        typical, longest = np.quantile(lives, [0.5, 0.9])
        grid = np.geomspace(typical / 40, min(2.5 * longest, 10 * typical), 24)
        grid = grid if is_shown() else self._promising(grid, counts)
        grid = np.append(grid, [np.inf] if counts[0] == 1 else [])
        found = Grid(grid, counts, self.losses(grid, counts), self.tail)
        for _ in range(3):
            best, finite = found.best()[0], found.intervals[np.isfinite(found.intervals)]
            if best == finite[0] or (best == finite[-1] and counts[0] == 1):
                ratios = 1.4 ** np.arange(1, 5)
                found = found.widened(self, best / ratios if best == finite[0] else best * ratios)
        for _ in range(2):
            found = found.widened(self, found.vertices())
        if periods is None and (extra := self._further_periods(found, typical)).size:
            counts = np.union1d(counts, extra)
            found = found._replace(periods=counts, losses=self.losses(found.intervals, counts))
            found = found.widened(self, found.vertices())
        return found.widened(self, found.vertices())

    def _promising(self, intervals: np.ndarray, periods: np.ndarray) -> np.ndarray:
        """Keep the intervals that a few draws put near the best, and those beside them."""
        events = self.events._replace(costs=None)  # uncertain costs are then at their means
        few = replace(self, life=self.life.thin(_SCOUTS), events=events)
        least = few.losses(intervals, periods).mean(axis=0).min(axis=1)
        return intervals[ndimage.binary_dilation(least <= _NEAR * least.min(), iterations=2)]

    def _further_periods(self, found: "Grid", typical: float) -> np.ndarray:
        """Try the numbers of periods that the grid skips, at the best interval that needs them."""
        interval, count = found.best()
        if count < 8:
            return np.empty(0)
        most = np.clip(4 * typical / interval, 24, 1000)
        ladder = np.setdiff1d(
            np.append(np.geomspace(16, most, 16).round(), range(9, 16)), found.periods
        )
        means = expected(self.losses(np.array([interval]), ladder), 0, self.tail)[0]
        better = means < expected(found.losses, 0, self.tail).min() * (1 - NEGLIGIBLE)
        return ladder[np.argsort(means)][: min(better.sum(), 4)]


class Grid(NamedTuple):
    """The loss of each policy tried, as (draw, interval, periods)."""

    intervals: np.ndarray
    periods: np.ndarray
    losses: np.ndarray
    tail: float | None = None

    def best(self) -> tuple[float, float]:
        """Choose the interval and the periods. In a near tie, the simpler plan wins."""
        means = expected(self.losses, 0, self.tail)
        tied = means <= means.min() * (1 + NEGLIGIBLE)
        if np.isinf(self.intervals[-1]) and tied[-1].any():
            return math.inf, 1
        simple = [at for at, count in enumerate(self.periods) if count in (1, math.inf)]
        column = next((at for at in simple if tied[:, at].any()), means.min(axis=0).argmin())
        count = self.periods[column]
        return float(self.intervals[means[:, column].argmin()]), int(
            count
        ) if count < np.inf else math.inf

    def vertices(self) -> np.ndarray:
        """Give the most promising intervals between those tried."""
        logs, least = self._tips(expected(self.losses, 0, self.tail))
        order = np.lexsort((least, self.periods > 1))  # never inspecting always gets its turn
        on_average = self._replace(tail=None).vertices()[:2] if self.tail else logs[:0]
        return np.append(np.exp(logs[order[:3]]), on_average)

    def least_of_each_draw(self) -> np.ndarray:
        """Estimate the lowest loss that each draw allows, between the intervals tried too."""
        return np.minimum(self._tips(self.losses)[1].min(axis=-1), self.losses.min(axis=(1, 2)))

    def _tips(self, losses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the tip of a parabola about the best log interval of each number of periods."""
        finite = np.isfinite(self.intervals)
        logs, losses = np.log(self.intervals[finite]), np.moveaxis(losses[..., finite, :], -2, -1)
        best = losses.argmin(axis=-1)
        at = best.clip(1, len(logs) - 2)[..., None] + np.arange(-1, 2)
        (x0, x1, x2), (y0, y1, y2) = logs[at].T, np.take_along_axis(losses, at, -1).T
        slope = (y1 - y0) / (x1 - x0)
        bend = ((y2 - y1) / (x2 - x1) - slope) / (x2 - x0)
        dips = (bend > 0) & (best == at[..., 1]).T
        tip = np.where(dips, (x0 + x1 - slope / np.where(dips, bend, 1.0)) / 2, logs[best].T)
        value = y0 + (tip - x0) * (slope + bend * (tip - x1))
        return tip.T, np.where(dips.T, value.T, losses.min(axis=-1))

    def widened(self, policies: PolicySpace, intervals: np.ndarray) -> "Grid":
        """Add those intervals that are new."""
        apart = np.abs(intervals[:, None] / self.intervals - 1).min(axis=1) > 1e-3
        if not (new := np.unique(intervals[apart])).size:
            return self
        joined = np.append(self.intervals, new)
        losses = np.concatenate([self.losses, policies.losses(new, self.periods)], axis=1)
        return Grid(np.sort(joined), self.periods, losses[:, np.argsort(joined)], self.tail)


def checked_intervals(interval: ArrayLike) -> np.ndarray:
    """Require one or more intervals above 0."""
    asked = np.asarray(interval, dtype=float)
    if asked.ndim > 1 or not asked.size or not np.all(asked > 0):
        raise ValueError(f"interval must be above 0, or a list of such, not {interval!r}.")
    return asked


def checked_periods(periods: ArrayLike) -> np.ndarray:
    """Require one or more whole numbers of periods."""
    asked = np.asarray(periods, dtype=float)
    allowed = (
        (asked >= 1) & (asked == np.floor(asked)) & ((asked <= _MOST_PERIODS) | (asked == np.inf))
    )
    if asked.ndim > 1 or not asked.size or not allowed.all():
        raise ValueError(
            f"periods must be a whole number from 1 to {_MOST_PERIODS:,}, or infinity for no age "
            f"limit, or a list of such, not {periods!r}."
        )
    return asked
