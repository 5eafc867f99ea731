"""Decisions that need only the life of a new unit, such as the best replacement age."""

import math
from abc import abstractmethod
from dataclasses import replace
from typing import ClassVar, Literal

import pandas as pd

from bayescbm import plots
from bayescbm.caveats import Caveat
from bayescbm.decide.decision import Decision
from bayescbm.decide.lifetime.groups import pooled_by
from bayescbm.decide.lifetime.mode_removal import mode_removal
from bayescbm.decide.lifetime.replacement_age import AgeReplacement, age_replacement
from bayescbm.decide.worklist import next_action
from bayescbm.inference.fit import Fit
from bayescbm.life.base import Life
from bayescbm.report import tables
from bayescbm.report.brief import Brief, leeway
from bayescbm.report.sections import Section, life_section
from bayescbm.study.analyses.base import UnitAnalysis
from bayescbm.study.inputs import StudyInputs
from bayescbm.support import rounding
from bayescbm.support.text import per, percent

_MOST_GROUPS = 200
_OUTCOME = ("expected", "lower", "upper")
RUN_TO_FAILURE = "Plan no replacement: run each unit to failure.", "Replace a unit when it fails."
_UNSEEN = Caveat(
    "assumption",
    "This advice is for a group not yet seen.",
    "The report gives each known group its own.",
)


class LifeAnalysis[D: Decision](UnitAnalysis[D]):
    """A decision for a Life, which is that of one `group` of a pooled model."""

    why: ClassVar[str] = "Replacing early wastes life, and replacing late risks failure."
    group: str | int | None = None

    @abstractmethod
    def choose(self, life: Life, study: StudyInputs) -> D:
        """Make the decision for one life."""

    def decide(self, fit: Fit, study: StudyInputs) -> D:
        """Make it for the group that was asked for."""
        return self._plan(fit, study, self.group)

    def explain(self, fit: Fit, plan: D, study: StudyInputs) -> list[Section]:
        """Show the cost curve, each group's own plan, and the life behind them."""
        (option,) = plan.best
        text = (
            f"{self.why} The line is the expected outcome of each {option}, and the band shows how "
            "much the data leaves open."
        )
        sections = [Section(f"Why this {option}", [text], [plots.cost_curve(plan)])]
        if "group" in fit.posterior.dims:
            sections.append(self._by_group(fit, study))
        chosen = {} if self.group is None else {"group": self.group}
        return [*sections, life_section(fit, **chosen)]

    def _plan(self, fit: Fit, study: StudyInputs, group: object) -> D:
        plan = self.choose(fit.life() if group is None else fit.life(group=group), study)
        if group is None and "group" in fit.posterior.dims:
            return replace(plan, caveats=(*plan.caveats, _UNSEEN))
        return plan

    def _by_group(self, fit: Fit, study: StudyInputs) -> Section:
        groups = fit.posterior["group"].to_numpy()
        few = fit.thin(1000)
        plans = {group: self._plan(few, study, group) for group in groups[:_MOST_GROUPS]}
        facts = pd.DataFrame.from_dict({x: plan.facts() for x, plan in plans.items()}, "index")
        facts = facts.iloc[:, :4].fillna("")
        table = tables.readable("Group", facts.index, {str(x): facts[x] for x in facts})
        exact = [
            x.best | dict(zip(_OUTCOME, (x.expected, *x.interval()), strict=True))
            for x in plans.values()
        ]
        text = ["Each group borrows strength from the others, the more so the fewer its failures."]
        if len(groups) > _MOST_GROUPS:
            text.append(f"These are the first {_MOST_GROUPS} of {len(groups):,} groups.")
        exported = facts.join(pd.DataFrame(exact, facts.index))
        return Section("Advice for each group", text, [], [table], "groups", exported)


class LifetimeAnalysis(LifeAnalysis[AgeReplacement]):
    """The arguments of `decide.age_replacement`."""

    objective: Literal["cost", "availability"] = "cost"
    max_failure_probability: float | None = None

    def choose(self, life: Life, study: StudyInputs) -> AgeReplacement:
        return age_replacement(life, study.costs, **self.model_dump(exclude={"group"}))

    def brief(self, fit: Fit, plan: AgeReplacement, study: StudyInputs) -> Brief:
        """Weigh the age against running to failure."""
        action, when = RUN_TO_FAILURE
        if math.isfinite(plan.best["age"]):
            age = rounding.timed(plan.setting("age"), plan.time_unit)
            action = f"Replace each unit at age {age}, before it fails."
            if self.group is None and (by := pooled_by(fit)):
                action += f" Each known {by} has its own age below."
            elif self.group is not None:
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

    def follow(
        self, fit: Fit, plan: AgeReplacement, units: pd.DataFrame, study: StudyInputs
    ) -> pd.DataFrame:
        """Replace at the plan's age. Units of a named group have that group's own."""
        own = self.model_dump(exclude={"group"}) if pooled_by(fit) in units else {"plan": plan}
        return next_action(fit, units, study.costs, **own)

    def explain(self, fit: Fit, plan: AgeReplacement, study: StudyInputs) -> list[Section]:
        """Add what each failure mode costs."""
        sections = super().explain(fit, plan, study)
        if fit.posterior.sizes.get("mode", 0) > 1:
            sections.insert(-1, _modes(fit.thin(1000), study))
        return sections


def _modes(fit: Fit, study: StudyInputs) -> Section:
    table = mode_removal(fit.life(), study.costs).rename_axis("Mode designed out")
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
