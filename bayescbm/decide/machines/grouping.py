"""Opportunistic replacement: which parts of a machine to change when it stops for another."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayescbm.caveats import Caveat, as_caveat, gathered
from bayescbm.decide.age import age_replacement
from bayescbm.decide.costs import Cost, Costs
from bayescbm.decide.decision import Decision, decision
from bayescbm.decide.extrapolation import with_reach
from bayescbm.decide.machines import policy
from bayescbm.decide.machines.parts import READINGS_IN_A_LIFE, Part, Parts, parts_of, time_unit_of
from bayescbm.decide.machines.policy import PartPolicy
from bayescbm.decide.machines.simulation import STOP, Machine
from bayescbm.decide.renewals import RenewalProcess
from bayescbm.decide.search import expected
from bayescbm.decide.uncertain_costs import cost_of
from bayescbm.decide.units import Units
from bayescbm.support import checks, rounding
from bayescbm.support.cores import on_all_cores
from bayescbm.support.text import number, percent, suggestion

PLANS = ("Shared stops", "Each alone", "All together")
_OPTIONS = ("age", "opportunity")
_STOPS, _LEAST_STOPS, _BLOCKS = 1_500_000, 400, 8  # on which a plan is costed, and for each draw
_TRIAL_STOPS, _TRIAL_DRAWS, _GENERATIONS = 5000, 32, 20
_ROUGH = 0.01  # a simulation's error, as a share of the cost


class Costed(NamedTuple):
    """A rule's cost rate for each draw, the Monte Carlo error of their mean, and its stops."""

    rates: xr.DataArray
    error: float
    between_stops: float
    failures: np.ndarray  # the share of each part's units


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GroupReplacement(Decision):
    """A `Decision` for a machine. `best` gives each part its `age` and its `opportunity`.

    A part stops the machine at its `age`, and joins any other stop from its `opportunity`. For a
    part with readings these are equivalent ages: its median life, less its forecast life left.

    Attributes
    ----------
    alone, together : float
        The expected cost if each part has its own best age and pays for its own stops, and if
        every stop renews every part.
    error : float
        The Monte Carlo standard error of `expected`.
    between_stops : float
        The mean running time from one stop to the next.
    failures : dict
        The share of each part's units that fail.
    """

    machine: Machine
    alone: float
    together: float
    error: float
    between_stops: float
    failures: dict[str, float]

    time_based = False

    @property
    def rule(self) -> np.ndarray:
        """The two ages, as rows with a column for each part."""
        return _as_rule(self.best)

    def at(self, **parts: Any) -> xr.DataArray:
        """Give the cost for each draw, as in ``plan.at(seal={"age": 90})``. The rest stay."""
        for name in parts.keys() - self.best.keys():
            raise ValueError(f"There is no part {name!r}. {suggestion(name, self.best)}")
        if not parts:
            return self.surface.isel(plan=0, drop=True)
        best = {name: x | parts.get(name, {}) for name, x in self.best.items()}
        return self.evaluate(_as_rule(best))

    def rivals(self) -> list[xr.DataArray]:
        return [self.surface]

    def part(self, name: str, units: pd.DataFrame | None = None) -> PartPolicy:
        """Give one part's share of the plan, for its spares and their order dates.

        Parameters
        ----------
        name : str
            The part.
        units : DataFrame, optional
            The units of all parts, as for `work_list`, since their stops take this one along.

        Returns
        -------
        Policy
        """
        checks.one_of("The part", name, self.best)
        return PartPolicy(self.machine, self.rule, list(self.best).index(name), units)

    def work_list(self, units: pd.DataFrame | Units) -> pd.DataFrame:
        """Say when each machine next stops, what is done then, and what to do if it stops today.

        Parameters
        ----------
        units : DataFrame
            `part`, the age `time`, any readings, and optionally `unit` and `machine`.

        Returns
        -------
        DataFrame
            The columns of `next_action`, with `at` the age at which the unit is replaced if nothing
            fails first. `stop_in` is the time to its machine's next planned stop, and
            `at_next_stop` whether it is replaced then. `if_stopped_today` says whether to change it
            should another part fail now.
        """
        if isinstance(units, Units):
            return self._part_for(units).work_list(units)
        work = policy.work_list(self.machine, self.rule, units)
        work.attrs["caveats"] = list(gathered(self.caveats, work.attrs["caveats"]))
        return work

    def renewal_process(self, units: Units) -> RenewalProcess:
        return self._part_for(units).renewal_process(units)

    def _part_for(self, units: Units) -> PartPolicy:
        names = [x.name for x in self.machine.parts if units.source in (x.source, x.life)]
        if "part" in units.last and len(stated := units.last["part"].unique()) == 1:
            names = list(stated)
        if len(names) != 1:
            raise TypeError(
                "This plan, from decide.group_replacement, is for a whole machine. Follow "
                "plan.part(name) for one part, or use plan.work_list(units) for all."
            )
        return self.part(names[0])

    @property
    def _incautious(self) -> xr.DataArray:  # type: ignore[override]
        return self.draws if self.neutral is None else self.evaluate(_as_rule(self.neutral))

    def words(self, name: str) -> str:
        """Put one part's rule in words."""
        (age, joins), part = (
            self.best[name].values(),
            self.machine.parts[list(self.best).index(name)],
        )

        def when(x: float) -> str:
            left = rounding.about(max(part.median - x, 0.0), self.time_unit, math.inf)
            return (
                f"{left} of forecast life left"
                if part.is_read
                else f"age {rounding.about(x, self.time_unit, math.inf)}"
            )

        stops = "never stop for it" if math.isinf(age) else f"stop for it at {when(age)}"
        if joins >= age:
            return "run it to failure" if math.isinf(age) else stops
        return (
            f"{stops}, and change it at {f'any stop from {when(joins)}' if joins else 'every stop'}"
        )

    @property
    def advice(self) -> str:
        rules = " ".join(f"{name}: {self.words(name)}." for name in self.best)
        return (
            f"{rules} {self.outlook} Each part alone would cost {self.figure(self.alone)}, and all "
            f"together {self.figure(self.together)}."
        )

    def facts(self) -> Mapping[str, str]:
        return dict(super().facts()) | {
            "Each part alone": self.stated(self.alone),
            "All parts together": self.stated(self.together),
            "Mean time between stops": rounding.about(self.between_stops, self.time_unit),
            "Monte Carlo error of the cost": number(self.error, 2),
        }

    def to_dict(self) -> dict[str, Any]:
        names = ("alone", "together", "error", "between_stops", "failures")
        return super().to_dict() | {name: vars(self)[name] for name in names}


