"""The fleet's curve: the share of the way to failure, against the share of life.

Its slope is positive, straight between knots, and constant beyond the last. `along` and
`slopes_at_knots` take arrays or tensors.
"""

from collections.abc import Sequence
from itertools import accumulate, pairwise, product
from operator import mul
from types import ModuleType

import numpy as np
from scipy import optimize

from bayescbm.inference.graph import Tensor
from bayescbm.models.degradation.general_path.learnt_kernel import BENDS
from bayescbm.models.degradation.histories import Histories
from bayescbm.models.degradation.kernels.convention import LOWER, UPPER

# Closer at the ends, where wear runs in and runs away.
USUAL_KNOTS = (0.0, 0.1, 0.3, 0.5, 0.7, 0.82, 0.92, 1.0)
_PLACES, _BINS = (np.arange(1, 50) / 50).tolist(), 200
_LEAST_UNITS, _LEAST_READINGS = 3, 60
_WORTH_MOVING = 0.85  # a knot moves only if that leaves less than this share of the misfit


def slopes_at_knots(ratios: Sequence[Tensor], knots: Sequence[float]) -> list[Tensor]:
    """Give the slopes of a curve from 0 to 1, from the ratio of each to the one before it."""
    slopes = list(accumulate(ratios, mul, initial=1.0))
    whole = along(np.float64(1), slopes, knots)[0]
    return [slope / whole for slope in slopes]


def along(share: Tensor, slopes: Sequence[Tensor], knots: Sequence[float]) -> tuple[Tensor, Tensor]:
    """Give the curve's height and its slope at some shares of life."""
    gone, steep = slopes[-1] * (share - 1).clip(0, np.inf), slopes[0]
    for (left, right), (low, high) in zip(pairwise(knots), pairwise(slopes), strict=True):
        into = (share - left).clip(0, right - left)
        rise = (high - low) * into / (right - left)
        gone, steep = gone + into * (low + rise / 2), steep + rise
    return gone, steep


def bridge_step(before: Tensor, share: Tensor) -> tuple[Tensor, Tensor]:
    """Give how much of the wander is kept between two shares of life, and the variance added.

    The wander is a Brownian bridge over the life, and Brownian motion after it.
    """
    kept = (1 - share).clip(0, 1) / (1 - before).clip(1e-12, 1)
    beyond = share.clip(1, np.inf) - before.clip(1, np.inf)
    return kept + (before >= 1), kept * (share - before) + beyond


def placed_knots(histories: Histories, direction: float) -> tuple[float, ...]:
    """Move the usual knots to where the failed units turn sharply, if they do."""
    lower, upper = histories.units[histories.owners][:, [LOWER, UPPER]].T
    ages, values = histories.readings.T
    used = (lower == upper) & (ages <= upper)
    if used.sum() < _LEAST_READINGS or len(np.unique(histories.owners[used])) < _LEAST_UNITS:
        return USUAL_KNOTS
    shares, levels = ages[used] / upper[used], direction * (values[used] - values[used].mean())
    bins = np.unique(np.rint(shares * _BINS), return_inverse=True)[1]
    counts = np.bincount(bins)
    share, level = (np.bincount(bins, x) / counts for x in (shares, levels))
    within, root = np.sum((levels - level[bins]) ** 2), np.sqrt(counts)

    def misfit(knots: tuple[float, ...]) -> float:
        basis = along(share[:, None], list(np.eye(len(knots))), knots)[0]
        basis -= np.average(basis, axis=0, weights=counts)
        return within + optimize.nnls(root[:, None] * basis, root * level, maxiter=500)[1] ** 2

    knots: tuple[float, ...] = USUAL_KNOTS
    for _ in USUAL_KNOTS[1:-1]:
        moves = product(knots[1:-1], [x for x in _PLACES if x not in knots])
        best = min((tuple(sorted({*knots, new} - {old})) for old, new in moves), key=misfit)
        if misfit(best) >= _WORTH_MOVING * misfit(knots):
            break
        knots = best
    return knots


_LEAST = 0.01  # of the fleet's way from start to threshold


def ending_at(
    threshold: Tensor, theta: dict[str, Tensor], trend: str, knots: Sequence[float], xp: ModuleType
) -> dict[str, Tensor]:
    """Give the life and the shape of the typical path, if it ends at another threshold.

    A learnt curve keeps its shape, and takes as long as the fleet's does to get there.
    """
    way = xp.maximum((threshold - theta["start"]) / (theta["threshold"] - theta["start"]), _LEAST)
    if trend == "linear":
        share = way
    elif trend == "learnt":
        slopes = slopes_at_knots([xp.exp(theta[name]) for name in BENDS], knots)
        share = _share_of_life(way, slopes, knots, xp)
    elif trend == "power":
        share = way ** (1 / theta["shape"])
    else:
        rise, undone = (xp.expm1, xp.log1p) if trend == "exponential" else (xp.log1p, xp.expm1)
        shape = undone(way * rise(theta["shape"]))
        return {"median_life": theta["median_life"] * shape / theta["shape"], "shape": shape}
    return {"median_life": theta["median_life"] * share}


def _share_of_life(
    way: Tensor, slopes: Sequence[Tensor], knots: Sequence[float], xp: ModuleType
) -> Tensor:
    """Undo `along`, which is a parabola between knots."""
    share, height = xp.maximum(way - 1, 0.0) / slopes[-1], 0.0
    for (left, right), (low, high) in zip(pairwise(knots), pairwise(slopes), strict=True):
        whole = (right - left) * (low + high) / 2
        rise = xp.clip(way - height, 0.0, whole)
        steep = xp.sqrt(low**2 + (high**2 - low**2) * rise / whole)
        share, height = share + 2 * rise / (low + steep), height + whole
    return share
