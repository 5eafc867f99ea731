"""The result of a study, and its files."""

import json
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from operator import call
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import pandas as pd

from bayescbm import decide
from bayescbm.caveats import FAILED_CHECKS, as_caveat, gathered
from bayescbm.data.export import write_table
from bayescbm.data.source import Source
from bayescbm.decide.decision import Advice, Decision
from bayescbm.decide.units import pooled_by
from bayescbm.errors import DataError
from bayescbm.inference import experts
from bayescbm.inference.diagnostics import OWN
from bayescbm.inference.fit import Fit
from bayescbm.inference.history import Changes
from bayescbm.report import sections
from bayescbm.report.brief import Brief
from bayescbm.report.work import dates_table, due_now, soonest_first, work_section
from bayescbm.study.analyses.base import UNSEEN
from bayescbm.study.running import UNSAID
from bayescbm.study.study import Study
from bayescbm.support import progress
from bayescbm.support.cores import on_all_cores
from bayescbm.support.files import replacing_together

if TYPE_CHECKING:  # it loads every family's kernels
    from bayescbm.decide.information import InformationValue

_MISFIT = "Treat this with care: a check failed, and these figures do not allow for that."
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
        decision = study.decide(fit)
        caveats = gathered(fit.caveats if fit else (), decision.caveats)
        decision, changes = replace(decision, caveats=caveats), None
        if fit is not None and fit.previous is not None:
            changes = fit.changes()
            if study.kind.weighs_options:
                with suppress(ValueError):  # the earlier fit may not know a group that is asked for
                    before = study.decide(fit.previous)
                    changes = replace(changes, before=before, after=decision)
        return cls(study, fit, decision, changes)

    @property
    def plan(self) -> Decision | None:
        """The decision, if it is one among options."""
        return cast(Decision, self.decision) if self.study.kind.weighs_options else None

    @cached_property
    def information(self) -> "InformationValue | None":
        """What the study's trial of more units is worth, if it has one."""
        if (trial := self.study.layout.information) is None:
            return None
        fit, decision = self._weighed("information")
        return decide.value_of_information(
            fit,
            lambda x: decision if x is fit else self.study.decide(x),
            trial.units,
            trial.duration,
            seed=fit.seed,
        )

    @cached_property
    def comparison(self) -> pd.DataFrame | None:
        """The other policies, if the study asks for them or its own is one of convenience."""
        asked, compared = self.study.layout.comparison, self.study.kind.compared
        if asked is None and compared != "always":
            return None
        fit, plan = self._weighed("comparison")
        if compared == "never":
            raise DataError(f"{self.study.file}: [comparison] is for failures that are seen.")
        own = getattr(self.study.analysis, "every", None)
        return decide.compare_policies(
            fit if plan.basis is None or (asked and not pooled_by(fit)) else plan.basis,
            self.study.costs,
            every=(asked and asked.every) or own,
            objective=plan.objective,
            tail=plan.tail,
        )

    @cached_property
    def _costs(self) -> dict[str, Any]:
        """How far the advice leans on the costs."""
        if (plan := self.plan) is None or plan.objective != "cost":
            return {}
        return {
            "failure_cost_range": plan.failure_cost_range(),
            "value_of_knowing": plan.value_of_knowing(),
        }

    @cached_property
    def _groups(self) -> dict[str, Advice]:
        return self.study.analysis.group_plans(self.fit, self.study)

    @cached_property
    def group_advice(self) -> str:
        """What the largest groups of a pooled fit are to do."""
        if self.fit is None or not self._groups:
            return ""
        said = [
            f"{name}: {self.study.analysis.brief(self.fit, plan, self.study).action}"
            for name, plan in self._groups.items()
        ]
        if more := self.fit.posterior.sizes["group"] - len(said):
            said.append(f"The report has {more:,} more.")
        return " ".join([f"Each {pooled_by(self.fit)} has its own plan.", *said])

    def for_groups(self, advice: str) -> str:
        """Put the known groups' plans before a decision's words, if it is for a new group."""
        if self.fit is None or not self.group_advice:
            return advice
        return f"{self.group_advice}\nFor a new {pooled_by(self.fit)}: {advice}"

    @property
    def reading_notes(self) -> list[str]:
        """How each file was read, where that is more than plain."""
        named = None if self.fit is None else sections.named_by_the_model(self.fit)
        sources = filter(None, map(Source.of, self.study.tables.values()))
        return [f"{source.file}: {note}" for source in sources for note in source.all_notes(named)]

    @property
    def _failed_checks(self) -> list[str]:
        return [x for x in gathered(self.decision.caveats) if x.kind in FAILED_CHECKS]

    def _opening(self) -> Brief:
        """Give the brief. That of a pooled fit has the figures of its largest group."""
        name, plan = next(iter(self._groups.items()), (None, self.decision))
        brief = self.study.analysis.brief(self.fit, plan, self.study)
        if name is not None:
            whose = f"For {name}, which has the most records:"
            when, saves = f"{whose} {brief.when}", f"For {name}: {brief.saves}"
            brief = replace(brief, action=self.group_advice, when=when, saves=saves)
        return brief

    def _weighed(self, table: str) -> tuple[Fit, Decision]:
        if self.fit is None or self.plan is None:
            raise DataError(
                f"{self.study.file}: [{table}] needs a decision among options, which the kind "
                f"{self.study.kind_name!r} does not make."
            )
        return self.fit, self.plan

    def to_json(self, files: Sequence[str] = ()) -> str:
        """Give the results as strict JSON, in which an infinite value ("never") is null."""
        values = self.decision.to_dict() | {
            "advice": self.for_groups(self.decision.advice),
            **_caveats(self.decision.caveats),
            "time_unit": self.decision.time_unit,
            "reading_notes": self.reading_notes,
            **self._costs,
        }
        if self.fit is not None:
            values["data"] = str(self.fit.records)
            values["parameters"] = self.fit.summary().to_dict("index")
            if experts.mixtures(self.fit.model):
                weights = experts.expert_weights(self.fit.model, self.fit.posterior)
                values["expert_weights"] = {
                    x: weights[x].to_dict() for x in weights.index.unique(0)
                }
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
            values["information"] = worth.to_dict() | _caveats(worth.caveats)
        if self.comparison is not None:
            values["comparison"] = self.comparison.to_dict("index")
        values |= {"files": files} if files else {}
        return json.dumps(plain_values(values), indent=2, allow_nan=False)

    def write(self, folder: Path) -> None:
        """Write the report, the results and the fit, and remove what an earlier run left."""
        from bayescbm.report.html import render  # Matplotlib is slow to import

        brief, parts = self._report()
        shown = [x for x in self.decision.caveats if x != UNSEEN]  # the opening is of known groups
        failed = self._failed_checks
        others, parts = [x for x in shown if x not in failed], sections.said_once(parts, shown)
        page = render(self.study.title, self.study.layout.description, brief, parts, failed, others)
        with replacing_together(folder, _earlier_files(folder), key="fit.nc") as scratch:
            (scratch / "report.html").write_text(page, encoding="utf-8")
            if self.fit is not None:
                self.fit.save(scratch / "fit.nc")
            for part in parts:
                if part.exported is not None:
                    write_table(part.exported, scratch / f"{part.export}.csv")
            files = sorted(file.name for file in scratch.iterdir())
            (scratch / "result.json").write_text(self.to_json(files), encoding="utf-8")

    @cached_property
    def work(self) -> pd.DataFrame | None:
        """The work list, soonest first, if any unit is in service."""
        work = self.study.analysis.work(self.fit, self.decision, self.study)
        if work is None or not len(work):
            return work
        return self.study.dated(soonest_first(work), self.decision.time_unit)

    def _report(self) -> tuple[Brief, list[sections.Section]]:
        """Give the opening, and the sections: the work, its reasons, and then the model."""
        study, fit, decision = self.study, self.fit, self.decision
        brief, parts = self._opening(), []
        if (work := self.work) is not None and len(work.columns):
            parts.append(work_section(work, decision.time_unit))
            if self.plan is not None:
                unsaid = UNSAID in work.attrs["caveats"]
                now = "If the units that did not fail still run: " * unsaid
                brief = replace(brief, now=now + due_now(work, decision.time_unit))
        elif work is not None:
            parts.append(sections.Section("Work list", work.attrs["caveats"]))
        if fit is not None and self.changes is not None:
            parts.append(sections.changes_section(fit, self.changes))
            said = self.changes.sentences(before=False, now=False)
            brief = replace(brief, changed=" ".join(said))
        # Only the first of these draws figures, which no two threads may do at once.
        reasons, of_priors = on_all_cores(call, [self._reasons, self._sensitivity], uneven=True)
        parts += reasons
        if fit is None:
            return brief.with_caveat(_MISFIT) if self._failed_checks else brief, parts
        basis, checks = [f"It rests on {fit.records}."] * (not fit.records.empty), fit.checks()
        if len(checks) and checks["passed"].all() and not self._failed_checks:
            basis.append("The model passed its checks.")
        if self.plan is not None:
            figures = sections.figures_section(decision)
            if self._groups:
                figures = replace(figures, title=f"The advice for a new {pooled_by(fit)}")
            parts.append(figures)
            for section, holds in of_priors:
                parts.append(replace(section, text=section.text[1:]))  # the verdict is in the brief
                if holds:
                    basis.append(section.text[0])
                else:
                    brief = brief.with_caveat(section.text[0])
        if self._failed_checks:
            brief = brief.with_caveat(_MISFIT)
        parts += [
            sections.checks_section(checks),
            sections.data_section(fit, study.tables, study.costs if study.layout.costs else None),
            sections.model_section(fit),
        ]
        return brief.qualified(*basis), parts

    def _reasons(self) -> list:
        explained = self.study.analysis.explain(self.fit, self.decision, self.study)
        return [*map(self._dated, explained), *self._choices()]

    def _sensitivity(self) -> list:
        """Give the section on the priors, if they can be varied, and whether the advice holds."""
        study, fit, plan = self.study, self.fit, self.plan
        if fit is None or plan is None or not fit.model.priors() or fit.diagnostics.method == OWN:
            return []
        if self._groups:
            study = study.for_group(next(iter(self._groups)))
            plan = study.decide(fit)
        with progress.part(0.7):
            return [sections.sensitivity(fit, plan, study.decide)[::-1]]

    def _dated(self, part: sections.Section) -> sections.Section:
        """Put dates on a work list that an analysis shows in its own way."""
        if self.study.layout.calendar is None or part.export != "work_list":
            return part
        work = self.study.dated(cast(pd.DataFrame, part.exported), self.decision.time_unit)
        text, tables = [*part.text, work.attrs["dates"]], [*part.tables, dates_table(work)]
        return replace(part, text=text, tables=tables, exported=work)

    def _choices(self) -> list[sections.Section]:
        parts = []
        if self.plan is not None and self._costs:
            whose = " for a new group" * bool(self._groups)
            found = sections.costs_section(self.plan, *self._costs.values())
            parts += [replace(x, title=x.title + whose) for x in found]
        if self.comparison is not None:
            parts.append(sections.comparison_section(self.comparison))
        if self.information is not None:
            parts.append(sections.information_section(self.information))
        return parts


def _caveats(caveats: Sequence[str]) -> dict[str, list[str]]:
    return {"caveats": list(caveats), "caveat_kinds": [as_caveat(x).kind for x in caveats]}


def _earlier_files(folder: Path) -> Iterator[str]:
    """Name the files that an earlier run wrote to a folder. All others there are the user's.

    The folder is looked at only once the names are asked for, when no other run can change it.
    """
    try:
        result = json.loads((folder / "result.json").read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return
    if isinstance(result, dict) and "advice" in result:
        named = result.get("files", _FIRST_RELEASE_FILES)
        yield from (x.name for x in folder.iterdir() if isinstance(named, list) and x.name in named)


def plain_values(value: object) -> object:
    """Give what strict JSON can hold."""
    if isinstance(value, dict):
        return {str(key): plain_values(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain_values(entry) for entry in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
