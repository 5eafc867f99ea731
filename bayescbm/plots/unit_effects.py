"""What readings teach about one unit."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from matplotlib.axes import Axes

from bayescbm.inference.fit import Fit, model_of
from bayescbm.models.degradation.model import Degradation
from bayescbm.plots import style
from bayescbm.plots.degradation import as_they_arrived, remaining_life_history, until_failure
from bayescbm.support import checks
from bayescbm.support.labels import parameter_label


def unit_history(
    fit: Fit,
    readings: pd.DataFrame | None = None,
    unit: Hashable = None,
    effect: str | None = None,
    *,
    life: float | None = None,
) -> tuple[Axes, Axes]:
    """Plot how one of a unit's own variables, and its remaining life, narrow with each reading.

    Parameters
    ----------
    fit, readings, unit, life
        As for `remaining_life_history`. The fit must be of a degradation model.
    effect : str, optional
        A variable of `Fit.unit_effects`. By default the initial defect or the drift, or else the
        first that is in doubt.

    Returns
    -------
    (Axes, Axes)
        That of the effect, and that of the remaining life.
    """
    needs = "a degradation model, such as Paris or Wiener"
    model = model_of(fit, Degradation, needs)  # type: ignore[type-abstract]
    rows, life = until_failure(fit, readings, unit, life)
    (counts, cuts), name, few = as_they_arrived(rows), rows["unit"].iloc[0], fit.thin(1000)
    found = model.unit_effects(few, cuts, known_as=name).quantile(
        [0.05, 0.5, 0.95], ("chain", "draw")
    )
    names = [str(x) for x in found.data_vars]
    if effect is None:
        effect = next(
            (x for x in names if not np.allclose(found[x][0], found[x][2], atol=0)), names[0]
        )
    checks.one_of("effect", effect, tuple(names))
    blank = {model.measure: np.nan}
    unread = model.unit_effects(few, rows.iloc[:1].assign(time=0.0, **blank))[effect]
    size = style.SIZE[0], 1.5 * style.SIZE[1]
    _, (top, bottom) = plt.subplots(2, sharex=True, figsize=size, layout="constrained")
    ages, (lower, median, upper) = rows["time"].to_numpy()[counts - 1], found[effect].to_numpy()
    before = np.quantile(unread, [0.05, 0.95])
    style.axes(top).axhspan(*before, color=style.GREY, alpha=0.15, lw=0, label="Before any reading")
    top.fill_between(ages, lower, upper, color=style.BLUE, alpha=0.25, lw=0, label="90% interval")
    top.plot(ages, median, ".-", color=style.BLUE, label="Median")
    label = parameter_label(effect, {})
    style.finish(top, style.literal(f"Unit {name}: {label.lower()} as readings arrive"), "", label)
    return top, remaining_life_history(fit, rows, name, life=life, ax=bottom)
