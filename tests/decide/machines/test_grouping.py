"""Parts that share a stop."""

import math
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import bayescbm as cbm
from bayescbm import decide, fleet, prior
from tests.simulated.machines import THREE, TWO, history

SETUP = 300


def stated(parts):
    return {
        f"p{at}": (cbm.Weibull(float(shape), float(scale)).fit().life(), cbm.Costs(*costs))
        for at, (shape, scale, *costs) in enumerate(parts)
    }


@cache
def planned(size):
    return decide.group_replacement(parts := stated(THREE[:size]), setup=SETUP), parts


@pytest.mark.parametrize(
    ("parts", "alone", "together", "optimum"),
    [(TWO, 154.3, 156.7, 136.65), (THREE, 207.2, 187.1, 165.83)],
)
def test_the_plan_is_near_the_optimum_and_costs_what_it_says(parts, alone, together, optimum):
    plan = planned(len(parts))[0]
    true = history(parts, plan.best, SETUP, np.random.default_rng(0))[0]
    assert true == approx(optimum, rel=0.01) and plan.expected == approx(true, rel=0.005)
    assert (plan.alone, plan.together) == approx((alone, together), rel=0.005)


def test_any_rule_can_be_costed():
    plan = pickle.loads(pickle.dumps(planned(2)[0]))
    rule = {"p0": {"age": 7.7, "opportunity": 3.8}, "p1": {"age": 25.8, "opportunity": 10.8}}
    assert plan.at(**rule).item() == approx(137.2, rel=0.003)


def test_with_no_set_up_each_part_has_its_own_best_age():
    plan = decide.group_replacement(parts := stated(THREE), setup=0)
    own = [decide.age_replacement(*x) for x in parts.values()]
    assert [x["age"] for x in plan.best.values()] == approx([x.best["age"] for x in own])
    assert plan.expected == approx(sum(x.expected for x in own), rel=0.005) == plan.alone


def test_a_part_that_does_not_wear_is_left_alone():
    plan = decide.group_replacement(stated([TWO[0], (1, 15, 100, 400)]), setup=SETUP)
    assert plan.best["p1"] == {"age": math.inf, "opportunity": math.inf}
    assert plan.best["p0"]["opportunity"] < plan.best["p0"]["age"] and plan.expected < plan.alone


def test_the_hours_of_a_stop_are_shared():
    life, costs = cbm.Weibull(1.0, 10.0).fit().life(), cbm.Costs(0, 5, failure_duration=0.5)
    parts = {"a": (life, costs), "b": (life, costs)}
    plan = decide.group_replacement(parts, 1, setup_duration=1.5, downtime_cost=10)
    assert plan.expected == approx((5 + 1 + 10 * 2) / (5 + 2), rel=0.005)


@pytest.mark.parametrize(("needed", "count"), [(1, 2), (2, 3), (2, 5), (3, 3)])
@pytest.mark.slow
def test_redundant_units_stop_the_machine_only_when_too_few_are_left(needed, count):
    parts = {"pump": (cbm.Weibull(1.0, 50.0).fit().life(), cbm.Costs(10, 30))}
    plan = decide.group_replacement(parts, SETUP, redundant={"pump": (needed, count)})
    between = sum(50 / left for left in range(needed, count + 1))
    assert plan.between_stops == approx(between, rel=0.01)
    assert plan.expected == approx((SETUP + 30 * (count - needed + 1)) / between, rel=0.01)


def test_a_plant_loses_production_only_when_too_few_units_are_left():
    jobs = {"failure": fleet.Event(hours=240), "planned": fleet.Event()}
    pumps = fleet.Component("pump", cbm.Weibull(1.0, 40.0).fit(), 3, needed=2, **jobs)
    run = fleet.simulate(
        fleet.Plant([pumps], production=1.0), "run_to_failure", days=4000, replications=100, seed=1
    )
    assert run.totals()["mean"]["lost_production"] / 4000 == approx(
        stats.binom.sf(1, 3, 0.2), rel=0.04
    )


