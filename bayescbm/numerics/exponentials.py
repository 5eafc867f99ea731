"""Exponentials of large arrays, in vector instructions.

Without AVX-512, NumPy takes them one at a time, and they are most of the work of a decision.
"""

import math

import numpy as np

from bayescbm.numerics.compiling import inlined, repeatable

_LEAST, _MOST = -708.0, 709.0  # beyond these the result counts as 0, and as infinite
_ROUNDER = 1.5 * 2.0**52  # adding it rounds a number, and leaves that integer in the low bits
# The log of 2 in two parts, of which the first has exact multiples.
_LOG_TWO, _LOG_TWO_REST = 0.693145751953125, 1.4286068203094173e-06
_SERIES = tuple(1 / math.factorial(power) for power in range(13, -1, -1))


@inlined
def _exp(x: float) -> float:
    """Write x as n log 2 + r, and scale the series of exp(r) by a power of 2 made from n's bits."""
    rounded = x * (1 / math.log(2)) + _ROUNDER
    doublings = rounded - _ROUNDER
    rest, total = x - doublings * _LOG_TWO - doublings * _LOG_TWO_REST, 0.0
    for coefficient in _SERIES:
        total = total * rest + coefficient
    power = np.int64((np.float64(rounded).view(np.int64) + 1023) << 52).view(np.float64)
    return 0.0 if x < _LEAST else math.inf if x > _MOST else total * power


@repeatable
def _overwrite(values: np.ndarray, sign: float) -> None:
    for at in range(values.size):
        values[at] = _exp(sign * values[at])


def exp_in_place(values: np.ndarray, sign: float = 1.0) -> np.ndarray:
    """Give ``exp(sign * values)`` to within a rounding, in the memory of `values` if it can be."""
    values = np.asarray(values, dtype=float, order="C")
    _overwrite(values.reshape(-1), sign)
    return values
