"""Quadrature over the unseen ages at which a unit's stages began: its nodes, and its sums."""

import math
from collections.abc import Sequence
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from bayescbm.data.grades import History
from bayescbm.life.stages.laws import (
    ABSENT,
    FAMILY,
    FIRST,
    LOG_SCALE,
    SECOND,
    SHAPE,
    THIRD,
    VALUE,
    log_densities,
    log_survivals,
    quick_exp,
)
from bayescbm.numerics.compiling import compiled, repeatable
from bayescbm.numerics.quadrature import gauss_legendre

AGE, WEIGHT, MISSES = range(3)  # the rows of `onset`; `severe` has the first two
RUN_START, RUN_LENGTH = range(2)  # the rows of `runs`
ONSETS, STAYS, RUNS, PAIRS = range(4)  # the columns of `starts`
END, FAILED, MAY_BE_NORMAL = range(3)  # the columns of `ends`
BY_MISS = 6  # the column of slopes in `log_miss`, after two for each stage


class Nodes(NamedTuple):
    """The nodes of many histories, end to end. Ages, durations and weights are logarithms."""

    onset: np.ndarray  # rows of x, its weight, and how many inspections missed it
    minor: np.ndarray  # t - x, for the first of a history's onsets
    severe: np.ndarray  # rows of t - s, and its weight
    runs: np.ndarray  # for each s, the first of its onsets and their number
    between: np.ndarray  # s - x, run by run
    starts: np.ndarray  # where each history begins in onset, minor, severe and between
    ends: np.ndarray  # for each history: t, whether it failed, whether it may be normal


def nodes_for(
    histories: Sequence[History],
    order: int,
    two_stage: bool,
    rng: np.random.Generator | None = None,
) -> Nodes:
    """Lay out about `order` nodes along each dimension. `rng` makes them stratified draws."""
    parts = [_Layout(order, rng).of(history, two_stage) for history in histories]
    parts.append(_Layout(order, rng).of(History(0.0), two_stage))  # so that none is ever empty
    onset, minor, severe, runs, between = zip(*parts, strict=True)
    sizes = [[x.shape[-1] for x in column] for column in (onset, minor, severe, between)]
    ends = [
        (math.log(max(h.end, 1e-300)), h.failed, not h.failed and min(h.minor, h.severe) > h.end)
        for h in histories
    ]
    return Nodes(
        np.hstack(onset),
        np.hstack(minor),
        np.hstack(severe),
        np.hstack(runs),
        np.hstack(between),
        np.cumsum([[0] * 4, *np.array(sizes).T[:-1]], axis=0),
        np.array(ends, dtype=float).reshape(-1, 3),
    )


@cache
def graded(count: int, left: int, right: int) -> np.ndarray:
    """Give rows of nodes on (0, 1), their distances from 1, and weights.

    Gauss-Legendre nodes are drawn towards each end as a power of that order, which turns a root
    or an integrable pole there into something smooth.
    """
    return _crowded(*gauss_legendre(0.0, 1.0, count), left, right)


def _crowded(u: np.ndarray, weights: np.ndarray, left: int, right: int) -> np.ndarray:
    slope = u ** (left - 1) * (1 - u) ** (right - 1) / special.beta(left, right)
    near, far = special.betainc(left, right, u), special.betainc(right, left, 1 - u)
    return np.array([near, far, weights * slope])


