"""The six maintenance tactics (van Zyl, section 2.2.2), and a mix of them over time."""

import datetime as dt
import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any, ClassVar, NamedTuple

import pandas as pd

from bayescbm.data.time_units import conversion
from bayescbm.decide.age import AgeReplacement, age_replacement
from bayescbm.decide.decision import Decision
from bayescbm.decide.overhauls import overhaul
from bayescbm.decide.policy import Policy
from bayescbm.decide.units import is_repaired
from bayescbm.fleet.plant.components import Component, Plant
from bayescbm.support import checks
from bayescbm.support.text import listed, number, suggestion

SETTINGS = {
    "run_to_failure": (),
    "corrective": ("interval", "detection"),
    "time_based": ("age",),
    "servicing": ("interval",),
    "condition_based": ("interval", "limit", "detection"),
    "design_out": ("life_factor",),
}
INSPECTING = ("corrective", "condition_based")


@dataclass(frozen=True)
class Tactic:
    """How a type of component is maintained. Times are in days.

    Parameters
    ----------
    kind : str
        - "run_to_failure": replace at failure.
        - "corrective": inspect, but still replace at failure, which is scheduled if foreseen.
        - "time_based": replace at an age.
        - "servicing": make every unit as new at fixed intervals of the calendar.
        - "condition_based": inspect, and replace a unit whose defect is found at a limit.
        - "design_out": replace every unit at once by one that lasts longer, from then on.
    age : float, optional
        The default has the lowest long-run cost, for the life after any earlier redesign.
    interval : float, optional
        Between inspections, where the default is 1, or between services.
    limit : float, optional
        The size at which to replace. The default is the component's `detectable`.
    detection, life_factor : float, optional
        The defaults are the component's.
    """

    kind: str
    _: KW_ONLY
    age: float | None = None
    interval: float | None = None
    limit: float | None = None
    detection: float | None = None
    life_factor: float | None = None

    def __post_init__(self) -> None:
        checks.one_of("The tactic", self.kind, SETTINGS)
        for name, value in self.settings.items():
            if name not in SETTINGS[self.kind]:
                takes = listed(SETTINGS[self.kind]) or "no setting"
                raise ValueError(f"The tactic {self.kind} takes {takes}, and not {name!r}.")
            check = {"limit": checks.finite, "detection": checks.share}.get(name, checks.positive)
            if (name, value) != ("age", math.inf):
                check(name, value)
        if self.kind == "servicing" and self.interval is None:
            raise ValueError("Servicing needs its interval, in days.")

    @property
    def settings(self) -> dict[str, float]:
        """The settings that are stated."""
        return {name: x for name, x in vars(self).items() if name != "kind" and x is not None}

    def settled(self, component: Component, plant: Plant, life_factor: float = 1.0) -> "Tactic":
        """Fill in the defaults that come from the component, after any redesign so far."""
        if self.kind == "time_based" and self.age is None:
            # A unit that lasts longer is one that is used up more slowly.
            slower = replace(component, use_per_day=component.daily_use / life_factor)
            choose = overhaul if is_repaired(component.wear.life) else age_replacement
            best = choose(component.wear.life, plant.costs(slower)).best["age"]
            return replace(self, age=best / slower.daily_use)
        if self.kind == "design_out":
            if not (factor := self.life_factor or component.life_factor):
                raise ValueError(f"To design out {component.name!r}, state its life_factor.")
            return replace(self, life_factor=factor)
        if self.kind not in INSPECTING:
            return self
        if (smallest := component.detectable) is None:
            raise ValueError(f"To inspect {component.name!r}, state its detectable size.")
        detection = component.detection if self.detection is None else self.detection
        found = replace(self, interval=self.interval or 1.0, detection=detection)
        if self.kind == "corrective":
            return found
        limit = smallest if self.limit is None else self.limit
        component.check_size("The limit", limit)
        if (limit - smallest) * (component.wear.critical - smallest) < 0:
            raise ValueError(f"A limit of {limit:g} is not yet detectable in {component.name!r}.")
        return replace(found, limit=limit)

    def __str__(self) -> str:
        days = self.interval and f"every {number(self.interval)} days".replace(" 1 days", " day")
        if self.kind == "time_based" and self.age != math.inf:
            return f"replace at {number(self.age)} days" if self.age else "replace by age"
        if self.kind == "servicing":
            return f"service {days}"
        if self.kind == "corrective":
            return f"inspect {days or 'every day'}, and replace at failure"
        if self.kind == "condition_based":
            when = "on a finding" if self.limit is None else f"from size {number(self.limit)}"
            return f"inspect {days or 'every day'}, and replace {when}"
        return "redesign" if self.kind == "design_out" else "run to failure"


