"""The result of fitting a model, and what it asks of that model."""

import datetime
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayescbm.caveats import Caveat, gathered
from bayescbm.data.lives import Bounds
from bayescbm.data.merging.ageing import End, aged
from bayescbm.data.merging.tables import Merged, merge
from bayescbm.data.readings import last_rows
from bayescbm.data.records import Records
from bayescbm.data.service import in_service
from bayescbm.data.source import QUIET
from bayescbm.data.time_units import in_time_unit
from bayescbm.errors import silenced, warn
from bayescbm.inference import experts, for_arviz, storage, survivors
from bayescbm.inference.description import Description
from bayescbm.inference.diagnostics import OWN, SAMPLERS, Diagnostics, convergence, flattened
from bayescbm.inference.findings import Finding, Symptoms, findings_table, traced
from bayescbm.inference.history import Changes, Entry, extended, fingerprint, history_table
from bayescbm.inference.loo import Loo
from bayescbm.inference.screened import Screened
from bayescbm.inference.sensitivity import Advice, reweighted, sensitivity_table
from bayescbm.inference.warm_start import Earlier, starting_from
from bayescbm.life.base import Life, thinning
from bayescbm.support import checks
from bayescbm.support.cores import on_all_cores
from bayescbm.support.display import Card
from bayescbm.support.files import PathLike
from bayescbm.support.progress import part, shown

type Table = pd.DataFrame | None
_LOO_BLOCK = 20_000_000  # log-likelihood values held at once
_SENT_BEFORE = Caveat(
    "records",
    "An earlier update had these very lives, so they were not counted again.",
    "If they are other lives, name each in a `unit` column.",
)


