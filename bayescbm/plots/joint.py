"""A joint model's signals: which of them matter."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayescbm.decide.joint.policy import joint
from bayescbm.inference.fit import Fit
from bayescbm.plots import style


def associations(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Plot the factor by which a rise of one standard deviation in each signal moves the hazard.

    Parameters
    ----------
    fit : Fit
        The fit of a `JointModel`. A signal is red if its 90% interval leaves out 1.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
    """
    names, ax = joint(fit).measures, style.axes(ax)
    edges = fit.posterior["hazard_ratio"].quantile([0.05, 0.5, 0.95], ["chain", "draw"])
    table = pd.DataFrame(edges.to_numpy().T, list(names), ["lower", "median", "upper"])
    table = table.iloc[np.argsort(np.abs(np.log(table["median"])))]
    clear = (table["lower"] > 1) | (table["upper"] < 1)
    style.interval_rows(
        ax, table, "median", clear, [style.column(x, fit.notes) for x in table.index]
    )
    ax.axvline(1, color=style.INK, lw=0.8)
    ax.set(xscale="log", ylim=(-0.6, len(table) - 0.4))
    style.readable_log_ticks(ax)
    label = "Hazard ratio for one standard deviation (90% interval)"
    return style.finish(ax, "Which signals matter", label, "")
