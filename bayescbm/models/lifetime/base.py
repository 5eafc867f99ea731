"""What the lifetime families share: everything but three formulas."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike

from bayescbm import prior
from bayescbm.caveats import Caveat
from bayescbm.data.lives import Bounds, bounds, censor_zero_failures, typical_age
from bayescbm.data.readings import label_keys, last_rows
from bayescbm.data.records import Records
from bayescbm.data.source import refuse
from bayescbm.errors import DataError
from bayescbm.inference.description import Belief, Parameter, parameter
from bayescbm.inference.diagnostics import no_time_scale, without_failures
from bayescbm.inference.findings import Finding
from bayescbm.inference.fit import Fit
from bayescbm.inference.graph import Graph, Inputs, Tensor
from bayescbm.inference.model import Model, Table
from bayescbm.inference.tuning import Tuning
from bayescbm.life.base import Life, unit_ages
from bayescbm.life.lifetime.competing import Limited
from bayescbm.life.lifetime.parametric import ShiftedLife
from bayescbm.life.nonparametric import censored_like, watched_until
from bayescbm.models import groups
from bayescbm.models.covariates import by_covariate, coefficient_prior, far_out, settle_covariates
from bayescbm.models.lifetime import checks as model_checks
from bayescbm.models.lifetime import pooling, stress
from bayescbm.numerics.quadrature import has_no_mean
from bayescbm.prior import Support
from bayescbm.support import checks

_TINY = 1e-300  # stands in for an age of 0, whose logarithm would spoil the gradient
_LEVELS = ("scale", "b_life", "rate", "central_scale")  # each can carry the prior on life's length
_TWO_MODES = "FailureModes(2) (--family modes)"
_TOO_FAR = (
    "The scale at the reference stress, which is 0 unless given, is more than a number can hold. "
    "State a stress near those of the records, with reference={...}."
)
NEVER_FAIL = Caveat(
    "assumption",
    "In this model some units never fail, so in the long run nothing need be replaced.",
    "Use it for early failures, and add a mode for wear-out with FailureModes before you "
    "choose an age.",
)


@dataclass(frozen=True)
class Lifetime(Model):
    """A family in which the logarithm of ``(life - location) / scale`` has a standard form."""

    shape: Belief = parameter()
    scale: Belief = parameter()
    location: Belief = parameter(Support.NON_NEGATIVE, default=0.0)
    by: str | None = None
    _: KW_ONLY
    b_life: Belief = parameter()
    b_percent: float = 10.0
    shape_spread: Belief = parameter()
    scale_spread: Belief = parameter()
    resolution: float | None = None
    share: Belief = parameter(Support.UNIT, default=1.0)
    covariates: Sequence[str] = ()
    coefficients: Mapping[str, Belief] = field(
        default_factory=dict, hash=False, metadata={"support": Support.REAL}
    )
    reference: Mapping[str, float] | None = field(default=None, hash=False)
    central_scale: Belief = parameter()

    _by_age_alone = True
    _symptoms = model_checks.SYMPTOMS
    life_class: ClassVar[type[ShiftedLife]]
    default_shape: ClassVar[prior.Prior]
    # A shape is this family's way of writing a Weibull slope: slope = factor * shape ** power.
    slope_factor: ClassVar[float] = 1.0
    slope_power: ClassVar[float] = 1
    shape_sets_length: ClassVar[bool] = False  # as much as the scale does, which ties the two

    def __post_init__(self) -> None:
        settle_covariates(self)
        groups.check_column(self.by, self.covariates, (self.shape_spread, self.scale_spread))
        if self.central_scale is not None and not self.covariates:
            raise ValueError("central_scale is for a model with covariates. Give the scale.")
        super().__post_init__()
        checks.probability("b_percent / 100", checks.finite("b_percent", self.b_percent) / 100)
        if self.share == 0:
            raise ValueError("share must be above 0, or no unit could fail.")
        if self.resolution is not None:
            checks.positive("resolution", self.resolution)
        if len(levels := self._stated_levels()) > 1:
            raise ValueError(f"Give only one of {' and '.join(levels)}: each sets the other.")

    @property
    def tuning(self) -> Tuning:  # type: ignore[override]
        # With few failures the posterior ends at a cliff, which only very small steps can follow.
        usual = Tuning(retries=(0.99, 0.9999), mild_latents=True)
        if self.shape_sets_length or (self.covariates and self._level != "central_scale"):
            # The reference can lie far from the tests, which ties the scale to the coefficients.
            return usual._replace(steps=600, target_accept=0.9, adaptation="low_rank")
        plain = self.by is None and self.priors().keys() <= {"shape", "scale", "b_life", "rate"}
        return usual._replace(steps=200) if plain else usual  # two parameters are soon learnt

    @staticmethod
    @abstractmethod
    def log_survival(log_ratio: Tensor, shape: Tensor) -> Tensor:
        """Give log survival where the log of ``(age - location) / scale`` is `log_ratio`."""

    @staticmethod
    @abstractmethod
    def log_hazard(log_ratio: Tensor, shape: Tensor) -> Tensor:
        """Give the log of the hazard per unit of `log_ratio`."""

    @staticmethod
    @abstractmethod
    def log_quantile(share: float, shape: Tensor) -> Tensor:
        """Give the `log_ratio` by which a share has failed."""

    def parameters(self) -> dict[str, Parameter]:
        found = super().parameters()
        unused = set(_LEVELS) - {self._level}
        unused |= {"share"} if self.share == 1 else set()
        if self.by is None:
            unused |= {"shape_spread", "scale_spread"}
        elif checks.is_number(self.shape) and self.shape_spread is None:
            unused.add("shape_spread")  # a known shape holds for every group
        return {name: found[name] for name in found if name not in unused}

    def variable(self, name: str) -> str:
        return f"typical_{name}" if self.by and name in ("shape", "scale") else name

    def default_priors(self, records: Records) -> dict[str, Belief]:
        rows = bounds(records.lives)
        age = typical_age(rows) or 1.0
        level = prior.LogNormal(math.log(age), 2.0)
        tested = stress.tested(records.lives, self.covariates)
        effects = {
            f"coefficients[{name}]": coefficient_prior(name, values, 2.5)
            for name, values in zip(self.covariates, tested.T, strict=True)
            if self.coefficients[name] is None
        }
        return effects | {
            "shape": self.default_shape,
            "scale": level,
            "central_scale": level,
            "location": prior.Uniform(0.0, min(age, _first_failure(rows))),
            "share": prior.Beta(1.0, 1.0),
            "shape_spread": prior.Gamma(2.0, 8.0),
            "scale_spread": prior.Gamma(2.0, 4.0),
        }

    def tables(self, lives: Table, readings: Table) -> Records:
        records = super().tables(lives, readings)
        if len(records.readings):
            raise DataError(
                f"{type(self).__name__} uses lives alone. Leave the readings out, or choose a "
                "model of condition, such as WeibullPHM or Wiener."
            )
        return Records(censor_zero_failures(records.lives, self.resolution))

    def check(self, records: Records) -> None:
        lives = records.lives
        if self.by is not None and len(lives):
            pooling.groups(lives, self.by)
        stress.of_rows(lives, self.covariates, {})
        location = self.location
        earliest = location.lower if isinstance(location, prior.Uniform) else location
        if isinstance(earliest, int | float):
            refuse(
                lives,
                (lives["failed"] == 1) & (lives["time"] <= earliest),
                "time",
                f"a failure by age {earliest:g}, before which the location rules failures out",
                "Lower the location.",
            )

    def inputs(self, records: Records) -> Inputs:
        return self._inputs(records, compact=False)

    def sampling_inputs(self, records: Records) -> Inputs:
        return self._inputs(records, compact=True)

    def graph(self, graph: Graph) -> None:
        data = graph.data
        location = graph.parameter("location", below=data["first_failure"])
        shape = graph.parameter("shape")
        effects = [graph.parameter(f"coefficients[{name}]") for name in self.covariates]
        if effects:
            pm.Deterministic("coefficients", pt.stack(effects), dims="covariate")

        def shift(offsets: str) -> Tensor:
            """Give the change in log scale at some offsets from the reference stress."""
            return sum(x * data[offsets][..., at] for at, x in enumerate(effects))

        if self._level == "central_scale":
            log_scale = pt.log(graph.parameter("central_scale")) - shift("central_stress")
            pm.Deterministic(self.variable("scale"), pt.exp(log_scale.clip(-320, 320)))
        else:
            log_scale = pt.log(self.scale_from(graph, shape))
        if self.by is not None:
            shape, log_scale = pooling.group_parameters(
                graph,
                shape,
                log_scale,
                self.slope_factor,
                self.slope_power,
                "shape_spread" in self.parameters(),
                lambda own: shift("group_stress") + self._log_length(own),
            )
            shape, log_scale = shape[data["group_of"]], log_scale[data["group_of"]]
        graph.observe(
            "lives",
            self._logp,
            data["lower"],
            random=self._simulate,
            shape=shape,
            log_scale=log_scale + shift("stress") if effects else log_scale,
            location=location,
            **{name: data[name] for name in ("upper", "entry", "exact", "interval", "late")},
            **({"share": graph.parameter("share")} if self.share != 1 else {}),
        )

    def scale_from(self, graph: Graph, shape: Tensor) -> Tensor:
        """Give the scale, from whichever parameter carries the prior on the length of life."""
        if self.b_life is None:
            return graph.parameter("scale")
        b_life = graph.parameter("b_life")
        ratio = pt.exp(-self.log_quantile(self.b_percent / 100, shape))
        return pm.Deterministic(self.variable("scale"), b_life * ratio)

    def finish(
        self, posterior: xr.Dataset, records: Records, rng: np.random.Generator
    ) -> xr.Dataset:
        if self.covariates and not (np.abs(np.log(posterior["scale"] + _TINY)) < 300).all():
            raise DataError(_TOO_FAR)
        return posterior if self.by is None else pooling.with_unseen_group(posterior, rng)

    def loglik(self, lives: Table = None, readings: Table = None, **values: Any) -> float:
        if not self.covariates or "scale" not in values:
            return super().loglik(lives, readings, **values)
        scale = checks.positive("scale", values.pop("scale"))
        values["central_scale"] = scale * math.exp(self._central_shift(lives, values))
        free = self.with_parameters({self._level: None})
        return Model.loglik(free, lives, readings, **values)

    def mle(self, lives: Table = None, readings: Table = None) -> dict[str, Any]:
        found = super().mle(lives, readings)
        if "central_scale" in found:
            log_scale = math.log(found.pop("central_scale")) - self._central_shift(lives, found)
            if abs(log_scale) > 300:
                raise DataError(_TOO_FAR)
            found["scale"] = math.exp(log_scale)
        return found

    def life(self, fit: Fit, group: object = None, **stresses: float) -> Life:
        if self.by is None and group is not None:
            raise ValueError(groups.NO_GROUPS)
        values = self.stress_of(fit.records, stresses)
        draws = fit.posterior if self.by is None else pooling.select(fit.posterior, group)
        if not self.covariates:
            return self._life(draws, fit.posterior)
        life = self._under_stress(fit, draws, xr.DataArray([*values.values()], dims="covariate"))
        stated = {*stresses, *(self.reference or ())}
        if len(fit.lives) and (guessed := {x: values[x] for x in values if x not in stated}):
            life.caveats = (stress.unstated(guessed), *life.caveats)
        return life

    def stress_of(self, records: Records, stated: Mapping[str, float]) -> dict[str, float]:
        """Give each stress on a new unit: as stated, at the reference, or as in the records."""
        if stated and not self.covariates:
            raise TypeError(
                f"life takes no {next(iter(stated))!r} here. If it is a stress in the lives, name "
                "it in covariates=."
            )
        given = {**(self.reference or {}), **by_covariate("life", stated, self.covariates)}
        central = self._central(records.lives) + self._origin
        return {
            name: checks.finite(name, given.get(name, x))
            for name, x in zip(self.covariates, central.tolist(), strict=True)
        }

    def remaining_life(self, fit: Fit, table: pd.DataFrame) -> Life:
        units = last_rows(table)
        return self.when_new(fit, units).after(unit_ages(units))

    def when_new(self, fit: Fit, units: pd.DataFrame) -> Life:
        posterior = fit.posterior
        draws = posterior if self.by is None else pooling.for_units(posterior, units, self.by)
        if self.covariates:
            values = stress.of_rows(units, self.covariates, self.reference or {})
            named = xr.DataArray(values, {"unit": units["unit"].to_numpy()}, ("unit", "covariate"))
            life = self._under_stress(fit, draws, named)
        else:
            life = self._life(draws, posterior)
        if self.by is not None:
            life.caveats = (*life.caveats, *pooling.unseen_groups(posterior, units, self.by))
        return life

    def examine(self, fit: Fit) -> list[Finding]:
        lives, name = fit.records.lives, type(self).__name__
        middle = model_checks.medians(fit.posterior)
        draws = (
            middle.isel(
                group=xr.DataArray(pooling.groups(lives, self.by)[0], dims="unit"), drop=True
            )
            if self.by
            else middle
        )
        draws = draws[["shape", "scale"]].reset_coords(drop=True)
        stresses = stress.of_rows(lives, self.covariates, {})
        if self.covariates:
            draws["scale"] = self._median_scales(fit, stresses)
        seen = model_checks.life_residuals(
            self._life(draws, middle), bounds(lives), np.random.default_rng(0)
        )
        other = "Weibull" if name == "LogNormal" else "LogNormal"
        falling = f"{name}(share=None), if only some units can fail, or {other}"
        others = model_checks.alike(seen, lives, [self.by, *self.covariates], name)
        if self.covariates:
            others += stress.examine(seen.residuals, stresses[seen.row], self.covariates)
        return [
            model_checks.curve(seen, fit.time_unit, (falling, f"{_TWO_MODES}, or {other}")),
            model_checks.modes(seen, lives, _TWO_MODES, len(others), by_label=True),
            *others,
        ]

    def warnings(self, records: Records, posterior: xr.Dataset) -> list[Caveat]:
        return without_failures(self, records)

    def remarks(self, records: Records, posterior: xr.Dataset) -> list[Caveat]:
        found = []
        if not self._stated_levels() and typical_age(bounds(records.lives)) is None:
            found.append(no_time_scale("the scale or a B-life"))
        draws = posterior if self.by is None else pooling.select(posterior, None)
        if self.covariates:
            central = xr.DataArray(self._central(records.lives), dims="covariate")
            draws = draws.assign(scale=draws["scale"] * stress.factor(posterior, central))
        if self.share != 1:
            found.append(NEVER_FAIL)
        elif has_no_mean(self.life_class(draws["shape"], draws["scale"]).mean_values()):
            whose = "" if self.by is None else " in a group not yet seen"
            found.append(
                Caveat(
                    "prior",
                    f"Very long lives{whose} are not ruled out, so an average life cannot be "
                    "trusted, and may not exist.",
                    "Quote the median life and its interval.",
                )
            )
        return found

    def reported(self, posterior: xr.Dataset) -> list[str]:
        names = ["typical_shape", "typical_scale", "shape_spread", "scale_spread"]
        names += ["b_life", "rate", "shape", "central_scale", "scale", "coefficients", "share"]
        if self.location != 0:
            names.append("location")
        return [name for name in names if name in posterior]

    def seen_lives(self, records: Records, **options: Any) -> Bounds:
        lives, group = records.lives, options.pop("group", None)
        asked = list(self.stress_of(records, options).values())
        alike = np.isclose(stress.of_rows(lives, self.covariates, {}), asked, atol=0).all(axis=1)
        if group is not None and len(lives):
            alike &= label_keys(lives[self.by]) == label_keys([group])[0]
        return bounds(lives).take(alike)

    def compacted(self, rows: Bounds, group: np.ndarray) -> tuple[Bounds, np.ndarray]:
        """Give fewer weighted rows with the same likelihood: here, by counting equal rows."""
        table = pd.DataFrame(rows._asdict() | {"group": group})
        table = table.groupby(["group", "lower", "upper", "entry"], as_index=False).sum()
        counted = Bounds(*(table[name].to_numpy() for name in Bounds._fields))
        return counted, table["group"].to_numpy()

    def _life(self, draws: xr.Dataset, posterior: xr.Dataset) -> Life:
        life = self.life_class(draws["shape"], draws["scale"], posterior["location"])
        return life if self.share == 1 else Limited(life, posterior["share"])

    def _log_length(self, shape: Tensor) -> Tensor:
        """Give the log of the characteristic life over the scale, where they differ much."""
        return self.log_quantile(1 - 1 / math.e, shape) if self.shape_sets_length else 0

    def _stated_levels(self) -> list[str]:
        return [name for name in _LEVELS if vars(self).get(name) is not None]

    @property
    def _level(self) -> str:
        return next(iter(self._stated_levels()), "central_scale" if self.covariates else "scale")

    @property
    def _origin(self) -> np.ndarray:
        """The stress at which the scale holds."""
        return np.array([(self.reference or {}).get(name, 0.0) for name in self.covariates])

    def _central(self, lives: pd.DataFrame) -> np.ndarray:
        """Give the offset from that stress at which `central_scale` holds."""
        found = stress.middle(lives, self.covariates) if self.covariates else None
        return 0 * self._origin if found is None else found - self._origin

    def _central_shift(self, lives: Table, values: Mapping[str, Any]) -> float:
        """Give the log of `central_scale` over the scale, at some values of the coefficients."""
        given = by_covariate("coefficients", values.get("coefficients"), self.covariates)
        effects: dict[str, Any] = {**self.coefficients, **given}
        if missing := [name for name, x in effects.items() if not checks.is_number(x)]:
            raise ValueError(f"loglik needs a value for coefficients[{missing[0]}].")
        return float(self._central(self.tables(lives, None).lives) @ [*effects.values()])

    def _under_stress(self, fit: Fit, draws: xr.Dataset, stresses: xr.DataArray) -> Life:
        posterior, lives = fit.posterior, fit.records.lives
        scale = draws["scale"] * stress.factor(posterior, stresses - self._origin)
        life = self._life(xr.Dataset({"shape": draws["shape"], "scale": scale}), posterior)
        tested = stress.tested(lives, self.covariates)
        life.caveats = tuple(far_out(np.atleast_2d(stresses), tested, self.covariates))
        if len(lives) and stresses.ndim == 1:  # a short test under stress stands for a long life
            offsets = stresses.to_numpy() - stress.of_rows(lives, self.covariates, {})
            effects = np.median(posterior["coefficients"], (0, 1))
            life.oldest = float((bounds(lives).time * np.exp(offsets @ effects)).max())
        return life

    def _median_scales(self, fit: Fit, stresses: np.ndarray) -> xr.DataArray:
        """Give each life's scale. Medians are taken near the records, where the doubt is least."""
        lives, posterior = fit.records.lives, fit.posterior
        central = self._central(lives)
        near = posterior["scale"] * stress.factor(
            posterior, xr.DataArray(central, dims="covariate")
        )
        scale = np.median(near.transpose("chain", "draw", ...), (0, 1))
        scale = scale if self.by is None else scale[pooling.groups(lives, self.by)[0]]
        effects = np.median(posterior["coefficients"], (0, 1))
        offsets = stresses - self._origin - central
        return xr.DataArray(scale * np.exp(offsets @ effects), dims="unit")

    def _inputs(self, records: Records, *, compact: bool) -> Inputs:
        rows = bounds(records.lives)
        arrays: dict[str, ArrayLike] = {"first_failure": _first_failure(rows)}
        coords: dict[str, np.ndarray] = {}
        group = np.zeros(len(rows.lower), dtype=np.int64)
        offsets = stress.of_rows(records.lives, self.covariates, {}) - self._origin
        if self.by is not None:
            group, coords["group"] = pooling.groups(records.lives, self.by)
            arrays |= pooling.guide(rows, group, len(coords["group"]))
        if self.covariates:
            coords["covariate"] = np.array(self.covariates)
            arrays["central_stress"] = self._central(records.lives)
            if self.by is not None:
                arrays["group_stress"] = pd.DataFrame(offsets).groupby(group).mean().to_numpy()
            kinds, group = np.unique(np.column_stack([group, offsets]), axis=0, return_inverse=True)
            if compact and len(group) > 50 * len(kinds):
                rows, group = self.compacted(rows, group)
            group, arrays["stress"] = kinds[group, 0].astype(np.int64), kinds[group, 1:]
        elif compact and len(group) > 50:
            rows, group = self.compacted(rows, group)
        if self.by is not None:
            arrays["group_of"] = group
        interval = np.flatnonzero(rows.failed & (rows.lower < rows.upper))
        late = np.flatnonzero(rows.entry > 0)
        arrays |= {
            "lower": rows.lower,
            "exact": np.flatnonzero(rows.lower == rows.upper),
            "interval": interval,
            "upper": rows.upper[interval],
            "late": late,
            "entry": rows.entry[late],
        }
        return Inputs(arrays, coords | {"record": np.arange(len(group))}, rows.weight)

    def _logp(self, lower: Tensor, **given: Tensor) -> Tensor:
        """Give each row's log-likelihood: survival to `lower`, then what the row adds to that."""

        def at(age: Tensor, rows: Tensor = slice(None)) -> tuple[Tensor, Tensor, Tensor]:
            shape, log_scale = (
                x[rows] if x.ndim else x for x in (given["shape"], given["log_scale"])
            )
            log_age = pt.log(pt.maximum(age - given["location"], _TINY))
            return log_age - log_scale, shape, log_age

        exact, interval, late = given["exact"], given["interval"], given["late"]
        survival = self.log_survival(*at(lower)[:2])
        log_ratio, shape, log_age = at(lower[exact], exact)
        terms = survival[exact].inc(self.log_hazard(log_ratio, shape) - log_age)
        drop = self.log_survival(*at(given["upper"], interval)[:2]) - survival[interval]
        terms = terms[interval].inc(pt.log1mexp(pt.minimum(drop, -_TINY)))
        entered = self.log_survival(*at(given["entry"], late)[:2])
        if "share" in given:  # the other units never fail
            weak, immune = pt.log(given["share"]), pt.log1p(-given["share"])
            failed = pt.zeros_like(lower)[exact].set(1)[interval].set(1)
            terms = pt.switch(failed, weak + terms, pt.logaddexp(immune, weak + terms))
            entered = pt.logaddexp(immune, weak + entered)
        return terms[late].inc(-entered)

    def _simulate(
        self, rng: np.random.Generator, lower: np.ndarray, **given: np.ndarray
    ) -> np.ndarray:
        """Draw a life for each row, and give the age to which it would have been seen working."""
        shape, scale = (
            xr.DataArray(np.broadcast_to(x, lower.shape), dims="record")
            for x in (given["shape"], np.exp(given["log_scale"]))
        )
        life: Life = self.life_class(shape, scale, float(given["location"]))
        life = Limited(life, xr.DataArray(given["share"])) if "share" in given else life
        entry = np.zeros((len(lower), 1))
        entry[given["late"], 0] = given["entry"]
        level = life.cumulative_hazard_values(entry) + rng.exponential(size=entry.shape)
        upper = np.full(len(lower), np.inf)
        upper[given["exact"]], upper[given["interval"]] = lower[given["exact"]], given["upper"]
        rows = Bounds(lower, upper, entry[:, 0], np.ones(len(lower)))
        lives = life.inverse_values(level)[:, 0]
        return censored_like(rows, lives, watched_until(rows, rng)[0].clip(max=1e30)).lower


def _first_failure(rows: Bounds) -> float:
    """Give the age that a location must stay below."""
    beyond_all = 1e3 * rows.time.max(initial=0.0) or 1e30
    return float(rows.upper[rows.weight > 0].min(initial=beyond_all))
