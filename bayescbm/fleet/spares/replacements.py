"""When the units of a fleet will be replaced, under the policy in force."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayescbm.data.lives import counts
from bayescbm.data.readings import label_keys, last_rows
from bayescbm.data.service import in_service
from bayescbm.decide.decision import Decision
from bayescbm.decide.lifetime.groups import as_new, pooled_by, unit_groups
from bayescbm.decide.renewals import ConditionDecision, Ending, Follower, Renewals, evenly
from bayescbm.errors import DataError
from bayescbm.fleet.policies import Rule, follower_of, rule_of
from bayescbm.fleet.quantiles import QuantileTable
from bayescbm.inference.fit import Fit
from bayescbm.life.base import DRAWS, Life, require_fleet_life, unit_ages
from bayescbm.support import checks, limits
from bayescbm.support.text import suggestion

_BLOCK = 1_000_000  # units times scenarios, held at once
_MOST_DRAWS = 1000
_MOST_UNITS = 2000  # in one Life, so that even a costly one keeps some 30 draws

type Policy = Decision | float | Mapping[Any, Decision | float | None] | None
type Units = pd.DataFrame | int


class Next(NamedTuple):
    """The time until each replacement, whether it is a failure, and how long it takes."""

    time: np.ndarray
    failed: np.ndarray
    duration: np.ndarray

    @classmethod
    def of(cls, renewals: Renewals, downtimes: np.ndarray) -> "Next":
        """Go by the calendar, in which a unit does not age while it is stopped."""
        time = renewals.time + renewals.inspections * downtimes[0]
        return cls(time, renewals.failed, downtimes[renewals.ending])


class Block(NamedTuple):
    """Some units' next replacements, as (scenario, unit), and a way to draw those that follow."""

    rows: np.ndarray  # each unit's position in the fleet's table, which the units of a lot share
    first: Next
    # From each new unit's scenario, and the running time from now at which it is fitted.
    successors: Callable[[np.ndarray, np.ndarray], Next]


