"""When to inspect next, or to replace, given all that a unit's readings say.

At a long-run cost rate `r`, a unit loses nothing if it is replaced at the instant before it fails.
It loses `r` for each unit of life thrown away, the extra cost of a failure, and each inspection.
The rule takes the action and the wait with the least expected loss. What is still to be lost after
an inspection is learnt by fitted value iteration, on units simulated from the fit. The rule is
kept only where it beats the best fixed plan, and for units that such a plan was not chosen for.
"""

import math
from dataclasses import dataclass, field, replace
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from bayescbm.decide.age import age_replacement
from bayescbm.decide.costs import Costs, require_stakes
from bayescbm.decide.degradation import periodic, simulation
from bayescbm.decide.degradation.levels_seen import LevelsSeen, levels_seen
from bayescbm.decide.degradation.policy import InspectionPolicy, follow
from bayescbm.decide.degradation.simulation import (
    FAILED_BY,
    LEAST_WAIT,
    STATES,
    BeliefState,
    Cycles,
    monitored,
    sample,
)
from bayescbm.decide.renewals import RenewalProcess
from bayescbm.decide.units import Units
from bayescbm.inference.fit import Fit
from bayescbm.life.degradation.paths import Paths
from bayescbm.numerics.compiling import entry
from bayescbm.support import checks

TRAINING_STATES, _TRAINING_UNITS, _TRAINING_BELIEFS, _TRAINING_DRAWS = 128, 600, 2500, 50
_ROUNDS, _SWEEPS = 2, 8
_LEAST_INSPECTION = 2e-3  # of a replacement: free inspections would be taken without end
_FEW, _MANY = 800, 4000  # units that the learnt rule is tried on
_CLEAR = 2.5  # standard errors
_CHOSEN: WeakKeyDictionary[Fit, dict[tuple[Costs, float], "UsualPolicy"]] = WeakKeyDictionary()
_SHARES = np.diff(FAILED_BY, prepend=0.0, append=1.0)  # before, between and after the scores


@dataclass(frozen=True, eq=False)
class AdaptiveRule(InspectionPolicy):
    """The cost rate to aim at, and the loss still to come after an inspection.

    The log of that loss is quadratic in the logs of the unit's true remaining life and of its age,
    both as shares of `scale` and kept within the `ranges` that were simulated.
    """

    costs: Costs = field()
    rate: float
    scale: float
    coefficients: np.ndarray
    ranges: np.ndarray
    max_risk: float
    inspects: bool = True

    def __call__(self, known: BeliefState) -> tuple[np.ndarray, np.ndarray]:
        choice = self.weighed(known)
        return choice[:, 0] > 0, choice[:, 1]

    def weighed(self, known: BeliefState) -> np.ndarray:
        """Give a row for each unit: 1 to replace or 0 to inspect, the wait, and the loss."""
        costs, interest = self.costs, self.costs.discount_rate
        preventive = costs.preventive_total - self.rate * costs.preventive_duration
        failure = costs.failure_total - self.rate * costs.failure_duration
        inspection = max(costs.inspection, _LEAST_INSPECTION * costs.preventive_total)
        # A reading soon after the last tells little, though the learnt loss cannot know that. It
        # seldom buys more life than the wait before it, so that life must be worth its price.
        least = np.maximum(0.5 * inspection / self.rate, LEAST_WAIT * known.ages)
        earliest = known.read_at - known.ages + (least if self.inspects else math.inf)
        prices = (
            max(self.rate + interest * preventive, 0.0) * self.scale,
            failure - preventive,
            inspection,
            interest * self.scale,
            self.max_risk,
        )
        scaled = (
            np.ascontiguousarray(x / self.scale) for x in (known.beliefs, known.ages, earliest)
        )
        return _choose(*scaled, prices, self.coefficients, self.ranges) * [1, self.scale, 1]


def learnt_rule(fit: Fit, costs: Costs, max_risk: float) -> AdaptiveRule:
    """Learn the rule for a fit and its costs."""
    rng = np.random.default_rng(0)
    paths = simulation.simulated(fit, _TRAINING_DRAWS, _TRAINING_UNITS, rng)
    scale = float(np.median(paths.life))
    ideal = simulation.Cycles.until(paths.life, (1 - 1e-9) * np.minimum(paths.life, 50 * scale))
    cost, length = ideal.parts(costs)
    rate = 1.4 * cost.sum() / length.sum()
    first_guess = np.array([math.log(0.3 * costs.preventive_total), 0.5, 0, 0, 0, 0])
    rule = AdaptiveRule(costs, rate, scale, first_guess, np.array([[-6.0, 3], [-6, 3]]), max_risk)
    for _ in range(_ROUNDS):
        log: list = []
        follow(fit, paths, rule, costs, TRAINING_STATES, log=log)
        new, rounds = log[0][0].take(slice(100)), [(*known[:4], left) for known, left in log[1:]]
        if rounds:
            columns = map(np.concatenate, zip(*rounds, strict=True))
            beliefs, ages, read_at, reading, left = (
                x[:: math.ceil(len(x) / _TRAINING_BELIEFS)] for x in columns
            )
            known = BeliefState(beliefs, ages, read_at, reading)
        for _ in range(_SWEEPS):
            if rounds:
                rule = _refitted(rule, rule.weighed(known)[:, 2], left, known.ages)
            loss = rule.weighed(new)[:, 2].mean()
            rule = replace(rule, rate=float((cost.mean() + loss) / length.mean()))
    return rule


