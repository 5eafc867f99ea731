"""Every kind of fit with every decision, the work list, spares and plant.

Each pair agrees with a separate simulation, or is refused with the name of what to use. The
policies that act on readings of risk, grades or beliefs are followed in `test_one_policy.py`.
"""

import math
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pytest import approx

import bayescbm as cbm
from bayescbm import decide, extend, fleet
from bayescbm.errors import silenced
from tests.simulated import calendars, cases, cracks, joint, repairs, stages, wear

COSTS = cbm.Costs(100, 700, inspection=4, downtime_cost=200)
POOL, BATCHES = 4000, 8
SIGNALS = {
    "wiener": wear.wiener_unit,
    "gamma_process": wear.gamma_unit,
    "general_path": wear.path_unit,
    "learnt_path": wear.learnt_unit,
}
QUICK = ("weibull", "modes", "pooled", "three_stages", "wiener", "ensemble", "repairs")
SLOW = ("lognormal", "normal_update", "hazards", "gamma_process", "general_path", "learnt_path")
SLOW += ("joint", "paris", "onset", "serviced", "gamma", "log_logistic", "gompertz", "custom")
every_fit = pytest.mark.parametrize(
    "name", [*QUICK, *(pytest.param(x, marks=pytest.mark.slow) for x in SLOW)]
)


class World(NamedTuple):
    """A fit, and lives simulated apart from it: a row for each equally likely fleet."""

    fit: object
    lives: np.ndarray
    signal: np.ndarray | None = None  # of the first row's units, at every whole age
    new: dict | None = None  # further columns of a new unit

    @property
    def unit(self):
        """A table of one new unit, which has not been read."""
        unread = {"wear": np.nan, "size": np.nan, "grade": None}
        return pd.DataFrame({"unit": ["new"], "time": 0.0} | unread | (self.new or {}))

    @property
    def life(self):
        return self.fit.life(**{"group": self.new["site"]} if "site" in (self.new or {}) else {})


OWN_LIVES = pd.DataFrame({"time": [40.0, 70, 85, 100, 120, 150], "failed": 1})


def own_graph(lives, readings):
    with pm.Model() as model:
        pm.Weibull("time", 2.5, pm.LogNormal("scale", 4.6, 0.3), observed=lives["time"])
    return model


def own_life(posterior):
    return cbm.Life.from_distribution("weibull_min", c=2.5, scale=posterior["scale"])


def at_truth(name):
    case = cases()[name]
    truth, *tables = case.draw(0)
    return truth, case.model.with_parameters(truth).fit(*tables)


