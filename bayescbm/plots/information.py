"""What a trial is worth, against its size."""

from collections.abc import Sequence

import pandas as pd
from matplotlib.axes import Axes

from bayescbm.decide.information import InformationValue
from bayescbm.plots import style
from bayescbm.support.text import per


def information_curve(
    information: InformationValue,
    units: Sequence[int] | pd.DataFrame | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Plot the value of a trial against its size, under that of perfect information.

    Parameters
    ----------
    information : InformationValue
        From `decide.value_of_information`.
    units : list of int or DataFrame, optional
        The sizes to value, as for its `by_size`, or the table that that gave.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
    """
    table = units if isinstance(units, pd.DataFrame) else information.by_size(units)
    table, ax = table.sort_index(), style.axes(ax)
    scale = 1 if information.objective == "cost" else 100
    sizes, value, error = table.index.to_numpy(), scale * table["value"], scale * table["error"]
    ax.axhline(scale * information.perfect, color=style.GREY, ls="--", label="Perfect information")
    ax.plot(sizes, value, ".-", color=style.BLUE, label="Expected saving")
    band = (value - 2 * error).clip(lower=0), value + 2 * error
    ax.fill_between(sizes, *band, color=style.BLUE, alpha=0.18, lw=0, label="2 Monte Carlo errors")
    if (rough := ~table["enough"].to_numpy()).any():
        ax.plot(sizes[rough], value[rough], "x", color=style.ORANGE, ms=9, label="Too few draws")
    ax.plot(information.units, scale * information.value, "o", color=style.RED, label="This trial")
    ax.set(xscale="log", ylim=(0, 1.15 * scale * information.perfect or 1))
    style.readable_log_ticks(ax)
    saving = (
        f"Saving {per(information.time_unit)}" if scale == 1 else "Availability gained (points)"
    )
    watched = style.literal(f"More units, each watched {information.watched}")
    return style.finish(ax, "What more data is worth", watched, style.literal(saving))