@dataclass(frozen=True, eq=False)
class Following:
    """A policy, such as the result of a decision, in place of a tactic."""

    decision: Policy
    kind: ClassVar[str] = "decision"

    @property
    def settings(self) -> dict[str, float]:
        """The decision's options, in its own unit of time."""
        return dict(self.decision.best) if isinstance(self.decision, Decision) else {}

    def __str__(self) -> str:
        options = ", ".join(f"{name} {number(x)}" for name, x in self.settings.items())
        return f"follow the decision ({options})" if options else "follow the policy"


class Phase(NamedTuple):
    """A tactic, with the days from which and until which it is in force."""

    start: float
    end: float
    tactic: Tactic | Following


type Choice = Tactic | Following | Policy | str | Mapping[str, Any]
type Mix = Choice | Sequence[Sequence[Any]]


def schedule(
    plant: Plant, mix: Mix, days: int, start: pd.Timestamp | None
) -> dict[str, list[Phase]]:
    """Give each component's phases. One that a period does not name keeps its tactic."""
    single = isinstance(mix, Tactic | Following | Policy | str | Mapping)
    periods: Any = [(0, mix)] if single else mix
    if not isinstance(periods, Sequence) or any(
        isinstance(x, str) or not isinstance(x, Sequence) or len(x) != 2 for x in periods
    ):
        raise ValueError("A mix is a tactic, a dict of them by component, or (start, mix) pairs.")
    starts = [_day(when, start) for when, _ in periods]
    if not starts or starts[0] != 0 or starts != sorted(set(starts)) or starts[-1] >= days:
        raise ValueError(f"A mix's periods must begin at day 0, and rise to below day {days}.")
    components = {component.name: component for component in plant.components}
    phases: dict[str, list[Phase]] = {name: [] for name in components}
    life_factors = dict.fromkeys(components, 1.0)
    for begin, (_, choice) in zip(starts, periods, strict=True):
        named = isinstance(choice, Mapping) and ("kind" not in choice or "kind" in components)
        for name, stated in (choice if named else dict.fromkeys(components, choice)).items():
            if name not in components:
                raise ValueError(f"There is no component {name!r}. {suggestion(name, components)}")
            tactic = _tactic(stated, components[name])
            if isinstance(tactic, Tactic):
                tactic = tactic.settled(components[name], plant, life_factors[name])
                life_factors[name] = tactic.life_factor or life_factors[name]
            if phases[name]:
                if inspects_each(tactic) or inspects_each(phases[name][-1].tactic):
                    raise ValueError(
                        f"A decision that inspects must hold for {name!r} from day 0 to the end. "
                        "Simulate each policy by itself."
                    )
                phases[name][-1] = phases[name][-1]._replace(end=begin)
            phases[name].append(Phase(begin, days, tactic))
        if missing := [name for name in components if not phases[name]]:
            raise ValueError(f"The mix has no tactic for {listed(missing)}.")
    return phases


def inspects_each(tactic: Tactic | Following) -> bool:
    """Tell whether units are inspected each at its own times, by a policy that simulates them."""
    return isinstance(tactic, Following) and not tactic.decision.time_based


def _tactic(stated: Choice, component: Component) -> Tactic | Following:
    if isinstance(stated, AgeReplacement) and not is_repaired(component.driver):
        # One of van Zyl's tactics is this very policy, and results name it so.
        age = stated.best["age"] * conversion(stated.time_unit, component.driver.time_unit)
        return Tactic("time_based", age=age / component.daily_use)
    if isinstance(stated, Policy):
        return Following(stated)
    if not isinstance(stated, Mapping):
        return stated if isinstance(stated, Tactic | Following) else Tactic(stated)
    for key in stated:
        checks.one_of("A tactic's key", key, [item.name for item in fields(Tactic)])
    return Tactic(**{"kind": "missing", **stated})


def _day(when: float | dt.date | str, start: pd.Timestamp | None) -> float:
    if not isinstance(when, dt.date | str):
        return checks.non_negative("A period's start", when)
    if start is None:
        raise ValueError("Periods that begin on dates need the simulation's start= date.")
    return (pd.Timestamp(when) - start) / pd.Timedelta(days=1)
