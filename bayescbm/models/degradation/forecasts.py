"""The side of a degradation model that looks ahead: lives, units' own variables, and paths."""

from abc import abstractmethod
from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from bayescbm.data.readings import label_keys
from bayescbm.data.records import Records
from bayescbm.data.service import in_service
from bayescbm.errors import DataError
from bayescbm.inference.fit import Fit
from bayescbm.inference.model import Table
from bayescbm.life.base import Life
from bayescbm.life.degradation import passage
from bayescbm.life.degradation.crossing import FIELDS, LINEAR
from bayescbm.life.degradation.passage import Forecast, PassageLife
from bayescbm.life.degradation.paths import Paths, Trace, wear
from bayescbm.life.degradation.resampling import Resampling, spaced
from bayescbm.models.degradation import evidence, unit_effects
from bayescbm.models.degradation.conditions import OWN
from bayescbm.models.degradation.examined import Examined
from bayescbm.models.degradation.histories import Histories
from bayescbm.models.degradation.kernels.columns import EXACT, LAST, LOWER, VALUE
from bayescbm.models.degradation.kernels.operation import Request
from bayescbm.models.degradation.posed import Posed, named
from bayescbm.support import checks
from bayescbm.support.text import suggestion

type Arrays = tuple[np.ndarray, np.ndarray]
type Theta = dict[str, np.ndarray]

_MOST_APART = 300  # units that are each given their own life when new


