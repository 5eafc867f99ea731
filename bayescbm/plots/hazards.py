"""Readings as risk: the warning chart, the ranking of covariates, and the checks."""

import math
import textwrap
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator, NullFormatter
from scipy import stats

from bayescbm.data import service
from bayescbm.decide.hazards.control_limit import ControlLimit
from bayescbm.decide.hazards.policy import risk_model
from bayescbm.decide.hazards.replay import Replay
from bayescbm.inference.fit import Fit
from bayescbm.life.hazards.tracks import Tracks
from bayescbm.plots import style
from bayescbm.plots.decisions import cost_curve, objective_label
from bayescbm.support.text import number, per, percent

_MOST_TRACKS, _MOST_LABELS, _MOST_RANKED = 300, 12, 30


def warning_chart(
    fit: Fit,
    decision: ControlLimit,
    in_service: pd.DataFrame | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Plot each unit's composite reading against age, with the curve above which to replace it.

    Parameters
    ----------
    fit : Fit
        The fit of a `WeibullPHM`, whose histories are drawn.
    decision : ControlLimit
        From `decide.control_limit`.
    in_service : DataFrame, optional
        Readings of the units in service, as for `decide.next_action`. They are drawn on top.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
    """
    model = risk_model(fit)
    if not isinstance(decision, ControlLimit):
        raise TypeError("The chart needs the result of decide.control_limit(fit, costs).")
    ax, weights = style.axes(ax), decision.rule.hazard.coefficients
    tracks = model.tracks(fit.records)
    composite = tracks.readings @ weights
    _histories(ax, tracks, composite, composite)
    if in_service is not None:
        _in_service(ax, fit, service.in_service(in_service, fit.time_unit), weights)
    end = 1.05 * ax.dataLim.x1 if ax.dataLim.x1 > 0 else 2 * decision.by_age.median_life
    ages = np.linspace(0, end, 301)[1:]
    shown = [ax.dataLim.y0, ax.dataLim.y1] if ax.dataLim.x1 > 0 else [0.0]
    if limited := math.isfinite(decision.best["limit"]):
        level = decision.warning_level(ages)
        shown += [level[30], level[-1]]
    margin = 0.08 * (max(shown) - min(shown)) or 1.0
    bottom, top = min(shown) - margin, max(shown) + 2 * margin
    if limited:
        ax.plot(ages, level, color=style.RED, lw=2, label="Replace above this")
        ax.fill_between(ages, level.clip(max=top), top, color=style.RED, alpha=0.08, lw=0)
    ax.set(xlim=(0, end), ylim=(bottom, top))
    if len(weights) == 1 and (weight := float(weights[0])):
        to_reading, back = partial(np.multiply, 1 / weight), partial(np.multiply, weight)
        side = ax.secondary_yaxis("right", functions=(to_reading, back))
        side.set_ylabel(style.column(decision.covariates[0], fit.notes))
    title = "Warning chart" if limited else "Warning chart (no limit pays)"
    return style.finish(ax, title, style.with_unit("Age", fit.time_unit), "Composite reading")


def risk_history(fit: Fit, decision: ControlLimit, *, ax: Axes | None = None) -> Axes:
    """Plot the risk of each fitted unit as it aged, against the limit at which to replace.

    Parameters
    ----------
    fit, decision, ax
        As for `warning_chart`.

    Returns
    -------
    Axes
    """
    tracks = risk_model(fit).tracks(fit.records)
    if not isinstance(decision, ControlLimit):
        raise TypeError("The plot needs the result of decide.control_limit(fit, costs).")
    if not len(tracks.life):
        raise ValueError("This fit has no lives whose risk could be drawn.")
    # At age 0 the risk is 0 or infinite, so a first spell opens at its height a little later.
    opening, closing = (
        np.exp(decision.rule.log_risk(ages, tracks.readings).clip(-600, 600))
        for ages in (np.maximum(tracks.start, 0.1 * tracks.end), tracks.end)
    )
    ax, limit = style.axes(ax), decision.best["limit"]
    ax.set_yscale("log")
    _histories(ax, tracks, opening, closing)
    heights = [*opening, *closing]
    if math.isfinite(limit):
        ax.axhline(limit, color=style.RED, lw=2, label="Replace above this")
        heights.append(limit)
    ax.set(xlim=(0, 1.05 * tracks.end.max()), ylim=(min(heights) / 2, 2 * max(heights)))
    ax.yaxis.set_major_formatter(lambda value, _: number(value))
    ax.yaxis.set_minor_formatter(NullFormatter())
    age, risk = style.with_unit("Age", fit.time_unit), style.literal(f"Risk {per(fit.time_unit)}")
    return style.finish(ax, "The risk of each unit as it aged", age, risk)


def _histories(ax: Axes, tracks: Tracks, opening: np.ndarray, closing: np.ndarray) -> None:
    """Draw each life as a line, from the heights at which its spells open and close."""
    if not len(tracks.life):
        return
    corners = np.column_stack([tracks.start, opening, tracks.end, closing]).reshape(-1, 2)
    lines = np.split(corners, 2 * np.flatnonzero(tracks.first)[1:])
    step = -(-len(lines) // _MOST_TRACKS)
    faint = 0.8 if len(lines) < 30 else 0.3
    ax.add_collection(LineCollection(lines[::step], colors=style.GREY, lw=1, alpha=faint))
    ends = np.array([line[-1] for line in lines[::step]])
    failed = tracks.failing[tracks.last][::step]
    for rows, mark, label in ((failed, "x", "Failed"), (~failed, "o", "Removed or running")):
        if rows.any():
            ax.plot(*ends[rows].T, mark, color=style.INK, mfc="none", ms=5, label=label)


def _in_service(ax: Axes, fit: Fit, table: pd.DataFrame, weights: np.ndarray) -> None:
    model = risk_model(fit)
    units, values, _ = model.present_state(fit, table)
    age, composite = units["time"].to_numpy(), values @ weights
    ax.plot(age, composite, "o", color=style.BLUE, ms=6, label="In service", zorder=4)
    for at in np.argsort(-composite)[:_MOST_LABELS]:
        name, point = units["unit"].iloc[at], (age[at], composite[at])
        lot = f" ({units['count'].iloc[at]} units)" if "count" in units else ""
        ax.annotate(
            style.literal(f"{name}{lot}"), point, (5, 4), textcoords="offset points", size=8
        )
        if "unit" in table:
            rows = table[table["unit"] == name].sort_values("time")
            known = rows.reindex(columns=list(model.covariates)).astype(float).ffill()
            known = known.fillna(pd.Series(values[at], known.columns).where(known.isna().all()))
            track = known.to_numpy() @ weights
            ax.step(rows["time"].astype(float), track, where="post", color=style.BLUE, lw=1.3)


def covariate_ranking(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Plot each covariate's effect on the hazard, in the order of `bayescbm.rank_covariates`.

    Parameters
    ----------
    fit : Fit
        The fit of a `WeibullPHM`.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
    """
    from bayescbm.assess.covariates import rank_covariates  # PyMC is slow to import

    table = rank_covariates(fit).head(_MOST_RANKED)
    ax, rows = style.axes(ax), np.arange(len(table))
    ax.axvline(1, color=style.GREY, lw=1)
    labels = [textwrap.fill(style.column(name, fit.notes), 16) for name in table.index]
    style.interval_rows(ax, table, "hazard_ratio", table["chance"] >= 0.8, labels)
    ax.set(xscale="log", ylim=(len(table) - 0.5, -0.5))
    side = ax.secondary_yaxis("right")
    side.set_ticks(rows, [percent(chance) for chance in table["chance"].clip(1e-4, 0.999)])
    side.set_ylabel("Chance that it matters")
    style.readable_log_ticks(ax)
    label = "Hazard ratio for one standard deviation"
    return style.finish(ax, "Which readings predict failure", label, "")


def residuals(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Plot the Cox-Snell residuals' own cumulative hazard, which should follow the diagonal.

    Lives that did not fail count while they were at risk, and are marked along the bottom.

    Parameters
    ----------
    fit : Fit
        The fit of a `WeibullPHM`.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
    """
    from bayescbm.assess.residuals import cox_snell  # PyMC is slow to import

    check = cox_snell(fit)
    ax, curve, table = style.axes(ax), check.curve, check.residuals
    survival = curve["survival"].to_numpy()
    height = -np.log((np.append(1.0, survival[:-1]) + survival) / 2)
    end = 1.1 * max(curve["residual"].max(), height.max())
    # Under the model, the estimate's variance grows by 1 / (units at risk) for each unit of x.
    x = np.linspace(0, table["residual"].max(), 201)
    ordered = table.sort_values("residual")
    gone = np.append(0, ordered["count"].cumsum())[np.searchsorted(ordered["residual"], x[1:])]
    variance = np.cumsum(np.diff(x) / np.maximum(table["count"].sum() - gone, 1))
    low, high = stats.gamma.interval(0.9, x[1:] ** 2 / variance + 0.5, scale=variance / x[1:])
    ax.fill_between(x[1:], low, high, color=style.BLUE, alpha=0.15, lw=0, label="Usual 90% range")
    ax.axline((0, 0), slope=1, color=style.BLUE, label="A perfect fit")
    size = 4.5 if len(curve) < 200 else 2
    ax.plot(curve["residual"], height, "o", color=style.INK, ms=size, label="Failures")
    if (censored := table["residual"][~table["failed"]]).size:
        foot = np.full(censored.size, 0.015 * end)
        ax.plot(censored, foot, "|", color=style.GREY, label="Removed or running")
    ax.set(xlim=(0, end), ylim=(0, end))
    title = f"Cox-Snell residuals (p = {number(check.p_value, 2)})"
    return style.finish(ax, title, "Residual", "Cumulative hazard of the residuals")


def replayed_limits(replay: Replay, *, ax: Axes | None = None) -> Axes:
    """Plot what each limit would have cost on the records, and the figure with lives left out.

    Parameters
    ----------
    replay : Replay
        From `decide.replay_limits`.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
    """
    ax, cost = style.axes(ax), replay.table["cost"]
    finite = cost[np.isfinite(cost.index)]
    ax.plot(finite.index, finite, ".-", color=style.BLUE, label="In sample")
    ax.axhline(replay.left_out, color=style.ORANGE, label="Each life left out of the choice")
    if len(finite) < len(cost):
        ax.axhline(cost.iloc[-1], color=style.GREY, ls="--", label="No limit")
    if math.isfinite(replay.best["limit"]):
        ax.plot(
            replay.best["limit"], replay.in_sample, "o", color=style.RED, label="Best in sample"
        )
    ax.set(xscale="log", ylim=(0, 1.5 * max(replay.left_out, cost.iloc[-1])))
    ax.yaxis.set_major_locator(MaxNLocator(6))
    style.readable_log_ticks(ax)
    label = style.literal(f"Limit on the risk, {per(replay.time_unit)}")
    return style.finish(
        ax, "Limits replayed on the records", label, objective_label("cost", replay.time_unit)
    )


def limit_curve(decision: ControlLimit, *, ax: Axes | None = None) -> Axes:
    """Plot the cost rate and its band against the limit, beside the plans that need no readings.

    Parameters
    ----------
    decision : ControlLimit
        From `decide.control_limit`.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
    """
    ax = style.axes(ax)
    ax.axhline(decision.run_to_failure, color=style.GREY, ls="--", label="Run to failure")
    if math.isfinite(decision.by_age.best["age"]):
        ax.axhline(decision.by_age.expected, color=style.ORANGE, ls=":", label="Best age alone")
    cost_curve(decision, ax=ax)
    # Low limits cost without bound, and high ones all run to failure: frame what lies between.
    mean = decision.band()["mean"].iloc[:-1]
    start = mean.index[min(np.argmax(mean < ax.get_ylim()[1]), len(mean) - 2)]
    biting = mean.index[(mean / mean.iloc[-1] - 1).abs() > 0.01]
    ax.set(xscale="log", xlim=(start / 1.2, 1.5 * max([start, *biting])))
    style.readable_log_ticks(ax)
    ax.set_xlabel(style.literal(f"Limit on the risk, {per(decision.time_unit)}"))
    return ax
