"""Lives with closed forms."""

import numpy as np
import xarray as xr
from scipy import special

from bayescbm.life.base import Life
from bayescbm.numerics.exponentials import exp_in_place

type Draws = xr.DataArray | float


class ShiftedLife(Life):
    """A life of `location` plus `scale` times a standard life of some `shape`."""

    def __init__(self, shape: Draws, scale: Draws, location: Draws = 0.0) -> None:
        super().__init__(shape=shape, scale=scale, location=location)

    def _standard(self, t: np.ndarray) -> np.ndarray:
        return np.maximum(t - self.array("location"), 0) / self.array("scale")

    @np.errstate(divide="ignore")
    def _log_standard(self, t: np.ndarray) -> np.ndarray:
        # Where the draws share a location, one logarithm for each time serves them all.
        location = self.array("location")
        if location.size and location.min() == location.max():
            location = location[(slice(1),) * location.ndim]
        return np.log(np.maximum(t - location, 0)) - np.log(self.array("scale"))

    def _shifted(self, standard: np.ndarray) -> np.ndarray:
        return self.array("location") + self.array("scale") * standard


class WeibullLife(ShiftedLife):
    """Weibull lives."""

    @np.errstate(over="ignore")
    def cumulative_hazard_values(self, t: np.ndarray) -> np.ndarray:
        return exp_in_place(self._log_standard(t) * self.array("shape"))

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


class LogNormalLife(ShiftedLife):
    """Lognormal lives: `scale` is the median, and `shape` the standard deviation of the log."""

    def cumulative_hazard_values(self, t: np.ndarray) -> np.ndarray:
        return -special.log_ndtr(-self._log_standard(t) / self.array("shape"))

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
