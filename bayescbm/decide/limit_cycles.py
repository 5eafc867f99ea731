"""The renewal cycle under a control limit, for each draw (the recursion of Makis and Jardine)."""

import math
from dataclasses import replace
from typing import NamedTuple

import numba
import numpy as np

from bayescbm.decide.costs import Costs
from bayescbm.decide.renewal import cycle_loss
from bayescbm.life.markov import MarkovLife
from bayescbm.life.markov_walk import DOUBLINGS, Schedule, fill_rates, move, transition
from bayescbm.life.numerics import gauss_legendre

_GONE = 1e-10  # the share of units still in service at which a cycle is over
_DEEPEST = 24.0  # the rise in cumulative hazard past which a step adds no time in service
_SHORT, _LONG, _FIRST = (np.array(gauss_legendre(0.0, 1.0, order)) for order in (2, 10, 24))


class Cycle(NamedTuple):
    """Means over one cycle, as (draw, limit). With discounting, each is a present value."""

    planned: np.ndarray
    uptime: np.ndarray
    inspections: np.ndarray


class Cycles:
    """Evaluates control limits on the life of a new unit."""

    def __init__(self, life: MarkovLife) -> None:
        self.walk, self.clock_age = life.walk, life.clock_age
        self.inspected = math.isfinite(life.interval)
        if self.inspected:
            self.schedule = Schedule.every(life.interval / life.clock_age)
        else:
            self.schedule = Schedule.at(np.geomspace(1e-6, 1e16, 110))

    def __call__(self, shape: np.ndarray, margins: np.ndarray, discount: float = 0.0) -> Cycle:
        """Follow the rules "replace when ``(shape - 1) * log(age)`` reaches the margin".

        `shape` is (draw,) and `margins` is (draw, limit, profile, state). A first axis of length
        1 serves every draw.
        """
        margins = margins - (shape[:, None, None, None] - 1) * math.log(self.clock_age)
        walk = self.walk
        found = _cycles(
            *walk[:6],
            int(walk.own_band[0]),
            walk.age_edges,
            self.schedule,
            self.inspected,
            np.array(shape, dtype=float),
            np.ascontiguousarray(margins),
            discount * self.clock_age,
        )
        return Cycle(found[0], found[1] * self.clock_age, found[2])

    def cost_rate(self, shape: np.ndarray, margins: np.ndarray, costs: Costs) -> np.ndarray:
        """Give the long-run cost rate. Running to failure needs no inspections."""
        planned, uptime, inspections = self(shape, margins, costs.discount_rate)
        failed = np.maximum(1 - planned - costs.discount_rate * uptime, 0)
        with np.errstate(divide="ignore", over="ignore"):
            rate = cycle_loss(costs, "cost", planned, failed, uptime)
            if not costs.inspection:
                return rate
            counting = replace(costs, preventive=1, failure=1, downtime_cost=0)
            renewals = cycle_loss(counting, "cost", planned, failed, uptime)
        each = inspections * np.isfinite(margins[..., 0, 0]) / np.maximum(planned + failed, 1e-300)
        return rate + costs.inspection * each * np.where(each > 0, renewals, 0.0)


@numba.njit(cache=True, nogil=True)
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
    elif lasting > 0.9 and end < 1.2 * start:
        rule = _SHORT
    uptime = 0.0
    for k in range(rule.shape[1]):
        stretch = rule[0, k] ** (power - 1)
        wait = (end - start) * stretch * rule[0, k]
        exponent = rate * (min((start + wait) ** shape, 1e150) - min(origin, 1e150))
        uptime += rule[1, k] * power * stretch * math.exp(-exponent - discount * wait)
    return lasting, uptime * (end - start)


@numba.njit(cache=True, nogil=True)
def _cycles(
    shape: np.ndarray,
    levels: np.ndarray,
    bands: np.ndarray,
    own: np.ndarray,
    first: np.ndarray,
    transitions: np.ndarray,
    own_band: int,
    age_edges: np.ndarray,
    schedule: Schedule,
    inspected: bool,
    rule_shape: np.ndarray,
    margins: np.ndarray,
    discount: float,
) -> np.ndarray:
    draws, profiles, states = first.shape
    ends, starts = schedule.ends, np.append(0.0, schedule.ends[:-1])
    age_bands = np.searchsorted(age_edges, starts, "right")
    found = np.zeros((3, draws, margins.shape[1]))
    powers = np.empty((transitions.shape[1], DOUBLINGS, states - 1, states - 1))
    rates, scratch, ages = np.empty((profiles, states)), np.empty(states), np.empty(states)
    # A whole step is the same under every limit, so it is worked out once, when first reached.
    whole = np.empty((len(ends), states, 2))
    known = np.full((len(ends), states), -1)
    for d in range(draws):
        powers[:, 0] = transitions[d]
        ready = np.zeros(len(powers), dtype=np.int64)
        fill_rates(rates, levels[d, 0], bands[d], own[d, 0])
        slope = rule_shape[d % len(rule_shape)] - 1
        for profile, limit in np.ndindex(profiles, margins.shape[1]):
            for s in range(states):
                # With wear, the age from which a state is replaced. Without, the age until which.
                margin = margins[d % len(margins), limit, profile, s]
                ages[s] = np.exp(margin / slope) if slope else np.inf if margin <= 0 else 0.0
            mass, stamp = first[d, profile].copy(), d * profiles + profile
            planned = uptime = inspections = 0.0
            for step in range(len(ends)):
                start, alive = starts[step], 0.0
                for s in range(states):
                    if mass[s] == 0:
                        continue
                    if slope > 0 and ages[s] < ends[step]:
                        lasting, served = 1.0, 0.0
                        if ages[s] > start:
                            rate = rates[profile, s]
                            lasting, served = _stay(rate, shape[d], start, ages[s], discount)
                        planned, uptime = planned + mass[s] * lasting, uptime + mass[s] * served
                        mass[s] = 0.0
                    elif slope <= 0 and inspected and 0 < start <= ages[s]:
                        planned, mass[s] = planned + mass[s], 0.0
                    else:
                        if known[step, s] != stamp:
                            stay = _stay(rates[profile, s], shape[d], start, ends[step], discount)
                            whole[step, s, 0], whole[step, s, 1] = stay
                            known[step, s] = stamp
                        uptime += mass[s] * whole[step, s, 1]
                        mass[s] *= whole[step, s, 0]
                        alive += mass[s]
                if alive < _GONE:
                    break
                if inspected:
                    doubling = schedule.doublings[step]
                    inspections += alive * (1 << doubling)
                    move(
                        mass,
                        transition(powers, ready, age_bands[step], doubling),
                        own_band,
                        scratch,
                    )
            found[0, d, limit] += planned
            found[1, d, limit] += uptime
            found[2, d, limit] += inspections
    return found
