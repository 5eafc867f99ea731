"""The general path as it is written down. `kernel.py` integrates its units' variables out.

    level(t) = start + (threshold - start) * h(t / life) / h(1)
    reading  = level + noise * N(0, 1)

A unit's log life, log shape, start and threshold are jointly normal, each given those before it.
To change the model, copy this file, edit it, and call `write`.
"""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayescbm.data.records import Records
from bayescbm.inference.graph import Tensor
from bayescbm.models.degradation.latent import laws
from bayescbm.models.degradation.latent.fleet import Fleet, Opening, Units, opened, picked
from bayescbm.models.degradation.latent.levels import unit_start
from bayescbm.models.degradation.latent.lives import observe_lives
from bayescbm.models.degradation.threshold import Threshold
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


def write(model: Threshold, records: Records, opening: Opening = opened) -> pm.Model:
    """Write the graph of a `GeneralPath` on some records."""
    with opening(model, records) as fleet:
        theta, curve = fleet.theta, CURVES[model.trend]
        life = unit_life(fleet)
        longer, shape, sharper = pt.log(life / theta.median_life), pt.ones(fleet.size), 0.0
        if fleet.has("shape"):
            usual = theta.shape * pt.exp(theta.shape_on_life * longer)
            shape = fleet.each("shape", laws.about_median, usual, theta.shape_spread)
            sharper = pt.log(shape / usual)
        start = unit_start(fleet, theta.start_on_life * longer + theta.start_on_shape * sharper)
        higher = theta.threshold_on_life * longer + theta.threshold_on_shape * sharper
        higher += theta.threshold_on_start * (start - theta.start)
        end = fleet.each("threshold", laws.normal, theta.threshold + higher, theta.threshold_spread)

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
