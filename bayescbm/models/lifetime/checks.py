"""Checks of a lifetime model against its lives."""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special, stats

from bayescbm.caveats import Caveat
from bayescbm.data.lives import Bounds, bounds
from bayescbm.data.time_units import AGES
from bayescbm.inference.findings import ALARM, Finding, traced
from bayescbm.life.base import Life
from bayescbm.models import residuals
from bayescbm.models.lifetime import labels
from bayescbm.models.residuals import Residuals
from bayescbm.support.text import counted, number, span

# Unlike groups, or lives that drift, look like a mixture of modes. Any of them bends the curve.
# So does a wrong law of stress, which also shows down rows that are listed by stress.
SYMPTOMS = {
    "stress": ("shape", "trend", "modes", "curve"),
    "shape": ("modes", "curve"),
    "groups": ("modes", "curve"),
    "trend": ("modes", "curve"),
    "modes": ("curve",),
}
_PIECES = 20  # into which a lot that failed within an interval is spread
# A column that is known only once a life has ended cannot show that groups differ.
_AFTERWARDS = (
    r"(?i)mode(?!l)|cause|ending|outcome|status|reason|remov|fail|cens|remark|comment|note|cost"
    r"|descr|text|maybe|repair|action|began|install"
)


class LifeResiduals(NamedTuple):
    """The lives as exact ages, each with its row in the table and its residuals."""

    row: np.ndarray
    age: np.ndarray
    residuals: Residuals


def life_residuals(life: Life, rows: Bounds, rng: np.random.Generator) -> LifeResiduals:
    """Measure lives by one distribution, or by one for each row, along a `unit` dimension.

    A failure within an interval is placed there as the model would have it.
    """
    inexact = rows.failed & (rows.lower < rows.upper)
    pieces = np.where(inexact, np.minimum(rows.weight, _PIECES), rows.weight > 0).astype(int)
    row = np.repeat(np.arange(len(pieces)), pieces)
    life, rows = life.isel(unit=row) if life.dims else life, rows.take(row)

    shape = (-1, 1) if life.dims else (-1,)

    def through(ages: np.ndarray) -> np.ndarray:
        return life.cumulative_hazard_values(ages.reshape(shape)).ravel().clip(max=1e6)

    end, age = through(rows.lower), rows.lower
    if inexact.any():
        nth = np.arange(len(row)) - (np.cumsum(pieces) - pieces)[row]
        share = (nth + rng.random(len(row))) / pieces[row] * np.expm1(end - through(rows.time))
        end = end - np.log1p(share)
        age = np.where(
            inexact[row], life.inverse_values(end.reshape(shape)).ravel().clip(age, rows.time), age
        )
    return LifeResiduals(
        row, age, Residuals(through(rows.entry), end, rows.failed, rows.weight / pieces[row])
    )


def medians(posterior: xr.Dataset) -> xr.Dataset:
    """Give each parameter's median."""
    return xr.Dataset(
        {
            name: (x.dims[2:], np.median(x, (0, 1)))
            for name, x in posterior.variables.items()
            if x.ndim > 1
        }
    )


def central(posterior: xr.Dataset) -> xr.Dataset:
    """Give the one draw that is nearest the middle of the posterior in all its parameters."""
    scalars = [x.to_numpy().ravel() for x in posterior.values() if x.ndim == 2]
    ranks = np.argsort(np.argsort([x for x in scalars if np.ptp(x)] or scalars[:1]))
    nearest = int(((ranks - ranks.mean()) ** 2).sum(axis=0).argmin())
    return posterior.isel(
        dict(zip(("chain", "draw"), divmod(nearest, posterior.sizes["draw"]), strict=True)),
        drop=True,
    )


