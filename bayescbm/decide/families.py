"""The policies that suit each family of model: the usual one, and those to compare."""

import math
from collections.abc import Callable
from functools import partial, wraps
from typing import Any, NamedTuple, cast

from bayescbm.assess.ensemble_fit import EnsembleFit
from bayescbm.caveats import Caveat
from bayescbm.decide.age import age_replacement
from bayescbm.decide.calendar.plan import DRAWS
from bayescbm.decide.costs import Costs, Objective, paired
from bayescbm.decide.decision import Decision
from bayescbm.decide.degradation import monitoring, simulation
from bayescbm.decide.degradation.adaptive import best_policy
from bayescbm.decide.degradation.monitoring import Monitoring, periodic_inspection
from bayescbm.decide.degradation.servicing import servicing
from bayescbm.decide.ensemble import SIGNALS_ACT, WeightedPolicy
from bayescbm.decide.hazards.control_limit import control_limit
from bayescbm.decide.hazards.policy import RiskLimit, RiskModel, RiskRule, risk_model
from bayescbm.decide.joint.monitoring import best_rule, joint_inspection
from bayescbm.decide.joint.policy import Joint
from bayescbm.decide.overhauls import overhaul
from bayescbm.decide.policy import ByGroup, Policy
from bayescbm.decide.stages import inspection
from bayescbm.decide.stages.search import StageModel
from bayescbm.decide.units import is_repaired, pooled_by, stresses
from bayescbm.inference.fit import Fit
from bayescbm.support import checks
from bayescbm.support.text import percent

_BY_COST_ONLY = Caveat(
    "search",
    "Policies that use readings are left out: they are chosen by cost only.",
    "Compare by cost to see them.",
)
_NO_PRICE = Caveat(
    "search", "Policies that inspect are left out.", "State the cost of an inspection."
)
_FEW_DRAWS = Caveat(
    "precision",
    f"Inspections are simulated, so all policies are compared on at most {simulation.DRAWS} draws, "
    "and the chances are rough.",
    "Go by the prices, and not by the chances.",
)


class Contenders(NamedTuple):
    """The best plans that use a fit's readings, and the draws that they could afford."""

    fit: Fit
    plans: dict[str, Decision]
    caveats: tuple[str, ...] = ()


class Family(NamedTuple):
    """Which fits are of a family, its usual policy with that one's options, and its contenders."""

    holds: Callable[[Fit], bool]
    usual: Callable[..., Policy]
    contenders: Callable[..., Contenders] = lambda fit, *_, **__: Contenders(fit, {})


def usual_policy(fit: Fit, costs: Costs, **options: Any) -> Policy:
    """Give the policy that a work list follows when it is given none."""
    return family_of(fit).usual(fit, costs, **options)


def family_of(fit: Fit) -> Family:
    """Find a fit's row of the table."""
    return next(family for family in _FAMILIES if family.holds(fit))


@wraps(monitoring.adaptive_inspection)
def adaptive_inspection(fit: Fit, costs: Costs, **options: Any) -> Monitoring:
    """Cost the usual policy of a model of one signal, or of several."""
    several = isinstance(getattr(fit, "model", None), Joint)
    return (joint_inspection if several else monitoring.adaptive_inspection)(fit, costs, **options)


def _by_age(fit: Fit, costs: Costs, **options: Any) -> Policy:
    return ByGroup(partial(age_replacement, costs=costs, **options))


def _by_overhaul(fit: Fit, costs: Costs, **options: Any) -> Policy:
    if pooled_by(fit) or stresses(fit):
        return ByGroup(partial(overhaul, costs=costs, **options))
    return overhaul(fit, costs, **options)


def _by_weight(
    fit: Fit, costs: Costs, *, max_risk: float | None = None, tail: float | None = None
) -> Policy:
    return WeightedPolicy(usual_policy, costs, max_risk, tail)


def _by_signal(
    fit: Fit, costs: Costs, max_risk: float | None = None, *, tail: float | None = None
) -> Policy:
    if tail is None:
        return best_policy(fit, costs, max_risk)
    return adaptive_inspection(fit, costs, max_risk=max_risk, tail=tail).policy


