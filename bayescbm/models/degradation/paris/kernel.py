"""The likelihood of a defect that grows by Paris's law.

The level ``((reading / critical) ** power - 1) / power``, with ``power = 1 - exponent / 2``, rises
in a straight line to 0. A Kalman filter follows its wander about that line. The start and the
rate are then integrated out, so the sampler sees only the fleet's parameters. `levels.py` gives the
level where there is a geometry, which is then `shaped`.

Where readings are indirect, a unit has its own critical reading, so its level ends away from 0.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayescbm.models.degradation.kernels import effects, regression
from bayescbm.models.degradation.kernels.columns import (
    EXACT,
    FIRST,
    LAST,
    LOWER,
    START,
    STOP,
    TIME,
    UPPER,
)
from bayescbm.models.degradation.kernels.dual import (
    Number,
    at_least,
    narrowed,
    plain,
    widened,
)
from bayescbm.models.degradation.kernels.operation import Pointer, over_units
from bayescbm.models.degradation.paris.filtering import (
    SMOOTH,
    Filtered,
    Gauge,
    ahead,
    followed,
    reading,
)
from bayescbm.models.degradation.paris.levels import (
    Bend,
    bent,
    grid_of,
    level_at,
    level_of,
    slope_at,
)
from bayescbm.numerics.compiling import inlined, inner
from bayescbm.numerics.special import LOG_ROOT_TAU, log_ndtr

LARGEST_INITIAL = 0.98  # as a share of the critical size
_UNKNOWN_SCALE = 3.0


class ParisParameters(NamedTuple):
    """The posterior variables that the kernels take."""

    exponent: Number
    initial: Number
    initial_spread: Number
    median_life: Number
    rate_spread: Number
    critical: Number
    critical_spread: Number
    wander: Number
    persistence: Number
    noise: Number
    noise_growth: Number
    first_departure: Number
    second_departure: Number


class Settings(NamedTuple):
    """The model's options, as numbers."""

    start_floor: float  # the least spread by which an exact start is scored; negative if it is not
    indirect: float
    own_scale: float  # whether each unit sets its own scale, for want of the fleet's


class Fleet(NamedTuple):
    """The fleet's distributions, as they apply to the level of one unit."""

    power: Number
    log_initial: Number
    start_spread: Number  # of the log of a new unit's reading
    gain_share: Number  # of the variance of that
    log_rate: Number
    rate_spread: Number
    link: Number  # the slope of the log of the gain on the log of the rate
    gain_variance: Number  # what that slope leaves
    log_critical: Number
    offset: Number  # of this unit's first reading above the typical one, as a log
    span: Number  # the whole rise
    bend: Bend


class Unit(NamedTuple):
    """All that is known of a unit, while its start and its rate are not."""

    fleet: Fleet
    filtered: Filtered
    pace: Number  # the rate that the wander was scaled to
    lower: float
    upper: float
    last: float


@inner
def _fleet(given: tuple, grid: np.ndarray | None) -> Fleet:
    theta, settings, unit, readings = given
    initial_spread, gain_spread = theta.initial_spread, theta.critical_spread
    power, log_critical = 1 - 0.5 * theta.exponent, math.log(theta.critical)
    log_initial = math.log(theta.initial) - (1 - settings.indirect) * log_critical
    log_initial = -at_least(-log_initial, -math.log(LARGEST_INITIAL))
    seen = math.log(unit[START]) if unit[EXACT] else 0.0
    if not unit[EXACT] and unit[STOP] > unit[FIRST]:
        seen = readings[int(unit[FIRST]), SMOOTH]
    if not unit[EXACT] and unit[STOP] == unit[FIRST]:
        gain_spread = 0.0 * gain_spread  # a life does not depend on the scale of the readings
    elif settings.own_scale:
        log_critical, gain_spread = seen - log_initial, 0.0 * gain_spread + _UNKNOWN_SCALE
    # A high first reading means a large defect or a high gain, in proportion to their variances.
    start_variance = initial_spread * initial_spread + gain_spread * gain_spread
    share = gain_spread * gain_spread / (start_variance + 1e-300)
    gain_variance = share * initial_spread * initial_spread
    rate_variance = theta.rate_spread * theta.rate_spread + power * power * gain_variance
    link = power * gain_variance / (rate_variance + 1e-300)
    bend = bent(log_critical, theta.first_departure, theta.second_departure, grid)
    span = -level_at(log_initial, power, bend)
    offset = seen - log_critical - log_initial
    return Fleet(
        power=power,
        log_initial=log_initial,
        start_spread=math.sqrt(start_variance),
        gain_share=share,
        log_rate=math.log(span / theta.median_life),
        rate_spread=math.sqrt(rate_variance),
        link=link,
        gain_variance=gain_variance * abs(1 - link * power),
        log_critical=log_critical,
        offset=offset,
        span=span * math.exp(power * share * offset),
        bend=bend,
    )


@inlined
def begun(fleet: Fleet, offset: Number) -> tuple[Number, Number]:
    """Give the starting level and the mean log rate, for a start at this log offset."""
    start = level_at(fleet.log_initial + offset, fleet.power, fleet.bend)
    return start, fleet.log_rate + fleet.power * fleet.gain_share * offset


