"""What every plot shares: colours, axes, bands and labels."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from matplotlib import ticker
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from bayescbm.support.labels import capitalised, column_label
from bayescbm.support.text import number, printable

# The Okabe-Ito colours, which stay distinct for colour-blind readers.
BLUE, ORANGE, GREEN, RED, PURPLE = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7"
GREY, INK = "#8a8a8a", "#222222"
SERIES = (BLUE, ORANGE, GREEN, RED, PURPLE, "#56b4e9", GREY)
SIZE = (7.0, 4.2)


def axes(ax: Axes | None) -> Axes:
    """Give the axes to draw on, new unless the caller has some."""
    if ax is None:
        _, ax = plt.subplots(figsize=SIZE, layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#e6e6e6", linewidth=0.7)
    ax.set_axisbelow(True)
    return ax


def literal(text: object) -> str:
    """Make a user's text safe as a label: a dollar sign is not mathematics."""
    label = printable(str(text)).replace("$", r"\$")
    # Matplotlib leaves a label that starts with an underscore out of the legend.
    return f"\N{ZERO WIDTH SPACE}{label}" if label.startswith("_") else label


def with_unit(label: str, unit: str | None) -> str:
    """Write an axis label such as "Age (days)"."""
    return literal(f"{label} ({unit})" if unit else label)


def column(name: str, notes: Mapping[str, Any]) -> str:
    """Label an axis with a user's column. A label from the study gets a capital."""
    label = column_label(name, notes)
    return literal(name if label == name else capitalised(label))


def band(
    ax: Axes,
    x: ArrayLike,
    draws: ArrayLike,
    label: str,
    colour: str = BLUE,
    *,
    median: bool = False,
) -> None:
    """Draw the mean or median over draws, and their 90% band. The last axis runs along `x`."""
    values = np.asarray(draws).reshape(-1, np.size(x))
    lower, middle, upper = np.quantile(values, [0.05, 0.5, 0.95], axis=0, method="nearest")
    ax.plot(x, middle if median else values.mean(axis=0), color=colour, label=label)
    if len(values) > 1:
        ax.fill_between(x, lower, upper, color=colour, alpha=0.18, lw=0, label="90% credible band")


def interval_rows(
    ax: Axes, table: pd.DataFrame, centre: str, marked: Iterable[bool], labels: Iterable[str]
) -> None:
    """Draw each row as a dot at `centre` on a bar from `lower` to `upper`, red if it is marked."""
    rows, colours = np.arange(len(table)), [RED if mark else BLUE for mark in marked]
    ax.hlines(rows, table["lower"], table["upper"], colors=colours, lw=7, alpha=0.3)
    ax.scatter(table[centre], rows, c=colours, zorder=3)
    ax.set_yticks(rows, labels)


def finish(ax: Axes, title: str, x: str, y: str, **legend: Any) -> Axes:
    """Label the axes, and add a legend if anything has a label."""
    ax.set(xlabel=x, ylabel=y)
    ax.set_title(title, loc="left", fontweight="bold", fontsize=11)
    for axis in (ax.xaxis, ax.yaxis):
        if type(axis.get_major_formatter()) is ticker.ScalarFormatter:
            axis.set_major_formatter(lambda value, _: number(round(value, 14), 6))
    if type(ax.xaxis.get_major_locator()) is ticker.AutoLocator and ax.get_xlim()[1] >= 1e5:
        ax.locator_params("x", nbins=5)  # long numbers would run into each other
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize=9, framealpha=0.85, edgecolor="none", **legend)
    return ax


def readable_log_ticks(ax: Axes) -> None:
    """Label a logarithmic x axis with ordinary numbers."""
    low, high = ax.get_xlim()
    steps = (1,) if high / low > 300 else (1, 3) if high / low > 40 and high > 1e4 else (1, 2, 5)
    locator = ticker.LogLocator(subs=steps, numticks=9) if high / low > 8 else ticker.MaxNLocator(4)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(lambda value, _: number(value, 4))
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())
