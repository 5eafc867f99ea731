"""Graded stages: how they follow one another."""

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from bayescbm.decide.stages.search import stage_model
from bayescbm.inference.fit import Fit
from bayescbm.plots import style

_COLOURS = {"normal": style.GREEN, "minor": style.ORANGE, "severe": style.RED, "failed": style.INK}


def stages_by_age(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Plot the chance that a unit left alone is in each stage at each age, with 90% bands.

    Parameters
    ----------
    fit : Fit
        The fit of a `ThreeStage`.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
    """
    model = stage_model(fit)
    life, ax = model.life(fit.thin(1000)), style.axes(ax)
    median, late = life.thin(100).predictive().quantile([0.5, 0.95]).to_numpy()
    ages = np.linspace(0, min(late, 3 * median), 150)
    within = [life.until(count + 1).survival(ages).to_numpy() for count in range(len(model.stages))]
    chances = np.diff([0 * within[0], *within, 0 * within[0] + 1], axis=0).clip(0, 1)
    for name, chance in zip([*model.stages, "failed"], chances, strict=True):
        style.band(ax, ages, chance, name.capitalize(), _COLOURS[name])
    for band in ax.collections:
        band.set(label="", alpha=0.12)
    ax.set(xlim=(0, ages[-1]), ylim=(0, 1))
    ax.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    label = style.with_unit("Age", fit.time_unit)
    return style.finish(
        ax, "Stage of a unit that is left alone", label, "Probability", loc="center right"
    )
