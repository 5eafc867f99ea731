"""The sampler of a defect's own variables and its state, given its readings and its life."""

import math

import numpy as np

from bayescbm.life.degradation.crossing import FIELDS, State, store, surge_memory
from bayescbm.models.degradation.kernels import effects, regression
from bayescbm.models.degradation.kernels.convention import EXACT, FIRST, STOP, Request
from bayescbm.models.degradation.kernels.dual import named
from bayescbm.models.degradation.paris.kernel import (
    Crack,
    CrackPrior,
    ParisParameters,
    Settings,
    ahead,
    all_known,
    begun,
    ending,
    margin_at,
    surge_ahead,
    tabulate_starts,
)
from bayescbm.models.degradation.paris.levels import level_of, log_size_at
from bayescbm.numerics.compiling import entry, inlined, inner

EFFECTS = ("initial", "rate", "level", "critical")
_RATE, _START, _GAP, _SURGE, _LEVEL, _GAIN = range(6)  # what each column of scores draws
_RUN = 4  # states that share a start, and so one table of the rate


@inner
def _gap(score: float, unit: Crack, offset: float, now: tuple) -> tuple[float, ...]:
    """Give the rate at a score, and the level and its end now, each with its variance."""
    prior, power, (base, regressor, past, future) = unit.prior, unit.prior.power, now
    rate = math.exp(prior.log_rate + power * prior.gain_share * offset + prior.rate_spread * score)
    end = level_of(prior.gain_share * offset + prior.link * prior.rate_spread * score, power)
    level, variance = base + regressor * rate, past + future * rate / unit.pace + 1e-24
    if prior.gain_variance == 0:
        return rate, level, variance, end, 0.0
    of_gain = (1 + power * end) ** 2 * prior.gain_variance
    borne = of_gain / (of_gain + variance)
    by_gain = regression.linearised(1 + power * end, power * (level - end), borne)
    return rate, level, variance, end, by_gain**2 * prior.gain_variance


@inlined
def _belief(prior: CrackPrior, offset: float, score: float) -> tuple[float, ...]:
    (start, centre), own = begun(prior, offset), prior.rate_spread * score
    log_gain = prior.gain_share * offset + prior.link * own
    return start, math.exp(centre + own), 0.0, log_gain, prior.gain_variance


@inner
def _at_rate(score: float, given: tuple) -> float:
    unit, offset, now, precision, information = given
    rate, level, variance, end, end_variance = _gap(score, unit, offset, now)
    if unit.upper < math.inf:
        life = ending(unit, _belief(unit.prior, offset, score))
        return rate * (information - 0.5 * precision * rate) + life
    margin = (end - level) / math.sqrt(variance + end_variance + 1e-16)
    margin = margin if unit.lower >= 0 else math.inf
    return effects.working_at(rate, precision, information, margin)


_, _tabulate_rates = effects.marginal(_at_rate)


@inner
def _state(unit: Crack, offset: float, start: float, now: tuple, scores: tuple) -> State:
    """Draw what is left once the start and the rate are known: the level, its end, the surge."""
    prior, pace, (rate_score, gap_score, surge_score, level_score) = unit.prior, unit.pace, scores
    rate, mean, variance, end, end_variance = _gap(rate_score, unit, offset, now)
    power, spread = prior.power, math.sqrt(variance + end_variance)
    wider = spread * effects.above(gap_score, (mean - end) / spread)
    level, gap = mean - wider * variance / spread**2, end - mean + wider
    if prior.gain_variance > 0:  # the level given that the unit works, then its end above that
        level += level_score * math.sqrt(variance * end_variance) / spread
        reached = math.log(max(1 + power * level, 1e-12)) / power if abs(power) > 1e-9 else level
        centre = prior.gain_share * offset + prior.link * prior.rate_spread * rate_score
        width = math.sqrt(prior.gain_variance)
        end = level_of(centre + width * effects.above(gap_score, (reached - centre) / width), power)
        gap = end - level
    surge, covariance, left = surge_ahead(unit.filtered, start, rate, unit.lower - unit.last)
    surge += covariance / variance * (level - mean)
    surge += surge_score * math.sqrt(max(left - covariance**2 / variance, 0.0)) * rate / pace
    lasts, diffusion = unit.filtered.lasts * pace / rate, unit.filtered.diffusion * rate / pace
    return State(max(gap, 1e-9 * prior.span), rate, lasts, math.sqrt(diffusion), surge, end, 1.0)


