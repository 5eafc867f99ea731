"""Simulated fleets for each model family, written without the package's own likelihoods.

Each module here defines `CASES`. The calibration benchmark, its quick test, and the suite that
every model must pass all draw on them.
"""

import importlib
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Case:
    # Every parameter has a stated prior or a fixed value, so that truths can be drawn from it.
    model: object
    # simulate(truth, rng) gives (lives, readings). `truth` has a value for each parameter.
    simulate: Callable
    # A few units in service, for `remaining_life` and `next_action`: in_service(rng).
    in_service: Callable
    # Arguments of `Costs` on the scale of this fleet.
    costs: dict = field(default_factory=lambda: {"preventive": 1, "failure": 6, "inspection": 0.05})
    # Whether it has a graph with each unit's variables in it.
    latent: bool = True

    def draw(self, seed):
        """Draw a truth from the prior, and a fleet from the truth."""
        rng = np.random.default_rng(seed)
        truth = {name: belief for name, (belief, _) in self.model.parameters().items()}
        truth |= {name: float(x[0]) for name, x in self.model.prior_draws(rng, 1).items()}
        return truth, *self.simulate(truth, rng)


def cases():
    found = {}
    for module in pkgutil.iter_modules(__path__):
        found |= getattr(importlib.import_module(f"{__name__}.{module.name}"), "CASES", {})
    return found
