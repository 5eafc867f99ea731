"""The likelihood and the sampler of a Wiener process with random effects.

A unit's start is integrated out in closed form, and so is its drift unless that is lognormal. Its
power and its diffusion, where those vary, are integrated out by adaptive quadrature.
"""

import math
from typing import NamedTuple

import numpy as np

from bayescbm.life.degradation.crossing import FIELDS, POWER, State, store, trend
from bayescbm.models.degradation.kernels import effects, regression, trends
from bayescbm.models.degradation.kernels.convention import (
    FIRST,
    LAST,
    LOWER,
    STOP,
    UPPER,
    VALUE,
    Pointer,
    Request,
    over_units,
)
from bayescbm.models.degradation.kernels.dual import (
    Number,
    at_least,
    log_mills,
    named,
    primal,
    relative_rise,
)
from bayescbm.models.degradation.kernels.effects import (
    LOGNORMAL,
    NORMAL,
    UNIFORM,
    conditional_normal,
    effect,
)
from bayescbm.models.degradation.kernels.trends import ORIGIN, Settings
from bayescbm.numerics.compiling import entry, inlined, inner
from bayescbm.numerics.special import LOG_ROOT_TAU, log_ndtr

EFFECTS = ("drift", "level", "start", "threshold", "diffusion", "power")
# What each column of scores draws.
_DRIFT, _POWER, _GAP, _DIFFUSION, _THRESHOLD, _LEVEL, _START = range(effects.SCORES)
_RUN = 4  # states that share a power and a diffusion, and so one table of the drift


class WienerParameters(NamedTuple):
    """The posterior variables that the kernels take."""

    threshold: Number
    threshold_spread: Number
    start: Number
    start_spread: Number
    drift: Number
    drift_spread: Number
    diffusion: Number
    diffusion_spread: Number
    power: Number
    power_spread: Number
    coupling: Number
    reference_age: Number
    noise: Number


class _Rate(NamedTuple):
    """What the readings say of a unit's rate, as in `regression.given_start`, and its prior."""

    constant: Number
    precision: Number
    information: Number
    mean: Number
    spread: Number


@inner
def summary(given: tuple, diffusion: Number) -> tuple[_Rate, tuple, tuple, tuple]:
    """Give what is known of the rate, and the gap at the last reading.

    The gap is a constant less a regressor times the rate, and has a variance. Last comes the start
    in that form, with its factor in the level.
    """
    theta, settings, unit, readings, power = given
    kind, zero = int(settings.trend), 0.0 * diffusion
    if trends.is_tabulated(unit) and unit[STOP] > unit[FIRST]:
        sums, variance = trends.interpolated(kind, power, diffusion, unit), zero
        value, one, curve = zero + readings[int(unit[STOP]) - 1, VALUE] - unit[ORIGIN], zero, zero
    else:
        noise = theta.noise * theta.noise
        sums, last, variance = trends.kalman_filter(
            kind, power, diffusion * diffusion, noise, unit, readings
        )
        value, one, curve = last
    threshold, threshold_variance, start, start_variance = trends.levels(theta, settings, unit)
    constant, precision, information, mean, slope, left = regression.over_start(
        sums, start, start_variance
    )
    factor = zero + 1
    if kind == POWER:
        factor = math.exp(
            (1 - power) * math.log(theta.reference_age) + theta.coupling * (power - theta.power)
        )
    return (
        _Rate(constant, precision, information, factor * theta.drift, factor * theta.drift_spread),
        (threshold - value - one * mean, curve - one * slope),
        (variance + one * one * left, threshold_variance),
        (mean, slope, left, one),
    )


