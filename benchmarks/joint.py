"""The joint model, and the ensemble of several signals: python -m benchmarks.joint PART [FOLDER].

The parts are speed, attenuation, six, policy, pronostia, fd001 and fd002. FOLDER holds the public
data. The last three use the ensemble of `bayescbm monitor`, with no measure named.
"""

import argparse
import resource
import time
from pathlib import Path

import numpy as np
import pandas as pd

import bayescbm as cbm
from bayescbm.errors import silenced
from benchmarks.cmapss import CAP, score
from tests.simulated.joint import followed, signals

AS_MONITOR = {"seed": 1, "draws": 750, "chains": 2}
SHORT = {"seed": 1, "draws": 400, "chains": 2}


def timed(label, call):
    wall, cpu = time.perf_counter(), time.process_time()
    found = call()
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{label}: {wall:.1f} s, {cpu:.1f} s of CPU, {memory:.2f} GB so far", flush=True)
    return found


def speed(folder):
    """Time a warm fit to pbc, to ten copies of it, and SurPyval's point estimate."""
    lives, readings = (pd.read_csv(folder / f"pbc_{x}.csv") for x in ("lives", "readings"))
    model = cbm.JointModel("log_bilirubin")
    model.fit(lives, readings, seed=1, draws=10, chains=1)
    fit = timed("pbc", lambda: model.fit(lives, readings, seed=1, draws=500))
    print(fit.summary()[["mean", "sd", "ess"]], fit.diagnostics, sep="\n")
    copies = [
        pd.concat(x.assign(unit=x["unit"] + 1000 * at) for at in range(10))
        for x in (lives, readings)
    ]
    print(timed("ten times", lambda: model.fit(*copies, seed=1, draws=500)).diagnostics)
    peer(lives, readings)


def peer(lives, readings):
    from surpyval import ItemLifetime, SurpyvalData, WeibullJointPH

    markers = {
        x: dict(zip(y["time"], y["log_bilirubin"], strict=True))
        for x, y in readings.groupby("unit")
    }
    data = SurpyvalData.from_items(
        [
            ItemLifetime(
                unit, **{"observed" if failed else "right_censored": end}, markers=markers[unit]
            )
            for unit, end, failed in lives[["unit", "time", "failed"]].itertuples(index=False)
        ]
    )
    for _ in range(2):
        timed("SurPyval", lambda: WeibullJointPH.fit(data))


def attenuation(folder, fleets=10):
    """Read a signal with as much noise as its true levels differ between units of one age."""
    world, rows = signals([1.0], noise=1.0), []
    for seed in range(fleets):
        tables = world.fleet(150, np.random.default_rng(seed))
        for name, model, variable in (
            ("JointModel", cbm.JointModel("a"), "association"),
            ("WeibullPHM", cbm.WeibullPHM(["a"]), "coefficients"),
        ):
            draws = model.fit(*tables, **SHORT).posterior[variable].to_numpy()
            lower, upper = np.quantile(draws, [0.05, 0.95])
            rows.append({"model": name, "mean": draws.mean(), "held": lower < 1 < upper})
    print(pd.DataFrame(rows).groupby("model").agg(["mean", "sem"]).round(3))


def six(folder, fleets=3):
    """Fit 80 units with two useful signals among six, and forecast 150 others."""
    world, rows = signals([1.2, 0, 0, 1.0, 0, 0]), []
    for seed in range(fleets):
        rng = np.random.default_rng(seed)
        train, test = world.fleet(80, rng), world.fleet(150, rng, watch=(599, 600))
        test = [x.assign(unit=x["unit"] + 1000) for x in test]
        row = {}
        for names in (world.measures, *world.measures):
            # Under one name, the single signals share a compiled graph.
            own = {} if len(names) > 1 else {"a": "other", names: "a"}
            fitted, others = ([x.rename(columns=own) for x in part] for part in (train, test))
            fit = cbm.JointModel(names if len(names) > 1 else "a").fit(*fitted, **SHORT)
            tried = cbm.backtest(fit, *others, folds=None)
            row["".join(names)] = tried.predictions["crps"].mean()
            row |= {"held": tried.coverage} if len(names) > 1 else {}
        rows.append(row)
    print(pd.DataFrame(rows).round(2), pd.DataFrame(rows).mean().round(2), sep="\n")


