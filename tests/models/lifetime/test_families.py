"""The gamma, log-logistic and Gompertz families, against SciPy."""

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from pytest import approx
from scipy import integrate, special, stats

import bayescbm as cbm
from bayescbm.data.lives import bounds
from bayescbm.inference.compiled import INTERPRETED
from bayescbm.life.lifetime.competing import Competing, Limited
from bayescbm.life.lifetime.parametric import WeibullLife
from bayescbm.models.lifetime.incomplete_gamma import log_gamma_tail
from tests.simulated.lifetimes import observed

pytestmark = pytest.mark.slow

FAMILIES = {
    "Gamma": (stats.gamma, [0.3, 4.0, 300.0]),
    "LogLogistic": (stats.fisk, [1.5, 4.0, 20.0]),
    "Gompertz": (stats.gompertz, [1e-5, 0.1, 30.0]),
}
every_family = pytest.mark.parametrize("name", FAMILIES)


@every_family
def test_the_likelihood_of_every_kind_of_row(name):
    family, shapes = FAMILIES[name]
    for shape in shapes:
        law, rng = (
            family(shape, scale=(scale := 90 / family.median(shape))),
            np.random.default_rng(0),
        )
        lives = observed(lambda: law.rvs(random_state=rng), 30, rng)  # noqa: B023
        lower, upper = lives["lower"], lives["upper"].fillna(np.inf)
        with np.errstate(divide="ignore"):
            within = np.log(law.sf(lower) - law.sf(upper))
        right = np.where(lower == upper, law.logpdf(lower), within) - law.logsf(lives["entry"])
        assert getattr(cbm, name)().loglik(lives, shape=shape, scale=scale) == approx(
            right.sum(), abs=1e-5
        )


@every_family
def test_the_life_and_the_quantile_of_the_graph(name):
    (family, shapes), model = FAMILIES[name], getattr(cbm, name)
    life = model.life_class(xr.DataArray(shapes, dims="draw"), 7.0, 2.0)
    law, shares = family(np.array(shapes)[:, None], 2.0, 7.0), np.array([0.01, 0.1, 0.5, 0.999])
    ages = law.ppf(shares)
    assert life.quantile(shares).to_numpy() == approx(ages)
    assert life.survival_values(ages) == approx(law.sf(ages))
    assert life.hazard_values(ages) == approx(law.pdf(ages) / law.sf(ages))
    assert life.mean_values() == approx(law.mean().ravel(), rel=1e-5)
    found = model.log_quantile(0.1, pt.as_tensor(np.array(shapes))).eval(mode=INTERPRETED)
    assert found == approx(np.log(family.ppf(0.1, shapes)), abs=1e-6)


def test_the_gamma_tail_and_its_slopes_from_tiny_shapes_to_huge():
    log_x, k = pt.dvectors("log_x", "k")
    tail = log_gamma_tail(log_x, k)
    function = pytensor.function([log_x, k], [tail, pt.grad(tail.sum(), k)], mode=INTERPRETED)
    shapes = np.repeat([0.05, 0.5, 1, 3, 30, 3000], 7)
    x = special.gammainccinv(shapes, np.tile([1 - 1e-9, 0.99, 0.6, 0.45, 0.1, 1e-4, 1e-200], 6))
    found, slope = function(np.log(x), shapes)
    assert found == approx(stats.gamma.logsf(x, shapes), rel=1e-6)
    up, down = (stats.gamma.logsf(x, shapes * (1 + h)) for h in (1e-6, -1e-6))
    assert slope == approx((up - down) / (2e-6 * shapes), rel=1e-4)
    far = cbm.Gamma.life_class(3.0, 1.0).cumulative_hazard_values(np.array([5000.0]))
    assert far == approx(5000 - np.log(1 + 5000 + 5000**2 / 2)) == -function([np.log(5000)], [3])[0]


@every_family
@pytest.mark.parametrize("data", ["shock_absorbers", "aarset"])
def test_the_estimates_on_public_lives_are_scipys(name, data, public):
    lives = pd.read_csv(public / f"{data}.csv")[["time", "failed"]]
    found, size = getattr(cbm, name)().mle(lives), lives["time"].mean()
    censored = stats.CensoredData.right_censored(lives["time"] / size, lives["failed"] == 0)
    shape, _, scale = FAMILIES[name][0].fit(censored, floc=0)
    assert (found["shape"], found["scale"]) == approx((shape, scale * size), rel=2e-3)


def test_compare_finds_the_family():
    life = stats.gompertz(0.02, scale=20).rvs(600, random_state=np.random.default_rng(0))
    lives = pd.DataFrame({"time": life, "failed": 1})
    fits = {x: getattr(cbm, x)().fit(lives, seed=1, draws=400) for x in FAMILIES}
    assert cbm.compare(fits).index[0] == "Gompertz"
    assert all(fit.diagnostics.ok for fit in fits.values())


@pytest.mark.parametrize("share", [1.0, 0.3])
def test_cumulative_incidence_is_the_integral_of_each_modes_density(share):
    early, late = stats.weibull_min(0.6, scale=900), stats.weibull_min(5, scale=300)
    one = xr.DataArray([1.0, 1.0], dims="draw")
    surge = WeibullLife(0.6 * one, 900 * one)
    surge = surge if share == 1 else Limited(surge, share * one)
    life = Competing({"surge": surge, "wear": WeibullLife(5 * one, 300 * one)})
    found = life.cumulative_incidence(ages := [0, 1, 100, 320, np.inf]).isel(draw=0)
    densities = {
        "surge": lambda t: share * early.pdf(t) * late.sf(t),
        "wear": lambda t: late.pdf(t) * (1 - share * early.cdf(t)),
    }
    for mode, density in densities.items():
        right = [integrate.quad(density, 0, min(x, 1000))[0] if x else 0 for x in ages]
        assert found.sel(mode=mode).to_numpy() == approx(right, rel=2e-3, abs=1e-7)
    assert found.sum("mode")[:-1].to_numpy() == approx(1 - life.survival(ages[:-1])[0].to_numpy())


@pytest.mark.parametrize("shape", [0.4, 5, 400])
def test_a_large_table_of_gamma_lives_is_condensed_with_its_likelihood(shape):
    law, rng = stats.gamma(shape, scale=100 / shape), np.random.default_rng(0)
    life, end = law.rvs(20_000, random_state=rng), rng.uniform(20, 300, 20_000)
    time = np.minimum(life, end)
    entry = np.where(time > 10, rng.uniform(0, 10, 20_000), 0)
    rows = bounds(pd.DataFrame({"time": time, "failed": life < end, "entry": entry}))
    few, _ = cbm.Gamma().compacted(rows, np.zeros(20_000, int))

    def total(x):
        ends = np.where(x.failed, law.logpdf(x.lower), law.logsf(x.lower))
        return x.weight @ (ends - law.logsf(x.entry))

    assert len(few.lower) < 250 and total(few) == approx(total(rows), abs=0.01)
