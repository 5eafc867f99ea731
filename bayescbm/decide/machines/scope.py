"""The scope of a shutdown: the jobs that gain most within its hours and its budget."""

import ctypes
import os
import threading
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, sparse

from bayescbm.caveats import Caveat, as_caveat, gathered
from bayescbm.data.readings import label_keys
from bayescbm.data.source import numbers, refuse, require
from bayescbm.decide.extrapolation import with_reach
from bayescbm.decide.machines.gains import DRAWS, gains
from bayescbm.decide.machines.parts import Parts, by_part, checked_units, parts_of, time_unit_of
from bayescbm.decide.renewals import evenly
from bayescbm.decide.units import require_renewed_life
from bayescbm.errors import DataError
from bayescbm.support import checks
from bayescbm.support.text import listed, number, suggestion

type ByName = float | Mapping[Any, float]

_OF_THE_JOB = ("hours", "crew", "machine", "cost")
_ALL, _MOST_SOLVED_AGAIN, _SECONDS = "all", 300, 60.0
_ONE_SOLVER = threading.Lock()


def shutdown_scope(
    parts: Parts,
    units: pd.DataFrame,
    every: float,
    hours: ByName | None = None,
    budget: float | None = None,
    *,
    must: Collection[Hashable] = (),
    must_not: Collection[Hashable] = (),
    setup: ByName = 0.0,
    setup_hours: ByName = 0.0,
) -> pd.DataFrame:
    """Choose the units to replace at a shutdown that begins now.

    A unit's gain is what replacing it now saves over leaving it, when the best plan for shutdowns
    is followed afterwards. The chosen jobs have the greatest total gain, less their set-ups.

    Parameters
    ----------
    parts : dict
        For each name, a Life or a Fit, and its `Costs`. A Fit uses each unit's readings.
    units : DataFrame
        `unit`, `part`, its age `time`, any readings, and the job's `hours`. Optionally its `crew`,
        its `machine`, and the `cost` that it takes from the budget if that is not the part's own.
    every : float
        The running time between shutdowns.
    hours : float or dict, optional
        The hours that there are, in all or for each `crew`.
    budget : float, optional
        The most that jobs and set-ups may cost.
    must, must_not : list
        Units that are to be replaced, or left, whatever their gain.
    setup, setup_hours : float or dict
        What it costs to open a `machine`, once for all its jobs, and the hours that this takes of
        each crew that works on it. A dict gives them by machine.

    Returns
    -------
    DataFrame
        A row for each unit, in the order given. It adds the `gain`, with a 90% interval from
        `gain_lower` to `gain_upper`; whether the job is `chosen`; the chance that this choice is
        right, as `sure`; and the `risk` of failing before the next shutdown if the unit is left.
        ``attrs`` has the total `gain`, the `hours` and `spend` that are used, the `hour_worth` of
        one more hour, the `gain_left_out`, the `failures_left_out` until the next shutdown and
        their `failure_cost_left_out`, and the `caveats`.
    """
    found, every = parts_of(parts), checks.positive("every", every)
    table = checked_units(units, found)
    if hours is not None:
        require(table, "hours", "the hours that each job takes")
    keys = label_keys(table["unit"])
    order = np.lexsort((numbers(table, "time"), pd.factorize(keys)[0]))
    jobs = table.iloc[order].groupby(keys[order], sort=False).last()
    jobs.attrs, draws = {}, np.full((len(jobs), DRAWS), np.nan)
    risk, prices, stakes = np.zeros((3, len(jobs)))
    caveats: list[str] = []
    for part, own in by_part(table, found, _OF_THE_JOB, DRAWS):
        said = [*part.caveats]
        for alike in own.groups():
            require_renewed_life(life := alike.new_life())
            gain, risks = gains(life, alike.remaining, part.costs, every)
            rows = jobs.index.get_indexer(label_keys(alike.last["unit"]))
            draws[rows], risk[rows] = gain[evenly(DRAWS, len(gain))].T, risks.mean(axis=0)
            prices[rows], stakes[rows] = part.costs.preventive, part.costs.failure_total
            said += [as_caveat(x).about(part.name) for x in alike.remaining.caveats]
        reached = float(np.median(own.ages)) + every
        caveats += said + [
            as_caveat(x).about(part.name) for x in with_reach((), reached, part.source)
        ]
    kept = ~np.isnan(draws[:, 0])  # the others have been removed
    jobs, (draws, risk, prices, stakes) = (
        jobs.loc[kept],
        (x[kept] for x in (draws, risk, prices, stakes)),
    )
    if "cost" in jobs:
        prices = np.where(jobs["cost"].isna(), prices, numbers(jobs, "cost", blanks=True))
    gain = draws.mean(axis=1)
    problem = _Programme.of(jobs, gain, prices, hours, budget, (setup, setup_hours))
    problem = problem.requiring(
        *(_named(jobs, *x) for x in ((must, "must"), (must_not, "must_not")))
    )
    taken, exact = problem.solved()
    chosen, shadow = taken[: len(jobs)] > 0.5, problem.shadow_prices()
    lower, upper = np.quantile(draws, [0.05, 0.95], axis=1)
    result = jobs.reset_index(drop=True).assign(
        gain=gain, gain_lower=lower, gain_upper=upper, chosen=chosen
    )
    result = result.assign(sure=problem.sureness(draws, taken, shadow), risk=risk)
    if not exact:
        finding = "The solver ran out of time, so a slightly better scope may exist."
        caveats.append(Caveat("search", finding, "Round the hours, or leave out jobs of no gain."))
    used, worth = problem.uses @ taken, problem.hour_worth(taken, shadow)
    by_crew = [dict(zip(problem.crews, map(float, x), strict=False)) for x in (used[1:], worth)]
    result.attrs = {
        "gain": float(problem.worth @ taken),
        "spend": float(used[0]),
        "hours": by_crew[0] if isinstance(hours, Mapping) else by_crew[0][_ALL],
        "hour_worth": by_crew[1] if isinstance(hours, Mapping) else by_crew[1][_ALL],
        "gain_left_out": float(gain.clip(0)[~chosen].sum()),
        "failures_left_out": float(risk[~chosen].sum()),
        "failure_cost_left_out": float((risk * stakes)[~chosen].sum()),
        "time_unit": time_unit_of(found),
        "caveats": list(gathered(caveats)),
    }
    return result


