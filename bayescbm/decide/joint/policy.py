"""A limit on the hazard that a unit's readings forecast, and a risk at which to read it again.

A unit is replaced when that hazard reaches the limit, as in the theory of optimal stopping. Until
then it is read whenever its chance of failing since the last reading reaches a set risk, so the
readings come closer together as it wears.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self, runtime_checkable

import numpy as np
import pandas as pd
from scipy import special

from bayescbm.decide.costs import Costs
from bayescbm.decide.degradation.policy import WearRenewals
from bayescbm.decide.degradation.simulation import Cycles
from bayescbm.decide.policy import Policy, replace_or_inspect, work_table
from bayescbm.decide.renewals import Ending, RenewalProcess, Renewals
from bayescbm.decide.units import Units, model_for
from bayescbm.inference.fit import Fit
from bayescbm.life.joint.forecast import Forecast, Futures, time_at
from bayescbm.life.joint.paths import Evidence, Law, blocks, normal_scores

_STATES, _MOST_DRAWS = 32, 100  # the rule may be rough, since it is costed as it is
_LEAST_WAIT = 0.01  # between readings, as a share of the age, or of a tenth of a typical life
_ALL_GONE = 12.0  # a cumulative hazard past which a plan is as good as none


@runtime_checkable
class Joint(Protocol):
    """A model in which the true levels of some signals drive the hazard."""

    @property
    def measures(self) -> tuple[str, ...]:
        """The columns of readings."""

    def forecast(self, fit: Fit, table: pd.DataFrame | None) -> Forecast:
        """Give what is known of units in service, or of a new one."""


def joint(fit: Fit) -> Joint:
    """Give a fit's model, if it is a joint one."""
    return model_for(fit, Joint, "a JointModel")  # type: ignore[type-abstract]


def urgent_signals(fit: Fit, table: pd.DataFrame) -> pd.DataFrame:
    """Give the factor by which each signal multiplies each unit's hazard, against a new unit's."""
    parts = fit.thin(200).unit_effects(table)["log_hazard_ratio"].median(["chain", "draw"])
    return np.exp(parts.clip(-50, 50).to_pandas())


class Schedule(NamedTuple):
    """What would be done to simulated units if they never failed: `visits` and `stops` by limit."""

    visits: np.ndarray
    stops: np.ndarray

    def cycles(self, limit: int, lives: np.ndarray, interest: float) -> "RepeatedCycles":
        """End each unit's schedule by each of several lives."""
        stop = self.stops[:, limit, None]
        made = (self.visits[:, None] < lives[..., None]).sum(axis=-1)
        made = np.minimum(made, (self.visits <= stop).sum(axis=1, keepdims=True))
        billed = made
        if interest:
            worth = np.cumsum(np.exp(-interest * self.visits), axis=1)
            billed = np.take_along_axis(np.pad(worth, ((0, 0), (1, 0))), made, axis=1)
        return RepeatedCycles(np.minimum(lives, stop), lives <= stop, made, billed)


class RepeatedCycles(Cycles):
    """Several endings of each unit. Their mean has far less of the noise of rare failures."""

    def parts(self, costs: Costs, draws: int = 0) -> tuple[np.ndarray, np.ndarray]:
        every = Cycles(*(x.ravel() for x in self[:4])).parts(costs, draws)
        cost, length = (x.reshape(self.age.shape).mean(axis=1) for x in every)
        return cost, length


