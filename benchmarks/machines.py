"""Shared stops and shutdown scopes: python -m benchmarks.machines speed|peer|regret."""

import resource
import sys
import time

import numpy as np
import pandas as pd

import bayescbm as cbm
from bayescbm import decide
from bayescbm.errors import silenced
from tests.simulated.machines import THREE, history

SETUP = 300


def timed(label, work):
    start, used = time.perf_counter(), time.process_time()
    found = work()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    spent = f"{time.perf_counter() - start:.1f} s ({time.process_time() - used:.1f} s of CPU)"
    print(f"{label}: {spent}, peak {peak:.2f} GB", flush=True)
    return found


def failures(rng, shape, scale, count):
    return pd.DataFrame({"time": scale * rng.weibull(shape, count), "failed": 1})


def known(parts):
    return {
        str(at): (cbm.Weibull(float(shape), float(scale)).fit(), cbm.Costs(*costs))
        for at, (shape, scale, *costs) in enumerate(parts)
    }


def speed():
    rng, parts = np.random.default_rng(0), {}
    for name in "abcdefghij":
        lives, cost = failures(rng, rng.uniform(2, 4), rng.uniform(10, 60), 8), rng.uniform(50, 400)
        parts[name] = cbm.Weibull().fit(lives, seed=1), cbm.Costs(cost, cost * rng.uniform(3, 8))
    decide.group_replacement(known(THREE[:1]), SETUP)
    timed("ten parts over 4,000 draws", lambda: decide.group_replacement(parts, SETUP))
    size = 2000
    jobs = pd.DataFrame({"unit": range(size), "part": rng.choice(list(parts), size)})
    jobs = jobs.assign(time=rng.uniform(0, 40, size), hours=rng.uniform(1, 20, size).round(1))
    jobs = jobs.assign(crew=rng.choice(list("xyz"), size), machine=rng.integers(300, size=size))
    limits = {"hours": {"x": 900, "y": 1000, "z": 800}, "budget": 70_000, "setup": 100}
    timed(
        "2,000 jobs, 3 crews, 300 machines", lambda: decide.shutdown_scope(parts, jobs, 6, **limits)
    )


def peer():
    """RePyability costs one rule at known values. It does not search for one."""
    import surpyval
    from repyability import RepairableRBD

    decide.group_replacement(known(THREE[:1]), SETUP)
    plan = timed("our search", lambda: decide.group_replacement(known(THREE), SETUP))
    ours = timed("our cost of that rule", lambda: plan.at(**plan.best).item())
    nodes = {
        name: {
            "reliability": surpyval.Weibull.from_params([scale, shape]),
            "repairability": surpyval.ExactEventTime.from_params(1e-9),
            "repair_cost": failure,
            "preventive": {"interval": x["age"], "opportunity": x["opportunity"], "cost": planned},
            "group": "machine",
        }
        for (name, x), (shape, scale, planned, failure) in zip(
            plan.best.items(), THREE, strict=True
        )
    }
    edges = [("s", "0"), ("0", "1"), ("1", "2"), ("2", "t")]
    machine = RepairableRBD(edges, nodes, maintenance_groups={"machine": {"setup_cost": SETUP}})
    theirs = timed("its cost of that rule", lambda: machine.cost(2000, mc_samples=100, seed=1))
    print(f"ours {ours:.2f} (error {plan.error:.2f}), theirs {theirs.mean / 2000:.2f}")


def regret(fleets=40):
    """Plan from 6 failures of each part, and cost each plan at the true values."""
    found = []
    for seed in range(fleets):
        rng = np.random.default_rng(seed)
        lives, costs = [failures(rng, *x[:2], 6) for x in THREE], [x[2:] for x in THREE]
        fits = {
            str(at): (cbm.Weibull().fit(x, seed=1, draws=100), cbm.Costs(*costs[at]))
            for at, x in enumerate(lives)
        }
        likeliest = [
            (*cbm.Weibull().mle(x).values(), *y) for x, y in zip(lives, costs, strict=True)
        ]
        plans = (decide.group_replacement(x, SETUP).best for x in (fits, known(likeliest)))
        found.append([history(THREE, x, SETUP, np.random.default_rng(0), 500)[0] for x in plans])
    (ours, theirs), gap = np.mean(found, axis=0), np.diff(found).ravel()
    error = gap.std(ddof=1) / np.sqrt(fleets)
    print(f"posterior {ours:.1f}, maximum likelihood {theirs:.1f}, error of the gap {error:.1f}")


if __name__ == "__main__":
    with silenced():
        {x.__name__: x for x in (speed, peer, regret)}[sys.argv[1]]()
