"""Which lives go on, and which have ended without a failure."""

from enum import IntEnum

import numpy as np
import pandas as pd

from bayescbm.data.readings import as_one_table, label_keys, refuse_failed
from bayescbm.data.source import copy_of, refuse
from bayescbm.data.time_units import AGES, in_time_unit
from bayescbm.errors import DataError
from bayescbm.support.text import plain_name


class Standing(IntEnum):
    """What a row says of its life. `failed` 0 alone does not tell a removal from a running unit."""

    FAILED = 0
    REMOVED = 1
    SUSPENDED = 2
    RUNNING = 3


_WORDS = {
    Standing.REMOVED: "preventive, preventative, preventive replacement, preventive maintenance,"
    "pm, planned, scheduled, removed, replaced, retired, scrapped, age, age replacement",
    Standing.RUNNING: "running, still running, in service, working, operating, active",
}
STANDING_OF = {plain_name(x): key for key, words in _WORDS.items() for x in words.split(",")}
ENDINGS = ("ending", "outcome", "status", "state", "reason", "removalreason")


def standing(table: pd.DataFrame, *, findings_end_lives: bool = True) -> np.ndarray:
    """Give each row's `Standing`, from its status, its date of removal, and words about its end."""
    found = np.full(len(table), Standing.SUSPENDED)
    for name in (x for x in table if plain_name(str(x)) in ENDINGS):
        meanings = dict(STANDING_OF)
        if name == "outcome" and findings_end_lives:
            meanings |= dict.fromkeys(("minor", "severe"), Standing.REMOVED)
        codes, words = pd.factorize(table[name])
        said = np.array([*(meanings.get(plain_name(str(x)), -1) for x in words), -1])[codes]
        found = np.where((said < 0) | (found == Standing.REMOVED), found, said)
    if "removed" in table and table["removed"].dtype.kind == "M":
        found = np.where(table["removed"].notna(), Standing.REMOVED, found)
        found[found == Standing.SUSPENDED] = Standing.RUNNING
    if "failed" in table:
        found[(table["failed"] == 1).to_numpy(dtype=bool, na_value=False)] = Standing.FAILED
    return found


def in_service(table: pd.DataFrame, time_unit: str | None) -> pd.DataFrame:
    """Give the rows of the units that still run, with their ages in a fit's unit of time."""
    table = as_one_table(table) if isinstance(table, list | tuple) else copy_of(table, "readings")
    table = in_time_unit(table, time_unit)
    refuse_failed(table)
    gone = standing(table, findings_end_lives=False) == Standing.REMOVED
    if "unit" in table:
        names = pd.Series(label_keys(table["unit"]))
        measured = table.select_dtypes("number").columns.difference([*AGES, "unit", "failed"])
        of_lives = "failed" in table or measured.empty
        left = pd.Series(~gone).groupby(names).transform("sum").to_numpy()
        refuse(
            table,
            ~gone & (left > 1) & ("failed" in table and "entry" not in table and measured.empty),
            "unit",
            "a name has several lives, and nothing says which one is running",
            "List only the running lives, or add a column `ending` that says `in service`.",
        )
        # One row left is an asset's running life. More are the readings of a unit that is gone.
        gone |= names.isin(names[gone]).to_numpy() & ~(of_lives & (left == 1))
    if gone.all():
        raise DataError("Every unit in the table has been removed. List the units in service.")
    return table[~gone]
