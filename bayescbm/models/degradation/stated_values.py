"""Checks of what the user stated: the threshold, and any other parameter.

A fit bends what it is free to learn around a wrong value, so its residuals may look sound, or point
at something else. Here the likelihood is maximised with the stated values and without them, and
the two are compared by Wilks's test.
"""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Collection
from contextlib import suppress
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from bayescbm.caveats import Caveat
from bayescbm.data.records import Records
from bayescbm.inference.findings import Finding, traced
from bayescbm.inference.fit import Fit
from bayescbm.life.degradation.crossing import GAMMA
from bayescbm.models.degradation import likelihood, pooling
from bayescbm.models.degradation.checks import ALARM, Values
from bayescbm.models.degradation.conditions import OWN
from bayescbm.models.degradation.courses import covariates_seen
from bayescbm.models.degradation.histories import Histories
from bayescbm.models.degradation.kernels.convention import (
    EXACT,
    LAST,
    LOWER,
    UPPER,
    VALUE,
)
from bayescbm.models.degradation.process import AnyModel, middle
from bayescbm.prior import Prior, Support
from bayescbm.support.labels import in_words
from bayescbm.support.text import counted, number

type Ranges = dict[str, tuple[float, float]]

# Errors below these change little, however surely a large fleet shows them.
_LEAST_ERROR, _LEAST_SHIFT = 0.1, 0.05  # of a value; of the way from the start to the threshold
_WELL_OFF, _NOISES = 0.1, 4.0  # for one unit: a share of that way, plus deviations of the noise
_PRIOR_TAIL = 0.001
_FORM = {"healthy", "trend", "scatter", "lives"}  # the checks that take the values as they are
_LEVELS = ("threshold", "threshold_spread", "start", "start_spread")
# A spread of 0 is tested too, from this share of its size. Other zeros choose a simpler model.
_FROM_ZERO = {"drift_spread": 0.2, "rate_spread": 0.2, "life_spread": 0.2, "threshold_spread": 0.05}
# The kernels crawl at absurd values, so the search keeps within so many logs, or sizes, of the fit.
_NEAR, _FAR = 3.0, 9.0  # the latter for values that a mistake in their units can put far out
_ROUNDS, _NUDGE, _IMPOSSIBLE = 8, 1e-6, -1e4