class _Layout:
    def __init__(self, order: int, rng: np.random.Generator | None) -> None:
        self.order, self.rng = order, rng
        self.pole = 3 if order < 24 else 4 if order < 48 else 5  # where a density may be infinite
        self.kink = self.pole - 1  # where only a slope may be

    def rule(self, count: int, left: int, right: int) -> np.ndarray:
        if self.rng is None:
            return graded(count, left, right)
        u = (np.arange(count) + self.rng.uniform(1e-9, 1 - 1e-9, count)) / count
        return _crowded(u, np.full(count, 1 / count), left, right)

    def of(self, history: History, two_stage: bool) -> tuple[np.ndarray, ...]:
        end, clear, last = history.end, history.clear, min(history.severe, history.end)
        unseen = math.isinf(history.minor)
        pairs = not two_stage and last > clear
        stays = math.isinf(history.severe) and (two_stage or not history.failed)
        at_end = self.pole if history.failed else self.kink
        x, before_clear, weight, misses = self.seen_onsets(history, clear if pairs else end)
        onsets, minor = [np.array([x, weight, misses])], [end - clear + before_clear]
        if stays and unseen and end > clear:
            near, far, share = (end - clear) * self.rule(self.order, self.first(clear, end), at_end)
            onsets.append(np.array([clear + near, share, 0 * near]))
            minor.append(far)
        severe, runs, between = np.empty((2, 0)), np.empty((2, 0), dtype=np.int64), np.empty(0)
        if pairs:
            right = at_end if last == end else self.kink
            near, far, share = (last - clear) * self.rule(
                self.order, self.kink + (not clear), right
            )
            each, parts = np.ones(self.order, dtype=np.int64), []
            if x.size:
                parts.append((0 * each, x.size * each, near[:, None] + before_clear))
            if unseen:  # both stages may have begun since the last clear inspection
                left, rest, part = self.rule(self.order, self.first(clear, last), self.pole)
                first = sum(block.shape[1] for block in onsets) + self.order * np.arange(self.order)
                x, weight = clear + np.outer(near, left).ravel(), np.outer(near, part).ravel()
                onsets.append(np.array([x, weight, 0 * x]))
                parts.append((first, self.order * each, np.outer(near, rest)))
            severe = np.tile([end - last + far, share], len(parts))
            runs = np.hstack([np.array(part[:2]) for part in parts])
            between = np.concatenate([part[2].ravel() for part in parts])
        onset = np.hstack(onsets)
        onset[:2] = np.log(onset[:2])
        stayed = np.concatenate(minor) if stays else np.empty(0)
        return onset, np.log(stayed), np.log(severe), runs, np.log(between)

    def first(self, low: float, high: float) -> int:
        """Choose the crowding at the start of a range of onsets, which is for age 0."""
        return self.pole if low == 0 else 2 if high > 4 * low else 1

    def seen_onsets(self, history: History, rough: float) -> np.ndarray:
        """Cover the onsets up to the last clear inspection, piece by piece between inspections.

        The rows are x, its distance to that inspection, its weight and its misses. The rest of
        the integrand is smooth but for the age `rough`.
        """
        edges = [0.0, *history.passed, *([history.minor] if math.isfinite(history.minor) else [])]
        pieces = [np.empty((4, 0))]
        for passed, (low, high) in enumerate(pairwise(edges)):
            width, room = high - low, min(low, rough - high)
            count = self.order * (0.22 + 0.15 * width / room if room > 0 else 0.75)
            right = self.kink if 3 * (rough - high) < width else 1
            count = self.order if len(edges) == 2 else min(math.ceil(count), self.order)
            near, far, weight = width * self.rule(count, self.first(low, high), right)
            misses = np.full(count, len(history.passed) - passed + history.misses)
            pieces.append(np.array([low + near, history.clear - high + far, weight, misses]))
        return np.hstack(pieces)


@compiled
def _slope(stage: int, field: int) -> int:
    return 2 * stage + field - SHAPE


@compiled
def _sum(values: np.ndarray, start: int, count: int) -> float:
    """Add up a run of values. This and `_dot` write nothing, so they may reorder and yet repeat."""
    total = 0.0
    for i in range(np.uint64(count)):
        total += values[np.uint64(start) + i]
    return total


@compiled
def _dot(weights: np.ndarray, values: np.ndarray) -> float:
    total = 0.0
    for i in range(len(weights)):
        total += weights[i] * values[i]
    return total


@compiled
def workspace(starts: np.ndarray) -> tuple:
    """Make room for the largest history: its four kinds of node, its end, and all of its terms."""
    most = np.ones(4, dtype=np.int64)
    for h in range(len(starts) - 1):
        for kind in range(4):
            most[kind] = max(most[kind], starts[h + 1, kind] - starts[h, kind])
    blocks = np.empty((3, most[ONSETS])), np.empty((3, most[STAYS])), np.empty((3, most[RUNS]))
    return (
        *blocks,
        np.empty((3, most[PAIRS])),
        np.empty((3, 1)),
        np.empty(most[PAIRS] + most[STAYS] + 1),
    )


