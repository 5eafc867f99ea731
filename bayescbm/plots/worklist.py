"""The units of a work list, each with its readings and its forecast."""

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.layout_engine import TightLayoutEngine

from bayescbm.data.readings import label_keys
from bayescbm.plots import style

_COLUMNS = 2


def unit_forecasts(
    work: pd.DataFrame,
    readings: pd.DataFrame,
    notes: Mapping[str, Any],
    limits: pd.Series,
    time_unit: str | None,
) -> Axes:
    """Draw the `signal` of each row of a work list, and give the first. `limits` go by unit."""
    rows, keys = math.ceil(len(work) / _COLUMNS), label_keys(readings["unit"])
    height = 0.9 + 1.6 * rows
    # This takes half the time of the constrained layout, but must be told of the legend's room.
    layout = TightLayoutEngine(pad=0.4, h_pad=1, w_pad=1, rect=(0, 0, 1, 1 - 0.3 / height))
    figure = plt.figure(figsize=(5.8, height), layout=layout)
    for at, (key, job) in enumerate(
        zip(label_keys(work["unit"]), work.to_dict("records"), strict=True)
    ):
        ax = style.axes(figure.add_subplot(rows, _COLUMNS, at + 1))
        measure = job["signal"]
        ax.set_ylabel(style.column(measure, notes), fontsize=9)
        own = readings[keys == key].dropna(subset=measure).sort_values("time")
        lower, median, upper = (
            job["age"] + job[f"remaining_{x}"] for x in ("lower", "life", "upper")
        )
        end = 1.05 * min(upper, 3 * median) if math.isfinite(median) else 3 * job["age"]
        ax.plot(own["time"], own[measure], ".-", color=style.INK, lw=0.7, ms=3, label="Readings")
        if not math.isnan(limits[key]):
            ax.axhline(limits[key], color=style.RED, ls="--", lw=1, label="Threshold")
        label = "Failure (90% interval)"
        ax.axvspan(
            min(lower, end), min(upper, end), color=style.BLUE, alpha=0.18, lw=0, label=label
        )
        ax.axvline(min(median, 2 * end), color=style.BLUE, lw=1.2)
        ax.axvline(min(job["at"], 2 * end), color=style.ORANGE, ls=":", lw=2, label="Next action")
        ax.set_xlim(0, end or None)
        title = f"{key[:16]}: {job['action']}{' (flagged)' if job['flag'] else ''}"
        ax.set_title(style.literal(title), loc="left", fontsize=10, fontweight="bold")
        ax.locator_params(nbins=4)
        ax.tick_params(labelsize=8)
    first = figure.axes[0]
    figure.legend(
        *first.get_legend_handles_labels(),
        loc="upper center",
        ncols=4,
        frameon=False,
        fontsize=8,
        columnspacing=1,
    )
    figure.supxlabel(style.with_unit("Age", time_unit), fontsize=10)
    return first
