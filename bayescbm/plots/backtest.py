"""How well remaining life was predicted."""

from matplotlib import ticker
from matplotlib.axes import Axes

from bayescbm.assess.backtest import Backtest
from bayescbm.plots import style


def backtest_errors(test: Backtest, *, ax: Axes | None = None) -> Axes:
    """Plot each prediction's error and interval by fraction of life, as a share of the truth.

    Parameters
    ----------
    test : Backtest
        From `bayescbm.backtest`.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
    """
    ax, rows, scores = style.axes(ax), test.predictions.reset_index(drop=True), test.scores
    lower, median, upper = (rows[name] / rows["truth"] - 1 for name in ("lower", "median", "upper"))
    groups = median.groupby(rows["fraction"])
    x = groups.ngroup() + 0.7 * (
        (groups.rank(method="first") - 0.5) / groups.transform("size") - 0.5
    )
    held = (lower <= 0) & (upper >= 0)
    ax.axhspan(
        -test.alpha,
        test.alpha,
        color=style.GREEN,
        alpha=0.12,
        lw=0,
        label=f"Within {test.alpha:.0%}",
    )
    ax.axhline(0, color=style.INK, lw=0.8)
    for at, colour, label in ((held, style.BLUE, "holds the truth"), (~held, style.RED, "misses")):
        if at.any():
            ax.vlines(x[at], lower[at], upper[at], color=colour, alpha=0.4, lw=1.2)
            ax.plot(
                x[at],
                median[at],
                "o",
                color=colour,
                ms=3,
                label=f"{test.mass:.0%} interval {label}",
            )
    ticks = [f"{share:.0%}\n{held:.0%} held" for share, held in scores["coverage"].items()]
    ax.set_xticks(range(len(scores)), ticks)
    ax.set_ylim(ax.get_ylim()[0] - 0.4, min(ax.get_ylim()[1], 2.0))
    ax.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    return style.finish(
        ax,
        "Errors in remaining life",
        "Share of life used",
        "Forecast less truth",
        ncols=2,
        loc="lower right",
    )
