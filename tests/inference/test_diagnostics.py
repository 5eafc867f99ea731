"""Diagnostics, importance weights and prior sensitivity."""

import numpy as np
import pytest
import xarray as xr
from arviz_stats.base import array_stats
from pytest import approx

import bayescbm as cbm
from bayescbm.inference.diagnostics import convergence, diagnose
from bayescbm.inference.loo import smoothed_weights


def test_smoothed_weights_follow_the_ratios_and_not_their_negative():
    x = np.random.default_rng(0).normal(size=20_000)
    log_weights, k = smoothed_weights(0.5 * x)  # turns Normal(0, 1) into Normal(0.5, 1)
    assert np.exp(log_weights) @ x == approx(0.5, abs=0.03)
    assert k < 0.5


def test_each_check_can_fail():
    draws = np.random.default_rng(0).normal(size=(4, 500))
    dims = ("chain", "draw")

    def problems(values, diverging):
        found = diagnose(xr.Dataset({"x": (dims, values)}), xr.Dataset({"diverging": diverging}), 1)
        return " ".join(found.problems)

    assert problems(draws, 0) == ""
    assert "3 divergences" in problems(draws, 3)
    assert "chains disagree" in problems(draws + np.arange(4)[:, None], 0)
    assert "effective sample size" in problems(draws.cumsum(axis=1), 0)


def test_a_failed_check_follows_the_advice(base):
    with pytest.warns(cbm.FitWarning):
        fit = cbm.Weibull().fit(base, seed=1, draws=30)
    assert not fit.diagnostics.ok
    assert "effective sample size" in str(cbm.decide.age_replacement(fit.life(), cbm.Costs(1, 5)))


def test_sensitivity_agrees_with_fitting_again(pump_fit, pump_costs):
    def decide(fit):
        return cbm.decide.age_replacement(fit.thin(4000).life(), pump_costs)

    table = pump_fit.sensitivity(decide)
    assert table.loc["as stated", "regret"] == 0
    for label, factor in (("weaker", 2), ("stronger", 0.5)):
        model = cbm.Weibull(
            cbm.prior.LogNormal(np.log(2), 0.5 * factor), cbm.prior.LogNormal(np.log(500), factor)
        )
        again = model.fit(cbm.datasets.pumps(), seed=5, draws=4000)
        median = float(again.posterior["shape"].median())
        assert table.loc[label, "median shape"] == approx(median, rel=0.015)
        assert table.loc[label, "expected"] == approx(decide(again).expected, rel=0.02)


def test_a_prior_that_fights_the_data_moves_the_advice(base):
    fit = cbm.Weibull(cbm.prior.between(0.8, 1.1)).fit(base, seed=1)
    table = fit.sensitivity(lambda x: cbm.decide.age_replacement(x.life(), cbm.Costs(1, 20)))
    assert table["median shape"].is_monotonic_decreasing
    assert table.loc["weaker", "best age"] < table.loc["stronger", "best age"]


def test_a_run_that_crawls_is_stopped_with_a_reason(base, monkeypatch):
    from bayescbm.inference import importance, nuts

    monkeypatch.setattr(importance, "MOST_PARAMETERS", 0)

    for name, value in (("_LOOK_EVERY", 0.05), ("_CRAWL", 1), ("_TOO_LONG", 0.1)):
        monkeypatch.setattr(nuts, name, value)
    with pytest.raises(cbm.DataError, match=r"stopped at \d+%.*another trend or family"):
        cbm.Weibull().fit(base, seed=1, draws=250_000)


def test_the_figures_are_arvizs():
    rng = np.random.default_rng(0)
    walk = rng.normal(size=(4, 500)) + 0.1 * rng.normal(size=(4, 500)).cumsum(axis=1)
    draws = np.array([walk, np.exp(walk).round(1), rng.normal(0, [[1], [1], [1], [3]], (4, 500))])
    tail = array_stats.ess(draws, method="tail", prob=(0.05, 0.95))
    expected = [array_stats.rhat(draws), array_stats.ess(draws), tail]
    np.testing.assert_allclose(convergence(draws).T, expected, rtol=1e-9)
