"""Wear that never heals, as a gamma process."""

from dataclasses import KW_ONLY, dataclass

import numpy as np
import pandas as pd
from scipy import special

from bayescbm.data.records import Records
from bayescbm.data.source import numbers, refuse
from bayescbm.inference.description import Belief, Parameter, parameter
from bayescbm.life.degradation.crossing import GAMMA, TRENDS
from bayescbm.models.degradation import released, threshold
from bayescbm.models.degradation.checks import (
    APART,
    LEARNT,
    Expectation,
    Values,
    gaps_when_new,
    power_trend,
    trends_of,
    varied,
)
from bayescbm.models.degradation.gamma import equations, kernel
from bayescbm.models.degradation.histories import Histories
from bayescbm.models.degradation.kernels.convention import VALUE
from bayescbm.models.degradation.model import Degradation
from bayescbm.models.degradation.process import Arrays, Process
from bayescbm.prior import Support


@released.names
@dataclass(frozen=True)
class GammaProcess(Degradation):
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

    Notes
    -----
    A repeated reading counts as a step below the least one in the table. In allowing for a unit's
    survival since its last reading, the wear since then is taken for normal, which moves a chance
    of survival by up to about 0.02.
    """

    threshold: Belief = parameter(Support.REAL)
    trend: str = "linear"
    _: KW_ONLY
    threshold_spread: Belief = parameter(Support.NON_NEGATIVE)
    start: Belief = parameter(Support.REAL)
    start_spread: Belief = parameter(Support.NON_NEGATIVE)
    rising: bool | None = None
    drift: Belief = parameter()
    drift_spread: Belief = parameter(Support.NON_NEGATIVE)
    diffusion: Belief = parameter()
    power: Belief = parameter()
    reference_age: Belief = parameter()

    trend_names = TRENDS[:2]
    curved_only = ("power", "reference_age")

    def __post_init__(self) -> None:
        threshold.check_options(self)
        super().__post_init__()

    @property
    def _process(self) -> Process:
        return PROCESS

    def parameters(self) -> dict[str, Parameter]:
        return threshold.in_use(self, super().parameters())

    def check(self, records: Records) -> None:
        self._require_monotone(records.readings)

    def in_service(self, table: pd.DataFrame) -> Histories:
        histories = super().in_service(table)
        self._require_monotone(table)
        return histories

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
            "For noisy readings, use Wiener(noise=None) or GeneralPath. For services, Serviced.",
        )


def _default_priors(model: GammaProcess, records: Records) -> dict[str, Belief]:
    return threshold.drift_priors(model, records, threshold.scales(model, records))


def _feasible(model: GammaProcess, histories: Histories) -> np.ndarray:
    owners, rises = histories.owners, model.direction * np.diff(histories.readings[:, VALUE])
    falls = (rises < 0) & (np.diff(owners) == 0)
    return np.bincount(owners[1:], falls, len(histories.units)) == 0


def _layout(model: GammaProcess, histories: Histories) -> Arrays:
    units, readings = threshold.layout(model, histories)
    rises = np.diff(readings[:, VALUE])[np.diff(histories.owners) == 0]
    least = rises[rises > 0].min(initial=np.inf)
    if np.isinf(least):
        least = 1e-3 * (np.abs(readings[:, VALUE]).max(initial=0.0) or 1.0)
    return units, np.column_stack([readings, np.full(len(readings), least)])


def _expectation(
    model: GammaProcess, histories: Histories, x: Values, rng: np.random.Generator
) -> Expectation:
    """Expect gamma steps, whose shares of a unit's whole wear do not depend on its own factor."""
    power, size = x.get("power", 1.0), x["diffusion"] ** 2 / x["drift"]
    trends = trends_of(histories, model.direction, "power", power, 0.0)

    def scores(_: np.ndarray) -> np.ndarray:
        owner, within = trends.owner[1:], np.diff(trends.owner) == 0
        rise = np.diff(trends.level) * within
        shape = np.diff(power_trend(trends.age, power, x)) * within * x["drift"] / size
        whole, shapes = (np.bincount(owner, column)[owner] for column in (rise, shape))
        # Readings are rounded, so a small step may be smaller than it seems, or larger.
        rise = rise + 0.5 * rise[rise > 0].min(initial=np.inf) * (rise == 0)
        share = (rise / whole.clip(1e-300)).clip(0, 1) if whole.any() else np.nan
        chance = special.betainc(shape.clip(1e-9), (shapes - shape).clip(1e-9), share)
        return np.where(whole > 0, special.ndtri(chance.clip(1e-16, 1 - 1e-16)), np.nan)

    def failed_by(ages: np.ndarray) -> np.ndarray:
        own = size * varied(1.0, x["drift_spread"] / x["drift"], "lognormal", rng)
        shape = x["drift"] * power_trend(ages, power, x) / size
        return special.gammaincc(
            shape.clip(1e-300), gaps_when_new(x, model.direction, rng) / own
        ).mean(axis=0)

    trend = LEARNT if "power" in x else f"trend='power', or {LEARNT}"
    return Expectation(trends, scores, failed_by, trend, "Wiener(noise=None)", APART)


PROCESS = Process(
    indicator=threshold.INDICATOR,
    parameters=kernel.GammaParameters._fields,
    default_priors=_default_priors,
    time_powers=threshold.TIME_POWERS,
    paces=("drift",),
    typical_life=threshold.life_at_mean_drift,
    graph=equations.write,
    expectation=_expectation,
    log_likelihood=kernel.log_likelihood,
    sample=kernel.sample,
    effects=kernel.EFFECTS,
    settings=threshold.settings,
    layout=_layout,
    passage=lambda model: (GAMMA, TRENDS.index(model.trend)),
    feasible=_feasible,
)
