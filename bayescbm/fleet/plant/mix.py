"""Choosing each component's tactic and its setting, and the shutdowns that they can share."""

import datetime as dt
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from bayescbm.decide.decision import Advice
from bayescbm.fleet.plant.components import Component, Plant
from bayescbm.fleet.plant.events import INSPECTION, Histories, Outages, hours_and_costs, lost_days
from bayescbm.fleet.plant.simulation import (
    Simulation,
    check_extent,
    simulate,
)
from bayescbm.fleet.plant.tactics import INSPECTING, SETTINGS, Following, Mix, Phase, Tactic
from bayescbm.support import checks
from bayescbm.support.rounding import between, estimate, figure
from bayescbm.support.text import percent

_FAILED_BY = (0.003, 0.02, 0.06, 0.15, 0.3, 0.5, 0.75)  # shares, whose ages are first tried
_LOOKS = (1, 2, 4, 10)  # inspections within a typical warning
_LIMITS = (0.0, 0.25, 0.5, 0.75)  # of the way from the detectable size to the critical one
_TRIALS = 3000
_MOST_IN_A_POSITION = 2000  # planned replacements over the whole time, beyond which none is tried
_FEWEST_TRIALS = 16
_MULTIPLES = (0, 1, 2, 3)  # a type is serviced at every so many shutdowns, or at 0 goes its own way

type Option = Tactic | Following


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MixComparison(Advice):
    """A proposed mix beside the current one, on the same units and draws.

    Attributes
    ----------
    best : dict
        Each component's Tactic. It can be passed to `simulate`.
    proposed, current : Simulation
        The two mixes, simulated afresh after the search.
    candidates : DataFrame
        The best setting that the search found for each component and tactic, with its cost
        were that component the only one.
    """

    best: dict[str, Option]
    proposed: Simulation
    current: Simulation
    candidates: pd.DataFrame

    @property
    def expected(self) -> float:
        """The expected cost of the proposed mix, over the whole time."""
        return float(self.proposed.cost.mean())

    @property
    def saving(self) -> float:
        """The expected saving over the current mix, over the whole time."""
        return float(self.current.cost.mean()) - self.expected

    @property
    def chance_of_saving(self) -> float:
        """The share of replications in which the proposed mix costs less."""
        return float((self.proposed.cost < self.current.cost).mean())

    def saving_interval(self, mass: float = 0.9) -> tuple[float, float]:
        """Give the equal-tailed interval of the saving, over draws and replications."""
        low, high = np.quantile(self.current.cost - self.proposed.cost, checks.tails(mass))
        return float(low), float(high)

    @property
    def advice(self) -> str:
        days, (low, high) = self.proposed.days.sizes["day"], self.saving_interval()
        if self.saving <= 0:
            return "Keep the current mix: nothing tried is expected to cost less."
        spread = f" (90% interval {between(low, high)})" if low < high else ""
        plan = " ".join(f"{name}: {tactic}." for name, tactic in self.best.items())
        return (
            f"Changing the mix is expected to save {figure(self.saving, high - low)} over "
            f"{days:,} days{spread}, which is "
            f"{percent(self.saving / (self.saving + self.expected))} of the current cost. {plan}"
        )

    def facts(self) -> Mapping[str, str]:
        return {
            "Cost of the current mix": self.current.facts()["Cost"],
            "Cost of the proposed mix": self.proposed.facts()["Cost"],
            "Saving": estimate(self.saving, *self.saving_interval()),
            "Chance that it saves": percent(min(self.chance_of_saving, 0.999)),
        }

    def to_dict(self) -> dict[str, Any]:
        return {
            "best": {name: {"kind": x.kind} | x.settings for name, x in self.best.items()},
            "expected": self.expected,
            "saving": self.saving,
            "saving_interval": list(self.saving_interval()),
            "chance_of_saving": self.chance_of_saving,
        }


