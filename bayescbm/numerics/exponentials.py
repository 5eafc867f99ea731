"""Exponentials, logarithms and the normal tail, for compiled loops with vector instructions.

The C library's take one number at a time, and are most of the work of a forecast or a decision.
"""

import math
from itertools import batched

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special

from bayescbm.numerics.compiling import in_loops, repeatable

_LEAST, _MOST = -708.0, 709.0  # beyond these the result counts as 0, and as infinite
# The log of 2 in two parts, of which the first has exact multiples.
_LOG_TWO, _LOG_TWO_REST = 0.693145751953125, 1.4286068203094173e-06
_SERIES = tuple(batched((1 / math.factorial(power) for power in range(14)), 7))
_ODD_SERIES = tuple(2 / power for power in range(1, 15, 2))
_ROOT_HALF_BITS = int(np.sqrt(0.5).view(np.int64))
_PIVOT = 4.0  # (z - pivot) / (z + pivot) takes all normal scores above 0 to within -1 and 1


def _flattened_mills(u: np.ndarray) -> np.ndarray:
    z = _PIVOT * (1 + u) / (1 - u)
    return (z + _PIVOT) * math.sqrt(math.pi / 2) * special.erfcx(z / math.sqrt(2))


_MILLS = tuple(
    batched(Chebyshev.interpolate(_flattened_mills, 13).convert(kind=Polynomial).coef, 7)
)


@in_loops
def _sextic(c: tuple[float, ...], x: float) -> float:
    """Sum seven terms in pairs that need not wait for each other. A loop would not vectorise."""
    square = x * x
    high = c[4] + x * c[5] + square * c[6]
    return c[0] + x * c[1] + square * (c[2] + x * c[3] + square * high)


@in_loops
def _seventh(x: float) -> float:
    return (x * x) * (x * x) * (x * x * x)


@in_loops
def vector_exp(x: float) -> float:
    """Give ``exp(x)`` to 15 digits."""
    # With x = n log 2 + r, the series of exp(r) is scaled by a power of 2 made from n's bits.
    held = x if x > _LEAST else _LEAST
    doublings = np.floor((held if held < _MOST else _MOST) * (1 / math.log(2)) + 0.5)
    rest = x - doublings * _LOG_TWO - doublings * _LOG_TWO_REST
    total = _sextic(_SERIES[0], rest) + _seventh(rest) * _sextic(_SERIES[1], rest)
    power = np.int64((np.int64(np.int32(doublings)) + 1023) << 52).view(np.float64)
    return 0.0 if x < _LEAST else math.inf if x > _MOST else total * power


@in_loops
def vector_log(x: float) -> float:
    """Give ``log(x)`` to 11 digits, for a finite x above 1e-300."""
    # With x = m 2^n and m near 1, log m is a short series in (m - 1) / (m + 1).
    bits = np.float64(x).view(np.int64)
    doublings = (bits - _ROOT_HALF_BITS) >> 52
    near_one = np.int64(bits - (doublings << 52)).view(np.float64)
    s = (near_one - 1) / (near_one + 1)
    return np.int32(doublings) * math.log(2) + s * _sextic(_ODD_SERIES, s * s)


@in_loops
def vector_mills(z: float) -> float:
    """Give the standard normal's upper tail over its density, to 8 digits, for z from 0 up."""
    inverse = 1 / (z + _PIVOT)
    u = 1 - 2 * _PIVOT * inverse
    return inverse * (_sextic(_MILLS[0], u) + _seventh(u) * _sextic(_MILLS[1], u))


@repeatable
def _overwrite(values: np.ndarray, sign: float) -> None:
    for at in range(values.size):
        values[at] = vector_exp(sign * values[at])


def exp_in_place(values: np.ndarray, sign: float = 1.0) -> np.ndarray:
    """Give ``exp(sign * values)``, in the memory of `values` if it can be."""
    values = np.asarray(values, dtype=float, order="C")
    _overwrite(values.reshape(-1), sign)
    return values
