"""Decisions that need only the life of a new unit, such as the best replacement age."""

from abc import abstractmethod
from dataclasses import replace
from typing import ClassVar, Literal

import pandas as pd

from bayescbm import plots
from bayescbm.decide.decision import Decision
from bayescbm.decide.lifetime.mode_removal import mode_removal
from bayescbm.decide.lifetime.replacement_age import age_replacement
from bayescbm.inference.fit import Fit
from bayescbm.life.base import Life
from bayescbm.report.sections import Section, life_section
from bayescbm.study.inputs import StudyInputs
from bayescbm.study.schema import Settings
from bayescbm.support.text import per

_MOST_GROUPS = 200
_UNSEEN = "This advice is for a group not yet seen. The report gives each known group its own."


class LifeAnalysis(Settings):
    """A decision for a Life, which is that of one `group` of a pooled model."""

    why: ClassVar[str] = "Replacing early wastes life, and replacing late risks failure."
    group: str | int | None = None

    @abstractmethod
    def choose(self, life: Life, study: StudyInputs) -> Decision:
        """Make the decision for one life."""

    def decide(self, fit: Fit, study: StudyInputs) -> Decision:
        """Make it for the group that was asked for."""
        return self._plan(fit, study, self.group)

    def explain(self, fit: Fit, plan: Decision, study: StudyInputs) -> list[Section]:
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

    def _plan(self, fit: Fit, study: StudyInputs, group: object) -> Decision:
        plan = self.choose(fit.life() if group is None else fit.life(group=group), study)
        if group is None and "group" in fit.posterior.dims:
            return replace(plan, caveats=(*plan.caveats, _UNSEEN))
        return plan

    def _by_group(self, fit: Fit, study: StudyInputs) -> Section:
        groups = fit.posterior["group"].to_numpy()
        few = fit.thin(1000)
        facts = {group: self._plan(few, study, group).facts() for group in groups[:_MOST_GROUPS]}
        table = pd.DataFrame.from_dict(facts, orient="index")
        text = ["Each group borrows strength from the others, the more so the fewer its failures."]
        if len(groups) > _MOST_GROUPS:
            text.append(f"These are the first {_MOST_GROUPS} of {len(groups):,} groups.")
        return Section("Advice for each group", text, tables=[table.iloc[:, :4]], export="groups")


class LifetimeAnalysis(LifeAnalysis):
    """The arguments of `decide.age_replacement`."""

    objective: Literal["cost", "availability"] = "cost"
    max_failure_probability: float | None = None

    def choose(self, life: Life, study: StudyInputs) -> Decision:
        return age_replacement(life, study.costs, **self.model_dump(exclude={"group"}))

    def explain(self, fit: Fit, plan: Decision, study: StudyInputs) -> list[Section]:
        """Add what each failure mode costs."""
        sections = super().explain(fit, plan, study)
        if fit.posterior.sizes.get("mode", 0) > 1:
            sections.insert(-1, _modes(fit.thin(1000), study))
        return sections


def _modes(fit: Fit, study: StudyInputs) -> Section:
    table = mode_removal(fit.life(), study.costs).rename_axis("Mode designed out")
    table.columns = pd.Index(["Best age then", "Cost then", "Saving", "5%", "95%"])
    text = [
        "Planned replacement helps only against a mode whose risk rises with age. The table shows "
        f"what it would save, {per(fit.time_unit)}, to be rid of each mode altogether."
    ]
    return Section("The failure modes", text, [plots.mode_shares(fit)], [table], export="modes")
