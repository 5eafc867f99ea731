"""A posterior from draws that the user has made."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from bayescbm.caveats import Caveat
from bayescbm.data.readings import label_keys
from bayescbm.errors import DataError
from bayescbm.inference import evidence
from bayescbm.inference.compiled import Problem
from bayescbm.inference.description import Description, variable_name
from bayescbm.inference.fit import Fit
from bayescbm.life.base import DRAWS, thinning
from bayescbm.support.text import listed

type Draws = xr.DataTree | xr.Dataset

_COMPARED = 12  # draws at which two densities are set side by side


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
            f"{listed(given.data_vars)}. Keep its name in the graph, or fix it in the model. "
            "For a graph of your own, use Custom."
        )
    for name, (_, support) in model.parameters().items():
        if (label := model.variable(name)) in given:
            values = given[label].to_numpy()
            if values.ndim != 2:
                raise DataError(
                    f"{label!r} must be one number for each draw. If it varies, use Custom."
                )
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


def changes(draws: Draws, fit: Fit, graphs: Sequence[pm.Model], own: xr.Dataset) -> list[Caveat]:
    """Say how the graph behind some draws differs from the model's `graphs`, plain and latent.

    `own` holds the variables that the model itself makes of its parameters.
    """
    known = {*own, *(name for graph in graphs for name in graph.named_vars)}
    given, statistics = groups_of(draws)
    unused = [
        str(x) for x in given if x not in known and not str(x).endswith(("__", "_standardised"))
    ]
    found = [
        f"These draws come from a changed graph, with {listed(unused, 99)}, which no forecast uses."
    ] * bool(unused)
    groups = draws.children if isinstance(draws, xr.DataTree) else {}
    if not fit.records.empty:
        found += _likelihood_changes(groups, given, statistics, fit, graphs, bool(unused))
    follows = f"Forecasts use only the equations of the plain {type(fit.model).__name__}."
    remedy = "To forecast from the change itself, give your graph to Custom."
    return [Caveat("assumption", " ".join([*found, follows]), remedy)] if found else []


def _likelihood_changes(
    groups: Mapping[str, xr.DataTree],
    given: xr.Dataset,
    statistics: xr.Dataset,
    fit: Fit,
    graphs: Sequence[pm.Model],
    extended: bool,
) -> list[str]:
    """Compare the likelihood that the sampler kept, or else its density, or what it observed."""
    few: dict[str, Any] = {
        "chain": [0],
        "draw": thinning({"draw": given.sizes["draw"]}, _COMPARED)["draw"],
    }
    drawn = [x for x in graphs if all(rv.name in given for rv in x.free_RVs)]
    graph = max(drawn, key=lambda x: len(x.free_RVs), default=None)
    if "log_likelihood" in groups and graph in (None, graphs[0]):
        kept = groups_of(groups["log_likelihood"].to_dataset())[0]
        if kept.sizes["draw"] == given.sizes["draw"]:
            theirs: Any = sum(
                x.isel(few).to_numpy().reshape(len(few["draw"]), -1).sum(1) for x in kept.values()
            )
            terms = fit.model.pointwise(fit.records, fit.posterior.isel(few)).to_numpy()[0]
            counts = fit.model.record_counts(fit.records).to_numpy()
            differs = _differ(theirs, terms[:, counts > 0] @ counts[counts > 0])
            return [
                "The likelihood behind these draws is not this model's of these records."
            ] * differs
    kept_density = next((statistics[x] for x in ("lp", "logp") if x in statistics), None)
    differs = False
    if graph is not None and kept_density is not None and not extended:
        values = evidence.unconstrained(graph, given.isel(few))
        ours = list(map(evidence.plain_density(graph, values), evidence.side_by_side(values)))
        if not (differs := _differ(kept_density.isel(few).to_numpy()[0], np.array(ours))):
            return []
    observed = set(map(str, groups["observed_data"])) if "observed_data" in groups else set()
    if foreign := observed - {x.name for each in graphs for x in each.observed_RVs}:
        return [
            f"Their graph observes {listed(sorted(foreign))}, which this model's does not, so its "
            "likelihood may be another. To have that checked, add pm.compute_log_likelihood."
        ]
    finding = (
        "The density that was sampled is not this model's: a prior or the likelihood was changed. "
        "Only a changed prior reaches the forecasts."
    )
    return [finding] if differs else []


def _differ(theirs: np.ndarray, ours: np.ndarray) -> bool:
    """Tell whether two log densities differ by more than a constant."""
    return not np.std(theirs - ours) <= 0.01 * np.std(ours) + 1e-6


def _in_order(given: xr.Dataset, dim: Hashable, labels: np.ndarray) -> xr.Dataset:
    found = pd.Index(label_keys(given.indexes[dim])).get_indexer(label_keys(labels.tolist()))
    if (found < 0).any():
        raise DataError(f"The draws have no {dim} {listed(labels[found < 0])}, which the data has.")
    return given.isel({dim: found}).assign_coords({dim: labels})
