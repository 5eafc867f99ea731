"""What the models of a signal that rises or falls to a threshold share."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from statistics import fmean
from types import ModuleType
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayescbm import prior
from bayescbm.data.records import Records
from bayescbm.inference.description import Belief, Parameter, parameter
from bayescbm.inference.graph import Tensor
from bayescbm.inference.model import Table
from bayescbm.life.degradation.crossing import TRENDS
from bayescbm.models.degradation.base import middle
from bayescbm.models.degradation.checks import Values
from bayescbm.models.degradation.forecasts import Arrays, Theta
from bayescbm.models.degradation.histories import Histories
from bayescbm.models.degradation.kernels.columns import EXACT, FIRST, START, TIME, VALUE
from bayescbm.models.degradation.kernels.trends import Settings
from bayescbm.models.degradation.process import Process
from bayescbm.prior import Support
from bayescbm.support import checks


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


@dataclass(frozen=True)
class Threshold(Process):
    """A family whose signal begins at a normal `start`, and fails at a normal `threshold`."""

    threshold: Belief = parameter(Support.REAL)
    trend: str = "linear"
    _: KW_ONLY
    threshold_spread: Belief = parameter(Support.NON_NEGATIVE)
    start: Belief = parameter(Support.REAL)
    start_spread: Belief = parameter(Support.NON_NEGATIVE)
    rising: bool | None = None

    limit_name = "threshold"
    trend_names: ClassVar[tuple[str, ...]] = TRENDS[:2]
    curved_only: ClassVar[tuple[str, ...]]  # the parameters that a line has no use for

    def __post_init__(self) -> None:
        checks.one_of("trend", self.trend, self.trend_names)
        checks.one_of("rising", self.rising, (None, True, False))
        super().__post_init__()
        if self.trend == "linear":
            stated = super().parameters()
            for name in (name for name in self.curved_only if stated[name].belief is not None):
                raise ValueError(f"{name} is for a curved trend, such as trend='power'.")
        if checks.is_number(self.threshold) and self.threshold == self.start:
            raise ValueError(f"The threshold must differ from the start, {self.start:g}.")

    @property
    def limit(self) -> float | None:
        same = self.threshold_spread in (None, 0)
        return self.threshold if same and isinstance(self.threshold, int | float) else None

    @property
    def scores_starts(self) -> bool:
        return isinstance(self.start, prior.Prior) or self.start_spread != 0

    @property
    def direction(self) -> float:
        if self.rising is not None:
            return 1.0 if self.rising else -1.0
        falls = self.threshold is not None and middle(self.threshold) < middle(self.start)
        return -1.0 if falls else 1.0

    @property
    def trend_code(self) -> int:
        return TRENDS.index(self.trend)

    def at_threshold(
        self, theta: dict[str, Tensor], threshold: Tensor, own: Tensor, xp: ModuleType
    ) -> dict[str, Tensor]:
        doubts = {name: (1 - own) * x for name, x in theta.items() if name.startswith("threshold_")}
        return doubts | {"threshold": threshold}

    def parameters(self) -> dict[str, Parameter]:
        unused = self.curved_only if self.trend == "linear" else ()
        return {name: found for name, found in super().parameters().items() if name not in unused}

    def settled(self, histories: Histories) -> Self:
        model, (first, last) = super().settled(histories), histories.ends
        if self.rising is not None or not len(first):
            return model
        if model.threshold is None:
            return replace(model, rising=bool(math.fsum(last[:, VALUE] - first[:, VALUE]) >= 0))
        start = np.median(first[first[:, TIME] <= np.median(first[:, TIME]), VALUE])
        start = start if self.start is None else middle(self.start)
        return replace(model, rising=bool(middle(model.threshold) >= start))

    def prepared(self, histories: Histories) -> Histories:
        return histories.with_exact_starts() if self.is_noiseless else super().prepared(histories)

    def failure_ages(self, readings: pd.DataFrame) -> pd.Series:
        plain = replace(self, covariates=(), coefficients={}, reference=None)
        settled = plain.settled(plain.recorded(plain.tables(None, readings)))
        return super(Threshold, settled).failure_ages(readings)

    def scales(self, records: Records) -> Scales:
        """Read rough sizes off the data, or else off what is stated."""
        histories, early = Histories.of(records, self.measure), self.early_values(records)
        (first, last), sign, age = histories.ends, self.direction, self.usual_age(records)
        start = middle(self.start)
        if self.start is None and len(first):
            start = float(np.median(early) if early.size else sign * np.min(sign * first[:, VALUE]))
        threshold = middle(self.threshold)
        if self.threshold is None:
            failed = histories.failed
            furthest = 1.5 * np.max(sign * (last[:, VALUE] - start), initial=0.0)
            threshold = np.median(last[failed, VALUE]) if failed.any() else start + sign * furthest
        threshold = float(threshold if threshold != start else start + sign)
        lengths, rises = (last - first)[last[:, TIME] > first[:, TIME]].T
        rate = sign * float(np.median(rises / lengths)) if lengths.size else 0.0
        if rate <= 0:
            rate = middle(self._belief("drift")) or abs(threshold - start) / (age or 1.0)
        age = age or abs(threshold - start) / rate
        steps, changes = np.diff(histories.readings, axis=0)[np.diff(histories.owners) == 0].T
        scatter = changes - sign * rate * steps
        if scatter.size < 3 or not scatter.any():
            return Scales(
                start, threshold, age, rate, 0.08 * rate * math.sqrt(age), 0.02 * rate * age
            )
        # An exact sum does not depend on the order of the units.
        diffusion, noise = (math.sqrt(fmean(scatter**2 / x)) for x in (steps, 2))
        return Scales(start, threshold, age, rate, diffusion, noise)

    def level_priors(self, records: Records, scales: Scales) -> dict[str, Belief]:
        """Give the default priors of the start and the threshold."""
        histories, early = Histories.of(records, self.measure), self.early_values(records)
        scatter = max(early.std() if early.size > 2 else 0.0, 0.05 * scales.span)
        found: dict[str, Belief] = {
            "threshold": prior.Normal(scales.threshold, scales.span / 3),
            "threshold_spread": spread_prior(self.threshold, 0.1 * scales.span),
            "start": prior.Normal(scales.start, scales.span / 3),
            "start_spread": spread_prior(self.start, scatter),
        }
        starts = histories.starts
        alike = self.exact_start and starts.size > 1 and not np.ptp(starts)
        if alike or (self.start is None and not len(histories.readings)):
            found |= {"start": float(starts[0]) if alike else 0.0, "start_spread": 0.0}
        return found

    def drift_priors(self, records: Records, scales: Scales) -> dict[str, Belief]:
        """Give the default priors that the two processes share."""
        stated = self._belief("drift")
        histories = Histories.of(records, self.measure)
        ages = histories.ends[1][:, TIME]
        reference = float(np.median(ages[ages > 0])) if ages.any() else scales.age
        return self.level_priors(records, scales) | {
            "drift": prior.LogNormal(math.log(scales.rate), 1.2),
            "drift_spread": spread_prior(stated, 0.35 * (middle(stated) or scales.rate)),
            "diffusion": prior.LogNormal(math.log(scales.diffusion), 1.2),
            "power": prior.LogNormal(0.0, 0.5),
            "reference_age": float(f"{reference:.2g}") if stated is None else 1.0,
        }

    def mle(self, lives: Table = None, readings: Table = None) -> dict[str, Any]:
        # The drift of a power trend means nothing without the age that it refers to.
        ready = self.ready_for(self.tables(lives, readings))
        fixed = {"reference_age": ready._belief("reference_age")}
        if fixed["reference_age"] is None:
            return super().mle(lives, readings)
        return super(Threshold, self.with_parameters(fixed)).mle(lives, readings) | fixed

    def warnings(self, records: Records, posterior: xr.Dataset) -> list[str]:
        first, last = Histories.of(records, self.measure).ends
        if np.sum(self.direction * (last[:, VALUE] - first[:, VALUE])) >= 0:
            return []
        return [
            f"On the whole, {self.measure} moves away from the threshold, which this model "
            "rules out. Check the threshold and its units."
        ]

    def remarks(self, records: Records, posterior: xr.Dataset) -> list[str]:
        histories, found = Histories.of(records, self.measure), super().remarks(records, posterior)
        told = histories.failed | ~np.isnan(self.limits(histories))[histories.sizes > 0]
        if self.threshold is None and not told.any():
            found.append("No monitored unit has failed, so the threshold is a guess. State it.")
        if self.start is None and not len(histories.readings) and not records.empty:
            found.append(
                f"With no readings and no stated start, {self.measure} is taken to begin at 0."
            )
        speed = (self._belief(name) for name in ("drift", "median_life"))
        if not any(speed) and self.usual_age(records) is None:
            found.append("Nothing sets the time scale: state a prior on the drift or the life.")
        return found

    def settings(self, *, forecast_from: Records | None = None) -> tuple[float, ...]:
        return Settings(self.direction, self.scores_starts, self.trend_code)

    def laid_out(self, histories: Histories) -> Arrays:
        readings, units = histories.readings * [1, self.direction], histories.units
        # Counting from each unit's first level keeps the digits of a signal far from 0.
        first = np.append(readings[:, VALUE], 0.0)[units[:, FIRST].astype(int)]
        origin = np.where(units[:, EXACT] > 0, self.direction * units[:, START], first)
        return np.column_stack([units, origin]), readings

    def way_gone(self, readings: np.ndarray, values: Values) -> tuple[np.ndarray, float]:
        start, end = values["start"], values["threshold"]
        return (readings - start) / (end - start or math.inf), end

    def shown(self, theta: Theta, level: np.ndarray, error: np.ndarray) -> np.ndarray:
        return self.direction * level + theta.get("noise", 0.0) * error

    def _typical_lives(self, theta: Theta) -> np.ndarray:
        if "drift" not in theta:
            return super()._typical_lives(theta)
        return np.abs(theta["threshold"] - theta["start"]) / theta["drift"]

    def _belief(self, name: str) -> Belief:
        """Give what is stated of a parameter, which this family may not have."""
        found = self.parameters().get(name)
        return None if found is None else found.belief


def spread_prior(centre: Belief, size: float) -> Belief:
    """Give the default for the spread about a parameter: none, if that is a known number."""
    return 0.0 if checks.is_number(centre) else prior.Gamma(2.5, 2.5 / size)
