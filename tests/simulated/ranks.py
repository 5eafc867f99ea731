"""Simulation-based calibration: where each truth falls among its posterior draws."""

import warnings

import numpy as np
import pandas as pd
from scipy import stats

import bayescbm as cbm

KEPT = 199  # draws that each truth is ranked among


def ranks(case, seeds, *, draws=500, chains=2, model=None):
    """Give, for each seed and parameter, the truth's rank as a share from 0 to 1."""
    rows, model = [], model or case.model
    for seed in seeds:
        truth, lives, readings = case.draw(seed)
        with warnings.catch_warnings(action="ignore", category=cbm.FitWarning):
            fit = model.fit(lives, readings, seed=seed, draws=draws, chains=chains)
        row = {"divergent": fit.diagnostics.divergences > 0}
        jitter = np.random.default_rng([seed, 1])
        for name in model.priors():
            every = fit.posterior[model.variable(name)].to_numpy().ravel()
            kept = every[np.linspace(0, every.size - 1, KEPT).astype(int)]
            row[name] = ((kept < truth[name]).sum() + jitter.random()) / (KEPT + 1)
        rows.append(row)
    return pd.DataFrame(rows, index=list(seeds))


def verdict(table):
    """Give each parameter's coverage, and the p-value of its ranks being uniform."""
    rows = {}
    for name, share in table.drop(columns="divergent").items():
        distance = np.abs(2 * share - 1)  # uniform too, and sensitive to a wrong width
        p = min(stats.kstest(x, "uniform").pvalue for x in (share, distance))
        rows[name] = {
            "50%": (distance < 0.5).mean(),
            "90%": (distance < 0.9).mean(),
            "p": min(2 * p, 1),
        }
    return pd.DataFrame.from_dict(rows, orient="index")