def curve(seen: LifeResiduals, time_unit: str | None, others: tuple[str, str]) -> Finding:
    """Set the curve against the records. The first of the `others` is for a falling hazard."""
    if residuals.curve(seen.residuals) > ALARM:
        return Finding("curve", True, "The fitted curve agrees with the records.")
    levels, observed, expected = seen.residuals.running_totals()
    # The largest gap lies just after a failure, or just before one.
    gaps = np.array([observed - expected, expected - np.append(0, observed[:-1])])
    side, at = np.unravel_index(gaps.argmax(), gaps.shape)
    age = seen.age[np.abs(seen.residuals.end - levels[at]).argmin()]
    count = observed[at - side] if at >= side else 0.0
    last = expected >= 0.75 * expected[-1]
    dies_out = observed[-1] - observed[last.argmax()] < 0.15 * observed[-1]
    return Finding(
        "curve",
        False,
        Caveat(
            "misfit",
            f"The model does not follow the records: {'before' if side else 'by'} age "
            f"{span(age, time_unit)} there were {counted(count, 'failure')}, where it expects "
            f"{number(expected[at], 2)}.",
            f"Try {others[0] if dies_out else others[1]}.",
        ),
    )


def modes(
    seen: LifeResiduals, lives: pd.DataFrame, remedy: str, others: int, *, by_label: bool
) -> Finding:
    """Look for a further way of failing: in the ages, and in the labels if there are any.

    Missing one costs the most, so this check takes the level that is left if fewer than two
    `others`, of trend and groups, are made.
    """
    level = ALARM if others > 1 else 2 * ALARM
    found, column = seen.residuals, labels.column_of(lives) if by_label else None
    if column is not None:
        level /= 2
        names = labels.single(lives)[seen.row]
        known = found.failed & (names != "")
        if _apart(found.end[known], names[known], found.weight[known]) < level:
            ages = pd.Series(seen.age[known]).groupby(names[known]).median().sort_values()
            return Finding(
                "modes",
                False,
                Caveat(
                    "misfit",
                    f"The modes in {column!r} strike at different ages, {ages.index[0]!r} early "
                    f"and {ages.index[-1]!r} late, which one distribution cannot follow.",
                    "Fit each mode by itself, with FailureModes() (--family modes).",
                ),
            )
    if residuals.second_mode(found) > level:
        return Finding("modes", True, "The failures show no further mode.")
    remedy = "FailureModes() (--family modes)" if column else remedy
    return Finding(
        "modes",
        False,
        Caveat(
            "misfit",
            "The failures look like a mixture of modes, one early and one late, so the best age "
            "and its cost may be far off.",
            f"Try {remedy}.",
        ),
    )


def alike(
    seen: LifeResiduals, lives: pd.DataFrame, used: Collection[str | None], model: str
) -> list[Finding]:
    """Check that the lives are alike: from one to the next, and from group to group."""
    found = trend(seen, lives) + groups(seen, lives, used, model)
    # Unlike groups that are listed one after the other look like a trend down the rows.
    by_row = len(found) > 1 and (order := _order(lives)) is not None and order[1] < 1
    return list(traced(found, {"groups": ("trend",)} if by_row else {}))


def trend(seen: LifeResiduals, lives: pd.DataFrame) -> list[Finding]:
    """Test whether an asset's successive lives grow shorter or longer, if their order is known."""
    if (order := _order(lives)) is None:
        return []
    p, sign = residuals.slope(seen.residuals, order[0][seen.row])
    if p > ALARM * order[1]:
        return [Finding("trend", True, "Successive lives show no trend.")]
    lead = "" if order[1] == 1 else "The rows are taken to be in order of time. "
    caveat = Caveat(
        "misfit",
        f"{lead}Successive lives grow {'shorter' if sign > 0 else 'longer'}, so a "
        "replacement does not leave the asset as it was when new.",
        "Treat the jobs as repairs, with Repairable (--family repairable).",
    )
    return [Finding("trend", False, caveat)]