@decision
def group_replacement(
    parts: Parts,
    setup: Cost,
    *,
    setup_duration: float = 0.0,
    downtime_cost: Cost | None = None,
    redundant: Mapping[str, Sequence[int]] | None = None,
    seed: int = 0,
    tail: float | None = None,
) -> GroupReplacement:
    """Plan the replacements of parts in series, which share the cost and the hours of a stop.

    Parameters
    ----------
    parts : dict
        For each name, a Life or a Fit, and its `Costs` without the set-up. With the fit of a
        degradation model, the part goes by its own forecast.
    setup : float or prior
        The cost of each stop, planned or not, however many parts are changed.
    setup_duration : float
        A stop lasts so long, plus the duration of its longest job.
    downtime_cost : float or prior, optional
        The cost of each unit of that time. By default, the greatest among the parts' costs.
    redundant : dict, optional
        For a part with several units, how many must run and how many there are, such as
        ``{"pump": (2, 3)}``. All run. One that fails waits for the next stop while enough are left.
    seed : int
        Sets the simulated machines.
    tail : float, optional
        Choose by the mean of this worst share of the draws, such as 0.1, and not of all.

    Returns
    -------
    GroupReplacement

    Notes
    -----
    The ages of a part with a degradation model are equivalent ages: its median life, less the
    unit's forecast life left. It is taken to be read 16 times in a median life. A fit with readings
    but no threshold is planned by age. For a part's spares, pass ``policy=plan.part(name, units)``
    to `fleet.forecast_demand`.
    """
    found, seed = parts_of(parts, redundant), checks.whole("seed", seed, 0)
    if downtime_cost is None:
        downtime_cost = max(x.costs.downtime_cost for x in found)
    duration = checks.non_negative("setup_duration", setup_duration)
    stop = Costs(cost_of("setup", setup), 0, 0, duration, 0, downtime_cost)
    machine = Machine(found, stop)
    rules, costed = _chosen(machine, seed, tail)
    neutral = None if tail is None else _as_best(found, _chosen(machine, seed, None)[0][0])
    (own, alone, together), best = costed, _as_best(found, rules[0])
    caveats = [
        x for part, age in zip(found, rules[0][STOP], strict=True) for x in _caveats(part, age)
    ]
    if own.error > _ROUGH * own.rates.mean():
        share = percent(own.error / float(own.rates.mean()))
        finding = f"The simulation leaves the cost rough, by {share}."
        caveats.append(Caveat("precision", finding, "Plan parts of very unlike lives apart."))
    return GroupReplacement(
        best=best,
        neutral=neutral,
        surface=xr.concat([x.rates for x in costed], pd.Index(PLANS, name="plan")).transpose(
            ..., "plan"
        ),
        evaluate=partial(_rates, machine, seed),
        informed=own.rates * np.nan,
        time_unit=time_unit_of(found),
        caveats=tuple(caveats),
        machine=machine,
        alone=float(alone.rates.mean()),
        together=float(together.rates.mean()),
        error=own.error,
        between_stops=own.between_stops,
        failures=dict(zip(best, own.failures.tolist(), strict=True)),
    )


