from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayescbm as cbm
from tests.simulated import cracks, wear

pytestmark = pytest.mark.slow
UNITS = 600
WEAR = {"drift": 1.0, "drift_spread": 0.15, "diffusion": 1.0, "start": 0.0, "start_spread": 3.0}
PATH = {"median_life": 100.0, "life_spread": 0.25, "start": 0.0, "start_spread": 3.0, "noise": 2.0}


def crack(rng, times, truth=cracks.TRUTH, indirect=False):
    ages, sizes, life = cracks.crack(truth, rng, indirect=indirect)
    initial = sizes[0] / (sizes[-1] if indirect else 1)
    level, read = np.interp(times, ages, sizes), cracks.read(truth, rng, ages, sizes, times)
    return life, level, read, {"initial": initial}


def wiener(rng, times):
    start, drift = rng.normal(0, 3), rng.normal(1, 0.15)
    signal, life = wear.brownian(rng, wear.AGES, start + drift * wear.AGES, 1.0, 100)
    level = np.interp(times, wear.AGES, signal)
    return life, level, rng.normal(level, 2), {"drift": drift, "start": start}


def gamma(rng, times):
    start, drift = rng.normal(0, 3), wear.lognormal(rng, 1, 0.15)
    signal = start + np.append(0, rng.gamma(np.diff(wear.AGES), drift).cumsum())
    level = np.interp(times, wear.AGES, signal)
    return wear.AGES[np.argmax(signal >= 100)] - 0.05, None, level, {"drift": drift, "start": start}


def path(rng, times):
    start, life = rng.normal(0, 3), 100 * rng.lognormal(0, 0.25)
    level = start + (100 - start) * times / life
    return life, level, rng.normal(level, 2), {"start": start}


SENSOR = cracks.INDIRECT
FLEETS = {
    "paris": (cbm.Paris("y", **cracks.TRUTH), crack),
    "indirect": (cbm.Paris("y", **SENSOR, indirect=True), lambda *x: crack(*x, SENSOR, True)),
    "wiener": (cbm.Wiener("y", 100, noise=2.0, **WEAR), wiener),
    "gamma": (cbm.GammaProcess("y", 100, **WEAR), gamma),
    "general_path": (cbm.GeneralPath("y", 100, **PATH), path),
}


@pytest.mark.parametrize("name", FLEETS)
def test_intervals_hold_the_truths_of_fitted_units_and_of_new_ones(name):
    (model, simulate), rng, times = FLEETS[name], np.random.default_rng(1), np.array([8.0, 20, 35])
    lives, readings, truths = [], [], []
    for unit in range(UNITS):
        life, level, read, truth = simulate(rng, times)
        seen = times < life
        lives.append((unit, min(life, 105.0), life < 105))
        readings += [(unit, *row) for row in zip(times[seen], read[seen], strict=True)]
        truths.append(truth | ({} if level is None else {"level": level[seen][-1]}))
    lives = pd.DataFrame(lives, columns=["unit", "time", "failed"])
    readings, truths = pd.DataFrame(readings, columns=["unit", "time", "y"]), pd.DataFrame(truths)
    for fit, table in ((model.fit(lives, readings, seed=1), None), (model.fit(seed=1), readings)):
        fit = replace(
            fit, posterior=fit.posterior.isel(draw=[0] * 128).assign_coords(draw=range(128))
        )
        found = fit.unit_effects(table).sel(unit=truths.index.to_numpy())
        for effect, truth in truths.items():
            low, high = np.quantile(found[effect], [0.05, 0.95], axis=(0, 1), method="hazen")
            assert 0.85 < truth.between(low, high).mean() < 0.95, (effect, table is None)
