"""Searching one continuous option, whose loss is known for each draw."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

type Loss = Callable[[np.ndarray], np.ndarray]  # from values of the option, to (draw, value)

_NEGLIGIBLE = 1e-4  # a saving below this share of the loss is within the numerical error
_WIDENINGS = 8


class Found(NamedTuple):
    """The best value, those within 1% of it, and all that were tried with their losses."""

    best: float
    near_best: tuple[float, float]
    values: np.ndarray
    losses: np.ndarray


def where_draws_choose(values: np.ndarray, losses: np.ndarray, count: int) -> np.ndarray:
    """Give more values of an option, closest together where the most draws have their best."""
    finite = values[np.isfinite(values)]
    chosen = losses.argmin(axis=1)
    votes = np.bincount(chosen[chosen < finite.size], minlength=finite.size)
    if finite.size < 2 or not votes.any():
        return finite[:0]
    # A draw's true best lies to either side of the best that was tried.
    mass = np.append(0.0, np.cumsum(np.sqrt(votes[1:] + votes[:-1]) + 1e-9))
    return np.interp(np.linspace(0, mass[-1], count + 2)[1:-1], mass, finite)


def search(loss: Loss, start: np.ndarray, latest: float = math.inf) -> Found:
    """Find the value with the least mean loss, from some to `start` with and up to the `latest`.

    A best value at an edge widens the range. An infinite one must be beaten by more than a hair.
    """
    values = np.append(np.unique(start[start < latest]), latest)
    losses = loss(values)

    def add(more: np.ndarray) -> None:
        nonlocal values, losses
        if more.size:
            values, order = np.unique(np.append(values, more), return_index=True)
            losses = np.hstack([losses, loss(more)])[:, order]

    def mean(value: float) -> float:
        return float(loss(np.array([value])).mean())

    for _ in range(_WIDENINGS):
        at = int(losses.mean(axis=0).argmin())
        if at == 0 and values[0] > 0:
            add(values[0] * np.geomspace(1 / 16, 1, 9)[:-1])
        elif math.isinf(latest) and at == values.size - 2 and _pays(losses[:, at], losses[:, -1]):
            add(values[at] * np.geomspace(1, 4, 7)[1:])
        else:
            break
    add(where_draws_choose(values, losses, 40))
    at = int(losses.mean(axis=0).argmin())
    if at == 0 and values[0] > 0 and math.isfinite(values[0]):
        raise ValueError(
            "With these costs it is cheapest to keep the unit out of service, because time spent "
            "working on it costs less than time spent running it. State a downtime_cost."
        )
    if math.isinf(latest) and not _pays(losses[:, at], losses[:, -1]):
        best = math.inf
    else:
        high = values[min(at + 1, values.size - 1)]
        bounds = values[max(at - 1, 0)], high if math.isfinite(high) else 2 * values[at]
        found = optimize.minimize_scalar(mean, bounds=bounds, options={"xatol": 1e-6 * bounds[1]})
        better = found.fun < losses[:, at].mean() * (1 - 1e-9)
        add(np.array([best := float(found.x if better else values[at])]))
    return Found(best, _near_best(best, values, losses.mean(axis=0), mean), values, losses)


def _pays(loss: np.ndarray, never: np.ndarray) -> bool:
    return bool(loss.mean() < never.mean() * (1 - _NEGLIGIBLE))


def _near_best(
    best: float, values: np.ndarray, means: np.ndarray, mean: Callable[[float], float]
) -> tuple[float, float]:
    at = int(np.searchsorted(values, best))
    limit = 1.01 * means[at]
    worse = np.flatnonzero(means > limit)

    def crossing(outside: int, inside: int) -> float:
        ends = values[[outside, inside]]
        if np.isinf(ends).any() or not mean(ends[0]) > limit > mean(ends[1]):
            return float(ends[1])
        return float(optimize.brentq(lambda x: mean(x) - limit, *ends, rtol=1e-4))

    before, after = worse[worse < at], worse[worse > at]
    early = crossing(before[-1], before[-1] + 1) if before.size else float(values[0])
    return early, crossing(after[0], after[0] - 1) if after.size else float(values[-1])