def groups(
    seen: LifeResiduals, lives: pd.DataFrame, used: Collection[str | None], model: str
) -> list[Finding]:
    """Test whether the lives differ between the groups of any column that the model ignores."""
    tests = {}
    for name in lives:
        if name in (*AGES, "count", *used) or re.search(_AFTERWARDS, str(name)):
            continue
        if lives[name].iloc[:2000].nunique() > 0.5 * min(len(lives), 2000):
            continue
        codes, levels = pd.factorize(lives[name], sort=False)
        most = 8 if lives[name].dtype.kind == "f" else 100
        if not 1 < len(levels) <= most or (codes < 0).any():
            continue
        failures = np.bincount(codes, lives["failed"])
        if ((failures > 0) & (failures < np.bincount(codes))).any() or lives["failed"].all():
            tests[name] = *residuals.groups(seen.residuals, codes[seen.row]), levels
    if not tests:
        return []
    name = min(tests, key=lambda x: tests[x][0])
    p, observed, expected, levels = tests[name]
    if p * len(tests) > ALARM:
        return [Finding("groups", True, "The groups in the table have alike lives.")]
    worst = ((observed - expected) / np.sqrt(expected + 1)).argmax()
    measured = f", or WeibullPHM([{name!r}]). If it is a stress, try Weibull(covariates=[{name!r}])"
    measured = f"{measured} (--stress)" if lives[name].dtype.kind in "if" else ""
    caveat = Caveat(
        "misfit",
        f"Lives differ by {name!r}: {str(levels[worst])!r} had "
        f"{counted(observed[worst], 'failure')}, where the model expects "
        f"{number(expected[worst], 2)}.",
        f"Give each {name!r} its own advice, with {model}(by={name!r}) (--by){measured}.",
    )
    return [Finding("groups", False, caveat)]


def _apart(ages: np.ndarray, names: np.ndarray, weight: np.ndarray) -> float:
    """Test whether labels go with age, by ranks (Kruskal and Wallis)."""
    codes, kinds = pd.factorize(names)
    if len(kinds) < 2 or not np.ptp(ages):
        return 1.0
    ranks = stats.rankdata(ages)
    ranks = ranks - np.average(ranks, weights=weight)
    between = (np.bincount(codes, weight * ranks) ** 2 / np.bincount(codes, weight)).sum()
    return float(special.chdtrc(len(kinds) - 1, (weight.sum() - 1) * between / (weight @ ranks**2)))


def _order(lives: pd.DataFrame) -> tuple[np.ndarray, float] | None:
    """Give the log of each life's number on its asset, and how far to trust that order."""
    if len(lives) < 6 or bounds(lives).weight.max() > 1:
        return None
    named = "unit" in lives and "entry" not in lives and not lives["unit"].is_unique
    assets = (
        lives["asset"] if "asset" in lives else lives["unit"] if named else np.zeros(len(lives))
    )
    assets = pd.factorize(assets)[0]
    start = next(
        (name for name in ("began", "installed") if name in lives and "asset" in lives), None
    )
    if start is not None:
        numbers = lives[start].groupby(assets).rank().fillna(1).to_numpy()
        return (np.log(numbers), 1.0) if numbers.max() > 1 else None
    by_asset = np.argsort(assets, kind="stable")
    steps = np.diff(lives["time"].to_numpy()[by_asset])[np.diff(assets[by_asset]) == 0]
    if not steps.size or not 0.15 < (steps >= 0).mean() < 0.85:  # sorted by age
        return None
    first, past = (np.searchsorted(assets[by_asset], assets, side) for side in ("left", "right"))
    before = np.argsort(by_asset) - first
    after = past - first - 1 - before
    running = (lives["failed"] == 0).to_numpy()
    # Only an asset's last life can be cut short by the end of the records, which tells the order.
    for numbers, from_end in ((before, after), (after, before)):
        ends_well = running[from_end == 0].all() and (assets.any() or running.sum() == 1)
        if ends_well or not running.any():
            return np.log1p(numbers), 0.5
    return None
