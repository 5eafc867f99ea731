"""What a site will spend, and what its past years should have cost.

A component with a fit is renewed from each unit's age. All other spend goes on at each asset's
recent rate, and varies from month to month as it has done.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayescbm.assess.ensemble_fit import EnsembleFit
from bayescbm.caveats import Caveat
from bayescbm.data.register import day_numbers
from bayescbm.decide.ensemble import joint_member
from bayescbm.decide.families import usual_policy
from bayescbm.fleet.spares.demand import forecast_demand
from bayescbm.site.advice import DRAWS, Law, Part
from bayescbm.site.history import YEAR, Assets, as_dates
from bayescbm.support import limits, rounding

SCENARIOS, _PAST_SCENARIOS = 2000, 500
_MONTH = 365.25 / 12
_HALF_LIFE = 18  # months, of the weight of past spend
_BORROWED = 60  # days of the site's rate that each asset's own rate starts from
_CELLS = 1_000_000  # scenarios times slots, simulated at once
_YEARS = 10  # that are reconciled
_WIDE_YEAR, _WIDE_TOTAL = 1.5, 1.2  # the ratios of ledger to model from which a gap is wide


class Jobs(NamedTuple):
    """Simulated replacements of one component. The `day` counts from the simulation's first."""

    scenario: np.ndarray
    day: np.ndarray
    failed: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["Jobs"]) -> "Jobs":
        """Put several lots together."""
        none = cls(np.empty(0, np.int32), np.empty(0, np.float32), np.empty(0, bool))
        return cls(*map(np.concatenate, zip(none, *parts, strict=True)))

    def tally(self, edges: np.ndarray, scenarios: int, weights: np.ndarray | None) -> np.ndarray:
        """Add up the jobs, or their weights, as (scenario, period)."""
        periods = len(edges) - 1
        period = (np.searchsorted(edges, self.day, "right") - 1).clip(0, periods - 1)
        totals = np.bincount(self.scenario * periods + period, weights, scenarios * periods)
        return totals.reshape(scenarios, periods).astype(float)


class _Slots(NamedTuple):
    """Positions as arrays of (scenario, slot), with every age in days."""

    failure_shape: np.ndarray
    failure_scale: np.ndarray
    planned_shape: np.ndarray
    planned_scale: np.ndarray
    joins: np.ndarray
    age: np.ndarray
    start: np.ndarray
    stop: np.ndarray

    @classmethod
    def of(
        cls, part: Part, span: tuple[float, float], plan: bool, count: int, rng: np.random.Generator
    ) -> "_Slots":
        history, draw = part.history, np.arange(count) * DRAWS // count
        slots = history.slots
        start, stop = (slots[x].clip(*span).to_numpy() for x in ("begins", "ends"))
        used = history.assets.use(slots["asset"], start, stop)
        pace = (used / np.maximum(stop - start, 1e-9)).clip(1e-6)
        failure, planned, as_now = (
            Law(x.shape[draw], x.scale[draw] / pace)
            for x in (part.failures, part.planned(plan), part.planned(False))
        )
        least, known = history.ages(span[0])
        age = np.tile(least / pace, (count, 1))
        for slot in np.flatnonzero(~known & (stop > start)):
            fails, due = (Law(x.shape[:, slot], x.scale[:, slot]) for x in (failure, as_now))
            age[:, slot] = _met_by_chance(fails, due, age[0, slot], rng)
        joins = part.joins / pace if plan else np.inf
        return cls(
            *np.broadcast_arrays(*failure, *planned, joins, age, start - span[0], stop - span[0])
        )


def _met_by_chance(
    failure: Law, planned: Law, least: float, rng: np.random.Generator
) -> np.ndarray:
    """Draw the age of a unit that was in place when the log began, and has since run `least`.

    Such a unit is likelier to be one of long life, in proportion to the life that it had to spare.
    """
    size, age = (16, failure.shape.size), np.full(1, least)
    lives = np.minimum(*(x.ends(age, rng.standard_exponential(size)) for x in (failure, planned)))
    spare = (lives - least).clip(1e-9, 1e9)
    chosen = (spare / rng.standard_exponential(size)).argmax(axis=0)
    return least + rng.random(size[1]) * spare[chosen, np.arange(size[1])]