class Likelihood:
    """The log-likelihood of a fit's records, near some `values` of its parameters."""

    def __init__(self, model: AnyModel, histories: Histories, values: Values) -> None:
        self.model, self.values = model, values
        arrays = likelihood.inputs(model, histories).arrays
        given = "settings", "units", "table", *likelihood.COURSES
        self._given = [arrays[name] for name in given if name in arrays]
        self._names = likelihood.theta_names(model, arrays)
        self._weights = np.append(histories.count, -histories.count[arrays["late"]])
        self._conditions = dict(arrays)
        if histories.groups is not None:  # their speeds stay as they were fitted
            self._conditions["group"] = pooling.of_units(likelihood.with_entries(histories), values)
        self._supports = {name: x.support for name, x in model.parameters().items()}
        self._spreads = dict(
            zip(model._acceleration.coefficients, _spreads(histories), strict=True)
        )
        self.all_own = not np.isnan(histories.conditions[histories.sizes > 0, OWN]).any()

    def size(self, name: str) -> float:
        """Give a large change in a parameter that may be 0."""
        if name in _LEVELS or re.fullmatch("healthy_level|(start|threshold)_on_(life|shape)", name):
            return _way_length(self.model, self.values)
        return self.values["drift"] if name == "drift_spread" else 1 / self._spreads.get(name, 1.0)

    def is_logged(self, name: str) -> bool:
        """Tell whether a parameter is measured by ratios."""
        return self._supports[name] in (Support.POSITIVE, Support.NON_NEGATIVE)

    def anywhere(self, name: str) -> tuple[float, float]:
        """Give the range of a parameter that is left free."""
        if self._supports[name] is Support.UNIT:
            return 0.0, 1.0
        if not self.is_logged(name):
            reach = _NEAR * self.size(name)
            return self.values[name] - reach, self.values[name] + reach
        centre = self.values[name] or self.size(name)
        far = name in self.model._process.time_powers or name in ("noise", "healthy_noise")
        return centre * math.exp(-_FAR), centre * math.exp(_FAR if far else _NEAR)

    @np.errstate(all="ignore")
    def maximum(self, start: Values, ranges: Ranges) -> tuple[float, Values]:
        """Give the greatest log-likelihood within these ranges, and the values that have it."""
        start = start | {
            name: float(np.clip(start[name] or _FROM_ZERO.get(name, 0) * self.size(name), *ends))
            for name, ends in ranges.items()
        }
        names = [name for name, (low, high) in ranges.items() if low < high]
        logged = np.array([self.is_logged(name) for name in names], dtype=bool)
        sizes = np.where(logged, 1.0, [self.size(name) for name in names])

        def values_at(point: np.ndarray) -> dict:
            return start | dict(
                zip(names, np.where(logged, np.exp(point), point * sizes).T, strict=True)
            )

        def terms(point: np.ndarray) -> tuple[float, np.ndarray]:
            nudged = point + _NUDGE * np.eye(len(names) + 1, len(names), -1)
            return self._terms(values_at(nudged), len(nudged))

        def loss(step: np.ndarray, origin: np.ndarray, scale: np.ndarray) -> tuple:
            total, slopes = terms(origin + step * scale)
            return -total, -(slopes @ self._weights) * scale

        rows = np.array([(start[x], *ranges[x]) for x in names]).reshape(-1, 3).T
        point, low, high = np.where(logged, np.log(rows), rows / sizes)
        best, slopes = terms(point)
        stride = np.where(logged, 1.5, 0.5)
        # The units' own slopes give the curvature roughly, and better as the top is neared.
        for _ in range(_ROUNDS if names else 0):
            scale = (slopes**2 @ np.abs(self._weights) + 4) ** -0.5
            found = optimize.minimize(
                loss,
                0 * point,
                (point, scale),
                "SLSQP",
                jac=True,
                bounds=optimize.Bounds(
                    *(np.array([low, high]) - point).clip(-stride, stride) / scale
                ),
                options={"ftol": 0.005, "maxiter": 25},
            )
            gain = -found.fun - best
            if gain > 0:
                point = np.clip(point + found.x * scale, low, high)
                best, slopes = terms(point)
            if not gain > 0.5:
                break
        return best, {name: float(x) for name, x in values_at(point).items()}

    def _terms(self, values: dict, count: int) -> tuple[float, np.ndarray]:
        """Give the total at the first of some values, and each unit's slope toward the others."""
        model, given, process = self.model, self._conditions, self.model._process
        theta = dict.fromkeys(model._process.padded, 0.0) | values
        theta = model._wear._with_implied(
            {name: np.broadcast_to(x, count)[:, None] for name, x in theta.items()}
        )
        if self.all_own:  # then the fleet's threshold stands for an error in all of theirs
            error = theta[model.limit_name] - self.values[model.limit_name]
            given = given | {"thresholds": given["thresholds"] + error}
        theta = model._acceleration.apply(theta, given, np)
        thetas = np.stack(np.broadcast_arrays(*map(theta.get, self._names)), axis=-1)
        first = thetas[0] if thetas.shape[1] == len(self._weights) else thetas[0, 0]
        out = likelihood.terms(process.kernels, process.regrows, first, *self._given)
        slopes = ((thetas[1:] - thetas[0]) / _NUDGE * np.nan_to_num(out[:, 1:])).sum(axis=-1)
        possible = np.isfinite(out[:, 0])
        total = np.where(possible, self._weights * out[:, 0], _IMPOSSIBLE * np.abs(self._weights))
        return float(total.sum()), np.where(possible & np.isfinite(slopes), slopes, 0.0)


