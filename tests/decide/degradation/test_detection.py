import numpy as np
import pytest
from scipy import stats

import bayescbm as cbm
from bayescbm import pf
from tests.simulated import wear

pytestmark = pytest.mark.slow
CURVE = {"critical": 50, "exponent": 3.2, "initial": 5, "median_life": 100}
STEADY = dict.fromkeys(["initial_spread", "wander", "persistence", "noise", "noise_growth"], 0)
WINDOW = pf.life(20, pf.solve_rate(100, 5, 3.2, 50), 3.2, 50)


def fleet(spread):
    return cbm.Paris("size", rate_spread=spread, **CURVE, **STEADY).fit()


def test_the_pf_interval_is_lognormal_when_only_the_rate_varies():
    shares = [0.05, 0.5, 0.95]
    found = cbm.decide.pf_interval(fleet(0.3), 20).quantile(shares).to_numpy().ravel()
    assert found == pytest.approx(stats.lognorm.ppf(shares, 0.3, scale=WINDOW), rel=0.015)


def test_a_defect_that_shows_from_new_has_the_whole_life():
    assert cbm.decide.pf_interval(fleet(0), 1).mean().item() == pytest.approx(100, rel=0.01)


@pytest.mark.parametrize(
    ("detection", "catch", "inspections"), [(1, 0.8, 0.8), (0.9, 0.99, 2), (0.5, 0.875, 3)]
)
def test_a_fixed_window_needs_the_textbook_number_of_inspections(detection, catch, inspections):
    plan = cbm.decide.inspection_interval(fleet(0), 20, catch=catch, detection=detection)
    assert plan.interval == pytest.approx(WINDOW / inspections, rel=0.005)
    assert str(plan).startswith("Inspect every")


def test_a_detection_curve_agrees_with_direct_simulation():
    def curve(size):
        return stats.norm.cdf(np.log(size / 25) / 0.3)

    plan = cbm.decide.inspection_interval(fleet(0.3), 10, catch=0.9, detection=curve)
    rng = np.random.default_rng(1)
    rates = pf.solve_rate(100, 5, 3.2, 50) * rng.lognormal(0, 0.3, (20_000, 1))
    sizes = pf.size_at((rng.random((20_000, 1)) + np.arange(60)) * plan.interval, 5, rates, 3.2)
    found = np.where((sizes >= 10) & (sizes < 50), curve(sizes), 0)
    assert 1 - (1 - found).prod(axis=1).mean() == pytest.approx(0.9, abs=0.006)


@pytest.mark.parametrize(("diffusion", "noise", "detection"), [(3, 0, 1), (1, 6, 1), (3, 3, 0.8)])
def test_a_signal_that_falls_back_is_missed_as_often_as_promised(diffusion, noise, detection):
    fit = cbm.Wiener("w", 100, drift=1.0, diffusion=diffusion, noise=noise).fit()
    interval = cbm.decide.inspection_interval(fit, 80, catch=0.95, detection=detection).interval
    rng, ages, missed = np.random.default_rng(1), wear.AGES[:3000], []
    for _ in range(4000):
        signal, life = wear.brownian(rng, ages, ages, diffusion, 100)
        looks = (rng.random(8) + np.arange(300 // interval)[:, None]) * interval  # eight schedules
        shows = rng.normal(signal[(10 * looks).round().astype(int).clip(0, 2999)], noise) >= 80
        missed.append((1 - detection * (shows & (looks < life))).prod(axis=0).mean())
    assert np.mean(missed) == pytest.approx(0.05, abs=0.007)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"detectable": 80}, "fail before"),
        ({"detectable": 20, "detection": 90}, "probability"),
        ({"detectable": 20, "detection": lambda size: size}, "from 0 to 1"),
        ({"detectable": 20, "detection": 1e-6}, "No interval"),
        ({"detectable": 20, "catch": 1}, "between 0 and 1"),
    ],
)
def test_what_cannot_be_done_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        cbm.decide.inspection_interval(fleet(0), **options)


def test_a_model_without_a_signal_is_refused():
    with pytest.raises(TypeError, match="degradation model"):
        cbm.decide.pf_interval(cbm.Weibull(2, 100).fit(), 1)
