"""The events on one type of component, in all replications at once, and what they stop."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from bayescbm.decide.renewals import RenewalProcess, Wait
from bayescbm.decide.units import draw_count
from bayescbm.fleet.plant.components import KINDS, Component
from bayescbm.fleet.plant.tactics import INSPECTING, Following, Phase, Tactic, inspects_each
from bayescbm.fleet.plant.wear import RepairedCurve, survivors
from bayescbm.support import limits

FAILURE, SCHEDULED, TIME, SERVICE, CONDITION, DESIGN_OUT, INSPECTION = range(len(KINDS))

_KIND_OF_ENDING = np.array([INSPECTION, TIME, CONDITION, CONDITION, FAILURE])

type Size = tuple[int, int]  # the replications, and the units in each
# Positions, days, kinds, and the days for which a failure lies unseen.
type _Played = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray | float]
type _NextEvent = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Events(NamedTuple):
    """Events on single units: in which replication, on which day, of which `KINDS`, how long."""

    replication: np.ndarray
    time: np.ndarray
    kind: np.ndarray
    hours: np.ndarray


def hours_and_costs(component: Component) -> np.ndarray:
    """Give the hours, then the cost, of each of `KINDS`, as two rows."""
    return np.array([(event.hours, event.cost) for event in component.events]).T


def rounds(phase: Phase) -> np.ndarray:
    """Give the days on which a phase inspects every unit."""
    tactic = phase.tactic
    if isinstance(tactic, Following) or tactic.kind not in INSPECTING or not tactic.interval:
        return np.empty(0)
    count = math.ceil((phase.end - phase.start) / tactic.interval)
    if count > limits.GRID_POINTS:
        raise ValueError(f"That interval makes over {limits.GRID_POINTS:,} rounds of inspection.")
    return phase.start + tactic.interval * np.arange(count)


class Histories:
    """The events of a type under its phases. Units begin new, or at their stated ages.

    A unit's luck depends only on the seed, its position and its number there, so that different
    tactics meet the same units.
    """

    def __init__(
        self,
        component: Component,
        phases: Sequence[Phase],
        size: Size,
        seed: np.random.SeedSequence,
    ) -> None:
        self.component, self.phases, self._rng = component, phases, np.random.default_rng(seed)
        self._place = (self._rng.permutation(size[0]) + 0.5) / size[0]
        self._stream = self._rng.integers(2**63, size=size, dtype=np.uint64)
        self.rounds = np.concatenate([rounds(phase) for phase in phases])
        self._hours, self._process = hours_and_costs(component)[0], None
        if isinstance(tactic := phases[0].tactic, Following) and inspects_each(tactic):
            if any(component.ages or ()):
                raise ValueError(
                    f"The policy of {component.name!r} acts on what inspections find, which ages "
                    "do not say. Leave out ages=, or use forecast_demand(...).cost(costs)."
                )
            self._process = tactic.decision.renewal_process(component.new_units)
            self._visit = SERVICE if self._process.visits_are_services else INSPECTION
            kinds = [self._visit, *_KIND_OF_ENDING[1:]]
            self._process.downtimes = self._hours[kinds] / 24 * component.daily_use

    def events(self, replications: slice = slice(None)) -> Iterator[Events]:
        """Play some replications forward, one generation of units at a time. They count from 0."""
        count = self._stream.shape[1]
        place, stream = self._place[replications].repeat(count), self._stream[replications]
        played = (
            self._by_process(self._process, place)
            if self._process
            else self._by_phases(place, stream.flatten())
        )
        for position, time, kind, unseen in played:
            yield Events(position // count, time, kind, self._hours[kind] + 24 * unseen)

    def _by_phases(self, place: np.ndarray, stream: np.ndarray) -> Iterator[_Played]:
        positions = _Positions(self.component, [x.tactic for x in self.phases], place, stream)
        for start, end, tactic in self.phases:
            active = np.arange(place.size)
            next_event = positions.under(tactic, start)
            for _ in range(limits.RENEWALS):
                time, kind = next_event(active)
                due = time < end
                active, time, kind = active[due], time[due], kind[due]
                if not active.size:
                    break
                # What an inspection finds is replaced once that inspection is over.
                time = time + (kind == CONDITION) * self._hours[INSPECTION] / 24
                within = time < self.phases[-1].end
                yield active[within], time[within], kind[within], 0.0
                positions.restart(active, time + self._hours[kind] / 24, kind <= SCHEDULED)
            else:
                raise ValueError(
                    f"{self.component.name!r} would be replaced over {limits.RENEWALS:,} times. "
                    "Check its unit of time and its use_per_day."
                )

    def _by_process(self, process: RenewalProcess, place: np.ndarray) -> Iterator[_Played]:
        use, end, look = (
            self.component.daily_use,
            self.phases[-1].end,
            self._hours[self._visit] / 24,
        )
        draw = (place * process.draws).astype(np.intp)
        futures = process.play(process.new(draw, self._rng), draw, end * use, self._rng)
        for active, start, stop, jobs, _ in futures:
            start, stop, kind = start / use, stop / use, _KIND_OF_ENDING[jobs.ending]
            # A life's inspections are spread evenly over it, the last one ending it if it can.
            unfound = (kind != CONDITION) & (jobs.hidden_from is None)
            gap = (stop - start) / np.maximum(jobs.inspections + unfound, 1)
            room = np.ceil((end + look - start).clip(0) / np.maximum(gap, 1e-300))
            visits = np.minimum(jobs.inspections, room).astype(np.intp)
            unit = np.arange(active.size).repeat(visits)
            turn = np.arange(unit.size) - (visits.cumsum() - visits)[unit] + 1
            seen = np.maximum(start[unit] + turn * gap[unit] - look, 0)
            made = seen < end
            yield active[unit[made]], seen[made], np.full(made.sum(), self._visit), 0.0
            down = stop if jobs.hidden_from is None else start + jobs.hidden_from / use
            due = down < end
            yield active[due], down[due], kind[due], np.minimum(stop[due], end) - down[due]


class _Positions:
    """The unit now in each position of each replication. Times are in days.

    A run begins when a unit is `installed`, or is back from a repair, already so far `aged`.
    """

    def __init__(
        self,
        component: Component,
        tactics: Sequence[Tactic | Following],
        place: np.ndarray,
        stream: np.ndarray,
    ) -> None:
        self.component, self.life_factor, self.place, self.stream = component, 1.0, place, stream
        inspecting = (x for x in tactics if isinstance(x, Tactic) and x.kind in INSPECTING)
        self.sizes, size = sorted(set(map(self._size, inspecting))), place.size
        self.installed, self.aged, self.virtual = np.zeros((3, size))
        self.ages = np.zeros((1 + len(self.sizes), size))  # of the run: at failure, and each size
        self.restart(np.arange(size), np.zeros(size), np.zeros(size, dtype=bool))
        if component.ages is not None:
            self._begin_at(np.resize(component.ages, size))

    def _begin_at(self, age: np.ndarray) -> None:
        """Put in units that are known to have lasted so long."""
        wear, use, luck = self.component.wear, self.component.daily_use, _uniform(self.stream)
        if isinstance(wear, RepairedCurve):
            own = wear.life.draws.take((self.place * draw_count(wear.life)).astype(np.intp))
            virtual = wear.life.after_repair(own.carry_over, np.zeros(age.size), age)
            ages, self.virtual = wear.runs(self.place, luck, self.sizes, virtual)
            self.aged, self.ages = age / use, ages / use
            return
        self.installed = -age / use
        self.ages = survivors(wear, self.place, luck, self.sizes, age) / use

    def restart(self, at: np.ndarray, time: np.ndarray, failed: np.ndarray) -> None:
        """Put in new units, or put back those that have failed if they are repaired."""
        self.stream[at] += np.uint64(0x9E3779B97F4A7C15)
        wear, unit = self.component.wear, (self.place[at], _uniform(self.stream[at]), self.sizes)
        if isinstance(wear, RepairedCurve):
            self.aged[at] = np.where(failed, self.aged[at] + self.ages[0, at], 0.0)
            ages, self.virtual[at] = wear.runs(*unit, np.where(failed, self.virtual[at], 0.0))
        else:
            ages = wear.units(*unit)
        self.installed[at] = time
        self.ages[:, at] = ages * (self.life_factor / self.component.daily_use)

    def under(self, tactic: Tactic | Following, start: float) -> _NextEvent:
        """Give a way to find the time and kind of each position's next event, from a day on."""
        if isinstance(tactic, Tactic):
            return partial(self._by_tactic, tactic, start)
        wait = tactic.decision.timing(self.component.new_units)
        return partial(self._by_policy, wait, start, np.zeros(self.place.size))

    def _by_policy(
        self, wait: Wait, start: float, clock: np.ndarray, at: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The `clock` is each position's running time since the policy came into force."""
        use, begun = self.component.daily_use, np.maximum(self.installed[at], start)
        run = begun - self.installed[at]
        planned = wait((self.aged[at] + run) * use, clock[at] * use) / use
        left = self.ages[0, at] - run
        clock[at] += (time := np.minimum(planned, left))
        return begun + time, np.where(planned <= left, TIME, FAILURE)

    def _by_tactic(
        self, tactic: Tactic, start: float, at: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        installed = self.installed[at]
        failure, interval = installed + self.ages[0, at], tactic.interval or 1.0
        planned, kind = np.full(at.size, np.inf), FAILURE
        if tactic.life_factor not in (None, self.life_factor):
            self.life_factor = tactic.life_factor or 1.0
            return np.maximum(installed, start), np.full(at.size, DESIGN_OUT)
        if tactic.kind == "time_based":
            planned, kind = (
                np.maximum(installed + (tactic.age - self.aged[at]).clip(0), start),
                TIME,
            )
        elif tactic.kind == "servicing":
            done = np.maximum(np.floor((installed - start) / interval + 1e-9), 0)
            planned, kind = start + interval * (done + 1), SERVICE
        elif tactic.kind in INSPECTING and tactic.detection:
            visible = installed + self.ages[1 + self.sizes.index(self._size(tactic)), at]
            first = np.maximum(np.floor((visible - start) / interval + 1e-9) + 1, 0)
            luck = _uniform(self.stream[at] ^ np.uint64(round(start) * 7919 + 0x5DEECE66D))
            misses = np.floor(np.log(luck) / math.log(max(1 - tactic.detection, 1e-300)))
            planned, kind = start + interval * (first + misses), CONDITION
            if tactic.kind == "corrective":
                return failure, np.where(planned < failure, SCHEDULED, FAILURE)
        return np.minimum(planned, failure), np.where(planned < failure, kind, FAILURE)

    def _size(self, tactic: Tactic) -> float:
        return (self.component.detectable or 0.0) if tactic.limit is None else tactic.limit


def _uniform(state: np.ndarray) -> np.ndarray:
    """Turn counters into numbers strictly between 0 and 1, by SplitMix64's mixing function."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return (((state ^ (state >> np.uint64(31))) >> np.uint64(12)) + 0.5) / 2**52


class Outages(NamedTuple):
    """When the number of a type's units that are down changes, and by how many.

    Replications are laid end to end on one line of time, in days.
    """

    time: np.ndarray
    change: np.ndarray
    share: float  # of production, that each of those units stops
    spare: int = 0  # how many may be down at no loss

    @classmethod
    def of(
        cls,
        component: Component,
        replacements: Iterable[Events],
        rounds: np.ndarray,
        replications: int,
        days: int,
    ) -> "Outages":
        """Gather a type's events, and its rounds of inspection, which stop every unit at once."""
        hours, _ = hours_and_costs(component)
        every = np.arange(replications).repeat(rounds.size if hours[INSPECTION] else 0)
        kind = np.full(every.size, INSPECTION)
        visits = Events(every, np.resize(rounds, every.size), kind, hours[kind])
        columns = zip(visits, *replacements, strict=True)
        replication, start, _, hours = (np.concatenate(column) for column in columns)
        units = np.where(np.arange(start.size) < every.size, component.count, 1).astype(np.int32)
        edges = np.array([start, np.minimum(start + hours / 24, days)]) + replication * days
        lasting = hours > 0
        time, change = edges[:, lasting].ravel(), np.append(units[lasting], -units[lasting])
        order = np.argsort(time)
        return cls(time[order], change[order], component.share, component.spare)


def lost_days(outages: Sequence[Outages], marks: np.ndarray) -> np.ndarray:
    """Give the days of production that are lost between each two marks on the line of time.

    At each moment the shares within a type add up, and what each type leaves multiplies.
    """
    time = np.concatenate([x.time for x in outages])
    if not time.size:
        return np.zeros(marks.size - 1)
    order = np.argsort(time, kind="stable")  # which merges the sorted runs
    time, working, first = time[order], np.ones(time.size), 0
    for x in outages:
        changes = np.zeros(time.size, dtype=np.int32)
        changes[first : first + x.change.size] = x.change
        working *= 1 - np.clip(x.share * (changes[order].cumsum() - x.spare), 0, 1)
        first += x.change.size
    lost = np.append(0.0, np.cumsum((1 - working[:-1]) * np.diff(time)))
    return np.diff(np.interp(marks, time, lost)).round(9)
