"""Studies of several parts: a machine's shared stops, and the scope of a shutdown."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
from pydantic import Field

from bayescbm import plots
from bayescbm.data.read.sheet import headers_of
from bayescbm.decide.costs import Costs
from bayescbm.decide.decision import Advice
from bayescbm.decide.machines.grouping import PLANS, GroupReplacement
from bayescbm.errors import DataError
from bayescbm.inference.fit import Fit
from bayescbm.report import tables
from bayescbm.report.brief import Brief
from bayescbm.report.sections import Section, model_section
from bayescbm.study.analyses.base import Analysis
from bayescbm.study.inputs import StudyInputs
from bayescbm.study.objects import call, make_argument, make_costs
from bayescbm.study.schema import Settings, validated
from bayescbm.study.shipped_studies import data_path
from bayescbm.support import rounding
from bayescbm.support.labels import capitalised
from bayescbm.support.text import counted, listed, number, percent

type Parts = dict[str, tuple[Fit, Costs]]
type UnitsTable = str | dict[str, Any] | list[dict[str, Any]]

_MOST_SHOWN, _CLOSE = 60, 0.7
_OF_THE_JOB = ("part", "hours", "crew", "machine", "cost")


class _PartTable(Settings):
    costs: dict[str, Any]
    fit: str | None = None
    model: dict[str, Any] | None = None
    lives: str | dict[str, Any] | None = None
    readings: str | dict[str, Any] | None = None


def _parts(stated: Mapping[str, Any], study: StudyInputs) -> Parts:
    found = {}
    for name, values in stated.items():
        part = validated(_PartTable, values, study.file, key := f"decision.parts.{name}")
        given = part.model_dump(exclude_none=True, exclude={"costs"})
        if not given or ("fit" in given and len(given) > 1):
            raise DataError(f"{study.file}: {key!r} needs either `fit`, or `model` and data.")
        fit = study.own_fit(given, key)
        if study.layout.time_unit and not fit.time_unit:
            fit.records.lives.attrs["time_unit"] = study.layout.time_unit
        found[name] = fit, make_costs(part.costs, study.file, f"{key}.costs")
    return found


def _units(stated: UnitsTable, study: StudyInputs) -> pd.DataFrame:
    """Read the units from the study itself, or from a file, whose `hours` are never the ages."""
    if isinstance(stated, list):
        return pd.DataFrame(stated).rename(columns={"age": "time"})
    entry: dict[str, Any] = {"file": stated} if isinstance(stated, str) else dict(stated)
    options = {name: x for name, x in entry.items() if name != "file"}
    headers = headers_of(data_path(str(entry.get("file")), study.folder), options) or ()
    ours = {"time": next((x for x in ("time", "age") if x in headers), ""), "unit": "unit"}
    columns = {role: x for role, x in ours.items() if x in headers} | entry.get("columns", {})
    table = study.read(entry | {"columns": columns}, "decision.units")
    return table.rename(columns=lambda x: x.casefold() if x.casefold() in _OF_THE_JOB else x)


def _models(parts: Parts) -> list[Section]:
    return [model_section(fit, f"The model of {name}") for name, (fit, _) in parts.items()]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _Machines(GroupReplacement):
    """The plan, with what it was made from, and its work list."""

    parts: Parts
    units: pd.DataFrame | None
    work: pd.DataFrame | None


class GroupAnalysis(Analysis[None, _Machines]):
    """The arguments of `decide.group_replacement`, and the units in service."""

    parts: dict[str, Any] = Field(min_length=1)
    setup: float | dict[str, Any]
    downtime_cost: float | dict[str, Any] | None = None
    units: UnitsTable | None = None

    def decide(self, _: None, study: StudyInputs) -> _Machines:
        parts, options = _parts(self.parts, study), self.options
        del options["parts"]
        for name in ("setup", "downtime_cost"):
            options[name] = make_argument(options[name], study.file, f"decision.{name}")
        options["seed"] = study.layout.sampling.seed
        plan = call(self.function, options, study.file, "decision", parts)
        units = None if self.units is None else _units(self.units, study)
        work = None if units is None else plan.work_list(units)
        fields = {name: vars(plan)[name] for name in plan.__dataclass_fields__}
        return _Machines(**fields, parts=parts, units=units, work=work)

    def brief(self, _: None, plan: _Machines, study: StudyInputs) -> Brief:
        """Weigh the plan against each part's own best age."""
        action = "When one part stops the machine, change the others that are nearly due."
        if all(x["opportunity"] >= x["age"] for x in plan.best.values()):
            action = "Replace each part by itself: sharing stops is not expected to pay."
        when = " ".join(f"{capitalised(name)}: {plan.words(name)}." for name in plan.best)
        alone = plan.surface.sel(plan=PLANS[1], drop=True)
        brief = Brief.against(plan, action, when, alone, "replacing each part by itself")
        if plan.work is None:
            return brief
        stops = [
            _next_stop(name, rows, plan.time_unit) for name, rows in _by_machine(plan.work)[:4]
        ]
        return replace(brief, now=" ".join(stops))

    def work(self, _: None, plan: _Machines, study: StudyInputs) -> None:
        """Give none of the usual kind: `explain` lists the work by machine."""

    def explain(self, _: None, plan: _Machines, study: StudyInputs) -> list[Section]:
        """Show the next stops, each part's rule, and the plan beside the two simple ones."""
        unit, names, sections = plan.time_unit, list(plan.best), []
        if (work := plan.work) is not None:
            machines = _by_machine(work)[:_MOST_SHOWN]
            columns = {
                tables.with_unit("Next planned stop in", unit): tables.rough(
                    x["stop_in"].iloc[0] for _, x in machines
                ),
                "Change then": [_named(x, "at_next_stop") for _, x in machines],
                "If it stops today, change": [_named(x, "if_stopped_today") for _, x in machines],
            }
            shown = tables.readable("Machine", [name for name, _ in machines], columns)
            text = ["What has failed is always changed. Each unit's risk is in work_list.csv."]
            sections.append(
                Section(
                    "The next stops",
                    [*text, *work.attrs["caveats"]],
                    [],
                    [shown],
                    "work_list",
                    work,
                )
            )
        rules = pd.DataFrame(plan.best).T.assign(failures=plan.failures).rename_axis("part")
        columns = {
            "Rule": [capitalised(plan.words(x)) for x in names],
            "Units that fail": tables.shares(rules["failures"]),
        }
        text = [
            f"The machine stops about every {rounding.about(plan.between_stops, unit, math.inf)}, "
            "failures included. A failure moves the later stops."
        ]
        figures = [plots.stop_timeline(plan, plan.units)]
        shown = tables.readable("Part", names, columns)
        sections.append(Section("The stops ahead", text, figures, [shown], "parts", rules))
        costs = plan.band().rename(columns={"mean": "expected"}).loc[list(PLANS)]
        costs.attrs["time_unit"] = unit
        text = [
            "Alone, each part has its own best age and pays for its own stops. Together, every "
            "stop renews every part."
        ]
        shown = tables.readable("Plan", costs.index, tables.outcomes(costs))
        sections.append(
            Section(
                "The plans side by side", text, [plots.policies(costs)], [shown], "policies", costs
            )
        )
        return [*sections, *_models(plan.parts)]


