"""The graph of the proportional hazards model: its inputs, likelihood and simulated lives."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.raise_op import Assert

from bayescbm.data.lives import Bounds
from bayescbm.inference.graph import Graph, Inputs, Tensor
from bayescbm.life.hazards.tracks import Tracks
from bayescbm.life.nonparametric import censored_like, watched_until
from bayescbm.models.hazards.options import LARGEST_LOG, HazardOptions
from bayescbm.models.tensors import spike_and_slab

_OF_SPELLS = ("log_age", "start", "end", "slot", "readings")
_OF_LIVES = ("exact", "log_end", "at_end", "found_failed", "recorded", "watched")
_LOG_OF_ZERO = -1e6  # any shape turns it into a power of 0, and its gradient stays finite
_AS_RECORDED = Assert(
    "This graph's spells are laid out for the recorded lives, so it cannot take other observed "
    "values. Call build() on the other records."
)


def inputs(model: HazardOptions, tracks: Tracks) -> Inputs:
    """Lay the spells out, centred on the model's reference point."""
    age, centres, spreads = model.anchor
    lives, count = tracks.lives, len(tracks.labels)
    centred = tracks.readings - centres
    # A spell counts towards survival up to `lower`, and past it towards a failure found later.
    lower = lives.lower[tracks.life]
    before, after = np.flatnonzero(tracks.start < lower), np.flatnonzero(tracks.end > lower)
    start = np.append(tracks.start[before], np.maximum(tracks.start, lower)[after])
    end = np.append(np.minimum(tracks.end, lower)[before], tracks.end[after])
    # Spells share their ends, so each power of age is taken once.
    codes, ages = _numbered(np.column_stack([start, end]).ravel())
    exact = lives.lower == lives.upper
    at_end = np.zeros((count, len(centres)))
    at_end[tracks.life[tracks.last]] = centred[tracks.last]
    stated = [name for name in model.covariates if name not in model.shrunk]
    with np.errstate(divide="ignore"):
        arrays = {
            "time": lives.time,
            "recorded": lives.time,
            "watched": np.array(tracks.watched, dtype=float),
            "log_age": np.maximum(np.log(ages / age), _LOG_OF_ZERO),
            "start": codes[::2],
            "end": codes[1::2],
            "slot": np.append(tracks.life[before], count + tracks.life[after]),
            "readings": centred[np.append(before, after)].T,
            "exact": exact.astype(float),
            "log_end": np.where(exact, np.log(lives.time / age), 0.0),
            "at_end": at_end.T,
            "found_failed": np.flatnonzero(lives.failed & ~exact),
            "age": float(age),
            "centres": np.array(centres, dtype=float),
        }
    coords = {"record": tracks.labels, "covariate": np.array(model.covariates, dtype=str)}
    if model.shrunk:
        order = [[*stated, *model.shrunk].index(name) for name in model.covariates]
        scaled = [spreads[model.covariates.index(name)] for name in model.shrunk]
        arrays |= {"order": np.array(order), "spreads": np.array(scaled)}
        coords["candidate"] = np.array(model.shrunk, dtype=str)
    return Inputs(arrays, coords, lives.weight)


def write(model: HazardOptions, graph: Graph) -> None:
    """Write the priors and the likelihood."""
    data = graph.data
    shape = graph.parameter("shape")
    coefficients = _coefficients(model, graph)
    pm.Deterministic("coefficients", coefficients, dims="covariate")
    offset, log_age = (coefficients * data["centres"]).sum(), pt.log(data["age"])
    # `level` is the log of the cumulative hazard at the reference point.
    if model.scale is None:
        level = pt.log(graph.parameter("typical_hazard")) + log_age - pt.log(shape)
        log_scale = log_age + (offset - level) / shape
        pm.Deterministic("scale", pt.exp(pt.clip(log_scale, -LARGEST_LOG, LARGEST_LOG)))
    else:
        level = offset + shape * (log_age - pt.log(graph.parameter("scale")))
        log_hazard = pt.clip(level + pt.log(shape) - log_age, -690, 690)
        pm.Deterministic("typical_hazard", pt.exp(log_hazard))
    given = {name: data[name] for name in (*_OF_SPELLS, *_OF_LIVES, "age")}
    given |= {"shape": shape, "level": level, "coefficients": coefficients}
    graph.observe("lives", _logp, data["time"], random=_simulate, **given)


def _coefficients(model: HazardOptions, graph: Graph) -> Tensor:
    stated = [name for name in model.covariates if name not in model.shrunk]
    scalars = [graph.parameter(f"coefficients[{name}]") for name in stated]
    parts = [pt.stack(scalars)] if scalars else []
    if not model.shrunk:
        return pt.specify_shape(parts[0], (None,)) if parts else graph.data["centres"] + 0.0
    # Saved fits, and draws that users bring, know the latent variable by the name in quotes.
    shrunk = spike_and_slab("pull", graph.parameter("relevant_share"), "candidate")
    parts.append(shrunk / graph.data["spreads"])
    return pt.concatenate(parts)[graph.data["order"]]


def _logp(time: Tensor, shape: Tensor, level: Tensor, coefficients: Tensor, **x: Tensor) -> Tensor:
    """Give each life's log-likelihood: survival through its spells, and any failure."""
    count, found = time.shape[0], x["found_failed"]
    power = pt.exp(shape * x["log_age"])
    rise = pt.exp(level + coefficients @ x["readings"]) * (power[x["end"]] - power[x["start"]])
    total = pt.zeros(2 * count)[x["slot"]].inc(rise)
    log_hazard = level + pt.log(shape / x["age"]) + (shape - 1) * x["log_end"]
    terms = x["exact"] * (log_hazard + coefficients @ x["at_end"]) - total[:count]
    terms = terms[found].inc(pt.log1mexp(-pt.maximum(total[count + found], 1e-300)))
    return _AS_RECORDED(terms, pt.eq(time, x["recorded"]).all())


def _numbered(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number distinct values in order of appearance, which keeps memory access in order."""
    distinct, first, code = np.unique(values, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return np.argsort(order)[code], distinct[order]


def _simulate(
    rng: np.random.Generator,
    _: np.ndarray,
    shape: np.ndarray,
    level: np.ndarray,
    coefficients: np.ndarray,
    **x: np.ndarray,
) -> np.ndarray:
    """Draw the age at which each record ends. Past the recorded end, the last readings hold."""
    rows = Bounds(*x["watched"])
    count = len(rows.lower)
    lives = np.full(count, np.inf)
    if len(x["slot"]):
        order = np.lexsort((x["log_age"][x["start"]], x["slot"] % count))
        life = x["slot"][order] % count
        start, end = (x["log_age"][x[side][order]] for side in ("start", "end"))
        end[np.diff(life, append=-1) != 0] = np.inf
        # Hazards add, so each spell may draw a failure of its own, and the earliest one counts.
        log_rate = level + coefficients @ x["readings"][:, order]
        rise = np.log(rng.exponential(size=len(life))) - log_rate
        failure = np.logaddexp(shape * start, rise) / shape
        within = failure <= end
        np.minimum.at(lives, life[within], x["age"] * np.exp(np.minimum(failure[within], 600)))
    ends = np.where(np.isfinite(lives), watched_until(rows, rng)[0], rows.time)
    return censored_like(rows, lives, ends).time
