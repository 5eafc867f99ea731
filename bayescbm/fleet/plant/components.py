"""A plant: its types of component, what their events cost, and what it produces."""

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Protocol, cast, runtime_checkable

import numpy as np

from bayescbm.caveats import Caveat, gathered
from bayescbm.data.time_units import factor
from bayescbm.decide.costs import Costs
from bayescbm.decide.degradation.simulation import Monitored
from bayescbm.decide.extrapolation import oldest_behind, with_reach
from bayescbm.decide.renewals import QuantileTable
from bayescbm.decide.units import Units, is_repaired, pooled_by
from bayescbm.fleet.plant.wear import AssumedCurve, Defect, FittedPaths, RepairedCurve, Wear
from bayescbm.inference.fit import Fit
from bayescbm.life.base import Life
from bayescbm.prior import Prior, Support
from bayescbm.support import checks, limits

KINDS = ("failure", "scheduled", "time", "service", "condition", "design_out", "inspection")


@runtime_checkable
class Distribution(Protocol):
    """A frozen SciPy distribution."""

    def ppf(self, q: np.ndarray, /) -> np.ndarray: ...


type Production = float | Prior | Life | Distribution


@dataclass(frozen=True)
class Event:
    """What one event on one unit takes.

    Parameters
    ----------
    hours : float
        The time for which the unit is out of service.
    cost : float
        The cost, apart from downtime and lost production.
    """

    hours: float = 0.0
    cost: float = 0.0

    def __post_init__(self) -> None:
        checks.non_negative("hours", self.hours)
        checks.non_negative("cost", self.cost)


@dataclass(frozen=True, eq=False)
class Component:
    """One type of component, of which the plant has `count` alike.

    Parameters
    ----------
    name : str
    driver : Fit, Life or Defect
        What sets the lives. A fit of a degradation model also gives each unit's path. With
        that of a `Repairable`, a failure is repaired, and only planned work renews the asset.
    count : int
    ages : sequence of float, optional
        Each unit's age today, in the driver's unit of time. They set the `count`. Left out, all
        units begin new. An asset that is repaired begins as if it had just been.
    failure, planned : Event
        A replacement after an unforeseen failure, and a planned one by age.
    scheduled : Event, optional
        A replacement at a foreseen failure. By default it has the cost of a failure, since the
        damage is done, and the hours of a planned replacement.
    service, condition, design_out : Event, optional
        A service, a replacement on condition, and one by a redesigned unit. Each is as `planned`
        unless given.
    inspection : Event
        One inspection of one unit. It is free unless given.
    detectable : float, optional
        The smallest defect that can be found, as a share of the critical size. For a fit of a
        degradation model it is a reading. The tactics that inspect need it.
    detection : float
        The chance that one inspection finds a defect of that size or more.
    life_factor : float, optional
        How many times longer a redesigned unit would last, if a redesign is on offer.
    stops : float, optional
        The share of production that stops while one unit is down. The default is ``1 / count``.
    needed : int, optional
        How many of the units must run. Production then stops only while fewer do, and `stops` is
        the share for each one that is short, which is all of it by default.
    use_per_day : float, optional
        How much of the driver's unit of time passes in a day, such as cycles or running hours.
        A unit of time with no name is taken to be a day.
    initial, exponent : float
        For a driver with no path of its own: the initial defect and Paris exponent to assume.
    """

    name: str
    driver: Fit | Life | Defect
    count: int = 1
    _: KW_ONLY
    ages: Sequence[float] | None = None
    failure: Event
    planned: Event
    scheduled: Event | None = None
    service: Event | None = None
    condition: Event | None = None
    design_out: Event | None = None
    inspection: Event = Event()
    detectable: float | None = None
    detection: float = 1.0
    life_factor: float | None = None
    stops: float | None = None
    use_per_day: float | None = None
    initial: float = 0.1
    exponent: float = 4.2
    needed: int | None = None

    def __post_init__(self) -> None:
        if self.ages is not None:
            ages = tuple(checks.non_negative("Each age", x) for x in np.ravel(self.ages).tolist())
            if not ages or self.count not in (1, len(ages)):
                raise ValueError(
                    f"{self.name!r} has {len(ages)} ages for {self.count} units. Give one for each."
                )
            object.__setattr__(self, "ages", ages)
            object.__setattr__(self, "count", len(ages))
        checks.whole("count", self.count, most=limits.FLEET)
        if self.needed is not None:
            checks.whole("needed", self.needed, most=self.count)
        checks.share("detection", self.detection)
        checks.share("stops", self.share)
        checks.probability("initial", self.initial)
        if self.life_factor is not None:
            checks.positive("life_factor", self.life_factor)
        stated = isinstance(self.planned, Event) and isinstance(self.failure, Event)
        if not (stated and all(isinstance(event, Event) for event in self.events)):
            raise TypeError(f"Each event of {self.name!r} must be an Event(hours=..., cost=...).")
        if not isinstance(self.driver, Fit | Life | Defect):
            raise TypeError(
                f"The driver of {self.name!r} must be a Fit, a Life or a Defect. For stated "
                "parameters, use a model with fixed values: Weibull(2.5, 400).fit()."
            )
        if self.detectable is not None:
            self.check_size("detectable", self.detectable)
        checks.positive("use_per_day", self.daily_use)

    @property
    def events(self) -> list[Event]:
        """The event of each of `KINDS`."""
        planned = self.planned
        scheduled = self.scheduled or Event(planned.hours, self.failure.cost)
        others = (event or planned for event in (self.service, self.condition, self.design_out))
        return [self.failure, scheduled, planned, *others, self.inspection or planned]

    @property
    def share(self) -> float:
        """The share of production that stops while one unit is down."""
        usual = 1 / self.count if self.needed is None else 1.0
        return usual if self.stops is None else self.stops

    @property
    def spare(self) -> int:
        """How many units may be down at no loss of production."""
        return 0 if self.needed is None else self.count - self.needed

    @property
    def has_paths(self) -> bool:
        """Whether the driver is a fit of a degradation model."""
        return isinstance(self.driver, Fit) and isinstance(self.driver.model, Monitored)

    @property
    def daily_use(self) -> float:
        """How much of the driver's unit of time passes in a day."""
        unit = self.driver.time_unit or "days"
        use = factor("days", unit) if self.use_per_day is None else self.use_per_day
        if use is None:
            raise ValueError(f"{self.name!r} ages in {unit}: state how many in use_per_day=.")
        return use

    @property
    def caveats(self) -> tuple[str, ...]:
        """What the driver warns of."""
        if not isinstance(self.driver, Fit) or (by := pooled_by(self.driver)) is None:
            return self.driver.caveats
        finding = f"These units are taken to be of a new {by}."
        unseen = Caveat("assumption", finding, "For a known one, use life(group=...).")
        return (*self.driver.caveats, unseen)

    def caveats_up_to(self, days: float, further: Iterable[str]) -> tuple[str, ...]:
        """Give the caveats for units that are kept at most so long, with some `further` ones."""
        caveats = gathered(self.caveats, further)
        if isinstance(self.driver, Defect) or oldest_behind(self.driver) is None:
            return caveats
        lasts = np.inf if is_repaired(self.driver) else self._median_life
        return with_reach(caveats, min(days * self.daily_use, lasts), self.driver)

    @cached_property
    def _median_life(self) -> float:
        return float(self.wear.life.thin(100).predictive().quantile(0.5).max())

    @cached_property
    def wear(self) -> Wear:
        """The source of this type's units."""
        if isinstance(self.driver, Defect):
            return self.driver
        if self.has_paths:
            return FittedPaths(cast(Fit, self.driver))
        life = self.driver if isinstance(self.driver, Life) else self.driver.thin(1000).life()
        curve = RepairedCurve if is_repaired(life) else AssumedCurve
        return curve(life, self.initial, self.exponent)

    @cached_property
    def new_units(self) -> Units:
        """Its units, for a policy to act on."""
        return Units.of(self.driver if isinstance(self.driver, Fit) else self.wear.life, self.count)

    def check_size(self, name: str, size: float) -> None:
        """Require a share of the critical size, or any reading where the driver has its own."""
        (checks.finite if self.has_paths else checks.probability)(f"{name} of {self.name!r}", size)


