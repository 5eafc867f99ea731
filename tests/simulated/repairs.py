import numpy as np
import pandas as pd

import bayescbm as cbm
from bayescbm.prior import Beta, Gamma, LogNormal, Normal
from tests.simulated import Case


def history(rng, end, shape, scale, carry_over=1.0, repair="kijima1"):
    """Give the running ages of one asset's repairs."""
    ages, now, virtual = [], 0.0, 0.0
    while True:
        run = scale * ((virtual / scale) ** shape - np.log(rng.random())) ** (1 / shape) - virtual
        if (now := now + run) > end:
            return ages
        ages.append(now)
        virtual = (
            carry_over * (virtual + run) if repair == "kijima2" else virtual + carry_over * run
        )


def fleet(rng, size, *, ends=(100, 250), late=False, spread=0.0, scale=100.0, **process):
    rows = []
    for unit in range(size):
        entry, end = rng.choice([0.0, rng.uniform(0, 80)]) * late, rng.uniform(*ends)
        ages = history(rng, end, scale=scale * rng.lognormal(0, spread), **process)
        rows += [(unit, age, 1, entry) for age in ages if age > entry] + [(unit, end, 0, entry)]
    table = pd.DataFrame(rows, columns=["unit", "time", "failed", "entry"])
    return table if late else table.drop(columns="entry")


def minimal(truth, rng):
    return fleet(rng, 8, late=True, **truth), None


def kijima(truth, rng):
    return fleet(rng, 8, ends=(150, 400), repair="kijima2", **truth), None


def in_service(rng):
    rows = {"unit": list("abbccc"), "time": [0.0, 20, 30, 25, 60, 80], "failed": [0, 1, 0, 1, 1, 0]}
    return pd.DataFrame(rows)


SHAPE, SCALE = LogNormal(np.log(2), 0.25), LogNormal(np.log(100), 0.3)
COSTS = {"preventive": 3, "failure": 2}
CASES = {
    "repairs_minimal": Case(cbm.Repairable(SHAPE, SCALE), minimal, in_service, COSTS),
    "repairs_kijima": Case(
        cbm.Repairable(SHAPE, SCALE, "kijima2", Beta(2, 2)), kijima, in_service, COSTS
    ),
}


def at_sites(truth, rng):
    """Four sites of three assets, each under its own duty."""
    sites = rng.lognormal(0, [[truth["shape_spread"]], [truth["scale_spread"]]], (2, 4)).T
    tables = []
    for name in range(12):
        (shape, scale), duty = sites[name % 4] * [truth["shape"], truth["scale"]], name % 3 - 1.0
        own = scale * np.exp(truth["coefficients[duty]"] * duty)
        table = fleet(rng, 1, ends=(120, 180), shape=shape, scale=own)
        tables.append(table.assign(unit=name, site=f"s{name % 4}", duty=duty))
    return pd.concat(tables, ignore_index=True), None


POOLED = {"by": "site", "shape_spread": Gamma(4, 40), "scale_spread": Gamma(6, 30)}
CASES["repairs_sites"] = Case(
    cbm.Repairable(
        SHAPE, SCALE, covariates="duty", coefficients={"duty": Normal(-0.2, 0.1)}, **POOLED
    ),
    at_sites,
    lambda rng: in_service(rng).assign(
        site=["s0", "s1", "s1", "new", "new", "new"], duty=[0, 1, 1, -1, -1, -1]
    ),
    COSTS,
)
