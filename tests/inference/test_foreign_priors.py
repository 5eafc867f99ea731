import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pytest import approx
from scipy import stats

import bayescbm as cbm
from bayescbm.errors import silenced
from bayescbm.inference.foreign_priors import as_prior
from bayescbm.prior import IN_PYMC
from bayescbm.support.rounding import between

PYMC = [
    pm.Normal.dist(1, 2),
    pm.LogNormal.dist(1, 2),
    pm.Gamma.dist(mu=2, sigma=0.5),
    pm.Exponential.dist(2),
    pm.Beta.dist(2, 3),
    pm.Uniform.dist(1, 3),
    pm.HalfNormal.dist(2),
    pm.Weibull.dist(2, 3),
    pm.InverseGamma.dist(2, 3),
    pm.Wald.dist(2, 3),
    pm.StudentT.dist(4, mu=1, sigma=2),
    pm.HalfStudentT.dist(4, sigma=2),
    pm.Cauchy.dist(1, 2),
    pm.HalfCauchy.dist(2),
    pm.TruncatedNormal.dist(1, 2, lower=0.5),
    pm.Triangular.dist(lower=1, c=2, upper=5),
    pm.Laplace.dist(1, 2),
    pm.Logistic.dist(1, 2),
    pm.Gumbel.dist(1, 2),
    pm.Pareto.dist(2, 3),
    pm.SkewNormal.dist(alpha=3, mu=1, sigma=2),
    pm.Truncated.dist(pm.Gamma.dist(2, 3), lower=1, upper=4),
]


@pytest.mark.parametrize("given", PYMC, ids=lambda x: x.owner.op.name)
def test_a_pymc_distribution_keeps_its_density(given):
    law = as_prior(given).distribution()
    points = law.ppf([0.1, 0.5, 0.9])
    assert law.logpdf(points) == approx(pm.logp(given, points).eval(mode="FAST_COMPILE"))


@pytest.mark.parametrize("family", IN_PYMC)
def test_each_family_is_the_same_in_the_graph(family):
    law, (title, arguments) = getattr(stats, family), IN_PYMC[family]
    shapes = [0.7] * law.numargs
    points = law(*shapes).ppf([0.1, 0.5, 0.9])
    found = pm.logp(getattr(pm, title).dist(**arguments(*shapes)), points)
    assert found.eval(mode="FAST_COMPILE") == approx(law(*shapes).logpdf(points))


@pytest.mark.slow
def test_such_priors_are_sampled_and_saved(base, tmp_path):
    shape, scale = stats.truncnorm(-1, 4, 2, 1), pm.Weibull.dist(3, 1500)
    fit = cbm.Weibull(shape, scale).fit(base, seed=1)
    k, s = np.meshgrid(np.linspace(1, 6, 200), np.linspace(500, 3500, 200))
    law, time = stats.weibull_min(k[..., None], scale=s[..., None]), base["time"].to_numpy()
    weight = np.exp(np.where(base["failed"], law.logpdf(time), law.logsf(time)).sum(axis=-1))
    weight *= shape.pdf(k) * stats.weibull_min(3, scale=1500).pdf(s)
    for name, grid in (("shape", k), ("scale", s)):
        row = fit.summary().loc[name]
        assert row["mean"] == approx(
            np.average(grid, weights=weight), abs=4 * row["sd"] / row["ess"] ** 0.5
        )
    fit.save(tmp_path / "fit.nc")
    assert cbm.load(tmp_path / "fit.nc").model == fit.model
    assert cbm.Weibull(pm.Gamma.dist(4, 2)) == cbm.Weibull(cbm.prior.Gamma(4, 2))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (stats.t(3), "not above 0"),
        (stats.poisson(3), "'poisson' cannot be a prior"),
        (pm.Gamma.dist(2, 1, shape=3), "array"),
        (pm.Gamma.dist(pm.HalfNormal.dist(), 1), "must be numbers"),
        (2 * pm.Gamma.dist(2, 1), "not an expression"),
    ],
)
def test_what_cannot_be_a_prior_is_named(given, message):
    with pytest.raises(ValueError, match=f"shape.*{message}"):
        cbm.Weibull(given)


@pytest.mark.parametrize("limits", [{"lower": 0.3}, {"lower": 0.3, "upper": 4}])
@pytest.mark.slow
def test_a_truncated_prior_keeps_to_both_ranges(limits):
    model = cbm.Repairable(2, 100, "kijima1", pm.TruncatedNormal.dist(0.8, 0.5, **limits))
    law = stats.truncnorm(-1, 0.4, 0.8, 0.5)
    # Before a first repair the carry-over plays no part, so the sampler must give the prior back.
    for lives in (None, pd.DataFrame({"time": [50.0], "failed": 1})):
        with silenced():
            fit = model.fit(lives, seed=1)
        draws = fit.posterior["carry_over"].to_numpy().ravel()
        assert draws.min() >= 0.3 and draws.max() <= 1
        assert np.quantile(draws, [0.1, 0.5, 0.9]) == approx(law.ppf([0.1, 0.5, 0.9]), abs=0.03)
    row = fit.priors().loc["carry_over"]
    assert row["prior"].endswith("from 0.3 to 1") and row["90% interval"] == between(
        *law.interval(0.9)
    )
    with pytest.raises(ValueError, match="almost no values"):
        cbm.Repairable(2, 100, "kijima1", pm.TruncatedNormal.dist(0, 1, lower=2))
