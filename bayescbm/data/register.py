"""The asset register: when each asset is in service, and how its use runs with the calendar."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayescbm.data.readings import asset_keys

DAY = pd.Timedelta(days=1)
_EPOCH = pd.Timestamp("1970-01-01")
_RECENT = 365  # the days of meter readings that give the pace from now on


def day_numbers(dates: ArrayLike | pd.Series | pd.Timestamp) -> np.ndarray:
    """Count the days from 1970 to some dates. A missing date gives NaN."""
    return (np.asarray(dates, "datetime64[us]") - _EPOCH.to_datetime64()) / np.timedelta64(1, "D")


def key_of(asset: object) -> str:
    """Give the form of an asset's name in which case and spaces do not count."""
    return str(asset_keys(pd.Series([str(asset)], dtype="str"))[0])


@dataclass(frozen=True, eq=False)
class Register:
    """A site's assets, as `read_register` gives them.

    Attributes
    ----------
    assets : DataFrame
        By `asset`: its `type`, the dates `in_service` and `out_of_service`, and its use `per_day`.
        Any may be missing. Where meters were read, the use is that of the last year of readings.
    meters : DataFrame
        The `asset`, `date` and `meter` of each reading, in order.
    notes : tuple of str
        How the file was read.
    """

    assets: pd.DataFrame
    meters: pd.DataFrame
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, assets: pd.DataFrame, meters: pd.DataFrame, notes: tuple[str, ...] = ()) -> Self:
        """Fill in the pace of each asset that has meter readings, and no stated pace."""
        assets = assets.copy()
        for asset, own in meters.groupby("asset"):
            days, hours = day_numbers(own["date"]), own["meter"].to_numpy()
            if np.isnan(assets.at[asset, "per_day"]) and days[-1] > days[0]:
                since = max(days[0], days[-1] - _RECENT)
                pace = (hours[-1] - np.interp(since, days, hours)) / (days[-1] - since)
                assets.at[asset, "per_day"] = pace
        return cls(assets, meters, notes)

    @cached_property
    def _names(self) -> dict[str, str]:
        return {key_of(name): name for name in self.assets.index}

    @cached_property
    def _readings(self) -> dict[object, tuple[np.ndarray, np.ndarray]]:
        groups = self.meters.groupby("asset")
        return {name: (day_numbers(x["date"]), x["meter"].to_numpy()) for name, x in groups}

    def find(self, name: object) -> str | None:
        """Give the asset that has this name, or whose name begins it, as in "P1 2024-03-01"."""
        text = str(name)
        cuts = [len(text), *(at for at in range(len(text) - 1, 0, -1) if not text[at].isalnum())]
        return next(filter(None, (self._names.get(key_of(text[:at])) for at in cuts)), None)

    def used(self, asset: str, days: ArrayLike) -> np.ndarray:
        """Give an asset's running total of use on some `day_numbers`.

        It runs straight between meter readings, and at the asset's pace beyond them.
        """
        days, pace = np.asarray(days, dtype=float), self.assets.at[asset, "per_day"]
        known, meter = self._readings.get(asset, (np.zeros(1), np.zeros(1)))
        return np.interp(days, known, meter) + pace * (days - days.clip(known[0], known[-1]))
