"""The forecasts that planners make from the history of demand alone."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayescbm.data.source import copy_of, numbers, refuse, require
from bayescbm.support import checks

# Syntetos, Boylan and Croston's cut-offs. The second is for the *squared* coefficient of variation.
_ADI, _CV_SQUARED = 1.32, 0.49
_CLASSES = (("smooth", "erratic"), ("intermittent", "lumpy"))
_COLUMNS = ["periods", "smoothing", "croston", "sba", "adi", "cv_squared", "pattern"]


def demand_baselines(demand: pd.DataFrame | ArrayLike, *, alpha: float = 0.1) -> pd.DataFrame:
    """Forecast each part's demand per period in three classical ways, and classify its pattern.

    A blank period is missing, not zero: it is passed over.

    Parameters
    ----------
    demand : DataFrame or 1-D array
        `part`, `period` and `demand`, as from `read_demand`. Or one part's demand, in order.
    alpha : float
        The smoothing constant. Each smoothed series starts at its first value.

    Returns
    -------
    DataFrame
        For each part: the `periods` with a record; the forecasts by exponential `smoothing`, by
        `croston`'s method and with the Syntetos-Boylan correction (`sba`); the periods for each
        one with demand (`adi`); the squared coefficient of variation of those demands
        (`cv_squared`); and the `pattern`: smooth, erratic, intermittent, lumpy, or no demand.

    Notes
    -----
    A pattern is intermittent if `adi` is over 1.32, erratic if `cv_squared` is over 0.49, and lumpy
    if both.
    """
    checks.probability("alpha", alpha)
    table = demand if isinstance(demand, pd.DataFrame) else pd.DataFrame({"demand": demand})
    table = copy_of(table, "demand")
    require(table, "demand", "the quantity used in each period")
    table["demand"] = numbers(table, "demand", blanks=True)
    refuse(table, table["demand"] < 0, "demand", "demand cannot be negative", "Correct it.")
    if "period" in table and table["period"].dtype.kind != "O":
        table = table.sort_values("period", kind="stable")  # text is taken in the order given
    parts = table["part"] if "part" in table else np.zeros(len(table), dtype=int)
    series = table["demand"].groupby(parts, dropna=False)
    rows = {part: _summary(history.dropna().to_numpy(), alpha) for part, history in series}
    return pd.DataFrame.from_dict(rows, orient="index", columns=_COLUMNS).rename_axis("part")


def _summary(history: np.ndarray, alpha: float) -> tuple:
    at = np.flatnonzero(history)
    if not at.size:
        nothing = 0.0 if history.size else np.nan
        return history.size, nothing, nothing, nothing, np.nan, np.nan, "no demand"
    sizes, gaps = history[at], np.diff(at, prepend=-1)
    croston = _smoothed(sizes, alpha) / _smoothed(gaps, alpha)
    adi = history.size / at.size
    variation = sizes.var(ddof=1) / sizes.mean() ** 2 if at.size > 1 else 0.0
    pattern = _CLASSES[int(adi > _ADI)][int(variation > _CV_SQUARED)]
    forecasts = _smoothed(history, alpha), croston, (1 - alpha / 2) * croston
    return history.size, *forecasts, adi, variation, pattern


def _smoothed(values: np.ndarray, alpha: float) -> float:
    weights = alpha * (1 - alpha) ** np.arange(len(values))[::-1]
    weights[0] /= alpha
    return float(weights @ values)