@inner
def _over_rate(family: int, rate: _Rate) -> tuple[Number, Number, Number]:
    """Give the log-likelihood, and the rate's posterior centre and variance (of its log, if so)."""
    constant, precision, information, mean, spread = rate
    if family == LOGNORMAL:
        variance = math.log1p(spread * spread / (mean * mean))
        centre = math.log(mean) - 0.5 * variance
        weight, centre, left = effects.lognormal_rate(
            centre, math.sqrt(variance), precision, information
        )
        return constant + weight, math.exp(centre), left
    if family == UNIFORM and primal(precision * spread * spread) > 1e-3:
        estimate, error, half = (
            information / precision,
            1 / math.sqrt(precision),
            math.sqrt(3) * spread,
        )
        low, high = (mean - half - estimate) / error, (mean + half - estimate) / error
        mass = regression.log_between(high, low) + LOG_ROOT_TAU
        at_low, at_high = math.exp(-0.5 * low * low - mass), math.exp(-0.5 * high * high - mass)
        shift = at_low - at_high
        left = at_least(1 + low * at_low - high * at_high - shift * shift, 0.0)
        weight = 0.5 * information * estimate + mass + math.log(error / (2 * half))
        return constant + weight, estimate + error * shift, error * error * left
    weight, centre, left = regression.over_normal(precision, information, mean, spread * spread)
    return constant + weight, centre, left


@inner
def _ending(given: tuple, diffusion: Number, gap: tuple, age: float, exact: bool) -> Number:
    """Give the log of the chance of working at an age, or of the density of failing then.

    For a line with a normal drift this is the inverse Gaussian law with the drift integrated out.
    """
    _, settings, unit, _, power = given
    base, regressor, gap_variance, rate, rate_variance = gap
    kind, lognormal = int(settings.trend), settings.family == LOGNORMAL
    reached = trend(kind, age, power)
    regressor = regressor + reached - trend(kind, unit[LAST], power)
    variance = gap_variance + diffusion * diffusion * (age - unit[LAST] + 1e-14 * age)
    left, by_rate = base - regressor * rate, regressor
    if lognormal and primal(regressor) != 0:
        of_rate = regressor * regressor * rate * rate * rate_variance
        by_rate = regression.linearised(regressor * rate, left, of_rate / (of_rate + variance))
    spread = math.sqrt(variance + by_rate * by_rate * rate_variance)
    margin = left / spread
    moved = rate_variance * by_rate * margin / spread  # to the rate of a unit that fails then
    slope = power * reached / age if kind == POWER else 0.0 * power + 1
    drift = slope * (rate * relative_rise(moved) if lognormal else rate + moved)
    noise_speed = diffusion * diffusion / spread
    speed = drift + margin * noise_speed
    if unit[STOP] > unit[FIRST] and primal(gap_variance) > 0:
        # A reading near an uncertain threshold can turn this negative, as if the unit could not
        # have lasted. On simulated units, 0.75 came closest to an exact filter on a grid.
        softness = 0.75 * noise_speed * math.sqrt(gap_variance) / spread
        speed = regression.smoothly_positive(speed, softness)
    speed = at_least(speed, 1e-4 * (slope * abs(rate) + noise_speed))
    if exact:
        return math.log(speed / spread) - 0.5 * margin * margin - LOG_ROOT_TAU
    returned = log_mills(2 * speed / noise_speed - margin) - log_mills(-margin)
    return log_ndtr(margin) + regression.log_difference(0.0 * returned, returned)


@inner
def lived(given: tuple, diffusion: Number, gap: tuple) -> Number:
    """Give the log-likelihood of what is known of a unit's life."""
    unit, variance = given[2], gap[2]
    lower, upper, working = unit[LOWER], unit[UPPER], 0.0 * diffusion
    if lower > unit[LAST] or (lower > 0 and primal(variance) > 0):
        working = _ending(given, diffusion, gap, lower, lower == upper)
    if lower < upper < math.inf:
        working = regression.log_difference(working, _ending(given, diffusion, gap, upper, False))
    return working


@inner
def _at_diffusion(score: float, given: tuple) -> Number:
    theta, settings, _, _, _ = given
    family = int(settings.family)
    diffusion = effect(score, theta.diffusion, theta.diffusion_spread, family)
    rate, (base, regressor), (level_variance, threshold_variance), _ = summary(given, diffusion)
    term, centre, rate_variance = _over_rate(family, rate)
    gap = (base, regressor, level_variance + threshold_variance, centre, rate_variance)
    return term + lived(given, diffusion, gap)


_over_diffusions, tabulate_diffusions = effects.marginal(_at_diffusion)


