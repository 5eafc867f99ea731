"""Integrating out, and drawing, what differs from unit to unit.

Each effect is a function of a standard normal score. `likelihood(score, given)` is the log of the
chance of a unit's records at that score, for plain numbers or duals.
"""

import math
from collections.abc import Callable

import numpy as np

from bayescbm.models.degradation.kernels.dual import Number, at_least, primal
from bayescbm.models.degradation.kernels.regression import log_between
from bayescbm.numerics.compiling import inlined, inner
from bayescbm.numerics.special import LOG_ROOT_TAU, log_ndtr, ndtr, ndtri_exp

FAMILIES = ("normal", "lognormal", "uniform")
NORMAL, LOGNORMAL, UNIFORM = range(3)
IMPOSSIBLE = -1e300
SCORES = 7  # the normal scores from which a process draws one unit's own variables
_FAR = 35.0


def _rule(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Give Gauss-Hermite nodes, and the logs of weights for a function that is roughly normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    return nodes, np.log(weights) + nodes**2 / 2 - LOG_ROOT_TAU


_NODES, _LOG_WEIGHTS = _rule(7)
_RATE_NODES, _RATE_LOG_WEIGHTS = _rule(5)
_SIDE = 12  # cells on each side of the peak, for drawing
_TABLE_SIZE = 3 * (2 * _SIDE + 1)


@inlined
def effect(score: Number, mean: Number, spread: Number, family: int) -> Number:
    """Give a positive effect with this mean and standard deviation: uniform, or else lognormal."""
    if primal(spread) == 0:
        return mean
    if family == UNIFORM:
        value = mean + math.sqrt(3) * spread * (2 * ndtr(score) - 1)
        return value if primal(value) > 1e-6 * primal(mean) else 1e-6 * mean
    variance = math.log1p(spread * spread / (mean * mean))
    return mean * math.exp(math.sqrt(variance) * score - 0.5 * variance)


@inner
def above(score: Number, floor: Number) -> Number:
    """Turn a standard normal score into one of a standard normal that exceeds `floor`."""
    if primal(floor) < -8:
        return score
    return -ndtri_exp(log_ndtr(-score) + log_ndtr(-floor))


@inner
def within(score: Number, low: Number, high: Number) -> Number:
    """Turn a standard normal score into one of a standard normal between two bounds."""
    sign = -1.0 if primal(low) + primal(high) < 0 else 1.0  # upper tails keep their digits
    near, far = (low, high) if sign > 0 else (-high, -low)
    share, beyond = log_between(far, near) + log_ndtr(-sign * score), log_ndtr(-far)
    larger = at_least(share, beyond)
    return -sign * ndtri_exp(larger + math.log1p(math.exp(share + beyond - 2 * larger)))


def marginal(
    likelihood: Callable[..., Number],
) -> tuple[Callable[..., Number], Callable[..., None]]:
    """Make ``integral(given)``, and ``tabulate(given, table)``, which prepares for `quantile`."""

    @inner
    def height(score: float, given: tuple) -> float:
        value = likelihood(score, given) - 0.5 * score * score
        return value if value > IMPOSSIBLE else IMPOSSIBLE

    @inner
    def peak(given: tuple) -> tuple[float, float]:
        """Find the posterior's centre and width by parabolas, never going far downhill."""
        centre, width, middle = 0.0, 1.0, height(0.0, given)
        for _ in range(60):
            low, high = height(centre - width, given), height(centre + width, given)
            bend, side = 2 * middle - low - high, math.copysign(width, high - low)
            step, fitted = 2 * side, min(2 * width, 1.0)
            if bend > 1e-3 * width * width:
                step = min(max(width * (high - low) / (2 * bend), -2.0), 2.0)
                fitted = min(max(width / math.sqrt(bend), 0.02 * width), 1.5)
            if abs(step) < 0.1 * fitted and 0.9 < fitted / width < 1.1:
                return centre + step, fitted
            trial, best = height(centre + step, given), max(low, high)
            if trial > max(best, middle) - 0.5:
                centre, middle = centre + step, trial
                width = fitted if fitted < 1.5 * width else math.sqrt(fitted * width)
            elif best > middle:
                centre, middle, width = centre + side, best, min(1.5 * width, 1.0)
            else:
                width *= 0.4
        return centre, width

    @inner
    def integral(given: tuple) -> Number:
        centre, width = peak(primal(given))
        total, top = 0.0, IMPOSSIBLE
        for node in range(len(_NODES)):
            score = centre + width * _NODES[node]
            term = likelihood(score, given) + (_LOG_WEIGHTS[node] - 0.5 * score * score)
            if primal(term) > top:
                total, top = total * math.exp(top - primal(term)), primal(term)
            if primal(term) > top - 40:
                total = total + math.exp(term - top)
        return math.log(total * width) + top

    @inner
    def tabulate(given: tuple, table: np.ndarray) -> None:
        """Tabulate the posterior: scores, log heights and summed masses. Or mark it normal."""
        centre, width = peak(given)
        top, normal, size = height(centre, given), True, 2 * _SIDE + 1
        for side in (-1, 1):
            reach = 3 * width
            drop = top - height(centre + side * reach, given)
            normal = normal and abs(drop - 4.5) < 0.1
            while drop < 4 and reach < 30:
                reach *= 1.6
                drop = top - height(centre + side * reach, given)
            for cell in range(_SIDE + 1):
                share = cell / _SIDE
                table[_SIDE + side * cell] = centre + side * reach * share * (1 + 0.8 * share)
        if normal:
            table[0], table[1], table[-1] = centre, width, -1.0
            return
        for cell in range(size):
            table[size + cell] = min(max(height(table[cell], given) - top, -200.0), 200.0)
        table[2 * size] = 0.0
        for cell in range(1, size):
            rise = table[size + cell] - table[size + cell - 1] + 1e-12
            mass = math.exp(table[size + cell - 1]) * math.expm1(rise) / rise
            mass *= table[cell] - table[cell - 1]
            table[2 * size + cell] = table[2 * size + cell - 1] + mass

    return integral, tabulate


@inner
def standard_normal() -> np.ndarray:
    """Give the table of an effect that the unit's records say nothing about."""
    table = np.empty(_TABLE_SIZE)
    table[0], table[1], table[-1] = 0.0, 1.0, -1.0
    return table


@inner
def quantile(table: np.ndarray, score: float) -> float:
    """Turn a standard normal score into a draw from a tabulated posterior."""
    if table[-1] < 0:
        return table[0] + table[1] * score
    size, cell, mass = 2 * _SIDE + 1, 1, ndtr(score) * table[-1]
    while cell < size - 1 and table[2 * size + cell] < mass:
        cell += 1
    before, rise = table[2 * size + cell - 1], table[size + cell] - table[size + cell - 1] + 1e-12
    share = min((mass - before) / max(table[2 * size + cell] - before, 1e-300), 1 - 1e-15)
    part = math.log1p(share * math.expm1(rise)) / rise
    return table[cell - 1] + part * (table[cell] - table[cell - 1])


@inlined
def working_at(rate: float, precision: float, information: float, margin: float) -> float:
    """Give the log-likelihood of a rate, for a unit that still works with this normal score."""
    return rate * (information - 0.5 * precision * rate) + (log_ndtr(margin) if margin < 6 else 0.0)


@inner
def lognormal_rate(
    centre: Number, spread: Number, precision: Number, information: Number
) -> tuple[Number, Number, Number]:
    """Weigh a lognormal rate by ``exp(information * rate - precision * rate**2 / 2)``.

    `centre` and `spread` are those of the log of the rate. The result is the log of the mean
    weight, and the posterior mean and variance of the log of the rate.
    """
    if primal(spread) < 1e-7:
        rate = math.exp(centre)
        return rate * (information - 0.5 * precision * rate), centre, spread * spread
    if primal(precision) <= 0:
        return 0.0 * centre, centre, spread * spread
    prior = 1 / (spread * spread)
    mode = _mode(primal(centre), primal(prior), primal(precision), primal(information))
    # One more step with slopes, so that the nodes move with the parameters.
    rate = math.exp(mode)
    push, bend = rate * (information - precision * rate), prior + precision * rate * rate
    bend = bend - push if primal(push) < 0 else bend
    peak, width = mode + (push - prior * (mode - centre)) / bend, 1 / math.sqrt(bend)
    top = primal(
        rate * (information - 0.5 * precision * rate)
        - 0.5 * prior * (mode - centre) * (mode - centre)
    )
    total, first, second = 0.0, 0.0, 0.0
    for node in range(len(_RATE_NODES)):
        at = peak + width * _RATE_NODES[node]
        rate, offset = math.exp(at), at - centre
        term = rate * (information - 0.5 * precision * rate) - 0.5 * prior * offset * offset
        weight = math.exp(term + (_RATE_LOG_WEIGHTS[node] - top))
        total, first = total + weight, first + weight * _RATE_NODES[node]
        second = second + weight * _RATE_NODES[node] ** 2
    mean = first / total
    variance = width * width * (second / total - mean * mean)
    return math.log(total * width / spread) + top, peak + width * mean, variance


@inner
def _mode(centre: float, prior: float, precision: float, information: float) -> float:
    """Find the highest point of the posterior of the log rate, by guarded Newton steps."""
    mode = centre
    if information > 0:  # begin between the prior and the readings, as their precisions suggest
        weight = information * information / precision
        mode = (prior * centre + weight * math.log(information / precision)) / (prior + weight)
    for _ in range(60):
        rate = math.exp(mode)
        push, bend = rate * (information - precision * rate), prior + precision * rate * rate
        bend -= min(push, 0.0)
        step = min(max((push - prior * (mode - centre)) / bend, -1.0), 1.0)
        mode += step
        if step * step * bend < 1e-5:
            break
    return mode


@inlined
def last_known(lower: float, upper: float, last: float) -> float:
    """Give the latest age that a unit's records speak of."""
    return upper if upper < math.inf else max(lower, last)


@inner
def gap_score(score: float, lower: float, upper: float, margin: float, later: float) -> float:
    """Draw the normal score of the gap to the threshold at that age, given the unit's life.

    `margin` and `later` are the gap's mean over its deviation, at `lower` and at that age.
    """
    if lower < 0:
        return score
    if upper == math.inf:
        return above(score, -margin)
    if lower == upper or min(margin, _FAR) <= later + 1e-6:
        return -later
    return within(score, -min(margin, _FAR), -later)


@inlined
def conditional_normal(
    innovation: float, variance: float, shared: float, own: float, score: float
) -> float:
    """Draw a normal variable about its mean, given the `innovation` in another.

    The other has this `variance`, this one has its `own`, and their covariance is `shared`.
    """
    slope = shared / variance if variance > 0 else 0.0
    return slope * innovation + score * math.sqrt(max(own - slope * shared, 0.0))
