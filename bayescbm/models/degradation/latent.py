"""What each process's `equations.py` is written with: stock PyMC and PyTensor operations only.

In order: the laws by which units differ, the steps between readings, the units of a graph with
their variables, and their lives as an observed variable.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Transform
from scipy.stats import qmc

from bayescbm.data.records import Records
from bayescbm.errors import DataError
from bayescbm.inference.graph import Inputs, Tensor
from bayescbm.models.degradation import pooling
from bayescbm.models.degradation.conditions import OWN
from bayescbm.models.degradation.histories import Histories
from bayescbm.models.degradation.kernels.convention import (
    EXACT,
    LAST,
    LOWER,
    START,
    TIME,
    UPPER,
    VALUE,
)
from bayescbm.models.degradation.kernels.trends import LEAST_START_SPREAD
from bayescbm.models.degradation.process import AnyModel, middle

type Law = Callable[[Tensor, Tensor], Tensor]


def normal(mean: Tensor, spread: Tensor) -> Tensor:
    """Give a normal law."""
    return pm.Normal.dist(mean, spread)


def about_median(median: Tensor, spread: Tensor) -> Tensor:
    """Give a lognormal law by its median, and the standard deviation of its log."""
    return pm.LogNormal.dist(pt.log(median), spread)


def lognormal(mean: Tensor, spread: Tensor) -> Tensor:
    """Give a lognormal law by its own mean and standard deviation."""
    variance = pt.log1p((spread / mean) ** 2)
    return pm.LogNormal.dist(pt.log(mean) - variance / 2, pt.sqrt(variance))


def uniform(mean: Tensor, spread: Tensor) -> Tensor:
    """Give a uniform law by its mean and standard deviation, cut where it would reach 0."""
    half = np.sqrt(3) * spread
    return pm.Uniform.dist(pt.maximum(mean - half, 1e-6 * mean), mean + half)


class Rescaled(Transform):
    """Lets a sampler move in steps of `scale`, so that any unit of measurement suits it.

    Where `bound` is finite, it keeps the variable on the side of it that the sign of `scale` gives.
    That is for a bound past which the likelihood is zero, and leaves the posterior as it is.
    """

    name, ndim_supp = "rescaled", 0

    def __init__(self, scale: float, bound: np.ndarray | float = np.nan) -> None:
        self.scale, self.bounded = np.float64(scale), np.isfinite(bound)
        self.origin = np.where(self.bounded, bound, 0.0)

    def forward(self, value: Tensor, *_: Tensor) -> Tensor:
        steps = (value - self.origin) / self.scale
        inside = pt.switch(steps > 0, steps, 1.0)  # the prior's centre may lie past the bound
        return pt.switch(self.bounded, inside + pt.log1mexp(-inside), steps)

    def backward(self, value: Tensor, *_: Tensor) -> Tensor:
        return self.origin + self.scale * pt.switch(self.bounded, pt.softplus(value), value)

    def log_jac_det(self, value: Tensor, *_: Tensor) -> Tensor:
        return np.log(abs(self.scale)) - pt.switch(self.bounded, pt.softplus(-value), 0.0)


class Steps:
    """One step for each reading after age 0. A path is a vector of values at their ends.

    Attributes
    ----------
    unit : array
        The position of each step's unit.
    begins, ends, lengths : array
        Its ages.
    values : array
        The reading at its end.
    rows, is_first : array
        The position of that reading, and whether this is its unit's first step.
    """

    def __init__(self, histories: Histories, *, from_zero: bool = False) -> None:
        owners, size = histories.owners, len(histories.units)
        later = (histories.readings[:, TIME] > 0) | from_zero
        self.rows = np.flatnonzero(later)
        self.unit, self.count = owners[later], int(later.sum())
        self.ends, self.values = histories.readings[later][:, [TIME, VALUE]].T
        self.is_first = np.diff(self.unit, prepend=-1) != 0
        self._position = np.arange(self.count)
        self._first = np.maximum.accumulate(self._position * self.is_first)
        self.begins = np.where(self.is_first, 0.0, np.roll(self.ends, 1))
        self.lengths = self.ends - self.begins
        # Positions in the units' starts, followed by the path.
        self._of_reading = np.where(later, size + np.cumsum(later) - 1, owners)
        self._of_last = np.arange(size)
        np.maximum.at(self._of_last, self.unit, size + self._position)

    def at_readings(self, start: Tensor, path: Tensor) -> Tensor:
        """Give the value at every reading, those at age 0 too."""
        return pt.concatenate([start, path])[self._of_reading]

    def at_last(self, start: Tensor, path: Tensor) -> Tensor:
        """Give each unit's value at its last reading, or its start if it has none."""
        return pt.concatenate([start, path])[self._of_last]

    def before(self, own_start: Tensor, path: Tensor) -> Tensor:
        """Give the value at the beginning of each step. `own_start` is that of the step's unit."""
        return pt.switch(self.is_first, own_start, path[np.maximum(self._position - 1, 0)])

    def summed(self, rises: Tensor) -> Tensor:
        """Give the cumulative sum within each unit."""
        total = pt.cumsum(rises)
        return total - (total - rises)[self._first]

    def fading(self, start: Tensor, kept: Tensor, added: Tensor) -> Tensor:
        """Solve ``x = kept * (the x before) + added``, by doubling the reach: no scan is needed."""
        path = added + self.is_first * kept * start[self.unit]
        kept = kept * ~self.is_first
        for doubling in range(int((self._position - self._first).max(initial=0)).bit_length()):
            earlier = np.maximum(self._position - (1 << doubling), 0)
            path, kept = path + kept * path[earlier], kept * kept[earlier]
        return path

    @staticmethod
    def log_density(law: Tensor, rises: Tensor, least: float | None) -> Tensor:
        """Give the log density of rises. With `least`, a rise of 0 stands for any below that."""
        if least is None:
            return pm.logp(law, rises)
        unseen, tied = pm.logcdf(law, least) - np.log(least), pt.eq(rises, 0)
        return pt.switch(tied, unseen, pm.logp(law, pt.switch(tied, least, rises)))

    def walk(
        self,
        name: str,
        rise: Callable[..., Tensor],
        *parameters: Tensor,
        start: Tensor,
        sign: float = 1.0,
        least: float | None = None,
        **options: object,
    ) -> Tensor:
        """Add a path that moves from each unit's `start` by independent ``rise(*parameters)``.

        The variable is the path itself, which readings pin down better than they do its rises.
        `least` is as for `log_density`. The `options` go to `pm.CustomDist`.
        """

        def dist(own_start: Tensor, *given: Tensor) -> Tensor:
            return own_start + sign * self.summed(rise(*given[:-1], size=given[-1]))

        def logp(path: Tensor, own_start: Tensor, *given: Tensor) -> Tensor:
            return self.log_density(
                rise(*given), sign * (path - self.before(own_start, path)), least
            )

        return pm.CustomDist(
            name,
            start[self.unit],
            *(pt.broadcast_to(x, (self.count,)) for x in parameters),
            dist=dist,
            logp=logp,
            support_point=lambda *_: pt.as_tensor(self.values),
            **options,
        )


