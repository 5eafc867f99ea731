"""A machine's stops, and the jobs of a shutdown."""

from itertools import islice, takewhile

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayescbm.decide.machines.grouping import GroupReplacement
from bayescbm.decide.machines.policy import in_machines, planned_stops
from bayescbm.plots import style
from bayescbm.support import checks
from bayescbm.support.text import number

_MOST_STOPS, _MOST_JOBS = 40, 30


def stop_timeline(
    plan: GroupReplacement,
    units: pd.DataFrame | None = None,
    *,
    horizon: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a machine's planned stops and what is changed at each, were nothing to fail.

    Parameters
    ----------
    plan : GroupReplacement
        From `decide.group_replacement`.
    units : DataFrame, optional
        As for its `work_list`. The first machine is drawn. Left out, all parts are new.
    horizon : float, optional
        How far ahead. By default, until every part has been changed three times.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
    """
    if not isinstance(plan, GroupReplacement):
        raise TypeError("The timeline needs the result of decide.group_replacement.")
    parts, whose = plan.machine.tables.part_of, ""
    names, worn = np.array(list(plan.best), object)[parts], np.zeros(len(parts))
    if units is not None:
        table = in_machines(plan.machine, units)[0]
        own = table[table["machine"] == table["machine"].iloc[0]]
        parts, names, worn = parts[own["position"]], own["part"].to_numpy(), own["worn"].to_numpy()
        whose = f" of {own['machine'].iloc[0]}" * ("machine" in units)
    rule = plan.rule[:, parts]
    stops = list(islice(planned_stops(rule, worn), _MOST_STOPS))
    if horizon is None:
        often = np.cumsum([x for _, x in stops] or np.zeros((0, len(parts))), axis=0) >= 3
        enough = often[:, np.isfinite(rule.min(axis=0))].all(axis=1)
        horizon = stops[enough.argmax() if enough.any() else -1][0] if stops else plan.between_stops
    stops = list(takewhile(lambda x: x[0] <= checks.positive("horizon", horizon), stops))
    ax, rows = style.axes(ax), np.arange(len(names))
    ax.hlines(rows, 0, 1.04 * horizon, style.GREY, lw=1)
    for turn, (time, done) in enumerate(stops):
        ax.axvline(time, color=style.ORANGE, alpha=0.4, lw=5, label=None if turn else "A stop")
        label = None if turn else "Replaced"
        ax.plot(np.full(done.sum(), time), rows[done], "o", color=style.BLUE, ms=9, label=label)
    ax.set_yticks(rows, [style.literal(x) for x in names])
    ax.set(xlim=(-0.02 * horizon, 1.04 * horizon), ylim=(len(rows) + 0.2, -0.6))
    ax.grid(False)
    title = f"Planned stops{whose}, if nothing fails first" if stops else "No stop is planned"
    label = style.with_unit("Running time from now", plan.time_unit)
    return style.finish(ax, style.literal(title), label, "", loc="lower right", ncols=2)


def ranked_jobs(scope: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Plot the gain of each job of a shutdown, with a line under the last that is chosen.

    Parameters
    ----------
    scope : DataFrame
        From `decide.shutdown_scope`. Of many jobs, those nearest the line are drawn.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
    """
    if not isinstance(scope, pd.DataFrame) or not {"gain", "chosen"} <= set(scope):
        raise TypeError("This needs the table of decide.shutdown_scope.")
    jobs, taken = ranked(scope), int(scope["chosen"].sum())
    first = max(min(taken - _MOST_JOBS // 2, len(jobs) - _MOST_JOBS), 0)
    shown = jobs.iloc[first : first + _MOST_JOBS]
    new, ax, rows = ax is None, style.axes(ax), np.arange(len(shown))
    if new:
        ax.figure.set_figheight(max(style.SIZE[1], 1.2 + 0.22 * len(shown)))  # type: ignore[union-attr]
    for chosen, colour, label in ((True, style.BLUE, "Chosen"), (False, style.GREY, "Left")):
        if (own := (shown["chosen"] == chosen).to_numpy()).any():
            ax.barh(rows[own], shown["gain"][own], 0.7, color=colour, label=label)
    if (shown["gain_upper"] > shown["gain_lower"]).any():
        ends = shown["gain_lower"], shown["gain_upper"]
        ax.hlines(rows, *ends, style.INK, lw=1, label="90% interval")
    spent = (
        f", after {number(jobs['hours'].iloc[:taken].sum())} hours of jobs"
        if "hours" in jobs
        else ""
    )
    ax.axhline(taken - first - 0.5, color=style.RED, ls="--", label=f"The scope ends{spent}")
    ax.set_yticks(rows, [style.literal(x) for x in shown["unit"]])
    ax.set_ylim(len(shown) - 0.3, -0.7)
    return style.finish(
        ax,
        "The jobs, by their gain for each hour",
        "Gain from replacing now",
        "",
        loc="lower right",
    )


def ranked(scope: pd.DataFrame) -> pd.DataFrame:
    """Put the chosen jobs first, and order each part by the gain for each hour."""
    hours = scope["hours"].clip(lower=1e-9) if "hours" in scope else 1.0
    worth = (scope["gain"] / hours).where(scope["gain"] > 0, scope["gain"])
    return scope.iloc[np.lexsort((-worth, ~scope["chosen"]))]
