"""The fleet's learnt curve: the share of the way to failure, against the share of life.

Its slope is positive, straight between knots, and constant beyond the last. `along` and
`slopes_at_knots` take arrays or tensors. The futures of its units, and its checks, follow them.
"""

from collections.abc import Sequence
from itertools import accumulate, pairwise, product
from operator import mul
from types import ModuleType

import numpy as np
from scipy import optimize, special

from bayescbm.data.records import Records
from bayescbm.inference.graph import Tensor
from bayescbm.life.degradation.crossing import BROWNIAN, LINEAR
from bayescbm.life.degradation.passage import clocks
from bayescbm.life.degradation.paths import Paths, wear
from bayescbm.models.degradation.checks import Expectation, Trends, Values, judged
from bayescbm.models.degradation.general_path import learnt_kernel as kernel
from bayescbm.models.degradation.general_path.learnt_kernel import BENDS
from bayescbm.models.degradation.histories import Histories
from bayescbm.models.degradation.kernels.convention import LAST, LOWER, UPPER, Request
from bayescbm.models.degradation.process import AnyModel, as_paths

# Closer at the ends, where wear runs in and runs away.
USUAL_KNOTS = (0.0, 0.1, 0.3, 0.5, 0.7, 0.82, 0.92, 1.0)
_PLACES, _BINS = (np.arange(1, 50) / 50).tolist(), 200
_LEAST_UNITS, _LEAST_READINGS = 3, 60
_WORTH_MOVING = 0.85  # a knot moves only if that leaves less than this share of the misfit


def slopes_at_knots(ratios: Sequence[Tensor], knots: Sequence[float]) -> list[Tensor]:
    """Give the slopes of a curve from 0 to 1, from the ratio of each to the one before it."""
    slopes = list(accumulate(ratios, mul, initial=1.0))
    whole = along(np.float64(1), slopes, knots)[0]
    return [slope / whole for slope in slopes]


def along(share: Tensor, slopes: Sequence[Tensor], knots: Sequence[float]) -> tuple[Tensor, Tensor]:
    """Give the curve's height and its slope at some shares of life."""
    gone, steep = slopes[-1] * (share - 1).clip(0, np.inf), slopes[0]
    for (left, right), (low, high) in zip(pairwise(knots), pairwise(slopes), strict=True):
        into = (share - left).clip(0, right - left)
        rise = (high - low) * into / (right - left)
        gone, steep = gone + into * (low + rise / 2), steep + rise
    return gone, steep


def bridge_step(before: Tensor, share: Tensor) -> tuple[Tensor, Tensor]:
    """Give how much of the wander is kept between two shares of life, and the variance added.

    The wander is a Brownian bridge over the life, and Brownian motion after it.
    """
    kept = (1 - share).clip(0, 1) / (1 - before).clip(1e-12, 1)
    beyond = share.clip(1, np.inf) - before.clip(1, np.inf)
    return kept + (before >= 1), kept * (share - before) + beyond


def placed_knots(histories: Histories, direction: float) -> tuple[float, ...]:
    """Move the usual knots to where the failed units turn sharply, if they do."""
    lower, upper = histories.units[histories.owners][:, [LOWER, UPPER]].T
    ages, values = histories.readings.T
    used = (lower == upper) & (ages <= upper)
    if used.sum() < _LEAST_READINGS or len(np.unique(histories.owners[used])) < _LEAST_UNITS:
        return USUAL_KNOTS
    shares, levels = ages[used] / upper[used], direction * (values[used] - values[used].mean())
    bins = np.unique(np.rint(shares * _BINS), return_inverse=True)[1]
    counts = np.bincount(bins)
    share, level = (np.bincount(bins, x) / counts for x in (shares, levels))
    within, root = np.sum((levels - level[bins]) ** 2), np.sqrt(counts)

    def misfit(knots: tuple[float, ...]) -> float:
        # As `along` gives it for a slope of 1 at each knot in turn, but for all of them at once.
        widths = np.diff(knots)
        into = (share[:, None] - knots[:-1]).clip(0, widths)
        late, basis = into**2 / (2 * widths), np.zeros((len(share), len(knots)))
        basis[:, :-1] = into - late
        basis[:, 1:] += late
        basis -= counts @ basis / counts.sum()
        return within + optimize.nnls(root[:, None] * basis, root * level, maxiter=500)[1] ** 2

    knots: tuple[float, ...] = USUAL_KNOTS
    for _ in USUAL_KNOTS[1:-1]:
        moves = product(knots[1:-1], [x for x in _PLACES if x not in knots])
        best = min((tuple(sorted({*knots, new} - {old})) for old, new in moves), key=misfit)
        if misfit(best) >= _WORTH_MOVING * misfit(knots):
            break
        knots = best
    return knots


def share_of_life(
    way: Tensor, slopes: Sequence[Tensor], knots: Sequence[float], xp: ModuleType
) -> Tensor:
    """Undo `along`, which is a parabola between knots."""
    share, height = xp.maximum(way - 1, 0.0) / slopes[-1], 0.0
    for (left, right), (low, high) in zip(pairwise(knots), pairwise(slopes), strict=True):
        whole = (right - left) * (low + high) / 2
        rise = xp.clip(way - height, 0.0, whole)
        steep = xp.sqrt(low**2 + (high**2 - low**2) * rise / whole)
        share, height = share + 2 * rise / (low + steep), height + whole
    return share


