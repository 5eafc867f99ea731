"""The record of a process of wear, from which `Degradation` fits, checks and forecasts.

Its functions are pure. Most take the model first, for its options. See "Adding a degradation
process" in docs/developing.md.
"""

from collections.abc import Callable, Mapping
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from bayescbm.caveats import Caveat
from bayescbm.data.records import Records
from bayescbm.inference.description import Belief
from bayescbm.inference.graph import Tensor
from bayescbm.life.degradation.crossing import BROWNIAN, FIELDS, LINEAR
from bayescbm.life.degradation.paths import Paths, Trace, wear
from bayescbm.models.degradation.checks import Expectation, Values
from bayescbm.models.degradation.conditions import Theta
from bayescbm.models.degradation.courses import Ages, plain_ages
from bayescbm.models.degradation.histories import Histories
from bayescbm.models.degradation.kernels.convention import LOWER, Kernel, Request
from bayescbm.models.degradation.kernels.dual import MOST_PARAMETERS
from bayescbm.prior import Prior

type AnyModel = Any  # the `Degradation` that holds the record, with the fields of its own class
type Arrays = tuple[np.ndarray, np.ndarray]
type Caveats = Callable[[AnyModel, Records], list[Caveat]]


class Indicator(NamedTuple):
    """How a signal stands to failure. Processes share one, such as `threshold.INDICATOR`."""

    limit_name: str  # the parameter at which a unit fails
    limit: Callable[[AnyModel], float | None]  # its value, if that is known and the same for all
    direction: Callable[[AnyModel], float]  # 1 if the signal rises with wear, and -1 if it falls
    exact_starts: Callable[[AnyModel], bool]  # whether a reading at age 0 is the true start
    scores_starts: Callable[[AnyModel], bool]  # whether such starts are evidence
    # From (theta, threshold, own, xp), the parameters that change if units fail at `threshold`.
    # `own` is 1 for a unit that has its own, and otherwise 0.
    at_threshold: Callable[[AnyModel, Theta, Tensor, Tensor, ModuleType], Theta]
    # Each reading's share of the way to failure.
    progress: Callable[[AnyModel, np.ndarray, Values], np.ndarray]
    # From (theta, level, error), what is read. `error` is standard normal.
    reading: Callable[[AnyModel, Theta, np.ndarray, np.ndarray], np.ndarray]
    caveats: Caveats
    serious_caveats: Caveats = lambda model, records: []
    # Undoes `reading`, with no error.
    level: Callable[[AnyModel, Theta, np.ndarray], np.ndarray] = lambda model, _, x: (
        model.direction * x
    )
    # Fills in the options that were left to the data.
    settle: Callable[[AnyModel, Histories], AnyModel] = lambda model, histories: model


def from_states(model: AnyModel, request: Request, rng: np.random.Generator) -> Paths:
    """Simulate the futures of one unit, each from a state that the process's sampler draws."""
    process = model._process
    states = process.sample(request, None).reshape(1, -1, FIELDS)
    life, trace = wear(*process.passage(model), states, request.units[0, LOWER], rng)
    return as_paths(model, request, life, trace)


class ClosedForm(NamedTuple):
    """A likelihood in stock tensor operations, for the cases in which that beats the kernel."""

    holds: Callable[[AnyModel, np.ndarray], bool]  # for a model's options, and these `units`
    terms: Callable[[Theta, Tensor, Tensor], Tensor]  # from (theta, settings, units)


class Process(NamedTuple):
    """A law of wear."""

    indicator: Indicator

    # Its parameters.
    parameters: tuple[str, ...]  # in the order in which the kernels take them
    default_priors: Callable[[AnyModel, Records], dict[str, Belief]]
    time_powers: Mapping[str, float]  # the power of the clock's speed that each goes by, if not 0
    paces: tuple[str, ...]  # those that set the scale of time
    typical_life: Callable[[Theta], np.ndarray]  # or anything that rises with it

    # Its graph, with each unit's variables in it, and what that expects of the data.
    graph: Callable[..., pm.Model]  # from (model, records, opening), as in `latent.py`
    expectation: Callable[[AnyModel, Histories, Values, np.random.Generator], Expectation]

    # Its kernels, which `kernels/convention.py` describes.
    log_likelihood: Kernel
    sample: Callable[[Request, bool | None], np.ndarray]
    effects: tuple[str, ...]  # the variables that `sample` draws
    # The options as numbers: for the likelihood, or for a forecast from a fit of some records.
    settings: Callable[[AnyModel, Records | None], tuple[float, ...]]
    layout: Callable[[AnyModel, Histories], Arrays]  # `units` and `readings`, with its own columns

    # Its paths: the codes in `crossing` of the scatter and the trend that carry a state onward.
    passage: Callable[[AnyModel], tuple[int, int]] = lambda model: (BROWNIAN, LINEAR)
    simulate: Callable[[AnyModel, Request, np.random.Generator], Paths] = from_states

    # What few processes need.
    feasible: Callable[[AnyModel, Histories], Any] = lambda model, histories: True  # for each unit
    closed_form: ClosedForm | None = None
    ages: Callable[[np.ndarray, np.ndarray], Ages] = plain_ages  # where its layout holds ages
    # Whether its pace follows its level, so that a serviced unit grows as a smaller one does. Its
    # kernels then find what each service took in the last column of `readings`.
    regrows: bool = False
    keeps_lives: bool = False  # whether a recorded life stands, though a reading passed the limit
    wrapped: Kernel | None = None  # another process's `log_likelihood`, if this one's calls it

    @property
    def padded(self) -> tuple[str, ...]:
        """The parameters, with a blank for each place in theta that is not used."""
        return (*self.parameters, *[""] * (MOST_PARAMETERS - len(self.parameters)))

    @property
    def kernels(self) -> tuple[Kernel, Kernel | None]:
        """What `evaluate` runs."""
        return self.log_likelihood, self.wrapped


def as_paths(model: AnyModel, request: Request, life: np.ndarray, trace: Trace) -> Paths:
    """Join the simulated levels to the way in which they are read."""
    draws = request.cells[:, 0].repeat(request.each)
    return Paths(life, draws, partial(_read, model, request.thetas, draws), trace)


def _read(
    model: AnyModel, thetas: np.ndarray, draws: np.ndarray, units: np.ndarray, *given: np.ndarray
) -> np.ndarray:
    process, own = model._process, draws[units]
    theta = {name: thetas[own, at] for at, name in enumerate(process.parameters)}
    return process.indicator.reading(model, theta, *given)


def middle(belief: Belief) -> float:
    """Give the median of a prior, a fixed value itself, or 0 for a parameter that is left out."""
    return float(belief.distribution().median() if isinstance(belief, Prior) else belief or 0.0)


def numbered(name: str, stated: Belief | Mapping[str, Belief], count: int) -> dict[str, Belief]:
    """Give a belief for each of the keys from 1 to `count`, from one for all or a dict of some."""
    keys = [str(at + 1) for at in range(count)]
    if not isinstance(stated, Mapping):
        return dict.fromkeys(keys, stated)
    given = {str(key): belief for key, belief in stated.items()}
    if given.keys() - set(keys):
        raise ValueError(f"The keys of {name} run from 1 to {count}, not {list(stated)}.")
    return dict.fromkeys(keys) | given
