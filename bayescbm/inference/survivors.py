"""Whether units that a fit does not hold would, by having survived, move it."""

from collections import Counter

import numpy as np
import pandas as pd
from scipy import special, stats

from bayescbm.caveats import Caveat
from bayescbm.data.readings import label_keys
from bayescbm.data.records import Records
from bayescbm.data.source import numbers
from bayescbm.life.base import DRAWS, Life, unit_ages

_MUCH = 0.5  # of a posterior standard deviation


def unrecorded(units: pd.DataFrame, records: Records) -> pd.DataFrame:
    """Give the units that are older than the records know, with the known age as their `entry`."""
    ages, lives = units["time"].to_numpy(dtype=float), records.lives
    running = lives[lives["failed"] == 0] if "failed" in lives else lives
    named = [x[["unit", "time"]] for x in (running, records.readings) if "unit" in x and len(x)]
    known = np.zeros(len(units))
    if named:
        seen = pd.concat(named)
        latest = seen["time"].groupby(label_keys(seen["unit"])).max()
        known = latest.reindex(label_keys(units["unit"])).fillna(0.0).to_numpy(copy=True)
    # Under another name, or none, a unit is known by its very age.
    spare = Counter(running["time"])
    for row in np.flatnonzero(known == 0):
        if spare[ages[row]] > 0:
            spare[ages[row]], known[row] = spare[ages[row]] - 1, ages[row]
    return units.assign(entry=known)[known < ages]


def caveats(when_new: Life, units: pd.DataFrame, draws: dict[str, np.ndarray]) -> list[Caveat]:
    """Name the parameters that weighting the draws by these units' survival would move much."""
    now = unit_ages(units)
    counts = np.nan_to_num(numbers(units, "count", blanks=True), nan=1.0) if "count" in units else 1
    survival = when_new.survival(now) / when_new.survival(now.copy(data=units["entry"])).clip(
        1e-300
    )
    terms = np.log(survival.clip(1e-300).transpose(*DRAWS, ...).to_numpy()) * counts
    weights = special.softmax(terms.sum(axis=-1).ravel())

    def shift(values: np.ndarray) -> float:
        return weights @ special.ndtri((stats.rankdata(values) - 0.5) / values.size)

    if not (moved := [name for name, x in draws.items() if abs(shift(x.ravel())) > _MUCH]):
        return []
    return [
        Caveat(
            "survivors",
            "The fit does not know how long these units have run, and that would move "
            f"{', '.join(moved[:5])}: their risks are likely too high.",
            "If they were not picked for being old, add them to the fit as running, with update.",
        )
    ]
