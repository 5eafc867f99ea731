"""Wear as a Wiener process with random effects."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
import pymc as pm
import xarray as xr

from bayescbm import prior
from bayescbm.data.records import Records
from bayescbm.inference.description import Belief, parameter
from bayescbm.life.degradation.crossing import BROWNIAN
from bayescbm.models.degradation import expectations
from bayescbm.models.degradation.base import middle
from bayescbm.models.degradation.checks import Expected, Values
from bayescbm.models.degradation.forecasts import Arrays
from bayescbm.models.degradation.histories import Histories
from bayescbm.models.degradation.kernels import trends
from bayescbm.models.degradation.kernels.effects import FAMILIES
from bayescbm.models.degradation.latent.fleet import Opening, opened
from bayescbm.models.degradation.threshold import Threshold, spread_prior
from bayescbm.models.degradation.wiener import equations, kernel, unit_effects
from bayescbm.prior import Support
from bayescbm.support import checks

type Range = float | tuple[float, float]


@dataclass(frozen=True)
class Wiener(Threshold):
    """A signal ``start + drift * t ** power + diffusion * W(t)`` that fails at a threshold.

    W is Brownian motion. Each parameter is the mean over units, and its ``_spread`` is their
    standard deviation. A spread that is left out is learnt, unless its mean is a known number.

    Parameters
    ----------
    measure : str
        The column of readings.
    threshold : float or prior, optional
        The level at which a unit fails. Left out, it is learnt from monitored failures. A column
        `threshold` in the lives or the readings gives a unit its own.
    trend : {"linear", "power"}
        A line has a power of 1.
    drift, drift_spread : prior or float, optional
        The speed toward the threshold, which is positive for a falling signal too.
    diffusion, diffusion_spread : prior or float, optional
        The scatter in one unit of time. Its spread is 0 unless given; None learns it.
    power, power_spread : prior or float, optional
        For the power trend.
    reference_age : float, optional
        The power trend is ``drift * reference_age * (t / reference_age) ** power``. This is 1 if
        `drift` is stated, and otherwise a typical age in the data.
    coupling : prior or float, optional
        A unit's drift is multiplied by ``exp(coupling * (its power - power))``. It is 0 if `drift`
        is stated, and otherwise learnt.
    noise : prior, float or None
        The standard deviation of measurement error. It is 0 unless given; None learns it.
    start, start_spread, threshold_spread : prior or float, optional
        The level of a new unit, and how the two levels vary between units. Both are normal.
    effects : {"normal", "lognormal", "uniform"}
        The distribution of the drift over units. Power and diffusion are lognormal unless uniform.
    rising : bool, optional
        Whether wear raises the signal. By default, the side that the threshold is on.
    covariates : list of str, optional
        Columns of the lives or the readings, with one value for each unit, such as its load. A unit
        wears ``exp(coefficients @ (covariates - reference))`` times as fast.
    coefficients : dict, optional
        A prior or a number for any of the covariates, for each unit of that covariate.
    reference : dict, optional
        The covariates at which the other parameters hold. They are 0 if the drift, the rate or the
        median life is stated, and otherwise the fleet's means.
    exact_start, resolution
        As for `Paris`.
    """

    _: KW_ONLY
    drift: Belief = parameter()
    drift_spread: Belief = parameter(Support.NON_NEGATIVE)
    diffusion: Belief = parameter()
    diffusion_spread: Belief = parameter(Support.NON_NEGATIVE, default=0.0)
    power: Belief = parameter()
    power_spread: Belief = parameter(Support.NON_NEGATIVE)
    coupling: Belief = parameter(Support.NON_NEGATIVE)
    reference_age: Belief = parameter()
    noise: Belief = parameter(Support.NON_NEGATIVE, default=0.0)
    effects: str = "normal"

    process = BROWNIAN
    lanes = kernel.WienerParameters._fields
    curved_only = ("power", "power_spread", "coupling", "reference_age")
    terms = staticmethod(kernel.wiener_terms)
    states = staticmethod(kernel.wiener_states)
    own_effects = staticmethod(unit_effects.wiener_effects)
    effect_names = unit_effects.NAMES

    def __post_init__(self) -> None:
        checks.one_of("effects", self.effects, FAMILIES)
        super().__post_init__()

    @classmethod
    def uniform(
        cls,
        measure: str,
        threshold: float,
        *,
        drift: Range,
        diffusion: Range,
        power: Range = 1.0,
        **options: Any,
    ) -> Self:
        """Make a known population whose units' parameters are uniform, as Letot and others do.

        Parameters
        ----------
        measure, threshold
            As for `Wiener`.
        drift, diffusion, power : (float, float) or float
            The range over units, or the value that all share.
        **options
            Further arguments of `Wiener`.

        Returns
        -------
        Wiener
            Its ``fit()`` needs no data.
        """
        stated: dict[str, Any] = {"effects": "uniform", "trend": "power"}
        for name, ends in {"drift": drift, "diffusion": diffusion, "power": power}.items():
            values = [checks.positive(name, end) for end in np.ravel(ends).tolist()]
            if len(values) not in (1, 2) or values[0] > values[-1]:
                raise ValueError(f"{name} must be a number, or a range from low to high: {ends!r}.")
            stated[name] = (values[0] + values[-1]) / 2
            stated[f"{name}_spread"] = (values[-1] - values[0]) / math.sqrt(12)
        return cls(measure, threshold, **stated | options)

    def latent_model(self, records: Records, opening: Opening = opened) -> pm.Model:
        return equations.write(self, records, opening)

    def default_priors(self, records: Records) -> dict[str, Belief]:
        scales = self.scales(records)
        diffusion = middle(self.diffusion) or scales.diffusion
        shared = self.drift is not None or checks.is_number(self.power) or self.power_spread == 0
        return self.drift_priors(records, scales) | {
            "diffusion_spread": spread_prior(None, 0.3 * diffusion),
            "power_spread": spread_prior(self.power, 0.15),
            "coupling": 0.0 if shared else prior.Gamma(2.0, 0.8),
            "noise": prior.LogNormal(math.log(scales.noise / 2), 1.0),
        }

    def remarks(self, records: Records, posterior: xr.Dataset) -> list[str]:
        found = super().remarks(records, posterior)
        ratio = float((posterior["drift_spread"] / posterior["drift"]).median())
        if self.effects == "normal" and ratio > 0.4:
            found.append(
                "Drifts differ so much that a normal law allows units that hardly wear, which "
                "inflates mean lives. Try effects='lognormal'."
            )
        if self.is_noiseless and _zigzag(Histories.of(records, self.measure)):
            found.append(
                "The readings zigzag as measurement error does, and this model has none, so its "
                "intervals will be too wide. State noise=None to learn it."
            )
        return found

    def settings(self, *, forecast_from: Records | None = None) -> trends.Settings:
        family = FAMILIES.index(self.effects)
        return trends.Settings(*super().settings())._replace(
            family=family, tabled=self.is_noiseless
        )

    def expected(self, histories: Histories, values: Values, rng: np.random.Generator) -> Expected:
        return expectations.of_wiener(histories, values, self.direction, self.effects, rng)

    def laid_out(self, histories: Histories) -> Arrays:
        units, readings = super().laid_out(histories)
        if self.is_noiseless:
            units = trends.tabulated(self.trend_code, True, units, readings)
        return units, readings


def _zigzag(histories: Histories) -> bool:
    """Tell whether one rise tends to undo the last, by more than chance allows."""
    within = np.diff(histories.owners) == 0
    steps, rises = np.diff(histories.readings, axis=0)[within].T
    owners = histories.owners[1:][within]
    rates = np.bincount(owners, rises)[owners] / np.bincount(owners, steps)[owners]
    scatter, pairs = (rises - rates * steps) / np.sqrt(steps), np.diff(owners) == 0
    if pairs.sum() < 20 or not scatter.any():
        return False
    # Taking out each unit's own rate leaves a negative correlation, which is no sign of noise.
    expected = -len(np.unique(owners)) / len(owners)
    excess = np.mean((scatter[1:] * scatter[:-1])[pairs]) / np.mean(scatter**2) - expected
    return bool(excess < -max(0.15, 3 / math.sqrt(pairs.sum())))
