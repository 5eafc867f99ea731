"""Posteriors of few parameters, by adaptive importance sampling.

A proposal is fitted to the posterior in a few small rounds, and is then held still while the points
that count are drawn. That takes a tenth of the evaluations that NUTS needs. The weights show
whether it worked: where they stay uneven, or there is a second mode, the caller turns to NUTS.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy import optimize, special
from scipy.stats import qmc

from bayescbm.inference.loo import smoothed_weights
from bayescbm.support import progress
from bayescbm.support.cores import heed_interrupt, on_all_cores

type Density = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # logp and gradient, by row

MOST_PARAMETERS = 32
_POWERS = np.linspace(0.2, 1.8, 17)
_STRETCHES = np.array([0.8, 1.0, 1.2, 1.5, 2.0, 3.5])
_LEAST_SHARES = np.array([0.0, 0.05, 0.04, 0.02, 0.01, 0.005])
_ALONG_ONE, _ALONG_ONE_SHARE = 2.6, 0.18
_FIRST_SHARES = np.array([0.2, 0.45, 0.25, 0.07, 0.02, 0.01])
_ROUNDS, _TRIES, _MOST_STARTS, _BLOCK = 8, 3, 10, 4096
# Efficiency is what the weighted points are worth in independent draws, over their number.
_AMPLE, _FAIR, _LEAST = 0.55, 0.3, 0.08
_MOST_PARETO_K, _HARMLESS = 0.7, 8.0  # the last is a greatest weight, over the mean
_RIVAL = 8.0  # a second peak matters if its log height is within this of the first's
_WORTH_STARTING_NEAR = 4  # parameters: with fewer, the peak is found at once


class Weighted(NamedTuple):
    """Points from one proposal, with the density there, and the logs of their weights."""

    points: np.ndarray
    logp: np.ndarray
    gradients: np.ndarray
    log_weights: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Put several lots together."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def weights(self) -> np.ndarray:
        """The weights, which sum to 1."""
        return special.softmax(self.log_weights)

    @property
    def effective(self) -> float:
        """The number of independent draws that they are worth."""
        return _effective(self.weights) if np.isfinite(self.log_weights).any() else 0.0

    @property
    def efficiency(self) -> float:
        """That, over their number."""
        return self.effective / len(self.logp)

    def smoothed(self) -> tuple[Self, bool]:
        """Smooth the largest weights, and tell whether they tail off quickly, by Pareto's k."""
        logs = np.maximum(self.log_weights - self.log_weights.max(), -700)
        if np.exp(logs).mean() > 1 / _HARMLESS:
            return self, True
        logs, k = smoothed_weights(logs)
        return self._replace(log_weights=logs), bool(k < _MOST_PARETO_K)


def _effective(weights: np.ndarray) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))


