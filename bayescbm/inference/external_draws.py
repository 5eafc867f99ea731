"""A posterior from draws that the user has made."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from bayescbm.data.readings import label_keys
from bayescbm.errors import DataError
from bayescbm.inference.compiled import Problem
from bayescbm.inference.description import Description, variable_name
from bayescbm.life.base import DRAWS
from bayescbm.support.text import listed

type Draws = xr.DataTree | xr.Dataset


def groups_of(draws: Draws) -> tuple[xr.Dataset, xr.Dataset]:
    """Give the posterior, over `chain` and `draw` counted from 0, and the sampler's statistics."""
    if isinstance(draws, xr.DataTree):
        has = draws.children
        posterior = (draws["posterior"] if "posterior" in has else draws).to_dataset()
        statistics = draws["sample_stats"].to_dataset() if "sample_stats" in has else xr.Dataset()
    elif isinstance(draws, xr.Dataset):
        posterior, statistics = draws, xr.Dataset()
    else:
        raise TypeError(f"draws must be a DataTree or a Dataset, not a {type(draws).__name__}.")
    if "draw" not in posterior.dims:
        raise DataError("The draws have no posterior with a dimension `draw`.")

    def tidied(group: xr.Dataset) -> xr.Dataset:
        group = group if "chain" in group.dims else group.expand_dims("chain")
        kept = [name for name, x in group.items() if "draw" in x.dims and x.dtype.kind in "biuf"]
        group = group[kept].transpose(*DRAWS, ...).drop_attrs().drop_encoding().copy(deep=True)
        return group.assign_coords({dim: np.arange(group.sizes[dim]) for dim in DRAWS})

    matches = statistics.sizes.get("draw") == posterior.sizes["draw"]
    return tidied(posterior), tidied(statistics) if matches else xr.Dataset()


def completed(model: Description, problem: Problem, given: xr.Dataset) -> xr.Dataset:
    """Check that the draws have what the model needs, and add whatever follows from that."""
    program, size = problem.program, (given.sizes["chain"], given.sizes["draw"])
    for dim in given.indexes.keys() & problem.inputs.coords.keys() - {"record"}:
        given = _in_order(given, dim, np.asarray(problem.inputs.coords[str(dim)]))
    dims = program.model.named_vars_to_dims
    for whole in (x for x in dims if x in given and given[x].ndim == 3):
        entries = given[whole].transpose(given[whole].dims[2], ...)
        named = {variable_name(f"{whole}[{x[entries.dims[0]].item()}]"): x for x in entries}
        given = given.assign(
            {name: x.reset_coords(drop=True) for name, x in named.items() if name in program.named}
        )
    # Offsets that only serve the sampler are not needed, if what they stand for is there.
    for_sampler = all(x.name in given for x in program.model.deterministics if x.name in dims)
    needed = program.graph.parameters | ({} if for_sampler else program.latent)
    if missing := [x.name for x in needed.values() if x.name not in given]:
        raise DataError(
            f"The draws lack {listed(missing)}, which this {type(model).__name__} needs. They have "
            f"{listed(given.data_vars)}. Keep its name in the graph, or fix it in the model."
        )
    for name, (_, support) in model.parameters().items():
        if (label := model.variable(name)) in given:
            values = given[label].to_numpy()
            if values.ndim != 2:
                raise DataError(f"{label!r} must be one number for each draw.")
            if not (np.isfinite(values) & (values >= support.low) & (values <= support.high)).all():
                raise DataError(f"Some draws of {label!r} are not {support.words}.")
    flat = {
        name: given[x.name].to_numpy().reshape(-1, *given[x.name].shape[2:]).astype(float)
        for name, x in program.unknowns.items()
        if x.name in given
    }
    derived = problem.completed(flat, size, np.random.default_rng(0))
    made_up = [name for name in program.latent if name not in given]
    return derived.drop_vars(made_up).assign(given)


def added_parameters(posterior: xr.Dataset, problem: Problem) -> list[str]:
    """Name the parameters that a changed graph added."""
    known = problem.program.named
    names = (str(name) for name, x in posterior.items() if x.ndim == 2 and name not in known)
    return [name for name in names if not name.endswith(("__", "_standardised"))]


def _in_order(given: xr.Dataset, dim: Hashable, labels: np.ndarray) -> xr.Dataset:
    found = pd.Index(label_keys(given.indexes[dim])).get_indexer(label_keys(labels.tolist()))
    if (found < 0).any():
        raise DataError(f"The draws have no {dim} {listed(labels[found < 0])}, which the data has.")
    return given.isel({dim: found}).assign_coords({dim: labels})