class Refutation(NamedTuple):
    """The parameters that were tested, those that the records refute, and the best values."""

    tested: Collection[str]
    refuted: list[str]
    values: Values


def _refutation(
    model: AnyModel, stated: AnyModel, histories: Histories, values: Values
) -> Refutation:
    """Free all that was stated. If that fits far better, put back what is not to blame."""
    if not histories.sizes.any():
        return Refutation((), [], values)
    surface = Likelihood(model, histories, values)
    held = _stated_ranges(model, stated, histories, surface)
    if not held:
        return Refutation((), [], values)
    free = {
        name: surface.anywhere(name) for name in (*model.priors(), *held) if name != "speed_spread"
    }
    # Bartlett's correction for a normal mean is 3 / (2 n). Twice that allows for other parameters.
    inflation = 1 + 3 / np.count_nonzero(histories.sizes)

    def is_clear(gain: float, freed: int) -> bool:
        return bool(2 * gain / inflation > special.chdtri(freed, ALARM))

    low, as_stated = surface.maximum(values, free | held)
    top, best = surface.maximum(as_stated, free)
    if not is_clear(top - low, len(held)):
        return Refutation(held, [], values)
    # Most often one value is wrong. Where either of two could be, the last in this order is.
    likeliest = [x for x in ("onset", *model._process.paces, model.limit_name) if x in held]
    alone = {x: surface.maximum(as_stated, free | held | {x: free[x]}) for x in likeliest}
    starts, blamed = [as_stated], dict(held)
    if alone:
        name = max(alone, key=lambda x: alone[x][0])
        height, found = alone[name]
        top, best = max((top, best), surface.maximum(found, free), key=itemgetter(0))
        starts.append(found)
        if len(held) == 1 or not is_clear(top - height, len(held) - 1):
            top, best, blamed, free = height, found, {name: held[name]}, free | held
    for name in sorted(blamed, key=lambda x: likeliest.index(x) if x in likeliest else -1):
        ranges = free | {name: held[name]}
        tries = (surface.maximum(x, ranges) for x in (best, *starts))
        if nearly := next((x for x in tries if not is_clear(top - x[0], 1)), None):
            (top, best), free = nearly, ranges
            del blamed[name]
    refuted = [name for name, ends in blamed.items() if _matters(surface, name, best[name], ends)]
    return Refutation(held, refuted, best)


def _stated_ranges(
    model: AnyModel, stated: AnyModel, histories: Histories, surface: Likelihood
) -> Ranges:
    """Give the range that each stated parameter is held to. A number's has no width."""
    given, limit, found = stated.parameters(), model.limit_name, {}
    testable_at_zero = ("start", *model._acceleration.coefficients)
    for name, (belief, _) in model.parameters().items():
        of_limit = name in (limit, f"{limit}_spread")
        if name in ("reference_age", "speed_spread") or (of_limit and not histories.failed.any()):
            continue
        value = surface.values[name]
        if isinstance(belief, Prior):
            if given[name].belief is not None:
                low, high = belief.distribution().ppf([_PRIOR_TAIL, 1 - _PRIOR_TAIL])
                least, most = surface.anywhere(name)
                found[name] = max(min(low, value), least), min(max(high, value), most)
        elif name in (*_FROM_ZERO, limit) or (
            given[name].belief is not None and (value or name in testable_at_zero)
        ):
            found[name] = value, value
    # Where wear never heals, one common start cannot pass any reading: its likelihood is irregular.
    never_heals = model._wear._process.passage(model._wear)[0] == GAMMA
    if not model.scores_starts and (never_heals or histories.units[:, EXACT].any()):
        found.pop("start", None)  # exact readings of it are tested by `_other_start`
    if surface.all_own:
        found.pop(f"{limit}_spread", None)
    return found


