"""Wear that never heals, as a gamma process."""

from dataclasses import KW_ONLY, dataclass

import numpy as np
import pandas as pd
import pymc as pm

from bayescbm.data.records import Records
from bayescbm.data.source import numbers, refuse
from bayescbm.inference.description import Belief, parameter
from bayescbm.life.degradation.crossing import GAMMA
from bayescbm.models.degradation import expectations
from bayescbm.models.degradation.checks import Expected, Values
from bayescbm.models.degradation.forecasts import Arrays
from bayescbm.models.degradation.gamma import equations, kernel, unit_effects
from bayescbm.models.degradation.histories import Histories
from bayescbm.models.degradation.kernels.columns import VALUE
from bayescbm.models.degradation.latent.fleet import Opening, opened
from bayescbm.models.degradation.threshold import Threshold
from bayescbm.prior import Support


@dataclass(frozen=True)
class GammaProcess(Threshold):
    """A signal that moves only toward its threshold, by independent gamma steps.

    It is read without noise. Each unit has a lognormal factor on the size of its steps. A reading
    that repeats the last counts as a step below the least one in the table.

    Parameters
    ----------
    measure, threshold, trend, drift, drift_spread, power, reference_age
        As for `Wiener`. The fleet shares one power.
    diffusion : prior or float, optional
        The standard deviation of the wear in one unit of time, for a unit of mean drift.
    start, start_spread, threshold_spread, rising, exact_start, resolution
        As for `Wiener`.
    covariates, coefficients, reference
        As for `Wiener`.
    """

    _: KW_ONLY
    drift: Belief = parameter()
    drift_spread: Belief = parameter(Support.NON_NEGATIVE)
    diffusion: Belief = parameter()
    power: Belief = parameter()
    reference_age: Belief = parameter()

    process = GAMMA
    lanes = kernel.GammaParameters._fields
    curved_only = ("power", "reference_age")
    terms = staticmethod(kernel.gamma_terms)
    states = staticmethod(kernel.gamma_states)
    own_effects = staticmethod(unit_effects.gamma_effects)
    effect_names = unit_effects.NAMES

    def latent_model(self, records: Records, opening: Opening = opened) -> pm.Model:
        return equations.write(self, records, opening)

    def default_priors(self, records: Records) -> dict[str, Belief]:
        return self.drift_priors(records, self.scales(records))

    def check(self, records: Records) -> None:
        self._require_monotone(records.readings)

    def in_service(self, table: pd.DataFrame) -> Histories:
        histories = super().in_service(table)
        self._require_monotone(table)
        return histories

    def possible(self, histories: Histories) -> np.ndarray:
        owners, rises = histories.owners, self.direction * np.diff(histories.readings[:, VALUE])
        falls = (rises < 0) & (np.diff(owners) == 0)
        return np.bincount(owners[1:], falls, len(histories.units)) == 0

    def expected(self, histories: Histories, values: Values, rng: np.random.Generator) -> Expected:
        return expectations.of_gamma(histories, values, self.direction, rng)

    def laid_out(self, histories: Histories) -> Arrays:
        units, readings = super().laid_out(histories)
        rises = np.diff(readings[:, VALUE])[np.diff(histories.owners) == 0]
        least = rises[rises > 0].min(initial=np.inf)
        if np.isinf(least):
            least = 1e-3 * (np.abs(readings[:, VALUE]).max(initial=0.0) or 1.0)
        return units, np.column_stack([readings, np.full(len(readings), least)])

    def _require_monotone(self, table: pd.DataFrame) -> None:
        if self.measure not in table:
            return
        level = self.direction * numbers(table, self.measure, blanks=True)
        rows = pd.DataFrame({"unit": table["unit"].to_numpy(), "level": level})
        rows = rows.iloc[np.argsort(numbers(table, "time"), kind="stable")].dropna()
        before = rows.groupby("unit")["level"].shift().reindex(range(len(table))).to_numpy()
        if isinstance(self.start, int | float) and self.start_spread in (None, 0):
            first = np.isnan(before) & (numbers(table, "time") > 0)
            before = np.where(first, self.direction * self.start, before)
        refuse(
            table,
            level < before,
            self.measure,
            "the signal moves away from the threshold, which a gamma process cannot",
            "For noisy readings, use Wiener(noise=None) or GeneralPath.",
        )
