"""How a unit's conditions move the parameters that it wears by.

Covariates speed up a unit's clock, and its own threshold moves the end of its path. Both come to
other values of the fleet's parameters, so the kernels know nothing of either.
"""

import math
from abc import abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from types import ModuleType
from typing import ClassVar

import numpy as np
import pandas as pd

from bayescbm.data.records import Records
from bayescbm.inference.fit import Fit
from bayescbm.inference.graph import Tensor
from bayescbm.inference.model import Model
from bayescbm.models.degradation import conditions
from bayescbm.models.degradation.conditions import COVARIATES, OWN, THRESHOLD
from bayescbm.models.degradation.family_kernels import HasKernels
from bayescbm.models.degradation.histories import Histories

type Values = dict[str, Tensor]  # numbers, arrays or tensors, with `xp` the module that suits them

# The power of the clock's speed that each parameter goes by.
_BY_SPEED = {
    **dict.fromkeys(("drift", "drift_spread", "rate"), 1.0),
    **dict.fromkeys(("diffusion", "diffusion_spread"), 0.5),
    **dict.fromkeys(("median_life", "reference_age", "onset"), -1.0),
}


class Conditioned(Model, HasKernels):
    """A model of the signal in the column `measure`, whose units may differ in their conditions."""

    measure: str
    covariates: Sequence[str]
    reference: Mapping[str, float] | None
    limit_name: ClassVar[str]  # the parameter that a unit's own threshold stands in for

    @property
    @abstractmethod
    def limit(self) -> float | None:
        """The reading at which every unit fails, if that is known, unless it has its own."""

    @abstractmethod
    def at_threshold(self, theta: Values, threshold: Tensor, own: Tensor, xp: ModuleType) -> Values:
        """Give the parameters that change if units fail at `threshold`. `own` is 1 or 0."""

    @property
    def condition_names(self) -> tuple[str, ...]:
        """The columns of the tables that hold a unit's conditions."""
        return conditions.columns(self.measure, self.covariates)

    @property
    def coefficient_names(self) -> list[str]:
        """The parameter of each covariate."""
        return [f"coefficients[{name}]" for name in self.covariates]

    def recorded(self, records: Records) -> Histories:
        """Join the records as they stand, with each unit's conditions."""
        return self._checked(Histories.of(records, self.measure, self.covariates))

    def with_conditions(
        self, fit: Fit, table: pd.DataFrame, known_as: Hashable = None
    ) -> pd.DataFrame:
        """Put units' conditions on all their rows. What the table lacks, the fit may know by name.

        Units that are `known_as` another are not looked up, and are typical where nothing is said.
        """
        if "unit" not in table:
            return table
        if known_as is None:
            return conditions.on_every_row(table, self.condition_names, fit.records)
        lacking = [name for name in self.covariates if name not in table]
        if not lacking:
            return table
        typical = dict(zip(self.covariates, self.profiles(fit)[:, COVARIATES].mean(0), strict=True))
        return table.assign(**{name: typical[name] for name in lacking})

    def varies(self, fit: Fit) -> bool:
        """Tell whether the fitted units differ in their conditions."""
        return len(self.profiles(fit)) > 1

    def profiles(self, fit: Fit, stated: Mapping[str, float] | None = None) -> np.ndarray:
        """Give equally likely conditions of a new unit: the fleet's, but for those `stated`."""
        found = np.array([[np.nan, *self._centres]])
        tables = fit.records.lives, fit.records.readings
        if any(name in table for name in self.condition_names for table in tables):
            fitted = self.recorded(fit.records)
            if (total := fitted.count.sum()) > 0:
                places = (np.arange(size := int(min(math.ceil(total), 4096))) + 0.5) / size
                order = np.lexsort(fitted.conditions.T)
                rows = np.searchsorted(np.cumsum(fitted.count[order]), places * total)
                found = fitted.conditions[order[rows]]
        for name, value in (stated or {}).items():
            found[:, self.condition_names.index(name)] = value
        alike = (found == found[0]) | (np.isnan(found) & np.isnan(found[0]))
        return found[:1] if alike.all() else found

    def limits(self, histories: Histories, *, sure: bool = True) -> np.ndarray:
        """Give the reading at which each unit fails, with NaN if it is unknown, or not `sure`."""
        own, usual = histories.conditions[:, OWN], np.nan if self.limit is None else self.limit
        return np.where(sure, np.where(np.isnan(own), usual, own), np.nan)

    def arguments(self, found: np.ndarray) -> dict[str, np.ndarray]:
        """Turn conditions into the arguments of `of_units`. Without any, there are none."""
        given, own = {}, ~np.isnan(found[:, OWN])
        if self.covariates:
            given["offsets"] = found[:, COVARIATES] - self._centres
        if own.any():
            given |= {"thresholds": np.where(own, found[:, OWN], 0.0), "own": 1.0 * own}
        return given

    def of_units(self, theta: Values, given: Values, xp: ModuleType) -> Values:
        """Give the parameters as they hold for each unit."""
        if "own" in given:
            threshold = given["thresholds"] + (1 - given["own"]) * theta[self.limit_name]
            theta = theta | self.at_threshold(theta, threshold, given["own"], xp)
        if "offsets" not in given:
            return theta
        log_speed = self.log_speed(theta, given["offsets"])
        speeds = {power: xp.exp(power * log_speed) for power in (1.0, 0.5, -1.0)}
        return theta | {x: theta[x] * speeds[power] for x, power in _BY_SPEED.items() if x in theta}

    def log_speed(self, theta: Values, offsets: Tensor) -> Tensor:
        """Give the log of how many times as fast as at the reference each unit's clock runs."""
        return sum(theta[name] * offsets[:, at] for at, name in enumerate(self.coefficient_names))

    @property
    def _centres(self) -> list[float]:
        return [(self.reference or {}).get(name, 0.0) for name in self.covariates]

    def _checked(self, histories: Histories) -> Histories:
        conditions.require_covariates(histories.labels, histories.conditions, self.covariates)
        own = histories.conditions[:, OWN]
        own[own == self.limit] = np.nan
        return histories

    def _far_out(self, fit: Fit, asked: np.ndarray) -> list[str]:
        if not self.covariates:
            return []
        return conditions.far_out(asked, self.recorded(fit.records).conditions, self.covariates)

    def _as_columns(self, found: np.ndarray) -> dict[str, np.ndarray]:
        named = dict(zip((THRESHOLD, *self.covariates), found.T, strict=True))
        return {name: values for name, values in named.items() if not np.isnan(values).all()}