class Fittable(Description, ABC):
    """What a fit asks of its model: a `Model`, which says what each does, or an `Ensemble`."""

    observed: ClassVar[str] = "lives"  # the name of the graph's observed variable
    _by_age_alone: ClassVar[bool] = False  # whether it models lives, and takes no readings
    _age_tells: ClassVar[bool] = True  # whether a unit's survival alone can be set against its life
    _symptoms: ClassVar[Symptoms] = {}  # so that checks that fail for one cause give one caveat

    @property
    def independent_priors(self) -> bool:
        """Whether the joint prior is the product of the parameters' own."""
        return True

    def merged(self, old: Records, new: Records) -> Merged:
        """Add new records to old ones."""
        return merge(old, new)

    def log_evidence(self, records: Records, posterior: xr.Dataset, seed: int) -> float | None:
        """Give the log probability of the records under the prior, if it can be worked out."""
        return None

    def with_code(self, other: Description) -> Self:
        """Give a saved model the functions of another, where a file cannot hold them."""
        raise ValueError("model= is for the fit of a Custom. This file holds all of its model.")

    def working(self, table: pd.DataFrame, time_unit: str | None) -> pd.DataFrame:
        """Give the rows of a user's table that a forecast starts from."""
        return in_service(table, time_unit)

    @abstractmethod
    def tables(self, lives: Table, readings: Table) -> Records: ...
    @abstractmethod
    def fit_records(
        self, records: Records, *, seed: int | None, draws: int, chains: int, progress: bool
    ) -> "Fit": ...
    @abstractmethod
    def life(self, fit: "Fit", *args: Any, **options: Any) -> Life: ...
    @abstractmethod
    def remaining_life(
        self, fit: "Fit", table: pd.DataFrame, *args: Any, **options: Any
    ) -> Life: ...
    @abstractmethod
    def when_new(self, fit: "Fit", units: pd.DataFrame) -> Life: ...
    @abstractmethod
    def unit_effects(self, fit: "Fit", table: Table) -> xr.Dataset: ...
    @abstractmethod
    def replicates(
        self, records: Records, posterior: xr.Dataset, seed: int
    ) -> dict[str, xr.Dataset]: ...
    @abstractmethod
    def examine(self, fit: "Fit") -> list[Finding]: ...
    @abstractmethod
    def screened_units(self, fit: "Fit", table: pd.DataFrame) -> Screened: ...
    @abstractmethod
    def warnings(self, records: Records, posterior: xr.Dataset) -> list[Caveat]: ...
    @abstractmethod
    def reported(self, posterior: xr.Dataset) -> list[str]: ...
    @abstractmethod
    def seen_lives(self, records: Records, **options: Any) -> Bounds | None: ...
    @abstractmethod
    def evidence(self, records: Records) -> str: ...
    @abstractmethod
    def record_counts(self, records: Records) -> pd.Series: ...
    @abstractmethod
    def pointwise(self, records: Records, posterior: xr.Dataset) -> xr.DataArray: ...
    @abstractmethod
    def prior_table(self, stated: Description | None = None) -> pd.DataFrame: ...


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A model, its data and its posterior draws. It never changes: `update` makes a new one.

    Attributes
    ----------
    model : Model
        The model, with its default priors filled in.
    posterior : xarray.Dataset
        The draws, in the user's units.
    diagnostics : Diagnostics
        The sampler's checks.
    caveats : tuple of Caveat
        Failed checks, and where the prior drives the result. They follow the advice.
    seed : int
        The seed that reproduces the draws.
    """

    model: Fittable
    stated: Fittable  # the model as the user gave it
    records: Records
    posterior: xr.Dataset
    statistics: xr.Dataset
    diagnostics: Diagnostics
    caveats: tuple[Caveat, ...]
    seed: int
    sampling: Mapping[str, int]  # the draws and chains that were asked for
    notes: Mapping[str, Any] = field(default_factory=dict)  # JSON that is saved with the fit
    date: str | None = field(default_factory=lambda: datetime.date.today().isoformat())
    past: tuple[Entry, ...] = ()  # the fits that this one is an update of
    findings: tuple[Finding, ...] | None = None  # None in a fit saved before there were checks
    unscreened: Records | None = None  # as they were given, if the model left some out
    previous: "Fit | None" = None  # the last of those, which is not saved

    def __post_init__(self) -> None:
        object.__setattr__(self, "caveats", gathered(self.caveats))
        for variable in self.posterior.data_vars.values():
            variable.to_numpy().flags.writeable = False

    @property
    def lives(self) -> pd.DataFrame:
        """The lives behind the fit."""
        return (self.unscreened or self.records).lives.copy()

    @property
    def readings(self) -> pd.DataFrame:
        """The readings behind the fit."""
        return (self.unscreened or self.records).readings.copy()

    @property
    def time_unit(self) -> str | None:
        """The unit of time, if the data names it."""
        return self.records.time_unit

    @property
    def idata(self) -> xr.DataTree:
        """The draws, the sampler's statistics and the log-likelihood, for ArviZ."""
        if self.records.empty:
            return for_arviz.tree(self.posterior, self.statistics)
        counts = self.model.record_counts(self.records)
        terms = for_arviz.log_likelihood_group(
            self.model.observed, self.log_likelihood, counts, self.posterior
        )
        return for_arviz.tree(self.posterior, self.statistics, log_likelihood=terms)

    def to_arviz(self, draws: int = 1000) -> xr.DataTree:
        """Give `idata` for about so many draws, with the prior, the data and replicates of it.

        These are what ArviZ's predictive and prior-sensitivity plots need.
        """
        few = self.thin(draws)
        tree, records = few.idata, for_arviz.one_row_each(self.records)
        for name, group in self.model.replicates(records, few.posterior, self.seed).items():
            tree[name] = group
        tree["log_prior"] = for_arviz.log_prior_group(self.model, few.posterior)
        return tree.load()

    def summary(self, mass: float = 0.9) -> pd.DataFrame:
        """Summarise each parameter.

        Parameters
        ----------
        mass : float
            The probability in the equal-tailed interval from `lower` to `upper`.

        Returns
        -------
        DataFrame
            `mean`, `sd`, `lower`, `median`, `upper`, `ess` and `rhat` for each parameter.
        """
        table = _summary_table(self._draws, mass)
        rhat, ess, _ = convergence(np.array(list(self._draws.values()))).T
        return table.assign(ess=ess, rhat=rhat)

    def priors(self) -> pd.DataFrame:
        """List each parameter's prior, its 90% interval, and whether it is a default."""
        return self.model.prior_table(self.stated)

    def expert_weights(self) -> pd.Series:
        """Give the weight, after the data, of each expert in a `prior.mixture`.

        Returns
        -------
        Series
            By `expert`: a name, or a place from 0. With mixtures on several parameters, by
            `parameter` first.
        """
        if not (found := experts.mixtures(self.model)):
            raise ValueError("No parameter of this model has a prior.mixture of experts.")
        weights = experts.expert_weights(self.model, self.posterior)
        return weights.droplevel("parameter") if len(found) == 1 else weights

    def checks(self) -> pd.DataFrame:
        """Check the model against its data: a row for each check, with `passed` and `finding`."""
        return findings_table(self._findings)

    def life(self, **options: Any) -> Life:
        """Give the life of a new unit, for each draw.

        Parameters
        ----------
        **options
            What the model family takes, such as ``group="north"`` for a pooled model.

        Returns
        -------
        Life
        """
        return self._annotated(self.model.life(self, **options))

    def remaining_life(self, table: pd.DataFrame, **options: Any) -> Life:
        """Give the life that remains to each unit in service, for each draw.

        Parameters
        ----------
        table : DataFrame
            `unit`, `time`, and the readings that the model uses. Each unit is taken to be
            working at its last `time`, and its remaining life counts from there. Units that are
            marked as removed are left out.
        **options
            What the model family takes.

        Returns
        -------
        Life
            With a `unit` dimension.
        """
        units = self.model.screened_units(self, self.model.working(table, self.time_unit))
        life = self.model.remaining_life(self, units.table, **options)
        if self.model._age_tells and not self.records.of_repairs:
            of_survival = self._survivors(last_rows(units.table))
            life.caveats = gathered(units.caveats, life.caveats, of_survival)
        return self._annotated(life)

    def unit_effects(self, table: Table = None) -> xr.Dataset:
        """Draw what differs from unit to unit, such as a crack's initial size, for each draw.

        Parameters
        ----------
        table : DataFrame, optional
            Units in service, as for `remaining_life`. Left out, the fitted units.

        Returns
        -------
        Dataset
            Over `chain`, `draw` and `unit`.
        """
        return self.model.unit_effects(
            self, table if table is None else self.model.working(table, self.time_unit)
        )

    def update(
        self,
        lives: pd.DataFrame | None = None,
        readings: pd.DataFrame | None = None,
        *,
        end: End = None,
        seed: int | None = None,
        draws: int | None = None,
        chains: int | None = None,
        progress: bool = False,
    ) -> "Fit":
        """Give what one fit of the old and the new data together would give.

        Stated priors stay, and defaults that follow the data are derived again. A later record of
        a `unit` that was running replaces its old one. See "Updating" in the manual.

        Parameters
        ----------
        lives, readings : DataFrame, optional
            The new records.
        end : date, float, str or dict of them by unit, optional
            How far the units in service ran, though the new records do not list them: to a date,
            to an age, or with "+30" by 30 more than when this fit last saw them. "last" states
            that the records are complete as they are.
        seed, draws, chains, progress
            As for `Model.fit`. Left out, they are those of this fit.

        Returns
        -------
        Fit
            Its `changes` say what the new records did.

        Raises
        ------
        DataError
            If a new row may as well repeat an old life as be another, or if new repairs need
            an `end`.
        """
        self._refuse_own_draws("update")
        if end is None and isinstance(lives, pd.DataFrame):
            end = lives.attrs.get(QUIET, {}).get("end")
        given = (None if isinstance(x, pd.DataFrame) and x.empty else x for x in (lives, readings))
        new = self.stated.tables(*(in_time_unit(x, self.time_unit) for x in given))
        batch, caveats = fingerprint(new), []
        if batch and batch in (entry.followed_by for entry in self.past):
            new, caveats = Records(readings=new.readings), [_SENT_BEFORE]
        old = self.unscreened or self.records
        records, of_merging = self.stated.merged(old, new)
        records, older, of_ageing = aged(old, records, end)
        for caveat in (caveats := caveats + of_merging):
            warn(caveat)
        fit = self._again(
            self.stated,
            records,
            seed=self.seed if seed is None else seed,
            draws=self.sampling["draws"] if draws is None else draws,
            chains=self.sampling["chains"] if chains is None else chains,
            progress=progress,
        )
        return replace(
            fit,
            notes=self.notes,
            caveats=(*caveats, *of_ageing, *fit.caveats),
            past=extended(self.past, self._entry._replace(followed_by=batch, aged=older)),
            previous=replace(self, previous=None),
        )

    def changes(self, decide: Callable[["Fit"], Advice] | None = None) -> Changes:
        """Say what the last update added, and how it moved the parameters and the advice.

        Parameters
        ----------
        decide : callable, optional
            Makes a Decision from a Fit, as for `sensitivity`. This needs the earlier draws, which
            a saved fit does not keep.

        Returns
        -------
        Changes
            With `added`, `parameters`, and the decisions `before` and `after`.
        """
        if not self.past:
            raise ValueError("This fit has not been updated, so nothing has changed.")
        changes = Changes(self.past[-1], self._entry, of_repairs=self.records.of_repairs)
        if decide is None:
            return changes
        if self.previous is None:
            raise ValueError(
                "A saved fit does not keep the draws from before its last update. Leave decide "
                "out, or call changes on what update has just returned."
            )
        return replace(changes, before=decide(self.previous), after=decide(self))

    def history(self) -> pd.DataFrame:
        """Give each parameter's median and 90% interval at the first `fit`, and at each update."""
        return history_table([*self.past, self._entry])

    def save(self, path: PathLike) -> None:
        """Write the draws, data and model to one netCDF file, which `bayescbm.load` opens.

        An existing file is replaced only once the new one is complete.

        Raises
        ------
        DataError
            If another run has saved its own update there since this one opened the file.
        """
        storage.write(vars(self), path)

    def thin(self, draws: int) -> "Fit":
        """Keep about `draws` evenly spaced draws in all, to make a slow decision quicker."""
        kept = thinning(self.posterior.sizes, draws)
        statistics = self.statistics.isel(kept, missing_dims="ignore")
        return replace(self, posterior=self.posterior.isel(kept), statistics=statistics)

    def log_likelihood(self) -> xr.DataArray:
        """Give the log-likelihood of each `record` for each draw, for one unit of its count."""
        return self.model.pointwise(self.records, self.posterior)

    def loo(self) -> Loo:
        """Estimate how well the fit predicts a record that is left out. See `bayescbm.compare`."""
        if self.records.empty:
            raise ValueError("LOO needs data, and this fit has none.")
        count = self.model.record_counts(self.records)
        terms = self.thin(max(_LOO_BLOCK // len(count), 400)).log_likelihood().to_numpy()
        return Loo.of(terms.reshape(-1, len(count)).T, count)

    def sensitivity(
        self, decide: Callable[["Fit"], Advice] | None = None, *, factor: float = 2.0
    ) -> pd.DataFrame:
        """Show how far the results move when all priors are weakened, or strengthened.

        Parameters
        ----------
        decide : callable, optional
            Makes a Decision from a Fit, such as
            ``lambda fit: decide.age_replacement(fit.life(), costs)``.
        factor : float
            By how much each prior is made wider, and narrower.

        Returns
        -------
        DataFrame
            Rows "weaker", "as stated" and "stronger", with each parameter's median. With
            `decide`, also the best options, their `expected` objective, and the `regret` of
            keeping the advice from the priors as stated.
        """
        self._refuse_own_draws("sensitivity")
        if checks.finite("factor", factor) <= 1:
            raise ValueError(f"factor must be above 1, not {factor!r}.")
        changes = {"weaker": factor, "as stated": 1.0, "stronger": 1 / factor}

        def under(change: float) -> Fit:
            with part(0.15 * (change != 1)):
                return self._under(self.model.widened(change)) if change != 1 else self

        with shown("Trying other priors"):
            fits = on_all_cores(under, list(changes.values()), uneven=True)
            return sensitivity_table(dict(zip(changes, fits, strict=True)), decide)

    def _under(self, model: Fittable) -> "Fit":
        """Give the fit under other priors: by reweighting where that is reliable, or anew."""
        if model == self.model:
            return self
        sampled = self.diagnostics.method in SAMPLERS and self.model.independent_priors
        sampled = sampled and not experts.mixtures(self.model)  # a refuted expert may come back
        if sampled and (posterior := reweighted(self.posterior, self.model, model)):
            return replace(self, model=model, posterior=posterior)
        with silenced():  # the table reports them
            return self._again(model, self.unscreened or self.records)

    def _again(self, model: Fittable, records: Records, **sampling: Any) -> "Fit":
        """Fit a like model, or like records, starting from these draws and with their sampling."""
        with starting_from(self._posteriors):
            usual: dict[str, Any] = {"seed": self.seed, "progress": False, **self.sampling}
            return model.fit_records(records, **usual | sampling)

    @property
    def _posteriors(self) -> list[Earlier]:
        return [(self.model, self.posterior)] * (self.diagnostics.method in SAMPLERS)

    def __repr__(self) -> str:
        return self._card.text()

    def _repr_html_(self) -> str:
        return self._card.html()

    @cached_property
    def _card(self) -> Card:
        summary = _summary_table(self._draws, 0.9).rename(columns={"lower": "5%", "upper": "95%"})
        lines = [*(self.changes().sentences() if self.past else ()), str(self.diagnostics)]
        lines += experts.in_words(self.model, self.posterior)
        if found := self.findings:
            lines.append(
                f"Checks of the model passed: {sum(x.passed for x in found)} of {len(found)}."
            )
        title = f"{type(self.model).__name__} fit to {self.records}"
        return Card(title, [summary, self.priors()], lines, self.caveats)

    @cached_property
    def _draws(self) -> dict[str, np.ndarray]:
        return _labelled_draws(self.posterior, self.model.reported(self.posterior))

    @cached_property
    def _findings(self) -> tuple[Finding, ...]:
        if self.findings is not None:
            return self.findings
        return () if self.records.empty else traced(self.model.examine(self), self.model._symptoms)

    @property
    def _entry(self) -> Entry:
        return Entry.of(self.date, self.unscreened or self.records, self._draws)

    def _survivors(self, units: pd.DataFrame) -> list[Caveat]:
        units, few = survivors.unrecorded(units, self.records), self.thin(200)
        if not len(units) or few.posterior.sizes["chain"] * few.posterior.sizes["draw"] < 100:
            return []
        return survivors.caveats(self.model.when_new(few, units), units, few._draws)

    def _refuse_own_draws(self, method: str) -> None:
        if self.diagnostics.method == OWN:
            raise ValueError(
                f"{method} must sample again, and this fit does not know the graph that its draws "
                "came from. Sample that graph again and use from_posterior, or use Custom."
            )

    def _annotated(self, life: Life) -> Life:
        life.time_unit, life.caveats = self.time_unit, gathered(self.caveats, life.caveats)
        life.oldest = life.oldest or self.records.oldest
        return life


def model_of[M](fit: Fit, kind: type[M], needs: str) -> M:
    """Give a fit's model, which must be of this class or protocol."""
    found = fit.model if isinstance(fit, Fit) else fit
    if found is fit or not isinstance(found, kind):
        raise TypeError(f"This needs the fit of {needs}, not a {type(found).__name__}.")
    return found


def _labelled_draws(posterior: xr.Dataset, names: Iterable[str]) -> dict[str, np.ndarray]:
    """Give the draws of each number in some variables, under names such as scale[north]."""
    found: dict[str, np.ndarray] = {}
    for name in names:
        variable = posterior[name]
        cells = product(*(variable[dim].to_numpy() for dim in variable.dims[2:]))
        labels = [f"{name}[{', '.join(map(str, cell))}]" if cell else name for cell in cells]
        found |= dict(zip(labels, flattened(variable), strict=True))
    return found


def _summary_table(labelled: Mapping[str, np.ndarray], mass: float) -> pd.DataFrame:
    """Give the table that `Fit.summary` describes, but for the sampler's checks."""
    draws, (low, high) = np.array(list(labelled.values())), checks.tails(mass)
    flat = draws.reshape(len(draws), -1)
    lower, median, upper = np.quantile(flat, [low, 0.5, high], axis=1)
    spread = np.where(np.ptp(flat, axis=1) > 0, flat.std(axis=1), 0.0)
    columns = {"mean": flat.mean(axis=1), "sd": spread, "lower": lower, "median": median}
    return pd.DataFrame(columns | {"upper": upper}, list(labelled))
