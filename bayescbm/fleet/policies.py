"""The policy in force, applied to the units that a fit or a Life describes."""

import math
from typing import NamedTuple

import numpy as np

from bayescbm.data.time_units import conversion
from bayescbm.decide.calendar.plan import CalendarPlan
from bayescbm.decide.calendar.timetable import Timetable
from bayescbm.decide.decision import Decision
from bayescbm.decide.lifetime.replacement_age import AgeReplacement
from bayescbm.decide.renewals import ConditionDecision, Follower, downtimes_of
from bayescbm.decide.repairs.overhaul import Overhaul
from bayescbm.inference.fit import Fit
from bayescbm.life.base import Life
from bayescbm.support import checks
from bayescbm.support.text import number

_SAME_LIFE = 0.1  # the log of a ratio of quantiles, within which two lives are taken for one


class AgeRule(NamedTuple):
    """Replace at an age. The downtimes are laid out as a `Follower`'s."""

    age: float
    downtimes: np.ndarray


class Rule(NamedTuple):
    """Replace by age or by the calendar. The downtimes are laid out as a `Follower`'s."""

    timetable: Timetable
    downtimes: np.ndarray


def rule_of(policy: Decision | float | None, time_unit: str | None, oldest: float) -> Rule:
    """Read any policy that needs no readings, for a fleet whose `oldest` unit has this age."""
    if not isinstance(policy, CalendarPlan):
        age, downtimes = age_rule(policy, time_unit)
        return Rule(Timetable(age), downtimes)
    ratio = conversion(policy.time_unit, time_unit)
    return Rule(policy.timetable(oldest / ratio).scaled(ratio), ratio * downtimes_of(policy.costs))


def age_rule(policy: Decision | float | None, time_unit: str | None) -> AgeRule:
    """Read an age, a decision about one, or None for run to failure, in a unit of time."""
    if isinstance(policy, CalendarPlan):
        raise ValueError(
            "This plan goes by the calendar (shutdowns, blocks or tests), which a plant simulation "
            "and a repaired fleet cannot follow. Give an age, or a decision about one."
        )
    age = policy.best.get("age") if isinstance(policy, Decision) else policy
    age = math.inf if policy is None else age
    if age is None or not checks.is_number(age) or not age > 0:
        raise ValueError(
            "policy must be a replacement age above 0, a Decision about replacement, or None "
            f"for run to failure, not {policy!r}."
        )
    ratio = conversion(policy.time_unit if isinstance(policy, Decision) else None, time_unit)
    downtimes = (
        downtimes_of(policy.costs) if isinstance(policy, AgeReplacement | Overhaul) else np.zeros(5)
    )
    return AgeRule(ratio * age, ratio * downtimes)


def follower_of(policy: ConditionDecision, source: Fit | Life) -> Follower:
    """Apply a policy that inspects. A Life has no readings, so it must be the policy's own."""
    if isinstance(source, Fit):
        return policy.follower(source)
    follower = policy.follower()
    given, own = (
        life.thin(200).predictive().quantile([0.5, 0.2]).to_numpy()
        for life in (source, follower.life)
    )
    if not np.allclose(given, own, rtol=_SAME_LIFE, atol=0):
        raise ValueError(
            "This policy depends on readings, which a Life does not describe, and it was chosen "
            f"for another life (a median of {number(own[0])}, against {number(given[0])} here). "
            "Pass the Fit in place of its Life."
        )
    return follower
