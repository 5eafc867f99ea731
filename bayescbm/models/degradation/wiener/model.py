"""Wear as a Wiener process with random effects."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from scipy import special

from bayescbm import prior
from bayescbm.caveats import Caveat
from bayescbm.data.records import Records
from bayescbm.inference.description import Belief, Parameter, parameter
from bayescbm.inference.graph import Tensor
from bayescbm.life.degradation.crossing import BROWNIAN, TRENDS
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
from bayescbm.models.degradation.conditions import Theta
from bayescbm.models.degradation.histories import Histories
from bayescbm.models.degradation.kernels import trends
from bayescbm.models.degradation.kernels.convention import (
    EXACT,
    FIRST,
    LAST,
    LOWER,
    START,
    STOP,
    UPPER,
)
from bayescbm.models.degradation.kernels.effects import FAMILIES
from bayescbm.models.degradation.model import Degradation
from bayescbm.models.degradation.process import Arrays, ClosedForm, Process, middle
from bayescbm.models.degradation.threshold import spread_prior
from bayescbm.models.degradation.wiener import equations, kernel
from bayescbm.models.tensors import log_normal_density
from bayescbm.prior import Support
from bayescbm.support import checks

type Range = float | tuple[float, float]


@released.names
@dataclass(frozen=True)
class Wiener(Degradation):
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

    Notes
    -----
    The coefficient of t^power depends on the unit of time, and so does its correlation with the
    power. Unless `drift` is stated, the trend is therefore `drift * R * (t / R)^power`, where R,
    the `reference_age`, is a typical age in the data. `drift` is then the mean rate up to that age,
    and `coupling` lets it rise with a unit's power. With `drift` stated, R is 1 and `coupling` is
    0.

    Forecasts cut a normal drift at 0, so that every unit fails. The time to the threshold is exact
    for a linear trend. For a power trend it uses the tangent, which is good to a fraction of a
    percent while the trend outweighs the wander.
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
    diffusion_spread: Belief = parameter(Support.NON_NEGATIVE, default=0.0)
    power: Belief = parameter()
    power_spread: Belief = parameter(Support.NON_NEGATIVE)
    coupling: Belief = parameter(Support.NON_NEGATIVE)
    reference_age: Belief = parameter()
    noise: Belief = parameter(Support.NON_NEGATIVE, default=0.0)
    effects: str = "normal"

    trend_names = TRENDS[:2]
    curved_only = ("power", "power_spread", "coupling", "reference_age")

    def __post_init__(self) -> None:
        checks.one_of("effects", self.effects, FAMILIES)
        threshold.check_options(self)
        super().__post_init__()

    @property
    def _process(self) -> Process:
        return PROCESS

    @property
    def _most_readings(self) -> float:
        return math.inf if self.is_noiseless else super()._most_readings  # sums are enough

    def parameters(self) -> dict[str, Parameter]:
        return threshold.in_use(self, super().parameters())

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

    def _assumptions(self, records: Records, posterior: xr.Dataset) -> list[Caveat]:
        found = super()._assumptions(records, posterior)
        ratio = float((posterior["drift_spread"] / posterior["drift"]).median())
        if self.effects == "normal" and ratio > 0.4:
            finding = (
                "Drifts differ so much that a normal law allows units that hardly wear, which "
                "inflates mean lives."
            )
            found.append(Caveat("assumption", finding, "Try effects='lognormal'."))
        if self.is_noiseless and _zigzag(Histories.of(records, self.measure)):
            finding = (
                "The readings zigzag as measurement error does, and this model has none, so its "
                "intervals will be too wide."
            )
            found.append(Caveat("misfit", finding, "State noise=None to learn it."))
        return found


def _default_priors(model: Wiener, records: Records) -> dict[str, Belief]:
    scales = threshold.scales(model, records)
    diffusion = middle(model.diffusion) or scales.diffusion
    shared = model.drift is not None or checks.is_number(model.power) or model.power_spread == 0
    return threshold.drift_priors(model, records, scales) | {
        "diffusion_spread": spread_prior(None, 0.3 * diffusion),
        "power_spread": spread_prior(model.power, 0.15),
        "coupling": 0.0 if shared else prior.Gamma(2.0, 0.8),
        "noise": prior.LogNormal(math.log(scales.noise / 2), 1.0),
    }


def _settings(model: Wiener, _forecast_from: Records | None) -> trends.Settings:
    family = FAMILIES.index(model.effects)
    return threshold.settings(model)._replace(family=family, tabled=model.is_noiseless)


def _layout(model: Wiener, histories: Histories) -> Arrays:
    units, readings = threshold.layout(model, histories)
    if model.is_noiseless and histories.courses is None:
        units = trends.tabulated(TRENDS.index(model.trend), True, units, readings)
    return units, readings


def _is_regression(model: Wiener, units: np.ndarray) -> bool:
    """Tell whether the likelihood is that of normal lines, with nothing added by the lives.

    With lives, the plain graph takes twice as long to compile, and loses on a small fleet.
    """
    plain = (model.trend, model.effects, model.noise, model.diffusion_spread)
    known_until = units[:, LAST] if model.threshold_spread == 0 else 0.0
    no_lives = (units[:, LOWER] <= known_until) & np.isinf(units[:, UPPER])
    return plain == ("linear", "normal", 0, 0) and len(units) > 0 and bool(no_lives.all())


def _regression(x: Theta, settings: Tensor, units: Tensor) -> Tensor:
    """Integrate a normal start and a normal drift out of each unit's tabulated sums."""
    origin, log_size, yy, y1, ones, yt, t1, tt = (units[:, trends.ORIGIN + at] for at in range(8))
    last, unread, weight = units[:, LAST], 1 - units[:, EXACT], x["diffusion"] ** -2
    yt, t1, tt = yt * last, t1 * last, tt * last**2
    start, variance = unread * (settings[0] * x["start"] - origin), unread * x["start_spread"] ** 2
    growth, of_start = 1 + variance * weight * ones, weight * (y1 - start * ones)
    left, drift, of_drifts = variance / growth, x["drift"], x["drift_spread"] ** 2
    precision = weight * (tt - left * weight * t1**2)
    information = weight * (yt - (start + left * of_start) * t1)
    shrink = 1 / (1 + of_drifts * precision)
    gain = shrink * (drift * (2 * information - precision * drift) + of_drifts * information**2)
    gain += left * of_start**2 - weight * (yy - start * (2 * y1 - start * ones))
    size = log_size + (units[:, STOP] - units[:, FIRST]) * pt.log(x["diffusion"])
    least = trends.LEAST_START_SPREAD * (x["threshold"] - x["start"])
    spread = pt.sqrt(x["start_spread"] ** 2 + least**2)
    scored = settings[1] * units[:, EXACT] * log_normal_density(units[:, START], x["start"], spread)
    return 0.5 * (gain + pt.log(shrink / growth)) - size + scored