def _named(jobs: pd.DataFrame, names: Collection[Hashable], option: str) -> np.ndarray:
    keys = label_keys([names] if isinstance(names, str) else list(names))
    for name in set(keys) - set(jobs.index):
        raise ValueError(
            f"{option} names {name!r}, which is no unit. {suggestion(name, jobs.index)}"
        )
    return jobs.index.isin(keys)


def _each(option: str, stated: ByName, names: np.ndarray, default: float | None) -> np.ndarray:
    """Give a value for each of some crews or machines."""
    if not isinstance(stated, Mapping):
        return np.full(len(names), checks.non_negative(option, stated))
    given = dict(zip(label_keys(list(stated)), stated.values(), strict=True))
    lacking, unknown = [x for x in names if x not in given], given.keys() - set(names)
    if lacking and default is None:
        raise ValueError(f"{option} lacks the crew {lacking[0]!r}. {suggestion(lacking[0], given)}")
    for name in unknown if default is not None else ():
        raise ValueError(f"{option} names {name!r}, which is no machine. {suggestion(name, names)}")
    values = (given.get(x, default or 0.0) for x in names)
    return np.array([checks.non_negative(option, x) for x in values])


@dataclass(frozen=True, eq=False)
class _Programme:
    """Variables of 0 or 1: each job, each machine that is opened, and each crew's visit to one."""

    worth: np.ndarray
    uses: np.ndarray  # a row for the budget, and one for each crew
    limits: np.ndarray
    needs: np.ndarray  # for each job, the variables of its machine and of its crew's visit
    crews: list[str]
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(
        cls,
        jobs: pd.DataFrame,
        gain: np.ndarray,
        prices: np.ndarray,
        hours: ByName | None,
        budget: float | None,
        setups: tuple[ByName, ByName],
    ) -> "_Programme":
        size = len(jobs)
        taking = numbers(jobs, "hours") if "hours" in jobs else np.zeros(size)
        refuse(jobs, taking < 0, "hours", "a job cannot take less than no time", "Correct it.")
        crew, crews = np.zeros(size, int), np.array([_ALL], object)
        if isinstance(hours, Mapping):
            require(jobs, "crew", "the crew of each job, as hours are given by crew")
            crew, crews = pd.factorize(np.append(label_keys(jobs["crew"]), label_keys(list(hours))))
            crew = crew[:size]
        limits = np.full(1, np.inf) if hours is None else _each("hours", hours, crews, None)
        limits = np.append(
            np.inf if budget is None else checks.non_negative("budget", budget), limits
        )
        uses = np.vstack([prices, taking * (crew == np.arange(len(crews))[:, None])])
        worth, needs = gain, np.empty((0, size), int)
        if any(setups):
            require(jobs, "machine", "the machine of each job, whose set-up it shares")
            names = label_keys(jobs["machine"])
            machine, machines = pd.factorize(np.where(names == "", "unit " + jobs.index, names))
            visit, visits = pd.factorize(machine * len(crews) + crew)
            cost, time = (
                _each(*x, machines, 0.0) for x in zip(("setup", "setup_hours"), setups, strict=True)
            )
            more = np.zeros((len(uses), len(machines) + len(visits)))
            more[0, : len(machines)] = cost
            more[1 + visits % len(crews), len(machines) + np.arange(len(visits))] = time[
                visits // len(crews)
            ]
            worth, uses = np.append(gain, -more[0]), np.hstack([uses, more])
            needs = size + np.array([machine, len(machines) + visit])
        upper = np.append(gain > 0, np.ones(len(worth) - size))
        return cls(worth, uses, limits, needs, list(crews), np.zeros(len(worth)), upper)

    def requiring(self, must: np.ndarray, must_not: np.ndarray) -> "_Programme":
        if (must & must_not).any():
            raise ValueError("A unit is in both must and must_not.")
        lower, upper, jobs = self.lower.copy(), self.upper.copy(), slice(len(must))
        lower[jobs], upper[jobs] = must, np.where(must_not, 0, np.maximum(upper[jobs], must))
        lower[self.needs[:, must]] = 1
        if (over := np.flatnonzero((needed := self.uses @ lower) > self.limits * (1 + 1e-9))).size:
            at = over[0]
            what = (
                "of the budget"
                if not at
                else "hours" + f" of {listed([self.crews[at - 1]])}" * (self.crews != [_ALL])
            )
            raise DataError(
                f"The jobs that must be done take {number(needed[at])} {what}, and there "
                f"{'are' if at else 'is'} only {number(self.limits[at])}."
            )
        return replace(self, lower=lower, upper=upper)

    @property
    def _rows(self) -> tuple[sparse.csr_array, np.ndarray]:
        """The limits that hold, and then that no job goes without what it needs."""
        limited, links = np.isfinite(self.limits), self.needs.size
        rows, jobs = np.arange(links), np.resize(np.arange(self.needs.shape[1]), links)
        places = np.tile(rows, 2), np.append(jobs, self.needs)
        linked = sparse.csr_array((np.repeat([1.0, -1.0], links), places), (links, len(self.worth)))
        matrix = sparse.vstack([sparse.csr_array(self.uses[limited]), linked], "csr")
        return matrix, np.append(self.limits[limited], np.zeros(links))

    def solved(self) -> tuple[np.ndarray, bool]:
        """Give the best variables, and whether that is proven."""
        matrix, limits = self._rows
        found = _quietly(optimize.milp)(
            -self.worth / (np.abs(self.worth).mean() or 1.0),
            integrality=np.ones(len(self.worth)),
            bounds=optimize.Bounds(self.lower, self.upper),
            constraints=[optimize.LinearConstraint(matrix, ub=limits)] * bool(len(limits)),
            options={
                "mip_rel_gap": 0.0 if len(self.worth) <= _MOST_SOLVED_AGAIN else 1e-6,
                "time_limit": _SECONDS,
            },
        )
        taken, jobs = self.lower.copy() if found.x is None else found.x.round(), self.needs.shape[1]
        taken[jobs:] = 0.0  # a free set-up may have been taken for nothing
        taken[self.needs[:, taken[:jobs] > 0]] = 1.0
        return taken, bool(found.success)

    def shadow_prices(self) -> np.ndarray:
        """Give the worth of one more unit of each limit, were jobs divisible."""
        (matrix, limits), prices = self._rows, np.zeros(len(self.limits))
        if (limited := np.isfinite(self.limits)).any():
            bounds = np.column_stack([self.lower, self.upper])
            found = optimize.linprog(-self.worth, matrix, limits, bounds=bounds)
            prices[limited] = np.abs(found.ineqlin.marginals[: limited.sum()])
        return prices

    def hour_worth(self, taken: np.ndarray, shadow: np.ndarray) -> np.ndarray:
        """Solve again with another hour for each crew. Among many jobs, take its shadow price."""
        if len(self.worth) > _MOST_SOLVED_AGAIN or np.isinf(self.limits[1]):
            return shadow[1:]
        longer = (replace(self, limits=self.limits + x) for x in np.eye(len(self.limits))[1:])
        return np.array([max(self.worth @ (x.solved()[0] - taken), 0.0) for x in longer])

    def sureness(self, draws: np.ndarray, taken: np.ndarray, shadow: np.ndarray) -> np.ndarray:
        """Give the chance that each gain lies on the chosen side of what the job displaces."""
        size, price = len(draws), shadow @ self.uses
        price[size:] -= self.worth[size:]
        chosen, gain = taken[:size] > 0.5, self.worth[:size]
        # A job bears the set-up that nothing else needs.
        others = (
            np.bincount(self.needs[:, chosen].ravel(), minlength=len(price))[self.needs] - chosen
        )
        bar = price[:size] + (price[self.needs] * (others == 0)).sum(axis=0)
        hair = 1e-9 * np.abs(gain)
        bar = np.where(chosen, np.minimum(bar, gain - hair), np.maximum(bar, gain + hair))
        return ((draws > bar[:, None]) == chosen[:, None]).mean(axis=1)


def _quietly[**P, T](solve: Callable[P, T]) -> Callable[P, T]:
    """HiGHS can print a line of its own, which would spoil a command's JSON."""

    def quiet(*args: P.args, **options: P.kwargs) -> T:
        with _ONE_SOLVER, Path(os.devnull).open("w") as nowhere, os.fdopen(os.dup(1), "w") as usual:
            os.dup2(nowhere.fileno(), 1)
            try:
                return solve(*args, **options)
            finally:
                if os.name == "posix":
                    ctypes.CDLL(None).fflush(None)
                os.dup2(usual.fileno(), 1)

    return quiet
