"""The graph of the joint model, in stock tensor operations.

The sampler moves each unit's effects in standard deviations of their posterior from that signal's
readings alone. So it suits a unit with no readings and one with thousands, and the readings enter
only by their sums. `latent=True` writes the same model as the textbooks do.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayescbm.data.lives import Bounds
from bayescbm.inference.graph import Graph, Inputs, Tensor
from bayescbm.life.joint.forecast import time_at
from bayescbm.life.joint.paths import Law, Trend, normal_scores, span_nodes
from bayescbm.life.nonparametric import censored_like, watched_until
from bayescbm.models.joint.histories import Histories, evidence
from bayescbm.models.joint.options import OF_PATHS, JointOptions
from bayescbm.models.tensors import spike_and_slab

OFFSETS = "unit_offsets"  # the sampler's coordinates of the units, which a fit does not keep
_ENTRY_STEPS, _ENTRY_STATES = 32, 128
_LARGEST_LOG = 300.0
# The default priors of paths, in standard deviations of the readings and in typical ages.
DEFAULTS: dict[str, tuple[Callable[..., Tensor], str]] = {
    "noise": (partial(pm.LogNormal, mu=-0.7, sigma=1.5), "LogNormal(-0.7, 1.5)"),
    "spread": (partial(pm.Gamma, alpha=1.5, beta=1.0), "Gamma(1.5, 1)"),
    "mean": (partial(pm.Normal, mu=0.0, sigma=3.0), "Normal(0, 3)"),
}


def default_of(option: str) -> tuple[Callable[..., Tensor], str]:
    """Give the default prior of a parameter of the paths, and its description."""
    return DEFAULTS.get(option.rpartition("_")[2], DEFAULTS["mean"])


def concentration(model: JointOptions) -> float:
    """Give that of the LKJ prior. Many effects need a firmer one, or the matrix nears singular."""
    return 1 + len(model.measures) * len(model.terms) / 2


def inputs(model: JointOptions, found: Histories, *, latent: bool = False) -> Inputs:
    """Lay out the units, standardised about the model's reference point."""
    trend, count, lives = model.curve, len(model.measures), found.lives
    centres, spreads = (np.array(x, dtype=float) for x in model.anchor[2:])
    raw, found, exact = found.values, model.anchor.standardised(found), lives.lower == lives.upper
    arrays: dict[str, Any] = {
        "age": float(trend.age),
        "oldest": float(trend.oldest),
        "centres": centres,
        "spreads": spreads,
        "time": lives.time,
        "bounds": np.array(lives, dtype=float),
        "exact": exact.astype(float),
        "log_end": np.log(np.where(exact, lives.time / trend.age, 1.0)),
        "at_end": trend.basis(lives.time).T,
        **_spans("lived", trend, 0 * lives.lower, lives.lower),
    }
    if latent:
        row, column = np.nonzero(~np.isnan(raw))
        arrays |= {"values": raw[row, column], "signal": column, "owner": found.owners[row]}
        arrays["at_reading"] = trend.basis(found.ages[row]).T
    else:
        arrays |= {
            x: np.ascontiguousarray(y.T) for x, y in evidence(found, trend)._asdict().items()
        }
    if (unseen := np.flatnonzero(lives.failed & ~exact)).size:
        arrays |= {"unseen": unseen} | _spans("unseen", trend, *lives.take(unseen)[:2])
    if (late := np.flatnonzero(lives.entry > 0)).size:
        edges = lives.entry.max() * np.linspace(0, 1, _ENTRY_STEPS + 1)
        reached = np.minimum(edges[1:], lives.entry[late, None]) / trend.age
        arrays |= {"late": late, "late_log_age": np.log(reached)}
        arrays["late_basis"] = trend.basis((edges[1:] + edges[:-1]) / 2)
    coords: dict[str, Any] = {
        "record": found.labels,
        "measure": np.array(model.measures, dtype=str),
        "term": np.array(model.terms, dtype=str),
        "pair": np.array(model.pairs, dtype=str),
    }
    if model.covariates:
        arrays["covariates"], coords["covariate"] = found.covariates, np.array(model.covariates)
    if model.correlation is not None:
        arrays["root"] = np.linalg.cholesky(model.matrices(np.array([model.correlation]))[0])
    if trend.bends:
        coords["wave"] = np.arange(trend.bends) + 2
    for option in ("association", *OF_PATHS):
        if 0 < len(unstated := model.unstated(option)) < count:
            coords[f"{option}_measure"] = np.array(unstated, dtype=str)
    return Inputs(arrays, coords)


