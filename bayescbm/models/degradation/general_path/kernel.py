"""The likelihood and the sampler of a smooth path with random coefficients.

A unit runs from its start to its threshold along ``trend(age) / trend(life)``. The two levels are
integrated out in closed form; the life and the shape by adaptive quadrature.
"""

import math
from typing import NamedTuple

import numpy as np

from bayescbm.life.degradation.crossing import FIELDS, LINEAR, POWER, State, store, trend
from bayescbm.models.degradation.kernels import effects, regression, trends
from bayescbm.models.degradation.kernels.convention import (
    EXACT,
    FIRST,
    LAST,
    LOWER,
    STOP,
    UPPER,
    Pointer,
    Request,
    over_units,
)
from bayescbm.models.degradation.kernels.dual import Number, at_least, named, primal
from bayescbm.models.degradation.kernels.trends import ORIGIN, Settings
from bayescbm.numerics.compiling import entry, inlined, inner
from bayescbm.numerics.special import log_ndtr

EFFECTS = ("life", "level", "start", "threshold", "shape")
_LIFE, _SHAPE, _END, _START = range(4)  # what each column of scores draws
_FAR_PAST = 1e8  # the square of how many times over a path has covered the way to its threshold
_MOST_BEND = (1.0, 15.0, 60.0, 1e6)  # for each trend: beyond it the sums overflow


class PathParameters(NamedTuple):
    """The posterior variables that the kernels take."""

    threshold: Number
    threshold_spread: Number
    start: Number
    start_spread: Number
    median_life: Number
    life_spread: Number
    shape: Number
    shape_spread: Number
    noise: Number
    shape_on_life: Number
    start_on_life: Number
    start_on_shape: Number
    threshold_on_life: Number
    threshold_on_shape: Number
    threshold_on_start: Number


@inner
def _summary(score: float, given: tuple) -> tuple:
    """Give the log-likelihood, the trend's shape and full rise, and the posterior of the levels."""
    theta, settings, unit, offset = given
    kind, life = int(settings.trend), theta.median_life * math.exp(offset)
    shape, full = 0.0 * life + 1, life
    own = theta.shape_spread * score  # the part of the log shape that the life does not explain
    if kind != LINEAR:
        bend = theta.shape * math.exp(own + theta.shape_on_life * offset)
        bend = -at_least(-bend, -_MOST_BEND[kind])
        shape = bend if kind == POWER else bend / life
        full = math.exp(bend * math.log(life)) if kind == POWER else trend(kind, 1.0, bend)
    read = trends.interpolated(kind, shape, theta.noise, unit)
    # The columns of the regression become the weights of the start, and of the part of the
    # threshold that does not follow the start.
    value_end, one_end = read.value_trend / full, read.one_trend / full
    end, one, rest = read.trend_trend / full / full, read.one_one, 1 - theta.threshold_on_start
    value_start, start_end = read.value_one - rest * value_end, one_end - rest * end
    start_start = one - rest * (one_end + start_end)
    sums = regression.Sums(
        read.log_size, read.value_value, value_start, value_end, start_start, start_end, end
    )
    threshold, threshold_variance, start, start_variance = trends.levels(theta, settings, unit)
    sign, shift = settings.sign, theta.start_on_life * offset + theta.start_on_shape * own
    start = start + (1 - unit[EXACT]) * sign * shift
    threshold = threshold + sign * (
        theta.threshold_on_life * offset + theta.threshold_on_shape * own
    )
    threshold = threshold - theta.threshold_on_start * (sign * theta.start - unit[ORIGIN])
    constant, precision, information, mean, slope, left = regression.over_start(
        sums, start, start_variance
    )
    weight, centre, variance = regression.over_normal(
        precision, information, threshold, threshold_variance
    )
    if primal(end) > _FAR_PAST * primal(one):  # here the sums lose their digits
        constant, weight = -_FAR_PAST * math.log(end / one), 0.0 * weight
    weight = weight + trends.start_term(theta, settings, unit, shift)
    return constant + weight, shape, full, (centre, variance, mean, slope, left)


@inner
def _at_shape(score: float, given: tuple) -> Number:
    return _summary(score, given)[0]


_over_shapes, tabulate_shapes = effects.marginal(_at_shape)


