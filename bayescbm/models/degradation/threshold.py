"""A signal that begins at a normal `start`, and fails at a normal `threshold`.

`Wiener`, `GammaProcess` and `GeneralPath` share this indicator, and its default priors. Their
fields include `threshold`, `start`, the spreads of both, `trend` and `rising`.
"""

import math
from dataclasses import replace
from statistics import fmean
from types import ModuleType
from typing import NamedTuple

import numpy as np

from bayescbm import prior
from bayescbm.caveats import Caveat
from bayescbm.data.records import Records
from bayescbm.inference.description import Belief, Parameter
from bayescbm.inference.graph import Tensor
from bayescbm.life.degradation.crossing import TRENDS
from bayescbm.models.degradation.checks import NO_TIME_SCALE, Values
from bayescbm.models.degradation.conditions import Theta
from bayescbm.models.degradation.histories import Histories
from bayescbm.models.degradation.kernels.convention import EXACT, FIRST, START, TIME, VALUE
from bayescbm.models.degradation.kernels.trends import Settings
from bayescbm.models.degradation.process import AnyModel, Arrays, Indicator, middle
from bayescbm.prior import Prior
from bayescbm.support import checks

# For a drift along a power of age, with scatter that grows as the root of the age.
TIME_POWERS = {"drift": 1.0, "drift_spread": 1.0, "reference_age": -1.0}
TIME_POWERS |= {"diffusion": 0.5, "diffusion_spread": 0.5}


class Scales(NamedTuple):
    """Rough sizes in the data's units, from which default priors follow."""

    start: float
    threshold: float
    age: float
    rate: float  # of wear, toward the threshold
    diffusion: float
    noise: float

    @property
    def span(self) -> float:
        """The way from the start to the threshold."""
        return abs(self.threshold - self.start)


def check_options(model: AnyModel) -> None:
    """Refuse options that do not go together. The model lists `trend_names` and `curved_only`."""
    checks.one_of("trend", model.trend, model.trend_names)
    checks.one_of("rising", model.rising, (None, True, False))
    for name in model.curved_only if model.trend == "linear" else ():
        if getattr(model, name) is not None:
            raise ValueError(f"{name} is for a curved trend, such as trend='power'.")
    if checks.is_number(model.threshold) and model.threshold == model.start:
        raise ValueError(f"The threshold must differ from the start, {model.start:g}.")


def in_use(model: AnyModel, parameters: dict[str, Parameter]) -> dict[str, Parameter]:
    """Leave out the parameters that a line has no use for, if the trend is one."""
    unused = model.curved_only if model.trend == "linear" else ()
    return {name: found for name, found in parameters.items() if name not in unused}


# The default priors.


def scales(model: AnyModel, records: Records) -> Scales:
    """Read rough sizes off the data, or else off what is stated."""
    histories, early = Histories.of(records, model.measure), model.early_values(records)
    (first, last), sign, age = histories.ends, model.direction, model.usual_age(records)
    start = middle(model.start)
    if model.start is None and len(first):
        start = float(np.median(early) if early.size else sign * np.min(sign * first[:, VALUE]))
    threshold = middle(model.threshold)
    if model.threshold is None:
        failed = histories.failed
        furthest = 1.5 * np.max(sign * (last[:, VALUE] - start), initial=0.0)
        threshold = np.median(last[failed, VALUE]) if failed.any() else start + sign * furthest
    threshold = float(threshold if threshold != start else start + sign)
    lengths, rises = (last - first)[last[:, TIME] > first[:, TIME]].T
    rate = sign * float(np.median(rises / lengths)) if lengths.size else 0.0
    if rate <= 0:
        rate = middle(_belief(model, "drift")) or abs(threshold - start) / (age or 1.0)
    age = age or abs(threshold - start) / rate
    steps, changes = np.diff(histories.readings, axis=0)[np.diff(histories.owners) == 0].T
    scatter = changes - sign * rate * steps
    if scatter.size < 3 or not scatter.any():
        return Scales(start, threshold, age, rate, 0.08 * rate * math.sqrt(age), 0.02 * rate * age)
    # An exact sum does not depend on the order of the units.
    diffusion, noise = (math.sqrt(fmean(scatter**2 / x)) for x in (steps, 2))
    return Scales(start, threshold, age, rate, diffusion, noise)


def level_priors(model: AnyModel, records: Records, scales: Scales) -> dict[str, Belief]:
    """Give the default priors of the start and the threshold."""
    histories, early = Histories.of(records, model.measure), model.early_values(records)
    scatter = max(early.std() if early.size > 2 else 0.0, 0.05 * scales.span)
    found: dict[str, Belief] = {
        "threshold": prior.Normal(scales.threshold, scales.span / 3),
        "threshold_spread": spread_prior(model.threshold, 0.1 * scales.span),
        "start": prior.Normal(scales.start, scales.span / 3),
        "start_spread": spread_prior(model.start, scatter),
    }
    starts = histories.starts
    alike = model.exact_start and starts.size > 1 and not np.ptp(starts)
    if alike or (model.start is None and not len(histories.readings)):
        found |= {"start": float(starts[0]) if alike else 0.0, "start_spread": 0.0}
    return found


