"""The growth law, with the geometry factor Y in the stress intensity ``Y * stress * sqrt(pi * a)``.

`Law` gives the levels of `levels.py` once more, for arrays or tensors. `xp` is NumPy or PyTensor.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from types import ModuleType
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from bayescbm.inference.graph import Tensor
from bayescbm.models.degradation.paris import levels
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
    sizes = top * np.linspace(0, 1, levels.NODES) ** 2
    if isinstance(geometry, tuple):
        known, factors = np.array(geometry).T
        logs = np.interp(sizes, known, np.log(factors))
    else:
        logs = np.log(PLATES[geometry][0](sizes / width)) if width else 0 * sizes
    return np.array([np.sqrt(top) / (levels.NODES - 1), critical, *logs])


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


DEPARTURES = ("departure[1]", "departure[2]")


class Law(NamedTuple):
    """How fast a crack grows at each size, but for its rate."""

    power: Tensor
    critical: Tensor
    first: Tensor
    second: Tensor
    grid: np.ndarray | None

    @classmethod
    def of(cls, theta: Mapping[str, Tensor], grid: np.ndarray | None, xp: ModuleType) -> Self:
        """Read it off the parameters."""
        power, zero = 1 - theta["exponent"] / 2, np.float64(0)
        first, second = (theta.get(name, zero) for name in DEPARTURES)
        return cls(xp.where(abs(power) < 1e-9, 1e-9, power), theta["critical"], first, second, grid)

    def level(self, share: Tensor, xp: ModuleType) -> Tensor:
        """Give the level at a share of the critical size."""
        end = xp.log(share)
        if self.grid is None:
            return xp.expm1(self.power * end) / self.power
        power, critical, first, second = ((x + 0 * end)[..., None] for x in self[:-1])
        spread = Law(power, critical, first, second, self.grid)
        heights = xp.exp(spread.log_slope(xp.exp(end[..., None] * levels.PLACES), xp))
        return end * (heights * levels.WEIGHTS).sum(axis=-1)

    def log_slope(self, share: Tensor, xp: ModuleType) -> Tensor:
        """Give the log of the level's slope in the log of the size."""
        plain = self.power * xp.log(share)
        if self.grid is None:
            return plain
        size, factors = share * self.critical, self.grid[levels.LOG_FACTORS :]
        place = xp.minimum(xp.sqrt(size) / self.grid[levels.STEP], levels.NODES - 1 - 1e-9)
        node = xp.maximum(place.astype("int64"), 0)
        factor = xp.take(factors, node) + (place - node) * xp.take(np.diff(factors), node)
        square = xp.minimum(size / self.grid[levels.SCALE], levels.FURTHEST) ** 2
        departure = square * (self.first + self.second * square**2)
        return plain + (2 * self.power - 2) * factor - departure
