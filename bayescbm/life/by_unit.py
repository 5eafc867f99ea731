"""A Life in which each unit follows one of several others."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import xarray as xr

from bayescbm.caveats import gathered
from bayescbm.life.base import Life


class ByUnit(Life):
    """Lives with the same draws, side by side. Each unit has the one that `which` numbers."""

    def __init__(self, lives: Sequence[Life], which: np.ndarray, units: np.ndarray) -> None:
        super().__init__(which=xr.DataArray(which, {"unit": units}, "unit"))
        self.lives, self.caveats = list(lives), gathered(*(x.caveats for x in lives))

    @property
    def sizes(self) -> dict[str, int]:
        return self.lives[0].sizes | super().sizes

    @property
    def coords(self) -> dict[str, xr.DataArray]:
        return self.lives[0].coords | super().coords

    def isel(self, **positions: Any) -> Self:
        part = super().isel(**positions)
        if shared := {dim: at for dim, at in positions.items() if dim != "unit"}:
            part.lives = [life.isel(**shared) for life in self.lives]
        return part

    def cumulative_hazard_values(self, t: np.ndarray) -> np.ndarray:
        return self._each("cumulative_hazard_values", t)

    def hazard_values(self, t: np.ndarray) -> np.ndarray:
        return self._each("hazard_values", t)

    def inverse_values(self, level: np.ndarray) -> np.ndarray:
        return self._each("inverse_values", level)

    def mean_values(self) -> np.ndarray:
        means = [np.broadcast_to(x.mean_values(), x.shape) for x in self.lives]
        return np.stack(means, axis=-1)[..., self.arrays["which"].to_numpy()]

    def _each(self, method: str, x: np.ndarray) -> np.ndarray:
        which, lead = self.arrays["which"].to_numpy(), self.lives[0].shape
        if not which.ndim:
            return getattr(self.lives[int(which)], method)(x)
        x = x.reshape((1,) * (len(lead) + 2 - x.ndim) + x.shape)
        x = np.broadcast_to(x, (*x.shape[:-2], which.size, x.shape[-1]))
        found = np.empty((*lead, *x.shape[-2:]))
        for kind in np.unique(which):
            own = x[..., which == kind, :]
            values = getattr(self.lives[kind], method)(own.reshape(*own.shape[:-2], -1))
            found[..., which == kind, :] = values.reshape(*values.shape[:-1], *own.shape[-2:])
        return found