def _by_service(fit: Fit, costs: Costs, *, service: float | None = None, **options: Any) -> Policy:
    if service is None:
        return _by_signal(fit, costs, **options)

    def choose(own: Fit) -> Policy:
        return servicing(own, costs, service=service, **options)

    return ByGroup(choose, from_fit=True) if pooled_by(fit) else choose(fit)


def _by_risk(
    fit: Fit, costs: Costs, *, limit: float | None = None, tail: float | None = None
) -> Policy:
    if limit is None:
        return control_limit(fit, costs, tail=tail)
    if tail is not None:
        raise ValueError("A stated limit leaves nothing for tail to choose. Give only one.")
    rule = RiskRule.of(risk_model(fit).hazard(fit.posterior), costs)
    return RiskLimit(rule, limit if limit == math.inf else checks.positive("limit", limit))


def _wear_plans(fit: Fit, costs: Costs, objective: Objective, **caution: Any) -> Contenders:
    if objective != "cost" or not costs.inspection:
        return Contenders(fit, {}, (_NO_PRICE if objective == "cost" else _BY_COST_ONLY,))
    chains = fit.posterior.sizes["chain"]
    fit, costs = paired(fit, costs, max(simulation.DRAWS // chains, 1) * chains)
    plans: dict[str, Decision] = {}
    if isinstance(fit.model, simulation.Monitored):  # several signals have no one level
        plans["Periodic inspection"] = periodic_inspection(fit, costs, **caution)
    plans["Adaptive inspection"] = adaptive_inspection(fit, costs, **caution)
    return Contenders(fit, plans, (_FEW_DRAWS,))


def _ensemble_plans(fit: Fit, costs: Costs, objective: Objective, **caution: Any) -> Contenders:
    """Only a member that models the readings can simulate them, and all must meet its units."""
    members, weights = cast(EnsembleFit, fit).members, cast(EnsembleFit, fit).weights
    reading = weights[[family_of(x) is not _FAMILIES[-1] for x in members.values()]]
    if not len(reading):
        return Contenders(fit, {})
    name = str(reading.idxmax())
    if reading.sum() < SIGNALS_ACT:
        finding = (
            "Policies that use readings are left out: the members that follow them carry only "
            f"{percent(reading.sum())} of the weight."
        )
        remedy = f"To see them all the same, compare on fit.members[{name!r}]."
        return Contenders(fit, {}, (Caveat("search", finding, remedy),))
    few, plans, caveats = family_of(members[name]).contenders(
        members[name], costs, objective, **caution
    )
    if not plans:
        return Contenders(fit, {}, caveats)
    finding = (
        f"Inspections can be simulated only under one model, so every policy is costed under the "
        f"member {name!r}, which carries {percent(weights[name])} of the weight."
    )
    remedy = "For the others' view of plans without readings, compare on fit.life()."
    return Contenders(few, plans, (*fit.caveats, Caveat("assumption", finding, remedy), *caveats))


def _risk_plans(fit: Fit, costs: Costs, objective: Objective, **caution: Any) -> Contenders:
    if objective != "cost":
        return Contenders(fit, {}, (_BY_COST_ONLY,))
    fit, costs = paired(fit, costs, DRAWS // 4)
    return Contenders(fit, {"Control limit": control_limit(fit, costs, **caution)})


def _stage_plans(fit: Fit, costs: Costs, objective: Objective, **caution: Any) -> Contenders:
    fit, costs = paired(fit, costs, inspection.DRAWS)
    plan = inspection.inspect_and_replace(fit, costs, objective=objective, **caution)
    return Contenders(fit, {"Inspect and replace": plan})


_FAMILIES = (
    Family(lambda fit: isinstance(fit, EnsembleFit), _by_weight, _ensemble_plans),
    Family(is_repaired, _by_overhaul),
    Family(lambda fit: isinstance(fit.model, simulation.Serviceable), _by_service, _wear_plans),
    Family(lambda fit: isinstance(fit.model, simulation.Monitored), _by_signal, _wear_plans),
    Family(lambda fit: isinstance(fit.model, Joint), best_rule, _wear_plans),
    Family(lambda fit: isinstance(fit.model, RiskModel), _by_risk, _risk_plans),
    Family(
        lambda fit: isinstance(fit.model, StageModel), inspection.inspect_and_replace, _stage_plans
    ),
    Family(lambda fit: True, _by_age),
)
