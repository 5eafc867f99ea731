import math
import pickle
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pytest import approx
from scipy import stats

import bayescbm as cbm
from bayescbm import decide, fleet
from bayescbm.life.lifetime.competing import Limited
from bayescbm.life.lifetime.parametric import WeibullLife
from bayescbm.life.pooled import Pooled
from tests.simulated.calendars import at_dates, with_tests

PLAIN = cbm.Costs(1, 5, inspection=0.1, downtime_cost=0.01)
FULL = replace(PLAIN, preventive_duration=10, failure_duration=40, discount_rate=0.001)
WEAR = WeibullLife(2.5, 1000.0)
POLICIES = {
    "block": decide.block_replacement,
    "shutdown": lambda life, costs: decide.shutdown_replacement(life, costs, every=300),
    "tests": decide.failure_finding,
}
DRAW = {
    "weibull": lambda rng, n: 1000 * rng.weibull(2.5, n),
    "modes": lambda rng, n: np.minimum(9000 * rng.weibull(0.6, n), 1000 * rng.weibull(4, n)),
    "wiener": lambda rng, n: rng.wald(1000, 100**2 / 0.4**2, n),
}


@cache
def known(kind):
    if kind == "modes":
        shape, scale = {"early": 0.6, "late": 4}, {"early": 9000, "late": 1000}
        return cbm.FailureModes(list(shape), shape=shape, scale=scale).fit()
    if kind == "wiener":
        return cbm.Wiener("wear", 100, drift=0.1, diffusion=0.4).fit()
    return cbm.Weibull(2.5, 1000).fit()


def drawn(*values):
    return xr.DataArray([values], dims=("chain", "draw"))


def test_checked_block_replacement():
    plan = decide.block_replacement(WEAR, cbm.Costs(1, 5))
    assert plan.best["interval"] == approx(478.41, rel=1e-4)
    assert plan.expected == approx(0.00364352, rel=3e-6)


def test_checked_shutdown_replacement():
    plan = decide.shutdown_replacement(WEAR, cbm.Costs(1, 5), every=300)
    assert plan.best["age"] == approx(354, abs=1.5)
    assert plan.expected == approx(0.00354959, rel=3e-6)


def test_checked_failure_finding():
    plan = decide.failure_finding(WEAR, unavailability=0.05)
    assert float(plan.unavailability(200)) == approx(0.1012622, abs=1e-7)
    assert float(plan.at(interval=200)) == approx(1 - 0.1012622, abs=1e-7)
    plan = decide.failure_finding(WeibullLife(1.0, 1000.0), unavailability=0.05)
    assert plan.best["interval"] == approx(103.48, abs=0.005)
    assert plan.chance_of_meeting == 1


@pytest.mark.parametrize(
    ("life", "rates"),
    [
        ((1.83, 438.69), (305.007273, 296.953273, 496.857399)),
        ((2.5, 1000.0), (101.688964, 98.516127, 238.875847)),
        ((6.0, 400.0), (133.588593, 131.395023, 519.524886)),
    ],
)
def test_best_rates_agree_with_repyability(life, rates):
    """The rates are those of RePyability 0.15, from benchmarks/policies.py."""
    life, costs = WeibullLife(*life), cbm.Costs(25_000, 162_200, 500, downtime_cost=3000)
    plans = [
        decide.block_replacement(life, costs),
        decide.shutdown_replacement(life, costs, every=120),
        decide.failure_finding(life, costs),
    ]
    assert [plan.expected for plan in plans] == approx(rates, rel=1e-5)


@pytest.mark.parametrize("costs", [PLAIN, FULL], ids=["plain", "discounted with downtime"])
@pytest.mark.parametrize("kind", DRAW)
@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.slow
def test_against_a_separate_simulation(policy, kind, costs):
    costs = replace(costs, downtime_cost=0.03)  # enough for every life to be worth testing
    plan, rng = POLICIES[policy](known(kind).life(), costs), np.random.default_rng(1)
    (best,) = plan.best.values()

    def lives(size):
        return DRAW[kind](rng, size)

    if policy == "tests":
        ledger = with_tests(lives, costs, best)
        share = ledger.down.sum() / ledger.time.sum()
        assert float(plan.unavailability().mean()) == approx(share, rel=0.01)
    else:
        ledger = at_dates(lives, costs, *((best, 0) if policy == "block" else (300, best)))
    rate, error = ledger.rate()
    assert plan.expected == approx(rate, abs=4 * error + 2e-4 * rate)


@pytest.mark.parametrize(("every", "age"), [(7, 480), (25, 610), (300, 0), (300, 600), (4000, 200)])
def test_any_calendar_and_age_against_simulation(every, age):
    rng = np.random.default_rng(2)
    plan = decide.shutdown_replacement(WEAR, FULL, every, objective="availability")
    ledger = at_dates(lambda n: DRAW["weibull"](rng, n), FULL, every, age)
    assert 1 - float(plan.at(age=age)) == approx(ledger.down.sum() / ledger.time.sum(), rel=0.015)


