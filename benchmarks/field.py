"""Groups, changing loads and services: python -m benchmarks.field PART [FOLDER].

PART is speed, sites, sawtooth, belts or coatings. The last two read their files from FOLDER.
"""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import bayescbm as cbm
from bayescbm.errors import silenced
from tests.simulated import cases
from tests.simulated.wear import in_the_field

FRACTIONS, SAMPLING = (0.5, 0.75, 0.9), {"seed": 1, "draws": 500, "chains": 2}
SHARES = (np.arange(100) + 0.5) / 100
TRUTH = {"threshold": 100, "drift": 1.0, "drift_spread": 0.15, "diffusion": 1.0}


def scores(life, truth):
    """Give each forecast's absolute error, whether its 90% interval held, and its CRPS."""
    points = life.predictive().quantile([0.05, 0.5, 0.95, *SHARES]).to_numpy()
    miss = truth[:, None] - points[:, 3:]
    held = (points[:, 0] <= truth) & (truth <= points[:, 2])
    crps = 2 * (miss * (SHARES - (miss < 0))).mean(axis=1)
    return pd.DataFrame({"error": np.abs(points[:, 1] - truth), "coverage": held, "crps": crps})


def show(parts):
    rows = pd.concat(parts).groupby("model", sort=False)
    found = rows.agg({"error": "median", "coverage": "mean", "crps": "mean"})
    print(found.assign(forecasts=rows.size()).round(2).to_string(), flush=True)


def cross_validated(models, readings, ends, lives=None, weather=None):
    """Two folds of alternate units. Each failure is forecast from parts of its unit's record."""
    units, parts = readings["unit"].unique(), []
    for name, model in models.items():
        known = [readings, weather] if model.covariates else [readings]
        for held in (units[::2], units[1::2]):
            train = [x[~x["unit"].isin(held)] for x in known]
            ended = None if lives is None else lives[~lives["unit"].isin(held)]
            fit = model.fit(ended, train, **SAMPLING)
            for share in FRACTIONS:
                early = readings[readings["time"] <= share * readings["unit"].map(ends)]
                now = early[early["unit"].isin(held)].groupby("unit", sort=False)["time"].max()
                seen = [x[x["time"] <= x["unit"].map(now)] for x in known]
                life = fit.remaining_life(seen, ahead=dict.fromkeys(model.covariates, "usual"))
                order = life.coords["unit"].to_numpy()
                parts.append(scores(life, (ends - now)[order].to_numpy()).assign(model=name))
    show(parts)


def coatings(folder):
    readings, weather = (pd.read_csv(folder / f"coatings_{x}.csv") for x in ("readings", "weather"))
    models = {
        f"{trend}, {name}": cbm.Wiener("damage", -0.4, trend, noise=None, covariates=columns)
        for trend in ("linear", "power")
        for name, columns in (("no weather", ()), ("weather", ("uv", "celsius", "humidity")))
    }
    ends = cbm.Wiener("damage", -0.4).failure_ages(readings)
    cross_validated(models, readings, ends, weather=weather)


def belts(folder):
    lives, readings = (pd.read_csv(folder / f"belts_{x}.csv") for x in ("lives", "readings"))
    models = {
        name: cbm.Wiener("wear", 10, noise=None, by=by)
        for name, by in (("one fit", None), ("by belt", "belt"))
    }
    cross_validated(models, readings, lives.query("failed == 1").set_index("unit")["time"], lives)


def sites(fleets=30):
    """Forecast new units at 8 sites from their first 20 days, after 3 units at each."""
    truth, parts = TRUTH | {"speed_spread": 0.3, "scatter_power": 0.0}, []
    for seed in range(fleets):
        lives, readings = in_the_field(8 * 8, 8, until=(900, 999))(
            truth, np.random.default_rng(seed)
        )
        train = readings.query("unit < 24 and time <= 60")
        test = readings.query("unit >= 24 and time <= 20")
        left = lives.set_index("unit")["time"] - test.groupby("unit")["time"].max()
        forecasts = [
            (name, cbm.Wiener("wear", 100, by=by).fit(None, train, **SAMPLING), test)
            for name, by in (("pooled", "site"), ("one fit of all", None))
        ]
        for site, own in train.groupby("site"):
            fit = cbm.Wiener("wear", 100).fit(None, own, **SAMPLING)
            forecasts.append(("a fit for each", fit, test[test["site"] == site]))
        for name, fit, table in forecasts:
            life = fit.remaining_life(table)
            parts.append(scores(life, left[table["unit"].unique()].to_numpy()).assign(model=name))
    show(parts)


def sawtooth(fleets=100):
    """Count the fleets whose falls fail the check: sound ones, and serviced ones."""
    from bayescbm.data.records import Records
    from bayescbm.models.degradation import checks
    from bayescbm.models.degradation.histories import Histories

    def fails(readings, measure):
        units = Histories.of(Records(readings=readings), measure)
        every = np.ones(len(units.readings), dtype=bool)
        return any(not x.passed for x in checks.sawtooth(units, every, 1.0, measure))

    for name in ("wiener", "wiener_noisy", "general_path", "learnt_path", "onset", "paris"):
        case = cases()[name]
        found = [fails(case.draw(seed)[2], case.model.measure) for seed in range(fleets)]
        print(f"sound {name}: {np.mean(found):.0%}")
    for kept in (0.2, 0.6, 0.8):
        draw, truth = in_the_field(every=30), TRUTH | {"carry_over": kept, "diffusion": 0.5}
        tables = (draw(truth, np.random.default_rng(seed))[1] for seed in range(fleets))
        print(f"services that keep {kept}: {np.mean([fails(x, 'wear') for x in tables]):.0%}")


def speed():
    """Time each option beside the plain fit of a fleet of the same size, once compiled."""

    def seconds(model, *tables):
        model.fit(*tables, seed=0)
        start = time.process_time()
        for seed in range(3):
            model.fit(*tables, seed=seed)
        return (time.process_time() - start) / 3

    def fleet(every=None, **more):
        draw = in_the_field(24, 8, every, until=(80, 120))
        return draw(TRUTH | more, np.random.default_rng(0))

    repairs, stressed = (cases()[x].draw(0)[1] for x in ("repairs_sites", "weibull_stressed"))
    wiener, stress = cbm.Wiener("wear", 100), cases()["weibull_stressed"].model.covariates
    for plain, tables, options in (
        (
            wiener,
            fleet(),
            {
                "by": (cbm.Wiener("wear", 100, by="site"), *fleet(speed_spread=0.3)),
                "changing load": (
                    cbm.Wiener("wear", 100, covariates="load"),
                    *fleet(**{"coefficients[load]": 0.5}),
                ),
                "Serviced": (cbm.Serviced(wiener), *fleet(30, carry_over=0.8)),
            },
        ),
        (
            cbm.Repairable(),
            [repairs],
            {
                "by": (cbm.Repairable(by="site"), repairs),
                "covariates": (cbm.Repairable(covariates="duty"), repairs),
            },
        ),
        (cbm.Weibull(), [stressed], {"covariates": (cbm.Weibull(covariates=stress), stressed)}),
    ):
        print(f"{type(plain).__name__}: {(usual := seconds(plain, *tables)):.2f} s of CPU")
        for name, given in options.items():
            print(f"  {name}: {seconds(*given) / usual:.1f} times", flush=True)


if __name__ == "__main__":
    with silenced():  # short runs fail the check of the sample size
        parts = {x.__name__: x for x in (speed, sites, sawtooth, belts, coatings)}
        parts[sys.argv[1]](*map(Path, sys.argv[2:]))
