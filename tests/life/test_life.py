import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pytest import approx
from scipy import stats

import bayescbm as cbm
from bayescbm.data.lives import bounds, check_lives
from bayescbm.life.base import TabulatedLife
from bayescbm.life.lifetime.parametric import LogNormalLife, WeibullLife
from bayescbm.life.nonparametric import nonparametric_survival

SHAPES = xr.DataArray([[0.7, 1.5, 3.0]], dims=("chain", "draw"))
AGES = np.array([6.0, 40.0, 150.0])


class Bare(cbm.Life):
    """Defines only what a subclass must."""

    def cumulative_hazard_values(self, t):
        return (np.maximum(t - 5, 0) / 80) ** self.array("shape")


def tabulated():
    times = xr.DataArray(np.append(0, 5 + np.geomspace(1e-6, 3e4, 6000)), dims="node")
    return TabulatedLife(times, np.exp(-(((times - 5).clip(0) / 80) ** SHAPES)))


@pytest.mark.parametrize(
    ("life", "family", "tolerance"),
    [
        (WeibullLife(SHAPES, 80, 5), stats.weibull_min, 1e-9),
        (LogNormalLife(SHAPES, 80, 5), stats.lognorm, 1e-9),
        (Bare(shape=SHAPES), stats.weibull_min, 1e-5),
        (tabulated(), stats.weibull_min, 5e-3),
    ],
)
def test_a_life_matches_scipy(life, family, tolerance):
    true = family(SHAPES.to_numpy()[..., None], 5, 80)
    assert life.survival(AGES).dims == ("chain", "draw", "time")
    assert life.survival(AGES).to_numpy() == approx(true.sf(AGES), rel=tolerance)
    assert life.hazard(AGES).to_numpy() == approx(true.pdf(AGES) / true.sf(AGES), rel=tolerance)
    assert life.quantile([0.1, 0.9]).to_numpy() == approx(true.ppf([0.1, 0.9]), rel=tolerance)
    assert life.mean().to_numpy() == approx(true.mean()[..., 0], rel=tolerance)


def test_the_predictive_life_mixes_the_draws():
    life, true = WeibullLife(SHAPES, 80).predictive(), stats.weibull_min([0.7, 1.5, 3.0], 0, 80)
    assert life.survival(50).item() == approx(true.sf(50).mean())
    assert life.hazard(50).item() == approx(true.pdf(50).mean() / true.sf(50).mean())
    assert true.cdf(life.quantile(0.3).item()).mean() == approx(0.3)
    assert life.mean().item() == approx(true.mean().mean())


def test_a_mean_that_does_not_exist_is_warned_of():
    scale = xr.DataArray(
        stats.pareto(0.8).rvs((4, 500), random_state=np.random.default_rng(0)),
        dims=("chain", "draw"),
    )
    with pytest.warns(cbm.FitWarning, match="may not exist"):
        WeibullLife(2, scale).predictive().mean()


def test_kaplan_meier_matches_scipy(base):
    steps = nonparametric_survival(bounds(check_lives(base)))
    data = stats.CensoredData.right_censored(base["time"], base["failed"] == 0)
    assert steps.survival == approx(stats.ecdf(data).sf.evaluate(steps.time))


def test_turnbull_on_units_seen_once_gives_the_shares_found_failed():
    lives = {"lower": [0, 10, 0, 20], "upper": [10, None, 20, None], "count": [2, 8, 6, 4]}
    steps = nonparametric_survival(bounds(check_lives(pd.DataFrame(lives))))
    assert steps.survival == approx([0.8, 0.4], abs=1e-5)