def policy(folder):
    """Set the predicted cost beside that of other units, which follow only the work list."""
    world, rng = signals([1.2, 0, 0, 1.0, 0, 0]), np.random.default_rng(0)
    costs = cbm.Costs(100, 700, inspection=1)
    known, fitted = world.model().fit(), cbm.JointModel(world.measures)
    for name, fit in ("known", known), ("fitted", fitted.fit(*world.fleet(300, rng), **SHORT)):
        plan = timed("choosing", lambda fit=fit: cbm.decide.adaptive_inspection(fit, costs))
        rate, error = followed(world, fit.thin(2), plan, costs, 6000, rng)
        by_age = cbm.decide.age_replacement(fit.thin(200).life(), costs).expected
        print(name, plan, sep="\n")
        print(f"Predicted {plan.expected:.3f} ± {plan.error:.3f}, by age {by_age:.3f}.")
        print(f"Simulated {rate:.3f} ± {error:.3f}.", flush=True)


def pronostia(folder):
    """Use the folds and fractions of `benchmarks.signals`."""
    tables, parts = [pd.read_csv(folder / f"pronostia_{x}.csv") for x in ("lives", "readings")], []
    for fold in (0, 1):
        held = tables[0]["unit"].iloc[fold::2]
        train, test = ([x[x["unit"].isin(held) == kept] for x in tables] for kept in (False, True))
        fit = cbm.Ensemble.for_signal().fit(*train, **AS_MONITOR)
        print(fit, flush=True)
        derived = fit.model.working(test[1], None)
        for label, judge in (fit.members | {"ensemble": fit}).items():
            tried = cbm.backtest(judge, test[0], derived, fractions=(0.5, 0.75, 0.9), folds=None)
            parts.append(tried.predictions.assign(model=label))
    rows = pd.concat(parts)
    rows["error"] = (rows["median"] - rows["truth"]).abs()
    rows["held"] = rows["truth"].between(rows["lower"], rows["upper"])
    print(rows.groupby("model").agg({"error": "median", "held": "mean", "crps": "mean"}).round(2))


def engines(folder, name):
    """Fit the training engines, and forecast the test engines."""
    train, test, truth = (
        pd.read_csv(folder / f"cmapss_{name}_{x}.csv.gz") for x in ("train", "test", "rul")
    )
    lives = train.groupby("unit", as_index=False)["time"].max().assign(failed=1)
    fit = timed("fit", lambda: cbm.Ensemble.for_signal().fit(lives, train, **AS_MONITOR))
    print(fit, flush=True)
    scored(fit, test, truth)


def scored(fit, test, truth):
    """Score the mean of the capped life, as `benchmarks.cmapss` does, and the capped median."""
    test = test.assign(unit=test["unit"] + 1000)
    left = truth["rul"].set_axis(np.unique(test["unit"]))  # NASA lists them in order, unnamed
    times = np.append(np.arange(0, CAP, 2.5), np.geomspace(CAP, 1000, 30))
    each = {
        name: life.thin(40 if "PHM" in name else 4000).predictive().survival(times).to_pandas()
        for name, life in fit.forecasts(fit.model.working(test, None)).items()
    }
    each["ensemble"] = sum(fit.weights[name] * x for name, x in each.items())
    for label, survival in each.items():
        lower, median, upper = np.transpose(
            [np.interp([0.05, 0.5, 0.95], 1 - x, times) for x in survival.to_numpy()]
        )
        capped = np.trapezoid(survival.loc[:, :CAP], times[times <= CAP])
        columns = {"mean": median, "capped_mean": capped, "q05": lower, "q95": upper}
        rows = pd.DataFrame(columns, survival.index).join(left)
        by_median = np.sqrt(np.mean((rows["mean"].clip(upper=CAP) - left.clip(upper=CAP)) ** 2))
        print(f"{label}: {score(rows)} Capped error of the median {by_median:.2f}.", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part")
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--quick", action="store_true", help="one chain of 300 for each member")
    given = parser.parse_args()
    part, place = given.part, given.folder
    AS_MONITOR |= {"draws": 300, "chains": 1} if given.quick else {}
    with silenced():  # short runs fail the check of the sample size
        if part.startswith("fd"):
            engines(place, part)
        else:
            timed(part, lambda: globals()[part](place))
