"""A study: reading its file, and running it."""

import tomllib
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol, Self

import pandas as pd

from bayescbm.data.read.formats import decode
from bayescbm.data.source import column_named
from bayescbm.decide.decision import Advice
from bayescbm.errors import DataError
from bayescbm.inference.fit import Fit
from bayescbm.report.brief import Brief
from bayescbm.report.sections import Section
from bayescbm.study.inputs import StudyInputs
from bayescbm.study.objects import make_model
from bayescbm.study.schema import Layout, Sampling, validated
from bayescbm.study.shipped_studies import locate
from bayescbm.support import limits
from bayescbm.support.text import listed, suggestion

STUDY_VERSION = 1
CALENDAR_KINDS = ("block_replacement", "failure_finding", "shutdown_replacement")
KINDS = (
    "age_replacement",
    *CALENDAR_KINDS,
    "control_limit",
    "inspect_and_replace",
    "monitoring",
    "overhaul",
    "plant",
    "work_list",
)


class Analysis[F: Fit | None, A: Advice](Protocol):
    """The checked keys of a study's `decision` table, and what to do with them."""

    def decide(self, fit: F, study: StudyInputs, /) -> A:
        """Make the decision."""

    def brief(self, fit: F, decision: A, study: StudyInputs, /) -> Brief:
        """Put it in a planner's words."""

    def work(self, fit: F, decision: A, study: StudyInputs, /) -> pd.DataFrame | None:
        """Apply it to the units in service, if there are any."""

    def explain(self, fit: F, decision: A, study: StudyInputs, /) -> list[Section]:
        """Give the parts of the report that are particular to it."""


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
    def kind(self) -> object:
        """The kind of decision that the study asks for."""
        usual = "work_list" if self._is_ensemble else "age_replacement"
        return self.layout.decision.get("kind", "overhaul" if self.of_repairs else usual)

    @property
    def _is_ensemble(self) -> bool:
        return (self.layout.model or {}).get("family") == "Ensemble"

    @cached_property
    def analysis(self) -> Analysis:
        """The analysis for that kind. Only that one is imported, as each loads its own kernels."""
        values = {key: value for key, value in self.layout.decision.items() if key != "kind"}
        match self.kind:
            case "age_replacement":
                from bayescbm.study.analyses.lifetime import LifetimeAnalysis

                return validated(LifetimeAnalysis, values, self.file, "decision")
            case str(kind) if kind in CALENDAR_KINDS:
                from bayescbm.study.analyses import calendar

                layouts = calendar.BlockAnalysis, calendar.HiddenAnalysis, calendar.ShutdownAnalysis
                layout: Any = layouts[CALENDAR_KINDS.index(kind)]
                return validated(layout, values, self.file, "decision")
            case "control_limit":
                from bayescbm.study.analyses.hazards import HazardsAnalysis

                return validated(HazardsAnalysis, values, self.file, "decision")
            case "inspect_and_replace":
                from bayescbm.study.analyses.stages import StagesAnalysis

                return validated(StagesAnalysis, values, self.file, "decision")
            case "monitoring":
                from bayescbm.study.analyses.degradation import DegradationAnalysis

                return validated(DegradationAnalysis, values, self.file, "decision")
            case "overhaul":
                from bayescbm.study.analyses.repairs import RepairsAnalysis

                return validated(RepairsAnalysis, values, self.file, "decision")
            case "plant":
                from bayescbm.study.analyses.plant import PlantAnalysis

                return validated(PlantAnalysis, values, self.file, "decision")
            case "work_list":
                from bayescbm.study.analyses.signal import SignalAnalysis

                return validated(SignalAnalysis, values, self.file, "decision")
        hint = suggestion(self.kind, KINDS)
        raise DataError(f"{self.file}: 'decision.kind' cannot be {self.kind!r}. {hint}")

    def fit(self) -> Fit | None:
        """Fit the study's model. A plant has none: each of its components has its own."""
        if self.kind == "plant":
            return None
        lives, readings = self.tables.get("lives"), self.tables.get("readings")
        settings = ({"family": "Repairable"} if self.of_repairs else {}) | (self.layout.model or {})
        if lives is not None and isinstance(settings.get("by"), str):
            settings["by"] = column_named(lives, settings["by"])
        fit: Fit
        sampling = self.layout.sampling.model_dump()
        if self._is_ensemble:
            from bayescbm.study.analyses.signal import signal_model

            if self.kind not in (kinds := ("work_list", *CALENDAR_KINDS)):
                raise DataError(
                    f"{self.file}: an ensemble's 'decision.kind' is one of {listed(kinds)}."
                )
            fit = signal_model(self).fit(lives, readings, **sampling)
        else:
            fit = make_model(settings, self.file).fit(lives, readings, **sampling)
        if self.layout.time_unit and not fit.time_unit:
            fit.records.lives.attrs["time_unit"] = self.layout.time_unit
        return self.noted(fit)

    def noted(self, fit: Fit) -> Fit:
        """Keep the settings with the fit, so that an update can give the same kind of advice."""
        settings: dict[str, Any] = self.layout.model_dump(exclude_none=True) | {"title": self.title}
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

    def with_model(self, **settings: object) -> Self:
        """Copy the study with further settings of its model."""
        return self._with(model=(self.layout.model or {}) | settings)

    def _with(self, **tables: object) -> Self:
        """Copy the study with other tables of settings. Files are not read a second time."""
        study = replace(self, layout=self.layout.model_copy(update=tables))
        vars(study).update({x: vars(self)[x] for x in ("tables", "analysis") if x in vars(self)})
        return study
