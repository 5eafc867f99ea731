"""Checks of a repair process against its records."""

import numpy as np
from scipy import special

from bayescbm.caveats import Caveat
from bayescbm.data.repairs import Runs
from bayescbm.errors import DataError
from bayescbm.inference.findings import ALARM, Finding
from bayescbm.life.repairs.process import Draws, Repair, age_left, lags
from bayescbm.life.repairs.trend import laplace
from bayescbm.models import residuals
from bayescbm.models.residuals import Residuals
from bayescbm.support.text import counted, number

SYMPTOMS = {"assets": ("curve", "trend"), "repair": ("curve", "trend"), "curve": ("trend",)}
# The gain in log-likelihood that either of two rivals has by chance, from an edge of its range.
_BETTER = special.chdtri(1, ALARM) / 2
_CARRY_OVERS = np.array(
    [0, 0.003, 0.01, 0.03, 0.06, 0.1, 0.17, 0.25, 0.35, 0.5, 0.65, 0.8, 0.9, 0.96, 1]
)
_SPREADS = np.geomspace(0.02, 10, 20)[:, None]  # the variance of the assets' rates, over their mean
_TRY = {
    "minimal": 'repair="minimal" (--family repairable)',
    "kijima1": 'repair="kijima1" (--family kijima1)',
    "kijima2": 'repair="kijima2" (--family kijima2)',
}


def examine(
    runs: Runs, names: np.ndarray, at: Draws, repair: Repair, *, learnt: bool
) -> list[Finding]:
    """Check the process `at` each row's own values. The carry-over may be `learnt`."""
    rows = runs.telling
    if not rows.size:
        return []
    (start, end), own = _virtual_ages(runs, rows, repair, at.carry_over[0]), at.take(rows)
    found = Residuals(own.level(start), own.level(end), runs.failed[rows], np.ones(rows.size))
    pace = np.median(at.scale) / at.scale  # which puts unlike assets on one clock
    alike = runs._replace(
        start=pace * runs.start, end=pace * runs.end, repaired=pace * runs.repaired
    )
    return [
        _curve(found, runs, repair),
        *_trend(found, runs.start[rows]),
        *_kind(alike, repair, float(at.carry_over[0]), learnt),
        *_assets(found, runs.asset[rows], names[rows]),
    ]


def _virtual_ages(
    runs: Runs, rows: np.ndarray, repair: Repair, carry_over: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    left = age_left(lags(runs, rows, repair), carry_over)
    return left + (runs.start - runs.repaired)[rows], left + (runs.end - runs.repaired)[rows]


def _curve(found: Residuals, runs: Runs, repair: Repair) -> Finding:
    if residuals.curve(found) > ALARM:
        return Finding("curve", True, f"The fitted curve agrees with the records. {laplace(runs)}")
    others = " or ".join(text for kind, text in _TRY.items() if kind != repair)
    return Finding(
        "curve",
        False,
        Caveat(
            "misfit",
            f"The rate of repairs does not follow the fitted curve. {laplace(runs)}",
            f"See where they part in plots.mean_repairs. Try {others}, or wider priors. If early "
            "faults or a change of duty are the cause, fit only the later ages, with `entry`.",
        ),
    )


def _trend(found: Residuals, began: np.ndarray) -> list[Finding]:
    """Test for a trend in the running age, which a small carry-over hides from the curve."""
    if not np.ptp(began):
        return []
    p, sign = residuals.slope(found, began)
    if p > ALARM:
        return [Finding("trend", True, "The model leaves no trend in the running age unexplained.")]
    caveat = Caveat(
        "misfit",
        f"Older assets have {'more' if sign > 0 else 'fewer'} repairs than the model allows, "
        "so its advice on overhauls may be far off.",
        "Try another kind of repair, or fit only the later ages, with `entry`.",
    )
    return [Finding("trend", False, caveat)]


def _kind(runs: Runs, repair: Repair, carry_over: float, learnt: bool) -> list[Finding]:
    """Set the likelihood of this kind of repair against that of the others, each at its best."""
    rows = np.flatnonzero(runs.end > runs.start)  # a tie would make any carry-over near 0 the best
    repairs = runs.failed[rows].sum()
    if runs.unseen.any() or repairs < 5 or not runs.earlier[rows].any():
        return []
    own = _profile(runs, rows, repair, np.append(_CARRY_OVERS if learnt else [], carry_over)).max()
    rivals = {}
    for kind in ("kijima1", "kijima2"):
        if kind != repair or not learnt:
            try:
                rivals[kind] = _profile(runs, rows, kind, _CARRY_OVERS)
            except DataError:  # too large for this kind
                continue
    best = max(rivals, key=lambda x: rivals[x].max(), default=None)
    if best is None or rivals[best].max() - own < max(_BETTER, 0.002 * repairs):
        return [Finding("repair", True, "No other kind of repair explains the records better.")]
    caveat = Caveat(
        "misfit",
        "Another kind of repair explains the records better, with a carry-over of about "
        f"{number(_CARRY_OVERS[rivals[best].argmax()], 2)} (1 is as bad as old, 0 as good as "
        "new), so the best age and its cost may be off.",
        f"Try {_TRY[best]}.",
    )
    return [Finding("repair", False, caveat)]


def _profile(runs: Runs, rows: np.ndarray, repair: Repair, carry_overs: np.ndarray) -> np.ndarray:
    """Give the log-likelihood at each carry-over, with the best shape and scale, but a constant."""
    start, end = _virtual_ages(runs, rows, repair, carry_overs)
    top = end.max(axis=1, keepdims=True)
    start, end = (np.log((x / top).clip(1e-300)) for x in (start, end))
    failed = runs.failed[rows]
    count, logs = failed.sum(), end[:, failed].sum(axis=1)
    shape = np.full(len(carry_overs), 1.5)
    for halving in range(15):  # of a range of log shapes, by the sign of the slope
        before, after = np.exp(shape[:, None] * start), np.exp(shape[:, None] * end)
        exposure = (after - before).sum(axis=1).clip(1e-300)
        height = count * np.log(shape / exposure / top[:, 0]) + (shape - 1) * logs
        slope = count / shape + logs - count * (after * end - before * start).sum(axis=1) / exposure
        shape = shape * np.exp(np.sign(slope) * 1.5 / 2**halving)
    return height


def _assets(found: Residuals, asset: np.ndarray, names: np.ndarray) -> list[Finding]:
    """Test one rate for all against rates that vary as a gamma, by the ratio of likelihoods."""
    seen, expected = (np.bincount(asset, x) for x in (found.observed, found.expected))
    if (expected > 0).sum() < 2 or seen.sum() < 5:
        return []
    expected, k = expected * seen.sum() / expected.sum(), 1 / _SPREADS
    varied = special.gammaln(seen + k) - special.gammaln(k) + k * np.log(k)
    gain = (varied - (seen + k) * np.log(expected + k) + expected).sum(axis=1).max()
    if gain <= 0 or special.chdtrc(1, 2 * gain) / 2 > ALARM:
        return [Finding("assets", True, "The assets are alike in their repairs.")]
    worst = ((seen - expected) / np.sqrt(expected + 1)).argmax()
    caveat = Caveat(
        "misfit",
        f"The assets differ by more than chance: {str(names[asset == worst][0])!r} had "
        f"{counted(seen[worst], 'repair')}, where the model expects "
        f"{number(expected[worst], 2)}. The advice suits an average asset, and its intervals "
        "are too narrow.",
        "Look for the cause, and name it in by= or covariates=. Or try by='unit' (--by unit).",
    )
    return [Finding("assets", False, caveat)]