@cache
@silenced()
def world(name):
    rng = np.random.default_rng(0)
    weibull = 100 * rng.weibull(2.5, (1, 10 * POOL))
    if name in SIGNALS:
        truth, fit = at_truth(name)
        units = ((x[::10], life) for x, life in (SIGNALS[name](truth, rng) for _ in range(POOL)))
        signal, lives = map(np.array, zip(*units, strict=True))
        return World(fit, lives[None], rng.normal(signal, truth.get("noise", 0.0)))
    if name == "paris":
        truth, fit = at_truth(name)
        return World(fit, np.array([[cracks.crack(truth, rng)[2] for _ in range(POOL)]]))
    if name == "onset":
        line = cbm.Wiener("wear", 60, drift=1.0, diffusion=1.5)
        fit = cbm.Onset(line, onset=40.0, onset_spread=0.3, healthy_noise=1.0).fit()
        size = (1, 10 * POOL)
        return World(fit, 40 * rng.lognormal(0, 0.3, size) + rng.wald(60, 1600, size))
    if name == "joint":
        truth = joint.signals([1.0, 0.5])
        lives = truth.lives(truth.paths(2 * POOL, rng), rng, steps=600).clip(max=600)
        return World(truth.model().fit(), lives[None])
    if name == "serviced":  # under plans with no service. Those with some are in test_serviced.py
        fit = cbm.Serviced(cbm.Wiener("wear", 60, drift=1.0, diffusion=1.5), 0.5).fit()
        return World(fit, rng.wald(60, 1600, weibull.shape))
    if name == "pooled":
        fit = cbm.load(Path(__file__).parent / "saved_fits/3f78508/weibull_pooled.nc").thin(4)
        draws = fit.posterior.isel(group=0)
        shape, scale = (draws[x].to_numpy().reshape(-1, 1) for x in ("shape", "scale"))
        return World(fit, scale * rng.weibull(shape, (4, POOL)), new={"site": draws.group.item()})
    if name == "ensemble":
        members = [cbm.Weibull(2.5, 100.0), cbm.Wiener("wear", 60, drift=1.0, diffusion=1.5)]
        lives = np.vstack([weibull, rng.wald(60, 1600, weibull.shape)])
        return World(cbm.Ensemble(members).fit(), lives)
    if name == "hazards":
        lives = pd.DataFrame({"unit": range(400), "time": 1.0, "failed": 0, "z": 1.0})
        fit = cbm.WeibullPHM(["z"], 2.5, 100.0, {"z": 1.0}).fit(lives)
        return World(fit, weibull * np.exp(-1 / 2.5), new={"z": 1.0})
    if name == "normal_update":
        fit = cbm.NormalUpdate(50, 35).fit(cbm.datasets.ball_mill(), seed=1).thin(4)
        mean, sd = (fit.posterior[x].to_numpy().reshape(-1, 1) for x in ("mean", "sd"))
        sigma = np.sqrt(np.log1p((sd / mean) ** 2))
        return World(fit, mean * rng.lognormal(-(sigma**2) / 2, sigma, (4, POOL)))
    if name == "custom":
        fit = cbm.Custom(own_graph, own_life).fit(OWN_LIVES, seed=1, draws=100).thin(4)
        scale = fit.posterior["scale"].to_numpy().reshape(-1, 1)
        return World(fit, scale * rng.weibull(2.5, (4, POOL)))
    graded = stages.PRINTED | {"detection": 0.6}
    two = cbm.FailureModes(["a", "b"], {"a": 2.5, "b": 1.0}, {"a": 100.0, "b": 900.0})
    model, lives = {
        "weibull": (cbm.Weibull(2.5, 100.0), weibull),
        "lognormal": (cbm.LogNormal(0.3, 100.0), 100 * rng.lognormal(0, 0.3, weibull.shape)),
        "gamma": (cbm.Gamma(5.0, 20.0), rng.gamma(5, 20, weibull.shape)),
        "log_logistic": (
            cbm.LogLogistic(6.0, 100.0),
            100 * np.exp(rng.logistic(0, 1 / 6, weibull.shape)),
        ),
        "gompertz": (
            cbm.Gompertz(0.05, 35.0),
            35 * np.log1p(rng.exponential(20, weibull.shape)),
        ),
        "modes": (two, np.minimum(weibull, rng.exponential(900, weibull.shape))),
        "three_stages": (
            stages.known(graded),
            stages.durations(graded, 10 * POOL, rng).sum(0)[None],
        ),
        "repairs": (cbm.Repairable(2.5, 100.0), weibull),
    }[name]
    return World(model.fit(), lives)


def test_every_family_is_here():
    families = {name for name in cbm.__all__ if hasattr(getattr(cbm, name), "fit_records")}
    crossed = {"Weibull", "LogNormal", "NormalUpdate", "FailureModes", "WeibullPHM", "ThreeStage"}
    crossed |= {"Wiener", "GammaProcess", "GeneralPath", "Paris", "Onset", "Ensemble", "Repairable"}
    crossed |= {"JointModel", "Serviced", "Gamma", "LogLogistic", "Gompertz", "Custom"}
    assert families == crossed
    assert set(DECISIONS) | {"choose", "next_action", "with_dates"} == set(decide.__all__)


def agrees(found, statistic, pool, slack=0.01, floor=0.0):
    """Set figures beside a statistic of the simulated units, with its error from batches."""
    batches = np.array([statistic(x) for x in np.array_split(pool, BATCHES, axis=1)])
    error = batches.std(axis=0, ddof=1) / math.sqrt(BATCHES)
    true = batches.mean(axis=0)
    assert np.all(np.abs(found - true) <= 5 * error + slack * np.abs(true).max() + floor), (
        found,
        true,
    )


def counts(cycle, horizon, size=3000):
    """Give the planned jobs and failures of a position. `cycle(clock)` gives their next ones."""
    clock, total = np.zeros(size), np.zeros(2)
    while (clock <= horizon).any():
        length, failed = cycle(clock)
        clock = clock + length
        total += [np.sum((clock <= horizon) & x) for x in (~failed, failed)]
    return total / size


def assert_followed(found, plan, cycle_of, pool, horizon):
    """The spares and the plant must do the jobs that units from the pool would need."""
    units = found.unit.assign(count=4)
    forecast = fleet.forecast_demand(
        found.fit, units, period=horizon, periods=1, policy=plan, seed=1
    )
    events = {"failure": fleet.Event(cost=7), "planned": fleet.Event(cost=1)}
    part = fleet.Component(
        "part", found.life if "site" in (found.new or {}) else found.fit, 4, **events
    )
    totals = fleet.simulate(fleet.Plant([part]), plan, days=horizon, seed=1).totals()["mean"]
    jobs = [
        [forecast.planned.mean().item(), forecast.failures.mean().item()],
        [totals["events"] - totals["failures"], totals["failures"]],
    ]

    def statistic(units):
        return np.mean([counts(cycle_of(row), horizon) for row in units], axis=0)

    agrees(np.array(jobs) / 4, statistic, pool, slack=0.02)


