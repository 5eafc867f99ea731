"""From tables of lives and readings to each life's covariates over age."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayescbm.data.lives import Bounds, bounds
from bayescbm.data.readings import check_readings, label_keys, last_rows
from bayescbm.data.records import Records
from bayescbm.data.source import copy_of, numbers, refuse, require
from bayescbm.errors import DataError
from bayescbm.life.hazards.tracks import Tracks
from bayescbm.support.text import listed, suggestion

_AS_NEW = "state a new unit's readings with as_new={...}"


class Inspections(NamedTuple):
    """The inspections of working units, in order of life and age."""

    life: np.ndarray
    age: np.ndarray
    readings: np.ndarray


class Histories(NamedTuple):
    """All that the tables say of each life."""

    tracks: Tracks
    looks: Inspections
    life_of_row: np.ndarray
    life_of_reading: np.ndarray


def histories(
    records: Records,
    covariates: Sequence[str],
    as_new: Mapping[str, float],
    *,
    midpoint: bool = False,
) -> Histories:
    """Join the tables, and refuse what contradicts itself."""
    lives, readings = records.lives, records.readings
    rows = bounds(lives)
    keys = label_keys(lives["unit"]) if "unit" in lives else np.full(len(lives), "", dtype=object)
    life, final = _number_lives(lives, rows, keys)
    entry = np.full(len(final), np.inf)
    np.minimum.at(entry, life, rows.entry)
    whole = rows.take(final)._replace(entry=entry)
    owner = _owners(records, keys[final], whole, final)
    stated, read = _columns(records, covariates)
    _refuse_blank_start(lives, covariates, stated, read, rows.entry == entry[life])

    used = ~np.isnan(read).all(axis=1)
    at, age, read = owner[used], readings["time"].to_numpy(dtype=float)[used], read[used]
    if midpoint:
        read = _midpoints(at, age, read)
    new = np.tile([as_new.get(name, np.nan) for name in covariates], (len(final), 1))
    # Every moment at which something is stated, with later kinds overriding earlier ones.
    kind = np.repeat([0, 1, 2], [len(final), len(lives), len(at)])
    who = np.concatenate([np.arange(len(final)), life, at])
    when = np.concatenate([np.zeros(len(final)), rows.entry, age])
    until = np.concatenate([np.full(len(final), np.nan), rows.time, np.full(len(at), np.nan)])
    order = np.lexsort((until, kind, when, who))
    table = np.column_stack([until, np.concatenate([new, stated, read])])[order]
    kind, who, when = kind[order], who[order], when[order]
    table = pd.DataFrame(table).groupby(who).ffill().to_numpy(dtype=float)
    until, values = table[:, 0], table[:, 1:]
    following = np.where(np.diff(who, append=-1) == 0, np.roll(when, -1), np.inf)
    end = np.minimum(following, until)
    known = ~np.isnan(values).any(axis=1)
    spell = known & (end > when)

    names = keys[final]
    if len(set(names) - {""}) == len(names) and len(names):
        labels = lives["unit"].to_numpy()[final]
    else:
        labels = np.arange(len(final))
    tracks = Tracks(who[spell], when[spell], end[spell], values[spell], whole, labels, final)
    unread = ~np.isin(np.arange(len(final)), who[spell]) & (whole.time > whole.entry)
    unread &= whole.failed | ~np.isin(np.arange(len(final)), who[known])
    refuse(
        lives,
        unread[life],
        "unit",
        f"the unit lacks a reading of {listed(_lacking(covariates, values, unread[who]))} from "
        "before its end",
        f"Add one, or {_AS_NEW}.",
    )
    # A reading taken because the unit failed is no inspection.
    working = (when < whole.time[who]) | ~whole.failed[who]
    look = known & working & (following > when) & ((kind == 2) | ((kind == 1) & (when == 0)))
    return Histories(tracks, Inspections(who[look], when[look], values[look]), life, owner)


def present_state(
    table: pd.DataFrame, covariates: Sequence[str], as_new: Mapping[str, float], lives: pd.DataFrame
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Give each unit in service: its last row, its latest readings, and its age at the latest.

    A covariate that the table lacks is looked up by unit in the fitted `lives`.
    """
    table = copy_of(table, "readings")
    if "unit" not in table:
        table["unit"] = table.index
    units = last_rows(table)
    table = check_readings(table)
    keys, names = label_keys(table["unit"]), label_keys(units["unit"])
    age = table["time"].to_numpy()
    order = np.argsort(age, kind="stable")
    values, read_at = np.empty((len(units), len(covariates))), np.zeros(len(units))
    for column, name in enumerate(covariates):
        found = np.full(len(units), np.nan)
        if name in table:
            cells = numbers(table, name, blanks=True)
            seen = pd.DataFrame({"value": cells, "age": np.where(np.isnan(cells), np.nan, age)})
            latest = seen.iloc[order].groupby(keys[order]).last().reindex(names)
            found, read_at = latest["value"].to_numpy(), np.fmax(read_at, latest["age"].to_numpy())
        elif name in lives and "unit" in lives:
            earlier = lives.sort_values("time")
            latest = earlier[name].groupby(label_keys(earlier["unit"])).last()
            found = latest.reindex(names).to_numpy(dtype=float)
            read_at = units["time"].to_numpy() if len(covariates) == 1 else read_at
        elif name not in as_new:
            require(table, name, "a covariate of the model")
        values[:, column] = np.where(np.isnan(found), as_new.get(name, np.nan), found)
        problem = f"the unit has no reading of {name!r}"
        refuse(units, np.isnan(values[:, column]), "unit", problem, f"Add one, or {_AS_NEW}.")
    return units, values, read_at


