"""Models weighted by how well they forecast units that they have not seen."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn, Self, cast

import numpy as np
import pandas as pd
import xarray as xr

from bayescbm import models as families
from bayescbm.assess.backtest import (
    known_failures,
    known_within,
    predicted,
    told_by_age,
    unit_keys,
)
from bayescbm.assess.ensemble_fit import EnsembleFit
from bayescbm.assess.signals import Signals
from bayescbm.assess.stacking import HeldOut, by_evidence
from bayescbm.caveats import Caveat, as_caveat, gathered
from bayescbm.data.lives import Bounds, bounds
from bayescbm.data.merging.tables import stacked
from bayescbm.data.readings import label_keys
from bayescbm.data.records import Records
from bayescbm.errors import DataError, silenced, warn
from bayescbm.inference.diagnostics import worst
from bayescbm.inference.findings import Finding, failures
from bayescbm.inference.fit import Fit, Fittable, Table
from bayescbm.inference.model import Model
from bayescbm.inference.screened import Screened
from bayescbm.life.base import Life
from bayescbm.models.degradation.model import Degradation
from bayescbm.support import checks
from bayescbm.support.cores import on_all_cores
from bayescbm.support.progress import part, shown
from bayescbm.support.text import counted
from bayescbm.support.unshown import unshown

_FRACTIONS = (0.25, 0.5, 0.75, 0.9)
_LEAST_FAILURES = 4  # two in each fold
_SHORT_DRAWS, _SHORT_CHAINS = 200, 1
_HAZARD_DRAWS = 20
_STATES = 512  # behind each held-out forecast, whose errors average out in the score


@dataclass(frozen=True)
class Ensemble(Fittable):
    """Models that are weighted by how well they forecast held-out units.

    Each model is fitted to half of the units, and forecasts the failures of the other half from
    parts of their histories. The weights are those whose mixture has the best CRPS, shrunk
    toward equal weights while there are few failures. With under four, each model is weighted by
    its evidence: how likely its prior made the records, survivors included.

    Parameters
    ----------
    models : sequence of Model
        The candidates. A model of lifetimes gets the lives alone, with the readings' crossings of
        the threshold for units that have no life.
    """

    models: Sequence[Model]
    signals: Signals | None = field(default=None, kw_only=True, repr=False)  # see `for_signal`

    def __post_init__(self) -> None:
        given = self.models
        if not isinstance(given, Sequence) or not all(isinstance(x, Model) for x in given):
            raise TypeError("Ensemble takes a list of models, such as [Weibull(), LogNormal()].")
        if not given and self.signals is None:
            raise ValueError("An ensemble needs at least one model.")
        if any(isinstance(x, families.Repairable) for x in given):
            raise ValueError("An ensemble forecasts lives, and so cannot hold a model of repairs.")
        object.__setattr__(self, "models", tuple(given))

    @classmethod
    def for_signal(
        cls,
        measure: str | Sequence[str] | None = None,
        threshold: float | None = None,
        *,
        by: str | None = None,
        covariates: Sequence[str] = (),
    ) -> Self:
        """Pick the candidates for a signal: age alone, a noisy Wiener process, and a learnt curve.

        For several signals, each fit picks them from its records. They are age alone, a
        `JointModel`, a `WeibullPHM`, and models of a `HealthIndex`.

        Parameters
        ----------
        measure : str or list of str, optional
            The column of readings, or several. Left out, all that hold numbers.
        threshold : float, optional
            The reading at which a unit fails. Left out, it is learnt from monitored failures.
        by, covariates
            As for `Wiener`, for one signal. Age alone knows no load, so covariates leave it out.

        Returns
        -------
        Ensemble

        Notes
        -----
        With several signals, each fit and update sorts the columns, and a caution says how.

        - If no measure is named, up to three columns that are fixed for each life are covariates.
          One that is free of wear, yet explains half of the others' scatter, is an operating
          setting, and its effect is taken out.
        - A positive column with a long upper tail is followed as its logarithm.
        - If signals are clearly curved, the joint model's trend is quadratic.
        - Of more than six signals, or four if curved, the joint and hazards models take those that
          stood out most before failures, and do not repeat each other.

        The health indices need 3 failed units, and are learnt again within each half of the fleet.
        A member takes the derived columns, which ``fit.model.working(table, None)`` adds.
        """
        if not isinstance(measure, str):
            if threshold is not None:
                raise ValueError("A threshold is for one measure. Name that one, or leave it out.")
            if by is not None or covariates:
                raise ValueError("Groups and covariates are for one measure. Name that one.")
            return cls((), signals=Signals(() if measure is None else measure))
        field: dict[str, Any] = {"by": by, "covariates": covariates}
        return cls(
            [
                *[families.Weibull()] * (not covariates),
                families.Wiener(measure, threshold, noise=None, effects="lognormal", **field),
                families.GeneralPath(measure, threshold, trend="learnt", **field),
            ]
        )

    def fit(
        self,
        lives: Table = None,
        readings: Table = None,
        *,
        seed: int | None = None,
        draws: int = 1000,
        chains: int = 4,
        progress: bool = False,
    ) -> EnsembleFit:
        """Fit and weight the models. One that cannot be fitted is left out, with a caveat.

        Parameters
        ----------
        lives, readings, seed, draws, chains, progress
            As for `Model.fit`.

        Returns
        -------
        Fit
            It also has `weights`, `members`, `scores()` and `backtest`.
        """
        records = self.tables(lives, readings)
        return self.fit_records(records, seed=seed, draws=draws, chains=chains, progress=progress)

    def fit_records(
        self, records: Records, *, seed: int | None, draws: int, chains: int, progress: bool
    ) -> EnsembleFit:
        seed, raw = checks.seed(seed), records
        if self.signals is not None and not self.models:
            signals, models, said = self.signals.chosen(records)
            whole = replace(self, models=models, signals=signals).fit_records(
                records, seed=seed, draws=draws, chains=chains, progress=progress
            )
            return replace(whole, stated=self, caveats=gathered(whole.caveats, said))
        records = Records(records.lives, self._derived(records.readings))
        sampling = {"draws": checks.whole("draws", draws), "chains": checks.whole("chains", chains)}
        lives = self.all_lives(records)
        failed = int(np.sum((rows := bounds(lives)).lower == rows.upper))
        work = {name: 0.1 if x._by_age_alone else 1.0 for name, x in self.named.items()}

        def attempt(name: str) -> tuple[Fit, pd.DataFrame | None] | DataError:
            model, scored = self.named[name], failed >= _LEAST_FAILURES
            try:
                if model._by_age_alone and self._signal and len(lives) and not rows.failed.any():
                    raise DataError("No unit has failed, so age alone has nothing to go by.")
                with silenced(), part(work[name] / sum(work.values())):  # the caveats pass them on
                    own = _records_for(model, records, lives)
                    with part(0.6):
                        fit = model.fit_records(own, seed=seed, progress=False, **sampling)
                    return fit, _held_out(fit, records, lives, self.signals) if scored else None
            except DataError as error:
                return error

        with shown("Fitting", asked=progress):  # the last tend to be the slowest, so they go first
            ended = on_all_cores(attempt, list(work)[::-1], uneven=True)[::-1]
        members, tried, errors = {}, dict[str, pd.DataFrame](), {}
        for name, result in zip(work, ended, strict=True):
            if isinstance(result, DataError):
                errors[name] = result
                continue
            members[name], forecasts = result
            tried |= {} if forecasts is None else {name: forecasts}
        if not members:
            reasons = " ".join(f"{name}: {error}" for name, error in errors.items())
            raise DataError(f"No model could be fitted. {reasons}")
        caveats = [
            Caveat("minor_model", f"{name} was left out.", str(x)) for name, x in errors.items()
        ]
        held_out = HeldOut.of(tried).table if tried else pd.DataFrame()
        if len(held_out):
            weights = HeldOut(held_out).stacked()
        else:
            weights, weighed = by_evidence(list(members.values()))
            caveats.append(
                Caveat(
                    "assumption",
                    f"With {counted(failed, 'unit')} failed at a known age, there are too few "
                    f"to score the models (it takes {_LEAST_FAILURES}). {weighed} "
                    "The forecasts are untested.",
                    "Update when more have failed.",
                )
            )
        fit = EnsembleFit(
            self,
            self,
            raw,
            xr.Dataset({"weight": (("chain", "draw", "member"), weights[None, None])}),
            xr.Dataset(),
            worst([x.diagnostics for x in members.values()]),
            (),
            seed,
            sampling,
            members=members,
            held_out=held_out,
        )
        for problem in fit.diagnostics.problems:
            warn(problem)
        caveats += failures(fit._own_checks) + fit._of_members()
        found = gathered(caveats, fit._light_misfits())
        return replace(fit, findings=tuple(self.examine(fit)), caveats=found)

    @property
    def named(self) -> dict[str, Model]:
        """The models by the names of their families, numbered where a family comes twice."""
        kinds = [type(model).__name__ for model in self.models]
        return {
            f"{kind} {kinds[: at + 1].count(kind)}" if kinds.count(kind) > 1 else kind: model
            for at, (kind, model) in enumerate(zip(kinds, self.models, strict=True))
        }

    @property
    def measure(self) -> str:
        """The column of readings that shows a failure, or "" if no model follows a signal."""
        return self._signal.measure if self._signal else ""

    def failure_ages(self, readings: pd.DataFrame) -> pd.Series:
        """Give the age at which each unit's sound readings first cross the limit, if they do."""
        if self._signal is None or not len(readings):
            return pd.Series(dtype=float)
        sound = self._signal.screened(Records(readings=self._derived(readings)))[0].readings
        return self._signal.failure_ages(sound)

    def all_lives(self, records: Records) -> pd.DataFrame:
        """Give the lives, with what the readings add: a crossing, or a later age in service."""
        lives, readings = records.lives, self._derived(records.readings)
        if not len(readings) or self._signal is None or (len(lives) and "unit" not in lives):
            return lives
        sound = self._signal.screened(Records(readings=readings))[0].readings
        crossed = self._signal.failure_ages(sound)
        seen = sound.groupby("unit", sort=False)["time"].max()
        ages = crossed.reindex(seen.index)
        told = pd.DataFrame({"time": ages.fillna(seen), "failed": ages.notna().astype(int)})
        told = told[told["time"] > 0].rename_axis("unit").reset_index()
        if len(lives):
            names, keys = pd.Series(label_keys(lives["unit"])), label_keys(told["unit"])
            later = told.set_axis(keys).reindex(names)
            news = (later["failed"] == 1).to_numpy() | (
                later["time"].to_numpy() > lives["time"].to_numpy()
            )
            stale = news & ~bounds(lives).failed & ~names.duplicated(keep=False).to_numpy()
            if stale.any():
                blanks = {x: lives[x].mask(stale) for x in ("lower", "upper") if x in lives}
                lives = lives.assign(
                    **{x: np.where(stale, later[x], lives[x]) for x in ("time", "failed")},
                    **blanks,
                ).astype({"failed": int})
            told = told[~pd.Series(keys).isin(names).to_numpy()]
            told = told.assign(**{x: v for x, v in (("entry", 0.0), ("count", 1)) if x in lives})
        table = stacked(lives, told)
        table.attrs = {"time_unit": records.time_unit} if records.time_unit else {}
        return self._signal.tables(table, None).lives

    @property
    def _signal(self) -> Degradation | None:
        signals = [model for model in self.models if isinstance(model, Degradation)]
        return min(signals, key=lambda model: model.limit is None, default=None)

    def _derived(self, readings: pd.DataFrame) -> pd.DataFrame:
        return readings if self.signals is None else self.signals.derived(readings)

    # What a fit asks of its model.

    def working(self, table: pd.DataFrame, time_unit: str | None) -> pd.DataFrame:
        return self._derived(super().working(table, time_unit))

    def tables(self, lives: Table, readings: Table) -> Records:
        if self.signals is not None:
            return families.JointModel("any").tables(lives, readings)
        return (self._signal or min(self.models, key=lambda x: x._by_age_alone)).tables(
            lives, readings
        )

    def screened_units(self, fit: Fit, table: pd.DataFrame) -> Screened:
        signal = cast(EnsembleFit, fit).signal
        return signal.model.screened_units(signal, table) if signal else Screened(table)

    def examine(self, fit: Fit) -> list[Finding]:
        fit = cast(EnsembleFit, fit)
        return fit._own_checks + [
            Finding(
                f"{name}: {x.check}",
                x.passed,
                f"{name}: {x.finding}" if x.passed else as_caveat(x.finding).about(name),
            )
            for name, member in fit.members.items()
            if fit._is_weighty(name)
            for x in member.findings or ()
        ]

    def life(self, fit: Fit, **options: Any) -> Life:
        return fit.life(**options)

    def remaining_life(self, fit: Fit, table: pd.DataFrame, **options: Any) -> Life:
        return fit.remaining_life(table, **options)

    def when_new(self, fit: Fit, units: pd.DataFrame) -> Life:
        return fit.life()

    def seen_lives(self, records: Records, **options: Any) -> Bounds | None:
        return bounds(self.all_lives(records))

    def _ask_a_member(self, *_: object, **__: object) -> NoReturn:
        raise ValueError("This is for one model, not an ensemble. Ask each of `fit.members`.")

    unit_effects = replicates = warnings = reported = _ask_a_member
    evidence = record_counts = pointwise = prior_table = _ask_a_member


