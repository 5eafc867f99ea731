"""Checks of a joint model against its readings and its failures."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from bayescbm.caveats import Caveat
from bayescbm.inference.findings import ALARM, Finding
from bayescbm.life.joint.forecast import Forecast
from bayescbm.life.joint.paths import Law
from bayescbm.models import residuals
from bayescbm.models.joint.histories import Histories
from bayescbm.support.text import listed

_REPLICATES, _LEAST_SPARE, _MOST_READINGS = 200, 20, 5000
# Smaller departures change no forecast, though thousands of readings would show them.
_LEAST_CORRELATION, _LEAST_TAILS = 0.1, 0.03


def of_readings(found: Histories, law: Law, measures: Sequence[str]) -> list[Finding]:
    """Test what each unit's own curve leaves, which is free of its effects and so of its fate."""
    rng, tested, runs, tails = np.random.default_rng(0), False, list[str](), list[str]()
    limit, own = -special.ndtri(ALARM / len(measures)), law.trend.own
    for at, name in enumerate(measures):
        rows = np.flatnonzero(~np.isnan(found.values[:, at]))[:_MOST_READINGS]
        basis, parts = law.trend.basis(found.ages[rows]), []
        values = found.values[rows, at] - basis @ law.mean[0, at]
        values = np.column_stack([values, rng.standard_normal((len(rows), _REPLICATES))])
        for unit in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(found.owners[rows])) + 1):
            if len(unit) > own + 1:
                axes = np.linalg.qr(basis[unit, :own])[0]
                parts.append(values[unit] - axes @ (axes.T @ values[unit]))
        if sum(len(x) - own for x in parts) < _LEAST_SPARE:
            continue
        tested, left = True, np.concatenate(parts)
        squares = (left**2).sum(axis=0).clip(1e-300)
        serial = sum((x[1:] * x[:-1]).sum(axis=0) for x in parts) / squares
        heavy = -np.abs(left).sum(axis=0) / np.sqrt(len(left) * squares)  # Geary's ratio
        for names, figure, least in (
            (runs, serial, _LEAST_CORRELATION),
            (tails, heavy, _LEAST_TAILS),
        ):
            if figure[0] - figure[1:].mean() > max(limit * figure[1:].std(), least):
                names.append(name)
    if not tested:
        return []
    trend = Caveat(
        "misfit",
        f"The readings of {listed(runs)} stay on one side of each unit's curve for long runs, so "
        "forecasts from them may be too sure.",
        ('Try trend="quadratic" or "learnt", ' if own == 2 else "Try ")
        + "the signal's logarithm, or for a signal that wanders, Wiener.",
    )
    noise = Caveat(
        "misfit",
        f"Some readings of {listed(tails)} lie much further from their curves than the rest do.",
        "Check them against their source, or use the logarithm if the scatter grows with wear.",
    )
    return [
        Finding(
            "trend", not runs, trend if runs else "Readings scatter evenly about their curves."
        ),
        Finding("noise", not tails, noise if tails else "The noise has no heavy tails."),
    ]


def of_hazard(found: Histories, forecast: Forecast) -> list[Finding]:
    """Test the failures against the hazards of one draw of the units' paths."""
    lives, units = found.lives, np.arange(len(found.labels))
    if not (lives.lower == lives.upper).any():
        return []
    rng = np.random.default_rng(0)
    risk, law = forecast.drawn(0 * units, units, 512, rng)[1], forecast.law.take(0 * units)
    entry, lower, upper = (
        law.cumulative(risk, 0 * x, x)[:, 0] for x in (lives.entry, lives.lower, lives.time)
    )
    # A failure that was found later gets an age drawn between its bounds.
    end = lower - np.log1p(rng.random(len(units)) * np.expm1(np.minimum(lower - upper, 0.0)))
    seen = residuals.Residuals(np.minimum(entry, end), end, lives.failed, lives.weight)
    if residuals.curve(seen) > ALARM:
        return [Finding("hazard", True, "Failures come as the fitted hazard says.")]
    caveat = Caveat(
        "misfit",
        "Failures do not come when the hazard from age and these signals says that they should.",
        "Check any stated priors, try the signals' logarithms, or fit each failure mode apart.",
    )
    return [Finding("hazard", False, caveat)]
