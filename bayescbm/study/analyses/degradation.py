"""When to inspect a wearing unit and when to replace it, for a degradation model."""

import math
from dataclasses import replace
from typing import Any, ClassVar, Literal, cast

from pydantic import Field

from bayescbm import decide, plots
from bayescbm.assess.backtest import backtest
from bayescbm.decide.degradation.monitoring import (
    Monitoring,
)
from bayescbm.decide.degradation.servicing import Servicing
from bayescbm.decide.degradation.simulation import Monitored, Serviceable, monitored
from bayescbm.errors import DataError
from bayescbm.inference.fit import Fit
from bayescbm.life.base import Life
from bayescbm.report import tables
from bayescbm.report.brief import Brief
from bayescbm.report.sections import Section, backtest_section, life_section
from bayescbm.study.analyses.base import PolicyAnalysis
from bayescbm.study.inputs import StudyInputs
from bayescbm.study.objects import make_argument
from bayescbm.support import rounding
from bayescbm.support.text import number, percent


class MonitoringAnalysis(PolicyAnalysis[Monitoring]):
    """The policy to advise, the arguments of `decide.inspection_interval`, and the backtest."""

    most_groups: ClassVar[int] = 12
    policy: Literal["adaptive", "periodic"] = "adaptive"
    units: int = Field(default=4000, ge=100, le=200_000, strict=True)
    tail: float | None = None
    detectable: float | None = None
    catch: float = Field(default=0.95, gt=0, lt=1)
    detection: float = Field(default=1.0, gt=0, le=1)
    folds: int = Field(default=5, ge=0, le=100, strict=True)  # under 2 for no backtest

    def fits(self, fit: Fit) -> bool:
        return isinstance(fit.model, Monitored)

    def choose(self, basis: Fit | Life, study: StudyInputs) -> Monitoring:
        fit = cast(Fit, basis)
        units, seed = self.units, study.layout.sampling.seed
        if self.policy == "periodic":
            return decide.periodic_inspection(
                fit, study.costs, units=max(units, 20_000), seed=seed, tail=self.tail
            )
        return decide.adaptive_inspection(fit, study.costs, units=units, seed=seed, tail=self.tail)

    def brief(self, fit: Fit, plan: Monitoring, study: StudyInputs) -> Brief:
        """Weigh the policy against running the same simulated units to failure."""
        when = "Replace a unit at once if it fails."
        if plan.inspections:
            when = (
                "Each visit ends in a replacement, or in the date of the next. Expect "
                f"{number(plan.inspections, 2)} inspections of a unit, and "
                f"{percent(max(plan.failure_probability, 1e-4))} of units to fail all the same."
            )
        never = plan.at(**{next(iter(plan.best)): math.inf})
        return Brief.against(plan, plan.plan, when, never, "running to failure")

    def explain(self, fit: Fit, plan: Monitoring, study: StudyInputs) -> list[Section]:
        """Compare the policies, and show the forecasts behind them with their record."""
        seed = study.layout.sampling.seed
        table = decide.compare_monitoring(plan.fit, study.costs, units=self.units, seed=seed)
        text = [
            "Each policy was chosen first, and then met the same simulated units. The interval is "
            "what the data leaves open about the fleet.",
            "The cost criterion is the rule of Letot and others. The adaptive policy learns each "
            "unit from its own inspections, and weighs the risk of waiting against the life that "
            "replacing would waste.",
        ]
        columns = {
            "Plan": table["setting"],
            **tables.outcomes(table),
            "Error of the simulation": tables.rough(table["error"]),
            "Units that fail": tables.shares(table["failures"]),
            "Inspections of each": tables.rough(table["inspections"]),
        }
        named = table.rename(index={"Cost criterion K_C": "Cost criterion"})
        shown, figures = [tables.readable("Policy", named.index, columns)], [plots.policies(named)]
        figures += [plots.policy_surface(plan)] if "level" in plan.best else []
        sections = [Section("The policies side by side", text, figures, shown, "policies", table)]
        sections = [*self._by_group(fit, study), *sections]
        if self.detectable is not None:
            sections.append(self._detection(fit, self.detectable))
        text = ["The band holds nine in ten new units, and allows for doubt about the fleet."]
        sections.append(
            Section("How units wear", text, [plots.degradation_paths(fit, group=self.group)])
        )
        sections += self._forecasts(fit, plan, study)
        return [*sections, life_section(fit)]

    def _detection(self, fit: Fit, detectable: float) -> Section:
        found = decide.inspection_interval(
            fit, detectable, catch=self.catch, detection=self.detection
        )
        intervals = [found.interval * factor for factor in (0.5, 1, 1.5, 2)]
        caught = [
            f"{rounding.availability(float(found.at(x).mean()), math.inf)}%" for x in intervals
        ]
        text = (
            f"Suppose that an inspection only says whether there is a defect, and finds "
            f"{self.detection:.0%} of those from {detectable:g} on. {found.advice}"
        )
        table = tables.readable(
            tables.with_unit("Interval", fit.time_unit),
            tables.figures(intervals),
            {"Defects caught": caught},
        )
        return Section("Catching the defect", [text], tables=[table])

    def _forecasts(self, fit: Fit, plan: Monitoring, study: StudyInputs) -> list[Section]:
        readings = fit.readings
        if not len(readings):
            readings = study.tables.get("in_service", readings)
        if monitored(fit).measure not in readings:
            return []
        unit = readings["unit"].value_counts(sort=False).idxmax()
        text = ["Each forecast uses only this unit's readings up to then, with the fitted fleet."]
        figures = [
            plots.pf_fan(fit, readings, unit),
            plots.remaining_life_history(fit, readings, unit),
        ]
        if plan.inspections:
            figures.append(plots.replayed_inspections(fit, plan, readings, unit))
        sections = [Section("How readings sharpen a forecast", text, figures)]
        if self.folds < 2 or not len(fit.readings):
            return sections
        try:
            test = backtest(fit, folds=self.folds)
        except DataError as error:
            return [*sections, Section("How well it predicts", [str(error)])]
        text = ["Each failed unit was predicted by a fit that had not seen it."]
        return [*sections, backtest_section(test, text)]


