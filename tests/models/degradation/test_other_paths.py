import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayescbm as cbm
from tests.models.degradation.test_wiener import READINGS, TIMES, VALUES, lognormal
from tests.simulated import wear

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
GAMMA = {"threshold": 100, "drift": 1.1, "diffusion": 1.2, "start": 0, "start_spread": 0}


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


def test_a_gamma_process_fails_when_its_wear_passes_the_threshold():
    left = cbm.GammaProcess("wear", **GAMMA).fit().remaining_life(READINGS)
    times, scale = np.array([30.0, 55, 80]), 1.2**2 / 1.1
    expected = special.gammainc(1.1 * times / scale, 61 / scale)
    assert left.survival(times).to_numpy().ravel() == pytest.approx(expected, rel=1e-9)


def test_a_gamma_process_integrates_out_its_scale():
    scale, steps = 1.2**2 / 1.1, np.diff(TIMES, prepend=0)
    scales = scale * lognormal(1, 0.3 / 1.1).ppf((np.arange(2000) + 0.5) / 2000)[:, None]
    rises = stats.gamma.pdf(np.diff(VALUES, prepend=0), 1.1 * steps / scale, scale=scales).prod(
        axis=1
    )
    model = cbm.GammaProcess("wear", drift_spread=0.3, **GAMMA)
    assert model.loglik(None, READINGS) == pytest.approx(np.log(rises.mean()), abs=1e-3)
    working = np.average(special.gammainc(1.1 * 50 / scale, 61 / scales[:, 0]), weights=rises)
    running = pd.DataFrame({"unit": ["a"], "time": [84], "failed": [0]})
    assert model.loglik(running, READINGS) == pytest.approx(
        np.log(rises.mean() * working), abs=5e-3
    )
    assert model.fit().remaining_life(READINGS).survival(50).item() == pytest.approx(
        working, abs=3e-3
    )


def test_a_repeated_reading_is_a_step_too_small_to_see():
    model, scale = cbm.GammaProcess("wear", **GAMMA), 1.2**2 / 1.1
    repeated = pd.concat([READINGS, READINGS[-1:].assign(time=35.0)])
    expected = stats.gamma.logcdf(1.9, 1.1 / scale, scale=scale) - np.log(
        1.9
    )  # the least step seen
    assert model.loglik(None, repeated) - model.loglik(None, READINGS) == pytest.approx(expected)


def test_a_gamma_process_refuses_a_signal_that_heals():
    with pytest.raises(cbm.DataError, match=r"row 3 \(10\).*Wiener"):
        cbm.GammaProcess("wear", 100).fit(None, READINGS.assign(wear=[4, 6, 14, 10, 39]))


@pytest.mark.parametrize("family", ["gamma", "path"])
def test_simulated_paths_end_as_the_life_says(family):
    model = cbm.GammaProcess("wear", drift_spread=0.3, **GAMMA)
    if family == "path":
        model = cbm.GeneralPath("wear", trend="exponential", **PATH, **SHAPE)
    fit = model.fit()
    lives = fit.model.paths(fit, 1, 4000, np.random.default_rng(1)).life
    shares = [0.05, 0.5, 0.95]
    assert np.quantile(lives, shares) == pytest.approx(
        fit.life().quantile(shares).to_numpy().ravel(), rel=0.03
    )


def test_general_paths_recover_a_fleet_whose_threshold_is_unknown():
    truth = PATH | SHAPE | {"shape": 3.0}
    data = wear.fleet(wear.path_unit, 30, 0, (600, 601))(truth, np.random.default_rng(2))
    fit = cbm.GeneralPath("wear", trend="exponential").fit(*data, seed=1)
    for name in fit.model.priors():
        lower, upper = fit.posterior[name].quantile([0.002, 0.998])
        assert lower < truth[name] < upper, name