def drawing(lives, seed=0):
    rng = np.random.default_rng(seed)
    return lambda size: lives[rng.integers(len(lives), size=size)]


@every_fit
@pytest.mark.parametrize("policy", ["age", "block", "shutdown", "tests"])
def test_a_plan_without_readings(name, policy):
    found = world(name)
    every = float(np.median(found.lives)) / 3.3
    choose = {
        "age": decide.age_replacement,
        "block": decide.block_replacement,
        "shutdown": lambda life, costs: decide.shutdown_replacement(life, costs, every),
        "tests": decide.failure_finding,
    }[policy]
    if name == "repairs":
        with pytest.raises(ValueError, match=r"decide\.overhaul"):
            choose(found.life, COSTS)
        return
    plan = choose(found.life.thin(40), COSTS)
    (best,) = plan.best.values()
    dates = {"block": (best, 0.0), "shutdown": (every, best)}.get(policy)

    def wait(clock):
        if dates is None or math.isinf(best):
            return np.full(clock.shape, best if policy == "age" else math.inf)
        return np.ceil((clock + max(dates[1], 1e-6)) / dates[0] - 1e-9) * dates[0] - clock

    def cycle_of(lives):
        draw = drawing(lives)

        def cycle(clock):
            life, planned = draw(clock.size), wait(clock)
            life = np.ceil(life / best) * best if policy == "tests" else life
            return np.minimum(life, planned), life < planned

        return cycle

    def rate(lives):
        if policy == "tests":
            return calendars.with_tests(drawing(lives), COSTS, best, 4000).rate()[0]
        if dates and math.isfinite(best):
            return calendars.at_dates(drawing(lives), COSTS, *dates, 4000).rate()[0]
        return np.where(lives < best, 700, 100).sum() / np.minimum(lives, best).sum()

    agrees(plan.expected, lambda pool: np.mean([rate(x) for x in pool]), found.lives)
    job = decide.next_action(found.fit, found.unit, COSTS, plan=plan).iloc[0]
    assert job["at"] == approx(best if policy == "tests" else wait(np.zeros(1)).item())
    within = job["at"] if math.isfinite(job["at"]) else job["risk_within"]
    agrees(
        job["risk"], lambda pool: np.mean(pool < within), found.lives, slack=0.03, floor=2 / POOL
    )
    assert_followed(found, plan, cycle_of, found.lives, int(10.4 * every))


