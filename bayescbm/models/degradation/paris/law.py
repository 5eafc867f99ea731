"""The levels of `levels.py` once more, for arrays or tensors. `xp` is NumPy or PyTensor."""

from collections.abc import Mapping
from types import ModuleType
from typing import NamedTuple, Self

import numpy as np

from bayescbm.inference.graph import Tensor
from bayescbm.models.degradation.paris import levels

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