def best_mix(
    plant: Plant,
    current: Mix = "run_to_failure",
    *,
    days: int,
    tactics: Sequence[str] = tuple(SETTINGS),
    least_interval: float = 1.0,
    start: dt.date | str | None = None,
    replications: int = 1000,
    seed: int | None = None,
) -> MixComparison:
    """Choose the tactic and setting for each component with the lowest expected cost.

    The search uses its own replications. The saving is measured on fresh ones, so that the luck
    of the search does not flatter it. A component keeps its current tactic unless another is
    clearly cheaper. Where production is at stake, services in shared shutdowns are tried too.

    Parameters
    ----------
    plant, days, start, replications, seed
        As for `simulate`.
    current : mix
        What the plant does now, as for `simulate`.
    tactics : sequence of str
        The kinds to choose from. Inspection is tried where a component has a `detectable` size,
        and design-out where it has a `life_factor`.
    least_interval : float
        The fewest days between inspections.

    Returns
    -------
    MixComparison

    Notes
    -----
    Each component gets one tactic for the whole time. In a cycle of shared shutdowns, it is
    serviced at every first, second or third one, or left to its own tactic.
    """
    check_extent(plant, days, replications)
    checks.positive("least_interval", least_interval)
    kinds = [tactics] if isinstance(tactics, str) else list(tactics)
    for kind in kinds:
        checks.one_of("A tactic", kind, SETTINGS)
    seed = checks.seed(None) if seed is None else seed  # NumPy takes larger seeds than a fit
    run = partial(simulate, plant, days=days, start=start, replications=replications, seed=seed)
    now, best, rows, intervals = run(current), {}, [], []
    for position, component in enumerate(plant.components):
        search = Alone(plant, component, days, least_interval, [seed, position, 1])
        found: list[Option] = [tactic for kind in kinds if (tactic := search.best_of(kind))]
        if not found:
            raise ValueError(f"None of these tactics can be used for {component.name!r}.")
        if len(phases := now.phases[component.name]) == 1:
            found = list(dict.fromkeys([phases[0].tactic, *found]))
        best[component.name] = first_as_good(found, search.trials)
        services = (x for x in found if isinstance(x, Tactic) and x.kind == "servicing")
        intervals += [x.interval for x in services if x.interval and "servicing" in kinds]
        rows += [
            (component.name, x.kind, str(x), search.cost(x)) for x in sorted(found, key=search.cost)
        ]
    if plant.product_value and len(best) > 1:
        together, mixes = Together(plant, days, seed), [tuple(best.values())]
        if intervals:
            mixes.append(together.shared(mixes[0], intervals))
        if all(len(phases) == 1 for phases in now.phases.values()):
            mixes.insert(0, tuple(phases[0].tactic for phases in now.phases.values()))
        best = dict(zip(best, first_as_good(mixes, together.trials), strict=True))
    return MixComparison(
        best=best,
        proposed=run(best),
        current=now,
        candidates=pd.DataFrame(rows, columns=["component", "tactic", "setting", "cost"]),
        time_unit="days",
        caveats=now.caveats,
    )


def first_as_good[T](options: Sequence[T], trials: Callable[[T], np.ndarray]) -> T:
    """Give the first option that the cheapest does not beat by more than the search's noise."""
    costs = [trials(option) for option in options]
    excess = (x - min(costs, key=np.mean) for x in costs)
    return next(compress(options, (x.mean() <= 2.5 * x.std() / np.sqrt(x.size) for x in excess)))


class Trials:
    """Costs tactics on one type, always on the same units.

    With `whole`, all its units are simulated, and the cost leaves out the lost production, which
    the `Outages` give. Otherwise one position stands for them all.
    """

    def __init__(
        self, plant: Plant, component: Component, days: int, size: int, seed: list[int], whole: bool
    ) -> None:
        self.component, self.days, self.size, self.seed = component, days, size, seed
        hours, costs = hours_and_costs(component)
        self._hour_cost = plant.downtime_cost if whole else plant.hour_cost(component)
        self._costs, self._whole = costs, whole
        self._inspection = costs[INSPECTION] + hours[INSPECTION] * self._hour_cost

    def __call__(self, tactic: Option) -> tuple[np.ndarray, list[Outages]]:
        count, units = self.component.count, self.component.count if self._whole else 1
        phase, seed = Phase(0, self.days, tactic), np.random.SeedSequence(self.seed)
        history = Histories(self.component, [phase], (self.size, units), seed)
        spent = np.full(self.size, self._inspection * history.rounds.size * units)
        events = list(history.events()) if self._whole else history.events()
        for trial, _, kind, hours in events:
            spent += np.bincount(trial, self._costs[kind] + hours * self._hour_cost, self.size)
        if not self._whole:
            return count * spent, []
        return spent, [Outages.of(self.component, events, history.rounds, self.size, self.days)]


def _whole_cost(
    plant: Plant, days: int, parts: Sequence[tuple[np.ndarray, list[Outages]]]
) -> np.ndarray:
    spent = np.sum([spent for spent, _ in parts], axis=0)
    if not (outages := [x for _, own in parts for x in own]):
        return spent
    lost = lost_days(outages, days * np.arange(spent.size + 1))
    return spent + plant.product_value * plant.mean_production * lost


