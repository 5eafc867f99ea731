"""Signals that are flat at first, false flags on sound units, and fits that crawl.

python -m benchmarks.hard_signals [onset] [bearings] [flags] [stall] [--public DIR]
"""

import numpy as np
import pandas as pd

import bayescbm as cbm
from bayescbm.errors import Stalled, silenced
from bayescbm.models.degradation.screening import Signal, for_forecast
from benchmarks.paris import run, timed
from benchmarks.signals import SIGNALS
from tests.simulated import cases

SHORT = {"seed": 1, "draws": 400, "chains": 1}
SCORES = ["median_error", "coverage", "crps"]


def flat_at_first(units):
    """Simulate a signal that is 1 until 90% of life, and fails at 10."""
    rng = np.random.default_rng(0)
    lives = pd.DataFrame({"unit": range(units), "failed": 1})
    lives["time"] = rng.lognormal(np.log(100), 0.5, units)
    rows = [
        (unit, age, rng.normal(np.interp(age / life, [0.9, 1], [1, 10]), 0.1))
        for unit, life in enumerate(lives["time"])
        for age in np.arange(0, life, 2)
    ]
    return lives, pd.DataFrame(rows, columns=["unit", "time", "x"])


def real(public, name):
    lives, readings = (pd.read_csv(public / f"{name}_{x}.csv") for x in ("lives", "readings"))
    return lives, readings[["unit", "time", SIGNALS[name][0]]]


def onset(_):
    """Fit 50 units of about 50 readings that are flat for 90% of life, and forecast 150 more."""
    tables = flat_at_first(200)
    past, new = ([x[(x["unit"] < 50) == early] for x in tables] for early in (True, False))
    for model in (cbm.Wiener("x", 10), cbm.Onset(cbm.Wiener("x", 10))):
        with silenced():
            model.fit(*(x[x["unit"] < 3] for x in past), seed=1, draws=10, chains=1)  # compiles
            with timed(f"{type(model).__name__}, {len(past[1])} readings"):
                fit = model.fit(*past, **SHORT)
            with timed("Its backtest"):
                test = cbm.backtest(fit, *new, fractions=(0.75, 0.95), folds=None)
        print(fit.diagnostics, test.scores[SCORES].round(2), *fit.caveats, sep="\n", flush=True)


def bearings(public):
    """Forecast the PRONOSTIA bearings from the log of their vibration, in two folds."""
    lives, readings = real(public, "pronostia")
    readings = readings.assign(rms=np.log(readings["rms"]))
    for model in (cbm.Weibull(), cbm.Onset(cbm.Wiener("rms"))):
        with silenced():
            with timed(type(model).__name__):
                fit = model.fit(lives, None if model == cbm.Weibull() else readings, **SHORT)
            test = cbm.backtest(fit, lives, readings, fractions=(0.5, 0.75, 0.9), folds=2)
        print(fit.diagnostics, test.scores[SCORES].round(2), *fit.caveats, sep="\n", flush=True)


def flagged(readings, signal):
    """Give the flags, but for those that only say that a unit has reached its limit."""
    odd = for_forecast(readings, readings, signal).odd
    return [] if odd is None else [x for x in odd["flag"] if not x.startswith("reads past")]


def flags(public):
    for name, case in cases().items():
        if hasattr(model := case.model, "limit_name"):
            signal = Signal(model.measure, model.direction, model.limit)
            fleets = [case.draw(seed)[2] for seed in range(100)]
            odd = sum(len(flagged(x, signal)) for x in fleets)
            print(f"{name}: {odd} of {sum(x['unit'].nunique() for x in fleets)}", flush=True)
    for name, (measure, limit) in SIGNALS.items():
        readings = real(public, name)[1]
        odd = flagged(readings, Signal(measure, -1 if name == "leds" else 1, limit))
        print(f"{name}, real: {len(odd)} of {readings['unit'].nunique()}", *odd, sep="\n    ")


def stall(public):
    """Fit models that do not suit their data, with the default sampling."""
    models = {"pronostia": cbm.Paris("rms"), "leds": cbm.GeneralPath("luminosity", 0.7)}
    for name, model in models.items():
        lives, readings = real(public, name)
        lives = lives[1::2] if name == "pronostia" else lives[::2]
        with timed(f"{type(model).__name__} on {len(lives)} units of {name}"), silenced():
            try:
                fit = model.fit(lives, readings[readings["unit"].isin(lives["unit"])], seed=1)
                print(fit.diagnostics, *fit.caveats, sep="\n")
            except Stalled as error:
                print(error)


if __name__ == "__main__":
    run(__doc__, {x.__name__: x for x in (onset, bearings, flags, stall)})