@dataclass(frozen=True, eq=False)
class Plant:
    """Types of component, and what the plant produces while they work.

    Parameters
    ----------
    components : sequence of Component
    production : float, prior, Life or frozen SciPy distribution
        A day's production with no downtime. For a Weibull, ``Weibull(20, 1000).fit().life()``.
    product_value : float
        The loss for each unit of production that downtime takes away.
    downtime_cost : float
        Any further cost of each hour for which a unit is down.
    """

    components: Sequence[Component]
    _: KW_ONLY
    production: Production = 0.0
    product_value: float = 0.0
    downtime_cost: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "components", tuple(self.components))
        if not self.components or not all(isinstance(x, Component) for x in self.components):
            raise TypeError("A plant needs a list of one or more Component.")
        if len({component.name for component in self.components}) < len(self.components):
            raise ValueError("Give each component a name of its own.")
        checks.non_negative("product_value", self.product_value)
        checks.non_negative("downtime_cost", self.downtime_cost)
        if self.product_value and not self.mean_production:
            raise ValueError("A product_value needs a production to go with it.")

    @cached_property
    def mean_production(self) -> float:
        """The mean of a day's production with no downtime."""
        return float(self.produced((np.arange(1000) + 0.5) / 1000).mean())

    def produced(self, chance: np.ndarray) -> np.ndarray:
        """Give the quantiles of a day's production with no downtime."""
        stated = self.production
        if isinstance(stated, Life):
            table = QuantileTable(stated.thin(200).predictive())
            return table(np.zeros((), np.intp), -np.log1p(-chance))
        stated = stated.distribution(Support.POSITIVE) if isinstance(stated, Prior) else stated
        if not isinstance(stated, Distribution):
            return np.full(chance.shape, checks.non_negative("production", stated))
        # Tabulated, because some distributions take microseconds for each quantile.
        nodes = (1 - np.cos(np.linspace(0, np.pi, 2002)[1:-1])) / 2
        return np.maximum(np.interp(chance, nodes, stated.ppf(nodes)), 0)

    def hour_cost(self, component: Component) -> float:
        """Give the expected loss from one unit being down for an hour."""
        stopped = component.share * (not component.spare)  # overlaps are left to the simulation
        return self.downtime_cost + self.product_value * self.mean_production * stopped / 24

    def costs(self, component: Component) -> Costs:
        """Give a component's costs of age replacement, in its driver's unit of time."""
        hour = component.daily_use / 24
        return Costs(
            preventive=component.planned.cost,
            failure=component.failure.cost,
            preventive_duration=component.planned.hours * hour,
            failure_duration=component.failure.hours * hour,
            downtime_cost=self.hour_cost(component) / hour,
        )
