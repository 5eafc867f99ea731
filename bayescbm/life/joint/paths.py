"""The latent paths of a joint model, and the hazard that they drive.

A path is a sum of a few functions of age, so its coefficients are normal given the readings. The
log hazard is such a sum too. Its coefficients, a unit's `risk`, differ between units in two or
three directions however many signals there are, and only those need numerical integration.
Levels are standardised here, and ages are in the user's units.
"""

import math
from functools import cache
from typing import NamedTuple, Self

import numpy as np
from scipy import special, stats

from bayescbm.numerics.compiling import repeatable
from bayescbm.numerics.exponentials import vector_exp

MOST_STATES = 8192
_NODES = 12  # of the integral of the hazard over a span of ages
_LEAST_RISE = 0.25  # of a risk beyond the oldest age, as a share of the usual rise
_BLOCK = 1 << 17  # states held at once
# A table of survival has these multiples of the median life: 3% apart near it, and then wider.
_MULTIPLES = np.append(0.0, np.exp(0.25 * np.sinh(np.linspace(-4.2, 4.2, 64))))
_SEARCHED = np.append(0.0, np.geomspace(1e-4, 1e4, 36))  # multiples of the typical age


class Trend(NamedTuple):
    """The functions of age in a path: `own` powers, and then `bends` that all units share.

    Beyond the `oldest` age in the records, a path goes on straight.
    """

    own: int
    bends: int
    age: float
    oldest: float

    def basis(self, ages: np.ndarray) -> np.ndarray:
        """Give each function at these ages, along a new last axis."""
        now, held = ages / self.age, np.minimum(ages, self.oldest) / self.age
        powers = [np.ones_like(now), now, held * (2 * now - held)][: self.own]
        turn = math.pi * held * self.age / self.oldest
        return np.stack([*powers, *(np.sin((k + 2) * turn) for k in range(self.bends))], axis=-1)

    def risk_basis(self, ages: np.ndarray) -> np.ndarray:
        """Give `basis` and the time beyond the oldest age, which `held_up` makes use of."""
        beyond = np.maximum(ages - self.oldest, 0.0)[..., None] / self.age
        return np.concatenate([self.basis(ages), beyond], axis=-1)

    @property
    def last_slopes(self) -> np.ndarray:
        """The slope of each own function beyond the oldest age."""
        return np.array([0.0, 1.0, 2 * self.oldest / self.age][: self.own])

    def held_up(self, risk: np.ndarray, least: np.ndarray | float) -> np.ndarray:
        """Make a risk rise at the `least` slope beyond the oldest age."""
        short = least - self.last_slopes @ risk[:, : self.own]
        return np.concatenate([risk, np.maximum(short, 0.0)[:, None]], axis=1)


class Evidence(NamedTuple):
    """All that matters of the readings. The axes are unit, measure, and functions of age."""

    gram: np.ndarray
    moments: np.ndarray
    squares: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(
        cls, trend: Trend, size: int, owners: np.ndarray, ages: np.ndarray, values: np.ndarray
    ) -> Self:
        """Sum up rows of readings, with NaN where a signal was not read."""
        basis, read, values = trend.basis(ages), ~np.isnan(values), np.nan_to_num(values)

        def total(terms: np.ndarray) -> np.ndarray:
            columns = terms.reshape(len(owners), math.prod(terms.shape[1:])).T
            sums = [np.bincount(owners, x, size) for x in columns]
            return np.stack(sums, axis=-1).reshape(size, *terms.shape[1:]).astype(float)

        outer = basis[:, :, None] * basis[:, None]
        gram = np.stack([total(outer * x[:, None, None]) for x in read.T], axis=1)
        return cls(gram, total(values[..., None] * basis[:, None]), total(values**2), total(read))

    def take(self, units: np.ndarray) -> "Evidence":
        """Keep, or repeat, some units."""
        return Evidence(*(x[units] for x in self))

    def plus(self, other: "Evidence") -> "Evidence":
        """Add further readings of the same units."""
        return Evidence(*(x + y for x, y in zip(self, other, strict=True)))


class Effects(NamedTuple):
    """The coefficients of paths given the readings alone, and the log-likelihood of those.

    `mean` is as (cell, measure, function). The own coefficients add `root` times standard normals.
    """

    mean: np.ndarray
    root: np.ndarray
    loglik: np.ndarray


