"""Loads that change within a unit, and groups of units."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import bayescbm as cbm
from bayescbm.errors import DataError, silenced
from tests.simulated import cases
from tests.simulated.wear import brownian

pytestmark = pytest.mark.slow

KNOWN = {"drift": 0.2, "drift_spread": 0.06, "diffusion": 0.2, "start": 0}
LOAD = {"covariates": ["load"], "coefficients": {"load": 0.7}}
PAST = pd.DataFrame({"unit": "N", "time": [0, 100, 200], "wear": [0, 20, 40.0]})
COSTS = cbm.Costs(1, 6, 0.02)


def median(life):
    return life.predictive().quantile(0.5).to_numpy().squeeze()


@pytest.fixture(scope="module")
def known():
    return cbm.Wiener("wear", 100, **LOAD, **KNOWN).fit()


def test_a_load_that_doubles_tomorrow_leaves_the_past_alone(known):
    loads = pd.DataFrame({"unit": "N", "time": [0, 200], "load": [0, 1]})
    for life in (
        known.remaining_life(PAST.assign(load=[0, 0, 1])),
        known.remaining_life(PAST.assign(load=0), ahead={"load": 1}),
        known.remaining_life(PAST.assign(load=0), ahead={"load": {"N": 1}}),
        known.remaining_life(PAST.tail(1).assign(load=0), ahead={"load": 1}),
        known.remaining_life([PAST, loads]),
        known.remaining_life(pd.concat([PAST, loads])),
    ):
        assert median(life) == approx(149, rel=0.03)


def test_the_usual_load_wears_as_fast_as_the_past_did(known):
    table = PAST.assign(load=[1.5, -1.5, 0])
    usual = known.remaining_life(table, ahead={"load": "usual"})
    steady = np.log(np.cosh(0.7 * 1.5)) / 0.7
    assert median(usual) == approx(median(known.remaining_life(PAST.assign(load=steady))), rel=1e-3)


def test_derating_puts_the_next_job_off(known):
    table = PAST.assign(load=1)
    usual, eased = (
        cbm.decide.next_action(known, table, COSTS, ahead=x) for x in (None, {"load": 0})
    )
    assert eased["remaining_life"][0] == approx(np.exp(0.7) * usual["remaining_life"][0], rel=0.01)
    assert eased["at"][0] - 200 > 1.5 * (usual["at"][0] - 200)


@pytest.mark.parametrize(
    ("ahead", "words"),
    [
        ({"lode": 1}, "Did you mean 'load'"),
        ({"load": "high"}, "ahead"),
        ({"load": {"M": 1}}, "no unit"),
    ],
)
def test_a_wrong_load_ahead_is_refused(known, ahead, words):
    with pytest.raises(ValueError, match=words):
        known.remaining_life(PAST.assign(load=0), ahead=ahead)


def test_a_curve_goes_on_from_the_age_that_its_loads_have_made():
    curve = {"drift": 0.02, "power": 1.6, "diffusion": 0.5, "start": 0}
    fit = cbm.Wiener("wear", 100, "power", **LOAD, **curve).fit()
    table = pd.DataFrame(
        {"unit": 1, "time": [0, 30, 60], "wear": [0, 14, 25.0], "load": [1, 0, -1]}
    )
    rng, worn, waits = np.random.default_rng(0), 30 * np.exp(0.7) + 30, np.arange(0, 200, 0.2)
    level = 25 + 0.02 * ((worn + waits) ** 1.6 - worn**1.6)
    lives = [brownian(rng, waits, level, 0.5, 100)[1] * np.exp(0.7) for _ in range(3000)]
    found = fit.remaining_life(table).predictive().quantile([0.1, 0.5, 0.9]).to_numpy()[0]
    assert found == approx(np.quantile(lives, [0.1, 0.5, 0.9]), rel=0.01)


def test_the_likelihood_is_that_of_steps_on_the_clock():
    loads = pd.DataFrame({"unit": "N", "time": [0, 50, 130, 260, 400], "load": [0, 1, -1, 0.5, 9]})
    lives = pd.DataFrame({"unit": ["N"], "time": 390.0, "failed": 1})
    model = cbm.Wiener("wear", 100, covariates="load", drift=0.2, diffusion=0.4, start=0)
    speeds = np.exp(0.7 * loads["load"][:4].to_numpy())
    clock = np.append(0, np.cumsum(speeds * np.diff(loads["time"])))
    steps = np.diff(np.interp([0, 100, 200, 390], loads["time"], clock))
    read = stats.norm.logpdf(20, 0.2 * steps[:2], 0.4 * np.sqrt(steps[:2])).sum()
    shape = (60 / 0.4) ** 2
    failing = stats.invgauss.logpdf(steps[2], 300 / shape, scale=shape) + np.log(speeds[-1])
    found = model.loglik(lives, [PAST, loads], coefficients={"load": 0.7})
    assert found == approx(read + failing, abs=1e-3)


@pytest.mark.parametrize("name", ["gamma_process", "general_path", "paris", "onset"])
def test_every_process_goes_by_the_one_clock(name):
    case = cases()[name]
    truth, _, readings = case.draw(0)
    plain = case.model.with_parameters(truth)
    wear = getattr(plain, "model", plain)
    loaded = replace(wear, **LOAD)
    loaded = replace(plain, model=loaded) if wear is not plain else loaded
    # A load that doubles the speed until the clock reads `turn`, and is then taken off.
    turn = readings["time"].quantile(0.9) + 0.01
    ages = np.where(readings["time"] < turn, readings["time"] / 2, readings["time"] - turn / 2)
    loads = pd.DataFrame({"time": [0, turn / 2], "load": [np.log(2) / 0.7, 0]})
    loads = readings[["unit"]].drop_duplicates().merge(loads, how="cross")
    found = loaded.loglik(None, [readings.assign(time=ages), loads])
    right, ignored = (plain.loglik(None, x) for x in (readings, readings.assign(time=ages)))
    # Paris smooths its readings, and Onset places its grid, by the calendar. That moves it.
    assert found == approx(right, abs=1.0 if name in ("paris", "onset") else 0.01)
    assert ignored < right - 10


def test_a_fit_remembers_the_loads_of_its_running_units():
    case = cases()["wiener_changing_loads"]
    _, lives, readings = case.draw(0)
    running = lives["unit"][lives["failed"] == 0].iloc[0]
    with silenced():
        fit = case.model.fit(lives, readings, seed=1, draws=200, chains=2)
    own = readings[readings["unit"] == running]
    whole = median(fit.remaining_life(own))
    assert median(fit.remaining_life(own.drop(columns="load"))) == approx(whole)
    assert median(fit.remaining_life(own.assign(load=own["load"].iloc[-1]))) != approx(whole)
    with pytest.raises(ValueError, match="cannot change"):
        case.model.build(lives, readings, latent=True)


def test_tables_that_disagree_at_one_age_are_refused(known):
    with pytest.raises(DataError, match="different readings"):
        known.remaining_life([PAST.assign(load=0), PAST[["unit", "time"]].assign(load=1)])


@pytest.fixture(scope="module")
def sites():
    rng, rows = np.random.default_rng(0), []
    for unit in range(12):
        site, drift = [("north", 0.5), ("south", 1.0), ("east", 2.0)][unit % 3]
        wear = np.cumsum(rng.normal(4 * drift * rng.lognormal(0, 0.05), 0.6, 10))
        rows += [(unit, 4.0 * at, x, site) for at, x in enumerate([0, *wear])]
    readings = pd.DataFrame(rows, columns=["unit", "time", "wear", "site"])
    with silenced():
        return cbm.Wiener("wear", 100, by="site").fit(None, readings, seed=1, draws=300, chains=2)


def test_each_site_has_its_own_life_and_a_new_one_is_in_doubt(sites):
    assert median(sites.life(group=["north", "south", "east"])) == approx([200, 100, 50], rel=0.1)
    assert median(sites.life(group="east")) == approx(50, rel=0.1)
    known, new = (sites.life(group=x).predictive().quantile([0.05, 0.95]) for x in ("south", None))
    assert new[1] / new[0] > 2 * known[1] / known[0]
    assert sites.checks()["passed"].all() and "speed[east]" in sites.summary().index
    assert cbm.plots.group_lives(sites).get_yticklabels()[0].get_text() == "east"
    with pytest.raises(ValueError, match="Did you mean 'south'"):
        sites.life(group="sout")


def test_units_take_the_life_of_their_site(sites):
    new = pd.DataFrame({"unit": list("abc"), "time": 0.0, "site": ["north", "east", "North"]})
    life = sites.remaining_life(new)
    assert median(life)[:2] == approx([200, 50], rel=0.1)
    assert "Is 'North' meant as 'north'?" in " ".join(life.caveats)
    by_name = sites.remaining_life(sites.readings.query("unit == 0").drop(columns="site"))
    assert median(by_name) == approx(160, rel=0.15)
    with pytest.raises(DataError, match="'site' is missing for 'a'"):
        sites.remaining_life(new.drop(columns="site"))


def test_spares_follow_each_site(sites):
    for site, life in (("north", 200), ("east", 50)):
        units = pd.DataFrame({"unit": range(100, 120), "time": 0.0, "site": site})
        found = cbm.fleet.forecast_demand(sites, units, period=1000, periods=1, seed=1)
        assert found.to_dict()["expected"] == approx(20 * (1000 / life - 0.5), rel=0.15)
