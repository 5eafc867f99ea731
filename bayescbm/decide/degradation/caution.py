"""The inspection policy that guards against the worst draws."""

from dataclasses import replace

import numpy as np

from bayescbm.decide.age import age_replacement
from bayescbm.decide.costs import Costs
from bayescbm.decide.degradation import periodic
from bayescbm.decide.degradation.adaptive import AtAge, Capped, UsualPolicy
from bayescbm.decide.degradation.periodic import Periodic
from bayescbm.decide.degradation.policy import InspectionPolicy
from bayescbm.decide.degradation.simulation import SimulatedUnits, draws_of, priced, sample
from bayescbm.decide.search import expected


def cautious(usual: UsualPolicy, units: SimulatedUnits, costs: Costs, tail: float) -> UsualPolicy:
    """Set a policy for the worst draws, and keep that only if it does better in them.

    A fixed plan is searched for again. The learnt rule takes the costs and the cost rate of those
    draws, and weighs a failure more where their lives are short.
    """
    rates = usual.costed(units, costs).rates.to_numpy().ravel()
    worst, paths = rates >= np.quantile(rates, 1 - tail), units.paths
    fixed = usual.plan.policy if isinstance(usual.plan, Capped) else usual.plan
    plan: InspectionPolicy
    rule = usual.rule
    if isinstance(fixed, AtAge):
        age = age_replacement(units.fit.thin(400).life(), costs, tail=tail).best["age"]
        plan = replace(fixed, age=age)
    elif isinstance(fixed, Periodic):
        plan = periodic.search(sample(units.fit, periodic.UNITS, 0, 0), costs, tail)[0]
    else:
        money = priced(paths, costs).drawn((draws_of(paths),))
        theirs = {
            k: np.broadcast_to(x, rates.shape)[worst].mean() for k, x in money._asdict().items()
        }
        # A rule that is set for the whole fleet is caught out by the draws with short lives.
        lives = paths.life.reshape(rates.size, -1).mean(axis=1)
        frailer = max(lives.mean() / lives[worst].mean(), 1.0) ** 2
        theirs["failure"] += (frailer - 1) * max(theirs["failure"] - theirs["preventive"], 0)
        rate = usual.rule.rate * rates[worst].mean() / rates.mean()
        plan = rule = replace(rule, costs=replace(costs, **theirs), rate=rate)
    if isinstance(usual.plan, Capped):
        plan = replace(usual.plan, policy=plan)
    other = replace(usual, plan=plan, rule=rule)
    theirs_in_tail = expected(other.costed(units, costs).rates.to_numpy().ravel(), 0, tail)
    return other if theirs_in_tail < expected(rates, 0, tail) else usual
