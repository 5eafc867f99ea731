"""The inspection interval and the replacement age, for a model of graded stages."""

import math
from typing import Any, Literal

import pandas as pd

from bayescbm import decide, plots
from bayescbm.decide.stages.inspection import InspectAndReplace
from bayescbm.decide.stages.search import Downtimes, StageModel
from bayescbm.errors import DataError
from bayescbm.inference.fit import Fit
from bayescbm.report import tables
from bayescbm.report.brief import Brief
from bayescbm.report.sections import Section, life_section
from bayescbm.study.analyses.base import RUN_TO_FAILURE, PolicyAnalysis
from bayescbm.study.inputs import StudyInputs
from bayescbm.study.objects import call
from bayescbm.support import rounding
from bayescbm.support.text import percent

_DOWNTIMES = {
    "inspection": "an inspection",
    "age": "replacing by age",
    "minor": "replacing on a minor defect",
    "severe": "replacing on a severe defect",
    "failure": "a failure",
}


class StagesAnalysis(PolicyAnalysis[InspectAndReplace]):
    """Inspection and replacement by stages. Costs come from here or from `[costs]`."""

    downtimes: dict[str, Any] | None = None
    costs: dict[str, float] | None = None
    on_minor: Literal["halve", "replace", "best"] = "best"
    intervals: list[float] | None = None
    periods: list[float] | None = None

    def fits(self, fit: Fit) -> bool:
        return isinstance(fit.model, StageModel)

    def decide(self, fit: Fit, study: StudyInputs) -> InspectAndReplace:
        return call(self.function, self._arguments(study), study.file, "decision", fit)

    def brief(self, fit: Fit, plan: InspectAndReplace, study: StudyInputs) -> Brief:
        """Weigh the plan against running to failure, and say whether inspections pay."""
        (interval, _), age, unit = plan.best.values(), plan.replacement_age, plan.time_unit
        width = math.inf if plan.draws.size > 1 else 0.0
        by_age = f"at age {rounding.about(age, unit, width)}"
        every, sooner = (
            rounding.lasting(rounding.figure(x * interval, width), unit)
            for x in (1, plan.policies.shortening or 1)
        )
        action, when = RUN_TO_FAILURE
        if plan.inspects:
            defect = "a severe defect" if plan.policies.shortening else "any defect"
            action = f"Inspect each unit every {every}, and replace it on {defect}."
            when = "Count the inspections from when the unit was new. "
            if plan.policies.shortening:
                when += f"After a minor defect, inspect every {sooner}. "
            when += (
                "Never replace by age alone." if math.isinf(age) else f"Replace {by_age} anyway."
            )
        elif math.isfinite(age):
            action = f"Replace each unit {by_age}, and do not inspect."
            when = "Once it reaches that age, or at once if it fails."
        brief = Brief.against(plan, action, when, plan.at(interval=math.inf), "running to failure")
        if (other := plan.alternative) is None:
            return brief
        kind = "without" if plan.inspects else "with"
        rival = (
            f"The best plan {kind} inspections ({other.plan}) gives {plan.stated(other.expected)}"
        )
        if plan.draws.size > 1:
            chance = float((plan.gain(other.draws, plan.draws) > 0).mean())
            rival += f", and its chance of doing better is {percent(min(max(chance, 1e-4), 0.999))}"
        return brief.qualified(f"{rival}.")

    def follow(
        self, fit: Fit, plan: InspectAndReplace, units: pd.DataFrame, study: StudyInputs
    ) -> pd.DataFrame:
        """Give each unit its next inspection or replacement."""
        return decide.next_action(fit, units, self._arguments(study)["downtimes"], plan=plan)

    def explain(self, fit: Fit, plan: InspectAndReplace, study: StudyInputs) -> list[Section]:
        """Show every policy, the best of each kind, and the stages behind them."""
        given, sections = self._arguments(study), []
        if plan.surface.sizes["interval"] > 2:
            text = (
                "Each cell is a policy: inspect at that interval, and replace after that many of "
                "them."
            )
            if self.periods is None:
                text += " The bottom row never inspects, and the top row never replaces by age."
            sections.append(Section("Why this plan", [text], [plots.policy_surface(plan)]))
        shared = ("downtimes", "shortening", "costs", "objective", "draws")
        table = decide.compare_stage_policies(fit, **{name: given[name] for name in shared})
        text = (
            "Each kind of policy is shown at its own best interval and periods. Most of each "
            "band is doubt about the unit's life, which all policies share, so bands can overlap "
            "although one policy is nearly always the better."
        )
        inspecting = (table["periods"] > 1) & (table["interval"] < math.inf)
        columns = {
            tables.with_unit("Inspect every", fit.time_unit): tables.rough(
                table["interval"].where(inspecting, math.inf)
            ),
            tables.with_unit("Replace at age", fit.time_unit): tables.rough(
                table["interval"] * table["periods"]
            ),
            **tables.outcomes(table),
            "Units that fail": tables.shares(table["failure"].clip(upper=1).round(9)),
        }
        shown = [tables.readable("Policy", table.index, columns)]
        if self.downtimes:
            given = {_DOWNTIMES.get(name, name): x for name, x in self.downtimes.items()}
            shown.append(tables.stated("Downtime for", given))
        title, figures = "The policies side by side", [plots.policies(table)]
        sections.append(Section(title, [text], figures, shown, "policies", table))
        life = life_section(fit)
        text = (
            "Nobody sees a stage begin. These curves are what the inspections and the priors imply."
        )
        figures = [plots.stages_by_age(fit), *life.plots]
        return [*sections, Section("How a unit decays", [text], figures, life.tables)]

    def _arguments(self, study: StudyInputs) -> dict[str, Any]:
        given = self.options
        if self.downtimes is not None:
            given["downtimes"] = call(Downtimes, self.downtimes, study.file, "decision.downtimes")
        if study.layout.costs is not None:
            if given["costs"] is not None:
                raise DataError(f"{study.file}: give only one of [costs] and [decision.costs].")
            given["costs"] = study.costs
        if given["downtimes"] is None and given["costs"] is None:
            raise DataError(f"{study.file} needs a [decision.downtimes] table, or a [costs] table.")
        return given
