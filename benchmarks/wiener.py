"""Costs, coverage and speed of the Wiener model and its policies.

python -m benchmarks.wiener [speed] [line] [policy] [hard] [public] [--public DIR]
"""

import resource
import time
from functools import partial

import numpy as np
import pandas as pd

import bayescbm as cbm
from benchmarks.paris import run, timed
from tests.simulated.cracks import INDIRECT
from tests.simulated.wear import LETOT, letot_fleet, letot_unit

COSTS = cbm.Costs(preventive=500, failure=2500, inspection=50)
AGES = np.arange(0, 3001) * 0.3
PUBLIC = {
    "gaas_laser": ("current_increase_pct", 10),
    "nasa_battery_capacity": ("capacity_ah", 1.4),
    "milling_tool_wear": ("flank_wear", 0.6),
}


def by_work_list(fit, units, rng, costs=COSTS, unit=None, noise=0.0, **options):
    """Run units, simulated apart from the package, by `next_action` alone.

    ``unit(rng, AGES)`` gives a signal and a life, the paper's unless given. Give the cost rate, its
    Monte Carlo error, the failures and inspections of each unit, and the shortest wait for one.
    """
    made = [(unit or letot_unit)(rng, AGES) for _ in range(units)]
    signals, lives = map(np.array, zip(*made, strict=True))
    seen, shortest = pd.DataFrame({"unit": np.arange(units), "time": 0.0, "wear": 0.0}), np.inf
    ends, visits = np.zeros(units), np.zeros(units)
    while len(seen):
        work = cbm.decide.next_action(fit, seen, costs, **options)
        ends[work["unit"]] = work["at"]
        work = work[(work["action"] == "inspect") & (work["at"] < lives[work["unit"]])]
        visits[work["unit"]] += 1
        shortest = (work["at"] - work["age"]).to_numpy().min(initial=shortest)
        values = [
            np.interp(at, AGES, signals[name]) + noise * rng.normal()
            for name, at in zip(work["unit"], work["at"], strict=True)
        ]
        new = pd.DataFrame({"unit": work["unit"], "time": work["at"], "wear": values})
        seen = pd.concat([seen[seen["unit"].isin(work["unit"])], new])
    failed, length = lives <= ends, np.minimum(lives, ends)
    cost = np.where(failed, costs.failure, costs.preventive) + costs.inspection * visits
    rate = cost.sum() / length.sum()
    return (
        rate,
        (cost - rate * length).std() / length.mean() / units**0.5,
        failed.mean(),
        visits.mean(),
        shortest,
    )


def policy(_):
    fits = {"true population": cbm.Wiener.uniform("wear", 100, **LETOT).fit()}
    for seed in (1, 2):
        data = letot_fleet(np.random.default_rng(seed), 60)
        fits[f"learnt from 60 units, fleet {seed}"] = cbm.Wiener("wear", 100, "power").fit(
            *data, seed=1
        )
    for name, fit in fits.items():
        rate, error, failed, visits, _ = by_work_list(fit, 8000, np.random.default_rng(0))
        print(
            f"{name}: {rate:.3f} ± {error:.3f} a day; {failed:.2%} fail; {visits:.2f} visits",
            flush=True,
        )


def hard(_):
    """Set adaptive inspection against periodic, where readings tell little or mislead."""
    line = {"threshold": 10, "drift": 0.1, "diffusion": 0.5, "start": 0}
    smooth = {"start": 0, "median_life": 100, "life_spread": 0.3, "noise": 1, "threshold_spread": 1}
    models = {
        "Wiener": cbm.Wiener("x", **line),
        "Wiener, threshold_spread=1": cbm.Wiener("x", threshold_spread=1, **line),
        "Wiener, threshold_spread=2.5": cbm.Wiener("x", threshold_spread=2.5, **line),
        "Wiener, noise=1": cbm.Wiener("x", noise=1, **line),
        "GammaProcess, threshold_spread=1": cbm.GammaProcess("x", threshold_spread=1, **line),
        "GeneralPath, noise=1": cbm.GeneralPath("x", 10, **smooth, threshold_on_life=0),
        "Paris, indirect": cbm.Paris("x", indirect=True, **INDIRECT),
    }
    for name, model in models.items():
        fit, costs = model.fit(), cbm.Costs(preventive=1000, failure=10_000, inspection=10)
        plans = cbm.decide.periodic_inspection, partial(cbm.decide.adaptive_inspection, units=1000)
        found = [choose(fit, costs) for choose in plans]
        print(
            name,
            *(f"{x.expected:.2f} ± {x.error:.2f}" for x in found),
            found[1].plan,
            sep="; ",
            flush=True,
        )


def public(folder):
    for file, (measure, threshold) in PUBLIC.items():
        if (path := folder / f"{file}.csv").exists():
            fit = cbm.Wiener(measure, threshold).fit(None, pd.read_csv(path), seed=1)
            print(f"\n{file}: {fit.diagnostics}\n{cbm.backtest(fit)}", flush=True)


class ByKernel(cbm.Wiener):
    @property
    def _process(self):
        return super()._process._replace(closed_form=None)


def line(_):
    """Time the linear trend's closed form against its kernel, on readings alone."""
    for units in (15, 100, 1000):
        readings = letot_fleet(np.random.default_rng(0), units)[1].groupby("unit").head(10)
        for model in (cbm.Wiener("wear", 100), ByKernel("wear", 100)):
            model.fit(None, readings[readings["unit"] < 15], seed=1)  # compiles
            start = time.process_time()
            model.fit(None, readings, seed=1)
            print(f"{type(model).__name__}, {units} units: {time.process_time() - start:.2f} CPU s")


def speed(_):
    rng = np.random.default_rng(3)
    past = letot_fleet(rng, 60)
    linear, power = (cbm.Wiener("wear", 100, x).fit(*past, seed=1) for x in ("linear", "power"))
    readings = letot_fleet(rng, 10_000, every=4)[1].groupby("unit").head(10)
    few = readings[readings["unit"] < 1000]
    cbm.decide.next_action(linear, readings[:10], COSTS)  # compiles, once for each installation
    with timed("Linear trend: predictive quantiles of remaining life for 10,000 units"):
        linear.remaining_life(readings).predictive().quantile([0.05, 0.5, 0.95])
    with timed("Their mean for each draw"):
        linear.remaining_life(readings).mean()
    print(f"Peak memory so far: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")
    for name, fit in (("learnt", power), ("true", cbm.Wiener.uniform("wear", 100, **LETOT).fit())):
        with timed(f"Power trend, {name} population: first next_action, for 1,000 units"):
            cbm.decide.next_action(fit, few, COSTS)
        with timed("100 further calls, for one unit each"):
            for _ in range(100):
                cbm.decide.next_action(fit, few[:10], COSTS)
        with timed("The periodic policy's search"):
            cbm.decide.periodic_inspection(fit, COSTS)


if __name__ == "__main__":
    run(__doc__, {"speed": speed, "line": line, "policy": policy, "hard": hard, "public": public})