# A life that ends just after a noisy reading would confine the true level to a sliver, which no
# sampler could follow. So the level at which it ends is blurred by this share of the noise.
BLUR = 0.2
NODES = 2048  # units that stand for a whole population
_MOST_COPIES, _MOST_VARIABLES = 100_000, 8


class Units(ABC):
    """Units of one population.

    Attributes
    ----------
    theta : namespace
        The tensor of each parameter, which is a vector over the units if their conditions move it.
        Those that the model leaves out are 0.
    paced : namespace
        The same, as if no unit had a threshold of its own.
    """

    def __init__(
        self, model: AnyModel, fleet: dict[str, Tensor], conditions: np.ndarray, size: int
    ) -> None:
        self.model, self.fleet, self.conditions, self.size = model, fleet, conditions, size
        acceleration = model._acceleration
        given = {name: pt.as_tensor(x) for name, x in acceleration.inputs(conditions).items()}
        given |= {"group": fleet["group"]} if "group" in fleet else {}
        self.theta = SimpleNamespace(**acceleration.apply(fleet, given, pt))
        given.pop("own", None)
        self.paced = SimpleNamespace(**acceleration.apply(fleet, given, pt))

    def has(self, name: str) -> bool:
        """Tell whether the model has a parameter, and has not fixed it at 0."""
        return name in self.model.parameters() and self.model.parameters()[name].belief != 0

    def typical(self, name: str) -> float:
        """Give a parameter's rough size before any data."""
        return (abs(middle(self.model.parameters()[name].belief)) if self.has(name) else 0.0) or 1.0

    def each(
        self,
        name: str,
        law: Law,
        centre: Tensor,
        spread: Tensor,
        *,
        varies: bool | None = None,
        least: Tensor = None,
        bound: tuple[float, np.ndarray] | None = None,
    ) -> Tensor:
        """Give each unit its own ``unit_<name>``.

        Parameters
        ----------
        name, law, centre, spread
            It is drawn from ``law(centre, spread)``.
        varies : bool, optional
            If not, it is the centre. By default, it does unless ``<name>_spread`` is fixed at 0.
        least : tensor, optional
            For what a unit reads when new, which an exact start reveals: the least spread by which
            such starts are scored.
        bound : (float, array), optional
            1 and values that the readings put it above, or -1 and values that they put it below.
        """
        varies = self.has(f"{name}_spread") if varies is None else varies
        centre, spread = (pt.broadcast_to(x, (self.size,)) for x in (centre, spread))
        return self._each(name, law, centre, spread, varies, least, bound)

    @abstractmethod
    def named(self, name: str, values: Tensor) -> Tensor:
        """Keep what follows from a unit's other variables as ``unit_<name>``."""

    @abstractmethod
    def _each(
        self,
        name: str,
        law: Law,
        centre: Tensor,
        spread: Tensor,
        varies: bool,
        least: Tensor,
        bound: tuple[float, np.ndarray] | None,
    ) -> Tensor: ...