@pytest.mark.parametrize(
    "name", [x if x in QUICK else pytest.param(x, marks=pytest.mark.slow) for x in SIGNALS]
)
@pytest.mark.parametrize("policy", ["periodic", "to catch defects"])
def test_a_plan_that_inspects_at_intervals(name, policy):
    found, chance = world(name), 1.0
    if policy == "periodic":
        plan = decide.periodic_inspection(found.fit, COSTS, units=8000)
        interval, level = plan.best.values()
    else:
        chance, level = 0.7, 70.0
        plan = decide.inspection_interval(found.fit, level, catch=0.8, detection=chance)
        interval = plan.interval
    visits = interval * np.arange(1, 600 // interval)
    # Each visit reads the signal at the nearest whole age.
    shows = found.signal[:, visits.round().astype(int)] >= level
    shows &= np.random.default_rng(1).random(shows.shape) < chance
    caught = np.where(shows.any(axis=1), visits[shows.argmax(axis=1)], np.inf)
    pool = np.stack([np.minimum(found.lives[0], caught), found.lives[0] < caught], axis=-1)[None]

    def rate(units):
        length, failed = units[0].T
        looks = np.floor(length / interval + 1e-9)
        return (100 + 600 * failed + COSTS.inspection * looks).sum() / length.sum()

    def cycle_of(units):
        draw = drawing(units)
        return lambda clock: ((x := draw(clock.size))[:, 0], x[:, 1] > 0)

    if policy == "periodic":
        agrees(plan.expected, rate, pool, slack=0.03)
    work = decide.next_action(found.fit, found.unit, COSTS, plan=plan)
    assert (work["action"][0], work["at"][0]) == ("inspect", approx(interval))
    assert_followed(found, plan, cycle_of, pool, 400)


@every_fit
def test_a_part_of_a_machine(name):
    found = world(name)
    if name == "repairs":
        return
    plan = decide.group_replacement({"part": (found.life.thin(40), cbm.Costs(50, 650))}, setup=50)
    age = plan.best["part"]["age"]

    def rate(pool):
        return np.mean(np.where(pool < age, 700, 100).sum(1) / np.minimum(pool, age).sum(1))

    agrees(plan.expected, rate, found.lives)
    new = decide.shutdown_scope({"part": (found.fit, COSTS)}, found.unit.assign(part="part"), 30)
    assert new["gain"][0] == approx(-100, abs=10)


def test_an_overhaul():
    found, rng = world("repairs"), np.random.default_rng(0)
    plan = decide.overhaul(found.fit, COSTS)
    age = plan.best["age"]
    mended = np.array([[len(repairs.history(rng, age, 2.5, 100.0)) for _ in range(10 * POOL)]])
    agrees(plan.expected, lambda x: (100 + 700 * x.mean()) / age, mended)
    job = decide.next_action(found.fit, pd.DataFrame({"time": [0.0]}), COSTS).iloc[0]
    assert (job["action"], job["at"]) == ("overhaul", approx(age))
    agrees(job["risk"], lambda x: np.mean(x > 0), mended)
    forecast = fleet.forecast_demand(
        found.fit, 9, period=4.001 * age, periods=1, policy=plan, seed=1
    )
    agrees(forecast.failures.mean().item() / 36, np.mean, mended, slack=0.05)


WEARING = {"serviced", *SIGNALS, "paris", "onset"}
RENEWED = {*QUICK, *SLOW} - {"repairs"}
# For each decision: the fits that it takes, and a call of it.
NEW_PART = pd.DataFrame({"part": ["a"], "time": 0.0})
DECISIONS = {
    "age_replacement": (RENEWED, lambda x: decide.age_replacement(x.life(), COSTS)),
    "block_replacement": (RENEWED, lambda x: decide.block_replacement(x.life(), COSTS)),
    "shutdown_replacement": (RENEWED, lambda x: decide.shutdown_replacement(x.life(), COSTS, 30)),
    "failure_finding": (RENEWED, lambda x: decide.failure_finding(x.life(), COSTS)),
    "group_replacement": (RENEWED, lambda x: decide.group_replacement({"a": (x, COSTS)}, 50)),
    "shutdown_scope": (RENEWED, lambda x: decide.shutdown_scope({"a": (x, COSTS)}, NEW_PART, 30)),
    "compare_with_history": (RENEWED, lambda x: decide.compare_with_history(x, COSTS)),
    "compare_policies": ({*RENEWED, "repairs"}, None),
    "value_of_information": ({*RENEWED, "repairs"}, None),
    "mode_removal": ({"modes"}, lambda x: decide.mode_removal(x.life(), COSTS)),
    "overhaul": ({"repairs"}, lambda x: decide.overhaul(x, COSTS)),
    "expected_repairs": ({"repairs"}, lambda x: decide.expected_repairs(x, within=9)),
    "control_limit": ({"hazards"}, lambda x: decide.control_limit(x, COSTS)),
    "replay_limits": ({"hazards"}, lambda x: decide.replay_limits(x, COSTS)),
    "inspect_and_replace": ({"three_stages"}, lambda x: decide.inspect_and_replace(x, COSTS)),
    "compare_stage_policies": ({"three_stages"}, lambda x: decide.compare_stage_policies(x, COSTS)),
    "periodic_inspection": (WEARING, lambda x: decide.periodic_inspection(x, COSTS, units=500)),
    "adaptive_inspection": ({*WEARING, "joint"}, lambda x: decide.adaptive_inspection(x, COSTS)),
    "compare_monitoring": (WEARING, lambda x: decide.compare_monitoring(x, COSTS)),
    "servicing": ({"serviced"}, lambda x: decide.servicing(x, COSTS, service=9)),
    "pf_interval": (WEARING, lambda x: decide.pf_interval(x, 50)),
    "inspection_interval": (WEARING, lambda x: decide.inspection_interval(x, 50)),
}


@every_fit
def test_a_decision_refuses_a_fit_that_it_does_not_suit_and_names_another(name):
    for suited, call in DECISIONS.values():
        if name not in suited:
            with pytest.raises((TypeError, ValueError), match=r"decide\.\w+"):
                call(world(name).fit)


@cache
def plan_on(name, decision):
    return DECISIONS[decision][1](world(name).fit)


@every_fit
def test_a_plan_for_readings_is_refused_by_units_that_have_no_such_readings(name):
    fit, new = world(name).fit, world(name).unit
    part = fleet.Component("part", fit, failure=fleet.Event(), planned=fleet.Event())
    for home, decision in (
        ("three_stages", "inspect_and_replace"),
        ("wiener", "periodic_inspection"),
    ):
        if name in DECISIONS[decision][0]:
            continue
        plan = plan_on(home, decision)
        assert isinstance(plan, extend.Policy)
        for follow in (
            lambda plan: decide.next_action(fit, new, COSTS, plan=plan),
            lambda plan: fleet.forecast_demand(fit, 2, period=9, policy=plan),
            lambda plan: fleet.order_dates(fit, new, lead_time=9, policy=plan),
            lambda plan: fleet.simulate(fleet.Plant([part]), plan, days=9),
        ):
            with pytest.raises(TypeError, match=r"decide\.\w+"):
                follow(plan)
