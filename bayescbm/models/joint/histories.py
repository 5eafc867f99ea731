"""Lives and readings, joined unit by unit."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayescbm.data.lives import Bounds, bounds, spells_before
from bayescbm.data.readings import check_readings, label_keys, last_rows, require_units
from bayescbm.data.records import Records
from bayescbm.data.source import numbers, refuse, require
from bayescbm.errors import DataError
from bayescbm.life.joint.paths import Evidence, Trend
from bayescbm.support.text import listed

_MOST_UNITS = 50_000


class Histories(NamedTuple):
    """Each unit's life and covariates, and the rows of readings with the unit that owns each."""

    labels: np.ndarray
    lives: Bounds
    covariates: np.ndarray
    owners: np.ndarray
    ages: np.ndarray
    values: np.ndarray  # NaN where a signal was not read

    @property
    def read_at(self) -> np.ndarray:
        """The age of each unit at its last reading, or 0."""
        found, read = np.zeros(len(self.labels)), ~np.isnan(self.values).all(axis=1)
        np.maximum.at(found, self.owners[read], self.ages[read])
        return found


class Reference(NamedTuple):
    """A typical age, the oldest, and the centre and spread of each measure and then covariate.

    The centres are the usual values at failure, where the hazard is nearly independent of the
    other parameters. That suits both a default prior and the sampler.
    """

    age: float
    oldest: float
    centres: tuple[float, ...]
    spreads: tuple[float, ...]

    @classmethod
    def of(cls, found: Histories, usual_age: float) -> "Reference":
        """Choose the point from the records, or with none, from a usual age."""
        size, ends = found.values.shape[1] + found.covariates.shape[1], found.lives.time
        if not ends.any():
            return cls(usual_age, 3 * usual_age, (0.0,) * size, (1.0,) * size)
        ended = (found.lives.failed if found.lives.failed.any() else ends > 0) & (ends > 0)
        readings = pd.DataFrame(found.values)
        last = readings.groupby(found.owners).last().reindex(np.flatnonzero(ended)).mean()
        centres = np.append(last.fillna(readings.mean()), found.covariates[ended].mean(axis=0))
        spreads = np.append(readings.std(ddof=0), found.covariates.std(axis=0))
        spreads = np.where(spreads > 1e-12 * np.abs(centres), spreads, 1.0)
        return cls(
            math.exp(np.log(ends[ended]).mean()),
            float(ends.max()),
            tuple(np.nan_to_num(centres).tolist()),
            tuple(spreads.tolist()),
        )

    def standardised(self, found: Histories) -> Histories:
        """Measure the readings and covariates from their centres, in their spreads."""
        split = [found.values.shape[1]]
        centres, spreads = (np.split(np.array(x, dtype=float), split) for x in self[2:])
        return found._replace(
            values=(found.values - centres[0]) / spreads[0],
            covariates=(found.covariates - centres[1]) / spreads[1],
        )


def evidence(found: Histories, trend: Trend) -> Evidence:
    """Sum up each unit's readings."""
    return Evidence.of(trend, len(found.labels), found.owners, found.ages, found.values)


def fitted(records: Records, measures: Sequence[str], covariates: Sequence[str]) -> Histories:
    """Join a fit's tables. A unit that has not failed was working at its last reading."""
    lives, readings = _one_row_each(records), records.readings
    for name in measures if len(readings) else ():
        require(readings, name, "a signal of the joint model")
    read, keys = label_keys(readings["unit"]), label_keys(lives["unit"])
    only_read = ~pd.Series(read).isin(keys).to_numpy() & ~pd.Series(read).duplicated().to_numpy()
    labels = np.append(lives["unit"].to_numpy(object), readings["unit"].to_numpy(object)[only_read])
    blanks = zip(bounds(lives), (0.0, np.inf, 0.0, 1.0), strict=True)
    rows = Bounds(*(np.append(x, np.full(only_read.sum(), blank)) for x, blank in blanks))
    fixed = _covariates(labels, covariates, [lives, readings])
    found = _joined(labels, rows, fixed, readings, measures)
    kept = found.ages <= rows.upper[found.owners] * (1 + 1e-9)
    found = found._replace(
        owners=found.owners[kept], ages=found.ages[kept], values=found.values[kept]
    )
    lower = np.where(rows.failed, rows.lower, np.maximum(rows.lower, found.read_at))
    return found._replace(lives=rows._replace(lower=lower))


