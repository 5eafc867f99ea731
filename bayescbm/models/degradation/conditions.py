"""What each unit runs under: its threshold, its covariates and its group. Either table may say.

Covariates and groups speed up a unit's clock, and its own threshold moves the end of its path. All
come to other values of the fleet's parameters, so the kernels know nothing of them.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType

import numpy as np
import pandas as pd

from bayescbm.data.lives import bounds, spells_before
from bayescbm.data.readings import as_one_table, label_keys
from bayescbm.data.records import Records
from bayescbm.data.source import numbers, refuse
from bayescbm.errors import DataError
from bayescbm.inference.graph import Tensor
from bayescbm.support import checks
from bayescbm.support.text import listed, suggestion

type Theta = dict[str, Tensor]  # numbers, arrays or tensors, with `xp` the module that suits them
type Ahead = float | Mapping[Hashable, float] | pd.Series  # for all units, or for some by name

THRESHOLD = "threshold"
# The columns of an array of conditions. A unit with no threshold of its own has NaN there.
OWN, COVARIATES = 0, slice(1, None)
SCATTER = 0.5  # the power of the clock's speed that a diffusion goes by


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
        """Give the parameters as they hold for each unit.

        Beside `inputs`, `given` may hold the log speed of each unit's `group`, and its `removal`.
        """
        if "own" in given:
            threshold = given["thresholds"] + (1 - given["own"]) * theta[self.limit_name]
            theta = theta | self.at_threshold(theta, threshold, given["own"], xp)
        if "removal" in given:  # to the kernels, what services took away moves the threshold
            threshold = theta[self.limit_name] + removed(given["removal"], theta["carry_over"], xp)
            theta = theta | self.at_threshold(theta, threshold, np.float64(0), xp)
        if "offsets" not in given and "group" not in given:
            return theta
        log_speed = self.log_speed(theta, given["offsets"]) if "offsets" in given else 0.0

        def factor(power: float) -> Tensor:
            by_group = theta.get("scatter_power", power) if power == SCATTER else power
            return xp.exp(power * log_speed + by_group * given.get("group", 0.0))

        factors = {x: factor(x) for x in dict.fromkeys(self.time_powers.values())}
        powers = self.time_powers.items()
        return theta | {name: theta[name] * factors[x] for name, x in powers if name in theta}

    def log_speed(self, theta: Theta, offsets: Tensor) -> Tensor:
        """Give the log of how many times as fast as at the reference each unit's clock runs."""
        return sum(theta[name] * offsets[:, at] for at, name in enumerate(self.coefficients))


def removed(removal: Tensor, carry_over: Tensor, xp: ModuleType) -> Tensor:
    """Give the wear that services took away: each row is a polynomial in the share not kept."""
    powers = xp.arange(1, removal.shape[-1] + 1)
    return (removal * xp.expand_dims(1 - carry_over, -1) ** powers).sum(axis=-1)


def columns(measure: str, covariates: Sequence[str]) -> tuple[str, ...]:
    """Name the tables' columns in that order. A signal named `threshold` is only a signal."""
    return ("" if measure == THRESHOLD else THRESHOLD, *covariates)


def of_units(records: Records, name: str) -> tuple[pd.Series, np.ndarray]:
    """Give one condition by the key of each unit that has readings, and for each row of lives.

    Of a covariate that changes along a unit's readings, this is the latest value.
    """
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
    order = np.argsort(readings["time"].to_numpy(), kind="stable")
    by_unit = pd.Series(read[order]).groupby(keys[order])
    known = by_unit.last().combine_first(pd.Series(lived[joined]).groupby(names[joined]).first())
    of_lives = np.where(joined, known.reindex(names), lived)
    changes = (by_unit.max() > by_unit.min()) & (name != THRESHOLD)
    for table, given, labels, one in (
        (readings, read, keys, known.reindex(keys)),
        (lives, lived, names, of_lives),
    ):
        steady = ~changes.reindex(labels, fill_value=False).to_numpy()
        refuse(
            table,
            steady & ~np.isnan(given) & ~np.isclose(given, one, rtol=1e-9, atol=0),
            name,
            "the value changes within a unit" + " between its records" * (name != THRESHOLD),
            "Give each unit the one that holds now."
            if name == THRESHOLD
            else "Put each change in the readings, on a row at the age from which it holds.",
        )
    return known, of_lives


def groups_of_units(records: Records, by: str) -> tuple[pd.Series, np.ndarray]:
    """Give the group by the key of each unit that has readings, and for each row of lives."""
    lives, readings = records.lives, records.readings
    read, lived = (
        x[by].to_numpy(object) if by in x else np.full(len(x), None) for x in (readings, lives)
    )
    keys = label_keys(readings["unit"])
    names = label_keys(lives["unit"]) if "unit" in lives else np.full(len(lives), "", object)
    joined = pd.Series(names).isin(set(keys)).to_numpy()
    labels = pd.Series(np.append(read, lived[joined]), dtype=object)
    known = labels.groupby(np.append(keys, names[joined])).first()
    of_lives = np.where(joined, known.reindex(names), lived)
    for table, given, one in ((readings, read, known.reindex(keys)), (lives, lived, of_lives)):
        moved = pd.notna(given) & (label_keys(list(given)) != label_keys(list(one)))
        refuse(table, moved, by, "one unit is in two groups", "Give each unit one group.")
    return known, of_lives