def test_frequent_shutdowns_are_age_replacement_and_age_zero_is_a_block():
    by_age = decide.age_replacement(WEAR, FULL)
    often = decide.shutdown_replacement(WEAR, FULL, every=0.01)
    assert often.best["age"] == approx(by_age.best["age"], rel=1e-3)
    assert often.expected == approx(by_age.expected, rel=1e-6)
    always = decide.shutdown_replacement(WEAR, FULL, every=700).at(age=0)
    block = decide.block_replacement(WEAR, FULL).at(interval=700)
    assert float(always) == approx(float(block), rel=1e-4)


def test_the_renewal_function_of_an_exponential_life():
    intervals = np.array([0.01, 30, 1000, 50_000])
    plan = decide.block_replacement(WeibullLife(1.0, 1000.0), cbm.Costs(1, 5))
    assert plan.at(interval=intervals).to_numpy() == approx(1 / intervals + 0.005, rel=1e-5)


@pytest.mark.parametrize("policy", ["block", "shutdown"])
@pytest.mark.parametrize("shape", [0.4, 0.8, 1.0])
def test_a_hazard_that_does_not_rise_is_run_to_failure(policy, shape):
    plan = POLICIES[policy](WeibullLife(shape, 1000.0), cbm.Costs(1, 50))
    assert list(plan.best.values()) == [math.inf] and str(plan).startswith("Run to failure")
    assert plan.expected == approx(50 / stats.weibull_min(shape, scale=1000).mean())


def test_an_optimum_outside_the_first_range_is_found():
    plan = decide.block_replacement(WeibullLife(2.0, 1000.0), cbm.Costs(1, 1e8))
    assert plan.best["interval"] == approx(0.1, rel=1e-3)
    tests = decide.failure_finding(WeibullLife(1.0, 1000.0), cbm.Costs(0, 0, 1e-6, 0, 0, 1e3))
    assert tests.best["interval"] == approx(math.sqrt(2e-6), rel=1e-3)


