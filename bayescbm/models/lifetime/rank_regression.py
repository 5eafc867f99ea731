"""Rank regression, the classical cross-check of a Weibull fit."""

from typing import Literal

import numpy as np
import pandas as pd

from bayescbm.data.lives import bounds, censor_zero_failures, check_lives
from bayescbm.data.source import refuse
from bayescbm.errors import DataError
from bayescbm.support import checks, limits

# The share failed at rank i of n is (i - a) / (n + b).
_OFFSETS = {"kaplan-meier": (0.0, 0.0), "mean": (0.0, 1.0), "median": (0.3, 0.4)}


def rank_regression(
    lives: pd.DataFrame, estimator: Literal["kaplan-meier", "mean", "median"] = "median"
) -> dict[str, float]:
    """Fit a straight line on Weibull paper (Letot and others, equations 5 to 7).

    Suspensions move the ranks by Johnson's adjustment.

    Parameters
    ----------
    lives : DataFrame
        Failures and suspensions, without late entry or intervals.
    estimator : {"median", "mean", "kaplan-meier"}
        The share failed at rank i of n: (i - 0.3) / (n + 0.4), i / (n + 1), or i / n. The last
        puts a final failure at 100%, off the paper, so that point is not used.

    Returns
    -------
    dict
        `shape` and `scale`.
    """
    checks.one_of("estimator", estimator, _OFFSETS)
    table = censor_zero_failures(check_lives(lives), None)
    rows = bounds(table)
    remedy = "Use Weibull().mle, which can use this row."
    refuse(table, rows.entry > 0, "entry", "ranks cannot allow for late entry", remedy)
    inexact = rows.failed & (rows.lower < rows.upper)
    refuse(table, inexact, "upper", "a failure within an interval has no rank", remedy)
    rows = rows.take(np.lexsort((~rows.failed, rows.lower)))
    total, counts = rows.weight.sum(), rows.weight[rows.failed].astype(np.int64)
    checks.whole("The number of failures", int(counts.sum()), 0, limits.ROWS)
    suspended_before = np.repeat(np.cumsum(rows.weight * ~rows.failed)[rows.failed], counts)
    at_risk = total - suspended_before - np.arange(counts.sum())
    if estimator == "kaplan-meier":
        share = 1 - np.cumprod(1 - 1 / at_risk)
    else:
        rank = (total + 1) * (1 - np.cumprod(at_risk / (at_risk + 1)))
        share = (rank - _OFFSETS[estimator][0]) / (total + _OFFSETS[estimator][1])
    log_age = np.log(np.repeat(rows.lower[rows.failed], counts))[share < 1]
    if np.unique(log_age).size < 2:
        raise DataError("Rank regression needs failures at two or more ages. Use Weibull().fit.")
    slope, intercept = np.polyfit(log_age, np.log(-np.log1p(-share[share < 1])), 1)
    return {"shape": float(slope), "scale": float(np.exp(-intercept / slope))}
