"""The degradation model: fitting, checks and forecasts, written once for every process."""

import hashlib
import math
from abc import abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Any, Self, cast

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from bayescbm.caveats import Caveat
from bayescbm.data.lives import Bounds, bounds, censor_zero_failures, typical_age
from bayescbm.data.readings import check_readings, label_keys
from bayescbm.data.records import Records
from bayescbm.data.service import in_service
from bayescbm.errors import DataError
from bayescbm.inference.description import Belief, Parameter, parameter
from bayescbm.inference.findings import Finding, traced
from bayescbm.inference.fit import Fit
from bayescbm.inference.graph import Graph, Inputs, Tensor
from bayescbm.inference.model import Model, Table
from bayescbm.inference.screened import Screened
from bayescbm.inference.tuning import Tuning
from bayescbm.life.base import DRAWS, Life
from bayescbm.life.degradation import passage
from bayescbm.life.degradation.crossing import GAMMA
from bayescbm.life.degradation.passage import Forecast, PassageLife
from bayescbm.life.degradation.paths import Paths
from bayescbm.life.degradation.resampling import Resampling, spaced
from bayescbm.models import groups
from bayescbm.models.covariates import by_covariate, coefficient_prior, far_out, settle_covariates
from bayescbm.models.degradation import (
    conditions,
    dense,
    forecasts,
    likelihood,
    pooling,
    screening,
    stated_values,
)
from bayescbm.models.degradation.checks import Values, examine, sawtooth
from bayescbm.models.degradation.conditions import (
    COVARIATES,
    OWN,
    SCATTER,
    THRESHOLD,
    Acceleration,
    Ahead,
    Theta,
    removed,
)
from bayescbm.models.degradation.courses import (
    Courses,
    covariates_seen,
    mean_covariates,
    removal_of,
    steadied,
    steady,
)
from bayescbm.models.degradation.forecasts import Batch
from bayescbm.models.degradation.histories import Histories, covariate_changes
from bayescbm.models.degradation.kernels.convention import (
    EXACT,
    FIRST,
    LAST,
    LOWER,
    STOP,
    TIME,
    UPPER,
    VALUE,
)
from bayescbm.models.degradation.latent import Opening, opened
from bayescbm.models.degradation.process import Indicator, Process
from bayescbm.prior import Support
from bayescbm.support import checks
from bayescbm.support.text import number, suggestion

_MOST_APART = 300  # units that are each given their own life when new
_LAYOUTS = 32  # values of the coefficients and the carry-over at which a unit's past is laid out
_NEAR = 0.9  # of the way to the threshold


