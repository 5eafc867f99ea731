"""A model: what users do with it, what a family defines, and how that becomes draws."""

import hashlib
import logging
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self, cast

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import special

from bayescbm.caveats import Caveat, gathered
from bayescbm.data.lives import Bounds, bounds, check_lives, no_lives
from bayescbm.data.readings import check_readings, no_readings
from bayescbm.data.records import Records
from bayescbm.errors import DataError, Impossible, warn
from bayescbm.inference import evidence, experts, external_draws
from bayescbm.inference.compiled import INTERPRETED, Problem, using_pytensor
from bayescbm.inference.description import Belief, Description, prior_distributions
from bayescbm.inference.diagnostics import OWN, Diagnostics, diagnose, prior_caveats
from bayescbm.inference.experts import Drawn
from bayescbm.inference.findings import Finding, failures, traced
from bayescbm.inference.fit import Fit, Fittable, Table
from bayescbm.inference.foreign_priors import as_prior
from bayescbm.inference.graph import Graph, Inputs
from bayescbm.inference.mle import by_parameter, estimates, maximise
from bayescbm.inference.sampling import sampled
from bayescbm.inference.screened import Screened
from bayescbm.inference.tuning import Tuning
from bayescbm.inference.warm_start import starting_from
from bayescbm.life.base import Life
from bayescbm.prior import Prior, SciPyPrior, Support
from bayescbm.support import checks, limits
from bayescbm.support.display import html_card
from bayescbm.support.progress import part, shown
from bayescbm.support.rounding import between
from bayescbm.support.text import listed
from bayescbm.support.unshown import is_shown

_NO_DATA = Caveat(
    "prior", "There is no data yet: the prior alone drives this.", "Add records with update."
)


