"""Mixtures of experts, and ensembles that go by the evidence, against quadrature."""

import json

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import bayescbm as cbm
from bayescbm import prior
from bayescbm.errors import silenced
from bayescbm.study.outcome import Outcome
from bayescbm.study.study import Study
from tests.report.pages import raw_labels

pytestmark = pytest.mark.slow

SURVIVORS = pd.DataFrame({"time": [400.0] * 20, "failed": 0})
FEW = pd.DataFrame({"time": [150.0, 260, 90, 120], "failed": [1, 1, 0, 0]})
SHAPES, SCALES = np.geomspace(0.1, 30, 500)[:, None], np.geomspace(20, 20_000, 1500)


def likelihood(lives, shape, scale, location=0.0):
    law = stats.weibull_min(shape, location, scale)
    with np.errstate(all="ignore"):
        terms = (
            law.pdf(t) if f else law.sf(t) for t, f in zip(lives.time, lives.failed, strict=True)
        )
        return np.nan_to_num(np.prod(list(terms), axis=0))


def mass(belief, grid):
    return belief.distribution().pdf(grid) * np.gradient(grid.ravel()).reshape(grid.shape)


@pytest.fixture(autouse=True)
def no_failures_need_not_warn():
    with silenced():
        yield


def test_survivors_refute_an_expert():
    experts = [prior.between(80, 120), prior.between(800, 1200)]
    mixed = cbm.Weibull(3, prior.mixture(experts)).fit(SURVIVORS, seed=1)
    ensemble = cbm.Ensemble([cbm.Weibull(3, x) for x in experts]).fit(SURVIVORS, seed=1)
    assert mixed.expert_weights()[0] < 0.01 and ensemble.weights.iloc[0] < 0.01
    assert mixed.diagnostics.ok and mixed.posterior["scale"].min() > 500
    assert "0.0%, from 50.0%" in repr(mixed) and "survivors included" in " ".join(ensemble.caveats)


def test_experts_who_are_far_apart_both_keep_their_weight(tmp_path):
    experts = {"fitter": prior.between(110, 125), "maker": prior.between(440, 500)}
    shape = prior.between(1.2, 4)
    model = cbm.Weibull(shape, prior.mixture(experts, {"maker": 1, "fitter": 3}))
    model.fit(FEW[:1], seed=1).save(tmp_path / "fit.nc")
    fit = cbm.load(tmp_path / "fit.nc").update(FEW[1:])
    table = likelihood(FEW, SHAPES, SCALES) * mass(shape, SHAPES)
    joint = np.array(
        [w * table * mass(x, SCALES) for w, x in zip((3, 1), experts.values(), strict=True)]
    )
    right = joint.sum(axis=(1, 2)) / joint.sum()
    assert right.min() > 0.2 and fit.diagnostics.ok
    assert fit.expert_weights().to_dict() == approx(
        dict(zip(experts, right, strict=True)), rel=0.01
    )
    assert (fit.thin(500).posterior["scale"] < 250).mean() == approx(right[0], abs=0.01)
    assert fit.posterior["shape"].mean() == approx((joint * SHAPES).sum() / joint.sum(), rel=0.03)
    own = model.from_posterior(fit.posterior.reset_coords(drop=True), FEW)
    assert own.expert_weights().to_numpy() == approx(right, abs=0.01)


def test_mixtures_on_two_parameters():
    shapes, scales = (
        [prior.between(0.8, 1.2), prior.between(2, 5)],
        [prior.between(100, 300), prior.between(200, 900)],
    )
    fit = cbm.Weibull(prior.mixture(shapes), prior.mixture(scales)).fit(FEW, seed=1)
    table = likelihood(FEW, SHAPES, SCALES)
    joint = np.array(
        [[(table * mass(x, SHAPES) * mass(y, SCALES)).sum() for y in scales] for x in shapes]
    )
    right = np.append(joint.sum(axis=1), joint.sum(axis=0)) / joint.sum()
    assert fit.expert_weights().to_numpy() == approx(right, rel=0.01)
    assert list(fit.expert_weights()["scale"].index) == [0, 1]


