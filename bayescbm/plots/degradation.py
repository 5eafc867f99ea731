"""Signals that wear, and their forecasts."""

from collections.abc import Hashable, Sequence
from itertools import islice

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

from bayescbm.data.readings import check_readings, label_keys
from bayescbm.data.source import require
from bayescbm.data.time_units import in_time_unit
from bayescbm.decide.degradation.monitoring import Monitoring
from bayescbm.decide.degradation.simulation import (
    STATES,
    BeliefState,
    Monitored,
    monitored,
    simulated,
)
from bayescbm.decide.units import of_group, pooled_by
from bayescbm.errors import DataError
from bayescbm.inference.fit import Fit
from bayescbm.plots import style
from bayescbm.support import checks
from bayescbm.support.text import counted, suggestion

_DRAWS, _UNITS = 100, 2000
_MOST_LINES, _MOST_FORECASTS, _MOST_VISITS = 100, 60, 40


def degradation_paths(
    fit: Fit, readings: pd.DataFrame | None = None, *, group: object = None, ax: Axes | None = None
) -> Axes:
    """Plot units' readings over the band in which the fit expects a new unit's signal to lie.

    Parameters
    ----------
    fit : Fit
        A fit of a degradation model.
    readings : DataFrame, optional
        The fit's own, unless given.
    group : optional
        For a pooled fit, one group. Left out, the band is that of a group not yet seen.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
    """
    measure, ax = monitored(fit).measure, style.axes(ax)
    table = _readings(fit, readings)
    if group is not None:
        fit = of_group(fit, group)
        table = table[label_keys(table[pooled_by(fit)]) == label_keys([group])[0]]
    end = _fan(ax, fit, None, style.BLUE, "New unit: median and 90% band")
    for order, (_, rows) in enumerate(islice(table.groupby("unit", sort=False), _MOST_LINES)):
        ages, label = rows["time"], None if order else "Readings"
        ax.plot(ages, rows[measure], ".-", color=style.INK, lw=0.6, ms=2, alpha=0.6, label=label)
    return _finish(ax, fit, "Readings against the fitted fleet", max([end, *table["time"]]))