def _records_for(model: Fittable, records: Records, all_lives: pd.DataFrame) -> Records:
    """Give a model its data. Most of a signal see the crossings in the readings themselves."""
    reads_lives_off = isinstance(model, Degradation) and not model.keeps_lives
    lives = records.lives if reads_lives_off else all_lives
    readings = None if model._by_age_alone or not len(records.readings) else records.readings
    return model.tables(lives if len(lives) else None, readings)


def _held_out(
    fit: Fit, records: Records, lives: pd.DataFrame, signals: Signals | None
) -> pd.DataFrame:
    """Forecast each failed unit by a short fit to the other half of the fleet."""
    model, readings = fit.stated, records.readings if len(records.readings) else None
    # A reading in the table of lives would be that of the life's end.
    known = lives.drop(
        columns=[model.measure] if isinstance(model, Degradation) else [], errors="ignore"
    )
    failed = known_failures(fit, known, None)[0].sort_values("time", kind="stable")
    told = told_by_age(known, readings, failed)
    # Units that still run are split too, or each half would seem to fail too seldom.
    others = sorted({*unit_keys(lives), *unit_keys(records.readings)} - set(failed["key"]))
    rough = {"states": _STATES} if isinstance(model, Degradation) else {}

    def forecasts(half: int) -> list[pd.DataFrame]:
        held, gone = failed.iloc[half::2], {*failed["key"].iloc[half::2], *others[half::2]}
        given, read, every = (
            table[~pd.Series(unit_keys(table)).isin(gone).to_numpy()]
            for table in (records.lives, records.readings, lives)
        )
        own, found = told[told["key"].isin(held["key"])], []
        if signals is not None and isinstance(model, Degradation):
            theirs = signals.relearnt(Records(given, read))
            read, own = theirs.derived(read), theirs.derived(own)
        with part(0.15), unshown():
            rest = _records_for(model, Records(given, read), every)
            judge = fit._again(model, rest, draws=_SHORT_DRAWS, chains=_SHORT_CHAINS)
        if isinstance(model, families.WeibullPHM):  # whose forecasts are slow to invert
            judge = judge.thin(_HAZARD_DRAWS)
        for share in _FRACTIONS:
            seen, unread = known_within(own, held, share)
            found += predicted(judge, held, seen, share, 0.9, **rough)
            with suppress(DataError):  # some models can say nothing before a first reading
                found += predicted(judge, held, unread, share, 0.9, **rough)
        return found

    tables = [table for half in on_all_cores(forecasts, (0, 1)) for table in half]
    if not tables:
        raise DataError("It could forecast none of the held-out units.")
    return pd.concat(tables, ignore_index=True)
