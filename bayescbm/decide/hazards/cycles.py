"""The renewal cycle under a control limit, for each draw (the recursion of Makis and Jardine)."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayescbm.decide.costs import Costs, cycle_loss
from bayescbm.life.hazards.markov import MarkovLife
from bayescbm.life.hazards.walk import MOST_STEPS, Chain, Walk, decay, load, next_pace, rate_of
from bayescbm.numerics.compiling import compiled
from bayescbm.numerics.quadrature import gauss_legendre
from bayescbm.support.cores import on_all_cores

_GONE = 1e-9  # the share of units still in service at which a cycle is over
_DEEPEST = 24.0  # the rise in cumulative hazard past which a step adds no time in service
_NODE, _WEIGHT = range(2)  # the rows of a rule
_LASTING, _SERVED = range(2)  # the columns of `stays`
_SHORT, _LONG, _FIRST = (np.array(gauss_legendre(0.0, 1.0, order)) for order in (2, 10, 24))


class Cycle(NamedTuple):
    """Means over one cycle, as (draw, limit). With discounting, each is a present value."""

    planned: np.ndarray
    uptime: np.ndarray
    inspections: np.ndarray

    def cost_rate(self, costs: Costs, limited: np.ndarray) -> np.ndarray:
        """Give the long-run cost rate. A rule that is not `limited` needs no inspections."""
        planned, uptime, inspections = self
        failed = np.maximum(1 - planned - costs.discount_rate * uptime, 0)
        with np.errstate(divide="ignore", over="ignore"):
            rate = cycle_loss(costs, "cost", planned, failed, uptime)
            if not costs.inspection:
                return rate
            counting = replace(costs, preventive=1, failure=1, downtime_cost=0)
            renewals = cycle_loss(counting, "cost", planned, failed, uptime)
        each = inspections * limited / np.maximum(planned + failed, 1e-300)
        return rate + costs.drawn(rate.shape).inspection * each * np.where(each > 0, renewals, 0.0)


class Cycles:
    """Evaluates control limits on the life of a new unit."""

    def __init__(self, life: MarkovLife) -> None:
        self.walk, self.clock_age = life.walk, life.clock_age
        self.interval = life.interval / life.clock_age

    def __call__(self, shape: np.ndarray, margins: np.ndarray, discount: float = 0.0) -> Cycle:
        """Follow the rules "replace when ``(shape - 1) * log(age)`` reaches the margin".

        `shape` is (draw,) and `margins` is (draw, limit, profile, state). A first axis of length
        1 serves every draw.
        """
        margins = margins - (shape[:, None, None, None] - 1) * math.log(self.clock_age)
        # The last rule runs to failure. It sets the pace, so no result depends on the others.
        margins = np.concatenate([margins, np.full_like(margins[:, :1], np.inf)], axis=1)
        rule = np.array(shape, dtype=float), np.ascontiguousarray(margins)

        def follow(block: tuple[slice, Walk]) -> np.ndarray:
            own = (x if len(x) == 1 else x[block[0]] for x in rule)
            return _cycles(block[1], self.interval, *own, discount * self.clock_age)

        found = np.concatenate(on_all_cores(follow, self.walk.in_blocks()))
        planned, uptime, inspections = np.moveaxis(found[..., :-1], 1, 0)
        return Cycle(planned, uptime * self.clock_age, inspections)


@compiled
def _stay(rate: float, shape: float, start: float, end: float, discount: float) -> tuple:
    """Give the chance of lasting from `start` to `end`, and the mean time in service."""
    origin = start**shape
    rise = rate * (min(end**shape, 1e150) - min(origin, 1e150))
    lasting = math.exp(-rise - discount * (end - start))
    if rise > _DEEPEST:
        end = max((origin + _DEEPEST / rate) ** (1 / shape), start)
    if discount * (end - start) > _DEEPEST:
        end = start + _DEEPEST / discount
    rule, power = _LONG, 1
    if start == 0:  # a change of variable smooths the root of age at 0
        rule, power = _FIRST, math.ceil(2 / max(shape, 0.1))
    uptime = 0.0
    for k in range(rule.shape[1]):
        stretch = rule[_NODE, k] ** (power - 1)
        wait = (end - start) * stretch * rule[_NODE, k]
        exponent = rate * (min((start + wait) ** shape, 1e150) - min(origin, 1e150))
        uptime += rule[_WEIGHT, k] * power * stretch * math.exp(-exponent - discount * wait)
    return lasting, uptime * (end - start)


@compiled
def _whole_step(
    stays: np.ndarray, rates: np.ndarray, shape: float, start: float, end: float, discount: float
) -> None:
    """Fill in `_stay` for every state. A short step shares two nodes among them."""
    width, origin = end - start, start**shape
    rise, early, late = end**shape - origin, _SHORT[_NODE, 0] * width, _SHORT[_NODE, 1] * width
    first, second = (start + early) ** shape - origin, (start + late) ** shape - origin
    bow = (shape - 1) * width / (start + end)
    for s in range(len(rates)):
        rate = rates[s]
        if rate * rise + discount * width < 0.2 and end < 1.25 * start:
            mean = decay(rate * first + discount * early) + decay(rate * second + discount * late)
            stays[s, _LASTING], stays[s, _SERVED] = (
                decay(rate * rise + discount * width),
                mean * width / 2,
            )
        elif abs(bow) < 0.01 and end < 1.25 * start and rise < 1e150:
            # The clock is nearly straight across the step, so a closed form takes its bow in.
            total = rate * rise + discount * width
            left = math.exp(-total)
            bowed = rate * rise * bow * (total - 2 + (total + 2) * left) / total**3
            stays[s, _LASTING], stays[s, _SERVED] = left, width * ((1 - left) / total + bowed)
        else:
            stays[s, _LASTING], stays[s, _SERVED] = _stay(rate, shape, start, end, discount)


@compiled
def _cycles(
    walk: Walk, interval: float, rule_shape: np.ndarray, margins: np.ndarray, discount: float
) -> np.ndarray:
    draws, profiles, states = walk.first.shape
    limits = margins.shape[1]
    found, rates = np.zeros((draws, 3, limits)), np.empty(states)
    mass, ages = np.empty((states, limits)), np.empty((states, limits))
    for d in range(draws):
        slope = rule_shape[d % len(rule_shape)] - 1
        for profile in range(profiles):
            for s in range(states):
                rates[s] = rate_of(walk, d, 0, profile, s)
                for k in range(limits):
                    # With wear, the age from which a state is replaced. Without, until which.
                    margin = margins[d % len(margins), k, profile, s]
                    ages[s, k] = np.exp(margin / slope) if slope else np.inf if margin <= 0 else 0.0
                    mass[s, k] = walk.first[d, profile, s]
            chain = Chain(walk.transitions[d], walk.age_edges, walk.own_band[0])
            _follow(
                found[d], mass, ages, slope > 0, rates, walk.shape[d], discount, interval, chain
            )
    return found


@compiled
def _follow(
    found: np.ndarray,
    mass: np.ndarray,
    ages: np.ndarray,
    wears: bool,
    rates: np.ndarray,
    shape: float,
    discount: float,
    interval: float,
    chain: Chain,
) -> None:
    """Add one profile's cycle to `found`, under all limits at once. `mass` is (state, limit)."""
    (states, limits), inspected = mass.shape, math.isfinite(interval)
    matrix, stays, alive = np.empty((states, states)), np.empty((states, 2)), np.empty(limits)
    planned, uptime, inspections = found[0], found[1], found[2]
    kept, start, pace, loaded = np.empty((states, limits)), 0.0, (0, 0), (-1, 0)
    for step in range(MOST_STEPS if inspected else 150):
        doublings, _ = pace
        end = start + interval * 2.0**doublings if inspected else max(1.5 * start, 1e-6)
        _whole_step(stays, rates, shape, start, end, discount)
        alive.fill(0.0)
        looked = start if inspected and start else np.nan  # no age reaches NaN
        for s in range(states):
            lasting, served, crossings = stays[s, _LASTING], stays[s, _SERVED], 0
            for k in range(limits):
                share, age = mass[s, k] if mass[s, k] > 1e-30 else 0.0, ages[s, k]
                leaving = share if (age < end if wears else age >= looked) else 0.0
                crossings += (leaving > 0) & (age > start)
                planned[k] += leaving
                uptime[k] += (share - leaving) * served
                kept[s, k] = (share - leaving) * lasting
                alive[k] += kept[s, k]
            for k in range(limits if wears and crossings else 0):
                if mass[s, k] > 1e-30 and start < ages[s, k] < end:
                    lasting, served = _stay(rates[s], shape, start, ages[s, k], discount)
                    planned[k] += mass[s, k] * (lasting - 1)
                    uptime[k] += mass[s, k] * served
        for k in range(limits):
            inspections[k] += alive[k] * 2.0**doublings * inspected
        if alive[-1] < _GONE:
            return
        loaded = load(matrix, loaded, chain, start, doublings)
        np.dot(matrix.T, kept, mass)
        start, pace = end, next_pace(pace, step, alive[-1]) if inspected else pace
