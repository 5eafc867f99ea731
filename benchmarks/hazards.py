"""Speed and statistical evidence for the proportional hazards model and its control limit.

python -m benchmarks.hazards [speed] [ranking] [limit] [residuals] [--seeds 40]
"""

import argparse

import numpy as np

import bayescbm as cbm
from bayescbm.errors import silenced
from benchmarks.timing import seconds
from tests.simulated.hazards import fleet, follow_limit, noisy_fleet

COSTS = cbm.Costs(1, 6)


def long_watch(size):
    """Units with 50 readings each on average, at ages that no two of them share."""
    return noisy_fleet(
        {"a": 0.7, "b": -0.4, "c": 0.0},
        size,
        np.random.default_rng(0),
        scale=1500,
        gap=lambda rng: rng.uniform(8, 12),
        watch=(560, 570),
    )


def speed(_):
    model, fits, times = cbm.WeibullPHM(list("abc"), shrinkage=False), [], []
    cbm.decide.control_limit(model.fit(*long_watch(40), seed=1).thin(4), COSTS)  # compiles
    for tables in (long_watch(100), long_watch(1000)):
        times.append(seconds(lambda t=tables: fits.append(model.fit(*t, seed=1)), 1))
        print(f"Fit to {fits[-1].records}: {times[-1]:.1f} s. {fits[-1].diagnostics}")
    print(f"Ten times the rows takes {times[1] / times[0]:.1f} times as long.")
    blades = cbm.datasets.fan_blade_lives(), cbm.datasets.fan_blade_readings()
    cases = {
        "that fleet": fits[-1],
        "fan blades": cbm.WeibullPHM(["crack_mm"]).fit(*blades, seed=1),
    }
    for name, fit in cases.items():
        took = seconds(lambda f=fit: cbm.decide.control_limit(f.thin(1000), COSTS), 1)
        print(f"Limit over 1,000 draws, {name}, {fit.posterior.sizes['band']} bands: {took:.1f} s")


def ranking(seeds):
    """Two of twelve covariates multiply the hazard by e for each standard deviation."""
    truth = dict.fromkeys("abcdefghijkl", 0.0) | {"c": 1.0, "h": -1.0}
    for size, shrinkage in ((27, None), (27, False), (80, None)):
        rows = []
        for seed in range(seeds):
            tables = noisy_fleet(truth, size, np.random.default_rng(seed))
            fit = cbm.WeibullPHM(list(truth), shrinkage=shrinkage).fit(*tables, seed=seed, chains=2)
            table = cbm.rank_covariates(fit)
            errors = table["coefficient"] - table.index.map(truth)
            alarms = (table["chance"].drop(["c", "h"]) > 0.8).sum()
            first = [name in "ch" for name in table.index[:2]]
            rows.append(
                (all(first), first[0], alarms, (errors**2).mean(), tables[0]["failed"].sum())
            )
        both, one, alarms, error, failures = np.mean(rows, axis=0)
        print(
            f"{size} lives ({failures:.0f} failures), {'default' if shrinkage is None else 'no'} "
            f"shrinkage, {seeds} seeds: both real covariates first in {both:.0%}, a real one first "
            f"in {one:.0%}, {alarms:.2f} false alarms a fleet, coefficient error {error**0.5:.2f}",
            flush=True,
        )


def limit(_):
    """Follow the chosen rule on continuous readings, which the bands only approximate."""
    processes = {
        "drifting, shape 1.5": (0.3, lambda z, rng: z + rng.normal(0.15, 0.35, z.shape), 1.5, 300),
        "wandering, shape 1.5": (
            1.0,
            lambda z, rng: 0.8 * z + rng.normal(0, 0.6, z.shape),
            1.5,
            200,
        ),
        "drifting, shape 0.8": (0.3, lambda z, rng: z + rng.normal(0.25, 0.35, z.shape), 0.8, 3000),
    }
    for name, (spread, following, shape, scale) in processes.items():
        rng, truth = np.random.default_rng(0), (shape, scale, [1.0])

        def first(size, rng, spread=spread):
            return rng.normal(0, spread, (size, 1))

        tables = fleet(
            shape,
            scale,
            {"z": 1.0},
            lambda r: first(1, r)[0],
            following,
            20_000,
            rng,
            watch=(1e4, 2e4),
        )
        plan = cbm.decide.control_limit(
            cbm.WeibullPHM(["z"], shape, scale, {"z": 1.0}).fit(*tables), COSTS
        )
        rates = []
        for factor in (1, 0.7, 0.85, 1.2, 1.4):
            rule = (factor * plan.best["limit"], 5, *truth)
            ages, failed, _ = follow_limit(
                rule, truth, first, following, 10.0, 1_000_000, np.random.default_rng(1)
            )
            rates.append((1 + 5 * failed.mean()) / ages.mean())
        print(
            f"{name}: predicted {plan.expected:.5f}, simulated {rates[0]:.5f} "
            f"({plan.expected / rates[0] - 1:+.2%}); "
            f"{rates[0] / min(rates) - 1:.2%} above the best of five limits",
            flush=True,
        )


def residuals(seeds):
    """Count alarms with the right model, and with a shape that is wrongly fixed at 1."""
    for name, shape in (("right model", None), ("wrong shape", 1.0)):
        alarms = 0
        for seed in range(seeds):
            tables = noisy_fleet({"z": 0.7}, 100, np.random.default_rng(seed), shape=2.5)
            fit = cbm.WeibullPHM(["z"], shape).fit(*tables, seed=seed, draws=300, chains=2)
            alarms += cbm.cox_snell(fit).p_value < 0.05
        print(f"Kolmogorov-Smirnov alarms on 100 lives, {name}: {alarms} of {seeds}")


def main():
    parts = {part.__name__: part for part in (speed, ranking, limit, residuals)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=list(parts))
    parser.add_argument("--seeds", type=int, default=40)
    given = parser.parse_args()
    with silenced():
        for name in given.parts or parts:
            parts[name](given.seeds)


if __name__ == "__main__":
    main()
