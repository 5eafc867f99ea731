"""Which readings predict failure, and whether any of them do."""

import math

import numpy as np
import pandas as pd

from bayescbm.assess.comparison import compare
from bayescbm.inference.fit import Fit, model_of
from bayescbm.models.hazards.model import WeibullPHM, without_covariates
from bayescbm.support import checks


def rank_covariates(fit: Fit, *, matters: float = 1.2, mass: float = 0.9) -> pd.DataFrame:
    """Rank the covariates by the chance that each has an effect that matters.

    Effects are compared for one standard deviation of each covariate. Two readings that move
    together share their effect, so each can rank low although the pair matters.

    Parameters
    ----------
    fit : Fit
        The fit of a `WeibullPHM`.
    matters : float
        The least factor on the hazard, for one standard deviation, that is worth acting on.
    mass : float
        The probability in the interval from `lower` to `upper`.

    Returns
    -------
    DataFrame
        Best first. `chance` is the probability of an effect that matters, in the likelier
        direction. `hazard_ratio` is the median factor for one standard deviation, `spread`, with
        its interval. `coefficient` is the posterior mean for each unit of the reading.
    """
    model = model_of(fit, WeibullPHM, "a WeibullPHM")
    if checks.finite("matters", matters) <= 1:
        raise ValueError(f"matters is a factor, and must be above 1, not {matters!r}.")
    tail = (1 - checks.probability("mass", mass)) / 2
    if not model.covariates:
        raise ValueError("This model has no covariates to rank.")
    draws = fit.posterior["coefficients"].to_numpy().reshape(-1, len(model.covariates))
    effects, least = draws * model.anchor.spreads, math.log(matters)
    lower, median, upper = np.exp(np.quantile(effects, [tail, 0.5, 1 - tail], axis=0).clip(max=700))
    chance = np.maximum((effects > least).mean(axis=0), (effects < -least).mean(axis=0))
    columns = {"chance": chance, "hazard_ratio": median, "lower": lower, "upper": upper}
    columns |= {"spread": model.anchor.spreads, "coefficient": draws.mean(axis=0)}
    table = pd.DataFrame(columns, index=pd.Index(model.covariates, name="covariate"))
    return table.iloc[np.lexsort((-np.abs(effects.mean(axis=0)), -chance))]


def compare_with_weibull(fit: Fit) -> pd.DataFrame:
    """Ask whether the readings predict a left-out unit better than its age alone.

    Parameters
    ----------
    fit : Fit
        The fit of a `WeibullPHM`. A plain Weibull is fitted to the same spells of its lives.

    Returns
    -------
    DataFrame
        As from `bayescbm.compare`, with the rows "with readings" and "age alone".
    """
    model = model_of(fit, WeibullPHM, "a WeibullPHM")
    return compare({"with readings": fit.loo(), "age alone": without_covariates(model, fit).loo()})
