"""A table's readings as sizes of a defect."""

import numpy as np
import pandas as pd

from bayescbm.data.source import numbers, refuse
from bayescbm.errors import DataError
from bayescbm.models.degradation.conditions import THRESHOLD

_REACH = 4  # readings on each side that smooth one


def require_sizes(table: pd.DataFrame, measure: str, exact_start: bool) -> None:
    """Refuse a unit that never shows a defect. Noise may take single readings below 0."""
    if measure not in table:
        return
    values = numbers(table, measure, blanks=True)
    if not (values <= 0).any():
        return
    largest = pd.Series(values).groupby(table["unit"].to_numpy()).transform("max").to_numpy()
    at_start = (table["time"] == 0).to_numpy()
    unlike_noise = (largest <= 0) | (at_start & ((values == 0) | exact_start))
    refuse(
        table,
        unlike_noise & (values <= 0),
        measure,
        "a defect must have a size above 0 to grow",
        "Leave the reading blank where no defect was found.",
    )


def require_critical(own: np.ndarray, largest: float) -> None:
    """Refuse a unit's own threshold that no crack could reach."""
    if (bad := own[(own <= 0) | (own > largest)]).size:
        raise DataError(
            f"A unit has a {THRESHOLD!r} of {bad[0]:g}, and a critical size must lie above 0, and "
            "within any geometry. Check its units."
        )


def smoothed(times: np.ndarray, values: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """Give a positive curve near the true sizes, by straight lines through nearby readings.

    Noise is carried into the level along the slope at this curve. The slope at each reading itself
    would give most weight to the readings that err in one direction.
    """
    if not len(values):
        return values
    sizes = np.bincount(owners)[owners]
    sums = np.zeros((5, len(values)))
    for shift in range(-_REACH, _REACH + 1):
        near = np.clip(np.arange(len(values)) + shift, 0, len(values) - 1)
        weight = (owners[near] == owners) * np.maximum(
            1 - abs(shift) / (1 + np.minimum(sizes / 6, _REACH)), 0
        )
        weight *= near == np.arange(len(values)) + shift
        gap, value = times[near] - times, values[near]
        sums += weight * np.array([np.ones_like(gap), gap, gap**2, value, gap * value])
    total, first, second, level, tilt = sums
    bend = total * second - first**2
    line = np.divide(second * level - first * tilt, bend, out=values.copy(), where=bend > 0)
    # Where the curve bends sharply a line misses by more than the noise does, and the reading wins.
    noise = pd.Series(np.abs(line - values)).groupby(owners).transform("median").to_numpy()
    smooth = values + np.clip(line - values, -4 * noise, 4 * noise)
    least = pd.Series(np.where(values > 0, values, np.nan)).groupby(owners).transform("min")
    return np.fmax(smooth, np.fmax(0.5 * least.to_numpy(), noise))