class Together:
    """Costs whole mixes, in which the outages of different types can coincide."""

    def __init__(self, plant: Plant, days: int, seed: int) -> None:
        size = max(2 * _TRIALS // sum(x.count for x in plant.components), _FEWEST_TRIALS)
        self.plant, self.days = plant, days
        self._types = [
            Trials(plant, component, days, size, [seed, position, 2], True)
            for position, component in enumerate(plant.components)
        ]
        self._parts: dict[tuple[int, Option], tuple[np.ndarray, list[Outages]]] = {}
        self._costs: dict[tuple[Option, ...], np.ndarray] = {}

    def trials(self, mix: tuple[Option, ...]) -> np.ndarray:
        """Give the whole cost of each trial, with a tactic for each type."""
        if mix not in self._costs:
            # Outages take room, so only those of the latest mix are kept.
            self._parts = {
                key: self._parts.get(key) or self._types[key[0]](key[1]) for key in enumerate(mix)
            }
            self._costs[mix] = _whole_cost(self.plant, self.days, list(self._parts.values()))
        return self._costs[mix]

    def shared(self, own: tuple[Option, ...], intervals: Sequence[float]) -> tuple[Option, ...]:
        """Find a cycle of shutdowns, and which types to service in them rather than by `own`."""

        def mix(interval: float, multiples: Sequence[int]) -> tuple[Option, ...]:
            return tuple(
                Tactic("servicing", interval=interval * k) if k else tactic
                for k, tactic in zip(multiples, own, strict=True)
            )

        def cost(plan: tuple[float, list[int]]) -> float:
            return float(self.trials(mix(*plan)).mean())

        interval, multiples = min(((x, [1] * len(own)) for x in sorted(set(intervals))), key=cost)
        for step in (1.25, 1.08):
            for at in range(len(own)):
                changed = ([*multiples[:at], k, *multiples[at + 1 :]] for k in _MULTIPLES)
                _, multiples = min(((interval, x) for x in changed), key=cost)
            if np.count_nonzero(multiples) < 2:
                return own
            tried, least = None, self.days / _MOST_IN_A_POSITION
            while interval != tried:
                tried = interval
                near = (max(float(f"{tried * x:.2g}"), least) for x in (step, 1 / step))
                interval, _ = min(((x, multiples) for x in (tried, *near)), key=cost)
        return mix(interval, multiples)


class Alone:
    """Tries tactics on one type, as if no other stopped the plant."""

    def __init__(
        self, plant: Plant, component: Component, days: int, least_interval: float, seed: list[int]
    ) -> None:
        self.plant, self.component, self.days = plant, component, days
        self.least_interval, self._costs = least_interval, dict[Option, np.ndarray]()
        # Losses add up over units, unless those that are down together can stop more than all.
        whole = plant.product_value > 0 and component.share * component.count > 1 + 1e-9
        size = max(math.ceil(_TRIALS / component.count), _FEWEST_TRIALS) if whole else _TRIALS
        self._trials = Trials(plant, component, days, size, seed, whole)

    def cost(self, tactic: Option) -> float:
        """Give the expected cost over the whole time."""
        return float(self.trials(tactic).mean())

    def trials(self, tactic: Option) -> np.ndarray:
        """Give the cost of each trial."""
        if tactic not in self._costs:
            self._costs[tactic] = _whole_cost(self.plant, self.days, [self._trials(tactic)])
        return self._costs[tactic]

    def best_of(self, kind: str) -> Tactic | None:
        """Try a coarse grid, then move in ever smaller steps until no neighbour is better."""
        grid = (tactic.settled(self.component, self.plant) for tactic in self._grid(kind))
        best = min(grid, key=self.cost, default=None)
        for step in (1.5, 1.2, 1.07):
            while best and (near := min(self._near(best, step), key=self.cost)) != best:
                best = near
        return best

    def _grid(self, kind: str) -> Iterator[Tactic]:
        component, smallest = self.component, self.component.detectable
        chance = (np.arange(2000) + 0.5) / 2000
        place = chance * 997 % 1
        if kind in ("time_based", "servicing"):
            lives = component.wear.units(place, chance, ())[0] / component.daily_use
            for age in np.quantile(lives, _FAILED_BY):
                yield Tactic(kind, **{SETTINGS[kind][0]: self._days(age, kind)})
        elif kind in INSPECTING and smallest is not None:
            for share in _LIMITS[:1] if kind == "corrective" else _LIMITS:
                limit = self._limit(smallest + share * (component.wear.critical - smallest))
                life, seen = component.wear.units(place, chance, [limit]) / component.daily_use
                for looks in _LOOKS:
                    interval = self._days(np.median(life - seen) / looks, kind)
                    yield Tactic(kind, interval=interval, limit=None if share == 0 else limit)
        elif kind == "run_to_failure" or (kind == "design_out" and component.life_factor):
            yield Tactic(kind)

    def _near(self, tactic: Tactic, step: float) -> Iterator[Tactic]:
        yield tactic
        critical = self.component.wear.critical
        for factor in (step, 1 / step):
            for name in tactic.settings.keys() & {"age", "interval"}:
                days = self._days(tactic.settings[name] * factor, tactic.kind)
                yield replace(tactic, **{name: days})  # type: ignore[arg-type]
            if tactic.limit is not None:
                yield replace(
                    tactic, limit=self._limit(critical - (critical - tactic.limit) * factor)
                )

    def _days(self, days: float, kind: str) -> float:
        """Round to two figures, which is as exact as a planner wants it."""
        least = self.least_interval if kind in INSPECTING else self.days / _MOST_IN_A_POSITION
        rounded = round(days) if 1 <= days < 10 and kind in INSPECTING else float(f"{days:.2g}")
        return float(np.clip(rounded, least, max(self.days, least)))

    def _limit(self, size: float) -> float:
        smallest, critical = self.component.detectable or 0.0, self.component.wear.critical
        low, high = sorted([smallest, critical - 0.02 * (critical - smallest)])
        return min(max(float(f"{size:.3g}"), low), high)