def _caveats(part: Part, age: float) -> list[Caveat]:
    far = with_reach((), min(age, part.median), part.source)
    found = [*part.caveats, *(as_caveat(x).about(part.name) for x in far)]
    if part.is_read:
        every = rounding.about(part.median / READINGS_IN_A_LIFE, part.source.time_unit, math.inf)
        finding = f"It is taken to be read every {every} while the machine runs, at no cost."
        found.append(
            Caveat("assumption", finding, "With fewer readings, more will fail.").about(part.name)
        )
    return found


def _as_rule(best: Mapping[str, Mapping[str, float]]) -> np.ndarray:
    for name, own in best.items():
        if own.keys() != set(_OPTIONS) or not (own["age"] > 0 and own["opportunity"] >= 0):
            raise ValueError(f"{name!r} takes an age above 0 and an opportunity, not {own!r}.")
    return np.array([[x[option] for x in best.values()] for option in _OPTIONS], dtype=float)


def _as_best(parts: Sequence[Part], rule: np.ndarray) -> dict[str, dict[str, float]]:
    pairs = np.column_stack([rule[STOP], rule.min(axis=0)]).tolist()
    return {x.name: dict(zip(_OPTIONS, y, strict=True)) for x, y in zip(parts, pairs, strict=True)}


def _rates(machine: Machine, seed: int, rule: np.ndarray) -> xr.DataArray:
    return _costed(machine, rule, seed).rates