def _matters(surface: Likelihood, name: str, value: float, ends: tuple[float, float]) -> bool:
    nearest = float(np.clip(value, *ends))
    if name in _LEVELS or name == surface.model.limit_name:
        return abs(value - nearest) > _LEAST_SHIFT * surface.size("threshold")
    size = nearest if surface.is_logged(name) and nearest else surface.size(name)
    return abs(value - nearest) > _LEAST_ERROR * size


def _way_length(model: AnyModel, values: Values) -> float:
    """Give the change in the signal over a usual life."""
    return abs(values[model.limit_name] - values.get("start", 0.0)) or 1.0


def _spreads(histories: Histories) -> np.ndarray:
    spreads = covariates_seen(histories).std(axis=0)
    return np.where(spreads > 0, spreads, 1.0)


# The findings.


def examine(fit: Fit, form: Callable[[Values], list[Finding]]) -> list[Finding]:
    """Add these checks to those of the model's `form`, and trace each failure to its cause."""
    model: AnyModel = fit.model
    values, recorded = model.medians(fit.posterior), model.recorded(fit.records)
    found = _refutation(model, fit.stated, model.histories(fit.records), values)
    plain = _contradicted(model, fit.records, values, found)
    limit = plain or _of_threshold(model, found, recorded)
    findings = _of_parameters(model, found, _other_start(model, recorded, values)) + form(values)
    known = ~np.isnan(model.limits(recorded)[recorded.sizes > 0])
    if limit or model.limit_name in found.tested or (known & recorded.failed).any():
        text = limit or "Units failed at about the stated level."
        findings.insert(0, Finding("threshold", not limit, text))
    # A misfit that remains at the best values is of the model's form, and may itself distort them.
    remains = {x.check for x in form(found.values) if not x.passed} if found.refuted else set()
    remains.discard("lives")
    of_shape = remains - {"scatter"}
    symptoms = {"threshold": _FORM - of_shape, "parameters": _FORM - remains, "trend": {"lives"}}
    # An early onset can pass a drifting healthy stage off as wear, so that finding always stands.
    symptoms["parameters"] -= {"healthy"}
    if plain:
        symptoms["threshold"] = symptoms["threshold"] - {"healthy"} | {"parameters"}
    paces = set(found.refuted) & set(model._process.paces)
    gross = any(not 0.4 < found.values[x] / values[x] < 2.5 for x in paces)  # no bend explains it
    for check in remains:
        symptoms[check] = {"lives"}
        if not gross:
            symptoms[check].add("parameters")
        if check in of_shape and not plain and _was_reached(model, recorded, values):
            symptoms[check].add("threshold")
    # A test that leans on a wrong form or a wrong threshold means nothing, and is left out.
    return [
        after
        for before, after in zip(findings, traced(findings, symptoms), strict=True)
        if after == before or (after.check in _FORM and after.finding != limit)
    ]