def on_every_row(table: pd.DataFrame, names: Sequence[str], elsewhere: Records) -> pd.DataFrame:
    """Fill in units' conditions from their other rows, or else from the same names `elsewhere`.

    A value holds until the next, and the first holds from new. A blank in a table's own column of
    thresholds stands for the fleet's threshold.
    """
    filled = {}
    for name in (x for x in names if x in table or x in elsewhere.lives or x in elsewhere.readings):
        keys, own = label_keys(table["unit"]), of_units(Records(readings=table), name)[0]
        values = own.reindex(keys).to_numpy()
        if name in table:
            order = np.argsort(table["time"].to_numpy(), kind="stable")
            held = pd.Series(numbers(table, name, blanks=True)[order], order)
            values = held.groupby(keys[order]).ffill().groupby(keys[order]).bfill().sort_index()
        if np.isnan(values).any() and not (name == THRESHOLD and name in table):
            values = np.where(np.isnan(values), _by_name(elsewhere, name).reindex(keys), values)
        filled[name] = np.asarray(values)
    return table.assign(**filled) if filled else table


def with_groups(table: pd.DataFrame, by: str, elsewhere: Records) -> pd.DataFrame:
    """Do as `on_every_row`, for the column of groups."""
    keys = label_keys(table["unit"])
    known = groups_of_units(Records(readings=table), by)[0].dropna()
    if not np.isin(pd.unique(keys), known.index).all():
        read, of_lives = groups_of_units(elsewhere, by)
        known = known.combine_first(read.dropna())
        if "unit" in elsewhere.lives:
            by_name = pd.Series(of_lives).groupby(label_keys(elsewhere.lives["unit"]))
            known = known.combine_first(by_name.first()[by_name.nunique() == 1])
    return table.assign(**{by: known.reindex(keys).infer_objects().to_numpy()})


def with_the_past(
    table: pd.DataFrame, fitted: Records, keys: Sequence[str], columns: Sequence[str]
) -> pd.DataFrame:
    """Add some units' fitted rows, up to the age from which the table itself has those columns.

    A unit that has failed is not the one in service, though that may bear its name.
    """
    past, lives = fitted.readings, fitted.lives
    ended: Iterable[str] = (
        label_keys(lives["unit"][bounds(lives).failed]) if "unit" in lives else []
    )
    own, theirs = label_keys(table["unit"]), label_keys(past["unit"])
    ages, has = table["time"].astype(float), table.filter(columns).notna().any(axis=1).to_numpy()
    until = ages.where(has).groupby(own).min().reindex(theirs).fillna(np.inf).to_numpy()
    now = ages.groupby(own).max().reindex(theirs).to_numpy()
    used = (
        np.isin(theirs, list(set(keys) - set(ended)))
        & (past["time"] < until)
        & (past["time"] <= now)
    )
    if not used.any():
        return table
    names = pd.Series(table["unit"].to_numpy()).groupby(own).first()
    rows = past[used].filter(["time", *columns]).assign(unit=names[theirs[used]].to_numpy())
    return as_one_table([table, rows])


def with_ahead(table: pd.DataFrame, ahead: Mapping[str, Ahead]) -> pd.DataFrame:
    """Let stated covariates hold from each unit's age now. The table has them on every row."""
    keys, ages = label_keys(table["unit"]), table["time"].to_numpy(dtype=float)
    by_unit = pd.Series(ages).groupby(keys)
    now, alone = ages == by_unit.transform("max"), (by_unit.transform("size") == 1) & (ages > 0)
    # A unit with one row needs another, to keep what it ran under until now.
    past = table[alone.to_numpy()].assign(time=0.0).filter(["unit", "time", *ahead])
    for name, stated in ahead.items():
        if isinstance(stated, Mapping | pd.Series):
            each = {unit: checks.finite(f"ahead[{name!r}]", x) for unit, x in stated.items()}
            own = pd.Series(list(each.values()), label_keys(list(each)), float)
            for unit in own.index.difference(list(keys)):
                raise ValueError(
                    f"ahead names {unit!r}, which is no unit. {suggestion(unit, keys)}"
                )
            values = own.reindex(keys).to_numpy()
        else:
            values = np.full(len(table), checks.finite(f"ahead[{name!r}]", stated))
        before = table.get(name, values)
        table = table.assign(**{name: np.where(now & ~np.isnan(values), values, before)})
    return pd.concat([table, past]) if len(past) else table


def require_groups(labels: np.ndarray, groups: np.ndarray, by: str) -> None:
    """Refuse units whose group is not known."""
    if (missing := pd.isna(groups)).any():
        raise DataError(
            f"The group {by!r} is missing for {listed(labels[missing])}. Give each unit its own, "
            "in a column of that name in the lives or the readings."
        )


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
