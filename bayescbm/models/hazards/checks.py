"""Checks of a proportional hazards fit against its lives and readings, and its other caveats."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from bayescbm.caveats import Caveat
from bayescbm.inference.diagnostics import NO_FAILURES, no_time_scale
from bayescbm.inference.findings import ALARM, Finding
from bayescbm.life.hazards.tracks import Hazard, Tracks
from bayescbm.life.nonparametric import nonparametric_survival
from bayescbm.models.hazards import chain
from bayescbm.models.hazards.forecast import new_unit
from bayescbm.models.hazards.histories import Histories
from bayescbm.models.hazards.options import LARGEST_LOG, HazardOptions
from bayescbm.models.lifetime import checks
from bayescbm.models.residuals import Residuals
from bayescbm.numerics.quadrature import gauss_legendre
from bayescbm.prior import Prior
from bayescbm.support.text import counted, listed, number, percent

SYMPTOMS = {"proportionality": ("curve",)}
_SLICES = 8  # of a spell in which a failure came unseen
_LEAST_FAILURES, _LEAST_MOVES = 8, 40
_LEAST_CHANGE = 0.2  # in the log hazard of one standard deviation, from first failure to last
_LEAST_CORRELATION = 0.15  # with thousands of moves, one that changes nothing is still plain
_REMEDIES = (
    "a covariate that marks the weak units, or FailureModes(2) on the lives alone",
    "the log of a skewed reading, a further covariate, or FailureModes(2) on the lives alone",
)
_FAILURES_TO_JUDGE = 20
_SEPARATED = 0.9  # the share of failures that fall on the unit with the worst reading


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


def of_chain(found: Histories, posterior: xr.Dataset, model: HazardOptions) -> list[Finding]:
    """Check that neither the last reading but one nor age adds to what the present one tells."""
    life, age, values = chain.sequence(found)
    now = 1 + np.flatnonzero(life[2:] == life[:-2])
    if posterior.sizes["band"] == 1 or len(now) < _LEAST_MOVES:
        return []
    banding = chain.Banding.of(posterior, model.bands)
    score = values @ banding.weights
    age_band = np.searchsorted(
        chain.learnt_age_edges(posterior, model.age_bands), age[now], "right"
    )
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
            f"At the same reading, the risk of old units {'rises' if ageing > 0 else 'falls'} "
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
    lead = "The model misses how readings move between visits, so forecasts and costs are in doubt."
    return [Finding("chain", False, Caveat("misfit", f"{lead} {text}", remedy))]


def _leaning(following: np.ndarray, other: np.ndarray, freedom: float) -> float:
    """Give the correlation of two sets of residuals, or 0 if chance could explain it."""
    products, sizes = following * other, (following @ following, other @ other)
    if min(sizes) < 1e-12 or freedom <= 0:
        return 0.0
    clear = freedom * products.sum() ** 2 > special.chdtri(1, ALARM / 2) * (products @ products)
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
    return checks.curve(
        checks.LifeResiduals(np.arange(len(ages)), ages, found), time_unit, _REMEDIES
    )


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
    if special.chdtrc(1, evidence[worst]) * len(covariates) > ALARM:
        return Finding("proportionality", True, "Each covariate has one effect at every age.")
    name = covariates[worst]
    return Finding(
        "proportionality",
        False,
        Caveat(
            "misfit",
            f"A reading does not mean the same at every age: the coefficient of {name!r} "
            f"{'rises' if score[worst] > 0 else 'falls'} with age, so the risk of young and of "
            "old units is misjudged.",
            f"Try a further covariate that is {name!r} times age, or, if it marks groups, a fit "
            "for each.",
        ),
    )


def serious_caveats(model: HazardOptions, tracks: Tracks, posterior: xr.Dataset) -> list[Caveat]:
    """Warn where the prior, and not the data, bounds the result."""
    lives = tracks.lives
    if not model.priors() or not lives.weight.any():
        return []
    if not lives.weight[lives.failed].any():
        return [NO_FAILURES]
    free = [
        column
        for column, belief in enumerate(model.coefficients.values())
        if belief is None or isinstance(belief, Prior)
    ]
    coefficients = model.anchor.mean_hazard(posterior).coefficients
    scores = tracks.readings[:, free] * coefficients[free]
    apart = _separating(tracks, np.column_stack([scores, scores.sum(axis=1)]))
    if not apart.any():
        return []
    names = [model.covariates[column] for column, x in zip(free, apart, strict=False) if x]
    by = listed(names) if names else "the covariates together"
    return [
        Caveat(
            "prior",
            f"Almost every failure fell on the unit with the worst reading at that age (the data "
            f"is nearly separated by {by}). That shows a strong effect, but not how strong, so "
            "the priors limit the coefficients.",
            "See how much the priors matter (fit.sensitivity).",
        )
    ]


def forecast_caveats(model: HazardOptions, tracks: Tracks, posterior: xr.Dataset) -> list[Caveat]:
    """Warn if the chain of readings cannot reproduce the lives that it was fitted to."""
    lives = tracks.lives.take(tracks.lives.entry == 0)
    failures = lives.weight[lives.failed].sum()
    if not model.priors() or posterior.sizes["band"] == 1 or failures < _FAILURES_TO_JUDGE:
        return []
    ages, recorded = nonparametric_survival(lives)
    seen = ages <= np.quantile(lives.time, 0.9)  # past that, few units remain to judge by
    if not seen.any():
        return []
    life = new_unit(model, posterior, {})[0].thin(20).predictive()
    step = -(-int(seen.sum()) // 200)
    ages, recorded = ages[seen][::step], recorded[seen][::step]
    expected = life.survival(ages).to_numpy()
    at = np.abs(expected - recorded).argmax()
    if abs(expected[at] - recorded[at]) < 0.05 + 1.6 / np.sqrt(failures):
        return []
    return [
        Caveat(
            "misfit",
            f"The chain of readings forecasts lives poorly: it has {percent(1 - expected[at])} "
            f"failed by age {number(ages[at])}, and the records have "
            f"{percent(1 - recorded[at])}. Lives and cost rates are in doubt, but replays are "
            "not.",
            "Try age_bands, or smooth noisy readings.",
        )
    ]


def mild_caveats(model: HazardOptions, tracks: Tracks, posterior: xr.Dataset) -> list[Caveat]:
    """List what a reader of the advice should know."""
    found = []
    lives = tracks.lives
    if not len(tracks.life):
        if model.scale is None and model.typical_hazard is None:
            found.append(no_time_scale("the scale"))
        if model.covariates:
            found.append(
                Caveat(
                    "assumption",
                    "With no readings to learn from, forecasts hold each reading constant.",
                    "Add readings with update.",
                )
            )
        return found
    if model.between_readings == "midpoint":
        found.append(
            Caveat(
                "assumption",
                "The midpoint rule uses each reading before it was taken, so the fit flatters "
                "the readings.",
                "Base decisions on between_readings='last'.",
            )
        )
    unread = tracks.watched.entry - lives.entry
    if (late := lives.weight @ (unread > 0)) > 0:
        share = lives.weight @ unread / (lives.weight @ (lives.time - lives.entry))
        found.append(
            Caveat(
                "records",
                f"The time before the first reading of {counted(late, 'life', 'lives')} is left "
                f"out of the fit ({percent(share)} of all service).",
                "State as_new={...} to use it.",
            )
        )
    if np.abs(np.log(posterior["scale"].to_numpy())).max() > LARGEST_LOG - 1:
        found.append(
            Caveat(
                "precision",
                "Covariates of 0 lie so far from the data that the scale there is out of range. "
                "Forecasts are unaffected.",
                "To get a scale that you can quote, subtract a usual value from each reading.",
            )
        )
    return found


def _separating(tracks: Tracks, scores: np.ndarray) -> np.ndarray:
    """Tell which columns rank nearly every failing unit above all that outlived it.

    A partial likelihood has no maximum along such a column.
    """
    failures = np.flatnonzero(tracks.failing)
    wins, outright, beaten = (np.zeros(scores.shape[1]) for _ in range(3))
    luck, failing = np.zeros(scores.shape[1]), tracks.failing
    for spell in failures:
        age = tracks.end[spell]
        rivals = scores[
            (tracks.start < age) & (tracks.end >= age) & ~(failing & (tracks.end == age))
        ]
        if not len(rivals):
            continue
        top, level = (scores[spell] >= rivals).all(axis=0), (scores[spell] == rivals).sum(axis=0)
        wins, beaten, outright = wins + top, beaten + ~top, outright + (top & (level == 0))
        luck += top * np.log((level + 1) / (len(rivals) + 1))
        if beaten.min() > (1 - _SEPARATED) * len(failures):
            break
    # A tie at the top is common with a yes-or-no covariate, so there one loss settles the effect.
    nearly = (beaten == 0) | (outright >= _SEPARATED * (wins + beaten))
    return nearly & (luck < np.log(0.01))
