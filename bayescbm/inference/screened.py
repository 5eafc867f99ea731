"""A table of units in service, after a model has looked for odd readings in it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayescbm.caveats import Caveat
from bayescbm.data.readings import label_keys

_SHOWN = 3


@dataclass(frozen=True, eq=False)
class Screened:
    """The readings to forecast from, and what is odd about them.

    Attributes
    ----------
    odd : DataFrame
        By the key of each odd unit: its `flag`, the `action` to take now ("inspect", "replace" or
        blank), and by how much a repair has made it `younger` in the table.
    """

    table: pd.DataFrame
    odd: pd.DataFrame | None = None

    @property
    def caveats(self) -> list[Caveat]:
        """The flags, for a forecast."""
        return [] if self.odd is None else flagged(self.odd["flag"])

    def applied(self, work: pd.DataFrame) -> pd.DataFrame:
        """Give a work list its `flag`, its true ages, and what must be done at once."""
        if self.odd is None:
            return work.assign(flag="")
        odd = self.odd.reindex(label_keys(work["unit"])).set_axis(work.index)
        younger, urgent = odd["younger"].astype(float).fillna(0.0), odd["action"].fillna("")
        # A unit that is to be replaced now anyway needs no further reading.
        urgent = urgent.mask((work["action"] == "replace") & (work["at"] <= work["age"]), "")
        return work.assign(
            action=work["action"].mask(urgent != "", urgent),
            at=np.where(urgent != "", work["age"], work["at"]) + younger,
            age=work["age"] + younger,
            risk=work["risk"].mask(urgent != "", 0.0),
            flag=odd["flag"].fillna("").astype("str"),
        )


def flagged(flags: pd.Series) -> list[Caveat]:
    """Put the flags of some units into one caveat."""
    said = [f"{unit!r}, {flag}" for unit, flag in flags.iloc[:_SHOWN].items()]
    more = f" So are those of {len(flags) - _SHOWN:,} more units." if len(flags) > _SHOWN else ""
    finding = f"Some readings are odd. Unit {'. Unit '.join(said)}.{more}"
    return [Caveat("odd_readings", finding, "Check them against their source.")] if said else []
