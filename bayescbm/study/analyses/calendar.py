"""Policies that go by the calendar, for any model: shutdowns, blocks, and tests."""

import math
from dataclasses import replace
from typing import ClassVar

from bayescbm.decide.calendar.failure_finding import FailureFinding
from bayescbm.decide.calendar.plan import CalendarReplacement
from bayescbm.inference.fit import Fit
from bayescbm.report.brief import Brief, leeway, odds
from bayescbm.study.analyses.base import RUN_TO_FAILURE, LifeAnalysis
from bayescbm.study.inputs import StudyInputs
from bayescbm.support import rounding


class BlockAnalysis(LifeAnalysis[CalendarReplacement]):
    """Replacement of all units together, on set dates."""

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
    """Replacement at shutdowns."""

    def _words(self, plan: CalendarReplacement) -> tuple[str, str]:
        age = rounding.timed(plan.setting("age"), plan.time_unit)
        every = rounding.lasting(rounding.exact(self.options["every"]), plan.time_unit)
        which = f"the units aged {age} or more" if plan.best["age"] else "every unit"
        return f"At each shutdown, replace {which}.", f"Shutdowns come every {every}."


class FailureFindingAnalysis(LifeAnalysis[FailureFinding]):
    """Tests for hidden failures."""

    why: ClassVar[str] = "Testing often takes work, and testing seldom leaves a failure unseen."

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
        more = " To be surer, state a confidence (--confidence)." * (
            self.options["confidence"] is None
        )
        return replace(brief, sure=odds(chance, event) + more, chance=chance)
