import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayescbm as cbm
from tests.models.degradation.wiener.test_model import READINGS, TIMES, VALUES, lognormal

GAMMA = {"threshold": 100, "drift": 1.1, "diffusion": 1.2, "start": 0, "start_spread": 0}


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


@pytest.mark.parametrize(("age", "reading"), [(105.0, 66.0), (120.0, 66.0), (66.0, 92.0)])
def test_lasting_since_the_last_reading_tells_of_the_threshold(age, reading):
    fit = cbm.GammaProcess("wear", 100, drift=1, diffusion=1, start=0, threshold_spread=10).fit()
    table = pd.DataFrame({"unit": "a", "time": [65.0, age], "wear": [reading, np.nan]})
    gaps = np.linspace(0, 100, 4001)
    chances = stats.norm.pdf(gaps, 100 - reading, 10)

    def working(time):
        return np.trapezoid(chances * stats.gamma.cdf(gaps, time - 65), gaps)

    waits = [1.0, 3, 8, 15]
    expected = [working(age + wait) / working(age) for wait in waits]
    found = fit.remaining_life(table).survival(waits).to_numpy().ravel()
    assert found == pytest.approx(expected, abs=0.02)  # in this weight, a rise is taken for normal