@inner
def _given_life(given: tuple) -> Number:
    theta, _, _, _ = given
    return _over_shapes(given) if primal(theta.shape_spread) > 0 else _at_shape(0.0, given)


@inlined
def _life_score(theta: PathParameters, age: float) -> Number:
    return (math.log(max(age, 1e-300)) - math.log(theta.median_life)) / (theta.life_spread + 1e-9)


@inner
def life_offset(score: float, given: tuple) -> tuple[Number, Number]:
    """Give the log of a life within the unit's bounds over the median, and their log chance."""
    theta, _, unit = given
    low, spread = _life_score(theta, unit[LOWER]), theta.life_spread + 1e-9
    if unit[UPPER] == math.inf:
        return spread * effects.above(score, low), log_ndtr(-low)
    high = _life_score(theta, unit[UPPER])
    return spread * effects.within(score, low, high), regression.log_between(high, low)


@inner
def _at_life(score: float, given: tuple) -> Number:
    offset, mass = life_offset(score, given)
    return mass + _given_life((*given, offset))


_over_lives, tabulate_lives = effects.marginal(_at_life)


@inner
def _likelihood(
    theta: PathParameters, settings: Settings, unit: np.ndarray, readings: np.ndarray
) -> Number:
    unit = trends.with_sums(int(settings.trend), False, unit, readings)
    if unit[LOWER] != unit[UPPER]:
        return _over_lives((theta, settings, unit))
    offset = math.log(unit[LOWER] / theta.median_life)
    density = regression.log_normal(offset, theta.life_spread + 1e-9) - math.log(unit[LOWER])
    return density + _given_life((theta, settings, unit, offset))


_run = over_units(_likelihood, PathParameters, Settings)


def log_likelihood(
    theta: Pointer, settings: Pointer, units: Pointer, table: Pointer, out: Pointer, shapes: Pointer
) -> None:
    """Give each unit's log-likelihood and its slopes."""
    _run(theta, settings, units, table, out, shapes)


@entry
def sample(request: Request, variables: bool | None) -> np.ndarray:
    """Draw each unit's life, then its shape, and then its threshold and its start."""
    settings, scores = named(Settings, request.settings, None), request.scores
    kind, sign = int(settings.trend), settings.sign
    size = FIELDS if variables is None else len(EFFECTS)
    out = np.empty((len(request.cells), request.each, size))
    for cell, (draw, which, first_row) in enumerate(request.cells):
        theta, unit = named(PathParameters, request.thetas[draw], None), request.units[which]
        unit = trends.with_sums(int(settings.trend), False, unit, request.readings)
        own, exact, origin = (theta, settings, unit), unit[LOWER] == unit[UPPER], unit[ORIGIN]
        lives, shapes = effects.standard_normal(), effects.standard_normal()
        if not exact:
            tabulate_lives(own, lives)
        told = unit[LOWER] > 0 or unit[EXACT] or unit[STOP] > unit[FIRST]
        for at in range(request.each):
            row = first_row + at
            if exact:
                offset = math.log(unit[LOWER] / theta.median_life)
            else:
                offset = life_offset(effects.quantile(lives, scores[row, _LIFE]), own)[0]
            if theta.shape_spread > 0 and told:
                tabulate_shapes((*own, offset), shapes)
            score = effects.quantile(shapes, scores[row, _SHAPE])
            _, shape, full, levels = _summary(score, (*own, offset))
            end_mean, end_variance, start_mean, slope, start_variance = levels
            end = end_mean + math.sqrt(end_variance) * scores[row, _END]
            start = start_mean - slope * end + math.sqrt(start_variance) * scores[row, _START]
            end += theta.threshold_on_start * start
            if variables is None:
                rate = max(end - start, 1e-6 * abs(theta.threshold - theta.start)) / full
                left = max(full - trend(kind, unit[LOWER], shape), 1e-12 * full)
                store(out, cell, at, State(rate * left, rate, shape, 0.0, 0.0, end + origin, 1.0))
            else:
                life = theta.median_life * math.exp(offset)
                level = start + (end - start) * trend(kind, unit[LAST], shape) / full
                out[cell, at] = (
                    life,
                    sign * (level + origin),
                    sign * (start + origin),
                    sign * (end + origin),
                    shape if kind == POWER else shape * life,
                )
    return out
