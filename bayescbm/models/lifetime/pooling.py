"""Partial pooling: each group's log shape and log scale are normal about typical values."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from bayescbm.data.lives import Bounds
from bayescbm.data.readings import label_keys
from bayescbm.data.source import require
from bayescbm.inference.graph import Graph, Tensor
from bayescbm.models.groups import groups as groups
from bayescbm.models.groups import pooled, positions_of, require_seen, scores_of
from bayescbm.models.groups import unseen_groups as unseen_groups

_SLOPES = np.linspace(np.log(0.2), np.log(20), 47)


def guide(rows: Bounds, group: np.ndarray, count: int) -> dict[str, np.ndarray]:
    """Sketch what each group's own records say, as if its lives were Weibull.

    The sketch only chooses the sampler's coordinates (see `pooled`), so it may be rough.
    """
    time = np.where(rows.failed, (rows.lower + rows.upper) / 2, rows.lower)
    longest = np.full(count, 1e-300)
    np.maximum.at(longest, group, time)
    with np.errstate(divide="ignore"):
        log_end, log_entry = (np.log(age / longest[group]) for age in (time, rows.entry))
    failures = np.bincount(group, rows.weight * rows.failed, count)
    log_ages = np.bincount(group, rows.weight * np.where(rows.failed, log_end, 0), count)

    def log_exposure(slope: np.ndarray | float) -> np.ndarray:
        exposure = rows.weight * (np.exp(slope * log_end) - np.exp(slope * log_entry))
        return np.log(np.maximum(np.bincount(group, exposure, count), 1e-12))

    exposures = np.array([log_exposure(slope) for slope in np.exp(_SLOPES)]).T
    profile = failures[:, None] * (_SLOPES - exposures) + np.outer(log_ages, np.exp(_SLOPES))
    profile -= 0.5 * (_SLOPES - np.log(2)) ** 2  # keeps a group with few failures finite
    weight = np.exp(profile - profile.max(axis=1, keepdims=True))
    weight /= weight.sum(axis=1, keepdims=True)
    centre = weight @ _SLOPES
    variance = np.maximum(weight @ _SLOPES**2 - centre**2, 0.5 / (failures + 1))
    slope = np.exp(centre)
    here, above = (log_exposure(slope[group] * factor) for factor in (1.0, 1.01))
    tilt = (above - here) / (0.01 * slope)
    return {
        "guide_log_slope": centre,
        "guide_slope_precision": np.maximum(1 / variance - 1, 0),
        "guide_failures": failures,
        # At a given slope, the best log scale is about guide_offset + guide_level / slope.
        "guide_offset": np.log(longest) + tilt,
        "guide_level": here - tilt * slope - np.log(np.maximum(failures, 1)),
    }


def group_parameters(
    graph: Graph,
    typical_shape: Tensor,
    typical_log_scale: Tensor,
    factor: float,
    power: float,
    shape_varies: bool,
    shift: Callable[[Tensor], Tensor],
) -> tuple[Tensor, Tensor]:
    """Give each group's shape and log scale. Its Weibull slope is ``factor * shape ** power``.

    `shift` gives what each group's shape and usual stress add to the log length of its lives.
    """
    data = graph.data
    if shape_varies:
        own = (data["guide_log_slope"] - np.log(factor)) / power
        spread = graph.parameter("shape_spread")
        precision = data["guide_slope_precision"]
        shape = pt.exp(pooled("shape", pt.log(typical_shape), spread, own, precision))
    else:
        shape = typical_shape * pt.ones_like(data["guide_failures"])
    slope = factor * shape**power
    own = data["guide_offset"] + data["guide_level"] / slope - shift(shape)
    spread, precision = graph.parameter("scale_spread"), data["guide_failures"] * slope**2
    log_scale = pooled("scale", typical_log_scale, spread, own, precision)
    pm.Deterministic("scale", pt.exp(log_scale), dims="group")
    return pm.Deterministic("shape", shape, dims="group"), log_scale


def with_unseen_group(posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    """Draw one further group for each draw. What it is like is unknown, not unit-to-unit noise."""
    unseen = {}
    for name in ("shape", "scale"):
        typical = posterior[f"typical_{name}"]
        spread = posterior.get(f"{name}_spread", 0.0)
        unseen[f"unseen_{name}"] = typical * np.exp(spread * rng.normal(size=typical.shape))
    return posterior.assign(unseen)


def select(posterior: xr.Dataset, group: object) -> xr.Dataset:
    """Give `shape` and `scale` for a group, a list of groups, or with None an unseen group."""
    if group is None:
        return xr.Dataset({name: posterior[f"unseen_{name}"] for name in ("shape", "scale")})
    given = np.asarray(group, dtype=object)
    wanted = np.atleast_1d(given).tolist()
    positions = require_seen(posterior, wanted)
    chosen = positions if given.ndim else positions[0]
    return posterior[["shape", "scale"]].isel(group=chosen, drop=True)


def for_units(posterior: xr.Dataset, units: pd.DataFrame, by: str) -> xr.Dataset:
    """Give `shape` and `scale` for each unit, whose group may be one not yet seen."""
    require(units, by, "the group of each unit")
    which, labels = pd.factorize(label_keys(units[by]))
    positions, arrays = positions_of(posterior, labels), {}
    # The first new group is the one behind `fit.life()`. Any other has a draw of its own.
    first, *others = sorted(labels[positions < 0]) or [None]
    scores = {label: scores_of(label, posterior) for label in others}
    for number, name in enumerate(("shape", "scale")):
        typical, seen = posterior[f"typical_{name}"].to_numpy(), posterior[name].to_numpy()
        spread = np.asarray(posterior.get(f"{name}_spread", 0.0))
        new = {label: typical * np.exp(spread * x[number]) for label, x in scores.items()}
        new[first] = posterior[f"unseen_{name}"].to_numpy()
        values = [
            new[x] if at < 0 else seen[..., at] for x, at in zip(labels, positions, strict=True)
        ]
        arrays[name] = (("chain", "draw", "unit"), np.stack(values, axis=-1)[..., which])
    coords = {"chain": posterior["chain"], "draw": posterior["draw"]}
    return xr.Dataset(arrays, coords | {"unit": units["unit"].to_numpy()})
