"""Stated thresholds and values that the records refute, on simulated fleets."""

import re

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import bayescbm as cbm
from bayescbm.errors import silenced
from tests.simulated import misfits, wear

pytestmark = pytest.mark.slow

KNOWN = {"drift": 0.05, "drift_spread": 0.01, "diffusion": 0.05, "start": 0.0}


def fitted(tables, threshold=10, **changes):
    with silenced():
        model = cbm.Wiener("wear", threshold, **KNOWN | changes)
        return model.fit(*tables, seed=1, draws=100, chains=1)


def blamed(fit):
    return [x for x in fit.caveats if x.kind in ("threshold", "misfit")]


def level_named(caveat):
    assert "State " in caveat.remedy, caveat
    return float(re.search(r"(?:threshold|critical)=(-?[\d.]+\d)", caveat.remedy)[1])


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("level", [7.5, 13])
def test_a_wrong_threshold_is_named_with_the_level_at_failure(level, sign):
    lives, readings = wear.steady_fleet(np.random.default_rng(1), fails_at=level)
    fit = fitted((lives, readings.assign(wear=sign * readings["wear"])), sign * 10)
    (caveat,) = blamed(fit)
    assert caveat.kind == "threshold" and f"{sign * 10}" in caveat.finding
    assert not fit.checks().loc["threshold", "passed"]
    assert level_named(caveat) == approx(sign * level, abs=0.25)


def test_a_scatter_that_is_learnt_does_not_take_the_blame():
    tables = wear.steady_fleet(np.random.default_rng(2), fails_at=7.5)
    (caveat,) = blamed(fitted(tables, diffusion=None))
    unit = pd.DataFrame({"unit": "N", "time": [0, 60, 120], "wear": [0, 3, 6.0]})
    left = fitted(tables, level_named(caveat)).remaining_life(unit).predictive().quantile(0.5)
    assert caveat.kind == "threshold" and left.item() == approx(30, abs=4)


@pytest.mark.parametrize("level", [7.5, 13])
def test_units_own_thresholds_are_checked_too(level):
    lives, readings = wear.steady_fleet(np.random.default_rng(3), fails_at=level)
    (caveat,) = blamed(fitted((lives.assign(threshold=10 + 0.01 * lives.index), readings), None))
    assert f"{'above' if level > 10 else 'below'} their thresholds" in caveat


def test_units_that_run_past_the_threshold_and_never_fail_refute_it():
    (caveat,) = blamed(fitted(wear.steady_fleet(np.random.default_rng(4), removed_at=13)))
    assert caveat.kind == "threshold" and "None has failed" in caveat


def test_a_failure_that_is_dated_by_the_reading_that_found_it_refutes_nothing():
    lives, readings = wear.steady_fleet(np.random.default_rng(5), removed_at=10)
    assert fitted((lives.assign(failed=1), readings)).checks().loc["threshold", "passed"]


@pytest.mark.parametrize(
    ("changes", "name", "right"),
    [
        ({"drift": 0.25, "diffusion": None}, "drift", 0.05),
        ({"drift": 0.01}, "drift", 0.05),
        ({"drift": cbm.prior.between(0.245, 0.255), "drift_spread": 0.1}, "drift", 0.05),
        ({"diffusion": 0.25}, "diffusion", 0.05),
        ({"start": 3.0}, "start", 0.0),
    ],
)
def test_a_wrong_value_is_named_from_readings_alone(changes, name, right):
    readings = wear.steady_fleet(np.random.default_rng(6), removed_at=5)[1]
    found = fitted((None, readings), **changes).checks().loc["parameters"]
    shown = re.search(rf"at about ([\d.]+), and the model has {name} as", found["finding"])
    assert not found["passed"] and float(shown[1]) == approx(right, abs=0.012)


@pytest.mark.parametrize("fault", misfits.MISSTATED)
def test_every_process_names_what_was_misstated(fault):
    check, make = misfits.MISSTATED[fault]
    assert fault.split()[1] in misfits.failed(make(30, 0))[check].remedy


def test_a_crack_that_outgrows_its_critical_size_is_followed_along_its_curve():
    fit = misfits.at_truth("paris", 60, 1, misfits.times("critical", 1.3))
    assert level_named(misfits.failed(fit)["threshold"]) == approx(65, rel=0.08)