def pf_fan(
    fit: Fit,
    readings: pd.DataFrame | None = None,
    unit: Hashable = None,
    *,
    ages: Sequence[float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot one unit's forecast P-F curve, as it narrows with each further stretch of readings.

    Parameters
    ----------
    fit : Fit
        A fit of a degradation model.
    readings : DataFrame, optional
        The fit's own, unless given.
    unit : optional
        Which unit, if there are several.
    ages : sequence of float, optional
        The ages at which to forecast, each from the readings up to then. By default, three.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes
    """
    measure, rows = monitored(fit).measure, _one_unit(fit, readings, unit)
    if ages is None:
        ages = rows["time"].iloc[-1] * np.array([0.25, 0.5, 0.75])
    counts = np.unique(np.searchsorted(rows["time"], np.ravel(ages), "right"))
    counts = counts[counts > 0] if counts.any() else np.ones(1, dtype=int)
    ax = style.axes(ax)
    unread = rows.iloc[:1].assign(time=0.0, **{measure: np.nan})
    end = _fan(ax, fit, unread, style.GREY, "Before any reading")
    for count, shade in zip(counts, np.linspace(0.75, 0.1, len(counts)), strict=True):
        known, label = rows.iloc[:count], f"After {counted(count, 'reading')}"
        colour = colormaps["viridis"](shade)
        end = max(end, _fan(ax, fit, known, colour, label))
    ax.plot(rows["time"], rows[measure], "o", color=style.INK, ms=3, label="Readings")
    title = style.literal(f"Unit {rows['unit'].iloc[0]}: forecasts with 90% bands")
    return _finish(ax, fit, title, max(end, rows["time"].iloc[-1]), _own_limit(fit, rows))


def remaining_life_history(
    fit: Fit,
    readings: pd.DataFrame | None = None,
    unit: Hashable = None,
    *,
    life: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the remaining life that was forecast at each of a unit's readings, against the truth.

    Parameters
    ----------
    fit, readings, unit, ax
        As for `pf_fan`, but for any model of readings.
    life : float, optional
        The age at which the unit failed. By default, where its readings cross the limit, or else
        the fit's record of it.

    Returns
    -------
    Axes
    """
    rows, life = until_failure(fit, readings, unit, life)
    counts, cuts = as_they_arrived(rows)
    options = {"known_as": rows["unit"].iloc[0]} if isinstance(fit.model, Monitored) else {}
    forecast = fit.thin(400).remaining_life(cuts, **options).predictive()
    lower, median, upper = forecast.quantile([0.05, 0.5, 0.95]).to_numpy().T
    ages, ax = rows["time"].to_numpy()[counts - 1], style.axes(ax)
    ax.fill_between(ages, lower, upper, color=style.BLUE, alpha=0.18, lw=0, label="90% interval")
    ax.plot(ages, median, ".-", color=style.BLUE, label="Median forecast")
    if life:
        ax.plot([0, life], [life, 0], "--", color=style.INK, lw=1.2, label="Truth")
    top = max(1.1 * (life or 0), min(1.05 * upper.max(), 2.5 * median.max()))
    ax.set(xlim=(0, None), ylim=(0, top))
    title = style.literal(f"Unit {rows['unit'].iloc[0]}: life left as readings arrive")
    labels = (style.with_unit(label, fit.time_unit) for label in ("Age", "Remaining life"))
    return style.finish(ax, title, *labels)


def replayed_inspections(
    fit: Fit,
    decision: Monitoring,
    readings: pd.DataFrame | None = None,
    unit: Hashable = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Plot when a policy would have inspected one unit, and when it would have replaced it.

    The policy sees only its own visits, at which the unit's readings are interpolated.

    Parameters
    ----------
    fit, readings, unit, ax
        As for `pf_fan`.
    decision : Monitoring
        From `decide.adaptive_inspection` or `decide.periodic_inspection`.

    Returns
    -------
    Axes
    """
    if not isinstance(decision, Monitoring):
        raise TypeError(
            "The replay needs the result of adaptive_inspection or periodic_inspection."
        )
    model, rows = monitored(fit), _one_unit(fit, readings, unit)
    life, name = _known_life(fit, rows), rows["unit"].iloc[0]
    ages, values = rows["time"].to_numpy(dtype=float), rows[model.measure].to_numpy(dtype=float)
    visits, replaced = _visits(fit, decision, rows, min(ages[-1], life or np.inf))
    ax = style.axes(ax)
    ax.plot(ages, values, ".-", color=style.GREY, lw=0.8, ms=3, label="All its readings")
    ax.plot(visits, np.interp(visits, ages, values), "o", color=style.BLUE, label="Inspected")
    if replaced is not None:
        ax.axvline(replaced, color=style.GREEN, lw=2, label="Replaced")
    if life:
        ax.axvline(life, color=style.INK, ls=":", label="Failed, left alone")
    title = style.literal(f"Unit {name}: what the policy would have done")
    return _finish(ax, fit, title, max(ages[-1], life or 0, replaced or 0), _own_limit(fit, rows))


def _visits(
    fit: Fit, decision: Monitoring, rows: pd.DataFrame, end: float
) -> tuple[list[float], float | None]:
    """Follow a policy along a unit's readings until `end`. Give its visits, and its replacement."""
    measure, few, name = monitored(fit).measure, fit.thin(400), rows["unit"].iloc[0]
    first = rows.iloc[:1].drop(columns=["failed", "serviced"], errors="ignore")
    loads = [x for x in monitored(fit).columns if x in first and x != "time"]
    seen = first if first["time"].iloc[0] == 0 else first.assign(time=0.0, **{measure: np.nan})
    visits: list[float] = []
    while len(visits) < _MOST_VISITS:
        known = BeliefState.of(few.model.remaining_life(few, seen, states=STATES, known_as=name))
        (replacing,), (wait,) = decision.policy(known)
        age = float(known.ages[0] + wait)
        if replacing or age > end:
            return visits, age if replacing and np.isfinite(age) else None
        visits.append(age)
        reading = {measure: np.interp(age, rows["time"], rows[measure])}
        then = rows[loads].iloc[[max(int(rows["time"].searchsorted(age, "right")) - 1, 0)]]
        seen = pd.concat([seen, then.assign(unit=name, time=age, **reading)], ignore_index=True)
    return visits, None


def _own_limit(fit: Fit, rows: pd.DataFrame) -> float:
    has_one = "threshold" in rows and monitored(fit).measure != "threshold"
    return rows["threshold"].iloc[0] if has_one else np.nan


def until_failure(
    fit: Fit, readings: pd.DataFrame | None, unit: Hashable, life: float | None
) -> tuple[pd.DataFrame, float | None]:
    """Give one unit's readings from before it failed, and its life if that is known."""
    rows = _one_unit(fit, readings, unit)
    life = _known_life(fit, rows) if life is None else checks.positive("life", life)
    return rows[rows["time"] < (life or np.inf)].drop(columns="failed", errors="ignore"), life


def as_they_arrived(rows: pd.DataFrame) -> tuple[np.ndarray, pd.DataFrame]:
    """Give some counts of readings, and a table with a unit for the first so many."""
    counts = np.unique(np.linspace(1, len(rows), _MOST_FORECASTS).round().astype(int))
    cuts = [rows.iloc[:count].assign(unit=count) for count in counts]
    return counts, pd.concat(cuts, ignore_index=True)


def _readings(fit: Fit, readings: pd.DataFrame | None) -> pd.DataFrame:
    table = check_readings(
        fit.readings if readings is None else in_time_unit(readings, fit.time_unit)
    )
    if isinstance(fit.model, Monitored):
        measure = fit.model.measure
        if len(table):
            require(table, measure, "the readings")
        table = fit.model.with_conditions(fit, table)
        table = table.reindex(columns=table.columns.union([measure])).dropna(subset=measure)
    return table.sort_values("time", kind="stable")


def _one_unit(fit: Fit, readings: pd.DataFrame | None, unit: Hashable) -> pd.DataFrame:
    table = _readings(fit, readings)
    keys = label_keys(table["unit"])
    names = pd.unique(keys)
    if not len(names):
        raise DataError("There are no readings to plot. Pass a unit's readings.")
    wanted = names[0] if unit is None and len(names) == 1 else label_keys([unit])[0]
    if wanted not in names:
        raise ValueError(f"Name one unit of the readings, not {unit!r}. {suggestion(unit, names)}")
    return table[keys == wanted]


def _known_life(fit: Fit, rows: pd.DataFrame) -> float | None:
    lives, key = fit.lives, label_keys(rows["unit"])[0]
    own = fit.readings[label_keys(fit.readings["unit"]) == key]
    if "unit" in lives and rows["time"].isin(own["time"]).all():
        ends = lives["time"][(label_keys(lives["unit"]) == key) & (lives["failed"] == 1)]
        if len(ends):
            return float(ends.iloc[0])
    crossed = fit.model.failure_ages(rows) if isinstance(fit.model, Monitored) else []
    return float(np.max(crossed)) if len(crossed) else None


def _fan(ax: Axes, fit: Fit, known: pd.DataFrame | None, colour: ColorType, label: str) -> float:
    """Draw the signal's band, with failed units held where they failed. Give a late failure age."""
    paths = simulated(fit, _DRAWS, _UNITS, np.random.default_rng(0), known)
    age = 0.0 if known is None else known["time"].iloc[-1]
    direction, every = monitored(fit).direction, np.arange(len(paths.life))
    late = np.quantile(paths.life, 0.95)
    times = np.unique(np.append(np.linspace(0, late, 120), np.quantile(paths.life, [0.05, 0.5])))
    signals = np.array([paths.signal(every, np.minimum(time, paths.life)) for time in times])
    best, median, worst = direction * np.quantile(direction * signals, [0.05, 0.5, 0.95], axis=1)
    working = times <= np.median(paths.life)
    ax.fill_between(age + times, best, worst, color=colour, alpha=0.22, lw=0)
    ax.plot(age + times[working], median[working], color=colour, label=label)
    return float(age + min(late, 3 * np.median(paths.life)))


def _finish(ax: Axes, fit: Fit, title: str, end: float, own: float = np.nan) -> Axes:
    if (limit := monitored(fit).limit if np.isnan(own) else own) is not None:
        ax.axhline(limit, color=style.RED, ls="--", lw=1.2, label="Failure")
    ax.set_xlim(0, 1.03 * end or None)
    measure = style.column(monitored(fit).measure, fit.notes)
    return style.finish(ax, title, style.with_unit("Age", fit.time_unit), measure)
