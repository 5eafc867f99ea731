"""A fit laid out as ArviZ expects it."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from bayescbm.data.records import Records
from bayescbm.inference.description import Description, prior_distributions
from bayescbm.life.base import DRAWS

_MOST_UNITS = 5000  # in more, a row with a count stays one observation


class _WhenAsked(BackendArray):
    """An array that is computed when it is first read, so that a summary need not wait for it."""

    def __init__(
        self,
        compute: Callable[[], xr.DataArray],
        columns: np.ndarray,
        weights: np.ndarray,
        size: tuple[int, ...],
    ) -> None:
        self.compute, self.columns, self.weights = compute, columns, weights
        self.shape, self.dtype = (*size, len(columns)), np.dtype(float)
        self.values: np.ndarray | None = None

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        if self.values is None:
            self.values = self.compute().to_numpy()[..., self.columns] * self.weights
        basic = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, basic, self.values.__getitem__)

    def __deepcopy__(self, memo: dict) -> "_WhenAsked":
        return self  # it never changes


def tree(posterior: xr.Dataset, statistics: xr.Dataset, **more: xr.Dataset) -> xr.DataTree:
    """Gather the draws and the sampler's statistics, with any further groups."""
    groups = _posterior_groups(posterior) | {"sample_stats": statistics.copy()} | more
    return xr.DataTree.from_dict({name: x for name, x in groups.items() if x.data_vars})


def log_likelihood_group(
    name: str, compute: Callable[[], xr.DataArray], counts: pd.Series, posterior: xr.Dataset
) -> xr.Dataset:
    """Give the log-likelihood of each unit, where a record may stand for several."""
    each = counts.sum() <= _MOST_UNITS
    columns = np.repeat(np.arange(len(counts)), counts.to_numpy(int) if each else counts > 0)
    weights = np.ones(len(columns)) if each else counts.to_numpy()[columns]
    size = tuple(posterior.sizes[dim] for dim in DRAWS)
    terms = indexing.LazilyIndexedArray(_WhenAsked(compute, columns, weights, size))
    labels = counts.index[columns]
    records = labels.to_numpy() if labels.is_unique else np.arange(len(labels))
    coords = {dim: posterior.indexes[dim] for dim in DRAWS} | {"record": records}
    return xr.Dataset({name: xr.Variable((*DRAWS, "record"), terms)}, coords)


def _posterior_groups(posterior: xr.Dataset) -> dict[str, xr.Dataset]:
    """Part the draws from the tables that ride along with them, which ArviZ cannot summarise."""
    tables = [name for name in posterior.coords if name not in posterior.dims]
    empty = [name for name, x in posterior.items() if not x.size]
    # A summary would give `coefficients[rms]` and that entry of `coefficients` one label.
    empty += [x for x in posterior if "[" in str(x) and str(x).partition("[")[0] in posterior]
    constants = xr.Dataset({name: posterior[name].variable for name in tables})
    return {"posterior": posterior.drop_vars([*tables, *empty]).copy(), "constant_data": constants}


def log_prior_group(model: Description, posterior: xr.Dataset) -> xr.Dataset:
    """Give the log density of each parameter's prior, for each draw."""
    terms = {}
    for name, law in prior_distributions(model).items():
        draws = posterior[model.variable(name)]
        terms[draws.name] = draws.copy(data=law.logpdf(draws)).reset_coords(drop=True)
    return xr.Dataset(terms)


def one_row_each(records: Records) -> Records:
    """Write out the lives that a `count` stands for, so that each has its own replicate."""
    lives = records.lives
    if "count" not in lives or len(records.readings) or lives["count"].sum() > _MOST_UNITS:
        return records
    rows = lives.iloc[np.repeat(np.arange(len(lives)), lives["count"])]
    lots = rows["count"].to_numpy() > 1
    return Records(
        rows.drop(columns=["count", *["unit"] * bool(lots.any())], errors="ignore").reset_index(
            drop=True
        )
    )
