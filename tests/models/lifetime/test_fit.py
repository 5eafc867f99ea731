"""Likelihoods and posteriors of the lifetime models, against published and checked values."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pytest import approx
from scipy import stats

import bayescbm as cbm
from bayescbm import prior
from tests.simulated.lifetimes import observed

PUBLIC = {
    "bearing_cage.csv": (2.035319, 11792.18, -76.4369),
    "shock_absorbers.csv": (3.160470, 27718.72, -123.9954),
    "power_transformers.csv": (3.465972, 81.44324, -1698.2428),
    "turbine_part_cracks.csv": (1.484768, 2182.004, -309.6312),
    "backblaze_drives.csv.gz": (4.174963, 25450.71, -18775.8435),
}


def public_lives(public, name):
    lives = cbm.read_lives(public / name)
    return lives[lives["model"] == 14] if "model" in lives else lives


@pytest.mark.parametrize("name", PUBLIC)
def test_maximum_likelihood_on_public_data(public, name):
    lives, (shape, scale, loglik) = public_lives(public, name), PUBLIC[name]
    found = cbm.Weibull().mle(lives)
    assert found == approx({"shape": shape, "scale": scale}, rel=1e-5)
    assert cbm.Weibull().loglik(lives, **found) == approx(loglik, abs=1e-3)


@pytest.mark.parametrize("name", [*PUBLIC, "capacitors.csv", "insulating_fluid.csv"])
def test_public_data_fits_on_default_priors(public, name):
    checks = cbm.Weibull().fit(public_lives(public, name), seed=1).diagnostics
    assert checks.divergences == 0
    assert checks.rhat <= 1.01


def test_maximum_likelihood_on_the_shipped_cases():
    pumps, mle = cbm.datasets.pumps(), cbm.Weibull().mle
    assert mle(pumps) == approx({"shape": 1.98366, "scale": 468.817}, rel=1e-5)
    ended = pumps[pumps["ending"].isin(["failure", "preventive"])]
    assert mle(ended) == approx({"shape": 1.83450, "scale": 438.692}, rel=1e-5)
    blades = mle(cbm.datasets.fan_blade_lives())
    assert blades == approx({"shape": 2.17894, "scale": 367_043}, rel=1e-5)


def test_pump_posterior_matches_quadrature(pump_fit):
    summary = pump_fit.summary()
    for name, mean, sd in [("shape", 1.903, 0.409), ("scale", 497.4, 93.5)]:
        error = sd / np.sqrt(summary.loc[name, "ess"])
        assert summary.loc[name, "mean"] == approx(mean, abs=4 * error)
        assert summary.loc[name, "sd"] == approx(sd, rel=0.08)


@pytest.mark.parametrize(
    ("family", "reference"), [(cbm.Weibull, stats.weibull_min), (cbm.LogNormal, stats.lognorm)]
)
@pytest.mark.parametrize("location", [0.0, 4.0])
def test_any_mix_of_censoring_matches_scipy(family, reference, location):
    rng = np.random.default_rng(0)
    life = reference(1.4, location, 90)
    lives = observed(lambda: life.rvs(random_state=rng), 80, rng)
    lives["count"] = rng.integers(0, 4, len(lives))
    lower, upper = lives["lower"], lives["upper"].fillna(np.inf)
    chance = np.where(lower == upper, life.pdf(lower), life.sf(lower) - life.sf(upper))
    expected = lives["count"] @ np.log(chance / life.sf(lives["entry"]))
    found = family(location=location).loglik(lives, shape=1.4, scale=90)
    assert found == approx(expected, rel=1e-8)


@pytest.mark.slow
def test_three_parameters_match_scipy():
    time = stats.weibull_min(2.5, 100, 60).rvs(200, random_state=np.random.default_rng(3))
    shape, location, scale = stats.weibull_min.fit(time, 2.5, loc=100, scale=60)
    found = cbm.Weibull(location=None).mle(pd.DataFrame({"time": time, "failed": 1}))
    assert found == approx({"shape": shape, "scale": scale, "location": location}, rel=1e-3)


@pytest.mark.slow
def test_the_graph_is_an_ordinary_pymc_model(base):
    shape, scale = prior.LogNormal(0.7, 0.5), prior.LogNormal(7, 1)
    model = cbm.Weibull(shape, scale).build(base)
    assert isinstance(model, pm.Model)
    assert [rv.name for rv in model.observed_RVs] == ["lives"]
    assert not model.potentials
    point = {"shape_log__": np.log(2.5), "scale_log__": np.log(1200)}
    life, failed = stats.weibull_min(2.5, scale=1200), base["failed"] == 1
    expected = life.logpdf(base["time"][failed]).sum() + life.logsf(base["time"][~failed]).sum()
    expected += shape.distribution().logpdf(2.5) + scale.distribution().logpdf(1200)
    assert model.compile_logp(jacobian=False)(point) == approx(expected)


def test_a_prior_on_the_b_life_is_kept_by_the_life():
    fit = cbm.Weibull(prior.between(1.5, 3), b_life=prior.between(80, 200)).fit(seed=1, draws=5000)
    assert np.quantile(fit.life().quantile(0.1), [0.05, 0.95]) == approx([80, 200], rel=0.02)
    assert "prior alone" in " ".join(fit.caveats)


def test_a_bearing_catalogue_gives_the_rated_life():
    fit = cbm.Weibull.from_bearing(30, 10, kind="ball", conditions=0.5, rpm=900).fit(seed=1)
    assert float(fit.life().quantile(0.1).median()) == approx(13.5e6 / 54_000, rel=0.05)
    assert float(fit.posterior["shape"].median()) == approx(1.5, rel=0.02)


def test_loo_matches_leaving_each_out_by_quadrature(pump_fit):
    lives = cbm.datasets.pumps()
    log_shape, log_scale = np.meshgrid(np.linspace(-0.6, 1.7, 120), np.linspace(5.3, 8, 120))
    life = stats.weibull_min(np.exp(log_shape)[..., None], scale=np.exp(log_scale)[..., None])
    terms = np.where(lives["failed"], life.logpdf(lives["time"]), life.logsf(lives["time"]))
    density = stats.norm.logpdf(log_shape, np.log(2), 0.5) + stats.norm.logpdf(log_scale, 6.2146)
    joint = np.exp(density + terms.sum(axis=-1))
    exact = np.log(joint.sum() / (joint[..., None] * np.exp(-terms)).sum(axis=(0, 1)))
    assert pump_fit.thin(4000).loo().pointwise["elpd"].to_numpy() == approx(exact, abs=0.04)


# A far outlier can rightly sway the Weibull, which is the wrong family here.
@pytest.mark.filterwarnings("ignore:Some records sway a fit")
@pytest.mark.slow
def test_loo_prefers_the_true_family():
    lives = pd.DataFrame({"time": np.random.default_rng(1).lognormal(4, 0.9, 300), "failed": 1})
    fits = {f.__name__: f().fit(lives, seed=1) for f in (cbm.Weibull, cbm.LogNormal)}
    table = cbm.compare(fits)
    assert list(table.index) == ["LogNormal", "Weibull"]
    assert -table["difference"].iloc[1] > 2 * table["difference_se"].iloc[1]
    with pytest.raises(ValueError, match="same data"):
        cbm.compare({"all": fits["Weibull"], "some": cbm.Weibull().fit(lives[:50], seed=1)})


@pytest.mark.parametrize(
    ("estimator", "a", "b"), [("median", 0.3, 0.4), ("mean", 0, 1), ("kaplan-meier", 0, 0)]
)
def test_rank_regression_recovers_points_on_a_line(estimator, a, b):
    share = np.minimum((np.arange(1, 13) - a) / (12 + b), 0.999)
    lives = pd.DataFrame({"time": stats.weibull_min(1.7, scale=300).ppf(share), "failed": 1})
    assert cbm.rank_regression(lives, estimator) == approx({"shape": 1.7, "scale": 300})


def test_rank_regression_adjusts_ranks_for_suspensions():
    lives = pd.DataFrame({"time": [10, 20, 30, 40, 50], "failed": [1, 0, 1, 0, 1]})
    share = (np.array([1, 2.25, 4.125]) - 0.3) / 5.4  # Johnson's increments, by hand
    slope, _ = np.polyfit(np.log([10, 30, 50]), np.log(-np.log(1 - share)), 1)
    assert cbm.rank_regression(lives)["shape"] == approx(slope)
