"""Smooth paths of wear with random coefficients."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from types import ModuleType
from typing import Self

import numpy as np
from scipy import special

from bayescbm import prior
from bayescbm.data.records import Records
from bayescbm.inference.description import Belief, Parameter, parameter
from bayescbm.inference.graph import Tensor
from bayescbm.inference.tuning import Tuning
from bayescbm.life.degradation.crossing import BROWNIAN, LINEAR, TRENDS
from bayescbm.models.degradation import released, threshold
from bayescbm.models.degradation.checks import APART, CURVES, Expectation, Values, trends_of
from bayescbm.models.degradation.conditions import Theta
from bayescbm.models.degradation.general_path import equations, kernel, learnt, learnt_kernel
from bayescbm.models.degradation.general_path.learnt_kernel import BENDS
from bayescbm.models.degradation.histories import Histories
from bayescbm.models.degradation.kernels import trends
from bayescbm.models.degradation.model import Degradation
from bayescbm.models.degradation.process import Arrays, Process, numbered
from bayescbm.models.degradation.threshold import spread_prior
from bayescbm.prior import Support
from bayescbm.support import checks

_LEAST = 0.01  # of the fleet's way from start to threshold
_SHAPES = {"power": (1.0, 0.6), "exponential": (2.0, 0.9), "logarithmic": (3.0, 1.2)}


@released.names
@dataclass(frozen=True)
class GeneralPath(Degradation):
    """Each unit follows its own smooth curve from its start to its threshold, read with noise.

    At a share ``s`` of its life, a unit has gone a share ``h(s) / h(1)`` of the way. ``h(s)`` is
    ``s``, ``s ** shape``, ``exp(shape * s) - 1`` or ``log(1 + shape * s)``. Its start, its
    threshold, and the logs of its life and its shape are jointly normal.

    With ``trend="learnt"``, ``h`` is any rising curve that the fleet shares. Each unit runs along
    it at its own pace, and wanders ahead and behind.

    Parameters
    ----------
    measure, threshold
        As for `Wiener`.
    trend : {"linear", "power", "exponential", "logarithmic", "learnt"}
        The curve.
    median_life, life_spread : prior or float, optional
        The median life, and the standard deviation of its log.
    shape, shape_spread : prior or float, optional
        The same for the shape of a curved trend, among units of the median life. A learnt trend
        has only the spread: of how much faster than its mean pace a unit sets out, as a share.
    shape_on_life, start_on_life, start_on_shape : prior or float, optional
    threshold_on_life, threshold_on_shape, threshold_on_start : prior or float, optional
        The correlations, as slopes of each on those before it: the log life, the part of the log
        shape that the life does not explain, and the start. A spread is what the slopes leave.
    wander : prior or float, optional
        For a learnt trend, the scatter of a unit's progress, as a share of its life.
    bend : prior, float or dict, optional
        For a learnt trend, the change in the log of its slope from each knot to the next: one
        belief for all seven, or a dict with keys from 1 to 7.
    knots : sequence of float, optional
        For a learnt trend, eight rising shares of life from 0 to 1. By default they move to where
        the failed units turn sharply, unless a `bend` is stated.
    noise : prior or float, optional
        The standard deviation of measurement error.
    start, start_spread, threshold_spread, rising, exact_start, resolution
        As for `Wiener`.
    covariates, coefficients, reference
        As for `Wiener`.

    Notes
    -----
    With a learnt curve C, a Brownian bridge B and the fleet's `span` from start to threshold, a
    unit reads ``start + (threshold - start) * C(s) + noise``, plus
    ``span * C'(s) * (shape * s * (1 - s) + wander * B(s))``. The slope of C is straight between the
    knots. They move only if three failed units give 60 readings, and are then taken as known.

    A recorded life stands under a learnt trend even if a reading passed the threshold before it.
    The other models set such a life aside, so compare them with this one by a backtest. A unit
    without an exact life needs an integral, and is much slower to fit.
    """

    threshold: Belief = parameter(Support.REAL)
    trend: str = "linear"
    _: KW_ONLY
    threshold_spread: Belief = parameter(Support.NON_NEGATIVE)
    start: Belief = parameter(Support.REAL)
    start_spread: Belief = parameter(Support.NON_NEGATIVE)
    rising: bool | None = None
    median_life: Belief = parameter()
    life_spread: Belief = parameter(Support.NON_NEGATIVE)
    shape: Belief = parameter()
    shape_spread: Belief = parameter(Support.NON_NEGATIVE)
    shape_on_life: Belief = parameter(Support.REAL)
    start_on_life: Belief = parameter(Support.REAL)
    start_on_shape: Belief = parameter(Support.REAL)
    threshold_on_life: Belief = parameter(Support.REAL)
    threshold_on_shape: Belief = parameter(Support.REAL)
    threshold_on_start: Belief = parameter(Support.REAL)
    noise: Belief = parameter()
    wander: Belief = parameter(Support.NON_NEGATIVE)
    bend: Belief | Mapping[str, Belief] = parameter(Support.REAL)
    knots: tuple[float, ...] | None = None

    trend_names = (*TRENDS, "learnt")
    curved_only = ("shape", "shape_spread", "shape_on_life", "start_on_shape", "threshold_on_shape")

    def __post_init__(self) -> None:
        threshold.check_options(self)
        if self.is_learnt:
            object.__setattr__(self, "bend", numbered("bend", self.bend, len(BENDS)))
            object.__setattr__(self, "knots", _knots(self.knots))
            if self.life_spread == 0:
                raise ValueError("With trend='learnt', lives differ: life_spread must be above 0.")
        elif any(x is not None for x in (self.wander, self.bend, self.knots)):
            raise ValueError("wander, bend and knots are for trend='learnt'.")
        super().__post_init__()
        for name, (belief, _) in super().parameters().items():
            if belief is not None and name not in self.parameters():
                raise ValueError(f"{name} has no meaning with trend={self.trend!r}.")

    @property
    def is_learnt(self) -> bool:
        """Whether the curve is learnt from the fleet."""
        return self.trend == "learnt"

    @property
    def tuning(self) -> Tuning:  # type: ignore[override]
        # Where the curve is nearly flat, its bends have long tails and mix slowly. Smaller steps
        # from the start cost less than the rerun that a divergence brings.
        careful = Degradation.tuning._replace(thin=2, target_accept=0.96)
        return careful if self.is_learnt else Degradation.tuning

    @property
    def _most_readings(self) -> float:
        return 150 if self.is_learnt else math.inf  # a set curve needs only their sums

    @property
    def _process(self) -> Process:
        return LEARNT_PROCESS if self.is_learnt else PROCESS

    def parameters(self) -> dict[str, Parameter]:
        used = {*self._process.parameters, *self._acceleration.coefficients, "speed_spread"}
        found = threshold.in_use(self, super().parameters())
        return {name: x for name, x in found.items() if name in used}

    def settled(self, histories: Histories) -> Self:
        model = super().settled(histories)
        if not self.is_learnt or self.knots:
            return model
        if any(self.parameters()[name].belief is not None for name in BENDS):
            return model
        return replace(model, knots=learnt.placed_knots(histories, model.direction))


def _knots(stated: tuple[float, ...] | None) -> tuple[float, ...] | None:
    if stated is None:
        return None
    knots, size = tuple(checks.finite("Each knot", x) for x in np.ravel(stated)), len(BENDS) + 1
    if len(knots) != size or (knots[0], knots[-1]) != (0, 1) or np.diff(knots).min() <= 0:
        raise ValueError(f"knots must be {size} rising shares of life from 0 to 1, not {stated}.")
    return tuple(map(float, knots))


def _default_priors(model: GeneralPath, records: Records) -> dict[str, Belief]:
    scales = threshold.scales(model, records)
    levels = threshold.level_priors(model, records, scales)
    shape, width = _SHAPES.get(model.trend, (1.0, 0.6))
    one_start = 0 in (model.start_spread, levels["start_spread"])
    one_shape = checks.is_number(model.shape) or model.shape_spread == 0
    one_end = 0 in (model.threshold_spread, levels["threshold_spread"])
    slope = prior.Normal(0.0, scales.span / 2)
    found = levels | {
        "median_life": prior.LogNormal(math.log(scales.age), 1.5),
        "life_spread": prior.Gamma(2.5, 6.0),
        "shape": prior.LogNormal(math.log(shape), width),
        "shape_spread": spread_prior(model.shape, width / 3),
        "shape_on_life": 0.0 if one_shape else prior.Normal(0.0, 0.6),
        "start_on_life": 0.0 if one_start else slope,
        "start_on_shape": 0.0 if one_start or one_shape else slope,
        "threshold_on_life": 0.0 if one_end else slope,
        "threshold_on_shape": 0.0 if one_end or one_shape else slope,
        "threshold_on_start": 0.0 if one_end or one_start else prior.Normal(0.0, 0.5),
        "noise": prior.LogNormal(math.log(scales.noise), 1.2),
        "wander": prior.LogNormal(math.log(0.05), 1.0),
        **dict.fromkeys(BENDS, prior.Normal(0.0, 1.25)),
    }
    return {name: found[name] for name in model.parameters() if name in found}


def _at_threshold(
    model: GeneralPath, theta: Theta, limit: Tensor, own: Tensor, xp: ModuleType
) -> Theta:
    """Give the life and the shape of the typical path, if it ends at another threshold.

    A learnt curve keeps its shape, and takes as long as the fleet's does to get there.
    """
    moved = threshold.INDICATOR.at_threshold(model, theta, limit, own, xp)
    way = xp.maximum((limit - theta["start"]) / (theta["threshold"] - theta["start"]), _LEAST)
    if model.trend == "linear":
        share = way
    elif model.trend == "learnt":
        knots = model.knots or learnt.USUAL_KNOTS
        slopes = learnt.slopes_at_knots([xp.exp(theta[name]) for name in BENDS], knots)
        share = learnt.share_of_life(way, slopes, knots, xp)
    elif model.trend == "power":
        share = way ** (1 / theta["shape"])
    else:
        rise, undone = (
            (xp.expm1, xp.log1p) if model.trend == "exponential" else (xp.log1p, xp.expm1)
        )
        shape = undone(way * rise(theta["shape"]))
        return moved | {
            "median_life": theta["median_life"] * shape / theta["shape"],
            "shape": shape,
        }
    return moved | {"median_life": theta["median_life"] * share}


def _layout(model: GeneralPath, histories: Histories) -> Arrays:
    units, readings = threshold.layout(model, histories)
    if histories.courses is None:
        units = trends.tabulated(TRENDS.index(model.trend), False, units, readings)
    return units, readings


def _expectation(
    model: GeneralPath, histories: Histories, x: Values, _rng: np.random.Generator
) -> Expectation:
    """Expect plain noise about smooth curves, and lognormal lives."""
    # Except in a power, the bend over a record depends on the share of the life that it covers.
    by_life = model.trend in ("exponential", "logarithmic")
    slope = x.get("shape_on_life", 0.0) - by_life
    spread = float(np.hypot(x.get("shape_spread", 0.0), slope * x["life_spread"]))
    life = x["median_life"] if by_life else None
    trends = trends_of(histories, model.direction, model.trend, x.get("shape", 1.0), spread, life)
    others = " or ".join(
        f"trend={name!r}" for name in ("learnt", *CURVES) if name not in (model.trend, "linear")
    )
    return Expectation(
        trends,
        lambda residuals: np.diff(residuals) / (2**0.5 * x["noise"]),
        lambda ages: special.ndtr(np.log(ages / x["median_life"]) / max(x["life_spread"], 1e-9)),
        others,
        "Wiener(noise=None), in which units wander from their curves",
        APART,
    )


PROCESS = Process(
    indicator=threshold.INDICATOR._replace(at_threshold=_at_threshold),
    parameters=kernel.PathParameters._fields,
    default_priors=_default_priors,
    time_powers={"median_life": -1.0},
    paces=("median_life",),
    typical_life=lambda theta: theta["median_life"],
    graph=equations.write,
    expectation=_expectation,
    log_likelihood=kernel.log_likelihood,
    sample=kernel.sample,
    effects=kernel.EFFECTS,
    settings=threshold.settings,
    layout=_layout,
    passage=lambda model: (BROWNIAN, TRENDS.index(model.trend)),  # with no diffusion
)
LEARNT_PROCESS = PROCESS._replace(
    parameters=learnt_kernel.PARAMETERS,
    graph=equations.write_learnt,
    expectation=learnt.expectation,
    log_likelihood=learnt_kernel.log_likelihood,
    sample=learnt.sample,
    settings=learnt.settings,
    layout=threshold.layout,
    passage=lambda model: (BROWNIAN, LINEAR),
    simulate=learnt.simulate,
    keeps_lives=True,
)
