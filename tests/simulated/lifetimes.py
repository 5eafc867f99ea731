import numpy as np
import pandas as pd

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
    "lognormal": Case(cbm.LogNormal(LogNormal(np.log(0.6), 0.3), SCALE), lognormal, in_service),
}
