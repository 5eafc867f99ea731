"""Policies that go by the calendar, for any model: shutdowns, blocks, and tests."""

from functools import partial
from typing import ClassVar, Literal

from bayescbm.decide.calendar.block import block_replacement
from bayescbm.decide.calendar.hidden import failure_finding
from bayescbm.decide.calendar.shutdown import shutdown_replacement
from bayescbm.decide.costs import Costs
from bayescbm.decide.decision import Decision
from bayescbm.decide.lifetime.groups import pooled_by
from bayescbm.decide.worklist import next_action
from bayescbm.errors import DataError
from bayescbm.inference.fit import Fit
from bayescbm.life.base import Life
from bayescbm.report.sections import Section, work_section
from bayescbm.study.analyses.lifetime import LifeAnalysis
from bayescbm.study.inputs import StudyInputs


class CalendarAnalysis(LifeAnalysis):
    """A policy whose work list follows its own dates."""

    def decide(self, fit: Fit, study: StudyInputs) -> Decision:
        """Choose the plan."""
        if fit.records.of_repairs:
            raise DataError(
                f"{study.file}: this decision is for units that are replaced, and these assets "
                "are repaired. Their 'decision.kind' is \"overhaul\"."
            )
        return super().decide(fit, study)

    def explain(self, fit: Fit, plan: Decision, study: StudyInputs) -> list[Section]:
        """Put the work list first. Units of a named group follow that group's own plan."""
        sections = super().explain(fit, plan, study)
        if (units := study.tables.get("in_service")) is None:
            return sections
        own = partial(self.choose, study=study) if pooled_by(fit) in units else plan
        work = next_action(fit, units, _costs(study), plan=own)
        return [work_section(work, plan.caveats), *sections]


class BlockAnalysis(CalendarAnalysis):
    """The arguments of `decide.block_replacement`."""

    objective: Literal["cost", "availability"] = "cost"
    first: float | None = None

    def choose(self, life: Life, study: StudyInputs) -> Decision:
        return block_replacement(life, study.costs, objective=self.objective, first=self.first)


class ShutdownAnalysis(BlockAnalysis):
    """The arguments of `decide.shutdown_replacement`."""

    every: float

    def choose(self, life: Life, study: StudyInputs) -> Decision:
        return shutdown_replacement(life, study.costs, **self.model_dump(exclude={"group"}))


class HiddenAnalysis(CalendarAnalysis):
    """The arguments of `decide.failure_finding`."""

    why: ClassVar[str] = "Testing often takes work, and testing seldom leaves a failure unseen."
    unavailability: float | None = None
    confidence: float | None = None

    def choose(self, life: Life, study: StudyInputs) -> Decision:
        return failure_finding(life, _costs(study), **self.model_dump(exclude={"group"}))


def _costs(study: StudyInputs) -> Costs:
    return study.costs if study.layout.costs else Costs(0, 0)
