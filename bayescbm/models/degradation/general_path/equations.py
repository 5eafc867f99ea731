"""The general path as it is written down. The kernels integrate its units' variables out.

    level(t) = start + (threshold - start) * h(t / life) / h(1)
    reading  = level + noise * N(0, 1)

A unit's log life, log shape, start and threshold are jointly normal, each given those before it.
With a learnt curve C, and `span` the fleet's way from start to threshold:

    share    = t / life
    ahead    = shape * share * (1 - share) + wander * bridge(share)
    level(t) = start + (threshold - start) * C(share) + span * C'(share) * ahead

To change the model, copy this file, edit it, and call `write` or `write_learnt`.
"""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayescbm.data.records import Records
from bayescbm.inference.graph import Tensor
from bayescbm.models.degradation import latent
from bayescbm.models.degradation.general_path import learnt
from bayescbm.models.degradation.general_path.learnt_kernel import BENDS
from bayescbm.models.degradation.latent import (
    Fleet,
    Opening,
    Units,
    observe_lives,
    opened,
    picked,
    unit_start,
)
from bayescbm.models.degradation.process import AnyModel
from bayescbm.models.tensors import log_normal_density, log_normal_tail

CURVES = {
    "linear": lambda share, _: share,
    "power": lambda share, shape: pt.exp(pt.minimum(shape * pt.log(share + 1e-300), 100)),
    "exponential": lambda share, shape: pt.expm1(pt.minimum(shape * share, 100)),
    "logarithmic": lambda share, shape: pt.log1p(shape * share),
}
# By whether a life has a lower bound, and an upper one.
_UNKNOWN = {(0, 0): "unrecorded", (1, 0): "running", (0, 1): "found_failed", (1, 1): "between"}


class Lives(NamedTuple):
    """The lognormal law of the fleet's lives."""

    centre: Tensor
    spread: Tensor


def write(model: AnyModel, records: Records, opening: Opening = opened) -> pm.Model:
    """Write the graph of a `GeneralPath` on some records."""
    with opening(model, records) as fleet:
        theta, curve = fleet.theta, CURVES[model.trend]
        life = unit_life(fleet)
        longer, shape, sharper = pt.log(life / theta.median_life), pt.ones(fleet.size), 0.0
        if fleet.has("shape"):
            usual = theta.shape * pt.exp(theta.shape_on_life * longer)
            shape = fleet.each("shape", latent.about_median, usual, theta.shape_spread)
            sharper = pt.log(shape / usual)
        start = unit_start(fleet, theta.start_on_life * longer + theta.start_on_shape * sharper)
        higher = theta.threshold_on_life * longer + theta.threshold_on_shape * sharper
        higher += theta.threshold_on_start * (start - theta.start)
        end = fleet.each(
            "threshold", latent.normal, theta.threshold + higher, theta.threshold_spread
        )

        def level_at(ages: np.ndarray, own: np.ndarray | slice) -> Tensor:
            gone = curve(ages / life[own], shape[own]) / curve(np.float64(1), shape[own])
            return start[own] + (end[own] - start[own]) * gone

        if len(fleet.values):
            fleet.named("level", level_at(fleet.last, slice(None)))
            level = pm.Deterministic("level", level_at(fleet.ages, fleet.unit), dims="reading")
            read = fleet.as_read(level, theta.noise)
            pm.Normal("readings", *read, observed=fleet.values, dims="reading")
    return fleet.graph


def unit_life(fleet: Fleet) -> Tensor:
    """Give each unit its lognormal life, and observe what is recorded of it."""
    lives = _lives(fleet)
    life = fleet.named("life", pt.exp(_log_life(fleet, lives)))
    observe_lives(fleet, lives, working, failing, _lives, np.zeros(fleet.size))
    return life


def working(age: Tensor, lives: Lives) -> Tensor:
    """Give the log of the chance of working at an age."""
    return log_normal_tail((pt.log(age + 1e-300) - lives.centre) / lives.spread)


