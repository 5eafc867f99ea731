"""A study: reading its file, running it, and taking it up again from its saved fit."""

import itertools
import tomllib
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import pandas as pd

from bayescbm.assess.loading import load
from bayescbm.data.lives import censor_zero_failures
from bayescbm.data.read.formats import decode
from bayescbm.data.source import QUIET, column_named
from bayescbm.errors import DataError
from bayescbm.inference.fit import Fit
from bayescbm.study.analyses.base import Analysis
from bayescbm.study.inputs import StudyInputs
from bayescbm.study.kinds import KINDS, Kind
from bayescbm.study.objects import make_ensemble, make_model
from bayescbm.study.schema import Calendar, Layout, Sampling, validated
from bayescbm.study.shipped_studies import locate
from bayescbm.support import limits
from bayescbm.support.text import listed, suggestion

STUDY_VERSION = 1


@dataclass(frozen=True, eq=False)
class Study(StudyInputs):
    """A study's inputs, with the model and the analysis that it asks for."""

    @classmethod
    def open(cls, name: str) -> Self:
        """Read a TOML file, or a shipped study."""
        path = locate(name)
        if path.stat().st_size > limits.STUDY_BYTES:
            raise DataError(f"{path.name} is over {limits.STUDY_BYTES:,} bytes: is it a study?")
        try:
            values = tomllib.loads(decode(path.read_bytes(), path.name)[0])
        except (ValueError, RecursionError) as error:
            raise DataError(f"{path.name} is not valid TOML: {error}.") from None
        return cls.of(values, path.name, path.parent)

    @classmethod
    def of(cls, values: dict[str, Any], file: str, folder: Path = Path()) -> Self:
        """Check a study's settings, before any slow work begins."""
        version = values.get("version", STUDY_VERSION)
        if isinstance(version, int) and version > STUDY_VERSION:
            raise DataError(f"{file} is of version {version}, from a newer bayescbm. Upgrade.")
        study = cls(validated(Layout, values, file), file, folder)
        _ = study.analysis, study.layout.costs is not None and study.costs
        return study

    @property
    def title(self) -> str:
        """The study's title, or else its file's name."""
        return self.layout.title or Path(self.file).stem

    @property
    def kind_name(self) -> object:
        """The kind of decision that the study asks for, or that suits its model."""
        by_signal = "models" not in (self.layout.model or {}) or self.layout.data.readings
        usual = "work_list" if self._is_ensemble and by_signal else "age_replacement"
        kind = self.layout.decision.get("kind", usual)
        # For an asset that is repaired, renewal by age is an overhaul.
        return "overhaul" if self.of_repairs and kind == "age_replacement" else kind

    @property
    def kind(self) -> Kind:
        """That kind's row of the table."""
        if not isinstance(name := self.kind_name, str) or name not in KINDS:
            hint = suggestion(name, KINDS)
            raise DataError(f"{self.file}: 'decision.kind' cannot be {name!r}. {hint}")
        return KINDS[name]

    @property
    def needs_costs(self) -> bool:
        return self.kind.needs_costs

    @property
    def _is_ensemble(self) -> bool:
        return (self.layout.model or {}).get("family") == "Ensemble"

    @cached_property
    def analysis(self) -> Analysis:
        """The analysis for that kind, with the study's options."""
        values = {key: value for key, value in self.layout.decision.items() if key != "kind"}
        return validated(self.kind.layout, values, self.file, "decision")

    def decide(self, fit: Fit | None) -> Any:
        """Make the study's decision, if it suits the fit."""
        if not self.analysis.fits(fit):
            raise DataError(
                f"{self.file}: the kind {self.kind_name!r} needs 'model.family' to be "
                f"{self.kind.family}."
            )
        if fit is not None and fit.records.of_repairs and not self.kind.repairs:
            raise DataError(
                f"{self.file}: this decision is for units that are replaced, and these assets "
                "are repaired. Their 'decision.kind' is \"overhaul\"."
            )
        return self.analysis.decide(fit, self)

    def fit(self) -> Fit | None:
        """Fit the study's model. A plant has none: each of its components has its own."""
        if not self.kind.fitted:
            return None
        lives, readings = self.tables.get("lives"), self.tables.get("readings")
        settings = ({"family": "Repairable"} if self.of_repairs else {}) | (self.layout.model or {})
        settings = _in_their_words(settings, [x for x in (lives, readings) if x is not None])
        fit: Fit
        sampling = self.layout.sampling.model_dump()
        if self._is_ensemble:
            from bayescbm.study.analyses.signal import signal_model

            if not self.kind.ensembles:
                kinds = [name for name, kind in KINDS.items() if kind.ensembles]
                raise DataError(
                    f"{self.file}: an ensemble's 'decision.kind' is one of {listed(kinds)}."
                )
            named = self.with_model(**settings)
            model = (
                make_ensemble(settings, self.file) if "models" in settings else signal_model(named)
            )
            fit = model.fit(lives, readings, **sampling)
        else:
            fit = make_model(settings, self.file).fit(lives, readings, **sampling)
        if self.layout.time_unit and not fit.time_unit:
            fit.records.lives.attrs["time_unit"] = self.layout.time_unit
        return self.noted(fit)

    def noted(self, fit: Fit) -> Fit:
        """Keep the settings with the fit, so that an update can give the same kind of advice."""
        settings: dict[str, Any] = self.layout.model_dump(exclude_none=True) | {"title": self.title}
        settings.pop("calendar", None)  # an update has another today
        for entry in settings["data"].values():
            if isinstance(entry, dict):  # a fit is passed around, and folders are private
                entry["file"] = Path(entry["file"]).name
        return replace(fit, notes={**fit.notes, "study": settings})

    def seeded(self, seed: int | None) -> Self:
        """Copy the study with another seed, if one is given."""
        if seed is None:
            return self
        sampling = self.layout.sampling.model_dump() | {"seed": seed}
        return self._with(sampling=validated(Sampling, sampling, self.file, "sampling"))

    def on_calendar(self, **calendar: object) -> Self:
        """Copy the study with these keys of its calendar, if any are given."""
        if not calendar:
            return self
        own = self.layout.calendar.model_dump(by_alias=True) if self.layout.calendar else {}
        return self._with(calendar=validated(Calendar, own | calendar, self.file, "calendar"))

    def with_model(self, **settings: object) -> Self:
        """Copy the study with further settings of its model."""
        return self._with(model=(self.layout.model or {}) | settings)

    def with_only_model(self, settings: dict[str, Any]) -> Self:
        """Copy the study with another model."""
        return self._with(model=settings)

    def for_group(self, group: str) -> Self:
        """Copy the study to decide for one group of a pooled model."""
        study = self._with(decision=self.layout.decision | {"group": group})
        vars(study).pop("analysis", None)
        return study

    def _with(self, **tables: object) -> Self:
        """Copy the study with other tables of settings. Files are not read a second time."""
        study = replace(self, layout=self.layout.model_copy(update=tables))
        vars(study).update({x: vars(self)[x] for x in ("tables", "analysis") if x in vars(self)})
        return study


