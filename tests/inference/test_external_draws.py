import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from pytest import approx

import bayescbm as cbm
from bayescbm.errors import silenced


@pytest.fixture
def draws():
    rng = np.random.default_rng(0)
    values = {"shape": rng.lognormal(1, 0.1, (4, 500)), "scale": rng.lognormal(7, 0.1, (4, 500))}
    return xr.Dataset({name: (("chain", "draw"), x) for name, x in values.items()})


@pytest.mark.slow
def test_draws_of_pm_sample_give_the_same_advice(pump_fit, pump_costs):
    pumps = cbm.datasets.pumps()
    with pump_fit.model.build(pumps):
        sampled = pm.sample(2000, chains=2, random_seed=1, progressbar=False)
    fit = pump_fit.model.from_posterior(sampled, pumps)
    plan = cbm.decide.age_replacement(fit.life(), pump_costs)
    assert (plan.best["age"], plan.expected) == approx((219.8, 267.92), rel=0.03)
    assert fit.diagnostics.ok and fit.time_unit == "days"


def test_what_cannot_be_done_is_said(draws, base):
    fit = cbm.Weibull().from_posterior(draws.assign(nu=draws["shape"]), base)
    assert "changed graph, with 'nu'" in " ".join(fit.caveats)
    for call in (lambda: fit.update(base), fit.sensitivity):
        with pytest.raises(ValueError, match="from_posterior"):
            call()
    with pytest.raises(cbm.DataError, match="lack 'scale'"):
        cbm.Weibull().from_posterior(draws[["shape"]], base)
    with pytest.raises(cbm.DataError, match="'shape' are not above 0"):
        cbm.Weibull().from_posterior(draws.assign(shape=-draws["shape"]), base)
    with silenced():
        fit = cbm.Weibull().from_posterior(draws * xr.DataArray([1, 1, 1, 1.1], dims="chain"), base)
    assert "chains disagree" in " ".join(fit.caveats)


def test_arviz_counts_each_unit_of_a_lot(base):
    fit = cbm.Weibull().fit(base.assign(count=[1, 2, 0, 3] * 3), seed=1)
    assert az.loo(fit.idata).elpd == approx(fit.loo().elpd, abs=0.05)
    assert fit.to_arviz(20)["observed_data"]["lives"].size == 18


def test_replicates_are_censored_as_the_observations_were():
    life = 100 * np.random.default_rng(0).weibull(2, 200)
    lives = pd.DataFrame({"time": life.clip(max=80), "failed": life < 80})
    tree = cbm.Weibull(2, cbm.prior.between(99, 101)).fit(lives, seed=1).to_arviz(100)
    replicates = tree["posterior_predictive"]["lives"].to_numpy()
    assert replicates.max() == 80
    assert (replicates == 80).mean() == approx(np.exp(-0.64), abs=0.015)


def test_a_parameter_of_any_shape_is_named(draws, base):
    effect = draws["shape"].expand_dims(site=1, axis=2)
    (said,) = changes(cbm.Weibull().from_posterior(draws.assign(effect=effect), base))
    assert "'effect'" in said


def changes(fit):
    return [x for x in fit.caveats if "Custom" in x]


def test_a_change_of_likelihood_is_seen_in_whatever_the_sampler_kept(base):
    fit = cbm.Weibull().fit(base, seed=1)
    terms, density = fit.log_likelihood().to_dataset(name="time"), fit.statistics[["logp"]]
    observed = xr.Dataset({"time": base["time"]})

    def said(**groups):
        tree = xr.DataTree.from_dict({"posterior": fit.posterior} | groups)
        return " ".join(changes(cbm.Weibull().from_posterior(tree, base)))

    assert said(log_likelihood=terms + 1, observed_data=observed) == ""
    assert said(sample_stats=density, observed_data=observed) == ""
    assert "likelihood behind these draws" in said(log_likelihood=terms * 1.1)
    assert "a prior or the likelihood" in said(sample_stats=density * 1.1)
    assert "observes 'time'" in said(observed_data=observed)