class Forecasting(Examined):
    """What a fit, a decision or a plot asks of a degradation model about the future."""

    process: ClassVar[int]

    # What a family must define.

    @abstractmethod
    def settings(self, *, forecast_from: Records | None = None) -> tuple[float, ...]:
        """Give the options as numbers, for the likelihood or for a forecast from some records."""

    @abstractmethod
    def laid_out(self, histories: Histories) -> Arrays:
        """Give the units and the readings, with whatever columns the kernels need."""

    @abstractmethod
    def shown(self, theta: Theta, level: np.ndarray, error: np.ndarray) -> np.ndarray:
        """Turn levels into readings, with a standard normal `error` for the noise."""

    @abstractmethod
    def in_service(self, table: pd.DataFrame) -> Histories:
        """Read the units whose future is asked for."""

    # What a family may override.

    @property
    def direction(self) -> float:
        """1 if the signal rises with wear, and -1 if it falls."""
        return 1.0

    @property
    def trend_code(self) -> int:
        """The shape of the trend, as `life.crossing` names it."""
        return LINEAR

    @property
    def is_noiseless(self) -> bool:
        """Whether a reading is the true level, so that one at the limit proves a failure."""
        return "noise" not in self.parameters() or self.parameters()["noise"].belief == 0

    def _typical_lives(self, theta: Theta) -> np.ndarray:
        """Give something that rises with each draw's typical life."""
        return theta["median_life"]

    def _futures(self, asked: Request, rng: np.random.Generator) -> tuple[np.ndarray, Trace]:
        states = self.kernels.states(asked).reshape(1, -1, FIELDS)
        return wear(self.process, self.trend_code, states, asked.units[0, LOWER], rng)

    def _followed(self, asked: Request, draw: np.ndarray, rng: np.random.Generator) -> Paths:
        life, trace = self._futures(asked, rng)
        rows = asked.cells[:, 0].repeat(asked.each)
        return Paths(life, draw, partial(self._shown, asked.thetas, rows), trace)

    # The hooks of `Model`.

    def life(self, fit: Fit, /, **stated: float) -> Life:  # type: ignore[override]
        """Give the life of a new unit. Conditions that are not stated are those of the fleet."""
        for name, value in stated.items():
            if name not in (known := self.condition_names):
                raise ValueError(f"{name!r} is not a covariate. {suggestion(name, known)}")
            checks.finite(name, value)
        new = self._new_unit(self.profiles(fit, stated))
        life = self._life(fit, new, xr.DataArray(0), None, "")
        life.caveats = tuple(self._far_out(fit, new.conditions))
        return life

    def when_new(self, fit: Fit, units: pd.DataFrame) -> Life:
        own = [name for name in self.condition_names if name in units]
        if not own or len(units) > _MOST_APART:
            return self.life(fit)
        return self.remaining_life(fit, units[["unit", *own]].assign(time=0.0), known_as="")

    def remaining_life(
        self, fit: Fit, table: pd.DataFrame, *, states: int | None = None, known_as: Hashable = None
    ) -> Life:
        """Give the remaining life of the units in a table, each under its own weights.

        If the units are versions of one, `known_as` is the name by which the fit would know it.
        """
        histories, crossed = self._now(self.with_conditions(fit, table, known_as))
        labels = histories.labels
        units = xr.DataArray(np.arange(len(labels)), {"unit": labels}, "unit")
        if states is not None:
            states = 1 << (checks.whole("states", states, 8, passage.MOST_STATES) - 1).bit_length()
        life = self._life(fit, histories, units, states, known_as)
        doubts = evidence.caveats(labels, crossed, life.forecast.resampling.starved)
        life.caveats = (*doubts, *self._far_out(fit, histories.conditions))
        return life

    def unit_effects(self, fit: Fit, table: Table, *, known_as: Hashable = None) -> xr.Dataset:
        """Draw each unit's own variables. `known_as` is as for `remaining_life`."""
        if table is None:
            histories, own = self.histories(fit.records), None
            if not len(histories.units):
                raise DataError("This fit has no units. Pass a table of units' readings.")
        else:
            histories = self.in_service(self.with_conditions(fit, table, known_as))
            histories.units[self._ended(histories)[1], LOWER] = -1
            wanted = passage.draws_wanted(len(histories.units), None)
            own = self._resampling(fit, histories, wanted, known_as)
        posed = self._posed(fit, histories, ahead=table is not None)
        found = unit_effects.drawn(
            fit,
            histories,
            own,
            lambda cells, scores: self.kernels.own_effects(posed.request(cells, scores, 1)),
            self.kernels.effect_names,
        )
        unused = set(self.kernels.lanes) - set(self.parameters())
        caveats = evidence.rough(histories.labels[own.starved]) if own else ()
        return found.drop_vars(unused, errors="ignore").assign_attrs(caveats=" ".join(caveats))

    def paths(
        self, fit: Fit, draws: int, each: int, rng: np.random.Generator, table: Table = None
    ) -> Paths:
        """Simulate `each` units for each of some `draws` that span the posterior.

        They are new, under the fleet's conditions, or are futures of the one unit in `table`.
        """
        if table is None:
            histories = self._new_unit(self.profiles(fit))
        else:
            histories = self._now(self.with_conditions(fit, in_service(table, fit.time_unit)))[0]
        posed = self._posed(fit, histories, ahead=table is not None)
        own = self._resampling(fit, histories, 512, "" if table is None else None)
        chosen = np.sort(spaced(own.order, min(draws, len(posed.thetas))))
        paths = self._paths(replace(posed, thetas=posed.thetas[own(chosen, 0 * chosen)]), each, rng)
        if (thresholds := paths.conditions.get(self.condition_names[OWN])) is None:
            return paths
        return replace(paths, beyond=self._beyond(fit, thresholds))

    # The machinery between them.

    def _thetas(self, posterior: xr.Dataset) -> np.ndarray:
        names = [self.variable(x) for x in (*self.kernels.padded, *self.coefficient_names)]
        thetas = np.zeros((posterior.sizes["chain"] * posterior.sizes["draw"], len(names)))
        for lane, name in enumerate(names):
            if name in posterior:
                thetas[:, lane] = posterior.variables[name].values.ravel()
        return thetas

    def _posed(self, fit: Fit, histories: Histories, *, ahead: bool = True) -> Posed:
        settings = np.array(self.settings(forecast_from=fit.records if ahead else None), float)
        arrays = self.laid_out(histories)
        return Posed(self, self._thetas(fit.posterior), settings, *arrays, histories.conditions)

    def _new_unit(self, profiles: np.ndarray) -> Histories:
        return replace(Histories.new_unit(), conditions=profiles)

    def _now(self, table: pd.DataFrame) -> tuple[Histories, np.ndarray]:
        return self._ended(self.in_service(table))

    def _ended(self, histories: Histories) -> tuple[Histories, np.ndarray]:
        return histories.ended_at(self.limits(histories, sure=self.is_noiseless), self.direction)

    def _beyond(self, fit: Fit, thresholds: np.ndarray) -> np.ndarray:
        return np.nan_to_num(
            thresholds - np.median(fit.posterior.variables[self.limit_name].values)
        )

    def _resampling(
        self, fit: Fit, histories: Histories, wanted: int, known_as: Hashable
    ) -> Resampling:
        """Weight the draws for each unit by those of its readings that the fit lacks."""
        thetas, size = self._thetas(fit.posterior), len(histories.units)
        order = np.argsort(self._typical_lives(named(self, thetas)), kind="stable")
        if len(thetas) == 1 or not (len(histories.readings) or histories.units[:, EXACT].any()):
            return Resampling.even(order, size)
        names = label_keys(list(histories.labels) if known_as is None else [known_as] * size)
        fitted = Histories.new_unit() if known_as == "" else self.histories(fit.records)
        news = evidence.news(histories, fitted, names)
        ratio = evidence.LikelihoodRatio(self._posed(fit, news.histories).terms, news.held)
        return Resampling.weighted(order, news.fresh, ratio, wanted)

    def _life(
        self,
        fit: Fit,
        histories: Histories,
        units: xr.DataArray,
        states: int | None,
        known_as: Hashable,
    ) -> PassageLife:
        posed, reading = self._posed(fit, histories), np.full(units.size, np.nan)
        if (read := np.flatnonzero(histories.sizes)).size:
            beyond = self._beyond(fit, histories.conditions[read, OWN])
            reading[read] = histories.ends[1][:, VALUE] - beyond
        own = self._resampling(fit, histories, passage.draws_wanted(units.size, states), known_as)
        ages, read_at = histories.units[:, [LOWER, LAST]].T.copy()
        drawn = partial(_states, posed)
        forecast = Forecast(self.process, self.trend_code, ages, read_at, reading, own, drawn)
        coords = {dim: fit.posterior.indexes[dim] for dim in ("chain", "draw")}
        positions = np.arange(len(posed.thetas)).reshape(len(coords["chain"]), -1)
        life = PassageLife(forecast, xr.DataArray(positions, coords, tuple(coords)), units, states)
        return life.within_budget()

    def _paths(self, posed: Posed, each: int, rng: np.random.Generator) -> Paths:
        draws = np.arange(len(posed.thetas))
        cells = np.column_stack([draws, 0 * draws, each * draws])
        scores = rng.standard_normal((each * len(draws), passage.SCORES))
        paths = self._followed(posed.request(cells, scores, each, each), draws.repeat(each), rng)
        rows = np.resize(posed.rows(cells, each, each)[1], len(paths.life))
        return replace(paths, conditions=self._as_columns(posed.conditions[rows]))

    def _shown(
        self,
        thetas: np.ndarray,
        rows: np.ndarray,
        units: np.ndarray,
        level: np.ndarray,
        error: np.ndarray,
    ) -> np.ndarray:
        own, lanes = rows[units], named(self, thetas)
        return self.shown({name: lanes[name][own] for name in self.kernels.lanes}, level, error)


def _states(
    posed: Posed, draws: np.ndarray, units: np.ndarray, rows: np.ndarray, count: int
) -> np.ndarray:
    return posed.states(np.column_stack([draws, units, rows]), passage.scores(), count)