def _spans(name: str, trend: Trend, start: np.ndarray, end: np.ndarray) -> dict[str, np.ndarray]:
    ages, log_weights = span_nodes(start / trend.age, end / trend.age)
    arrays = {
        "log_age": np.log(ages),
        "weight": log_weights,
        "basis": trend.basis(ages * trend.age),
    }
    return {f"{name}_{key}": np.ascontiguousarray(x.T) for key, x in arrays.items()}


def write(model: JointOptions, graph: Graph) -> None:
    """Write the priors, the paths, the readings and the lives."""
    data, own = graph.data, len(model.terms)
    means, sds, noise = _paths(model, graph)
    root = _correlations(model, graph)
    shape, association, level = _hazard(model, graph)
    offsets = pm.Normal(OFFSETS, dims=("term", "measure", "record"))
    observe = _readings if "values" in data else _whitened
    effects = observe(graph, means, sds, noise, root, [offsets[q] for q in range(own)])
    usual = [(association * x).sum() for x in means]
    loads = [association * x for x in sds]
    risk = [usual[q] + (loads[q][:, None] * effects[q]).sum(axis=0) for q in range(own)]
    risk[0] += level
    given = {f"risk_{q}": x for q, x in enumerate([*risk, *usual[own:]])}
    if "late" in data:  # a late entrant was picked for having lasted, whatever its paths
        by_measure = root.reshape((len(model.measures), own, -1))
        spread = pt.stack([loads[q] @ by_measure[:, q] for q in range(own)])
        factor = _cholesky(spread @ spread.T + 1e-12 * np.eye(own), own)
        scores = normal_scores(_ENTRY_STATES)[0]
        moved = pt.stack([sum(x * scores[p] for p, x in enumerate(row)) for row in factor])
        logs = (data["late_basis"] @ pt.stack(usual))[:, None] + data["late_basis"][:, :own] @ moved
        given["late_factors"] = pt.exp(pt.minimum(logs, _LARGEST_LOG))
        given["late_level"] = (level + pt.zeros_like(data["time"]))[data["late"]]
    of_lives = ("lived", "unseen", "late", "exact", "log_end", "at_end", "age", "oldest", "bounds")
    given |= {name: x for name, x in data.items() if name.startswith(of_lives)}
    simulate = partial(_simulate, own)
    graph.observe("lives", _log_lives, data["time"], random=simulate, shape=shape, **given)


def _by_measure(
    model: JointOptions, graph: Graph, option: str, default: Callable[[str, Any], Tensor]
) -> Tensor:
    """Join the stated priors of a parameter with one vector for the others, which compiles fast."""
    stated = [x for x in model.measures if f"{option}[{x}]" in model.parameters()]
    others = [x for x in model.measures if x not in stated]
    parts = [pt.stack([graph.parameter(f"{option}[{x}]") for x in stated])] if stated else []
    if others:
        at = np.array([model.measures.index(x) for x in others])
        parts.append(default(f"{option}_measure" if stated else "measure", at))
    order = np.array([[*stated, *others].index(x) for x in model.measures])
    whole = pt.concatenate(parts)[order] if len(parts) > 1 else parts[0] + 0.0
    return pm.Deterministic(option, whole, dims="measure")


def _paths(model: JointOptions, graph: Graph) -> tuple[list[Tensor], list[Tensor], Tensor]:
    """Give the standardised mean and spread of each coefficient, and the noise."""
    centres, spreads = (graph.data[x][: len(model.measures)] for x in ("centres", "spreads"))

    def standardised(option: str, power: int = 0) -> Tensor:
        unit, zero = spreads / graph.data["age"] ** power, centres * float(option == "start")

        def default(dims: str, at: np.ndarray) -> Tensor:
            return zero[at] + unit[at] * default_of(option)[0](f"{option}_scaled", dims=dims)

        return (_by_measure(model, graph, option, default) - zero) / unit

    means = [standardised(x, power) for power, x in enumerate(model.terms)]
    sds = [standardised(f"{x}_spread", power) for power, x in enumerate(model.terms)]
    if count := model.curve.bends:
        bends = pm.Normal("bend_scaled", 0.0, 1 / (np.arange(count) + 1), dims=("measure", "wave"))
        pm.Deterministic("bend", bends * spreads[:, None], dims=("measure", "wave"))
        means += [bends[:, k] for k in range(count)]
    return means, sds, standardised("noise")


