"""Decisions that need only the life of a new unit, such as the best replacement age."""

import math

import pandas as pd

from bayescbm import decide, plots
from bayescbm.decide.age import AgeReplacement
from bayescbm.inference.fit import Fit
from bayescbm.report import tables
from bayescbm.report.brief import Brief, leeway
from bayescbm.report.sections import Section
from bayescbm.study.analyses.base import RUN_TO_FAILURE, LifeAnalysis
from bayescbm.study.inputs import StudyInputs
from bayescbm.support import rounding
from bayescbm.support.text import per, percent


class AgeAnalysis(LifeAnalysis[AgeReplacement]):
    """Replacement at an age."""

    def brief(self, fit: Fit, plan: AgeReplacement, study: StudyInputs) -> Brief:
        """Weigh the age against running to failure."""
        action, when = RUN_TO_FAILURE
        if math.isfinite(plan.best["age"]):
            age = rounding.timed(plan.setting("age"), plan.time_unit)
            action = f"Replace each unit at age {age}, before it fails."
            if self.group is not None:
                action = f"In group {self.group}, replace each unit at age {age}."
            room = leeway("age", plan.near_best, plan.time_unit)
            if plan.capped:
                room = " That is the latest that your cap on failures allows."
            when = (
                f"Once it reaches that age, counted in running time since new.{room} Expect "
                f"{percent(plan.failure_probability)} of units to fail sooner, and "
                "replace those at once."
            )
        return Brief.against(plan, action, when, plan.at(age=math.inf), "running to failure")

    def explain(self, fit: Fit, plan: AgeReplacement, study: StudyInputs) -> list[Section]:
        """Add what each failure mode costs."""
        sections = super().explain(fit, plan, study)
        if fit.posterior.sizes.get("mode", 0) > 1:
            sections.insert(-1, _modes(fit.thin(1000), study))
        return sections


def _modes(fit: Fit, study: StudyInputs) -> Section:
    table = decide.mode_removal(fit.life(), study.costs).rename_axis("Mode designed out")
    columns = {
        tables.with_unit("Best age then", fit.time_unit): tables.rough(table["age"]),
        "Cost then": tables.rough(table["expected"]),
        "Saving (90% interval)": tables.estimates(table, "saving"),
    }
    shown = tables.readable("Mode designed out", table.index, columns)
    table.columns = pd.Index(["Best age then", "Cost then", "Saving", "5%", "95%"])
    text = [
        "Planned replacement helps only against a mode whose risk rises with age. The table shows "
        f"what it would save, {per(fit.time_unit)}, to be rid of each mode altogether."
    ]
    return Section("The failure modes", text, [plots.mode_shares(fit)], [shown], "modes", table)
