"""The three-stage failure process of Yang, Kang and Wang, and what it says of single units."""

import hashlib
import math
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.raise_op import Assert

from bayescbm import prior
from bayescbm.caveats import Caveat
from bayescbm.data import grades
from bayescbm.data.grades import STAGES, History, Inspecting
from bayescbm.data.lives import bounds, no_lives, typical_age
from bayescbm.data.readings import no_readings
from bayescbm.data.records import Records
from bayescbm.errors import silenced, warn
from bayescbm.inference.description import Belief, Parameter, parameter
from bayescbm.inference.findings import Finding
from bayescbm.inference.fit import Fit, model_of
from bayescbm.inference.graph import Graph, Inputs, Tensor
from bayescbm.inference.model import Model, Table
from bayescbm.inference.tuning import Tuning
from bayescbm.life.stages.laws import (
    ABSENT,
    FAMILY,
    LOG_SCALE,
    LOGNORMAL,
    SHAPE,
    WEIBULL,
)
from bayescbm.life.stages.life import StagedLife
from bayescbm.life.stages.quadrature import Nodes, nodes_for
from bayescbm.models.lifetime.base import Lifetime
from bayescbm.models.lifetime.families import LogNormal
from bayescbm.models.lifetime.weibull import Weibull
from bayescbm.models.stages import checks as model_checks
from bayescbm.models.stages import equations, integral, simulation
from bayescbm.models.stages.equations import Fleet
from bayescbm.models.stages.integral import StageIntegral
from bayescbm.models.stages.simulation import draw_durations
from bayescbm.prior import Support
from bayescbm.support import checks

_FAMILIES = {Weibull: WEIBULL, LogNormal: LOGNORMAL}
_LAWS: dict[type, type[equations.Law]] = {
    Weibull: equations.Weibull,
    LogNormal: equations.LogNormal,
}
_AS_RECORDED = Assert(
    "This graph's integrals are laid out for the recorded lives, so it cannot take other observed "
    "values. Call build() on the other records."
)


