"""Policies that go by the calendar, for any model: shutdowns, blocks, and tests."""

import math
from dataclasses import replace
from functools import partial
from typing import ClassVar, Literal

import pandas as pd

from bayescbm.decide.calendar.block import block_replacement
from bayescbm.decide.calendar.hidden import FailureFinding, failure_finding
from bayescbm.decide.calendar.plan import CalendarPlan, CalendarReplacement
from bayescbm.decide.calendar.shutdown import shutdown_replacement
from bayescbm.decide.costs import Costs
from bayescbm.decide.lifetime.groups import pooled_by
from bayescbm.decide.worklist import next_action
from bayescbm.errors import DataError
from bayescbm.inference.fit import Fit
from bayescbm.life.base import Life
from bayescbm.report.brief import Brief, leeway, odds
from bayescbm.study.analyses.lifetime import RUN_TO_FAILURE, LifeAnalysis
from bayescbm.study.inputs import StudyInputs
from bayescbm.support import rounding


class CalendarAnalysis[P: CalendarPlan](LifeAnalysis[P]):
    """A policy whose work list follows its own dates."""

    def decide(self, fit: Fit, study: StudyInputs) -> P:
        """Choose the plan."""
        if fit.records.of_repairs:
            raise DataError(
                f"{study.file}: this decision is for units that are replaced, and these assets "
                "are repaired. Their 'decision.kind' is \"overhaul\"."
            )
        return super().decide(fit, study)

    def follow(self, fit: Fit, plan: P, units: pd.DataFrame, study: StudyInputs) -> pd.DataFrame:
        """Give each unit its date. Units of a named group follow that group's own plan."""
        own = partial(self.choose, study=study) if pooled_by(fit) in units else plan
        return next_action(fit, units, _costs(study), plan=own)


class BlockAnalysis(CalendarAnalysis[CalendarReplacement]):
    """The arguments of `decide.block_replacement`."""

    objective: Literal["cost", "availability"] = "cost"
    first: float | None = None

    def choose(self, life: Life, study: StudyInputs) -> CalendarReplacement:
        return block_replacement(life, study.costs, objective=self.objective, first=self.first)

    def brief(self, fit: Fit, plan: CalendarReplacement, study: StudyInputs) -> Brief:
        """Weigh the dates against running to failure."""
        action, when = RUN_TO_FAILURE
        if math.isfinite(plan.best[plan.option]):
            action, when = self._words(plan)
            if plan.first is not None:
                first = rounding.lasting(rounding.exact(plan.first), plan.time_unit)
                when += f" The next one is {first} from now."
            when += " Between those dates, replace a unit only if it fails."
            if plan.option == "interval":  # the ages that suit shutdowns end in steps
                when += leeway("interval", plan.near_best, plan.time_unit)
        return Brief.against(plan, action, when, plan.never, "running to failure")

    def _words(self, plan: CalendarReplacement) -> tuple[str, str]:
        every = rounding.lasting(plan.setting("interval"), plan.time_unit)
        return (
            f"Replace all units together every {every}, whatever their age.",
            f"On set dates, {every} of running apart.",
        )


class ShutdownAnalysis(BlockAnalysis):
    """The arguments of `decide.shutdown_replacement`."""

    every: float

    def choose(self, life: Life, study: StudyInputs) -> CalendarReplacement:
        return shutdown_replacement(life, study.costs, **self.model_dump(exclude={"group"}))

    def _words(self, plan: CalendarReplacement) -> tuple[str, str]:
        age = rounding.timed(plan.setting("age"), plan.time_unit)
        which = f"the units aged {age} or more" if plan.best["age"] else "every unit"
        return (
            f"At each shutdown, replace {which}.",
            f"Shutdowns come every {rounding.lasting(rounding.exact(self.every), plan.time_unit)}.",
        )


class HiddenAnalysis(CalendarAnalysis[FailureFinding]):
    """The arguments of `decide.failure_finding`."""

    why: ClassVar[str] = "Testing often takes work, and testing seldom leaves a failure unseen."
    unavailability: float | None = None
    confidence: float | None = None

    def choose(self, life: Life, study: StudyInputs) -> FailureFinding:
        return failure_finding(life, _costs(study), **self.model_dump(exclude={"group"}))

    def brief(self, fit: Fit, plan: FailureFinding, study: StudyInputs) -> Brief:
        """Weigh the tests against none, or against their target."""
        if math.isinf(plan.best["interval"]):
            action, when = "Do not test these units.", "Never: tests cost more than they save."
            return Brief.against(plan, action, when, plan.never, "never testing")
        every = rounding.lasting(plan.setting("interval"), plan.time_unit)
        action = f"Test each unit every {every}, and renew it if it has failed."
        when = f"After each {every} of running since it was new."
        if plan.capped:
            when += " That is the longest that your target allows."
        elif plan.target is None:
            when += leeway("interval", plan.near_best, plan.time_unit)
        down = f"Time spent failed falls to {plan.facts()['Expected unavailability']}."
        if plan.objective == "cost":
            brief = Brief.against(plan, action, when, plan.never, "never testing")
            brief = replace(brief, saves=f"{brief.saves} {down}")
        else:
            saves = (
                f"{down} Untested, a failed unit stays failed. State costs to see this in money."
            )
            brief = Brief(action, when, saves, "")
        if plan.target is None:
            return brief
        event = f"the time spent failed is within your target of {100 * plan.target:g}%"
        chance = plan.chance_of_meeting or 0.0
        more = " To be surer, state a confidence (--confidence)." * (self.confidence is None)
        return replace(brief, sure=odds(chance, event) + more, chance=chance)


def _costs(study: StudyInputs) -> Costs:
    return study.costs if study.layout.costs else Costs(0, 0)