@inlined
def with_power(score: float, given: tuple) -> tuple:
    """Add the power at a score to what is given."""
    theta, settings, _, _ = given
    return (*given, effect(score, theta.power, theta.power_spread, int(settings.family)))


@inner
def _at_power(score: float, given: tuple) -> Number:
    theta, _, _, _ = given
    if primal(theta.diffusion_spread) > 0:
        return _over_diffusions(with_power(score, given))
    return _at_diffusion(0.0, with_power(score, given))


_over_powers, tabulate_powers = effects.marginal(_at_power)


@inner
def _likelihood(
    theta: WienerParameters, settings: Settings, unit: np.ndarray, readings: np.ndarray
) -> Number:
    if settings.tabled and settings.trend != POWER:  # a curve's table costs more than it saves
        unit = trends.with_sums(int(settings.trend), True, unit, readings)
    given = (theta, settings, unit, readings)
    term = _over_powers(given) if primal(theta.power_spread) > 0 else _at_power(0.0, given)
    return term + trends.start_term(theta, settings, unit, 0.0)


_run = over_units(_likelihood, WienerParameters, Settings)


def log_likelihood(
    theta: Pointer, settings: Pointer, units: Pointer, table: Pointer, out: Pointer, shapes: Pointer
) -> None:
    """Give each unit's log-likelihood and its slopes."""
    _run(theta, settings, units, table, out, shapes)


@inlined
def _rate(score: float, family: int, mean: float, spread: float, ahead: bool) -> float:
    """Give a drift. For a forecast `ahead`, a normal one is cut at 0, so that every unit fails."""
    if family != NORMAL:
        return effect(score, mean, spread, family)
    if ahead:
        return max(mean + spread * effects.above(score, -mean / spread), 1e-9 * mean)
    return mean + spread * score


@inner
def _closed_rate(score: float, family: int, rate: _Rate) -> float:
    """Draw a normal or uniform drift, given readings that also show the unit to be working."""
    _, precision, information, mean, spread = rate
    if family == NORMAL:
        _, centre, variance = regression.over_normal(precision, information, mean, spread**2)
        return max(_rate(score, family, centre, math.sqrt(variance), True), 1e-9 * mean)
    if precision * spread**2 < 1e-9:
        return _rate(score, family, mean, spread, True)
    estimate, error, half = information / precision, precision**-0.5, math.sqrt(3) * spread
    low, high = (max(mean - half, 1e-6 * mean) - estimate) / error, (mean + half - estimate) / error
    return estimate + error * effects.within(score, low, high)


@inner
def _while_working(score: float, given: tuple) -> float:
    """Weigh a drift by the gap now. A state's weight then allows for paths that have come back."""
    family, known, base, regressor, width = given
    rate = _rate(score, family, known.mean, known.spread, True)
    margin = (base - regressor * rate) / width if width > 0 else math.inf
    return effects.working_at(rate, known.precision, known.information, margin)


@inner
def _given_life(score: float, known: tuple) -> float:
    """Weigh a drift by any record of the life."""
    given, diffusion, told, base, regressor, variance = known
    rate = _rate(score, int(given[1].family), told.mean, told.spread, False)
    life = lived(given, diffusion, (base, regressor, variance, rate, 0.0))
    return rate * (told.information - 0.5 * told.precision * rate) + life


_, _tabulate_working = effects.marginal(_while_working)
_, _tabulate_given_life = effects.marginal(_given_life)


@inlined
def _since_read(given: tuple, diffusion: float, age: float) -> tuple[float, float]:
    """Give the trend's rise from the last reading to an age, and the variance that is added."""
    _, settings, unit, _, power = given
    kind, last = int(settings.trend), unit[LAST]
    rise = trend(kind, age, power) - trend(kind, last, power) if age > last else 0.0
    return rise, diffusion**2 * (age - last)


