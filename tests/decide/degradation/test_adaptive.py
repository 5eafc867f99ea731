"""The usual policy, for units and for levels that its fit has not seen."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import bayescbm as cbm
from bayescbm import decide, fleet
from bayescbm.decide.degradation.adaptive import AtAge, best_policy
from bayescbm.decide.degradation.levels_seen import levels_seen
from tests.simulated import wear

COSTS = cbm.Costs(1000, 8000, inspection=400)
KNOWN = {"drift": 0.05, "drift_spread": 0.01, "diffusion": 0.05, "start": 0.0}
UNITS = pd.DataFrame(
    {"unit": ["new", "young", "young", "worn", "worn"], "time": [0, 0, 40, 0, 120.0]}
).assign(wear=[0, 0, 2, 0, 6.2])
STEADY = cbm.Wiener(
    "wear", 100, drift=0.25, diffusion=0.3, start=0, covariates="load", coefficients={"load": 0.5}
)
# Their lives are 400, 240, 243 and 800.
OWN = pd.DataFrame({"unit": ["usual", "weak", "loaded", "strong"], "time": 0, "wear": 0}).assign(
    threshold=[np.nan, 60, np.nan, 200], load=[0, 0, 1, 0]
)


def removed_at(level, sign=1):
    lives, readings = wear.steady_fleet(np.random.default_rng(1), 20, removed_at=level)
    return cbm.Wiener("wear", 10 * sign, **KNOWN).fit(
        lives, readings.assign(wear=sign * readings["wear"])
    )


@pytest.fixture(scope="module")
def halfway():
    return removed_at(5)


@pytest.fixture(scope="module")
def steady():
    return STEADY.fit()


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("level", "said"), [(4, True), (5, True), (7, True), (9.2, False)])
def test_levels_that_stop_well_short_bring_a_caveat(level, said, sign):
    fit = removed_at(level, sign)
    assert any(x.kind == "extrapolation" for x in fit.caveats) == said
    assert (levels_seen(fit) is not None) == said


def test_a_unit_is_read_before_it_leaves_the_levels_seen_and_often_after(halfway):
    work = decide.next_action(halfway, UNITS, COSTS).set_index("unit")
    furthest = halfway.readings["wear"].max()
    assert (work["action"] == "inspect").all()
    assert 0.5 * furthest / 0.05 < work.loc["new", "at"] < furthest / 0.05
    assert 60 < work.loc["young", "at"] < furthest / 0.05
    assert 123 < work.loc["worn", "at"] < 135


def test_the_cost_and_the_spares_follow_that_policy(halfway):
    plan = decide.adaptive_inspection(halfway, COSTS, units=500)
    work = decide.next_action(halfway, UNITS, COSTS, plan=plan)
    assert work["at"].tolist() == approx(decide.next_action(halfway, UNITS, COSTS)["at"].tolist())
    assert not any("This plan lets" in x for x in work.attrs["caveats"])
    rng = np.random.default_rng(1)
    visits = plan.follower().new(np.zeros(2000, int), rng).inspections
    assert plan.inspections > 3 and visits.mean() == approx(plan.inspections, rel=0.1)


def test_a_given_plan_is_told_which_units_it_leaves_unread(halfway):
    work = decide.next_action(halfway, UNITS, COSTS, plan=60)
    assert not any("This plan lets" in x for x in work.attrs["caveats"])
    work = decide.next_action(halfway, UNITS, COSTS, plan=170)
    assert sum("'worn'" in x and x.kind == "extrapolation" for x in work.attrs["caveats"]) == 1


def test_a_unit_under_its_own_conditions_does_not_get_the_fleets_age(steady):
    policy = best_policy(steady, COSTS)
    assert isinstance(policy.plan, AtAge) and policy.seen is None
    at = decide.next_action(steady, OWN, COSTS).set_index("unit")["at"]
    assert at["usual"] == approx(policy.plan.age)
    assert at[["weak", "loaded"]].between(120, 215).all() and 500 < at["strong"] < 750


def test_nor_does_it_in_order_dates(steady):
    plan = decide.adaptive_inspection(steady, COSTS, units=500)
    time, failed = plan.renewals(OWN, 1, 200, np.random.default_rng(1))
    assert failed.mean(axis=2).max() < 0.05 and time[0, 1].mean() < 220
    orders = fleet.order_dates(steady, OWN, policy=plan, lead_time=10, seed=1).set_index("unit")
    assert orders.loc["weak", "order_at"] < 215 < orders.loc["usual", "order_at"]


def test_nor_does_it_in_an_ensemble_that_goes_by_age():
    model = cbm.Wiener("wear", 100, drift=0.25, diffusion=0.3, start=0)
    fit = cbm.Ensemble([cbm.Weibull(15, 410), model]).fit()
    weights = fit.posterior["weight"]
    fit = replace(fit, posterior=fit.posterior.assign(weight=weights * [1.8, 0.2]))
    at = decide.next_action(fit, OWN.drop(columns="load"), COSTS).set_index("unit")["at"]
    assert at["weak"] < 215 < at["usual"] < 400 < at["strong"]


def test_a_given_interval_names_the_units_that_it_was_not_chosen_for(steady):
    plan = decide.periodic_inspection(steady, COSTS, units=500)
    (caveat,) = [
        x for x in decide.next_action(steady, OWN, COSTS, plan=plan).attrs["caveats"] if "suit" in x
    ]
    assert "'weak'" in caveat and "'usual'" not in caveat