def _contradicted(
    model: AnyModel, records: Records, values: Values, found: Refutation
) -> Caveat | None:
    """Find units that were read well short of a known limit at failure, or at work well past it.

    The likelihood does not see these, since it takes a known limit's word over a recorded life.
    """
    recorded = model.recorded(records)
    sign, limits, span = model.direction, model.limits(recorded), _way_length(model, values)
    theta = defaultdict(float, values)
    read = model._indicator.reading(model._wear, theta, np.zeros(2), np.arange(2.0))
    margin = _WELL_OFF * span + _NOISES * abs(read[1] - read[0])
    told = (recorded.units[:, LOWER] >= 0) & (recorded.sizes > 0) & ~np.isnan(limits)
    short, past, errors, failed = 0, 0, [], []
    for unit in np.flatnonzero(told):
        lower, upper, last = recorded.units[unit, [LOWER, UPPER, LAST]]
        ages, levels = recorded.of_unit(unit).T
        beyond = sign * (levels - limits[unit])
        worked = (ages <= lower) & (ages < upper)
        ran_past = beyond[worked].max(initial=-np.inf) > margin
        fell_back = _NOISES * values.get("diffusion", 0.0) * math.sqrt(max(last - upper, 0.0))
        fell_short = last >= upper and beyond.max() < -margin - fell_back
        short, past = short + fell_short, past + ran_past
        if upper < np.inf or ran_past:
            errors.append(
                _carried_on(ages, beyond, (lower + upper) / 2 if upper < np.inf else last)
            )
            failed.append(upper < np.inf)
    if not short + past:
        return None
    # A unit that still works shows only the least that its threshold can be.
    error = float(np.median(np.array(errors)[failed]) if any(failed) else max(errors))
    own, usual = np.ptp(limits[told]) > 0, float(limits[told][0])
    seen_failing = (recorded.units[told, LAST] >= recorded.units[told, UPPER]).any()
    # A straight line understates how far a curve goes on. One odd record is not enough for this.
    backed = past > 1 or error > _LEAST_SHIFT * span or model.limit_name in found.refuted
    further = past > short and backed
    if further and any(failed) and usual == model.limit and not (own or seen_failing):
        with suppress(ValueError):  # a crack's geometry may end short of that
            error = sign * (_further_limit(model, records, values) - usual)
    limit = "their own thresholds" if own else f"the {_term(model)} of {usual:g}"
    level = _level(usual, sign * error, own)
    finding = " ".join(
        f"{counted(count, 'unit')} {did} {limit}."
        for count, did in (
            (short, "failed while reading well short of"),
            (past, "went on working well past"),
        )
        if count
    )
    if not any(failed):
        finding += f" None has failed, and {model.measure} has reached {level}."
        remedy = "State one beyond that, unless it is a limit of your own that units overran."
    elif abs(error) > _LEAST_SHIFT * span:
        finding += f" Units failed with {model.measure} at {level}."
        remedy = _restate(model, usual + sign * error, own)
    else:
        finding += " The usual unit did fail there."
        remedy = f"Check those units' records. If they are right, try {_vary(model)}."
    return Caveat("threshold", finding, remedy)


def _further_limit(model: AnyModel, records: Records, values: Values) -> float:
    """Estimate a limit that lies past all readings, along the process's own curve."""
    name, sign = model.limit_name, model.direction
    furthest = (sign * model.recorded(records).readings[:, VALUE]).max()
    values = values | {name: float(sign * (furthest + _LEAST_SHIFT * _way_length(model, values)))}
    model = model.with_parameters({name: values[name]})
    surface = Likelihood(model, model.histories(records), values)
    free = {*model.priors(), name, *{"threshold_spread"} & set(model.parameters())}
    return surface.maximum(values, {x: surface.anywhere(x) for x in sorted(free)})[1][name]


