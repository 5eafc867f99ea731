"""Each plain graph is the oracle of its kernel."""

import inspect
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import special, stats

import bayescbm as cbm
from bayescbm.models.degradation.paris import equations
from tests.simulated import cracks

pytestmark = pytest.mark.slow
QUICK, COPIES, AGES = {"mode": "FAST_COMPILE"}, 4000, [0.0, 30.0, 65.0]
CRACK = cracks.TRUTH | {"noise": 0.04, "noise_growth": 1.0, "wander": 0.12}
WEAR = {"drift": 1.0, "drift_spread": 0.15, "diffusion": 1.5, "start": 0.0, "start_spread": 3.0}
CURVED = {"trend": "power", "power": 1.1, "reference_age": 50.0}
PATH = {"median_life": 100.0, "life_spread": 0.2, "shape": 1.0, "shape_spread": 0.2, "noise": 5.0}
PATH |= {"start": 0.0, "start_spread": 3.0, "threshold_spread": 4.0, "shape_on_life": 0.3}
PATH |= {"start_on_life": 4.0, "start_on_shape": -3.0, "threshold_on_life": 5.0}
PATH |= {"threshold_on_shape": 6.0, "threshold_on_start": 0.3}
SENSOR = {"indirect": True, "initial": 0.1, "critical_spread": 0.15, "exact_start": True}
RISING, GROWING = [1.0, 29.0, 66.0], [5.1, 7.9, 16.5]
MODELS = {
    "paris": (cbm.Paris("y", **CRACK | {"noise": 0.08}, exact_start=False), GROWING),
    "paris_indirect": (cbm.Paris("y", **CRACK | SENSOR), GROWING),
    "paris_exact": (cbm.Paris("y", **CRACK | {"noise": 0.0}, exact_start=True), GROWING),
    "wiener": (cbm.Wiener("y", -100, **WEAR), [-x for x in RISING]),
    "wiener_noisy": (
        cbm.Wiener("y", 100, noise=4.0, threshold_spread=3.0, exact_start=False, **WEAR, **CURVED),
        RISING,
    ),
    "gamma": (cbm.GammaProcess("y", 100, threshold_spread=3.0, **WEAR), RISING),
    "general_path": (
        cbm.GeneralPath("y", 100, "exponential", exact_start=False, **PATH),
        [1, 21, 52],
    ),
}
PLATE = {"geometry": "centre_crack", "width": 125, "exact_start": True}
MODELS["paris_plate"] = cbm.Paris("y", **CRACK | PLATE | {"noise": 0.08}), GROWING
MODELS["paris_learnt"] = (
    cbm.Paris("y", **CRACK | {"noise": 0.0}, geometry="learnt", departure=0.5),
    GROWING,
)
LOADED = {"covariates": "load", "coefficients": {"load": 0.1}}
# Failed, running, found failed and entered late, all with readings; then one that was never read.
LIVES = pd.DataFrame(
    {
        "lower": [98, 95, 90, 100, 105.0],
        "upper": [98, np.inf, 105, 100, 105],
        "entry": [0, 0, 0, 85, 0.0],
    }
)


@pytest.fixture(autouse=True)
def without_c():
    """Even FAST_COMPILE builds a C module for each operation inside a CustomDist."""
    with pytensor.config.change_flags(cxx=""):
        yield


def tables(values, copies=1):
    lives = pd.concat([LIVES] * copies, ignore_index=True).assign(unit=lambda x: x.index)
    read = lives["unit"][lives["unit"] % 5 < 4].to_numpy()
    columns = {"time": np.tile(AGES, len(read)), "y": np.tile(values, len(read)).astype(float)}
    return lives, pd.DataFrame({"unit": read.repeat(3), **columns})


@pytest.mark.parametrize("name", MODELS)
def test_the_kernel_is_the_plain_graph_with_its_units_integrated_out(name):
    model, values = MODELS[name]
    integrate_out(model, partial(tables, values))


@pytest.mark.parametrize("name", ["paris_plate", "wiener_noisy", "gamma", "general_path"])
def test_and_so_it_is_under_each_units_conditions(name):
    model, values = MODELS[name]
    usual = model.parameters()[model.limit_name].belief

    def conditioned(copies):
        lives, readings = tables(values, copies)
        own = usual * np.tile([0.93, np.nan, 1.05, 0.97, 1.1], copies)
        return lives.assign(load=np.tile([1, -1, 0, -0.5, 0.5], copies), threshold=own), readings

    integrate_out(replace(model, **LOADED), conditioned)


@pytest.mark.parametrize("name", ["paris", "wiener", "wiener_noisy", "gamma", "general_path"])
def test_and_after_a_healthy_stage(name):
    model, values = MODELS[name]
    healthy = {"onset": 25.0, "onset_spread": 0.4, "healthy_noise": 4.0}
    if name == "paris":
        healthy |= {"healthy_level": 4.0, "healthy_spread": 1.0}
    untied = {"start_on_life", "start_on_shape", "threshold_on_start"} & set(model.parameters())
    sooner = {x: 75.0 if x == "median_life" else 1.3 for x in ("median_life", "drift")}
    sooner = {x: value for x, value in sooner.items() if x in model.parameters()}
    model = cbm.Onset(model.with_parameters(sooner | dict.fromkeys(untied, 0.0)), **healthy)
    integrate_out(
        model,
        partial(tables, [values[0], values[0] + (values[1] - values[0]) / 4, 0.8 * values[2]]),
    )


