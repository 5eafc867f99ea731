"""The policy that the work list follows: the learnt rule, unless a fixed plan does as well."""

import math
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from bayescbm.decide.costs import Costs
from bayescbm.decide.degradation import periodic
from bayescbm.decide.degradation.adaptive import TRAINING_STATES, AdaptiveRule, learnt_rule
from bayescbm.decide.degradation.trials import (
    FAILED_BY,
    LEAST_WAIT,
    Known,
    Policy,
    monitored,
    sample,
)
from bayescbm.decide.lifetime.replacement_age import age_replacement
from bayescbm.inference.fit import Fit
from bayescbm.support import checks

_FEW, _MANY = 800, 4000  # units that the learnt rule is tried on
_CLEAR = 2.5  # standard errors
_CHOSEN: WeakKeyDictionary[Fit, dict[tuple[Costs, float], Policy]] = WeakKeyDictionary()


@dataclass(frozen=True)
class AtAge(Policy):
    """Replace at an age. Readings that a unit happens to have are free, and move its age."""

    age: float
    if_read: AdaptiveRule

    def __call__(self, known: Known) -> tuple[np.ndarray, np.ndarray]:
        wait, read = np.maximum(self.age - known.ages, 0.0), known.read_at > 0
        wait[read] = self.if_read(known.take(read))[1]
        return np.ones(len(wait), dtype=bool), wait


@dataclass(frozen=True)
class Capped(Policy):
    """Act sooner than a policy would, wherever its wait is too risky."""

    policy: Policy
    max_risk: float

    def __call__(self, known: Known) -> tuple[np.ndarray, np.ndarray]:
        replacing, wait = self.policy(known)
        safe = known.beliefs[:, self.max_risk >= FAILED_BY].max(axis=1, initial=0.0)
        too_soon = known.ages + safe - known.read_at <= LEAST_WAIT * known.ages
        return replacing | ((safe < wait) & too_soon), np.minimum(wait, safe)


def best_policy(fit: Fit, costs: Costs, max_risk: float | None = None) -> Policy:
    """Choose the policy for a fit and its costs. It is kept for as long as the fit is."""
    risk = 1.0 if max_risk is None else checks.probability("max_risk", max_risk)
    if risk < FAILED_BY[0]:
        raise ValueError(
            f"max_risk must be at least 0.000014, not {max_risk!r}: a forecast is not good that "
            "far into its tail."
        )
    if not costs.preventive_total:
        raise ValueError("The preventive cost must be above 0, or replacing at once is free.")
    known = _CHOSEN.setdefault(fit, {})
    if (costs, risk) not in known:
        known[costs, risk] = _chosen(fit, costs, risk)
    return known[costs, risk]


def _chosen(fit: Fit, costs: Costs, max_risk: float) -> Policy:
    """Keep the learnt rule only if it beats the fixed plans, on units that it has not seen.

    Most cases are clear on few units. The rest get the full searches, and a longer trial.
    """
    rule, many = learnt_rule(fit, costs, max_risk), sample(fit, _MANY, 0, 2)
    if monitored(fit).varies(fit):  # no one age or interval suits units under different conditions
        return rule
    trial = rule.tried(replace(many, units=_FEW), costs, TRAINING_STATES)
    # A short trial may see no failure, and then understates its own error.
    one_failure = abs(costs.failure_total - costs.preventive_total) / many.paths.life.mean() / _FEW
    doubt = _CLEAR * math.hypot(trial.error, one_failure)
    by_schedule = periodic.search(many, costs)[0].tried(many, costs).rate
    by_age = periodic.best_age(many.paths, costs)[0]
    if trial.rate + doubt < min(by_schedule, by_age):
        return rule
    fixed: Policy | None = None
    if by_schedule < 1.1 * by_age:
        units = sample(fit, periodic.UNITS, 0, 0)
        schedule = periodic.search(units, costs)[0]
        by_schedule, by_age = (
            schedule.tried(units, costs).rate,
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
        rate = fixed.tried(fresh, costs, TRAINING_STATES).rate
    if trial.rate - doubt > rate:
        return fixed
    trial = rule.tried(fresh, costs, TRAINING_STATES)
    return rule if trial.rate + trial.error < rate else fixed
