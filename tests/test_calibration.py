"""A quick simulation-based calibration. `benchmarks/calibration.py` does it for every family."""

from dataclasses import dataclass

import pytest

import bayescbm as cbm
from tests.simulated.lifetimes import CASES
from tests.simulated.ranks import ranks, verdict

pytestmark = pytest.mark.slow
CASE = CASES["weibull"]


@dataclass(frozen=True)
class DoubledHazard(cbm.Weibull):
    """A deliberately wrong likelihood."""

    @staticmethod
    def log_survival(log_ratio, shape):
        return 2 * cbm.Weibull.log_survival(log_ratio, shape)


def test_the_right_likelihood_passes():
    assert verdict(ranks(CASE, range(100)))["p"].min() > 0.005


def test_a_wrong_likelihood_fails():
    wrong = DoubledHazard(CASE.model.shape, CASE.model.scale)
    assert verdict(ranks(CASE, range(100), model=wrong))["p"].min() < 0.005
