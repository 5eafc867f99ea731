"""The draws of one posterior, turned into those under other priors."""

import math
from collections.abc import Callable, Mapping
from typing import Protocol

import numpy as np
import pandas as pd
import xarray as xr

from bayescbm.inference.description import Description, prior_distributions
from bayescbm.inference.diagnostics import Diagnostics
from bayescbm.inference.loo import smoothed_weights
from bayescbm.support import progress

# Stricter than for LOO: the differences sought are small, so the weights must be very even.
_MOST_PARETO_K = 0.5
_LEAST_EFFICIENCY = 0.3


class Advice(Protocol):
    """What a fit asks of a decision, to compare it with another."""

    @property
    def best(self) -> Mapping[str, float]: ...
    @property
    def expected(self) -> float: ...
    @property
    def draws(self) -> xr.DataArray: ...
    @property
    def objective(self) -> str: ...
    @property
    def advice(self) -> str: ...
    def at(self, **options: float) -> xr.DataArray: ...
    def score(self, values: xr.DataArray) -> float: ...
    def gain(self, option: xr.DataArray, baseline: xr.DataArray) -> xr.DataArray: ...


class Sampled(Protocol):
    """What a table of sensitivity asks of a fit."""

    @property
    def model(self) -> Description: ...
    @property
    def posterior(self) -> xr.Dataset: ...
    @property
    def diagnostics(self) -> Diagnostics: ...


def sensitivity_table[F: Sampled](
    fits: Mapping[str, F], decide: Callable[[F], Advice] | None
) -> pd.DataFrame:
    """Set fits under other priors beside the one that is "as stated"."""
    stated, rows = decide(fits["as stated"]) if decide else None, {}
    for label, fit in fits.items():
        row: dict[str, float] = {}
        if decide and stated:
            with progress.part(0.35 * (label != "as stated")):
                advice = stated if label == "as stated" else decide(fit)
            row = {f"best {option}": value for option, value in advice.best.items()}
            row |= {"expected": advice.expected, "regret": regret(stated, advice)}
        for name in fit.model.priors():
            row[f"median {name}"] = float(fit.posterior[fit.model.variable(name)].median())
        rows[label] = row | {"checks passed": fit.diagnostics.ok}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("priors")


def regret(kept: Advice, better: Advice) -> float:
    """Give what keeping to one decision would lose, by the lights of another."""
    try:
        outcome = xr.DataArray(better.score(better.at(**kept.best)))
    except ValueError:  # the best kind of policy has changed, and has other options
        return math.nan
    return max(float(better.gain(xr.DataArray(better.score(better.draws)), outcome)), 0.0)


def reweighted(posterior: xr.Dataset, old: Description, new: Description) -> xr.Dataset | None:
    """Give the draws under the `new` priors, if reweighting them is reliable."""
    log_ratio = np.zeros(posterior.sizes["chain"] * posterior.sizes["draw"])
    before = prior_distributions(old)
    for name, law in prior_distributions(new).items():
        draws = posterior[new.variable(name)].to_numpy().ravel()
        log_ratio += law.logpdf(draws)
        log_ratio -= before[name].logpdf(draws)
    if not np.isfinite(log_ratio).all() or log_ratio.size < 100:
        return None
    log_weights, k = smoothed_weights(log_ratio)
    weights = np.exp(log_weights)
    even = k < _MOST_PARETO_K and 1 / (weights @ weights) > _LEAST_EFFICIENCY * weights.size
    return _resampled(posterior, weights) if even else None


def _resampled(posterior: xr.Dataset, weights: np.ndarray) -> xr.Dataset:
    """Resample systematically in order of weight, which adds the least noise."""
    order = np.argsort(weights)
    steps = (np.arange(weights.size) + 0.5) / weights.size
    chosen = np.sort(order[np.searchsorted(np.cumsum(weights[order]) / weights.sum(), steps)])
    values = {}
    for name, variable in posterior.data_vars.items():
        draws = variable.to_numpy()
        drawn = variable.dims[:2] == ("chain", "draw")
        flat = draws.reshape(weights.size, *draws.shape[2:])[chosen] if drawn else draws
        values[name] = flat.reshape(draws.shape)
    return posterior.copy(data=values)
