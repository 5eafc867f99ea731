"""The learnt path as it is written down. `kernel.py` integrates its units' variables out.

    share    = t / life
    ahead    = shape * share * (1 - share) + wander * bridge(share)
    level(t) = start + (threshold - start) * C(share) + span * C'(share) * ahead
    reading  = level + noise * N(0, 1)

`span` is the fleet's way from start to threshold. To change the model, copy this file, edit it,
and call `write`.
"""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayescbm.data.records import Records
from bayescbm.inference.graph import Tensor
from bayescbm.models.degradation.general_path.equations import unit_life
from bayescbm.models.degradation.general_path.learnt import curve
from bayescbm.models.degradation.general_path.learnt.kernel import BENDS
from bayescbm.models.degradation.latent import laws
from bayescbm.models.degradation.latent.fleet import Opening, opened, picked
from bayescbm.models.degradation.latent.levels import unit_start
from bayescbm.models.degradation.threshold import Threshold


def write(
    model: Threshold, records: Records, knots: Sequence[float], opening: Opening = opened
) -> pm.Model:
    """Write the graph of a `GeneralPath` with a learnt trend on some records."""
    with opening(model, records) as fleet:
        theta, steps, life = fleet.theta, fleet.steps, unit_life(fleet)
        slopes = curve.slopes_at_knots([pt.exp(vars(theta)[name]) for name in BENDS], knots)
        start = unit_start(fleet)
        end = fleet.each("threshold", laws.normal, theta.threshold, theta.threshold_spread)
        shape = fleet.each("shape", laws.normal, np.float64(0), theta.shape_spread)
        new, bridge = pt.zeros(fleet.size), pt.zeros(steps.count)
        if fleet.has("wander") and steps.count:
            lives = life[steps.unit]
            kept, added = curve.bridge_step(steps.begins / lives, steps.ends / lives)
            moves = pt.sqrt(added + 1e-18) * pm.Normal("wander_steps", shape=steps.count)
            bridge = steps.fading(new, kept, moves)

        def level_at(ages: np.ndarray, own: np.ndarray | slice, wandered: Tensor) -> Tensor:
            share = ages / life[own]
            gone, steep = curve.along(share, slopes, knots)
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
