from typing import NamedTuple

import numpy as np
import pandas as pd

import bayescbm as cbm
from bayescbm.prior import Beta, LogNormal, Normal
from tests.simulated import Case

TERMS = ("start", "slope", "curvature")


class World(NamedTuple):
    """The truth behind a fleet. `means` and `sds` are as (measure, power of age)."""

    measures: tuple
    means: np.ndarray
    sds: np.ndarray
    correlation: np.ndarray
    noise: np.ndarray
    association: np.ndarray
    shape: float
    scale: float
    load: float = 0.0  # the coefficient of a covariate

    def paths(self, size, rng):
        normals = rng.multivariate_normal(np.zeros(self.means.size), self.correlation, size)
        return self.means + self.sds * normals.reshape(size, *self.means.shape)

    def lives(self, paths, rng, loads=0.0, horizon=600.0, steps=3000):
        """Sum the hazard over small steps. A unit that outlasts the horizon never fails."""
        edges = horizon * np.linspace(0, 1, steps + 1)
        powers = ((edges[1:] + edges[:-1]) / 2) ** np.arange(paths.shape[2])[:, None]
        logs = np.einsum("m,umq->uq", self.association, paths) @ powers
        factors = np.exp(np.minimum(logs + np.reshape(self.load * loads, (-1, 1)), 200))
        total = np.cumsum(factors * np.diff((edges / self.scale) ** self.shape), axis=1)
        rows = zip(rng.exponential(size=len(paths)), total, strict=True)
        return np.array([np.interp(x, np.append(0, row), edges, right=np.inf) for x, row in rows])

    def read(self, paths, units, ages, rng):
        levels = np.einsum("umq,uq->um", paths[units], ages[:, None] ** np.arange(paths.shape[2]))
        values = dict(zip(self.measures, rng.normal(levels, self.noise).T, strict=True))
        return pd.DataFrame({"unit": units, "time": ages, **values})

    def fleet(self, size, rng, *, gap=10.0, watch=(60, 220), blanks=0.0, late=0.0, found=0.0):
        """Give lives and readings. Some shares of units enter `late`, or are `found` failed."""
        parts, entries = [], np.where(rng.random(size) < late, rng.uniform(20, 60, size), 0.0)
        loads = rng.choice([-1.0, 0.0, 1.0], size)
        paths, lives = np.empty((size, *self.means.shape)), np.zeros(size)
        while (gone := lives <= entries).any():  # only survivors enter the records
            paths[gone] = self.paths(gone.sum(), rng)
            lives[gone] = self.lives(paths[gone], rng, loads[gone], watch[1], 1500)
        ends = rng.uniform(*watch, size)
        table = pd.DataFrame({"unit": range(size), "time": np.minimum(lives, ends)})
        table["failed"] = (lives <= ends).astype(int)
        for unit, end in enumerate(table["time"]):
            ages = entries[unit] + np.append(0, np.cumsum(gap * rng.uniform(0.6, 1.4, 400)))
            parts.append(self.read(paths, np.full(np.sum(ages < end), unit), ages[ages < end], rng))
            if table["failed"][unit] and rng.random() < found:
                lower, upper = ages[ages < end][-1], min(ages[ages >= end][0], ends[unit])
                table.loc[unit, ["time", "lower", "upper"]] = upper, lower, upper
        readings, names = pd.concat(parts, ignore_index=True), list(self.measures)
        readings[names] = readings[names].mask(rng.random(readings[names].shape) < blanks)
        own = ({"entry": entries} if late else {}) | ({"load": loads} if self.load else {})
        return table.assign(**own), readings

    def model(self):
        """Give the model with every value known."""
        values = {"noise": self.noise, "association": self.association}
        size = len(self.measures) + bool(self.load)
        for term, mean, sd in zip(TERMS, self.means.T, self.sds.T, strict=False):
            values |= {term: mean, f"{term}_spread": sd}
        return cbm.JointModel(
            self.measures,
            "linear" if self.means.shape[1] == 2 else "quadratic",
            shape=self.shape,
            scale=self.scale,
            reference={
                "age": 100.0,
                "oldest": 600.0,
                "centres": (0.0,) * size,
                "spreads": (2.0,) * size,
            },
            correlation=self.correlation[np.triu_indices(self.means.size, 1)].tolist(),
            **{x: dict(zip(self.measures, y.tolist(), strict=True)) for x, y in values.items()},
            **({"covariates": ["load"], "coefficients": {"load": self.load}} if self.load else {}),
        )