def _refitted(
    rule: AdaptiveRule, losses: np.ndarray, left: np.ndarray, ages: np.ndarray
) -> AdaptiveRule:
    """Regress the losses on the truth, by a Poisson fit so that their mean is kept."""
    unit = rule.costs.preventive_total
    target = np.maximum(losses / unit, 1e-6)
    logs = np.log(np.maximum([left, ages], 1e-9 * rule.scale) / rule.scale)
    ranges = np.ascontiguousarray(np.quantile(logs, [0.005, 0.995], axis=1).T)
    x, y = np.clip(logs, ranges[:, :1], ranges[:, 1:])
    design = np.column_stack([np.ones_like(x), x, y, x * x, x * y, y * y])
    ridge, fitted = np.diag([0, 1, 1, 3, 3, 3]) * target.mean(), np.full(len(x), target.mean())
    for _ in range(6):
        working = fitted * np.log(fitted) + target - fitted
        found = np.linalg.solve(design.T * fitted @ design + ridge, design.T @ working)
        fitted = np.exp(np.clip(design @ found, -30, 30))
    found[0] += math.log(unit)
    return replace(rule, coefficients=found, ranges=ranges)


@entry
def _choose(
    beliefs: np.ndarray,
    ages: np.ndarray,
    earliest: np.ndarray,
    prices: tuple,
    later: np.ndarray,
    ranges: np.ndarray,
) -> np.ndarray:
    """Try each action at each point of each belief, and keep the one that loses least."""
    waste, failure, inspection, interest, max_risk = prices
    chosen, points = np.empty((len(beliefs), 3)), beliefs.shape[1]
    lives = np.empty(points + 1)
    for unit in range(len(beliefs)):
        times = beliefs[unit]
        lives[0], lives[points] = times[0], times[-1]
        lives[1:points] = np.sqrt(times[1:] * times[:-1])
        best, risked = (1.0, 0.0, math.inf), 0.0
        for point in range(-1, points):
            wait = times[point] if point >= 0 else 0.0
            if point >= 0:
                risked += failure * _SHARES[point] * math.exp(-interest * lives[point])
                if FAILED_BY[point] > max_risk or (failure > 0 and risked > best[2]):
                    break
            y = min(max(math.log(ages[unit] + wait + 1e-300), ranges[1, 0]), ranges[1, 1])
            thrown, inspected = 0.0, 0.0
            for other in range(point + 1, points + 1):
                left = max(lives[other] - wait, 1e-300)
                x = min(max(math.log(left), ranges[0, 0]), ranges[0, 1])
                power = later[0] + x * (later[1] + later[3] * x + later[4] * y)
                to_come = math.exp(power + y * (later[2] + later[5] * y))
                if interest > 0:
                    left = -math.expm1(-interest * left) / interest
                thrown += _SHARES[other] * waste * left
                inspected += _SHARES[other] * (inspection + to_come)
            worth = math.exp(-interest * wait)
            if risked + worth * thrown <= best[2]:
                never = point == points - 1
                best = (1.0, math.inf if never else wait, risked + worth * thrown)
            if wait >= earliest[unit] and risked + worth * inspected < best[2]:
                best = (0.0, wait, risked + worth * inspected)
        chosen[unit, 0], chosen[unit, 1], chosen[unit, 2] = best
        if chosen[unit, 1] < max(
            0.1 * LEAST_WAIT * ages[unit], 1e-6 * chosen[unit, 0]
        ):  # too soon to tell from now
            chosen[unit, 1] = 0.0
    return chosen


@dataclass(frozen=True)
class AtAge(InspectionPolicy):
    """Replace at an age. Readings that a unit happens to have are free, and move its age."""

    age: float
    if_read: AdaptiveRule

    def __call__(self, known: BeliefState) -> tuple[np.ndarray, np.ndarray]:
        wait, read = np.maximum(self.age - known.ages, 0.0), known.read_at > 0
        wait[read] = self.if_read(known.take(read))[1]
        return np.ones(len(wait), dtype=bool), wait


@dataclass(frozen=True)
class Capped(InspectionPolicy):
    """Act sooner than a policy would, wherever its wait is too risky."""

    policy: InspectionPolicy
    max_risk: float

    def __call__(self, known: BeliefState) -> tuple[np.ndarray, np.ndarray]:
        replacing, wait = self.policy(known)
        safe = known.beliefs[:, self.max_risk >= FAILED_BY].max(axis=1, initial=0.0)
        too_soon = known.ages + safe - known.read_at <= LEAST_WAIT * known.ages
        return replacing | ((safe < wait) & too_soon), np.minimum(wait, safe)