@dataclass(frozen=True, eq=False)
class Fleet:
    """Units in service. In each scenario they all share one posterior draw."""

    source: Fit | Life
    table: pd.DataFrame
    units: pd.DataFrame  # the last row of each unit, or lot
    counts: np.ndarray  # how many units each of those stands for
    policy: Policy
    all_new: bool

    @classmethod
    def of(cls, source: Fit | Life, units: Units, policy: Policy) -> "Fleet":
        """Check what a user passed."""
        if isinstance(source, Life):
            require_fleet_life(source)
        elif not isinstance(source, Fit):
            raise TypeError(f"Expected a Fit or a Life, not a {type(source).__name__}.")
        if not isinstance(units, pd.DataFrame):
            count = checks.whole("units, if not a table,", units, most=limits.FLEET)
            lot = pd.DataFrame({"unit": [0], "time": 0.0})
            return cls(source, lot, lot, np.array([count]), policy, True)
        table = in_service(units, source.time_unit)
        last = last_rows(table)
        sizes = counts(last) if "count" in last else np.ones(len(last), dtype=np.int64)
        if not sizes.any():
            raise DataError("Every `count` is 0. List the units in service.")
        checks.whole("The number of units", int(sizes.sum()), most=limits.FLEET)
        last, sizes = last[sizes > 0], sizes[sizes > 0]
        table = table[table["unit"].isin(last["unit"])] if "unit" in table else last
        return cls(source, table, last, sizes, policy, False)

    @property
    def caveats(self) -> tuple[str, ...]:
        """What the fit, its forecast for these units, and the policy warn of."""
        own = self.source.caveats
        if isinstance(self.source, Fit) and not self.all_new:
            own = self.source.thin(200).remaining_life(self.table).caveats
        policies = self.policy.values() if isinstance(self.policy, Mapping) else [self.policy]
        further = (caveat for x in policies if isinstance(x, Decision) for caveat in x.caveats)
        return tuple(dict.fromkeys((*own, *further)))

    @cached_property
    def planned(self) -> tuple[np.ndarray, list[Rule]]:
        """Without readings: the time until each unit's planned replacement, and its rule."""
        ages = self.units["time"].to_numpy(dtype=float)
        policies, whose = [self.policy], np.zeros(len(ages), dtype=int)
        if isinstance(self.policy, Mapping):
            by = pooled_by(self.source) if isinstance(self.source, Fit) else None
            if by is None or by not in self.units:
                raise ValueError(
                    "A policy for each group needs a pooled fit, and each unit's group."
                )
            known = {x: at for at, x in enumerate(label_keys(list(self.policy)))}
            groups = label_keys(self.units[by])
            for label in sorted(set(groups) - known.keys()):
                raise ValueError(f"policy lacks the {by} {label!r}. {suggestion(label, known)}")
            policies, whose = list(self.policy.values()), np.array([known[x] for x in groups])
        waits, rules = np.empty(len(ages)), []
        for at, policy in enumerate(policies):
            own = ages[whose == at]
            rules.append(rule_of(policy, self.source.time_unit, own.max(initial=0.0)))  # type: ignore[arg-type]
            waits[whose == at] = rules[-1].timetable.wait(own)
        return waits, [rules[at] for at in whose]

    def jobs(
        self, scenarios: int, horizon: float, rng: np.random.Generator
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, float]]:
        """Give the scenario and time of replacements, which are failures, and the age leant on."""
        ages = self.units["time"].to_numpy()
        for block in self.blocks(scenarios, rng):
            usual = np.median(block.first.time[:: max(scenarios // 100, 1)], axis=0)
            reached = (ages[block.rows] + usual.clip(max=horizon)).max()
            scenario = np.arange(scenarios).repeat(len(block.rows))
            time, failed, duration = (x.ravel() for x in block.first)
            clock = time
            for _ in range(limits.RENEWALS):
                due = time <= horizon * (1 + 1e-12)
                scenario, time, clock, failed, duration = (
                    x[due] for x in (scenario, time, clock, failed, duration)
                )
                yield scenario, time, failed, reached
                if not scenario.size:
                    break
                installed = time + duration
                cycle, failed, duration = block.successors(scenario, clock)
                time, clock = installed + cycle, clock + cycle
            else:
                raise ValueError(
                    f"A unit would be replaced over {limits.RENEWALS:,} times in the forecast. "
                    "Check that period and policy are in the data's unit of time."
                )

    def blocks(self, scenarios: int, rng: np.random.Generator) -> Iterator[Block]:
        """Simulate the next replacement of every unit, some units at a time."""
        if isinstance(self.policy, ConditionDecision):
            yield from self._by_condition(follower_of(self.policy, self.source), scenarios, rng)
            return
        for rows, remaining, new in self._groups():
            yield from self._by_age(rows, remaining, new, scenarios, rng)

    def _groups(self) -> Iterator[tuple[np.ndarray, Life, Life]]:
        """Give the positions of like units, their remaining life, and the life of a successor."""
        source, every = self.source.thin(_MOST_DRAWS), np.arange(len(self.units))
        if isinstance(source, Life) or self.all_new:
            life = (source if isinstance(source, Life) else source.life()).coarse()
            yield every, life.after(unit_ages(self.units)), life
            return
        if pooled_by(source):
            # A group that the fit has not seen gets its own draw only beside the others.
            for rows in unit_groups(source, self.units):
                new = as_new(source, self.units, rows)
                yield rows, new.after(unit_ages(self.units.iloc[rows])), new
            return
        for rows in np.array_split(every, math.ceil(len(every) / _MOST_UNITS)):
            remaining = source.remaining_life(self._readings(rows)).coarse()
            remaining = remaining.sel(unit=self.units["unit"].to_numpy()[rows])
            # A Life that is costly keeps fewer draws. All that follows must share them.
            source = replace(source, posterior=source.posterior.sel(draw=remaining.coords["draw"]))
            yield rows, remaining, source.life().coarse()

    def _readings(self, rows: np.ndarray) -> pd.DataFrame:
        """Give the readings of some units, with the units in the order of `rows`."""
        order = pd.Index(self.units["unit"].iloc[rows]).get_indexer(pd.Index(self.table["unit"]))
        kept = np.flatnonzero(order >= 0)
        return self.table.iloc[kept[np.argsort(order[kept], kind="stable")]]

    def _by_age(
        self,
        rows: np.ndarray,
        remaining: Life,
        new: Life,
        scenarios: int,
        rng: np.random.Generator,
    ) -> Iterator[Block]:
        table, lead = QuantileTable(new), [remaining.sizes[d] for d in DRAWS if d in remaining.dims]
        each = math.ceil(scenarios / table.draws)
        slot = evenly(scenarios, table.draws * each)
        waits, rules = self.planned
        (timetable, downtimes), ages = rules[rows[0]], self.units["time"].to_numpy(dtype=float)

        def ended(age: np.ndarray | float, life: np.ndarray, wait: np.ndarray) -> Next:
            failed = life < wait
            duration = np.where(failed, downtimes[Ending.FAILURE], downtimes[Ending.AGE])
            return Next(np.minimum(timetable.found(age, life), wait), failed, duration)

        def successors(scenario: np.ndarray, clock: np.ndarray) -> Next:
            life = table(slot[scenario] // each, rng.standard_exponential(scenario.size))
            return ended(0.0, life, timetable.wait(0.0, clock))

        for part, copies in _parts(self.counts[rows], table.draws * each):
            levels = rng.standard_exponential((*lead, len(part), copies * each))
            life = _by_scenario(remaining.isel(unit=part).inverse_values(levels), copies, slot)
            units = rows[part].repeat(copies)
            yield Block(units, ended(ages[units], life, waits[units]), successors)

    def _by_condition(
        self, follower: Follower, scenarios: int, rng: np.random.Generator
    ) -> Iterator[Block]:
        draw = evenly(min(scenarios, follower.draws), follower.draws)
        each = math.ceil(scenarios / draw.size)
        slot = evenly(scenarios, draw.size * each)

        def successors(scenario: np.ndarray, _clock: np.ndarray | None = None) -> Next:
            return Next.of(follower.new(draw[slot[scenario] // each], rng), follower.downtimes)

        for part, copies in _parts(self.counts, draw.size * each):
            if self.all_new:
                first = successors(np.arange(scenarios).repeat(copies))
                arrange = partial(np.reshape, shape=(scenarios, copies))
            else:
                found = follower.in_service(self._readings(part), draw, copies * each, rng)
                first = Next.of(found, follower.downtimes)
                arrange = partial(_by_scenario, copies=copies, slot=slot)
            yield Block(part.repeat(copies), Next(*map(arrange, first)), successors)


def _parts(sizes: np.ndarray, scenarios: int) -> Iterator[tuple[np.ndarray, int]]:
    """Cut lots into blocks: the positions of some lots, and how many units to take of each."""
    room = max(_BLOCK // scenarios, 1)
    for size in np.unique(sizes).tolist():
        lots = np.flatnonzero(sizes == size)
        for taken in range(0, size, room):
            copies = min(room, size - taken)
            for part in np.array_split(lots, math.ceil(len(lots) / (room // copies))):
                yield part, copies


def _by_scenario(values: np.ndarray, copies: int, slot: np.ndarray) -> np.ndarray:
    """Turn (draws..., lot, copies * repeats) into (scenario, unit)."""
    lots, futures = values.shape[-2:]
    values = values.reshape(-1, lots * copies, futures // copies)
    return np.swapaxes(values, 1, 2).reshape(-1, lots * copies)[slot]
