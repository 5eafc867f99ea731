"""Lives from a fitted proportional hazards model and its chain of readings."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from bayescbm.life.base import unit_ages
from bayescbm.life.hazards.markov import MarkovLife
from bayescbm.models.covariates import by_covariate
from bayescbm.models.hazards.chain import Banding, learnt_age_edges
from bayescbm.models.hazards.options import HazardOptions
from bayescbm.support import checks
from bayescbm.support.text import listed


def new_unit(
    model: HazardOptions, posterior: xr.Dataset, stated: Mapping[str, float]
) -> tuple[MarkovLife, np.ndarray]:
    """Give a new unit's life, and the readings of each (profile, state).

    Covariates that are not `stated` vary as they did among the fitted units when new.
    """
    names = model.covariates
    by_covariate("life", stated, names)
    changes = posterior["changes"].to_numpy() == 1
    given = np.array([name in stated for name in names], dtype=bool)
    values = np.array([checks.finite(name, stated.get(name, 0.0)) for name in names])
    profiles = np.where(given & ~changes, values, posterior["profile_readings"].to_numpy())
    first = posterior["new_unit"].to_numpy()
    first = np.concatenate([first, 0 * first[..., :1]], axis=-1)
    if (given & changes).any():
        if missing := [name for name, x in zip(names, changes & ~given, strict=True) if x]:
            raise ValueError(f"Readings move together, so state {listed(missing)} too.")
        first[..., -1] = first.sum(axis=-1)
        first[..., :-1] = 0.0
    if (given | changes).all():
        profiles, first = profiles[:1], first.sum(axis=-2, keepdims=True)
    start = np.where(changes, values, profiles[0])
    life = _life(
        model,
        posterior,
        xr.DataArray(profiles, dims=("profile", "covariate")),
        xr.DataArray(start, dims="covariate"),
        first=(("chain", "draw", "profile", "state"), first),
        age=0.0,
    )
    states = np.vstack([posterior["band_readings"].to_numpy(), start]) * changes
    return life, profiles[:, None] + states


def from_readings(
    model: HazardOptions,
    posterior: xr.Dataset,
    units: pd.DataFrame,
    values: np.ndarray,
    read_at: np.ndarray,
) -> tuple[MarkovLife, np.ndarray, xr.DataArray]:
    """Give each unit's life from its latest readings, those of its states, and its age now."""
    now = unit_ages(units)
    readings = xr.DataArray(values, now.coords, ("unit", "covariate"))
    fixed = readings.where(xr.DataArray(posterior["changes"].to_numpy() == 0, dims="covariate"), 0)
    bands = posterior.sizes["band"]
    start = now.copy(data=read_at) if bands > 1 else now
    first = (("profile", "state"), np.eye(bands + 1)[-1:])
    life = _life(model, posterior, fixed.expand_dims("profile"), readings, first=first, age=start)
    changes = posterior["changes"].to_numpy()
    moved = fixed.to_numpy()[:, None] + posterior["band_readings"].to_numpy() * changes
    return life, np.concatenate([moved, values[:, None]], axis=1)[:, None], now


def _life(
    model: HazardOptions,
    posterior: xr.Dataset,
    fixed: xr.DataArray,
    own: xr.DataArray,
    **start: object,
) -> MarkovLife:
    age, centres, _ = model.anchor
    draws = posterior.reset_coords()
    coefficients, changes = draws["coefficients"], draws["changes"]
    level = np.log(draws["typical_hazard"] * age / draws["shape"])
    centred = fixed - xr.DataArray(np.array(centres, dtype=float), dims="covariate")
    band = Banding.of(posterior, model.bands if changes.any() else None)(np.atleast_2d(own))
    return MarkovLife(
        model.interval if model.interval and changes.any() else math.inf,
        age,
        learnt_age_edges(posterior, model.age_bands),
        shape=draws["shape"],
        levels=level + coefficients.dot(centred, "covariate"),
        bands=coefficients.dot(draws["band_readings"] * changes, "covariate"),
        own=coefficients.dot(own * changes, "covariate"),
        own_band=(own.dims[:-1], band.reshape(own.shape[:-1])),
        transitions=draws["transitions"],
        **start,
    )