def _in_their_words(settings: dict[str, Any], tables: list[pd.DataFrame]) -> dict[str, Any]:
    """Turn the headers that a model names into the columns that they were read as."""

    def column(name: object) -> object:
        named = (column_named(x, name) for x in tables if isinstance(name, str))
        return next((x for x in named if any(x in table for table in tables)), name)

    found = dict(settings)
    for key, value in settings.items():
        if key == "model" and isinstance(value, dict):
            found[key] = _in_their_words(value, tables)
        elif key in ("coefficients", "reference") and isinstance(value, dict):
            found[key] = {column(name): x for name, x in value.items()}
        elif key in ("by", "covariates", "measure"):
            found[key] = list(map(column, value)) if isinstance(value, list) else column(value)
    return found


def revised(fit: Fit, file: str, data: dict[str, Any], costs: dict[str, float]) -> Study:
    """Give the study that a fit was made for, with other data files and perhaps other costs."""
    settings = dict(fit.notes.get("study", {"title": f"Updated advice from {file}"}))
    if "study" not in fit.notes and len(costs) < 2:
        raise DataError(f"{file} was saved without costs. State --preventive and --failure.")
    if costs:
        settings["costs"] = settings.get("costs", {}) | costs
    settings |= {"data": data, "time_unit": fit.time_unit}
    return replace(Study.of(settings, file), earlier=fit.records)


def updated(
    fit: Fit, study: Study, seed: int | None, resolution: float | None, end: str | None
) -> Fit:
    """Add the study's records to the fit, and age its units to `end`. Without either, keep it."""
    lives, readings = study.tables.get("lives"), study.tables.get("readings")
    if lives is not None and not len(lives):
        if end is None or end.strip().casefold() == "last":
            raise DataError(
                f"{lives.attrs[QUIET]['why']} If nothing happened, say how far the units in "
                "service ran: to a date (--end 2024-12-31), or by so much (--end +30)."
            )
    elif lives is not None and study.layout.data.work_orders and not study.of_repairs:
        end = None  # a log ages the lives that it covers, and knows which it does not
    if lives is not None and resolution is not None:
        lives = censor_zero_failures(lives, resolution)
    if any(x is not None for x in (lives, readings, end)):
        fit = fit.update(lives, readings, end=end, seed=seed)
    return study.noted(fit)


def folder_for(fit: Fit) -> Path:
    """Name a folder for an update: a new one, or else one whose records the update has too."""
    for number in itertools.count(1):
        folder = Path("updated-report" if number == 1 else f"updated-report-{number}")
        with suppress(DataError):
            if not folder.exists() or _supersedes(fit, load(folder / "fit.nc")):
                break
    return folder


def _supersedes(fit: Fit, other: Fit) -> bool:
    """Tell whether a fit is an update of another, or is the same update again."""
    if _origin(fit) != _origin(other):
        return False
    ours, theirs = (x.history().drop(columns="date") for x in (fit, other))
    same = fit.lives.equals(other.lives) and fit.readings.equals(other.readings)
    return same or (len(theirs) < len(ours) and ours[: len(theirs)].equals(theirs))


def _origin(fit: Fit) -> tuple:
    first = fit.history().query("fit == 1").drop(columns="date")
    return fit.notes.get("study", {}).get("title"), first.to_json()
