"""The likelihood and the sampler of a gamma process whose scale differs between units."""

import math
from typing import NamedTuple

import numpy as np

from bayescbm.life.degradation.crossing import FIELDS, POWER, State, store, trend
from bayescbm.models.degradation.kernels import effects, regression, trends
from bayescbm.models.degradation.kernels.convention import (
    EXACT,
    FIRST,
    LAST,
    LOWER,
    STOP,
    TIME,
    UPPER,
    VALUE,
    Pointer,
    Request,
    over_units,
)
from bayescbm.models.degradation.kernels.dual import Number, at_least, chain_rule, named, primal
from bayescbm.models.degradation.kernels.effects import LOGNORMAL, conditional_normal, effect
from bayescbm.models.degradation.kernels.trends import ORIGIN, Settings
from bayescbm.numerics.compiling import entry, inlined, inner
from bayescbm.numerics.special import gammainc, gammaincc, gammaincinv, log_ndtr, ndtr

EFFECTS = ("drift", "level", "start", "threshold")
_SCALE, _RISE, _GAP, _WHEN_READ, _THRESHOLD, _START = range(6)  # what each column of scores draws
# A further column of `readings`: the least rise that the gauge shows.
LEAST_RISE = 2


class GammaParameters(NamedTuple):
    """The posterior variables that the kernels take."""

    threshold: Number
    threshold_spread: Number
    start: Number
    start_spread: Number
    drift: Number
    drift_spread: Number
    diffusion: Number
    power: Number
    reference_age: Number


class _Rises(NamedTuple):
    """What a unit's readings come to, while its scale is not yet known."""

    scale: Number  # of a unit with the mean drift
    pace: Number  # of the gamma shape, along the trend
    constant: Number
    shapes: Number
    total: Number
    level: Number  # at the last reading
    ties: int


@inner
def _log_below(shape: float, x: float) -> float:
    if x > shape:
        return math.log1p(-gammaincc(shape, x))
    chance = gammainc(shape, x)
    if chance > 1e-280:
        return math.log(chance)
    return shape * math.log(x) - x - math.lgamma(shape + 1) - math.log1p(-x / (shape + 1))


@inner
def log_gamma_below(shape: Number, x: Number) -> Number:
    """Give the log of the chance that a standard gamma variable is below `x`."""
    a, at = max(primal(shape), 1e-300), max(primal(x), 1e-300)
    value, step = _log_below(a, at), 1e-5 * min(a, math.sqrt(a))
    by_x = math.exp((a - 1) * math.log(at) - at - math.lgamma(a) - value) if at > 1e-300 else 0.0
    by_shape = (_log_below(a + step, at) - _log_below(a - step, at)) / (2 * step)
    return chain_rule(value, by_shape, shape) + chain_rule(0.0, by_x, x)


@inlined
def trend_rise(theta: GammaParameters, settings: Settings, start: float, end: float) -> Number:
    """Give the rise of the trend between two ages."""
    kind = int(settings.trend)
    return trend(kind, end, theta.power) - trend(kind, start, theta.power)


@inner
def summed(
    theta: GammaParameters, settings: Settings, unit: np.ndarray, readings: np.ndarray
) -> _Rises:
    """Sum up a unit's rises."""
    kind, scale = int(settings.trend), theta.diffusion * theta.diffusion / theta.drift
    pace, level = theta.drift / scale, trends.levels(theta, settings, unit).start
    if kind == POWER:
        pace = pace * math.exp((1 - theta.power) * math.log(theta.reference_age))
    first, ties, zero = int(unit[FIRST]), 0, 0.0 * pace
    constant, shapes, rises, worn = zero, zero, zero, zero
    for row in range(first, int(unit[STOP])):
        reached = zero + trend(kind, readings[row, TIME], theta.power)
        value = readings[row, VALUE] - unit[ORIGIN]
        shape, rise = pace * (reached - worn), value - level
        worn, level = reached, zero + value
        if row == first and settings.scored and not unit[EXACT]:
            continue  # the rise from an unknown start has its own term
        if primal(rise) > 0:
            constant = constant + (shape - 1) * math.log(rise) - math.lgamma(shape)
            shapes, rises = shapes + shape, rises + rise
        else:
            ties += 1
    return _Rises(scale, pace, constant, shapes, rises, level, ties)


