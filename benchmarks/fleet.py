"""Speed of the plant simulation, of a large forecast, and of many asset classes.

python -m benchmarks.fleet [chapter_five] [forecasts] [classes]
"""

import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

import bayescbm as cbm
from bayescbm.errors import silenced
from bayescbm.study.study import Study
from benchmarks.timing import process, seconds

FORECAST = """
import time, numpy as np, pandas as pd, bayescbm as cbm
from benchmarks.spares import MODEL, monitored_fleet, records_until
rng = np.random.default_rng(0)
{setup}
start = time.perf_counter()
cbm.fleet.forecast_demand(fit, units, period=30, periods=12, policy={policy}, seed=1)
print(f"{{time.perf_counter() - start:.1f}} s for {{units['unit'].nunique():,}} units", end="")
"""
BY_AGE = """
fit = cbm.Weibull().fit(cbm.datasets.pumps(), seed=1)
units = pd.DataFrame({"unit": range(10_000), "time": rng.uniform(0, 220, 10_000)})
"""
BY_WEAR = """
fit = MODEL.fit(*records_until(*monitored_fleet(30, 1000, rng), 1000)[:2], seed=1)
units = records_until(*monitored_fleet(10_000, 400, rng), 400)[2]
"""


def chapter_five():
    study = Study.open("plant_tactics")
    plant = study.analysis.make_plant(study)
    for name, mix in study.analysis.mixes.items():
        took = seconds(lambda mix=mix: cbm.fleet.simulate(plant, mix, days=3650, seed=1), 3)
        print(f"1,000 replications of chapter 5, {name.lower()}: {took:.1f} s (target 10)")


def forecasts():
    for name, setup, policy in (("Weibull", BY_AGE, 220), ("Wiener", BY_WEAR, None)):
        script = FORECAST.format(setup=setup, policy=policy)
        said, _, memory = process([sys.executable, "-c", script])
        print(f"forecast, {name}: {said}, {memory:.2f} GB (targets 30 s and 2 GB)")


def classes(count=500):
    rng, tables = np.random.default_rng(0), []
    for name in range(count):
        size, shape, scale = rng.integers(8, 60), rng.uniform(0.8, 4), 10 ** rng.uniform(1, 4)
        life, end = rng.weibull(shape, size), rng.uniform(0.2, 1.6, size)
        lives = {"class": name, "time": scale * np.minimum(life, end), "failed": life < end}
        tables.append(pd.DataFrame(lives))
    lives, costs = pd.concat(tables), cbm.Costs(1, 6)

    def timed(**options):
        start = time.perf_counter()
        with silenced():
            table = cbm.fleet.advise_classes(lives, costs, by="class", **options)
        return time.perf_counter() - start, table["checks_passed"].sum()

    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(2) as pool:
        (first, passed), (again, _) = (timed(executor=pool, folder=folder) for _ in range(2))
    print(f"{count} classes fitted and saved: {first:.0f} s (target 180), {passed} passed checks")
    print(f"resumed: {again:.1f} s, {again / first:.3f} of that (target 0.1)")
    for workers in (1, 2):
        options = {"dashboard_address": None, "host": "127.0.0.1", "threads_per_worker": 1}
        with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster) as client:
            print(f"Dask, {workers} of 2 workers: {timed(executor=client, seed=0)[0]:.0f} s")


if __name__ == "__main__":
    for part in (chapter_five, forecasts, classes):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
