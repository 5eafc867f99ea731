"""An analysis: how a study makes a decision of some kind, and puts it in a report."""

import inspect
import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from pydantic import create_model

from bayescbm import decide, plots
from bayescbm.caveats import Caveat, gathered
from bayescbm.data.lives import counts
from bayescbm.data.readings import label_keys
from bayescbm.decide.decision import Advice, Decision
from bayescbm.decide.policy import ByGroup
from bayescbm.decide.units import grouping, of_group, pooled_by, stresses
from bayescbm.errors import DataError
from bayescbm.inference.fit import Fit
from bayescbm.life.base import Life
from bayescbm.report import tables
from bayescbm.report.brief import Brief
from bayescbm.report.sections import Section, life_section
from bayescbm.study.inputs import StudyInputs
from bayescbm.study.running import running_units
from bayescbm.study.schema import Settings
from bayescbm.support import rounding

RUN_TO_FAILURE = "Plan no replacement: run each unit to failure.", "Replace a unit when it fails."
_FROM_OTHER_TABLES = ("costs", "seed")
_MOST_NAMED = 4
_OUTCOME = ("expected", "lower", "upper")
UNSEEN = Caveat(
    "assumption",
    "The advice that names no group is for a group not yet seen.",
    "For a known group, follow its own plan.",
)


class Analysis[F: Fit | None, A: Advice](Settings):
    """The checked keys of a study's `decision` table, and what to do with them.

    The keys are the options of the decision's `function`. A subclass declares only further keys,
    and those that a study states in another way.
    """

    function: ClassVar[Callable[..., Any]]

    @classmethod
    def calling(cls, function: Callable[..., Any]) -> type[Self]:
        """Give the analysis that has a key for each option of a function."""
        _, *arguments = inspect.signature(function, eval_str=True).parameters.values()
        keys: dict[str, Any] = {
            x.name: (x.annotation, ... if x.default is x.empty else x.default)
            for x in arguments
            if x.name not in (*_FROM_OTHER_TABLES, *cls.model_fields)
        }
        made = create_model(cls.__name__, __base__=cls, **keys)
        made.function = staticmethod(function)
        return made

    @property
    def options(self) -> dict[str, Any]:
        """The keys that go to the function."""
        return self.model_dump(include=set(inspect.signature(self.function).parameters))

    def fits(self, fit: F) -> bool:
        """Tell whether the fit's model has what the decision asks of it."""
        return True

    @abstractmethod
    def decide(self, fit: F, study: StudyInputs, /) -> A:
        """Make the decision."""

    @abstractmethod
    def brief(self, fit: F, decision: A, study: StudyInputs, /) -> Brief:
        """Put it in a planner's words."""

    def group_plans(self, fit: F, study: StudyInputs, /) -> dict[str, A]:
        """Give each known group's own decision, largest first, if `decide` is for a new group."""
        return {}

    @abstractmethod
    def work(self, fit: F, decision: A, study: StudyInputs, /) -> pd.DataFrame | None:
        """Apply it to the units in service, if there are any."""

    @abstractmethod
    def explain(self, fit: F, decision: A, study: StudyInputs, /) -> list[Section]:
        """Give the parts of the report that are particular to it."""