@inlined
def gap_left(given: tuple) -> tuple[Number, Number]:
    """Give the mean and variance of the gap to the threshold at the last reading."""
    theta, settings, unit, _, rises = given
    threshold, variance, _, start_variance = trends.levels(theta, settings, unit)
    return threshold - rises.level, variance + 1.0 * (unit[STOP] == unit[FIRST]) * start_variance


@inner
def _working(given: tuple, scale: Number, age: float) -> Number:
    """Give the log of the chance of working at an age. Doubt about the gap widens the gamma law."""
    theta, settings, unit, _, rises = given
    gap, variance = gap_left(given)
    shape = rises.pace * trend_rise(theta, settings, unit[LAST], age)
    if primal(variance) > 9 * primal(scale * scale * (shape + 1)):
        spread = math.sqrt(variance + shape * scale * scale)
        return log_ndtr((gap - shape * scale) / spread)
    extra = variance / (scale * scale)
    return log_gamma_below(shape + extra, gap / scale + extra)


@inner
def _at_scale(score: float, given: tuple) -> Number:
    theta, settings, unit, readings, rises = given
    scale = rises.scale * effect(score, theta.drift, theta.drift_spread, LOGNORMAL) / theta.drift
    term = rises.constant - rises.shapes * math.log(scale) - rises.total / scale
    levels, first = trends.levels(theta, settings, unit), int(unit[FIRST])
    for row in range(first, int(unit[STOP]) if rises.ties else min(first + 1, int(unit[STOP]))):
        previous = readings[row - 1, VALUE] if row > first else unit[ORIGIN] + levels.start
        rise = readings[row, VALUE] - previous
        unknown_start = row == first and settings.scored and not unit[EXACT]
        if unknown_start or primal(rise) <= 0:
            before = readings[row - 1, TIME] if row > first else 0.0
            shape = rises.pace * trend_rise(theta, settings, before, readings[row, TIME])
            if unknown_start:
                spread = math.sqrt(levels.start_variance + shape * scale * scale)
                term = term + regression.log_normal(rise - shape * scale, spread)
            else:  # the mean density of a rise too small to see
                least = readings[row, LEAST_RISE]
                term = term + log_gamma_below(shape, least / scale) - math.log(least)
    lower, upper = unit[LOWER], unit[UPPER]
    working = 0.0 * term
    if lower > unit[LAST] or (lower > 0 and primal(theta.threshold_spread) > 0):
        working = _working(given, scale, lower)
    if upper == math.inf:
        return term + working
    step = 1e-4 * upper if lower == upper else 0.0
    later = _working(given, scale, upper + step)
    ended = regression.log_difference(working, later)
    if primal(later) > -1e-100:  # so early a failure underflows: the tail's leading term guides
        shape = rises.pace * trend_rise(theta, settings, unit[LAST], upper)
        x = at_least(gap_left(given)[0] / scale, 1e-300)
        ended = -at_least(x + math.lgamma(shape) - (shape - 1) * math.log(x), 230.0)
    return term + ended - (math.log(step) if step else 0.0)


_over_scales, tabulate_scales = effects.marginal(_at_scale)


@inner
def _likelihood(
    theta: GammaParameters, settings: Settings, unit: np.ndarray, readings: np.ndarray
) -> Number:
    given = (theta, settings, unit, readings, summed(theta, settings, unit, readings))
    term = _over_scales(given) if primal(theta.drift_spread) > 0 else _at_scale(0.0, given)
    return term + trends.start_term(theta, settings, unit, 0.0)


_run = over_units(_likelihood, GammaParameters, Settings)


def log_likelihood(
    theta: Pointer, settings: Pointer, units: Pointer, table: Pointer, out: Pointer, shapes: Pointer
) -> None:
    """Give each unit's log-likelihood and its slopes."""
    _run(theta, settings, units, table, out, shapes)


@inner
def _rise_below(shape: float, most: float, share: float) -> float:
    """Give a quantile of a standard gamma variable that is known to be below `most`."""
    return min(gammaincinv(shape, max(share * gammainc(shape, most), 1e-300)), most)