@inlined
def _with_gain(score: float, belief: tuple) -> tuple[float, ...]:
    start, rate, _, log_gain, variance = belief
    return start, rate, 0.0, log_gain + math.sqrt(variance) * score, 0.0


@inner
def _at_gain(score: float, given: tuple) -> float:
    unit, belief = given
    return ending(unit, _with_gain(score, belief))


_, _tabulate_gains = effects.marginal(_at_gain)


@inner
def _log_size(unit: Crack, belief: tuple, scores: np.ndarray) -> float:
    """Draw the true size at the last reading, as the log of its share of the typical critical."""
    filtered, power, (start, rate, _, _, _) = unit.filtered, unit.prior.power, belief
    age = effects.last_known(unit.lower, unit.upper, unit.last)
    margin = margin_at(unit, belief, max(unit.lower, unit.last))
    later = margin_at(unit, belief, age)
    _, _, past, future = ahead(filtered, start, age - unit.last)
    variance = max(past + future * rate / unit.pace, 0.0)
    score = effects.gap_score(scores[_GAP], unit.lower, unit.upper, margin, later)
    carried = filtered.lasts * surge_memory(age - unit.last, filtered.lasts)[0]
    shared = past + carried * filtered.covariance
    base, regressor, _, _ = ahead(filtered, start, 0.0)
    moved = effects.conditional_normal(
        -score * math.sqrt(variance), variance, shared, past, scores[_LEVEL]
    )
    return log_size_at(base + regressor * rate + moved, power, unit.prior.bend)


@inner
def _variables(
    unit: Crack, offset: float, rate_score: float, scores: np.ndarray, given: tuple
) -> tuple:
    """Draw the sensor's gain and the size when last read, and give all in the user's units."""
    (theta, settings, row, _), prior = given, unit.prior
    belief, score = _belief(prior, offset, rate_score), scores[_GAIN]
    if prior.gain_variance > 0 and unit.lower >= 0:
        gains = effects.standard_normal()
        _tabulate_gains((unit, belief), gains)
        score = effects.quantile(gains, score)
    belief = _, rate, _, log_gain, _ = _with_gain(score, belief)
    log_scale, log_unit = prior.log_critical, (1 - settings.indirect) * prior.log_critical
    if not row[EXACT] and row[STOP] == row[FIRST]:  # the kernel leaves out an unread gain
        log_scale += theta.critical_spread * scores[_GAIN]
    return (
        math.exp(log_unit + prior.log_initial + offset - log_gain),
        rate * math.exp(prior.power * (log_unit - log_gain)),
        math.exp(log_scale + _log_size(unit, belief, scores)),
        math.exp(log_scale + log_gain),
    )


@entry
def sample(request: Request, variables: bool | None, shaped: bool | None) -> np.ndarray:
    """Draw each defect's start and its rate, and then the rest. `shaped` is True for a geometry."""
    settings, scores = named(Settings, request.settings, None), request.scores
    size = FIELDS if variables is None else len(EFFECTS)
    out = np.empty((len(request.cells), request.each, size))
    for cell, (draw, which, first_row) in enumerate(request.cells):
        theta, unit = named(ParisParameters, request.thetas[draw], None), request.units[which]
        given = theta, settings, unit, request.readings
        crack = prior, filtered, _, lower, upper, last = all_known(given, shaped)
        age, varies = (
            effects.last_known(lower, upper, last),
            not unit[EXACT] and prior.start_spread > 0,
        )
        run = min(_RUN if age > 0 else 1, request.each)
        starts, rates = effects.standard_normal(), effects.standard_normal()
        if varies:
            tabulate_starts(crack, starts)
        for at in range(request.each):
            row, offset = first_row + at, unit[EXACT] * prior.offset
            if varies:
                offset = prior.start_spread * effects.quantile(starts, scores[row // run, _START])
            start = begun(prior, offset)[0]
            now = ahead(filtered, start, age - last)
            if age > 0 and (at == 0 or (varies and at % run == 0)):
                _, precision, information = regression.given_start(filtered.sums, start)
                _tabulate_rates((crack, offset, now, precision, information), rates)
            score = effects.quantile(rates, scores[row, _RATE])
            if variables is None:
                own = (score, scores[row, _GAP], scores[row, _SURGE], scores[row, _LEVEL])
                store(out, cell, at, _state(crack, offset, start, now, own))
            else:
                out[cell, at] = _variables(crack, offset, score, scores[row], given)
    return out