class PolicyAnalysis[D: Decision](Analysis[Fit, D]):
    """Any policy that is chosen from a fit. Subclasses word and explain theirs more fully."""

    why: ClassVar[str] = "Acting early wastes life, and acting late risks failure."
    most_groups: ClassVar[int] = 200  # that are each given their plan in a report
    group: str | int | None = None  # of a pooled model, that the advice is for
    ahead: dict[str, Any] | None = None  # the covariates from now on, for the work list

    def basis(self, fit: Fit, group: object) -> Fit | Life:
        """Give what the decision for a group is made from."""
        return fit if group is None else of_group(fit, group)

    def choose(self, basis: Fit | Life, study: StudyInputs) -> D:
        """Call the decision's function."""
        seeded = "seed" in inspect.signature(self.function).parameters
        seed = {"seed": study.layout.sampling.seed} if seeded else {}
        return self.function(basis, costs=study.costs, **self.options, **seed)

    def decide(self, fit: Fit, study: StudyInputs) -> D:
        return self._plan(fit, study, self.group)

    def brief(self, fit: Fit, plan: D, study: StudyInputs) -> Brief:
        """Weigh the plan against running to failure, which an infinite first option means."""
        finite = [name for name, x in plan.best.items() if math.isfinite(x)]
        action, when = RUN_TO_FAILURE
        if finite:
            action = plan.advice
            when = " ".join(
                f"The {name.replace('_', ' ')} is {rounding.rough(plan.best[name])}."
                for name in finite
            )
        never = plan.at(**{next(iter(plan.best)): math.inf})
        return Brief.against(plan, action, when, never, "running to failure")

    def follow(self, fit: Fit, plan: D, units: pd.DataFrame, study: StudyInputs) -> pd.DataFrame:
        """Give the work list, in which units of a named group follow that group's own plan."""
        own = ByGroup(partial(self.choose, study=study), from_fit=True) if pooled_by(fit) else plan
        return decide.next_action(fit, units, study.costs, plan=own, ahead=self.ahead)

    def work(self, fit: Fit, plan: D, study: StudyInputs) -> pd.DataFrame | None:
        """List the study's units in service, or else those that still run in its records."""
        if "in_service" in study.tables:
            return self.follow(fit, plan, study.tables["in_service"], study)
        units, caveats = running_units(fit)
        if not len(units):
            return None
        try:
            work = self.follow(fit, plan, units, study)
        except DataError as error:  # nobody asked for this list, so it must not stop the advice
            work, caveats = (
                pd.DataFrame(),
                [Caveat("records", "The records give no work list.", f"{error}")],
            )
        work.attrs["caveats"] = [*caveats, *work.attrs.get("caveats", [])]
        return work

    def explain(self, fit: Fit, plan: D, study: StudyInputs) -> list[Section]:
        return [*self._by_group(fit, study), *self._cost_curve(plan), life_section(fit)]

    def group_plans(self, fit: Fit, study: StudyInputs) -> dict[str, D]:
        if self.group is not None or "group" not in fit.posterior.dims or fit.records.empty:
            return {}
        by, few = pooled_by(fit), fit.thin(1000)
        table = fit.lives if by in fit.lives else fit.readings
        weights = counts(table) if "count" in table else np.ones(len(table))
        sizes = pd.Series(weights).groupby(label_keys(table[by])).sum().drop("", errors="ignore")
        largest = sizes.sort_values(ascending=False, kind="stable").index[
            : min(_MOST_NAMED, self.most_groups)
        ]
        return {group: self._plan(few, study, group) for group in largest}

    def _plan(self, fit: Fit, study: StudyInputs, group: object) -> D:
        plan = self.choose(self.basis(fit, group), study)
        if group is None and "group" in fit.posterior.dims:
            return replace(plan, caveats=gathered(plan.caveats, [UNSEEN]))
        return plan

    def _by_group(self, fit: Fit, study: StudyInputs) -> list[Section]:
        if "group" not in fit.posterior.dims:
            return []
        groups, most = fit.posterior["group"].to_numpy(), self.most_groups
        few = fit.thin(1000)
        plans = {group: self._plan(few, study, group) for group in groups[:most]}
        facts = pd.DataFrame.from_dict({x: plan.facts() for x, plan in plans.items()}, "index")
        facts = facts.iloc[:, :4].fillna("")
        table = tables.readable("Group", facts.index, {str(x): facts[x] for x in facts})
        exact = [
            x.best | dict(zip(_OUTCOME, (x.expected, *x.interval()), strict=True))
            for x in plans.values()
        ]
        text = ["Each group borrows strength from the others, the more so the fewer its records."]
        figures = [plots.group_lives(fit)]
        if len(groups) > most:
            text.append(f"These are the first {most} of {len(groups):,} groups.")
        exported = facts.join(pd.DataFrame(exact, facts.index))
        return [Section("Advice for each group", text, figures, [table], "groups", exported)]

    def _cost_curve(self, plan: D) -> list[Section]:
        option, *others = plan.best
        text = (
            f"{self.why} The line is the expected outcome of each {option}, and the band shows how "
            "much the data leaves open."
        )
        return [] if others else [Section(f"Why this {option}", [text], [plots.cost_curve(plan)])]


class LifeAnalysis[D: Decision](PolicyAnalysis[D]):
    """Any policy that is chosen from a Life."""

    why: ClassVar[str] = "Replacing early wastes life, and replacing late risks failure."

    def basis(self, fit: Fit, group: object) -> Fit | Life:
        return fit.life() if group is None else fit.life(group=group)

    def follow(self, fit: Fit, plan: D, units: pd.DataFrame, study: StudyInputs) -> pd.DataFrame:
        own = partial(self.choose, study=study) if grouping(fit, units) else plan
        return decide.next_action(fit, units, study.costs, plan=own, ahead=self.ahead)

    def explain(self, fit: Fit, plan: D, study: StudyInputs) -> list[Section]:
        """Show each group's own plan, the cost curve, and the life behind them."""
        if "group" not in fit.posterior.dims:
            return [*super().explain(fit, plan, study), *_stress_sections(fit)]
        group = self.group
        if group is None and (plans := self.group_plans(fit, study)):
            group, plan = next(iter(plans.items()))
        chosen = {} if group is None else {"group": group}
        own = [*self._cost_curve(plan), life_section(fit, **chosen)]
        own += _stress_sections(fit, **chosen)
        whose = "" if group is None else f", for {pooled_by(fit)} {group}"
        return [*self._by_group(fit, study), *(replace(x, title=x.title + whose) for x in own)]


def _stress_sections(fit: Fit, **options: Any) -> list[Section]:
    figures = [plots.life_against_stress(fit, name, **options) for name in stresses(fit)]
    text = (
        "Stress shortens or lengthens every life by one factor. The advice is for the marked "
        "stress, and the further that lies from the records, the more it rests on this line."
    )
    return [Section("Life against stress", [text], figures)] if figures else []