def _warped(scores: np.ndarray, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the transform of Yeo and Johnson, which takes out skew, and the log of its slope."""
    own, log = np.where(scores < 0, 2 - power, power), np.log1p(np.abs(scores))
    return np.copysign(np.expm1(own * log) / own, scores), (own - 1) * log


@dataclass(frozen=True)
class Proposal:
    """Normal laws about `mean`, for coordinates that are each standardised and then warped.

    They differ by `_STRETCHES`. The wide ones always keep a share, so that no tail goes unseen.
    A further share is stretched along one coordinate alone, since most long tails are of one.
    """

    centre: np.ndarray
    scale: np.ndarray
    power: np.ndarray
    mean: np.ndarray
    root: np.ndarray  # of the covariance
    shares: np.ndarray

    @classmethod
    def fitted(
        cls, points: np.ndarray, weights: np.ndarray, gradients: np.ndarray | None = None
    ) -> Self:
        """Match the moments of weighted points. Their gradients take most of the noise out."""
        centre = weights @ points
        spread = np.sqrt(weights @ (points - centre) ** 2)
        scale = 2 * spread  # so that the warp is smooth over the bulk
        scores = (points - centre) / scale
        tried, slopes = _warped(scores, _POWERS[:, None, None])
        variances = weights @ tried**2 - (weights @ tried) ** 2
        gains = _effective(weights) * (weights @ slopes - np.log(variances) / 2)
        power = _POWERS @ special.softmax(gains - 4 * (_POWERS[:, None] - 1) ** 2, axis=0)
        values, slopes = _warped(scores, power)
        mean = weights @ values
        values -= mean
        root = np.linalg.cholesky(values.T * weights @ values)
        if gradients is not None:
            # Under any posterior, the gradient regresses on the position by minus the precision.
            bends = (power - 1) / (1 + np.abs(scores))
            pulls = (gradients * scale - bends) * np.exp(-slopes) @ root
            precision = -(np.linalg.solve(root, values.T) * weights) @ pulls
            sizes, axes = np.linalg.eigh((precision + precision.T) / 2)
            axes = axes / np.sqrt(sizes.clip(0.3, 3))
            root, shift = root @ axes, (weights @ pulls) @ axes
            mean = mean + root @ shift.clip(-1, 1)
            values -= root @ shift.clip(-1, 1)
        squares, shares = (np.linalg.solve(root, values.T) ** 2).sum(axis=0), 1 / _STRETCHES**4
        heights = special.softmax(_log_normals(squares, len(centre)), axis=0)
        for _ in range(5):
            shares = shares * (heights @ (weights / (shares @ heights)))
        shares = _LEAST_SHARES + (1 - _LEAST_SHARES.sum()) * shares
        return cls(centre, scale, power, mean, root, shares)

    def drawn(self, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Turn uniform numbers, one more than the coordinates, into points and log densities."""
        size, usual = len(self.centre), (1 - _ALONG_ONE_SHARE) * self.shares
        shares = np.append(usual, np.full(size, _ALONG_ONE_SHARE / size))
        which = np.searchsorted(shares.cumsum()[:-1], uniforms[:, -1])
        scores = special.ndtri(uniforms[:, :-1]) * np.append(_STRETCHES, [1] * size)[which, None]
        axes = self.root / np.linalg.norm(self.root, axis=1, keepdims=True)
        along = np.vstack([np.zeros((len(usual), size)), axes])[which]
        scores += (_ALONG_ONE - 1) * np.einsum("ij,ij->i", scores, along)[:, None] * along
        squares = np.einsum("ij,ij->i", scores, scores)
        stretched = ((1 - _ALONG_ONE**-2) * (axes @ scores.T) ** 2 - squares) / 2
        logs = np.vstack([_log_normals(squares, size), stretched - math.log(_ALONG_ONE)])
        top = logs.max(axis=0)
        log = top + np.log(shares @ np.exp(logs - top))
        values = self.mean + scores @ self.root.T
        own = np.where(values < 0, 2 - self.power, self.power)
        sizes = np.log1p(own * np.abs(values)) / own
        points = self.centre + self.scale * np.copysign(np.expm1(sizes), values)
        volume = np.linalg.slogdet(self.root)[1] + np.log(self.scale).sum()
        return points, log + ((own - 1) * sizes).sum(axis=1) - volume


def _log_normals(squares: np.ndarray, size: int) -> np.ndarray:
    """Give a row of log densities for each stretch, but for a constant."""
    return -size * np.log(_STRETCHES)[:, None] - squares / (2 * _STRETCHES[:, None] ** 2)


def _at_the_peak(
    density: Density, start: np.ndarray, rng: np.random.Generator, hint: np.ndarray | None
) -> Proposal | None:
    """Give Laplace's approximation, unless searches from scattered starts find rival peaks."""

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        heed_interrupt()
        logp, gradients = density(point[None])
        return min(-logp[0], 1e100), -gradients[0]

    options = {"maxfun": 300, "ftol": 1e-7, "maxcor": 25}
    climb = partial(optimize.minimize, loss, jac=True, method="L-BFGS-B", options=options)
    starts = start + rng.uniform(-0.7, 0.7, (_MOST_STARTS, start.size))
    if hint is not None:
        starts[0] = hint
    few = start.size < _WORTH_STARTING_NEAR
    ends = (
        [*map(climb, starts[:2])]
        if few
        else on_all_cores(climb, list(starts[: 2 if hint is not None else 4]))
    )
    # Until the highest peak has been reached twice, a higher one may be left.
    while len(ends) < _MOST_STARTS and np.diff(np.sort([x.fun for x in ends]))[0] > 1:
        ends += on_all_cores(climb, list(starts[len(ends) : len(ends) + 2]))
    best = min(ends, key=lambda x: x.fun)
    if not best.fun < 1e100:
        return None
    root, sides = 1e-3 * np.eye(start.size), np.array([1, -1])[:, None, None]
    for _ in range(3):  # over ever wider steps, as a peak may be sharper than its surroundings
        logp, gradients = density((best.x + sides * root.T).reshape(-1, start.size))
        if not np.isfinite(logp).all():
            root = root / 4
            continue
        curvature = np.subtract(*gradients.reshape(2, *root.shape)) @ root / -2
        sizes, axes = np.linalg.eigh((curvature + curvature.T) / 2)
        root = root @ axes / np.sqrt(np.abs(sizes).clip(1e-4))
    for end in ends:
        drop, foreseen = end.fun - best.fun, np.sum(np.linalg.solve(root, end.x - best.x) ** 2) / 2
        if drop < _RIVAL and foreseen > 2 * drop + 2:
            return None
    scale, even = np.linalg.norm(root, axis=1), np.ones(start.size)
    return Proposal(best.x, scale, even, 0 * even, root / scale[:, None], _FIRST_SHARES)


def _tempered(log_weights: np.ndarray, least: float) -> np.ndarray:
    """Flatten weights until they are worth this many draws, so that a few points do not rule."""
    for power in 0.8 ** np.arange(30):
        if _effective(weights := special.softmax(power * log_weights)) >= least:
            break
    return weights


class _Stream:
    """Points from one proposal. They follow a Sobol sequence, which spreads them evenly."""

    def __init__(self, density: Density, proposal: Proposal, rng: np.random.Generator) -> None:
        self._density, self._proposal = density, proposal
        self._sobol = qmc.Sobol(len(proposal.centre) + 1, rng=rng)

    def next(self, count: int) -> Weighted:
        """Draw and weigh so many more. The first count must be a power of 2."""
        uniforms = self._sobol.random(count) + 2.0**-31  # never 0
        lots = max(-(-count // _BLOCK), 2 if uniforms.size > 1000 else 1)
        return Weighted.joined(on_all_cores(self._weighed, np.array_split(uniforms, lots)))

    @np.errstate(all="ignore")
    def _weighed(self, uniforms: np.ndarray) -> Weighted:
        heed_interrupt()
        points, log = self._proposal.drawn(uniforms)
        logp, gradients = self._density(points)
        return Weighted(points, logp, gradients, logp - log)


def _refitted(lots: Sequence[Weighted]) -> Proposal:
    """Fit a proposal to the points of several. Each lot counts for what it is worth."""
    points, _, gradients, _ = Weighted.joined(lots)
    least = 4 * points.shape[1] + 10
    weights = np.hstack([_tempered(x.log_weights, least) * x.effective for x in lots])
    return Proposal.fitted(points, weights / weights.sum(), gradients)


def _adapted(
    density: Density, proposal: Proposal, rng: np.random.Generator, *, warm: bool
) -> tuple[_Stream, Weighted] | None:
    """Fit the proposal to its own weighted points until it hardly improves.

    One that is `warm`, from earlier draws, is given up unless it starts fairly well.
    """
    size, rounds = len(proposal.centre), list[Weighted]()
    for turn in range(_ROUNDS):
        stream = _Stream(density, _refitted(rounds[-3:]) if rounds else proposal, rng)
        rounds.append(stream.next(128 if size < 8 else 256 if size < 18 else 512))
        now, before = rounds[-1].efficiency, max((x.efficiency for x in rounds[:-1]), default=0.0)
        if now <= _LEAST * (warm and not turn):
            return None
        # Laplace's approximation has no skew, so it never stands.
        if (turn or warm) and (now > _AMPLE or _FAIR < now < 1.15 * before):
            break
        progress.reached(0.1 + 0.03 * turn)
    return stream, rounds[-1]


def _completed(stream: _Stream, found: Weighted, count: int) -> tuple[Weighted, bool]:
    """Add points until they are worth `count` draws, or half of many. Tell if they are sound."""
    wanted, smoothed, sound = max(count / 2, min(count, 1000), 100), found, False
    while smoothed.efficiency > _LEAST:
        needed, have = max(1.05 * wanted / smoothed.efficiency, 1.25 * count), len(found.logp)
        progress.reached(0.35 + 0.65 * have / max(needed, have + 1))
        more = min(math.ceil(needed) - have, max(4 * _BLOCK, have))
        found = Weighted.joined([found, stream.next(max(more, 64))])
        smoothed, sound = found.smoothed()
        if len(found.logp) >= 1.25 * count and smoothed.effective >= wanted:
            return smoothed, sound
    return smoothed, False


@np.errstate(all="ignore")
def importance_sample(
    density: Density,
    start: np.ndarray,
    count: int,
    rng: np.random.Generator,
    near: Callable[[], np.ndarray | None] = lambda: None,
) -> Weighted | None:
    """Give weighted points that can stand for `count` draws, or None if this way will not do.

    `near` may give the draws of a like posterior. Their shape is the first proposal, and if the
    new density weighs it evenly, there is nothing to search for or to adapt.
    """
    if start.size > MOST_PARAMETERS:
        return None
    hint, adapted = None, None
    if start.size >= _WORTH_STARTING_NEAR and (points := near()) is not None:
        with suppress(np.linalg.LinAlgError):
            hint = np.median(points, axis=0)
            proposal = Proposal.fitted(points, np.full(len(points), 1 / len(points)))
            adapted = _adapted(density, proposal, rng, warm=True)
    with suppress(np.linalg.LinAlgError):
        if adapted is None and (peak := _at_the_peak(density, start, rng, hint)):
            adapted = _adapted(density, peak, rng, warm=False)
        tries: list[Weighted] = []
        while adapted:
            found, sound = _completed(*adapted, count)
            if sound:
                return found
            if len(tries := [*tries, found]) == _TRIES or found.efficiency < _LEAST / 4:
                break
            # So many points show the tails that the small rounds missed.
            stream = _Stream(density, _refitted(tries), rng)
            adapted = stream, stream.next(512)
    return None


def resampled(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Choose points by weight, with the least noise. Copies of a point stay side by side.

    So ArviZ sees them as it would a chain that stood still, and its sample sizes hold.
    """
    order = np.argsort(weights)
    reach = np.cumsum(weights[order])
    copies = np.diff(np.floor(reach / reach[-1] * count + rng.random()), prepend=0).astype(int)
    turns = rng.permutation(len(order))
    return order[turns].repeat(copies[turns])
