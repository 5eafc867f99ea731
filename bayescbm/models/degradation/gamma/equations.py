"""The gamma process as it is written down. `kernel.py` integrates its units' variables out.

    rise between two ages ~ Gamma(shape = pace * the rise of the trend, scale = unit's drift / pace)
    reading = start + the sum of the rises
    life    = the first age at which that reaches the unit's threshold

The pace is ``(drift / diffusion) ** 2``. To change the model, copy this file, edit it, and call
`write`.
"""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayescbm.data.records import Records
from bayescbm.inference.graph import Tensor
from bayescbm.models.degradation import latent
from bayescbm.models.degradation.gamma.kernel import LEAST_RISE
from bayescbm.models.degradation.kernels.convention import EXACT, START, VALUE
from bayescbm.models.degradation.latent import (
    Fleet,
    Opening,
    Units,
    observe_lives,
    opened,
    picked,
    power_trend,
    unit_start,
)
from bayescbm.models.degradation.process import AnyModel, middle

type Bound = tuple[float, np.ndarray] | None


class GammaState(NamedTuple):
    """Units at the ages `since`."""

    since: Tensor
    gap: Tensor  # from the level to the unit's threshold
    pace: Tensor
    scale: Tensor
    power: Tensor
    reference: Tensor


def write(model: AnyModel, records: Records, opening: Opening = opened) -> pm.Model:
    """Write the graph of a `GammaProcess` on some records."""
    with opening(model, records) as fleet:
        unit = new_units(fleet, *_bounds(fleet))
        if len(fleet.values):
            unit = after_readings(fleet, unit)
        observe_lives(fleet, unit, working, None, new_units, fleet.read_until)
    return fleet.graph


def new_units(units: Units, of_start: Bound = None, of_threshold: Bound = None) -> GammaState:
    """Give each unit its start, threshold and drift."""
    theta, one = units.theta, np.float64(1)
    start = unit_start(units, bound=of_start)
    threshold = units.each(
        "threshold", latent.normal, theta.threshold, theta.threshold_spread, bound=of_threshold
    )
    drift = units.each("drift", latent.lognormal, theta.drift, theta.drift_spread)
    pace = (theta.drift / theta.diffusion) ** 2
    trend = (theta.power, theta.reference_age) if units.has("power") else (one, one)
    return GammaState(
        np.float64(0), units.model.direction * (threshold - start), pace, drift / pace, *trend
    )


def after_readings(fleet: Fleet, unit: GammaState) -> GammaState:
    """Let each level rise by independent gamma steps, which are read exactly."""
    steps, sign, start = fleet.steps, fleet.model.direction, fleet.graph["unit_start"]
    own = GammaState(*(picked(x, steps.unit) for x in unit))
    rise = pm.Gamma.dist, _shape(steps.begins, steps.ends, own), 1 / own.scale
    seen = {"observed": fleet.values, "dims": "reading", "least": _least_rise(fleet)}
    path = steps.walk("readings", *rise, start=start, sign=sign, **seen)
    gap = sign * (fleet.graph["unit_threshold"] - fleet.named("level", steps.at_last(start, path)))
    return unit._replace(since=fleet.last, gap=gap)


def working(age: Tensor, unit: GammaState) -> Tensor:
    """Give the log of the chance that the rise since the last reading is less than the gap."""
    shape = pt.maximum(_shape(unit.since, age, unit), 1e-12)
    chance = pt.gammainc(shape, pt.maximum(unit.gap / unit.scale, 1e-12))
    return pt.log(pt.maximum((unit.gap > 0) * chance, 1e-300))


def _shape(begins: Tensor, ends: Tensor, unit: GammaState) -> Tensor:
    begun, ended = (power_trend(age, unit.power, unit.reference) for age in (begins, ends))
    return unit.pace * (ended - begun)


def _bounds(fleet: Fleet) -> tuple[Bound, Bound]:
    """Put a start before the first reading, and a threshold past the last that was outlived."""
    histories, sign = fleet.histories, fleet.model.direction
    first = np.full(fleet.size, np.nan)
    last = np.where(histories.units[:, EXACT] > 0, histories.units[:, START], np.nan)
    first[histories.sizes > 0], last[histories.sizes > 0] = (x[:, VALUE] for x in histories.ends)
    before = (-sign, first) if fleet.wears_from_new else None
    return before, (sign, np.where(fleet.has_life, last, np.nan))


def _least_rise(fleet: Fleet) -> float | None:
    """Give the least rise that the gauge shows, if some reading repeats the one before it."""
    units, steps = fleet.histories.units, fleet.steps
    usual = middle(fleet.model.parameters()["start"].belief)
    start = np.where(units[:, EXACT] > 0, units[:, START], usual)
    before = np.where(steps.is_first, start[steps.unit], np.roll(steps.values, 1))
    if not (before == steps.values).any():
        return None
    return float(fleet.model._process.layout(fleet.model, fleet.histories)[1][0, LEAST_RISE])
