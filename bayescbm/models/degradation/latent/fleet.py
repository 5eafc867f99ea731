"""The units of a graph, and the variables that each of them has."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.stats import qmc

from bayescbm.data.records import Records
from bayescbm.errors import DataError
from bayescbm.inference.graph import Inputs, Tensor
from bayescbm.models.degradation.base import Degradation, middle
from bayescbm.models.degradation.conditions import OWN
from bayescbm.models.degradation.histories import Histories
from bayescbm.models.degradation.kernels.columns import (
    EXACT,
    LAST,
    LOWER,
    START,
    TIME,
    UPPER,
    VALUE,
)
from bayescbm.models.degradation.latent.laws import Law, Rescaled, normal
from bayescbm.models.degradation.latent.steps import Steps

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
        self, model: Degradation, fleet: dict[str, Tensor], conditions: np.ndarray, size: int
    ) -> None:
        self.model, self.fleet, self.conditions, self.size = model, fleet, conditions, size
        given = {name: pt.as_tensor(x) for name, x in model.arguments(conditions).items()}
        self.theta = SimpleNamespace(**model.of_units(fleet, given, pt))
        given.pop("own", None)
        self.paced = SimpleNamespace(**model.of_units(fleet, given, pt))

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
        super().__init__(fleet.model, fleet.fleet, conditions, len(conditions))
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

    def __init__(self, model: Degradation, theta: dict[str, Tensor], histories: Histories) -> None:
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


type Opening = Callable[[Degradation, Records], AbstractContextManager[Fleet]]


@contextmanager
def opened(model: Degradation, records: Records) -> Iterator[Fleet]:
    """Open a graph that has the model's priors, with its defaults filled in from the records."""
    model = model.ready_for(records)
    histories = singly(model, records)
    with model.writing(Inputs({}, {"unit": histories.names})) as graph:
        yield Fleet(model, model.every_lane(graph), histories)


def singly(model: Degradation, records: Records) -> Histories:
    """Give a life that stands for several units to each of them. With no units, make a new one."""
    histories = model.histories(records)
    count = histories.count
    if (count % 1).any() or count.sum() - len(count) > _MOST_COPIES:
        raise DataError(
            "With latent=True each unit has variables of its own, so each count must be whole, and "
            f"they may add at most {_MOST_COPIES:,} units. Leave latent out."
        )
    if not count.sum():
        new = Histories.new_unit([np.nan, *(model.reference or {}).values()])
        return replace(new, labels=np.array(["new"], dtype=object))
    each = np.repeat(np.arange(len(count)), count.astype(int))  # units with readings come first
    labels, units, entry = (x[each] for x in (histories.labels, histories.units, histories.entry))
    own = histories.conditions[each]
    return Histories(labels, units, histories.readings, entry, np.ones(len(each)), own)