def _carried_on(ages: np.ndarray, levels: np.ndarray, age: float) -> float:
    """Give a unit's level at an age, at the pace of its latest readings if that is after them."""
    first = max(len(ages) - max(len(ages) // 8, 1) - 1, 0)
    if age <= ages[-1] or ages[first] == ages[-1]:
        return float(np.interp(age, ages, levels))
    return levels[-1] + (age - ages[-1]) * (levels[-1] - levels[first]) / (ages[-1] - ages[first])


def _of_threshold(model: AnyModel, found: Refutation, recorded: Histories) -> Caveat | None:
    """Say where units failed, if the likelihood refutes the stated threshold or its spread."""
    name, level = model.limit_name, found.values[model.limit_name]
    belief, spread = model.parameters()[name].belief, found.values.get(f"{name}_spread", 0.0)
    own = not np.isnan(thresholds := recorded.conditions[recorded.sizes > 0, OWN]).any()
    if name in found.refuted:
        error, own = level - middle(belief), own and np.ptp(thresholds) > 0
        finding = (
            f"Units failed with {model.measure} at {_level(middle(belief), error, own)}"
            f"{'' if own else f', and the {_term(model)} is stated as {_stated(belief)}'}. "
            f"Forecasts come out too {'long' if model.direction * error < 0 else 'short'}."
        )
        return Caveat("threshold", finding, _restate(model, level, own))
    if f"{name}_spread" in found.refuted:
        finding = (
            f"Units do not all fail at the {_term(model)}, as far as {name}_spread allows: their "
            f"levels at failure have a spread of about {number(spread, 2)}."
        )
        return Caveat("threshold", finding, f"To allow for that, try {_vary(model)}.")
    return None


def _of_parameters(model: AnyModel, found: Refutation, other_start: Values) -> list[Finding]:
    """Name the other stated values that the records refute, with what they show instead."""
    of_limit = (model.limit_name, f"{model.limit_name}_spread")
    wrong = {name: found.values[name] for name in found.refuted if name not in of_limit}
    wrong |= other_start
    if not wrong:
        text = "The readings agree with the stated values."
        return [Finding("parameters", True, text)] if set(found.tested) - set(of_limit) else []
    finding = " ".join(
        f"The readings put {in_words(name)} at about {number(value, 2)}, and the model has "
        f"{name} as {_stated(model.parameters()[name].belief)}."
        for name, value in wrong.items()
    )
    remedy = (
        f"Check {'that value and its' if len(wrong) == 1 else 'those values and their'} units, "
        f"or try leaving {' and '.join(wrong)} to be learnt."
    )
    if "drift_spread" in wrong and "drift" not in wrong and model._wear.drift_spread == 0:
        remedy = "Try a prior on drift_spread, or leave the drift to be learnt."
    return [Finding("parameters", False, Caveat("misfit", finding, remedy))]


def _other_start(model: AnyModel, recorded: Histories, values: Values) -> Values:
    """Test one known start against exact readings of it, which the likelihood does not score."""
    name, starts = "start" if "start" in values else "initial", recorded.starts
    if model.scores_starts or not starts.size or model.prepared(recorded).starts.size:
        return {}
    way = model._indicator.progress(model._wear, starts, values)
    known = name == "start" or not model._wear.indirect
    return {name: float(np.median(starts))} if known and abs(np.median(way)) > _WELL_OFF else {}


def _was_reached(model: AnyModel, recorded: Histories, values: Values) -> bool:
    """Tell whether any unit was read close to the limit."""
    limits = np.nan_to_num(recorded.conditions[:, OWN], nan=values[model.limit_name])
    short = model.direction * (limits[recorded.owners] - recorded.readings[:, VALUE])
    return bool((short < _WELL_OFF * _way_length(model, values)).any())


def _term(model: AnyModel) -> str:
    return in_words(model.limit_name).removeprefix("the ")


def _stated(belief: Prior | float) -> str:
    return f"about {number(middle(belief))}" if isinstance(belief, Prior) else f"{belief:g}"


def _level(limit: float, error: float, own: bool) -> str:
    if own:
        return f"about {number(abs(error), 2)} {'above' if error > 0 else 'below'} their thresholds"
    return f"about {_rounded(limit + error, error)}"


def _rounded(level: float, error: float) -> str:
    """Keep enough digits to tell a level from the stated one, though both are far from 0."""
    return number(level, max(3, 2 + int(math.log10(abs(level / (error or 1.0)) + 1))))


def _restate(model: AnyModel, level: float, own: bool) -> str:
    if own:
        return "Move the values in the column `threshold` by as much."
    error = level - middle(model.parameters()[model.limit_name].belief)
    value = _rounded(level, error).replace(",", "")
    return f"State {model.limit_name}={value}, or try {_vary(model)}."


def _vary(model: AnyModel) -> str:
    if model.limit_name == "critical":
        return "a prior on critical, or each unit's own in a column `threshold`"
    return "leaving the threshold and its spread to be learnt"