def failing(age: Tensor, lives: Lives) -> Tensor:
    """Give the log density of a life."""
    return log_normal_density(pt.log(age), *lives) - pt.log(age)


def _lives(units: Units) -> Lives:
    return Lives(pt.log(units.theta.median_life), units.theta.life_spread)


def _log_life(fleet: Fleet, lives: Lives) -> Tensor:
    """Give each unit's log life: the recorded one, or a variable within its recorded bounds."""
    lower, upper = fleet.lower, fleet.upper
    if not fleet.has("life_spread"):
        if fleet.has_life.any():
            raise ValueError(
                "With life_spread=0 every unit has the same life, so recorded lives have no "
                "density for latent=True to write. Give life_spread a prior."
            )
        return pt.broadcast_to(lives.centre, (fleet.size,))
    exact = lower == upper

    def logs(ages: np.ndarray, own: np.ndarray | slice) -> Tensor:
        return pt.log(fleet.since(ages[own], picked(fleet.onset, own)))

    found = logs(np.where(exact, upper, 1.0), slice(None))
    for (has_lower, has_upper), kind in _UNKNOWN.items():
        own = np.flatnonzero(
            ~exact & ((lower > 0) == has_lower) & (np.isfinite(upper) == has_upper)
        )
        if own.size:
            ends = {"lower": logs(lower, own)} if has_lower else {}
            ends |= {"upper": logs(upper, own)} if has_upper else {}
            if has_lower and has_upper:  # an onset after both would close the gap
                ends["upper"] = pt.maximum(ends["upper"], ends["lower"] + 1e-9)
            law, dim = pm.TruncatedNormal if ends else pm.Normal, fleet.some(f"unit_{kind}", own)
            usual = (picked(x, own) for x in lives)
            found = found[own].set(law(f"log_life_{kind}", *usual, **ends, dims=dim))
    return found


def write_learnt(model: AnyModel, records: Records, opening: Opening = opened) -> pm.Model:
    """Write the graph of a `GeneralPath` with a learnt trend on some records."""
    model = model.ready_for(records)
    knots = model.knots or learnt.USUAL_KNOTS
    with opening(model, records) as fleet:
        theta, steps, life = fleet.theta, fleet.steps, unit_life(fleet)
        slopes = learnt.slopes_at_knots([pt.exp(vars(theta)[name]) for name in BENDS], knots)
        start = unit_start(fleet)
        end = fleet.each("threshold", latent.normal, theta.threshold, theta.threshold_spread)
        shape = fleet.each("shape", latent.normal, np.float64(0), theta.shape_spread)
        new, bridge = pt.zeros(fleet.size), pt.zeros(steps.count)
        if fleet.has("wander") and steps.count:
            lives = life[steps.unit]
            kept, added = learnt.bridge_step(steps.begins / lives, steps.ends / lives)
            moves = pt.sqrt(added + 1e-18) * pm.Normal("wander_steps", shape=steps.count)
            bridge = steps.fading(new, kept, moves)

        def level_at(ages: np.ndarray, own: np.ndarray | slice, wandered: Tensor) -> Tensor:
            share = ages / life[own]
            gone, steep = learnt.along(share, slopes, knots)
            ahead = shape[own] * share * (1 - share) + theta.wander * wandered
            usual = start[own] + (end[own] - start[own]) * gone
            return usual + picked(theta.threshold - theta.start, own) * steep * ahead

        if len(fleet.values):
            fleet.named("level", level_at(fleet.last, slice(None), steps.at_last(new, bridge)))
            level = level_at(fleet.ages, fleet.unit, steps.at_readings(new, bridge))
            level = pm.Deterministic("level", level, dims="reading")
            read = fleet.as_read(level, theta.noise)
            pm.Normal("readings", *read, observed=fleet.values, dims="reading")
    return fleet.graph
