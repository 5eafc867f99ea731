"""The Kalman filter that follows a defect's wander about its straight line, in levels."""

import math
from typing import NamedTuple

import numpy as np

from bayescbm.life.degradation.crossing import surge_memory
from bayescbm.models.degradation.kernels import regression
from bayescbm.models.degradation.kernels.convention import FIRST, STOP, TIME
from bayescbm.models.degradation.kernels.dual import Number
from bayescbm.models.degradation.kernels.regression import Sums
from bayescbm.models.degradation.paris.levels import Bend, bent, level_at, log_slowing
from bayescbm.numerics.compiling import inlined, inner

# Further columns of `readings`: the log of a smoothed reading, about which the level is taken as
# straight, and the reading's share above that.
SMOOTH, EXCESS = 2, 3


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
