"""Lives that only some units can have, and lives that compete to end a unit."""

import copy
from collections.abc import Mapping
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayescbm.life.base import Life
from bayescbm.support import checks

_LEVELS = np.append(np.geomspace(1e-9, 0.01, 40)[:-1], np.geomspace(0.01, 36, 160))


class Limited(Life):
    """The life of a unit that has only a chance `share` of being able to fail at all."""

    def __init__(self, life: Life, share: xr.DataArray) -> None:
        self.life = life
        self.arrays = life.arrays.assign(share=share)

    def isel(self, **positions: Any) -> Self:
        part = super().isel(**positions)
        part.life = self.life.isel(**positions)
        return part

    @np.errstate(divide="ignore")
    def cumulative_hazard_values(self, t: np.ndarray) -> np.ndarray:
        share, hazard = self.array("share"), self.life.cumulative_hazard_values(t)
        early = -np.log1p(share * np.expm1(-hazard))  # which keeps its digits while that is small
        return np.where(hazard < 1, early, -np.logaddexp(np.log1p(-share), np.log(share) - hazard))

    @np.errstate(invalid="ignore")
    def hazard_values(self, t: np.ndarray) -> np.ndarray:
        gap = self.cumulative_hazard_values(t) - self.life.cumulative_hazard_values(t)
        weak = self.array("share") * np.exp(gap)  # the share of survivors that can fail
        return np.where(weak > 0, weak * self.life.hazard_values(t), 0.0)

    @np.errstate(divide="ignore", invalid="ignore")
    def inverse_values(self, level: np.ndarray) -> np.ndarray:
        failed = -np.expm1(-level) / self.array("share")
        own = np.where(self.array("share") == 1, level, -np.log1p(-np.minimum(failed, 1)))
        return self.life.inverse_values(own)

    def mean_values(self) -> np.ndarray:
        return np.where(self.array("share")[..., 0] < 1, np.inf, self.life.mean_values())


class Competing(Life):
    """The first of several independent ways to fail, which have the same dimensions.

    Attributes
    ----------
    modes : dict
        Each mode's own Life, were it the only one.
    suspects : DataFrame or None
        For each failure behind named modes, whether each mode could have caused it.
    """

    suspects: pd.DataFrame | None = None

    def __init__(self, modes: Mapping[str, Life]) -> None:
        self.modes = dict(modes)
        self.arrays = next(iter(modes.values())).arrays

    def isel(self, **positions: Any) -> Self:
        part = super().isel(**positions)
        part.modes = {name: life.isel(**positions) for name, life in self.modes.items()}
        return part

    def without(self, mode: str) -> Life:
        """Give the life that would be left if one mode were designed out."""
        checks.one_of("mode", mode, self.modes)
        if len(self.modes) == 1:
            raise ValueError("Without its only mode, a unit would never fail.")
        part = copy.copy(self)
        part.modes = {name: life for name, life in self.modes.items() if name != mode}
        return part

    def shares(self, t: ArrayLike) -> xr.DataArray:
        """Give each `mode`'s share of the hazard at time `t`, which is as in `survival`."""
        hazards = xr.concat([life.hazard(t) for life in self.modes.values()], "mode")
        return (hazards / hazards.sum("mode")).assign_coords(mode=list(self.modes))

    def cumulative_incidence(self, t: ArrayLike) -> xr.DataArray:
        """Give the chance of having failed by each `mode` by time `t`, while the others compete.

        `t` is as in `survival`, and may be infinite. The modes' chances add up to that of failing.
        """
        knots = np.minimum(self.inverse_values(_LEVELS), 1e30)
        knots = np.concatenate([0 * knots[..., :1], np.maximum.accumulate(knots, axis=-1)], axis=-1)
        at_knots = self._levels(knots)
        pieces = _incidence(at_knots[..., :-1], at_knots[..., 1:])
        before = np.concatenate([0 * pieces[..., :1], pieces.cumsum(axis=-1)], axis=-1)

        def of_mode(at: int, times: np.ndarray) -> np.ndarray:
            times = times.clip(0, knots[..., -1:])
            panel = np.searchsorted(_LEVELS, self.cumulative_hazard_values(times))[None]
            start, done = (np.take_along_axis(x, panel, -1) for x in (at_knots, before))
            return (done + _incidence(start, self._levels(times)))[at]

        each = [self._evaluate(partial(of_mode, at), t, "time") for at in range(len(self.modes))]
        return xr.concat(each, "mode").assign_coords(mode=list(self.modes)).transpose(..., "mode")

    def _levels(self, t: np.ndarray) -> np.ndarray:
        """Give each mode's cumulative hazard, along a first axis."""
        each = (life.cumulative_hazard_values(t) for life in self.modes.values())
        return np.array(np.broadcast_arrays(*each)).clip(max=1e6)

    def cumulative_hazard_values(self, t: np.ndarray) -> np.ndarray:
        return sum((life.cumulative_hazard_values(t) for life in self.modes.values()), np.zeros(()))

    def hazard_values(self, t: np.ndarray) -> np.ndarray:
        return sum((life.hazard_values(t) for life in self.modes.values()), np.zeros(()))

    @np.errstate(divide="ignore", invalid="ignore", over="ignore")
    def inverse_values(self, level: np.ndarray) -> np.ndarray:
        if any(isinstance(life, Limited) for life in self.modes.values()):
            return super().inverse_values(level)
        # On log scales a sum of Weibull hazards is convex, so Newton's steps fall to the root.
        t = np.minimum.reduce([life.inverse_values(level) for life in self.modes.values()])
        for _ in range(7):
            reached = self.cumulative_hazard_values(t)
            step = np.log(reached / level) * reached / (t * self.hazard_values(t))
            t = t * np.exp(-np.where(np.isfinite(step), step, 0.0))
        return t


def _incidence(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Share the failures of a short span among the modes, by the rise in each one's hazard."""
    rise = np.maximum(end - start, 0)
    whole = rise.sum(axis=0)
    return np.exp(-start.sum(axis=0)) * -np.expm1(-whole) * rise / np.maximum(whole, 1e-300)
