"""Competing failure modes: a unit fails by whichever comes first."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy import special

from bayescbm import prior
from bayescbm.caveats import Caveat
from bayescbm.data.lives import Bounds, bounds, censor_zero_failures, typical_age
from bayescbm.data.readings import last_rows
from bayescbm.data.records import Records
from bayescbm.errors import DataError
from bayescbm.inference.description import Belief, Parameter, parameter
from bayescbm.inference.diagnostics import without_failures
from bayescbm.inference.findings import Finding
from bayescbm.inference.fit import Fit
from bayescbm.inference.graph import Graph, Inputs, Tensor
from bayescbm.inference.model import Model, Table
from bayescbm.inference.tuning import Tuning
from bayescbm.life.base import Life, unit_ages
from bayescbm.life.lifetime.competing import Competing, Limited
from bayescbm.life.lifetime.parametric import WeibullLife
from bayescbm.life.nonparametric import censored_like, watched_until
from bayescbm.models.lifetime import checks as model_checks
from bayescbm.models.lifetime import labels
from bayescbm.models.lifetime.base import NEVER_FAIL
from bayescbm.models.lifetime.weibull import Weibull
from bayescbm.prior import Support
from bayescbm.support import checks
from bayescbm.support.text import suggestion

type ByMode = Belief | Mapping[str, Belief]

_MOST_MODES = 12
_BY_MODE = ("shape", "scale", "share", "hazard")
_TINY = 1e-300
# Where an interval is cut, to weigh the modes within it: finely at both ends.
_CUTS = np.concatenate([[0.0], special.expit(np.linspace(-9, 5, 47)), [1.0]])


@dataclass(frozen=True)
class FailureModes(Model):
    """Independent Weibull modes, whose hazards add up.

    A failure's `mode` may be one name, several as in "seal or bearing", or blank if it is not
    known. Columns such as `maybe_seal`, of 1 and 0, can mark the suspects instead.

    Parameters
    ----------
    modes : int, list of str, or dict of Weibull, optional
        Left out, the modes that the lives name. A number is so many unlabelled modes, "1", "2"
        and so on, in rising order of shape. A dict gives each mode its own priors.
    shape, scale : prior, float, or dict of these by mode, optional
        As for `Weibull`. The default shape of a named mode is LogNormal(ln 2, 0.8). Those of
        unlabelled ones have medians from 0.8 to 4.
    share : prior, float, None, or dict of these by mode
        The share of units that can fail by a mode at all. None learns it.
    hazard : prior, float, or dict of these by mode, optional
        In place of `scale`: the mode's cumulative hazard at the age `reference`.
    reference : float, optional
        The default is the age that nine in ten units were last seen by.
    resolution : float, optional
        As for `Weibull`.
    """

    modes: int | Sequence[str] | Mapping[str, Weibull] | None = None
    shape: ByMode = parameter()
    scale: ByMode = parameter()
    share: ByMode = parameter(Support.UNIT, default=1.0)
    _: KW_ONLY
    hazard: ByMode = parameter()
    reference: float | None = None
    resolution: float | None = None

    tuning = Tuning(500, 0.9, retries=(0.99,))

    _by_age_alone = True
    _symptoms = model_checks.SYMPTOMS

    def __post_init__(self) -> None:
        if isinstance(given := self.modes, Mapping):
            for name, mode in given.items():
                if not isinstance(mode, Weibull) or mode != Weibull(
                    mode.shape, mode.scale, share=mode.share
                ):
                    raise ValueError(
                        f"The mode {name!r} must be a Weibull with only a shape, scale and share."
                    )
            for part in _BY_MODE[:3]:
                object.__setattr__(self, part, {name: vars(x)[part] for name, x in given.items()})
        if isinstance(given, Mapping | list | tuple):
            object.__setattr__(self, "modes", tuple(map(str, given)))
            checks.whole(
                "The number of different modes", len(set(self.names)), len(given) or 1, _MOST_MODES
            )
        elif given is not None:
            checks.whole("modes, if not a list of names,", given, 2, 4)  # type: ignore[arg-type]
        for part in _BY_MODE:
            stated = vars(self)[part]
            stated = (
                {str(k): x for k, x in stated.items()} if isinstance(stated, Mapping) else stated
            )
            object.__setattr__(self, part, self._by_mode(part, stated) if self.names else stated)
        for option in ("reference", "resolution"):
            if vars(self)[option] is not None:
                checks.positive(option, vars(self)[option])
        super().__post_init__()

    @property
    def names(self) -> list[str]:
        """The modes, once they are known."""
        if isinstance(self.modes, int | np.integer):
            return [str(number) for number in range(1, self.modes + 1)]
        return list(self.modes or ())

    @property
    def unlabelled(self) -> bool:
        """Whether the modes are told apart only by the order of their shapes."""
        return isinstance(self.modes, int | np.integer)

    @property
    def independent_priors(self) -> bool:
        return not self.unlabelled

    def parameters(self) -> dict[str, Parameter]:
        found = super().parameters()
        unused = {
            name for name, (belief, _) in found.items() if name.startswith("share") and belief == 1
        }
        for mode in self.names:
            unused.add(
                f"scale[{mode}]" if found[f"scale[{mode}]"].belief is None else f"hazard[{mode}]"
            )
        return {
            name: x
            for name, x in found.items()
            if name not in unused and (self.names or name != "hazard")
        }

    def structure(self) -> tuple:
        return (type(self), self.unlabelled, *self.prior_kinds())

    def tables(self, lives: Table, readings: Table) -> Records:
        records = super().tables(lives, readings)
        if len(records.readings):
            raise DataError("FailureModes uses lives alone. Leave the readings out.")
        return Records(censor_zero_failures(records.lives, self.resolution))

    def ready_for(self, records: Records) -> Self:
        modes = self.modes or labels.named(records.lives)
        if not modes:
            raise DataError(
                "No failure names its mode in a column 'mode'. For modes that are not labelled, "
                "state their number, as in FailureModes(2) (--modes 2)."
            )
        reference = self.reference or typical_age(bounds(records.lives)) or 1.0
        return Model.ready_for(replace(self, modes=modes, reference=reference), records)

    def default_priors(self, records: Records) -> dict[str, Belief]:
        rows, count = bounds(records.lives), len(self.names)
        exposure = (
            rows.weight @ (rows.time - rows.entry).clip(0, self.reference) / (self.reference or 1)
        )
        each = (rows.weight @ rows.failed + 1) / (exposure + 1) / count
        middles = np.geomspace(0.8, 4, count) if self.unlabelled else np.full(count, 2.0)
        defaults: dict[str, Belief] = {}
        for mode, middle in zip(self.names, middles, strict=True):
            defaults[f"shape[{mode}]"] = prior.LogNormal(
                math.log(middle), 0.65 if self.unlabelled else 0.8
            )
            limited = f"share[{mode}]" in self.parameters()  # its own units may all have failed
            defaults[f"hazard[{mode}]"] = prior.LogNormal(1.0 if limited else math.log(each), 1.5)
            defaults[f"share[{mode}]"] = prior.Beta(1.0, 2.0)
        return defaults

    def inputs(self, records: Records) -> Inputs:
        rows = bounds(records.lives)
        blind = np.ones((len(rows.lower), len(self.names)))
        suspects = blind if self.unlabelled else labels.candidates(records.lives, self.names)
        return _inputs(rows, suspects, self.names, self.reference or 1.0)

    def graph(self, graph: Graph) -> None:
        _write_graph(graph, self.names, self.parameters(), ordered=self.unlabelled)

    def prior_draws(self, rng: np.random.Generator, size: int) -> dict[str, np.ndarray]:
        draws = super().prior_draws(rng, size)
        above: object = np.inf
        for name in (f"shape[{mode}]" for mode in self.names[::-1] if self.unlabelled):
            if name in draws:
                law = self.priors()[name].distribution(Support.POSITIVE)
                draws[name] = law.ppf(rng.random(size) * law.cdf(above))
            above = draws.get(name, self.parameters()[name].belief)
        return draws

    def loglik(self, lives: Table = None, readings: Table = None, **values: Any) -> float:
        records = self.tables(lives, readings)
        model = replace(self, modes=self.ready_for(records).modes)
        for part, given in values.items():
            checks.one_of("A parameter", part, _BY_MODE)
            given = (
                {str(k): x for k, x in given.items()}
                if isinstance(given, Mapping)
                else dict.fromkeys(model.names, given)
            )
            model = replace(model, **{part: vars(model)[part] | given})
        return Model.loglik(model, lives, readings)

    def mle(self, lives: Table = None, readings: Table = None) -> dict[str, Any]:
        model = self.with_parameters(dict.fromkeys(self.priors())).ready_for(
            self.tables(lives, readings)
        )
        found = Model.mle(replace(self, modes=model.modes), lives, readings)
        shapes = vars(model)["shape"] | found.get("shape", {})
        scales = {
            k: vars(model)["reference"] * x ** (-1 / shapes[k])
            for k, x in found.pop("hazard", {}).items()
        }
        found |= {"scale": found.get("scale", {}) | scales} if scales else {}
        return {
            part: {k: x[k] for k in model.names if k in x}
            for part in _BY_MODE
            if (x := found.get(part))
        }

    def life(self, fit: Fit, mode: object = None, *, without: object = None) -> Life:
        life, lives = self._life(fit.posterior), fit.records.lives
        if not self.unlabelled and len(lives):
            rows = bounds(lives)
            failures = np.flatnonzero(rows.failed).repeat(rows.weight[rows.failed].astype(int))
            suspects = labels.candidates(lives, self.names)[failures] > 0
            life.suspects = pd.DataFrame(suspects, columns=list(self.names))
        if mode is not None:
            checks.one_of("mode", str(mode), life.modes)
            return life.modes[str(mode)]
        return life if without is None else life.without(str(without))

    def remaining_life(self, fit: Fit, table: pd.DataFrame) -> Life:
        return self.life(fit).after(unit_ages(last_rows(table)))

    def seen_lives(self, records: Records, **options: Any) -> Bounds | None:
        return None if options else super().seen_lives(records)

    def examine(self, fit: Fit) -> list[Finding]:
        lives, life = fit.records.lives, self._life(model_checks.central(fit.posterior))
        seen = model_checks.life_residuals(life, bounds(lives), np.random.default_rng(0))
        weak = "a `share` for the early mode"
        more = f"FailureModes({len(self.names) + 1})" if self.unlabelled else "finer modes"
        others = model_checks.alike(seen, lives, (), "Weibull")
        return [
            model_checks.curve(seen, fit.time_unit, (weak, f"{weak}, or {more}")),
            model_checks.modes(seen, lives, f"{weak}, or {more}", len(others), by_label=False),
            *others,
        ]

    def warnings(self, records: Records, posterior: xr.Dataset) -> list[Caveat]:
        return without_failures(self, records)

    def remarks(self, records: Records, posterior: xr.Dataset) -> list[Caveat]:
        return [NEVER_FAIL] if "share" in posterior and (posterior["share"] < 1).all() else []

    def reported(self, posterior: xr.Dataset) -> list[str]:
        return [name for name in _BY_MODE[:3] if name in posterior]

    def _by_mode(self, part: str, stated: ByMode) -> dict[str, Belief]:
        if not isinstance(stated, Mapping):
            return dict.fromkeys(self.names, stated)
        for name in stated.keys() - set(self.names):
            raise ValueError(f"{part}: there is no mode {name!r}. {suggestion(name, self.names)}")
        return {name: stated.get(name, 1.0 if part == "share" else None) for name in self.names}

    def _life(self, posterior: xr.Dataset) -> Competing:
        modes: dict[str, Life] = {}
        for at, name in enumerate(self.names):
            own = posterior[self.reported(posterior)].isel(mode=at, drop=True)
            life = WeibullLife(own["shape"], own["scale"])
            modes[name] = (
                Limited(life, own["share"]) if f"share[{name}]" in self.parameters() else life
            )
        return Competing(modes)


def _inputs(rows: Bounds, suspects: np.ndarray, modes: Sequence[str], reference: float) -> Inputs:
    """Lay out the lives, and the modes that could have ended each."""
    exact, late = np.flatnonzero(rows.lower == rows.upper), np.flatnonzero(rows.entry > 0)
    interval = np.flatnonzero(rows.failed & (rows.lower < rows.upper))
    arrays = {"lower": rows.lower, "reference": reference, "exact": exact, "interval": interval}
    arrays |= {"upper": rows.upper[interval], "late": late, "entry": rows.entry[late]}
    coords = {"record": np.arange(len(rows.lower)), "mode": np.array(modes, dtype=str)}
    return Inputs(arrays | {"suspects": suspects.T}, coords, rows.weight)


def _write_graph(
    graph: Graph, modes: Sequence[str], known: Collection[str], *, ordered: bool
) -> None:
    """Write the priors and the likelihood. With `ordered`, each shape lies below the next."""
    data, shapes, log_scales = graph.data, list[Tensor](), []
    for mode in reversed(modes):
        shapes.insert(
            0, graph.parameter(f"shape[{mode}]", below=shapes[0] if shapes and ordered else None)
        )
    for mode, shape in zip(modes, shapes, strict=True):
        if f"scale[{mode}]" in known:
            log_scales.append(pt.log(graph.parameter(f"scale[{mode}]")))
        else:  # an early mode's scale lies far beyond the data, but its hazard there does not
            level = pt.log(graph.parameter(f"hazard[{mode}]"))
            log_scales.append(pt.log(data["reference"]) - level / shape)
    given = {
        name: data[name] for name in ("upper", "entry", "exact", "interval", "late", "suspects")
    }
    given["shape"] = pm.Deterministic("shape", pt.stack(shapes), dims="mode")
    given["log_scale"] = pt.stack(log_scales)
    pm.Deterministic("scale", pt.exp(given["log_scale"].clip(-300, 300)), dims="mode")
    if any(f"share[{mode}]" in known for mode in modes):
        shares = [
            graph.parameter(x) if (x := f"share[{mode}]") in known else np.float64(1)
            for mode in modes
        ]
        given["share"] = pm.Deterministic("share", pt.stack(shares), dims="mode")
    graph.observe("lives", _logp, data["lower"], random=_simulate, **given)


def _logp(
    lower: Tensor, shape: Tensor, log_scale: Tensor, share: Tensor = None, **x: Tensor
) -> Tensor:
    """Give each life's survival of all modes, and the chance that a suspect then ended it."""

    def hazards(age: Tensor) -> tuple[Tensor, Tensor]:
        """Give each mode's cumulative hazard and log hazard, as (mode, age)."""
        log_age = pt.log(pt.maximum(age, _TINY))
        power = shape[:, None] * (log_age - log_scale[:, None])
        own, log_rate = pt.exp(pt.minimum(power, 300)), pt.log(shape)[:, None] + power - log_age
        if share is None:
            return own, log_rate
        weak = pt.log(share)[:, None] - own
        immune = pt.switch(share < 1, pt.log(pt.maximum(1 - share, _TINY)), -1e300)[:, None]
        total = pt.logaddexp(immune, weak)
        return -total, log_rate + weak - total

    exact, interval, suspects = x["exact"], x["interval"], x["suspects"]
    terms = -hazards(lower)[0].sum(axis=0)
    rates = hazards(lower[exact])[1] - 1e100 * (1 - suspects[:, exact])
    top = pt.max(rates, axis=0)
    terms = terms[exact].inc(top + pt.log(pt.exp(rates - top).sum(axis=0)))
    # In each piece of an interval, the failures are shared out as the hazard is.
    cuts = lower[interval, None] + (x["upper"] - lower[interval])[:, None] * _CUTS
    levels = hazards(cuts.ravel())[0].reshape((shape.shape[0], interval.shape[0], len(_CUTS)))
    rises = pt.maximum(levels[..., 1:] - levels[..., :-1], 1e-100)
    total, rise = levels.sum(axis=0), rises.sum(axis=0)
    failing = pt.exp(total[:, :1] - total[:, :-1]) * -pt.expm1(-rise)
    chance = (failing * (rises * suspects[:, interval, None]).sum(axis=0) / rise).sum(axis=1)
    terms = terms[interval].inc(pt.log(chance))
    return terms[x["late"]].inc(hazards(x["entry"])[0].sum(axis=0))


def _simulate(rng: np.random.Generator, lower: np.ndarray, **x: np.ndarray) -> np.ndarray:
    """Draw a life for each row, and give the age to which it would have been seen working."""
    entry, upper = np.zeros(len(lower)), np.full(len(lower), np.inf)
    entry[x["late"]], upper[x["exact"]], upper[x["interval"]] = (
        x["entry"],
        lower[x["exact"]],
        x["upper"],
    )
    shape, scale = x["shape"][:, None], np.exp(x["log_scale"])[:, None]
    share, so_far = x.get("share", np.ones(len(shape)))[:, None], (entry / scale) ** shape
    weak = rng.random(so_far.shape) * (1 - share + share * np.exp(-so_far)) <= share * np.exp(
        -so_far
    )
    lives = np.where(
        weak, scale * (so_far + rng.exponential(size=so_far.shape)) ** (1 / shape), np.inf
    )
    rows = Bounds(lower, upper, entry, np.ones(len(lower)))
    ends = np.minimum(watched_until(rows, rng)[0], 1e3 * rows.time.max(initial=0.0))
    return censored_like(rows, lives.min(axis=0), ends).lower
