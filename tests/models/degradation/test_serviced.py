"""Units that are serviced: the model, its lives, and the choice of services."""

import math

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import bayescbm as cbm
from bayescbm.errors import DataError, silenced
from tests.simulated.wear import in_the_field

pytestmark = pytest.mark.slow

WEAR = cbm.Wiener("wear", 60, drift=1.0, diffusion=0.5, start=0)
TRUTH = {"threshold": 60, "drift": 1.0, "drift_spread": 0.0, "diffusion": 0.5, "carry_over": 0.6}
COSTS, SAMPLING = cbm.Costs(1000, 5000), {"seed": 1, "draws": 300, "chains": 2}
TEETH = pd.DataFrame(
    {
        "unit": "a",
        "time": [0, 20, 30, 40, 50],
        "wear": [0, 21, 22, 33, 35.0],
        "serviced": [0, 1, 0, 1, 0],
    }
)


def fleet(seed=0, **options):
    return in_the_field(20, every=30, until=(300, 400), **options)(
        TRUTH, np.random.default_rng(seed)
    )


@pytest.fixture(scope="module")
def plan():
    return cbm.decide.servicing(cbm.Serviced(WEAR, 0.4, "recent").fit(), COSTS, service=40)


@pytest.mark.parametrize(("of", "mean"), [("all", 106.6), ("recent", 84.4)])
def test_the_life_under_regular_service(of, mean):
    fit = cbm.Serviced(WEAR, 0.6, of).fit()
    assert fit.life(every=30).mean().item() == approx(mean, rel=0.01)
    assert fit.life().mean().item() == approx(60, rel=0.01)
    assert "no further service" in fit.life().caveats[-1]


def test_a_unit_that_is_serviced_often_enough_never_fails():
    assert cbm.Serviced(WEAR, 0.2).fit().life(every=10).survival(5000).item() > 0.99


@pytest.mark.parametrize(("of", "second"), [("all", 0.6 * 33), ("recent", 12.6 + 0.6 * 20.4)])
def test_the_likelihood_is_that_of_the_steps_from_each_service(of, second):
    lives = pd.DataFrame({"unit": ["a"], "time": 77.0, "failed": 1})
    rises, steps = np.array([21, 22 - 12.6, 11, 35 - second]), np.array([20, 10, 10, 10])
    read = stats.norm.logpdf(rises, steps, 0.5 * np.sqrt(steps)).sum()
    failing = stats.invgauss.logpdf(27, 25 / 2500, scale=2500)
    found = cbm.Serviced(WEAR, of=of).loglik(lives, TEETH, carry_over=0.6)
    assert found == approx(read + failing, abs=1e-3)


@pytest.mark.parametrize(("of", "left"), [("all", 21.0), ("recent", 24.84 + 0.6 * 10.16)])
def test_a_forecast_begins_from_what_the_last_service_left(of, left):
    fit = cbm.Serviced(WEAR, 0.6, of).fit()
    assert fit.remaining_life(TEETH).mean().item() == approx(25, rel=0.01)
    just = TEETH.assign(serviced=["no", "yes", None, "yes", "yes"])
    assert fit.remaining_life(just).mean().item() == approx(60 - left, rel=0.01)
    assert fit.unit_effects(just)["level"].mean() == approx(left, rel=0.01)


@pytest.mark.parametrize("of", ["all", "recent"])
def test_the_remaining_life_under_regular_service_matches_a_simulation(of):
    rng, step = np.random.default_rng(0), 0.05
    level, floor = np.full(4000, 35.0), np.full(4000, 24.84 * (of == "recent"))
    lives = np.full(4000, np.inf)
    for turn in range(1, 4000):
        level += step + 0.5 * step**0.5 * rng.normal(size=4000)
        lives[np.isinf(lives) & (level >= 60)] = turn * step
        if turn % 600 == 400:
            level = floor + 0.6 * (level - floor)
            floor = level.copy() if of == "recent" else floor
    found = cbm.Serviced(WEAR, 0.6, of).fit().remaining_life(TEETH, every=30)
    assert found.mean().item() == approx(lives.mean(), rel=0.025)


@pytest.mark.parametrize(
    "family", [cbm.Wiener, pytest.param(cbm.GammaProcess, marks=pytest.mark.slow)]
)
def test_the_share_that_a_service_keeps_is_learnt(family):
    lives, readings = fleet(gamma=family is cbm.GammaProcess)
    fit = cbm.Serviced(family("wear", 60)).fit(lives, readings, seed=1)
    assert fit.summary().loc["carry_over", "mean"] == approx(0.6, abs=0.025)
    assert fit.life(every=30).predictive().mean() == approx(lives["time"].mean(), rel=0.12)
    assert fit.checks().loc["sawtooth", "passed"] and "odd" not in " ".join(fit.caveats)
    running = readings.query("unit == 0 and time <= 70")
    latest = fit.update(None, running.assign(unit=99)).remaining_life(
        running.tail(1).assign(unit=99)
    )
    assert latest.mean().mean() == approx(60 - running["wear"].iloc[-1], rel=0.1)


