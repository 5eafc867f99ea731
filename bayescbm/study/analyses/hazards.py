"""The control limit on a unit's risk, for a proportional hazards model."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from bayescbm import decide, plots
from bayescbm.decide.hazards.control_limit import ControlLimit
from bayescbm.decide.hazards.policy import RiskModel, risk_model
from bayescbm.decide.history import comparison
from bayescbm.errors import silenced
from bayescbm.inference.fit import Fit
from bayescbm.report import tables
from bayescbm.report.brief import Brief, leeway
from bayescbm.report.sections import Section, life_section
from bayescbm.study.analyses.base import RUN_TO_FAILURE, PolicyAnalysis
from bayescbm.study.inputs import StudyInputs
from bayescbm.support import rounding
from bayescbm.support.labels import column_label
from bayescbm.support.text import number, span


class ControlLimitAnalysis(PolicyAnalysis[ControlLimit]):
    """A control limit. The units that are still `running` matter to the plant's own record."""

    running: list[str | int] | None = None

    def fits(self, fit: Fit) -> bool:
        return isinstance(fit.model, RiskModel)

    def brief(self, fit: Fit, plan: ControlLimit, study: StudyInputs) -> Brief:
        """Give the limit as a reading, and weigh it against running to failure and a fixed age."""
        by_age, unit = plan.by_age, plan.time_unit
        age = rounding.timed(by_age.setting("age"), unit)
        action, when = RUN_TO_FAILURE
        if "age" in plan.best:
            action = f"Replace each unit at age {age}. The readings do not pay."
            when = f"Once it reaches that age.{leeway('age', by_age.near_best, unit)}"
        elif math.isfinite(plan.best["limit"]):
            action, when = _rule(fit, plan)
        brief = Brief.against(plan, action, when, plan.at(limit=math.inf), "running to failure")
        if "age" in plan.best or math.isinf(by_age.best["age"]) or not _telling(plan):
            return brief
        rival = f"Replacing at age {age}, without readings, costs {plan.figure(by_age.expected)}."
        return replace(brief, saves=f"{brief.saves} {rival}")

    def explain(self, fit: Fit, plan: ControlLimit, study: StudyInputs) -> list[Section]:
        """Show the rule, how it compares, and whether the readings deserve to be believed."""
        text = "Mark a unit's latest reading at its age, and replace it once it is in the red zone."
        if len(plan.covariates) > 1:
            text += " The composite reading is the sum of each reading times its weight."
        if "age" in plan.best:
            text = (
                "The readings do not pay, so the plan ignores them. This is the best limit's chart."
            )
        chart = plots.warning_chart(fit, plan, study.tables.get("in_service"))
        why = (
            "Risk is the failure rate times the extra cost of a failure. A low limit wastes "
            "life, and a high one lets units fail. The band shows how much the data leaves open."
        )
        tracks, curves = risk_model(fit).tracks(fit.records), [plots.limit_curve(plan)]
        curves += [plots.risk_history(fit, plan)] if len(tracks.life) else []
        sections = [
            Section("When to replace a unit", [text], [chart], _chart_tables(fit, plan)),
            Section("Why this limit", [why], curves),
        ]
        if len(np.unique(tracks.life)) > 1:
            sections.append(self._against_history(fit, plan, study))
        if tracks.failing.any() and plan.covariates and fit.model.priors():
            sections.append(_readings(fit))
        return [*sections, life_section(fit, **self.options["new_unit"] or {})]

    def _against_history(self, fit: Fit, plan: ControlLimit, study: StudyInputs) -> Section:
        replay = decide.replay_limits(fit, study.costs)
        table = comparison(fit, study.costs, plan, replay, self.running)
        text = [
            "Rows that rest on the model look ahead to new units. Rows that rest on the records "
            "say what happened, or would have happened, to these ones.",
            replay.advice,
            *table.attrs["caveats"],
        ]
        figures = [plots.policies(table), plots.replayed_limits(replay)]
        columns = {"Plan": table["setting"], **tables.outcomes(table), "Rests on": table["basis"]}
        shown = [tables.readable("Policy", table.index, columns)]
        return Section("Against what the plant did", text, figures, shown, "policies", table)


