"""The parts of a report that do not depend on the decision."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayescbm import plots
from bayescbm.assess.backtest import Backtest, Measured
from bayescbm.caveats import Caveat, gathered
from bayescbm.data.account import summary as summary_of
from bayescbm.data.lives import bounds
from bayescbm.data.source import Source
from bayescbm.decide.costs import Costs
from bayescbm.decide.decision import Advice, Decision
from bayescbm.decide.hazards.policy import RiskModel
from bayescbm.decide.joint.policy import Joint
from bayescbm.decide.units import pooled_by, stresses
from bayescbm.inference import experts
from bayescbm.inference.fit import Fit
from bayescbm.inference.history import Changes
from bayescbm.report import tables
from bayescbm.support import rounding
from bayescbm.support.labels import capitalised, column_label, parameter_label
from bayescbm.support.text import per, percent
from bayescbm.support.unshown import unshown

if TYPE_CHECKING:  # both are slow to import
    from matplotlib.axes import Axes

    from bayescbm.decide.information import InformationValue

_MOST_PRIOR_PLOTS = 8
_MOST_HISTORY_PLOTS = 2
_HARMLESS_REGRET = 0.02
_HOLDS = "The advice holds under weaker and stronger prior beliefs."
_COSTS = {
    "preventive": "planned work",
    "failure": "a failure",
    "inspection": "an inspection",
    "preventive_duration": "time that planned work takes",
    "failure_duration": "time that a failure takes",
    "downtime_cost": "a unit of downtime",
}
_READ_AS = {
    "unit": "the unit's name",
    "time": "age",
    "failed": "whether it failed",
    "entry": "age when first seen",
    "lower": "age when last seen working",
    "upper": "age when found failed",
    "count": "number of units",
    "last_inspection": "age at the last inspection",
}


@dataclass(frozen=True)
class Section:
    """A heading with paragraphs, plots and tables.

    Its tables are text, for reading. `export` names a CSV file for the unrounded `exported` table.
    """

    title: str
    text: Sequence[str] = ()
    plots: Sequence["Axes"] = ()
    tables: Sequence[pd.DataFrame] = ()
    export: str | None = None
    exported: pd.DataFrame | None = None
    page: bool = False  # whether it is printed on a page of its own, and listed under the opening


def said_once(parts: Sequence[Section], shown: Sequence[str]) -> list[Section]:
    """Leave out of each section the caveats that are `shown` above it, or in an earlier one."""
    said, kept = gathered(shown), []
    for part in parts:
        text = []
        for paragraph in part.text:
            if isinstance(paragraph, Caveat):
                before, said = said, gathered(said, [paragraph])
                if said == before:
                    continue
            text.append(paragraph)
        kept.append(replace(part, text=text))
    return kept


def life_section(fit: Fit, **options: Any) -> Section:
    """Show the life of a new unit against the records."""
    life = fit.thin(1000).life(**options).thin(1000)
    points = life.quantile([0.1, 0.5, 0.9]).to_numpy().reshape(-1, 3)
    ages = np.quantile(points, [0.5, 0.05, 0.95], axis=0, method="nearest").T
    label = f"By age{f', {fit.time_unit}' if fit.time_unit else ''} (90% interval)"
    table = tables.readable(
        "Share failed", ["10%", "50%", "90%"], {label: [rounding.estimate(*x) for x in ages]}
    )
    from bayescbm.plots.lifetime import life_plots  # Matplotlib is slow to import

    rows = fit.model.seen_lives(fit.records, **options)
    text = ["The closer the records lie to the fitted curve, the better the model describes them."]
    seen = rows is not None and rows.weight.any()
    return Section("How long units last", text * bool(seen), life_plots(life, rows), [table])


def figures_section(decision: Advice) -> Section:
    """Give the advice as the library words it, with the figures behind it."""
    facts = decision.facts()
    table = tables.readable("Figure", facts, {"Value": facts.values()})
    return Section("The advice in figures", [decision.advice], tables=[table])


def costs_section(
    plan: Decision, ends: tuple[float, float], worth: dict[str, float]
) -> list[Section]:
    """Say how far the cost of a failure may be out, and whether to learn the life or the costs."""
    text, (low, high) = [], map(rounding.rough, np.nan_to_num(ends, posinf=0))
    if not math.isnan(ends[0]):
        span = f"from {low} to {high}" if ends[0] else f"up to {high}"
        if math.isinf(ends[1]):
            span = f"from {low} upward" if ends[0] else "at all"
        text.append(f"This plan stays within 1% of the best for any cost of a failure {span}.")
    if plan.recipe and plan.recipe.costs.uncertain and not math.isnan(worth["costs"]):
        life, costs = (
            f"{rounding.rough(worth[x])} {per(plan.time_unit)}" for x in ("life", "costs")
        )
        more = (
            "costs than about the life"
            if worth["costs"] > worth["life"]
            else "life than about the costs"
        )
        verdict = f"It would pay more to learn about the {more}."
        if max(worth.values()) < 1e-6 * plan.expected:
            verdict = "Neither more data nor surer costs would change the plan."
        text.append(
            f"{verdict} Knowing the life for certain would save {life} for each unit, and knowing "
            f"the costs {costs}. The intervals and chances in this report allow for both doubts."
        )
    return [Section("If the costs are wrong", text)] if text else []


def changes_section(fit: Fit, changes: Changes) -> Section:
    """Say what an update added, and how the beliefs and the advice moved."""
    names, shown = changes.parameters.index, []
    figures = [plots.belief_history(fit, name) for name in names[:_MOST_HISTORY_PLOTS]]
    if len(names):
        columns = {capitalised(str(x)): column for x, column in changes.table().items()}
        shown.append(tables.readable("Parameter", _labels(fit, names), columns))
    return Section("What changed", changes.sentences(), figures, shown)


def sensitivity(
    fit: Fit, decision: Decision, decide: Callable[[Fit], Decision]
) -> tuple[bool, Section]:
    """Tell whether the advice holds under other priors. The section opens with that verdict."""
    with unshown():
        table = fit.sensitivity(lambda other: decision if other is fit else decide(other))
    by_cost = decision.objective == "cost"
    regrets = table["regret"] / (table["expected"] if by_cost else 1 - table["expected"]).abs()
    worst, what = float(regrets.fillna(0).max()), "cost" if by_cost else "downtime"
    verdict, holds = _HOLDS, worst < _HARMLESS_REGRET and not table["regret"].isna().any()
    if worst >= _HARMLESS_REGRET:
        verdict = (
            f"Prior beliefs matter: under others, this plan adds {percent(worst)} to the {what}."
        )
    elif not holds:
        verdict = "Prior beliefs matter: under others, another kind of plan is best."
    rows = {
        capitalised(name.replace("_", " ").replace("periods", "number of intervals")): tables.rough(
            table[name]
        )
        for name in table
        if name.startswith("best ")
    }
    rows[f"Cost {per(decision.time_unit)}" if by_cost else "Availability"] = [
        decision.figure(x) for x in table["expected"]
    ]
    rows["Regret"] = ["" if np.isnan(x) else percent(x) for x in regrets]
    for name in fit.model.priors():
        width = np.ptp(np.quantile(fit.posterior[fit.model.variable(name)], [0.05, 0.95]))
        rows[parameter_label(name, fit.notes)] = tables.figures(table[f"median {name}"], width)
    rows["Sampler checks passed"] = ["yes" if x else "no" for x in table["checks passed"]]
    columns = dict(
        zip(map(capitalised, table.index), zip(*rows.values(), strict=True), strict=True)
    )
    text = (
        "The analysis was repeated with every prior twice as wide (weaker), and half as wide "
        f"(stronger). Regret is what following the advice above would add to the {what}, were "
        "that prior right. Each parameter is shown by its median."
    )
    shown = tables.readable("Priors", rows, columns)
    if not table["checks passed"].all():
        text += " A column that failed the sampler's checks is only a rough guide."
    return holds, Section("How much the priors matter", [verdict, text], tables=[shown])


def data_section(fit: Fit, files: Mapping[str, pd.DataFrame], costs: Costs | None) -> Section:
    """Say what went in, and how each file was read."""
    text, shown = [f"The fit rests on {fit.records}."], []
    rows = bounds(fit.records.lives) if stresses(fit) else fit.model.seen_lives(fit.records)
    if rows is not None and rows.weight.any():
        exact = rows.lower == rows.upper
        kinds = {
            "Failed at a known age": exact,
            "Found failed": rows.failed & ~exact,
            "Removed or still running": ~rows.failed,
            "Of all these, first seen after some service": rows.entry > 0,
        }
        kinds = {kind: at for kind, at in kinds.items() if at.any()}
        columns = {
            "Units": [f"{rows.weight[at].sum():,.0f}" for at in kinds.values()],
            "Youngest": [rounding.recorded(rows.time[at].min()) for at in kinds.values()],
            "Oldest": [rounding.recorded(rows.time[at].max()) for at in kinds.values()],
        }
        shown.append(tables.readable("Lives", kinds, columns))
    used = named_by_the_model(fit)
    for table in files.values():
        if source := Source.of(table):
            text += [
                summary_of(table, source),
                *(f"{source.file}: {x}" for x in source.all_notes(used)),
            ]
            headers, names = source.account().to_numpy().T
            meanings = [
                used.get(header) or used.get(x) or _READ_AS.get(x) or x
                for header, x in zip(headers, names, strict=True)
            ]
            shown.append(
                tables.readable(f"Column of {source.file}", headers, {"Read as": meanings})
            )
    if costs is not None:
        given = {_COSTS.get(name, name): x for name, x in asdict(costs).items() if x}
        shown += [tables.stated("Costs", given)] if given else []
    return Section("Data", text, tables=shown)


def checks_section(found: pd.DataFrame) -> Section:
    """Show each check of the model against its data."""
    text = [
        f"Passed: {finding}" if ok else f"FAILED ({check}): the cause is given with the advice."
        for check, ok, finding in found.itertuples()
    ]
    return Section("Does the model fit the data?", text or ["There is too little data to tell."])


def model_section(fit: Fit, title: str = "The model: priors and estimates") -> Section:
    """Show the priors, the posterior and the sampler's checks."""
    summary, priors = fit.summary(), fit.priors()
    names = [] if fit.records.empty else list(fit.model.priors())[:_MOST_PRIOR_PLOTS]
    beliefs = {"Prior": "prior", "Its 90% interval": "90% interval", "Origin": "origin"}
    shown = [
        tables.readable(
            "Parameter", _labels(fit, priors.index), {x: priors[y] for x, y in beliefs.items()}
        )
    ]
    if (summary := summary[summary["sd"] > 0]).size:
        columns = {
            "Median (90% interval)": tables.estimates(summary, "median"),
            "Effective draws": tables.rough(summary["ess"]),
            "R-hat": ["" if np.isnan(x) else f"{x:.3f}" for x in summary["rhat"]],
        }
        shown.append(tables.readable("Parameter", _labels(fit, summary.index), columns))
    family = type(fit.model).__name__
    text = f"The model's family is {family}. {fit.diagnostics} The seed was {fit.seed}."
    said = [text, *experts.in_words(fit.model, fit.posterior)]
    return Section(title, said, [plots.prior_posterior(fit, name) for name in names], shown)


