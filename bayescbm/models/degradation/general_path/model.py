"""Smooth paths of wear with random coefficients."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from types import ModuleType
from typing import Self

import numpy as np
import pymc as pm

from bayescbm import prior
from bayescbm.data.records import Records
from bayescbm.inference.description import Belief, Parameter, parameter
from bayescbm.inference.graph import Tensor
from bayescbm.inference.tuning import Tuning
from bayescbm.life.degradation.crossing import BROWNIAN, LINEAR, TRENDS
from bayescbm.life.degradation.paths import Trace
from bayescbm.models.degradation import expectations
from bayescbm.models.degradation.checks import Expected, Values
from bayescbm.models.degradation.family_kernels import Kernels
from bayescbm.models.degradation.forecasts import Arrays
from bayescbm.models.degradation.general_path import equations, kernel, thresholds, unit_effects
from bayescbm.models.degradation.general_path.learnt import curve
from bayescbm.models.degradation.general_path.learnt import equations as learnt_equations
from bayescbm.models.degradation.general_path.learnt import expectations as learnt_expectations
from bayescbm.models.degradation.general_path.learnt import units as learnt_units
from bayescbm.models.degradation.general_path.learnt.kernel import BENDS
from bayescbm.models.degradation.histories import Histories
from bayescbm.models.degradation.kernels import trends
from bayescbm.models.degradation.kernels.operation import Request
from bayescbm.models.degradation.latent.fleet import Opening, opened
from bayescbm.models.degradation.process import numbered
from bayescbm.models.degradation.threshold import Threshold, spread_prior
from bayescbm.prior import Support
from bayescbm.support import checks

_SHAPES = {"power": (1.0, 0.6), "exponential": (2.0, 0.9), "logarithmic": (3.0, 1.2)}


@dataclass(frozen=True)
class GeneralPath(Threshold):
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
    """

    _: KW_ONLY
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

    process = BROWNIAN  # with no diffusion
    lanes = kernel.PathParameters._fields
    trend_names = (*TRENDS, "learnt")
    curved_only = ("shape", "shape_spread", "shape_on_life", "start_on_shape", "threshold_on_shape")
    terms = staticmethod(kernel.path_terms)
    states = staticmethod(kernel.path_states)
    own_effects = staticmethod(unit_effects.path_effects)
    effect_names = unit_effects.NAMES

    def __post_init__(self) -> None:
        checks.one_of("trend", self.trend, self.trend_names)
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
        careful = Threshold.tuning._replace(thin=2, target_accept=0.96)
        return careful if self.is_learnt else Threshold.tuning

    @property
    def kernels(self) -> Kernels:
        return learnt_units.KERNELS if self.is_learnt else super().kernels

    @property
    def trend_code(self) -> int:
        return LINEAR if self.is_learnt else super().trend_code

    def parameters(self) -> dict[str, Parameter]:
        used = {*self.kernels.lanes, *self.coefficient_names}
        return {name: x for name, x in super().parameters().items() if name in used}

    def settled(self, histories: Histories) -> Self:
        model = super().settled(histories)
        if not self.is_learnt or self.knots or any(self._belief(x) is not None for x in BENDS):
            return model
        return replace(model, knots=curve.placed_knots(histories, model.direction))

    def settings(self, *, forecast_from: Records | None = None) -> tuple[float, ...]:
        if self.is_learnt:
            return self.direction, self.scores_starts, *(self.knots or curve.USUAL_KNOTS)
        return super().settings(forecast_from=forecast_from)

    def at_threshold(
        self, theta: dict[str, Tensor], threshold: Tensor, own: Tensor, xp: ModuleType
    ) -> dict[str, Tensor]:
        knots = self.knots or curve.USUAL_KNOTS
        moved = thresholds.ending_at(threshold, theta, self.trend, knots, xp)
        return super().at_threshold(theta, threshold, own, xp) | moved

    def latent_model(self, records: Records, opening: Opening = opened) -> pm.Model:
        if not self.is_learnt:
            return equations.write(self, records, opening)
        ready = self.ready_for(records)
        return learnt_equations.write(ready, records, ready.knots or curve.USUAL_KNOTS, opening)

    def default_priors(self, records: Records) -> dict[str, Belief]:
        scales = self.scales(records)
        levels = self.level_priors(records, scales)
        shape, width = _SHAPES.get(self.trend, (1.0, 0.6))
        one_start = 0 in (self.start_spread, levels["start_spread"])
        one_shape = checks.is_number(self.shape) or self.shape_spread == 0
        one_end = 0 in (self.threshold_spread, levels["threshold_spread"])
        slope = prior.Normal(0.0, scales.span / 2)
        found = levels | {
            "median_life": prior.LogNormal(math.log(scales.age), 1.5),
            "life_spread": prior.Gamma(2.5, 6.0),
            "shape": prior.LogNormal(math.log(shape), width),
            "shape_spread": spread_prior(self.shape, width / 3),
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
        return {name: found[name] for name in self.parameters() if name in found}

    def expected(self, histories: Histories, values: Values, rng: np.random.Generator) -> Expected:
        if self.is_learnt:
            knots = self.knots or curve.USUAL_KNOTS
            return learnt_expectations.expected(histories, values, self.direction, knots)
        return expectations.of_path(histories, values, self.direction, self.trend)

    def laid_out(self, histories: Histories) -> Arrays:
        units, readings = super().laid_out(histories)
        if self.is_learnt:
            return units, readings
        return trends.tabulated(self.trend_code, False, units, readings), readings

    def _futures(self, asked: Request, rng: np.random.Generator) -> tuple[np.ndarray, Trace]:
        return learnt_units.futures(asked, rng) if self.is_learnt else super()._futures(asked, rng)


def _knots(stated: tuple[float, ...] | None) -> tuple[float, ...] | None:
    if stated is None:
        return None
    knots, size = tuple(checks.finite("Each knot", x) for x in np.ravel(stated)), len(BENDS) + 1
    if len(knots) != size or (knots[0], knots[-1]) != (0, 1) or np.diff(knots).min() <= 0:
        raise ValueError(f"knots must be {size} rising shares of life from 0 to 1, not {stated}.")
    return tuple(map(float, knots))
