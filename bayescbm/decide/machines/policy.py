"""A machine's rule at work: its next stops, and each part's renewals."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import pandas as pd

from bayescbm.caveats import Caveat, as_caveat, gathered
from bayescbm.data.readings import label_keys
from bayescbm.decide.machines import simulation
from bayescbm.decide.machines.parts import by_part, checked_units
from bayescbm.decide.machines.simulation import FAILED, JOIN, STOP, Machine
from bayescbm.decide.policy import Policy, work_table
from bayescbm.decide.renewals import Ending, RenewalProcess, Renewals
from bayescbm.decide.units import Units
from bayescbm.errors import DataError
from bayescbm.support.text import listed

ONE_MACHINE = "machine"
_HAIR, _MOST_STOPS = 1 + 1e-9, 10_000
_OTHERS_UNKNOWN = Caveat(
    "assumption",
    "The ages of the machines' other parts are not known, and are taken to be as on any day.",
    "Give the table of all their units to plan.part(name, units).",
)


def in_machines(machine: Machine, units: pd.DataFrame) -> tuple[pd.DataFrame, list[Units]]:
    """Give a row for each unit, with its `machine`, its `position` there and its `worn` age."""
    table, parts = checked_units(units, machine.parts), list(machine.parts)
    names = (
        table["machine"].groupby(label_keys(table["unit"])).first() if "machine" in table else None
    )
    found, rows = list(by_part(table, parts, ["machine"], 1000)), []
    for part, own in found:
        keys = label_keys(own.last["unit"])
        homes = pd.Series(ONE_MACHINE, keys) if names is None else names[keys].fillna(ONE_MACHINE)
        if (turn := homes.groupby(homes.to_numpy()).cumcount().to_numpy()).max() >= part.count:
            raise DataError(
                f"The machine {homes.iloc[turn.argmax()]!r} has more units of {part.name!r} than "
                f"the {part.count} in the plan. Name each unit's own in a column `machine`."
            )
        first = sum(x.count for x in parts[: parts.index(part)])
        columns = {
            "machine": homes.to_numpy(),
            "unit": own.last["unit"].to_numpy(),
            "part": part.name,
        }
        rows.append(
            pd.DataFrame(columns | {"position": first + turn, "worn": part.equivalent_ages(own)})
        )
    return pd.concat(rows, ignore_index=True), [own for _, own in found]


def planned_stops(rule: np.ndarray, worn: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
    """Give the time of each stop and which units it replaces, were nothing to fail.

    The `rule` has a column for each unit.
    """
    now, ages = 0.0, worn.astype(float)
    while np.isfinite(wait := max((rule[STOP] - ages).min(), 0.0)):
        now, ages = now + wait, ages + wait
        yield now, (done := _HAIR * ages >= rule.min(axis=0))
        ages = np.where(done, 0.0, ages)


def work_list(machine: Machine, rule: np.ndarray, units: pd.DataFrame) -> pd.DataFrame:
    """Give the table that `GroupReplacement.work_list` describes."""
    table, parts = in_machines(machine, units)
    own, caveats = rule[:, machine.tables.part_of[table["position"]]], []
    wait, stop = np.full((2, len(table)), np.inf)
    for name, rows in table.groupby("machine", sort=False).indices.items():
        for time, done in islice(
            planned_stops(own[:, rows], table["worn"].to_numpy()[rows]), _MOST_STOPS
        ):
            stop[rows], wait[rows] = (
                np.minimum(stop[rows], time),
                np.where(done, np.minimum(wait[rows], time), wait[rows]),
            )
            if not (np.isinf(wait[rows]) & np.isfinite(own[JOIN, rows])).any():
                break
        if len(rows) < len(machine.tables.part_of):
            caveats.append(name)
    waits = np.split(wait, np.cumsum([len(x.last) for x in parts]))
    lists = [
        work_table(x.remaining, x.ages, "replace", x.ages + y)
        for x, y in zip(parts, waits, strict=False)
    ]
    work = pd.concat(lists, ignore_index=True)
    work["action"] = np.where(np.isinf(wait), "run to failure", "replace")
    work.insert(0, "machine", table["machine"])
    work.insert(2, "part", table["part"])
    work = work.assign(stop_in=stop, at_next_stop=np.isfinite(stop) & (wait <= stop))
    work["if_stopped_today"] = _HAIR * table["worn"] >= own.min(axis=0)
    order = pd.Index(pd.unique(label_keys(checked_units(units, machine.parts)["unit"])))
    work = work.iloc[np.argsort(order.get_indexer(label_keys(work["unit"])))].reset_index(drop=True)
    finding = f"The table lacks some parts of {listed(caveats, 5)}, so a stop may come sooner."
    lacking = [Caveat("records", finding, "List every part's unit.")] * bool(caveats)
    named = zip(table["part"].unique(), lists, strict=True)
    of_parts = (as_caveat(x).about(name) for name, each in named for x in each.attrs["caveats"])
    work.attrs = {"caveats": list(gathered(lacking, of_parts))}
    return work


@dataclass(frozen=True, eq=False)
class PartPolicy(Policy):
    """One part's share of a machine's rule. With no `part`, its jobs are the machine's stops.

    Parts that have one `seed` meet the same machines.
    """

    machine: Machine
    rule: np.ndarray
    part: int | None
    units: pd.DataFrame | None = None
    seed: int | None = None

    time_based = False

    @property
    def time_unit(self) -> str | None:
        return self.machine.parts[self.part or 0].source.time_unit

    @property
    def caveats(self) -> tuple[str, ...]:
        return gathered(*(x.caveats for x in self.machine.parts))

    def work_list(self, units: Units) -> pd.DataFrame:
        """Give these units' rows of their machines' list. Alone, each has only its own age."""
        name, table = self.machine.parts[self.part or 0].name, self.units
        if table is None:
            table = units.table.assign(part=name, machine=units.table["unit"])
        work = work_list(self.machine, self.rule, table)
        rows = pd.Index(label_keys(work["unit"])).get_indexer(label_keys(units.last["unit"]))
        if (rows < 0).any():
            raise DataError(f"The machines' table lacks {listed(units.last['unit'][rows < 0])}.")
        return work.iloc[rows].reset_index(drop=True)

    def renewal_process(self, units: Units) -> RenewalProcess:
        machine = self.machine
        if self.part is not None and units.source is not (own := machine.parts[self.part]).source:
            source = own.source if own.is_read and units.all_new else units.source
            parts = [replace(x, source=source) if x is own else x for x in machine.parts]
            machine = machine if source is own.source else replace(machine, parts=parts)
        return _SharedStops(replace(self, machine=machine), units)


class _SharedStops(RenewalProcess):
    """Whole machines, simulated to watch one unit of each. A job's state is its machine's row."""

    def __init__(self, policy: PartPolicy, units: Units) -> None:
        self.policy, self.units, self._calls = policy, units, 0
        self._part = policy.machine.parts[policy.part or 0]
        self.life, self._tables = self._part.life, policy.machine.tables
        unknown = policy.units is None and not units.all_new and len(self._tables.part_of) > 1
        self.caveats = (*policy.caveats, *[_OTHERS_UNKNOWN] * unknown)

    @property
    def draws(self) -> int:
        return self.policy.machine.draws

    @property
    def _positions(self) -> np.ndarray:
        part = self.policy.part
        return np.array([-1]) if part is None else np.flatnonzero(self._tables.part_of == part)

    def new(self, draw: np.ndarray, rng: np.random.Generator) -> Renewals:
        machine, turn = np.divmod(np.arange(draw.size), self._positions.size)
        ages = np.zeros((draw.size, len(self._tables.part_of)))
        return self._begun(draw, ages, self._positions[turn], machine, rng)

    def in_service(
        self, table: pd.DataFrame, draw: np.ndarray, each: int, rng: np.random.Generator
    ) -> Renewals:
        policy, names = self.policy, label_keys(table["unit"].drop_duplicates())
        ages, watched = (
            np.full((len(names), len(self._tables.part_of)), np.nan),
            self._positions[:1],
        )
        if policy.units is None:
            rows = pd.Index(label_keys(self.units.last["unit"])).get_indexer(names)
            ages[:, watched[0]] = self._part.equivalent_ages(self.units)[rows]
        else:
            known = in_machines(policy.machine, policy.units)[0]
            if ((rows := pd.Index(label_keys(known["unit"])).get_indexer(names)) < 0).any():
                raise DataError(f"The machines' table lacks {listed(names[rows < 0])}.")
            worn = known.pivot_table("worn", "machine", "position").reindex(
                columns=range(ages.shape[1])
            )
            ages, watched = (
                worn.loc[known["machine"].iloc[rows]].to_numpy(),
                known["position"].to_numpy()[rows],
            )
        draw, unit, _ = np.broadcast_arrays(*np.ix_(draw, np.arange(len(names)), np.arange(each)))
        watched = np.resize(watched, len(names))[unit.ravel()]
        jobs = self._begun(draw.ravel(), ages[unit.ravel()], watched, np.arange(draw.size), rng)
        return jobs.map(lambda x: x.reshape(draw.shape))

    def after(self, jobs: Renewals, draw: np.ndarray, rng: np.random.Generator) -> Renewals:
        found = self._next(jobs.state[0])
        # The times are the machine's own, which hold the length of every stop already.
        return found._replace(time=np.maximum(found.time - self.downtimes[jobs.ending], 0.0))

    def _begun(
        self,
        draw: np.ndarray,
        ages: np.ndarray,
        watched: np.ndarray,
        machine: np.ndarray,
        rng: np.random.Generator,
    ) -> Renewals:
        self._calls += 1
        if self.policy.seed is not None:
            rng = np.random.default_rng([self.policy.seed, self._calls])
        keys = rng.integers(2**63, size=machine.max(initial=0) + 1, dtype=np.uint64)[machine, None]
        draw = np.array(draw, np.int64)
        states = simulation.started(self._tables, self.policy.rule, draw, keys, np.array(ages))
        self._machines, self._watched = (draw, keys, states, np.zeros(draw.size)), watched
        return self._next(np.arange(draw.size))

    def _next(self, rows: np.ndarray) -> Renewals:
        given = self._machines, np.array(rows), self._watched
        time, job = simulation.next_job(self._tables, self.policy.rule, *given)
        failed = (job == FAILED) & (self.policy.part is not None)  # a set-up is no failure
        ending = np.where(failed, np.int8(Ending.FAILURE), np.int8(Ending.AGE))
        return Renewals(time, ending, np.zeros(time.shape, np.int8), (rows,))
