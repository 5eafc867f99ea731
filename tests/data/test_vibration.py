import numpy as np
import pytest

import bayescbm as cbm

RATE = 8192
TIME = np.arange(3 * RATE) / RATE


def tone(hertz, amplitude):
    return amplitude * np.sin(2 * np.pi * hertz * TIME + 0.3)


@pytest.mark.parametrize("size", [1, 1e-120, 1e120])
def test_a_sine_with_an_offset(size):
    found = cbm.vibration_features(size * (tone(37, 2) + 9.81), RATE)
    expected = {"peak": 2 * size, "rms": size * 2**0.5, "crest_factor": 2**0.5, "kurtosis": 1.5}
    assert found == pytest.approx(expected, rel=1e-5, abs=0)


@pytest.mark.parametrize("speed", [24.83, 24.5, 25.11])
def test_orders_are_true_between_lines_and_with_a_rough_speed(speed):
    wave = tone(speed, 3) + tone(2 * speed, 0.5) + tone(5 * speed, 0.02)
    found = cbm.vibration_features(wave, RATE, rpm=1490)
    amplitudes = [found[f"order_{order}"] for order in (0.4, 1, 2, 5)]
    assert amplitudes == pytest.approx([0, 3, 0.5, 0.02], rel=0.002, abs=0.001)


def test_band_levels_share_out_the_power():
    noise = np.random.default_rng(0).normal(0, 1, TIME.size)
    bands = {"lnf": (600, 1200), "hfd": (1200, 2400)}
    found = cbm.vibration_features(noise + tone(1500.2, 2), RATE, bands=bands)
    assert found["lnf"] == pytest.approx(np.sqrt(600 / 4096), rel=0.03)
    assert found["hfd"] == pytest.approx(np.sqrt(1200 / 4096 + 2), rel=0.03)
    assert cbm.vibration_features(noise, RATE)["kurtosis"] == pytest.approx(3, abs=0.1)


@pytest.mark.parametrize(
    ("wave", "options", "message"),
    [
        (np.ones(100), {}, "constant"),
        (np.append(TIME, np.nan), {}, "sample 24576"),
        (np.ones((2, 100)), {}, "one channel"),
        (["a"] * 20, {}, "numbers alone"),
        (TIME[:500], {"rpm": 1500}, "too short"),
        (TIME, {"rpm": 60_000}, "Order 5 reaches 5,000 Hz"),
        (TIME, {"bands": {"high": (3000, 5000)}}, "'high' reaches"),
        (TIME, {"bands": {"x": (20, 10)}}, "no spectral line"),
        (TIME, {"bands": {"rms": (10, 20)}}, "another feature"),
    ],
)
def test_bad_input_is_explained(wave, options, message):
    with pytest.raises(ValueError, match=message):
        cbm.vibration_features(wave, RATE, **options)
