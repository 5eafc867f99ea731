"""A unit's record, cut at an onset into a healthy stage and one of wear."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayescbm.data.lives import check_lives, no_lives
from bayescbm.data.records import Records
from bayescbm.models.degradation.courses import AGES, Ages, plain_ages
from bayescbm.models.degradation.histories import Histories
from bayescbm.models.degradation.kernels.convention import (
    FIRST,
    LAST,
    LOWER,
    STOP,
    TIME,
    UPPER,
    VALUE,
)
from bayescbm.models.degradation.model import Degradation
from bayescbm.models.degradation.onset import grid
from bayescbm.models.degradation.onset.grid import CELLS
from bayescbm.models.degradation.onset.kernel import BEGINS, BLOCKS, ENDS, ONSET, REST
from bayescbm.models.degradation.process import Arrays

_UNSEEN = 0.3  # the share of a life that wear is guessed to take, if none has been seen


def starts_healthy(model: Degradation) -> bool:
    """Tell whether wear starts from the healthy level. A crack starts at its own initial size."""
    return "start" in model.parameters()


def usual_noise(histories: Histories) -> float:
    """Give the scatter of the early readings, which are taken to be healthy."""
    owners, values = histories.owners, histories.readings[:, VALUE]
    early = (
        np.arange(len(owners)) - histories.units[owners, FIRST] < histories.sizes[owners] / 2 + 1
    )
    steps = np.abs(np.diff(values))[(np.diff(owners) == 0) & early[1:]]
    span = float(np.ptp(values)) if len(values) else 0.0
    if not steps.size:
        return 0.02 * span or 1.0
    return max(1.05 * np.median(steps), 0.5 * np.quantile(steps, 0.75), 1e-4 * span) or 1.0


def searched(histories: Histories, direction: float, noise: float) -> tuple[np.ndarray, ...]:
    """Give what `grid.placed` does."""
    return grid.placed(histories.units.copy(), histories.readings * [1, direction], float(noise))


def before(histories: Histories, onsets: np.ndarray) -> np.ndarray:
    """Give what `grid.healthy` does."""
    return grid.healthy(*(x.copy() for x in (histories.units, histories.readings, onsets)))


def after(
    histories: Histories, which: np.ndarray, onsets: np.ndarray, skip: np.ndarray
) -> Histories:
    """Give units from their onsets on, without their first readings. An infinite one is to come."""
    units, skip = histories.units[which], skip.astype(np.int64)
    sizes = histories.sizes[which] - skip
    owners = np.repeat(np.arange(len(which)), sizes)
    first = units[:, FIRST].astype(np.int64) + skip - (np.cumsum(sizes) - sizes)
    readings = histories.readings[first[owners] + np.arange(len(owners))]
    readings[:, TIME] -= onsets[owners]
    past = np.isfinite(onsets)
    units[past, UPPER] -= onsets[past]
    units[:, LOWER] = np.where(units[:, LOWER] < 0, -1.0, np.maximum(units[:, LOWER] - onsets, 0))
    units[~past, UPPER] = np.inf
    zeros = np.zeros(len(which))
    found = replace(histories.taken(which), labels=which, units=units, entry=zeros, count=zeros + 1)
    for at, course in enumerate(() if found.courses is None else found.courses):
        if course and course.services is not None:
            found.courses[at] = replace(course, services=course.services - onsets[at])  # type: ignore[index]
    return found.with_readings(owners, readings)


def in_blocks(model: Degradation, histories: Histories, noise: float, head: list[float]) -> Arrays:
    """Lay out each unit as `kernel.py` reads it, with `head` in the columns after its likeliest."""
    size = len(histories.units)
    edges, rough, begun = searched(histories, model.direction, noise)
    begins, ends = edges, np.column_stack([edges[:, 1:], np.full(size, np.inf)])
    onsets = (begins + ends) / 2
    counts, means, squares = before(histories, onsets)
    which = np.arange(size).repeat(CELLS + 1)
    rest = after(histories, which, onsets.ravel(), counts.ravel())
    possible = ((ends > begins).ravel() & model._process.feasible(model, rest)).reshape(ends.shape)
    possible[:, -1] = np.isinf(histories.units[:, UPPER])
    rows, table = model._process.layout(model, rest.kept(possible.ravel()[rest.owners]))
    # The readings themselves come first, as in any process's table.
    own = np.pad(histories.readings, ((0, 0), (0, table.shape[1] - 2)))
    blocks = np.empty((size, CELLS + 1, REST + rows.shape[1]))
    blocks[..., :REST] = np.stack([begins, ends, onsets, counts, means, squares, possible], axis=-1)
    blocks[..., REST:] = rows.reshape(size, CELLS + 1, rows.shape[1])
    blocks[..., [REST + FIRST, REST + STOP]] += len(own)
    guess = np.where(begun > 0.5, rough, np.inf)
    likeliest = (ends[:, : CELLS - 1] < guess[:, None]).sum(axis=1)
    blocks = blocks.reshape(size, (CELLS + 1) * blocks.shape[-1])
    units = np.column_stack([histories.units, likeliest, np.tile(head, (size, 1)), blocks])
    return units, np.vstack([own, table])


def ages_in_blocks(units: np.ndarray, table: np.ndarray) -> Ages:
    """Find the ages in such a layout. Those of a block's wear count from its onset."""
    cells = np.arange(units.size).reshape(units.shape)
    places = cells[:, BLOCKS:].reshape(len(units), CELLS + 1, -1)
    blocks = units.ravel()[places]
    onsets, every = blocks[..., ONSET], np.arange(len(units))
    from_new = np.append(cells[:, AGES], places[..., [BEGINS, ENDS, ONSET]])
    all_cells = np.append(from_new, places[..., REST + np.array(AGES)])
    own = plain_ages(units, table[:0]).row_units
    sizes = (blocks[..., REST + STOP] - blocks[..., REST + FIRST]).astype(np.int64).ravel()
    return Ages(
        all_cells,
        all_cells // units.shape[1],
        np.append(np.zeros(len(from_new)), onsets.repeat(len(AGES))),
        np.append(own, every.repeat(CELLS + 1).repeat(sizes)),
        np.append(np.zeros(len(own)), onsets.repeat(sizes)),
    )