def named_by_the_model(fit: Fit) -> dict[str | None, str]:
    """Say what the model makes of the columns that it names, which a reader only keeps."""
    names = list(fit.model.covariates) if isinstance(fit.model, RiskModel) else []
    names += [fit.model.measure] if isinstance(fit.model, Measured) else []
    names += [*fit.model.measures] if isinstance(fit.model, Joint) else []
    names += getattr(getattr(fit.model, "signals", None), "sources", {}).values()
    used: dict[str | None, str] = {x: f"a reading: {column_label(x, fit.notes)}" for x in names}
    used |= dict.fromkeys(stresses(fit), "a stress")
    signal = getattr(fit, "signal", None) or fit
    used = dict.fromkeys(getattr(signal.model, "columns", ())[2:], "a condition") | used
    return used | {pooled_by(fit): "the group", "ending": "whether it is still in service"}


def _labels(fit: Fit, names: pd.Index) -> list[str]:
    return [parameter_label(name, fit.notes) for name in names]


def comparison_section(table: pd.DataFrame) -> Section:
    """Show the policies side by side, with their caveats."""
    text = (
        "Each policy is at its best settings. Its price is what it is expected to lose against the "
        "best of them, with a 90% interval: a more convenient policy may be worth that much."
    )
    caveats = gathered(table.attrs["caveats"])
    prices = table[["price", "price_lower", "price_upper"]]
    label = f"Price {per(table.attrs['time_unit'])}"
    if table.attrs["objective"] != "cost":
        prices, label = 100 * prices, "Price in percentage points"
    columns = {
        "Plan": table["plan"],
        **tables.outcomes(table),
        "Chance that it is best": tables.shares(table["chance_best"]),
        f"{label} (90% interval)": tables.estimates(prices, *prices.columns),
    }
    readable = tables.readable("Policy", table.index, columns)
    figures = [plots.policies(table)]
    return Section("Other policies", [text, *caveats], figures, [readable], "comparison", table)


