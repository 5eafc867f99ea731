"""The sums over `Nodes`: each history's likelihood, its gradient, and its share at each node."""

import math

import numpy as np

from bayescbm.life.compiling import compiled
from bayescbm.life.stage_laws import ABSENT, log_densities, log_survivals, quick_exp


@compiled
def workspace(starts: np.ndarray) -> tuple:
    """Make room for the largest history: its four kinds of node, its end, and all of its terms."""
    most = np.ones(4, dtype=np.int64)
    for h in range(len(starts) - 1):
        for kind in range(4):
            most[kind] = max(most[kind], starts[h + 1, kind] - starts[h, kind])
    blocks = np.empty((3, most[0])), np.empty((3, most[1])), np.empty((3, most[2]))
    return (*blocks, np.empty((3, most[3])), np.empty((3, 1)), np.empty(most[3] + most[1] + 1))


@compiled
def weigh(laws: np.ndarray, log_miss: float, nodes: tuple, h: int, work: tuple) -> float:
    """Give one history's log-likelihood, less the chance of its findings.

    The last of `work` is left with the share of each term: severe, then minor, then normal.
    """
    onset, minor, severe, runs, between, starts, ends = nodes
    first, second, third, middle, whole, terms = work
    x0, m0, s0, b0 = starts[h, 0], starts[h, 1], starts[h, 2], starts[h, 3]
    x1, m1, s1, b1 = starts[h + 1, 0], starts[h + 1, 1], starts[h + 1, 2], starts[h + 1, 3]
    failed, two_stage = ends[h, 1] > 0, laws[2, 0] == ABSENT
    log_densities(laws[0], onset[0][x0:x1], first)
    base, weights, misses = first[0], onset[1][x0:x1], onset[2][x0:x1]
    for i in range(x1 - x0):
        base[i] += weights[i] + misses[i] * log_miss
    log_densities(laws[1], between[b0:b1], middle)
    if failed:
        log_densities(laws[1] if two_stage else laws[2], minor[m0:m1], second)
        log_densities(laws[2], severe[0][s0:s1], third)
    else:
        log_survivals(laws[1], minor[m0:m1], second)
        log_survivals(laws[2], severe[0][s0:s1], third)
    log_survivals(laws[0], ends[h][:1], whole)
    # Unsigned indexes spare a test for negative ones, which would stop the loops vectorising.
    at, inner, top = np.uint64(0), middle[0], -1e300
    for run in range(s1 - s0):
        outer, x = third[0, run] + severe[1, s0 + run], np.uint64(runs[0, s0 + run])
        for i in range(np.uint64(runs[1, s0 + run])):
            terms[at + i] = outer + base[x + i] + inner[at + i]
        at += np.uint64(runs[1, s0 + run])
    count = b1 - b0 + m1 - m0 + 1
    for i in range(m1 - m0):
        terms[b1 - b0 + i] = base[i] + second[0, i]
    terms[count - 1] = whole[0, 0] if ends[h, 2] > 0 else -1e300
    for i in range(count):
        top = terms[i] if terms[i] > top else top
    total = 0.0
    for i in range(count):
        terms[i] = quick_exp(terms[i] - top)
        total += terms[i]
    for i in range(count):
        terms[i] *= 1 / total
    return top + math.log(total)


@compiled
def log_likelihoods(laws: np.ndarray, log_miss: float, nodes: tuple) -> tuple:
    """Give each history's `weigh`, and its slopes in each shape and log scale, then `log_miss`."""
    onset, runs, starts = nodes[0], nodes[3], nodes[5]
    work = workspace(starts)
    first, second, third, middle, whole, terms = work
    values, slopes = np.empty(len(starts) - 1), np.zeros((len(starts) - 1, 7))
    share, by_shape, by_scale = np.empty(first.shape[1]), middle[1], middle[2]
    for h in range(len(values)):
        values[h] = weigh(laws, log_miss, nodes, h, work)
        x0, s0, pairs = starts[h, 0], starts[h, 2], starts[h + 1, 3] - starts[h, 3]
        onsets, stays = starts[h + 1, 0] - x0, starts[h + 1, 1] - starts[h, 1]
        share[:onsets].fill(0.0)
        at = np.uint64(0)
        for run in range(starts[h + 1, 2] - s0):
            total, x = 0.0, np.uint64(runs[0, s0 + run])
            for i in range(np.uint64(runs[1, s0 + run])):
                total += terms[at + i]
                share[x + i] += terms[at + i]
            at += np.uint64(runs[1, s0 + run])
            slopes[h, 4] += total * third[1, run]
            slopes[h, 5] += total * third[2, run]
        shape = scale = 0.0
        for i in range(pairs):
            shape += terms[i] * by_shape[i]
            scale += terms[i] * by_scale[i]
        for i in range(stays):
            share[i] += terms[pairs + i]
            shape += terms[pairs + i] * second[1, i]
            scale += terms[pairs + i] * second[2, i]
        slopes[h, 2], slopes[h, 3] = shape, scale
        normal = terms[pairs + stays] * nodes[6][h, 2]
        shape, scale, missed = normal * whole[1, 0], normal * whole[2, 0], 0.0
        misses = onset[2][x0 : x0 + onsets]
        for i in range(onsets):
            shape += share[i] * first[1, i]
            scale += share[i] * first[2, i]
            missed += share[i] * misses[i]
        slopes[h, 0], slopes[h, 1], slopes[h, 6] = shape, scale, missed
    return values, slopes


@compiled
def shares(laws: np.ndarray, log_miss: np.ndarray, nodes: tuple, h: int) -> np.ndarray:
    """Give the share of each of one history's terms, for each draw."""
    starts = nodes[5]
    work = workspace(starts[h : h + 2])
    count = starts[h + 1, 3] - starts[h, 3] + starts[h + 1, 1] - starts[h, 1] + 1
    found, terms = np.empty((len(laws), count)), work[5]
    for d in range(len(laws)):
        weigh(laws[d], log_miss[d], nodes, h, work)
        for i in range(count):
            found[d, i] = terms[i] if terms[i] > 1e-80 else 0.0
    return found