def _correlations(model: JointOptions, graph: Graph) -> Tensor:
    """Give the root of the effects' correlations. Its LKJ prior is built from partial ones."""
    size = len(model.measures) * len(model.terms)
    first, second = np.triu_indices(size, 1)
    if (root := graph.data.get("root")) is None:
        firmness = concentration(model) + (size - 2 - first) / 2
        shares = pm.Beta("correlation_partial", firmness, firmness, dims="pair")
        partials = pt.zeros((size, size))[second, first].set(2 * shares - 1)
        left = pt.log1p(-(partials**2)) @ np.triu(np.ones((size, size)), 1)
        root = (partials + np.eye(size)) * pt.exp(left / 2)
    pm.Deterministic("correlation", (root @ root.T)[first, second], dims="pair")
    return root


def _hazard(model: JointOptions, graph: Graph) -> tuple[Tensor, Tensor, Tensor]:
    """Give the shape, the standardised associations, and the level as in `Law`."""
    data, count, shape = graph.data, len(model.measures), graph.parameter("shape")

    def shrunk(dims: str, at: np.ndarray) -> Tensor:
        share = graph.parameter("relevant_share")
        return spike_and_slab("association_latent", share, dims) / data["spreads"][at]

    association = _by_measure(model, graph, "association", shrunk)
    pm.Deterministic("hazard_ratio", pt.exp(association * data["spreads"][:count]), dims="measure")
    offset, own = (association * data["centres"][:count]).sum(), 0.0
    if model.covariates:
        slopes = pt.stack([graph.parameter(f"coefficients[{x}]") for x in model.covariates])
        pm.Deterministic("coefficients", slopes, dims="covariate")
        offset += (slopes * data["centres"][count:]).sum()
        own = (data["covariates"] * (slopes * data["spreads"][count:])).sum(axis=1)
    log_age = pt.log(data["age"])
    if model.scale is None:
        level = pt.log(graph.parameter("typical_hazard") / shape) + log_age
        log_scale = log_age + (offset - level) / shape
        pm.Deterministic("scale", pt.exp(pt.clip(log_scale, -_LARGEST_LOG, _LARGEST_LOG)))
    else:
        level = offset + shape * (log_age - pt.log(graph.parameter("scale")))
        pm.Deterministic("typical_hazard", pt.exp(pt.clip(level - log_age, -690, 690)) * shape)
    return shape, association * data["spreads"][:count], level + own


def _cholesky(matrix: Any, size: int) -> list[list[Tensor]]:
    """Write out the factor of a tiny matrix, whose entries may be arrays."""
    rows: list[list[Tensor]] = []
    for p in range(size):
        rows.append([])
        for q in range(p + 1):
            rest = matrix[p][q] - sum(rows[p][k] * rows[q][k] for k in range(q))
            rows[p].append(pt.sqrt(rest) if p == q else rest / rows[q][q])
    return rows


def _whitened(
    graph: Graph, means: list, sds: list, noise: Tensor, root: Tensor, offsets: list
) -> list[Tensor]:
    """Observe the readings' sums, and give the effects in their own standard deviations.

    The term of each unit also exchanges the offsets' standard normal for the effects' own prior.
    """
    data, own, weight = graph.data, len(sds), noise[:, None] ** -2
    means, sds = [x[:, None] for x in means], [x[:, None] for x in sds]
    gram, moments, count = data["gram"], data["moments"], len(graph.model.coords["measure"])
    rest = [
        moments[q] - sum(gram[q, p] * x for p, x in enumerate(means)) for q in range(len(means))
    ]
    inverse = pt.linalg.solve_triangular(root, np.eye(count * own), lower=True)
    prior = inverse.T @ inverse
    precision = [
        [
            sds[p] * sds[q] * weight * gram[p, q] + pt.diagonal(prior[p::own, q::own])[:, None]
            for q in range(p + 1)
        ]
        for p in range(own)
    ]
    factor = _cholesky(precision, own)
    scores: list[Tensor] = []
    for p in range(own):
        known = sum(factor[p][q] * scores[q] for q in range(p))
        scores.append((sds[p] * weight * rest[p] - known) / factor[p][p])
    effects: list[Tensor] = [None] * own
    for p in reversed(range(own)):
        known = sum(factor[q][p] * effects[q] for q in range(p + 1, own))
        effects[p] = (scores[p] + offsets[p] - known) / factor[p][p]
    explained = sum(x * (moments[q] + rest[q]) for q, x in enumerate(means))
    spreads = data["spreads"][: noise.shape[0], None]
    terms = (explained * weight + sum(x**2 for x in scores)) / 2
    terms -= data["counts"] * pt.log(noise[:, None] * spreads * math.sqrt(math.tau))
    terms -= pt.log(math.prod(factor[p][p] for p in range(own)))
    others = terms.sum(axis=0) - pt.log(pt.diagonal(root)).sum()
    if count > 1:
        signal, order = np.tile(np.arange(count), own), np.arange(count * own).reshape(count, own)
        across = prior[order.T.ravel()][:, order.T.ravel()] * (signal != signal[:, None])
        stacked = pt.concatenate(effects)
        others -= (stacked * (across @ stacked)).sum(axis=0) / 2

    def logp(squares: Tensor, weight: Tensor, others: Tensor) -> Tensor:
        return others - (squares * weight[:, None]).sum(axis=0) / 2

    def unknown(_: object, squares: np.ndarray, **given: object) -> np.ndarray:
        """Give only a shape, which drawing the graph needs. The latent graph simulates readings."""
        return np.full(squares.shape, np.nan)

    graph.observe(
        "readings", logp, data["squares"], random=unknown, weight=noise**-2, others=others
    )
    return effects


