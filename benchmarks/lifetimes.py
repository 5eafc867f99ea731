"""Speed of lifetime fits and of age replacement, each beside its peer.

uv run --group bench python -m benchmarks.lifetimes [--backblaze FILE]
"""

import argparse
import json
import logging
import statistics
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np

import bayescbm as cbm
from benchmarks.timing import process, seconds

PUMPS = cbm.datasets.CASES / "pumps.csv"
SAMPLERS = ("nutpie", "pymc")  # the peer's time is that of the quicker one
PLAIN_PUMPS = f"""
import sys, numpy as np, pandas as pd, pymc as pm
lives = pd.read_csv({str(PUMPS)!r})
with pm.Model():
    shape, scale = pm.LogNormal("shape", np.log(2), 0.6), pm.LogNormal("scale", np.log(500), 2)
    limit = np.where(lives["failed"] == 1, np.inf, lives["time"])
    pm.Censored("lives", pm.Weibull.dist(shape, scale), None, limit, observed=lives["time"])
    pm.sample(1000, chains=4, cores=2, nuts_sampler=sys.argv[1], random_seed=1, progressbar=False)
"""
EFFICIENCY = """
ess = az.ess(posterior[["shape", "scale", "shape_spread", "scale_spread"]])
print(json.dumps([min(float(x.min()) for x in ess.values()), int(divergences), took]))
"""
OUR_DRIVES = """
import json, sys, time, arviz as az, bayescbm as cbm
lives, model = cbm.read_lives(sys.argv[1]), cbm.Weibull(by="model")
start = time.perf_counter()
fit = model.fit(lives, seed=1)
took, posterior = time.perf_counter() - start, fit.posterior
divergences = fit.diagnostics.divergences
"""
# Centred, and on both cores: with this much data the non-centred form is far slower.
PLAIN_DRIVES = """
import json, sys, time, arviz as az, numpy as np, pandas as pd, pymc as pm
lives = pd.read_csv(sys.argv[1]).query("time > 0")
group, names = pd.factorize(lives["model"])
def logp(time, shape, scale, failed, entry):
    hazard = pm.math.log(shape / time) + shape * pm.math.log(time / scale)
    return failed * hazard - (time / scale) ** shape + (entry / scale) ** shape
start = time.perf_counter()
with pm.Model():
    pooled, age = {}, lives["time"].quantile(0.9)
    for name, middle, sd, rate in [("shape", 2, 0.6, 8), ("scale", age, 2, 4)]:
        typical = pm.Normal(f"log_{name}", np.log(middle), sd)
        spread = pm.Gamma(f"{name}_spread", 2, rate)
        pooled[name] = pm.LogNormal(name, typical, spread, shape=len(names))[group]
    failed, entry = lives["failed"].to_numpy(), np.maximum(lives["entry"].to_numpy(), 1e-9)
    pm.CustomDist("lives", *pooled.values(), failed, entry, logp=logp, observed=lives["time"] * 1.0)
    trace = pm.sample(1000, chains=4, cores=2, random_seed=1, progressbar=False)
took, posterior = time.perf_counter() - start, trace.posterior.to_dataset()
divergences = trace.sample_stats["diverging"].sum()
"""


def refit():
    import pymc as pm

    logging.getLogger("pymc").setLevel(logging.ERROR)
    pumps, model = cbm.datasets.pumps(), cbm.Weibull()
    first, graph = model.fit(pumps[:20], seed=1), model.build(pumps)
    again = seconds(lambda: model.fit(pumps, seed=1), 9)
    update = seconds(lambda: first.update(pumps[20:]), 9)
    sample = partial(pm.sample, 1000, chains=4, cores=2, model=graph, progressbar=False)
    plain = min(seconds(partial(sample, nuts_sampler=name), 3) for name in SAMPLERS)
    print(f"second fit {again:.3f} s, update {update:.3f} s, pm.sample {plain:.2f} s: ", end="")
    print(f"{plain / max(again, update):.0f} times faster (target 10)")


def whole_process():
    ours = [Path(sys.executable).with_name("bayescbm"), "replace", PUMPS, "--json"]
    ours += ["--preventive", "25000", "--failure", "162200"]
    commands = [ours, *([sys.executable, "-c", PLAIN_PUMPS, name] for name in SAMPLERS)]
    runs = [[process(command)[1] for command in commands] for _ in range(10)]
    own, *peers = map(statistics.median, zip(*runs[1:], strict=True))  # the first warms the caches
    plain = min(peers)
    print(f"replace --json {own:.2f} s, plain PyMC {plain:.2f} s: {own / plain:.2f} (target 0.75)")


def decision(sampled=200):
    from relife.lifetime_models import Weibull
    from relife.policies import AgeReplacementPolicy

    fit = cbm.Weibull().fit(cbm.datasets.pumps(), seed=1)
    costs = cbm.Costs(25_000, 162_200)
    own = seconds(lambda: cbm.decide.age_replacement(fit.life(), costs).to_dict())
    shapes, scales = (fit.posterior[x].to_numpy().ravel() for x in ("shape", "scale"))
    chosen = np.flatnonzero(shapes > 1.1)[:sampled]  # where its root finder has a root to find
    start = time.perf_counter()
    for i in chosen:
        policy = AgeReplacementPolicy(Weibull(shapes[i], 1 / scales[i]))
        policy.compute_optimal_ar(cf=costs.failure, cp=costs.preventive)
    peer = (time.perf_counter() - start) * shapes.size / chosen.size
    print(f"decision on {shapes.size} draws {own:.3f} s, ReLife {peer:.1f} s: ", end="")
    print(f"{peer / own:.0f} times faster (target 100)")


def drives(path):
    rates = []
    process([sys.executable, "-c", OUR_DRIVES, path])  # warms the cache
    for name, script in (("bayescbm", OUR_DRIVES), ("plain PyMC", PLAIN_DRIVES)):
        output, _, memory = process([sys.executable, "-c", script + EFFICIENCY, path])
        ess, divergences, took = json.loads(output.splitlines()[-1])
        rates.append(ess / took)
        print(f"{name}: {took:.1f} s, ESS {ess:.0f}, {divergences} divergences, {memory:.2f} GB")
    print(f"{rates[0] / rates[1]:.0f} times the effective samples per second (target 5)")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backblaze", help="backblaze_drives.csv.gz")
    given = parser.parse_args()
    whole_process()
    refit()
    decision()
    if given.backblaze:
        drives(given.backblaze)
