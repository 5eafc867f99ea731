"""The side of a degradation model that sets it against its data."""

from abc import abstractmethod
from dataclasses import replace

import numpy as np
import xarray as xr

from bayescbm.data.records import Records
from bayescbm.inference.findings import Finding
from bayescbm.inference.fit import Fit
from bayescbm.models.degradation import checks
from bayescbm.models.degradation.checks import Expected, Values
from bayescbm.models.degradation.conditioned import Conditioned
from bayescbm.models.degradation.conditions import OWN
from bayescbm.models.degradation.histories import Histories
from bayescbm.models.degradation.kernels.columns import LAST, LOWER, UPPER, VALUE
from bayescbm.support.text import counted


class Examined(Conditioned):
    """A degradation model's checks."""

    @abstractmethod
    def histories(self, records: Records) -> Histories:
        """Join the records as the likelihood takes them."""

    @abstractmethod
    def expected(self, histories: Histories, values: Values, rng: np.random.Generator) -> Expected:
        """Say what these values of the parameters expect of the data."""

    @abstractmethod
    def way_gone(self, readings: np.ndarray, values: Values) -> tuple[np.ndarray, float]:
        """Give each reading's share of the way to failure, and the usual reading at failure."""

    def examine(self, fit: Fit) -> list[Finding]:
        values, rng = self.medians(fit.posterior), np.random.default_rng(fit.seed)
        recorded, histories = (
            self.alike(x(fit.records), values) for x in (self.recorded, self.histories)
        )
        expected, way = self.expected(histories, values, rng), self._ways(recorded, values)[0]
        return checks.examine(expected, recorded, way, (self.measure, fit.time_unit), rng)

    def remarks(self, records: Records, posterior: xr.Dataset) -> list[str]:
        histories = self.recorded(records)
        way, end = self._ways(histories, self.medians(posterior))
        return self._failed_short(histories) or checks.short_of_threshold(
            histories, way, self.measure, end
        )

    def medians(self, posterior: xr.Dataset) -> Values:
        """Give the posterior median of each parameter, and of what follows from them."""
        found = {str(k): float(np.median(x)) for k, x in posterior.variables.items() if x.ndim == 2}
        return found | {name: found[self.variable(name)] for name in self.coefficient_names}

    def alike(self, histories: Histories, values: Values) -> Histories:
        """Put all units on the reference clock, and forget lives that ended at other thresholds."""
        given = self.arguments(histories.conditions)
        if "offsets" in given:
            histories = histories.sped_up(np.exp(self.log_speed(values, given["offsets"])))
        if "own" not in given:
            return histories
        units = histories.units.copy()
        units[given["own"] > 0, LOWER], units[given["own"] > 0, UPPER] = -1.0, np.inf
        return replace(histories, units=units)

    def _ways(self, histories: Histories, values: Values) -> tuple[np.ndarray, float]:
        way, end = self.way_gone(histories.readings[:, VALUE], values)
        own = self.way_gone(histories.conditions[histories.owners, OWN], values)[0]
        return way / np.where(own > 0, own, 1.0), end

    def _failed_short(self, histories: Histories) -> list[str]:
        limits, (first, last) = self.limits(histories)[histories.sizes > 0], histories.ends
        if np.isnan(limits).all():
            return []
        units = histories.units[histories.sizes > 0]
        short = (limits - last[:, VALUE]) / np.nanmedian(limits - first[:, VALUE])
        early = limits[(units[:, LAST] >= units[:, UPPER]) & (short > 0.2)]
        if not early.size:
            return []
        limit = "their thresholds" if np.ptp(early) else f"{early[0]:g}"
        return [
            f"{counted(early.size, 'unit')} failed while reading well short of {limit}, which "
            "this model cannot explain. Check that limit, or leave it to be learnt."
        ]
