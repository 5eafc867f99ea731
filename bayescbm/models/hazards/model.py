"""The Weibull proportional hazards model."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayescbm import prior
from bayescbm.caveats import Caveat
from bayescbm.data.lives import Bounds, censor_zero_failures
from bayescbm.data.records import Records
from bayescbm.errors import DataError, silenced
from bayescbm.inference.description import Belief, Description
from bayescbm.inference.findings import Finding, failures
from bayescbm.inference.fit import Fit
from bayescbm.inference.graph import Graph, Inputs
from bayescbm.inference.loo import MOST_PARETO_K, smoothed_weights
from bayescbm.inference.model import Model, Table
from bayescbm.inference.tuning import Tuning
from bayescbm.life.base import Life
from bayescbm.life.hazards.markov import MarkovLife
from bayescbm.life.hazards.tracks import Hazard, Tracks
from bayescbm.models.hazards import chain, checks, forecast, likelihood
from bayescbm.models.hazards.histories import Histories, histories, present_state
from bayescbm.models.hazards.options import HazardOptions, Reference
from bayescbm.models.lifetime.weibull import Weibull
from bayescbm.support.text import listed

_FAILURES_PER_COVARIATE = 10  # with fewer, three or more coefficients are shrunk by default


@dataclass(frozen=True)
class WeibullPHM(HazardOptions):
    """Weibull proportional hazards: readings multiply the risk that comes with age.

    The hazard is ``shape / scale * (t / scale) ** (shape - 1) * exp(coefficients @ z(t))``.
    Give `fit` a lives table with a readings table, or (`entry`, `time`] rows with covariates.

    Parameters
    ----------
    covariates : list of str
        Columns of the lives or of the readings.
    shape : prior or float, optional
        The default is LogNormal(ln 2, 0.6).
    scale : prior or float, optional
        The characteristic life at covariates of 0. Left out, `typical_hazard` has the prior.
    coefficients : dict, optional
        A prior or a number for any of the covariates, for each unit of that reading.
    shrinkage : bool, optional
        Expect most of the other coefficients to be near 0. By default this is on for three or
        more of them with fewer than ten failures for each.
    relevant_share : prior or float, optional
        With shrinkage: the share of those covariates that matter. The default is Beta(2, 6).
    typical_hazard : prior or float, optional
        In place of `scale`: the failure rate at the age and readings in `reference`.
    between_readings : {"last", "midpoint"}
        Carry each reading forward, or average it with the next, which looks ahead.
    as_new : dict, optional
        A new unit's readings, which hold until its first. Without them a life counts from its
        first reading, as a late entry.
    bands : int or dict, optional
        For forecasting readings: a number of bands of the composite reading, or the edges for
        each covariate, such as ``{"rms": [2, 4]}``.
    age_bands : list of float, optional
        Ages at which the readings may begin to move differently. By default there are none, or
        three if the data clearly shows that age matters.
    interval : float, optional
        The time between future inspections. The default is the median recorded gap.
    resolution : float, optional
        The step to which ages are recorded. A failure at 0 counts as one before this age.
    reference : dict, optional
        A typical `age`, and the `centres` and `spreads` of the covariates. Left out, these are
        taken from the data.

    Notes
    -----
    A blank reading keeps the unit's previous value. When you update a running unit's readings, send
    its new `time` too. "midpoint" is Lelo's equation 2.9. It flatters the readings, and forecasts
    never use it.

    Shrinkage is a smooth spike and slab. A learnt share of the effects is spread over about 1
    either way for each standard deviation, with exponential tails, and the rest are near 0.

    Future readings follow a Markov chain over 3 to 16 bands, which share the time in service and
    the expected failures.

    - Each row of the matrix has a Dirichlet posterior, in `fit.posterior["transitions"]`. Its prior
      is one move, whose weight falls by four with each band crossed. If ten or more moves went up
      and none down, readings are taken never to improve.
    - A gap of k + f intervals has the matrix ``P**k @ ((1 - f) * I + f * P)``. A Gibbs sampler
      fills in the unseen moves.
    - A band stands for the readings that give its mean hazard. A unit in service keeps its own
      exact reading until it changes band, and its survival since that reading is evidence.
    - A new unit starts as the fitted ones did. `fit.life(load=3)` states its covariates instead.
      Covariates that never change stay out of the chain. With only those, lives are exactly
      Weibull.
    - With no data, readings stay at `as_new`, or 0, and `control_limit` is age replacement.
    - With 20 or more failures, the fit warns if the chain's survival disagrees with the records.
    - Coefficients describe readings as old as those in the data. An `interval` far from the
      recorded gaps stretches that, and one much shorter than them is poorly informed.
    - With few bands the cost is flat between two of them, so a wide range of limits looks equal.
    - Inspections are taken to be timed without regard to the unseen condition. A long gap is seen
      only in units that survive it, which makes readings seem to worsen a little too slowly.
    - The chain's uncertainty is drawn apart from the coefficients', with bands cut at their mean.
    - Once under 0.3% of units survive, or after 2,048 inspections, forecasts take inspections in
      growing groups.

    In `build`, replicates of `lives` keep each unit's own readings. Where those rise just before
    each failure, even a right model's replicates outlive the failures.
    """

    _symptoms = checks.SYMPTOMS

    @property
    def tuning(self) -> Tuning:  # type: ignore[override]
        if self.scale is not None:  # covariates of 0 can lie far off, which ties all together
            return Tuning(600, 0.92, "low_rank")
        return Tuning(500, 0.9, thin=2) if self.shrunk else Tuning(300, 0.85)

    def structure(self) -> tuple:
        return (type(self), *self.prior_kinds())

    def tables(self, lives: Table, readings: Table) -> Records:
        records = super().tables(lives, readings)
        return Records(censor_zero_failures(records.lives, self.resolution), records.readings)

    def ready_for(self, records: Records) -> Self:
        found = self.histories(records)
        reference = self.reference or Reference.of(found.tracks, self.scale)._asdict()
        if not records.empty and self.reference is None:
            _refuse_constant(found.tracks, self.covariates, self.unstated)
        lives, shrinkage = found.tracks.lives, self.shrinkage
        if shrinkage is None:
            failures, count = lives.weight[lives.failed].sum(), len(self.unstated)
            few = count > 2 and failures < _FAILURES_PER_COVARIATE * count
            shrinkage = bool(few) or self.relevant_share is not None
        interval = self.interval or chain.usual_interval(found)
        model = replace(self, reference=reference, shrinkage=shrinkage, interval=interval)
        return Model.ready_for(model, records)

    def default_priors(self, records: Records) -> dict[str, Belief]:
        age, _, spreads = self.anchor
        defaults: dict[str, Belief] = {
            "shape": Weibull.default_shape,
            "typical_hazard": prior.LogNormal(-math.log(age), 3.0),
            "relevant_share": prior.Beta(2.0, 6.0),
        }
        for name, spread in zip(self.covariates, spreads, strict=True):
            defaults[f"coefficients[{name}]"] = prior.Normal(0.0, 2.0 / spread)
        return defaults

    def inputs(self, records: Records) -> Inputs:
        return likelihood.inputs(self, self.fitted_tracks(records))

    def graph(self, graph: Graph) -> None:
        likelihood.write(self, graph)

    def loglik(self, lives: Table = None, readings: Table = None, **values: Any) -> float:
        given = values.pop("coefficients", {})
        if not isinstance(given, Mapping):
            raise ValueError(f"coefficients must be a dict by covariate, not {given!r}.")
        if "scale" in values or "typical_hazard" in values:
            values = {"scale": None, "typical_hazard": None} | values
        known = {"shape", "scale", "typical_hazard"}
        self.with_parameters({name: values[name] for name in values.keys() - known})
        at = replace(self, **values, coefficients={**self.coefficients, **given}, shrinkage=False)
        numbers = {name: belief for name, (belief, _) in at.parameters().items()}
        if missing := [name for name, x in numbers.items() if not isinstance(x, int | float)]:
            missing = ["scale" if name == "typical_hazard" else name for name in missing]
            raise ValueError(f"loglik needs a value for {listed(missing)}.")
        # Free, and centred on the data, this is the graph that sampling uses.
        free = at.ready_for(self.tables(lives, readings))
        if "scale" in numbers:
            numbers["typical_hazard"] = free.anchor.hazard(at.shape, numbers.pop("scale"), numbers)
        free = replace(free, shape=None, scale=None, typical_hazard=None, coefficients={})
        return Model.loglik(free, lives, readings, **numbers)

    def mle(self, lives: Table = None, readings: Table = None) -> dict[str, Any]:
        model = replace(self, shrinkage=False, relevant_share=None)
        found = Model.mle(model, lives, readings)
        if "typical_hazard" in found:
            model = model.with_parameters(dict.fromkeys(model.priors()))
            anchor = model.ready_for(self.tables(lives, readings)).anchor
            coefficients = {**self.coefficients, **found.get("coefficients", {})}
            shape: Any = found.get("shape", self.shape)
            found["scale"] = anchor.scale(shape, found.pop("typical_hazard"), coefficients.values())
            if not 0 < found["scale"] < math.inf:
                raise DataError(
                    "The likelihood has no maximum at a scale that a number can hold, since "
                    "covariates of 0 lie so far from the data. Subtract a usual value from each."
                )
        return {name: found[name] for name in ("shape", "scale", "coefficients") if name in found}

    def finish(
        self, posterior: xr.Dataset, records: Records, rng: np.random.Generator
    ) -> xr.Dataset:
        start = np.array([(self.as_new or {}).get(name, 0.0) for name in self.covariates])
        found = self.histories(records)
        return chain.with_chain(
            posterior, found, self.bands, self.age_bands, self.interval, start, rng
        )

    def life(self, fit: Fit, /, **readings: float) -> MarkovLife:  # type: ignore[override]
        return forecast.new_unit(self, fit.posterior, readings)[0]

    def remaining_life(self, fit: Fit, table: pd.DataFrame) -> Life:
        life, _, now = self.from_readings(fit, table)
        since = now - life.arrays["age"]
        # Survival since the latest reading is evidence about the band that the unit is in now.
        return life.after(since) if since.any() else life

    def examine(self, fit: Fit) -> list[Finding]:
        tracks, hazard = self.fitted_tracks(fit.records), self.hazard(fit.posterior)
        return [
            *checks.of_hazard(tracks, hazard, self.covariates, fit.time_unit),
            *checks.of_chain(self.histories(fit.records), fit.posterior, self),
        ]

    def warnings(self, records: Records, posterior: xr.Dataset) -> list[Caveat]:
        tracks = self.fitted_tracks(records)
        poor = checks.forecast_caveats(self, tracks, posterior)
        if poor:  # the check of the chain may know why
            poor = failures(checks.of_chain(self.histories(records), posterior, self)) or poor
        return checks.serious_caveats(self, tracks, posterior) + poor

    def remarks(self, records: Records, posterior: xr.Dataset) -> list[Caveat]:
        return checks.mild_caveats(self, self.histories(records).tracks, posterior)

    def reported(self, posterior: xr.Dataset) -> list[str]:
        names = ["shape", "scale", "coefficients", "relevant_share"]
        return [name for name in names if name in posterior and posterior[name].size]

    def prior_table(self, stated: Description | None = None) -> pd.DataFrame:
        table = super().prior_table(stated)
        for name in self.shrunk:
            table.loc[f"coefficients[{name}]"] = ["shrunk towards 0", "", "default"]
        return table

    def seen_lives(self, records: Records, **options: Any) -> Bounds | None:
        return None if options else self.histories(records).tracks.lives

    def evidence(self, records: Records) -> str:
        return hashlib.sha256(np.array(self.fitted_tracks(records).watched).tobytes()).hexdigest()

    # What decisions, checks and plots ask of this family.

    def histories(self, records: Records) -> Histories:
        """Join the tables, with each reading carried forward."""
        return histories(records, self.covariates, self.as_new or {})

    def tracks(self, records: Records) -> Tracks:
        """Give each life's readings as a planner knew them at the time."""
        return self.histories(records).tracks

    def fitted_tracks(self, records: Records) -> Tracks:
        """Give each life's covariates as the likelihood takes them."""
        midpoint = self.between_readings == "midpoint"
        return histories(records, self.covariates, self.as_new or {}, midpoint=midpoint).tracks

    def hazard(self, posterior: xr.Dataset, weights: np.ndarray | None = None) -> Hazard:
        """Give the one hazard whose logarithm is the posterior mean log hazard."""
        return self.anchor.mean_hazard(posterior, weights)

    def hazards_without(self, fit: Fit, groups: Sequence[np.ndarray]) -> list[Hazard]:
        """Give `hazard` with each group of lives left out in turn."""
        return _hazards_without(self, fit, self.histories(fit.records), groups)

    def new_unit(self, fit: Fit, readings: Mapping[str, float]) -> tuple[MarkovLife, np.ndarray]:
        """Give a new unit's life, and the readings of each profile and state."""
        return forecast.new_unit(self, fit.posterior, readings)

    def from_readings(
        self, fit: Fit, table: pd.DataFrame
    ) -> tuple[MarkovLife, np.ndarray, xr.DataArray]:
        """Give each unit's life from its latest readings, those of its states, and its age now."""
        return forecast.from_readings(self, fit.posterior, *self.present_state(fit, table))

    def present_state(
        self, fit: Fit, table: pd.DataFrame
    ) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
        """Give each unit in service: its last row, its latest readings, and when those were."""
        return present_state(table, self.covariates, self.as_new or {}, fit.records.lives)