def test_an_expert_pays_for_the_locations_that_a_failure_rules_out():
    experts = [prior.Uniform(0, 100), prior.Uniform(50, 400), prior.Uniform(200, 300)]
    fit = cbm.Weibull(2, 150, prior.mixture(experts)).fit(FEW, seed=1)
    grid = np.linspace(0.005, 399.995, 40_000)
    right = np.array([likelihood(FEW, 2, 150, grid) @ mass(x, grid) for x in experts])
    assert fit.expert_weights().to_numpy() == approx(right / right.sum(), rel=0.01)


def test_the_graph_holds_the_mixtures_density():
    experts = [stats.halfnorm(scale=90), prior.Normal(500, 300), prior.between(800, 1200)]
    model = cbm.Weibull(3, prior.mixture(experts, [1, 2, 3]))
    graph = model.build(FEW)
    laws = [experts[0], stats.truncnorm(-5 / 3, np.inf, 500, 300), experts[2].distribution()]
    density = graph.compile_logp(graph.free_RVs, jacobian=False, mode="FAST_COMPILE")
    for scale in (60, 400, 1000):
        right = np.dot([x.pdf(scale) for x in laws], [1 / 6, 2 / 6, 3 / 6])
        assert density({graph.value_vars[0].name: np.log(scale)}) == approx(np.log(right))


def test_an_ensemble_weighs_closed_forms_and_known_values_too():
    models = [
        cbm.Weibull(2.5, 200.0),
        cbm.Weibull.conjugate(2.5, (200, 900)),
        cbm.Weibull(2.5, prior.between(100, 600)),
    ]
    rate = models[1].rate.distribution().pdf(SCALES**-2.5) * -np.gradient(SCALES**-2.5)
    table = likelihood(FEW, 2.5, SCALES)
    right = np.array(
        [likelihood(FEW, 2.5, 200), table @ rate, table @ mass(models[2].scale, SCALES)]
    )
    assert cbm.Ensemble(models).fit(FEW, seed=1).weights.to_numpy() == approx(
        right / right.sum(), rel=0.01
    )


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([],), "a prior for each expert"),
        (([100, prior.between(1, 2)],), "Each expert needs one prior"),
        (([prior.between(1, 2)] * 2, [1]), "2 priors, and 1 weights"),
        (([prior.between(1, 2)] * 2, [1, -1]), "above 0"),
        (([prior.between(1, 2), prior.Uniform(-1, 1)],), "does not suit"),
    ],
)
def test_refusals(arguments, words):
    with pytest.raises(ValueError, match=words):
        cbm.Weibull(prior.mixture(*arguments))


def test_a_mixture_can_be_a_cost():
    cost = cbm.Costs(1, prior.mixture([prior.Uniform(2, 4), prior.Uniform(90, 110)], [9, 1]))
    assert cost.failure - 12.7 == approx(0, abs=1e-6)
    assert (cost.ranked(np.arange(1000)).failure.draws > 50).sum() == 100


EXPERTS = [{"between": [80, 120]}, {"between": [800, 1200]}]


@pytest.mark.parametrize(
    "model",
    [
        {"shape": 3, "scale": {"mixture": EXPERTS, "weights": [2, 1]}},
        {"family": "Ensemble", "models": [{"shape": 3, "scale": x} for x in EXPERTS]},
    ],
)
def test_a_study_states_the_experts(model, tmp_path):
    SURVIVORS.to_csv(tmp_path / "lives.csv", index=False)
    values = {"data": {"lives": "lives.csv"}, "model": model, "sampling": {"draws": 400}}
    study = Study.of(values | {"costs": {"preventive": 1, "failure": 5}}, "study.toml", tmp_path)
    Outcome.of(study, study.fit()).write(tmp_path)
    assert json.loads((tmp_path / "result.json").read_text())["best"]["age"] > 400
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert raw_labels(page) == [] and ("0.0%" in page or "weight 100%" in page)
