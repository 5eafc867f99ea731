"""The latent graph as the oracle of the kernel, and both as ordinary PyMC models."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from pymc.model_graph import ModelGraph
from pytensor.gradient import NullTypeGradError
from scipy import special, stats

import bayescbm as cbm
from tests.models.stages.test_histories import RECORDS, STAGES, tables
from tests.simulated.stages import PRINTED, durations, inspected, known

pytestmark = pytest.mark.slow
TRUTH = PRINTED | {"detection": 0.6}
UNCOMPILED = {"mode": "FAST_COMPILE"}
MODELS = {
    "Weibull": known(TRUTH),
    "remembered": known(TRUTH, after_minor="remembered"),
    "lognormal": known(TRUTH, normal=cbm.LogNormal(0.9, 60.0), severe=cbm.LogNormal(0.4, 30.0)),
    "falling hazards": known(TRUTH | {f"{name}_shape": 0.7 for name in STAGES}),
    "two stages": known(TRUTH, severe=None),
    "never missed": known(PRINTED, minor=None, detection=None),
    "perfect": known(PRINTED),
}


def fleet(records=RECORDS):
    parts = [[x.assign(unit=at) for x in tables(*record)] for at, record in enumerate(records)]
    lives, readings = (pd.concat([x for x in kind if len(x)]) for kind in zip(*parts, strict=True))
    lives = lives.assign(entry=np.where(lives["time"] > 100, 25.0, 0.0))
    return lives.reset_index(drop=True), readings.reset_index(drop=True)


def densities(graph):
    """Give a function from the sampler's coordinates to each unit's log density."""
    variables = [x for x in graph.basic_RVs if x.name != "hazard_to_come"]
    terms = graph.compile_fn(
        graph.logp(variables, sum=False),
        inputs=graph.value_vars,
        on_unused_input="ignore",
        **UNCOMPILED,
    )
    units = pd.Index([str(x) for x in graph.coords["unit"]])
    owners = [
        units.get_indexer([str(x).split(" at ")[0] for x in graph.coords[dim]])
        for (dim,) in (graph.named_vars_to_dims[x.name] for x in variables)
    ]

    def at(*coordinates):
        point = {x.name: np.zeros(len(units)) for x in graph.value_vars}
        free = [graph.rvs_to_values[x].name for x in variables if x in graph.free_RVs]
        found = terms(point | dict(zip(free, coordinates, strict=False)))
        return sum(np.bincount(o, x, len(units)) for o, x in zip(owners, found, strict=True))

    return at


@pytest.mark.parametrize("name", MODELS)
def test_integrating_the_latent_graph_gives_the_kernel(name):
    model = MODELS[name]
    records = [x for x in RECORDS if x is not RECORDS[1] or not model.inspecting.perfect]
    lives, readings = fleet(records)
    # Each copy of a unit is one point of a Fibonacci lattice, folded so that its ends meet.
    size, step = 1597, 987
    u = (np.outer([1, step], np.arange(size)) % size + 0.5) / size
    u, weight = u - np.sin(2 * np.pi * u) / (2 * np.pi), 1 - np.cos(2 * np.pi * u)
    weight = (weight / (u * (1 - u)))[: len(model.stages) - 1].prod(axis=0) / size
    density = densities(model.build(lives.assign(count=size), readings, latent=True))
    found = np.exp(density(*np.tile(special.logit(u), len(lives)))).reshape(-1, size) @ weight
    kernel = model.build(lives, readings)
    (expected,) = kernel.compile_logp(sum=False, **UNCOMPILED)({})
    np.testing.assert_allclose(np.log(found), expected, atol=2e-3)


def test_the_sampler_meets_no_wall_and_no_step():
    lives, readings = tables(*RECORDS[0])
    line = np.linspace(-8, 8, 2000)
    density = densities(known(TRUTH).build(lives.assign(count=len(line)), readings, latent=True))
    assert np.abs(np.diff(density(line, line))).max() < 0.1  # a miss is a step of 0.92


def test_the_coordinates_can_be_undone():
    graph, rng = known(TRUTH).build(*fleet(), latent=True), np.random.default_rng(0)
    for name in ("unit_normal", "unit_minor"):
        given = 0.6 if name == "unit_normal" else np.full(len(RECORDS), 5.0)
        transform, point = graph.rvs_to_transforms[graph[name]], rng.normal(size=len(RECORDS))
        inputs = None, *map(pytensor.tensor.as_tensor, (np.float64(1.5), np.float64(60), given))
        back = transform.forward(transform.backward(point, *inputs), *inputs)
        np.testing.assert_allclose(back.eval(**UNCOMPILED), point, atol=1e-8)


@pytest.mark.parametrize("after_minor", ["fresh", "remembered"])
def test_the_latent_graph_simulates_the_process_itself(after_minor):
    lives, readings = tables(80, "running", [(40, "normal"), (80, "minor")])
    model = known(TRUTH, after_minor=after_minor)
    graph = model.build(lives.assign(count=4000, entry=10), readings, latent=True)
    drawn = pm.sample_prior_predictive(1, graph, random_seed=1, compile_kwargs=UNCOMPILED)
    rng = np.random.default_rng(0)
    lengths = durations(TRUTH, 100_000, rng)
    for name, expected in zip(STAGES, lengths, strict=True):
        found = drawn.prior[f"unit_{name}"].to_numpy().ravel()
        assert stats.ks_2samp(found, expected).pvalue > 1e-4
    minor, severe, _ = lengths.cumsum(axis=0)
    first, second = (minor < [[40], [80]]) & (rng.random((2, len(minor))) < 0.6)
    yellow = (second | (first & (after_minor == "remembered"))) & (severe > 80)
    grade = drawn.prior_predictive["grade"].to_numpy().reshape(-1, 2)
    assert (grade[:, 1] == 1).mean() == pytest.approx(yellow.mean(), abs=0.03)
    assert drawn.prior_predictive["life"].max() == 80


@pytest.mark.parametrize("latent", [False, True])
def test_both_graphs_can_be_drawn_and_simulated(latent):
    graph = cbm.ThreeStage().build(*fleet(), latent=latent)
    options = {"random_seed": 1, "compile_kwargs": UNCOMPILED}
    prior = pm.sample_prior_predictive(5, graph, **options)
    prior["posterior"] = prior["prior"]
    again = pm.sample_posterior_predictive(prior, graph, progressbar=False, **options)
    observed = "life" if latent else "lives"
    ages = again.posterior_predictive[observed]
    assert ages.shape == (1, 5, len(RECORDS)) and np.isfinite(ages).all()
    assert "severe_shape" in ModelGraph(graph).make_compute_graph()[observed]
    assert ModelGraph(graph).get_plates() and not graph.potentials


def test_the_kernel_refuses_a_second_derivative():
    graph = cbm.ThreeStage().build(*fleet())
    shape = graph.rvs_to_values[graph["normal_shape"]]
    slope = pytensor.grad(graph.logp(), shape)
    with pytest.raises(NullTypeGradError):
        pytensor.grad(slope, shape)


def test_the_kernel_refuses_other_observed_values():
    lives, readings = fleet()
    graph, other = known(TRUTH).build(lives, readings), lives["time"].to_numpy() + 1.0
    with pytest.raises(AssertionError, match="other observed values"):
        pm.logp(graph["lives"], other).eval(**UNCOMPILED)
    pm.set_data({"time_data": other}, graph)
    with pytest.raises(AssertionError, match="other observed values"):
        graph.compile_logp(**UNCOMPILED)({})


@pytest.mark.parametrize("stages", [3, 2])
def test_replicates_are_distributed_as_a_fleet_that_is_run_the_same_way(stages):
    truth = {k: x for k, x in TRUTH.items() if stages == 3 or not k.startswith("severe")}
    rng, practice = np.random.default_rng(0), {"gap": (30, 30)}
    practice |= {"act": (0.3, 0.5 if stages == 3 else 0.3)}
    graph = known(truth).build(*inspected(truth, 1000, rng, **practice))
    found = pm.draw(graph["lives"], 10, random_seed=1, **UNCOMPILED).ravel()
    expected = inspected(truth, 10_000, rng, **practice)[0]["time"]
    assert stats.ks_2samp(found, expected).statistic < 0.045
    assert (found % 30 == 0).mean() == pytest.approx((expected % 30 == 0).mean(), abs=0.06)


@pytest.mark.parametrize("entry", [150.0, 330.0])
def test_replicates_outlive_their_entry(entry):
    lives = pd.DataFrame({"time": entry + 9, "outcome": "failure", "entry": [entry] * 400})
    found = pm.draw(known(TRUTH).build(lives)["lives"], random_seed=1, **UNCOMPILED)
    whole = durations(TRUTH, 400_000, np.random.default_rng(0)).sum(axis=0)
    assert stats.ks_2samp(found, whole[whole > entry]).pvalue > 1e-4


def test_unit_effects_serve_fitted_units_and_new_ones():
    table = pd.DataFrame({"unit": 7, "time": [40, 80, 100], "grade": ["green", "yellow", None]})
    fit = known(TRUTH).fit(None, table, seed=1)
    own, new = fit.unit_effects(), known(TRUTH).fit(seed=2).unit_effects(table)
    assert list(own) == list(STAGES) and own["minor"].dims == ("chain", "draw", "unit")
    np.testing.assert_array_equal(own["minor"], cbm.stage_durations(fit).sel(stage="minor"))
    rng = np.random.default_rng(0)
    lengths = durations(TRUTH, 200_000, rng)
    minor, severe, failure = lengths.cumsum(axis=0)
    passed = (minor > 40) | (rng.random(len(minor)) > 0.6)
    kept = lengths[:, passed & (minor < 80) & (severe > 80) & (failure > 100)]
    for name, expected in zip(STAGES, kept, strict=True):
        assert stats.ks_2samp(new[name].sel(unit=7).squeeze(), expected).statistic < 0.075
    assert list(MODELS["never missed"].fit().unit_effects(table)) == ["normal", "severe"]
    with pytest.raises(ValueError, match="no units"):
        known(TRUTH).fit().unit_effects()