def _refuse_constant(tracks: Tracks, covariates: Sequence[str], unstated: Sequence[str]) -> None:
    for name, values in zip(covariates, tracks.readings.T, strict=True):
        if name in unstated and len(values) and np.ptp(values) <= 1e-12 * np.abs(values).max():
            raise DataError(
                f"The covariate {name!r} is constant (always {values[0]:g}), so the data cannot "
                "tell its effect from the scale. Leave it out, or state its coefficient."
            )


def _hazards_without(
    model: HazardOptions, fit: Fit, found: Histories, groups: Sequence[np.ndarray]
) -> list[Hazard]:
    """Reweight the draws to leave each group of lives out, or fit again where that is unsound."""
    if not model.priors() and not model.shrunk:
        return [model.anchor.mean_hazard(fit.posterior)] * len(groups)
    fit, count = fit.thin(2000), found.tracks.lives.weight
    terms = fit.log_likelihood().to_numpy().reshape(-1, len(count)) * count
    hazards = []
    for group in groups:
        if len(terms) >= 100:
            log_weights, k = smoothed_weights(-terms[:, group].sum(axis=1))
            if k <= MOST_PARETO_K:
                hazards.append(model.anchor.mean_hazard(fit.posterior, np.exp(log_weights)))
                continue
        rest = Records(
            fit.records.lives[~np.isin(found.life_of_row, group)],
            fit.records.readings[~np.isin(found.life_of_reading, group)],
        )
        # Only the means are used, which a short run settles.
        with silenced():
            other = model.fit_records(rest, seed=fit.seed, draws=400, chains=2, progress=False)
        hazards.append(model.anchor.mean_hazard(other.posterior))
    return hazards


def without_covariates(model: HazardOptions, fit: Fit) -> Fit:
    """Fit the plain Weibull to the same spells of the same lives."""
    zeros = dict.fromkeys(model.covariates, 0.0)
    plain = replace(model, coefficients=zeros, scale=None, typical_hazard=None)
    return plain.fit_records(fit.records, seed=fit.seed, progress=False, **fit.sampling)
