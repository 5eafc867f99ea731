"""Units whose load changed, or that were serviced, as steady units that were left alone.

Each unit's ages go onto one clock, which runs at the speed of its covariates in each spell, as a
multiple of its speed under the last (Nelson's cumulative exposure). What services took away is
added back to its later readings, and to its threshold, unless the process `regrows`. The kernels
then see an ordinary unit.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayescbm.models.degradation.conditions import COVARIATES
from bayescbm.models.degradation.histories import Course, Histories
from bayescbm.models.degradation.kernels.convention import (
    FIRST,
    LAST,
    LOWER,
    STOP,
    TIME,
    UPPER,
    VALUE,
)
from bayescbm.numerics.compiling import entry

AGES = [LAST, LOWER, UPPER]
_LENGTH, _IS_FIRST, _OFFSETS = range(3)  # the columns of `spells`
_SAME_AGE = 1 - 1e-9


class Ages(NamedTuple):
    """Where laid-out arrays hold ages, whose each is, and the unit's age from which it counts."""

    cells: np.ndarray  # flat positions in `units`
    cell_units: np.ndarray
    cell_origins: np.ndarray
    row_units: np.ndarray  # for each row of `readings`
    row_origins: np.ndarray


def plain_ages(units: np.ndarray, readings: np.ndarray) -> Ages:
    """Find the ages in the columns that all processes have."""
    every, sizes = np.arange(len(units)), (units[:, STOP] - units[:, FIRST]).astype(np.int64)
    cells = (every[:, None] * units.shape[1] + AGES).ravel()
    owners = every.repeat(len(AGES))
    return Ages(cells, owners, np.zeros(len(cells)), every.repeat(sizes), np.zeros(len(readings)))


class Courses(NamedTuple):
    """The courses of laid-out units, as `steadied` reads them."""

    spells: np.ndarray
    places: np.ndarray  # of each age: its cell, or -1 - its row; its spell; its origin's spell
    into: np.ndarray  # how far into those two spells
    removal: np.ndarray  # a row of zeros, and then one for each service
    last_service: np.ndarray  # the row of `removal` before each reading, and just after it
    restored: np.ndarray  # what has been added back to each reading already


def laid_out(
    histories: Histories, arrays: tuple[np.ndarray, np.ndarray], ages: Ages, sign: float = 1.0
) -> Courses:
    """Lay out the courses for some `units` and `readings`, whose values were times `sign`."""
    (units, table), courses = arrays, _courses(histories)
    changing = any(x.changes is not None for x in courses)
    last = histories.conditions[:, COVARIATES][:, : None if changing else 0]
    begins = [np.zeros(1) if x.changes is None else x.changes for x in courses]
    held = [
        y[None] if x.covariates is None else x.covariates
        for x, y in zip(courses, last, strict=True)
    ]
    owners, begin = _owners(begins), np.concatenate(begins)
    lengths, offsets = np.diff(begin, append=0.0).clip(0), np.vstack(held) - last[owners]

    spans = np.append(units.ravel()[ages.cells], table[:, TIME])
    whose = np.append(ages.cell_units, ages.row_units)
    origins = np.append(ages.cell_origins, ages.row_origins)
    used = np.flatnonzero(changing & (spans > 0) & np.isfinite(spans + origins))
    ends = np.column_stack([spans + origins, origins])[used]
    within = np.column_stack([_latest(owners, begin, whose[used], x) for x in ends.T])
    places = np.column_stack([np.append(ages.cells, -1 - np.arange(len(table)))[used], within])

    services = [np.empty(0) if x.services is None else x.services for x in courses]
    served, read_at = (
        (_owners(services), np.concatenate(services)),
        table[:, TIME] + ages.row_origins,
    )
    around = _SAME_AGE * read_at - 1e-300, read_at / _SAME_AGE
    return Courses(
        np.column_stack([lengths, begin == 0, offsets]),
        places,
        ends - begin[within],
        sign * _stacked([np.zeros((1, 0)), *(x.removal for x in courses if x.removal is not None)]),
        1 + np.column_stack([_latest(*served, ages.row_units, x) for x in around]),
        np.zeros(len(table)),
    )