@dataclass(frozen=True)
class ThreeStage(Model):
    """A unit is normal, then has a minor defect, then a severe one, and then fails.

    The three durations are independent, and nobody sees when a stage begins. An inspection always
    finds a severe defect, and finds a minor one with the chance `detection`.

    The lives have `time` and `outcome` (minor, severe, failure, age or running), and may have
    `last_inspection`. The readings, if any, have `unit`, `time` and `grade`.

    Parameters
    ----------
    normal, minor, severe : Weibull or LogNormal
        The duration of each stage, with its own priors. Their parameters are named
        `normal_shape`, `normal_scale` and so on. For the two-stage delay-time model, leave a
        stage out with ``severe=None``, or with ``minor=None`` if the defect is never missed.
    detection : prior or float, optional
        1 for perfect inspection. The default is Beta(3, 1.5).
    earlier_interval : float, optional
        Where only a `last_inspection` is known, the spacing of the inspections before it, or
        infinity for none. The default is the median gap before a finding.
    after_minor : {"fresh", "remembered"}
        Whether later inspections must find a minor defect anew, or only copy the first finding.
    nodes : int, optional
        The quadrature nodes for each dimension. By default they rise until the fit is accurate.

    Notes
    -----
    With only `last_inspection`, it and each inspection before it are taken to have found nothing.
    If units ran on after a minor finding, give the full list as readings.

    The likelihood sums over the stages that a unit could be in at the end of its record, and
    integrates over the ages at which they began, weighted by the chance of its grades.

    The integrals use Gauss-Legendre nodes between inspections, crowded towards each end at which a
    shape below 1 makes a density infinite. After sampling, the fit compares them with a finer rule
    at 48 draws. If the error in log-likelihood varies by more than 0.1, it samples again with more
    `nodes`, and warns if that is not enough. Very large shapes with rare inspections need the most.

    The checks' chances come from 3,000 simulated units, and a fleet with over 2,500 inspections and
    lives is sampled.

    In ``build(latent=True)``, `unit_normal`, `unit_minor` and `unit_severe` are the durations, and
    `life`, `grade` and `entered` are observed. Of prior predictive draws, keep those in which
    `entered` is 1. The grades bound each onset, and a transform removes those bounds for NUTS. It
    belongs to these records, so for others call `build` again rather than `pm.observe`. The default
    graph has first derivatives only. Its replicates are inspected, and removed, as the records
    were.
    """

    normal: Lifetime = field(default_factory=Weibull)
    minor: Lifetime | None = field(default_factory=Weibull)
    severe: Lifetime | None = field(default_factory=Weibull)
    detection: Belief = parameter(Support.UNIT)
    _: KW_ONLY
    earlier_interval: float | None = None
    after_minor: Literal["fresh", "remembered"] = "fresh"
    nodes: int | None = None

    tuning = Tuning(400, 0.9)
    _symptoms = model_checks.SYMPTOMS

    def __post_init__(self) -> None:
        for name, stage in zip(STAGES, (self.normal, self.minor, self.severe), strict=True):
            if name != "normal" and (stage is None or stage is False):
                object.__setattr__(self, name, None)
            elif stage is None or type(stage) not in _FAMILIES:
                raise ValueError(f"{name} must be a Weibull or LogNormal model, not {stage!r}.")
            elif stage.by is not None or stage.location != 0 or stage.share != 1:
                raise ValueError(f"The {name} stage cannot have a location, groups or a share.")
            elif stage.covariates:
                raise ValueError(f"The {name} stage cannot have covariates.")
        if self.minor is None and self.severe is None:
            raise ValueError("Leave out only one stage. For a single stage, use Weibull.")
        if self.minor is None and self.detection not in (None, 1):
            raise ValueError("Only a minor defect can be missed: use severe=None with detection.")
        if self.earlier_interval not in (None, math.inf):
            checks.positive("earlier_interval", self.earlier_interval)  # type: ignore[arg-type]
        if self.nodes is not None:
            checks.whole("nodes", self.nodes, 6, 256)
        checks.one_of("after_minor", self.after_minor, ("fresh", "remembered"))
        super().__post_init__()

    @property
    def stages(self) -> dict[str, Lifetime]:
        """The stages in use, in order."""
        stated = zip(STAGES, (self.normal, self.minor, self.severe), strict=True)
        return {name: stage for name, stage in stated if stage is not None}

    @property
    def inspecting(self) -> Inspecting:
        """How this model reads the grades."""
        perfect = self.minor is None or self.detection == 1
        remembered = self.after_minor == "remembered"
        return Inspecting(
            len(self.stages) == 2, perfect, remembered, self.earlier_interval or np.inf
        )

    def parameters(self) -> dict[str, Parameter]:
        unused = {f"{name}_location" for name in STAGES} | (set() if self.minor else {"detection"})
        return {name: x for name, x in super().parameters().items() if name not in unused}

    def structure(self) -> tuple:
        return (type(self), *self.prior_kinds(), *self._b_lives)

    def tables(self, lives: Table, readings: Table) -> Records:
        return Records(
            no_lives() if lives is None else grades.check_outcomes(lives),
            no_readings() if readings is None else grades.check_grades(readings),
        )

    def check(self, records: Records) -> None:
        self.histories(records)  # refuses those that cannot have happened
        if self.detection == 0:
            model_checks.refuse_findings(records, STAGES[1:] if self.severe is None else ("minor",))

    def ready_for(self, records: Records) -> Self:
        gap = self.earlier_interval or grades.usual_gap(records.lives)
        return Model.ready_for(replace(self, earlier_interval=gap), records)

    def default_priors(self, records: Records) -> dict[str, Belief]:
        stated = model_checks.stated_age(self.stages.values())
        age = typical_age(bounds(grades.lives_of(records))) or stated or 3.0
        defaults: dict[str, Belief] = {"detection": prior.Beta(3.0, 1.5)}
        for name, stage in self.stages.items():
            defaults[f"{name}_shape"] = stage.default_shape
            defaults[f"{name}_scale"] = prior.LogNormal(math.log(age / len(self.stages)), 1.25)
        return defaults

    def histories(self, records: Records) -> list[History]:
        """Give what is known of each life."""
        return grades.histories(records, self.inspecting)

    def inputs(self, records: Records) -> Inputs:
        rows, lives = bounds(grades.lives_of(records)), self.histories(records)
        # Equal histories are integrated once. A late entry is a history of mere survival.
        distinct: dict[History, int] = {}
        every = [*lives, *(History(float(entry)) for entry in rows.entry)]
        which = np.array([distinct.setdefault(h, len(distinct)) for h in every], dtype=np.int64)
        order = self.nodes or integral.order_for(len(distinct), integral.SAMPLING)
        time = np.array([history.end for history in lives], dtype=float)
        arrays = nodes_for(list(distinct), order, len(self.stages) == 2)._asdict() | {
            "time": time,
            "hits": np.array([history.hits for history in lives], dtype=float),
            "own": which[: len(lives)],
            "entered": which[len(lives) :],
            "families": self._families,
        }
        arrays |= simulation.practice(records, self.inspecting, time)
        return Inputs(arrays, {"record": np.arange(len(lives))}, rows.weight)

    def graph(self, graph: Graph) -> None:
        rows = [pt.stack(self._duration(graph, *stage)) for stage in self.stages.items()]
        given = ("hits", "own", "entered", *Nodes._fields, *simulation.PRACTICE)
        values = pt.stack([*rows, *[pt.ones(2)] * (3 - len(rows))])
        graph.observe(
            "lives",
            _logp,
            graph.data["time"],
            random=simulation.simulate,
            laws=pt.concatenate([graph.data["families"][:, None], values], axis=1),
            detection=graph.parameter("detection") if self.minor else np.float64(1),
            **{name: graph.data[name] for name in given},
        )

    def latent_model(self, records: Records) -> pm.Model:
        counted = bounds(grades.lives_of(records)).weight.any()
        fleet = Fleet.of(records, self.inspecting) if counted else None
        with self.writing(Inputs({}, {} if fleet is None else fleet.coords)) as graph:
            laws = {}
            for name, stage in self.stages.items():
                shape, log_scale = self._duration(graph, name, stage)
                laws[name] = _LAWS[type(stage)](shape, pt.exp(log_scale))
            detection = graph.parameter("detection") if self.minor else pt.ones(())
            if fleet is not None:
                equations.write(laws, detection, fleet, self.inspecting.remembered)
        return graph.model

    def fit_records(
        self, records: Records, *, seed: int | None, draws: int, chains: int, progress: bool
    ) -> Fit:
        model = self
        while True:
            with silenced():  # only the last fit is worth a warning
                fit = Model.fit_records(
                    model, records, seed=seed, draws=draws, chains=chains, progress=progress
                )
            ready = require_stages(fit)
            life = ready.life(fit.thin(integral.CHECKED_DRAWS))
            finer, of_nodes = integral.review(fit, life, ready.inspecting, ready.nodes)
            if not finer:
                break
            model, seed = replace(model, nodes=finer), fit.seed
        for caveat in (
            *of_nodes,
            *fit.diagnostics.problems,
            *fit.model.warnings(records, fit.posterior),
        ):
            warn(caveat)
        return replace(fit, stated=self, caveats=(*of_nodes, *fit.caveats))

    def loglik(self, lives: Table = None, readings: Table = None, **values: Any) -> float:
        return Model.loglik(self._precise(lives, readings), lives, readings, **values)

    def mle(self, lives: Table = None, readings: Table = None) -> dict[str, Any]:
        return Model.mle(self._precise(lives, readings), lives, readings)

    def life(self, fit: Fit) -> StagedLife:
        return StagedLife(*self.laws(fit.posterior))

    def remaining_life(self, fit: Fit, table: pd.DataFrame) -> StagedLife:
        records = grades.in_service(table)
        self.check(records)
        units = records.lives["unit"].to_numpy()
        return StagedLife(*self.laws(fit.posterior), self.histories(records), units)

    def unit_effects(self, fit: Fit, table: Table) -> xr.Dataset:
        return self.durations(fit, table, fit.seed).to_dataset("stage")

    def durations(
        self, fit: Fit, table: Table, seed: int | None, repeats: int = 1000
    ) -> xr.DataArray:
        """Draw each stage's length, for the fitted units or those in a table, for each draw.

        Known values are one draw, which is repeated, because the durations are still uncertain.
        """
        if table is None and fit.records.empty:
            raise ValueError("This fit has no units. For a new unit, use fit.life().")
        records = fit.records if table is None else grades.in_service(table)
        self.check(records)
        posterior, lives = fit.posterior, grades.lives_of(records)
        if not self.priors():
            posterior = posterior.isel(draw=[0] * repeats).assign_coords(draw=np.arange(repeats))
        laws, detection = self.laws(posterior)
        lengths = draw_durations(
            laws.to_numpy().reshape(-1, 3, 3),
            detection.to_numpy().ravel(),
            self.histories(records),
            np.random.default_rng(seed),
        )
        own = {"unit": lives.get("unit", lives.index).to_numpy(), "stage": list(self.stages)}
        shaped = lengths.reshape(*detection.shape, *lengths.shape[1:])
        return xr.DataArray(
            shaped, dict(detection.coords) | own, (*detection.dims, *own), "duration"
        )

    def laws(self, posterior: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray]:
        """Give each stage's family, shape and log scale, and the chance of detection."""
        ones = xr.ones_like(posterior["normal_shape"])
        laws = np.ones((*ones.shape, 3, 3))
        laws[..., FAMILY] = self._families
        for at, name in enumerate(self.stages):
            laws[..., at, SHAPE] = posterior[f"{name}_shape"]
            laws[..., at, LOG_SCALE] = np.log(posterior[f"{name}_scale"])
        labelled = xr.DataArray(laws, ones.coords, (*ones.dims, "stage", "law"))
        return labelled, posterior.get("detection", ones)

    def examine(self, fit: Fit) -> list[Finding]:
        laws, detection = (x.to_numpy() for x in self.laws(fit.posterior))
        rng = np.random.default_rng(fit.seed)
        return model_checks.examine(
            fit.records, self.inspecting, laws.reshape(-1, 3, 3), detection.ravel(), rng
        )

    def warnings(self, records: Records, posterior: xr.Dataset) -> list[Caveat]:
        return model_checks.serious_caveats(
            self.histories(records), self.priors(), list(self.stages)[-1]
        )

    def remarks(self, records: Records, posterior: xr.Dataset) -> list[Caveat]:
        return model_checks.mild_caveats(
            records, self.inspecting, self.stages.values(), self.earlier_interval
        )

    def reported(self, posterior: xr.Dataset) -> list[str]:
        kinds = ("shape", "scale", "b_life", "rate")
        names = [f"{stage}_{kind}" for stage in self.stages for kind in kinds]
        return [name for name in (*names, "detection") if name in posterior]

    def seen_lives(self, records: Records, **options: object) -> None:
        """Give nothing: units are removed for their defects, which would bias Kaplan-Meier."""

    def evidence(self, records: Records) -> str:
        lives = grades.histories(records, self.inspecting._replace(perfect=True, two_stage=True))
        kept = [(h.end, h.failed, h.minor, h.last_look) for h in lives]
        return hashlib.sha256(f"{len(self.stages)}{kept}".encode()).hexdigest()

    @property
    def _families(self) -> np.ndarray:
        used = [_FAMILIES[type(stage)] for stage in self.stages.values()]
        return np.array([*used, ABSENT][:3], dtype=float)

    @property
    def _b_lives(self) -> list[tuple]:
        return [(type(x), x.b_percent) for x in self.stages.values() if x.b_life is not None]

    def _precise(self, lives: Table, readings: Table) -> Self:
        count = len(grades.lives_of(self.tables(lives, readings)))
        return replace(self, nodes=self.nodes or integral.order_for(count, integral.PRECISE))

    def _duration(self, graph: Graph, name: str, stage: Lifetime) -> list[Tensor]:
        """Give a stage's shape and log scale, from whichever parameter has the prior."""
        shape, known = graph.parameter(f"{name}_shape"), self.parameters()
        if f"{name}_scale" in known:
            return [shape, pt.log(graph.parameter(f"{name}_scale"))]
        if stage.b_life is None:
            log_scale = -pt.log(graph.parameter(f"{name}_rate")) / shape
        else:
            log_scale = pt.log(graph.parameter(f"{name}_b_life"))
            log_scale -= stage.log_quantile(stage.b_percent / 100, shape)
        pm.Deterministic(f"{name}_scale", pt.exp(log_scale))
        return [shape, log_scale]


