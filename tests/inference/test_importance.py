"""Importance sampling, against densities whose answers are known."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import special, stats

import bayescbm as cbm
from bayescbm.inference import importance, nuts
from bayescbm.inference.diagnostics import convergence

SHAPES = np.array([1.5, 2.0, 3.0, 5.0, 8.0, 30.0])
MIXING = np.eye(6) + 0.5 * np.eye(6, k=1)


def skewed(points, shift=0.0):
    """Logs of independent gamma variables, mixed so that they are tied together."""
    logs = (points - shift) @ MIXING.T
    return (SHAPES * logs - np.exp(logs)).sum(axis=1), (SHAPES - np.exp(logs)) @ MIXING


def draws_of(density, seed=0, size=6, **options):
    """Give 4,000 draws, or None, and the number of evaluations."""
    rng, calls = np.random.default_rng(seed), []

    def counted(points):
        calls.append(len(points))
        return density(points)

    found = importance.importance_sample(counted, np.zeros(size), 4000, rng, **options)
    return found and found.points[importance.resampled(found.weights, 4000, rng)], sum(calls)


def assert_skewed(points):
    shares = stats.gamma(SHAPES).cdf(np.exp(points @ MIXING.T))
    assert shares.mean(axis=0) == approx(0.5, abs=0.02)
    for tail in (shares < 0.025, shares > 0.975):
        assert tail.mean(axis=0) == approx(0.025, abs=0.012)


@pytest.mark.parametrize("seed", range(3))
def test_a_skewed_posterior_is_right_in_its_tails(seed):
    points, evaluations = draws_of(skewed, seed)
    assert_skewed(points)
    assert evaluations < 16_000


def test_the_proposal_gives_its_own_density():
    rng = np.random.default_rng(0)
    proposal = importance.Proposal.fitted(draws_of(skewed)[0], np.full(4000, 1 / 4000))
    points, log = proposal.drawn(rng.random((100_000, 7)))
    found = np.exp(skewed(points)[0] - special.gammaln(SHAPES).sum() - log).mean()
    assert found * (2 * np.pi) ** 3 == approx(1, abs=0.02)


def test_earlier_draws_save_the_search_and_do_not_bias_the_result():
    earlier, _ = draws_of(skewed)
    singles = []

    def moved(points, shift):
        singles.append(len(points) == 1)
        return skewed(points, shift)

    assert_skewed(draws_of(partial(moved, shift=0.05), 1, near=lambda: earlier)[0] - 0.05)
    assert not any(singles)
    assert_skewed(draws_of(partial(moved, shift=3.0), 1, near=lambda: earlier)[0] - 3.0)
    assert any(singles)


def test_two_peaks_are_left_to_nuts_or_both_are_found():
    def two(points):
        near = np.stack([-((points - x) ** 2).sum(axis=1) / 0.02 for x in (-1, 1)])
        share = special.softmax(near, axis=0)[1, :, None]
        return special.logsumexp(near, axis=0), (2 * share - 1 - points) / 0.01

    refused = [draws_of(two, seed, size=4)[0] is None for seed in range(12)]
    assert sum(refused) >= 7  # four scattered starts all fall to one side once in eight


def test_a_ring_is_refused():
    def ring(points):
        radius = np.linalg.norm(points, axis=1, keepdims=True)
        return -((radius[:, 0] - 5) ** 2) / 0.002, (5 - radius) / 0.001 * points / radius

    assert draws_of(ring, size=6)[0] is None


def test_copies_lower_the_sample_size_that_arviz_sees():
    rng = np.random.default_rng(0)
    chosen = importance.resampled(np.full(1000, 1e-3), 4000, rng)
    assert (np.bincount(chosen) == 4).all()
    assert convergence(rng.normal(size=1000)[chosen].reshape(1, 4, -1))[0, 1] == approx(1000, 0.3)


def test_it_agrees_with_nuts_which_takes_over_when_it_fails(base, monkeypatch):
    ours = cbm.Weibull().fit(base, seed=1)
    monkeypatch.setattr(importance, "_LEAST", 1.0)
    theirs = cbm.Weibull().fit(base, seed=1)
    assert (ours.diagnostics.method, theirs.diagnostics.method) == ("importance sampling", "NUTS")
    assert set(ours.idata["sample_stats"]) == set(theirs.idata["sample_stats"])
    one, other = ours.summary(), theirs.summary()
    assert ((one["median"] - other["median"]).abs() < 0.15 * other["sd"]).all()
    assert ours.diagnostics.ess_bulk > 3000


def test_nuts_starts_among_earlier_draws_and_still_moves_off(base):
    model = cbm.Weibull(cbm.prior.LogNormal(0.7, 0.6), cbm.prior.LogNormal(7.0, 2.0))
    longer = base.assign(time=3 * base["time"])
    problem = model.problem(model.inputs(model.tables(longer, None)))
    near = problem.points(model.fit(base, seed=1).posterior)
    posterior = nuts.sample(problem, model.tuning, 500, 2, 1, near)[0]
    exact = model.fit(longer, seed=1).posterior["scale"].median()
    assert posterior["scale"].median().item() == approx(exact.item(), rel=0.04)


def test_a_fit_with_no_failure_matches_quadrature():
    lives = pd.DataFrame({"time": [100.0, 200, 300], "failed": 0})
    with pytest.warns(cbm.FitWarning, match="no failures"):
        fit = cbm.Weibull(cbm.prior.LogNormal(0.7, 0.6), cbm.prior.LogNormal(5.5, 2.0)).fit(lives)
    shape, scale = np.meshgrid(np.linspace(-3, 4, 500), np.linspace(0, 16, 800))
    log = stats.norm(0.7, 0.6).logpdf(shape) + stats.norm(5.5, 2.0).logpdf(scale)
    for age in lives["time"]:
        log -= np.exp((np.exp(shape) * (np.log(age) - scale)).clip(max=50))
    mass = special.softmax(log).sum(axis=1).cumsum()
    found = np.log(np.quantile(fit.posterior["scale"], [0.02, 0.5, 0.98]))
    assert np.interp(found, scale[:, 0], mass) == approx([0.02, 0.5, 0.98], abs=0.015)
