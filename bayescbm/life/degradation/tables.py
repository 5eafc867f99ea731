"""The chance of failure of many states together, as a table that is quick to look up."""

import math

import numpy as np

from bayescbm.life.degradation.crossing import (
    BROWNIAN,
    CRACK,
    GAMMA,
    POWER,
    State,
    age_of,
    chances,
    log_moments,
    unpacked,
)
from bayescbm.numerics.compiling import entry, in_loops, inner
from bayescbm.numerics.exponentials import vector_exp, vector_mills
from bayescbm.numerics.special import LOG_ROOT_TAU, ndtri

# A table gives the normal score of failure at these multiples of the spread in log time.
NODES = 1.5 * np.sinh(np.linspace(-2.2, 2.2, 35))
_CENTRE, _SPREAD, _SCORES = range(3)  # its columns
_PADDED = np.append(NODES, NODES[-1])  # to a whole number of vectors
_TIME, _LOG_TIME, _LOG_AGE, _FAILED = range(4)  # the rows of one cell's work, a column to a node
_NEGLIGIBLE, _LEAST_SPREAD, _CERTAIN = 1e-5, 1e-9, 30.0


@in_loops
def _beyond(score: float, mirrored: float) -> float:
    """Give the normal tail above a score, and its density times Mills's ratio at `mirrored`."""
    size = min(abs(score), _CERTAIN)
    density = vector_exp(-0.5 * size * size - LOG_ROOT_TAU)
    tail = density * vector_mills(size)
    returned = density * vector_mills(max(mirrored, 0.0)) if mirrored < math.inf else 0.0
    return (tail if score > 0 else 1 - tail) + returned


# The next three do as `chances` does, for all the nodes at once.


@in_loops
def _add_brownian(work: np.ndarray, state: State, curved: bool, worn: float, age: float) -> None:
    gap, rate, shape, diffusion, _, _, weight = state
    for node in range(len(_PADDED)):
        time = work[_TIME, node]
        rise = tangent = rate * time
        if curved:
            reached = vector_exp(shape * work[_LOG_AGE, node])
            rise, tangent = rate * (reached - worn), tangent * shape * reached / (age + time)
        scale = 1 / (diffusion * math.sqrt(time))
        score = (gap - rise) * scale
        mirrored = min(score + 2 * max(tangent, rise - gap / 2) * scale, 1e300)
        work[_FAILED, node] += weight * _beyond(score, mirrored)


@in_loops
def _add_crack(work: np.ndarray, state: State) -> None:
    gap, rate, lasts, diffusion, surge, _, weight = state
    for node in range(len(_PADDED)):
        time = work[_TIME, node]
        x = time * (1 / lasts)
        faded = 1 - vector_exp(-x)
        variance = time - lasts * faded * (1 + 0.5 * faded)
        if x < 1e-3:  # where those differences lose their digits
            faded, variance = x * (1 - x * (0.5 - x / 6)), time * x * x * (1 / 3 - x / 4)
        short = gap - rate * time - surge * lasts * faded
        score = short / (diffusion * math.sqrt(variance) + 1e-300)
        work[_FAILED, node] += weight * _beyond(score, math.inf)


@in_loops
def _add_smooth(work: np.ndarray, centre: float, sharpness: float, weight: float) -> None:
    for node in range(len(_PADDED)):
        score = (centre - work[_LOG_TIME, node]) * sharpness
        work[_FAILED, node] += weight * _beyond(score, math.inf)


@inner
def _add_jumps(work: np.ndarray, state: State, kind: int, worn: float, age: float, at: int) -> None:
    """Work outward from the state's own node, until it has surely failed or surely not."""
    for step in (-1, 1):
        node, gone = at + min(step, 0), 0.5
        while 0 <= node < len(NODES) and (step > 0 or gone > _NEGLIGIBLE):
            sure = gone > 1 - _NEGLIGIBLE and step > 0
            gone = 1.0 if sure else chances(GAMMA, kind, state, worn, age, work[_TIME, node])[0]
            work[_FAILED, node] += state.weight * gone
            node += step


