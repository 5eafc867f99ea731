"""The objective against the option chosen."""

import math
import textwrap

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from bayescbm.decide.decision import Decision
from bayescbm.decide.time_plan import TimePlan
from bayescbm.plots import style
from bayescbm.support import rounding
from bayescbm.support.text import per, percent


def cost_curve(decision: Decision, *, ax: Axes | None = None) -> Axes:
    """Plot the objective and its band against a decision's one option.

    Parameters
    ----------
    decision : Decision
        From `age_replacement`, or any other decision with one option.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
    """
    options = {name: x for name, x in decision.best.items() if name in decision.surface.dims}
    if len(options) != 1:
        raise ValueError(f"A curve needs one option, and this decision has {len(decision.best)}.")
    ((option, best),) = options.items()
    ax = style.axes(ax)
    if isinstance(decision, TimePlan):
        x, draws, label = _time_curve(ax, decision)
        label, chosen = style.with_unit(label, decision.time_unit), decision.time_unit
    else:
        searched = decision.surface.transpose(..., option)
        searched = searched.isel({option: np.isfinite(searched[option].to_numpy())})
        x, draws = searched[option].to_numpy(), searched.to_numpy()
        label, chosen = option.replace("_", " ").capitalize(), None
        if x.min() > 0 and x.max() / x.min() > 100:
            ax.set(xscale="log", xlim=(x.min(), x.max()))
            style.readable_log_ticks(ax)
    style.band(ax, x, draws, "Posterior mean")
    if math.isfinite(best):
        text = style.literal(f"Best: {rounding.timed(decision.setting(option), chosen)}")
        ax.plot(
            best, float(decision.at(**options).mean()), "o", color=style.RED, label=text, zorder=4
        )
    # The curve runs off to infinity at one end: frame the part where the choice is made.
    loss = (draws if decision.objective == "cost" else 1 - draws).reshape(-1, x.size)
    top = 1.15 * max(np.quantile(loss[:, -1], 0.95), 1.5 * loss.mean(axis=0).min())
    if decision.objective == "cost":
        ax.set_ylim(0, top)
    else:
        ax.set_ylim(max(1 - top, 0), 1)
        ax.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    title = f"{decision.objective.capitalize()} against {option.replace('_', ' ')}"
    outcome = objective_label(decision.objective, decision.time_unit)
    return style.finish(ax, title, label, outcome, ncols=2)


def objective_label(objective: str, time_unit: str | None) -> str:
    """Label an axis of a decision's objective."""
    return style.literal(f"Cost {per(time_unit)}") if objective == "cost" else "Availability"


def _time_curve(ax: Axes, plan: TimePlan) -> tuple[np.ndarray, np.ndarray, str]:
    (label, end, levels), (early, late) = plan.chart(), plan.near_best
    if math.isfinite(plan.best[plan.option]) and early < late:
        ax.axvspan(early, min(late, end), color=style.GREEN, alpha=0.12, lw=0, label="Within 1%")
    for name, level in levels.items():
        ax.axhline(level, color=style.GREY, ls="--", label=name)
    ax.set_xlim(0, end)
    values = np.linspace(0, end, 161)[1:]
    return values, plan.at(**{plan.option: values}).to_numpy(), label


def policies(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Plot policies side by side, each with its interval.

    Parameters
    ----------
    table : DataFrame
        From one of the ``decide.compare_*`` functions: a row for each policy, with `expected`,
        `lower` and `upper`. Its `attrs` may name the `objective` and the `time_unit`. A
        `chance_best` and a `price` are shown beside each name.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
    """
    ax = style.axes(ax)
    objective, rows = table.attrs.get("objective", "cost"), np.arange(len(table))
    best = table["expected"].argmin() if objective == "cost" else table["expected"].argmax()
    labels = [textwrap.fill(style.literal(name), 26) for name in table.index]
    if "chance_best" in table:
        scale, unit = (1, "") if objective == "cost" else (100, " points")
        for row, (chance, price) in enumerate(table[["chance_best", "price"]].to_numpy()):
            paid = f", price {rounding.rough(scale * price)}{unit}" if price else ""
            labels[row] += f"\n{percent(chance)} chance best{paid}"
        best = table["price"].argmin()
    style.interval_rows(ax, table, "expected", rows == best, labels)
    for row, (value, *ends) in enumerate(table[["expected", "lower", "upper"]].to_numpy(float)):
        text = rounding.outcome(objective, value, *ends).partition(" ")[0]
        ax.annotate(text, (value, row), (0, 7), textcoords="offset points", ha="center", size=9)
    ax.set_ylim(len(table) - 0.5, -0.6)
    ax.margins(x=0.08)
    if objective != "cost":
        ax.xaxis.set_major_formatter(ticker.PercentFormatter(1))
    label = objective_label(objective, table.attrs.get("time_unit"))
    return style.finish(
        ax, f"Policies, with {table.attrs.get('mass', 0.9):.0%} intervals", label, ""
    )