@dataclass(frozen=True, eq=False)
class UsualPolicy(InspectionPolicy):
    """Follow the `plan` that suits the fleet's units, and the learnt `rule` for any others.

    Either way, read a unit before it leaves the levels `seen`, if those stop short of failure.
    """

    plan: InspectionPolicy
    rule: AdaptiveRule
    seen: LevelsSeen | None

    def __call__(self, known: BeliefState) -> tuple[np.ndarray, np.ndarray]:
        replacing, wait = self.plan.applied(known)
        if self.plan is not self.rule and np.any(own := known.atypical):
            replacing[own], wait[own] = self.rule(known.take(np.asarray(own)))
        if self.seen is None:
            return replacing, wait
        due = self.seen.wait(known)
        return replacing & (wait <= due), np.minimum(wait, due)

    # A fixed plan simulates itself far more quickly, so it does wherever it is the whole policy.

    def cycles(
        self,
        fit: Fit,
        paths: Paths,
        costs: Costs,
        states: int = STATES,
        history: pd.DataFrame | None = None,
    ) -> Cycles:
        cycles = self.plan.cycles if self._is_plain(fit, history) else super().cycles
        return cycles(fit, paths, costs, states, history)

    def renewal_process(self, units: Units) -> RenewalProcess:
        plain = self._is_plain(units.fit, None if units.all_new else units.table)
        return self.plan.renewal_process(units) if plain else super().renewal_process(units)

    def _is_plain(self, fit: Fit, table: pd.DataFrame | None) -> bool:
        if self.seen is not None or table is None or self.plan is self.rule:
            return self.seen is None
        return not np.any(BeliefState.of(fit.model.remaining_life(fit, table, states=8)).atypical)


def best_policy(fit: Fit, costs: Costs, max_risk: float | None = None) -> UsualPolicy:
    """Choose the policy for a fit and its costs. It is kept for as long as the fit is."""
    risk = 1.0 if max_risk is None else checks.probability("max_risk", max_risk)
    if risk < FAILED_BY[0]:
        raise ValueError(
            f"max_risk must be at least 0.000014, not {max_risk!r}: a forecast is not good that "
            "far into its tail."
        )
    require_stakes(costs)
    known, costs = _CHOSEN.setdefault(fit, {}), costs.at_means()
    if (costs, risk) not in known:
        rule = learnt_rule(fit, costs, risk)
        # Where a failure costs no more than a replacement, an early one is not worth looking for.
        seen = levels_seen(fit) if costs.failure_total > costs.preventive_total else None
        known[costs, risk] = UsualPolicy(_chosen(fit, costs, rule), rule, seen)
    return known[costs, risk]


def _chosen(fit: Fit, costs: Costs, rule: AdaptiveRule) -> InspectionPolicy:
    """Keep the learnt rule only if it beats the fixed plans, on units that it has not seen.

    Most cases are clear on few units. The rest get the full searches, and a longer trial.
    """
    max_risk, many = rule.max_risk, sample(fit, _MANY, 0, 2)
    if monitored(fit).varies(fit):  # no one age or interval suits units under different conditions
        return rule
    trial = rule.costed(replace(many, units=_FEW), costs, TRAINING_STATES)
    # A short trial may see no failure, and then understates its own error.
    one_failure = abs(costs.failure_total - costs.preventive_total) / many.paths.life.mean() / _FEW
    margin = _CLEAR * math.hypot(trial.error, one_failure)
    by_schedule = periodic.search(many, costs)[0].costed(many, costs).rate
    by_age = periodic.best_age(many.paths, costs)[0]
    if trial.rate + margin < min(by_schedule, by_age):
        return rule
    fixed: InspectionPolicy | None = None
    if by_schedule < 1.1 * by_age:
        units = sample(fit, periodic.UNITS, 0, 0)
        schedule = periodic.search(units, costs)[0]
        by_schedule, by_age = (
            schedule.costed(units, costs).rate,
            periodic.best_age(units.paths, costs)[0],
        )
        if by_schedule < by_age and schedule.interval < math.inf:
            fixed = schedule
    if fixed is None:
        age = age_replacement(fit.thin(400).life(), costs).best["age"]
        fixed = AtAge(age, replace(rule, inspects=False))
    fresh, rate = sample(fit, _MANY, 0, 3), min(by_schedule, by_age)
    if max_risk < 1:
        fixed = Capped(fixed, max_risk)
        rate = fixed.costed(fresh, costs, TRAINING_STATES).rate
    if trial.rate - margin > rate:
        return fixed
    trial = rule.costed(fresh, costs, TRAINING_STATES)
    return rule if trial.rate + trial.error < rate else fixed
