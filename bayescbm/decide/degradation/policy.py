"""Policies that inspect a wearing unit: their work list, their cost, and their renewals."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable
from operator import itemgetter
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage, special

from bayescbm.caveats import Caveat
from bayescbm.data.readings import check_readings, last_rows
from bayescbm.decide.costs import Costs
from bayescbm.decide.degradation.simulation import (
    STATES,
    BeliefState,
    CostEstimate,
    Cycles,
    SimulatedUnits,
    left_alone,
    monitored,
    simulated,
)
from bayescbm.decide.policy import Policy, replace_or_inspect, work_table
from bayescbm.decide.renewals import Ending, RenewalProcess, Renewals
from bayescbm.decide.units import Units
from bayescbm.inference.fit import Fit
from bayescbm.life.base import Life
from bayescbm.life.degradation.paths import Paths
from bayescbm.support import limits
from bayescbm.support.text import listed

_MOST_DRAWS = 100
_FEWEST_FUTURES, _FEWEST_OF_A_LOT = 200, 1000
_SCORES = np.linspace(-4.5, 4.5, 181)
_NEIGHBOURS = 21
_COSTED: WeakKeyDictionary[Fit, dict[tuple, CostEstimate]] = WeakKeyDictionary()


class InspectionPolicy(Policy, ABC):
    """A policy for a degradation model, which acts on each unit's readings.

    For one of your own, subclass this and define ``__call__``. The work list, spares and plant
    then follow it. See "Extending" in the manual.
    """

    time_based = False
    simulated_cycles = 4000  # as many as a forecast of renewals can afford
    is_fixed = False  # whether its times take no account of a unit's own conditions

    @abstractmethod
    def __call__(self, known: BeliefState) -> tuple[np.ndarray, np.ndarray]:
        """Say for each unit whether to replace it rather than inspect it, and after how long.

        `known` has each unit's `ages` now, its last `reading`, and the age that was `read_at`.
        """

    def work_list(self, units: Units) -> pd.DataFrame:
        fit = units.fit
        monitored(fit)
        remaining = fit.remaining_life(units.table, states=STATES).predictive()
        replacing, wait = self.applied(known := BeliefState.of(remaining))
        caveats = (
            *self.caveats,
            *(left_alone(fit) or _outlived(fit, units.table, remaining, known)),
        )
        if self.is_fixed and np.any(known.atypical):
            caveats += (_not_for(remaining.coords["unit"].to_numpy()[known.atypical]),)
        action = replace_or_inspect(replacing)
        return work_table(remaining, known.ages, action, known.ages + wait, caveats)

    def renewal_process(self, units: Units) -> RenewalProcess:
        process = WearRenewals(self, units.successors)
        process.downtimes, process.caveats = self.downtimes, self.caveats
        return process

    def applied(self, known: BeliefState) -> tuple[np.ndarray, np.ndarray]:
        """Call the policy, and check its answer."""
        replacing, wait, _ = np.broadcast_arrays(*self(known), known.ages)
        if np.isnan(wait).any():
            raise ValueError(f"{type(self).__name__} must give a wait for each unit, and not NaN.")
        return replacing.astype(bool), np.maximum(wait, 0.0)

    def cycles(
        self,
        fit: Fit,
        paths: Paths,
        costs: Costs,
        states: int = STATES,
        history: pd.DataFrame | None = None,
    ) -> Cycles:
        """Run the policy on simulated units, as `follow` does."""
        return follow(fit, paths, self, costs, states, history=history)

    def costed(self, units: SimulatedUnits, costs: Costs, states: int = STATES) -> CostEstimate:
        """Cost the policy on new units. A plan and a comparison of plans share the result."""
        known = _COSTED.setdefault(units.fit, {})
        if (key := (self, units.draws, units.units, units.seed, costs, states)) not in known:
            cycles = self.cycles(units.fit, units.paths, costs, states)
            known[key] = CostEstimate.of(cycles, units.paths, costs)
        return known[key]


def follow(
    fit: Fit,
    paths: Paths,
    policy: InspectionPolicy,
    costs: Costs,
    states: int,
    *,
    history: pd.DataFrame | None = None,
    log: list | None = None,
) -> Cycles:
    """Run a policy that knows each unit only by its inspections, and by its reading when new.

    If the paths are futures of a unit in service, `history` holds its readings, and the cycles
    count from its age now. What each round knew, and the true remaining lives, are added to `log`.
    """
    model = monitored(fit)
    size, measure = len(paths.life), model.measure
    time, visits, billed, running = np.zeros(size), np.zeros(size), np.zeros(size), np.arange(size)
    name: Hashable = ""  # which no fitted unit has
    if history is None:
        values = paths.signal(running, time, noisy=not model.exact_start)
        seen = pd.DataFrame({"unit": running, "time": 0.0, measure: values})
    else:
        name, rows = history["unit"].iloc[0], model.with_conditions(fit, history)
        seen = pd.DataFrame({"unit": running}).merge(rows.filter(model.columns), how="cross")
    start, alike = float(seen["time"].max()), history is not None or np.ptp(values) == 0
    alike = alike and all(np.unique(x).size == 1 for x in paths.conditions.values())
    for visit in range(limits.RENEWALS):
        shared = alike and not visit  # one forecast serves them all
        table = seen[seen["unit"] == 0] if shared else seen
        own = {key: x for key, x in paths.conditions.items() if key not in table}
        table = table.assign(**{key: x[table["unit"]] for key, x in own.items()})
        known = BeliefState.of(
            fit.model.remaining_life(fit, table, states=states, known_as=name), visit
        )
        known = known.take(0 * running) if shared else known
        if log is not None:
            log.append((known, paths.life[running] - time[running]))
        replace, wait = policy.applied(known)
        time[running] += wait
        running = running[~replace & (time[running] < paths.life[running])]
        if not running.size:
            return Cycles.until(paths.life, time)._replace(visits=visits, billed=billed)
        if visit and not wait.any():
            break
        visits[running] += 1
        billed[running] += np.exp(-costs.discount_rate * time[running])
        values = paths.signal(running, time[running], noisy=True)
        new = pd.DataFrame({"unit": running, "time": start + time[running], measure: values})
        seen = pd.concat([seen[seen["unit"].isin(running)], new], ignore_index=True)
        seen = seen.sort_values("unit", kind="stable")
    raise ValueError(f"{type(policy).__name__} inspects a unit without end. Make it wait longer.")


def _not_for(names: np.ndarray) -> Caveat:
    finding = (
        f"The plan was chosen for the fleet's threshold and covariates, and those of "
        f"{listed(names, 5)} differ, so its interval may not suit them."
    )
    return Caveat("assumption", finding, "Leave `plan` out, and each unit gets its own times.")


def _outlived(fit: Fit, table: pd.DataFrame, remaining: Life, known: BeliefState) -> list[str]:
    """Name the units that should have failed by now, from new or from their last reading."""
    readings, units = check_readings(table), pd.Series(remaining.coords["unit"].to_numpy())
    rows = last_rows(monitored(fit).with_conditions(fit, readings))
    ages = xr.DataArray(known.ages, {"unit": units}, "unit")
    chance = fit.model.when_new(fit, rows).predictive().survival(ages).to_numpy()
    unread = (known.ages > known.read_at) & (known.read_at > 0)
    if unread.any():
        until = readings["unit"].map(pd.Series(known.read_at, units)[unread])
        then = fit.model.remaining_life(fit, readings[readings["time"] <= until], states=STATES)
        since = xr.DataArray((known.ages - known.read_at)[unread], {"unit": units[unread]}, "unit")
        lasted = then.predictive().survival(since).sel(unit=since["unit"]).to_numpy()
        chance[unread] = np.minimum(chance[unread], lasted)
    odd = chance < min(1e-3, 0.02 / len(units))
    if not odd.any():
        return []
    finding = (
        f"The model all but rules out that {listed(units[odd])} would still be working, so its "
        "advice for them is doubtful."
    )
    return [Caveat("records", finding, "Check their ages, and whether they were renewed.")]


class WearRenewals(RenewalProcess):
    """A policy followed on some simulated units, which stand for any number."""

    def __init__(self, policy: InspectionPolicy, fit: Fit) -> None:
        monitored(fit)
        self.policy, self.budget, self.fit = policy, policy.simulated_cycles, fit.thin(_MOST_DRAWS)
        self.life = self.fit.life()
        self._new: _Pool | None = None

    def new(self, draw: np.ndarray, rng: np.random.Generator) -> Renewals:
        if self._new is None:
            self._new = _Pool(*self._followed(self.budget // self.draws, rng, None), self.life)
        return self._new.drawn(draw, rng)

    def in_service(
        self, table: pd.DataFrame, draw: np.ndarray, each: int, rng: np.random.Generator
    ) -> Renewals:
        units, found = [rows for _, rows in table.groupby("unit", sort=False)], []
        rows = np.broadcast_to(draw[:, None], (draw.size, each))
        wanted = int(np.bincount(draw).max()) * each
        for history in units:
            lot = "count" in history and history["count"].max() > 1
            futures = max(self.budget // len(units), _FEWEST_OF_A_LOT if lot else _FEWEST_FUTURES)
            size = min(wanted, math.ceil(futures / self.draws))
            renewals, lives = self._followed(size, rng, history)
            if lot and size < wanted:
                remaining = self.fit.remaining_life(history, states=512)
                found.append(_Pool(renewals, lives, remaining).drawn(rows, rng))
            else:  # one unit takes one future in each scenario, so repeating them does no harm
                turn = rng.permutation(rows.size).reshape(rows.shape) % size
                found.append(renewals.map(itemgetter(rows * size + turn)))
        time, ending, inspections = (
            np.stack(x, axis=1) for x in list(zip(*found, strict=True))[:3]
        )
        return Renewals(time, ending, inspections)

    def _followed(
        self, each: int, rng: np.random.Generator, history: pd.DataFrame | None
    ) -> tuple[Renewals, np.ndarray]:
        paths = simulated(self.fit, self.draws, self.draws * each, rng, history)
        cycles = self.policy.cycles(self.fit, paths, Costs(0, 0), STATES // 4, history)
        planned = np.where(
            (cycles.visits > 0) | (history is not None), Ending.CONDITION, Ending.AGE
        )
        ending = np.where(cycles.failed, Ending.FAILURE, planned)
        return Renewals(cycles.age, ending, cycles.visits.astype(np.int64)), paths.life


class _Pool:
    """A few simulated units for each draw, from which to draw a fleet of any size.

    Plain resampling would give every unit of a fleet the luck of its draw's few, and so widen the
    total. Here a unit gets its life from the draw's own distribution, and then the fate of a
    simulated unit of about that life. That one is of any draw, but for so far as draws really
    differ in the fates that like lives meet.
    """

    def __init__(self, renewals: Renewals, lives: np.ndarray, life: Life) -> None:
        self._draws = math.prod(life.shape)
        order = np.argsort(lives)
        self._lives, self._renewals = lives[order], renewals.map(itemgetter(order))
        if self._draws == 1:
            return
        ages = life.inverse_values(-special.log_ndtr(-_SCORES)).reshape(self._draws, -1)
        self._ages = np.minimum(ages, self._lives[-1])
        self._ranks = np.sort(np.argsort(order).reshape(self._draws, -1), axis=1)
        served = self._renewals.time / np.maximum(self._lives, 1e-300)
        self._own = max(self._real_share(x) for x in (served, self._renewals.failed))

    def drawn(self, draw: np.ndarray, rng: np.random.Generator) -> Renewals:
        """Give a unit for each draw listed."""
        size = self._lives.size
        if self._draws == 1:
            picks = rng.integers(size, size=draw.shape)
            return self._renewals.map(itemgetter(picks))
        place = np.interp(rng.standard_normal(draw.shape), _SCORES, np.arange(_SCORES.size))
        node = np.minimum(place.astype(np.intp), _SCORES.size - 2)
        below, above = self._ages[draw, node], self._ages[draw, node + 1]
        rank = np.searchsorted(self._lives, below + (place - node) * (above - below))
        reach = max(size // 1000, 1)
        picks = (rank + rng.integers(-reach, reach, draw.shape)).clip(0, size - 1)
        if self._own:
            own, each = rng.random(draw.shape) < self._own, self._ranks.shape[1]
            line = (self._ranks + size * np.arange(self._draws)[:, None]).ravel()
            at = np.searchsorted(line, size * draw[own] + rank[own]) - each * draw[own]
            at -= rng.integers(2, size=at.size)
            picks[own] = self._ranks[draw[own], at.clip(0, each - 1)]
        return self._renewals.map(itemgetter(picks))

    def _real_share(self, fates: np.ndarray) -> float:
        """Give the factor that shrinks the differences between draws to what is not noise."""
        fates = fates.astype(float)
        rest = (fates - ndimage.uniform_filter1d(fates, _NEIGHBOURS))[self._ranks]
        between = rest.shape[1] * rest.mean(axis=1).var(ddof=1)
        noise = rest.var() * (1 + 3 * math.sqrt(2 / (self._draws - 1)))
        return math.sqrt(1 - noise / between) if between > noise else 0.0
