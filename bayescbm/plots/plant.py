"""A simulated plant."""

from typing import Literal

import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes

from bayescbm.fleet.plant.simulation import MEASURES, Simulation
from bayescbm.plots import style
from bayescbm.support import checks

EVENT_KINDS = {
    "failure": ("Unforeseen failure", style.RED),
    "scheduled": ("Foreseen failure", style.ORANGE),
    "time": ("By age", style.BLUE),
    "service": ("Service", style.SERIES[5]),
    "condition": ("On condition", style.GREEN),
    "design_out": ("Redesign", style.PURPLE),
    "inspection": ("Inspection", style.GREY),
}
_TOTALS = {"hours": "Hours down", "cost": "Maintenance cost", "events": "Replacements"}


def run_chart(run: Simulation, measure: str = "production", *, ax: Axes | None = None) -> Axes:
    """Plot a measure day by day: one replication, over the mean and 90% band of all.

    Parameters
    ----------
    run : Simulation
        From `fleet.simulate`.
    measure : str
        One of its measures, such as "production", "cost" or "downtime".
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
    """
    checks.one_of("measure", measure, MEASURES)
    ax, values, days = style.axes(ax), run.days[measure].to_numpy(), run.days.indexes["day"]
    ax.plot(days, values[0], ".", color=style.GREY, ms=2, alpha=0.7, label="One simulated history")
    style.band(ax, days, values, "Mean")
    for day in {phase.start for phases in run.phases.values() for phase in phases[1:]}:
        ax.axvline(days[int(day)], color=style.INK, lw=0.8, ls="--")
    if dated := isinstance(days, pd.DatetimeIndex):
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    ax.margins(x=0)
    return style.finish(ax, "Run chart", "" if dated else "Day", f"{MEASURES[measure]} per day")


def production_histogram(run: Simulation, *, ax: Axes | None = None) -> Axes:
    """Plot how daily production is spread, with and without downtime. See `run_chart`."""
    ax, actual = style.axes(ax), run.days["production"].to_numpy().ravel()
    possible = actual + run.days["lost_production"].to_numpy().ravel()
    if not possible.any():
        raise ValueError("This plant has no production. State it in Plant(production=...).")
    low, high = np.quantile(actual, 0.001), float(possible.max())
    edges = np.linspace(min(low, 0.95 * high), 1.005 * high, 60)
    shares = [np.histogram(x, edges)[0] / x.size for x in (actual, possible)]
    ax.stairs(shares[0], edges, fill=True, color=style.BLUE, alpha=0.6, label="Actual")
    ax.stairs(shares[1], edges, color=style.INK, label="With no downtime")
    ax.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    return style.finish(ax, "Daily production", "Production per day", "Share of days")


def maintenance_mix(
    run: Simulation, by: Literal["hours", "cost", "events"] = "hours", *, ax: Axes | None = None
) -> Axes:
    """Plot each component's hours, cost or events by kind, with the sum's 90% interval.

    Parameters
    ----------
    run, ax
        As for `run_chart`.
    by : {"hours", "cost", "events"}
        Events are replacements and services: inspections are left out.

    Returns
    -------
    Axes
    """
    checks.one_of("by", by, tuple(_TOTALS))
    ax, means, whole = style.axes(ax), run.mix[by].mean("replication"), run.by_component()[by]
    rows, left = np.arange(len(whole)), np.zeros(len(whole))
    for kind, (label, colour) in EVENT_KINDS.items():
        part = means.sel(kind=kind).to_numpy()
        if part.any() and (by, kind) != ("events", "inspection"):
            ax.barh(rows, part, 0.7, left, color=colour, label=label)
            left += part
    ax.hlines(rows, whole["lower"], whole["upper"], color=style.INK, label="90% interval")
    ax.set_yticks(rows, [style.literal(str(name)[:30]) for name in whole.index])
    ax.invert_yaxis()
    ax.xaxis.set_major_locator(ticker.MaxNLocator(3))
    style.finish(ax, f"The mix by {by}", f"{_TOTALS[by]} over {run.days.sizes['day']:,} days", "")
    ax.legend(fontsize=9, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax
