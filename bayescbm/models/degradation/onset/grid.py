"""Where to place the ages at which each unit's onset is integrated out.

Readings can pin an onset down to a thousandth of a life, so even steps would not do. Two rough
models that need no parameters say where it may lie: a flat line that turns into a power of age,
and one that turns into a random walk. They set only where the cells are narrow, not their weight.
"""

import math

import numpy as np

from bayescbm.models.degradation.kernels.convention import (
    FIRST,
    LAST,
    LOWER,
    STOP,
    TIME,
    UPPER,
    VALUE,
)
from bayescbm.numerics.compiling import entry, inlined, inner

CELLS = 32
_FINE, _ROUNDS = 96, 3  # of the search
_POWERS = 5
_CLEAR = 7.0  # the gain in log-likelihood from which a unit has more likely begun than not


@inner
def _by_curves(onset: float, own: np.ndarray, noise: float, sums: np.ndarray) -> float:
    """Give the log-likelihood of the best curve from an onset. `own` is centred, and rises."""
    size, total = len(own), 0.0
    sums[:] = 0.0
    for row in range(size):
        value = own[row, VALUE]
        total += value * value
        if own[row, TIME] > onset:
            x = (own[row, TIME] - onset) / (own[size - 1, TIME] - onset)
            root = math.sqrt(x)
            for at, rise in enumerate((root, x, x * root, x * x, x * x * x)):
                sums[0, at] += rise
                sums[1, at] += rise * rise
                sums[2, at] += rise * value
    explained = 0.0
    for at in range(_POWERS):
        spread = sums[1, at] - sums[0, at] ** 2 / size
        if sums[2, at] > 0 and spread > 1e-12:
            explained = max(explained, sums[2, at] ** 2 / spread)
    return -0.5 * (size + 2) * math.log(max(total - explained, 0.0) + 4 * noise**2)


@inner
def _by_walk(onset: float, own: np.ndarray, noise: float) -> float:
    """Give the log-likelihood of steady readings, and then of a random walk with a drift."""
    count, mean, squares = before(onset, own)
    variance = (squares + 4 * noise**2) / (count + 3)
    found = -0.5 * (count * math.log(variance) + squares / variance)
    if count == len(own):
        return found
    start, length = mean if count else own[0, VALUE], own[-1, TIME] - onset
    drift, diffusion = max(own[-1, VALUE] - start, 0.0) / length, 0.0
    for measuring in (True, False):
        time, level = onset, start
        for row in range(count, len(own)):
            step = own[row, TIME] - time
            miss = own[row, VALUE] - level - drift * step
            time, level = own[row, TIME], own[row, VALUE]
            if measuring:
                diffusion += miss * miss / length
            else:
                spread = diffusion * step + variance
                found -= 0.5 * (math.log(spread) + miss * miss / spread)
    return found


@inner
def before(age: float, own: np.ndarray) -> tuple[int, float, float]:
    """Give the count of the readings up to an age, their mean, and their squares about it."""
    count, mean, squares = 0, 0.0, 0.0
    while count < len(own) and own[count, TIME] <= age:
        miss = own[count, VALUE] - mean
        count += 1
        mean += miss / count
        squares += miss * miss * (count - 1) / count
    return count, mean, squares


@inlined
def _crowding(age: float, low: float, high: float, centre: float, width: float) -> float:
    """Give the share below an age of a law whose density falls with the distance from a centre."""
    first, last = math.asinh((low - centre) / width), math.asinh((high - centre) / width)
    if last <= first:
        return 0.0
    return (math.asinh((min(max(age, low), high) - centre) / width) - first) / (last - first)


@inner
def _cumulated(logs: np.ndarray, edges: np.ndarray) -> None:
    """Turn the log heights of cells, after a spare first place, into tempered cumulative shares."""
    top = -math.inf
    for at in range(1, len(logs)):
        top = max(top, logs[at])
    logs[0] = 0.0
    for at in range(1, len(logs)):
        logs[at] = logs[at - 1] + math.exp(0.5 * (logs[at] - top)) * (edges[at] - edges[at - 1])
    for at in range(len(logs)):
        logs[at] /= logs[-1]


@inner
def _split(edges: np.ndarray, shares: np.ndarray, new: np.ndarray) -> None:
    """Fill in new edges, with equal shares between them."""
    at = 1
    for place in range(len(new)):
        wanted = shares[-1] * place / (len(new) - 1)
        while at < len(edges) - 1 and shares[at] < wanted:
            at += 1
        part = min((wanted - shares[at - 1]) / (shares[at] - shares[at - 1] + 1e-300), 1.0)
        new[place] = edges[at - 1] + part * (edges[at] - edges[at - 1])
    new[-1] = edges[-1]


@inner
def _searched(own: np.ndarray, last: float, end: float, noise: float, out: np.ndarray) -> tuple:
    """Fill in one unit's edges. Give its likeliest onset, and the rough chance that it is past."""
    edges, spare, sums = np.empty(_FINE + 1), np.empty(_FINE + 1), np.empty((3, _POWERS))
    curves, walks, shares = np.empty(_FINE + 1), np.empty(_FINE + 1), np.empty(_FINE + 1)
    for at in range(_FINE + 1):
        edges[at] = end * (at / _FINE)
    gap, centre, begun = max(last, 1e-3 * end) / max(len(own), 1), end, 0.0
    for turn in range(_ROUNDS):
        gain, flat = 0.0, _by_curves(end, own, noise, sums)
        for at in range(1, _FINE + 1):
            middle = 0.5 * (edges[at - 1] + edges[at])
            curves[at], walks[at] = (
                _by_curves(middle, own, noise, sums),
                _by_walk(middle, own, noise),
            )
            if curves[at] - flat > gain:
                gain, centre = curves[at] - flat, middle
        begun, width = 1 / (1 + math.exp(_CLEAR - gain)), 1e-4 * gap
        _cumulated(curves, edges)
        _cumulated(walks, edges)
        for at in range(1, _FINE + 1):
            width += (curves[at] - curves[at - 1]) * abs(0.5 * (edges[at - 1] + edges[at]) - centre)
        unread = min((end - last) / gap, 1.0)
        for at in range(_FINE + 1):
            age = edges[at]
            seen = 0.4 * curves[at] + 0.25 * walks[at] + 0.3 * _crowding(age, 0, end, centre, width)
            # An onset that does not show was just before the last reading, or after it.
            unseen = 0.1 * curves[at] + 0.5 * _crowding(age, 0, last, last, 0.1 * gap)
            unseen += 0.4 * unread * _crowding(age, last, end, end, 0.01 * end)
            shares[at] = begun * seen + (1 - begun) * (unseen + 0.2 * age / end) + 0.05 * age / end
        if turn < _ROUNDS - 1:
            _split(edges, shares, spare)
            edges, spare = spare, edges
    _split(edges, shares, out)
    return centre, begun


@entry
def placed(units: np.ndarray, readings: np.ndarray, noise: float) -> tuple[np.ndarray, ...]:
    """Give each unit the edges of its cells, and a rough onset and the chance that it is past.

    The readings must rise with wear. The cells end at the last age that the records speak of.
    """
    edges, rough = np.zeros((len(units), CELLS + 1)), np.zeros((2, len(units)))
    for at in range(len(units)):
        unit = units[at]
        own = readings[int(unit[FIRST]) : int(unit[STOP])].copy()
        mean = before(math.inf, own)[1]
        for row in range(len(own)):
            own[row, VALUE] -= mean
        end = unit[UPPER] if unit[UPPER] < math.inf else max(unit[LOWER], unit[LAST])
        if end > 0:
            rough[0, at], rough[1, at] = _searched(own, min(unit[LAST], end), end, noise, edges[at])
    return edges, rough[0], rough[1]


@entry
def healthy(units: np.ndarray, readings: np.ndarray, onsets: np.ndarray) -> np.ndarray:
    """Give `before` for each unit, at each of its row of onsets."""
    found = np.empty((3, len(units), onsets.shape[1]))
    for at in range(len(units)):
        own = readings[int(units[at, FIRST]) : int(units[at, STOP])]
        for node in range(onsets.shape[1]):
            count, mean, squares = before(onsets[at, node], own)
            found[0, at, node], found[1, at, node], found[2, at, node] = count, mean, squares
    return found
