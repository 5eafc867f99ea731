import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayescbm as cbm
from tests.models.degradation.wiener.test_model import READINGS, TIMES, VALUES
from tests.simulated import wear

pytestmark = pytest.mark.slow

CURVES = {
    "linear": lambda s, shape: s,
    "power": lambda s, shape: s**shape,
    "exponential": lambda s, shape: np.expm1(shape * s) / np.expm1(shape),
    "logarithmic": lambda s, shape: np.log1p(shape * s) / np.log1p(shape),
}
PATH = {"threshold": 100, "threshold_spread": 4, "start": 1, "start_spread": 2, "noise": 1.5}
PATH |= {"median_life": 80, "life_spread": 0.3, "start_on_life": -3}
PATH |= {"threshold_on_life": 5, "threshold_on_start": 0.4}
SHAPE = {"shape": 1.2, "shape_spread": 0.2, "shape_on_life": 0.3}
SHAPE |= {"start_on_shape": 2, "threshold_on_shape": 12}


def path_density(trend, life):
    """The density of the readings given the life, by plain quadrature over the shape."""
    offset, (scores, weights) = np.log(life / 80), np.polynomial.hermite_e.hermegauss(31)
    found = []
    for score in scores:
        h = CURVES[trend](TIMES / life, 1.2 * np.exp(0.3 * offset + 0.2 * score))
        own = 0.2 * score * (trend != "linear")
        start = 1 - 3 * offset + 2 * own
        end = 100 + 5 * offset + 12 * own + 0.4 * (start - 1)
        levels = np.array([[4, 0.4 * 4], [0.4 * 4, 16 + 0.4**2 * 4]])
        design = np.column_stack([1 - h, h])
        covariance = design @ levels @ design.T + 1.5**2 * np.eye(5)
        found.append(stats.multivariate_normal.pdf(VALUES, design @ [start, end], covariance))
    return np.average(found, weights=weights)


@pytest.mark.parametrize("trend", CURVES)
def test_a_general_path_integrates_out_its_coefficients(trend):
    model = cbm.GeneralPath("wear", trend=trend, **PATH, **(SHAPE if trend != "linear" else {}))
    law, lives = stats.lognorm(0.3, scale=80), np.arange(35.5, 330)
    joint = np.array([path_density(trend, life) for life in lives]) * law.pdf(lives)
    ended = pd.DataFrame({"unit": ["a"], "time": [lives[45]], "failed": [1]})
    between = pd.DataFrame({"unit": ["a"], "lower": [70], "upper": [90]})
    assert model.loglik(ended, READINGS) == pytest.approx(np.log(joint[45]), abs=0.01)
    assert model.loglik(between, READINGS) == pytest.approx(np.log(joint[35:55].sum()), abs=0.01)
    assert model.loglik(None, READINGS) == pytest.approx(np.log(joint.sum()), abs=0.01)
    left = model.fit().remaining_life(READINGS).mean().item()
    assert left == pytest.approx(np.average(lives, weights=joint) - 34, rel=0.01)


def test_a_general_path_has_a_lognormal_life():
    life, shares = (
        cbm.GeneralPath("wear", trend="exponential", **PATH, **SHAPE).fit().life(),
        [0.01, 0.5, 0.99],
    )
    expected = stats.lognorm.ppf(shares, 0.3, scale=80)
    assert life.quantile(shares).to_numpy().ravel() == pytest.approx(expected, rel=0.005)


def test_general_paths_recover_a_fleet_whose_threshold_is_unknown():
    truth = PATH | SHAPE | {"shape": 3.0}
    data = wear.fleet(wear.path_unit, 30, 0, (600, 601))(truth, np.random.default_rng(2))
    fit = cbm.GeneralPath("wear", trend="exponential").fit(*data, seed=1)
    for name in fit.model.priors():
        lower, upper = fit.posterior[name].quantile([0.002, 0.998])
        assert lower < truth[name] < upper, name
