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

from bayescbm.life.degradation.crossing import surge_memory
from bayescbm.models.degradation.kernels import effects, regression
from bayescbm.models.degradation.kernels.convention import (
    EXACT,
    FIRST,
    LAST,
    LOWER,
    START,
    STOP,
    TIME,
    UPPER,
    Pointer,
    over_units,
)
from bayescbm.models.degradation.kernels.dual import (
    Number,
    at_least,
    narrowed,
    primal,
    widened,
)
from bayescbm.models.degradation.kernels.regression import Sums
from bayescbm.models.degradation.paris.levels import (
    Bend,
    bent,
    grid_of,
    level_at,
    level_of,
    log_slowing,
    slope_at,
)
from bayescbm.numerics.compiling import inlined, inner
from bayescbm.numerics.special import LOG_ROOT_TAU, log_ndtr

LARGEST_INITIAL = 0.98  # as a share of the critical size
_UNKNOWN_SCALE, _LEAST_KEPT = 3.0, 1e-3
# Further columns of `readings`: the log of a smoothed reading, about which the level is taken as
# straight, the reading's share above that, and the size that a service then took away.
SMOOTH, EXCESS, TAKEN = 2, 3, 4


class Gauge(NamedTuple):
    """How a reading becomes a level, and the log of its noise's variance as a line in log size."""

    power: Number
    log_critical: Number
    log_noise: Number
    noise_power: Number


class Filtered(NamedTuple):
    """A unit at its last reading. Its level and surge are linear in its start and its rate."""

    sums: Sums
    level: tuple[Number, Number, Number]  # a constant, and the factors of start and rate
    surge: tuple[Number, Number, Number]  # the same, with the two factors negated
    variance: Number
    covariance: Number
    surge_variance: Number
    diffusion: Number
    lasts: Number


@inlined
def reading(gauge: Gauge, bend: Bend, readings: np.ndarray, row: int) -> tuple[Number, ...]:
    """Give a reading as a level, the variance of its noise, and its `log_slowing`."""
    log_size, excess = readings[row, SMOOTH] - gauge.log_critical, readings[row, EXCESS]
    level = level_at(log_size, gauge.power, bend)
    log_variance = gauge.log_noise + gauge.noise_power * readings[row, SMOOTH]
    if bend is None:
        return level + (1 + gauge.power * level) * excess, math.exp(log_variance), 0.0
    slowing = log_slowing(readings[row, SMOOTH], gauge.power, bend)
    slope = math.exp(gauge.power * log_size + slowing)
    return level + slope * excess, math.exp(log_variance + 2 * slowing), slowing


@inner
def set_back(gauge: Gauge, bend: Bend, readings: np.ndarray, row: int) -> Number:
    """Give the change in the level that a service made, just after a reading."""
    log_size = readings[row, SMOOTH] - gauge.log_critical
    kept = max(1 - readings[row, TAKEN] / math.exp(readings[row, SMOOTH]), _LEAST_KEPT)
    return level_at(log_size + math.log(kept), gauge.power, bend) - level_at(
        log_size, gauge.power, bend
    )


@inner
def kalman_filter(
    inputs: tuple, unit: np.ndarray, readings: np.ndarray, grid: np.ndarray | None
) -> Filtered:
    """Follow the wander and the surge in the rate, for each column of the regression."""
    power, log_critical, log_noise, noise_power, diffusion, lasts, first, second = inputs
    gauge = Gauge(power, log_critical, log_noise, noise_power)
    bend, slowings = bent(log_critical, first, second, grid), 0.0
    steady, zero = 0.5 * diffusion / lasts, 0.0 * lasts
    sums = Sums(zero, zero, zero, zero, zero, zero, zero)
    value, value_surge, one, one_surge, trend, trend_surge = zero, zero, zero, zero, zero, zero
    variance, covariance, surge_variance, time, log_slopes = zero, zero, steady, 0.0, 0.0
    step, carried, kept, added, shared = -1.0, zero, zero, zero, zero
    for row in range(int(unit[FIRST]), int(unit[STOP])):
        if abs(readings[row, TIME] - time - step) > 1e-12 * step:
            step = readings[row, TIME] - time
            faded, added = surge_memory(step, lasts)
            carried, kept, added = lasts * faded, 1 - faded, diffusion * added
            shared = steady * carried * faded
        time, moved = readings[row, TIME], covariance + carried * surge_variance
        variance = variance + carried * (covariance + moved) + added
        covariance = kept * moved + shared
        surge_variance = steady + kept * kept * (surge_variance - steady)
        level, noise, slowing = reading(gauge, bend, readings, row)
        weight = 1 / (variance + noise)
        rest, surge_gain = noise * weight, covariance * weight
        miss_value = level - value - carried * value_surge
        miss_one, miss_trend = 1 - one - carried * one_surge, time - trend - carried * trend_surge
        sums = regression.added(sums, weight, miss_value, miss_one, miss_trend)
        value, one, trend = level - rest * miss_value, 1 - rest * miss_one, time - rest * miss_trend
        value_surge = kept * value_surge + surge_gain * miss_value
        one_surge = kept * one_surge + surge_gain * miss_one
        trend_surge = kept * trend_surge + surge_gain * miss_trend
        surge_variance = surge_variance - surge_gain * covariance
        variance, covariance = rest * variance, rest * covariance
        if readings[row, TAKEN]:
            value = value + set_back(gauge, bend, readings, row)
        log_slopes, slowings = log_slopes + readings[row, SMOOTH], slowings + slowing
    jacobian = (power - 1) * log_slopes - (unit[STOP] - unit[FIRST]) * power * log_critical
    sums = Sums(sums.log_size - jacobian - slowings, *sums[1:])
    means = (value, 1 - one, time - trend), (value_surge, one_surge, trend_surge)
    return Filtered(sums, *means, variance, covariance, surge_variance, diffusion, lasts)