def drift_priors(model: AnyModel, records: Records, scales: Scales) -> dict[str, Belief]:
    """Give the default priors of a process with a drift and a diffusion."""
    stated = _belief(model, "drift")
    histories = Histories.of(records, model.measure)
    ages = histories.ends[1][:, TIME]
    reference = float(np.median(ages[ages > 0])) if ages.any() else scales.age
    return level_priors(model, records, scales) | {
        "drift": prior.LogNormal(math.log(scales.rate), 1.2),
        "drift_spread": spread_prior(stated, 0.35 * (middle(stated) or scales.rate)),
        "diffusion": prior.LogNormal(math.log(scales.diffusion), 1.2),
        "power": prior.LogNormal(0.0, 0.5),
        "reference_age": float(f"{reference:.2g}") if stated is None else 1.0,
    }


def spread_prior(centre: Belief, size: float) -> Belief:
    """Give the default for the spread about a parameter: none, if that is a known number."""
    return 0.0 if checks.is_number(centre) else prior.Gamma(2.5, 2.5 / size)


def _belief(model: AnyModel, name: str) -> Belief:
    """Give what is stated of a parameter, which this model may not have."""
    found = model.parameters().get(name)
    return None if found is None else found.belief


# Parts of a `Process`.


def life_at_mean_drift(theta: Theta) -> np.ndarray:
    """Give how long a line would take to reach the threshold."""
    return np.abs(theta["threshold"] - theta["start"]) / theta["drift"]


def settings(model: AnyModel, _forecast_from: Records | None = None) -> Settings:
    """Give the options as numbers."""
    return Settings(model.direction, model.scores_starts, TRENDS.index(model.trend))


def layout(model: AnyModel, histories: Histories) -> Arrays:
    """Give readings that rise, and each unit its origin."""
    readings, units = histories.readings * [1, model.direction], histories.units
    # Counting from each unit's first level keeps the digits of a signal far from 0.
    first = np.append(readings[:, VALUE], 0.0)[units[:, FIRST].astype(int)]
    origin = np.where(units[:, EXACT] > 0, model.direction * units[:, START], first)
    return np.column_stack([units, origin]), readings


# The indicator.


def _limit(model: AnyModel) -> float | None:
    same = model.threshold_spread in (None, 0)
    return model.threshold if same and isinstance(model.threshold, int | float) else None


def _direction(model: AnyModel) -> float:
    if model.rising is not None:
        return 1.0 if model.rising else -1.0
    falls = model.threshold is not None and middle(model.threshold) < middle(model.start)
    return -1.0 if falls else 1.0


def _settle(model: AnyModel, histories: Histories) -> AnyModel:
    first, last = histories.ends
    if model.rising is not None or not len(first):
        return model
    if model.threshold is None:
        return replace(model, rising=bool(math.fsum(last[:, VALUE] - first[:, VALUE]) >= 0))
    start = np.median(first[first[:, TIME] <= np.median(first[:, TIME]), VALUE])
    start = start if model.start is None else middle(model.start)
    return replace(model, rising=bool(middle(model.threshold) >= start))


def _at_threshold(
    _: AnyModel, theta: Theta, threshold: Tensor, own: Tensor, _xp: ModuleType
) -> Theta:
    spreads = {name: (1 - own) * x for name, x in theta.items() if name.startswith("threshold_")}
    return spreads | {"threshold": threshold}


def _progress(_: AnyModel, readings: np.ndarray, values: Values) -> np.ndarray:
    start, end = values["start"], values["threshold"]
    return (readings - start) / (end - start or math.inf)


def _reading(model: AnyModel, theta: Theta, level: np.ndarray, error: np.ndarray) -> np.ndarray:
    return model.direction * level + theta.get("noise", 0.0) * error


def _serious_caveats(model: AnyModel, records: Records) -> list[Caveat]:
    first, last = Histories.of(records, model.measure).ends
    if np.sum(model.direction * (last[:, VALUE] - first[:, VALUE])) >= 0:
        return []
    finding = (
        f"On the whole, {model.measure} moves away from the threshold, which this model rules out."
    )
    return [Caveat("misfit", finding, "Check the threshold and its units.")]


def _caveats(model: AnyModel, records: Records) -> list[Caveat]:
    histories, found = Histories.of(records, model.measure), []
    told = histories.failed | ~np.isnan(model.limits(histories))[histories.sizes > 0]
    if model.threshold is None and not told.any():
        finding = "No monitored unit has failed, so the threshold is a guess."
        found.append(Caveat("prior", finding, "State the level at which a unit fails."))
    if model.start is None and not len(histories.readings) and not records.empty:
        finding = f"With no readings and no stated start, {model.measure} is taken to begin at 0."
        found.append(Caveat("assumption", finding, "State start, if a new unit reads otherwise."))
    paces = (_belief(model, name) for name in model._process.paces)
    if not any(paces) and model.usual_age(records) is None:
        remedy = "State a prior on the drift or the life."
        found.append(Caveat("prior", NO_TIME_SCALE, remedy))
    return found


INDICATOR = Indicator(
    limit_name="threshold",
    limit=_limit,
    direction=_direction,
    exact_starts=lambda model: model.exact_start or model.is_noiseless,
    scores_starts=lambda model: isinstance(model.start, Prior) or model.start_spread != 0,
    at_threshold=_at_threshold,
    progress=_progress,
    reading=_reading,
    caveats=_caveats,
    serious_caveats=_serious_caveats,
    settle=_settle,
)
