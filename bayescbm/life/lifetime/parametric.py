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


class GammaLife(ShiftedLife):
    """Gamma lives, whose mean is `shape` times `scale`."""

    @np.errstate(divide="ignore", invalid="ignore")
    def cumulative_hazard_values(self, t: np.ndarray) -> np.ndarray:
        x, shape = np.broadcast_arrays(self._standard(t), self.array("shape"))
        hazard = -np.log(special.gammaincc(shape, x))
        early, far = hazard < 1e-4, (hazard > 600) & np.isfinite(x)
        hazard[early] = -np.log1p(-special.gammainc(shape[early], x[early]))
        x, shape = x[far], shape[far]  # where the tail underflows, its continued fraction is short
        fraction = x + 1 - shape + (shape - 1) / (x + 3 - shape + 2 * (shape - 2) / (x + 5 - shape))
        hazard[far] = x + special.gammaln(shape) - shape * np.log(x) + np.log(fraction)
        return hazard

    @np.errstate(divide="ignore", invalid="ignore", over="ignore")
    def hazard_values(self, t: np.ndarray) -> np.ndarray:
        x, shape = self._standard(t), self.array("shape")
        density = special.xlogy(shape - 1, x) - x - special.gammaln(shape)
        hazard = np.where(x > 1e9, 1.0, np.exp(density + self.cumulative_hazard_values(t)))
        return np.where(t < self.array("location"), 0.0, hazard / self.array("scale"))

    def inverse_values(self, level: np.ndarray) -> np.ndarray:
        level, shape = np.broadcast_arrays(level, self.array("shape"))
        x, early = np.empty(level.shape), level < 0.7
        x[early] = special.gammaincinv(shape[early], -np.expm1(-level[early]))
        x[~early] = special.gammainccinv(shape[~early], np.exp(-level[~early].clip(max=700)))
        return self._shifted(x + np.maximum(level - 700, 0))  # far out, the hazard is 1

    def mean_values(self) -> np.ndarray:
        return self._shifted(self.array("shape"))[..., 0]


class LogLogisticLife(ShiftedLife):
    """Log-logistic lives: `scale` is the median. With a `shape` of 1 or less there is no mean."""

    def cumulative_hazard_values(self, t: np.ndarray) -> np.ndarray:
        logs = self._log_elapsed(t) - np.log(self.array("scale"))
        return np.logaddexp(0, self.array("shape") * logs)

    @np.errstate(divide="ignore", over="ignore")
    def hazard_values(self, t: np.ndarray) -> np.ndarray:
        x, shape = self._standard(t), self.array("shape")
        hazard = shape / self.array("scale") / (x + x ** (1 - shape))
        return np.where(t < self.array("location"), 0.0, hazard)

    @np.errstate(divide="ignore", over="ignore")
    def inverse_values(self, level: np.ndarray) -> np.ndarray:
        return self._shifted(np.exp((level + np.log(-np.expm1(-level))) / self.array("shape")))

    @np.errstate(divide="ignore")
    def mean_values(self) -> np.ndarray:
        shape = self.array("shape")
        return self._shifted(np.where(shape > 1, 1 / np.sinc(1 / shape), np.inf))[..., 0]


class GompertzLife(ShiftedLife):
    """Gompertz lives: the hazard starts at ``shape / scale``, and grows e-fold in each `scale`."""

    @np.errstate(over="ignore")
    def cumulative_hazard_values(self, t: np.ndarray) -> np.ndarray:
        return self.array("shape") * np.expm1(self._standard(t))

    @np.errstate(over="ignore")
    def hazard_values(self, t: np.ndarray) -> np.ndarray:
        hazard = self.array("shape") / self.array("scale") * np.exp(self._standard(t))
        return np.where(t < self.array("location"), 0.0, hazard)

    def inverse_values(self, level: np.ndarray) -> np.ndarray:
        return self._shifted(np.log1p(level / self.array("shape")))

    def mean_values(self) -> np.ndarray:
        shape = self.array("shape")
        near = np.exp(small := np.minimum(shape, 500)) * special.exp1(small)
        return self._shifted(np.where(shape < 500, near, 1 / (shape + 1 - 1 / (shape + 3))))[..., 0]
