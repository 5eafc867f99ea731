"""The joint model, against paths and lives that are simulated without it."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytensor
import pytest
from pytest import approx
from scipy import special, stats

import bayescbm as cbm
from bayescbm.errors import silenced
from bayescbm.inference.compiled import INTERPRETED
from tests.simulated.joint import World, signals

pytestmark = pytest.mark.slow

CURVED = World(
    ("iron", "water"),
    np.array([[10.0, 0.1, 1e-3], [0.5, -2e-3, 0.0]]),
    np.array([[2.0, 0.04, 3e-4], [0.1, 1e-3, 1e-5]]),
    0.6 * np.eye(6) + 0.4,
    np.array([3.0, 0.1]),
    np.array([0.15, -3.0]),
    1.4,
    500.0,
    load=0.5,
)
# A failure, a suspension that entered late, a failure found later, and a unit never read.
LIVES = pd.DataFrame(
    {
        "unit": list("pqrs"),
        "lower": [80.0, 90, 60, 70],
        "upper": [80.0, np.nan, 75, 70],
        "entry": [0.0, 55, 0, 0],
        "load": [1.0, 1, -1, 0],
    }
)
READINGS = pd.DataFrame(
    {
        "unit": list("pppqqrr"),
        "time": [0.0, 30, 70, 55, 85, 10, 60],
        "iron": [9.0, 15, 24, 17, np.nan, 14, 21],
        "water": [0.55, np.nan, 0.3, 0.45, 0.4, np.nan, 0.5],
    }
)


@cache
def brute_force(unit, size=60_000):
    """Give paths from their prior, the log-likelihood of a unit's readings, and its hazard."""
    paths, rows = CURVED.paths(size, np.random.default_rng(0)), READINGS[READINGS["unit"] == unit]
    levels = paths @ rows["time"].to_numpy() ** np.arange(3)[:, None]
    logs = stats.norm.logpdf(rows[["iron", "water"]].T, levels, CURVED.noise[:, None])
    risk = np.einsum("m,umq->uq", CURVED.association, paths)
    risk[:, 0] += CURVED.load * LIVES.set_index("unit")["load"][unit]

    def hazard(age):
        edges = np.linspace(0, age, 61)
        factors = np.exp(risk @ ((edges[1:] + edges[:-1]) / 2) ** np.arange(3)[:, None])
        return factors @ np.diff((edges / CURVED.scale) ** CURVED.shape)

    return paths, np.nansum(logs, axis=(1, 2)), hazard, risk


def likelihoods():
    found = []
    for unit, lower, upper, entry, _ in LIVES.itertuples(index=False):
        _, logs, hazard, risk = brute_force(unit)
        life = np.exp(-hazard(lower))
        if lower == upper:
            by_age = CURVED.shape / lower * (lower / CURVED.scale) ** CURVED.shape
            life *= by_age * np.exp(risk @ lower ** np.arange(3))
        elif upper > lower:
            life -= np.exp(-hazard(upper))
        found.append(np.log(np.mean(np.exp(logs) * life) / np.exp(-hazard(entry)).mean()))
    return found


def test_the_likelihood_integrates_the_paths_out():
    assert CURVED.model().loglik(LIVES, READINGS) == approx(sum(likelihoods()), abs=0.1)


def test_the_graph_that_is_sampled_has_that_likelihood():
    model = CURVED.model()
    copies = range(512)
    records = model.tables(
        *(pd.concat(x.assign(unit=x["unit"] + str(n)) for n in copies) for x in (LIVES, READINGS))
    )
    model = model.ready_for(records)
    graph = model._write(model.inputs(records))
    terms = pytensor.function(graph.model.free_RVs, sum(graph.terms), mode=INTERPRETED)
    offsets = stats.qmc.MultivariateNormalQMC(np.zeros(6), seed=1).random(len(copies))
    logs = terms(offsets.T.reshape(3, 2, -1).repeat(4, axis=2)).reshape(-1, 4)
    assert special.logsumexp(logs, axis=0, b=1 / len(copies)) == approx(likelihoods(), abs=0.07)


def test_the_likelihood_of_pbc_is_surpyvals(public):
    tables = (pd.read_csv(public / f"pbc_{x}.csv") for x in ("lives", "readings"))
    values = {"start": 0.4929, "start_spread": 1.003, "slope": 0.185, "slope_spread": 0.1807}
    values |= {"correlation": 0.425, "noise": 0.3471, "shape": 1.022, "scale": 73.62}
    found = cbm.JointModel("log_bilirubin").loglik(*tables, association=1.24, **values)
    assert found == approx(-1919.243, abs=0.05)


def test_a_forecast_follows_the_readings_and_the_survival_since():
    fit, rows = CURVED.model().fit(), READINGS[READINGS["unit"] == "r"]
    table = pd.concat([rows, pd.DataFrame({"unit": ["r"], "time": 110.0})]).assign(load=-1.0)
    paths, logs, hazard, _ = brute_force("r")
    weights = special.softmax(logs - hazard(110))
    times = np.array([2.0, 10, 25, 50])
    true = [weights @ np.exp(hazard(110) - hazard(110 + x)) for x in times]
    assert fit.remaining_life(table).survival(times).squeeze().values == approx(true, abs=0.01)
    many = fit.posterior.isel(draw=np.zeros(2000, int)).assign_coords(draw=range(2000))
    effects = replace(fit, posterior=many).unit_effects(table).sel(measure="iron")
    level = paths[:, 0] @ 110.0 ** np.arange(3)
    assert effects["level"].mean() == approx(mean := weights @ level, abs=0.4)
    assert effects["level"].std() == approx(np.sqrt(weights @ (level - mean) ** 2), rel=0.1)


