"""A rolling backtest of demand forecasts on simulated monitored fleets, against Croston's method.

python -m benchmarks.spares [--fleets 30]
"""

import argparse

import numpy as np
import pandas as pd
from scipy import stats

import bayescbm as cbm
from bayescbm.errors import silenced

MODEL = cbm.Wiener(measure="wear", threshold=100)
POSITIONS, MONTH, LEAD_TIME = 20, 30, 60
ORIGINS = 1080 + LEAD_TIME * np.arange(18)  # three years of history, then three of forecasts
LEVELS = np.linspace(0.5, 0.9995, 400)


def monitored_fleet(positions, days, rng):
    """Units wear day by day at their own rates, are read monthly, and run to failure."""
    lives, readings = [], []
    for position in range(positions):
        installed = 0
        while installed <= days:
            unit, rate = f"{position}-{installed}", 0.25 * rng.lognormal(0, 0.3)
            wear = np.cumsum(np.append(0, rate + 0.6 * rng.normal(size=int(250 / rate))))
            life = int(np.argmax(wear >= 100))
            lives.append((unit, installed, life))
            ages = sorted({0, *range(-installed % MONTH, life, MONTH)})
            readings += [(unit, installed + age, age, wear[age]) for age in ages]
            installed += life
    return (
        pd.DataFrame(lives, columns=["unit", "installed", "life"]),
        pd.DataFrame(readings, columns=["unit", "day", "time", "wear"]),
    )


def records_until(lives, readings, day):
    """Give the lives and readings that are known on a day, and the readings of running units."""
    known, seen = lives[lives["installed"] <= day], readings[readings["day"] <= day]
    age = day - known["installed"]
    known = known.assign(time=np.minimum(known["life"], age), failed=known["life"] <= age)
    seen = seen.drop(columns="day")
    running = seen[seen["unit"].isin(known.loc[~known["failed"], "unit"])]
    return known[["unit", "time", "failed"]], seen, running


def backtest(seed):
    rng = np.random.default_rng(seed)
    lives, readings = monitored_fleet(POSITIONS, ORIGINS[-1] + LEAD_TIME, rng)
    failures = (lives["installed"] + lives["life"]).to_numpy()
    for turn, day in enumerate(ORIGINS):
        known, seen, running = records_until(lives, readings, day)
        if turn % 6 == 0:  # once a year
            by_wear = MODEL.fit(known, seen, seed=seed, draws=400, chains=2)
            by_age = cbm.Weibull().fit(known, seed=seed, draws=400, chains=2)
        actual = ((day < failures) & (failures <= day + LEAD_TIME)).sum()
        for name, fit in (("condition", by_wear), ("age alone", by_age)):
            options = {"period": LEAD_TIME, "periods": 1, "seed": int(rng.integers(2**31))}
            demand = cbm.fleet.forecast_demand(fit, running, **options).within(LEAD_TIME)
            below, at = (demand < actual).mean(), (demand == actual).mean()
            yield name, actual, below, at, np.quantile(demand, LEVELS, method="inverted_cdf")
        history = np.histogram(failures, np.arange(0, day + 1, MONTH) + 0.5)[0]
        baselines = cbm.fleet.demand_baselines(history[12:]).iloc[0]  # past the all-new start
        for name in ("croston", "sba"):
            law = stats.poisson(baselines[name] * LEAD_TIME / MONTH)
            yield name, actual, law.cdf(actual - 1), law.pmf(actual), law.ppf(LEVELS)


def report(name, rows):
    actual, below, at, stocks = (np.array(x) for x in zip(*rows, strict=True))
    # A whole count covers a stretch of probability. The part of it within 5% to 95% counts.
    overlap = (np.minimum(below + at, 0.95) - np.maximum(below, 0.05)).clip(0)
    covered = np.divide(overlap, at, out=1.0 * ((below > 0.05) & (below < 0.95)), where=at > 0)
    plainly = (below + at >= 0.05) & (below < 0.95)
    service = (actual[:, None] <= stocks).mean(axis=0)
    needed = np.interp(0.95, service, stocks.mean(axis=0), right=np.nan)
    print(
        f"{name}: {len(actual)} forecasts of mean demand {actual.mean():.2f}. 90% intervals cover "
        f"{covered.mean():.1%} ({plainly.mean():.1%} as whole counts). Mean stock for an achieved "
        f"95% service level: {needed:.2f}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fleets", type=int, default=30)
    with silenced():
        found = [row for seed in range(parser.parse_args().fleets) for row in backtest(seed)]
    for method in dict.fromkeys(row[0] for row in found):
        report(method, [row[1:] for row in found if row[0] == method])