def _by_machine(work: pd.DataFrame) -> list[tuple[Any, pd.DataFrame]]:
    return sorted(work.groupby("machine", sort=False), key=lambda x: x[1]["stop_in"].iloc[0])


def _named(rows: pd.DataFrame, marked: str) -> str:
    names = rows["unit" if rows["part"].duplicated().any() else "part"]
    return ", ".join(map(str, names[rows[marked]])) or "nothing else"


def _next_stop(machine: object, rows: pd.DataFrame, time_unit: str | None) -> str:
    if math.isinf(wait := rows["stop_in"].iloc[0]):
        return f"{capitalised(str(machine))} has no planned stop."
    when = f"in {rounding.wait(wait, time_unit)}" if wait else "now"
    return f"Stop {machine} {when}, and change: {_named(rows, 'at_next_stop')}."


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _Scope(Advice):
    """The table of `decide.shutdown_scope`, as advice."""

    jobs: pd.DataFrame
    parts: Parts

    @property
    def action(self) -> str:
        chosen = self.jobs["unit"][self.jobs["chosen"]]
        if not len(chosen):
            return "Replace nothing at this shutdown."
        names = ", ".join(map(str, chosen[:8])) + f" and {len(chosen) - 8:,} more" * (
            len(chosen) > 8
        )
        every = counted(len(self.jobs), "unit")
        return f"At this shutdown, replace {len(chosen):,} of the {every}: {names}."

    @property
    def advice(self) -> str:
        gain = rounding.rough(self.jobs.attrs["gain"])
        return f"{self.action} That gains about {gain}. {self.left_out}"

    @property
    def left_out(self) -> str:
        found = self.jobs.attrs
        lost, failing = (rounding.rough(found[f"{x}_left_out"]) for x in ("gain", "failure_cost"))
        hour = _by_crew(found["hour_worth"], rounding.rough, "for")
        return (
            f"The worthwhile jobs that are left out would have gained {lost} more. Among all the "
            f"units that are left, expect {number(found['failures_left_out'], 2)} failures before "
            f"the next shutdown, at a cost of {failing}. One more hour would be worth {hour}."
        )

    def facts(self) -> Mapping[str, str]:
        return {"Gain": rounding.rough(self.jobs.attrs["gain"])}

    def to_dict(self) -> dict[str, Any]:
        totals = {k: x for k, x in self.jobs.attrs.items() if k not in ("caveats", "time_unit")}
        return totals | {"jobs": self.jobs.to_dict("records")}