@inlined
def ahead(filtered: Filtered, start: Number, time: float) -> tuple[Number, Number, Number, Number]:
    """Give the level some time after the last reading.

    It is a base plus the rate times a regressor, with variances from the past and from the wait.
    """
    (value, one, trend), (value_surge, one_surge, trend_surge) = filtered.level, filtered.surge
    faded, added = surge_memory(time, filtered.lasts)
    carried = filtered.lasts * faded
    of_surge = carried * (2 * filtered.covariance + carried * filtered.surge_variance)
    return (
        value + start * one + carried * (value_surge - start * one_surge),
        trend + time - carried * trend_surge,
        filtered.variance,
        of_surge + filtered.diffusion * added,
    )


@inlined
def surge_ahead(filtered: Filtered, start: float, rate: float, time: float) -> tuple[float, ...]:
    """Give the surge at that time: its mean, its covariance with the level, and its variance."""
    lasts, (value, one, trend) = filtered.lasts, filtered.surge
    faded, steady = surge_memory(time, lasts)[0], 0.5 * filtered.diffusion / lasts
    kept, moved = 1 - faded, filtered.covariance + lasts * faded * filtered.surge_variance
    return (
        kept * (value - start * one - rate * trend),
        kept * moved + steady * lasts * faded**2,
        steady + kept**2 * (filtered.surge_variance - steady),
    )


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


class CrackPrior(NamedTuple):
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


class Crack(NamedTuple):
    """All that is known of a unit, while its start and its rate are not."""

    prior: CrackPrior
    filtered: Filtered
    pace: Number  # the rate that the wander was scaled to
    lower: float
    upper: float
    last: float