@pytest.mark.slow
def test_the_posterior_and_uncertain_costs_widen_the_cost():
    doubted = cbm.Weibull(3.0, prior.between(6, 16)).fit(seed=1, draws=50)
    parts = stated(TWO) | {"p0": (doubted, cbm.Costs(100, 600))}
    plan = decide.group_replacement(parts, SETUP, tail=0.2)
    scales, rng = (
        doubted.posterior["scale"].quantile([0.05, 0.95]).to_numpy(),
        np.random.default_rng(0),
    )
    ends = [
        history([(3, x, 100, 600), TWO[1]], plan.best, SETUP, rng, 500)[0] for x in scales[::-1]
    ]
    assert plan.interval() == approx(ends, rel=0.03)
    assert (
        plan.tail_mean < plan.score(plan.at(**plan.neutral))
        and "p0: There is no data" in plan.caveats[0]
    )
    dear = decide.group_replacement(stated(TWO), prior.Uniform(200, 400))
    assert np.ptp(dear.interval()) == approx(180 / dear.between_stops, rel=0.1)


def test_the_work_list_gives_each_machines_next_stop():
    plan = planned(2)[0]
    (due, joins), late = plan.best["p0"].values(), plan.best["p1"]["opportunity"]
    ages = [0.5 * joins, late - 1, due + 1, 1.0]
    units = pd.DataFrame({"machine": list("AABB"), "part": ["p0", "p1"] * 2, "time": ages})
    work = plan.work_list(units)
    assert work["stop_in"].tolist() == approx([due - 0.5 * joins] * 2 + [0, 0])
    assert work["at_next_stop"].tolist() == [True, True, True, False]
    assert work["if_stopped_today"].tolist() == [False, False, True, False]
    assert work["at"][3] == approx(1 + 2 * due)
    assert len(cbm.plots.stop_timeline(plan, units).get_lines()) > 3
    with pytest.raises(cbm.DataError, match="column `machine`"):
        plan.work_list(units.drop(columns="machine"))


@pytest.mark.slow
def test_spares_and_the_plant_follow_the_plan():
    plan, parts = planned(3)
    rates = history(THREE, plan.best, SETUP, np.random.default_rng(0))[1]
    for (name, (life, _)), rate in zip(parts.items(), rates, strict=True):
        demand = fleet.forecast_demand(
            life, 2, period=1000, periods=1, policy=plan.part(name), scenarios=100, seed=1
        )
        assert demand.to_dict()["expected"] == approx(2000 * rate, rel=0.02)
    components = [
        fleet.Component(
            name,
            life,
            2,
            failure=fleet.Event(cost=x.failure),
            planned=fleet.Event(cost=x.preventive),
        )
        for name, (life, x) in parts.items()
    ]
    run = fleet.simulate(fleet.Plant(components), plan, days=2000, replications=50, seed=1)
    assert run.totals()["mean"]["cost"] / 4000 == approx(plan.expected, rel=0.015)
    with pytest.raises(ValueError, match="components of those names"):
        fleet.simulate(fleet.Plant(components[:2]), plan, days=9)


def test_spares_know_that_another_parts_stop_is_near():
    plan, parts = planned(2)
    ages = [plan.best["p0"]["age"] - 0.01, plan.best["p1"]["opportunity"] + 0.1]
    units = pd.DataFrame({"unit": ["a", "b"], "part": ["p0", "p1"], "time": ages})
    known, unknown = (
        fleet.forecast_demand(parts["p1"][0], units[1:], period=0.1, periods=1, policy=x, seed=1)
        for x in (plan.part("p1", units), plan)
    )
    assert known.to_dict()["expected"] == 1 and unknown.to_dict()["expected"] < 0.1
    assert "other parts are not known" in " ".join(unknown.caveats)


@pytest.mark.slow
def test_a_part_with_readings_joins_by_its_forecast():
    wear = cbm.Wiener(
        "wear", 26, drift=1.0, drift_spread=0.3, diffusion=0.3, effects="lognormal", start=0
    ).fit()
    costs, parts = cbm.Costs(500, 1800), stated(TWO[:1])
    read, unread = (
        decide.group_replacement(parts | {"liner": (x, costs)}, SETUP) for x in (wear, wear.life())
    )
    assert read.expected < 0.95 * unread.expected and "forecast life left" in read.advice
    units = pd.DataFrame({"machine": ["A", "B"], "part": "liner", "time": 15.0, "wear": [8, 24.0]})
    assert read.work_list(units)["if_stopped_today"].tolist() == [False, True]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"parts": {}}, "dict of one or more"),
        ({"parts": {"a": cbm.Costs(1, 2)}}, "needs a pair"),
        ({"setup": -1}, "setup"),
        ({"redundant": {"p9": (1, 2)}}, "no part"),
        ({"redundant": {"p0": (3, 2)}}, "how many must run"),
    ],
)
def test_mistakes_are_named(change, words):
    with pytest.raises((TypeError, ValueError), match=words):
        decide.group_replacement(**{"parts": stated(TWO), "setup": 1} | change)
