"""A fitted life beside the records."""

import math
from itertools import cycle
from typing import Any, NamedTuple, Self

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from bayescbm.data.lives import Bounds, bounds
from bayescbm.data.readings import label_keys
from bayescbm.decide.units import Stressed, pooled_by, stresses
from bayescbm.inference.fit import Fit
from bayescbm.life.base import Life, require_fleet_life
from bayescbm.life.hazards.markov import MarkovLife
from bayescbm.life.lifetime.competing import Competing
from bayescbm.life.nonparametric import nonparametric_survival
from bayescbm.plots import style
from bayescbm.support import checks
from bayescbm.support.text import number, per

_DRAWS = 1000


class _Shown(NamedTuple):
    """A life with its records, and the ages between which to draw them."""

    life: Life
    rows: Bounds | None
    early: float
    end: float

    @classmethod
    def of(cls, life: Life, rows: Bounds | None) -> Self:
        """End where most of the life is shown, without squeezing the records aside."""
        require_fleet_life(life)
        early, median, late = life.thin(50).predictive().quantile([0.02, 0.5, 0.97]).to_numpy()
        end = min(late, 4 * median)
        if rows is None or not rows.weight.any():
            return cls(life, None, early, float(end) if np.isfinite(end) else 1.0)
        oldest = rows.time.max()
        return cls(life, rows, early, float(np.clip(end, 1.05 * oldest, 4 * oldest)))


def survival(fit: Fit | Life, *, ax: Axes | None = None, **options: Any) -> Axes:
    """Plot the survival curve and its band over the nonparametric estimate.

    Parameters
    ----------
    fit : Fit or Life
        A Life has no records, so it is drawn alone.
    ax : Axes, optional
        Where to draw.
    **options
        Passed to `Fit.life`, such as ``group="north"``.

    Returns
    -------
    Axes
    """
    return _survival(_shown(fit, options), style.axes(ax))


def hazard(fit: Fit | Life, *, ax: Axes | None = None, **options: Any) -> Axes:
    """Plot the failure rate and its band against age. The arguments are as for `survival`.

    Where readings move the rate only when they are taken, it is the mean between two of them.
    """
    return _hazard(_shown(fit, options), style.axes(ax))


def density(fit: Fit | Life, *, ax: Axes | None = None, **options: Any) -> Axes:
    """Plot the density of the age at failure, and its band. The arguments are as for `survival`."""
    return _density(_shown(fit, options), style.axes(ax))


def weibull_probability(fit: Fit | Life, *, ax: Axes | None = None, **options: Any) -> Axes:
    """Plot the fit and the records on Weibull paper. The arguments are as for `survival`.

    Each point stands halfway up its step of the nonparametric estimate.
    """
    return _on_paper(_shown(fit, options), style.axes(ax))


def life_plots(life: Life, rows: Bounds | None) -> list[Axes]:
    """Draw each view of a life, which is then worked out only once. Paper is for records."""
    shown = _Shown.of(life, rows)
    views = [_survival, *[_on_paper] * (shown.rows is not None), _hazard, _density]
    return [draw(shown, style.axes(None)) for draw in views]


def _survival(shown: _Shown, ax: Axes) -> Axes:
    life, rows, _, end = shown
    ages = np.linspace(0, end, 200)
    style.band(ax, ages, life.survival(ages), "Posterior mean")
    if rows is not None:
        steps = nonparametric_survival(rows)
        x = np.concatenate([[0], steps.time, [rows.time.max()]])
        y = np.append(1, steps.survival)
        ax.step(x, np.append(y, y[-1]), where="post", color=style.INK, lw=1.2, label=_name(rows))
    ax.set(xlim=(0, ages[-1]), ylim=(0, 1.02))
    ax.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    return style.finish(ax, "Survival", style.with_unit("Age", life.time_unit), "Still working")


def _hazard(shown: _Shown, ax: Axes) -> Axes:
    life = shown.life
    if (edges := _readings_ages(shown)) is None:
        ages = np.linspace(0, shown.end, 201)[1:]
        rates = life.hazard(ages).to_numpy()
    else:
        levels = -np.log(life.survival(edges).to_numpy().clip(1e-300))
        ages, rates = (edges[1:] + edges[:-1]) / 2, np.diff(levels) / np.diff(edges)
    each = _rates(ax, shown, ages, rates, median=True)
    title = "Failure rate (hazard)" if edges is None else "Failure rate between readings"
    label = style.literal(f"Failures {each}")
    return style.finish(ax, title, style.with_unit("Age", life.time_unit), label)


