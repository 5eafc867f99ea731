"""The checks of the hazards, signals and stages: on wrong models, right ones, and little data."""

import numpy as np
import pandas as pd
import pytest

import bayescbm as cbm
from bayescbm.errors import silenced
from tests.simulated import hazards, misfits

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("fault", misfits.WRONG)
def test_a_wrong_model_fails_its_check_and_is_given_a_remedy(fault):
    check, make = misfits.WRONG[fault]
    found = (
        (x.finding, fit.caveats)
        for fit in (make(120, seed) for seed in range(5))
        for x in fit.findings
        if x.check == check and not x.passed
    )
    finding, caveats = next(found)
    assert finding in caveats
    assert "try " in finding.lower()


def test_right_models_seldom_raise_an_alarm():
    fits = [misfits.at_truth(name, 30, at) for at, name in enumerate(3 * misfits.RIGHT)]
    assert all(len(fit.findings) >= 2 for fit in fits)
    assert sum(not fit.checks()["passed"].all() for fit in fits) <= 6  # of 30


@pytest.mark.parametrize("name", misfits.RIGHT)
def test_any_part_of_the_data_can_be_checked(name):
    fit = misfits.at_truth(name, 12, 0)
    lives, readings = fit.records.lives, fit.records.readings
    one = readings["unit"].iloc[0]
    parts = [
        (lives[lives["unit"] == one], readings[readings["unit"] == one]),
        (lives, readings.groupby("unit").head(1)),
    ]
    if name != "hazards":
        parts += [(lives, None), (None, readings), (None, readings.head(1))]
    for part in parts:
        with silenced():
            found = fit.model.fit(*part).findings
        assert not any("nan" in x.finding.split() for x in found)


def test_lots_that_were_found_failed_are_spread_over_their_intervals():
    edges = np.arange(0.0, 301, 30)
    rows = [
        pd.DataFrame({"lower": edges[:-1], "upper": edges[1:], "z": z}).assign(
            count=np.rint(-500 * np.diff(np.exp(-np.exp(z) * (edges / 100) ** 2)))
        )
        for z in (0.0, 1.0)
    ]
    lives = pd.concat(rows, ignore_index=True)
    right, wrong = (
        cbm.WeibullPHM(["z"], shape, 100, {"z": 1.0}).fit(lives).checks() for shape in (2.0, 1.2)
    )
    assert right["passed"].all()
    assert not wrong["passed"]["curve"]


def test_a_reading_with_momentum_is_told_from_a_noisy_one():
    def following(values, rng):
        speed = 0.9 * values[1] + rng.normal(0, 0.05)
        return np.array([values[0] + speed, speed])

    rng, first = np.random.default_rng(0), lambda rng: rng.normal(0, 0.1, 2)
    tables = hazards.fleet(1.5, 150, {"z": 0.5, "speed": 0}, first, following, 60, rng)
    found = cbm.WeibullPHM(["z"], 1.5, 150, {"z": 0.5}).fit(*tables).checks()
    assert "rate of change" in found["finding"]["chain"]


def test_a_cubic_path_fails_as_a_line_and_passes_as_a_power():
    rng, ages = np.random.default_rng(0), np.arange(0.0, 200, 4)
    lives = rng.lognormal(np.log(100), 0.15, 20)
    readings = pd.DataFrame(
        [
            (unit, age, rng.normal(10 * (age / life) ** 3, 0.4))
            for unit, life in enumerate(lives)
            for age in ages[ages < life]
        ],
        columns=["unit", "time", "x"],
    )
    known = {"median_life": 100, "life_spread": 0.15, "noise": 0.4, "start": 0}
    line = cbm.GeneralPath("x", 10, **known).fit(readings=readings).checks()
    assert "trend='power'" in line["finding"]["trend"]
    power = cbm.GeneralPath("x", 10, "power", shape=3, **known).fit(readings=readings).checks()
    assert power["passed"]["trend"]
