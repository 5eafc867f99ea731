"""One policy, one cost: for a joint model's hazard limit."""

import math
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import bayescbm as cbm
from bayescbm import decide, fleet
from tests.simulated.joint import followed, signals

pytestmark = pytest.mark.slow

WORLD, COSTS = signals([1.8, 0.0]), cbm.Costs(100, 700, inspection=2)
UNITS = pd.DataFrame(
    {
        "unit": np.repeat(["calm", "worn", "false alarm"], 3),
        "time": [0.0, 20, 40] * 3,
        "a": [0, 0.3, 0.6, 0.5, 2.4, 4.2, 0, 0.3, 0.6],
        "b": [0, 0.5, 1.0, 0, 0.5, 1.0, 1, 4.0, 8.0],
    }
)


@cache
def chosen():
    return decide.adaptive_inspection(WORLD.model().fit(), COSTS, units=2000)


def test_the_cost_is_that_of_units_that_follow_the_work_list():
    plan = chosen()
    rate, error = followed(WORLD, plan.fit, plan, COSTS, 1500, np.random.default_rng(0))
    assert plan.expected == approx(rate, abs=4 * math.hypot(error, plan.error))
    assert plan.inspections > 0.5 and plan.expected == plan.trial.rate
    assert plan.expected < 0.95 * decide.age_replacement(plan.fit.life(), COSTS).expected
    assert plan.at(limit=math.inf).item() == approx(700 / plan.fit.life().mean().item(), rel=0.03)


def test_the_spares_and_the_plant_follow_it():
    plan, days = chosen(), 3000
    forecast = fleet.forecast_demand(plan.fit, 4, period=days, periods=1, policy=plan, seed=1)
    planned, failures = forecast.planned.mean().item(), forecast.failures.mean().item()
    spent = 100 * planned + 700 * failures + 2 * plan.inspections * (planned + failures)
    assert spent / 4 / days == approx(plan.expected, rel=0.07)
    events = {"failure": fleet.Event(cost=7), "planned": fleet.Event(cost=1)}
    plant = fleet.Plant([fleet.Component("part", plan.fit, 4, **events)])
    totals = fleet.simulate(plant, plan, days=days, seed=1).totals()["mean"]
    assert totals["failures"] == approx(failures, rel=0.35)
    soon = fleet.forecast_demand(plan.fit, UNITS, period=5, periods=1, policy=plan, seed=1)
    assert soon.planned.mean().item() == approx(1, abs=0.05)


def test_the_work_list_names_the_signal_and_ignores_a_useless_one():
    work = decide.next_action(chosen().fit, UNITS, COSTS).set_index("unit")
    assert tuple(work.loc["worn", ["action", "at", "signal"]]) == ("replace", 40, "a")
    assert work.loc["calm", "action"] == "inspect" and work.loc["calm", "at"] > 45
    assert work.loc["false alarm", "at"] == approx(work.loc["calm", "at"])
    copy = pickle.loads(pickle.dumps(chosen()))
    assert decide.next_action(copy.fit, UNITS, COSTS, plan=copy)["at"].tolist() == list(work["at"])
    capped = decide.next_action(chosen().fit, UNITS, COSTS, max_risk=0.002)
    assert capped["risk"].max() <= 0.002 * 1.01


def test_a_failure_that_costs_no_more_is_waited_for():
    plan = decide.adaptive_inspection(chosen().fit, cbm.Costs(100, 100, inspection=2), units=500)
    assert plan.best == {"limit": math.inf, "risk": 1.0} and "run to failure" in plan.advice


def test_other_signals_are_refused():
    with pytest.raises(ValueError, match="watches 'a', 'b'"):
        decide.next_action(signals([1.0]).model().fit(), UNITS, COSTS, plan=chosen())


def test_doubt_about_the_costs_widens_the_interval():
    costs = cbm.Costs(100, cbm.prior.between(300, 3000), inspection=2)
    plan = decide.adaptive_inspection(chosen().fit, costs, tail=0.1)
    low, high = plan.interval()
    assert low < plan.expected < high and plan.best["limit"] <= plan.neutral["limit"]
