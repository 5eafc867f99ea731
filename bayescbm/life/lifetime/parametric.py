"""Lives with closed forms."""

import numpy as np
import xarray as xr
from scipy import special

from bayescbm.life.base import Life
from bayescbm.numerics.compiling import repeatable
from bayescbm.numerics.exponentials import exp_in_place

type Draws = xr.DataArray | float


class ShiftedLife(Life):
    """A life of `location` plus `scale` times a standard life of some `shape`."""

    def __init__(self, shape: Draws, scale: Draws, location: Draws = 0.0) -> None:
        super().__init__(shape=shape, scale=scale, location=location)

    def _standard(self, t: np.ndarray) -> np.ndarray:
        return np.maximum(t - self.array("location"), 0) / self.array("scale")

    @np.errstate(divide="ignore")
    def _log_elapsed(self, t: np.ndarray) -> np.ndarray:
        # Where the draws share a location, one logarithm for each time serves them all.
        location = self.array("location")
        if location.size and location.min() == location.max():
            location = location[(slice(1),) * location.ndim]
        return np.log(np.maximum(t - location, 0))

    def _shifted(self, standard: np.ndarray) -> np.ndarray:
        return self.array("location") + self.array("scale") * standard


class WeibullLife(ShiftedLife):
    """Weibull lives."""

    @np.errstate(over="ignore", divide="ignore")
    def cumulative_hazard_values(self, t: np.ndarray) -> np.ndarray:
        logs, shape = self._log_elapsed(t), self.array("shape")
        log_scale = np.log(self.array("scale"))
        if logs.size != logs.shape[-1] or shape.shape != log_scale.shape:
            return exp_in_place((logs - log_scale) * shape)
        table = _log_hazards(logs.flatten(), log_scale.flatten(), shape.astype(float).ravel())
        return exp_in_place(table.reshape(np.broadcast_shapes(logs.shape, shape.shape)))

    def survival_values(self, t: np.ndarray) -> np.ndarray:
        return exp_in_place(self.cumulative_hazard_values(t), -1.0)

    @np.errstate(over="ignore", divide="ignore")
    def hazard_values(self, t: np.ndarray) -> np.ndarray:
        shape = self.array("shape")
        hazard = shape / self.array("scale") * self._standard(t) ** (shape - 1)
        return np.where(t < self.array("location"), 0.0, hazard)

    @np.errstate(over="ignore")
    def inverse_values(self, level: np.ndarray) -> np.ndarray:
        return self._shifted(level ** (1 / self.array("shape")))

    @np.errstate(over="ignore")
    def mean_values(self) -> np.ndarray:
        return self._shifted(special.gamma(1 + 1 / self.array("shape")))[..., 0]


@repeatable
def _log_hazards(log_times: np.ndarray, log_scales: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """Tabulate the log cumulative hazard. NumPy's broadcasting is slow over so short a row."""
    table = np.empty((shapes.size, log_times.size))
    for draw in range(shapes.size):
        for at in range(log_times.size):
            table[draw, at] = (log_times[at] - log_scales[draw]) * shapes[draw]
    return table


class LogNormalLife(ShiftedLife):
    """Lognormal lives: `scale` is the median, and `shape` the standard deviation of the log."""

    @np.errstate(divide="ignore")
    def cumulative_hazard_values(self, t: np.ndarray) -> np.ndarray:
        scores = (self._log_elapsed(t) - np.log(self.array("scale"))) / self.array("shape")
        return -special.log_ndtr(-scores)

    @np.errstate(divide="ignore", invalid="ignore", over="ignore")
    def hazard_values(self, t: np.ndarray) -> np.ndarray:
        standard, sigma = self._standard(t), self.array("shape")
        mills = np.sqrt(2 / np.pi) / special.erfcx(np.log(standard) / (sigma * np.sqrt(2)))
        return np.where(standard > 0, mills / (sigma * standard * self.array("scale")), 0.0)

    @np.errstate(over="ignore")
    def inverse_values(self, level: np.ndarray) -> np.ndarray:
        return self._shifted(np.exp(-self.array("shape") * special.ndtri_exp(-level)))

    @np.errstate(over="ignore")
    def mean_values(self) -> np.ndarray:
        return self._shifted(np.exp(self.array("shape") ** 2 / 2))[..., 0]