@inner
def _pace(
    wander: Number, gauge: Gauge, fleet: Fleet, unit: np.ndarray, readings: np.ndarray
) -> Number:
    """Estimate the rate from the first and last readings. It sets only the scale of the wander."""
    log_rate = begun(fleet, fleet.offset)[1]
    first, last = int(unit[FIRST]), int(unit[STOP]) - 1
    if last < first:
        return math.exp(log_rate)
    offset = unit[EXACT] * fleet.offset
    start = begun(fleet, offset)[0]
    slope = slope_at(fleet.log_initial + offset, start, fleet.power, fleet.bend)
    start_noise = (1 - unit[EXACT]) * fleet.start_spread * slope
    start_noise = start_noise * start_noise
    precision, pull, time = 0.0, 0.0, 0.0
    for row in (first, last):
        level, noise, _ = reading(gauge, fleet.bend, readings, row)
        gone, rise = readings[row, TIME] - time, level - start
        weight = gone / (noise + start_noise + wander * abs(rise))
        precision, pull = precision + weight * gone, pull + weight * rise
        start, start_noise, time = level, noise, readings[row, TIME]
    return math.exp(effects.lognormal_rate(log_rate, fleet.rate_spread, precision, pull)[1])


@inner
def all_known(given: tuple, shaped: bool | None) -> Unit:
    """Filter a unit's readings, and set them beside its life."""
    theta, _, unit, readings = given
    grid = grid_of(unit, shaped)
    fleet = _fleet(given, grid)
    noise_power = 2 * (theta.noise_growth - 1 + fleet.power)
    log_noise = 2 * math.log(theta.noise + 1e-6) - noise_power * fleet.log_critical
    gauge = Gauge(fleet.power, fleet.log_critical, log_noise, noise_power)
    wander = theta.wander * theta.wander * fleet.span
    pace = _pace(wander, gauge, fleet, unit, readings)
    lasts = (theta.persistence + 1e-9) * fleet.span / pace
    departures = theta.first_departure, theta.second_departure
    inputs = (
        fleet.power,
        fleet.log_critical,
        log_noise,
        noise_power,
        wander * pace,
        lasts,
        *departures,
    )
    filtered = widened(followed(narrowed(inputs), unit, readings, grid), inputs)
    return Unit(fleet, filtered, pace, unit[LOWER], unit[UPPER], unit[LAST])


@inner
def margin_at(unit: Unit, belief: tuple, age: float) -> Number:
    """Give the normal score of still working at an age."""
    power, link = unit.fleet.power, unit.fleet.link
    start, rate, rate_variance, log_gain, gain_variance = belief
    base, lever, past, future = ahead(unit.filtered, start, age - unit.last)
    end, level = level_of(log_gain, power), base + lever * rate
    by_rate, by_gain, variance = lever * rate, 1 + power * end, past + future * rate / unit.pace
    of_rate, of_gain = by_rate * by_rate * rate_variance, by_gain * by_gain * gain_variance
    total = variance + of_rate + of_gain + 1e-16
    if plain(of_rate) > 0:
        by_rate = regression.straightened(by_rate, end - level, of_rate / total)
    if plain(of_gain) > 0:
        by_gain = regression.straightened(by_gain, power * (level - end), of_gain / total)
    shared = by_rate - by_gain * link
    variance = variance + shared * shared * rate_variance + by_gain * by_gain * gain_variance
    return (end - level) / math.sqrt(variance + 1e-16)


@inner
def ending(unit: Unit, belief: tuple) -> Number:
    """Give the log-likelihood of what is known of a unit's life."""
    lower, upper = unit.lower, unit.upper
    margin = margin_at(unit, belief, lower)
    if upper == math.inf:
        return log_ndtr(margin)
    step = 1e-5 * upper if lower == upper else 0.0
    later = margin_at(unit, belief, upper + step)
    if lower < upper:
        return regression.log_between(margin, later)
    speed = at_least((margin - later) / step, 1e-3 / upper)
    return math.log(speed) - 0.5 * margin * margin - LOG_ROOT_TAU


@inner
def _given_start(offset: Number, unit: Unit) -> Number:
    """Give the log-likelihood for a first reading at this log offset from the typical one."""
    fleet = unit.fleet
    start, centre = begun(fleet, offset)
    constant, precision, pull = regression.given_start(unit.filtered.sums, start)
    weight, mean, variance = effects.lognormal_rate(centre, fleet.rate_spread, precision, pull)
    if unit.lower < 0:
        return constant + weight
    log_gain = fleet.gain_share * offset + fleet.link * (mean - centre)
    belief = (start, math.exp(mean), variance, log_gain, fleet.gain_variance)
    return constant + weight + ending(unit, belief)


@inner
def _at_start(score: float, unit: Unit) -> Number:
    return _given_start(unit.fleet.start_spread * score, unit)


_over_starts, survey_starts = effects.marginal(_at_start)


@inner
def _of_unit(given: Unit, settings: Settings, unit: np.ndarray) -> Number:
    fleet = given.fleet
    if not unit[EXACT] and plain(fleet.start_spread) > 0:
        return _over_starts(given)
    term = _given_start(unit[EXACT] * fleet.offset, given)
    if unit[EXACT] and settings.start_floor >= 0:
        spread = math.sqrt(fleet.start_spread * fleet.start_spread + settings.start_floor**2)
        term = term + regression.log_normal(fleet.offset, spread) - math.log(unit[START])
    return term


def over_cracks(shaped: bool | None) -> Callable[..., None]:
    """Make the body of a kernel."""

    @inner
    def likelihood(
        theta: ParisParameters, settings: Settings, unit: np.ndarray, readings: np.ndarray
    ) -> Number:
        return _of_unit(all_known((theta, settings, unit, readings), shaped), settings, unit)

    return over_units(likelihood, ParisParameters, Settings)


_run = over_cracks(None)


def paris_terms(
    theta: Pointer, settings: Pointer, units: Pointer, table: Pointer, out: Pointer, shapes: Pointer
) -> None:
    """Give each unit's log-likelihood and its slopes, for `UnitTerms`."""
    _run(theta, settings, units, table, out, shapes)