@repeatable
def weigh(laws: np.ndarray, log_miss: float, nodes: Nodes, h: int, work: tuple) -> float:
    """Give one history's log-likelihood, less the chance of its findings.

    The last of `work` is left with the share of each term: severe, then minor, then normal.
    """
    onset, minor, severe, runs, between, starts, ends = nodes
    first, second, third, middle, whole, terms = work
    x0, m0, s0, b0 = starts[h, ONSETS], starts[h, STAYS], starts[h, RUNS], starts[h, PAIRS]
    x1, m1, s1, b1 = (
        starts[h + 1, ONSETS],
        starts[h + 1, STAYS],
        starts[h + 1, RUNS],
        starts[h + 1, PAIRS],
    )
    failed, two_stage = ends[h, FAILED] > 0, laws[THIRD, FAMILY] == ABSENT
    log_densities(laws[FIRST], onset[AGE][x0:x1], first)
    base, weights, misses = first[VALUE], onset[WEIGHT][x0:x1], onset[MISSES][x0:x1]
    for i in range(x1 - x0):
        base[i] += weights[i] + misses[i] * log_miss
    log_densities(laws[SECOND], between[b0:b1], middle)
    if failed:
        log_densities(laws[SECOND] if two_stage else laws[THIRD], minor[m0:m1], second)
        log_densities(laws[THIRD], severe[AGE][s0:s1], third)
    else:
        log_survivals(laws[SECOND], minor[m0:m1], second)
        log_survivals(laws[THIRD], severe[AGE][s0:s1], third)
    log_survivals(laws[FIRST], ends[h][END : END + 1], whole)
    # Unsigned indexes spare a test for negative ones, which would stop the loops vectorising.
    at, inner, top = np.uint64(0), middle[VALUE], -1e300
    for run in range(s1 - s0):
        outer, x = (
            third[VALUE, run] + severe[WEIGHT, s0 + run],
            np.uint64(runs[RUN_START, s0 + run]),
        )
        for i in range(np.uint64(runs[RUN_LENGTH, s0 + run])):
            terms[at + i] = outer + base[x + i] + inner[at + i]
        at += np.uint64(runs[RUN_LENGTH, s0 + run])
    count = b1 - b0 + m1 - m0 + 1
    for i in range(m1 - m0):
        terms[b1 - b0 + i] = base[i] + second[VALUE, i]
    terms[count - 1] = whole[VALUE, 0] if ends[h, MAY_BE_NORMAL] > 0 else -1e300
    for i in range(count):
        top = terms[i] if terms[i] > top else top
    for i in range(count):
        terms[i] = quick_exp(terms[i] - top)
    total = _sum(terms, 0, count)
    for i in range(count):
        terms[i] *= 1 / total
    return top + math.log(total)


@repeatable
def log_likelihoods(laws: np.ndarray, log_miss: float, nodes: Nodes) -> tuple:
    """Give each history's `weigh`, and its slopes in each shape and log scale, then `log_miss`."""
    onset, runs, starts = nodes.onset, nodes.runs, nodes.starts
    work = workspace(starts)
    first, second, third, middle, whole, terms = work
    values, slopes = np.empty(len(starts) - 1), np.zeros((len(starts) - 1, BY_MISS + 1))
    share = np.empty(first.shape[1])
    for h in range(len(values)):
        values[h] = weigh(laws, log_miss, nodes, h, work)
        x0, s0, pairs = starts[h, ONSETS], starts[h, RUNS], starts[h + 1, PAIRS] - starts[h, PAIRS]
        onsets, stays = starts[h + 1, ONSETS] - x0, starts[h + 1, STAYS] - starts[h, STAYS]
        share[:onsets].fill(0.0)
        at = np.uint64(0)
        for run in range(starts[h + 1, RUNS] - s0):
            total, x = (
                _sum(terms, at, runs[RUN_LENGTH, s0 + run]),
                np.uint64(runs[RUN_START, s0 + run]),
            )
            for i in range(np.uint64(runs[RUN_LENGTH, s0 + run])):
                share[x + i] += terms[at + i]
            at += np.uint64(runs[RUN_LENGTH, s0 + run])
            slopes[h, _slope(THIRD, SHAPE)] += total * third[SHAPE, run]
            slopes[h, _slope(THIRD, LOG_SCALE)] += total * third[LOG_SCALE, run]
        for i in range(stays):
            share[i] += terms[pairs + i]
        passed, stayed, begun = terms[:pairs], terms[pairs : pairs + stays], share[:onsets]
        normal = terms[pairs + stays] * nodes.ends[h, MAY_BE_NORMAL]
        for row in (SHAPE, LOG_SCALE):
            slopes[h, _slope(FIRST, row)] = normal * whole[row, 0] + _dot(begun, first[row])
            slopes[h, _slope(SECOND, row)] = _dot(passed, middle[row]) + _dot(stayed, second[row])
        slopes[h, BY_MISS] = _dot(begun, onset[MISSES][x0 : x0 + onsets])
    return values, slopes


@compiled
def shares(laws: np.ndarray, log_miss: np.ndarray, nodes: Nodes, h: int) -> np.ndarray:
    """Give the share of each of one history's terms, for each draw."""
    starts = nodes.starts
    work = workspace(starts[h : h + 2])
    count = starts[h + 1, PAIRS] - starts[h, PAIRS] + starts[h + 1, STAYS] - starts[h, STAYS] + 1
    found, (_, _, _, _, _, terms) = np.empty((len(laws), count)), work
    for d in range(len(laws)):
        weigh(laws[d], log_miss[d], nodes, h, work)
        for i in range(count):
            found[d, i] = terms[i] if terms[i] > 1e-80 else 0.0
    return found
