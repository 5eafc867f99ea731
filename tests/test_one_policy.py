"""A fleet that does what the work list says costs, and uses, what every other part predicts."""

import math
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache, partial
from multiprocessing import get_context
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import bayescbm as cbm
from bayescbm import decide, fleet
from bayescbm.errors import silenced
from bayescbm.fleet import Component, Event, Plant
from tests.simulated import stages

pytestmark = pytest.mark.slow
GAP, READINGS = 20.0, 60
AGES = GAP * np.arange(READINGS)


class Lives(NamedTuple):
    """How units ended: the age, whether by failure, the inspections, and the time stopped."""

    age: np.ndarray
    failed: np.ndarray
    looks: np.ndarray
    down: np.ndarray

    @classmethod
    def of(cls, life, end, looks, costs):
        failed = life <= end
        down = np.where(failed, costs.failure_duration, costs.preventive_duration)
        return cls(np.minimum(life, end), failed, looks + 0 * life, down)

    def rate(self, costs):
        """Give the cost rate and its standard error."""
        cost = np.where(self.failed, costs.failure, costs.preventive)
        cost = cost + costs.inspection * self.looks + costs.downtime_cost * self.down
        length = self.age + self.down
        rate = cost.sum() / length.sum()
        return rate, (cost - rate * length).std() / length.mean() / math.sqrt(length.size)

    def within(self, horizon):
        """Give the mean replacements, failures and inspections of a position that begins new."""
        picks = np.random.default_rng(0).integers(self.age.size, size=(20_000, 60))
        done = (self.age + self.down)[picks].cumsum(axis=1) - self.down[picks] <= horizon
        assert not done[:, -1].any()
        return [(done * x).sum(axis=1).mean() for x in (1, self.failed[picks], self.looks[picks])]


