"""What every family does with `by=`: number the groups, pool them, and meet new ones."""

import hashlib
from collections.abc import Iterable

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from bayescbm.caveats import Caveat
from bayescbm.data.readings import label_keys
from bayescbm.data.source import refuse, require
from bayescbm.inference.graph import Tensor
from bayescbm.support.text import listed, plain_name, suggestion

NO_GROUPS = "This model has no groups. Name their column in by= to pool them."


def check_column(by: object, covariates: Iterable[str], spreads: Iterable[object]) -> None:
    """Refuse a `by` that names no column of its own, and spreads between groups without one."""
    if by is None and any(x is not None for x in spreads):
        raise ValueError("A spread is the variation between groups: name their column in by=.")
    if by is not None and not isinstance(by, str):
        raise ValueError(f"by must be the name of one column, not {by!r}.")
    if by is not None and (taken := {"group", by} & set(covariates)):
        raise ValueError(f"{taken.pop()!r} names the groups, so it cannot be a covariate.")


def groups(table: pd.DataFrame, by: str) -> tuple[np.ndarray, np.ndarray]:
    """Give each row's group number, and the groups' labels in order."""
    if not len(table):
        return np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int64)
    require(table, by, "the groups to pool across")
    cells = table[by]
    refuse(table, cells.isna(), by, "the group is missing", "Fill it in, or name a group for it.")
    if cells.dtype.kind not in "iuf":
        cells = pd.Series(label_keys(cells))
    codes, labels = pd.factorize(cells, sort=True)
    return codes.astype(np.int64), np.asarray(labels)


def pooled(name: str, typical: Tensor, spread: Tensor, own: Tensor, precision: Tensor) -> Tensor:
    """Give values that are Normal(typical, spread), in coordinates that sample well.

    Centred coordinates suit groups with many failures, non-centred ones suit groups with few,
    and a fleet has both. Measuring each group from its approximate conditional posterior is an
    exact change of variables that suits them all.
    """
    total = precision + spread**-2
    centre = (precision * own + typical * spread**-2) / total
    width = total**-0.5
    offset = pm.Normal(f"{name}_offset", (typical - centre) / width, spread / width, dims="group")
    return centre + width * offset


def require_seen(posterior: xr.Dataset, labels: list) -> np.ndarray:
    """Give the positions of some groups, which the fit must know."""
    positions = positions_of(posterior, labels)
    for label in np.array(labels, dtype=object)[positions < 0]:
        raise ValueError(
            f"The fit has no group {label!r}. {suggestion(label, posterior['group'].values)} "
            "For a group not yet seen, leave group out."
        )
    return positions


def unseen_groups(posterior: xr.Dataset, units: pd.DataFrame, by: str) -> list[Caveat]:
    """Say which groups are new, since a slip of the pen makes one too."""
    labels, known = pd.unique(label_keys(units[by])), posterior["group"].to_numpy()
    if not len(new := labels[positions_of(posterior, labels) < 0]) or not len(known):
        return []
    plain = {plain_name(label): label for label in label_keys(known.tolist())}
    slips = [f" Is {x!r} meant as {plain[plain_name(x)]!r}?" for x in new if plain_name(x) in plain]
    names = listed(label or "(blank)" for label in new)
    return [
        Caveat(
            "extrapolation",
            f"The fit has not seen the {by} {names}, and takes each for a new group, about which "
            f"it knows only how groups differ.{''.join(slips[:3])}",
            "Check the names, or add those groups' records with update.",
        )
    ]


def scores_of(label: str, posterior: xr.Dataset) -> np.ndarray:
    """Give a new group its own normal scores, the same for a draw in each call and thinned fit."""
    rng = np.random.default_rng(list(hashlib.sha256(label.encode()).digest()[:8]))
    chains, draws = posterior["chain"].to_numpy(), posterior["draw"].to_numpy()
    return rng.standard_normal((draws.max() + 1, chains.max() + 1, 2))[draws][:, chains].T


def positions_of(posterior: xr.Dataset, labels: Iterable[object]) -> np.ndarray:
    """Give the position of each group in a posterior, or -1 for one that it has not seen."""
    known = pd.Index(label_keys(posterior["group"].to_numpy().tolist()))
    return known.get_indexer(label_keys(labels))
