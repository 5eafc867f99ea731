"""The states that a defect may be in now, given its readings and that it still works."""

import math

import numpy as np

from bayescbm.life.degradation.crossing import FIELDS, State, store
from bayescbm.models.degradation.kernels import effects, regression
from bayescbm.models.degradation.kernels.columns import EXACT
from bayescbm.models.degradation.kernels.dual import named
from bayescbm.models.degradation.kernels.operation import Request
from bayescbm.models.degradation.paris.filtering import ahead, surge_ahead
from bayescbm.models.degradation.paris.kernel import (
    ParisParameters,
    Settings,
    Unit,
    all_known,
    begun,
    survey_starts,
)
from bayescbm.models.degradation.paris.levels import level_of
from bayescbm.numerics.compiling import entry, inner

_RATE, _START, _GAP, _SURGE, _LEVEL = range(5)  # what each column of scores draws
_RUN = 4  # states that share a start, and so one survey of the rate


@inner
def _gap(score: float, unit: Unit, offset: float, now: tuple) -> tuple[float, ...]:
    """Give the rate at a score, and the level and its end now, each with its variance."""
    fleet, power, (base, lever, past, future) = unit.fleet, unit.fleet.power, now
    rate = math.exp(fleet.log_rate + power * fleet.gain_share * offset + fleet.rate_spread * score)
    end = level_of(fleet.gain_share * offset + fleet.link * fleet.rate_spread * score, power)
    level, variance = base + lever * rate, past + future * rate / unit.pace + 1e-24
    if fleet.gain_variance == 0:
        return rate, level, variance, end, 0.0
    of_gain = (1 + power * end) ** 2 * fleet.gain_variance
    borne = of_gain / (of_gain + variance)
    by_gain = regression.straightened(1 + power * end, power * (level - end), borne)
    return rate, level, variance, end, by_gain**2 * fleet.gain_variance


@inner
def _at_rate(score: float, given: tuple) -> float:
    unit, offset, now, precision, pull = given
    rate, level, variance, end, end_variance = _gap(score, unit, offset, now)
    margin = (end - level) / math.sqrt(variance + end_variance + 1e-16)
    return effects.working_at(rate, precision, pull, margin)


_, _survey_rates = effects.marginal(_at_rate)


@inner
def _state(unit: Unit, offset: float, start: float, now: tuple, scores: tuple) -> State:
    """Draw what is left once the start and the rate are known: the level, its end, the surge."""
    fleet, pace, (rate_score, gap_score, surge_score, level_score) = unit.fleet, unit.pace, scores
    rate, mean, variance, end, end_variance = _gap(rate_score, unit, offset, now)
    power, spread = fleet.power, math.sqrt(variance + end_variance)
    surprise = spread * effects.above(gap_score, (mean - end) / spread)
    level, gap = mean - surprise * variance / spread**2, end - mean + surprise
    if fleet.gain_variance > 0:  # the level given that the unit works, then its end above that
        level += level_score * math.sqrt(variance * end_variance) / spread
        reached = math.log(max(1 + power * level, 1e-12)) / power if abs(power) > 1e-9 else level
        centre = fleet.gain_share * offset + fleet.link * fleet.rate_spread * rate_score
        width = math.sqrt(fleet.gain_variance)
        end = level_of(centre + width * effects.above(gap_score, (reached - centre) / width), power)
        gap = end - level
    surge, covariance, left = surge_ahead(unit.filtered, start, rate, unit.lower - unit.last)
    surge += covariance / variance * (level - mean)
    surge += surge_score * math.sqrt(max(left - covariance**2 / variance, 0.0)) * rate / pace
    lasts, diffusion = unit.filtered.lasts * pace / rate, unit.filtered.diffusion * rate / pace
    return State(max(gap, 1e-9 * fleet.span), rate, lasts, math.sqrt(diffusion), surge, end, 1.0)


@inner
def _states(asked: Request, shaped: bool | None) -> np.ndarray:
    settings, scores = named(Settings, asked.settings, None), asked.scores
    out = np.empty((len(asked.cells), asked.each, FIELDS))
    for cell, (draw, which, first_row) in enumerate(asked.cells):
        theta, unit = named(ParisParameters, asked.thetas[draw], None), asked.units[which]
        given = theta, settings, unit, asked.readings
        fleet, filtered, pace, age, _, last = all_known(given, shaped)
        working = Unit(fleet, filtered, pace, age, math.inf, last)
        varies, run = not unit[EXACT] and fleet.start_spread > 0, _RUN if age > 0 else 1
        starts, rates = effects.blank(), effects.blank()
        if varies:
            survey_starts(working, starts)
        for at in range(asked.each):
            row, offset = first_row + at, unit[EXACT] * fleet.offset
            if varies:
                offset = fleet.start_spread * effects.pick(starts, scores[row // run, _START])
            start = begun(fleet, offset)[0]
            now = ahead(filtered, start, age - last)
            if age > 0 and (at == 0 or (varies and at % run == 0)):
                _, precision, pull = regression.given_start(filtered.sums, start)
                _survey_rates((working, offset, now, precision, pull), rates)
            rate_score = effects.pick(rates, scores[row, _RATE])
            own = (rate_score, scores[row, _GAP], scores[row, _SURGE], scores[row, _LEVEL])
            store(out, cell, at, _state(working, offset, start, now, own))
    return out


@entry
def paris_states(asked: Request) -> np.ndarray:
    """Draw the states that units may be in now."""
    return _states(asked, None)


@entry
def shaped_states(asked: Request) -> np.ndarray:
    """Do the same where there is a geometry."""
    return _states(asked, True)