def integrate_out(model, tables):
    fast = model.build(*tables(1))
    (kernel,) = fast.compile_fn(fast.logp(sum=False), **QUICK)({})
    graph = model.build(*tables(COPIES), latent=True)
    assert not graph.potentials and None not in graph.coords.values()
    graph = remove_value_transforms(graph)
    draws = pm.draw(graph.free_RVs, random_seed=np.random.default_rng(1), **QUICK)
    point = {rv.name: x for rv, x in zip(graph.free_RVs, draws, strict=True)}
    terms = graph.logp(graph.observed_RVs, sum=False)
    with np.errstate(all="ignore"):
        terms = graph.compile_fn(terms, inputs=graph.value_vars, on_unused_input="ignore", **QUICK)(
            point
        )
    logs, labels = np.zeros(5 * COPIES), np.array(graph.coords["unit"])
    for rv, term in zip(graph.observed_RVs, terms, strict=True):
        (dim,) = graph.named_vars_to_dims[rv.name]
        owners = (
            labels[graph["reading_unit"].get_value()] if dim == "reading" else graph.coords[dim]
        )
        np.add.at(logs, np.array(owners), term)
    weights = np.exp(logs.reshape(COPIES, 5) - kernel)
    error = weights.std(axis=0) / COPIES**0.5
    # The kernels are approximate after the last reading, so 5% is allowed beside the noise.
    assert error.max() < 0.15 and (abs(weights.mean(axis=0) - 1) < 0.05 + 4 * error).all()


@pytest.mark.parametrize("name", ["paris", "wiener", "gamma", "general_path"])
def test_replicates_of_lives_are_censored_as_the_records_were(name):
    model, values = MODELS[name]
    graph = model.build(*tables(values, 30), latent=True)
    with np.errstate(all="ignore"):
        lives, readings = pm.draw([graph["lives"], graph["readings"]], random_seed=1, **QUICK)
    lives = pd.Series(lives, graph.coords["life"]).sort_index().to_numpy().reshape(30, 5)
    assert np.isfinite(readings).all() and lives[:, 1].max() == 95 and lives[:, 3].min() >= 85
    assert (
        not ((lives[:, 2] > 90) & (lives[:, 2] < 105)).any() and 80 < np.median(lives[:, 4]) < 130
    )


def test_one_line_of_a_copy_changes_the_error():
    source = inspect.getsource(equations)
    exec(source.replace('pm.Normal("readings",', 'pm.StudentT("readings", nu=4,'), copy := {})
    model, values = MODELS["paris"]
    graph = copy["write"](model, model.tables(*tables(values)))
    assert "t" in graph["readings"].owner.op.name and graph["readings"].owner.op.name != "normal"
    assert {"unit_initial", "unit_rate"} <= {rv.name for rv in graph.free_RVs}


def test_the_kernel_refuses_what_it_cannot_do():
    model = cbm.Wiener("y", 100, **WEAR | {"drift": cbm.prior.LogNormal(0, 1)})
    graph = model.build(*tables(RISING))
    with pytest.raises(TypeError, match="only first derivatives"):
        pytensor.grad(pytensor.grad(graph.logp(), graph.value_vars[0]), graph.value_vars[0])
    other = graph["values_data"].get_value() + 1
    with pytest.raises(ValueError, match="other values"):
        pm.observe(graph, {"readings": other}).compile_logp(**QUICK)({"drift_log__": 0.0})
    pm.set_data({"values_data": other}, model=graph)
    with pytest.raises(ValueError, match="other values"):
        graph.compile_logp(**QUICK)({"drift_log__": 0.0})
    assert graph.coords["record"] == (0, 1, 2, 3, 4)


def test_replicate_readings_come_from_units_that_lasted_as_long():
    lives = pd.DataFrame({"unit": range(200), "time": 121.0, "failed": 0})
    graph = cbm.Wiener("y", 100, **WEAR).build(lives, lives[["unit"]].assign(time=120.0, y=90.0))
    drawn = pm.draw(graph["readings"], random_seed=1, **QUICK)
    assert drawn.max() < 101 and drawn.std() > 3


def test_a_units_drift_matches_the_closed_form():
    readings = pd.DataFrame({"unit": 7, "time": [0.0, 20, 50], "y": [0.0, 27, 61]})
    fit, precision = cbm.Wiener("y", 100, **WEAR).fit(None, readings), 0.15**-2 + 50 / 1.5**2
    mean = (0.15**-2 + 61 / 1.5**2) / precision
    for found in (fit.unit_effects(), fit.unit_effects(readings)):
        scores = (found["drift"].sel(unit=7).to_numpy().ravel() - mean) * precision**0.5
        assert stats.kstest(scores, special.ndtr).statistic < 0.02
        assert np.allclose(found["level"], 61) and np.allclose(found["start"], 0)
