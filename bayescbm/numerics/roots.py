"""Inverting many rising functions of time at once."""

from collections.abc import Callable

import numpy as np

_REACH = 100.0  # the search runs over times from exp(-reach) to exp(reach)
_HALVINGS, _MOST_STEPS, _CLOSE = 8, 40, 2e-11


def first_reaching(
    rising: Callable[[np.ndarray], np.ndarray], level: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    """Give the time at which each of a `shape` of functions first reaches each level.

    The levels run along a further, last axis. This is the ITP method of Oliveira and Takahashi, on
    logarithms: quick where a function is smooth, and no worse than bisection where it jumps or is
    flat. SciPy's solver stops anywhere on a flat stretch, and not at its start.
    """
    full = np.broadcast_shapes((*shape, 1), np.shape(level))
    low, high = np.full(full, -_REACH), np.full(full, _REACH)
    below, above = np.full(full, -np.inf), np.full(full, np.inf)

    def narrow(point: np.ndarray) -> None:
        together = point.size > 0 and (point == point[..., :1]).all()  # one time serves all levels
        value = rising(np.exp(point[..., :1] if together else point))
        with np.errstate(all="ignore"):
            short, miss = value < level, np.log(value / level)
        for end, gap, moves in ((low, below, short), (high, above, ~short)):
            np.copyto(end, point, where=moves)
            np.copyto(gap, miss, where=moves)

    for _ in range(_HALVINGS):
        narrow((low + high) / 2)
    at_once, never = low == -_REACH, (high == _REACH) | np.isinf(level)
    for left in range(_MOST_STEPS, 0, -1):
        middle, width = (low + high) / 2, high - low
        if np.all(at_once | never | (width <= _CLOSE)):
            break
        with np.errstate(all="ignore"):
            aside = np.nan_to_num(width * (below / (below - above) - 0.5), posinf=0, neginf=0)
        # Falling a little short of the line's root makes both ends close in.
        step = np.abs(aside) - np.maximum(0.1 * width**2, _CLOSE / 4)
        allowed = _CLOSE * 2.0 ** (left - 1) - width / 2
        narrow(middle + np.sign(aside) * np.minimum(step, allowed).clip(0))
    return np.where(never, np.inf, np.where(at_once, 0.0, np.exp((low + high) / 2)))
