"""The evidence for a model: the probability of the data under its prior, by bridge sampling."""

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.compile import Mode
from pytensor.graph import graph_replace, vectorize_graph
from scipy import special

from bayescbm.inference.compiled import INTERPRETED, using_pytensor

type LogDensity = Callable[[np.ndarray], float]  # of one unconstrained vector, with its constants

_MOST_POINTS = 3000


def bridged(log_density: LogDensity, points: np.ndarray, rng: np.random.Generator) -> float:
    """Give the log of a density's integral, from draws of it as (draw, coordinate).

    The bridge is Meng and Wong's, to a normal law fitted to the first half of the draws. The
    density is averaged with its mirror image, which takes out its skew (Meng and Schilling).
    """
    fitted, own = np.array_split(points, 2)
    own = own[:: -(-len(own) // _MOST_POINTS)]
    centre, (count, size) = fitted.mean(axis=0), own.shape
    spread = np.atleast_2d(np.cov(fitted.T))
    shrunk = size / (size + len(fitted))
    root = np.linalg.cholesky((1 - shrunk) * spread + shrunk * np.diag(np.diag(spread) + 1e-24))
    constant = np.log(np.diag(root)).sum() + size * np.log(2 * np.pi) / 2 - np.log(2)

    def log_ratios(scores: np.ndarray) -> np.ndarray:
        both = [[log_density(centre + sign * x) for sign in (1, -1)] for x in scores @ root.T]
        both = np.nan_to_num(both, nan=-np.inf, neginf=-np.inf)  # type: ignore[assignment]
        return special.logsumexp(both, axis=1) + (scores**2).sum(axis=1) / 2 + constant

    ours = log_ratios(np.linalg.solve(root, (own - centre).T).T)
    theirs = log_ratios(rng.standard_normal((count, size)))
    found = float(np.median(ours))
    for _ in range(200):
        above, below = (
            special.logsumexp(special.log_expit(x)) for x in (theirs - found, found - ours)
        )
        found += above - below
        if not abs(above - below) > 1e-8:
            break
    return found


def unconstrained(model: pm.Model, posterior: xr.Dataset) -> list[np.ndarray]:
    """Give each free variable's draws in the sampler's coordinates, along one axis."""
    with using_pytensor(), np.errstate(all="ignore"):
        cut = {x: x.type() for x in model.free_RVs}
        outputs = [
            x if (to := model.rvs_to_transforms[x]) is None else to.forward(x, *x.owner.inputs)
            for x in model.free_RVs
        ]
        draws = {x: pt.tensor(dtype=x.dtype, shape=(None, *x.type.shape)) for x in cut.values()}
        outputs = vectorize_graph(graph_replace(outputs, cut, strict=False), draws)
        given = (posterior[x.name].to_numpy().astype(x.dtype) for x in model.free_RVs)
        function = pytensor.function(list(draws.values()), outputs, mode=INTERPRETED)
        return function(*(x.reshape(-1, *x.shape[2:]) for x in given))


def side_by_side(values: list[np.ndarray]) -> np.ndarray:
    """Lay the variables of `unconstrained` out as (draw, coordinate)."""
    return np.hstack([x.reshape(len(x), -1) for x in values])


def plain_density(
    model: pm.Model, like: list[np.ndarray], mode: Mode | None = INTERPRETED
) -> LogDensity:
    """Give any PyMC model's log density, at vectors laid out as the draws that it is `like`."""
    with using_pytensor():
        function = pm.compile(model.value_vars, model.logp(), mode=mode, on_unused_input="ignore")
    ends = np.cumsum([x[0].size for x in like])[:-1]

    @np.errstate(all="ignore")
    def density(point: np.ndarray) -> float:
        parts = zip(np.split(point, ends), like, strict=True)
        return float(function(*(x.reshape(y.shape[1:]).astype(y.dtype) for x, y in parts)))

    return density