def _density(shown: _Shown, ax: Axes) -> Axes:
    life, edges = shown.life, _readings_ages(shown)
    edges = np.linspace(0, shown.end, 81) if edges is None else edges
    shares = -np.diff(life.survival(edges).to_numpy()) / np.diff(edges)
    each = _rates(ax, shown, (edges[1:] + edges[:-1]) / 2, shares, median=False)
    label = style.literal(f"Density {each}")
    return style.finish(ax, "Age at failure", style.with_unit("Age", life.time_unit), label)


def _readings_ages(shown: _Shown) -> np.ndarray | None:
    """Give ages that lie whole intervals of inspection apart, if readings set the hazard.

    Such a hazard jumps at each reading, and sinks until the next as the worst units fail. Those
    teeth come from the model's timetable, and say nothing about wear.
    """
    if not isinstance(shown.life, MarkovLife) or not shown.life.interval < shown.end:
        return None
    step = shown.life.interval * math.ceil(shown.end / shown.life.interval / 60)
    return step * np.arange(math.ceil(shown.end / step + 0.5) + 1)


def _rates(ax: Axes, shown: _Shown, ages: np.ndarray, rates: np.ndarray, median: bool) -> str:
    """Draw a rate with its band, and give the words for its denominator."""
    rates = rates.reshape(-1, ages.size)
    style.band(ax, ages, rates, f"Posterior {'median' if median else 'mean'}", median=median)
    # A spike at age 0 must not flatten the rest.
    middle = np.median(rates, axis=0)[ages.size // 20 :]
    top = min(ax.get_ylim()[1], 2.5 * middle[np.isfinite(middle)].max(initial=0))
    ax.set(xlim=(0, shown.end), ylim=(0, top or None))
    if not 0 < top < 1e-3:
        return per(shown.life.time_unit)
    many = 10 ** -math.floor(math.log10(top))
    ax.yaxis.set_major_formatter(lambda value, _: number(many * value))
    return f"per {many:,} {shown.life.time_unit or 'units of time'}"


def _on_paper(shown: _Shown, ax: Axes) -> Axes:
    life, rows, first, last = shown
    first, lowest = max(first, last / 1000), 0.01
    if rows is not None and rows.failed.any():
        steps = nonparametric_survival(rows)
        before = np.append(1, steps.survival[:-1])
        drops = before - steps.survival > 1e-7
        time, share = steps.time[drops], 1 - (before + steps.survival)[drops] / 2
        size = 4.5 if time.size < 200 else 2
        ax.plot(time, _paper(share), "o", color=style.INK, ms=size, label=_name(rows), zorder=3)
        first, lowest = min(time[0] * 0.7, last / 4), min(lowest, share[0] / 2)
    ages = np.geomspace(first, last, 120)
    style.band(
        ax, ages, _paper(1 - life.survival(ages).to_numpy()), "Posterior median", median=True
    )
    shares = np.array([1e-6, 1e-5, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3, 0.632, 0.9, 0.99])
    ax.set_yticks(_paper(shares), [f"{100 * share:g}%" for share in shares])
    ax.set(xscale="log", xlim=(first, last), ylim=tuple(_paper(np.array([lowest, 0.999]))))
    style.readable_log_ticks(ax)
    label = style.with_unit("Age", life.time_unit)
    return style.finish(ax, "Weibull probability plot", label, "Failed")


def mode_shares(fit: Fit | Life, *, ax: Axes | None = None) -> Axes:
    """Plot each failure mode's share of the risk against age, for a `FailureModes`."""
    life, _, _, end = _shown(fit, {})
    if not isinstance(life, Competing):
        raise TypeError("This needs the fit of a FailureModes.")
    ax, ages = style.axes(ax), np.linspace(0, end, 201)[1:]
    shares = life.shares(ages).to_numpy().reshape(len(life.modes), -1, ages.size)
    for mode, draws, colour in zip(life.modes, np.nan_to_num(shares), cycle(style.SERIES)):
        ax.plot(ages, draws.mean(axis=0), color=colour, label=style.literal(mode))
        ax.fill_between(
            ages, *np.quantile(draws, [0.05, 0.95], axis=0), color=colour, alpha=0.15, lw=0
        )
    ax.set(xlim=(0, ages[-1]), ylim=(0, 1.02))
    ax.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    age = style.with_unit("Age", life.time_unit)
    return style.finish(
        ax, "Each mode's share of the risk, with 90% bands", age, "Share of the hazard"
    )


def life_against_stress(
    fit: Fit, covariate: str | None = None, *, ax: Axes | None = None, **options: Any
) -> Axes:
    """Plot the median life and its band against a stress, over the records.

    Parameters
    ----------
    fit : Fit
        Of a lifetime family with `covariates`.
    covariate : str, optional
        The stress along the axis, which is the first unless given. The records are moved to one
        value of each other stress.
    ax : Axes, optional
        Where to draw.
    **options
        Passed to `Fit.life`. The stress in use, such as ``celsius=130``, is marked.

    Returns
    -------
    Axes
    """
    if not (names := stresses(fit)) or not isinstance(model := fit.model, Stressed):
        raise TypeError("This needs the fit of a lifetime family with covariates.")
    checks.one_of("covariate", name := covariate or names[0], tuple(names))
    few, lives = fit.thin(400), fit.records.lives
    group = {"group": options.pop("group")} if "group" in options else {}
    at = model.stress_of(fit.records, options)
    if group and len(lives):
        lives = lives[label_keys(lives[pooled_by(fit)]) == label_keys([group["group"]])[0]]
    tried = lives.reindex(columns=names).astype(float)
    low, high = np.nanmin([*tried[name], at[name]]), np.nanmax([*tried[name], at[name]])
    grid = np.linspace(low, high, 15) + (high - low or 1) * np.linspace(-0.05, 0.05, 15)
    ages = np.stack(
        [few.life(**group, **at | {name: x}).quantile([0.1, 0.5, 0.9]) for x in grid], axis=-1
    ).reshape(-1, 3, grid.size)
    ax = style.axes(ax)
    style.band(ax, grid, ages[:, 1], "Median life", median=True)
    for edge, label in ((0, "10% and 90% failed"), (2, None)):
        ax.plot(grid, np.median(ages[:, edge], axis=0), "--", color=style.BLUE, lw=1, label=label)
    effects = np.median(few.posterior["coefficients"], (0, 1)) * (np.array(names) != name)
    rows = bounds(lives)
    moved = rows.time * np.exp((list(at.values()) - tried.to_numpy()) @ effects)
    for kept, mark, label in ((rows.failed, "o", "Failed"), (~rows.failed, "^", "Not failed")):
        if kept.any():
            fill = style.INK if mark == "o" else "none"
            ax.plot(tried[name][kept], moved[kept], mark, color=style.INK, mfc=fill, label=label)
    ax.axvline(at[name], color=style.INK, lw=0.8, ls=":")
    ax.set(yscale="log", xlim=(grid[0], grid[-1]))
    ax.yaxis.set_major_formatter(lambda value, _: number(value, 4))
    ax.yaxis.set_minor_formatter(ticker.NullFormatter())
    age = style.with_unit("Age", fit.time_unit)
    return style.finish(ax, "Life against stress", style.column(name, fit.notes), age)


def _paper(share: np.ndarray) -> np.ndarray:
    return np.log(-np.log1p(-share.clip(1e-12, 1 - 1e-12)))


def _name(rows: Bounds) -> str:
    intervals = np.any(rows.failed & (rows.lower < rows.upper))
    return f"Records ({'Turnbull' if intervals else 'Kaplan-Meier'})"


def _shown(fit: Fit | Life, options: dict[str, Any]) -> _Shown:
    if isinstance(fit, Life):
        return _Shown.of(fit.thin(_DRAWS), None)
    life = fit.thin(_DRAWS).life(**options).thin(_DRAWS)
    return _Shown.of(life, fit.model.seen_lives(fit.records, **options))
