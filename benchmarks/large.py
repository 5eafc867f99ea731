"""Fits of many groups, modes or repairs, each in a process of its own.

python -m benchmarks.large [groups] [modes] [kijima]
"""

import sys
import time

import numpy as np
import pandas as pd

import bayescbm as cbm
from benchmarks.timing import process


def groups(size, rng):
    """Five lives at each of so many sites."""
    lives = (100 * rng.lognormal(0, 0.3, size)).repeat(5) * rng.weibull(2.5, 5 * size)
    table = {"site": np.arange(size).repeat(5), "time": lives.clip(max=130), "failed": lives < 130}
    return cbm.Weibull(by="site"), pd.DataFrame(table)


def modes(size, rng):
    """So many lives, which end in ten labelled ways."""
    shapes = np.linspace(1, 4, 10)
    ends = 100 * 10 ** (1 / shapes) * rng.weibull(shapes, (size, 10))
    failed = ends.min(axis=1) < 120
    mode = np.where(failed, np.char.add("mode ", ends.argmin(axis=1).astype(str)), None)
    table = {"time": ends.min(axis=1).clip(max=120), "failed": failed, "mode": mode}
    return cbm.FailureModes(), pd.DataFrame(table)


def kijima(size, rng):
    """So many repairs of ten assets. Each repair keeps 70% of the virtual age."""
    rows = []
    for unit in range(10):
        age = virtual = 0.0
        for _ in range(size // 10):
            run = (virtual**2.5 + 100**2.5 * rng.exponential()) ** 0.4 - virtual
            age, virtual = age + run, 0.7 * (virtual + run)
            rows.append((unit, age, 1))
    return cbm.Repairable(repair="kijima2"), pd.DataFrame(rows, columns=["unit", "time", "failed"])


CASES = {"groups": (groups, 2000), "modes": (modes, 1000), "kijima": (kijima, 2000)}


def alone(name):
    make, size = CASES[name]
    model, lives = make(size // 10, rng := np.random.default_rng(0))
    model.fit(lives, seed=1, draws=10, chains=1)  # compiles
    model, lives = make(size, rng)
    start = time.perf_counter()
    fit = model.fit(lives, seed=1)
    repr(fit)
    print(f"{name}, {size:,}: {time.perf_counter() - start:.1f} s. {fit.diagnostics}", end="")


if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        script = f"from benchmarks.large import alone; alone({name!r})"
        said, _, memory = process([sys.executable, "-c", script])
        print(f"{said} {memory:.2f} GB", flush=True)