def _readings(
    graph: Graph, means: list, sds: list, noise: Tensor, root: Tensor, offsets: list
) -> list[Tensor]:
    """Observe each reading about its path, and give the effects as `_whitened` does."""
    data, own, signal = graph.data, len(sds), graph.data["signal"]
    mixed = root @ pt.stack(offsets, axis=1).reshape((root.shape[0], data["time"].shape[0]))
    effects = [mixed[q::own] for q in range(own)]
    level = sum(x[signal] * data["at_reading"][q] for q, x in enumerate(means))
    for q, sd in enumerate(sds):
        level += sd[signal] * effects[q][signal, data["owner"]] * data["at_reading"][q]
    centre, spread = data["centres"][signal], data["spreads"][signal]
    pm.Normal("readings", centre + spread * level, spread * noise[signal], observed=data["values"])
    return effects


def _risk(given: dict[str, Any]) -> list[Any]:
    return [x for name, x in given.items() if name.startswith("risk_")]


def _log_lives(time: Tensor, shape: Tensor, **x: Tensor) -> Tensor:
    """Give each life's log-likelihood, given its paths."""
    risk = _risk(x)

    def cumulative(span: str, risk: list[Tensor]) -> Tensor:
        logs = sum(part * x[f"{span}_basis"][q] for q, part in enumerate(risk))
        logs += x[f"{span}_weight"] + (shape - 1) * x[f"{span}_log_age"]
        return shape * pt.exp(logs).sum(axis=0)

    at_end = sum(part * x["at_end"][q] for q, part in enumerate(risk))
    terms = x["exact"] * (at_end + pt.log(shape / x["age"]) + (shape - 1) * x["log_end"])
    terms -= cumulative("lived", risk)
    if "unseen" in x:
        within = cumulative("unseen", [part[x["unseen"]] if part.ndim else part for part in risk])
        terms = terms[x["unseen"]].inc(pt.log1mexp(-pt.maximum(within, 1e-300)))
    if "late" in x:
        factors = x["late_factors"]
        steps = factors - pt.concatenate([factors[1:], 0 * factors[:1]])  # summed by parts
        before = pt.exp(x["late_level"][:, None] + shape * x["late_log_age"]) @ steps
        lasted = pt.logsumexp(-before, axis=1) - math.log(_ENTRY_STATES)
        terms = terms[x["late"]].inc(-lasted)
    return terms


def _simulate(
    own: int, rng: np.random.Generator, time: np.ndarray, shape: np.ndarray, **x: np.ndarray
) -> np.ndarray:
    """Draw the age at which each record ends, watched for as long as the real one was."""
    rows, risk = Bounds(*x["bounds"]), np.stack(np.broadcast_arrays(*_risk(x)), axis=1)
    if not len(time):
        return time
    trend = Trend(own, risk.shape[1] - own, float(x["age"]), float(x["oldest"]))
    law = Law(trend, *[np.full(len(time), shape)] * 7)  # of which a table needs only the shape
    table = law.tabulated(trend.held_up(risk[..., None], 0.0), np.ones((len(time), 1)), rows.entry)
    lives = rows.entry + time_at(*table, rng.standard_exponential((len(time), 1)))[:, 0]
    return censored_like(rows, lives, watched_until(rows, rng)[0]).time
