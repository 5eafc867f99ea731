"""What each unit runs under: its own threshold, and its covariates. Either table may hold them.

Covariates speed up a unit's clock, and its own threshold moves the end of its path. Both come to
other values of the fleet's parameters, so the kernels know nothing of either.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType

import numpy as np
import pandas as pd

from bayescbm.data.lives import spells_before
from bayescbm.data.readings import label_keys
from bayescbm.data.records import Records
from bayescbm.data.source import numbers, refuse
from bayescbm.errors import DataError
from bayescbm.inference.graph import Tensor
from bayescbm.support.text import listed

type Theta = dict[str, Tensor]  # numbers, arrays or tensors, with `xp` the module that suits them

THRESHOLD = "threshold"
# The columns of an array of conditions. A unit with no threshold of its own has NaN there.
OWN, COVARIATES = 0, slice(1, None)


@dataclass(frozen=True)
class Acceleration:
    """How a unit's conditions move the parameters that it wears by.

    Attributes
    ----------
    centres : dict
        The value of each covariate at which the fleet's parameters hold.
    time_powers : dict
        The power of the clock's speed that each parameter goes by.
    limit_name : str
        The parameter that a unit's own threshold stands in for.
    at_threshold : callable
        ``at_threshold(theta, threshold, own, xp)`` gives the parameters that this changes.
    """

    centres: Mapping[str, float]
    time_powers: Mapping[str, float]
    limit_name: str
    at_threshold: Callable[[Theta, Tensor, Tensor, ModuleType], Theta]

    @property
    def coefficients(self) -> list[str]:
        """The parameter of each covariate."""
        return [f"coefficients[{name}]" for name in self.centres]

    @property
    def reference(self) -> list[float]:
        """The conditions that move nothing."""
        return [np.nan, *self.centres.values()]

    def inputs(self, conditions: np.ndarray) -> dict[str, np.ndarray]:
        """Turn rows of conditions into what `apply` takes. Without any, that is nothing."""
        given, own = {}, ~np.isnan(conditions[:, OWN])
        if self.centres:
            given["offsets"] = conditions[:, COVARIATES] - list(self.centres.values())
        if own.any():
            given |= {"thresholds": np.where(own, conditions[:, OWN], 0.0), "own": 1.0 * own}
        return given

    def apply(self, theta: Theta, given: Theta, xp: ModuleType) -> Theta:
        """Give the parameters as they hold for each unit."""
        if "own" in given:
            threshold = given["thresholds"] + (1 - given["own"]) * theta[self.limit_name]
            theta = theta | self.at_threshold(theta, threshold, given["own"], xp)
        if "offsets" not in given:
            return theta
        log_speed = self.log_speed(theta, given["offsets"])
        speeds = {x: xp.exp(x * log_speed) for x in dict.fromkeys(self.time_powers.values())}
        powers = self.time_powers.items()
        return theta | {name: theta[name] * speeds[x] for name, x in powers if name in theta}

    def log_speed(self, theta: Theta, offsets: Tensor) -> Tensor:
        """Give the log of how many times as fast as at the reference each unit's clock runs."""
        return sum(theta[name] * offsets[:, at] for at, name in enumerate(self.coefficients))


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


def _by_name(records: Records, name: str) -> pd.Series:
    """Give a condition for each name that has only one value of it."""
    known, of_lives = of_units(records, name)
    if "unit" not in records.lives:
        return known
    by_name = pd.Series(of_lives).groupby(label_keys(records.lives["unit"]))
    return known.combine_first(by_name.first()[by_name.nunique() == 1])
