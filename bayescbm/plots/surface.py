"""The objective of a decision with two options, as a map."""

import math
import textwrap

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm

from bayescbm.decide.decision import Decision
from bayescbm.decide.degradation.monitoring import Monitoring
from bayescbm.decide.stages.inspection import InspectAndReplace
from bayescbm.plots import style
from bayescbm.plots.decisions import objective_label
from bayescbm.support import rounding


def policy_surface(decision: InspectAndReplace | Monitoring, *, ax: Axes | None = None) -> Axes:
    """Plot the expected objective over the interval of inspection and the rule for replacing.

    Parameters
    ----------
    decision : InspectAndReplace or Monitoring
        From `decide.inspect_and_replace`, whose rule is a number of periods, or from
        `decide.periodic_inspection`, whose rule is a level. Or from `decide.servicing`.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
    """
    if not isinstance(decision, InspectAndReplace | Monitoring) or len(decision.best) != 2:
        raise TypeError(
            "The surface needs the result of decide.inspect_and_replace or "
            "decide.periodic_inspection, or of decide.servicing."
        )
    if np.isfinite(decision.surface["interval"]).sum() < 2:
        raise ValueError("A surface needs two or more intervals.")
    ax, (interval, rule) = style.axes(ax), decision.best.values()
    if isinstance(decision, InspectAndReplace):
        periods = decision.surface["periods"].to_numpy().tolist()
        _map(ax, decision, np.arange(len(periods)))
        names = {1: "1: no inspection", math.inf: "no age limit"}
        ax.set_yticks(range(len(periods)), [names.get(count, f"{count:g}") for count in periods])
        height = periods.index(rule) if math.isfinite(interval) else 0
        words, label = decision.plan, "Periods until replacement"
    elif "age" in decision.best:
        _map(ax, decision, ages := decision.surface["age"].to_numpy())
        ax.set_yscale("log")
        ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        ax.yaxis.set_major_formatter(lambda value, _: rounding.exact(value))
        ax.yaxis.set_minor_formatter(ticker.NullFormatter())
        words, height, label = decision.plan, min(rule, ages[-1]), "Replace at this age"
    else:
        _map(ax, decision, decision.surface["level"].to_numpy())
        words = (
            f"every {rounding.about(interval, decision.time_unit)}, from {rounding.figure(rule)}"
        )
        height, label = rule, "Replace from this reading"
    if math.isfinite(interval):
        text = style.literal(textwrap.fill(f"Best: {words}", 22))
        ax.plot(interval, height, "o", color=style.RED, mec="white", ms=9, label=text)
    ax.set_xscale("log")
    ax.grid(False)
    style.readable_log_ticks(ax)
    title = f"{decision.objective.capitalize()} of each policy"
    style.finish(ax, title, style.with_unit("Interval", decision.time_unit), label)
    if legend := ax.get_legend():  # the best is never in this corner
        legend.set_loc("center right" if isinstance(decision, InspectAndReplace) else "lower left")
    return ax


def _map(ax: Axes, decision: Decision, heights: np.ndarray) -> None:
    mean = decision.surface.mean(("chain", "draw"))
    mean = mean.isel(interval=np.isfinite(mean["interval"]))
    values, costly = mean.to_numpy().T, decision.objective == "cost"
    # Most colours go to the policies near the best, where the choice is made.
    low, high = np.quantile(values, [0, 0.75] if costly else [0.25, 1])
    mesh = ax.pcolormesh(
        np.exp(_edges(np.log(mean["interval"].to_numpy()))),
        _edges(heights),
        values,
        norm=PowerNorm(0.6 if costly else 1.7, low, high),
        cmap="viridis_r" if costly else "viridis",
    )
    bar = ax.figure.colorbar(mesh, ax=ax, extend="max" if costly else "min")
    bar.set_label(objective_label(decision.objective, decision.time_unit))
    if not costly:
        bar.formatter = ticker.PercentFormatter(1)


def _edges(x: np.ndarray) -> np.ndarray:
    if len(x) == 1:
        return x + np.array([-0.5, 0.5])
    return np.array([1.5 * x[0] - x[1] / 2, *(x[1:] + x[:-1]) / 2, 1.5 * x[-1] - x[-2] / 2])
