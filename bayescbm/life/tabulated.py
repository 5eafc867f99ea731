"""A Life given by its survival on a grid of times."""

import numpy as np
import xarray as xr

from bayescbm.life.base import Life

_NEVER = 700.0  # a cumulative hazard at which survival is 0 for every purpose


class TabulatedLife(Life):
    """A Life with constant hazard between nodes, and the last such hazard beyond them.

    Parameters
    ----------
    times, survival : DataArray
        Both have a `node` dimension. Times rise from 0 along it, and may differ by draw or unit.
    """

    core_dims = ("node",)

    def __init__(self, times: xr.DataArray, survival: xr.DataArray) -> None:
        hazard = -np.log(survival.transpose(..., "node").clip(np.exp(-_NEVER), 1))
        rising = np.maximum.accumulate(np.asarray(hazard), axis=-1)
        super().__init__(cumulative=survival.transpose(..., "node").copy(data=rising), times=times)

    def cumulative_hazard_values(self, t: np.ndarray) -> np.ndarray:
        start, level, slope = _segment(self.array("times"), self.array("cumulative"), t)
        return level + slope * np.where(slope > 0, t - start, 0.0)

    def hazard_values(self, t: np.ndarray) -> np.ndarray:
        return _segment(self.array("times"), self.array("cumulative"), t)[2]

    @np.errstate(divide="ignore", invalid="ignore", over="ignore")
    def inverse_values(self, level: np.ndarray) -> np.ndarray:
        reached, start, slope = _segment(self.array("cumulative"), self.array("times"), level)
        return np.where(level > reached, start + slope * (level - reached), start)

    @np.errstate(divide="ignore", invalid="ignore", over="ignore")
    def mean_values(self) -> np.ndarray:
        hazard, widths = self.array("cumulative"), np.diff(self.array("times"))
        rise, survival = np.diff(hazard), np.exp(-hazard)
        inside = survival[..., :-1] * widths * np.where(rise > 0, -np.expm1(-rise) / rise, 1.0)
        beyond = survival[..., -1] * widths[..., -1] / rise[..., -1]
        return inside.sum(axis=-1) + np.where(survival[..., -1] < 1e-9, 0.0, beyond)


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def _segment(x: np.ndarray, y: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, ...]:
    """Find the start and slope of the straight piece of y(x) that holds each point."""
    at = at.reshape((1,) * (x.ndim - at.ndim) + at.shape)
    last = x.shape[-1] - 2
    piece = np.zeros(np.broadcast_shapes((*x.shape[:-1], 1), at.shape), dtype=np.intp)
    for bit in reversed(range(max(last, 1).bit_length())):
        trial = np.minimum(piece + (1 << bit), last)
        piece = np.where(np.take_along_axis(x, trial, -1) <= at, trial, piece)
    x0, x1, y0, y1 = (np.take_along_axis(v, piece + k, -1) for v in (x, y) for k in (0, 1))
    return x0, y0, np.where(y1 > y0, (y1 - y0) / (x1 - x0), 0.0)
