"""Dense readings, summarised by a few of themselves.

Readings are chosen, and not averaged, so that the model's noise stays that of one reading, as the
forecasts and the inspection policies take it to be. Closely spaced readings add little to what
their neighbours say of the wear, and cost as much.
"""

import math

import numpy as np
import pandas as pd

from bayescbm.caveats import Caveat
from bayescbm.models.degradation.screening import Signal
from bayescbm.support.text import counted

_LATEST = 0.15  # of the room goes to the last readings, which tell the level now
_JUMP, _MOST_JUMPS = 5.0, 20  # in robust standard deviations of a unit's steps
_BASE_GAPS = 50


def summarised(
    table: pd.DataFrame, signal: Signal, most: float
) -> tuple[pd.DataFrame, list[Caveat]]:
    """Leave each unit about `most` readings or fewer, and say so if that leaves any out."""
    if signal.measure not in table or len(table) <= most:
        return table, []
    if table["unit"].value_counts().max() <= most:
        return table, []
    spare, read, units = np.zeros(len(table), dtype=bool), signal.values(table), 0
    serviced = table["serviced"].eq(1).to_numpy() if "serviced" in table else spare.copy()
    for _, rows, ages, values in signal.units(table):
        if len(rows) > most:
            turns = _jumps(values) | serviced[rows[:-1]]
            if (end := signal.own(table, rows).end) is not None:
                turns |= np.diff(np.maximum.accumulate(read[rows] >= end))
            kept = _evenly(ages, int(most)) | np.append(turns, False) | np.append(False, turns)
            spare[rows[~kept]], units = True, units + 1
    if not spare.any():
        return table, []
    total = int((~np.isnan(read)).sum())
    note = Caveat(
        "precision",
        f"The dense readings of {counted(units, 'unit')} were summarised: {total - spare.sum():,} "
        f"of {total:,} readings are used. They are evenly spread in age, with the latest, and "
        "those on both sides of each jump, service and crossing of the limit.",
        "If the readings are very noisy, average them by the hour or the day first.",
    )
    rest = table.assign(**{signal.measure: table[signal.measure].mask(spare)})
    return rest[~spare | bool(signal.covariates)], [note]  # a row may tell of a load too


def _evenly(ages: np.ndarray, most: int) -> np.ndarray:
    """Mark the first reading in each span of age, and the latest ones.

    The spans double as a unit ages, so that an update keeps what the last fit kept, or half of it.
    """
    latest = math.ceil(_LATEST * most)
    span = 1
    step = float(np.median(np.diff(ages[:_BASE_GAPS]))) or ages[-1] / len(ages)
    while True:
        kept = np.diff(np.rint((ages - ages[0]) / step) // span, prepend=-1) > 0
        if kept.sum() <= most - latest:
            kept[-latest:] = True
            return kept
        span *= 2


def _jumps(values: np.ndarray) -> np.ndarray:
    """Mark the largest of the steps that stand out from a unit's others."""
    sizes = np.abs(np.diff(values) - np.median(np.diff(values)))
    usual = 1.4826 * np.median(sizes) or sizes.std()  # a coarse gauge mostly stands still
    return (sizes > _JUMP * usual) & (sizes >= np.sort(sizes)[-_MOST_JUMPS])
