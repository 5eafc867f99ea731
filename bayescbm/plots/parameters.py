"""What the data did to the beliefs about a parameter."""

import math

import numpy as np
from matplotlib.axes import Axes
from scipy import stats

from bayescbm.inference.fit import Fit
from bayescbm.plots import style
from bayescbm.prior import LogNormal
from bayescbm.support import checks
from bayescbm.support.labels import parameter_label

_MOST_GROUPS = 20


def prior_posterior(fit: Fit, parameter: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot one parameter's prior against its posterior.

    Parameters
    ----------
    fit : Fit
        A fit of any model.
    parameter : str, optional
        A parameter that has a prior. The default is the first.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
    """
    priors = fit.model.priors()
    if not priors:
        raise ValueError(
            "Every parameter of this model is fixed, or is in a graph of your own, so there is no "
            "prior to plot."
        )
    name = next(iter(priors)) if parameter is None else parameter
    checks.one_of("parameter", name, priors)
    prior = priors[name].distribution(fit.model.parameters()[name].support)
    draws = fit.posterior[fit.model.variable(name)].to_numpy().ravel()
    logarithmic = isinstance(priors[name], LogNormal)
    edges = [*prior.ppf([0.02, 0.98]), *np.quantile(draws, [0.002, 0.998])]
    x = (np.geomspace if logarithmic else np.linspace)(min(edges), max(edges), 300)
    x = np.union1d(x, np.linspace(edges[2], edges[3], 200))
    # On a logarithmic axis, densities are per unit of the logarithm, so that areas compare.
    scale, stretch = (np.log, x) if logarithmic else (np.asarray, 1.0)
    ax = style.axes(ax)
    ax.plot(x, prior.pdf(x) * stretch, color=style.GREY, ls="--", label="Prior")
    density = stats.gaussian_kde(scale(draws))(scale(x))
    ax.plot(x, density, color=style.BLUE, label="Posterior")
    ax.fill_between(x, density, color=style.BLUE, alpha=0.18, lw=0)
    ax.set(xlim=(x[0], x[-1]), ylim=(0, None), yticks=[])
    if logarithmic:
        ax.set_xscale("log")
        style.readable_log_ticks(ax)
    label = style.literal(parameter_label(name, fit.notes))
    return style.finish(ax, "Belief before and after the data", label, "Density")


def belief_history(fit: Fit, parameter: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot a parameter's median and 90% interval at the first fit, and at each update.

    Parameters
    ----------
    fit : Fit
        A fit of any model.
    parameter : str, optional
        A row of `Fit.summary`. The default is the first.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
    """
    history = fit.history()
    names = history["parameter"].unique().tolist()
    name = names[0] if parameter is None else parameter
    checks.one_of("parameter", name, names)
    rows, ax = history[history["parameter"] == name], style.axes(ax)
    ax.vlines(
        rows["fit"], rows["lower"], rows["upper"], style.BLUE, lw=6, alpha=0.3, label="90% interval"
    )
    ax.plot(rows["fit"], rows["median"], "o-", color=style.BLUE, label="Median")
    counts = "failures" if rows["failures"].any() or not rows["readings"].any() else "readings"
    marked = rows.iloc[:: -math.ceil(len(rows) / 10)]
    ax.set_xticks(marked["fit"], [f"{x}\n({n:,})" for x, n in marked[["fit", counts]].to_numpy()])
    ax.set_xlim(rows["fit"].min() - 0.5, rows["fit"].max() + 0.5)
    if rows["lower"].min() > 0 and rows["upper"].max() > 30 * rows["lower"].min():
        ax.set_yscale("log")
    label = style.literal(parameter_label(name, fit.notes))
    return style.finish(ax, "The estimate, update by update", f"Fit ({counts} so far)", label)


def group_lives(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Plot the median life in each group of a pooled fit, beside that of a group not yet seen.

    Parameters
    ----------
    fit : Fit
        A fit of any model with `by`. Of many groups, the shortest and longest lived are shown.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
    """
    if "group" not in fit.posterior.dims:
        raise ValueError("This fit has no groups. Name their column in by= to pool them.")
    few, names = fit.thin(200), fit.posterior["group"].to_numpy().tolist()
    medians = few.life(group=names).quantile(0.5).to_numpy().reshape(-1, len(names))
    order = np.argsort(np.median(medians, axis=0))
    order = np.delete(order, slice(_MOST_GROUPS // 2, -_MOST_GROUPS // 2))
    new = np.quantile(few.life().quantile(0.5), [0.05, 0.5, 0.95])
    lower, middle, upper = np.column_stack(
        [np.quantile(medians[:, order], [0.05, 0.5, 0.95], 0), new]
    )
    ax, places = style.axes(ax), np.arange(len(middle))
    colours = [style.BLUE] * len(order) + [style.GREY]
    ax.hlines(places, lower, upper, colours, lw=6, alpha=0.35, label="90% interval")
    ax.scatter(middle, places, c=colours, zorder=3, label="Median")
    ax.set_yticks(places, [*(style.literal(str(names[x])) for x in order), "A new one"])
    ax.set(xlim=(0, None), ylim=(len(places) - 0.3, -0.7))
    what = "Median time to the first repair" if fit.records.of_repairs else "Median life"
    return style.finish(ax, "How the groups differ", style.with_unit(what, fit.time_unit), "")