def in_service(
    table: pd.DataFrame, records: Records, measures: Sequence[str], covariates: Sequence[str]
) -> Histories:
    """Read units that are working at their last rows. The fit's records may have covariates."""
    units = last_rows(table)
    readings = check_readings(table if "unit" in table else units)
    ages, labels = units["time"].to_numpy(dtype=float), units["unit"].to_numpy()
    rows = Bounds(ages, np.full(len(ages), np.inf), 0 * ages, np.ones(len(ages)))
    fixed = _covariates(labels, covariates, [readings], [records.lives, records.readings])
    return _joined(labels, rows, fixed, readings, measures)


def already_held(found: Histories, known: Histories) -> Histories:
    """Blank the readings that the fit does not hold, under the same unit's name and age."""

    def keys(x: Histories) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays([label_keys(x.labels)[x.owners], x.ages.astype("f4")])

    held = pd.DataFrame(known.values, keys(known))
    held = held[~held.index.duplicated()].reindex(keys(found)).to_numpy()
    return found._replace(values=np.where(np.isclose(held, found.values), found.values, np.nan))


def _one_row_each(records: Records) -> pd.DataFrame:
    """Give each unit one named row: spells are joined, and lots are written out."""
    lives = records.lives
    if len(lives) and len(records.readings):
        require_units(lives)
    if (earlier := spells_before(lives)).any():
        lives = lives.assign(entry=lives.groupby("unit")["entry"].transform("min"))[~earlier]
    lives = lives if "unit" in lives else lives.assign(unit=np.arange(len(lives)))
    keys = pd.Series(label_keys(lives["unit"]), lives.index)
    remedy = "Give each life its own unit name, here and in the readings."
    refuse(lives, keys.duplicated(keep=False), "unit", "the unit has several lives", remedy)
    if "count" not in lives:
        return lives
    lots = (lives["count"] != 1) & keys.isin(label_keys(records.readings["unit"]))
    refuse(lives, lots, "count", "a unit with readings stands only for itself", "Make it 1.")
    if lives["count"].sum() > _MOST_UNITS:
        raise DataError(f"A joint model takes at most {_MOST_UNITS:,} units. Fit a sample of them.")
    rows = np.repeat(np.arange(len(lives)), lives["count"])
    turn = pd.Series(rows).groupby(rows).cumcount().to_numpy()
    names = [
        f"{x} ({n + 1})" if n else x for x, n in zip(lives["unit"].iloc[rows], turn, strict=True)
    ]
    return lives.iloc[rows].assign(unit=names, count=1)


def _joined(
    labels: np.ndarray,
    lives: Bounds,
    covariates: np.ndarray,
    readings: pd.DataFrame,
    measures: Sequence[str],
) -> Histories:
    owners = pd.Index(label_keys(labels)).get_indexer(label_keys(readings["unit"]))
    ages, blank = readings["time"].to_numpy(dtype=float), np.full(len(readings), np.nan)
    columns = [numbers(readings, x, blanks=True) if x in readings else blank for x in measures]
    order = np.lexsort((ages, owners))
    values = np.column_stack(columns)[order]
    return Histories(labels, lives, covariates, owners[order], ages[order], values)


def _covariates(
    labels: np.ndarray,
    names: Sequence[str],
    tables: Sequence[pd.DataFrame],
    fallbacks: Sequence[pd.DataFrame] = (),
) -> np.ndarray:
    """Give each unit's covariates, from the first table that has them."""
    found, keys = np.full((len(labels), len(names)), np.nan), label_keys(labels)
    for name, column in zip(names, found.T, strict=True):
        for table in (x for x in (*tables, *fallbacks) if name in x and "unit" in x):
            own = pd.Series(numbers(table, name, blanks=True)).groupby(label_keys(table["unit"]))
            if len(moving := own.nunique().loc[lambda x: x > 1]):
                raise DataError(
                    f"The covariate {name!r} changes within {listed(moving.index, 3)}, and a joint "
                    "model's covariates are fixed for a life. List it among the measures instead."
                )
            column[:] = np.where(np.isnan(column), own.first().reindex(keys), column)
        if np.isnan(column).any():
            raise DataError(
                f"The covariate {name!r} is missing for {listed(labels[np.isnan(column)], 3)}. "
                "Give it in a column of the lives or of the readings."
            )
    return found
