"""The life of a unit whose hazard follows readings that move as a Markov chain."""

import math
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr

from bayescbm.life.base import DRAWS, Life, TabulatedLife
from bayescbm.life.hazards.walk import Walk, tabulate
from bayescbm.support.cores import on_all_cores

_TABLE = 16_000_000  # nodes over all draws and units, beyond which each table gets coarser
_FEWEST_NODES, _MOST_NODES = 24, 256


class MarkovLife(Life):
    """A Weibull life whose hazard changes with the band that each inspection finds.

    Survival is tabulated when first needed, so thinning and selecting come cheaply before that.

    Parameters
    ----------
    interval : float
        The time between inspections. Infinite if the readings never change.
    clock_age : float
        An age of the fleet's own order, which keeps powers of age in range.
    age_edges : array
        The ages at which the transition matrix changes.
    **arrays
        The other fields of `Walk`, labelled, with `age` in the user's units. A `profile` is a
        set of the covariates that never change.
    """

    core_dims = ("profile", "state", "age_band", "band", "next_band")

    def __init__(
        self, interval: float, clock_age: float, age_edges: np.ndarray, **arrays: object
    ) -> None:
        super().__init__(**arrays)
        self.interval, self.clock_age, self.age_edges = interval, clock_age, age_edges

    def isel(self, **positions: Any) -> Self:
        part = super().isel(**positions)
        vars(part).pop("_table", None)
        return part

    @property
    def walk(self) -> Walk:
        """The arrays, with chains and draws along one axis."""
        draws = [dim for dim in DRAWS if dim in self.dims]
        units = [dim for dim in self.dims if dim not in DRAWS]
        sizes = {str(dim): size for dim, size in self.arrays.sizes.items()}

        def laid(name: str, *axes: list[str]) -> np.ndarray:
            wanted = {dim: sizes[dim] for axis in axes for dim in axis}
            values = self.arrays.variables[name].set_dims(wanted).to_numpy()
            return np.array(values, order="C").reshape(
                [math.prod(sizes[dim] for dim in axis) for axis in axes]
            )

        return Walk(
            laid("shape", draws),
            laid("levels", draws, units, ["profile"]),
            laid("bands", draws, ["band"]),
            laid("own", draws, units),
            laid("first", draws, ["profile"], ["state"]),
            laid("transitions", draws, ["age_band"], ["band"], ["next_band"]),
            laid("own_band", units),
            laid("age", units) / self.clock_age,
            self.age_edges / self.clock_age,
        )

    def cumulative_hazard_values(self, t: np.ndarray) -> np.ndarray:
        return self._table.cumulative_hazard_values(self._clock(t))

    @np.errstate(divide="ignore", over="ignore", invalid="ignore")
    def hazard_values(self, t: np.ndarray) -> np.ndarray:
        shape, age = self.array("shape"), (self.array("age") + t) / self.clock_age
        slope = self._table.hazard_values(self._clock(t))
        return np.where(slope > 0, slope * shape * age ** (shape - 1) / self.clock_age, 0.0)

    @np.errstate(divide="ignore", over="ignore", invalid="ignore")
    def inverse_values(self, level: np.ndarray) -> np.ndarray:
        shape, age = self.array("shape"), self.array("age") / self.clock_age
        clock, origin = self._table.inverse_values(level), age**shape
        later = age * np.expm1(np.log1p(clock / origin) / shape)
        return self.clock_age * np.where(origin > 1e-200, later, clock ** (1 / shape))

    @np.errstate(divide="ignore", over="ignore", invalid="ignore")
    def _clock(self, t: np.ndarray) -> np.ndarray:
        """Give the rise in ``age ** shape``, without losing digits when `t` is small."""
        shape, age, t = self.array("shape"), self.array("age") / self.clock_age, t / self.clock_age
        origin = age**shape
        return np.where(origin > 1e-200, origin * np.expm1(shape * np.log1p(t / age)), t**shape)

    @cached_property
    def _table(self) -> TabulatedLife:
        nodes = int(np.clip(_TABLE // max(math.prod(self.shape), 1), _FEWEST_NODES, _MOST_NODES))
        walk = self.walk
        _, _, profiles = walk.levels.shape
        interval = self.interval / self.clock_age if walk.bands.shape[1] > 1 else math.inf
        nodes = 2 if math.isinf(interval) and profiles == 1 else nodes
        dims = (*self.dims, "node")
        blocks = on_all_cores(lambda x: tabulate(x[1], interval, nodes), walk.in_blocks())
        tables = map(np.concatenate, zip(*blocks, strict=True))
        return TabulatedLife(*(xr.DataArray(x.reshape(*self.shape, -1), dims=dims) for x in tables))
