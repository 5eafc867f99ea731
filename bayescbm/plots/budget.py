"""A site's spend: where it went, and what is to come."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayescbm.plots import style


def ranked_spend(table: pd.DataFrame) -> Axes:
    """Draw a bar for each row, with its columns stacked."""
    ax, rows, left = style.axes(None), np.arange(len(table)), np.zeros(len(table))
    for (label, values), colour in zip(table.items(), style.SERIES, strict=False):
        ax.barh(rows, values, left=left, color=colour, label=str(label))
        left = left + values.to_numpy()
    ax.set_yticks(rows, [style.literal(str(x)[:28]) for x in table.index], fontsize=8)
    ax.invert_yaxis()
    ax = style.finish(ax, "Spend by component", "Spend", "")
    ax.locator_params("x", nbins=3)
    return ax


def spend_by_period(
    tables: Mapping[str, pd.DataFrame], title: str, ledger: pd.Series | None = None
) -> Axes:
    """Draw each table's `expected` spend, with a bar from `lower` to `upper`, and the ledger's."""
    ax = style.axes(None)
    for at, ((label, table), colour) in enumerate(zip(tables.items(), style.SERIES, strict=False)):
        x = np.arange(len(table)) + 0.3 * (at - (len(tables) - 1) / 2)
        ax.vlines(x, table["lower"], table["upper"], color=colour, lw=6, alpha=0.3)
        ax.plot(x, table["expected"], "o", color=colour, ms=4, label=label)
    if ledger is not None:
        ax.plot(x, ledger, "D", color=style.INK, ms=5, label="Ledger")
    ax.set_xticks(range(len(table)), map(str, table.index), rotation=45, ha="right", fontsize=8)
    ax.set_ylim(0, 1.15 * ax.get_ylim()[1])  # with room for the legend
    return style.finish(ax, title, "", "Spend, with its 90% interval", ncols=2, loc="upper right")