def settings(model: AnyModel, _forecast_from: Records | None) -> tuple[float, ...]:
    """Give the options as numbers."""
    return model.direction, model.scores_starts, *(model.knots or USUAL_KNOTS)


class _Drawn:
    """Units drawn for a request, in one row."""

    def __init__(self, request: Request) -> None:
        drawn = _draws(request, lives_only=False).reshape(-1, kernel.DRAWN)
        self.life, self.start, self.threshold, self.shape, self.bridge = drawn.T
        draws, units = request.cells[:, :2].repeat(request.each, axis=0).T
        theta = dict(zip(kernel.PARAMETERS, request.thetas[draws].T, strict=True))
        self.age, self.last = request.units[units][:, [LOWER, LAST]].T
        self.span, self.wander = theta["threshold"] - theta["start"], theta["wander"]
        self.knots = request.settings[kernel.FIRST_KNOT :].tolist()
        self.slopes = slopes_at_knots([np.exp(theta[x]) for x in kernel.BENDS], self.knots)

    def level(self, share: np.ndarray, bridge: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the true signal at a share of life, and how much the bridge moves it."""
        gone, steep = along(share, self.slopes, self.knots)
        ahead = self.shape * share * (1 - share) + self.wander * bridge
        level = self.start + (self.threshold - self.start) * gone + self.span * steep * ahead
        return level, np.abs(self.span * steep * self.wander)


def _draws(request: Request, *, lives_only: bool) -> np.ndarray:
    # One layout of the arrays, so that the kernel is compiled once.
    arrays = (np.require(x, requirements=["C", "W"]) for x in request[:-1])
    return kernel.draw_units(Request._make([*arrays, request.each]), lives_only)


def sample(request: Request, variables: bool | None) -> np.ndarray:
    """Draw units' states, or their own variables. A drawn life already allows for the wander."""
    if variables is None:
        ages = request.units[request.cells[:, 1], LOWER]
        return clocks(_draws(request, lives_only=True)[..., 0], ages[:, None])
    unit = _Drawn(request)
    level = unit.level(unit.last / unit.life, unit.bridge)[0]
    found = np.column_stack([unit.life, level, unit.start, unit.threshold, unit.shape])
    return found.reshape(len(request.cells), request.each, -1)


def simulate(model: AnyModel, request: Request, rng: np.random.Generator) -> Paths:
    """Draw the remaining lives of one unit, and its signal on the way to each."""
    unit = _Drawn(request)
    left, trace = wear(BROWNIAN, LINEAR, clocks(unit.life, unit.age)[None], unit.age[0], rng)
    before, bridge = unit.last / unit.life, unit.bridge
    for step in range(trace.levels.shape[1]):
        share = np.maximum(trace.levels[:, step] / unit.life, before)
        kept, added = bridge_step(before, share)
        before, bridge = share, kept * bridge + np.sqrt(added) * rng.standard_normal(len(share))
        level, moved = unit.level(share, bridge)
        trace.levels[:, step] = request.settings[kernel.SIGN] * level
        if step:
            trace.scatter[:, step - 1] = moved * np.sqrt(added)
    return as_paths(model, request, left, trace)


def expectation(
    model: AnyModel, histories: Histories, x: Values, _rng: np.random.Generator
) -> Expectation:
    """Expect noise and wander about the fleet's curve, and lognormal lives."""
    (rows, owner), knots = judged(histories), model.knots or USUAL_KNOTS
    age, value = histories.readings[rows].T
    lower, upper = histories.units[histories.owners[rows]][:, [LOWER, UPPER]].T
    slopes = slopes_at_knots([np.exp(x[name]) for name in BENDS], knots)
    span = x["threshold"] - x["start"]
    # Each unit is set against the life, within its bounds, that suits its readings best.
    share, least = np.zeros(len(age)), np.full(len(age), np.inf)
    for score in np.linspace(-5, 5, 201):
        life = np.clip(x["median_life"] * np.exp(score * x["life_spread"]), lower, upper)
        rest = value - x["start"] - span * along(age / life, slopes, knots)[0]
        sums, ratio = np.bincount(owner, rest), (x["start_spread"] / x["noise"]) ** 2
        misfit = np.bincount(owner, rest**2) - sums**2 * ratio / (1 + ratio * np.bincount(owner))
        misfit = misfit[owner] / x["noise"] ** 2 + score**2
        share, least = np.where(misfit < least, age / life, share), np.minimum(misfit, least)
    gone, steep = along(share, slopes, knots)
    own = x["shape_spread"] * steep * share * (1 - share)
    trends = Trends(
        owner,
        age,
        model.direction * value,
        np.ones(len(age)),
        lambda z: gone + z * own,
        bool(own.any()),
    )
    wandered = (span * x["wander"]) ** 2 * steep[1:] * steep[:-1] * np.abs(np.diff(share))
    return Expectation(
        trends,
        lambda residuals: np.diff(residuals) / np.sqrt(2 * x["noise"] ** 2 + wandered),
        lambda ages: special.ndtr(np.log(ages / x["median_life"]) / x["life_spread"]),
        "knots= where the curve turns, or a fit for each kind of unit",
        "Wiener(noise=None), whose wander is the same at every age",
        "a fit for each kind of unit",
    )
