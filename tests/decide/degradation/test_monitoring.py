import math
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from multiprocessing import get_context
from operator import methodcaller

import numpy as np
import pandas as pd
import pytest

import bayescbm as cbm
from bayescbm.decide.degradation.periodic import Periodic
from bayescbm.decide.degradation.policy import follow
from benchmarks.wiener import COSTS, by_work_list
from tests.conftest import shift_seeds
from tests.simulated import cases, wear

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def fit():
    return cbm.Wiener.uniform("wear", 100, **wear.LETOT).fit()


@pytest.fixture(scope="module")
def periodic(fit):
    return cbm.decide.periodic_inspection(fit, COSTS)


@pytest.fixture(scope="module")
def adaptive(fit):
    return cbm.decide.adaptive_inspection(fit, COSTS, units=1500)


def test_periodic_costs_of_the_paper(periodic):
    assert periodic.at(interval=22, level=64).item() == pytest.approx(8.60, abs=3 * periodic.error)
    assert periodic.at(interval=42, level=46).item() == pytest.approx(8.42, abs=3 * periodic.error)
    assert periodic.expected < 8.42 + 2 * periodic.error
    assert periodic.at(interval=math.inf).item() == pytest.approx(19.83, rel=0.01)
    assert str(periodic).startswith("Inspect every") and periodic.evpi == 0


def test_one_inspection_that_always_replaces_is_age_replacement(fit):
    costs = replace(COSTS, inspection=0, discount_rate=0.01, failure_duration=5, downtime_cost=30)
    found = cbm.decide.periodic_inspection(fit, costs, units=10_000).at(
        interval=60, level=-math.inf
    )
    expected = cbm.decide.age_replacement(fit.life(), costs).at(age=60)
    assert found.item() == pytest.approx(expected.item(), rel=0.03)


def test_the_policies_are_ranked_as_in_the_paper(fit):
    table = cbm.decide.compare_monitoring(fit, COSTS, units=1000)
    assert table["expected"].is_monotonic_decreasing
    known = table.iloc[:3]
    assert (abs(known["expected"] - [19.83, 12.19, 8.42]) < 3 * known["error"]).all()


def test_calling_next_action_again_and_again_is_the_adaptive_policy(fit, adaptive):
    rate, error = by_work_list(fit, 2500, np.random.default_rng(1))[:2]
    assert rate < 6.0
    assert adaptive.expected == pytest.approx(rate, abs=3 * math.hypot(error, adaptive.error))


def agree(plan, found):
    return plan.expected == pytest.approx(found[0], abs=3.5 * math.hypot(found[1], plan.error))


def test_the_work_list_of_a_periodic_plan_costs_what_the_plan_says(fit, periodic):
    found = by_work_list(fit, 2000, np.random.default_rng(1), plan=periodic)
    assert agree(periodic, found) and found[4] == pytest.approx(periodic.best["interval"])
    assert found[3] == pytest.approx(periodic.inspections, rel=0.04)


def test_a_periodic_plan_counts_from_the_last_reading(fit, periodic):
    every, level = periodic.best.values()
    rows = [("late", 10, 9), ("late", 11 + every, np.nan), ("read", 10, 9), ("read", 15, np.nan)]
    table = pd.DataFrame([*rows, ("worn", 50, level)], columns=["unit", "time", "wear"])
    work = cbm.decide.next_action(fit, table, COSTS, plan=periodic)
    assert work["action"].tolist() == ["inspect", "inspect", "replace"]
    assert work["at"].tolist() == pytest.approx([11 + every, 10 + every, 50])
    with pytest.raises(ValueError, match="no other options"):
        cbm.decide.next_action(fit, table, COSTS, plan=periodic, max_risk=0.1)


def test_where_readings_do_not_pay_the_work_list_follows_the_best_age(fit):
    dear = replace(COSTS, inspection=2000)
    by_age = cbm.decide.age_replacement(fit.life(), dear)
    plan = cbm.decide.adaptive_inspection(fit, dear)
    found = by_work_list(fit, 2000, np.random.default_rng(1), dear)
    assert agree(plan, found) and found[3] == 0 and "does not pay" in plan.advice
    assert plan.best["first_visit"] == pytest.approx(by_age.best["age"], rel=0.05)
    assert "does not pay" in str(cbm.decide.periodic_inspection(fit, dear, units=4000))


def test_an_uncertain_threshold_and_noise_set_off_no_endless_visits():
    def unit(rng, ages):
        return wear.brownian(rng, ages, 0.1 * ages, 0.3, rng.normal(10, 2))

    model = cbm.Wiener("wear", 10, threshold_spread=2, drift=0.1, diffusion=0.3, noise=0.3, start=0)
    fit, costs = model.fit(), cbm.Costs(1000, 10_000, 50)
    plan = cbm.decide.adaptive_inspection(fit, costs, units=1000)
    fixed = cbm.decide.periodic_inspection(fit, costs, units=8000)
    assert plan.expected < fixed.expected + 3 * math.hypot(plan.error, fixed.error)
    found = by_work_list(fit, 1000, np.random.default_rng(1), costs, unit, noise=0.3)
    assert agree(plan, found) and found[4] > 0.5