@pytest.mark.parametrize("every", [280, 333, 700])
def test_where_no_unit_fails_the_age_still_protects_those_in_service(every):
    plan = decide.shutdown_replacement(WeibullLife(200.0, 1000.0), cbm.Costs(1, 8), every)
    assert plan.expected == approx(1 / (950 // every * every))
    assert 940 < plan.best["age"] + every < 995


def test_a_failure_that_costs_little_is_not_tested_for():
    plan = decide.failure_finding(WEAR, cbm.Costs(0, 5, inspection=1, downtime_cost=1e-4))
    assert plan.best["interval"] == math.inf and plan.expected == approx(1e-4)


@pytest.mark.parametrize("policy", POLICIES)
def test_draws_are_costed_one_by_one_and_a_plan_pickles(policy):
    plan = POLICIES[policy](WeibullLife(drawn(2.0, 4.0), drawn(700.0, 1400.0)), PLAIN)
    each = [POLICIES[policy](WeibullLife(*x), PLAIN) for x in ((2.0, 700.0), (4.0, 1400.0))]
    assert plan.draws[0].to_numpy() == approx([float(x.at(**plan.best)) for x in each], rel=1e-4)
    assert plan.evpi == approx(plan.expected - np.mean([x.expected for x in each]), rel=0.03)
    assert str(pickle.loads(pickle.dumps(plan))) == str(plan) and plan._repr_html_()
    assert cbm.plots.cost_curve(plan).get_xlim()[1] > next(iter(plan.best.values()))
    pooled = Pooled.of([known(x).life() for x in ("weibull", "wiener")], [0.5, 0.5])
    plan = POLICIES[policy](pooled, PLAIN)
    each = [POLICIES[policy](known(x).life(), PLAIN) for x in ("weibull", "wiener")]
    assert plan.expected == approx(np.mean([x.at(**plan.best) for x in each]), rel=1e-3)


def test_a_share_that_never_fails():
    life = Limited(WEAR, xr.DataArray(0.3))
    assert decide.block_replacement(life, PLAIN).best["interval"] == math.inf
    assert decide.shutdown_replacement(life, PLAIN, 300).best["age"] == math.inf
    plan, whole = (decide.failure_finding(x, unavailability=0.05) for x in (life, WEAR))
    assert plan.best["interval"] == approx(whole.best["interval"], rel=1e-5)
    assert "70% of units never fail" in plan.caveats[0]


def test_a_target_is_met_with_the_stated_chance_and_caps_the_cheapest_interval():
    life = WeibullLife(1.0, drawn(*np.linspace(500, 1500, 101)))
    plan = decide.failure_finding(life, unavailability=0.05, confidence=0.9)
    assert plan.best["interval"] == approx(0.10348 * 600, rel=1e-4)
    assert plan.chance_of_meeting == approx(0.9, abs=0.011)
    free, tight, loose = (decide.failure_finding(WEAR, PLAIN, x) for x in (None, 0.02, 0.5))
    assert tight.capped and float(tight.unavailability()) == approx(0.02)
    assert not loose.capped and loose.best["interval"] == approx(free.best["interval"], rel=1e-4)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: decide.failure_finding(WEAR), "State the unavailability"),
        (lambda: decide.failure_finding(WEAR, unavailability=5), "between 0 and 1"),
        (lambda: decide.failure_finding(WEAR, FULL, 0.01), "cannot be met.*4.31%"),
        (lambda: decide.failure_finding(WEAR, replace(FULL, inspection=0), 0.1), "downtime_cost"),
        (lambda: decide.shutdown_replacement(WEAR, PLAIN, every=0), "every must be above 0"),
        (lambda: decide.block_replacement(WEAR, cbm.Costs(0, 5)), "preventive cost"),
        (lambda: decide.block_replacement(WEAR, PLAIN).at(interval=0), "above 0"),
        (lambda: decide.block_replacement(WEAR, PLAIN, objective="availability"), "duration"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_the_work_list_names_each_date():
    fit, units = known("weibull"), pd.DataFrame({"unit": list("abc"), "time": [0.0, 250, 400]})
    plan = decide.shutdown_replacement(fit.life(), PLAIN, every=300, first=50)
    work = decide.next_action(fit, units, PLAIN, plan=plan)
    assert list(work["shutdown"]) == [3, 2, 1] and list(work["at"]) == [650, 600, 450]
    assert work["risk"][0] == approx(stats.weibull_min.cdf(650, 2.5, scale=1000))
    plan = decide.block_replacement(fit.life(), PLAIN)
    work = decide.next_action(fit, units, PLAIN, plan=plan)
    assert list(work["at"] - work["age"]) == approx([plan.best["interval"] - 400] * 3)
    assert "`first`" in work.attrs["caveats"][-1]
    plan = decide.failure_finding(fit.life(), PLAIN)
    work = decide.next_action(fit, units, PLAIN, plan=plan)
    assert list(work["at"] / plan.best["interval"]) == approx([1, 2, 2])
    assert set(work["action"]) == {"inspect"}
    never = decide.shutdown_replacement(WeibullLife(0.8, 1000.0), PLAIN, every=300)
    assert decide.next_action(fit, units, PLAIN, plan=never)["shutdown"].isna().all()


@pytest.mark.parametrize("policy", POLICIES)
def test_the_spares_forecast_spends_what_the_decision_says(policy):
    costs = replace(FULL, discount_rate=0)
    plan = POLICIES[policy](WEAR, costs)
    forecast = fleet.forecast_demand(WEAR, 10, period=6000, policy=plan, scenarios=200, seed=1)
    planned, failures = forecast.table()[["planned", "failures"]][2:].mean() / (10 * 6000)
    if policy == "tests":
        up = failures * stats.weibull_min(2.5, scale=1000).mean()
        assert planned == 0 and up == approx(1 - float(plan.unavailability()), rel=0.01)
    else:
        spent = planned * costs.preventive_total + failures * costs.failure_total
        assert spent == approx(plan.expected, rel=0.015)


def test_each_group_follows_its_own_plan():
    fit = cbm.load(Path(__file__).parents[2] / "saved_fits/format_1/weibull_pooled.nc")
    groups = fit.posterior["group"].to_numpy()
    units = pd.DataFrame({"unit": groups, "time": 0.0, fit.model.by: groups})
    plans = {x: decide.block_replacement(fit.life(group=x), PLAIN) for x in groups}
    intervals = [plan.best["interval"] for plan in plans.values()]
    work = decide.next_action(fit, units, PLAIN, plan=lambda x: decide.block_replacement(x, PLAIN))
    assert list(work["at"]) == approx(intervals) and np.ptp(intervals) > 0
    forecast = fleet.forecast_demand(
        fit, units, period=max(intervals), periods=1, policy=plans, seed=1
    )
    assert (forecast.planned == sum(max(intervals) // x for x in intervals)).all()


def test_orders_follow_the_dates():
    units = pd.DataFrame({"unit": ["a"], "time": [400.0]})
    plan = decide.shutdown_replacement(WEAR, PLAIN, every=300, first=50)
    assert fleet.order_dates(WEAR, units, lead_time=20, policy=plan)["order_in"][0] == approx(30)
    tests = decide.failure_finding(WEAR, PLAIN)
    needed = fleet.order_dates(WEAR, units, lead_time=20, risk=0.01, policy=tests, seed=1)
    assert needed["needed_in"][0] == approx(2 * tests.best["interval"] - 400)
