"""Each unit's readings and life together, laid out for compiled code."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
import pandas as pd

from bayescbm.data.lives import Bounds, bounds
from bayescbm.data.readings import check_readings, label_keys, refuse_failed
from bayescbm.data.records import Records
from bayescbm.data.source import numbers, refuse, require
from bayescbm.errors import DataError
from bayescbm.models.degradation import conditions
from bayescbm.models.degradation.conditions import COVARIATES
from bayescbm.models.degradation.kernels.convention import (
    EXACT,
    FIRST,
    LAST,
    LOWER,
    START,
    STOP,
    TIME,
    UNIT_COLUMNS,
    UPPER,
    VALUE,
)


@dataclass(frozen=True, eq=False)
class Course:
    """What changed in one unit's life: its covariates, or its wear at each service."""

    changes: np.ndarray | None = None  # the age from which each row of `covariates` holds
    covariates: np.ndarray | None = None
    services: np.ndarray | None = None  # their ages
    # For each service, all that has been removed after it, as `conditions.removed` takes that.
    removal: np.ndarray | None = None

    def until(self, age: float) -> "Course":
        """Leave out the services from an age on."""
        if self.services is None or self.removal is None:
            return self
        if not (earlier := self.services < age).any():
            return Course(self.changes, self.covariates)
        return replace(self, services=self.services[earlier], removal=self.removal[earlier])