def signals(association, noise=0.5):
    """Signals that all rise alike, by 3 in a usual life, whether or not they matter."""
    count = len(association)
    return World(
        tuple("abcdefghij"[:count]),
        np.tile([0.0, 0.03], (count, 1)),
        np.tile([0.5, 0.01], (count, 1)),
        np.kron(np.eye(count), [[1, 0.3], [0.3, 1]]),
        np.full(count, noise),
        np.array(association, dtype=float),
        1.5,
        150 * np.exp(2.2 * np.sum(association) / 1.5),
    )


def lkj(size, rng):
    """Draw from LKJ(1 + size / 2), as the correlations of a Wishart matrix."""
    normals = rng.normal(size=(size, 2 * size + 1))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    return normals @ normals.T


def world_of(truth, measures, terms, rng):
    def column(name):
        return np.array([truth[f"{name}[{x}]"] for x in measures])

    if "relevant_share" in truth:
        pull = rng.logistic(size=len(measures))
        beyond = np.array([pull, -pull]) - np.log(2 / truth["relevant_share"] - 1)
        association = np.subtract(*np.logaddexp(0, 2 * beyond)) / 2
    else:
        association = column("association")
    means, sds = (np.transpose([column(x + part) for x in terms]) for part in ("", "_spread"))
    hazard = association, truth["shape"], truth["scale"], truth.get("coefficients[load]", 0.0)
    return World(measures, means, sds, lkj(means.size, rng), column("noise"), *hazard)


def in_service(rng):
    table = pd.DataFrame({"unit": list("pqqrrr"), "time": [0.0, 0, 12, 0, 20, 45]})
    values = 0.02 * table[["time"]].to_numpy() + rng.normal(0, 0.4, (6, 3))
    return table.assign(**dict(zip("abc", values.T, strict=True)), load=[0.0, 1, 1, -1, -1, -1])


def case(measures, terms, fleet, **options):
    def simulate(truth, rng):
        return world_of(truth, measures, terms, rng).fleet(30, rng, gap=15.0, **fleet)

    paths = {
        "noise": LogNormal(np.log(0.4), 0.3),
        "start": Normal(0.0, 0.3),
        "slope": Normal(0.02, 0.004),
        "start_spread": LogNormal(np.log(0.5), 0.3),
        "slope_spread": LogNormal(np.log(0.007), 0.3),
    }
    hazard = {"shape": LogNormal(np.log(1.6), 0.3), "scale": LogNormal(np.log(300), 0.3)}
    return Case(cbm.JointModel(measures, **paths, **hazard, **options), simulate, in_service)


# The shrinkage prior is for one standard deviation, which must be the simulation's own here.
UNIT_SPREADS = {"age": 100.0, "oldest": 220.0, "centres": (1.0,) * 3, "spreads": (1.0,) * 3}
CASES = {"joint": case(("a", "b"), TERMS[:2], {"blanks": 0.3}, association=Normal(0.6, 0.4))}
# Each of these compiles a graph of its own, so only the calibration benchmark runs them.
FURTHER = {
    "joint_shrunk": case(
        ("a", "b", "c"), TERMS[:2], {}, relevant_share=Beta(2, 3), reference=UNIT_SPREADS
    ),
    "joint_curved": case(
        ("a",),
        TERMS,
        {"late": 0.5, "found": 0.3},
        trend="quadratic",
        association=Normal(1.0, 0.3),
        curvature=Normal(1e-4, 3e-5),
        curvature_spread=LogNormal(np.log(5e-5), 0.3),
        covariates=["load"],
        coefficients={"load": Normal(0.0, 0.4)},
    ),
}


def followed(world, fit, plan, costs, size, rng):
    """Give the cost rate of units that follow a work list, and its standard error."""
    paths = world.paths(size, rng)
    lives = np.concatenate([world.lives(x, rng) for x in np.array_split(paths, 1 + size // 1000)])
    running, ages, spent = np.arange(size), np.zeros(size), np.zeros(size)
    seen = world.read(paths, running, ages, rng)
    while running.size:
        work = cbm.decide.next_action(fit, seen, costs, plan=plan).set_index("unit").loc[running]
        ages[running] = np.minimum(work["at"], lives[running])
        running = running[(work["action"] == "inspect") & (work["at"] < lives[running])]
        spent[running] += costs.inspection
        new = world.read(paths, running, ages[running], rng)
        seen = pd.concat([seen[seen["unit"].isin(running)], new], ignore_index=True)
    spent += np.where(ages == lives, costs.failure, costs.preventive)
    rate = spent.sum() / ages.sum()
    return rate, (spent - rate * ages).std() / ages.mean() / np.sqrt(size)
