"""What every degradation model shares: its data and its graph."""

import hashlib
from abc import abstractmethod
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from bayescbm.data.lives import Bounds, censor_zero_failures, typical_age
from bayescbm.data.readings import check_readings
from bayescbm.data.records import Records
from bayescbm.inference.description import Belief
from bayescbm.inference.fit import Fit
from bayescbm.inference.graph import Graph, Inputs, Tensor
from bayescbm.inference.model import Table
from bayescbm.inference.screened import Screened
from bayescbm.inference.tuning import Tuning
from bayescbm.models.degradation import conditions, observed, screening
from bayescbm.models.degradation.forecasts import Forecasting
from bayescbm.models.degradation.histories import Histories
from bayescbm.models.degradation.kernels.by_unit import OwnTerms
from bayescbm.models.degradation.kernels.columns import (
    EXACT,
    FIRST,
    LAST,
    LOWER,
    STOP,
    TIME,
    UPPER,
    VALUE,
)
from bayescbm.models.degradation.kernels.operation import UnitTerms
from bayescbm.models.degradation.posed import Posed
from bayescbm.prior import Prior


class Degradation(Forecasting):
    """A model in which a unit fails when the signal in the column `measure` reaches a limit.

    A record is a unit, with all its readings and its life. Whatever differs between units is
    integrated out in a compiled kernel, which the sampler, LOO and forecasts all share.
    """

    exact_start: bool | None
    resolution: float | None

    tuning = Tuning(steps=300, target_accept=0.9, adaptation="low_rank")
    observed = "readings"

    # What a family must define, beside its `default_priors`.

    @property
    @abstractmethod
    def scores_starts(self) -> bool:
        """Whether exact starts are evidence, as they are unless the fleet has one known start."""

    @abstractmethod
    def settled(self, histories: Histories) -> Self:
        """Fill in the options that were left to the data."""

    # What a family may override.

    def tensors(self, graph: Graph) -> dict[str, Tensor]:
        """Give the tensor of each parameter, and of whatever else the kernels take."""
        return {name: graph.parameter(name) for name in self.parameters()}

    def prepared(self, histories: Histories) -> Histories:
        """Set exact starts apart from the other readings."""
        return histories.with_exact_starts() if self.exact_start else histories

    # The hooks of `Model`.

    def tables(self, lives: Table, readings: Table) -> Records:
        records = super().tables(lives, readings)
        # While rows have their file.
        Histories.of(Records(readings=records.readings), self.measure, self.covariates)
        return replace(records, lives=censor_zero_failures(records.lives, self.resolution))

    def screened(self, records: Records) -> tuple[Records, list[str]]:
        whole = conditions.on_every_row(records.readings, self.condition_names, records)
        sound = whole[~np.isnan(screening.Signal(self.measure, 1.0, self.limit).values(whole))]
        settled = self.settled(self.recorded(Records(readings=sound)))
        signal = screening.Signal(self.measure, settled.direction, settled.limit)
        kept, odd = screening.for_fit(filled := Records(records.lives, whole), signal)
        return records if kept is filled else kept, odd

    def screened_units(self, fit: Fit, table: pd.DataFrame) -> Screened:
        signal = screening.Signal(self.measure, self.direction, self.limit)
        if any(name in table for name in self.condition_names):
            table = check_readings(table)
        return screening.for_forecast(
            self.with_conditions(fit, table), fit.records.readings, signal
        )

    def ready_for(self, records: Records) -> Self:
        return super(Degradation, self.settled(self.recorded(records))).ready_for(records)

    def structure(self) -> tuple:
        # The options reach the graph as data.
        return (type(self), *self.prior_kinds())

    def inputs(self, records: Records) -> Inputs:
        histories = self.histories(records)
        inputs = observed.inputs(histories, self.laid_out, self.settings())
        own = self.arguments(observed.conditions_of(histories))
        if "own" in own:
            own["past"] = self._past(histories)
        names = {"covariate": list(self.covariates)} if self.covariates else {}
        return replace(inputs, arrays={**inputs.arrays, **own}, coords={**inputs.coords, **names})

    def graph(self, graph: Graph) -> None:
        data, kernels = graph.data, self.kernels
        theta = self.of_units(self.every_lane(graph), data, pt)
        if self.covariates:
            together = pt.stack([theta[name] for name in self.coefficient_names])
            pm.Deterministic("coefficients", together, dims="covariate")
        lanes, terms = [theta[name] for name in kernels.padded], UnitTerms(kernels.terms)
        if kernels.wrapped or self.covariates or "own" in data:
            lanes = [pt.broadcast_to(x, data["units"].shape[:1]) for x in lanes]
            terms = OwnTerms(kernels.terms, kernels.wrapped)
        graph.observe(
            "readings",
            partial(observed.logp, terms),
            data["values"],
            random=self._simulate,
            theta=pt.stack(lanes, axis=-1),
            **{name: data[name] for name in (*observed.ARGUMENTS, "past") if name in data},
        )

    def reported(self, posterior: xr.Dataset) -> list[str]:
        off = {name for name, (belief, _) in self.parameters().items() if belief == 0}
        return [name for name in super().reported(posterior) if name not in off]

    def evidence(self, records: Records) -> str:
        histories = self.histories(records)
        told = histories.units[:, [LOWER, UPPER, EXACT]] * [1, 1, self.scores_starts]
        parts = (histories.readings, told, histories.entry, histories.count)
        return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()

    # What decisions, backtests and plots ask for.

    def failure_ages(self, readings: pd.DataFrame) -> pd.Series:
        """Give the age at which each unit's readings first cross the limit, if they do."""
        histories = Histories.of(Records(readings=check_readings(readings)), self.measure)
        ages, limits = {}, self.limits(histories)
        for unit, label in enumerate(histories.labels):
            times, values = histories.of_unit(unit).T
            past = self.direction * (values - limits[unit])
            if (at := int(np.argmax(past >= 0))) > 0:
                ages[label] = np.interp(0, past[at - 1 : at + 1], times[at - 1 : at + 1])
        return pd.Series(ages, dtype=float)

    # The machinery between them.

    def histories(self, records: Records) -> Histories:
        """Join the records, so that a failure and the reading that shows it count once."""
        histories = self.recorded(records)
        units, owners, times = histories.units, histories.owners, histories.readings[:, TIME]
        lower, upper = units[owners, LOWER], units[owners, UPPER]
        read_off = ~np.isnan(self.limits(histories, sure=not self.kernels.keeps_lives))[owners]
        shown = read_off & ((times >= upper) | self._past(histories))
        units[owners[shown], LOWER], units[owners[shown], UPPER] = -1.0, np.inf
        if not read_off.all():
            histories = histories.kept(read_off | (times < upper) | (times == lower))
        units = histories.units
        units[:, LOWER] = np.where(units[:, LOWER] < 0, -1.0, units[:, [LOWER, LAST]].max(axis=1))
        return self.prepared(histories)

    def in_service(self, table: pd.DataFrame) -> Histories:
        found = Histories.in_service(table, self.measure, self.covariates)
        return self.prepared(self._checked(found))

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

    def every_lane(self, graph: Graph) -> dict[str, Tensor]:
        """Give `tensors`, with 0 for each lane that the model leaves out."""
        return dict.fromkeys(self.kernels.padded, np.float64(0)) | self.tensors(graph)

    def _past(self, histories: Histories) -> np.ndarray:
        """Tell which readings have reached their units' limits."""
        limits = self.limits(histories)[histories.owners]
        return self.direction * (histories.readings[:, VALUE] - limits) >= 0

    def _simulate(
        self, rng: np.random.Generator, values: np.ndarray, **given: np.ndarray
    ) -> np.ndarray:
        units, ages, found = given["units"], given["table"][: len(values), TIME], values.copy()
        past = self.direction * (values - (np.nan if self.limit is None else self.limit)) >= 0
        past, sizes = given.get("past", past), (units[:, STOP] - units[:, FIRST]).astype(int)
        thetas = np.broadcast_to(given["theta"], (len(units), np.shape(given["theta"])[-1]))
        # These are the units' own parameters, so no conditions are left to apply.
        spare = np.zeros(len(self.covariates))
        new = Histories.new_unit([np.nan, *self._centres])
        rest = np.array(given["settings"]), *self.laid_out(new), new.conditions
        distinct, kinds = np.unique(thetas[sizes > 0], axis=0, return_inverse=True)
        for kind, theta in enumerate(distinct):
            paths = partial(self._paths, Posed(self, np.append(theta, spare)[None], *rest), rng=rng)
            own, rows = units[sizes > 0][kinds == kind], (kinds == kind).repeat(sizes[sizes > 0])
            found[rows] = observed.replicated(paths, own, ages[rows], past[rows], rng)
        return found


def middle(belief: Belief) -> float:
    """Give the median of a prior, a fixed value itself, or 0 for a parameter that is left out."""
    return float(belief.distribution().median() if isinstance(belief, Prior) else belief or 0.0)
