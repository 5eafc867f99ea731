"""Checks of a proportional hazards model against its lives and readings."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from bayescbm.caveats import Caveat
from bayescbm.inference.findings import Finding
from bayescbm.life.hazards.tracks import Hazard, Tracks
from bayescbm.models.hazards import chain
from bayescbm.models.hazards.histories import Histories
from bayescbm.models.lifetime import checks
from bayescbm.models.residuals import Residuals
from bayescbm.numerics.quadrature import gauss_legendre

_ALARM = 0.02  # the chance of a false alarm in each check
_SLICES = 8  # of a spell in which a failure came unseen
_LEAST_FAILURES, _LEAST_MOVES = 8, 40
_LEAST_CHANGE = 0.2  # in the log hazard of one standard deviation, from first failure to last
_LEAST_CORRELATION = 0.15  # with thousands of moves, one that changes nothing is still plain
_REMEDIES = (
    "a covariate that marks the weak units, or FailureModes(2) on the lives alone",
    "the log of a skewed reading, a further covariate, or FailureModes(2) on the lives alone",
)


class Spells(NamedTuple):
    """Spans of age, with the units at risk in each and the failures at its end."""

    start: np.ndarray
    end: np.ndarray
    readings: np.ndarray
    at_risk: np.ndarray
    failures: np.ndarray


def of_hazard(
    tracks: Tracks, hazard: Hazard, covariates: Sequence[str], time_unit: str | None
) -> list[Finding]:
    """Check the curve over age, and that each covariate has one effect at every age."""
    spells = _spells(tracks, hazard)
    if not len(spells.end):
        return []
    found = [_curve(spells, hazard, time_unit)]
    if covariates and spells.failures.sum() >= _LEAST_FAILURES:
        found.append(_proportionality(spells, hazard, covariates))
    return found


def of_chain(found: Histories, posterior: xr.Dataset, bands: chain.Bands) -> list[Finding]:
    """Check that neither the last reading but one nor age adds to what the present one tells."""
    life, age, values = chain.sequence(found)
    now = 1 + np.flatnonzero(life[2:] == life[:-2])
    if posterior.sizes["band"] == 1 or len(now) < _LEAST_MOVES:
        return []
    banding = chain.Banding.of(posterior, bands)
    score = values @ banding.weights
    age_band = np.searchsorted(posterior["from_age"].to_numpy(), age[now], "right")
    cell = np.unique(age_band * chain.MOST_BANDS + banding(values[now]), return_inverse=True)[1]
    # The place within a band is allowed for, or the mere width of bands would pass for memory.
    columns = [score[now], age[now + 1] - age[now], score[now + 1], score[now - 1], age[now]]
    within = np.column_stack(
        [x - (np.bincount(cell, x) / np.bincount(cell))[cell] for x in columns]
    )
    sizes = np.sqrt((within**2).sum(axis=0))
    within /= np.where(sizes > 1e-9 * np.abs(columns).max(axis=1), sizes, np.inf)
    known, rest = within[:, :2], within[:, 2:]
    following, *others = (rest - known @ np.linalg.lstsq(known, rest)[0]).T
    memory, ageing = (_leaning(following, x, 1 - (cell.max() + 3) / len(now)) for x in others)
    if max(abs(memory), abs(ageing)) < _LEAST_CORRELATION:
        return [Finding("chain", True, "The next reading depends on the present one alone.")]
    if abs(ageing) > abs(memory):
        text = (
            f"From the same band, the risk of old units {'rises' if ageing > 0 else 'falls'} "
            "faster than that of young ones."
        )
        remedy = "Try age_bands, or more of them."
    elif memory > 0:
        text = (
            "Readings tend to return to where they were, as noise or lasting differences between "
            "units make them."
        )
        remedy = "Try a running mean of each unit's past readings as the covariate."
    else:
        text = "A reading that has been rising goes on rising."
        remedy = (
            "Try its rate of change as a further covariate, or a degradation model such as "
            "GeneralPath."
        )
    lead = "The chain of bands misses how readings move, so forecasts and cost rates are in doubt."
    return [Finding("chain", False, Caveat("misfit", f"{lead} {text}", remedy))]


def _leaning(following: np.ndarray, other: np.ndarray, freedom: float) -> float:
    """Give the correlation of two sets of residuals, or 0 if chance could explain it."""
    products, sizes = following * other, (following @ following, other @ other)
    if min(sizes) < 1e-12 or freedom <= 0:
        return 0.0
    clear = freedom * products.sum() ** 2 > special.chdtri(1, _ALARM / 2) * (products @ products)
    return float(clear * products.sum() / np.sqrt(np.prod(sizes)))


def _spells(tracks: Tracks, hazard: Hazard) -> Spells:
    """Lay out the spells. A failure within an interval is spread as the model would have it."""
    lives = tracks.lives
    lower, weight = lives.lower[tracks.life], lives.weight[tracks.life].astype(float)
    exact = tracks.failing & (lives.lower == lives.upper)[tracks.life]
    sure = Spells(
        tracks.start, np.minimum(tracks.end, lower), tracks.readings, weight, weight * exact
    )
    rows = np.flatnonzero(tracks.end > lower)
    edges = np.linspace(np.maximum(tracks.start, lower)[rows], tracks.end[rows], _SLICES + 1).T
    start, end, rows = edges[:, :-1].ravel(), edges[:, 1:].ravel(), rows.repeat(_SLICES)
    life, readings = tracks.life[rows], tracks.readings[rows]
    rise = hazard.cumulative(start, end, readings).clip(1e-9, 30)
    before = np.cumsum(rise) - rise
    before -= before[np.searchsorted(life, life)]
    whole = np.bincount(life, rise)[life]
    enter, leave = (
        weight[rows] * np.exp(-x) * np.expm1(x - whole) / np.expm1(-whole)
        for x in (before, before + rise)
    )
    middle = (start + end) / 2
    halves = (
        Spells(start, middle, readings, enter, enter - leave),
        Spells(middle, end, readings, leave, 0 * leave),
    )
    every = Spells(*map(np.concatenate, zip(sure, *halves, strict=True)))
    kept = (every.end > every.start) & (every.at_risk > 0)
    return Spells(*(column[kept] for column in every))


def _curve(spells: Spells, hazard: Hazard, time_unit: str | None) -> Finding:
    """Test along age, with each spell counting for as many units as its readings make it."""
    oldest, failing = np.full(len(spells.end), spells.end.max()), spells.failures > 0
    risk = spells.at_risk * hazard.cumulative(0 * oldest, oldest, spells.readings).clip(max=1e12)
    entry, end = ((x / oldest) ** hazard.shape for x in (spells.start, spells.end))
    found = Residuals(
        np.append(entry, end[failing]),
        np.append(end, end[failing]),
        np.repeat([False, True], [len(end), int(failing.sum())]),
        np.append(risk, spells.failures[failing]),
    )
    ages = np.append(spells.end, spells.end[failing])
    return checks.curve(checks.Seen(np.arange(len(ages)), ages, found), time_unit, _REMEDIES)


def _proportionality(spells: Spells, hazard: Hazard, covariates: Sequence[str]) -> Finding:
    """Test each covariate's product with the rank of age, by its score."""
    failing = spells.failures > 0
    failures = spells.failures[failing]
    ages, which = np.unique(spells.end[failing], return_inverse=True)
    counts = np.bincount(which, failures)
    ranks = (np.cumsum(counts) - counts / 2) / counts.sum() - 0.5
    nodes, shares = gauss_legendre(0.0, 1.0, 6)
    ratio = ((spells.start / spells.end) ** hazard.shape)[:, None]
    inside = spells.end[:, None] * (ratio + (1 - ratio) * nodes) ** (1 / hazard.shape)
    rank = np.interp(inside, ages, ranks)
    expected = hazard.cumulative(spells.start, spells.end, spells.readings).clip(1e-100, 1e6)
    expected *= spells.at_risk * failures.sum() / (expected @ spells.at_risk)
    values = spells.readings - np.average(spells.readings, axis=0, weights=expected)
    spreads = np.sqrt(np.average(values**2, axis=0, weights=expected))
    varies = spreads > 1e-9 * np.abs(spells.readings).max(axis=0)
    values = np.column_stack([np.ones(len(values)), values / np.where(varies, spreads, np.inf)])
    flat, tilted, square = (
        (values.T * (expected * (rank**power @ shares))) @ values for power in range(3)
    )
    information = np.block([[flat, tilted], [tilted, square]])
    seen = np.hstack([values[failing], values[failing] * ranks[which, None]])
    score, size = failures @ seen - information[0], values.shape[1] + 1
    # What the level, the shape and the coefficients could take up is no evidence.
    taken = np.linalg.pinv(information[:size, :size], 1e-9) @ information[:size, size:]
    net = np.vstack([-taken, np.eye(len(covariates))])
    score, variance = score @ net, np.diag(net.T @ information @ net).clip(1e-9)
    # One failure at a wild reading would swamp the variance that the model expects.
    evidence = score**2 / np.maximum(variance, failures @ (seen @ net) ** 2)
    evidence *= np.abs(score) > _LEAST_CHANGE * variance
    worst = int(evidence.argmax())
    if special.chdtrc(1, evidence[worst]) * len(covariates) > _ALARM:
        return Finding("proportionality", True, "Each covariate has one effect at every age.")
    name = covariates[worst]
    return Finding(
        "proportionality",
        False,
        Caveat(
            "misfit",
            f"The hazards are not proportional: the coefficient of {name!r} "
            f"{'rises' if score[worst] > 0 else 'falls'} with age, so the risk of young and of "
            "old units is misjudged.",
            f"Try a further covariate that is {name!r} times age, or, if it marks groups, a fit "
            "for each.",
        ),
    )