def _play(slots: _Slots, rng: np.random.Generator) -> Iterator[tuple[np.ndarray, Jobs]]:
    """Run machines, as (scenario, machine, part), from stop to stop. Give each job's part too."""
    machines, parts = slots.age.shape[1:]
    x = _Slots(*(values.reshape(-1, parts) for values in slots))
    fitted, (fails, due) = x.start - x.age, np.empty((2, *x.age.shape))

    def put_in(at: tuple, age: np.ndarray) -> None:
        for ends, shape, scale in ((fails, *x[:2]), (due, *x[2:4])):
            level = rng.standard_exponential(age.shape)
            ends[at] = fitted[at] + np.maximum(Law(shape[at], scale[at]).ends(age, level), age)

    put_in(np.s_[:, :], x.age)
    rows, stop = np.arange(len(fitted)), x.stop.max(axis=1)
    for _ in range(limits.RENEWALS):
        ends = np.minimum(fails[rows], due[rows])
        running = ends.min(axis=1) < stop[rows]
        if not (rows := rows[running]).size:
            return
        now = ends[running].min(axis=1, keepdims=True)
        row, part = np.nonzero((ends[running] <= now) | (now - fitted[rows] >= x.joins[rows]))
        at, day = (rows[row], part), now[row, 0]
        scenario = (at[0] // machines).astype(np.int32)
        yield (
            part,
            Jobs(scenario, day.astype(np.float32), (fails[at] <= day) & (fails[at] < due[at])),
        )
        fitted[at] = day
        put_in(at, np.zeros(day.size))
    raise ValueError(f"A unit would be replaced over {limits.RENEWALS:,} times in a year.")


def renewals(
    part: Part, span: tuple[float, float], plan: bool, count: int, rng: np.random.Generator
) -> Jobs:
    """Simulate a component's replacements between two days, but for those that share stops."""
    slots = _Slots.of(part, span, plan, count, rng)
    alone = np.setdiff1d(np.arange(slots.age.shape[1]), list(part.shared) if plan else [])
    blocks = np.array_split(alone, alone.size * count // _CELLS + 1) if alone.size else []
    played = (_play(_Slots(*(x[:, block, None] for x in slots)), rng) for block in blocks)
    jobs = Jobs.joined([jobs for block in played for _, jobs in block])
    if part.fit is None:
        return jobs._replace(failed=rng.random(jobs.day.size) < part.history.jobs["failed"].mean())
    return jobs


def _shared_renewals(
    parts: Sequence[Part], span: tuple[float, float], rng: np.random.Generator
) -> tuple[dict[str, list[Jobs]], int]:
    """Simulate each machine whose parts share stops, and count the jobs that join another."""
    joined = 0
    found: dict[str, list[Jobs]] = {x.name: [] for x in parts}
    machines: dict[str, list[tuple[str, list[np.ndarray]]]] = {}
    for part in (x for x in parts if x.shared):
        slots = _Slots.of(part, span, True, SCENARIOS, rng)
        for slot in part.shared:
            own = machines.setdefault(part.history.slots["asset"].iloc[slot], [])
            own.append((part.name, [x[:, slot] for x in slots]))
    for own in machines.values():
        arrays = np.stack([columns for _, columns in own], axis=-1)[:, :, None]
        for which, jobs in _play(_Slots(*arrays), rng):
            joined += which.size - np.unique(jobs.scenario).size
            for at, (name, _) in enumerate(own):
                found[name].append(Jobs(*(x[which == at] for x in jobs)))
    return found, joined


def _on_condition(part: Part, rng: np.random.Generator) -> Jobs:
    """Simulate the replacements of the units that are read, under the usual policy of their fit."""
    assert part.watched is not None and part.readings is not None
    fit = part.watched
    if isinstance(fit, EnsembleFit):  # only one member at a time can simulate readings
        fit = fit.signal or joint_member(fit) or fit.members[str(fit.weights.idxmax())]
    forecast = forecast_demand(
        fit,
        part.readings.drop(columns="slot"),
        period=float(part.history.slots["pace"].iloc[part.readings["slot"].unique()].mean()),
        periods=YEAR,
        policy=usual_policy(fit, part.costs(part.lost)),
        scenarios=SCENARIOS,
        seed=int(rng.integers(2**31)),
    )
    counts = np.stack([forecast.planned, forecast.failures], axis=-1)
    scenario, day, failed = (x.repeat(counts[counts > 0]) for x in np.nonzero(counts))
    return Jobs(scenario, day, failed == 1)


def _spend(
    part: Part, jobs: Jobs, edges: np.ndarray, level: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Price some jobs, as (scenario, period). The `level` is each scenario's normal score."""
    prices = part.prices
    each = np.where(jobs.failed, prices.failure, prices.planned)
    each = each * rng.choice(prices.ratios, each.size)
    return jobs.tally(edges, level.size, each) * _about_one(prices.error, level)


def _about_one(spread: float, score: np.ndarray) -> np.ndarray:
    return np.exp(spread * score - spread**2 / 2)[:, None]


class OtherSpend:
    """The spend that no fit covers: small jobs, and the rarest replacements."""

    def __init__(self, orders: pd.DataFrame, assets: Assets) -> None:
        months = int(np.ceil((assets.today - assets.table["begins"].min()) / _MONTH))
        edges = assets.today - _MONTH * np.arange(months, -1, -1)
        days, weight = assets.exposure(edges), 0.5 ** (np.arange(months)[::-1] / _HALF_LIFE)
        spend = np.zeros(days.shape)
        month = (np.searchsorted(edges, orders["day"], "right") - 1).clip(0, months - 1)
        np.add.at(spend, (assets.table.index.get_indexer(orders["asset"]), month), orders["cost"])
        sums = pd.DataFrame({"spend": spend @ weight, "days": days @ weight}, assets.table.index)
        kin = sums.groupby(assets.table["type"]).transform("sum")
        usual = (kin["spend"] / kin["days"]).fillna(sums["spend"].sum() / sums["days"].sum())
        rates = (sums["spend"] + _BORROWED * usual) / (sums["days"] + _BORROWED)
        self.assets, self.rates = assets, rates.clip(lower=0).to_numpy()
        expected = self.rates @ days
        self._ratios, self._chances = np.ones(1), np.ones(1)
        if (spent := spend.sum(axis=0)) @ weight > 0:
            self._chances = (weight * expected / (weight @ expected))[expected > 0]
            ratios = spent[expected > 0] / expected[expected > 0]
            self._ratios = ratios / (ratios @ self._chances)

    def simulate(self, edges: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Give the spend between days that are a month or less apart, as (scenario, period)."""
        chances = self._chances
        level = rng.dirichlet(chances / (chances @ chances) + 1e-9, count) @ self._ratios
        months = rng.choice(self._ratios, (count, len(edges) - 1), p=chances)
        return self.rates @ self.assets.exposure(edges) * level[:, None] * months


def month_edges(first: float, last: float) -> np.ndarray:
    """Give the days that part a span into calendar months."""
    starts = day_numbers(pd.date_range(*as_dates([first, last]), freq="MS").to_numpy())
    return np.unique([first, *starts, last])


def summary(spend: np.ndarray) -> pd.DataFrame:
    """Give the mean and the 90% interval of each column of scenarios."""
    lower, upper = np.quantile(spend, [0.05, 0.95], axis=0)
    return pd.DataFrame({"expected": spend.mean(axis=0), "lower": lower, "upper": upper})


@dataclass(frozen=True, eq=False)
class Reconciliation:
    """What the model says that past years should have cost, beside the ledger.

    Attributes
    ----------
    years, components : DataFrame
        The `ledger`, and the model's `expected` spend from `lower` to `upper`. A year also says
        whether its gap is `wide`.
    level, drift : float
        If any gap is wide: the recent ratio of ledger to model, and the scatter of the log of the
        gaps that the model does not explain. Otherwise 1 and 0.
    """

    years: pd.DataFrame
    components: pd.DataFrame
    level: float
    drift: float
    caveats: tuple[Caveat, ...]

    @classmethod
    def of(
        cls,
        parts: Sequence[Part],
        assets: Assets,
        orders: pd.DataFrame,
        rng: np.random.Generator,
    ) -> "Reconciliation":
        """Play each calendar year from the ages with which it began, under current practice.

        Replacements that are too rare for a fit are taken as they fell.
        """
        count, rare = _PAST_SCENARIOS, orders[orders["replacement"] & ~orders["renewed"]]
        other = OtherSpend(orders[~orders["replacement"]], assets)
        edges = month_edges(assets.table["begins"].min(), assets.today)
        years, starts = np.unique(as_dates(edges[:-1]).year, return_index=True)
        years, starts = years[-_YEARS:], starts[-_YEARS:]
        model = np.add.reduceat(other.simulate(edges, count, rng), starts, axis=1)
        edges, totals = np.append(edges[starts], assets.today), {}
        model += np.histogram(rare["day"], edges, weights=rare["cost"])[0]
        for part in parts:
            level, own = rng.standard_normal(count), []
            for span in pairwise(edges):
                jobs = renewals(part, span, False, count, rng)
                own.append(_spend(part, jobs, np.array([0, np.inf]), level, rng))
            model += np.hstack(own)
            past = part.history.jobs["cost"][part.history.jobs["day"] >= edges[0]].sum()
            totals[part.name] = summary(sum(own)).iloc[0].to_dict() | {"ledger": past}  # type: ignore[arg-type]
        ledger = np.histogram(orders["day"], edges, weights=orders["cost"])[0]
        table = summary(model).set_axis(pd.Index(years, name="year"))
        table = table.assign(
            ledger=ledger, days=np.diff(edges), wide=_wide(ledger, model, _WIDE_YEAR)
        )
        # The log's first year turns on ages that are not known, unless all assets began new.
        judged = assets.table["new"].all() | (edges[:-1] > assets.table["begins"].min() + YEAR / 2)
        table["wide"] &= judged & (table["days"] > YEAR / 2)
        in_all = _wide(ledger.sum(keepdims=True), model.sum(axis=1, keepdims=True), _WIDE_TOTAL)[0]
        ratio, drift, caveats = 1.0, 0.0, []
        if in_all or table["wide"].any():
            gaps = np.log(ledger.clip(1) / model.mean(axis=0).clip(1)).clip(-1, 1)
            unexplained = gaps**2 - np.log(model.clip(1)).var(axis=0)
            weights = table["days"] * 0.5 ** ((years[-1] - years) / 3)
            drift = float(np.sqrt(max(np.average(unexplained, weights=weights), 0)))
            recent = 0.5 ** (years[-1] - years)
            ratio = float(
                np.clip(recent @ ledger / max(recent @ model.mean(axis=0), 1e-9), 0.25, 4)
            )
            which = ", ".join(map(str, table.index[table["wide"]])) or "the years as a whole"
            finding = (
                f"The model is far from the ledger in {which}. Over all {len(years)} years it "
                f"gives {rounding.figure(table['expected'].sum())}, against "
                f"{rounding.figure(ledger.sum())}."
            )
            remedy = (
                "Prices, the use of the assets or the keeping of the log may have changed. The "
                f"budget is the model's times {ratio:.2f}, to match the recent years, and its "
                "interval is widened to match the gaps."
            )
            caveats.append(Caveat("misfit", finding, remedy))
        return cls(table, pd.DataFrame(totals).T, ratio, drift, tuple(caveats))


def _wide(ledger: np.ndarray, model: np.ndarray, ratio: float) -> np.ndarray:
    """Tell the gaps that are both large, and beyond what chance would give."""
    (low, high), mean = np.quantile(model, [0.002, 0.998], axis=0), model.mean(axis=0)
    return (ledger < np.minimum(low, mean / ratio)) | (ledger > np.maximum(high, mean * ratio))


@dataclass(eq=False)
class Budget:
    """The next 365 days under one way of working.

    Attributes
    ----------
    edges : ndarray
        The days that part the months.
    spend : ndarray
        All that the ledger will show, as (scenario, month).
    by_part : dict
        Each fitted component's spend on replacements, in each scenario.
    jobs : dict
        Its replacements.
    stops : float
        The mean number of times that those stop a machine.
    """

    edges: np.ndarray
    spend: np.ndarray
    by_part: dict[str, np.ndarray]
    jobs: dict[str, Jobs]
    stops: float = 0.0

    @property
    def total(self) -> dict[str, float]:
        """The year's `expected` spend, and its 90% interval from `lower` to `upper`."""
        row = summary(self.spend.sum(axis=1, keepdims=True)).iloc[0]
        return {str(name): float(x) for name, x in row.items()}

    @property
    def months(self) -> pd.DataFrame:
        """The same for each month."""
        return summary(self.spend).set_axis(
            as_dates(self.edges[:-1]).strftime("%Y-%m").rename("month")
        )


def budgets(
    parts: Sequence[Part], other: OtherSpend, past: Reconciliation, rng: np.random.Generator
) -> tuple[Budget, Budget]:
    """Give the budget as now and under the plan. What the plan leaves alone is the same in both."""
    span = other.assets.today, other.assets.today + YEAR
    edges = month_edges(*span)
    level = past.level * _about_one(past.drift, rng.standard_normal(SCENARIOS))
    rest = level * other.simulate(edges, SCENARIOS, rng)
    shared, joined = _shared_renewals(parts, span, rng)
    now, plan = (Budget(edges, rest.copy(), {}, {}) for _ in range(2))
    for part in parts:
        score, jobs = rng.standard_normal(SCENARIOS), renewals(part, span, False, SCENARIOS, rng)
        spend = level * _spend(part, jobs, edges - span[0], score, rng)
        for budget in (now, plan):
            if budget is plan and part.changes:
                read = part.watched is not None
                jobs = (
                    _on_condition(part, rng) if read else renewals(part, span, True, SCENARIOS, rng)
                )
                jobs = Jobs.joined([jobs, *shared[part.name]])
                spend = level * _spend(part, jobs, edges - span[0], score, rng)
            budget.spend += spend
            budget.stops += jobs.day.size / SCENARIOS
            budget.jobs[part.name], budget.by_part[part.name] = jobs, spend.sum(axis=1)
    plan.stops -= joined / SCENARIOS
    return now, plan