@inner
def _prior(given: tuple, grid: np.ndarray | None) -> CrackPrior:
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
    return CrackPrior(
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
def begun(prior: CrackPrior, offset: Number) -> tuple[Number, Number]:
    """Give the starting level and the mean log rate, for a start at this log offset."""
    start = level_at(prior.log_initial + offset, prior.power, prior.bend)
    return start, prior.log_rate + prior.power * prior.gain_share * offset


@inner
def _pace(
    wander: Number, gauge: Gauge, prior: CrackPrior, unit: np.ndarray, readings: np.ndarray
) -> Number:
    """Estimate the rate from the first and last readings. It sets only the scale of the wander."""
    log_rate = begun(prior, prior.offset)[1]
    first, last = int(unit[FIRST]), int(unit[STOP]) - 1
    if last < first:
        return math.exp(log_rate)
    offset = unit[EXACT] * prior.offset
    start = begun(prior, offset)[0]
    slope = slope_at(prior.log_initial + offset, start, prior.power, prior.bend)
    start_noise = (1 - unit[EXACT]) * prior.start_spread * slope
    start_noise = start_noise * start_noise
    precision, information, time = 0.0, 0.0, 0.0
    for row in (first, last):
        level, noise, _ = reading(gauge, prior.bend, readings, row)
        gone, rise = readings[row, TIME] - time, level - start
        weight = gone / (noise + start_noise + wander * abs(rise))
        precision, information = precision + weight * gone, information + weight * rise
        start, start_noise, time = level, noise, readings[row, TIME]
        for serviced in range(row, last):
            if readings[serviced, TAKEN]:
                start = start + set_back(gauge, prior.bend, readings, serviced)
    return math.exp(effects.lognormal_rate(log_rate, prior.rate_spread, precision, information)[1])


@inner
def all_known(given: tuple, shaped: bool | None) -> Crack:
    """Filter a unit's readings, and set them beside its life."""
    theta, _, unit, readings = given
    grid = grid_of(unit, shaped)
    prior = _prior(given, grid)
    noise_power = 2 * (theta.noise_growth - 1 + prior.power)
    log_noise = 2 * math.log(theta.noise + 1e-6) - noise_power * prior.log_critical
    gauge = Gauge(prior.power, prior.log_critical, log_noise, noise_power)
    wander = theta.wander * theta.wander * prior.span
    pace = _pace(wander, gauge, prior, unit, readings)
    lasts = (theta.persistence + 1e-9) * prior.span / pace
    departures = theta.first_departure, theta.second_departure
    inputs = (
        prior.power,
        prior.log_critical,
        log_noise,
        noise_power,
        wander * pace,
        lasts,
        *departures,
    )
    filtered = widened(kalman_filter(narrowed(inputs), unit, readings, grid), inputs)
    return Crack(prior, filtered, pace, unit[LOWER], unit[UPPER], unit[LAST])


@inner
def margin_at(unit: Crack, belief: tuple, age: float) -> Number:
    """Give the normal score of still working at an age."""
    power, link = unit.prior.power, unit.prior.link
    start, rate, rate_variance, log_gain, gain_variance = belief
    base, regressor, past, future = ahead(unit.filtered, start, age - unit.last)
    end, level = level_of(log_gain, power), base + regressor * rate
    by_rate, by_gain, variance = regressor * rate, 1 + power * end, past + future * rate / unit.pace
    of_rate, of_gain = by_rate * by_rate * rate_variance, by_gain * by_gain * gain_variance
    total = variance + of_rate + of_gain + 1e-16
    if primal(of_rate) > 0:
        by_rate = regression.linearised(by_rate, end - level, of_rate / total)
    if primal(of_gain) > 0:
        by_gain = regression.linearised(by_gain, power * (level - end), of_gain / total)
    shared = by_rate - by_gain * link
    variance = variance + shared * shared * rate_variance + by_gain * by_gain * gain_variance
    return (end - level) / math.sqrt(variance + 1e-16)


@inner
def ending(unit: Crack, belief: tuple) -> Number:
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
def _given_start(offset: Number, unit: Crack) -> Number:
    """Give the log-likelihood for a first reading at this log offset from the typical one."""
    prior = unit.prior
    start, centre = begun(prior, offset)
    constant, precision, information = regression.given_start(unit.filtered.sums, start)
    weight, mean, variance = effects.lognormal_rate(
        centre, prior.rate_spread, precision, information
    )
    if unit.lower < 0:
        return constant + weight
    log_gain = prior.gain_share * offset + prior.link * (mean - centre)
    belief = (start, math.exp(mean), variance, log_gain, prior.gain_variance)
    return constant + weight + ending(unit, belief)


@inner
def _at_start(score: float, unit: Crack) -> Number:
    return _given_start(unit.prior.start_spread * score, unit)


_over_starts, tabulate_starts = effects.marginal(_at_start)


@inner
def _of_unit(given: Crack, settings: Settings, unit: np.ndarray) -> Number:
    prior = given.prior
    if not unit[EXACT] and primal(prior.start_spread) > 0:
        return _over_starts(given)
    term = _given_start(unit[EXACT] * prior.offset, given)
    if unit[EXACT] and settings.start_floor >= 0:
        spread = math.sqrt(prior.start_spread * prior.start_spread + settings.start_floor**2)
        term = term + regression.log_normal(prior.offset, spread) - math.log(unit[START])
    return term


def _over_cracks(shaped: bool | None) -> Callable[..., None]:
    """Make the body of a kernel."""

    @inner
    def likelihood(
        theta: ParisParameters, settings: Settings, unit: np.ndarray, readings: np.ndarray
    ) -> Number:
        return _of_unit(all_known((theta, settings, unit, readings), shaped), settings, unit)

    return over_units(likelihood, ParisParameters, Settings)


_run, _run_shaped = _over_cracks(None), _over_cracks(True)


def log_likelihood(
    theta: Pointer, settings: Pointer, units: Pointer, table: Pointer, out: Pointer, shapes: Pointer
) -> None:
    """Give each unit's log-likelihood and its slopes."""
    _run(theta, settings, units, table, out, shapes)


def shaped_log_likelihood(
    theta: Pointer, settings: Pointer, units: Pointer, table: Pointer, out: Pointer, shapes: Pointer
) -> None:
    """Do the same where there is a geometry."""
    _run_shaped(theta, settings, units, table, out, shapes)