class Population(Units):
    """New units at fixed quasi-random quantiles, to take a mean over. They add no variables.

    There are `NODES` of them for each of some units of a fleet, under that unit's conditions.
    """

    def __init__(self, fleet: Units, like: np.ndarray) -> None:
        conditions = fleet.conditions[like].repeat(NODES, axis=0)
        theta = {k: x[like.repeat(NODES)] if k == "group" else x for k, x in fleet.fleet.items()}
        super().__init__(fleet.model, theta, conditions, len(conditions))
        shares = qmc.Sobol(_MOST_VARIABLES, bits=52, rng=0).random(NODES).T
        self._shares = iter(np.tile(shares, len(like)))

    def named(self, name: str, values: Tensor) -> Tensor:
        return values

    def _each(
        self, name: str, law: Law, centre: Tensor, spread: Tensor, varies: bool, *_: object
    ) -> Tensor:
        return pm.icdf(law(centre, spread + 1e-200), next(self._shares)) if varies else centre


class Fleet(Units):
    """The recorded units, in a `pm.Model` that is being written.

    Attributes
    ----------
    graph : pymc.Model
    unit, ages, values : array
        For each reading: the position of its unit, its age, and what was read.
    last, lower, upper, entry : array
        For each unit: the age of its last reading, the bounds of its life, and its age at entry.
    onset : tensor
        The age at which each unit begins to wear. `ages`, `last` and `steps` count from there.
    """

    def __init__(self, model: AnyModel, theta: dict[str, Tensor], histories: Histories) -> None:
        if model.by is not None:  # each unit's log speed goes with the fleet's parameters
            theta = theta | {"group": pooling.in_latent_graph(histories, model.by, theta)}
        super().__init__(model, theta, histories.conditions, len(histories.units))
        self.graph, self.histories, self.steps = pm.modelcontext(None), histories, Steps(histories)
        self.unit, self.entry, self._names = histories.owners, histories.entry, histories.names
        self.ages, self.values = histories.readings[:, [TIME, VALUE]].T
        self.last, self.lower, self.upper = histories.units[:, [LAST, LOWER, UPPER]].T
        self.onset: Tensor = np.float64(0)
        self.read_until, self.wears_from_new = self.last, True
        self.has_life = (self.lower > 0) | np.isfinite(self.upper)
        if len(self.ages):
            self.graph.add_coords({"reading": np.arange(len(self.ages))})
            pm.Data("reading_unit", self.unit, dims="reading")
            pm.Data("reading_age", self.ages, dims="reading")

    def onsets(self, units: Units) -> Tensor:
        """Give other units their `onset`."""
        return np.float64(0)

    def since(self, age: Tensor, onset: Tensor) -> Tensor:
        """Give how long a unit has been wearing."""
        return age

    def as_read(self, level: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Give each reading's mean and deviation, from those that its wear would give it."""
        return level, noise

    def some(self, dim: str, chosen: np.ndarray) -> str:
        """Add a dimension for some of the units."""
        self.graph.add_coords({dim: self._names[chosen]})
        return dim

    def named(self, name: str, values: Tensor) -> Tensor:
        return pm.Deterministic(f"unit_{name}", values, dims="unit")

    def _each(
        self,
        name: str,
        law: Law,
        centre: Tensor,
        spread: Tensor,
        varies: bool,
        least: Tensor,
        bound: tuple[float, np.ndarray] | None,
    ) -> Tensor:
        def drawn(label: str, dim: str, own: np.ndarray | slice) -> Tensor:
            side, limits = bound or (1.0, np.full(self.size, np.nan))
            steps = Rescaled(side * self.typical(f"{name}_spread"), limits[own])
            options = {"default_transform": steps} if law is normal else {}
            return self.graph.register_rv(
                law(centre[own], spread[own]), label, dims=(dim,), **options
            )

        if (
            name == "threshold"
            and varies
            and not (usual := np.isnan(self.conditions[:, OWN])).all()
        ):
            if (rows := np.flatnonzero(usual)).size:
                dim = self.some("unit_of_usual_threshold", rows)
                centre = centre[rows].set(drawn("usual_threshold", dim, rows))
            return self.named(name, centre)
        exact = (self.histories.units[:, EXACT] > 0) & (least is not None)
        if not exact.any():
            return (
                drawn(f"unit_{name}", "unit", slice(None)) if varies else self.named(name, centre)
            )
        starts, read, unread = self.histories.units[:, START], *map(np.flatnonzero, (exact, ~exact))
        if self.model.scores_starts:
            scored = law(centre[read], pt.sqrt(spread[read] ** 2 + picked(least, read) ** 2))
            dim = self.some("unit_read_new", read)
            self.graph.register_rv(scored, "starts", observed=starts[read], dims=(dim,))
        values = pt.as_tensor(starts)
        if unread.size and varies:
            dim = self.some("unit_unread_new", unread)
            values = values[unread].set(drawn(f"unread_{name}", dim, unread))
        elif unread.size:
            values = pt.switch(exact, starts, centre)
        return self.named(name, values)


def picked(values: Tensor, units: np.ndarray | slice) -> Tensor:
    """Give what some units have of a value that is each unit's own, or that all share."""
    return values[units] if np.ndim(values) else values


type Opening = Callable[[AnyModel, Records], AbstractContextManager[Fleet]]


@contextmanager
def opened(model: AnyModel, records: Records) -> Iterator[Fleet]:
    """Open a graph that has the model's priors, with its defaults filled in from the records."""
    model = model.ready_for(records)
    histories = singly(model, records)
    with model.writing(Inputs({}, {"unit": histories.names})) as graph:
        yield Fleet(model, model._theta(graph), histories)


def singly(model: AnyModel, records: Records) -> Histories:
    """Give a life that stands for several units to each of them. With no units, make a new one."""
    histories = model.histories(records)
    count = histories.count
    if (count % 1).any() or count.sum() - len(count) > _MOST_COPIES:
        raise DataError(
            "With latent=True each unit has variables of its own, so each count must be whole, and "
            f"they may add at most {_MOST_COPIES:,} units. Leave latent out."
        )
    if not count.sum():
        new = Histories.new_unit(model._acceleration.reference)
        return replace(new, labels=np.array(["new"], dtype=object))
    each = np.repeat(np.arange(len(count)), count.astype(int))  # units with readings come first
    return replace(histories.taken(each), count=np.ones(len(each)))


def unit_start(
    units: Units, shift: Tensor = 0.0, bound: tuple[float, np.ndarray] | None = None
) -> Tensor:
    """Give each unit its normal start, which is known where it was read exactly."""
    theta = units.theta
    least = LEAST_START_SPREAD * (theta.threshold - theta.start)
    mean = theta.start + shift
    return units.each("start", normal, mean, theta.start_spread, least=least, bound=bound)


def power_trend(age: Tensor, power: Tensor, reference: Tensor) -> Tensor:
    """Give the rise from age 0 for a drift of 1. It is the age itself at a power of 1."""
    return reference * (pt.maximum(age, 1e-200) / reference) ** power


_INSTANT = 1e-4  # the share of an age over which a density is taken, where none is given
_CELLS, _SHORTEST, _LONGEST = 128, 1e-6, 1e4  # of the search for a life, as shares of the oldest
_DEAD = -50.0  # the log of a chance of working that counts as none


def log_difference(larger: Tensor, smaller: Tensor) -> Tensor:
    """Give the log of the difference of two chances from their logs, finite even if it is lost."""
    return larger + pt.log(-pt.expm1(pt.minimum(smaller - larger, -1e-13)))


def observe_lives[State: tuple](
    fleet: Fleet,
    unit: State,
    working: Callable[[Tensor, State], Tensor],
    failing: Callable[[Tensor, State], Tensor] | None,
    new: Callable[[Units], State],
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

    def law(of: Callable[[Tensor, State], Tensor], age: Tensor, fields: tuple) -> Tensor:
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
        if fleet.histories.groups is not None:
            kinds = np.column_stack([kinds, pd.factorize(fleet.histories.groups[own][late])[0]])
        _, first, which = np.unique(kinds, axis=0, return_index=True, return_inverse=True)
        others = Population(fleet, own[late[first]])
        ages = entry[late[first]].repeat(NODES)
        chances = law(working, ages, (*new(others), fleet.onsets(others))).reshape((-1, NODES))
        entered = entered[late].set((pt.logsumexp(chances, axis=1) - np.log(NODES))[which])
    fields = (pt.broadcast_to(x, (fleet.size,))[own] for x in (*unit, fleet.onset))
    dim = fleet.some("life", own)
    pm.CustomDist("lives", entered, *fields, dist=dist, logp=logp, observed=recorded, dims=dim)
