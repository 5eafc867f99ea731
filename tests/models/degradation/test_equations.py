"""Each plain graph, with its units' variables integrated out here, is the oracle of its kernel."""

import inspect
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from scipy import special, stats
from scipy.stats import qmc

import bayescbm as cbm
from bayescbm.models.degradation.paris import equations
from tests.simulated import cracks

pytestmark = pytest.mark.slow
QUICK, COPIES, AGES = {"mode": "FAST_COMPILE"}, 2048, [0.0, 30.0, 65.0]
ADAPTING, ROUNDS = 4, 8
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
# The most that a unit's log-likelihood may be off. Beyond `TIGHT` it is a known approximation: a
# crack's wander is scaled to one estimate of its rate, which these few readings leave rough.
TIGHT = 0.007
ALLOWED = dict.fromkeys(("paris", "paris_indirect", "paris_exact"), 0.035)
ALLOWED |= dict.fromkeys(("paris_plate", "paris_learnt"), 0.09)
# An onset is summed over 32 cells, and a gamma process's rise from an unread start is normal.
AFTER_ONSET = {"paris": 0.07, "gamma": 0.035} | dict.fromkeys(
    ("wiener", "wiener_noisy", "general_path"), 0.015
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
    integrate_out(model, partial(tables, values), ALLOWED.get(name, TIGHT))


@pytest.mark.parametrize("name", ["paris", "paris_plate", "paris_learnt"])
def test_cracks_that_share_one_rate_need_no_estimate_of_it(name):
    model, values = MODELS[name]
    model = replace(model, rate_spread=0.0, wander=0.25, noise=0.08 * (name == "paris"))
    integrate_out(model, partial(tables, values), TIGHT)


@pytest.mark.parametrize("name", ["paris_plate", "wiener_noisy", "gamma", "general_path"])
def test_and_so_it_is_under_each_units_conditions(name):
    model, values = MODELS[name]
    usual = model.parameters()[model.limit_name].belief

    def conditioned(copies):
        lives, readings = tables(values, copies)
        own = usual * np.tile([0.93, np.nan, 1.05, 0.97, 1.1], copies)
        return lives.assign(load=np.tile([1, -1, 0, -0.5, 0.5], copies), threshold=own), readings

    integrate_out(replace(model, **LOADED), conditioned, ALLOWED.get(name, TIGHT))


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
        AFTER_ONSET[name],
    )


def integrate_out(model, tables, allowed):
    fast = model.build(*tables(1))
    (kernel,) = fast.compile_fn(fast.logp(sum=False), **QUICK)({})
    exact, error = marginal_likelihoods(model.build(*tables(COPIES), latent=True))
    assert error.max() < allowed / 3
    assert kernel == pytest.approx(exact, abs=allowed)


def marginal_likelihoods(graph):
    """Integrate out the variables of each of the five units, by adaptive importance sampling.

    Each copy of a unit in the graph takes one quasi-random point. Give the logs and their errors.
    """
    assert not graph.potentials and None not in graph.coords.values()
    owners = [owner_of(graph, rv) for rv in graph.basic_RVs]
    terms = graph.logp(graph.basic_RVs, sum=False)
    terms = graph.compile_fn(terms, inputs=graph.value_vars, on_unused_input="ignore", **QUICK)
    drawn = prior_draws(graph)
    flat, ends = np.concatenate(drawn), np.cumsum([len(x) for x in drawn])
    of_flat = np.concatenate(owners[: len(drawn)])
    order = np.argsort(of_flat, kind="stable")
    places = [order[of_flat[order] % 5 == unit].reshape(COPIES, -1) for unit in range(5)]
    weights, found, rng = np.ones((5, COPIES)), [], np.random.default_rng(1)
    for _ in range(ADAPTING + ROUNDS):
        logs = np.zeros((5, COPIES))
        for unit, own in enumerate(places):
            if own.size:
                flat[own], logs[unit] = proposed(flat[own], weights[unit], rng)
        point = dict(zip([x.name for x in graph.value_vars], np.split(flat, ends), strict=False))
        with np.errstate(all="ignore"):
            joint = sum(map(partial(np.bincount, minlength=5 * COPIES), owners, terms(point)))
        logs = np.nan_to_num(joint.reshape(COPIES, 5).T, nan=-np.inf) - logs
        weights = special.softmax(logs, axis=1)
        found.append(special.logsumexp(logs, axis=1) - np.log(COPIES))
    found = np.array(found[ADAPTING:])
    return special.logsumexp(found, axis=0) - np.log(ROUNDS), stats.sem(found)


def owner_of(graph, variable):
    (dim,), units = graph.named_vars_to_dims[variable.name], np.array(graph.coords["unit"])
    labels = np.array(graph.coords[dim])
    return (
        units[graph["reading_unit"].get_value()[labels]] if dim in ("reading", "step") else labels
    )


def prior_draws(graph):
    """Draw the free variables, in the sampler's coordinates."""
    values = [
        rv if (way := graph.rvs_to_transforms[rv]) is None else way.forward(rv, *rv.owner.inputs)
        for rv in graph.free_RVs
    ]
    return pm.draw(values, random_seed=np.random.default_rng(1), **QUICK)


def proposed(points, weights, rng):
    """Give new points, with heavier tails than the weighted ones, and their log density."""
    while weights.sum() ** 2 < 100 * (weights**2).sum():  # temper, until enough carry the weight
        weights = np.sqrt(weights + 1e-300)
    root = np.linalg.cholesky(np.atleast_2d(np.cov(points.T, aweights=weights)))
    scores = stats.t.ppf(qmc.Sobol(len(root), bits=52, rng=rng).random(len(points)), 6)
    density = stats.t.logpdf(scores, 6).sum(axis=1) - np.log(root.diagonal()).sum()
    return np.average(points, axis=0, weights=weights) + scores @ root.T, density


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
