"""The work list, spares, order dates and plant follow any policy, a user's own among them."""

import math

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import bayescbm as cbm
from bayescbm import decide, extend, fleet
from bayescbm.fleet import Component, Event, Plant
from tests.simulated import calendars, repairs

FIT = cbm.Weibull(2.5, 100.0).fit()
COSTS = cbm.Costs(100, 700, 5, preventive_duration=1, failure_duration=4, downtime_cost=20)
UNITS = pd.DataFrame({"unit": ["young", "old"], "time": [10.0, 90.0]})


def plant_of(fit, costs=COSTS, count=10):
    part = Component(
        "unit",
        fit,
        count,
        failure=Event(24 * costs.failure_duration, costs.failure),
        planned=Event(24 * costs.preventive_duration, costs.preventive),
        inspection=Event(cost=costs.inspection),
    )
    return Plant([part], downtime_cost=costs.downtime_cost / 24)


class Monthly(extend.Policy):
    """At the end of each 30.4 days, replace the units that are over 50 days old."""

    def wait(self, age, clock):
        due = clock + np.maximum(50 - age, 0)
        return (due // 30.4 + 1) * 30.4 - clock


def monthly_by_hand(age, horizon, size=40_000):
    """Step through the months. Give the mean planned replacements and failures."""
    rng, planned, failed = np.random.default_rng(1), 0, 0
    born = np.full(size, -age)
    dies = born + 100 * ((age / 100) ** 2.5 + rng.exponential(size=size)) ** 0.4
    for date in (*np.arange(30.4, horizon, 30.4), horizon):
        while (gone := dies < date).any():
            failed, born[gone] = failed + gone.sum(), dies[gone]
            dies[gone] += 100 * rng.weibull(2.5, gone.sum())
        old = (date - born > 50) & (date < horizon)
        planned, born[old] = planned + old.sum(), date
        dies[old] = date + 100 * rng.weibull(2.5, old.sum())
    return np.array([planned, failed]) / size


def test_a_policy_of_ones_own_reaches_the_work_list_and_the_orders():
    work = decide.next_action(FIT, UNITS, COSTS, plan=Monthly())
    assert list(work["at"]) == approx([70.8, 120.4]) and set(work["action"]) == {"replace"}
    assert work["risk"][1] == approx(1 - math.exp(0.9**2.5 - 1.204**2.5))
    orders = fleet.order_dates(FIT, UNITS, lead_time=7, risk=0.9, policy=Monthly())
    assert list(orders["order_in"]) == approx([23.4, 53.8])


def test_it_reaches_the_spares_and_the_plant():
    lots = UNITS.assign(count=10)
    forecast = fleet.forecast_demand(FIT, lots, period=400, periods=1, policy=Monthly(), seed=1)
    expected = 10 * (monthly_by_hand(10.0, 400) + monthly_by_hand(90.0, 400))
    found = [forecast.planned.mean().item(), forecast.failures.mean().item()]
    assert found == approx(expected, rel=0.025)
    run = fleet.simulate(plant_of(FIT, cbm.Costs(1, 5)), Monthly(), days=400, seed=1)
    found = run.by_kind()["events", "mean"][["time", "failure"]] / 10
    assert list(found) == approx(monthly_by_hand(0.0, 400), rel=0.04)


def test_a_date_does_not_come_round_twice_by_rounding():
    class Dated(extend.Policy):
        def wait(self, age, clock):
            return 0.1 - clock % 0.1

    lasting = cbm.Weibull(2.5, 1e6).fit()
    forecast = fleet.forecast_demand(lasting, 1, period=9.95, periods=1, policy=Dated(), seed=1)
    assert (forecast.planned == 99).all()


class Alarm(extend.InspectionPolicy):
    def __call__(self, known):
        worn = known.reading >= 70
        return worn, np.where(worn, 0, 20)


def test_an_inspection_policy_of_ones_own():
    fit = cbm.Wiener("w", 100, drift=1.0, diffusion=3.0).fit()
    readings = pd.DataFrame({"unit": ["a", "b"], "time": 40.0, "w": [30.0, 75.0]})
    work = decide.next_action(fit, readings, COSTS, plan=Alarm())
    assert list(work["action"]) == ["inspect", "replace"] and list(work["at"]) == [60, 40]
    wear = np.random.default_rng(0).normal(0.1, 3 * 0.1**0.5, (3000, 3400)).cumsum(axis=1)
    life = 0.1 * ((wear >= 99.45).argmax(axis=1) + 1)  # less what is missed between steps
    seen = wear[:, 199::200] >= 70
    found = np.where(seen.any(axis=1), 20.0 * (seen.argmax(axis=1) + 1), np.inf)
    share, length = (life < found).mean(), np.minimum(life, found).mean()
    spares = fleet.forecast_demand(fit, 2, period=2e4, periods=1, policy=Alarm(), seed=1)
    plant = plant_of(fit, cbm.Costs(1, 5), 2)
    run = fleet.simulate(plant, Alarm(), days=20_000, replications=50, seed=1)
    for events, failures in (
        (spares.demand.mean().item(), spares.failures.mean().item()),
        run.totals()["mean"][["events", "failures"]],
    ):
        assert events / 2 == approx(2e4 / length, rel=0.03)
        assert failures / events == approx(share, abs=0.035)


@pytest.mark.parametrize(
    ("plan", "error", "words"),
    [
        (extend.Policy(), TypeError, "define wait"),
        (Monthly, TypeError, "is a class"),
        ("soon", ValueError, "must be a replacement age"),
        (type("Bad", (extend.Policy,), {"wait": lambda *_: [1, 2, 3]})(), ValueError, "each unit"),
        (Alarm(), TypeError, "degradation model"),
        (decide.choose(FIT.life(), lambda x, n: x.mean() * n, n=[1, 2]), ValueError, "`age`"),
    ],
    ids=["empty", "class", "text", "shape", "readings", "option"],
)
def test_what_cannot_be_followed_is_refused_by_name(plan, error, words):
    with pytest.raises(error, match=words):
        decide.next_action(FIT, UNITS, COSTS, plan=plan)
    with pytest.raises(error, match=words):
        fleet.forecast_demand(FIT, UNITS, period=10, policy=plan)


CALENDAR = {
    "block": lambda life: decide.block_replacement(life, COSTS),
    "shutdown": lambda life: decide.shutdown_replacement(life, COSTS, every=35),
    "tests": lambda life: decide.failure_finding(life, COSTS),
}


@pytest.mark.parametrize("name", CALENDAR)
def test_the_plant_spends_what_a_calendar_plan_predicts(name):
    plan, rng = CALENDAR[name](FIT.life()), np.random.default_rng(0)
    assert isinstance(plan, extend.Policy)

    def draw(size):
        return 100 * rng.weibull(2.5, size)

    if name == "tests":
        ledger = calendars.with_tests(draw, COSTS, plan.best["interval"])
    else:
        dates = (35, plan.best["age"]) if name == "shutdown" else (plan.best["interval"], 0)
        ledger = calendars.at_dates(draw, COSTS, *dates)
    run = fleet.simulate(plant_of(FIT), plan, days=8000, replications=100, seed=1)
    settled = run.days["cost"][:, 500:].mean().item() / 10
    assert settled == approx(plan.expected, rel=0.015)
    assert settled == approx(ledger.rate()[0], rel=0.02)
    assert run.mix["hours"].sum().item() == approx(run.days["downtime"].sum().item(), rel=0.002)


def test_a_calendar_plan_can_begin_in_a_later_period():
    lasting, free = cbm.Weibull(2.5, 1e6).fit(), cbm.Costs(1, 5)
    plan = decide.shutdown_replacement(FIT.life(), free, every=35, first=10)
    mix = [(0, "run_to_failure"), (100, plan)]
    run = fleet.simulate(plant_of(lasting, free, 1), mix, days=240, replications=5, seed=1)
    stay = 35 * math.ceil(plan.best["age"] / 35)
    days = np.flatnonzero(run.days["events"].mean("replication").to_numpy())
    assert list(days) == approx(np.arange(110, 240, stay), abs=1)


@pytest.mark.parametrize("repair", ["minimal", "kijima1", "kijima2"])
@pytest.mark.parametrize("overhaul_at", [math.inf, 180.0])
def test_repairs_are_not_taken_for_renewals(repair, overhaul_at):
    carry_over = 1.0 if repair == "minimal" else 0.6
    fit = cbm.Repairable(2.5, 100.0, repair, None if repair == "minimal" else carry_over).fit()
    rng, spans = np.random.default_rng(0), [500] if math.isinf(overhaul_at) else [180, 180, 140]
    process = 2.5, 100.0, carry_over, repair
    expected = sum(len(repairs.history(rng, x, *process)) for x in spans * 1500) / 1500
    if repair == "minimal" and math.isinf(overhaul_at):
        assert expected == approx(55.9, rel=0.015)
    forecast = fleet.forecast_demand(fit, 3, period=500, periods=1, policy=overhaul_at, seed=1)
    assert forecast.failures.mean().item() / 3 == approx(expected, rel=0.04)
    assert (forecast.planned == 3 * (len(spans) - 1)).all()
    tactic = fleet.Tactic("time_based", age=overhaul_at)
    plan = decide.choose(fit.life(), lambda life, age: life.mean(), age=[overhaul_at])
    for mix in (tactic, plan):
        run = fleet.simulate(plant_of(fit, cbm.Costs(5, 1), 3), mix, days=500, seed=1)
        events, failures = run.totals()["mean"][["events", "failures"]] / 3
        assert failures == approx(expected, rel=0.04)
        assert events - failures == approx(len(spans) - 1)


def test_repaired_assets_get_order_dates_and_an_overhaul_that_costs_what_it_says():
    fit, costs = cbm.Repairable(2.5, 100.0).fit(), cbm.Costs(500, 100, 0, 2, 0.5, downtime_cost=10)
    plan = decide.overhaul(fit, costs)
    table = pd.DataFrame({"unit": "a", "time": [30.0, 80.0], "failed": [1, 0]})
    orders = fleet.order_dates(fit, table, lead_time=1, risk=0.2, policy=plan)
    assert orders["needed_in"][0] == approx(100 * (0.8**2.5 - math.log(0.8)) ** 0.4 - 80, rel=1e-3)
    run = fleet.simulate(plant_of(fit, costs), plan, days=20_000, replications=30, seed=1)
    assert run.cost.mean() / 10 / 20_000 == approx(plan.expected, rel=0.015)


def test_a_plan_for_other_units_is_followed_with_a_caveat():
    repaired = cbm.Repairable(2.5, 100.0).fit()
    block = decide.block_replacement(FIT.life(), COSTS, first=5)
    work = decide.next_action(repaired, UNITS, COSTS, plan=block)
    assert list(work["at"]) == approx([15, 95]) and set(work["action"]) == {"overhaul"}
    run = fleet.simulate(plant_of(repaired), block, days=50, replications=2)
    forecast = fleet.forecast_demand(repaired, 3, period=10, policy=block)
    for caveats in (work.attrs["caveats"], run.caveats, forecast.caveats):
        assert any("decide.overhaul" in x.remedy for x in caveats)