def test_a_new_units_life():
    rng = np.random.default_rng(0)
    lives = CURVED.lives(CURVED.paths(8000, rng), rng, 1.0, steps=600)
    ages = CURVED.model().fit().life(load=1.0).quantile([0.02, 0.2, 0.5, 0.9]).values.ravel()
    assert (lives[:, None] < ages).mean(axis=0) == approx([0.02, 0.2, 0.5, 0.9], abs=0.02)


@cache
@silenced()
def fitted():
    """Of three signals, one matters. Its noise is as large as the spread of its true levels."""
    tables = signals([1.0, 0, 0], noise=1.0).fleet(120, np.random.default_rng(0), blanks=0.2)
    return cbm.JointModel(["a", "b", "c"]).fit(*tables, seed=1, draws=300, chains=2)


def test_the_association_is_recovered_and_useless_signals_are_shrunk():
    draws = fitted().posterior["association"].stack(sample=["chain", "draw"])
    assert abs(draws[0].mean() - 1) < 3.5 * draws[0].std() < 0.8
    assert np.abs(draws[1:].median("sample")).max() < 0.3
    ax = cbm.plots.associations(fitted())
    assert ax.get_yticklabels()[-1].get_text() == "a"


def test_readings_count_once(tmp_path):
    fit = fitted()
    running = fit.readings[fit.readings["unit"].isin(fit.lives.query("failed == 0")["unit"])]
    assert np.isinf(fit.model.forecast(fit, running).resampling.effective).all()
    others = running.assign(unit=running["unit"] + 1000)
    assert np.isfinite(fit.model.forecast(fit, others).resampling.effective).any()
    fit.save(tmp_path / "fit.nc")
    back = cbm.load(tmp_path / "fit.nc")
    assert back.model == fit.model and "record" not in back.posterior.dims
    one, other = (x.remaining_life(others).predictive().quantile(0.5) for x in (fit, back))
    assert one.equals(other)


def test_forecasts_of_other_units_are_calibrated():
    world = signals([1.0, 0, 0], noise=1.0)
    tables = world.fleet(150, np.random.default_rng(1), watch=(599, 600))
    test = cbm.backtest(fitted(), *(x.assign(unit=x["unit"] + 1000) for x in tables), folds=None)
    assert 0.8 < test.coverage < 0.98


@pytest.mark.parametrize(
    ("fault", "failed"),
    [("none", []), ("bend", ["trend"]), ("spikes", ["noise"]), ("late", ["hazard"])],
)
def test_a_check_finds_each_fault(fault, failed):
    world, rng = signals([1.0]), np.random.default_rng(3)
    lives, readings = world.fleet(100, rng)
    readings["a"] += (fault == "bend") * np.sin(readings["time"] / 15)
    readings["a"] += (fault == "spikes") * 5 * (rng.random(len(readings)) < 0.03)
    model = world._replace(scale=world.scale * (3 if fault == "late" else 1)).model()
    with silenced():
        checks = model.from_posterior(model.fit().posterior, lives, readings).checks()
    assert list(checks.index[~checks["passed"]])[:1] == failed


@pytest.mark.parametrize(
    ("lives", "readings", "words"),
    [
        (LIVES, READINGS.drop(columns="water"), "water"),
        (LIVES, READINGS.assign(water=1.0), "never changes"),
        (LIVES, None, "has no readings"),
        (LIVES.drop(columns="unit"), READINGS, "unit"),
        (LIVES.assign(unit=list("ppqr")), READINGS, "several lives"),
        (LIVES.assign(count=2), READINGS, "stands only for itself"),
        (LIVES.drop(columns="load"), READINGS, "'load' is missing"),
        (LIVES, READINGS.assign(load=range(7)), "changes within"),
    ],
)
def test_bad_records_are_refused(lives, readings, words):
    with pytest.raises(cbm.DataError, match=words):
        cbm.JointModel(["iron", "water"], covariates=["load"]).fit(lives, readings)


@pytest.mark.parametrize(
    "options",
    [
        {"trend": "cubic"},
        {"noise": {"c": 1}},
        {"curvature": 1},
        {"correlation": -0.9},
        {"covariates": "a"},
    ],
)
def test_bad_options_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))[:5]):
        cbm.JointModel(["a", "b"], **options)


def test_a_learnt_trend_follows_the_fleets_curve():
    lives, readings = signals([1.0]).fleet(60, np.random.default_rng(0))
    readings["a"] += np.sin(4 * np.pi * readings["time"] / lives["time"].max())
    with silenced():
        fit = cbm.JointModel("a", "learnt").fit(lives, readings, seed=1, draws=300, chains=2)
    assert fit.checks()["passed"]["trend"]
    assert fit.posterior["bend"].mean(["chain", "draw"]).values[0] == approx([0, 0, 1, 0], abs=0.3)
