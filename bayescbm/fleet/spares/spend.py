"""What the replacements in a forecast will cost."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayescbm.decide.decision import Advice
from bayescbm.support import checks, rounding
from bayescbm.support.text import span


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SpendForecast(Advice):
    """Simulated spend in each coming period. Printing it gives the total.

    Attributes
    ----------
    spend : DataArray
        Over `scenario` and `period` (from 1).
    period : float
        The length of a period.
    """

    spend: xr.DataArray
    period: float

    @property
    def expected(self) -> float:
        """The mean of the total."""
        return float(self.spend.sum("period").mean())

    def interval(self, mass: float = 0.9) -> tuple[float, float]:
        """Give the central interval of the total."""
        lower, upper = np.quantile(self.spend.sum("period"), checks.tails(mass))
        return float(lower), float(upper)

    def table(self, mass: float = 0.9, *, cumulative: bool = False) -> pd.DataFrame:
        """Give each period's `end`, and its `expected` spend from `lower` to `upper`."""
        spend, index = self.spend.to_numpy(), self.spend.indexes["period"]
        spend = spend.cumsum(axis=1) if cumulative else spend
        lower, upper = np.quantile(spend, checks.tails(mass), axis=0)
        columns = {"end": self.period * index, "expected": spend.mean(axis=0)}
        return pd.DataFrame(columns | {"lower": lower, "upper": upper}, index)

    @property
    def advice(self) -> str:
        lower, upper = self.interval()
        return (
            f"Over the next {span(self.period * self.spend.sizes['period'], self.time_unit)}, "
            f"expect to spend {rounding.figure(self.expected, upper - lower)} (90% interval "
            f"{rounding.between(lower, upper)})."
        )

    def facts(self) -> Mapping[str, str]:
        return {
            f"Until {span(end, self.time_unit)}": rounding.estimate(*figures)
            for end, *figures in self.table().head(24).to_numpy()
        }

    def to_dict(self) -> dict[str, Any]:
        lower, upper = self.interval()
        return {"expected": self.expected, "lower": lower, "upper": upper}