@inner
def _wider(given: tuple, scale: float, shapes: tuple, score: float, own_score: float) -> float:
    """Draw how far the gap at the last reading was from its mean, given the unit's life.

    `shapes` are those of the rises since, to when it last worked and to when its records end. Here
    those rises are taken for normal.
    """
    unit, (gap, variance) = given[2], gap_left(given)
    earlier = math.sqrt(variance + shapes[0] * scale**2)
    width = math.sqrt(variance + shapes[1] * scale**2)
    margins = (gap - shapes[0] * scale) / earlier, (gap - shapes[1] * scale) / width
    wider = variance / width * effects.gap_score(score, unit[LOWER], unit[UPPER], *margins)
    if shapes[1] == 0:
        return wider
    spread = math.sqrt(variance * shapes[1]) * scale / width
    if unit[LOWER] >= 0:  # it worked when it was read
        own_score = effects.above(own_score, -(gap + wider) / spread)
    return wider + spread * own_score


@inner
def _start(given: tuple, scale: float, score: float) -> float:
    """Draw a start that was not read, which lies below the first reading."""
    theta, settings, unit, readings, rises = given
    levels, first = trends.levels(theta, settings, unit), readings[int(unit[FIRST])]
    rise = scale * rises.pace * trend_rise(theta, settings, 0.0, first[TIME])
    level = first[VALUE] - unit[ORIGIN]
    share = levels.start_variance / (levels.start_variance + rise * scale)
    mean = levels.start + share * (level - rise - levels.start)
    spread = math.sqrt(share * rise * scale)
    return mean - spread * effects.above(score, (mean - level) / spread)


@entry
def sample(request: Request, variables: bool | None) -> np.ndarray:
    """Draw each unit's drift and threshold, and then its rise since it was read, or its start."""
    settings, scores = named(Settings, request.settings, None), request.scores
    size, sign = FIELDS if variables is None else len(EFFECTS), settings.sign
    out = np.empty((len(request.cells), request.each, size))
    for cell, (draw, which, first_row) in enumerate(request.cells):
        theta, unit = named(GammaParameters, request.thetas[draw], None), request.units[which]
        rises, scales = summed(theta, settings, unit, request.readings), effects.standard_normal()
        given, last, origin = (
            (theta, settings, unit, request.readings, rises),
            unit[LAST],
            unit[ORIGIN],
        )
        if theta.drift_spread > 0:
            tabulate_scales(given, scales)
        mean, variance = gap_left(given)
        threshold, of_threshold, start, of_start = trends.levels(theta, settings, unit)
        age = effects.last_known(unit[LOWER], unit[UPPER], last)
        since = rises.pace * trend_rise(theta, settings, last, age)
        shapes = rises.pace * trend_rise(theta, settings, last, max(unit[LOWER], last)), since
        for at in range(request.each):
            row, wider, higher = first_row + at, 0.0, 0.0
            score = effects.quantile(scales, scores[row, _SCALE])
            drift = effect(score, theta.drift, theta.drift_spread, LOGNORMAL)
            scale = rises.scale * drift / theta.drift
            if variance > 0:
                wider = _wider(given, scale, shapes, scores[row, _GAP], scores[row, _WHEN_READ])
                score = scores[row, _THRESHOLD]
                higher = conditional_normal(wider, variance, of_threshold, of_threshold, score)
            end = threshold + higher + origin
            if variables is None:
                gap, rate = mean + wider, rises.pace * scale
                if since > 0 and gap > 0:
                    gap -= scale * _rise_below(since, gap / scale, ndtr(scores[row, _RISE]))
                gap = max(gap, 1e-9 * abs(theta.threshold - theta.start))
                state = State(gap, rate, theta.power, math.sqrt(rate * scale), 0.0, end, 1.0)
                store(out, cell, at, state)
            else:
                level = rises.level + higher - wider
                if unit[STOP] == unit[FIRST]:
                    start = level
                elif of_start > 0:
                    start = _start(given, scale, scores[row, _START])
                out[cell, at] = drift, sign * (level + origin), sign * (start + origin), sign * end
    return out
