"""The result of a study, and its files."""

import json
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from bayescbm import decide
from bayescbm.data.export import write_table
from bayescbm.decide.calendar.hidden import FailureFinding
from bayescbm.decide.calendar.plan import CalendarReplacement
from bayescbm.decide.calendar.shutdown import ShutdownReplacement
from bayescbm.decide.decision import Advice, Decision
from bayescbm.decide.lifetime.groups import pooled_by
from bayescbm.errors import DataError
from bayescbm.inference.diagnostics import OWN
from bayescbm.inference.fit import Fit
from bayescbm.inference.history import Changes
from bayescbm.report import sections
from bayescbm.study.study import Study
from bayescbm.support.files import replacing_together

if TYPE_CHECKING:  # it loads every family's kernels
    from bayescbm.decide.information import InformationValue

# Its results did not list their files.
_FIRST_RELEASE_FILES = ["fit.nc"] + [
    f"{x}.csv" for x in ("work_list", "candidates", "groups", "policies", "backtest", "covariates")
]


@dataclass(frozen=True, eq=False)
class Outcome:
    """A study with its fit and its decision."""

    study: Study
    fit: Fit | None
    decision: Advice
    changes: Changes | None = None  # if the fit has just been updated

    @classmethod
    def of(cls, study: Study, fit: Fit | None) -> Self:
        """Make the study's decision. The fit's caveats always follow it."""
        decision = study.analysis.decide(fit, study)
        caveats = tuple(dict.fromkeys((*(fit.caveats if fit else ()), *decision.caveats)))
        decision, changes = replace(decision, caveats=caveats), None
        if fit is not None and fit.previous is not None:
            changes = fit.changes()
            if isinstance(decision, Decision):
                with suppress(ValueError):  # the earlier fit may not know a group that is asked for
                    before = study.analysis.decide(fit.previous, study)
                    changes = replace(changes, before=before, after=decision)
        return cls(study, fit, decision, changes)

    @cached_property
    def information(self) -> "InformationValue | None":
        """What the study's trial of more units is worth, if it has one."""
        if (trial := self.study.layout.information) is None:
            return None
        fit, decision = self._weighed("information")
        return decide.value_of_information(
            fit,
            lambda x: decision if x is fit else self.study.analysis.decide(x, self.study),
            trial.units,
            trial.duration,
            seed=fit.seed,
        )

    @cached_property
    def comparison(self) -> pd.DataFrame | None:
        """The other policies, if the study asks for them or its own is one of convenience."""
        asked = self.study.layout.comparison
        if asked is None and not isinstance(self.decision, CalendarReplacement):
            return None
        fit, plan = self._weighed("comparison")
        if isinstance(plan, FailureFinding):
            raise DataError(f"{self.study.file}: [comparison] is for failures that are seen.")
        own = plan.every if isinstance(plan, ShutdownReplacement) else None
        return decide.compare_policies(
            fit if plan.basis is None or (asked and not pooled_by(fit)) else plan.basis,
            self.study.costs,
            every=(asked and asked.every) or own,
            objective=plan.objective,
        )

    def _weighed(self, table: str) -> tuple[Fit, Decision]:
        if self.fit is None or not isinstance(self.decision, Decision):
            raise DataError(
                f"{self.study.file}: [{table}] needs a decision among options, which the kind "
                f"{self.study.kind!r} does not make."
            )
        return self.fit, self.decision

    def to_json(self, files: Sequence[str] = ()) -> str:
        """Give the results as strict JSON, in which an infinite value ("never") is null."""
        values = self.decision.to_dict() | {
            "advice": self.decision.advice,
            "caveats": self.decision.caveats,
            "time_unit": self.decision.time_unit,
            "reading_notes": self.study.reading_notes,
        }
        if self.fit is not None:
            values["data"] = str(self.fit.records)
            values["parameters"] = self.fit.summary().to_dict("index")
            values["checks"] = self.fit.checks().to_dict("index")
            values["diagnostics"] = vars(self.fit.diagnostics) | {"ok": self.fit.diagnostics.ok}
        if changes := self.changes:
            before = None if changes.before is None else dict(changes.before.best)
            values["changes"] = {
                "added": changes.added,
                "best_before": before,
                "summary": changes.sentences(),
            }
        if (worth := self.information) is not None:
            values["information"] = worth.to_dict() | {"caveats": worth.caveats}
        if self.comparison is not None:
            values["comparison"] = self.comparison.to_dict("index")
        values |= {"files": files} if files else {}
        return json.dumps(_plain(values), indent=2, allow_nan=False)

    def write(self, folder: Path) -> None:
        """Write the report, the results and the fit, and remove what an earlier run left."""
        from bayescbm.report.html import render  # Matplotlib is slow to import

        parts = self._sections()
        lead = (
            [sections.changes_section(self.fit, self.changes)] if self.fit and self.changes else []
        )
        page = render(self.study.title, self.study.layout.description, self.decision, parts, lead)
        with replacing_together(folder, _earlier_files(folder), last="fit.nc") as scratch:
            (scratch / "report.html").write_text(page, encoding="utf-8")
            if self.fit is not None:
                self.fit.save(scratch / "fit.nc")
            for part in parts:
                if part.export:
                    table = part.tables[0] if part.exported is None else part.exported
                    write_table(table, scratch / f"{part.export}.csv")
            files = sorted(file.name for file in scratch.iterdir())
            (scratch / "result.json").write_text(self.to_json(files), encoding="utf-8")

    def _sections(self) -> list[sections.Section]:
        study, fit = self.study, self.fit
        parts = list(study.analysis.explain(fit, self.decision, study))
        if self.comparison is not None or self.information is not None:
            from bayescbm.report import choices

            if self.comparison is not None:
                parts.append(choices.comparison_section(self.comparison, self.decision.caveats))
            if self.information is not None:
                parts.append(choices.information_section(self.information, self.decision.caveats))
        if fit is None:
            return parts
        costs = study.costs if study.layout.costs else None
        if "in_service" in study.tables and not any(p.export == "work_list" for p in parts):
            work = decide.next_action(fit, study.tables["in_service"], study.costs)
            parts.insert(0, sections.work_section(work, self.decision.caveats))
        if (
            fit.model.priors()
            and fit.diagnostics.method != OWN
            and isinstance(self.decision, Decision)
        ):
            parts.append(
                sections.sensitivity_section(
                    fit, self.decision, lambda other: study.analysis.decide(other, study)
                )
            )
        return [
            *parts,
            sections.checks_section(fit),
            sections.data_section(fit, study.tables, costs),
            sections.model_section(fit),
        ]


def _earlier_files(folder: Path) -> list[str]:
    """Name the files that an earlier run wrote to a folder. All others there are the user's."""
    try:
        result = json.loads((folder / "result.json").read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return []
    if not isinstance(result, dict) or "advice" not in result:
        return []
    named = result.get("files", _FIRST_RELEASE_FILES)
    return [
        file.name for file in folder.iterdir() if isinstance(named, list) and file.name in named
    ]


def _plain(value: object) -> object:
    if isinstance(value, dict):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(entry) for entry in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