@dataclass(frozen=True, eq=False)
class HazardLimit(Policy):
    """The rule, which forecasts at the posterior mean of the `fit` that it was made for."""

    time_based = False

    fit: Fit
    law: Law
    limit: float = math.inf
    risk: float = 1.0  # at which to read again: 1 is never
    max_risk: float = 1.0

    @classmethod
    def of(cls, fit: Fit, max_risk: float) -> Self:
        """Give the rule for a fit, with its options still to be chosen."""
        return cls(fit.thin(1), joint(fit).forecast(fit, None).law.averaged(), max_risk=max_risk)

    def waits(
        self, seen: Evidence, covariates: np.ndarray, read_at: np.ndarray, limits: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the time from each unit's last reading to its next, and to its end by each limit."""
        scores, parts = normal_scores(_STATES)[0, : self.law.trend.own], []
        for rows in blocks(len(read_at), _STATES):
            law, ages = self.law.take(0 * rows), read_at[rows]
            offsets = (covariates[rows] * law.coefficients).sum(axis=1, keepdims=True)
            risk = law.risks(law.given(seen.take(rows)), scores, offsets)
            weights = special.softmax(-law.cumulative(risk, 0 * ages, ages), axis=1)
            times, hazard = law.tabulated(risk, weights, ages, stride=2)
            chances = np.array([[self.risk, self.max_risk]])
            with np.errstate(divide="ignore"):
                read, safe = time_at(times, hazard, -np.log1p(-chances)).T
            read = np.maximum(read, _LEAST_WAIT * np.maximum(ages, 0.1 * law.trend.age))
            stops = _stops(times, hazard, limits)
            stops = np.where((safe < read)[:, None], np.minimum(stops, safe[:, None]), stops)
            parts.append((read, stops))
        read, stops = map(np.concatenate, zip(*parts, strict=True))
        return read, stops

    def schedule(
        self,
        units: Futures,
        until: np.ndarray,
        limits: np.ndarray,
        seed: int | tuple[int, ...],
        history: pd.DataFrame | None = None,
    ) -> Schedule:
        """Follow new units, which are read when new, or the futures of one with a `history`.

        The limit does not change when a unit is read, so one run serves all `limits`. Times count
        from now, and no unit is followed past `until`.
        """
        known, rng = joint(self.fit).forecast(self.fit, history), np.random.default_rng(seed)
        size, count = units.paths.shape[:2]
        running, now = np.arange(size), float(known.lower[0])
        seen, read_at = known.evidence.take(0 * running), np.full(size, known.read_at[0])
        covariates = known.standardised(units.covariates, slice(count, None))
        visits, stops = [np.full(size, np.inf)], np.full((size, len(limits)), np.inf)
        is_read = history is None
        while running.size:
            if is_read:  # each unit's errors are its own, whichever others still run
                values = units.read(running, read_at, rng.standard_normal((size, count))[running])
                values = known.standardised(values, slice(count))
                rows = np.arange(running.size)
                seen = seen.plus(Evidence.of(self.law.trend, rows.size, rows, read_at, values))
            wait, ends = self.waits(seen, covariates[running], read_at, limits)
            due = (ends <= wait[:, None]) & np.isinf(stops[running])
            stops[running] = np.where(due, (read_at[:, None] + ends - now).clip(0), stops[running])
            read_at, is_read = np.maximum(read_at + wait, now), True
            goes_on = np.isinf(stops[running]).any(axis=1) & (read_at - now < until[running])
            running, read_at, seen = running[goes_on], read_at[goes_on], seen.take(goes_on)
            visits.append(np.full(size, np.inf))
            visits[-1][running] = read_at - now
        return Schedule(np.column_stack(visits[1:]), stops)

    def work_list(self, units: Units) -> pd.DataFrame:
        known = joint(self.fit).forecast(self.fit, self._with_covariates(units.fit, units.table))
        limits = np.array([self.limit])
        read, stop = self.waits(known.evidence, known.covariates[:, 0], known.read_at, limits)
        at = np.maximum(known.read_at + np.minimum(read, stop[:, 0]), known.lower)
        if self.max_risk < 1:  # under all the draws, as the list shows it
            safe = units.remaining.predictive().quantile(self.max_risk).to_numpy()
            at = np.minimum(at, known.lower + safe)
        work = work_table(units.remaining, known.lower, replace_or_inspect(stop[:, 0] <= read), at)
        return with_signals(work, urgent_signals(units.fit, units.table))

    def renewal_process(self, units: Units) -> RenewalProcess:
        return _Renewals(self, units.fit)

    def _with_covariates(self, fit: Fit, table: pd.DataFrame) -> pd.DataFrame:
        """Fill in the covariates that only another fit's records may know."""
        if not (names := list(getattr(fit.model, "covariates", ()))):
            return table
        known = joint(few := fit.thin(1)).forecast(few, table)
        own = known.unstandardised(known.covariates[:, 0], slice(-len(names), None))
        return table.assign(**dict(zip(names, own[pd.factorize(table["unit"])[0]].T, strict=True)))


def with_signals(work: pd.DataFrame, factors: pd.DataFrame) -> pd.DataFrame:
    """Name the `signal` that has raised each unit's hazard most, if any has by much."""
    factors = factors.loc[work["unit"]]
    most = factors.max(axis=1).to_numpy()
    return work.assign(signal=np.where(most > 1.5, factors.idxmax(axis=1), ""), hazard_ratio=most)


def _stops(times: np.ndarray, hazard: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Give the times that gain most, where running earns the limit and a failure costs 1.

    That is where the hazard rises through the limit. A high one that soon falls is ridden out.
    """
    edges, working = np.pad(times, ((0, 0), (1, 0))), np.exp(-np.pad(hazard, ((0, 0), (1, 0))))
    rates = (np.diff(hazard, prepend=0.0) / np.diff(edges)).clip(1e-300)
    failing = working[:, :-1] * -np.expm1(-np.diff(hazard, prepend=0.0))
    uptime, failed = (
        np.pad(x.cumsum(axis=1), ((0, 0), (1, 0))) for x in (failing / rates, failing)
    )
    finite = np.minimum(limits, 1e100)
    best = np.column_stack([(x * uptime - failed).argmax(axis=1) for x in finite])
    sides = (best - 1).clip(0), best.clip(max=times.shape[1] - 1)
    (early, late), (low, high) = (
        [np.take_along_axis(x, side, axis=1) for side in sides]
        for x in ((edges[:, 1:] + edges[:, :-1]) / 2, np.log(rates))
    )
    share = ((np.log(finite) - low) / np.maximum(high - low, 1e-12)).clip(0, 1)
    never = (np.take_along_axis(hazard, sides[1], axis=1) > _ALL_GONE) & (best > 0)
    never |= (best == times.shape[1]) | np.isinf(limits)
    return np.where(never, np.inf, np.where(best > 0, early + share * (late - early), 0.0))


class _Renewals(WearRenewals):
    def __init__(self, rule: HazardLimit, fit: Fit) -> None:
        self.rule, self.budget, self.fit = rule, 8000, fit.thin(_MOST_DRAWS)
        self.life, self._new = self.fit.life(), None

    def _followed(
        self, each: int, rng: np.random.Generator, history: pd.DataFrame | None
    ) -> tuple[Renewals, np.ndarray]:
        rule = self.rule
        units = joint(self.fit).forecast(self.fit, history)
        futures = units.futures(np.arange(self.draws).repeat(each), rng)
        lives, seed = futures.lives(rng.random((self.draws * each, 1))), int(rng.integers(2**31))
        history = history if history is None else rule._with_covariates(self.fit, history)
        plan = rule.schedule(futures, lives[:, 0], np.array([rule.limit]), seed, history)
        age, failed, visits, _ = (x[:, 0] for x in plan.cycles(0, lives, 0.0)[:4])
        planned = np.where((visits > 0) | (history is not None), Ending.CONDITION, Ending.AGE)
        return Renewals(age, np.where(failed, Ending.FAILURE, planned), visits), lives[:, 0]
