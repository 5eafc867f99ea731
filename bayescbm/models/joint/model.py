"""The joint model of noisy signals and failures."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from bayescbm import prior
from bayescbm.caveats import Caveat
from bayescbm.data.lives import Bounds, censor_zero_failures
from bayescbm.data.records import Records
from bayescbm.errors import DataError
from bayescbm.inference import experts
from bayescbm.inference.compiled import Problem
from bayescbm.inference.description import Belief, Description
from bayescbm.inference.diagnostics import no_time_scale, without_failures
from bayescbm.inference.findings import Finding
from bayescbm.inference.fit import Fit, Table
from bayescbm.inference.graph import Graph, Inputs
from bayescbm.inference.tuning import Tuning
from bayescbm.life.base import DRAWS, Life, thinning
from bayescbm.life.degradation.resampling import Resampling, spaced
from bayescbm.life.joint.forecast import Forecast, JointLife
from bayescbm.life.joint.paths import MOST_STATES, Law, blocks
from bayescbm.models.covariates import by_covariate, coefficient_prior, far_out
from bayescbm.models.joint import checks, equations, histories
from bayescbm.models.joint.histories import Histories, Reference
from bayescbm.models.joint.options import OF_PATHS, JointOptions
from bayescbm.models.lifetime.weibull import Weibull
from bayescbm.prior import Prior, Support
from bayescbm.support import checks as require
from bayescbm.support.text import counted, listed

_PROFILES = 61  # of covariates among new units. A prime, so that they do not march with the states
_MOST_CELLS = 100_000  # pairs of a draw and a unit, above which a forecast keeps fewer draws
_MOST_PAIRS_SHOWN = 6


@dataclass(frozen=True)
class JointModel(JointOptions):
    """Signals that are read with noise, and whose true levels multiply a Weibull hazard.

    Each unit has its own path for each signal, ``level(t) = start + slope * t + curvature * t**2``,
    and its coefficients are jointly normal across units. The hazard is ``shape / scale *
    (t / scale) ** (shape - 1) * exp(association @ level(t) + coefficients @ covariates)``.
    Give `fit` the lives and the readings. A blank cell is a signal that was not read.

    Parameters
    ----------
    measures : str or list of str
        Columns of the readings.
    trend : {"linear", "quadratic", "learnt"}
        "linear" has no curvature. "learnt" adds to "quadratic" a curve that the fleet shares.
    covariates : list of str
        Columns that are fixed for a life, and act on the hazard.
    shape : prior or float, optional
        The default is LogNormal(ln 2, 0.6).
    scale : prior or float, optional
        The characteristic life at levels and covariates of 0. Left out, `typical_hazard` has the
        prior.
    association : dict, prior or float, optional
        The rise in the log hazard for each unit of a measure's true level. With several measures,
        those left out are shrunk toward 0.
    coefficients : dict, optional
        A prior or a number for any of the covariates.
    noise, start, slope, curvature : dict, prior or float, optional
        By measure, or for all: the standard deviation of a reading, and the fleet's mean path.
    start_spread, slope_spread, curvature_spread : dict, prior or float, optional
        Likewise, the standard deviations between units.
    correlation : float or list of float, optional
        Fixes the correlations of the units' coefficients: all, or each `pair` of the posterior.
    relevant_share : prior or float, optional
        The share of the shrunk measures that matter. The default is Beta(2, 3).
    typical_hazard : prior or float, optional
        In place of `scale`: the failure rate at the age and levels in `reference`.
    reference : dict, optional
        A typical `age`, the `oldest`, and the `centres` and `spreads` of the measures and then the
        covariates. Left out, these are taken from the data.
    """

    tuning = Tuning(300, 0.8, retries=(0.95,))
    _symptoms = {"trend": ("noise", "hazard")}  # noqa: RUF012

    def structure(self) -> tuple:
        return (type(self), self.trend, self.measures, *self.prior_kinds())

    def tables(self, lives: Table, readings: Table) -> Records:
        records = super().tables(lives, readings)
        return Records(censor_zero_failures(records.lives, None), records.readings)

    def ready_for(self, records: Records) -> Self:
        scale = self.scale.median(Support.POSITIVE) if isinstance(self.scale, Prior) else self.scale
        if experts.mixtures(self):
            raise ValueError(
                "A JointModel cannot weigh experts. Give one prior that spans them all."
            )
        found = self._fitted(records)
        for name, values in zip(self.measures, found.values.T, strict=True):
            seen = np.unique(values[~np.isnan(values)])
            if not records.empty and seen.size < 2 and name in self.unstated("noise"):
                raise DataError(
                    f"The measure {name!r} {'never changes' if seen.size else 'has no readings'}, "
                    "so it can tell nothing. Leave it out, or give its readings."
                )
        reference = self.reference or Reference.of(found, float(scale or 1.0))._asdict()
        return JointOptions.ready_for(replace(self, reference=reference), records)

    def default_priors(self, records: Records) -> dict[str, Belief]:
        defaults: dict[str, Belief] = {
            "shape": Weibull.default_shape,
            "typical_hazard": prior.LogNormal(-math.log(self.anchor.age), 3.0),
            "relevant_share": prior.Beta(2.0, 3.0),
            f"association[{self.measures[0]}]": prior.Normal(0.0, 3.0 / self.anchor.spreads[0]),
        }
        for name, values in zip(self.covariates, self._fitted(records).covariates.T, strict=True):
            if name in self.unstated("coefficients"):
                defaults[f"coefficients[{name}]"] = coefficient_prior(name, values, 1.0)
        return defaults

    def inputs(self, records: Records) -> Inputs:
        return equations.inputs(self, self._fitted(records))

    def graph(self, graph: Graph) -> None:
        equations.write(self, graph)

    def latent_model(self, records: Records) -> pm.Model:
        return self._write(equations.inputs(self, self._fitted(records), latent=True)).model

    def problem(self, inputs: Inputs) -> Problem:
        return _OfTheFleet(self, inputs, self._write)

    def replicates(
        self, records: Records, posterior: xr.Dataset, seed: int
    ) -> dict[str, xr.Dataset]:
        """Replicate the records with new units, read at the same ages."""
        found, dims = self._fitted(records), (*DRAWS, "term", "measure", "record")
        sizes = *(posterior.sizes[x] for x in DRAWS), len(self.terms), *found.values.shape[1:]
        fresh = np.random.default_rng(seed).standard_normal((*sizes, len(found.labels)))
        draws = posterior.assign({equations.OFFSETS: (dims, fresh)})
        return self._run_forward(equations.inputs(self, found, latent=True), draws, seed)

    def log_evidence(self, records: Records, posterior: xr.Dataset, seed: int) -> float | None:
        return None  # it would take the draws of the units, which a fit does not keep

    def finish(
        self, posterior: xr.Dataset, records: Records, rng: np.random.Generator
    ) -> xr.Dataset:
        return posterior.drop_dims(["record", "term"], errors="ignore")

    def pointwise(self, records: Records, posterior: xr.Dataset) -> xr.DataArray:
        """Give each unit's log-likelihood with its paths integrated out, as LOO needs."""
        found, law = self._fitted(records), self.law(posterior)
        draws, units = np.indices((len(law.shape), len(found.labels))).reshape(2, -1)
        states = _states(len(units))
        terms = self._forecast(law, found).loglik(draws, units, states)
        if (late := found.lives.entry[units] > 0).any():
            lasted = found.lives._replace(lower=found.lives.entry, upper=found.lives.upper + np.inf)
            unread = found._replace(lives=lasted, values=found.values * np.nan)
            terms[late] -= self._forecast(law, unread).loglik(draws[late], units[late], states)
        counts = np.array(
            [np.bincount(found.owners, x, len(found.labels)) for x in ~np.isnan(found.values.T)]
        )
        terms -= (np.log(self.anchor.spreads[: len(counts)]) @ counts)[units]
        coords = {dim: posterior[dim] for dim in DRAWS} | {"record": found.labels}
        shape = [len(x) for x in coords.values()]
        return xr.DataArray(terms.reshape(shape), coords, tuple(coords), "log_likelihood")

    def loglik(self, lives: Table = None, readings: Table = None, **values: Any) -> float:
        for name in values.keys() - vars(self).keys():
            raise ValueError(f"JointModel has no parameter {name!r}.")
        if values.keys() & {"scale", "typical_hazard"}:
            values = {"scale": None, "typical_hazard": None} | values
        records = self.tables(lives, readings)
        at = replace(self, **values).ready_for(records)
        missing = [x for x in ("association", *at._of_paths) if at.unstated(x)]
        missing += ["scale" if x == "typical_hazard" else x for x in at.priors()]
        missing += ["correlation"] * (at.correlation is None) + ["bend"] * bool(at.curve.bends)
        if missing:
            raise ValueError(f"loglik needs a value for {listed(missing)}.")
        known = at.problem(at.inputs(Records())).completed({}, (1, 1), np.random.default_rng(0))
        return float(at.pointwise(records, known).sum())

    def life(self, fit: Fit, /, **covariates: float) -> Life:  # type: ignore[override]
        forecast = self.forecast(fit, None, covariates)
        life = JointLife(forecast, _draws(fit.posterior), xr.DataArray(0))
        stated = [x for x in self.covariates if x in covariates]
        known = self._fitted(fit.records).covariates[:, [self.covariates.index(x) for x in stated]]
        life.caveats = tuple(far_out(np.array([[covariates[x] for x in stated]]), known, stated))
        return life

    def remaining_life(self, fit: Fit, table: pd.DataFrame, *, states: int | None = None) -> Life:
        found, known = self._in_service(fit, table), self._fitted(fit.records)
        forecast = self._weighted(fit, found, known)
        units = xr.DataArray(np.arange(len(found.labels)), {"unit": found.labels}, "unit")
        states = states if states is None else require.whole("states", states, 8, MOST_STATES)
        life = JointLife(forecast, _draws(fit.posterior), units, states)
        caveats = far_out(found.covariates, known.covariates, self.covariates)
        if (absent := [x for x in self.measures if x not in table]) and found.lives.lower.any():
            finding = f"The table has no column {listed(absent)}, so the forecast goes without."
            caveats.append(Caveat("records", finding, "Add those readings, if there are any."))
        if (starved := forecast.resampling.starved).any():
            finding = (
                f"The readings of {listed(found.labels[starved], 5)} are unlike those of the "
                "fitted units, so their forecasts rest on few of the draws."
            )
            caveats.append(Caveat("precision", finding, "Check them, and add them with update."))
        life.caveats = tuple(caveats)
        return life.thin(max(_MOST_CELLS // len(found.labels), 200))

    def when_new(self, fit: Fit, units: pd.DataFrame) -> Life:
        new = units.drop(columns=[*self.measures, "entry"], errors="ignore").assign(time=0.0)
        return self.remaining_life(fit, new, states=64) if self.covariates else self.life(fit)

    def unit_effects(self, fit: Fit, table: Table) -> xr.Dataset:
        """Draw each unit's coefficients, its true `level` at its last age, and each signal's part.

        That part, `log_hazard_ratio`, is against a usual new unit.
        """
        found = known = self._fitted(fit.records)
        if table is None and not len(found.labels):
            raise DataError("This fit has no units. Pass a table of units' readings.")
        if table is None:
            forecast = self._forecast(self.law(fit.posterior), found)
        else:
            forecast = self._weighted(fit, found := self._in_service(fit, table), known)
        kept = _draws(fit.posterior)
        kept = kept.isel(thinning(kept.sizes, max(_MOST_CELLS // (size := len(found.labels)), 200)))
        draws, units = kept.to_numpy().repeat(size), np.tile(np.arange(size), kept.size)
        rng = np.random.default_rng(fit.seed)
        paths = forecast.drawn(draws, units, min(_states(len(units)), 128), rng)[0]
        own, count = forecast.resampling(draws, units), len(self.measures)
        centres, spreads = (np.array(x[:count]) for x in self.anchor[2:])
        level = np.einsum("cmq,cq->cm", paths, self.curve.basis(found.lives.time[units]))
        values = {
            term: centres * (not power) + spreads * paths[..., power] / self.anchor.age**power
            for power, term in enumerate(self.terms)
        }
        values["level"] = centres + spreads * level
        law = forecast.law
        values["log_hazard_ratio"] = law.association[own] * (level - law.mean[own, :, 0])
        coords: dict[str, Any] = {x: kept[x] for x in DRAWS}
        coords |= {"unit": found.labels, "measure": [*self.measures]}
        shape = *kept.shape, size, count
        return xr.Dataset({x: (tuple(coords), y.reshape(shape)) for x, y in values.items()}, coords)

    def examine(self, fit: Fit) -> list[Finding]:
        found, law = self._fitted(fit.records), self.law(fit.posterior)
        return [
            *checks.of_readings(self.anchor.standardised(found), law.averaged(), self.measures),
            # One draw, since the paths are drawn as if it were the truth.
            *checks.of_hazard(found, self._forecast(law.take(np.array([-1])), found)),
        ]

    def warnings(self, records: Records, posterior: xr.Dataset) -> list[Caveat]:
        return without_failures(self, records)

    def remarks(self, records: Records, posterior: xr.Dataset) -> list[Caveat]:
        if records.empty:
            return [no_time_scale("scale")] * (self.scale is None and self.typical_hazard is None)
        caveats = []
        if after := len(records.readings) - len(self._fitted(records).ages):
            finding = f"{counted(after, 'row')} of readings came after a failure, and went unused."
            caveats.append(Caveat("records", finding, "Give each life its own unit name."))
        rises = (posterior["association"] > 0).mean(DRAWS)
        if self.unstated("association") and bool((abs(rises - 0.5) < 0.45).all()):
            finding = "No signal is clearly linked to failure, so the readings may add nothing."
            caveats.append(Caveat("prior", finding, "Compare with replacement by age."))
        return caveats

    def reported(self, posterior: xr.Dataset) -> list[str]:
        names = ["association", "hazard_ratio", "coefficients", "shape", "scale", *self._of_paths]
        names += ["correlation"] * (len(self.pairs) <= _MOST_PAIRS_SHOWN) + ["relevant_share"]
        return [name for name in names if name in posterior]

    def prior_table(self, stated: Description | None = None) -> pd.DataFrame:
        table = super().prior_table(stated)
        for name in self.shrunk:
            table.loc[f"association[{name}]"] = ["shrunk towards 0", "", "default"]
        for option in (x for x in self._of_paths if self.unstated(x)):
            table.loc[option] = [f"{equations.default_of(option)[1]}, standardised", "", "default"]
        free = self.correlation is None
        usual = f"LKJ({equations.concentration(self):g})"
        table.loc["correlation"] = [usual, "", "default"] if free else ["fixed", "", "stated"]
        return table

    def seen_lives(self, records: Records, **options: Any) -> Bounds | None:
        return None if options else self._fitted(records).lives

    def evidence(self, records: Records) -> str:
        found = self._fitted(records)
        read = np.sort(found.values[~np.isnan(found.values)])
        return hashlib.sha256(np.array(found.lives).tobytes() + read.tobytes()).hexdigest()

    # What its policy asks of this family.

    def forecast(
        self, fit: Fit, table: pd.DataFrame | None, covariates: Mapping[str, float] | None = None
    ) -> Forecast:
        """Give what is known of units in service, or of a new one.

        A new unit's covariates that are not stated vary as they did among the fitted units.
        """
        known = self._fitted(fit.records)
        if table is not None:
            return self._weighted(fit, self._in_service(fit, table), known)
        stated = by_covariate("life", covariates, self.covariates)
        profiles = pd.DataFrame(known.covariates, columns=list(self.covariates))
        if len(stated) == len(self.covariates) or not len(profiles):
            profiles = pd.DataFrame(
                [self.anchor.centres[len(self.measures) :]], [0], profiles.columns
            )
        else:
            rows = spaced(np.lexsort(known.covariates.T), _PROFILES)
            profiles = profiles.iloc[np.random.default_rng(0).permutation(rows)]
        profiles = profiles.assign(**{x: require.finite(x, y) for x, y in stated.items()})
        new = self._in_service(fit, profiles.reset_index(drop=True).assign(time=0.0))
        each = self._forecast(self.law(fit.posterior), new)
        return replace(each, covariates=each.covariates.swapaxes(0, 1))

    @property
    def _of_paths(self) -> list[str]:
        return [x for x in OF_PATHS if x.removesuffix("_spread") in ("noise", *self.terms)]

    def _fitted(self, records: Records) -> Histories:
        return histories.fitted(records, self.measures, self.covariates)

    def _in_service(self, fit: Fit, table: pd.DataFrame) -> Histories:
        return histories.in_service(table, fit.records, self.measures, self.covariates)

    def _forecast(self, law: Law, found: Histories) -> Forecast:
        """Take the draws as they are, ordered by a usual unit's hazard at the typical age."""
        found, basis = self.anchor.standardised(found), self.curve.basis(np.array(self.anchor.age))
        order = np.argsort(-law.level - (law.association * (law.mean @ basis)).sum(axis=1))
        return Forecast(
            law,
            histories.evidence(found, self.curve),
            found.lives.lower,
            found.lives.upper,
            found.read_at,
            found.covariates[:, None],
            Resampling.even(order, len(found.labels)),
            np.array(self.anchor.centres),
            np.array(self.anchor.spreads),
        )

    def _weighted(self, fit: Fit, found: Histories, known: Histories) -> Forecast:
        """Weight the draws for each unit, by those of its readings that the fit does not hold."""
        forecast = self._forecast(law := self.law(fit.posterior), found)
        held = self.anchor.standardised(histories.already_held(found, known))
        old, new = histories.evidence(held, self.curve), forecast.evidence

        def log_weights(units: np.ndarray, draws: np.ndarray) -> np.ndarray:
            rows, columns = (x.ravel() for x in np.meshgrid(units, draws, indexing="ij"))
            logs = np.empty(len(rows))
            for part in blocks(len(rows), 1):
                own, unit = law.take(columns[part]), rows[part]
                logs[part] = own.given(new.take(unit)).loglik
                if old.counts[unit].any():
                    logs[part] -= own.given(old.take(unit)).loglik
            return logs.reshape(len(units), -1)

        fresh = (new.counts > old.counts).any(axis=1) & (len(law.shape) > 1)
        order = forecast.resampling.order
        return replace(forecast, resampling=Resampling.weighted(order, fresh, log_weights, 64))


class _OfTheFleet(Problem):
    """Keeps no draws of the units, which would fill a fit. They are drawn again when needed."""

    def posterior(self, points: np.ndarray) -> xr.Dataset:
        chains = [Problem.posterior(self, x[None]).drop_dims(["record", "term"]) for x in points]
        return xr.concat(chains, "chain").assign_coords(chain=np.arange(len(points)))


def _draws(posterior: xr.Dataset) -> xr.DataArray:
    coords = {dim: posterior[dim].to_numpy() for dim in DRAWS}
    shape = [len(x) for x in coords.values()]
    return xr.DataArray(np.arange(math.prod(shape)).reshape(shape), coords, DRAWS)


def _states(cells: int) -> int:
    """Give as many states to each cell as a few seconds allow."""
    return 1 << int(math.log2(np.clip((1 << 23) // max(cells, 1), 32, MOST_STATES)))