def _number_lives(
    lives: pd.DataFrame, rows: Bounds, keys: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the life of each row, and the last row of each life.

    A unit's rows are one life if they follow one another in age. Otherwise they are taken in the
    table's order, and each row from age 0 begins another life of the same asset.
    """
    position = np.arange(len(lives))
    refuse(
        lives,
        rows.failed & (rows.entry == rows.time),
        "entry",
        "a failure in a row of zero length, where `entry` equals `time`",
        "Mark the failure on the row that leads up to it, or correct the ages.",
    )
    unit = np.where(keys == "", len(keys) + position, pd.factorize(keys)[0])

    def clashes(order: np.ndarray) -> np.ndarray:
        before = np.roll(order, 1)
        same = np.diff(unit[order], prepend=-1) == 0
        return same & ((rows.entry[order] < rows.time[before]) | rows.failed[before])

    order = np.lexsort((rows.time, rows.entry, unit))
    several = np.isin(unit, unit[order][clashes(order)])
    order = np.lexsort((np.where(several, position, np.argsort(order)), unit))
    clash = clashes(order)
    begins = (np.diff(unit[order], prepend=-1) != 0) | (clash & (rows.entry[order] == 0))
    back = np.argsort(order)
    refuse(
        lives,
        (clash & ~begins)[back],
        "entry",
        "the row overlaps the unit's previous row, or follows its failure",
        "A unit's (`entry`, `time`] rows must follow one another, with any failure in the last.",
    )
    refuse(
        lives,
        (~begins & (rows.weight[order] != np.roll(rows.weight[order], 1)))[back],
        "count",
        "the count differs from that of the unit's previous row",
        "Give all rows of one life the same count.",
    )
    final = order[np.roll(begins, -1)]
    rank = np.argsort(np.argsort(final))  # lives keep the table's order
    return rank[np.cumsum(begins) - 1][back], np.sort(final)


def _owners(records: Records, names: np.ndarray, whole: Bounds, final: np.ndarray) -> np.ndarray:
    """Find the life that each reading belongs to."""
    lives, readings = records.lives, records.readings
    if not len(readings):
        return np.empty(0, dtype=np.int64)
    if not len(lives):
        raise DataError(
            "Readings alone say nothing about failure. Give a lives table too, with each unit's "
            "`time` and `failed`."
        )
    require(lives, "unit", "matching each life with its readings")
    keys, index = label_keys(readings["unit"]), pd.Index(names)
    refuse(
        lives,
        np.isin(np.arange(len(lives)), final[index.duplicated(keep=False) & index.isin(keys)]),
        "unit",
        "several lives share this name, so its readings could belong to any of them",
        "Give each life its own unit name.",
    )
    single = np.flatnonzero(~index.duplicated())
    found = index[single].get_indexer(pd.Index(keys))
    refuse(
        readings,
        found < 0,
        "unit",
        "readings of an unknown unit, which is not in the lives table",
        "Correct the name, or add its life, with `failed` 0 if it is still running.",
    )
    owner = single[found]
    late = readings["time"].to_numpy() > whole.time[owner]
    refuse(
        readings,
        late,
        "time",
        f"a reading after the end of its unit's life (unit {listed(pd.unique(keys[late]), 5)})",
        "If the unit is still running, raise its `time` in the lives table. Otherwise remove the "
        "reading, or give it to the unit that came next.",
    )
    return owner


def _columns(records: Records, covariates: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Give the covariates of each row of both tables, with NaN where a table is silent."""
    tables = records.lives, records.readings
    stated, read = (np.full((len(table), len(covariates)), np.nan) for table in tables)
    for column, name in enumerate(covariates):
        for table, values in zip(tables, (stated, read), strict=True):
            if name in table:
                values[:, column] = numbers(table, name, blanks=True)
        if not records.empty and not any(name in table for table in tables):
            known = dict.fromkeys(c for table in tables for c in table.columns)
            raise DataError(
                f"The covariate {name!r} is missing: it is a column of neither the lives nor the "
                f"readings. {suggestion(name, known)}"
            )
        if np.isfinite(stated[:, column]).any() and np.isfinite(read[:, column]).any():
            raise DataError(
                f"The covariate {name!r} is in both the lives and the readings. Keep it in the "
                "readings if it changes over a life, and otherwise in the lives."
            )
    return stated, read


def _refuse_blank_start(
    lives: pd.DataFrame,
    covariates: Sequence[str],
    stated: np.ndarray,
    read: np.ndarray,
    first: np.ndarray,
) -> None:
    for column, name in enumerate(covariates):
        if name in lives and np.isnan(read[:, column]).all():
            blank = first & np.isnan(stated[:, column])
            refuse(lives, blank, name, "the value is missing", "Fill it in, or remove the row.")


def _lacking(covariates: Sequence[str], values: np.ndarray, rows: np.ndarray) -> list[str]:
    never = np.isnan(values[rows]).all(axis=0)
    return [name for name, lacks in zip(covariates, never, strict=True) if lacks or not never.any()]


def _midpoints(life: np.ndarray, age: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Average each reading with the next of its kind (Lelo, equation 2.9). The last one holds."""
    order = np.lexsort((age, life))
    table = pd.DataFrame(values[order])
    following = table.groupby(life[order]).shift(-1).groupby(life[order]).bfill()
    return ((table + following.fillna(table)) / 2).to_numpy()[np.argsort(order)]