@entry
def tabulate(process: int, kind: int, states: np.ndarray, ages: np.ndarray) -> np.ndarray:
    """Sum each cell's weighted states into a row: centre, spread, and a score for each node.

    A lognormal life is a straight line in this table, so few nodes are needed, even in the tails.
    """
    cells, size = states.shape[:2]
    table = np.empty((cells, _SCORES + len(NODES)))
    centres, work = np.empty(size), np.empty((4, len(_PADDED)))
    for cell in range(cells):
        age, total, first, second = ages[cell], 0.0, 0.0, 0.0
        for at in range(size):
            age = age_of(states, cell, at, age)
            state, worn = unpacked(kind, states, cell, at, age)
            centres[at], variance = log_moments(process, kind, state, worn, age)
            offset = centres[at] - centres[0]
            total, first = total + state.weight, first + state.weight * offset
            second += state.weight * (offset**2 + variance)
        centre = centres[0] + first / total
        spread = math.sqrt(max(second / total - (first / total) ** 2, _LEAST_SPREAD**2))
        for node in range(len(_PADDED)):
            work[_LOG_TIME, node] = centre + spread * _PADDED[node]
            work[_TIME, node] = time = math.exp(min(max(work[_LOG_TIME, node], -230.0), 230.0))
            work[_LOG_AGE, node], work[_FAILED, node] = math.log(age + time), 0.0
        blur = max(spread * min(0.5 * size**-0.25, 0.2), _LEAST_SPREAD)
        for at in range(size):
            if age_of(states, cell, at, age) != age:
                age = age_of(states, cell, at, age)
                for node in range(len(_PADDED)):
                    work[_LOG_AGE, node] = math.log(age + work[_TIME, node])
            state, worn = unpacked(kind, states, cell, at, age)
            if not state.diffusion > 0:  # it fails at one instant, which would leave steps
                _add_smooth(work, centres[at], 1 / blur, state.weight)
            elif process == CRACK:
                _add_crack(work, state)
            elif process == BROWNIAN and kind == POWER:
                _add_brownian(work, state, True, worn, age)
            elif process == BROWNIAN:
                _add_brownian(work, state, False, worn, age)
            else:
                own = np.searchsorted(NODES, (centres[at] - centre) / spread)
                _add_jumps(work, state, kind, worn, age, own)
        table[cell, _CENTRE], table[cell, _SPREAD], failed = centre, spread, 0.0
        for node in range(len(NODES)):
            failed = max(failed, work[_FAILED, node])
            score = ndtri(min(max(failed / total, 1e-13), 1 - 1e-13))
            table[cell, _SCORES + node] = score + 1e-7 * NODES[node]  # rising, to be inverted
    return table


@entry
def look_up(table: np.ndarray, points: np.ndarray, inverse: bool) -> np.ndarray:
    """Give each cell's score of failure at log times, or else its log time at scores."""
    found = np.empty(points.shape)
    last = len(NODES) - 1
    for cell in range(len(table)):
        centre, spread, scores = table[cell, _CENTRE], table[cell, _SPREAD], table[cell, _SCORES:]
        x, y = (scores, NODES) if inverse else (NODES, scores)
        for point in range(points.shape[1]):
            at = points[cell, point] if inverse else (points[cell, point] - centre) / spread
            low, high = 0, last
            if at <= x[0] or at >= x[last]:  # the tails go on as a lognormal's
                edge = 0 if at <= x[0] else last
                value = y[edge] + at - x[edge]
            else:
                while high - low > 1:
                    middle = (low + high) // 2
                    low, high = (middle, high) if x[middle] <= at else (low, middle)
                value = y[low] + (y[high] - y[low]) * (at - x[low]) / (x[high] - x[low])
            found[cell, point] = centre + spread * value if inverse else value
    return found
