"""Spend from today's ages, by the forecast and by the plant."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import bayescbm as cbm
from bayescbm.fleet import Component, Defect, Event, Plant, Tactic, forecast_demand, simulate

COSTS = cbm.Costs(25_000, 162_200)
EVENTS = {"failure": Event(0, 162_200), "planned": Event(0, 25_000)}


@pytest.fixture(scope="module")
def pumps():
    lives = cbm.datasets.pumps()
    return cbm.Weibull().fit(lives, seed=1), lives[lives["ending"] == "in service"]


@pytest.mark.parametrize(("age", "known"), [(None, 188_600), (220, 187_900)])
def test_the_pumps_next_quarter(pumps, age, known):
    fit, units = pumps
    forecast = forecast_demand(
        fit, units, period=13, periods=7, policy=age, scenarios=30_000, seed=1
    )
    spend = forecast.cost(COSTS)
    assert spend.expected == approx(known, rel=0.03)
    assert spend.table()["expected"].sum() == approx(spend.expected)
    plant = Plant([Component("pump", fit, ages=units["time"], **EVENTS)])
    tactic = Tactic("time_based", age=age) if age else "run_to_failure"
    run = simulate(plant, {"pump": tactic}, days=91, replications=30_000, seed=1)
    assert run.cost.mean() == approx(known, rel=0.03)
    if age:
        assert spend.interval() == approx((100_000, 424_000), rel=0.07)


def test_downtime_and_uncertain_costs_are_priced():
    life = cbm.Weibull(50, 1000).fit().life()
    forecast = forecast_demand(life, pd.DataFrame({"time": [5.0]}), period=10, periods=1, policy=12)
    assert forecast.cost(cbm.Costs(7, 9, 0, 2, 0, 10)).interval() == (27, 27)
    doubtful = forecast.cost(cbm.Costs(cbm.prior.between(10, 40), 90))
    assert doubtful.interval() == approx((10, 40), rel=0.03)
    with pytest.raises(ValueError, match="service="):
        forecast.cost(COSTS, service=3)


def test_tests_for_hidden_failures_are_priced():
    life = cbm.Weibull(1, 1000).fit().life()
    plan = cbm.decide.failure_finding(life, unavailability=0.02)
    forecast = forecast_demand(life, 3, period=500, periods=4, policy=plan, seed=1)
    tests = forecast.cost(cbm.Costs(0, 0, inspection=1)).expected
    assert tests == approx(3 * 2000 / plan.best["interval"], rel=0.03)


def test_an_old_defect_is_one_of_those_that_last():
    defect = Defect(0.1, 0.02, 1e-2)
    age, later = defect.life.quantile([0.6, 0.7]).to_numpy().ravel()
    days = int(later - age)
    plant = Plant([Component("x", defect, ages=[age], failure=Event(0, 1), planned=Event())])
    run = simulate(plant, "run_to_failure", days=days, replications=20_000, seed=1)
    assert run.cost.mean() == approx(1 - float(defect.life.survival(age + days)) / 0.4, abs=0.015)


def test_a_repaired_asset_goes_on_from_its_age():
    fit = cbm.Repairable(shape=2, scale=100).fit()
    plant = Plant([Component("x", fit, ages=[300], failure=Event(0, 1), planned=Event())])
    run = simulate(plant, "run_to_failure", days=50, replications=5000, seed=1)
    assert run.cost.mean() == approx(3.5**2 - 3**2, rel=0.04)
    assert np.var(run.cost) == approx(stats.poisson(3.25).var(), rel=0.1)


@pytest.mark.parametrize("ages", [[1, 2, 3], [], [1, -1]])
def test_ages_must_suit_the_units(ages):
    with pytest.raises(ValueError, match="age"):
        Component("x", Defect(0.1, 0.02, 1e-2), 2, ages=ages, **EVENTS)
