"""The general path whose curve is learnt from the fleet: its units' futures, and its checks."""

import numpy as np
from scipy import special

from bayescbm.data.records import Records
from bayescbm.life.degradation.crossing import BROWNIAN, LINEAR
from bayescbm.life.degradation.passage import clocks
from bayescbm.life.degradation.paths import Paths, wear
from bayescbm.models.degradation.checks import Expectation, Trends, Values, judged
from bayescbm.models.degradation.general_path import curve
from bayescbm.models.degradation.general_path import learnt_kernel as kernel
from bayescbm.models.degradation.general_path.learnt_kernel import BENDS
from bayescbm.models.degradation.histories import Histories
from bayescbm.models.degradation.kernels.convention import LAST, LOWER, UPPER, Request
from bayescbm.models.degradation.process import AnyModel, as_paths


def settings(model: AnyModel, _forecast_from: Records | None) -> tuple[float, ...]:
    """Give the options as numbers."""
    return model.direction, model.scores_starts, *(model.knots or curve.USUAL_KNOTS)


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
        self.slopes = curve.slopes_at_knots([np.exp(theta[x]) for x in kernel.BENDS], self.knots)

    def level(self, share: np.ndarray, bridge: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the true signal at a share of life, and how much the bridge moves it."""
        gone, steep = curve.along(share, self.slopes, self.knots)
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
        kept, added = curve.bridge_step(before, share)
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
    (rows, owner), knots = judged(histories), model.knots or curve.USUAL_KNOTS
    age, value = histories.readings[rows].T
    lower, upper = histories.units[histories.owners[rows]][:, [LOWER, UPPER]].T
    slopes = curve.slopes_at_knots([np.exp(x[name]) for name in BENDS], knots)
    span = x["threshold"] - x["start"]
    # Each unit is set against the life, within its bounds, that suits its readings best.
    share, least = np.zeros(len(age)), np.full(len(age), np.inf)
    for score in np.linspace(-5, 5, 201):
        life = np.clip(x["median_life"] * np.exp(score * x["life_spread"]), lower, upper)
        rest = value - x["start"] - span * curve.along(age / life, slopes, knots)[0]
        sums, ratio = np.bincount(owner, rest), (x["start_spread"] / x["noise"]) ** 2
        misfit = np.bincount(owner, rest**2) - sums**2 * ratio / (1 + ratio * np.bincount(owner))
        misfit = misfit[owner] / x["noise"] ** 2 + score**2
        share, least = np.where(misfit < least, age / life, share), np.minimum(misfit, least)
    gone, steep = curve.along(share, slopes, knots)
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