def test_visits_have_no_cap(fit):
    often = cbm.decide.periodic_inspection(fit, COSTS, units=100)
    never = often.at(interval=math.inf).item()
    assert often.at(interval=0.01, level=1e3).item() == pytest.approx(never + 5000, abs=1)
    paths = fit.model.paths(fit, 1, 3, np.random.default_rng(0))
    cycles = follow(fit, paths, Periodic(paths.life.max() / 90.5, 1e3, 1.0), COSTS, 8)
    assert cycles.visits.max() == 90 and cycles.failed.all()


@pytest.mark.parametrize("name", ["wiener_noisy", "gamma_process", "general_path", "paris"])
def test_each_family_is_no_worse_than_periodic_and_can_be_pickled(name):
    case, costs = cases()[name], cbm.Costs(1, 6, 0.3)
    fit, table = case.model.fit(seed=1, draws=20, chains=1), case.in_service(None)
    fixed = cbm.decide.periodic_inspection(fit, costs, units=4000)
    plan = cbm.decide.adaptive_inspection(fit, costs, units=400)
    assert plan.expected < fixed.expected + 3 * math.hypot(plan.error, fixed.error)
    paths, every = fit.model.paths(fit, 2, 5, np.random.default_rng(0)), np.arange(10)
    calls = [
        (fit.life(), methodcaller("quantile", 0.5)),
        (fit.remaining_life(table).thin(4), methodcaller("survival", 20)),
        (fit.remaining_life(table).predictive(), methodcaller("mean")),
        (paths, methodcaller("signal", every, paths.life / 2, noisy=True)),
        (fixed, methodcaller("at", interval=30)),
        (plan, methodcaller("at")),
    ]
    copies = [(pickle.loads(pickle.dumps(x)), call) for x, call in calls]
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda pair: pair[1](pair[0]), [x for x in copies for _ in "ab"]))
    for (original, call), result in zip(calls, found[1::2], strict=True):
        np.testing.assert_array_equal(call(original), result)
    assert len(pickle.dumps(fixed)) < 1e6


def test_results_go_to_a_worker(fit, periodic, adaptive, pytestconfig):
    catching = cbm.decide.inspection_interval(fit, 80)
    test = cbm.backtest(fit, *wear.letot_fleet(np.random.default_rng(0), 3))
    shift = pytestconfig.getoption("--shift-seeds")
    with ProcessPoolExecutor(1, get_context("spawn"), shift_seeds, (shift,)) as pool:
        words = list(pool.map(repr, results := [periodic, adaptive, catching, test]))
        assert pool.submit(catching.at, 10).result().equals(catching.at(10))
    assert words == list(map(repr, results))


def test_the_work_list(fit):
    rows = [("new", 0, 0), ("slow", 40, 25), ("fast", 40, 70), ("worn", 40, 90), ("past", 40, 104)]
    readings = pd.DataFrame(rows, columns=["unit", "time", "wear"])
    work = cbm.decide.next_action(fit, readings, COSTS).set_index("unit")
    assert work["action"].tolist() == ["inspect", "inspect", "replace", "replace", "replace"]
    assert work["at"][1:].is_monotonic_decreasing and work["at"]["past"] == 40
    assert (work["risk"] < 0.02).all()
    alone = cbm.decide.next_action(fit, readings[1:2], COSTS)
    assert alone["at"].item() == work["at"]["slow"]
    careful = cbm.decide.next_action(fit, readings, COSTS, max_risk=2e-4)
    assert (careful["risk"] <= 2e-4).all()


def test_extreme_costs_give_the_simple_policies(fit):
    new = pd.DataFrame({"unit": [1], "time": [0], "wear": [0]})
    dear = cbm.decide.next_action(fit, new, replace(COSTS, inspection=5000)).iloc[0]
    assert dear["action"] == "replace" and dear["at"] == pytest.approx(44, abs=2)
    harmless = cbm.decide.next_action(fit, new, replace(COSTS, failure=500)).iloc[0]
    assert harmless["action"] == "run to failure" and harmless["at"] == math.inf


@pytest.mark.parametrize("policy", ["periodic", "adaptive"])
def test_renewals_follow_the_policy(policy, request):
    plan, rng = request.getfixturevalue(policy), np.random.default_rng(2)
    times, failed = plan.renewals(5, 20, 100, rng)
    assert times.shape == failed.shape == (20, 5, 100)
    cost = 500 + 2000 * plan.failure_probability + 50 * plan.inspections
    assert times.mean() == pytest.approx(cost / plan.expected, rel=0.06)
    assert failed.mean() == pytest.approx(plan.failure_probability, abs=0.01)
    running = pd.DataFrame({"unit": ["worn", "young"], "time": [60, 10], "wear": [97, 9]})
    times, _ = plan.renewals(running, 2, 50, rng)
    assert times[:, 0].max() < 2 and times[:, 1].mean() > 40


def test_doubt_about_the_fleet_widens_the_interval():
    model = cbm.Wiener("wear", 100, drift=cbm.prior.between(0.5, 2), drift_spread=0.1, diffusion=1)
    plan = cbm.decide.periodic_inspection(model.fit(seed=1, draws=50), COSTS, units=8000)
    low, high = plan.interval()
    assert high / low > 2 and plan.evpi > 0.02 * plan.expected