@dataclass(frozen=True)
class Degradation(Model):
    """A model in which a unit fails when the signal in the column `measure` reaches a limit.

    A subclass declares its parameters as fields, and gives the record of its process. A record of
    the data is a unit, with all its readings and its life. Whatever differs between units is
    integrated out in the process's kernel, which the sampler, LOO and forecasts all share.

    Notes
    -----
    A life adds only the time from the unit's last reading. It adds nothing if a reading is at or
    past a known threshold, or was taken at the failure. If every unit reads the same at age 0,
    those readings are exact. `loglik`, `mle` and `build` do not set odd readings aside.

    The checks are made at the posterior medians. The check `lives` is left out if over a third of
    the units that went three quarters of the way have no recorded failure, since units that are
    removed for their wear would pass for long lives.

    `threshold` and `parameters` compare the greatest likelihood with and without what you stated. A
    prior is taken to allow its central 99.8%. A known drift with no `drift_spread` states that all
    units wear alike, and that is tested too. An error under 10% of a value, or under 5% of the way
    to the threshold, fails neither check. Units' own thresholds are tested for a common error if
    every unit has one. Readings that go on past the threshold refute it only if the lives say that
    the unit still worked, since a limit may be your own choice.

    In a forecast, a fitted unit is known by its name, unless its readings show that the name has
    been reused. Readings that the fit has not seen weight the draws, by systematic resampling.
    Each draw is replaced by one of the same rank in typical life. A caveat names the units
    whose weight rests on fewer than 20 effective draws, or a fifth of a small posterior. Where
    readings have no noise, a unit that has ever read its threshold has no life left, and a caveat
    says so.

    The likelihood of a life after the last reading is approximate with a curved trend or a drift
    that is not normal, most of all for lives without readings. With noise or a `threshold_spread`,
    it is least accurate for a unit last read at the threshold or past it. Forecasts near an
    uncertain threshold overstate the risk of the next moments.

    In the graph of ``build(latent=True)``:

    - Replicates of `lives` are censored as the records were. A unit's readings run on past its
      failure.
    - A late entry is divided by the share of new units that survive, taken over 2,048 fixed points.
      Prior draws of such a unit's variables are still those of a new unit.
    - The level at which a life ends is blurred by a fifth of `noise`, so that a sampler can follow
      it.
    - `Wiener` has a unit's threshold integrated out. `GeneralPath` draws each path given what is
      recorded of its life.
    - NUTS mixes slowly for `Paris`, so check its diagnostics.
    - It refuses `Paris` with neither noise nor wander, or with no noise after an `Onset`. It also
      refuses lives with `life_spread=0`, and counts that add over 100,000 units.

    The default graph's kernel has no second derivatives. Either graph refuses other observed values
    than those it was built on.
    """

    measure: str
    _: KW_ONLY
    exact_start: bool | None = None
    resolution: float | None = None
    covariates: Sequence[str] = ()
    coefficients: Mapping[str, Belief] = field(
        default_factory=dict, hash=False, metadata={"support": Support.REAL}
    )
    reference: Mapping[str, float] | None = field(default=None, hash=False)
    by: str | None = None
    speed_spread: Belief = parameter()
    scatter_power: Belief = parameter(Support.REAL)

    tuning = Tuning(steps=300, target_accept=0.9, adaptation="low_rank", mild_latents=True)
    observed = "readings"

    def __post_init__(self) -> None:
        if not isinstance(self.measure, str) or self.measure in ("unit", "time"):
            raise ValueError(f"measure must name the column of readings, not {self.measure!r}.")
        checks.one_of("exact_start", self.exact_start, (None, True, False))
        if self.resolution is not None:
            checks.positive("resolution", self.resolution)
        settle_covariates(
            self, from_zero=any(vars(self).get(x) is not None for x in self._process.paces)
        )
        for name in (x for x in self.covariates if x in (self.measure, THRESHOLD)):
            raise ValueError(f"{name!r} is the signal or its threshold, so not a covariate.")
        groups.check_column(self.by, self.covariates, (self.speed_spread, self.scatter_power))
        super().__post_init__()

    def parameters(self) -> dict[str, Parameter]:
        unused = {"speed_spread", "scatter_power"} if self.by is None else set()
        unused |= set() if SCATTER in self._process.time_powers.values() else {"scatter_power"}
        return {name: x for name, x in super().parameters().items() if name not in unused}

    # The process, and what it says of the signal.

    @property
    @abstractmethod
    def _process(self) -> Process:
        """The record that suits this model's options."""

    @property
    def _wear(self) -> "Degradation":
        """The model whose options describe the signal: this one, unless it wraps another."""
        return self

    @property
    def _indicator(self) -> Indicator:
        return self._wear._process.indicator

    @property
    def limit_name(self) -> str:
        """The parameter that a unit's own threshold stands in for."""
        return self._indicator.limit_name

    @property
    def limit(self) -> float | None:
        """The reading at which every unit fails, if that is known, unless it has its own."""
        return self._indicator.limit(self._wear)

    @property
    def direction(self) -> float:
        """1 if the signal rises with wear, and -1 if it falls."""
        return self._indicator.direction(self._wear)

    @property
    def scores_starts(self) -> bool:
        """Whether exact starts are evidence, as they are unless the fleet has one known start."""
        return self._indicator.scores_starts(self._wear)

    @property
    def is_noiseless(self) -> bool:
        """Whether a reading is the true level, so that one at the limit proves a failure."""
        return "noise" not in self.parameters() or self.parameters()["noise"].belief == 0

    @property
    def keeps_lives(self) -> bool:
        """Whether a recorded life stands, though a reading passed the limit before it."""
        return self._process.keeps_lives

    # From tables to histories.

    def tables(self, lives: Table, readings: Table) -> Records:
        records = super().tables(lives, readings)
        # While rows have their file.
        Histories.of(Records(readings=records.readings), self.measure, self.covariates)
        return replace(records, lives=censor_zero_failures(records.lives, self.resolution))

    def screened(self, records: Records) -> tuple[Records, list[Caveat]]:
        whole = conditions.on_every_row(records.readings, self.condition_names, records)
        sound = whole[~np.isnan(screening.Signal(self.measure, 1.0, self.limit).values(whole))]
        sound = sound if self.by is None else conditions.with_groups(sound, self.by, records)
        settled = self.settled(self.recorded(Records(readings=sound)))
        filled, signal = Records(records.lives, whole), settled._signal(sound)
        kept, odd = screening.for_fit(filled, signal)
        few, notes = dense.summarised(kept.readings, signal, self._most_readings)
        kept = Records(kept.lives, few) if notes else kept
        return records if kept is filled else kept, [*odd, *notes]

    def screened_units(self, fit: Fit, table: pd.DataFrame) -> Screened:
        if any(name in table for name in self.condition_names):
            table = check_readings(table)
        table = self.with_conditions(fit, table)
        signal = self._signal(table, fit)
        # A jump stands out among readings as dense as the table's, and not among a summary.
        summarised = fit.unscreened and len(fit.unscreened.readings) > 1.2 * len(
            fit.records.readings
        )
        fleet = fit.readings if summarised else fit.records.readings
        units = screening.for_forecast(table, fleet, signal)
        return replace(units, table=dense.summarised(units.table, signal, self._most_readings)[0])

    @property
    def _most_readings(self) -> float:
        """The readings of one unit beyond which they are summarised."""
        return 500

    def _signal(self, table: pd.DataFrame, fit: Fit | None = None) -> screening.Signal:
        """Say how to look for odd readings, in a table that is to be fitted or else forecast."""
        return screening.Signal(self.measure, self.direction, self.limit, self.covariates)

    def recorded(self, records: Records) -> Histories:
        """Join the records as they stand, with each unit's conditions."""
        found = Histories.of(records, self.measure, self.covariates, self.by)
        if self.by is not None:
            conditions.require_groups(found.labels, cast(np.ndarray, found.groups), self.by)
        return self._checked(found)

    def histories(self, records: Records) -> Histories:
        """Join the records, so that a failure and the reading that shows it count once."""
        histories = self.recorded(records)
        units, owners, times = histories.units, histories.owners, histories.readings[:, TIME]
        lower, upper = units[owners, LOWER], units[owners, UPPER]
        read_off = ~np.isnan(self.limits(histories, sure=not self.keeps_lives))[owners]
        shown = read_off & ((times >= upper) | self._past(histories))
        units[owners[shown], LOWER], units[owners[shown], UPPER] = -1.0, np.inf
        if not read_off.all():
            histories = histories.kept(read_off | (times < upper) | (times == lower))
        units = histories.units
        units[:, LOWER] = np.where(units[:, LOWER] < 0, -1.0, units[:, [LOWER, LAST]].max(axis=1))
        return self.prepared(histories)

    def in_service(self, table: pd.DataFrame) -> Histories:
        """Read the units whose future is asked for."""
        found = Histories.in_service(table, self.measure, self.covariates, self.by)
        return self.prepared(self._checked(found))

    def prepared(self, histories: Histories) -> Histories:
        """Set exact starts apart from the other readings."""
        return histories.with_exact_starts() if self._indicator.exact_starts(self) else histories

    def failure_ages(self, readings: pd.DataFrame) -> pd.Series:
        """Give the age at which each unit's readings first cross the limit, if they do."""
        histories = Histories.of(Records(readings=check_readings(readings)), self.measure)
        plain = replace(self._wear, covariates=(), coefficients={}, reference=None)
        model = plain.settled(histories)
        ages, limits, direction = {}, model.limits(histories), model.direction
        for unit, label in enumerate(histories.labels):
            times, values = histories.of_unit(unit).T
            past = direction * (values - limits[unit])
            if (at := int(np.argmax(past >= 0))) > 0:
                ages[label] = np.interp(0, past[at - 1 : at + 1], times[at - 1 : at + 1])
        return pd.Series(ages, dtype=float)

    def usual_age(self, records: Records) -> float | None:
        """Give an age that sets the scale of time, from the lives and the readings."""
        histories = Histories.of(records, self.measure)
        units = histories.units
        seen = np.maximum(units[:, LAST], units[:, LOWER])
        return typical_age(Bounds(seen, units[:, UPPER], histories.entry, histories.count))

    def early_values(self, records: Records) -> np.ndarray:
        """Give in order the first readings of the units that were first read early in life."""
        first = Histories.of(records, self.measure).ends[0]
        return np.sort(first[first[:, TIME] <= 0.2 * (self.usual_age(records) or 0.0), VALUE])

    def _past(self, histories: Histories) -> np.ndarray:
        """Tell which readings have reached their units' limits."""
        limits = self.limits(histories)[histories.owners]
        return self.direction * (histories.readings[:, VALUE] - limits) >= 0

    # Each unit's conditions.

    @property
    def condition_names(self) -> tuple[str, ...]:
        """The columns of the tables that hold a unit's conditions."""
        return conditions.columns(self.measure, self.covariates)

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns of the readings that it uses, but for `unit`."""
        return tuple(filter(None, ("time", self.measure, *self.condition_names, self.by)))

    @property
    def _acceleration(self) -> Acceleration:
        centres = {name: (self.reference or {}).get(name, 0.0) for name in self.covariates}
        at_threshold = partial(self._indicator.at_threshold, self._wear)
        return Acceleration(centres, self._process.time_powers, self.limit_name, at_threshold)

    def with_conditions(
        self, fit: Fit, table: pd.DataFrame, known_as: Hashable = None
    ) -> pd.DataFrame:
        """Put units' conditions on all their rows. What the table lacks, the fit may know by name.

        Units that are `known_as` another are not looked up, and are typical where nothing is said.
        """
        if "unit" not in table:
            return table
        if known_as is None:
            table = conditions.on_every_row(
                self._with_the_past(fit, table), self.condition_names, fit.records
            )
            return table if self.by is None else conditions.with_groups(table, self.by, fit.records)
        lacking = [name for name in self.covariates if name not in table]
        if not lacking:
            return table
        typical = dict(zip(self.covariates, self.profiles(fit)[:, COVARIATES].mean(0), strict=True))
        return table.assign(**{name: typical[name] for name in lacking})

    def with_ahead(self, fit: Fit, table: pd.DataFrame, ahead: Mapping[str, Ahead]) -> pd.DataFrame:
        """Let the units in a table run under other covariates, from their ages now."""
        stated = dict(by_covariate("ahead", ahead, self.covariates))
        table = self.with_conditions(fit, check_readings(table))
        if usual := [name for name, x in stated.items() if isinstance(x, str) and x == "usual"]:
            units = self.in_service(table)
            means = mean_covariates(units, self._coefficients(self.medians(fit.posterior)))
            stated |= dict(pd.DataFrame(means, units.labels, list(self.covariates))[usual].items())
        return conditions.with_ahead(table, stated)

    def _with_the_past(self, fit: Fit, table: pd.DataFrame) -> pd.DataFrame:
        """Add what the fit knows, and the table lacks, of its running units' covariates."""
        past = fit.records.readings
        changed = covariate_changes(past, self.covariates)
        if not changed:
            return table
        return conditions.with_the_past(table, fit.records, list(changed), self.covariates)

    def varies(self, fit: Fit) -> bool:
        """Tell whether the fitted units differ in their conditions."""
        return len(self.profiles(fit)) > 1

    def profiles(self, fit: Fit, stated: Mapping[str, float] | None = None) -> np.ndarray:
        """Give equally likely conditions of a new unit: the fleet's, but for those `stated`."""
        found = np.array([self._acceleration.reference])
        tables = fit.records.lives, fit.records.readings
        if any(name in table for name in self.condition_names for table in tables):
            fitted = self.recorded(fit.records)
            if (total := fitted.count.sum()) > 0:
                places = (np.arange(size := int(min(math.ceil(total), 4096))) + 0.5) / size
                own = fitted.conditions.copy()
                if fitted.courses is not None:
                    speeds = self._coefficients(self.medians(fit.posterior))
                    own[:, COVARIATES] = mean_covariates(fitted, speeds)
                order = np.lexsort(own.T)
                found = own[order[np.searchsorted(np.cumsum(fitted.count[order]), places * total)]]
        for name, value in (stated or {}).items():
            found[:, self.condition_names.index(name)] = value
        alike = (found == found[0]) | (np.isnan(found) & np.isnan(found[0]))
        return found[:1] if alike.all() else found

    def limits(self, histories: Histories, *, sure: bool = True) -> np.ndarray:
        """Give the reading at which each unit fails, with NaN if it is unknown, or not `sure`."""
        own, usual = histories.conditions[:, OWN], np.nan if self.limit is None else self.limit
        return np.where(sure, np.where(np.isnan(own), usual, own), np.nan)

    def _checked(self, histories: Histories) -> Histories:
        conditions.require_covariates(histories.labels, histories.conditions, self.covariates)
        own = histories.conditions[:, OWN]
        own[own == self.limit] = np.nan
        return histories

    def _far_out(self, fit: Fit, new: np.ndarray) -> list[Caveat]:
        if not self.covariates:
            return []
        fitted = covariates_seen(self.recorded(fit.records))
        return far_out(new[:, COVARIATES], fitted, self.covariates)

    def _coefficients(self, values: Values) -> np.ndarray:
        return np.array([values[name] for name in self._acceleration.coefficients])

    def _rough_carry_over(self, histories: Histories) -> float:
        """Guess the share of wear that a service keeps, where units are serviced."""
        return 1.0

    def in_group(self, fit: Fit, group: object) -> Fit:
        """Give the fit in which a new unit is of this group, and not of one that is unseen."""
        speed = np.exp(pooling.log_speeds(fit.posterior, label_keys([group]))[..., 0])
        return replace(fit, posterior=fit.posterior.assign(unseen_speed=(DRAWS, speed)))

    # The options and priors that are left to the data.

    def ready_for(self, records: Records) -> Self:
        histories = self.recorded(records)
        model = self.settled(histories)
        if found := self.coefficient_priors(histories):
            model = model.with_parameters(found)
        return super(Degradation, model).ready_for(records)

    def settled(self, histories: Histories) -> Self:
        """Fill in the options that were left to the data."""
        model, starts = self, histories.starts
        if self.covariates:
            means = (math.fsum(x) / max(len(x), 1) for x in _in_order(histories, mean_covariates))
            centres = dict(zip(self.covariates, means, strict=True))
            model = replace(self, reference={**centres, **(self.reference or {})})
        own, name = histories.conditions[histories.sizes > 0, OWN], self.limit_name
        unset = {x for x, (belief, _) in self.parameters().items() if belief is None}
        if name in unset and own.size and not np.isnan(own).any():  # nothing is left to learn from
            known = {name: float(np.median(own)), f"{name}_spread": 0.0}
            model = model.with_parameters({x: known[x] for x in known.keys() & unset})
        if self.exact_start is None and starts.size:
            # Units that all read the same when new were set up so, as with a notch, or a change
            # since new. Treating those readings as noisy would drive the noise to 0.
            model = replace(model, exact_start=bool(starts.size > 1 and np.ptp(starts) == 0))
        return self._indicator.settle(model, histories)

    def default_priors(self, records: Records) -> dict[str, Belief]:
        return self._process.default_priors(self, records) | pooling.DEFAULT_PRIORS

    def coefficient_priors(self, histories: Histories) -> dict[str, Belief]:
        """Give each coefficient that is left out its default, by the spread of its covariate."""
        return {
            f"coefficients[{name}]": coefficient_prior(name, values, 1.0)
            for name, values in zip(
                self.covariates, _in_order(histories, covariates_seen), strict=True
            )
            if self.coefficients[name] is None
        }

    # The graph.

    def structure(self) -> tuple:
        # The options reach the graph as data.
        return (type(self), *self.prior_kinds())

    def settings(self, *, forecast_from: Records | None = None) -> tuple[float, ...]:
        """Give the options as numbers, for the likelihood or for a forecast from some records."""
        return self._process.settings(self, forecast_from)

    def inputs(self, records: Records) -> Inputs:
        histories = self.histories(records)
        inputs = likelihood.inputs(self, histories)
        own: dict[str, np.ndarray] = {}
        names: dict[str, Any] = {}
        if "own" in inputs.arrays:
            own["past"] = self._past(histories)
        if self.by is not None:
            of_groups, names["group"] = pooling.inputs(histories, self.by)
            own |= of_groups
        closed = self._process.closed_form if histories.courses is None else None
        if closed and closed.holds(self, inputs.arrays["units"]):
            own["closed_form"] = np.ones(())  # another set of inputs, and so another graph
        names |= {"covariate": list(self.covariates)} if self.covariates else {}
        return replace(inputs, arrays={**inputs.arrays, **own}, coords={**inputs.coords, **names})

    def tensors(self, graph: Graph) -> dict[str, Tensor]:
        """Give the tensor of each parameter, and of whatever else the kernels take."""
        return {name: graph.parameter(name) for name in self.parameters()}

    def _with_implied(self, theta: Theta) -> Theta:
        """Work out again whatever the kernels take that is not a parameter."""
        return theta

    def _theta(self, graph: Graph) -> dict[str, Tensor]:
        """Give `tensors`, with 0 for each parameter of the process that the model leaves out."""
        return dict.fromkeys(self._process.padded, np.float64(0)) | self.tensors(graph)

    def graph(self, graph: Graph) -> None:
        data, process, acceleration = graph.data, self._process, self._acceleration
        fleet = self._theta(graph)
        of_groups = {"group": pooling.write(graph, fleet["speed_spread"])} if self.by else {}
        theta = acceleration.apply(fleet, data | of_groups, pt)
        if self.covariates:
            together = pt.stack([theta[name] for name in acceleration.coefficients])
            pm.Deterministic("coefficients", together, dims="covariate")
        columns = [theta[name] for name in likelihood.theta_names(self, data)]
        if self.covariates or self.by or {"own", "serviced"} & set(data):
            columns = [pt.broadcast_to(x, data["units"].shape[:1]) for x in columns]
        graph.observe(
            "readings",
            partial(likelihood.logp, process, "closed_form" in data),
            data["values"],
            random=self._replicate,
            theta=pt.stack(columns, axis=-1),
            **{name: data[name] for name in (*likelihood.ARGUMENTS, "past") if name in data},
        )

    def latent_model(self, records: Records, opening: Opening = opened) -> pm.Model:
        if self.recorded(records).courses is not None:
            raise ValueError(
                "With latent=True a unit's covariates cannot change, and it cannot be serviced. "
                "Leave latent out."
            )
        return self._process.graph(self, records, opening)

    def finish(
        self, posterior: xr.Dataset, records: Records, rng: np.random.Generator
    ) -> xr.Dataset:
        return posterior if self.by is None else pooling.with_unseen_group(posterior, rng)

    def seen_lives(self, records: Records, **options: Any) -> Bounds | None:
        if (group := options.get("group")) is None or "failed" not in records.lives:
            return super().seen_lives(records)
        own = label_keys(list(conditions.groups_of_units(records, str(self.by))[1]))
        return bounds(records.lives[own == label_keys([group])[0]])

    def reported(self, posterior: xr.Dataset) -> list[str]:
        off = {name for name, (belief, _) in self.parameters().items() if belief == 0}
        names = [*super().reported(posterior), *["speed"] * ("speed" in posterior)]
        return [name for name in names if name not in off]

    def evidence(self, records: Records) -> str:
        histories = self.histories(records)
        told = histories.units[:, [LOWER, UPPER, EXACT]] * [1, 1, self.scores_starts]
        parts = (histories.readings, told, histories.entry, histories.count)
        return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()

    def mle(self, lives: Table = None, readings: Table = None) -> dict[str, Any]:
        if "reference_age" not in self.parameters():
            return super().mle(lives, readings)
        # The drift of a power trend means nothing without the age that it refers to.
        ready = self.ready_for(self.tables(lives, readings))
        fixed = {"reference_age": ready.parameters()["reference_age"].belief}
        return super(Degradation, self.with_parameters(fixed)).mle(lives, readings) | fixed

    def _replicate(
        self, rng: np.random.Generator, values: np.ndarray, **given: np.ndarray
    ) -> np.ndarray:
        units, ages, found = given["units"], given["table"][: len(values), TIME], values.copy()
        taken: np.ndarray | float = 0.0
        if "course_spells" in given:  # the replicates wear as the units did, and lose as much
            courses = Courses(*(given[name] for name in likelihood.COURSES))
            given["theta"], moving = np.hsplit(given["theta"], [len(self._process.padded)])
            units, table = steadied(units, given["table"], moving[0].copy(), courses, True)
            ages = table[: len(values), TIME]
            added = removed(courses.removal, moving[0, -1], np)[courses.last_service[:, 0]]
            taken = self.direction * added[: len(values)]
        past = self.direction * (values - (np.nan if self.limit is None else self.limit)) >= 0
        past, sizes = given.get("past", past), (units[:, STOP] - units[:, FIRST]).astype(int)
        thetas = np.broadcast_to(given["theta"], (len(units), np.shape(given["theta"])[-1]))
        # These are the units' own parameters, so no conditions are left to apply.
        spare, new = (
            np.zeros(len(self._beside)),
            Histories.new_unit(self._acceleration.reference),
        )
        rest = np.array(given["settings"]), *self._process.layout(self, new), new.conditions
        distinct, kinds = np.unique(thetas[sizes > 0], axis=0, return_inverse=True)
        for kind, theta in enumerate(distinct):
            batch = Batch(self, np.append(theta, spare)[None], *rest)
            own, rows = units[sizes > 0][kinds == kind], (kinds == kind).repeat(sizes[sizes > 0])
            paths = partial(self._paths, batch, rng=rng)
            found[rows] = likelihood.replicated(paths, own, ages[rows], past[rows], rng)
        return found - taken

    # The checks and the caveats.

    def examine(self, fit: Fit) -> list[Finding]:
        found = stated_values.examine(fit, partial(self._checked_at, fit))
        read = Histories.of(Records(readings=fit.readings), self.measure)
        teeth = sawtooth(
            read, self._undeclared_falls(fit.readings, read), self.direction, self.measure
        )
        return list(traced([*teeth, *found], {"sawtooth": [x.check for x in found]}))

    def _undeclared_falls(self, table: pd.DataFrame, histories: Histories) -> np.ndarray:
        """Tell after which readings the signal has no reason to fall."""
        return np.ones(len(histories.readings), dtype=bool)

    def _checked_at(self, fit: Fit, values: Values) -> list[Finding]:
        recorded = self._at_reference(self.recorded(fit.records), values)
        histories = self._at_reference(self.histories(fit.records), values, by_scatter=True)
        return self._form(recorded, histories, values, fit)

    def _form(
        self, recorded: Histories, histories: Histories, values: Values, fit: Fit
    ) -> list[Finding]:
        """Check the form of the model at these values, on units that are all at the reference."""
        rng = np.random.default_rng(fit.seed)
        expected = self._process.expectation(self, histories, values, rng)
        way = self._progress(recorded, values)
        return examine(expected, recorded, way, (self.measure, fit.time_unit), rng)

    def warnings(self, records: Records, posterior: xr.Dataset) -> list[Caveat]:
        return [*self._indicator.serious_caveats(self, records)]

    def remarks(self, records: Records, posterior: xr.Dataset) -> list[Caveat]:
        found = self._assumptions(records, posterior)
        if (seen := self.furthest_seen(records, posterior)) is None:
            return found
        finding = (
            f"No unit has come near failure: the furthest level of {self.measure} seen is "
            f"{number(seen)}, and units are taken to fail at about "
            f"{number(self.medians(posterior)[self.limit_name])}. Forecasts carry the trend beyond "
            "the levels seen, and wear that speeds up there would make them too long."
        )
        remedy = "Read units often once they pass that level, and update the fit as they wear."
        return [Caveat("extrapolation", finding, remedy), *found]

    def _assumptions(self, records: Records, posterior: xr.Dataset) -> list[Caveat]:
        """Give the `remarks` that depend on the process."""
        return self._indicator.caveats(self, records)

    def furthest_seen(self, records: Records, posterior: xr.Dataset) -> float | None:
        """Give the furthest reading, if no unit has failed and all stop well short of failure."""
        seen, values = self.recorded(records), self.medians(posterior)
        if not len(seen.readings) or np.isfinite(seen.units[seen.count > 0, UPPER]).any():
            return None
        levels, start = seen.readings[:, VALUE], values.get("start", 0.0)
        limits = np.nan_to_num(seen.conditions[seen.owners, OWN], nan=values[self.limit_name])
        gone, way = self.direction * (levels - start), self.direction * (limits - start)
        latest = np.diff(seen.owners, append=-1) != 0  # an earlier peak may be noise
        if (gone >= np.where(latest, _NEAR, 1.0) * way).any():
            return None
        return float(levels[latest][gone[latest].argmax()])

    def medians(self, posterior: xr.Dataset) -> Values:
        """Give the posterior median of each parameter, and of what follows from them."""
        found = {str(k): float(np.median(x)) for k, x in posterior.variables.items() if x.ndim == 2}
        found |= {name: found[self.variable(name)] for name in self._acceleration.coefficients}
        return found | pooling.medians(posterior)

    def _at_reference(
        self, histories: Histories, values: Values, *, by_scatter: bool = False
    ) -> Histories:
        """Put all units on the reference clock, and forget lives that ended at other thresholds.

        With `by_scatter`, groups go on the clocks at which they scatter alike.
        """
        given = self._acceleration.inputs(histories.conditions) | removal_of(histories)
        if self._process.regrows and "removal" in given:  # its curve begins again at each service
            histories = histories.kept(histories.runs == histories.owners)
        histories = steady(histories, self._coefficients(values), values.get("carry_over", 1.0))
        log_speed = pooling.of_units(histories, values)
        if by_scatter and "scatter_power" in values and "onset" not in values:
            power = 2 * values["scatter_power"]
            log_speed *= 2 - power if self._process.passage(self)[0] == GAMMA else power
        if "offsets" in given:
            log_speed += self._acceleration.log_speed(values, given["offsets"])
        histories = histories.sped_up(np.exp(log_speed)) if log_speed.any() else histories
        none, units = np.zeros((len(histories.units), 1)), histories.units.copy()
        moved = (given.get("own", none[:, 0]) > 0) | given.get("removal", none).any(axis=1)
        units[moved, LOWER], units[moved, UPPER] = -1.0, np.inf
        return replace(histories, units=units)

    def _progress(self, histories: Histories, values: Values) -> np.ndarray:
        """Give each reading's share of the way to its unit's failure."""
        progress = partial(self._indicator.progress, self._wear)
        way = progress(histories.readings[:, VALUE], values)
        own = progress(histories.conditions[histories.owners, OWN], values)
        return way / np.where(own > 0, own, 1.0)

    # The forecasts.

    def life(self, fit: Fit, /, group: object = None, **stated: float) -> Life:  # type: ignore[override]
        """Give the life of a new unit. Conditions that are not stated are those of the fleet."""
        if group is not None:
            if self.by is None:
                raise ValueError(groups.NO_GROUPS)
            labels = np.atleast_1d(np.asarray(group, dtype=object)).tolist()
            groups.require_seen(fit.posterior, labels)
            if not np.ndim(group):  # type: ignore[arg-type]
                return Degradation.life(self, self.in_group(fit, group), **stated)
            new_units = pd.DataFrame({"unit": labels, "time": 0.0, self.by: labels, **stated})
            return self.remaining_life(fit, new_units, known_as="", dim="group")
        for name, value in stated.items():
            if name not in (known := self.condition_names):
                raise ValueError(f"{name!r} is not a covariate. {suggestion(name, known)}")
            checks.finite(name, value)
        new = self._new_unit(self.profiles(fit, stated))
        life = self._life(fit, new, xr.DataArray(0), None, "")
        life.caveats = tuple(self._far_out(fit, new.conditions))
        return life

    def when_new(self, fit: Fit, units: pd.DataFrame) -> Life:
        own = [name for name in (*self.condition_names, self.by) if name in units]
        if not own or len(units) > _MOST_APART:
            return self.life(fit)
        return self.remaining_life(fit, units[["unit", *own]].assign(time=0.0), known_as="")

    def remaining_life(
        self,
        fit: Fit,
        table: pd.DataFrame,
        *,
        ahead: Mapping[str, Ahead] | None = None,
        states: int | None = None,
        known_as: Hashable = None,
        dim: str = "unit",
    ) -> Life:
        """Give the remaining life of the units in a table, each under its own weights.

        Each covariate keeps its last value, unless `ahead` states another. If the units are
        versions of one, `known_as` is the name by which the fit would know it.
        """
        table = self.with_conditions(fit, table, known_as)
        histories, crossed = self._now(self.with_ahead(fit, table, ahead) if ahead else table)
        labels, new_groups = histories.labels, []
        units = xr.DataArray(np.arange(len(labels)), {dim: labels}, dim)
        if self.by is not None and known_as is None:
            conditions.require_groups(labels, cast(np.ndarray, histories.groups), self.by)
            new_groups = groups.unseen_groups(fit.posterior, table, self.by)
        if states is not None:
            states = 1 << (checks.whole("states", states, 8, passage.MOST_STATES) - 1).bit_length()
        life = self._life(fit, histories, units, states, known_as)
        life.caveats = (
            *forecasts.past_the_limit(labels[crossed]),
            *forecasts.rough(labels[life.forecast.resampling.starved & ~crossed]),
            *self._far_out(fit, histories.conditions),
            *new_groups,
        )
        return life

    def unit_effects(self, fit: Fit, table: Table, *, known_as: Hashable = None) -> xr.Dataset:
        """Draw each unit's own variables. `known_as` is as for `remaining_life`."""
        if table is None:
            histories, own = self.histories(fit.records), None
            if not len(histories.units):
                raise DataError("This fit has no units. Pass a table of units' readings.")
        else:
            histories = self.in_service(self.with_conditions(fit, table, known_as))
            histories.units[self._ended(histories)[1], LOWER] = -1
            wanted = passage.draws_wanted(len(histories.units), None)
            own = self._resampling(fit, histories, wanted, known_as)
        batch = self._batch(fit, histories, ahead=table is not None)
        found = forecasts.unit_effects(fit, histories, batch, own)
        unused = set(self._process.parameters) - set(self.parameters())
        caveats = forecasts.rough(histories.labels[own.starved]) if own else ()
        return found.drop_vars(unused, errors="ignore").assign_attrs(caveats=" ".join(caveats))

    def paths(
        self,
        fit: Fit,
        draws: int,
        each: int,
        rng: np.random.Generator,
        table: Table = None,
        *,
        stated: Mapping[str, float] | None = None,
    ) -> Paths:
        """Simulate `each` units for each of some `draws` that span the posterior.

        They are new, under the fleet's conditions but for those `stated`, or are futures of the
        one unit in `table`.
        """
        if table is None:
            histories = self._new_unit(self.profiles(fit, stated))
        else:
            histories = self._now(self.with_conditions(fit, in_service(table, fit.time_unit)))[0]
        batch = self._batch(fit, histories, ahead=table is not None, layouts=1)
        own = self._resampling(fit, histories, 512, "" if table is None else None)
        chosen = np.sort(spaced(own.order, min(draws, len(batch.thetas))))
        batch = replace(batch, thetas=batch.thetas[own(chosen, 0 * chosen)])
        paths = self._for_service(self._paths(batch, each, rng), batch, histories)
        if (thresholds := paths.conditions.get(self.condition_names[OWN])) is None:
            return paths
        return replace(paths, beyond=self._beyond(fit, thresholds))

    def _levels_now(self, fit: Fit, histories: Histories) -> np.ndarray:
        """Give the last reading of each unit that has any, less what a service has taken since."""
        return histories.ends[1][:, VALUE]

    def _for_service(self, paths: Paths, batch: Batch, histories: Histories) -> Paths:
        """Add what a service would do to these paths, if the model knows that."""
        return paths

    def _batch(
        self, fit: Fit, histories: Histories, *, ahead: bool = True, layouts: int = _LAYOUTS
    ) -> Batch:
        settings = np.array(self.settings(forecast_from=fit.records if ahead else None), float)
        thetas, group = self._thetas(fit.posterior), None
        if self.by is not None:
            labels = histories.groups if histories.groups is not None else [None]
            group, keys = pd.factorize(label_keys(list(labels)))
            speeds = pooling.log_speeds(fit.posterior, keys).reshape(len(thetas), -1)
            thetas, group = np.hstack([thetas, speeds]), np.resize(group, len(histories.conditions))
        return Batch.of(self, thetas, settings, histories, group, layouts)

    @property
    def _beside(self) -> list[str]:
        """The parameters that only `Acceleration` takes."""
        options = [x for x in ("scatter_power", "carry_over") if x in self.parameters()]
        return [*self._acceleration.coefficients, *options]

    def _thetas(self, posterior: xr.Dataset) -> np.ndarray:
        names = [self.variable(x) for x in (*self._process.padded, *self._beside)]
        thetas = np.zeros((posterior.sizes["chain"] * posterior.sizes["draw"], len(names)))
        for index, name in enumerate(names):
            if name in posterior:
                thetas[:, index] = posterior.variables[name].values.ravel()
        return thetas

    def _new_unit(self, profiles: np.ndarray) -> Histories:
        return replace(Histories.new_unit(), conditions=profiles)

    def _now(self, table: pd.DataFrame) -> tuple[Histories, np.ndarray]:
        return self._ended(self.in_service(table))

    def _ended(self, histories: Histories) -> tuple[Histories, np.ndarray]:
        return histories.ended_at(self.limits(histories, sure=self.is_noiseless), self.direction)

    def _beyond(self, fit: Fit, thresholds: np.ndarray) -> np.ndarray:
        return np.nan_to_num(
            thresholds - np.median(fit.posterior.variables[self.limit_name].values)
        )

    def _atypical(self, fit: Fit, conditions: np.ndarray) -> np.ndarray:
        """Tell which rows of conditions lie outside those of the fleet's new units."""
        own, fleet = (
            np.column_stack([self._beyond(fit, x[:, OWN]), x[:, COVARIATES]])
            for x in (conditions, self.profiles(fit))
        )
        return ~np.isclose(own, own.clip(fleet.min(axis=0), fleet.max(axis=0))).all(axis=1)

    def _resampling(
        self, fit: Fit, histories: Histories, wanted: int, known_as: Hashable
    ) -> Resampling:
        """Weight the draws for each unit by those of its readings that the fit lacks."""
        thetas, size = self._thetas(fit.posterior), len(histories.units)
        theta = dict(zip(self._process.parameters, thetas.T, strict=False))
        order = np.argsort(self._process.typical_life(theta), kind="stable")
        if len(thetas) == 1 or not (len(histories.readings) or histories.units[:, EXACT].any()):
            return Resampling.even(order, size)
        names = label_keys(list(histories.labels) if known_as is None else [known_as] * size)
        fitted = Histories.new_unit() if known_as == "" else self.histories(fit.records)
        known = forecasts.evidence(histories, fitted, names)
        if not known.fresh.any():
            return Resampling.even(order, size)
        batch = self._batch(fit, known.histories, layouts=_layouts(wanted))
        ratio = forecasts.LikelihoodRatio(batch.terms, known.held)
        return Resampling.weighted(order, known.fresh, ratio, wanted)

    def _life(
        self,
        fit: Fit,
        histories: Histories,
        units: xr.DataArray,
        states: int | None,
        known_as: Hashable,
    ) -> PassageLife:
        wanted = passage.draws_wanted(units.size, states)
        batch = self._batch(fit, histories, layouts=_layouts(wanted))
        reading = np.full(units.size, np.nan)
        own_conditions = histories.conditions[: units.size]
        beyond = self._beyond(fit, own_conditions[:, OWN])
        if (read := np.flatnonzero(histories.sizes)).size:
            reading[read] = self._levels_now(fit, histories) - beyond[read]
        own = self._resampling(fit, histories, wanted, known_as)
        ages, read_at = histories.units[:, [LOWER, LAST]].T.copy()
        known = ages, read_at, reading, beyond, self._atypical(fit, own_conditions)
        forecast = Forecast(*self._process.passage(self), *known, own, batch.states)
        coords = {dim: fit.posterior.indexes[dim] for dim in ("chain", "draw")}
        positions = np.arange(len(batch.thetas)).reshape(len(coords["chain"]), -1)
        life = PassageLife(forecast, xr.DataArray(positions, coords, tuple(coords)), units, states)
        return life.within_budget()

    def _paths(self, batch: Batch, each: int, rng: np.random.Generator) -> Paths:
        draws = np.arange(len(batch.thetas))
        cells = np.column_stack([draws, 0 * draws, each * draws])
        scores = rng.standard_normal((each * len(draws), passage.SCORES))
        paths = self._process.simulate(self, batch.request(cells, scores, each, each), rng)
        rows = np.resize(batch.rows(cells, each, each)[1], len(paths.life))
        columns = zip((THRESHOLD, *self.covariates), batch.conditions[rows].T, strict=True)
        own = {name: values for name, values in columns if not np.isnan(values).all()}
        return replace(paths, draw=draws.repeat(each), conditions=own)


def _layouts(draws: int) -> int:
    return min(max(draws // 4, 8), _LAYOUTS)


def _in_order(histories: Histories, values: Callable[[Histories], np.ndarray]) -> np.ndarray:
    # So that no sum depends on the order of the units.
    return np.sort(values(histories.taken(np.flatnonzero(histories.count > 0))).T)