def assert_one_policy(fit, plan, costs, lives, horizon, slack=0.005):
    rate, error = lives.rate(costs)
    assert plan.expected == approx(rate, abs=4 * error + slack * rate)
    events, failures, looks = lives.within(horizon)
    spread = 4 * lives.age.std() / lives.age.mean() / math.sqrt(lives.age.size) + 0.01 + slack
    share = lives.failed.mean()
    doubt = events * (4 * math.sqrt(share * (1 - share) / lives.age.size) + slack)
    forecast = fleet.forecast_demand(fit, 10, period=horizon, periods=1, policy=plan, seed=1)
    assert forecast.demand.mean().item() / 10 == approx(events, rel=spread)
    assert forecast.failures.mean().item() / 10 == approx(failures, abs=doubt)
    component = Component(
        "unit",
        fit,
        10,
        failure=Event(24 * costs.failure_duration, costs.failure),
        planned=Event(24 * costs.preventive_duration, costs.preventive),
        inspection=Event(cost=costs.inspection),
    )
    plant = Plant([component], downtime_cost=costs.downtime_cost / 24)
    run = fleet.simulate(plant, plan, days=horizon, replications=500, seed=1)
    totals = run.totals()["mean"] / 10
    assert totals["events"] == approx(events, rel=spread)
    assert totals["failures"] == approx(failures, abs=doubt + 0.02 * failures)
    visits = run.mix["events"].sel(kind="inspection").mean().item() / 10
    assert looks * 0.95 <= visits <= looks * 1.05 + lives.looks.mean()  # the last unit's count too
    settled = run.days["cost"][:, horizon // 3 :].mean().item() / 10
    assert settled == approx(plan.expected, rel=0.06)


def test_age_replacement():
    fit, costs = cbm.Weibull(2.5, 100.0).fit(), cbm.Costs(100, 700, 0, 2, 9, downtime_cost=20)
    work = decide.next_action(fit, pd.DataFrame({"time": [0.0]}), costs)
    life = 100 * np.random.default_rng(0).weibull(2.5, 100_000)
    lives = Lives.of(life, work["at"].item(), 0, costs)
    assert_one_policy(fit, decide.age_replacement(fit.life(), costs), costs, lives, 900)


def test_age_replacement_of_pooled_groups():
    rng, costs, scales = np.random.default_rng(0), cbm.Costs(100, 700), {"a": 60, "b": 200}
    records = pd.DataFrame({"site": ["a", "b"] * 400, "failed": 1})
    records["time"] = rng.weibull(3, 800) * records["site"].map(scales)
    with silenced():
        fit = cbm.Weibull(by="site").fit(records, seed=1, draws=200, chains=2)
    units = pd.DataFrame({"time": 0.0, "site": list(scales), "count": [5, 20]})
    work = decide.next_action(fit, units, costs)
    plans = {site: decide.age_replacement(fit.life(group=site), costs) for site in scales}
    expected, rates = 0, []
    for site, count, age in zip(scales, units["count"], work["at"], strict=True):
        shape, scale = (fit.posterior[x].sel(group=site).mean().item() for x in ("shape", "scale"))
        lives = Lives.of(scale * rng.weibull(shape, 100_000), age, 0, costs)
        rates.append(lives.rate(costs)[0])
        assert_one_policy(fit.life(group=site), plans[site], costs, lives, 1000, slack=0.015)
        expected += count * lives.within(1000)[0]
    forecast = fleet.forecast_demand(fit, units, period=1000, periods=1, policy=plans, seed=1)
    assert forecast.demand.mean().item() == approx(expected, rel=0.015)
    served = records.groupby("site")["time"].sum()
    table = decide.compare_with_history(fit, costs)
    assert table["expected"]["Age replacement"] == approx(np.average(rates, weights=served), 0.03)
    with pytest.raises(ValueError, match="lacks the site 'b'"):
        fleet.forecast_demand(fit, units, period=1, policy={"a": 30})


def read_units(size, rng, noisy=False):
    """Simulate lives whose hazard follows a level, and that level's readings."""
    if noisy:
        level = rng.lognormal(math.log(0.18), 0.5, (size, 1)) * np.arange(READINGS)
    else:
        level = 1.2 * np.minimum(((rng.random((size, READINGS)) < 0.12) & (AGES > 0)).cumsum(1), 3)
    clock = (np.append(AGES, AGES[-1] + GAP) / 600) ** 2.5
    factor, luck = np.exp(np.minimum(level, 50)), rng.exponential(size=(size, 1))
    used = factor * np.diff(clock)
    inside = clock[:-1] + (luck - (used.cumsum(axis=1) - used)).clip(0) / factor
    step = np.minimum((used.cumsum(axis=1) < luck).sum(axis=1), READINGS - 1)
    life = 600 * inside[np.arange(size), step] ** 0.4
    return life, level + noisy * rng.normal(0, 0.5, level.shape)


def fitted_to(model, life, readings):
    unit, step = np.nonzero(life[:, None] > AGES)
    lives = pd.DataFrame({"unit": range(life.size), "time": life, "failed": 1})
    seen = pd.DataFrame({"unit": unit, "time": AGES[step], "z": readings[unit, step]})
    with silenced():
        return model.fit(lives, seen, seed=1, draws=150, chains=2).thin(20)


@cache
def stepping_fit(pace=1.0):
    model = cbm.WeibullPHM(["z"], 2.5, 600.0 / pace, {"z": 1.0})
    return fitted_to(model, *read_units(12_000, np.random.default_rng(0)))


def by_readings(fit, costs, life, readings, **options):
    end, looks, running = np.zeros(life.size), np.zeros(life.size), np.arange(life.size)
    for step, age in enumerate(AGES):
        values, which = np.unique(readings[running, step].round(1), return_inverse=True)
        work = decide.next_action(fit, pd.DataFrame({"time": age, "z": values}), costs, **options)
        end[running] = work["at"].to_numpy()[which]
        running = running[work["action"].eq("inspect").to_numpy()[which] & (life > end)[running]]
        looks[running] += 1
        if not running.size:
            break
    return Lives.of(life, end, looks, costs)


@pytest.mark.parametrize("inspection", [20, 200, 500])
def test_a_control_limit_or_the_age_that_beats_it(inspection):
    fit, costs = stepping_fit(), cbm.Costs(1000, 9000, inspection)
    plan = decide.control_limit(fit, costs)
    lives = by_readings(fit, costs, *read_units(40_000, np.random.default_rng(1)))
    assert_one_policy(fit, plan, costs, lives, 3000, slack=0.01)
    assert lives.looks.any() == ("age" not in plan.best) == (inspection == 20)
    if inspection > 20:
        assert plan.expected == approx(11.5, rel=0.03)
        assert str(plan).startswith("The readings do not pay: replace at age")
        assert cbm.plots.limit_curve(plan).lines


def test_a_control_limit_on_a_noisy_trend():
    rng, costs = np.random.default_rng(0), cbm.Costs(1000, 9000)
    records = read_units(6000, rng, noisy=True)
    model = partial(cbm.WeibullPHM, ["z"], 2.74, 467.6, {"z": 0.72})  # as 1,500 such lives give
    fit = fitted_to(model(), *records)
    plan = decide.control_limit(fit, costs)
    rate, _ = by_readings(fit, costs, *read_units(40_000, rng, True), plan=plan).rate(costs)
    assert rate == approx(10.89, rel=0.04)
    assert plan.expected == approx(rate, rel=0.05)
    caveats = " ".join(plan.caveats)
    assert "Replayed on the records" not in caveats and "forecasts lives poorly" not in caveats
    ageless = fitted_to(model(age_bands=[1e6]), *records)
    assert "Replayed on the records" in " ".join(decide.control_limit(ageless, costs).caveats)


TRUTH = stages.PRINTED | {"detection": 0.6}
STAGE_COSTS = cbm.Costs(100, 1500, 1, 3, 12, downtime_cost=5)


def by_grades(fit, plan, size, rng):
    """Units with the same grades so far get the same orders, so the list is asked once for them."""
    minor, severe, life = stages.durations(TRUTH, size, rng).cumsum(axis=0)
    end, looks, lots = np.zeros(size), np.zeros(size), [([(0.0, None)], np.arange(size))]
    while lots:
        rows = [(k, *look) for k, (seen, _) in enumerate(lots) for look in seen]
        table = pd.DataFrame(rows, columns=["unit", "time", "grade"])
        work, later = decide.next_action(fit, table, STAGE_COSTS, plan=plan), []
        for (seen, units), action, at in zip(lots, work["action"], work["at"], strict=True):
            end[units] = at
            alive = units[(life[units] > at) & (action == "inspect")]
            looks[alive] += 1
            found = (minor[alive] < at) & (rng.random(alive.size) < TRUTH["detection"])
            grades = np.select([severe[alive] < at, found], ["red", "yellow"], "green")
            later += [([*seen, (at, x)], alive[grades == x]) for x in np.unique(grades)]
        lots = later
    return Lives.of(life, end, looks, STAGE_COSTS)


@pytest.mark.parametrize("on_minor", ["halve", "replace"])
def test_inspecting_and_replacing_by_grade(on_minor):
    fit = stages.known(TRUTH).fit()
    plan = decide.inspect_and_replace(fit, STAGE_COSTS, on_minor, intervals=[45], periods=[3])
    lives = by_grades(fit, plan, 100_000, np.random.default_rng(0))
    assert_one_policy(fit, plan, STAGE_COSTS, lives, 2000)
    follower = plan.follower()
    found = follower.new(np.zeros(100_000, dtype=int), np.random.default_rng(0))
    chances = plan.renewal_probabilities().squeeze().to_numpy()
    assert np.bincount(found.ending)[1:] / 100_000 == approx(chances, abs=0.007)
    assert found.inspections.mean() == approx(lives.looks.mean(), rel=0.01)


WEAR_COSTS = cbm.Costs(500, 2500, 30, 1, 4, downtime_cost=10)


def wearing_units(size, rng):
    """Wear of 1 a day with a diffusion of 3, in steps of a tenth of a day, and when it hits 100."""
    wear = rng.normal(0.1, 3 * math.sqrt(0.1), (size, 3500)).astype(np.float32).cumsum(axis=1)
    return wear, 0.1 * ((wear >= 99.45).argmax(axis=1) + 1)  # less what is missed between steps


@pytest.mark.parametrize("kind", ["periodic", "adaptive"])
def test_inspecting_a_wearing_unit(kind):
    fit = cbm.Wiener("w", 100, drift=1.0, diffusion=3.0).fit()
    wear, life = wearing_units(3000, np.random.default_rng(0))
    end, looks = np.zeros(life.size), np.zeros(life.size)
    seen = pd.DataFrame({"unit": range(life.size), "time": 0.0, "w": 0.0})
    if kind == "periodic":
        plan = decide.periodic_inspection(fit, WEAR_COSTS, units=8000)
    else:
        plan = decide.adaptive_inspection(fit, WEAR_COSTS)
    while len(seen):
        if kind == "periodic":
            going = seen["w"] < plan.best["level"]
            at = seen["time"] + going * plan.best["interval"]
        else:  # with one known drift and exact readings, only the latest matters
            work = decide.next_action(fit, seen, WEAR_COSTS)
            going, at = work["action"] == "inspect", work["at"]
        units, at = seen["unit"].to_numpy(), at.to_numpy()
        end[units] = at
        going = going.to_numpy() & (at < life[units])
        units, at = units[going], at[going]
        looks[units] += 1
        values = wear[units, np.maximum((10 * at).round().astype(int) - 1, 0)].astype(float)
        seen = pd.DataFrame({"unit": units, "time": at, "w": values})
    assert_one_policy(fit, plan, WEAR_COSTS, Lives.of(life, end, looks, WEAR_COSTS), 1500, 0.01)


def test_a_rule_stays_while_the_units_behave_as_another_fit_says():
    costs, faster = cbm.Costs(1000, 9000, 20), stepping_fit(2.0)
    quick = {k: x / 2 if "scale" in k else x for k, x in TRUTH.items()}
    fit, options = stages.known(TRUTH).fit(), {"intervals": [45], "periods": [3]}
    graded = decide.inspect_and_replace(fit, STAGE_COSTS, **options)
    failed = stages.follow_policy(quick, 45, 3, "halve", 0.5, 50_000, np.random.default_rng(0))[0]
    limit = decide.control_limit(stepping_fit(), costs)
    same_rule = decide.control_limit(faster, costs).failure_probability(
        2**2.5 * limit.best["limit"]
    )
    for plan, world, share in (
        (graded, stages.known(quick).fit(), np.mean(failed == "failure")),
        (limit, faster, same_rule.item()),
    ):
        table = fleet.forecast_demand(
            world, 2, period=2e4, periods=1, policy=plan, scenarios=200, seed=1
        )
        assert (table.failures.sum() / table.demand.sum()).item() == approx(share, abs=0.015)
    with pytest.raises(ValueError, match="from day 0 to the end"):
        plant = Plant([Component("p", fit, failure=Event(), planned=Event())])
        fleet.simulate(plant, [(0, "run_to_failure"), (5, graded)], days=9)


def test_results_go_to_workers_and_threads():
    fit, staged = stepping_fit(), stages.known(TRUTH).fit()
    costs, few = (
        cbm.Costs(1000, 9000, 20),
        fitted_to(fit.stated, *read_units(9, np.random.default_rng(0))),
    )
    plans = [
        decide.control_limit(fit, costs),
        decide.inspect_and_replace(staged, STAGE_COSTS, intervals=[30, 45], periods=[1, 3]),
    ]
    forecast = fleet.forecast_demand(fit, 3, period=99, policy=plans[0], scenarios=50, seed=1)
    plant = Plant([Component("p", staged, failure=Event(9, 50), planned=Event(1, 5))])
    mixes = fleet.best_mix(plant, plans[1], days=200, replications=9, tactics="servicing", seed=1)
    results = [*plans, forecast, fleet.stock_for_service(forecast, 0.5, lead_time=99), mixes]
    results += [mixes.current, decide.replay_limits(few, costs), plant]
    copies = pickle.loads(pickle.dumps(results))[:-1]
    with ThreadPoolExecutor(3) as threads:
        assert list(threads.map(repr, copies * 2)) == [repr(x) for x in results[:-1]] * 2
        demand = partial(fleet.forecast_demand, fit, 3, period=99, policy=plans[0], scenarios=50)
        futures = [threads.submit(demand, seed=1) for _ in range(3)]
        assert all(np.array_equal(x.result().so_far, forecast.so_far) for x in futures)
    with ProcessPoolExecutor(1, get_context("spawn")) as worker:
        assert worker.submit(plans[0].at, limit=5.0).result().equals(plans[0].at(limit=5.0))
        assert list(worker.map(repr, results[1:-1])) == [repr(x) for x in results[1:-1]]
