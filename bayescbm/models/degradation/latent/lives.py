"""The lives as an observed variable: exact, still running, between two ages, or entered late."""

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayescbm.inference.graph import Tensor
from bayescbm.models.degradation.latent.fleet import NODES, Fleet, Population, Units

_INSTANT = 1e-4  # the share of an age over which a density is taken, where none is given
_CELLS, _SHORTEST, _LONGEST = 128, 1e-6, 1e4  # of the search for a life, as shares of the oldest
_DEAD = -50.0  # the log of a chance of working that counts as none


def log_difference(larger: Tensor, smaller: Tensor) -> Tensor:
    """Give the log of the difference of two chances from their logs, finite even if it is lost."""
    return larger + pt.log(-pt.expm1(pt.minimum(smaller - larger, -1e-13)))


def observe_lives[Unit: tuple](
    fleet: Fleet,
    unit: Unit,
    working: Callable[[Tensor, Unit], Tensor],
    failing: Callable[[Tensor, Unit], Tensor] | None,
    new: Callable[[Units], Unit],
    since: np.ndarray,
) -> None:
    """Add the variable `lives`, for the units of whose life something is known.

    Its value is the age at failure. A life within a unit's recorded bounds has the value of the
    upper one, or of the lower one if the unit was still running. Replicates are censored so too.

    Parameters
    ----------
    unit : named tuple
        All that a life depends on, as scalars, or vectors over the units.
    working, failing : callable
        From an age and such a tuple: the log of the chance of working, and of the density.
    new : callable
        Makes the tuple of new units. One that entered late is in the data only because it had
        survived, so its likelihood is divided by the share of new units that would have.
    since : array
        The age of each unit that `unit` describes it at.
    """
    own = np.flatnonzero(fleet.has_life)
    if not own.size:
        return
    lower, upper, entry = fleet.lower[own], fleet.upper[own], fleet.entry[own]
    censored, running = lower < upper, np.isinf(upper)
    recorded = np.where(running, lower, upper)
    earliest = np.minimum(np.maximum(entry, since[own]), lower)

    def law(of: Callable[[Tensor, Unit], Tensor], age: Tensor, fields: tuple) -> Tensor:
        return of(fleet.since(age, fields[-1]), type(unit)(*fields[:-1]))

    def logp(age: Tensor, entered: Tensor, *state: Tensor) -> Tensor:
        bounded = pt.eq(age, recorded) & censored
        low = pt.switch(bounded, lower, age)
        high = pt.switch(bounded & ~running, recorded, age * (1 + _INSTANT))
        if failing and (running == censored).all():
            within, exactly = law(working, low, state), law(failing, age, state)
        else:
            ends = law(working, pt.stack([low, high]), state)
            between = log_difference(ends[0], ends[1])
            within = pt.switch(running, ends[0], between)
            exactly = law(failing, age, state) if failing else between - pt.log(_INSTANT * age)
        return pt.switch(age < earliest, -np.inf, pt.switch(bounded, within, exactly) - entered)

    def dist(_: Tensor, *given: Tensor) -> Tensor:
        state = given[:-1]
        chance = pt.maximum(law(working, earliest, state), _DEAD) - pm.Exponential.dist(
            1, size=given[-1]
        )
        log_wait, width = np.log(_SHORTEST * recorded.max()), np.log(_LONGEST / _SHORTEST)
        for _pass in range(2):
            width /= _CELLS
            ages = earliest + pt.exp(log_wait + width * np.arange(1, _CELLS + 1)[:, None])
            lasted = (law(working, ages, state) > chance).astype("float64")
            log_wait = log_wait + width * pt.cumprod(lasted, axis=0).sum(axis=0)
        life = earliest + pt.exp(log_wait + width / 2)
        return pt.switch((life > lower) & (life <= upper), recorded, life)

    entered = pt.zeros(len(own), dtype="float64")
    if entry.any():
        late = np.flatnonzero(entry)
        kinds = np.column_stack([entry, np.nan_to_num(fleet.conditions[own], nan=np.inf)])[late]
        _, first, which = np.unique(kinds, axis=0, return_index=True, return_inverse=True)
        others = Population(fleet, own[late[first]])
        ages = entry[late[first]].repeat(NODES)
        chances = law(working, ages, (*new(others), fleet.onsets(others))).reshape((-1, NODES))
        entered = entered[late].set((pt.logsumexp(chances, axis=1) - np.log(NODES))[which])
    fields = (pt.broadcast_to(x, (fleet.size,))[own] for x in (*unit, fleet.onset))
    dim = fleet.some("life", own)
    pm.CustomDist("lives", entered, *fields, dist=dist, logp=logp, observed=recorded, dims=dim)
