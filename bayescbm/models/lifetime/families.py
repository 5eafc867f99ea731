"""The lifetime families that need no more than three formulas and a Life."""

import math
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from scipy import special

from bayescbm import prior
from bayescbm.data.lives import Bounds
from bayescbm.inference.graph import Tensor
from bayescbm.life.lifetime.parametric import (
    GammaLife,
    GompertzLife,
    LogLogisticLife,
    LogNormalLife,
)
from bayescbm.models.lifetime.base import Lifetime
from bayescbm.models.lifetime.incomplete_gamma import (
    log_gamma_density,
    log_gamma_quantile,
    log_gamma_tail,
)
from bayescbm.models.lifetime.weibull import condensed_groups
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


@dataclass(frozen=True)
class Gamma(Lifetime):
    """Gamma lifetimes: the time to the last of `shape` shocks, which come `scale` apart on average.

    Parameters
    ----------
    shape : prior or float, optional
        Above 1 the hazard rises, toward ``1 / scale``. The default is LogNormal(ln 3.6, 1.1).
    scale : prior or float, optional
        The mean life over `shape`. The default follows the data's time unit. A belief about the
        length of life is easier to state as `b_life`.
    location, by, b_life, b_percent, shape_spread, scale_spread, resolution, share
        As for `Weibull`.
    covariates, coefficients, reference, central_scale
        As for `Weibull`.
    """

    life_class = GammaLife
    default_shape = prior.LogNormal(math.log(3.6), 1.1)
    slope_factor, slope_power, shape_sets_length = 1.1, 0.5, True

    def compacted(self, rows: Bounds, group: np.ndarray) -> tuple[Bounds, np.ndarray]:
        rows, group = super().compacted(rows, group)
        plain = self.location == 0 and self.share == 1  # and each row's tail is a quadrature
        return condensed_groups(rows, group, power_law=False) if plain else (rows, group)

    @staticmethod
    def log_survival(log_ratio: Tensor, shape: Tensor) -> Tensor:
        return log_gamma_tail(log_ratio, shape)

    @staticmethod
    def log_hazard(log_ratio: Tensor, shape: Tensor) -> Tensor:
        return log_gamma_density(log_ratio, shape) - log_gamma_tail(log_ratio, shape)

    @staticmethod
    def log_quantile(share: float, shape: Tensor) -> Tensor:
        return log_gamma_quantile(share, shape)


@dataclass(frozen=True)
class LogLogistic(Lifetime):
    """Log-logistic lifetimes: survival is ``1 / (1 + ((t - location) / scale) ** shape)``.

    Parameters
    ----------
    shape : prior or float, optional
        Above 1 the hazard rises and then falls. The default is LogNormal(ln 2.8, 0.6).
    scale : prior or float, optional
        The median life, past any location. The default follows the data's time unit.
    location, by, b_life, b_percent, shape_spread, scale_spread, resolution, share
        As for `Weibull`.
    covariates, coefficients, reference, central_scale
        As for `Weibull`.
    """

    life_class = LogLogisticLife
    default_shape = prior.LogNormal(math.log(2.8), 0.6)
    slope_factor = math.sqrt(0.5)

    @staticmethod
    def log_survival(log_ratio: Tensor, shape: Tensor) -> Tensor:
        return -pt.softplus(shape * log_ratio)

    @staticmethod
    def log_hazard(log_ratio: Tensor, shape: Tensor) -> Tensor:
        return pt.log(shape) - pt.softplus(-shape * log_ratio)

    @staticmethod
    def log_quantile(share: float, shape: Tensor) -> Tensor:
        return special.logit(share) / shape


@dataclass(frozen=True)
class Gompertz(Lifetime):
    """Gompertz lifetimes: the hazard is ``shape / scale * exp((t - location) / scale)``.

    Parameters
    ----------
    shape : prior or float, optional
        The smaller it is, the sharper the wear-out. The default is LogNormal(ln 0.1, 2.5).
    scale : prior or float, optional
        The time in which the hazard grows e-fold. The default follows the data's time unit. A
        belief about the length of life is easier to state as `b_life`.
    location, by, b_life, b_percent, shape_spread, scale_spread, resolution, share
        As for `Weibull`.
    covariates, coefficients, reference, central_scale
        As for `Weibull`.
    """

    life_class = GompertzLife
    default_shape = prior.LogNormal(math.log(0.1), 2.5)
    slope_factor, slope_power, shape_sets_length = 1.3, -0.25, True

    @staticmethod
    def log_survival(log_ratio: Tensor, shape: Tensor) -> Tensor:
        return -shape * pt.expm1(pt.exp(log_ratio))

    @staticmethod
    def log_hazard(log_ratio: Tensor, shape: Tensor) -> Tensor:
        return pt.log(shape) + log_ratio + pt.exp(log_ratio)

    @staticmethod
    def log_quantile(share: float, shape: Tensor) -> Tensor:
        return pt.log(pt.log1p(-math.log1p(-share) / shape))
