"""Closed-form updates, against sampling the same graph."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import bayescbm as cbm


def assert_same_posterior(model, lives, name, monkeypatch):
    exact = model.fit(lives, seed=1, draws=5000)
    monkeypatch.setattr(type(model), "exact_draws", lambda *_: None)
    sampled = model.fit(lives, seed=1, draws=5000)
    assert (exact.diagnostics.method, sampled.diagnostics.method) == (
        "closed form",
        "importance sampling",
    )
    one, other = (fit.summary().loc[name] for fit in (exact, sampled))
    error = one["sd"] * np.sqrt(1 / one["ess"] + 1 / other["ess"])
    assert one["mean"] == approx(other["mean"], abs=4 * error)
    assert one["sd"] == approx(other["sd"], rel=0.05)


def test_gamma_update_agrees_with_sampling(base, monkeypatch):
    lives = base.assign(entry=100, count=[1, 2] * 6)
    assert_same_posterior(cbm.Weibull.conjugate(2.5, (800, 2000)), lives, "scale", monkeypatch)


def test_the_stated_interval_is_the_prior():
    scale = cbm.Weibull.conjugate(2.5, (800, 2000)).fit(seed=1, draws=10_000).posterior["scale"]
    assert np.quantile(scale, [0.05, 0.95]) == approx([800, 2000], rel=0.015)


def test_gamma_update_with_no_failures():
    model = cbm.Weibull(2, rate=cbm.prior.Gamma(3, 2e6))
    with pytest.warns(cbm.FitWarning, match="no failures"):
        fit = model.fit(pd.DataFrame({"time": [1000] * 10, "failed": 0}), seed=1)
    rate = fit.posterior["scale"].to_numpy().ravel() ** -2
    assert stats.kstest(rate, stats.gamma(3, scale=1 / 12e6).cdf).pvalue > 0.01


def test_van_zyl_appendix_c():
    found = cbm.NormalUpdate(50, 35).moments(cbm.datasets.ball_mill())
    printed = {"mean": 47.36, "sd": 8.19, "predictive_sd": 29.53, "mu": 3.69, "sigma": 0.57}
    assert found == approx(printed, abs=0.006)


def test_normal_update_gives_the_predictive_life():
    life = cbm.NormalUpdate(50, 35).fit(cbm.datasets.ball_mill(), seed=1).life().predictive()
    ages = np.linspace(0, 1500, 3001)
    second = np.trapezoid(2 * ages * life.survival(ages), ages)
    assert float(life.mean()) == approx(47.36, rel=0.01)
    assert np.sqrt(second - float(life.mean()) ** 2) == approx(29.53, rel=0.01)


def test_normal_update_agrees_with_sampling(monkeypatch):
    assert_same_posterior(cbm.NormalUpdate(50, 35), cbm.datasets.ball_mill(), "mean", monkeypatch)


def test_normal_update_refuses_suspensions(base):
    with pytest.raises(cbm.DataError, match="only whole lives"):
        cbm.NormalUpdate(1000, 300).fit(base)
