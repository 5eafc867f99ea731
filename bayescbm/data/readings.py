"""The readings table: its rules."""

import numpy as np
import pandas as pd

from bayescbm.data.lives import ages
from bayescbm.data.source import copy_of, refuse, require
from bayescbm.errors import DataError


def no_readings() -> pd.DataFrame:
    """Make a readings table without rows."""
    return pd.DataFrame({"unit": np.empty(0, dtype=np.int64), "time": np.empty(0)})


def check_readings(readings: pd.DataFrame) -> pd.DataFrame:
    """Validate a readings table, and return a copy in the same row order.

    A row repeated exactly counts once. Two different rows for one unit and age are refused.
    """
    table = copy_of(readings, "readings")
    require_units(table)
    require(table, "time", "the unit's age at each reading")
    table["time"] = ages(table, "time")
    if table.duplicated(["unit", "time"]).any():
        table = table[~table.duplicated()]
        refuse(
            table,
            table.duplicated(["unit", "time"], keep=False),
            "time",
            "duplicate times: one unit has different readings at the same age",
            "Keep one of them, or their mean.",
        )
    return table


def require_units(table: pd.DataFrame) -> None:
    """Require that every row names its unit."""
    require(table, "unit", "the name of each unit")
    refuse(table, table["unit"].isna(), "unit", "the unit has no name", "Fill it in.")


def label_keys(labels: pd.Series | pd.Index | list) -> np.ndarray:
    """Give labels as text for matching across tables, so that 7, 7.0 and "7" are one unit.

    A blank label becomes the empty string.
    """
    codes, distinct = pd.factorize(pd.Series(labels))
    keys = [
        str(int(label)) if isinstance(label, float) and label.is_integer() else str(label)
        for label in distinct.tolist()
    ]
    return np.array([*keys, ""], dtype=object)[codes]


def asset_keys(labels: pd.Series) -> np.ndarray:
    """Give names for matching. Case, spaces, a closing stop and Unicode's forms change nothing."""
    codes, names = pd.factorize(label_keys(labels))
    plain = pd.Series(names, dtype="str").str.normalize("NFKC").str.upper()
    return plain.str.replace(r" |\.$", "", regex=True).to_numpy(object)[codes]


def last_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Give the latest row of each unit in service, in order of first appearance.

    Without a `unit` column, each row is a unit that is named by its index label.
    """
    units = copy_of(table, "readings")
    if "unit" not in units:
        units["unit"] = units.index
    require_units(units)
    require(units, "time", "each unit's age now")
    units["time"] = ages(units, "time")
    refuse_failed(units)
    order = units.reset_index(drop=True).groupby("unit", sort=False)["time"].idxmax()
    return units.iloc[order.to_numpy()]


def refuse_failed(table: pd.DataFrame) -> None:
    """Refuse a table of units in service that lists none, or one that has failed."""
    if not len(table):
        raise DataError("The table has no rows. List the units in service.")
    if "failed" in table:
        words = table["failed"].astype("str").str.strip().str.casefold()
        refuse(
            table,
            words.isin(["1", "1.0", "true", "yes", "y", "failed", "failure"])
            | ((words == "f") & ~(words == "t").any()),
            "failed",
            "a failed unit has no remaining life",
            "Pass only the units that are in service.",
        )