def _expectation(
    model: Wiener, histories: Histories, x: Values, rng: np.random.Generator
) -> Expectation:
    """Expect normal steps, and the first passages of Brownian motion."""
    power, spread = x.get("power", 1.0), x.get("power_spread", 0.0)
    trends = trends_of(histories, model.direction, "power", power, spread / power)
    owner, steps = trends.owner[1:], np.diff(trends.age).clip(1e-300)
    within = np.diff(trends.owner) == 0

    def scores(residuals: np.ndarray) -> np.ndarray:
        found = np.diff(residuals) / np.sqrt(x["diffusion"] ** 2 * steps + 2 * x["noise"] ** 2)
        if not x["diffusion_spread"]:
            return found
        # Each unit's own scatter, drawn toward the fleet's.
        prior = min(0.5 * (x["diffusion"] / x["diffusion_spread"]) ** 2, 1e6)
        squares = np.bincount(owner, np.where(within, found, 0.0) ** 2)
        return found / np.sqrt((squares + prior) / (np.bincount(owner, within) + prior))[owner]

    def failed_by(ages: np.ndarray) -> np.ndarray:
        positive = "uniform" if model.effects == "uniform" else "lognormal"
        own = varied(power, spread, positive, rng)
        drift = varied(x["drift"], x["drift_spread"], model.effects, rng)
        worn = drift * np.exp(x.get("coupling", 0.0) * (own - power)) * power_trend(ages, own, x)
        scatter = varied(x["diffusion"], x["diffusion_spread"], positive, rng) * np.sqrt(ages)
        gap, scatter = gaps_when_new(x, model.direction, rng), np.abs(scatter) + 1e-100
        past, mirrored = (worn - gap) / scatter, (worn + gap) / scatter
        # Those that touched the threshold and fell back: exact for a line, and close for a curve.
        back = np.exp(-0.5 * past.clip(-30, 30) ** 2) * special.erfcx(mirrored.clip(-20) / 2**0.5)
        return (special.ndtr(past) + back / 2).clip(max=1).mean(axis=0)

    trend = LEARNT if "power" in x else f"trend='power', or {LEARNT}"
    scatter = "GammaProcess, for wear that comes in jumps" if x["noise"] else "noise=None"
    return Expectation(trends, scores, failed_by, trend, scatter, f"other effects=, {APART}")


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


PROCESS = Process(
    indicator=threshold.INDICATOR,
    parameters=kernel.WienerParameters._fields,
    default_priors=_default_priors,
    time_powers=threshold.TIME_POWERS,
    paces=("drift",),
    typical_life=threshold.life_at_mean_drift,
    graph=equations.write,
    expectation=_expectation,
    log_likelihood=kernel.log_likelihood,
    sample=kernel.sample,
    effects=kernel.EFFECTS,
    settings=_settings,
    layout=_layout,
    passage=lambda model: (BROWNIAN, TRENDS.index(model.trend)),
    closed_form=ClosedForm(_is_regression, _regression),
)