def _telling(plan: ControlLimit) -> dict[str, float]:
    """Give the coefficients of the readings that move the risk."""
    return {name: x for name, x in plan.coefficients.items() if x}


def _levels(plan: ControlLimit, shares: list[float]) -> tuple[list[str], list[str]]:
    """Write some shares of the median life, and the reading at which to replace at each."""
    ages = [rounding.rounded(share * plan.by_age.median_life, math.inf) for share in shares]
    weights = list(_telling(plan).values())
    levels = plan.warning_level(ages) / (weights[0] if len(weights) == 1 else 1)
    return tables.figures(ages), tables.figures(levels)


def _rule(fit: Fit, plan: ControlLimit) -> tuple[str, str]:
    """Put a finite limit in terms of what is measured."""
    weights, unit = _telling(plan), plan.time_unit
    if not weights:
        due = plan.rule.due(plan.best["limit"], np.zeros(1), np.zeros(len(plan.covariates))).item()
        if math.isinf(due):
            return RUN_TO_FAILURE
        age = rounding.about(due, unit)
        return f"Replace each unit at age {age}.", "Once it reaches that age."
    (name, weight), *others = weights.items()
    reading = "the composite of its readings" if others else column_label(name, fit.notes)
    (young, old), (first, last) = _levels(plan, [0.25, 1.0])
    verb = "reaches" if others or weight > 0 else "falls to"
    ends = plan.warning_level(np.array([0.25, 1.0]) * plan.by_age.median_life)
    level = "the level for its age"
    if not others and abs(ends[0] - ends[1]) < 0.05 * abs(ends[1]):
        level = f"about {rounding.rough(ends.mean() / weight)}"
    action = f"Replace a unit when {reading} {verb} {level}."
    when = (
        f"The exact level is {first} at age {rounding.timed(young, unit)}, and {last} at {old}."
        " The chart below gives it for any age."
    )
    if math.isfinite(plan.inspection_interval):
        when = f"Take a reading every {span(plan.inspection_interval, unit)}. {when}"
    return action, when


def _chart_tables(fit: Fit, plan: ControlLimit) -> list[pd.DataFrame]:
    """Give the warning chart in figures, with the weights of a composite reading."""
    weights = {column_label(name, fit.notes): x for name, x in _telling(plan).items()}
    if not weights or math.isinf(plan.best["limit"]):
        return []
    ages, levels = _levels(plan, [0.25, 0.5, 1.0, 1.5])
    reading = next(iter(weights)) if len(weights) == 1 else "composite reading"
    age = tables.with_unit("Age", fit.time_unit)
    shown = [tables.readable(age, ages, {f"Replace at this {reading}": levels})]
    if len(weights) > 1:
        column = [number(x, 4) for x in weights.values()]
        shown.append(tables.readable("Reading", weights, {"Weight": column}))
    return shown


def _readings(fit: Fit) -> Section:
    from bayescbm.assess.covariates import compare_with_weibull, rank_covariates
    from bayescbm.assess.residuals import cox_snell

    with silenced():  # the text reports them
        scores = compare_with_weibull(fit)
    gain = scores["elpd"]["with readings"] - scores["elpd"]["age alone"]
    error = scores["difference_se"].max()
    verdict = "better" if gain > 2 * error else "worse" if gain < -2 * error else "no more surely"
    text = [
        f"The readings predict a unit that is left out {verdict} than age alone does: the gain in "
        f"log predictive density is {number(gain, 2)}, with a standard error of "
        f"{number(error, 2)}.",
        str(cox_snell(fit)),
    ]
    if scores["unreliable"].any():
        text[0] += " Some lives sway the fit so much that this figure is rough."
    figures = [plots.covariate_ranking(fit), plots.residuals(fit)]
    ranked = rank_covariates(fit)
    columns = {
        "Chance that it matters": tables.shares(ranked["chance"].clip(1e-4, 0.999)),
        "A usual step (one standard deviation)": tables.rough(ranked["spread"]),
        "Multiplies the failure rate by (90% interval)": tables.estimates(ranked, "hazard_ratio"),
    }
    names = [column_label(name, fit.notes) for name in ranked.index]
    shown = [tables.readable("Reading", names, columns)]
    return Section("Do the readings predict failure?", text, figures, shown, "covariates", ranked)