def _logp(time: Tensor, laws: Tensor, detection: Tensor, **x: Tensor) -> Tensor:
    log_hit, log_miss = (pt.log(pt.maximum(p, 1e-300)) for p in (detection, 1 - detection))
    terms = StageIntegral()(laws, log_miss, *(x[name] for name in Nodes._fields))[0]
    each = terms[x["own"]] - terms[x["entered"]] + x["hits"] * log_hit
    return _AS_RECORDED(each, pt.eq(time, x["recorded"]).all())


def require_stages(fit: Fit) -> ThreeStage:
    """Give a fit's model, which must be a `ThreeStage`."""
    return model_of(fit, ThreeStage, "a ThreeStage")


def stage_probabilities(fit: Fit, table: pd.DataFrame) -> pd.DataFrame:
    """Give the probability that each unit in service is in each stage now.

    Parameters
    ----------
    fit : Fit
        The fit of a `ThreeStage`.
    table : DataFrame
        `unit`, `time` and `grade`, with a row for each inspection. A unit is working at its last
        `time`: give its present age as a row with a blank grade.

    Returns
    -------
    DataFrame
        A row for each unit and a column for each stage, averaged over the draws.
    """
    model = require_stages(fit)
    life = model.remaining_life(fit.thin(1000), table)
    chances = life.stage_values().mean(axis=(0, 1))[:, : len(model.stages)]
    return pd.DataFrame(chances, life.coords["unit"].to_index(), list(model.stages))


def stage_durations(fit: Fit, *, draws: int = 1000, seed: int | None = None) -> xr.DataArray:
    """Draw how long each fitted unit spent in each stage, given its record.

    A stage that had not ended, or not begun, gets the length that it would have had.

    Parameters
    ----------
    fit : Fit
        The fit of a `ThreeStage` to some data.
    draws : int
        About how many of the fit's draws to use.
    seed : int, optional
        Makes the draws repeatable. The default is the fit's own seed.

    Returns
    -------
    DataArray
        Over `chain`, `draw`, `unit` and `stage`.
    """
    model = require_stages(fit)
    seed = fit.seed if seed is None else checks.whole("seed", seed, 0)
    return model.durations(fit.thin(draws), None, seed, draws)
