"""A plant under its current mix, under others, and under the best one found."""

import datetime as dt
from dataclasses import dataclass
from typing import Any

import pandas as pd
from pydantic import Field
from scipy import stats

from bayescbm import fleet, plots
from bayescbm.errors import DataError
from bayescbm.fleet.plant.components import KINDS, Component, Event, Plant, Production
from bayescbm.fleet.plant.mix import MixComparison
from bayescbm.fleet.plant.simulation import MEASURES, Simulation
from bayescbm.fleet.plant.wear import Defect
from bayescbm.inference.fit import Fit
from bayescbm.report import tables
from bayescbm.report.brief import Brief, odds, savings
from bayescbm.report.sections import Section, model_section
from bayescbm.study.analyses.base import Analysis
from bayescbm.study.inputs import StudyInputs
from bayescbm.study.objects import call, make_argument
from bayescbm.support import rounding
from bayescbm.support.text import percent, suggestion

_EVENTS = {*KINDS, "planned"}
_FITTED = {"model", "lives", "readings"}
_TACTICS = {"time_based": "Time-based", "condition_based": "Condition-based"}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _Case(MixComparison):
    """The proposal, with the study's own mixes beside it."""

    plant: Plant
    mixes: dict[str, Simulation]

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"mixes": {k: run.to_dict() for k, run in self.mixes.items()}}


class PlantAnalysis(Analysis[None, _Case]):
    """The arguments of `Plant`, and the named mixes to set side by side."""

    components: list[dict[str, Any]] = Field(min_length=1)
    start: dt.date | None = None
    production: float | dict[str, Any] = 0.0
    product_value: float = 0.0
    downtime_cost: float = 0.0
    mixes: dict[str, Any] = Field(default={"Run to failure": "run_to_failure"})
    current: str | None = None  # the first of the mixes, unless named

    def decide(self, _: None, study: StudyInputs) -> _Case:
        """Simulate the study's mixes, and search for a better one."""
        current = self.current or next(iter(self.mixes), "")
        if current not in self.mixes:
            raise DataError(
                f"{study.file}: no mix is named {current!r}. {suggestion(current, self.mixes)}"
            )
        plant = self.make_plant(study)
        run = self.model_dump(include={"days", "start", "replications"})
        run["seed"] = study.layout.sampling.seed
        mixes = {
            name: call(fleet.simulate, run, study.file, f"decision.mixes.{name}", plant, mix)
            for name, mix in self.mixes.items()
        }
        search = self.options | run | {"current": self.mixes[current]}
        found = call(self.function, search, study.file, "decision", plant)
        return _Case(**vars(found), plant=plant, mixes=mixes)

    def brief(self, _: None, case: _Case, study: StudyInputs) -> Brief:
        """Give each component's tactic, and weigh the mix against the current one."""
        days, histories = self.options["days"], self.options["replications"]
        basis = f"That is from {histories:,} simulated histories of the inputs as stated."
        if case.saving <= 0:
            saves = "Nothing: no mix that was tried is expected to cost less."
            return Brief("Keep the current maintenance mix.", "No change is due.", saves, basis)
        users: dict[str, list[str]] = {}
        for name, tactic in case.best.items():
            users.setdefault(str(tactic), []).append(name)
        when = " ".join(f"{', '.join(names)}: {tactic}." for tactic, names in users.items())
        (low, high), current = case.saving_interval(), self.current or next(iter(self.mixes))
        saves = (
            f"About {rounding.figure(case.saving, high - low)} over {days:,} days, or "
            f"{percent(case.saving / (case.saving + case.expected))} of the cost of the current "
            f"mix ({current}). That is {rounding.rough(case.saving * 365.25 / days)} a year."
        )
        sure = (
            f"{odds(case.chance_of_saving, 'the new mix costs less')} {savings(low, high)}. {basis}"
        )
        action = "Change the maintenance mix, and give each component the tactic below."
        if len(users) == 1:
            action = f"Change the maintenance mix. For every component, {next(iter(users))}."
        return Brief(action, when, saves, sure, chance=case.chance_of_saving)

    def work(self, _: None, case: _Case, study: StudyInputs) -> None:
        """Give no work list: a plant's units are simulated."""

    def explain(self, _: None, case: _Case, study: StudyInputs) -> list[Section]:
        """Show the mixes side by side, the current and the proposed in detail, and the inputs."""
        days, histories = self.options["days"], self.options["replications"]
        runs = case.mixes | {"Proposed mix": case.proposed}
        costs = pd.DataFrame({name: run.totals().loc["cost"] for name, run in runs.items()}).T
        costs = costs.rename(columns={"mean": "expected"}) / days
        costs.attrs["time_unit"] = "days"
        facts = pd.DataFrame({name: run.facts() for name, run in runs.items()})
        side_by_side = tables.readable("Total", facts.index, {x: facts[x] for x in runs})
        totals = pd.concat(
            {name: run.totals().rename(index=MEASURES) for name, run in runs.items()},
            names=["mix", "total"],
        )
        tried = case.candidates
        columns = {
            "Tactic": [_TACTICS.get(x, x.replace("_", " ").capitalize()) for x in tried["tactic"]],
            "Best setting": tried["setting"],
            "Expected cost": tables.figures(tried["cost"]),
        }
        candidates = tables.readable("Component", tried["component"], columns)
        text = (
            f"Totals over {days:,} days from {histories:,} simulated "
            "histories, with 90% intervals. Every mix meets the same units, which begin new "
            "unless they have ages."
        )
        searched = (
            "The best setting found for each tactic, and its expected cost. The saving was then "
            "measured on fresh histories."
        )
        fits = {x.name: x.driver for x in case.plant.components if isinstance(x.driver, Fit)}
        return [
            Section(
                "The mixes side by side",
                [text],
                [plots.policies(costs)],
                [side_by_side],
                "mixes",
                totals,
            ),
            _detail("The current mix", case.current, case.plant, "current_by_month"),
            _detail("The proposed mix", case.proposed, case.plant, "proposed_by_month"),
            Section("What was tried", [searched], [], [candidates], "candidates", tried),
            _inputs(case.plant),
            *(model_section(fit, f"The model of {name}") for name, fit in fits.items()),
        ]

    def make_plant(self, study: StudyInputs) -> Plant:
        """Make the plant that a study describes, fitting the components that have data."""
        components = [
            _component(values, study, f"decision.components.{number}")
            for number, values in enumerate(self.components, 1)
        ]
        money = self.model_dump(include={"product_value", "downtime_cost"})
        return call(
            Plant,
            money | {"production": self._production(study)},
            study.file,
            "decision",
            components,
        )

    def _production(self, study: StudyInputs) -> Production:
        stated = self.production
        if isinstance(stated, dict) and "weibull" in stated:
            return call(_weibull, stated, study.file, "decision.production")
        return make_argument(stated, study.file, "decision.production")