@dataclass(frozen=True, eq=False)
class Histories:
    """Units, each with its readings in order of age and what is known of its life."""

    labels: np.ndarray
    units: np.ndarray
    readings: np.ndarray
    entry: np.ndarray
    count: np.ndarray
    conditions: np.ndarray  # a row for each unit, as `conditions.py` lays it out
    groups: np.ndarray | None = None  # each unit's label, where the model has groups
    courses: np.ndarray | None = None  # each unit's `Course` or None, where any has one

    @classmethod
    def of(
        cls, records: Records, measure: str, covariates: Sequence[str] = (), by: str | None = None
    ) -> Self:
        """Join the two tables by `unit`. A life without readings is a unit of its own."""
        watched = cls._from_readings(records.readings, measure)
        lives = records.lives
        rows, size = bounds(lives), len(watched.labels)
        names = label_keys(lives["unit"]) if "unit" in lives else np.full(len(lives), "")
        if size and len(lives) and "unit" not in lives:
            raise DataError(
                "The lives need a column 'unit', so that a unit with readings is not counted "
                "twice. Leave it blank for a life that has no readings."
            )
        owner = pd.Index(label_keys(list(watched.labels))).get_indexer(pd.Index(names))
        matched = owner >= 0
        rows, whole = _joined(rows, owner)
        refuse(
            lives,
            matched
            & whole
            & (pd.Series(owner).where(whole).duplicated(keep=False) | (rows.weight != 1)),
            "unit",
            "a unit with readings stands for more than one life",
            "Give each life its own unit name, in both tables.",
        )
        rows, names, owner, matched = rows.take(whole), names[whole], owner[whole], matched[whole]
        owner[~matched] = size + np.arange((~matched).sum())
        units = np.vstack([watched.units, np.zeros(((~matched).sum(), UNIT_COLUMNS))])
        units[owner, LOWER], units[owner, UPPER] = rows.lower, rows.upper
        entry, count = np.zeros(len(units)), np.ones(len(units))
        entry[owner], count[owner] = rows.entry, rows.weight
        given = lives["unit"].to_numpy(object)[whole] if "unit" in lives else names
        unwatched = [
            given[row] if names[row] else f"life {row}" for row in np.flatnonzero(~matched)
        ]
        labels = np.array([*watched.labels, *unwatched], dtype=object)
        own = []
        for name in conditions.columns(measure, covariates):
            known, of_lives = conditions.of_units(records, name)
            own.append(np.append(_of_labels(known, watched.labels), of_lives[whole][~matched]))
        labels = labels if unwatched else watched.labels
        found = cls(labels, units, watched.readings, entry, count, np.column_stack(own))
        if by is not None:
            known, of_lives = conditions.groups_of_units(records, by)
            read = known.reindex(label_keys(list(watched.labels))).to_numpy(object)
            found = replace(found, groups=np.append(read, of_lives[whole][~matched]))
        return found._with_changes(records.readings, covariates, found.seen_until)

    @classmethod
    def in_service(
        cls,
        table: pd.DataFrame,
        measure: str,
        covariates: Sequence[str] = (),
        by: str | None = None,
    ) -> Self:
        """Read units that are working at their last `time`, which may have a blank reading."""
        checked = check_readings(table)
        refuse_failed(checked)
        names = conditions.columns(measure, covariates)
        if set(checked) <= {"unit", "time", "failed", "entry", by, *names}:  # only ages are known
            checked[measure] = np.nan
        found = cls._from_readings(checked, measure, keep_blank=True)
        now = np.zeros(len(found.labels))
        np.maximum.at(now, pd.factorize(checked["unit"])[0], checked["time"].to_numpy())
        found.units[:, LOWER] = now
        known = (conditions.of_units(Records(readings=checked), name)[0] for name in names)
        own = np.column_stack([_of_labels(x, found.labels) for x in known])
        found = replace(found, conditions=own)
        if by is not None:
            groups = conditions.groups_of_units(Records(readings=checked), by)[0]
            found = replace(found, groups=groups.reindex(label_keys(list(found.labels))).to_numpy())
        return found._with_changes(checked, covariates, np.full(len(now), np.inf))

    @classmethod
    def new_unit(cls, conditions: Sequence[float] | np.ndarray = (np.nan,)) -> Self:
        """Make one unit of age 0, of which nothing is known but its conditions."""
        units = np.zeros((1, UNIT_COLUMNS))
        units[:, UPPER] = np.inf
        own = np.array([conditions], dtype=float)
        return cls(np.zeros(1), units, np.empty((0, 2)), np.zeros(1), np.ones(1), own)

    @classmethod
    def _from_readings(cls, table: pd.DataFrame, measure: str, keep_blank: bool = False) -> Self:
        if len(table):
            require(table, measure, "the readings (leave it blank where only the age is known)")
        values = numbers(table, measure, blanks=True) if len(table) else np.empty(0)
        kept = np.full(len(values), keep_blank) | ~np.isnan(values)
        codes, labels = pd.factorize(table["unit"][kept])
        values, times = values[kept], table["time"].to_numpy(dtype=float)[kept]
        read = ~np.isnan(values)
        units = np.zeros((len(labels), UNIT_COLUMNS))
        units[:, LOWER], units[:, UPPER] = -1.0, np.inf
        ones = np.ones(len(units))
        empty = cls(np.asarray(labels), units, values, 0 * ones, ones, np.nan * ones[:, None])
        return empty.with_readings(codes[read], np.column_stack([times, values])[read])

    def _with_changes(self, table: pd.DataFrame, names: Sequence[str], until: np.ndarray) -> Self:
        """Note the covariates that change before these ages. `conditions` has their last values."""
        changing = covariate_changes(table, names)
        if not changing:
            return self
        own, courses = self.conditions.copy(), np.full(len(until), None)
        for at, key in enumerate(label_keys(list(self.labels))):
            if key in changing:
                ages, values = changing[key]
                values = np.where(np.isnan(values), own[at, COVARIATES], values)
                used = max(int(np.searchsorted(ages, until[at])), 1)
                own[at, COVARIATES] = values[used - 1]
                courses[at] = Course(ages[:used], values[:used]) if used > 1 else None
        return replace(self, conditions=own, courses=courses if courses.any() else None)

    @property
    def seen_until(self) -> np.ndarray:
        """The greatest age of each unit that its records speak of."""
        ages = self.units[:, [LAST, LOWER, UPPER]]
        return np.where(np.isinf(ages), 0.0, ages).max(axis=1)

    @property
    def names(self) -> np.ndarray:
        """The labels as coordinates, which must be distinct, and all numbers or all text."""
        labels = pd.Index(self.labels.tolist())
        if labels.dtype != object and labels.is_unique:
            return labels.to_numpy()
        keys = pd.Series(label_keys(labels), dtype=object)
        again = keys.groupby(keys).cumcount()
        return keys.where(again == 0, keys + " (" + (again + 1).astype(str) + ")").to_numpy(object)

    @property
    def sizes(self) -> np.ndarray:
        """The number of each unit's readings."""
        return (self.units[:, STOP] - self.units[:, FIRST]).astype(np.int64)

    @property
    def owners(self) -> np.ndarray:
        """The position of each reading's unit."""
        return np.repeat(np.arange(len(self.units)), self.sizes)

    @property
    def runs(self) -> np.ndarray:
        """For each reading, a number that it shares with its unit's others between two services."""
        runs = self.owners.copy()
        for at, course in enumerate(() if self.courses is None else self.courses):
            if course and course.services is not None:
                rows = slice(int(self.units[at, FIRST]), int(self.units[at, STOP]))
                earlier = np.searchsorted(course.services, (1 - 1e-9) * self.readings[rows, TIME])
                runs[rows] += len(self.units) * earlier
        return runs

    @property
    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The first reading and the last, of each unit that has any."""
        first, stop = self.units[self.sizes > 0][:, [FIRST, STOP]].astype(np.int64).T
        return self.readings[first], self.readings[stop - 1]

    @property
    def failed(self) -> np.ndarray:
        """Whether each unit that has readings is known to have failed."""
        return np.isfinite(self.units[self.sizes > 0, UPPER])

    @property
    def starts(self) -> np.ndarray:
        """The readings that were taken at age 0."""
        return self.readings[self.readings[:, TIME] == 0, VALUE]

    def of_unit(self, at: int) -> np.ndarray:
        """Give one unit's readings."""
        return self.readings[int(self.units[at, FIRST]) : int(self.units[at, STOP])]

    def taken(self, rows: np.ndarray) -> Self:
        """Keep or repeat some units. Their readings stay where they are."""
        own = {x.name: getattr(self, x.name) for x in fields(self) if x.name != "readings"}
        return replace(self, **{name: x[rows] for name, x in own.items() if x is not None})

    def before_services(self, rows: np.ndarray, ages: np.ndarray | None = None) -> Self:
        """Drop some units' services from these ages on, or else from the ends of their records."""
        if self.courses is None:
            return self
        courses = self.courses.copy()
        for row, age in zip(rows, self.seen_until[rows] if ages is None else ages, strict=True):
            courses[row] = courses[row] and courses[row].until(age)
        return replace(self, courses=courses)

    def kept(self, keep: np.ndarray) -> Self:
        """Keep some of the readings."""
        return self.with_readings(self.owners[keep], self.readings[keep])

    def ended_at(self, limits: np.ndarray, direction: float) -> tuple[Self, np.ndarray]:
        """Put each unit in service that has ever read its limit there now, and tell which."""
        crossed, owners = np.zeros(len(self.units), dtype=bool), self.owners
        crossed[owners[direction * (self.readings[:, VALUE] - limits[owners]) >= 0]] = True
        if not crossed.any():
            return self, crossed
        ends = np.column_stack([self.units[crossed, LOWER], limits[crossed]])
        keep = ~crossed[owners]
        owners = np.append(owners[keep], np.flatnonzero(crossed))
        ended = self.with_readings(owners, np.vstack([self.readings[keep], ends]))
        courses = None if self.courses is None else np.where(crossed, None, self.courses)  # type: ignore[call-overload]
        return replace(ended, courses=courses), crossed

    def sped_up(self, speeds: np.ndarray) -> Self:
        """Multiply each unit's ages by its speed."""
        units, readings = self.units.copy(), self.readings.copy()
        readings[:, TIME] *= speeds[self.owners]
        ages = units[:, [LAST, LOWER, UPPER]]
        units[:, [LAST, LOWER, UPPER]] = np.where(ages < 0, ages, ages * speeds[:, None])
        return replace(self, units=units, readings=readings, entry=self.entry * speeds)

    def with_exact_starts(self) -> Self:
        """Take each reading at age 0 as its unit's true start, and so no longer as a reading."""
        new, units = self.readings[:, TIME] == 0, self.units.copy()
        units[self.owners[new], EXACT], units[self.owners[new], START] = 1.0, self.starts
        return replace(self, units=units).kept(~new)

    def with_readings(self, owners: np.ndarray, readings: np.ndarray) -> Self:
        """Give the units these readings, which may be in any order."""
        readings = readings[np.lexsort((readings[:, TIME], owners))]
        units, sizes = self.units.copy(), np.bincount(owners, minlength=len(self.units))
        stops = np.cumsum(sizes)
        units[:, FIRST], units[:, STOP] = stops - sizes, stops
        units[:, LAST] = np.where(sizes > 0, np.append(0.0, readings[:, TIME])[stops], 0.0)
        return replace(self, units=units, readings=readings)