@dataclass(frozen=True)
class Model(Fittable):
    """A frozen description of how units fail: priors and options.

    A parameter's argument is a prior, a number that fixes it, or left out for a default prior.

    A family defines `default_priors`, `inputs`, `graph`, `life` and `remaining_life`, and may
    override the methods that follow them. See "Extending" in the manual.
    """

    tuning: ClassVar[Tuning] = Tuning()

    def __post_init__(self) -> None:
        for item in (x for x in fields(self) if "support" in x.metadata):
            given = getattr(self, item.name)
            try:
                taken = (
                    {k: as_prior(x) for k, x in given.items()}
                    if isinstance(given, Mapping)
                    else as_prior(given)
                )
            except ValueError as error:
                raise ValueError(f"The prior on {item.name}: {error}") from None
            object.__setattr__(self, item.name, taken)
        super().__post_init__()

    # What users call.

    def fit(
        self,
        lives: Table = None,
        readings: Table = None,
        *,
        seed: int | None = None,
        draws: int = 1000,
        chains: int = 4,
        progress: bool = False,
    ) -> Fit:
        """Give the posterior. With no data, give the prior.

        Parameters
        ----------
        lives : DataFrame, optional
            `time` and `failed`, or `lower` and `upper`; optionally `unit`, `entry` and `count`.
        readings : DataFrame, optional
            `unit`, `time` and measurement columns.
        seed : int, optional
            Makes the draws repeatable. Left out, one is chosen and kept as `Fit.seed`.
        draws, chains : int
            The number of draws in each chain, and of chains.
        progress : bool
            Show a progress bar at once. Otherwise only a long fit shows one.

        Returns
        -------
        Fit

        Warns
        -----
        FitWarning
            If a check of the sampler fails, or the data cannot support the model.
        """
        records = self.tables(lives, readings)
        return self.fit_records(records, seed=seed, draws=draws, chains=chains, progress=progress)

    def build(
        self, lives: Table = None, readings: Table = None, *, latent: bool = False
    ) -> pm.Model:
        """Give the model on this data as an ordinary `pm.Model`.

        Parameters
        ----------
        lives, readings : DataFrame, optional
            As for `fit`.
        latent : bool
            Write the model as its paper does, with a named variable for what differs from unit to
            unit. Otherwise that is integrated out, as in `fit`. A lifetime has only one form.

        Returns
        -------
        pymc.Model
        """
        records = self.tables(lives, readings)
        model = self.ready_for(records)
        return model.latent_model(records) if latent else model._write(model.inputs(records)).model

    def from_posterior(
        self, draws: external_draws.Draws, lives: Table = None, readings: Table = None
    ) -> Fit:
        """Make a fit from your own draws: of `build`, of a graph you changed, or of any sampler.

        It feeds every decision, and can be saved. Its forecasts, checks and LOO use this model's
        equations at your draws. It cannot `update`, or give `sensitivity`: those sample again.
        A caveat names any change that it sees and does not follow. To follow one, use `Custom`.

        Parameters
        ----------
        draws : DataTree or Dataset
            With each parameter that is not fixed, under its name in `build`.
        lives, readings : DataFrame, optional
            The data behind the draws.

        Returns
        -------
        Fit

        Raises
        ------
        DataError
            If a variable is missing, or has impossible values.
        """
        records = self.tables(lives, readings)
        model, (given, statistics) = self.ready_for(records), external_draws.groups_of(draws)
        problem = model.problem(model.sampling_inputs(records))
        posterior = external_draws.completed(model, problem, given)
        diagnostics = diagnose(given, statistics, 1, OWN)
        fit = self.assembled(
            model, records, (posterior, statistics, diagnostics), np.random.default_rng(0), 0
        )
        plain, latent = model._write(model.inputs(records)).model, None
        with suppress(ValueError):  # not every option has a latent form
            latent = model.latent_model(records)
        own = model.finish(
            posterior[[x for x in posterior if x in plain]], records, np.random.default_rng(0)
        )
        changes = external_draws.changes(
            draws, fit, [x for x in (plain, latent) if x is not None], own
        )
        return replace(fit, caveats=(*changes, *fit.caveats))

    def loglik(self, lives: Table = None, readings: Table = None, **values: Any) -> float:
        """Give the log-likelihood, with its constants.

        Parameters
        ----------
        lives, readings : DataFrame, optional
            As for `fit`.
        **values
            A value for each parameter that is not fixed, in the user's units. What `mle`
            returns will do.

        Returns
        -------
        float
        """
        records = self.tables(lives, readings)
        flat = by_parameter(values)
        at = self.ready_for(records).with_parameters(flat)
        if missing := at.priors():
            raise ValueError(f"loglik needs a value for {listed(missing)}.")
        # With the values as free parameters, this is the graph that sampling and LOO use.
        free = at.with_parameters({n: None for n in flat if self._can_free(n)}).ready_for(records)
        problem = free.problem(free.sampling_inputs(records))
        _refuse_latent(problem, "loglik")
        point = [float(flat[name]) for name in problem.program.unknowns]
        (terms,) = problem.pointwise([point], 1)
        weights = problem.inputs.weights
        return float(
            terms.sum() if weights is None else terms[weights != 0] @ weights[weights != 0]
        )

    def mle(self, lives: Table = None, readings: Table = None) -> dict[str, Any]:
        """Give the maximum likelihood estimates. Priors play no part; fixed values stay fixed.

        Parameters
        ----------
        lives, readings : DataFrame, optional
            As for `fit`.

        Returns
        -------
        dict
            A value for each parameter that is not fixed.

        Raises
        ------
        DataError
            If the likelihood has no maximum, as when there are no failures.
        """
        records = self.tables(lives, readings)
        model = self.with_parameters(dict.fromkeys(self.priors())).ready_for(records)
        if not model.priors():
            return {}
        problem = model.problem(model.sampling_inputs(records))
        _refuse_latent(problem, "mle")
        point = None if records.empty else maximise(problem)
        found = {} if point is None else estimates(problem, point)
        supports = {name: support for name, (_, support) in model.parameters().items()}
        if not found or any(
            supports.get(name) is Support.POSITIVE and not 1e-150 < x < 1e150
            for name, x in by_parameter(found).items()
        ):
            raise DataError(
                f"The likelihood has no maximum on {records}: the data cannot settle every "
                "parameter. Fix some of them, or use fit(), whose priors keep the answer finite."
            )
        return found

    # What a family must define.

    @abstractmethod
    def default_priors(self, records: Records) -> dict[str, Belief]:
        """Give a prior for each parameter, in the data's units. There may be no data."""

    @abstractmethod
    def inputs(self, records: Records) -> Inputs:
        """Turn the records into the numbers that `graph` reads. There may be no data."""

    @abstractmethod
    def graph(self, graph: Graph) -> None:
        """Write the PyMC graph, from `graph.parameter` and `graph.data` alone."""

    @abstractmethod
    def life(self, fit: Fit, *args: Any, **options: Any) -> Life:
        """Give the life of a new unit."""

    @abstractmethod
    def remaining_life(self, fit: Fit, table: pd.DataFrame, *args: Any, **options: Any) -> Life:
        """Give the remaining life of the units in a table."""

    # What a family may override.

    def latent_model(self, records: Records) -> pm.Model:
        """Write the model with each unit's own variables in it. See `writing`."""
        return self._write(self.inputs(records)).model

    def unit_effects(self, fit: Fit, table: Table) -> xr.Dataset:
        """Draw each unit's own variables: for the fitted units, or for those in a table."""
        raise ValueError(
            f"In a {type(self).__name__}, units have no hidden variables of their own. The "
            "degradation models and ThreeStage do."
        )

    def when_new(self, fit: Fit, units: pd.DataFrame) -> Life:
        """Give the lives that units in service could expect when they were new."""
        return self.life(fit)

    def tables(self, lives: Table, readings: Table) -> Records:
        """Check each table by itself. An update calls this on the new rows only."""
        return Records(
            no_lives() if lives is None else check_lives(lives),
            no_readings() if readings is None else check_readings(readings),
        )

    def screened(self, records: Records) -> tuple[Records, Sequence[str]]:
        """Give the records to fit, without any that are plainly faulty, and say which those are."""
        return records, []

    def screened_units(self, fit: Fit, table: pd.DataFrame) -> Screened:
        """Look for odd readings among units in service."""
        return Screened(table)

    def check(self, records: Records) -> None:
        """Check all the records together, raising `DataError`."""

    def sampling_inputs(self, records: Records) -> Inputs:
        """Give inputs with the same total likelihood as `inputs`, if some are cheaper."""
        return self.inputs(records)

    def exact_draws(
        self, records: Records, rng: np.random.Generator, size: int
    ) -> dict[str, np.ndarray] | None:
        """Draw the free parameters from a closed-form posterior, if there is one."""
        return None

    def finish(
        self, posterior: xr.Dataset, records: Records, rng: np.random.Generator
    ) -> xr.Dataset:
        """Add variables that are drawn outside the graph, such as conjugate ones."""
        return posterior

    def examine(self, fit: Fit) -> list[Finding]:
        """Check the model against its data. Together, the checks may fail 1 right model in 25."""
        return []

    def warnings(self, records: Records, posterior: xr.Dataset) -> list[Caveat]:
        """List the caveats that deserve a `FitWarning`. Plain text will do for one."""
        return []

    def remarks(self, records: Records, posterior: xr.Dataset) -> list[Caveat]:
        """List milder caveats. Here, a parameter with a default prior is still None."""
        return []

    def reported(self, posterior: xr.Dataset) -> list[str]:
        """Name the posterior variables that a summary shows."""
        return [x for name in self.parameters() if (x := self.variable(name)) in posterior]

    def seen_lives(self, records: Records, **options: Any) -> Bounds | None:
        """Give the recorded lives that a plot should set beside ``life(**options)``."""
        return bounds(records.lives) if "failed" in records.lives else None

    def evidence(self, records: Records) -> str:
        """Identify what the likelihood explains. LOO compares only fits that agree on this."""
        return hashlib.sha256(np.array(bounds(records.lives)).tobytes()).hexdigest()

    # The machinery between those.

    def fit_records(
        self, records: Records, *, seed: int | None, draws: int, chains: int, progress: bool
    ) -> Fit:
        """Do as `fit`, on records that `tables` has checked."""
        seed = checks.seed(seed)
        chains = checks.whole("chains", chains, most=limits.CHAINS)
        draws = checks.whole("draws", draws, most=limits.DRAWS // chains)
        given, (records, odd) = records, self.screened(records)
        model, rng = self.ready_for(records), np.random.default_rng(seed)
        drawn = model._draw(records, (chains, draws), seed, rng, progress)
        fit = self.assembled(model, records, drawn, rng, seed)
        return replace(
            fit,
            caveats=gathered(fit.caveats, odd),
            sampling={"draws": draws, "chains": chains},
            unscreened=None if records is given else given,
        )

    def assembled(
        self, model: Self, records: Records, drawn: Drawn, rng: np.random.Generator, seed: int
    ) -> Fit:
        """Make the fit of this model, as `model` has filled it in, with all its caveats."""
        posterior, statistics, diagnostics = drawn
        posterior = model.finish(posterior, records, rng)
        serious = [*diagnostics.problems, *model.warnings(records, posterior)]
        for caveat in serious:
            warn(caveat)
        unlearnt = diagnostics.method == "prior"
        of_priors = [_NO_DATA] if unlearnt else prior_caveats(model, posterior, serious)
        caveats = gathered(serious, of_priors, self.remarks(records, posterior))
        sampling = {f"{dim}s": posterior.sizes[dim] for dim in ("draw", "chain")}
        fit = Fit(model, self, records, posterior, statistics, diagnostics, caveats, seed, sampling)
        checked = is_shown() and not records.empty
        found = traced(model.examine(fit), model._symptoms) if checked else ()
        return replace(fit, findings=found, caveats=gathered(failures(found), caveats))

    def ready_for(self, records: Records) -> Self:
        """Check the records, and fill in the default priors."""
        self.check(records)
        unset = [name for name, (belief, _) in self.parameters().items() if belief is None]
        if not unset:
            return self
        defaults = self.default_priors(records)
        return self.with_parameters({name: defaults[name] for name in unset})

    def problem(self, inputs: Inputs) -> Problem:
        """Bind the compiled graph to these inputs."""
        return Problem(self, inputs, self._write)

    def prior_draws(self, rng: np.random.Generator, size: int) -> dict[str, np.ndarray]:
        """Draw each free parameter from its prior."""
        laws = prior_distributions(self)
        return {name: law.rvs(size, random_state=rng) for name, law in laws.items()}

    def record_counts(self, records: Records) -> pd.Series:
        """Give the number of units that each record of the likelihood stands for."""
        inputs = self.inputs(records)
        counts = 1.0 if inputs.weights is None else inputs.weights
        return pd.Series(counts, np.asarray(inputs.coords["record"]))

    def pointwise(self, records: Records, posterior: xr.Dataset) -> xr.DataArray:
        """Evaluate the graph's log-likelihood of each record, for each draw."""
        problem = self.problem(self.inputs(records))
        unknowns = [posterior[x.name].to_numpy() for x in problem.program.unknowns.values()]
        size = posterior.sizes["chain"], posterior.sizes["draw"]
        labels = np.asarray(problem.inputs.coords["record"])
        terms = np.empty((*size, len(labels)))
        points = ([np.array(x[draw]) for x in unknowns] for draw in np.ndindex(size))
        rows = problem.pointwise(points, size[0] * size[1])
        for draw, row in zip(np.ndindex(size), rows, strict=True):
            terms[draw] = row
        coords = {"chain": posterior["chain"], "draw": posterior["draw"], "record": labels}
        return xr.DataArray(terms, coords, tuple(coords), "log_likelihood")

    def replicates(
        self, records: Records, posterior: xr.Dataset, seed: int
    ) -> dict[str, xr.Dataset]:
        """Give the groups of ArviZ that come from running the graph forward."""
        return self._run_forward(self.inputs(records), posterior, seed)

    def log_evidence(self, records: Records, posterior: xr.Dataset, seed: int) -> float | None:
        if experts.mixtures(self):
            size = posterior.sizes["chain"], posterior.sizes["draw"]
            return float(special.logsumexp(self._by_expert(records, size, seed, False)[1]))
        problem = self.problem(inputs := self.sampling_inputs(records))
        if not problem.start.size:
            counts, terms = (
                self.record_counts(records).to_numpy(),
                self.pointwise(records, posterior),
            )
            return float(terms.to_numpy()[0, 0, counts > 0] @ counts[counts > 0])
        (density, data), rng = problem.density(), np.random.default_rng(seed)
        points = cast(np.ndarray, problem.points(posterior))
        found = evidence.bridged(lambda x: density(x, data)[0], points, rng)
        return found + self._log_mass_kept(self._write(inputs))

    def prior_table(self, stated: Description | None = None) -> pd.DataFrame:
        """Describe each parameter's prior. Those that `stated` leaves out are marked default."""
        rows, given = {}, (stated or self).parameters()
        defaults = {item.name: item.default for item in fields(self)}
        for name, (belief, support) in self.parameters().items():
            interval = ""
            if isinstance(belief, Prior):
                edges = belief.on(support).distribution(support).interval(0.9)
                cut = belief.on(support) if isinstance(belief, SciPyPrior) else belief
                text, interval = str(cut), between(*edges)
            else:
                text = "set from the data's units" if belief is None else f"fixed at {belief:g}"
            own = name in given and given[name].belief not in (None, defaults.get(name))
            origin = "stated" if own else "default"
            rows[name] = {"prior": text, "90% interval": interval, "origin": origin}
        return pd.DataFrame.from_dict(rows, orient="index")

    def __str__(self) -> str:
        return f"{type(self).__name__} model\n{self.prior_table().to_string()}"

    def _repr_html_(self) -> str:
        return html_card(f"{type(self).__name__} model", [self.prior_table()], [], [])

    def _draw(
        self,
        records: Records,
        size: tuple[int, int],
        seed: int,
        rng: np.random.Generator,
        progress: bool,
    ) -> Drawn:
        """Draw from the posterior by the cheapest exact route."""
        if experts.mixtures(self) and not records.empty:
            with shown("Fitting", asked=progress):
                return experts.mixed(self, *self._by_expert(records, size, seed, progress))
        problem, count = self.problem(self.sampling_inputs(records)), size[0] * size[1]
        if not self.priors() and not (problem.program.latent and problem.start.size):
            method, size, count = "known values", (1, 1), 1
            direct: dict[str, np.ndarray] | None = {}
        elif records.empty:
            method, direct = "prior", self.prior_draws(rng, count)
        else:
            method, direct = "closed form", self.exact_draws(records, rng, count)
        if direct is None:
            with shown("Fitting", asked=progress):
                return sampled(self, problem, self.tuning, size, seed)
        diagnostics = Diagnostics(method, 0, 1.0, count, count)
        return problem.completed(direct, size, rng), xr.Dataset(), diagnostics

    def _by_expert(
        self, records: Records, size: tuple[int, int], seed: int, progress: bool
    ) -> tuple[list[Drawn | None], np.ndarray]:
        """Sample under each choice of experts, and give each the log of its weight and evidence."""
        each: list[Drawn | None] = []
        logs, enough = [], (size[0], max(size[1], 1000 // size[0]))
        for at, (model, log_weight) in enumerate(panels := list(experts.panels(self))):
            drawn, found = None, None
            # An expert may have ruled the records out, and earlier draws may be another's.
            with suppress(Impossible), part(1 / len(panels)), starting_from(()):
                if model._log_mass_kept(model._write(model.sampling_inputs(records))) > -np.inf:
                    drawn = model._draw(
                        records, enough, seed + at, np.random.default_rng([seed, at]), progress
                    )
            if drawn is not None:
                found, kept = model.log_evidence(records, drawn[0], seed), {"draw": slice(size[1])}
                if size != enough:  # the evidence needed more draws than were asked for
                    few = drawn[0].isel(kept), drawn[1].isel(kept, missing_dims="ignore")
                    drawn = *few, drawn[2].of_fewer(*few, size[1] / enough[1])
            each.append(drawn)
            logs.append(-np.inf if found is None else log_weight + found)
        if not np.isfinite(np.max(logs)):
            raise DataError(
                "The records are impossible under every expert's prior. Check the units."
            )
        return each, np.array(logs)

    @np.errstate(divide="ignore")
    def _log_mass_kept(self, graph: Graph) -> float:
        """Give what the priors lose by being cut off at the data, which a graph makes up for."""
        laws = prior_distributions(self)
        return float(sum(np.log(laws[x].cdf(cut.get_value())) for x, cut in graph.cuts.items()))

    @contextmanager
    def writing(self, inputs: Inputs) -> Iterator[Graph]:
        """Open a graph, to which PyMC calls add, and whose `parameter` gives the priors."""
        with using_pytensor(), (graph := Graph(self, inputs)).model:
            yield graph

    def _run_forward(
        self, inputs: Inputs, posterior: xr.Dataset, seed: int
    ) -> dict[str, xr.Dataset]:
        graph, draws = self._write(inputs), posterior.reset_coords(drop=True)
        return run_forward(graph.model, _with_standardised(graph, draws), seed)

    def _can_free(self, name: str) -> bool:
        return not isinstance(self.parameters().get(name, (None,))[0], int | float)

    def _write(self, inputs: Inputs) -> Graph:
        with self.writing(inputs) as graph:
            self.graph(graph)
        return graph


def _refuse_latent(problem: Problem, method: str) -> None:
    if problem.program.latent:
        raise ValueError(
            f"{method} is not available here, because the likelihood depends on latent "
            f"variables ({listed(problem.program.latent)}). Use fit(), or leave out the option "
            "that brings them in."
        )


def _with_standardised(graph: Graph, posterior: xr.Dataset) -> xr.Dataset:
    """Add the sampler's own forms of the parameters, which not every fit has drawn."""
    found = {}
    for name, keys in graph.standardised.items():
        offset, factor = (graph.data[x].get_value() for x in keys)
        found[f"{name}_standardised"] = (posterior[name] - offset) / factor
    return posterior.assign(found)


@contextmanager
def quietly() -> Iterator[None]:
    """Run PyMC without its running commentary."""
    log, level = logging.getLogger("pymc"), logging.getLogger("pymc").level
    log.setLevel(logging.WARNING)
    try:
        with using_pytensor(), np.errstate(all="ignore"):
            yield
    finally:
        log.setLevel(level)


def run_forward(model: pm.Model, draws: xr.Dataset, seed: int) -> dict[str, xr.Dataset]:
    """Give the prior, the observed data, and replicates of it under the prior and the posterior."""
    size = draws.sizes["chain"] * draws.sizes["draw"]
    if missing := [x.name for x in model.free_RVs if x.name not in draws]:
        raise ValueError(f"Replicates need draws of {missing[0]!r}, which this fit lacks.")
    options = {"model": model, "random_seed": seed, "compile_kwargs": {"mode": INTERPRETED}}
    with quietly():
        groups = dict(pm.sample_prior_predictive(size, **options).children)
        if free := [x.name for x in model.free_RVs]:
            groups |= pm.sample_posterior_predictive(
                draws[free], freeze_vars=free, progressbar=False, **options
            ).children
    return {name: x.to_dataset() for name, x in groups.items() if name != "constant_data"}
