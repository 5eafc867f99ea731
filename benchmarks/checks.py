"""How often a right model fails a check, for each simulated case, and for Weibull fleets by size.

python -m benchmarks.checks [CASE ...] [--fits 200]
"""

import argparse

import numpy as np
import pandas as pd

import bayescbm as cbm
from bayescbm.errors import silenced
from tests.simulated import cases
from tests.simulated.lifetimes import accelerated_test

SHORT = {"draws": 200, "chains": 2}


def alarm(model, tables, seed):
    with silenced():
        return not model.fit(*tables, seed=seed, **SHORT).checks()["passed"].all()


def weibull_fleet(units, seed, fault=None):
    """Assets with three lives each, at two sites, so that all four checks are made."""
    rng = np.random.default_rng([units, seed])
    site, order = np.arange(units) // 3 % 2, np.arange(units) % 3
    shape = np.exp(rng.uniform(np.log(0.8), np.log(5)))
    ratio = {"groups": 3.0**site, "trend": 1.8**order}.get(fault, 1.0)
    life, end = (rng.exponential(size=units) / ratio) ** (1 / shape), rng.uniform(0.2, 1.6, units)
    table = {"time": np.minimum(life, end), "failed": life < end, "site": site}
    return [pd.DataFrame(table | {"asset": np.arange(units) // 3, "began": order})]


def under_stress(seeds):
    right = [(cbm.Weibull, x, None) for x in (24, 90)] + [(cbm.LogNormal, 90, None)]
    for family, units, fault in [*right, (cbm.Weibull, 90, "shape"), (cbm.Weibull, 90, "stress")]:
        tests = [accelerated_test(units, x, fault, family is cbm.LogNormal) for x in seeds]
        rate = np.mean([alarm(family(covariates=["load"]), [x], 1) for x in tests])
        print(f"{family.__name__}, {units} units, {fault or 'right'}: {rate:.1%}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="CASE")
    parser.add_argument("--fits", type=int, default=200)
    given = parser.parse_args()
    seeds, every = range(given.fits), cases()
    for name in given.names or ["sizes", "stress", *every]:
        if name == "stress":
            under_stress(seeds)
            continue
        if name != "sizes":
            rate = np.mean([alarm(every[name].model, every[name].draw(x)[1:], x) for x in seeds])
            print(f"{name}: {rate:.1%}", flush=True)
            continue
        for units, fault in [(15, None), (60, None), (200, None), (60, "groups"), (60, "trend")]:
            rate = np.mean([alarm(cbm.Weibull(), weibull_fleet(units, x, fault), x) for x in seeds])
            print(f"{units} units, {fault or 'right'}: {rate:.1%}", flush=True)
