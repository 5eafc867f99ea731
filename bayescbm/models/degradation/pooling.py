"""Partial pooling: each group's clock runs at its own `speed`, which is lognormal about 1.

A group's diffusion goes by its speed to the power `scatter_power`, which a clock alone would put at
a half. It is learnt, so that the scatter of a site's readings cannot overrule their pace.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from bayescbm import prior
from bayescbm.data.readings import label_keys
from bayescbm.inference.description import Belief
from bayescbm.inference.graph import Graph, Tensor
from bayescbm.models import groups
from bayescbm.models.degradation.checks import Values
from bayescbm.models.degradation.histories import Histories
from bayescbm.models.degradation.kernels.convention import UPPER

DEFAULT_PRIORS: dict[str, Belief] = {
    "speed_spread": prior.Gamma(2.0, 4.0),
    "scatter_power": prior.Normal(0.5, 0.5),
}


def inputs(histories: Histories, by: str) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Give what `write` takes, and the labels of the groups."""
    labels = pd.Series(histories.groups, dtype=object).infer_objects()
    group, names = groups.groups(pd.DataFrame({by: labels}), by)
    own, precision = _guide(histories, group, len(names))
    every = np.append(group, group[histories.entry > 0])
    return {"group_of": every, "guide_log_speed": own, "guide_precision": precision}, names


def _guide(histories: Histories, group: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Sketch each group's log speed, and its precision. They only choose the sampler's axes."""
    pace, (first, last) = 1 / histories.units[:, UPPER].clip(1e-300), histories.ends
    if (histories.sizes > 1).sum() > np.count_nonzero(pace):
        (lengths, rises), pace = (last - first).T, np.zeros(len(pace))
        pace[histories.sizes > 0] = np.abs(rises) / np.where(lengths > 0, lengths, np.inf)
    logs, group = np.log(pace[pace > 0]), group[pace > 0]
    sizes = np.bincount(group, minlength=count)
    means = np.bincount(group, logs, count) / np.maximum(sizes, 1)
    within = (np.sum((logs - means[group]) ** 2) + 0.1) / (len(logs) - np.count_nonzero(sizes) + 1)
    centre = means[sizes > 0].mean() if sizes.any() else 0.0
    # Rounded, so that the order of the units changes no draw.
    return (means - centre).round(6), (sizes / within).round(3)


def write(graph: Graph, spread: Tensor) -> Tensor:
    """Add the groups' speeds to a graph, and give the log of each unit's."""
    data = graph.data
    logs = groups.pooled("speed", 0.0, spread, data["guide_log_speed"], data["guide_precision"])
    pm.Deterministic("speed", pt.exp(logs), dims="group")
    return logs[data["group_of"]]


def in_latent_graph(histories: Histories, by: str, theta: dict[str, Tensor]) -> Tensor:
    """Do as `write`, in the plain form that a reader would expect."""
    labels = pd.Series(["new"] if histories.groups is None else histories.groups).infer_objects()
    group, names = groups.groups(pd.DataFrame({by: labels}), by)
    pm.modelcontext(None).add_coords({"group": names})
    return pt.log(pm.LogNormal("speed", 0.0, theta["speed_spread"], dims="group"))[group]


def with_unseen_group(posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    """Draw one further group for each draw."""
    spread = posterior["speed_spread"]
    return posterior.assign(unseen_speed=np.exp(spread * rng.normal(size=spread.shape)))


def log_speeds(posterior: xr.Dataset, keys: Iterable[str]) -> np.ndarray:
    """Give some groups' log speeds as (chain, draw, group). A blank is the one of `fit.life()`."""
    keys, spread = list(keys), posterior["speed_spread"].to_numpy()

    def of(key: str, at: int) -> np.ndarray:
        if at >= 0 or not key:
            return np.log(posterior["speed"][..., at] if key else posterior["unseen_speed"])
        return spread * groups.scores_of(key, posterior)[0]

    return np.stack(list(map(of, keys, groups.positions_of(posterior, keys))), axis=-1)


def medians(posterior: xr.Dataset) -> Values:
    """Give each group's median speed, under the name that it has in a summary."""
    if "speed" not in posterior or "group" not in posterior.coords:
        return {}
    speeds = np.median(posterior["speed"], axis=(0, 1))
    keys = label_keys(posterior["group"].to_numpy().tolist())
    return {f"speed[{key}]": float(x) for key, x in zip(keys, speeds, strict=True)}


def of_units(histories: Histories, values: Values) -> np.ndarray:
    """Give each unit's log speed at these values."""
    if histories.groups is None:
        return np.zeros(len(histories.units))
    return np.log([values[f"speed[{key}]"] for key in label_keys(list(histories.groups))])