def _by_crew(figures: float | dict[str, float], write: Callable[[float], str], word: str) -> str:
    if not isinstance(figures, dict):
        return write(figures)
    return " and ".join(f"{write(x)} {word} {crew}" for crew, x in figures.items())


class ScopeAnalysis(Analysis[None, _Scope]):
    """The arguments of `decide.shutdown_scope`."""

    parts: dict[str, Any] = Field(min_length=1)
    units: UnitsTable
    must: tuple[str | int, ...] = ()
    must_not: tuple[str | int, ...] = ()

    def decide(self, _: None, study: StudyInputs) -> _Scope:
        parts, options = _parts(self.parts, study), self.options
        del options["parts"], options["units"]
        jobs = call(
            self.function, options, study.file, "decision", parts, _units(self.units, study)
        )
        return _Scope(
            jobs=jobs, parts=parts, time_unit=jobs.attrs["time_unit"], caveats=jobs.attrs["caveats"]
        )

    def brief(self, _: None, scope: _Scope, study: StudyInputs) -> Brief:
        """Say what the scope takes and gains, and which choices are close."""
        jobs, found = scope.jobs, scope.jobs.attrs
        hours = _by_crew(found["hours"], lambda x: f"{number(x)} hours", "of")
        when = f"Now. The jobs take {hours}, and cost {rounding.figure(found['spend'])}."
        gain, close = rounding.rough(found["gain"]), jobs["unit"][jobs["sure"] < _CLOSE]
        saves = f"About {gain} against leaving every unit in place. {scope.left_out}"
        least = percent(min(jobs["sure"].min(), 0.999))
        sure = f"Every choice has a chance of {least} or more of being right."
        if len(close):
            sure = f"The chance of being right is under {_CLOSE:.0%} for {listed(close, 8)}."
        return Brief(scope.action, when, saves, sure)

    def work(self, _: None, scope: _Scope, study: StudyInputs) -> None:
        """Give none of the usual kind: the scope is the list."""

    def explain(self, _: None, scope: _Scope, study: StudyInputs) -> list[Section]:
        """Rank the jobs, with a line where the scope ends."""
        from bayescbm.plots.machines import ranked  # Matplotlib is slow to import

        jobs, sections = ranked(scope.jobs), []
        text = [
            "A job's gain is what replacing the unit now saves over leaving it, when the best plan "
            "for shutdowns is followed afterwards. A job below the line may gain more than one "
            "above it, if it takes too many hours, needs a busy crew, or opens another machine."
        ]
        sections.append(
            Section("The jobs, ranked", text, [plots.ranked_jobs(jobs)], [], "jobs", jobs)
        )
        for title, rows in (
            ("In the scope", jobs[jobs["chosen"]]),
            ("Left out", jobs[~jobs["chosen"]]),
        ):
            more = [f"These are the first {_MOST_SHOWN}. All are in jobs.csv."] * (
                len(rows) > _MOST_SHOWN
            )
            rows = rows.head(_MOST_SHOWN)
            columns = {
                capitalised(x): rows[x].fillna("").astype("str")
                for x in ("part", "crew")
                if x in rows
            }
            columns |= {
                tables.with_unit("Age", scope.time_unit): map(rounding.recorded, rows["time"]),
                **({"Hours": map(rounding.exact, rows["hours"])} if "hours" in rows else {}),
                "Gain (90% interval)": tables.estimates(rows, "gain", "gain_lower", "gain_upper"),
                "Risk if left": tables.shares(rows["risk"].clip(1e-4, 0.999)),
                "Chance that the choice is right": tables.shares(rows["sure"].clip(1e-4, 0.999)),
            }
            shown = tables.readable("Unit", rows["unit"], columns)
            sections += [Section(title, more, tables=[shown])] * bool(len(rows))
        return [*sections, *_models(scope.parts)]
