"""The repairs of an asset as it ages."""

import numpy as np
from matplotlib.axes import Axes

from bayescbm.data.readings import label_keys
from bayescbm.data.repairs import Runs
from bayescbm.decide.units import of_group, pooled_by, repaired_life
from bayescbm.inference.fit import Fit
from bayescbm.life.repairs import process
from bayescbm.life.repairs.trend import mean_cumulative
from bayescbm.plots import style


def mean_repairs(fit: Fit, *, group: object = None, ax: Axes | None = None) -> Axes:
    """Plot the mean cumulative repairs of an asset: from the records alone, and as fitted.

    A curve that bends upward shows wear. The band is of the mean, and one asset strays further.

    Parameters
    ----------
    fit : Fit
        A fit of `Repairable`.
    group : optional
        For a pooled fit, one group. Left out, the band is that of a group not yet seen.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
    """
    repaired_life(fit)
    table = fit.records.lives
    if group is not None:
        fit, keys = of_group(fit, group), label_keys(table["unit"])
        own = table[pooled_by(fit)].groupby(keys).first().reindex(keys)
        table = table[label_keys(own) == label_keys([group])[0]].reset_index(drop=True)
    life, runs = repaired_life(fit).thin(process.SIMULATED_DRAWS), Runs.of(table)
    ax = style.axes(ax)
    first = float(runs.start.min()) if runs.oldest else 0.0  # nothing earlier was counted
    last = runs.oldest or 3 * float(np.median(life.draws.scale))
    ages = np.linspace(first, last, 80)
    fitted = process.mean_repairs(life, ages)
    style.band(ax, ages, fitted - fitted[:, :1], "Fitted median", median=True)
    if runs.oldest:
        at, mean = mean_cumulative(runs)
        heights = np.append(0.0, mean)
        ax.step(
            [first, *at, last],
            [*heights, heights[-1]],
            where="post",
            color=style.INK,
            lw=1.2,
            label="Records",
        )
    ax.set_xlim(first, 1.02 * last)
    ax.set_ylim(bottom=0)
    x = "Running time since new or overhauled" if runs.origin.any() else "Running age"
    y = "Repairs for each asset" + (" since the records began" if first else "")
    return style.finish(ax, "Mean cumulative repairs", style.with_unit(x, fit.time_unit), y)
