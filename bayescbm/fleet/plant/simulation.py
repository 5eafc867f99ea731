"""Simulating a plant under a maintenance mix."""

import datetime as dt
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayescbm.caveats import as_caveat, gathered
from bayescbm.decide.decision import Advice, Decision
from bayescbm.fleet.plant.components import KINDS, Component, Plant
from bayescbm.fleet.plant.events import (
    FAILURE,
    INSPECTION,
    Events,
    Histories,
    Outages,
    hours_and_costs,
    lost_days,
)
from bayescbm.fleet.plant.machines import with_shared_stops
from bayescbm.fleet.plant.tactics import Following, Mix, Phase, Tactic, schedule
from bayescbm.support import checks, limits
from bayescbm.support.rounding import estimate

MEASURES = {
    "events": "Replacements",
    "failures": "Unforeseen failures",
    "downtime": "Hours down",
    "maintenance_cost": "Maintenance cost",
    "production": "Production",
    "lost_production": "Lost production",
    "cost": "Cost",
}
_MONTH = 365.25 / 12
_BATCH = 20_000  # units times replications, whose events are held at once


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Simulation(Advice):
    """What a plant did in each replication. Each replication has its own posterior draws.

    The measures are `events` (replacements of every kind), the unforeseen `failures` among them,
    `downtime` in hours, `production`, `lost_production`, the `maintenance_cost` of the events, and
    the whole `cost`, which adds downtime and lost production.

    Attributes
    ----------
    days : Dataset
        Each measure, over `replication` and `day`.
    mix : Dataset
        `events`, `hours` and `cost`, over `replication`, `component` and `kind` of event.
    phases : dict
        Each component's tactics, with their settings and their days.
    """

    days: xr.Dataset
    mix: xr.Dataset
    phases: Mapping[str, Sequence[Phase]]

    @property
    def cost(self) -> np.ndarray:
        """The whole cost of each replication."""
        return self.days["cost"].to_numpy().sum(axis=1, dtype=float)

    def totals(self, mass: float = 0.9) -> pd.DataFrame:
        """Give each measure's `mean` over the whole time, and its `lower` and `upper` limits."""
        sums = self.days.astype(float).sum("day", skipna=False).to_dataarray("measure")
        return _summary(sums, mass)

    def daily(self, mass: float = 0.9) -> pd.DataFrame:
        """Summarise each day. The columns are (measure, statistic), as in ``["cost", "mean"]``."""
        return _by_measure(self.days, mass)

    def monthly(self, mass: float = 0.9) -> pd.DataFrame:
        """Summarise each month, as `daily` does. Without a start date, a month is 30.4 days."""
        days = self.days.indexes["day"]
        dated = isinstance(days, pd.DatetimeIndex)
        months = days.to_period("M").to_timestamp() if dated else (days // _MONTH).astype(int) + 1
        labels, starts = np.unique(months, return_index=True)
        sums = {
            name: (("replication", "month"), np.add.reduceat(x.to_numpy(), starts, 1, dtype=float))
            for name, x in self.days.items()
        }
        return _by_measure(xr.Dataset(sums, {"month": labels}), mass)

    def by_component(self, mass: float = 0.9) -> pd.DataFrame:
        """Summarise the replacements, hours and maintenance cost of each component."""
        sums = self.mix.sum("kind").assign(events=self.mix["events"][..., :INSPECTION].sum("kind"))
        return _by_measure(sums, mass)

    def by_kind(self, mass: float = 0.9) -> pd.DataFrame:
        """Summarise the events, hours and maintenance cost of each kind of event that occurs."""
        table = _by_measure(self.mix.sum("component"), mass)
        return table[table["events", "mean"] > 0]

    @property
    def advice(self) -> str:
        facts = self.facts()
        return (
            f"Over {self.days.sizes['day']:,} days the expected cost is {facts['Cost']}, and the "
            f"expected downtime in hours is {facts['Hours down']}. The intervals hold 90%."
        )

    def facts(self) -> Mapping[str, str]:
        return {
            MEASURES[str(name)]: estimate(*row)
            for name, row in self.totals().iterrows()
            if row["mean"] or "production" not in str(name)
        }

    def to_dict(self) -> dict[str, Any]:
        return {str(name): row.to_dict() for name, row in self.totals().iterrows()}


def simulate(
    plant: Plant,
    mix: Mix,
    *,
    days: int,
    start: dt.date | str | None = None,
    replications: int = 1000,
    seed: int | None = None,
) -> Simulation:
    """Simulate a plant under a maintenance mix. Units begin new, or at their stated `ages`.

    Parameters
    ----------
    plant : Plant
    mix : Tactic, str, Decision, dict or list
        One tactic, its name, or a decision or policy to follow, for every component. Or a dict of
        them by component. Or, for a mix that changes, a list of (start, mix) pairs, with each
        start a day from 0 or a date. A `group_replacement` plan is for the components that are
        named as its parts, and adds one for the set-ups.
    days : int
        How long to simulate.
    start : date, optional
        The date of day 0.
    replications : int
        The number of simulated histories.
    seed : int, optional
        With the same seed, different mixes meet the same units, so their difference is sharp.

    Returns
    -------
    Simulation

    Notes
    -----
    A decision spends what it predicts, if the events cost what its `Costs` say. Plans for blocks
    and shutdowns count each position's running time, from the day on which they come into force.

    A control limit, or the result of `inspect_and_replace`, `periodic_inspection` or
    `adaptive_inspection`, inspects each unit by its own age and readings. The units behave as the
    component's driver says, which must be a fit of the same family. Such a decision, like
    `failure_finding`, holds from day 0 to the end. Its replacements are `condition` events, or
    `time` events at an age limit, and each life's inspections are booked evenly over that life. It
    does not meet the same units as other mixes.

    - A policy that acts on readings refuses `ages`. A unit does not age while it is being replaced,
      and does while others are.
    - A unit that is down stops the share `stops` of production, by default one over its type's
      count. At each moment the shares within a type add up, to at most all, and what each type
      leaves multiplies. So outages that overlap stop the plant once. `downtime` and `downtime_cost`
      still count each unit's hours.
    - A pooled fit drives units of a group that it has not seen. For a known group, give
      `fit.life(group=...)`.
    """
    check_extent(plant, days, replications)
    first = None if start is None else pd.Timestamp(start)
    plant, mix, shared = with_shared_stops(plant, mix, seed)
    phases = schedule(plant, mix, days, first)
    *seeds, production_seed = np.random.SeedSequence(seed).spawn(len(plant.components) + 1)
    for at, name in enumerate(phases):
        seeds[at] = np.random.SeedSequence(shared[name]) if name in shared else seeds[at]
    histories = [
        Histories(component, phases[component.name], (replications, component.count), own)
        for component, own in zip(plant.components, seeds, strict=True)
    ]
    book = _Book(replications, days, len(histories))
    step = max(_BATCH // sum(component.count for component in plant.components), 1)
    for done in range(0, replications, step):
        book.add(histories, slice(done, min(done + step, replications)), plant.mean_production > 0)
    possible = plant.produced(np.random.default_rng(production_seed).random((replications, days)))
    lost = possible * book.stopped
    measures = book.measures | {"production": possible - lost, "lost_production": lost}
    measures["cost"] = measures["maintenance_cost"] + plant.product_value * lost
    measures["cost"] += plant.downtime_cost * measures["downtime"]
    dims = ("replication", "component", "kind")
    events = book.counts
    costs = np.array([hours_and_costs(x)[1] for x in plant.components])
    return Simulation(
        days=xr.Dataset(
            {name: (("replication", "day"), x.astype(np.float32)) for name, x in measures.items()},
            {"day": np.arange(days) if first is None else pd.date_range(first, periods=days)},
        ),
        mix=xr.Dataset(
            {
                "events": (dims, events),
                "hours": (dims, book.hours),
                "cost": (dims, events * costs),
            },
            {"component": list(phases), "kind": list(KINDS)},
        ),
        phases=phases,
        time_unit="days",
        caveats=gathered(
            as_caveat(caveat).about(component.name)
            for component in plant.components
            for caveat in _caveats(component, phases[component.name])
        ),
    )


def check_extent(plant: Plant, days: int, replications: int) -> None:
    """Refuse a simulation that is past the limits."""
    if not isinstance(plant, Plant):
        raise TypeError(f"Expected a Plant, not a {type(plant).__name__}.")
    checks.whole("days", days, most=limits.GRID_POINTS)
    widest = max(days, *(component.count for component in plant.components))
    checks.whole("replications", replications, most=limits.SIMULATED_CELLS // widest)


def _caveats(component: Component, phases: Sequence[Phase]) -> Iterable[str]:
    decisions = (x.tactic.decision for x in phases if isinstance(x.tactic, Following))
    further = (caveat for x in decisions for caveat in x.caveats_for(component.new_units))
    oldest = max(component.ages or [0.0]) / component.daily_use
    kept = max(min(_kept_for(x.tactic), oldest + x.end) for x in phases)
    return component.caveats_up_to(kept, further)


def _kept_for(tactic: Tactic | Following) -> float:
    """Give the most days for which a tactic leaves a unit in place."""
    if isinstance(tactic, Following):
        return 0.0 if isinstance(tactic.decision, Decision) else np.inf  # that has its own caveat
    return (tactic.interval if tactic.kind == "servicing" else tactic.age) or np.inf


class _Book:
    """The measures of each replication and day, and the events of each type and kind."""

    def __init__(self, replications: int, days: int, types: int) -> None:
        self.days, (self.counts, self.hours) = days, np.zeros((2, replications, types, len(KINDS)))
        names = ("events", "failures", "downtime", "maintenance_cost")
        self.measures = {name: np.zeros((replications, days)) for name in names}
        self.stopped = np.zeros((replications, days))  # the share of production that is lost

    def add(self, histories: Sequence[Histories], part: slice, produces: bool) -> None:
        """Simulate some replications of the whole plant."""
        size, outages = part.stop - part.start, []
        for at, history in enumerate(histories):
            events = list(history.events(part)) if produces else history.events(part)
            self.counts[part, at], self.hours[part, at] = self._enter(history, events, part)
            if produces:
                outages.append(
                    Outages.of(history.component, events, history.rounds, size, self.days)
                )
        if produces:
            lost = lost_days(outages, np.arange(size * self.days + 1))
            self.stopped[part] = lost.reshape(size, self.days).clip(0, 1)

    def _enter(self, history: Histories, events: Iterable[Events], part: slice) -> np.ndarray:
        """Book a type's events. Give their number and their hours, by replication and kind."""
        size, days, component = part.stop - part.start, self.days, history.component
        measures = {name: values[part] for name, values in self.measures.items()}
        hours, costs = hours_and_costs(component)
        totals, changes = np.zeros((2, size, len(KINDS))), np.zeros((size, days + 2))
        for replication, time, kind, lasting in events:
            cell = replication * days + time.astype(np.intp)
            added = {"events": kind != INSPECTION, "failures": kind == FAILURE}
            for name, values in (added | {"maintenance_cost": costs[kind]}).items():
                np.add.at(measures[name].ravel(), cell, np.asarray(values, dtype=float))
            np.add.at(totals[0].ravel(), cell := replication * len(KINDS) + kind, 1.0)
            np.add.at(totals[1].ravel(), cell, lasting)
            # An outage is a step up and a step down. A step within a day is shared with the next.
            for edge, sign in ((time, 1.0), (np.minimum(time + lasting / 24, days), -1.0)):
                cell, share = replication * (days + 2) + edge.astype(np.intp), edge % 1
                np.add.at(changes.ravel(), cell, sign * (1 - share))
                np.add.at(changes.ravel(), cell + 1, sign * share)
        visits = np.bincount(history.rounds.astype(np.intp), minlength=days)[:days]
        inspections = component.count * visits
        totals[:, :, INSPECTION] += inspections.sum() * np.array([[1], [hours[INSPECTION]]])
        measures["downtime"] += 24 * changes.cumsum(axis=1)[:, :days].round(9)
        measures["downtime"] += hours[INSPECTION] * inspections
        measures["maintenance_cost"] += costs[INSPECTION] * inspections
        return totals


def _summary(values: xr.DataArray, mass: float) -> pd.DataFrame:
    draws = values.transpose(..., "replication")
    lower, upper = np.quantile(draws.to_numpy(), checks.tails(mass), axis=1)
    columns = {"mean": draws.to_numpy().mean(axis=1, dtype=float), "lower": lower, "upper": upper}
    return pd.DataFrame(columns, draws.indexes[draws.dims[0]])


def _by_measure(measures: xr.Dataset, mass: float) -> pd.DataFrame:
    return pd.concat({name: _summary(values, mass) for name, values in measures.items()}, axis=1)
