"""The renewal cycle of periodic inspection with age replacement, by quadrature for each draw.

Given how long before an inspection the minor stage began, the rest of the cycle depends only on
the periods that remain. So that is worked out once for every number of periods, and then averaged
over the onset. Each probability is a difference of survivals, so together they come to 1.
"""

import math
from fractions import Fraction
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from bayescbm.life.stages.laws import (
    ABSENT,
    FAMILY,
    FIRST,
    LOG_SCALE,
    SECOND,
    SHAPE,
    THIRD,
    WEIBULL,
    cumulative,
    cut_off_at,
    densities_within,
    mean,
    mean_up_to,
    reach,
    survival,
)
from bayescbm.life.stages.quadrature import graded
from bayescbm.numerics.compiling import compiled
from bayescbm.numerics.quadrature import gauss_legendre
from bayescbm.support.cores import on_all_cores

# What a cycle adds up: its inspections, the chance of each ending, and its time in service.
INSPECTION, AGE, MINOR, SEVERE, FAILURE, UPTIME = range(6)
_FAR_NODES, _FAR_WEIGHTS = np.array(gauss_legendre(0.0, 1.0, 4))
_ORDERS = (12, 16, 26, 44, 72)
_GONE = 1e-10  # the chance at which a branch of a cycle is dropped
_RARE = 1e-4  # with no age limit, the chance at which a branch is closed by its mean
_MOST_WINDOWS = 256  # or the number of inspections at which it is
_NODE, _TO_END, _WEIGHT = range(3)  # the rows of a rule
_FAILED, _LOST, _ROOM = range(3)  # the rows of a table
# Tables serve a whole window, a shortened one, a first one, and each that an age limit cuts short.
_WHOLE, _SHORT, _OPENING, _CUT = range(4)


class _Policy(NamedTuple):
    interval: float
    shortening: float
    detection: float
    ticks: int  # in an interval, of the lattice that shortened inspections fall on; 0 if none


