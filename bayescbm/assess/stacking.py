"""Weights for models: by their forecasts of held-out units (stacking), or by their evidence."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy import optimize, special

from bayescbm.assess.backtest import SHARES
from bayescbm.inference.fit import Fit

_SHRINKAGE = (
    0.1  # toward equal weights: a Dirichlet prior, worth this much of a unit for each model
)
_FURTHEST = 10  # longest lives. A forecast of "never" would have no finite score.
_CASE = ["unit", "fraction", "age", "truth"]
_POINTS = [f"point_{at}" for at in range(len(SHARES))]


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Each `model`'s quantiles of remaining life, for the same cases in the same order."""

    table: pd.DataFrame

    @classmethod
    def of(cls, predictions: Mapping[str, pd.DataFrame]) -> Self:
        """Keep the cases that every model could forecast."""
        parts = []
        for name, rows in predictions.items():
            points = pd.DataFrame(np.stack(list(rows["points"])), rows.index, _POINTS)
            parts.append(rows[_CASE].assign(model=name, key=rows["unit"].map(str)).join(points))
        table = pd.concat(parts, ignore_index=True)
        shared = table.groupby(["key", "fraction"])["model"].transform("size") == len(parts)
        table = table[shared].sort_values(["fraction", "key"], kind="stable", ignore_index=True)
        furthest = _FURTHEST * (table["age"] + table["truth"]).max()
        table[_POINTS] = table[_POINTS].clip(upper=furthest)
        return cls(table.drop(columns="key"))

    @cached_property
    def names(self) -> list[str]:
        """The models, in the order of every array of weights."""
        return list(self.table["model"].unique())

    @cached_property
    def cases(self) -> pd.DataFrame:
        """The `unit`, `fraction`, `age` and `truth` of each forecast."""
        return self.table[_CASE].iloc[:: len(self.names)].reset_index(drop=True)

    def crps(self, weights: np.ndarray) -> np.ndarray:
        """Score the mixture on each case: E|X - truth| - E|X - X'| / 2."""
        misses, gaps = self._distances
        return misses @ weights - gaps @ weights @ weights / 2

    def stacked(self) -> np.ndarray:
        """Give the weights whose mixture scores best. Each fraction of life counts alike."""
        size = len(self.names)
        alone = pd.DataFrame(np.transpose([self.crps(x) for x in np.eye(size)]))
        usual = alone.groupby(self.cases["fraction"]).transform("mean").median(axis=1).to_numpy()
        worth = self.cases["unit"].nunique() / len(usual) / np.maximum(usual, 1e-300)

        def loss(logits: np.ndarray) -> float:
            logs = special.log_softmax(logits)
            return float(worth @ self.crps(np.exp(logs)) - _SHRINKAGE * logs.sum())

        return special.softmax(optimize.minimize(loss, np.zeros(size), method="BFGS").x)

    def predictions(self, weights: np.ndarray) -> pd.DataFrame:
        """Give the mixture's forecasts, as `Backtest.predictions` has them."""
        found = []
        for points in self._points:
            times = np.unique(points)
            failed = weights @ [np.interp(times, x, SHARES, left=0, right=1) for x in points]
            found.append(np.interp([0.05, 0.5, 0.95], failed, times))
        lower, median, upper = np.transpose(found)
        return self.cases.assign(lower=lower, median=median, upper=upper, crps=self.crps(weights))

    @cached_property
    def _points(self) -> np.ndarray:
        return self.table[_POINTS].to_numpy().reshape(-1, len(self.names), len(SHARES))

    @cached_property
    def _distances(self) -> tuple[np.ndarray, np.ndarray]:
        misses = np.abs(self._points - self.cases["truth"].to_numpy()[:, None, None]).mean(axis=2)
        gaps = [np.abs(x[:, None, :, None] - x[:, None]).mean(axis=(2, 3)) for x in self._points]
        return misses, np.array(gaps)


def by_evidence(fits: Sequence[Fit]) -> tuple[np.ndarray, str]:
    """Weight fits by how likely their priors made the records, and say so in words.

    Evidence compares only models that explain the same records, so each set of those keeps its
    equal share, and divides that.
    """
    weights, weighed = np.full(len(fits), 1 / len(fits)), 0
    explained = pd.Series([None if x.records.empty else x.model.evidence(x.records) for x in fits])
    for rows in explained.groupby(explained).indices.values():
        if len(rows) > 1:
            found = {
                at: (x := fits[at]).model.log_evidence(x.records, x.posterior, x.seed)
                for at in rows
            }
            known = {at: x for at, x in found.items() if x is not None and not np.isnan(x)}
            if len(known) > 1 and max(known.values()) > -np.inf:
                weights[list(known)] *= len(known) * special.softmax(list(known.values()))
                weighed = max(weighed, len(known))
    if not weighed:
        return weights, "They have equal weights."
    whose = "They" if weighed == len(fits) else "Those that explain the same records"
    return (
        weights,
        f"{whose} are weighted by how likely their priors made the data, survivors included.",
    )
