"""The lifetime families that need no more than three formulas and a Life."""

import math
from dataclasses import dataclass

from scipy import special

from bayescbm import prior
from bayescbm.inference.graph import Tensor
from bayescbm.life.lifetime.parametric import LogNormalLife
from bayescbm.models.lifetime.base import Lifetime
from bayescbm.models.tensors import log_normal_density, log_normal_tail


@dataclass(frozen=True)
class LogNormal(Lifetime):
    """Lognormal lifetimes: the logarithm of ``t - location`` is normal.

    Parameters
    ----------
    shape : prior or float, optional
        The standard deviation of the logarithm. The default is LogNormal(ln 0.64, 0.6), which
        spreads lives as the default `Weibull` does.
    scale : prior or float, optional
        The median life, past any location. The default follows the data's time unit.
    location, by, b_life, b_percent, shape_spread, scale_spread, resolution, share
        As for `Weibull`.
    covariates, coefficients, reference, central_scale
        As for `Weibull`.
    """

    life_class = LogNormalLife
    default_shape = prior.LogNormal(math.log(0.64), 0.6)
    slope_factor = math.pi / math.sqrt(6)
    slope_power = -1

    @staticmethod
    def log_survival(log_ratio: Tensor, shape: Tensor) -> Tensor:
        return log_normal_tail(log_ratio / shape)

    @staticmethod
    def log_hazard(log_ratio: Tensor, shape: Tensor) -> Tensor:
        return log_normal_density(log_ratio, 0.0, shape) - log_normal_tail(log_ratio / shape)

    @staticmethod
    def log_quantile(share: float, shape: Tensor) -> Tensor:
        return special.ndtri(share) * shape
