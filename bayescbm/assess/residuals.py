"""Cox-Snell residuals, which are unit exponential if the model is right."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from bayescbm.inference.fit import Fit, model_of
from bayescbm.models.hazards.model import WeibullPHM
from bayescbm.support.text import counted, number


@dataclass(frozen=True, eq=False, repr=False)
class CoxSnell:
    """The residual of each life, and a Kolmogorov-Smirnov test that allows for censoring.

    Attributes
    ----------
    residuals : DataFrame
        For each life: its `residual`, whether it `failed`, and its `count`. The residual of a
        life that did not fail is a lower bound.
    statistic, p_value : float
        The test against the unit exponential. The parameters were fitted to these same lives,
        so the p-value errs on the high side.
    curve : DataFrame
        The Kaplan-Meier `survival` of the residuals at each failure's `residual`, and the number
        then `at_risk`.
    """

    residuals: pd.DataFrame
    statistic: float
    p_value: float
    curve: pd.DataFrame

    def __repr__(self) -> str:
        verdict = "The model does not fit" if self.p_value < 0.05 else "That shows no misfit"
        failures = self.residuals["count"] @ self.residuals["failed"]
        weak = (
            ", though so few failures could hide one"
            if failures < 30 and self.p_value >= 0.05
            else ""
        )
        return (
            f"Cox-Snell residuals with {counted(failures, 'failure')}: Kolmogorov-Smirnov "
            f"D = {number(self.statistic)}, p = {number(self.p_value, 2)}. {verdict}{weak}."
        )


def cox_snell(fit: Fit) -> CoxSnell:
    """Check a fit by its Cox-Snell residuals: the hazard that each life ran up while watched.

    The hazard is the posterior mean on the log scale. A unit that was found failed gets the
    median of what its interval allows.

    Parameters
    ----------
    fit : Fit
        The fit of a `WeibullPHM` to lives with at least one failure.

    Returns
    -------
    CoxSnell

    Notes
    -----
    A Cox-Snell residual is the hazard that a life ran up while it was watched. If the model is
    right, the residuals are unit exponential, and censored where the lives are. The
    Kolmogorov-Smirnov test uses their Kaplan-Meier curve with Hall and Wellner's weights, and is
    the classical test when nothing is censored. The parameters come from the same lives, so the
    test rarely rejects a right model, and with few failures it misses wrong ones.
    """
    model = model_of(fit, WeibullPHM, "a WeibullPHM")
    tracks, hazard = model.fitted_tracks(fit.records), model.hazard(fit.posterior)
    lives = tracks.lives
    if not lives.weight[lives.failed].any():
        raise ValueError("Residuals can be checked only when some unit has failed.")
    survived, whole = (
        np.bincount(
            tracks.life, hazard.cumulative(tracks.start, end, tracks.readings), len(lives.time)
        )
        for end in (np.minimum(tracks.end, lives.lower[tracks.life]), tracks.end)
    )
    residual = survived - np.log1p(np.expm1(survived - whole) / 2)
    columns = {"residual": residual, "failed": lives.failed, "count": lives.weight.astype(int)}
    table = pd.DataFrame(columns, index=pd.Index(tracks.labels, name="unit"))
    return CoxSnell(table, *kolmogorov_smirnov(residual, lives.failed, lives.weight))


def kolmogorov_smirnov(
    residual: np.ndarray, failed: np.ndarray, weight: np.ndarray
) -> tuple[float, float, pd.DataFrame]:
    """Test censored values against the unit exponential, and give their Kaplan-Meier curve.

    Hall and Wellner's weights discount distances where few units remain. Without censoring they
    are all 1, which leaves the classical test.
    """
    used = (weight > 0) & ((residual > 0) | failed)
    values, at = np.unique(residual[used], return_inverse=True)
    failures = np.bincount(at, (weight * failed)[used])
    at_risk = np.cumsum(np.bincount(at, weight[used])[::-1])[::-1]
    size, survival = at_risk[0], np.cumprod(1 - failures / at_risk)
    before, expected = np.append(1.0, survival[:-1]), np.exp(-values.clip(max=600))
    # The variance is the one that the exponential implies, given the share not yet censored.
    variance = np.cumsum(np.diff(1 / expected, prepend=1.0) * size * before / at_risk)
    gap = np.maximum(abs(before - expected), abs(survival - expected))
    distance = (gap / (expected * (1 + variance))).max()
    curve = pd.DataFrame({"residual": values, "survival": survival, "at_risk": at_risk})
    p_value = float(stats.kstwo.sf(distance, int(size)))
    return float(distance), p_value, curve[failures > 0].reset_index(drop=True)