class Law(NamedTuple):
    """The parameters, with a row for each draw or for each cell: a draw paired with a unit.

    The cumulative hazard at constant levels is
    ``exp(level + association @ levels) * (age / trend.age) ** shape``.
    """

    trend: Trend
    mean: np.ndarray
    root: np.ndarray  # of the covariance of a unit's own coefficients, measure by measure
    noise: np.ndarray
    association: np.ndarray
    shape: np.ndarray
    level: np.ndarray
    coefficients: np.ndarray

    def take(self, draws: np.ndarray) -> "Law":
        """Keep, or repeat, some draws."""
        return Law(self.trend, *(x[draws] for x in self[1:]))  # type: ignore[index]

    def averaged(self) -> "Law":
        """Give one law at the posterior mean, for a rule that must be quick to apply."""
        mean = Law(self.trend, *(np.mean(x, axis=0, keepdims=True) for x in self[1:]))
        covariance = np.mean(self.root @ self.root.mT, axis=0, keepdims=True)
        return mean._replace(root=np.linalg.cholesky(covariance))

    def given(self, seen: Evidence) -> Effects:
        """Condition each cell's paths on its readings."""
        own, (cells, size, _), weight = self.trend.own, self.root.shape, self.noise**-2
        rest = seen.moments - np.einsum("cmpq,cmq->cmp", seen.gram, self.mean)
        squares = seen.squares - np.einsum("cmq,cmq->cm", self.mean, seen.moments + rest)
        by_measure = self.root.reshape(cells, -1, own, size)
        seen_root = (seen.gram[..., :own, :own] * weight[..., None, None]) @ by_measure
        factor = np.linalg.cholesky(np.eye(size) + self.root.mT @ seen_root.reshape(-1, size, size))
        root = self.root @ np.linalg.inv(factor).mT
        score = np.einsum(
            "ck,ckl->cl", (rest[..., :own] * weight[..., None]).reshape(-1, size), root
        )
        loglik = (seen.counts * np.log(weight / math.tau) - squares * weight).sum(axis=1) / 2
        loglik += (score**2).sum(axis=1) / 2 - np.log(factor.diagonal(0, 1, 2)).sum(axis=1)
        mean, root = self.mean.copy(), root.reshape(by_measure.shape)
        mean[..., :own] += np.einsum("cmqk,ck->cmq", root, score)
        return Effects(mean, root, loglik)

    def risks(self, effects: Effects, scores: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """Give a risk for each normal score, as (cell, function, state). Covariates `offset` it."""
        risk = np.einsum("cm,cmq->cq", self.association, effects.mean)[..., None]
        risk = risk.repeat(scores.shape[-1], axis=-1)
        risk[:, : self.trend.own] += self._directions(effects)[1] @ scores
        risk[:, 0] += self.level[:, None] + offset
        # A few units whose risk fell for ever would never fail, and so make failures seem free.
        weights = self.association[..., None] * self.trend.last_slopes
        usual = (weights * self.mean[..., : self.trend.own]).sum(axis=(1, 2)).clip(0)
        spread = np.linalg.norm(weights.reshape(len(weights), 1, -1) @ self.root, axis=2)
        return self.trend.held_up(risk, _LEAST_RISE * np.hypot(usual[:, None], spread))

    def paths_at(self, effects: Effects, score: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw the coefficients of each cell's paths, given the score of its risk."""
        loads, factor = self._directions(effects)
        across, free = np.linalg.solve(factor, loads), rng.standard_normal(self.root.shape[:2])
        free += np.einsum("cq,cqk->ck", score - np.einsum("cqk,ck->cq", across, free), across)
        paths = effects.mean.copy()
        paths[..., : self.trend.own] += np.einsum("cmqk,ck->cmq", effects.root, free)
        return paths

    def cumulative(self, risk: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Give each state's cumulative hazard between two ages."""
        ages, log_weights = span_nodes(start / self.trend.age, end / self.trend.age)
        shape = self.shape[:, None]
        log_weights = log_weights + np.log(shape) + (shape - 1) * np.log(ages)
        logs = self.trend.risk_basis(ages * self.trend.age) @ risk + log_weights[..., None]
        return np.exp(logs.clip(-600, 600)).sum(axis=1)

    def log_ending(self, risk: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Give each state's log-likelihood of a failure from `lower` to `upper`."""
        logs, exact = -self.cumulative(risk, 0 * lower, lower), lower == upper
        if exact.any():
            at = np.where(exact, lower, 1.0)
            by_age = np.log(self.shape / at) + self.shape * np.log(at / self.trend.age)
            hazard = np.einsum("cq,cqs->cs", self.trend.risk_basis(at), risk) + by_age[:, None]
            logs += exact[:, None] * hazard
        if (found := np.isfinite(upper) & ~exact).any():
            within = self.cumulative(risk, lower, np.where(found, upper, lower))
            logs[found] += np.log(-np.expm1(-within[found]))
        return logs

    def tabulated(
        self,
        risk: np.ndarray,
        weights: np.ndarray,
        ages: np.ndarray,
        pooled: int = 1,
        stride: int = 1,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give times from `ages` on, and the cumulative hazard of the weighted states at each.

        Each run of `pooled` cells makes one distribution. A `stride` skips some of the times.
        """
        central = np.einsum("cqs,cs->cq", risk, weights)[..., None]
        times = np.broadcast_to(self.trend.age * _SEARCHED, (len(ages), _SEARCHED.size))
        failed = self._chances(central, np.ones((len(ages), 1)), ages, times)[0]
        past = np.minimum((failed < 0.5).sum(axis=1), _SEARCHED.size - 1)[:, None]
        times = np.take_along_axis(times, past, 1) * np.append(0.0, np.geomspace(0.55, 1, 8))
        failed = self._chances(central, np.ones((len(ages), 1)), ages, times)[0]
        median = np.take_along_axis(times, np.minimum((failed < 0.5).sum(axis=1), 8)[:, None], 1)
        times = np.median(median.reshape(-1, pooled), axis=1, keepdims=True) * _MULTIPLES[::stride]
        chances = self._chances(risk, weights, ages, times.repeat(pooled, axis=0))
        failed, working = chances.reshape(2, -1, pooled, times.shape[1]).mean(axis=2)
        early, late = -np.log1p(-failed.clip(1e-290, 0.5)), -np.log(working.clip(1e-290))
        hazard = np.maximum.accumulate(np.where(failed < 0.5, early, late), axis=1)
        # Strictly rising, so that it can be inverted.
        return times[:, 1:], hazard[:, 1:] * (1 + 1e-9 * np.arange(times.shape[1] - 1))

    def _directions(self, effects: Effects) -> tuple[np.ndarray, np.ndarray]:
        """Give how the risk loads on the effects' normals, and the root of its covariance."""
        loads = np.einsum("cm,cmqk->cqk", self.association, effects.root)
        covariance, eye = loads @ loads.mT, np.eye(self.trend.own)
        return loads, np.linalg.cholesky(covariance * (1 + 1e-9 * eye) + 1e-20 * eye)

    def _chances(
        self, risk: np.ndarray, weights: np.ndarray, ages: np.ndarray, times: np.ndarray
    ) -> np.ndarray:
        at = ages[:, None] + times
        with np.errstate(divide="ignore"):
            aged = np.exp(np.minimum(self.shape[:, None] * np.log(at / self.trend.age), 300))
        arrays = risk, weights, self.trend.risk_basis(at), np.diff(aged, axis=1)
        return _failed_and_working(*map(np.ascontiguousarray, arrays))


@repeatable
def _failed_and_working(
    risk: np.ndarray, weights: np.ndarray, basis: np.ndarray, ageing: np.ndarray
) -> np.ndarray:
    """Step through the ages, with each state's log hazard taken as straight within a step."""
    (cells, terms, size), nodes = risk.shape, basis.shape[1]
    found = np.zeros((2, cells, nodes))
    found[0] = 1.0
    log, before, factor = np.zeros(size), np.zeros(size), np.zeros(size)
    total, working = np.zeros(size), np.zeros(size)
    for cell in range(cells):
        total[:] = 0.0
        for node in range(nodes):
            log[:] = 0.0
            for term in range(terms):
                height = basis[cell, node, term]
                for state in range(size):
                    log[state] += height * risk[cell, term, state]
            step = ageing[cell, node - 1] if node else 0.0
            for state in range(size):  # without branches, so that it runs in vector form
                now = log[state] if log[state] < 300.0 else 300.0
                rise, new = now - before[state], vector_exp(now)
                mean = (new - factor[state]) / rise
                total[state] += step * (mean if abs(rise) > 1e-6 else new)
                before[state], factor[state] = now, new
            for state in range(size):
                working[state] = vector_exp(-total[state])
            gone = left = 0.0
            for state in range(size):
                failed = total[state] if total[state] < 1e-7 else 1 - working[state]
                gone += weights[cell, state] * failed
                left += weights[cell, state] * working[state]
            found[0, cell, node], found[1, cell, node] = gone, left
            if left < 1e-20:
                break
    return found


def span_nodes(start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the nodes and log weights of integrals of a hazard over spans of age.

    The last node is the end itself (Radau's rule). Otherwise a steep hazard could hide beyond the
    nodes, and the likelihood would have no bound. They crowd there, and at a Weibull's pole at 0.
    """
    inner, weights = special.roots_jacobi(_NODES - 1, 1, 0)
    x, weights = (np.append(inner, 1) + 1) / 2, np.append(weights / (1 - inner), 2 / _NODES**2) / 2
    shares, weights = x**2 * (2.7 - 1.7 * x), weights * x * (5.4 - 5.1 * x)
    start, length = start[..., None], (end - start)[..., None]
    with np.errstate(divide="ignore"):
        return (start + length * shares).clip(1e-100), np.log(length * weights).clip(-1e4)


@cache
def normal_scores(count: int) -> np.ndarray:
    """Give blocks of `count` evenly spread standard normals, as (block, direction, state)."""
    points = stats.qmc.Sobol(3, seed=0).random(MOST_STATES)
    return special.ndtri(points).reshape(-1, count, 3).mT


def blocks(cells: int, states: int) -> list[np.ndarray]:
    """Split cells into parts that fit in memory."""
    return np.array_split(
        np.arange(cells), min(max(cells, 1), 1 + cells * max(states, 64) // _BLOCK)
    )