def _costed(machine: Machine, rule: np.ndarray, seed: int, stops: int = _STOPS) -> Costed:
    """Run every draw twice, which tells the simulation's noise from doubt about the parts."""
    size = machine.draws
    draws = np.tile(np.arange(size), 2 * math.ceil(_BLOCKS / size))
    each = max(stops // len(draws), _LEAST_STOPS * stops // _STOPS // 2)
    blocks = list(enumerate(np.array_split(draws, _BLOCKS), _BLOCKS * seed))
    runs = on_all_cores(lambda x: machine.run(rule, x[1], each, x[0]), blocks)
    totals = type(runs[0])(*map(np.concatenate, zip(*runs, strict=True)))
    spent, time = (
        x.reshape(-1, size) for x in (machine.spent(totals, draws), totals.uptime + totals.downtime)
    )
    rates = spent.sum(axis=0) / time.sum(axis=0)
    noise = float((spent / time).var(axis=0, ddof=1).mean()) / len(spent)
    real = max(1 - noise / rates.var(), 0.0) if np.ptp(rates) > 0 else 0.0
    rates = rates.mean() + math.sqrt(real) * (rates - rates.mean())
    failures = totals.failed.sum(axis=0) / (totals.failed + totals.planned).sum(axis=0).clip(1e-300)
    between = float((totals.uptime / totals.stops).mean())
    labelled = xr.DataArray(rates[None], dims=("chain", "draw"))
    return Costed(labelled, math.sqrt(noise / size), between, failures.clip(0, 1))


def _chosen(
    machine: Machine, seed: int, tail: float | None
) -> tuple[list[np.ndarray], list[Costed]]:
    """Give the best rule, then "each alone" and "all together", and cost them on fresh machines."""
    search = _Search(machine, np.random.default_rng(seed), tail)
    alone, together = search.alone(), search.together()
    rules, stop = [alone], machine.stop
    jobs = (x.costs.preventive_duration + x.costs.failure_duration for x in machine.parts)
    shared = stop.preventive or stop.preventive_duration or any(jobs) or machine.tables.spare.any()
    if shared and len(machine.tables.part_of) > 1:
        rules += [together, *(search.improved(x) for x in search.starts(alone, together))]
        trials = [_costed(machine, x, seed + 1, _STOPS // 5) for x in rules]
        losses = [expected(x.rates.to_numpy().ravel(), 0, tail) for x in trials]
        losses[0] -= 2 * trials[0].error  # sharing must plainly beat the simplest plan
        rules = [rules[int(np.argmin(losses))]]
    rules += [alone, together]
    stops = {id(x): _STOPS if x is rules[0] else _STOPS // 2 for x in rules}
    costed = {
        id(x): _costed(machine, x, seed + 2, stops[id(x)])
        for x in {id(x): x for x in rules}.values()
    }
    return rules, [costed[id(x)] for x in rules]


@dataclass(frozen=True, eq=False)
class _Search:
    """Looks for rules by short simulations, in which the rules of one round meet the same luck."""

    machine: Machine
    rng: np.random.Generator
    tail: float | None

    def losses(
        self, rules: Sequence[np.ndarray], effort: int = 1, machine: Machine | None = None
    ) -> np.ndarray:
        machine = machine or self.machine
        draws = self.rng.permutation(machine.draws)[: effort * _TRIAL_DRAWS]
        stops, seed = effort * _TRIAL_STOPS // len(draws), int(self.rng.integers(2**24))
        rates = on_all_cores(lambda rule: machine.rates(rule, draws, stops, seed), rules)
        return expected(np.array(rates), 1, self.tail)

    def own_age(self, part: Part, *, joining: bool = False) -> float:
        """Give the best age of a part by itself, or if planned jobs on it never paid for a stop."""
        stop = self.machine.stop
        if part.is_read or (part.count > 1 and not joining):
            ages = part.median * (
                1 - np.geomspace(0.01, 0.9, 24) if part.is_read else np.geomspace(0.1, 4, 24)
            )
            ages, one = np.append(np.inf, ages), Machine([part], stop)
            losses = self.losses([np.array([[x], [x]]) for x in ages], 8, one)
            age = float(ages[losses.argmin()]) if losses.min() < 0.997 * losses[0] else math.inf
            return 0.7 * min(age, part.median) if joining else age
        own = part.costs.at_means()
        costs = Costs(
            own.preventive + float(stop.preventive) * (not joining),
            own.failure + float(stop.preventive),
            0.0,
            (own.preventive_duration + stop.preventive_duration) * (not joining),
            own.failure_duration + stop.preventive_duration,
            float(stop.downtime_cost),
        )
        if not costs.preventive_total:
            return 0.05 * part.median
        life = part.life.thin(200 if joining else 1000)
        return age_replacement(life, costs, tail=self.tail).best["age"]

    def alone(self) -> np.ndarray:
        ages = [self.own_age(x) for x in self.machine.parts]
        return np.array([ages, np.full(len(ages), np.inf)])

    def together(self) -> np.ndarray:
        parts = self.machine.parts

        def rules(ages: np.ndarray) -> list[np.ndarray]:
            return [np.outer([age, 0.0], np.ones(len(parts))) for age in ages]

        ages = np.append(np.inf, min(x.median for x in parts) * np.geomspace(0.04, 3, 14))
        best = ages[self.losses(rules(ages), 2).argmin()]
        ages = np.append(np.inf, best * np.geomspace(0.78, 1.28, 7))
        return rules(ages)[self.losses(rules(ages), 8).argmin()]

    def starts(self, alone: np.ndarray, together: np.ndarray) -> list[np.ndarray]:
        """Give a rule near each of those two. A part that gains nothing even by joining is left."""
        parts = self.machine.parts
        medians, joins = np.array([(x.median, self.own_age(x, joining=True)) for x in parts]).T
        late = np.where([x.is_read for x in parts], 0.9, 2.0) * medians
        stops = np.where(
            np.isinf(joins), np.inf, np.where(np.isinf(alone[STOP]), late, alone[STOP])
        )
        early = np.where(np.isinf(joins), np.inf, np.minimum(together[STOP], stops))
        return [np.array([stops, np.minimum(joins, stops)]), np.array([early, 0.4 * early])]

    def improved(self, rule: np.ndarray) -> np.ndarray:
        """Move the logs of all the ages at once, toward the better half of some random changes."""
        free, trail = np.isfinite(rule), []
        if not free.any():
            return rule
        centre, pairs = np.log(rule[free]), 12 + free.sum() // 2
        weights = np.log(pairs + 0.5) - np.log(np.arange(1, pairs + 1))
        for width in np.geomspace(0.35, 0.1, _GENERATIONS):
            steps = width * self.rng.standard_normal((pairs, free.sum()))
            tried = np.tile(rule, (2 * pairs, 1, 1))
            tried[:, free] = np.exp(logs := centre + np.vstack([steps, -steps]))
            centre = weights @ logs[np.argsort(self.losses(list(tried)))[:pairs]] / weights.sum()
            trail.append(centre)
        found = rule.copy()
        found[free] = np.exp(np.mean(trail[-5:], axis=0))
        return found