def worn(
    model: Degradation, histories: Histories, direction: float
) -> tuple[Histories, np.ndarray]:
    """Give the wear that the units plainly show, and their rough onsets, or infinity.

    It is for default priors. If no unit shows any, their ages still set a scale of time.
    """
    edges, rough, begun = searched(histories, direction, usual_noise(histories))
    onsets, every = np.where(begun > 0.5, rough, np.inf), np.arange(len(rough))
    counts, means, _ = before(histories, onsets[:, None])[..., 0]
    found = after(histories, every, onsets, counts)
    found.units[np.isinf(onsets), LOWER] = -1.0
    if np.isinf(onsets).all():
        found.units[:, LOWER] = _UNSEEN * edges[:, -1]
        failed = np.isfinite(histories.units[:, UPPER]) & (histories.sizes == 0)
        found.units[failed, UPPER] = found.units[failed, LOWER]
    read = np.flatnonzero((counts > 0) & starts_healthy(model))
    starts = np.column_stack([0.0 * read, means[read]])
    found = found.with_readings(np.append(found.owners, read), np.vstack([found.readings, starts]))
    return replace(found, count=histories.count), onsets


def as_records(model: Degradation, histories: Histories) -> Records:
    """Turn units back into tables. A failure between two ages is put at the later."""
    units, owners = histories.units, histories.owners
    own = dict(zip(model.condition_names, histories.conditions.T, strict=True))
    own |= {} if model.by is None or histories.groups is None else {model.by: histories.groups}
    failed = np.isfinite(units[:, UPPER])
    ages = np.where(failed, units[:, UPPER], np.maximum(units[:, LOWER], units[:, LAST]))
    lives = pd.DataFrame({"unit": range(len(units)), "time": ages, "failed": 1 * failed, **own})
    columns = {"time": histories.readings[:, TIME], model.measure: histories.readings[:, VALUE]}
    readings = pd.DataFrame({"unit": owners, **columns, **{x: own[x][owners] for x in own}})
    return Records(check_lives(lives[ages > 0]) if ages.any() else no_lives(), readings)
