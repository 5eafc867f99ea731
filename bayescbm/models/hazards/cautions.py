"""What a proportional hazards fit should say about its own limits."""

import numpy as np
import xarray as xr

from bayescbm.caveats import Caveat
from bayescbm.inference.diagnostics import NO_FAILURES, no_time_scale
from bayescbm.life.hazards.tracks import Tracks
from bayescbm.life.nonparametric import nonparametric_survival
from bayescbm.models.hazards.forecast import new_unit
from bayescbm.models.hazards.options import HazardOptions
from bayescbm.models.hazards.reference import LARGEST_LOG
from bayescbm.prior import Prior
from bayescbm.support.text import counted, listed, number, percent

_FAILURES_TO_JUDGE = 20
_SEPARATED = 0.9  # the share of failures that fall on the unit with the worst reading


def serious(model: HazardOptions, tracks: Tracks, posterior: xr.Dataset) -> list[Caveat]:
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
            f"The data is nearly separated by {by}: almost every failure fell on the unit with "
            "the worst reading at that age. That shows a strong effect but hardly bounds it, so "
            "the priors limit the coefficients.",
            "See how much the priors matter (fit.sensitivity).",
        )
    ]


def of_chain(model: HazardOptions, tracks: Tracks, posterior: xr.Dataset) -> list[Caveat]:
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


def mild(model: HazardOptions, tracks: Tracks, posterior: xr.Dataset) -> list[Caveat]:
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
                "Subtract a usual value from each covariate to read it.",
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
