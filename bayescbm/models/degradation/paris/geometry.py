"""The geometry factor Y in the stress intensity ``Y * stress * sqrt(pi * size)``."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache

import numpy as np
import pandas as pd

from bayescbm.models.degradation.paris.levels import NODES
from bayescbm.support import checks

type Table = tuple[tuple[float, float], ...]
type Geometry = str | Sequence | Mapping | pd.DataFrame | Callable[[float], float] | None

LEARNT = "learnt"
_TABULATED = 200  # sizes at which a function is kept
_LARGEST = 0.97  # of the size at which a plate is cut through


def _centre(x: np.ndarray) -> np.ndarray:
    """Feddersen's secant."""
    return np.cos(np.pi * x) ** -0.5


def _edge(x: np.ndarray) -> np.ndarray:
    """Tada's form for tension, which holds at any depth."""
    angle = np.pi * x / 2
    return _tangent(angle) * (0.752 + 2.02 * x + 0.37 * (1 - np.sin(angle)) ** 3) / np.cos(angle)


def _bent_edge(x: np.ndarray) -> np.ndarray:
    """Tada's form for pure bending."""
    angle = np.pi * x / 2
    return _tangent(angle) * (0.923 + 0.199 * (1 - np.sin(angle)) ** 4) / np.cos(angle)


def _double_edge(x: np.ndarray) -> np.ndarray:
    """Tada's form for tension."""
    return _tangent(np.pi * x) * (1 + 0.122 * np.cos(np.pi * x) ** 4)


def _tangent(angle: np.ndarray) -> np.ndarray:
    return np.sqrt(np.sinc(angle / np.pi) / np.cos(angle))


# Y at a share of the plate's whole width, and the share at which the plate is cut through.
PLATES: dict[str, tuple[Callable[[np.ndarray], np.ndarray], float]] = {
    "centre_crack": (_centre, 0.5),
    "edge_crack": (_edge, 1.0),
    "edge_crack_bending": (_bent_edge, 1.0),
    "double_edge_crack": (_double_edge, 0.5),
}


def tidied(geometry: Geometry, width: float | None, critical: float) -> str | Table | None:
    """Check a geometry, and turn a table or a function into pairs that can be saved."""
    if isinstance(geometry, str):
        checks.one_of("geometry", geometry, (*PLATES, LEARNT))
    if (width is not None) != (isinstance(geometry, str) and geometry in PLATES):
        raise ValueError(f"width and a geometry that names a plate go together: {list(PLATES)}.")
    if width is not None:
        checks.positive("width", width)
    if geometry is not None and not isinstance(geometry, str):
        geometry = _tabulated(geometry, critical) if callable(geometry) else _pairs(geometry)
    if critical > (most := largest(geometry, width)):
        raise ValueError(
            f"The geometry holds only up to a size of {most:.4g}, short of the critical size. "
            "Check their units. A centre crack's size is half its length."
        )
    return geometry


def largest(geometry: Geometry, width: float | None) -> float:
    """Give the greatest size for which a geometry holds."""
    if isinstance(geometry, tuple):
        return geometry[-1][0]
    return _LARGEST * PLATES[str(geometry)][1] * width if width else np.inf


@lru_cache(32)
def grid(geometry: str | Table, width: float | None, critical: float) -> np.ndarray:
    """Lay a geometry out as `levels.py` reads it."""
    top = min(largest(geometry, width), 4 * critical)
    sizes = top * np.linspace(0, 1, NODES) ** 2
    if isinstance(geometry, tuple):
        known, factors = np.array(geometry).T
        logs = np.interp(sizes, known, np.log(factors))
    else:
        logs = np.log(PLATES[geometry][0](sizes / width)) if width else 0 * sizes
    return np.array([np.sqrt(top) / (NODES - 1), critical, *logs])


def _pairs(table: Sequence | Mapping | pd.DataFrame) -> Table:
    problem = ValueError(
        "geometry takes a name, a function of the size, or a table of at least two pairs "
        "(size, factor), with distinct sizes from 0 up and factors above 0."
    )
    try:
        rows = list(table.items()) if isinstance(table, Mapping | pd.Series) else table
        pairs = np.array(rows, dtype=float)
    except (TypeError, ValueError):
        raise problem from None
    if pairs.ndim != 2 or pairs.shape[1] != 2 or len(pairs) < 2 or not np.isfinite(pairs).all():
        raise problem
    sizes, factors = pairs[np.argsort(pairs[:, 0])].T
    if sizes[0] < 0 or factors.min() <= 0 or not np.diff(sizes).all():
        raise problem
    return tuple(zip(sizes.tolist(), factors.tolist(), strict=True))


def _tabulated(function: Callable[[float], float], critical: float) -> Table:
    """Keep a function up to twice the critical size, or for as long as it gives a factor."""
    pairs = []
    for size in np.union1d(
        2 * critical * np.linspace(0, 1, _TABULATED)[1:] ** 2, critical
    ).tolist():
        try:
            with np.errstate(all="ignore"):
                factor = function(size)
        except (ArithmeticError, ValueError):
            factor = np.nan
        if np.isrealobj(factor) and 0 < factor < np.inf:
            pairs.append((size, float(factor)))
        elif size > critical:
            break
        else:
            raise ValueError(f"geometry must be above 0, and at {size:.4g} it gave {factor}.")
    return tuple(pairs)
