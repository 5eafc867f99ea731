"""What each unit runs under: its own threshold, and its covariates. Either table may hold them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayescbm.data.lives import spells_before
from bayescbm.data.readings import label_keys
from bayescbm.data.records import Records
from bayescbm.data.source import numbers, refuse
from bayescbm.errors import DataError
from bayescbm.support.text import listed, number

THRESHOLD = "threshold"
# The columns of an array of conditions. A unit with no threshold of its own has NaN there.
OWN, COVARIATES = 0, slice(1, None)
_FAR = 0.25  # beyond the fitted values, as a share of their range


def columns(measure: str, covariates: Sequence[str]) -> tuple[str, ...]:
    """Name the tables' columns in that order. A signal named `threshold` is only a signal."""
    return ("" if measure == THRESHOLD else THRESHOLD, *covariates)


def of_units(records: Records, name: str) -> tuple[pd.Series, np.ndarray]:
    """Give one condition by the key of each unit that has readings, and for each row of lives."""
    lives, readings = records.lives, records.readings
    if name not in lives and name not in readings:
        return pd.Series(dtype=float), np.full(len(lives), np.nan)
    read, lived = (
        numbers(x, name, blanks=True) if name in x else np.full(len(x), np.nan)
        for x in (readings, lives)
    )
    keys = label_keys(readings["unit"])
    names = label_keys(lives["unit"]) if "unit" in lives else np.full(len(lives), "", object)
    # Other lives may share a name, as those of one asset do, and differ in their conditions.
    joined = pd.Series(names).isin({*keys, *names[spells_before(lives)]}).to_numpy()
    known = (
        pd.Series(np.append(read, lived[joined])).groupby(np.append(keys, names[joined])).first()
    )
    of_lives = np.where(joined, known.reindex(names), lived)
    for table, given, first in ((readings, read, known.reindex(keys)), (lives, lived, of_lives)):
        refuse(
            table,
            ~np.isnan(given) & ~np.isclose(given, first, rtol=1e-9, atol=0),
            name,
            "the value changes within a unit, and a degradation model takes one for each unit",
            "Give each unit the one that holds now."
            if name == THRESHOLD
            else "Give each unit its mean, or use WeibullPHM, whose covariates may change.",
        )
    return known, of_lives


def on_every_row(table: pd.DataFrame, names: Sequence[str], elsewhere: Records) -> pd.DataFrame:
    """Fill in units' conditions from their other rows, or else from the same names `elsewhere`.

    A blank in a table's own column of thresholds stands for the fleet's threshold.
    """
    filled = {}
    for name in (x for x in names if x in table or x in elsewhere.lives or x in elsewhere.readings):
        keys, own = label_keys(table["unit"]), of_units(Records(readings=table), name)[0]
        values = own.reindex(keys).to_numpy()
        if np.isnan(values).any() and not (name == THRESHOLD and name in table):
            values = np.where(np.isnan(values), _by_name(elsewhere, name).reindex(keys), values)
        filled[name] = values
    return table.assign(**filled) if filled else table


def require_covariates(labels: np.ndarray, conditions: np.ndarray, names: Sequence[str]) -> None:
    """Refuse units whose covariates are not known."""
    for name, values in zip(names, conditions[:, COVARIATES].T, strict=True):
        if np.isnan(values).any():
            raise DataError(
                f"The covariate {name!r} is missing for {listed(labels[np.isnan(values)])}. Give "
                "each unit its value, in a column of that name in the lives or the readings."
            )


def far_out(asked: np.ndarray, fitted: np.ndarray, names: Sequence[str]) -> list[str]:
    """Say which covariates lie well outside the range of the fitted units."""
    found = []
    for name, new, old in zip(names, asked[:, COVARIATES].T, fitted[:, COVARIATES].T, strict=True):
        beyond = np.maximum(old.min(initial=np.inf) - new, new - old.max(initial=-np.inf))
        if old.size and beyond.max() > _FAR * np.ptp(old):
            found.append(
                f"{name!r} of {number(new[beyond.argmax()])} lies far outside the fitted range, "
                f"{number(old.min())} to {number(old.max())}. The forecast takes its effect on the "
                "log of the rate to go on in a straight line, which the data cannot show."
            )
    return found


def _by_name(records: Records, name: str) -> pd.Series:
    """Give a condition for each name that has only one value of it."""
    known, of_lives = of_units(records, name)
    if "unit" not in records.lives:
        return known
    by_name = pd.Series(of_lives).groupby(label_keys(records.lives["unit"]))
    return known.combine_first(by_name.first()[by_name.nunique() == 1])