def _component(values: dict[str, Any], study: StudyInputs, key: str) -> Component:
    rest = {
        x: values[x] for x in values if x not in ("defect", "model", "lives", "readings", "fit")
    }
    for name in rest.keys() & _EVENTS:
        rest[name] = call(Event, rest[name], study.file, f"{key}.{name}")
    return call(Component, rest | {"driver": _driver(values, study, key)}, study.file, key)


def _driver(values: dict[str, Any], study: StudyInputs, key: str) -> Fit | Defect:
    if ("defect" in values) + ("fit" in values) + bool(values.keys() & _FITTED) != 1:
        raise DataError(f"{study.file}: {key!r} needs one of `defect`, `fit`, or `model` and data.")
    if "defect" in values:
        return call(Defect, values["defect"], study.file, f"{key}.defect")
    return study.own_fit(values, key)


def _weibull(weibull: list[float]) -> Production:
    if not isinstance(weibull, list) or len(weibull) != 2 or min(weibull) <= 0:
        raise ValueError("weibull takes a shape and a scale, such as [20, 1000].")
    return stats.weibull_min(weibull[0], scale=weibull[1])


def _detail(title: str, run: Simulation, plant: Plant, export: str) -> Section:
    rows = [
        (name, f"{phase.start:,.0f}", str(phase.tactic))
        for name, phases in run.phases.items()
        for phase in phases
    ]
    tactics = pd.DataFrame(rows, columns=["Component", "From day", "Tactic"]).set_index("Component")
    figures = [plots.maintenance_mix(run, "hours"), plots.maintenance_mix(run, "cost")]
    if plant.mean_production:
        figures = [plots.run_chart(run), plots.production_histogram(run), *figures]
    else:
        figures.insert(0, plots.run_chart(run, "downtime"))
    months = run.monthly()
    months.columns = ["_".join(names) for names in months.columns]
    text = f"Each month's figures are in {export}.csv."
    return Section(title, [text], figures, [tactics], export, exported=months)


def _inputs(plant: Plant) -> Section:
    from bayescbm.plots.plant import EVENT_KINDS  # Matplotlib is slow to import

    rows = {}
    for component in plant.components:
        events = dict(zip(KINDS, component.events, strict=True))
        driver = component.driver
        rows[component.name] = {
            "Units": f"{component.count:,}",
            "Wear": str(driver.records) if isinstance(driver, Fit) else _defect(driver),
            "Detectable size": "" if component.detectable is None else f"{component.detectable:g}",
            "Chance of detection": f"{100 * component.detection:g}%",
            **{
                EVENT_KINDS[k][0]: f"{rounding.exact(x.hours)} h, cost {rounding.exact(x.cost)}"
                for k, x in events.items()
            },
        }
    text = (
        f"A unit of lost production costs {plant.product_value:g}, and an hour of downtime a "
        f"further {plant.downtime_cost:g}."
    )
    table = pd.DataFrame(rows)
    shown = tables.readable("Input", table.index, {name: table[name] for name in rows})
    return Section("Inputs", [text], tables=[shown])


def _defect(defect: object) -> str:
    if not isinstance(defect, Defect):
        return str(defect)
    return (
        f"initial defect {defect.initial:g} \N{PLUS-MINUS SIGN} {defect.initial_sd:g}, "
        f"rate {defect.rate:g}, exponent {defect.exponent:g}"
    )
