"""The search for the best option: the one whose loss, known for each draw, is least on average."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import optimize

from bayescbm.support import checks

type Loss = Callable[[np.ndarray], np.ndarray]  # from values of the option, to (draw, value)

NEGLIGIBLE = 1e-4  # a saving below this share of the loss is within the numerical error
_WIDENINGS = 8
# Each stage takes the values within a factor of the least loss, and adds so many more among them.
_ZOOMS = ((1.03, 24), (1.002, 24), (1.0, 12), (1.0, 12))


def expected(losses: np.ndarray, axis: int = 0, tail: float | None = None) -> np.ndarray:
    """Give the figure by which every decision ranks its options: the mean loss over the draws.

    With a `tail`, it is the mean of that worst share of them (the conditional value at risk).
    """
    if tail is None or tail == 1:
        return losses.mean(axis=axis)
    kept = tail * losses.shape[axis]
    whole = math.ceil(kept) - 1  # the next worst draw counts in part
    ordered = np.array(np.moveaxis(losses, axis, -1), order="C")
    ordered.partition(edge := ordered.shape[-1] - whole - 1)
    return (ordered[..., edge + 1 :].sum(axis=-1) + (kept - whole) * ordered[..., edge]) / kept


def checked_tail(tail: float | None) -> float | None:
    """Require a share of the draws. All of them is no tail."""
    if tail is not None and not 0 < checks.finite("tail", tail) <= 1:
        raise ValueError(
            f"tail is the worst share of cases to guard against, such as 0.1, not {tail!r}."
        )
    return None if tail is None or tail == 1 else float(tail)


class Optimum(NamedTuple):
    """The best value, those within 1% of it, and all that were tried with their losses."""

    best: float
    near_best: tuple[float, float]
    values: np.ndarray
    losses: np.ndarray
    neutral: float | None = None  # under a tail, the value that is best on average


def search(
    loss: Loss,
    start: np.ndarray,
    latest: float = math.inf,
    *,
    known: np.ndarray | None = None,
    negligible: float = NEGLIGIBLE,
    stepped: bool = False,
    tail: float | None = None,
) -> Optimum:
    """Find the best value of one continuous option.

    Parameters
    ----------
    loss : callable
        Gives the loss of some values as (draw, value).
    start : ndarray
        The values to try first. A best one at an edge widens the range.
    latest : float
        The greatest value allowed. An infinite one means doing nothing.
    known : ndarray, optional
        The losses at `start`, which is then in order, and fine and wide enough as it is.
    negligible : float
        The share of the loss that a finite value must save, to beat doing nothing.
    stepped : bool
        Whether the loss has steps and many dips, so that only a grid can close in on its least.
    tail : float, optional
        Rank the values by the mean of this worst share of the draws.
    """
    if known is None:
        tried = _Tried(loss, tail, np.append(np.unique(start[start < latest]), latest))
    else:
        kept = slice(np.searchsorted(start, latest))
        losses = np.hstack([known[:, kept], loss(np.array([latest]))])
        tried = _Tried(loss, tail, np.append(start[kept], latest), losses)
    if stepped:
        return _zoomed(tried, negligible)
    if known is None:
        _widen(tried, negligible)
        tried.add(where_draws_choose(tried.values, tried.losses, 40))
    best = _polished(tried) if tried.pays(negligible) else math.inf
    if known is None:
        tried.add(np.array([best]))
    found = Optimum(best, _near_best(tried, best), tried.values, tried.losses)
    if tail is None:
        return found
    plain = _Tried(loss, None, tried.values, tried.losses)
    if known is None:
        _widen(plain, negligible)
    return found._replace(neutral=_polished(plain) if plain.pays(negligible) else math.inf)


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


class _Tried:
    """The values tried so far, in order, with their losses."""

    def __init__(
        self, loss: Loss, tail: float | None, values: np.ndarray, losses: np.ndarray | None = None
    ) -> None:
        self.loss, self.tail, self.values = loss, tail, values
        self.losses = loss(values) if losses is None else losses
        self.means = expected(self.losses, 0, tail)
        self.mean = cache(lambda value: float(expected(loss(np.array([value])), 0, tail)[0]))

    def add(self, more: np.ndarray) -> None:
        if (more := more[~np.isin(more, self.values)]).size:
            self.values, order = np.unique(np.append(self.values, more), return_index=True)
            self.losses = np.hstack([self.losses, losses := self.loss(more)])[:, order]
            self.means = np.append(self.means, expected(losses, 0, self.tail))[order]

    def pays(self, negligible: float) -> bool:
        """Tell whether some value beats doing nothing, where that is allowed at all."""
        return math.isfinite(self.values[-1]) or self.means.min() < self.means[-1] * (
            1 - negligible
        )


def _widen(tried: _Tried, negligible: float) -> None:
    for _ in range(_WIDENINGS):
        at, values = int(tried.means.argmin()), tried.values
        if at == 0 and values[0] > 0:
            tried.add(values[0] * np.geomspace(1 / 16, 1, 9)[:-1])
        elif math.isinf(values[-1]) and at == values.size - 2 and tried.pays(negligible):
            tried.add(values[at] * np.geomspace(1, 4, 7)[1:])
        else:
            break


def _polished(tried: _Tried) -> float:
    """Close in on the least loss between the neighbours of each promising dip."""
    values, means, at = tried.values, tried.means, int(tried.means.argmin())
    if at == 0 and values.size > 1 and values[0] > 0 and tried.mean(1e-6 * values[0]) <= means[0]:
        raise ValueError(
            "With these costs it is cheapest to keep the unit out of service, because time spent "
            "working on it costs less than time spent running it. State a downtime_cost."
        )

    def bottom(dip: int) -> tuple[float, float]:
        low, high = values[dip - 1] if dip else 1e-6 * values[0], values[dip:][:2][-1]
        high = high if math.isfinite(high) else 10 * values[dip]
        options = {"xatol": 1e-6 * (values[dip] or high)}
        found = optimize.minimize_scalar(tried.mean, bounds=(low, high), options=options)
        better = found.fun < means[dip] * (1 - 1e-9)
        return (found.fun, float(found.x)) if better else (means[dip], float(values[dip]))

    # Two modes can give two dips, and the grid may not tell which is the lower.
    dips = (means <= np.append(np.inf, means[:-1])) & (means < np.append(means[1:], np.inf))
    dips &= np.isfinite(values) & (means < 1.02 * means[at])
    rivals = sorted({at, *np.flatnonzero(dips)}, key=means.__getitem__)[:3]
    return min(map(bottom, rivals))[1]


def _near_best(tried: _Tried, best: float) -> tuple[float, float]:
    values, limit = tried.values, 1.01 * tried.mean(best)
    worse = values[tried.means > limit]

    def crossing(outside: float, inside: float) -> float:
        if math.isinf(outside + inside) or not tried.mean(outside) > limit > tried.mean(inside):
            return float(inside)
        return float(optimize.brentq(lambda x: tried.mean(x) - limit, outside, inside, rtol=1e-5))

    early, late = float(min(values[0], best)), float(values[-1])
    if (before := worse[worse < best]).size:
        early = crossing(before[-1], min(best, values[values > before[-1]][0]))
    if (after := worse[worse > best]).size:
        late = crossing(after[0], max(best, values[values < after[0]][-1]))
    return early, late


def _zoomed(tried: _Tried, negligible: float) -> Optimum:
    """Try ever closer values about the best. The last of those tried is infinite."""
    for within, points in _ZOOMS:
        values, means = tried.values, tried.means[:-1]
        near = np.flatnonzero(means <= means.min() * within)
        low = values[near[0] - 1] if near[0] else values[0] / 100
        high = min(values[near[-1] + 1], 100 * values[near[-1]])
        tried.add(np.geomspace(low, high, points + 2)[1:-1])
    values, means, best = tried.values, tried.means, math.inf
    if tried.pays(negligible):  # of a flat step, its middle is the safest to stand on
        tied = values[means <= means.min() * (1 + 1e-12)]
        best = float(tied[np.abs(np.log(tied) - np.log(tied[[0, -1]]).mean()).argmin()])
    near = np.append(values[means <= 1.01 * means.min()], best)
    neutral = None if tried.tail is None else float(values[expected(tried.losses).argmin()])
    return Optimum(best, (float(near.min()), float(near.max())), values, tried.losses, neutral)
