"""From a fleet's readings to a work list, by an ensemble."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd
from pydantic import Field

from bayescbm import decide
from bayescbm.assess.ensemble import Ensemble
from bayescbm.assess.ensemble_fit import EnsembleFit
from bayescbm.caveats import Caveat, gathered
from bayescbm.data.readings import label_keys
from bayescbm.data.source import column_named
from bayescbm.data.time_units import AGES
from bayescbm.decide.decision import Advice
from bayescbm.decide.degradation.simulation import monitored
from bayescbm.decide.ensemble import joint_member
from bayescbm.errors import DataError
from bayescbm.inference.fit import Fit
from bayescbm.report import tables
from bayescbm.report.brief import Brief
from bayescbm.report.sections import Section, backtest_section
from bayescbm.report.work import due_now, soonest_first
from bayescbm.study.analyses.base import Analysis
from bayescbm.study.analyses.joint import signals_section
from bayescbm.study.inputs import StudyInputs
from bayescbm.study.objects import call
from bayescbm.study.running import running_units
from bayescbm.support import rounding
from bayescbm.support.text import counted, listed, percent

_PRINTED, _PAGE, _MOST_PLOTTED = 8, 4, 60
_COLUMNS = "unit action at age risk remaining_life remaining_lower remaining_upper flag"


def signal_model(study: StudyInputs) -> Ensemble:
    """Make the ensemble for a study's signals. With no threshold, it takes all unless told."""
    return call(Ensemble.for_signal, _signal_settings(study), study.file, "model")


def serviced_model(study: StudyInputs, of: str) -> dict[str, Any]:
    """Give the `model` table for a study's one signal, in units that are serviced."""
    settings = _signal_settings(study)
    if not isinstance(settings.get("measure"), str):
        raise DataError("Services are planned from one signal. Name it, as with --measure.")
    wear = {"family": "Wiener", "noise": "default", "effects": "lognormal"}
    return {"family": "Serviced", "of": of, "model": wear | settings}


def _signal_settings(study: StudyInputs) -> dict[str, Any]:
    settings = {key: x for key, x in (study.layout.model or {}).items() if key != "family"}
    if (readings := study.tables.get("readings")) is None:
        raise DataError(f"{study.file}: an ensemble needs 'data.readings'.")
    limited = "threshold" in {*settings, *readings}
    if not limited and "lives" not in study.tables:
        raise DataError(
            "Nothing says when a unit fails. Give the threshold, or the lives to learn it from."
        )
    if "measure" not in settings and limited:
        named = [settings.get("by", ""), *settings.get("covariates", ())]
        others = [*AGES, "unit", "failed", "threshold", "serviced"]
        others += [column_named(readings, x) for x in named]
        found = readings.select_dtypes("number").columns.difference(others)
        if len(found) != 1:
            there = (
                f"The readings have {listed(found)}"
                if len(found)
                else "No column of readings holds only numbers"
            )
            raise DataError(f"{there}. Name the measure to follow, as with --measure.")
        settings["measure"] = found[0]
    if (given := settings.get("measure")) is not None:
        given = given if isinstance(given, list | tuple) else [given]
        names = list(dict.fromkeys(column_named(readings, str(x)) for x in given))
        settings["measure"] = names[0] if len(names) == 1 else names
        if len(names) > 1 and limited:
            raise DataError("A threshold is for one measure. Name only that one, or leave it out.")
    return settings


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WorkList(Advice):
    """The table of `next_action`, soonest first, with the readings and the weights behind it."""

    work: pd.DataFrame
    readings: pd.DataFrame
    weights: pd.Series

    @property
    def advice(self) -> str:
        if not len(self.work):
            return "No unit is in service: each has failed, crossed the threshold or been removed."
        now = self.work["action"][self.work["at"] <= self.work["age"]]
        return (
            f"Of {counted(len(self.work), 'unit')} in service, replace {sum(now == 'replace')} "
            f"and inspect {sum(now == 'inspect')} now. First: {self._jobs(1)[0]}."
        )

    def facts(self) -> Mapping[str, str]:
        return {f"Weight of {name}": f"{x:.0%}" for name, x in self.weights.items()}

    def to_dict(self) -> dict[str, Any]:
        return {"work_list": self.work.to_dict("records"), "weights": self.weights.to_dict()}

    def __repr__(self) -> str:
        caveats = [f"Caution: {x}" for x in self.caveats]
        jobs = [f"  {job}" for job in self._jobs(_PRINTED)]
        jobs += [f"  and {len(self.work) - _PRINTED:,} more"] * (len(self.work) > _PRINTED)
        weights = ", ".join(f"{name} {x:.0%}" for name, x in self.weights.items())
        return "\n".join([self.advice, *jobs, f"Weights: {weights}.", *caveats])

    def _jobs(self, most: int) -> list[str]:
        jobs = []
        for job in self.work.head(most).to_dict("records"):
            wait, text = job["at"] - job["age"], f"{job['action']} {job['unit']}"
            if math.isinf(wait):
                text = f"run {job['unit']} to failure"
            elif wait > 0:
                text += (
                    f" in {rounding.wait(wait, self.time_unit)}, at a risk of "
                    f"{percent(job['risk'])}"
                )
            else:
                text += " now"
            text += f", for its {job['signal']}" if job.get("signal") else ""
            jobs.append(text + (f": {job['flag']}" if job["flag"] else ""))
        return jobs


