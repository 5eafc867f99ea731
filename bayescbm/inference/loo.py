"""Leave-one-out cross-validation, by Pareto-smoothed importance sampling."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from scipy.special import logsumexp

from bayescbm.support.libraries import expect, private_interface
from bayescbm.support.text import counted

MOST_PARETO_K = 0.7
_LEAST_DRAWS = 25


@dataclass(frozen=True, eq=False)
class Loo:
    """How well a fit predicts each record when that record is left out.

    Attributes
    ----------
    pointwise : DataFrame
        For each record: `elpd` for one unit, `pareto_k`, and the `count` of units.
    """

    pointwise: pd.DataFrame

    @classmethod
    def of(cls, terms: np.ndarray, count: pd.Series) -> "Loo":
        """Score each record, from its log-likelihood under each draw."""
        scores = [leave_one_out(terms[at : at + 2000]) for at in range(0, len(terms), 2000)]
        elpd, k = np.concatenate(scores, axis=1)
        return cls(pd.DataFrame({"elpd": elpd, "pareto_k": k, "count": count}))

    @property
    def elpd(self) -> float:
        """The expected log predictive density. Higher is better."""
        return float(self.pointwise["elpd"] @ self.pointwise["count"])

    @property
    def se(self) -> float:
        """The standard error of `elpd`."""
        return standard_error(self.pointwise["elpd"], self.pointwise["count"])

    @property
    def unreliable(self) -> int:
        """The number of records with a Pareto k above 0.7, whose terms cannot be trusted."""
        return int((self.pointwise["pareto_k"] > MOST_PARETO_K).sum())

    def __repr__(self) -> str:
        return (
            f"LOO: elpd {self.elpd:.2f} with standard error {self.se:.2f}; "
            f"{self.unreliable} of {counted(len(self.pointwise), 'record')} unreliable."
        )


def smoothed_weights(log_ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give normalised log weights and Pareto k, with draws along the last axis."""
    ratios = np.atleast_2d(log_ratios)
    weights, k = ratios - logsumexp(ratios, axis=-1, keepdims=True), np.zeros(len(ratios))
    varies = np.ptp(ratios, axis=-1) > 1e-9
    if ratios.shape[-1] < _LEAST_DRAWS:
        k[varies] = np.inf  # too few to judge the tail by, so nothing is smoothed or trusted
    elif varies.any():
        _check_sign()
        with np.errstate(all="ignore"):
            weights[varies], k[varies] = array_stats.psislw(-ratios[varies])
    return weights.reshape(log_ratios.shape), k.reshape(log_ratios.shape[:-1])


@cache
def _check_sign() -> None:
    ratios = np.linspace(0, 1, 50)
    with private_interface("arviz-stats"):
        weights, _ = array_stats.psislw(-ratios)
        expect(np.allclose(np.diff(weights[:10]), ratios[1]), "psislw negates what it is given")


def leave_one_out(log_likelihood: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give each record's elpd and Pareto k, from an array of (record, draw)."""
    weights, k = smoothed_weights(-log_likelihood)
    return logsumexp(weights + log_likelihood, axis=-1), k


def standard_error(terms: pd.Series | np.ndarray, count: pd.Series) -> float:
    """Give the standard error of a sum of terms, each of which occurs `count` times."""
    return float(np.sqrt(count @ (terms - np.average(terms, weights=count)) ** 2))