def test_a_sawtooth_that_nobody_declared_fails_a_check():
    lives, readings = fleet()
    with silenced():
        fit = cbm.Wiener("wear", 60).fit(lives, readings.drop(columns="serviced"), **SAMPLING)
    failed = fit.checks().query("not passed")["finding"]
    assert "sawtooth" in failed.index and failed.nunique() == 1 and "Serviced" in failed.iloc[0]


@pytest.mark.parametrize(
    ("readings", "words"),
    [
        (TEETH.drop(columns="serviced"), "need a column 'serviced'"),
        (TEETH.assign(serviced=2), "neither 1 nor 0"),
    ],
)
def test_services_must_be_plainly_marked(readings, words):
    with pytest.raises(DataError, match=words):
        cbm.Serviced(WEAR).fit(None, readings)


def test_only_a_model_of_wear_is_serviced(plan):
    for wrong in (lambda: cbm.Serviced(cbm.Weibull()), lambda: cbm.Onset(cbm.Serviced(WEAR))):
        with pytest.raises(TypeError, match="model of wear"):
            wrong()
    with pytest.raises(TypeError, match="Serviced"):
        cbm.decide.servicing(WEAR.fit(), COSTS, service=40)


def test_the_best_services_cost_what_a_separate_simulation_found(plan):
    assert plan.at(interval=20, age=110).item() == approx(11.03, rel=0.01)
    assert plan.expected == approx(10.9, rel=0.01)
    low, high = plan.failure_cost_range()
    assert low < COSTS.failure < high
    dear = cbm.decide.servicing(plan.fit, COSTS, service=2000, units=4000)
    assert dear.best["interval"] == math.inf and dear.expected == approx(20.0, rel=0.02)
    assert "does not pay" in dear.advice


def test_the_work_list_has_services_and_then_the_replacement(plan):
    interval, age = plan.best.values()
    old = pd.DataFrame({"unit": "b", "time": [0, age - 5], "wear": [0, 50.0], "serviced": [0, 1]})
    late = pd.DataFrame({"unit": "c", "time": [0, 40.0], "wear": [0, 40.0], "serviced": 0})
    work = cbm.decide.next_action(plan.fit, pd.concat([TEETH, old, late]), COSTS, plan=plan)
    assert work["action"].tolist() == ["service", "replace", "service"]
    assert work["at"].tolist() == approx([40 + interval, age, 40])


def test_spares_and_the_plant_follow_the_services(plan):
    years = 20 * plan.best["age"] + 30
    assert cbm.fleet.forecast_demand(
        plan.fit, 10, period=years, periods=1, policy=plan, seed=1
    ).to_dict()["expected"] == approx(200, rel=0.02)
    jobs = {
        name: cbm.fleet.Event(cost=x)
        for name, x in {"failure": 5000, "planned": 1000, "service": 40}.items()
    }
    plant = cbm.fleet.Plant([cbm.fleet.Component("filter", plan.fit, **jobs)])
    run = cbm.fleet.simulate(plant, {"filter": plan}, days=10_000, replications=100, seed=1)
    assert run.mix["cost"].sum(("component", "kind")).mean() / 10_000 == approx(
        plan.expected, rel=0.03
    )


def test_a_crack_that_is_ground_back_grows_as_a_smaller_one_does():
    def sizes(rate):
        """At an exponent of 3, one over the root of the size falls at a steady rate."""
        size, age = 2.0, 0
        while size < 20:
            yield age, size
            size = 2 + 0.7 * (size - 2) if age and age % 30 == 0 else size
            size, age = max(size**-0.5 - 0.5 * rate, 1e-3) ** -2, age + 0.5

    rng = np.random.default_rng(0)
    rates = 0.006 * rng.lognormal(0, 0.05, 8)
    rows = [(unit, *x) for unit, rate in enumerate(rates) for x in sizes(rate) if x[0] % 5 == 0]
    table = pd.DataFrame(rows, columns=["unit", "time", "size"])
    table["size"] *= np.where(table["time"] > 0, rng.normal(1, 0.01, len(table)), 1)
    table["serviced"] = (table["time"] > 0) & (table["time"] % 30 == 0)
    with silenced():
        fit = cbm.Serviced(cbm.Paris("size", 20)).fit(None, table, **SAMPLING)
    found = fit.summary()["median"]
    assert found["carry_over"] == approx(0.7, abs=0.03) and found["exponent"] == approx(3, abs=0.15)
    life = max(sizes(np.median(rates)))[0]
    assert fit.life(every=30).predictive().quantile(0.5) == approx(life, rel=0.06)
    left = fit.remaining_life(table.query("unit == 0 and time <= 60"), every=30)
    assert left.predictive().quantile(0.5) == approx(max(sizes(rates[0]))[0] - 60, rel=0.08)
