"""A healthy stage of unknown length, and then any process of wear."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from types import ModuleType
from typing import Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from bayescbm import prior
from bayescbm.data.readings import check_readings
from bayescbm.data.records import Records
from bayescbm.data.source import numbers
from bayescbm.inference.description import Belief, Parameter, parameter
from bayescbm.inference.findings import Finding
from bayescbm.inference.fit import Fit
from bayescbm.inference.graph import Graph, Tensor
from bayescbm.life.degradation.crossing import BROWNIAN
from bayescbm.life.degradation.paths import Paths
from bayescbm.life.degradation.resampling import spaced
from bayescbm.models.degradation.base import Degradation, middle
from bayescbm.models.degradation.checks import Expected, Values
from bayescbm.models.degradation.family_kernels import Kernels
from bayescbm.models.degradation.forecasts import Arrays, Theta
from bayescbm.models.degradation.histories import Histories
from bayescbm.models.degradation.kernels.columns import UPPER, VALUE
from bayescbm.models.degradation.kernels.operation import Request
from bayescbm.models.degradation.onset import equations, expectations, layout, units
from bayescbm.models.degradation.onset.kernel import ONSET, Healthy
from bayescbm.models.degradation.process import Process
from bayescbm.prior import Support

_AS_THE_MODEL = ("measure", "exact_start", "resolution", "covariates", "reference", "limit_name")
_TIED_TO_START = ("start_on_life", "start_on_shape", "threshold_on_start")
_LEVELS = ("healthy_level", "healthy_spread")
_LEAST_NOISE = 1e-4  # of the way to failure, so that readings may rest at one value
_PLAINLY = 10  # deviations of the noise, past which a reading shows wear
_DRAWS = 64  # behind the chance that a unit has begun


@dataclass(frozen=True)
class Onset(Degradation):
    """Units stay healthy until a lognormal age, and then wear as `model` says.

    While healthy, a unit reads its own steady level, with noise. Its wear starts from that level,
    which is the model's `start`. A `Paris` defect starts at its own initial size instead.
    `Fit.unit_effects` gives each unit's `onset` and the chance that it has `begun`, and the work
    list has that chance too.

    Parameters
    ----------
    model : Wiener, GammaProcess, GeneralPath or Paris
        The wear, in ages that count from the onset. Its parameters keep their names, and its
        covariates speed up both stages alike.
    onset, onset_spread : prior or float, optional
        The median age at onset, and the standard deviation of its log.
    healthy_noise : prior or float, optional
        The standard deviation of a healthy unit's readings.
    healthy_level, healthy_spread : prior or float, optional
        Before `Paris`: the mean of healthy units' levels, and their standard deviation.
    """

    model: Process
    _: KW_ONLY
    onset: Belief = parameter()
    onset_spread: Belief = parameter()
    healthy_noise: Belief = parameter(Support.NON_NEGATIVE)
    healthy_level: Belief = parameter(Support.REAL)
    healthy_spread: Belief = parameter(Support.NON_NEGATIVE)

    process = BROWNIAN  # with no diffusion

    def __post_init__(self) -> None:
        model = self.model
        if not isinstance(model, Process):
            raise TypeError(f"Onset takes a model of wear, such as Wiener('x', 10), not {model!r}.")
        if model.exact_start:
            raise ValueError("Before an onset, readings have healthy_noise: leave exact_start out.")
        tied = {name: x.belief for name, x in model.parameters().items() if name in _TIED_TO_START}
        for name in (name for name, belief in tied.items() if belief not in (None, 0)):
            raise ValueError(f"{name} must be 0 after a healthy stage, which sets the start.")
        if layout.starts_healthy(model) and any(vars(self)[x] is not None for x in _LEVELS):
            raise ValueError("The healthy level of this model is its start, with start_spread.")
        model = replace(model, exact_start=False).with_parameters(dict.fromkeys(tied, 0.0))
        vars(self).update({name: getattr(model, name) for name in _AS_THE_MODEL}, model=model)
        super().__post_init__()

    # The parameters, which are the model's and then its own.

    def parameters(self) -> dict[str, Parameter]:
        used = set(Healthy._fields) - set(_LEVELS if layout.starts_healthy(self.model) else ())
        own = {name: x for name, x in super().parameters().items() if name in used}
        return self.model.parameters() | own

    def with_parameters(self, beliefs: Mapping[str, Belief]) -> Self:
        own = {name: x for name, x in beliefs.items() if name in Healthy._fields}
        model = self.model.with_parameters({x: beliefs[x] for x in beliefs.keys() - own.keys()})
        return replace(super().with_parameters(own), model=model)

    def structure(self) -> tuple:
        return (*super().structure(), self.model.structure())

    def tensors(self, graph: Graph) -> dict[str, Tensor]:
        own = (name for name in self.parameters() if name in Healthy._fields)
        return self.model.tensors(graph) | {name: graph.parameter(name) for name in own}

    def reported(self, posterior: xr.Dataset) -> list[str]:
        own = [name for name in super().reported(posterior) if name in Healthy._fields]
        return [*own, *self.model.reported(posterior)]

    def settled(self, histories: Histories) -> Self:
        model = self.model.settled(self._worn(histories)[0]).settled(histories)
        return replace(self, model=model)

    def default_priors(self, records: Records) -> dict[str, Belief]:
        histories = self.recorded(records)
        (worn, onsets), noise = self._worn(histories), layout.usual_noise(histories)
        found = self.model.default_priors(layout.as_records(self.model, worn))
        seen, firsts = np.sort(onsets[np.isfinite(onsets)]), np.sort(histories.ends[0][:, VALUE])
        age = np.median(seen) if 2 * seen.size > len(onsets) else self.usual_age(records) or 1.0
        level, scatter = (
            (np.median(firsts), max(firsts.std(), noise)) if firsts.size else (0.0, 1.0)
        )
        return found | {
            **self.model.coefficient_priors(histories),
            "onset": prior.LogNormal(math.log(age), 1.5),
            "onset_spread": prior.Gamma(2.5, 5.0),
            "healthy_noise": prior.LogNormal(math.log(noise), 1.2),
            "healthy_level": prior.Normal(float(level), 3 * float(scatter)),
            "healthy_spread": prior.Gamma(2.0, 2 / float(scatter)),
        }

    # What is as the model of wear has it.

    @property
    def limit(self) -> float | None:
        return self.model.limit

    @property
    def direction(self) -> float:
        return self.model.direction

    @property
    def scores_starts(self) -> bool:
        return self.model.scores_starts

    def settings(self, *, forecast_from: Records | None = None) -> tuple[float, ...]:
        return self.model.settings(forecast_from=forecast_from)

    def shown(self, theta: Theta, level: np.ndarray, error: np.ndarray) -> np.ndarray:
        return self.model.shown(theta, level, error)

    def way_gone(self, readings: np.ndarray, values: Values) -> tuple[np.ndarray, float]:
        return self.model.way_gone(readings, values)

    def at_threshold(
        self, theta: dict[str, Tensor], threshold: Tensor, own: Tensor, xp: ModuleType
    ) -> dict[str, Tensor]:
        return self.model.at_threshold(theta, threshold, own, xp)

    def failure_ages(self, readings: pd.DataFrame) -> pd.Series:
        return self.model.failure_ages(readings)

    # The likelihood and the forecasts.

    @property
    def kernels(self) -> Kernels:
        return units.kernels(self.model)

    def laid_out(self, histories: Histories) -> Arrays:
        names = ("start", "start_spread") if layout.starts_healthy(self.model) else _LEVELS
        head = [self._least_noise, *map(self.kernels.lanes.index, names)]
        noise = math.hypot(middle(self.healthy_noise), self._least_noise)
        return layout.laid_out(self.model, histories, noise, head)

    def latent_model(self, records: Records) -> pm.Model:
        return self.model.latent_model(records, partial(equations.opened, self, self._least_noise))

    def check(self, records: Records) -> None:
        self.model.check(Records(readings=self._plainly_worn(records.readings)))

    def in_service(self, table: pd.DataFrame) -> Histories:
        histories = super().in_service(table)
        self.check(Records(readings=check_readings(table)))
        return histories

    def begun(self, fit: Fit, table: pd.DataFrame) -> pd.Series:
        """Give the chance that each unit in service has begun to wear."""
        histories = self._now(self.with_conditions(fit, table))[0]
        own, every = self._resampling(fit, histories, _DRAWS, None), np.arange(len(histories.units))
        draws = spaced(own.order, min(_DRAWS, len(own.order)))
        which = every.repeat(len(draws))
        cells = np.column_stack([own(np.tile(draws, len(every)), which), which, 0 * which])
        asked = self._posed(fit, histories).request(cells, np.empty(0), 1)
        healthy = units.weights(self.model, asked)[:, -1].reshape(len(every), -1)
        return pd.Series(1 - healthy.mean(axis=1), histories.labels)

    def _typical_lives(self, theta: Theta) -> np.ndarray:
        return theta["onset"] + self.model._typical_lives(theta)

    def _followed(self, asked: Request, draw: np.ndarray, rng: np.random.Generator) -> Paths:
        return units.futures(self.model, asked, draw, rng)

    # The checks.

    def expected(self, histories: Histories, values: Values, rng: np.random.Generator) -> Expected:
        onsets = self._likeliest(histories, values)
        begun = np.flatnonzero(np.isfinite(onsets))
        counts = layout.before(histories, onsets[:, None])[0, begun, 0]
        worn = layout.after(histories, begun, onsets[begun], counts)
        return expectations.delayed(self.model.expected(worn, values, rng), values)

    def examine(self, fit: Fit) -> list[Finding]:
        values = self.medians(fit.posterior)
        histories = self.alike(self.histories(fit.records), values)
        onsets, noise = self._likeliest(histories, values), values["healthy_noise"]
        level = expectations.steadiness(histories, onsets, noise + self._least_noise, self.measure)
        return [*level, *super().examine(fit)]

    def warnings(self, records: Records, posterior: xr.Dataset) -> list[str]:
        worn = self._worn(self.recorded(records))[0]
        return self.model.warnings(layout.as_records(self.model, worn), posterior)

    def remarks(self, records: Records, posterior: xr.Dataset) -> list[str]:
        worn, onsets = self._worn(self.recorded(records))
        found = self.model.remarks(layout.as_records(self.model, worn), posterior)
        if np.isfinite(onsets).any() or records.empty:
            return found
        return [
            f"No unit's readings of {self.measure} plainly leave their healthy level, so the "
            "priors say how fast wear is once it begins. State them, or fit again when one does.",
            *found,
        ]

    @property
    def _least_noise(self) -> float:
        given = {name: middle(x.belief) for name, x in self.model.parameters().items()}
        return _LEAST_NOISE * abs(given[self.limit_name] - given.get("start", 0.0))

    def _worn(self, histories: Histories) -> tuple[Histories, np.ndarray]:
        running = histories.units.copy()
        running[:, UPPER] = np.inf  # the direction is all that is asked for
        direction = self.model.settled(replace(histories, units=running)).direction
        return layout.worn(self.model, histories, direction)

    def _likeliest(self, histories: Histories, values: Values) -> np.ndarray:
        """Give each unit's median onset at these values, or infinity if it may be to come."""
        theta = np.array([[values.get(name, 0.0) for name in self.kernels.lanes]])
        arrays, every = self.laid_out(histories), np.arange(len(histories.units))
        cells = np.column_stack([0 * every, every, 0 * every])
        asked = Request(theta, np.array(self.settings(), float), *arrays, cells, np.empty(0), 1)
        chances = units.weights(self.model, asked)
        median = (np.cumsum(chances, axis=1) < 0.5).sum(axis=1)
        found = units.blocks(arrays[0])[every, median, ONSET]
        return np.where(chances[:, -1] < 0.1, found, np.inf)

    def _plainly_worn(self, table: pd.DataFrame) -> pd.DataFrame:
        """Give the rows from each unit's first reading that is far from its first of all."""
        if self.measure not in table or not len(table):
            return table
        noise = middle(self.healthy_noise) or layout.usual_noise(
            Histories.of(Records(readings=table), self.measure)
        )
        table = table.iloc[np.argsort(table["time"].to_numpy(), kind="stable")]
        names = table["unit"].to_numpy()
        values = self.direction * pd.Series(numbers(table, self.measure, blanks=True))
        far = values - values.groupby(names).transform("first") > _PLAINLY * noise
        return table[far.groupby(names).cummax().to_numpy()]