def information_section(information: "InformationValue") -> Section:
    """Show what the trial, and others of other sizes, would be worth."""
    text = (
        "A trial pays only if that saving, over all units and the time for which the decision will "
        "stand, is more than the trial costs."
    )
    caveats = gathered(information.caveats)
    table = information.by_size()
    return Section(
        "Is more data worth having?",
        [information.advice, text, *caveats],
        [plots.information_curve(information, table)],
        export="information",
        exported=table,
    )


def backtest_section(test: Backtest, text: Sequence[str] = ()) -> Section:
    """Show the errors of a backtest, by the share of life at which each forecast was made."""
    scores, unit = test.scores, test.time_unit
    columns = {
        "Units": map(str, scores["units"]),
        tables.with_unit("Median error", unit): tables.rough(scores["median_error"]),
        tables.with_unit("Too hopeful by", unit): tables.rough(scores["bias"]),
        f"Truths in the {test.mass:.0%} interval": tables.shares(scores["coverage"]),
        f"Forecasts within {test.alpha:.0%}": tables.shares(scores["alpha_lambda"]),
    }
    used = [f"{share} of life" for share in tables.shares(scores.index)]
    shown, figures = [tables.readable("Forecast at", used, columns)], [plots.backtest_errors(test)]
    return Section(
        "How well it predicts", [*text, *test.caveats], figures, shown, "backtest", scores
    )
