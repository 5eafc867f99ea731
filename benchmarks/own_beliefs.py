"""What uncertain costs and a tail add to a decision's time, and the further families beside peers.

python -m benchmarks.own_beliefs [DECISION ... | FOLDER OF PUBLIC DATA]

Times are of the processor, the least of three runs, and include putting the advice in words.
"""

import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import bayescbm as cbm
from bayescbm import decide
from bayescbm.errors import silenced

LIVES = ("shock_absorbers", "bearing_cage", "power_transformers", "aarset")


def seconds(choose, fit, costs, **options):
    times = []
    for _ in range(3):
        fresh, start = replace(fit), time.process_time()  # so that no policy is remembered
        _ = choose(fresh, costs, **options).advice
        times.append(time.process_time() - start)
    return min(times)


def on_life(function, *more):
    return lambda fit, costs, **options: function(fit.life(), costs, *more, **options)


def speed(asked_for):
    from tests.simulated import cases

    def fitted(name):
        return cases()[name].model.fit(*cases()[name].draw(0)[1:], seed=1)

    decisions = {
        "age_replacement": ("weibull", on_life(decide.age_replacement)),
        "block_replacement": ("weibull", on_life(decide.block_replacement)),
        "shutdown_replacement": ("weibull", on_life(decide.shutdown_replacement, 20)),
        "failure_finding": ("weibull", on_life(decide.failure_finding)),
        "overhaul": ("repairs_minimal", decide.overhaul),
        "control_limit": ("hazards", decide.control_limit),
        "inspect_and_replace": ("three_stages", decide.inspect_and_replace),
        "periodic_inspection": ("wiener", decide.periodic_inspection),
        "adaptive_inspection": ("wiener", decide.adaptive_inspection),
    }
    unsure = cbm.Costs(1, cbm.prior.between(2, 15), 0.05, downtime_cost=0.5)
    print("decision, seconds, and the factor for: uncertain costs, tail, both")
    for name in asked_for or decisions:
        case, choose = decisions[name]
        fit, exact = fitted(case), unsure.at_means()
        plain = seconds(choose, fit, exact)
        asked = ((unsure, None), (exact, 0.1), (unsure, 0.1))
        factors = [f"{seconds(choose, fit, x, tail=tail) / plain:.2f}" for x, tail in asked]
        print(name, f"{plain:.3f}", *factors, flush=True)


def estimates(folder):
    import surpyval
    from relife.lifetime_models import Gompertz

    def of_surpyval(name, lives):
        given = {"c": 1 - lives["failed"], "n": lives.get("count"), "tl": lives.get("entry")}
        given = {key: x.to_numpy() for key, x in given.items() if x is not None}
        first, second = getattr(surpyval, name).fit(lives["time"].to_numpy(), **given).params
        return (first, 1 / second) if name == "Gamma" else (second, first)

    def of_relife(_, lives):
        lives = lives.loc[lives.index.repeat(lives.get("count", 1))]
        entry = lives["entry"].to_numpy(float) if "entry" in lives else None
        model = Gompertz().fit(
            lives["time"].to_numpy(float), event=lives["failed"].to_numpy(bool), entry=entry
        )
        shape, rate = model.get_params()
        return shape, 1 / rate

    print("family, data, greatest relative gap from the peer, our gain in log-likelihood")
    for name, peer in (
        ("Gamma", of_surpyval),
        ("LogLogistic", of_surpyval),
        ("Gompertz", of_relife),
    ):
        for data in LIVES:
            lives, model = pd.read_csv(folder / f"{data}.csv"), getattr(cbm, name)()
            lives = lives[[x for x in ("time", "failed", "count", "entry") if x in lives]]
            ours = model.mle(lives)
            theirs = dict(zip(("shape", "scale"), map(float, peer(name, lives)), strict=True))
            gap = np.abs([theirs[x] / ours[x] - 1 for x in ours]).max()
            gain = model.loglik(lives, **ours) - model.loglik(lives, **theirs)
            print(name, data, f"{gap:.1e} {gain:.1e}", flush=True)


if __name__ == "__main__":
    with silenced():
        given = sys.argv[1:]
        estimates(Path(given[0])) if given and Path(given[0]).is_dir() else speed(given)