def covariate_changes(
    table: pd.DataFrame, names: Sequence[str]
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Give the ages and the values of the covariates, by the key of each unit whose own change."""
    if not len(table) or not any(name in table for name in names):
        return {}
    (codes, keys), ages = pd.factorize(label_keys(table["unit"])), table["time"].to_numpy(float)
    order = np.lexsort((ages, codes))
    read = [numbers(table, x, blanks=True) if x in table else np.nan * ages for x in names]
    codes, held = codes[order], pd.DataFrame(np.column_stack(read)[order])
    values = held.groupby(codes).ffill().groupby(codes).bfill().to_numpy()
    first, known = np.diff(codes, prepend=-1) != 0, np.nan_to_num(values)
    rows = np.flatnonzero(first | ~np.isclose(known, np.roll(known, 1, 0), 1e-9, 0).all(axis=1))
    ages = np.where(first, 0.0, ages[order])
    parts = np.split(rows, np.flatnonzero(first[rows])[1:])
    return {keys[codes[x[0]]]: (ages[x], values[x]) for x in parts if len(x) > 1}


def _of_labels(known: pd.Series, labels: np.ndarray) -> np.ndarray:
    if not len(known):
        return np.full(len(labels), np.nan)
    return known.reindex(label_keys(list(labels))).to_numpy(dtype=float)


def _joined(rows: Bounds, owner: np.ndarray) -> tuple[Bounds, np.ndarray]:
    """Let the last of a watched unit's (`entry`, `time`] rows stand for all, and mark it."""
    order, entry = np.lexsort((rows.time, rows.entry, owner)), rows.entry.copy()
    whole, early, late = np.ones(len(owner), dtype=bool), order[:-1], order[1:]
    goes_on = (owner[early] == owner[late]) & (owner[late] >= 0) & (rows.weight[early] == 1)
    goes_on &= ~rows.failed[early] & (rows.time[early] == rows.entry[late])
    for first, second in zip(early[goes_on], late[goes_on], strict=True):
        whole[first], entry[second] = False, entry[first]
    return rows._replace(entry=entry), whole
