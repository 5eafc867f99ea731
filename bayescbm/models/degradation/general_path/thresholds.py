"""The fleet's path, cut short or carried on to a unit's own threshold."""

from collections.abc import Sequence
from itertools import pairwise
from types import ModuleType

from bayescbm.inference.graph import Tensor
from bayescbm.models.degradation.general_path.learnt import curve
from bayescbm.models.degradation.general_path.learnt.kernel import BENDS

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
        slopes = curve.slopes_at_knots([xp.exp(theta[name]) for name in BENDS], knots)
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
    """Undo `curve.along`, which is a parabola between knots."""
    share, height = xp.maximum(way - 1, 0.0) / slopes[-1], 0.0
    for (left, right), (low, high) in zip(pairwise(knots), pairwise(slopes), strict=True):
        whole = (right - left) * (low + high) / 2
        rise = xp.clip(way - height, 0.0, whole)
        steep = xp.sqrt(low**2 + (high**2 - low**2) * rise / whole)
        share, height = share + 2 * rise / (low + steep), height + whole
    return share