def cycles(
    laws: np.ndarray,
    detection: np.ndarray,
    intervals: np.ndarray,
    periods: np.ndarray,
    shortening: float,
) -> np.ndarray:
    """Give the means over a cycle as (draw, interval, periods, quantity).

    A `shortening` of 0 replaces on a minor finding. Intervals and periods may be infinite.
    """
    found = np.zeros((len(laws), len(intervals), len(periods), 6))
    counts = np.where(np.isinf(periods), 0, periods).astype(np.int64)
    # Shortened inspections that fall on a common lattice are worked out once.
    lattice = Fraction(shortening).limit_denominator(24)
    ticks = lattice.denominator if abs(lattice - shortening) < 1e-12 else 0
    peak = np.where(laws[..., FAMILY] == WEIBULL, laws[..., SHAPE], 1.3 / laws[..., SHAPE])
    sharpest = np.where(laws[..., FAMILY] == ABSENT, 1.0, np.maximum(peak, 1 / peak)).max(axis=1)
    narrowest = np.where(
        laws[..., FAMILY] == ABSENT, np.inf, np.exp(laws[..., LOG_SCALE]) / peak
    ).min(axis=1)
    # More nodes for extreme shapes, and where a stage's spread is a small part of the interval.
    by_shape = np.searchsorted([2.2, 4.5, 9, np.inf], sharpest)
    by_width = np.searchsorted([3, 7, 20, 60], intervals / narrowest[:, None])
    levels = np.maximum(by_shape[:, None], by_width)

    def fill(draws: np.ndarray) -> None:
        for d, (i, interval) in product(draws, enumerate(intervals)):
            policy = _Policy(float(interval), float(shortening), float(detection[d]), ticks)
            _cycle(found[d, i], laws[d], policy, counts, _rules(_ORDERS[levels[d, i]]))

    on_all_cores(fill, np.array_split(np.arange(len(laws)), 1 + levels.size // 50))
    return found


@cache
def _rules(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Give the fine rule, and what each node of it adds to each far node, for a cubic density."""
    rule = np.array(graded(order, 3, 3))
    basis = np.linalg.solve(np.vander(_FAR_NODES).T, np.vander(rule[_NODE], 4).T)
    return rule, np.ascontiguousarray(basis * rule[_WEIGHT] / _FAR_WEIGHTS[:, None])


@compiled
def _cycle(
    out: np.ndarray, laws: np.ndarray, policy: _Policy, counts: np.ndarray, rules: tuple
) -> None:
    """Fill in one draw and interval. A count of 0 stands for no age limit."""
    interval, normal, (rule, _) = policy.interval, laws[FIRST], rules
    if interval > 10 * (
        reach(normal) + reach(laws[SECOND]) + reach(laws[THIRD])
    ):  # no unit gets there
        for p in range(len(counts)):
            out[p, FAILURE], out[p, UPTIME] = (
                1.0,
                mean(normal) + mean(laws[SECOND]) + mean(laws[THIRD]),
            )
        return
    most, endless, size = counts.max(), counts.min() == 0, rule.shape[1]
    tables = np.full((_CUT + most, 3, size + 4), -1.0)
    _tabulate(tables[_WHOLE], laws[THIRD], interval, rules)
    _tabulate(tables[_SHORT], laws[THIRD], interval * policy.shortening, rules)
    # `after[n, k]` is the rest of a cycle whose onset is at node k, with n further periods to go.
    after, forever = np.zeros((most, size, 6)), np.zeros((size, 6))
    known = np.empty(((most + 2 * _MOST_WINDOWS) * policy.ticks + 1, 4))
    for k in range(size):
        known.fill(np.nan)
        lead = interval * rule[_TO_END, k]
        _tabulate(tables[_OPENING], laws[THIRD], lead, rules)
        if most:
            _after_onset(after[:, k], laws, policy, lead, tables, rules, known, False)
        if endless:
            _after_onset(forever[k : k + 1], laws, policy, lead, tables, rules, known, True)
    weights, before, inspections, closed = np.empty(size), 1.0, 0.0, not endless
    for period in range(max(most, _MOST_WINDOWS)):
        left = survival(normal, (period + 1) * interval)
        _weigh(
            weights, normal, period * interval, interval, rule[_NODE], rule[_WEIGHT], before - left
        )
        for p in range(len(counts)):
            if period < counts[p] or (counts[p] == 0 and not closed):
                for k in range(size):
                    for q in range(6):
                        rest = after[counts[p] - 1 - period, k, q] if counts[p] else forever[k, q]
                        out[p, q] += weights[k] * rest
                if period + 1 == counts[p]:
                    out[p, AGE] += left
                    out[p, INSPECTION] += inspections
                elif counts[p] and left < _GONE:
                    out[p, INSPECTION] += inspections
                elif not counts[p] and (left < _RARE or period + 1 == _MOST_WINDOWS):
                    # Later onsets fall evenly between inspections.
                    for k in range(size):
                        for q in range(6):
                            out[p, q] += left * rule[_WEIGHT, k] * forever[k, q]
                    beyond = mean(normal) - mean_up_to(normal, (period + 1) * interval)
                    out[p, INSPECTION] += inspections + beyond / interval + left / 2
        closed = closed or left < _RARE or period + 1 == _MOST_WINDOWS
        before, inspections = left, inspections + left
        if left < _GONE or (closed and period + 1 >= most):
            break
    for p in range(len(counts)):
        out[p, UPTIME] += mean_up_to(normal, counts[p] * interval) if counts[p] else mean(normal)


@compiled
def _weigh(
    weights: np.ndarray,
    law: np.ndarray,
    start: float,
    width: float,
    nodes: np.ndarray,
    shares: np.ndarray,
    total: float,
) -> None:
    """Share out the exact chance of a window among its nodes, as the density does."""
    densities_within(law, start, width, nodes, weights)
    whole = 0.0
    for k in range(len(nodes)):
        weights[k] *= shares[k]
        whole += weights[k]
    for k in range(len(nodes)):
        weights[k] *= total / whole


@compiled
def _tabulate(table: np.ndarray, severe: np.ndarray, width: float, rules: tuple) -> None:
    """Give a severe defect born at each node of a window its chance of failing, and its lost time.

    The last four columns serve windows with a smooth density. The last row is room for weights.
    """
    rule, basis = rules
    size = rule.shape[1]
    cut_off_at(severe, width, rule[_TO_END], table[_FAILED], table[_LOST], table[_ROOM])
    for k in range(size):
        table[_FAILED, k] = 1 - table[_FAILED, k]
        table[_LOST, k] = width * rule[_TO_END, k] - table[_LOST, k]
    for row in (_FAILED, _LOST):
        for far in range(4):
            total = 0.0
            for k in range(size):
                total += basis[far, k] * table[row, k]
            table[row, size + far] = total


@compiled
def _window(
    minor: np.ndarray, end: float, width: float, table: np.ndarray, rule: np.ndarray
) -> tuple:
    """Follow the units that turn severe in the window up to `end` after their minor onset.

    Give their share, the share that fails by its end, the time that those lose, and the share that
    is still minor.
    """
    start, size, weights = max(end - width, 0.0), rule.shape[1], table[_ROOM]
    early, late = cumulative(minor, start), cumulative(minor, end)
    left = math.exp(-late)
    turned, failed, lost = math.exp(-early) - left, 0.0, 0.0
    if turned < _GONE:
        return turned, 0.0, 0.0, left
    smooth = start > 2 * width and late < min(early + 1.5, 4 * early + 1e-4)
    first, nodes, shares = (
        (size, _FAR_NODES, _FAR_WEIGHTS) if smooth else (0, rule[_NODE], rule[_WEIGHT])
    )
    _weigh(weights, minor, start, width, nodes, shares, turned)
    for k in range(len(nodes)):
        failed += weights[k] * table[_FAILED, first + k]
        lost += weights[k] * table[_LOST, first + k]
    if not smooth:
        # In a window far wider than the stage, nodes place the mean onset poorly. It is known.
        lost += width * (turned + left) - mean_up_to(minor, end) + mean_up_to(minor, start)
        for k in range(size):
            lost -= weights[k] * width * rule[_TO_END, k]
    return turned, min(max(failed, 0.0), turned), lost, left


@compiled
def _add(row: np.ndarray, chance: float, window: tuple, end: float, ending: int) -> None:
    """Add a window that closes with an inspection (SEVERE), or with the age limit (AGE)."""
    turned, failed, lost, left = window
    leaving = turned + left * (ending == AGE)
    row[FAILURE] += chance * failed
    row[ending] += chance * (leaving - failed)
    row[UPTIME] += chance * (leaving * end - lost)
    row[INSPECTION] += chance * (turned - failed + left) * (ending != AGE)


@compiled
def _close(
    row: np.ndarray, chance: float, minor: np.ndarray, now: float, width: float, table: np.ndarray
) -> None:
    """End a branch whose remaining units turn severe evenly between inspections."""
    left, beyond = survival(minor, now), max(mean(minor) - mean_up_to(minor, now), 0.0)
    failed = lost = 0.0
    for far in range(4):
        failed += left * _FAR_WEIGHTS[far] * table[_FAILED, far - 4]
        lost += left * _FAR_WEIGHTS[far] * table[_LOST, far - 4]
    row[FAILURE] += chance * failed
    row[SEVERE] += chance * max(left - failed, 0.0)
    row[UPTIME] += chance * (left * (now + width / 2) + beyond - lost)
    row[INSPECTION] += chance * (beyond / width + left / 2 - failed)


@compiled
def _after_onset(
    out: np.ndarray,
    laws: np.ndarray,
    policy: _Policy,
    lead: float,
    tables: np.ndarray,
    rules: tuple,
    known: np.ndarray,
    endless: bool,
) -> None:
    """Follow a minor defect that begins `lead` before the end of its period.

    Row n of `out` has the age limit n periods after that end. With `endless` there is one row.
    """
    (interval, shortening, detection, ticks), minor, (rule, _) = policy, laws[SECOND], rules
    # What happens before an age limit counts for that limit and for all later ones.
    most, short = len(out), interval * shortening
    # A density that is low, and smooth across windows, spreads evenly within them.
    peak = minor[SHAPE] if minor[FAMILY] == WEIBULL else 1.3 / minor[SHAPE]
    gentle = short * peak < 0.3 * math.exp(minor[LOG_SCALE])
    onward, unseen = np.zeros((most + 1, 6)), 1.0
    for lag in range(_MOST_WINDOWS if endless else most):
        end, later = lead + lag * interval, 0 if endless else lag + 1
        window = _window(
            minor, end, interval if lag else lead, tables[_WHOLE if lag else _OPENING], rule
        )
        if not endless:
            _add(out[lag], unseen, window, end, AGE)
        _add(onward[later], unseen, window, end, SEVERE)
        (turned, _, _, left), seen = window, unseen * detection
        unseen -= seen
        if not short:
            onward[later, MINOR] += seen * left
            onward[later, UPTIME] += seen * left * end
        still, step, limit = left, 0, lag + 1
        while short and seen * still > _GONE and (endless or limit < most):
            thin = step > 2 and seen * turned < 3 * _RARE and (gentle or still < 0.3)
            if endless and (thin or seen * still < _RARE or step == _MOST_WINDOWS):
                _close(onward[0], seen, minor, end + step * short, short, tables[_SHORT])
                break
            step += 1
            place = lag + step * shortening
            tick, now = round(place * ticks), end + step * short
            if not ticks or math.isnan(known[tick, 0]):
                for at, value in enumerate(_window(minor, now, short, tables[_SHORT], rule)):
                    known[tick, at] = value
            window = known[tick, 0], known[tick, 1], known[tick, 2], known[tick, 3]
            if not endless and place > limit - 1e-9:
                last, cut = window, lead + limit * interval
                if place > limit + 1e-9:  # the age limit cuts this window short
                    table, width = tables[_CUT + limit - lag - 1], cut - now + short
                    if table[_FAILED, 0] < 0:
                        _tabulate(table, laws[THIRD], width, rules)
                    last = _window(minor, cut, width, table, rule)
                _add(out[limit], seen, last, cut, AGE)
                limit += 1
            _add(onward[0 if endless else limit], seen, window, now, SEVERE)
            turned, _, _, still = window
        if endless and (unseen * left < _RARE / 100 or lag + 1 == _MOST_WINDOWS):
            _close(onward[0], unseen, minor, end, interval, tables[_WHOLE])
            break
        if unseen * left < _GONE:
            break
    for n in range(most):
        for q in range(6):
            out[n, q] += onward[n, q]
            onward[n + 1, q] += onward[n, q]
