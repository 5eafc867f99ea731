"""The lives table: its rules, and what each row says about a failure time."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from bayescbm.data.source import copy_of, numbers, refuse, require
from bayescbm.errors import DataError
from bayescbm.support import checks, limits

MODE_HEADERS = ("mode", "failuremode", "cause", "failurecause", "causeoffailure")
REPAIRS = "bayescbm_repairs"  # in `attrs`, marks a table whose ages are running ages


class Bounds(NamedTuple):
    """Each row's failure lies from `lower` to `upper`, given survival to `entry`.

    The two are equal for a failure at a known age. `upper` is infinite for a suspension.
    """

    lower: np.ndarray
    upper: np.ndarray
    entry: np.ndarray
    weight: np.ndarray

    @property
    def failed(self) -> np.ndarray:
        """Which rows are failures, exact or not."""
        return np.isfinite(self.upper)

    @property
    def time(self) -> np.ndarray:
        """The age at which each row was last seen."""
        return np.where(self.failed, self.upper, self.lower)

    def take(self, rows: np.ndarray) -> "Bounds":
        """Keep some rows."""
        return Bounds(*(column[rows] for column in self))


def no_lives() -> pd.DataFrame:
    """Make a lives table without rows."""
    return pd.DataFrame({"time": np.empty(0), "failed": np.empty(0, dtype=np.int64)})


def check_lives(lives: pd.DataFrame) -> pd.DataFrame:
    """Validate a lives table, and return a copy in which every row has `time` and `failed`."""
    table = copy_of(lives, "lives")
    if table.attrs.pop(REPAIRS, False) and {"unit", "time"} <= set(table):
        steps = table.groupby("unit")["time"].diff().dropna()
        if len(steps) and (steps >= 0).all():
            raise DataError(
                "This table holds repairs at running ages, not lives. Fit a Repairable, or read "
                "the gaps between them with read_lives(path, running_ages=True)."
            )
    if "lower" in table or "upper" in table:
        time, failed = _from_intervals(table)
    else:
        require(table, "time", "the age at the end of each life")
        require(table, "failed", "the status: 1 for a failure, 0 for a removed or running unit")
        time, failed = ages(table, "time"), flags(table, "failed")
    if "entry" in table:
        entry = np.nan_to_num(ages(table, "entry", blanks=True))
        refuse(
            table,
            entry > time,
            "entry",
            "observation begins after the life ends",
            "`entry` is the age at which observation began, and cannot exceed `time`.",
        )
        table["entry"] = entry
    if "count" in table:
        table["count"] = counts(table)
    table["time"], table["failed"] = time, failed.astype(np.int64)
    if "lower" in table and "entry" in table:
        refuse(
            table,
            (table["lower"] < table["upper"]) & (table["entry"] == table["upper"]),
            "entry",
            "the unit had failed by the time that observation began",
            "Leave `entry` at 0 for a unit that was found failed at the first look.",
        )
    return table


def counts(table: pd.DataFrame) -> np.ndarray:
    """Give the number of units that each row stands for."""
    count = numbers(table, "count")
    refuse(
        table,
        (count < 0) | (count != np.floor(count)) | (count > limits.COUNT),
        "count",
        f"not a whole number from 0 to {limits.COUNT:,}",
        "`count` is the number of units that the row stands for.",
    )
    return count.astype(np.int64)


def ages(table: pd.DataFrame, column: str, *, blanks: bool = False) -> np.ndarray:
    """Give a column of ages, none of which may be negative."""
    values = numbers(table, column, blanks=blanks)
    refuse(table, values < 0, column, "an age cannot be negative", "Correct it.")
    return values


def bounds(lives: pd.DataFrame) -> Bounds:
    """Read a checked table as intervals."""
    time = lives["time"].to_numpy(dtype=float)
    entry = _column(lives, "entry", 0.0)
    lower = np.maximum(_column(lives, "lower", time), entry)
    upper = np.where(lives["failed"].to_numpy() == 1, time, np.inf)
    return Bounds(lower, upper, entry, _column(lives, "count", 1.0))


def spells_before(lives: pd.DataFrame) -> np.ndarray:
    """Tell which rows leave a unit running at the age at which another row takes it up."""
    if "unit" not in lives or "entry" not in lives:
        return np.zeros(len(lives), dtype=bool)
    late = lives["unit"].notna() & (lives["entry"] > 0) & (lives["entry"] < lives["time"])
    taken_up = pd.MultiIndex.from_frame(lives.loc[late, ["unit", "entry"]])
    left = pd.MultiIndex.from_frame(lives[["unit", "time"]]).isin(taken_up)
    return left & (lives["failed"] == 0).to_numpy()


def life_names(assets: pd.Series, installed: pd.Series) -> pd.Series:
    """Name each life by its asset and its start, which a later export will give it too."""
    seconds = pa.array(installed.to_numpy(dtype="datetime64[s]"))
    start = pd.Series(seconds.cast(pa.string()), assets.index, dtype="str")
    return assets.astype("str") + " " + start.str.removesuffix(" 00:00:00")


def censor_zero_failures(lives: pd.DataFrame, resolution: float | None) -> pd.DataFrame:
    """Turn each failure at age 0 into one somewhere before the recording resolution."""
    at_zero = (lives["time"] == 0) & (lives["failed"] == 1)
    if resolution is None:
        refuse(
            lives,
            at_zero,
            "time",
            "a failure at age 0 has no likelihood",
            "State the recording resolution, such as resolution=1 (--resolution 1) for ages in "
            "whole days: the failure then counts as somewhere before that age.",
        )
        return lives
    checks.positive("resolution", resolution)
    if not at_zero.any():
        return lives
    return lives.assign(
        time=lives["time"].mask(at_zero, resolution),
        lower=np.where(at_zero, 0.0, _column(lives, "lower", np.nan)),
        upper=np.where(at_zero, resolution, _column(lives, "upper", np.nan)),
    )


def typical_age(rows: Bounds) -> float | None:
    """Give the age that nine in ten units were last seen by, which sets the time unit."""
    seen = (rows.time > 0) & (rows.weight > 0)
    if not seen.any():
        return None
    weights = rows.weight[seen]
    return float(np.quantile(rows.time[seen], 0.9, weights=weights, method="inverted_cdf"))


def _column(table: pd.DataFrame, name: str, default: float | np.ndarray) -> np.ndarray:
    values = table[name].to_numpy(dtype=float) if name in table else np.full(len(table), np.nan)
    return np.where(np.isnan(values), default, values)


def flags(table: pd.DataFrame, column: str, *, blanks: bool = False) -> np.ndarray:
    """Give a column of 1 and 0."""
    cells = table[column]
    remedy = (
        "Use 1 for a failure and 0 for a unit that was removed or is still running. "
        "bayescbm.read_lives also understands words such as F and S."
    )
    values = pd.to_numeric(cells, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    refuse(
        table,
        ~np.isin(values, (0, 1)) & ~(blanks & cells.isna().to_numpy()),
        column,
        "neither 1 nor 0",
        remedy if column == "failed" else "Use 1 for yes and 0 for no.",
    )
    return values


def _from_intervals(table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Derive `time` and `failed` where a row gives `lower` and `upper`."""
    require(table, "lower", "the last age at which the unit was seen working")
    require(table, "upper", "the age by which it had failed (blank if it has not)")
    table["upper"] = table["upper"].replace(np.inf, np.nan)
    lower, upper = ages(table, "lower", blanks=True), ages(table, "upper", blanks=True)
    blank = np.full(len(table), np.nan)
    time = ages(table, "time", blanks=True) if "time" in table else blank
    stated = flags(table, "failed", blanks=True) if "failed" in table else blank
    has_upper = ~np.isnan(upper)
    interval = has_upper | ~np.isnan(lower)
    refuse(table, lower > upper, "lower", "above `upper`", "Swap or correct the two.")
    refuse(
        table,
        ~interval & np.isnan(time + stated),
        "lower",
        "the row has no life",
        "Give `lower` and `upper`, or `time` and `failed`.",
    )
    end = np.where(has_upper, upper, lower)
    refuse(
        table,
        interval & ((time < lower) | (time > upper)),
        "time",
        "outside the row's `lower` and `upper`",
        "Give one or the other.",
    )
    # Some tables write a suspension as equal bounds with a status of 0.
    suspended = (stated == 0) & (lower == upper)
    failed = has_upper & ~suspended
    refuse(
        table,
        interval & ~np.isnan(stated) & (stated != failed),
        "failed",
        "the status contradicts `upper`",
        "A failure has an `upper`. Leave it blank for a unit that has not failed.",
    )
    table["lower"] = np.where(interval, np.nan_to_num(lower), np.nan)
    table["upper"] = np.where(failed, upper, np.nan)
    return np.where(interval, end, time), np.where(interval, failed, stated)