class WorkListAnalysis(Analysis[EnsembleFit, WorkList]):
    """The options of `decide.next_action`."""

    max_risk: float | None = Field(default=None, gt=0, lt=1)
    ahead: dict[str, Any] | None = None

    def fits(self, fit: Fit) -> bool:
        return isinstance(fit, EnsembleFit)

    def decide(self, fit: EnsembleFit, study: StudyInputs) -> WorkList:
        """List the next action for each unit in service."""
        readings, caveats = running_units(fit)
        if "in_service" in study.tables:
            readings, caveats = study.tables["in_service"], []
        work = pd.DataFrame(columns=_COLUMNS.split())
        if len(readings):
            options = {"max_risk": self.max_risk, "ahead": self.ahead}
            work = decide.next_action(fit, readings, study.costs, **cast(Any, options))
            caveats += work.attrs["caveats"]
            work = soonest_first(work)
        if not study.costs.inspection:
            caveats.append(
                Caveat(
                    "assumption",
                    "Inspections were taken as free.",
                    "State their cost, and fewer are due.",
                )
            )
        return WorkList(
            work=work.reset_index(drop=True),
            readings=readings,
            weights=fit.weights,
            time_unit=fit.time_unit,
            caveats=gathered(caveats),
        )

    def brief(self, fit: EnsembleFit, plan: WorkList, study: StudyInputs) -> Brief:
        """Count the jobs, and say what is at stake and how well past failures were foreseen."""
        work, costs, unit = plan.work, study.costs, fit.time_unit
        sure = "Too few units have failed to test the forecasts against."
        if (test := fit.backtest) is not None:
            rows = test.predictions
            error = rounding.wait((rows["median"] - rows["truth"]).abs().median(), unit)
            sure = (
                f"Tried on {counted(rows['unit'].nunique(), 'failed unit')} that the models had "
                f"not seen, the forecast of life left was typically off by {error}, and its 90% "
                f"interval held {percent(test.coverage)} of the truths."
            )
        if not len(work):
            return Brief(plan.advice, "Nothing is due.", "Nothing, while no unit runs.", sure)
        wait = work["at"] - work["age"]
        now = work["action"][wait <= 0].value_counts()
        jobs = " and ".join(f"{action} {count:,}" for action, count in now.items())
        fleet = f"{counted(len(work), 'unit')} in service"
        action = f"Of {fleet}, {jobs} now." if jobs else f"None of the {fleet} needs work now."
        first = rounding.wait(work["remaining_life"].min(), unit)
        saves = (
            f"{rounding.exact(costs.failure_total - costs.preventive_total)} for each failure that "
            f"a planned replacement forestalls. Left alone, the unit nearest to failure has about "
            f"{first} to go."
        )
        if np.isfinite(wait).any():
            risk = percent(max(work["risk"][np.isfinite(wait)].max(), 1e-4))
            saves += f" Under the list, the highest risk of failing before a next job is {risk}."
        return Brief(action, due_now(work, unit), saves, sure)

    def work(self, fit: EnsembleFit, plan: WorkList, study: StudyInputs) -> pd.DataFrame | None:
        """Give the list, which is the decision itself."""
        return plan.work

    def explain(self, fit: EnsembleFit, plan: WorkList, study: StudyInputs) -> list[Section]:
        """Show each unit's forecast, and how the models earned their weights."""
        text = [
            "Each model was fitted to half of the units, and forecast the failures of the other "
            "half. Weibull goes by age alone. The score (CRPS) judges a whole forecast, with its "
            "spread, and lower is better."
        ]
        if (test := fit.backtest) is None:
            text = ["Too few units have failed to score the models, so they count equally."]
        scores = fit.scores()
        columns = {"Weight": [f"{x:.0%}" for x in scores["weight"]]}
        if test is not None:
            columns |= {
                tables.with_unit("Median error", fit.time_unit): tables.rough(
                    scores["median_error"]
                ),
                "Truths in the 90% interval": tables.shares(scores["coverage"]),
                tables.with_unit("Score", fit.time_unit): tables.rough(scores["crps"]),
            }
        names = scores.rename(index={"ensemble": "All, by weight"}).index
        shown = [tables.readable("Model", names, columns)]
        weights = Section("The models and their weights", text, tables=shown)
        signals = [signals_section(x)] if (x := joint_member(fit)) else []
        return [
            *_unit_pages(fit, plan),
            *signals,
            weights,
            *([backtest_section(test)] if test else []),
        ]


def _unit_pages(fit: EnsembleFit, plan: WorkList) -> list[Section]:
    from bayescbm.plots.worklist import unit_forecasts  # Matplotlib is slow to import

    work, readings, total = plan.work, plan.readings, len(plan.work)
    signals = cast(Ensemble, fit.model).signals
    if not total or (fit.signal is None and signals is None):
        return []
    if signals is None:
        model = monitored(signal := cast(Fit, fit.signal))
        readings, measure, limit = (
            model.with_conditions(signal, readings),
            model.measure,
            model.limit,
        )
    else:
        measure, limit = next(iter(signals.sources.values())), None
    own = readings.get("threshold") if measure != "threshold" else None
    limits = pd.Series(own, readings.index, dtype=float).fillna(
        math.nan if limit is None else limit
    )
    limits = limits.groupby(label_keys(readings["unit"])).first()
    shown = work["signal"].replace("", measure) if "signal" in work else measure
    work = work.assign(signal=shown)
    readings = readings.reindex(columns=["unit", "time", *work["signal"].unique()])
    figures = [
        unit_forecasts(work.iloc[at : at + _PAGE], readings, fit.notes, limits, fit.time_unit)
        for at in range(0, min(total, _MOST_PLOTTED), _PAGE)
    ]
    text = [f"These are the first {_MOST_PLOTTED} of {total:,} units."] * (total > _MOST_PLOTTED)
    return [Section("Each unit's readings and forecast", text, figures)]