@entry
def steadied(
    units: np.ndarray, table: np.ndarray, values: np.ndarray, courses: Courses, regrows: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Give the arrays at these `values`: the coefficients, and last any carry-over."""
    spells, places, into, removal, last_service, restored = courses
    units, table, now = units.copy(), table.copy(), 0.0
    cells, speeds, clock = units.reshape(-1), np.empty(len(spells)), np.empty(len(spells))
    for at in range(len(spells)):
        log_speed, now = 0.0, now * (1 - spells[at, _IS_FIRST])
        for column in range(_OFFSETS, spells.shape[1]):
            log_speed += spells[at, column] * values[column - _OFFSETS]
        speeds[at], clock[at] = np.exp(min(max(log_speed, -15.0), 15.0)), now
        now += speeds[at] * spells[at, _LENGTH]
    for at in range(len(places)):
        place, end, begin = places[at]
        span = clock[end] + into[at, 0] * speeds[end] - (clock[begin] + into[at, 1] * speeds[begin])
        if place < 0:
            table[-1 - place, TIME] = span
        else:
            cells[place] = span
    removed = np.zeros(len(removal))
    for at in range(len(removal)):
        for power in range(removal.shape[1] - 1, -1, -1):
            removed[at] = (removed[at] + removal[at, power]) * (1 - values[-1])
    for row in range(len(table) if removal.shape[1] else 0):
        before, after = removed[last_service[row, 0]], removed[last_service[row, 1]]
        if regrows:
            table[row, -1] = after - before
        else:
            table[row, VALUE] += before - restored[row]
    return units, table


def steady(histories: Histories, coefficients: np.ndarray, carry_over: float) -> Histories:
    """Give the units as the kernels should see them at these values, but for their `removal`."""
    if histories.courses is None:
        return histories
    arrays = histories.units, histories.readings
    courses = laid_out(histories, arrays, plain_ages(*arrays))
    units, readings = steadied(*arrays, np.array([*coefficients, carry_over]), courses, False)
    entry = histories.entry
    if entry.any():
        entered = replace(
            histories, units=np.zeros_like(units), readings=readings[:0], entry=0 * entry
        )
        entered.units[:, LOWER] = entry
        entry = steady(entered, coefficients, carry_over).units[:, LOWER]
    return replace(histories, units=units, readings=readings, entry=entry, courses=None)


def unserviced(histories: Histories, carry_over: float) -> Histories:
    """Add back to the readings what the services took away."""
    if carry_over == 1 or not removal_of(histories):
        return histories
    readings, none = histories.readings.copy(), np.zeros(histories.conditions.shape[1] - 1)
    readings[:, VALUE] = steady(histories, none, carry_over).readings[:, VALUE]
    return replace(histories, readings=readings)


def removal_of(histories: Histories) -> dict[str, np.ndarray]:
    """Give what `Acceleration.apply` needs of all that services have removed from each unit."""
    if histories.courses is None:
        return {}
    rows = [np.zeros((1, 0)) if x.removal is None else x.removal[-1:] for x in _courses(histories)]
    return {"removal": found} if (found := _stacked(rows)).size else {}


def covariates_seen(histories: Histories) -> np.ndarray:
    """Give a row of covariates for each spell of each unit."""
    last = histories.conditions[:, None, COVARIATES]
    if histories.courses is None:
        return last[:, 0]
    pairs = zip(_courses(histories), last, strict=True)
    return np.vstack([y if x.covariates is None else x.covariates for x, y in pairs])


def mean_covariates(histories: Histories, coefficients: np.ndarray | None = None) -> np.ndarray:
    """Give each unit's mean over its life. With `coefficients`, one that wears it as fast."""
    found, ends = histories.conditions[:, COVARIATES].copy(), histories.seen_until
    for at, course in enumerate(() if histories.courses is None else _courses(histories)):
        if course.changes is None or course.covariates is None or not ends[at]:
            continue
        shares = np.diff(np.minimum(course.changes, ends[at]), append=ends[at]) / ends[at]
        found[at] = mean = shares @ course.covariates
        if coefficients is not None:  # hard spells count for more, so the mean moves toward them
            wear = shares * np.exp((course.covariates - mean) @ coefficients)
            toward = wear @ course.covariates / wear.sum() - mean
            found[at] = mean + toward * np.log(wear.sum()) / max(toward @ coefficients, 1e-12)
    return found


def _courses(histories: Histories) -> list[Course]:
    return [x or Course() for x in (() if histories.courses is None else histories.courses)]


def _owners(parts: list[np.ndarray]) -> np.ndarray:
    return np.arange(len(parts)).repeat([len(x) for x in parts])


def _stacked(parts: list[np.ndarray]) -> np.ndarray:
    width = max(x.shape[1] for x in parts)
    return np.vstack(
        [x if x.shape[1] == width else np.pad(x, ((0, 0), (0, width - x.shape[1]))) for x in parts]
    )


def _latest(owners: np.ndarray, ages: np.ndarray, whose: np.ndarray, by: np.ndarray) -> np.ndarray:
    """Give the position of a unit's last event by an age, or -1. Events are in order."""
    found = np.searchsorted(owners + 1j * ages, whose + 1j * by, "right") - 1
    return np.where(np.append(owners, -1)[found] == whose, found, -1)
