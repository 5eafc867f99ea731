"""The Wiener model as it is written down. `kernel.py` integrates its units' variables out.

    level(t) = start + drift * R * (t / R) ** power + diffusion * W(t)
    reading  = level + noise * N(0, 1)
    life     = the first age after the last reading at which the level reaches the threshold

To change the model, copy this file, edit it, and call `write`.
"""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayescbm.data.records import Records
from bayescbm.inference.graph import Tensor
from bayescbm.models.degradation import latent
from bayescbm.models.degradation.kernels.effects import FAMILIES
from bayescbm.models.degradation.kernels.trends import Settings
from bayescbm.models.degradation.latent import (
    BLUR,
    Fleet,
    Opening,
    Units,
    log_difference,
    observe_lives,
    opened,
    picked,
    power_trend,
    unit_start,
)
from bayescbm.models.degradation.process import AnyModel
from bayescbm.models.tensors import log_normal_density, log_normal_tail

_LAWS = {"normal": latent.normal, "lognormal": latent.lognormal, "uniform": latent.uniform}


class WienerState(NamedTuple):
    """Units at the ages `since`."""

    since: Tensor
    gap: Tensor  # from the level to the fleet's threshold
    blur: Tensor  # the standard deviation of a unit's own threshold about that
    drift: Tensor
    power: Tensor
    reference: Tensor
    diffusion: Tensor


def write(model: AnyModel, records: Records, opening: Opening = opened) -> pm.Model:
    """Write the graph of a `Wiener` model on some records."""
    law = _LAWS[FAMILIES[int(Settings(*model.settings()).family)]]
    with opening(model, records) as fleet:
        unit = new_units(fleet, law)
        if len(fleet.values):
            unit = after_readings(fleet, unit)
        observe_lives(fleet, unit, working, failing, lambda x: new_units(x, law), fleet.read_until)
    return fleet.graph


def new_units(units: Units, law: latent.Law) -> WienerState:
    """Give each unit its start, power, drift and diffusion."""
    theta, positive = units.theta, latent.uniform if law is latent.uniform else latent.lognormal
    start = unit_start(units)
    power = reference = factor = np.float64(1)
    if units.has("power"):
        power = units.each("power", positive, theta.power, theta.power_spread)
        reference, factor = theta.reference_age, pt.exp(theta.coupling * (power - theta.power))
    drift = units.each("drift", law, factor * theta.drift, factor * theta.drift_spread)
    diffusion = units.each("diffusion", positive, theta.diffusion, theta.diffusion_spread)
    gap = units.model.direction * (theta.threshold - start)
    blur = pt.sqrt(theta.threshold_spread**2 + (BLUR * theta.noise) ** 2 + 1e-200)
    return WienerState(np.float64(0), gap, blur, drift, power, reference, diffusion)


def after_readings(fleet: Fleet, unit: WienerState) -> WienerState:
    """Let each level rise by independent normal steps, and read it."""
    theta, steps, sign = fleet.theta, fleet.steps, fleet.model.direction
    start, own = fleet.graph["unit_start"], steps.unit
    trend = picked(unit.power, own), picked(unit.reference, own)
    begun, ended = (power_trend(age, *trend) for age in (steps.begins, steps.ends))
    rise = (
        pm.Normal.dist,
        unit.drift[own] * (ended - begun),
        unit.diffusion[own] * steps.lengths**0.5,
    )
    seen: dict[str, Tensor] = {"observed": fleet.values, "dims": "reading"}
    if not fleet.has("noise"):
        path = steps.walk("readings", *rise, start=start, sign=sign, **seen)
    else:
        path = pt.zeros(0, dtype="float64")
        if steps.count:
            fleet.graph.add_coords({"step": steps.rows})
            hidden: dict[str, Tensor] = {
                "dims": "step",
                "default_transform": latent.Rescaled(fleet.typical("noise")),
            }
            path = steps.walk("path", *rise, start=start, sign=sign, **hidden)
        level = pm.Deterministic("level", steps.at_readings(start, path), dims="reading")
        pm.Normal("readings", *fleet.as_read(level, theta.noise), **seen)
    gap = sign * (theta.threshold - fleet.named("level", steps.at_last(start, path)))
    return unit._replace(since=fleet.last, gap=gap)


def working(age: Tensor, unit: WienerState) -> Tensor:
    """Give the log of the chance of being below the threshold, and never having touched it."""
    margin, spread, speed = _passage(age, unit)
    mirrored = 2 * speed * spread / unit.diffusion**2 - margin
    returned = log_normal_tail(mirrored) + (mirrored**2 - margin**2) / 2
    return log_difference(log_normal_tail(-margin), returned)


def failing(age: Tensor, unit: WienerState) -> Tensor:
    """Give the log density of the first passage."""
    margin, spread, speed = _passage(age, unit)
    return pt.log(speed) + log_normal_density(margin * spread, 0.0, spread)


def _passage(age: Tensor, unit: WienerState) -> tuple[Tensor, Tensor, Tensor]:
    """Give the gap's normal score and deviation at an age, and the speed of paths that close it.

    For a line these give the inverse Gaussian law, with a normal threshold integrated out. A curve
    is replaced by its tangent at that age.
    """
    since, gap, blur, drift, power, reference, diffusion = unit
    age = pt.maximum(age, 1e-12 * reference)
    rise = drift * (power_trend(age, power, reference) - power_trend(since, power, reference))
    spread = pt.sqrt(blur**2 + diffusion**2 * pt.maximum(age - since, 1e-12 * age))
    margin, jitter = (gap - rise) / spread, diffusion**2 / spread
    speed = drift * power * (age / reference) ** (power - 1) + margin * jitter
    # An uncertain threshold may lie behind the level, which would make the speed negative.
    softness = jitter * (0.75 * blur / spread + 1e-6)
    speed = (speed + pt.sqrt(speed**2 + softness**2)) / 2
    return margin, spread, pt.maximum(speed, 1e-12 * jitter)
