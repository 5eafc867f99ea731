"""Speed of lifetime fits, of age replacement and of the studies, each beside its peer.

uv run --group bench python -m benchmarks.lifetimes [PART ...] [--backblaze FILE]
"""

import argparse
import json
import logging
import statistics
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

import bayescbm as cbm
from bayescbm.study.shipped_studies import titles
from benchmarks.timing import process, seconds

PUMPS = cbm.datasets.CASES / "pumps.csv"
BAYESCBM = Path(sys.executable).with_name("bayescbm")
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
PLAIN = [[sys.executable, "-c", PLAIN_PUMPS, name] for name in SAMPLERS]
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
# As a skilled user would: equal rows counted, logs taken once, centred (with this much data the
# non-centred form is far slower), started from exponential lives, and with our sampler on both
# cores. Its low-rank metric follows the tie between each shape and its scale.
PLAIN_DRIVES = """
import json, sys, time, arviz as az, numpy as np, nutpie, pandas as pd, pymc as pm
lives = pd.read_csv(sys.argv[1]).query("time > 0")
start = time.perf_counter()
lives["group"], names = pd.factorize(lives["model"])
def counted(rows, age):
    counts = rows.groupby(["group", age]).size().reset_index().to_numpy().T
    return counts[0].astype(int), np.log(counts[1].astype(float)), counts[2].astype(float)
failed = lives[lives["failed"] == 1]
failures = np.bincount(failed["group"], minlength=len(names))
log_ages = np.bincount(failed["group"], np.log(failed["time"]), len(names))
watched = np.bincount(lives["group"], lives["time"] - lives["entry"])
starts = {"shape": np.zeros(len(names)), "scale": np.log(watched / (failures + 1))}
with pm.Model() as model:
    logs, age = {}, lives["time"].quantile(0.9)
    for name, middle, sd, rate in [("shape", 2, 0.6, 8), ("scale", age, 2, 4)]:
        typical = pm.Normal(f"typical_{name}", np.log(middle), sd)
        spread = pm.Gamma(f"{name}_spread", 2, rate)
        logs[name] = pm.Normal(f"log_{name}", typical, spread, shape=len(names))
    shape, scale = (pm.Deterministic(name, pm.math.exp(x)) for name, x in logs.items())
    def exposure(group, log_age, count):
        return (count * pm.math.exp(shape[group] * (log_age - logs["scale"][group]))).sum()
    hazards = failures * (logs["shape"] - shape * logs["scale"]) + (shape - 1) * log_ages
    late = counted(lives[lives["entry"] > 0], "entry")
    pm.Potential("lives", hazards.sum() - exposure(*counted(lives, "time")) + exposure(*late))
starts = {f"log_{name}": x for name, x in starts.items()}
compiled = nutpie.compile_pymc_model(model, initial_points=starts, jitter_rvs=set())
tuning = {"tune": 400, "target_accept": 0.9, "adaptation": "low_rank"}
trace = nutpie.sample(compiled, draws=1000, chains=4, seed=1, progress_bar=False, **tuning)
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


def in_turns(commands, runs):
    """Give each command's median time. A first round warms the caches."""
    times = [[process(command)[1] for command in commands] for _ in range(runs + 1)]
    return list(map(statistics.median, zip(*times[1:], strict=True)))


def whole_process():
    ours = [BAYESCBM, "replace", PUMPS, "--json", "--preventive=25000", "--failure=162200"]
    peer = [sys.executable, Path(__file__).with_name("surpyval_pumps.py"), PUMPS]
    own, surpyval = in_turns([ours, peer], 9)
    print(f"replace --json {own:.2f} s, SurPyval script {surpyval:.2f} s: ", end="")
    print(f"{own / surpyval:.2f} (target 1.5)")


def in_process():
    from benchmarks.surpyval_pumps import advise

    pumps, costs = cbm.datasets.pumps(), cbm.Costs(25_000, 162_200)

    def ours():
        return cbm.decide.age_replacement(cbm.Weibull().fit(pumps, seed=1).life(), costs).advice

    times = [[seconds(work, 1) for work in (ours, partial(advise, pumps))] for _ in range(26)]
    own, peer = map(statistics.median, zip(*times[1:], strict=True))
    print(f"fit, checks and decision {own:.3f} s, SurPyval {peer:.3f} s: ", end="")
    print(f"{own / peer:.2f} (target 0.5)")


def studies():
    quicker = PLAIN[np.argmin(in_turns(PLAIN, 1))]
    for name in titles():
        with tempfile.TemporaryDirectory() as folder:
            own, plain = in_turns([[BAYESCBM, "run", name, "--out", folder], quicker], 1)
        print(f"{name} {own:.1f} s, plain PyMC {plain:.1f} s: ", end="")
        print(f"{own / plain:.1f} (target 3)", flush=True)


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
    for name, script in (("bayescbm", OUR_DRIVES), ("plain PyMC", PLAIN_DRIVES)):
        process([sys.executable, "-c", script, path])  # warms the cache
        output, _, memory = process([sys.executable, "-c", script + EFFICIENCY, path])
        ess, divergences, took = json.loads(output.splitlines()[-1])
        rates.append(ess / took)
        print(f"{name}: {took:.1f} s, ESS {ess:.0f}, {divergences} divergences, {memory:.2f} GB")
    print(f"{rates[0] / rates[1]:.1f} times the effective samples per second (target 5)")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backblaze", help="backblaze_drives.csv.gz")
    parts = {x.__name__: x for x in (in_process, whole_process, refit, decision, studies)}
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(parts)}")
    given = parser.parse_args()
    for name in given.parts or ([] if given.backblaze else parts):
        parts[name]()
    if given.backblaze:
        drives(given.backblaze)
