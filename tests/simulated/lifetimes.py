import numpy as np
import pandas as pd
from scipy import stats

import bayescbm as cbm
from bayescbm.prior import Gamma, LogNormal
from tests.simulated import Case


def observed(draw_life, size, rng):
    """Watch units from a late entry until a random end. Some failures are seen only at visits."""
    rows = []
    for unit in range(size):
        entry = rng.choice([0.0, rng.uniform(0, 30)])
        while (life := draw_life()) <= entry:
            pass
        end = entry + rng.uniform(30, 200)
        if life > end:
            rows.append((unit, entry, end, np.nan))
        elif rng.random() < 0.3:
            visits = np.linspace(entry, end, 5)
            after = np.searchsorted(visits, life)
            rows.append((unit, entry, visits[after - 1], visits[after]))
        else:
            rows.append((unit, entry, life, life))
    return pd.DataFrame(rows, columns=["unit", "entry", "lower", "upper"])


def weibull(truth, rng):
    return observed(lambda: truth["scale"] * rng.weibull(truth["shape"]), 15, rng), None


def shifted(truth, rng):
    def life():
        return truth["location"] + truth["scale"] * rng.weibull(truth["shape"])

    return observed(life, 15, rng), None


def conjugate(truth, rng):
    life = (rng.exponential(1 / truth["rate"], 8)) ** (1 / truth["shape"])
    lives = {"unit": range(8), "time": np.minimum(life, 110), "failed": life < 110}
    return pd.DataFrame(lives), None


def lognormal(truth, rng):
    return observed(lambda: rng.lognormal(np.log(truth["scale"]), truth["shape"]), 15, rng), None


def of_family(family):
    def simulate(truth, rng):
        law = family(truth["shape"], scale=truth["scale"])
        return observed(lambda: law.rvs(random_state=rng), 15, rng), None

    return simulate


def pooled(truth, rng):
    sites = []
    for site in "ABCDEF":
        shape = truth["shape"] * rng.lognormal(0, truth["shape_spread"])
        life = truth["scale"] * rng.lognormal(0, truth["scale_spread"]) * rng.weibull(shape, 8)
        end = rng.uniform(30, 200, 8)
        sites.append(
            pd.DataFrame({"site": site, "time": np.minimum(life, end), "failed": life < end})
        )
    return pd.concat(sites, ignore_index=True).rename_axis("unit").reset_index(), None


def stressed(truth, rng):
    load = np.repeat([1.0, 2.0, 3.0], 8)
    scale = truth["scale"] * np.exp(truth["coefficients[load]"] * (load - 1))
    life, end = scale * rng.weibull(truth["shape"], 24), rng.uniform(30, 200, 24)
    lives = {"unit": range(24), "time": np.minimum(life, end), "failed": life < end, "load": load}
    return pd.DataFrame(lives), None


def accelerated_test(units, seed, fault=None, lognormal=False):
    """Units at loads of 1, 2 and 3, each of which halves a scale of 200. The test ends at 90."""
    rng, load = np.random.default_rng([units, seed]), np.arange(units) * 3 // units + 1.0
    shape = 2.5 * (1.5 ** (load - 2) if fault == "shape" else 1)
    scale = 200 / 2**load * np.where((load == 2) & (fault == "stress"), 1.5, 1)
    standard = rng.lognormal(0, 1.28, units) if lognormal else rng.exponential(size=units)
    life = scale * standard ** (1 / shape)
    return pd.DataFrame({"time": np.minimum(life, 90), "failed": life < 90, "load": load})


def in_service(rng):
    return pd.DataFrame({"unit": ["a", "b", "c"], "time": [0.0, 30.0, 80.0], "site": list("ABZ")})


SHAPE, SCALE = LogNormal(np.log(2), 0.35), LogNormal(np.log(100), 0.3)
SPREADS = {"shape_spread": Gamma(3, 20), "scale_spread": Gamma(3, 10)}
CASES = {
    "weibull": Case(cbm.Weibull(SHAPE, SCALE), weibull, in_service),
    "weibull_shifted": Case(
        cbm.Weibull(SHAPE, SCALE, cbm.prior.Uniform(0, 30)), shifted, in_service
    ),
    "weibull_conjugate": Case(cbm.Weibull.conjugate(2.0, (60, 160)), conjugate, in_service),
    "weibull_pooled": Case(cbm.Weibull(SHAPE, SCALE, by="site", **SPREADS), pooled, in_service),
    "weibull_stressed": Case(
        cbm.Weibull(
            SHAPE,
            SCALE,
            covariates=["load"],
            coefficients={"load": cbm.prior.Normal(-0.5, 0.2)},
            reference={"load": 1},
        ),
        stressed,
        lambda rng: in_service(rng).assign(load=[1.0, 2.0, 1.0]),
    ),
    "lognormal": Case(cbm.LogNormal(LogNormal(np.log(0.6), 0.3), SCALE), lognormal, in_service),
    "gamma": Case(
        cbm.Gamma(LogNormal(np.log(5), 0.4), LogNormal(np.log(20), 0.3)),
        of_family(stats.gamma),
        in_service,
    ),
    "log_logistic": Case(
        cbm.LogLogistic(LogNormal(np.log(4), 0.2), SCALE), of_family(stats.fisk), in_service
    ),
    "gompertz": Case(
        cbm.Gompertz(LogNormal(np.log(0.1), 0.6), LogNormal(np.log(40), 0.3)),
        of_family(stats.gompertz),
        in_service,
    ),
    "weibull_experts": Case(
        cbm.Weibull(
            SHAPE, cbm.prior.mixture([LogNormal(np.log(x), 0.15) for x in (70, 140)], [2, 1])
        ),
        weibull,
        in_service,
    ),
}


def competing(truth, rng, modes, labelled):
    shapes, scales = (
        np.array([truth[f"{x}[{mode}]"] for mode in modes]) for x in ("shape", "scale")
    )
    lives, end = scales * rng.weibull(shapes, (40, len(modes))), rng.uniform(40, 200, 40)
    time = np.minimum(lives.min(axis=1), end)
    table = pd.DataFrame({"unit": range(40), "time": time, "failed": time < end})
    known = table["failed"] & (rng.random(40) < 0.7)
    return table.assign(
        mode=np.where(known, np.array(modes)[lives.argmin(axis=1)], "")
    ) if labelled else table, None


def weak(truth, rng):
    life = np.where(
        rng.random(60) < truth["share"], truth["scale"] * rng.weibull(truth["shape"], 60), np.inf
    )
    end = rng.uniform(100, 400, 60)
    return pd.DataFrame(
        {"unit": range(60), "time": np.minimum(life, end), "failed": life < end}
    ), None


def two_modes(modes, labelled):
    shapes = dict(
        zip(modes, (LogNormal(np.log(0.8), 0.25), LogNormal(np.log(4), 0.25)), strict=True)
    )
    scales = dict(zip(modes, (LogNormal(np.log(400), 0.4), SCALE), strict=True))
    model = cbm.FailureModes(modes if labelled else 2, shapes, scales)
    return Case(model, lambda truth, rng: competing(truth, rng, modes, labelled), in_service)


CASES |= {
    "modes": two_modes(["seal", "wear"], True),
    "modes_unlabelled": two_modes(["1", "2"], False),
}
# Some of its units never fail, so it has no mean life for the shared suite to ask for.
WEAK = Case(cbm.Weibull(SHAPE, SCALE, share=cbm.prior.Beta(4, 4)), weak, in_service)