@entry
def sample(request: Request, variables: bool | None) -> np.ndarray:
    """Draw each unit's power, diffusion and drift, and then its gap when its records end."""
    settings, scores, each = named(Settings, request.settings, None), request.scores, request.each
    family, sign, ahead = int(settings.family), settings.sign, variables is None
    out = np.empty((len(request.cells), each, FIELDS if ahead else len(EFFECTS)))
    for cell, (draw, which, first_row) in enumerate(request.cells):
        theta, unit = named(WienerParameters, request.thetas[draw], None), request.units[which]
        own, lower, upper = (theta, settings, unit, request.readings), unit[LOWER], unit[UPPER]
        age = effects.last_known(lower, upper, unit[LAST])
        powers, diffusions = effects.standard_normal(), effects.standard_normal()
        if theta.power_spread > 0 and age > 0:
            tabulate_powers(own, powers)
        if theta.diffusion_spread > 0 and age > 0:  # the diffusion hardly depends on the power
            tabulate_diffusions(with_power(effects.quantile(powers, 0.0), own), diffusions)
        rates, least = effects.standard_normal(), 1e-9 * abs(theta.threshold - theta.start)
        threshold = trends.levels(theta, settings, unit).threshold + unit[ORIGIN]
        gap_known = settings.tabled and age == unit[LAST] and theta.threshold_spread == 0
        closed = ahead and gap_known and family != LOGNORMAL
        tabulated = theta.drift_spread > 0 and age > 0 and not closed
        varies = theta.diffusion_spread > 0 or theta.power_spread > 0
        run = min(_RUN if tabulated else 1, each) if varies else each
        for first in range(0, each, run):
            shared = scores[(first_row + first) // run]
            given = _, _, _, _, power = with_power(effects.quantile(powers, shared[_POWER]), own)
            score = effects.quantile(diffusions, shared[_DIFFUSION])
            diffusion = effect(score, theta.diffusion, theta.diffusion_spread, family)
            rate, (base, regressor), (of_level, of_threshold), begun = summary(given, diffusion)
            (rise, of_wait), variance = _since_read(given, diffusion, age), of_level + of_threshold
            width, earlier = math.sqrt(variance + of_wait), (rise, of_wait)
            if lower < age:
                earlier = _since_read(given, diffusion, max(lower, unit[LAST]))
            earlier_width = math.sqrt(variance + earlier[1] + 1e-200)
            if tabulated:
                if variables is None:
                    _tabulate_working((family, rate, base, regressor + rise, width), rates)
                else:
                    _tabulate_given_life((given, diffusion, rate, base, regressor, variance), rates)
            for at in range(first, min(first + run, each)):
                row = first_row + at
                if closed and theta.drift_spread > 0:
                    drift = _closed_rate(scores[row, _DRIFT], family, rate)
                else:
                    score = effects.quantile(rates, scores[row, _DRIFT])
                    drift = _rate(score, family, rate.mean, rate.spread, ahead)
                when_read = base - regressor * drift
                gap, wider, higher = when_read - rise * drift, 0.0, 0.0
                if width > 0:
                    margins = (when_read - earlier[0] * drift) / earlier_width, gap / width
                    wider = width * effects.gap_score(scores[row, _GAP], lower, upper, *margins)
                    score = scores[row, _THRESHOLD]
                    higher = conditional_normal(wider, width**2, of_threshold, of_threshold, score)
                if variables is None:
                    gap, weight = max(gap + wider, least), 1.0
                    if of_wait > 0:  # nor has it crossed and come back since its last reading
                        weight = -math.expm1(-2 * max(when_read, least) * gap / of_wait)
                    end, weight = threshold + higher, max(weight, 1e-100)
                    store(out, cell, at, State(gap, drift, power, diffusion, 0.0, end, weight))
                else:  # smooth back to the level at the last reading, and from there to the start
                    (start, slope, of_start, carried), score = begun, scores[row, _LEVEL]
                    error = conditional_normal(
                        higher - wider, of_level + of_wait, of_level, of_level, score
                    )
                    score = scores[row, _START]
                    start += conditional_normal(
                        error, of_level, carried * of_start, of_start, score
                    )
                    pace = theta.reference_age ** (power - 1) if settings.trend == POWER else 1.0
                    out[cell, at] = (
                        drift * pace,
                        sign * (threshold - when_read + error),
                        sign * (start - slope * drift + unit[ORIGIN]),
                        sign * (threshold + higher),
                        diffusion,
                        power,
                    )
    return out
