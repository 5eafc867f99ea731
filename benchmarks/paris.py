"""Accuracy and speed of the Paris model.

python -m benchmarks.paris [real] [wandering] [plate] [steady_plate] [alloy] [speed] [--public DIR]
"""

import argparse
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

import bayescbm as cbm
from bayescbm.errors import silenced
from tests.simulated.cracks import TRUTH, WIDTH, dense, in_plate

FRACTIONS = (0.5, 0.75)
PUBLIC = Path(__file__).parents[2] / "shared" / "data" / "public"


@contextmanager
def timed(what):
    clock, cpu = time.perf_counter(), time.process_time()
    yield
    print(
        f"{what}: {time.perf_counter() - clock:.1f} s ({time.process_time() - cpu:.1f} s of CPU)",
        flush=True,
    )


def lives_of(model, readings):
    """Read each unit's life off its readings: where they cross the limit, or else as running."""
    crossed, last = model.failure_ages(readings), readings.groupby("unit")["time"].max()
    lives = {
        "time": crossed.reindex(last.index).fillna(last),
        "failed": last.index.isin(crossed.index),
    }
    return pd.DataFrame(lives).reset_index()


def against_rivals(name, fit, lives, readings, past_lives, folds):
    """Score the model, the lifetime-only Weibull and the thesis's method at the same ages."""
    model = fit.model
    paris = cbm.backtest(fit, lives, readings, fractions=FRACTIONS, folds=folds)
    by_age = cbm.Weibull().fit(past_lives, seed=1)
    weibull = cbm.backtest(by_age, lives, readings, fractions=FRACTIONS, folds=folds)
    rows = paris.predictions.merge(readings.rename(columns={"time": "age"}))
    failures = past_lives[past_lives["failed"] == 1]
    others = [
        failures["time"][(failures["unit"] != unit) | (lives is not past_lives)].mean()
        for unit in rows["unit"]
    ]
    table = {"Paris": paris.scores["median_error"], "Weibull": weibull.scores["median_error"]}
    # The baseline is given the fitted exponent. It is also tried with the fitted initial defect.
    exponent, initial = (float(fit.posterior[x].median()) for x in ("exponent", "initial"))
    for label, assumed in (("thesis", 0.3), ("thesis, true start", initial / model.critical)):
        guess = cbm.pf.baseline_remaining_life(
            rows[model.measure], others, exponent, model.critical, assumed
        )
        table[label] = (guess - rows["truth"]).abs().groupby(rows["fraction"]).median()
    table["Paris coverage"] = paris.scores["coverage"]
    print(f"\n{name}: {fit.diagnostics}\nMedian error on {rows['unit'].nunique()} units")
    print(pd.DataFrame(table).round(2).to_string(), *paris.caveats, sep="\n", flush=True)


def real(public):
    lives, readings = cbm.datasets.fan_blade_lives(), cbm.datasets.fan_blade_readings()
    fit = cbm.Paris("crack_mm", 53).fit(lives, readings, seed=1)
    against_rivals("Fan blades", fit, lives, readings, lives, len(lives))
    if (file := public / "alloy_a_crack.csv").exists():
        model, readings = cbm.Paris("crack_length_in", 1.6), pd.read_csv(file)
        lives = lives_of(model, readings)
        against_rivals(
            "Alloy-A", model.fit(None, readings, seed=1), lives, readings, lives, len(lives)
        )


def wandering(_):
    """Spells of growth here are lognormal, so the model is not the one that made the data."""
    rng = np.random.default_rng(1)
    for wander, persistence, noise in ((0.06, 0.05, 0.02), (0.12, 0.05, 0.002)):
        truth = TRUTH | {"wander": wander, "persistence": persistence, "noise": noise}
        past = dense(truth, rng, 20, 150, spells="lognormal")
        fit = cbm.Paris("size", 50).fit(*past, seed=1)
        name = f"150 readings a unit, wander {wander}, noise {noise}"
        against_rivals(name, fit, *dense(truth, rng, 300, 150, spells="lognormal"), past[0], None)


def biases(test):
    """Give the median of forecast over truth, less 1, and the coverage, at each share of life."""
    rows = test.predictions
    bias = (rows["median"] / rows["truth"] - 1).groupby(rows["fraction"]).median()
    return pd.DataFrame({"bias": bias, "held": test.scores["coverage"]})


def plate(_, wander=0.03, noise=0.005, geometries=("none", "given", "learnt")):
    """Centre cracks grow from 19% to 80% of a plate's width. Each fleet is judged on new ones."""
    truth = TRUTH | {"initial": 12.0, "wander": wander, "noise": noise}
    models = {
        "none": cbm.Paris("size", 50),
        "given": cbm.Paris("size", 50, geometry="centre_crack", width=WIDTH),
        "learnt": cbm.Paris("size", 50, geometry="learnt"),
    }
    found = {}
    for seed in range(4):
        rng = np.random.default_rng(seed)
        past, new = (dense(truth, rng, count, 20, faster=in_plate) for count in (20, 300))
        for name in geometries:
            with silenced():
                fit = models[name].fit(*past, seed=1, draws=200, chains=1).thin(100)
                found[name, seed] = biases(cbm.backtest(fit, *new, fractions=FRACTIONS, folds=None))
            print(name, seed, found[name, seed]["bias"].round(4).tolist(), flush=True)
    table = pd.concat(found, names=["geometry", "fleet"]).groupby(["geometry", "fraction"])
    print((100 * table.agg(["mean", "sem"])).round(2).to_string())


def steady_plate(_):
    """With less wander, a fleet of this size can show a bias of 1%."""
    plate(_, 0.01, 0.002, ("given", "learnt"))


def alloy(public):
    readings = pd.read_csv(public / "alloy_a_crack.csv")
    for geometry in (None, "learnt"):
        model = cbm.Paris("crack_length_in", 1.6, geometry=geometry)
        with silenced():
            fit = model.fit(lives_of(model, readings), readings, seed=1, draws=300, chains=1)
            test = cbm.backtest(fit, fractions=FRACTIONS, folds=3)
        table = biases(test).assign(error=test.scores["median_error"])
        print(f"Alloy-A, geometry {geometry}", table.round(3).to_string(), sep="\n", flush=True)


def speed(_):
    rng = np.random.default_rng(2)
    lives, readings = dense(TRUTH, rng, 70, 160, spells="lognormal")
    with timed("\nFit of 70 units with 160 readings each"):
        fit = cbm.Paris("size", 50).fit(lives, readings, seed=1)
    print(fit.diagnostics)
    readings = dense(TRUTH, rng, 1000, 160, spells="lognormal")[1].groupby("unit").head(120)
    with timed("Predictive quantiles of remaining life for 1,000 units with 120 readings each"):
        fit.remaining_life(readings).predictive().quantile([0.05, 0.5, 0.95])
    with timed("Their mean for each draw"):
        fit.remaining_life(readings).mean()


def run(description, parts):
    """Run the parts that the command line names, or all of them."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", choices=list(parts))
    parser.add_argument("--public", type=Path, default=PUBLIC, help="the folder of public data")
    given = parser.parse_args()
    for name in given.parts or parts:
        parts[name](given.public)


if __name__ == "__main__":
    run(__doc__, {x.__name__: x for x in (real, wandering, plate, steady_plate, alloy, speed)})
