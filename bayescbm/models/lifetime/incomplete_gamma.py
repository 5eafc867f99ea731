"""The gamma law's tail and quantiles for graphs, with gradients in the shape as well.

PyTensor's own tail underflows far out, and its quantile has no such gradient.
"""

import numpy as np
import pytensor.tensor as pt
from numpy.polynomial import chebyshev
from pytensor.gradient import disconnected_grad
from scipy import special

from bayescbm.inference.graph import Tensor

_STEP = 0.125
_PLACES = np.arange(-3.25, 4.3, _STEP)
_NODES = np.exp(_PLACES - np.exp(-_PLACES))  # a double-exponential rule from 0 to infinity
_WEIGHTS = _STEP * _NODES * (1 + np.exp(-_PLACES))
_LOG_SHAPES, _DEGREE = np.log([0.03, 1e6]), 80


def log_gamma_density(log_x: Tensor, shape: Tensor) -> Tensor:
    """Give the log density of the logarithm of a standard gamma variable."""
    return shape * log_x - pt.exp(log_x) - pt.gammaln(shape)


def log_gamma_tail(log_x: Tensor, shape: Tensor) -> Tensor:
    """Give the log of the chance that a standard gamma variable exceeds x.

    The density is integrated from x away from its peak, relative to its value at x.
    """
    x = pt.exp(log_x)
    upper = x > shape
    pace = pt.abs(x - shape) + pt.minimum(x, pt.sqrt(x))
    width = disconnected_grad(1 / pt.switch(upper, pt.maximum(pace, 1.0), pace))
    steps = pt.minimum(pt.switch(upper, width, -width)[..., None] * _NODES, 50.0)
    relative = pt.exp(pt.as_tensor(shape)[..., None] * steps - x[..., None] * pt.expm1(steps))
    side = log_gamma_density(log_x, shape) + pt.log(width * (relative * _WEIGHTS).sum(axis=-1))
    return pt.switch(upper, side, pt.log1mexp(pt.minimum(side, -1e-12)))


def log_gamma_quantile(share: float, shape: Tensor) -> Tensor:
    """Give the log of a quantile, by Chebyshev interpolation in the log of the shape."""
    middle, half = _LOG_SHAPES.mean(), np.ptp(_LOG_SHAPES) / 2

    def flattened(place: Tensor) -> Tensor:
        k = np.exp(middle + half * place)
        return np.log(special.gammaincinv(k, share).clip(1e-300) / k) * k / (1 + k**0.5)

    place = pt.clip((pt.log(shape) - middle) / half, -1 + 1e-12, 1 - 1e-12)
    terms = pt.cos(pt.arccos(place)[..., None] * np.arange(_DEGREE + 1.0))
    found = (terms * chebyshev.chebinterpolate(flattened, _DEGREE)).sum(axis=-1)
    return pt.log(shape) + found * (1 + shape**0.5) / shape
