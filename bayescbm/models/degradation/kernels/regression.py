"""What a unit's readings say about its start and its rate, once they have been filtered.

A Kalman filter is linear. Run over the readings, a column of ones and the trend, it turns the
likelihood into that of a regression on start and rate, whatever the number of readings.
"""

import math
from typing import NamedTuple

from bayescbm.models.degradation.kernels.dual import Number, at_least, primal, relative_rise
from bayescbm.numerics.compiling import inlined
from bayescbm.numerics.special import LOG_ROOT_TAU, log_ndtr


class Sums(NamedTuple):
    """The products of the three columns' innovations."""

    log_size: Number  # minus the log of the density's constant
    value_value: Number
    value_one: Number
    value_trend: Number
    one_one: Number
    one_trend: Number
    trend_trend: Number


@inlined
def added(sums: Sums, weight: Number, value: Number, one: Number, trend: Number) -> Sums:
    """Add one reading's innovations, whose variance is one over `weight`."""
    weighted_value, weighted_one = weight * value, weight * one
    return Sums(
        sums.log_size - 0.5 * math.log(weight) + LOG_ROOT_TAU,
        sums.value_value + weighted_value * value,
        sums.value_one + weighted_value * one,
        sums.value_trend + weighted_value * trend,
        sums.one_one + weighted_one * one,
        sums.one_trend + weighted_one * trend,
        sums.trend_trend + weight * trend * trend,
    )


@inlined
def given_start(sums: Sums, start: Number) -> tuple[Number, Number, Number]:
    """Give the log-likelihood at a rate of 0, and the rate's precision and information.

    At another rate it is higher by ``information * rate - precision * rate**2 / 2``.
    """
    misfit = sums.value_value - start * (2 * sums.value_one - start * sums.one_one)
    return (
        -sums.log_size - 0.5 * misfit,
        sums.trend_trend,
        sums.value_trend - start * sums.one_trend,
    )


@inlined
def over_start(sums: Sums, start: Number, variance: Number) -> tuple[Number, ...]:
    """Do as `given_start`, for a normal start.

    Three more numbers follow: the start's posterior mean at a rate of 0, how that falls with the
    rate, and its posterior variance.
    """
    constant, precision, information = given_start(sums, start)
    growth, push = 1 + variance * sums.one_one, sums.value_one - start * sums.one_one
    left = variance / growth
    return (
        constant + 0.5 * (left * push * push - math.log(growth)),
        precision - left * sums.one_trend * sums.one_trend,
        information - left * push * sums.one_trend,
        start + left * push,
        left * sums.one_trend,
        left,
    )


@inlined
def over_normal(
    precision: Number, information: Number, mean: Number, variance: Number
) -> tuple[Number, Number, Number]:
    """Integrate out a normal rate. Give the gain in log-likelihood, and its mean and variance."""
    shrink = 1 / (1 + variance * precision)
    weight = shrink * (
        mean * (2 * information - precision * mean) + variance * information * information
    )
    return (
        0.5 * (weight + math.log(shrink)),
        shrink * (mean + variance * information),
        shrink * variance,
    )


@inlined
def log_normal(offset: Number, spread: Number) -> Number:
    """Give the log density of a normal variable at an offset from its mean."""
    score = offset / spread
    return -0.5 * score * score - math.log(spread) - LOG_ROOT_TAU


@inlined
def log_difference(larger: Number, smaller: Number) -> Number:
    """Give the log of the difference of two chances, from their logs."""
    return larger + math.log(-math.expm1(-at_least(larger - smaller, 1e-200)))


@inlined
def log_between(high: Number, low: Number) -> Number:
    """Give the log of the chance that a standard normal variable lies between two scores."""
    if primal(low) > 0:
        return log_difference(log_ndtr(-low), log_ndtr(-high))
    return log_difference(log_ndtr(high), log_ndtr(low))


@inlined
def smoothly_positive(x: Number, softness: Number) -> Number:
    """Give ``max(x, 0)``, with its corner rounded over a width of about `softness`."""
    return 0.5 * (x + math.sqrt(x * x + softness * softness))


@inlined
def linearised(median: Number, change: Number, share: Number) -> Number:
    """Give the factor that turns a lognormal variable's log spread into a normal spread.

    The variable has a `share` of the variance of some sum, and so bears that share of a `change`
    in the sum. The factor is the slope of the chord of exp over that move, which makes the normal
    score exact when the share is 1.
    """
    ratio, softness = 1 + share * change / median, 0.3 * (1 - share) + 1e-3
    return median * relative_rise(math.log(smoothly_positive(ratio, softness) + 1e-12))
