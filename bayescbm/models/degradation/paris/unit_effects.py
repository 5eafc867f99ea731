"""Draws of one defect's own initial size and rate, given its readings and its life."""

import math

import numpy as np

from bayescbm.life.degradation.crossing import surge_memory
from bayescbm.models.degradation.kernels import effects, hindsight, regression
from bayescbm.models.degradation.kernels.columns import EXACT, FIRST, STOP
from bayescbm.models.degradation.kernels.dual import named
from bayescbm.models.degradation.kernels.operation import Request
from bayescbm.models.degradation.paris import kernel
from bayescbm.models.degradation.paris.filtering import ahead
from bayescbm.models.degradation.paris.kernel import Fleet, ParisParameters, Settings, Unit
from bayescbm.models.degradation.paris.levels import log_size_at
from bayescbm.numerics.compiling import entry, inlined, inner

NAMES = ("initial", "rate", "level", "critical")
_START, _RATE, _GAIN, _GAP, _LEVEL = range(5)  # what each column of scores draws


@inlined
def _belief(fleet: Fleet, offset: float, score: float) -> tuple[float, ...]:
    (start, centre), own = kernel.begun(fleet, offset), fleet.rate_spread * score
    log_gain = fleet.gain_share * offset + fleet.link * own
    return start, math.exp(centre + own), 0.0, log_gain, fleet.gain_variance


@inner
def _at_rate(score: float, given: tuple) -> float:
    unit, offset = given
    belief = start, rate, _, _, _ = _belief(unit.fleet, offset, score)
    _, precision, pull = regression.given_start(unit.filtered.sums, start)
    life = kernel.ending(unit, belief) if unit.lower >= 0 else 0.0
    return rate * (pull - 0.5 * precision * rate) + life


@inlined
def _with_gain(score: float, belief: tuple) -> tuple[float, ...]:
    start, rate, _, log_gain, variance = belief
    return start, rate, 0.0, log_gain + math.sqrt(variance) * score, 0.0


@inner
def _at_gain(score: float, given: tuple) -> float:
    unit, belief = given
    return kernel.ending(unit, _with_gain(score, belief))


_, _survey_rates = effects.marginal(_at_rate)
_, _survey_gains = effects.marginal(_at_gain)


@inner
def _log_size(unit: Unit, belief: tuple, scores: np.ndarray) -> float:
    """Draw the true size at the last reading, as the log of its share of the typical critical."""
    filtered, power, (start, rate, _, _, _) = unit.filtered, unit.fleet.power, belief
    age = hindsight.last_known(unit.lower, unit.upper, unit.last)
    margin = kernel.margin_at(unit, belief, max(unit.lower, unit.last))
    later = kernel.margin_at(unit, belief, age)
    _, _, past, future = ahead(filtered, start, age - unit.last)
    variance = max(past + future * rate / unit.pace, 0.0)
    score = hindsight.gap_score(scores[_GAP], unit.lower, unit.upper, margin, later)
    carried = filtered.lasts * surge_memory(age - unit.last, filtered.lasts)[0]
    shared = past + carried * filtered.covariance
    base, lever, _, _ = ahead(filtered, start, 0.0)
    moved = hindsight.following(
        -score * math.sqrt(variance), variance, shared, past, scores[_LEVEL]
    )
    return log_size_at(base + lever * rate + moved, power, unit.fleet.bend)


@inner
def _effects(asked: Request, shaped: bool | None) -> np.ndarray:
    settings, out = named(Settings, asked.settings, None), np.empty((len(asked.cells), len(NAMES)))
    chart = effects.blank()
    for cell, (draw, which, row) in enumerate(asked.cells):
        theta, unit = named(ParisParameters, asked.thetas[draw], None), asked.units[which]
        known = kernel.all_known((theta, settings, unit, asked.readings), shaped)
        fleet, scores = known.fleet, asked.scores[row]
        offset = unit[EXACT] * fleet.offset
        if not unit[EXACT] and fleet.start_spread > 0:
            kernel.survey_starts(known, chart)
            offset = fleet.start_spread * effects.pick(chart, scores[_START])
        _survey_rates((known, offset), chart)
        belief, score = _belief(fleet, offset, effects.pick(chart, scores[_RATE])), scores[_GAIN]
        if fleet.gain_variance > 0 and known.lower >= 0:
            _survey_gains((known, belief), chart)
            score = effects.pick(chart, score)
        belief = _, rate, _, log_gain, _ = _with_gain(score, belief)
        log_scale, log_unit = fleet.log_critical, (1 - settings.indirect) * fleet.log_critical
        if not unit[EXACT] and unit[STOP] == unit[FIRST]:  # the kernel leaves out an unread gain
            log_scale += theta.critical_spread * scores[_GAIN]
        out[cell] = (
            math.exp(log_unit + fleet.log_initial + offset - log_gain),
            rate * math.exp(fleet.power * (log_unit - log_gain)),
            math.exp(log_scale + _log_size(known, belief, scores)),
            math.exp(log_scale + log_gain),
        )
    return out


@entry
def paris_effects(asked: Request) -> np.ndarray:
    """Draw a row of `NAMES` for each cell, in the user's units."""
    return _effects(asked, None)


@entry
def shaped_effects(asked: Request) -> np.ndarray:
    """Do the same where there is a geometry."""
    return _effects(asked, True)
