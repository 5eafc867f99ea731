"""Lives under stress, which multiplies their scale: the accelerated failure time model."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from scipy import optimize, special

from bayescbm.caveats import Caveat
from bayescbm.data.lives import bounds
from bayescbm.data.source import numbers, require
from bayescbm.inference.findings import ALARM, Finding
from bayescbm.models.residuals import Residuals
from bayescbm.support.text import number


def of_rows(table: pd.DataFrame, names: Sequence[str], usual: Mapping[str, float]) -> np.ndarray:
    """Give a column for each stress. Where the table has none, a `usual` value stands in."""
    found = np.empty((len(table), len(names)))
    for at, name in enumerate(names if len(table) else ()):
        if name not in usual:
            require(table, name, "the stress on each unit")
        found[:, at] = numbers(table, name) if name in table else usual[name]
    return found


def tested(lives: pd.DataFrame, names: Sequence[str]) -> np.ndarray:
    """Give the stresses that were tried: a row for each different set of them."""
    return np.unique(of_rows(lives, names, {})[bounds(lives).weight > 0], axis=0)


def middle(lives: pd.DataFrame, names: Sequence[str]) -> np.ndarray | None:
    """Give the mean stress of the failures, at which the scale is best known."""
    rows = bounds(lives)
    weights = rows.weight * (rows.failed + 1e-6)  # without failures, that of all the lives
    return np.average(of_rows(lives, names, {}), 0, weights) if weights.any() else None


def factor(posterior: xr.Dataset, offsets: xr.DataArray) -> xr.DataArray:
    """Give how many times as long lives are at these `offsets` in stress."""
    return np.exp(xr.dot(posterior["coefficients"], offsets, dim="covariate"))  # type: ignore[return-value]


def unstated(values: Mapping[str, float]) -> Caveat:
    """Say that a life is for the stress of the records, which may not be the one in use."""
    name = next(iter(values))
    each = " and ".join(f"{x!r} at {number(value)}" for x, value in values.items())
    return Caveat(
        "assumption",
        f"This is for {each}, as the failures were on average, since no other stress was stated.",
        f"State the stress in use, with fit.life({name}=...) (--at {name}=...).",
    )


def examine(seen: Residuals, stresses: np.ndarray, names: Sequence[str]) -> list[Finding]:
    """Check that one shape suits all stresses, and that the log of life is straight in each."""
    used = np.ptp(stresses, axis=0) > 0
    failures = seen.observed.sum()
    if not used.any() or failures < 4 + 2 * used.sum():
        return []
    names, z = np.array(names)[used].tolist(), stresses[:, used]
    z = (z - z.mean(axis=0)) / z.std(axis=0)
    ones = np.ones((len(z), 1))
    levels = np.hstack([ones, z])
    base = _best(seen, levels, ones)[0]

    def worst(wider: Mapping[str, tuple[np.ndarray, np.ndarray]]) -> tuple[str, bool, float]:
        fits = {name: _best(seen, *x) for name, x in wider.items()}
        name = max(fits, key=lambda x: fits[x][0])
        # With few failures, simulation shows a longer tail than the chi-square's.
        statistic = 2 * max(fits[name][0] - base, 0.0) / (1 + (3 + len(names)) / failures)
        # However many failures prove it, a misfit that changes nothing passes.
        fails = len(fits) * special.chdtrc(1, statistic) < ALARM / 2 and statistic > 0.01 * failures
        return name, fails, fits[name][1][-1]

    shapes = {x: (levels, np.hstack([ones, z[:, [at]]])) for at, x in enumerate(names)}
    name, fails, slope = worst(shapes)
    caveat = Caveat(
        "misfit",
        f"Lives scatter {'less' if slope > 0 else 'more'} as {name!r} rises, so one shape does not "
        "fit all the stresses. Units may fail in another way at the harshest.",
        "Leave out the stresses furthest from the one in use, or count the failures of that other "
        "kind as suspensions.",
    )
    found = [Finding("shape", not fails, caveat if fails else "One shape fits all the stresses.")]
    bends = {
        x: (np.hstack([levels, z[:, [at]] ** 2]), ones)
        for at, x in enumerate(names)
        if len(np.unique(z[:, at])) > 2
    }
    if bends:
        name, fails, _ = worst(bends)
        caveat = Caveat(
            "misfit",
            f"The log of life does not follow {name!r} in a straight line, so lives at other "
            "stresses may be far off.",
            "Give the stress in another form: its logarithm for a voltage or a load, or 11605 / "
            "kelvin for a temperature.",
        )
        straight = "The log of life is straight in each stress."
        found.append(Finding("stress", not fails, caveat if fails else straight))
    return found


def _best(seen: Residuals, levels: np.ndarray, powers: np.ndarray) -> tuple[float, np.ndarray]:
    """Maximise the likelihood when each cumulative hazard H becomes ``a * H ** k``.

    The logs of `a` and `k` are linear in the columns of `levels` and of `powers`.
    """
    log_end, log_entry = (np.log(x.clip(1e-300)) for x in (seen.end, seen.entry))
    failed, total = seen.observed, seen.observed.sum()

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        level, log_power = levels @ point[: levels.shape[1]], powers @ point[levels.shape[1] :]
        power = np.exp(log_power.clip(-5, 5))
        end, entry = (
            seen.weight * np.exp((level + power * x).clip(max=50)) for x in (log_end, log_entry)
        )
        entry = entry * (seen.entry > 0)
        height = failed @ (level + log_power + (power - 1) * log_end) - (end - entry).sum()
        by_power = failed + power * ((failed - end) * log_end + entry * log_entry)
        gradient = np.append((failed - end + entry) @ levels, by_power @ powers)
        return -height / total, -gradient / total

    found = optimize.minimize(loss, np.zeros(levels.shape[1] + powers.shape[1]), jac=True)
    return -total * float(found.fun), found.x