class ServicingAnalysis(PolicyAnalysis[Servicing]):
    """The options of `decide.servicing`."""

    most_groups: ClassVar[int] = 12
    service: float | dict[str, Any]

    @property
    def options(self) -> dict[str, Any]:
        return super().options | {"service": make_argument(self.service, "The study", "service")}

    def fits(self, fit: Fit) -> bool:
        return isinstance(fit.model, Serviceable)

    def brief(self, fit: Fit, plan: Servicing, study: StudyInputs) -> Brief:
        """Weigh the plan against no service and no planned replacement."""
        when = "Count each interval from the last service, and the age from when the unit was new."
        if math.isinf(plan.best["interval"]):
            when = "Count the age from when the unit was new."
        never = plan.at(interval=math.inf, age=math.inf)
        return Brief.against(plan, plan.plan, when, never, "running to failure with no service")

    def explain(self, fit: Fit, plan: Servicing, study: StudyInputs) -> list[Section]:
        """Show the cost of every plan, what a service does, and the life that follows."""
        every, kept = plan.best["interval"], fit.summary().reindex(["carry_over"]).fillna(0).iloc[0]
        costs = ["A service buys life until the wear that it leaves behind catches up."]
        teeth = [
            f"A service keeps about {percent(kept['median'])} of the wear. The band holds nine in "
            "ten new units that are never serviced."
        ]
        return [
            *self._by_group(fit, study),
            Section("Why this plan", costs, [plots.policy_surface(plan)]),
            Section("What a service does", teeth, [plots.degradation_paths(fit, group=self.group)]),
            replace(life_section(plan.fit, every=every), title="Life under these services"),
        ]
