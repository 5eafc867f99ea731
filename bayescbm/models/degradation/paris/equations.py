"""Paris's law as it is written down. `kernel.py` integrates its units' variables out.

    d size / dt = rate * (Y * sqrt(size)) ** exponent * (1 + surge(t)),    size(0) = initial
    reading     = size + noise * critical * (size / critical) ** noise_growth * N(0, 1)
    life        = the age at which the size is critical

The surge is an Ornstein-Uhlenbeck process. With ``power = 1 - exponent / 2``, the straightened size
``((size / critical) ** power - 1) / power`` rises to 0 at a steady pace, but for the surge. So it
is a cumulative sum. `geometry.py` gives that size for a geometry factor Y other than 1.
To change the model, copy this file, edit it, and call `write`.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayescbm.data.records import Records
from bayescbm.inference.graph import Tensor
from bayescbm.models.degradation import latent
from bayescbm.models.degradation.conditions import OWN
from bayescbm.models.degradation.latent import BLUR, Fleet, Opening, Units, observe_lives, opened
from bayescbm.models.degradation.paris.geometry import Law
from bayescbm.models.degradation.paris.kernel import LARGEST_INITIAL
from bayescbm.models.degradation.process import AnyModel
from bayescbm.models.tensors import log_normal_density, log_normal_tail

LEAST_START_SPREAD = 0.01
_SMALLEST, _SIZES = 1e-4, 1500  # of the table from which a geometry's sizes are read


class CrackState(NamedTuple):
    """Defects at the ages `since`, in straightened sizes."""

    since: Tensor
    size: Tensor
    pace: Tensor
    surge: Tensor  # as a normal score
    surge_spread: Tensor  # what a score of 1 adds to the pace
    lasts: Tensor  # how long a surge does
    blur: Tensor
    critical: Tensor  # the reading at a straightened size of 0
    end: Tensor  # the straightened size at failure, which is 0 unless a unit has its own


def write(model: AnyModel, records: Records, opening: Opening = opened) -> pm.Model:
    """Write the graph of a `Paris` model on some records."""
    model = model.ready_for(records)
    if model.parameters()["noise"].belief == 0:
        if model.parameters()["wander"].belief == 0 and not records.empty:
            raise ValueError(
                "With noise=0 and wander=0, a unit's variables fix its readings and its life, so "
                "these have no density for latent=True to write. Allow some of either."
            )
        model = replace(model, exact_start=True)
    with opening(model, records) as fleet:
        unit = new_units(fleet)
        if len(fleet.values):
            unit = after_readings(fleet, unit)
        observe_lives(fleet, unit, working, failing, new_units, fleet.read_until)
    return fleet.graph


def new_units(units: Units) -> CrackState:
    """Give each unit its initial defect, its rate, and the surge that it begins with."""
    theta, law, end = units.paced, _law(units), np.float64(0)
    indirect = "critical_spread" in units.model.parameters()
    whole = np.float64(1) if indirect else theta.critical  # indirect sizes are shares of it
    median = pt.minimum(theta.initial, LARGEST_INITIAL * whole)
    if indirect:
        initial, critical = _behind_sensors(units, median)
    else:
        spread, critical = theta.initial_spread, pt.full(units.size, theta.critical)
        initial = units.each(
            "initial", latent.about_median, median, spread, least=LEAST_START_SPREAD
        )
        if not np.isnan(units.conditions[:, OWN]).all():
            end = law.level(units.theta.critical / whole, pt)
    rate = units.each("rate", latent.about_median, theta.rate, theta.rate_spread)
    surge = units.each("surge", latent.normal, np.float64(0), np.float64(1), varies=True)

    pace, persistence = rate / whole**law.power, theta.persistence + 1e-9
    return CrackState(
        since=np.float64(0),
        size=law.level(initial / whole, pt),
        pace=pace,
        surge=surge,
        surge_spread=pace * theta.wander / pt.sqrt(2 * persistence),
        lasts=-persistence * law.level(median / whole, pt) / pace,
        blur=BLUR * theta.noise + 1e-9,
        critical=critical,
        end=end,
    )


def after_readings(fleet: Fleet, unit: CrackState) -> CrackState:
    """Grow each defect from one reading to the next, and read it."""
    theta, steps, law = fleet.paced, fleet.steps, _law(fleet)
    surge, mean, deviation = _growth(fleet, unit)
    if fleet.has("noise"):
        path = unit.size[steps.unit] + steps.summed(mean + deviation * _scores(fleet, "growth"))
        share = unstraightened(steps.at_readings(unit.size, path), law, _largest(fleet))
        level = pm.Deterministic("level", unit.critical[fleet.unit] * share, dims="reading")
        noise = theta.noise * theta.critical * (level / theta.critical) ** theta.noise_growth
        mean, noise = fleet.as_read(level, noise)
        pm.Normal("readings", mu=mean, sigma=noise, observed=fleet.values, dims="reading")
    else:
        path = _read_exactly(fleet, unit, mean, deviation)
    size = steps.at_last(unit.size, path)
    fleet.named("level", unit.critical * unstraightened(size, law, _largest(fleet)))
    return unit._replace(since=fleet.last, size=size, surge=steps.at_last(unit.surge, surge))


def working(age: Tensor, unit: CrackState) -> Tensor:
    """Give the log of the chance that a defect is still below the critical size."""
    return log_normal_tail(-_ahead(age, unit)[0])


def failing(age: Tensor, unit: CrackState) -> Tensor:
    """Give the log density of the age at which it gets there."""
    margin, spread, speed = _ahead(age, unit)
    return pt.log(pt.maximum(speed, 1e-3 * unit.pace)) + log_normal_density(
        margin * spread, 0, spread
    )


def unstraightened(size: Tensor, law: Law, largest: float) -> Tensor:
    """Undo `Law.level`. Past the `largest` share, far beyond failure, growth is held back."""
    held = pt.minimum(size, law.level(np.float64(largest), pt))
    if law.grid is None:
        logs = pt.log1p(pt.maximum(law.power * held, 1e-12 - 1)) / law.power
    else:
        nodes = np.linspace(np.log(_SMALLEST), np.log(largest), _SIZES)
        levels = pt.cumsum(pt.exp(law.log_slope(np.exp(nodes[:-1] + np.diff(nodes) / 2), pt)))
        levels = pt.concatenate([np.zeros(1), levels]) * (nodes[1] - nodes[0])
        levels += law.level(np.exp(nodes[middle := np.searchsorted(nodes, 0)]), pt) - levels[middle]
        below = pt.clip((levels < held[..., None]).sum(axis=-1) - 1, 0, _SIZES - 2)
        part = (held - levels[below]) / pt.maximum(levels[below + 1] - levels[below], 1e-300)
        logs = nodes[0] + (below + part) * (nodes[1] - nodes[0])
    return pt.exp(logs) + size - held


def _law(units: Units) -> Law:
    return Law.of(units.fleet, units.model.grid, pt)


def _largest(fleet: Fleet) -> float:
    return 3 * max(1.0, fleet.values.max() / fleet.typical("critical"))


def _behind_sensors(units: Units, median: Tensor) -> tuple[Tensor, Tensor]:
    """Give independent lognormal defects and readings at failure, by way of their product.

    That is what a unit reads when new, which its readings pin down, while either factor may roam.
    """
    theta, has = units.theta, (units.has("initial_spread"), units.has("critical_spread"))
    if has[1] and not np.isnan(units.conditions[:, OWN]).all():
        raise ValueError(
            "For indirect readings with a column 'threshold', latent=True needs critical_spread=0."
        )
    usual, variance = median * theta.critical, theta.initial_spread**2 + theta.critical_spread**2
    spread = pt.sqrt(variance + 1e-200)
    start = units.each(
        "start", latent.about_median, usual, spread, varies=any(has), least=LEAST_START_SPREAD
    )
    of_defect = theta.initial_spread**2 / variance if has[1] else 1.0
    left = theta.initial_spread * theta.critical_spread / spread
    centre = median * (start / usual) ** of_defect
    initial = units.each("initial", latent.about_median, centre, left, varies=all(has))
    return initial, units.named("critical", start / initial)


def _scores(fleet: Fleet, name: str) -> Tensor:
    """Add a standard normal variable for each step."""
    if not fleet.steps.count:
        return np.zeros(0)
    fleet.graph.add_coords({"step": fleet.steps.rows})
    return pm.Normal(f"{name}_scores", dims="step", shape=fleet.steps.count)


def _growth(fleet: Fleet, unit: CrackState) -> tuple[Tensor, Tensor, Tensor]:
    """Give the surge after each step, and the mean and deviation of the growth given its ends."""
    steps, own = fleet.steps, fleet.steps.unit
    lasts, spread, spells = unit.lasts[own], unit.surge_spread[own], steps.lengths / unit.lasts[own]
    fresh = pt.sqrt(-pt.expm1(-2 * spells)) * _scores(fleet, "surge")
    surge = steps.fading(unit.surge, pt.exp(-spells), fresh)
    carried, before = pt.tanh(spells / 2), steps.before(unit.surge[own], surge)
    mean = unit.pace[own] * steps.lengths + spread * lasts * carried * (before + surge)
    return surge, mean, spread * lasts * pt.sqrt(2 * pt.maximum(spells - 2 * carried, 1e-18))


def _read_exactly(fleet: Fleet, unit: CrackState, mean: Tensor, deviation: Tensor) -> Tensor:
    """Observe sizes without noise, and give them straightened."""
    steps, largest, law = fleet.steps, _largest(fleet), _law(fleet)

    def dist(*given: Tensor) -> Tensor:
        start, critical, mean, deviation, *own, size = given
        path = start + steps.summed(pm.Normal.dist(mean, deviation, size=size))
        return critical * unstraightened(path, Law._make([*own, law.grid]), largest)

    def logp(value: Tensor, *given: Tensor) -> Tensor:
        start, critical, mean, deviation, *own = given
        shape = Law._make([*own, law.grid])
        path = shape.level(value / critical, pt)
        log_slope = shape.log_slope(value / critical, pt) - pt.log(value)
        return log_normal_density(path - steps.before(start, path), mean, deviation) + log_slope

    critical = unit.critical[steps.unit]
    given = unit.size[steps.unit], critical, mean, deviation, *law[:-1]
    seen = {"observed": fleet.values, "dims": "reading"}
    read = pm.CustomDist("readings", *given, dist=dist, logp=logp, **seen)
    return law.level(read / critical, pt)


def _ahead(age: Tensor, unit: CrackState) -> tuple[Tensor, Tensor, Tensor]:
    """Give the gap's normal score and deviation at an age, and the speed at which it closes."""
    wait, surge = pt.maximum(age - unit.since, 0.0), unit.surge * unit.surge_spread
    faded, diffusion = -pt.expm1(-wait / unit.lasts), 2 * unit.lasts * unit.surge_spread**2
    wandered = diffusion * pt.maximum(wait - unit.lasts * faded * (1 + faded / 2), 0.0)
    spread = pt.sqrt(wandered + unit.blur**2)
    margin = (unit.end - unit.size - unit.pace * wait - surge * unit.lasts * faded) / spread
    speed = unit.pace + surge * (1 - faded) + margin * diffusion * faded**2 / (2 * spread)
    return margin, spread, speed
