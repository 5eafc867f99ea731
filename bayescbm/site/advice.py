"""What to do about each component: its costs, its lives, and a rule that beats today's."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from bayescbm import decide
from bayescbm.caveats import Caveat
from bayescbm.decide.costs import Costs
from bayescbm.decide.units import pooled_by
from bayescbm.inference.fit import Fit
from bayescbm.life.base import Life
from bayescbm.site.history import YEAR, History
from bayescbm.site.settings import SiteSettings
from bayescbm.support import rounding

DRAWS = 1000
LEAST_FAILURES = 3
MULTIPLES = (0, 1, 3, 10)  # of a planned job's cost: the losses at which the advice is also given
_SURE, _WORTH = 0.8, 0.03  # a change needs this chance of paying, and this share of saving
_SHARP = 1e6  # the Weibull shape of an age that is fixed
_PRICE_HALF_LIFE = 3 * YEAR
_MOST_SHARED = 12  # positions in one machine's plan


class Law(NamedTuple):
    """Weibull ages, with the draws along the first axis. An infinite scale means never."""

    shape: np.ndarray
    scale: np.ndarray

    @classmethod
    def of(cls, life: Life) -> Self:
        """Read the parameters off a Weibull life."""
        scale, later = life.thin(DRAWS).inverse_values(np.array([1.0, math.e])).reshape(-1, 2).T
        return cls(1 / np.log(later / scale), scale)

    @classmethod
    def fixed(cls, age: float) -> Self:
        """Give the law of one age."""
        return cls(np.full(DRAWS, _SHARP), np.full(DRAWS, age))

    def hazard(self, age: np.ndarray) -> np.ndarray:
        """Give the cumulative hazard."""
        with np.errstate(over="ignore"):
            return (age / self.scale) ** self.shape

    def ends(self, age: np.ndarray, level: np.ndarray | float) -> np.ndarray:
        """Give the age by which units of some `age` have met a further `level` of hazard."""
        with np.errstate(divide="ignore", over="ignore"):
            so_far = self.shape * np.log(age / self.scale)
            return self.scale * np.exp(np.logaddexp(so_far, np.log(level)) / self.shape)


class Cycle(NamedTuple):
    """For each draw, the mean time from one replacement to the next, and the share of failures."""

    length: np.ndarray
    failures: np.ndarray

    @classmethod
    def of(cls, failure: Law, planned: Law) -> Self:
        """Let the sooner of two ages end each life."""
        levels = np.append(0.0, np.geomspace(1e-5, 25, 600))[:, None]
        ages, working = failure.scale * levels ** (1 / failure.shape), np.exp(-levels)
        kept = np.exp(-planned.hazard(ages))
        return cls(np.trapezoid(kept * working, ages, axis=0), -np.trapezoid(kept, working, axis=0))

    def rate(self, costs: Costs) -> np.ndarray:
        """Give the long-run cost for each unit of time."""
        return (costs.preventive + self.failures * (costs.failure - costs.preventive)) / self.length


class Prices(NamedTuple):
    """What the ledger charges for a replacement.

    `planned` and `failure` are means over the orders that have a cost. One job costs such a mean
    times one of the `ratios`, which are 0 for the others. `error` is that of the log of the means.
    """

    planned: float
    failure: float
    ratios: np.ndarray
    error: float

    @classmethod
    def of(cls, history: History) -> Self:
        """Weigh recent jobs most. A kind of job that is rare borrows from the other."""
        stated, cost = history.settings, history.jobs["cost"].to_numpy()
        failed, paid = history.jobs["failed"].to_numpy(), cost > 0
        if not paid.any():
            either = stated.preventive or stated.failure or math.nan
            return cls(either, stated.failure or either, np.ones(1), 0.0)
        days = history.jobs["day"].to_numpy()
        weight = 0.5 ** ((days[paid].max() - days) / _PRICE_HALF_LIFE) * paid
        common = np.average(cost, weights=weight)
        planned, failure = (
            (weight[kind] @ cost[kind] + common / 2) / (weight[kind].sum() + 1 / 2)
            for kind in (~failed, failed)
        )
        planned, failure = (planned, failure) if failure > planned else (common, common)
        ratios = cost.clip(0) / np.where(failed, failure, planned)
        ratios /= ratios[paid].mean()
        spread = math.sqrt((ratios[paid].var() * paid.sum() + 0.1) / paid.sum())
        error = spread * math.sqrt(weight @ weight) / weight.sum()
        return cls(stated.preventive or planned, stated.failure or failure, ratios, error)


class Rule(NamedTuple):
    """The best age, or None to carry on as now, with its long-run saving in each draw."""

    age: float | None
    saving: np.ndarray
    held_back: bool = False  # it would let more units fail, and their lost production is unknown
    caveats: tuple[str, ...] = ()


@dataclass(eq=False)
class Part:
    """One component, with all that is known and advised of it.

    Attributes
    ----------
    fit, practice : Fit or None
        Of the ages at which units fail, and at which the site now replaces them by plan. With too
        few failures for the first, the second is of all replacements, which is enough for a budget.
    watched : Fit or None
        Of its readings, with the `readings` of the units now in service.
    limits, joins : ndarray
        For each slot, the age at which the plan replaces its unit, and that from which the unit
        joins another's stop. A limit of NaN means as now.
    """

    history: History
    site: SiteSettings
    fit: Fit | None = None
    practice: Fit | None = None
    watched: Fit | None = None
    readings: pd.DataFrame | None = None
    caveats: list[str] = field(default_factory=list)
    shared: dict[int, float] = field(default_factory=dict)  # by slot: the days to its shared stop

    @property
    def name(self) -> str:
        """The component's name."""
        return self.history.name

    @property
    def is_renewed(self) -> bool:
        """Whether its replacements are budgeted from its units' ages."""
        return self.fit is not None or self.practice is not None

    @cached_property
    def prices(self) -> Prices:
        """What its replacements cost in the ledger."""
        return Prices.of(self.history)

    @property
    def planned_cost_is_unknown(self) -> bool:
        """Whether a planned job is priced as a failure, for want of any in the log."""
        return bool(self.history.jobs["failed"].all()) and self.history.settings.preventive is None

    @property
    def wears_out(self) -> bool:
        """Whether its risk of failure very likely rises with age, and by enough to matter."""
        return self.fit is not None and bool((self.failures.shape > 1.25).mean() > 0.9)

    @property
    def lost(self) -> float | None:
        """The production that a failure loses, if that was stated."""
        own = self.history.settings.lost_production
        return self.site.lost_production if own is None else own

    def costs(self, lost: float | None, *, stop: bool = True) -> Costs:
        """Give the whole cost of each job, with or without that of stopping the machine."""
        extra, prices = (self.site.stop_cost or 0.0) * stop, self.prices
        failure = prices.failure + (lost or 0.0) + extra
        return Costs(prices.planned + extra, failure, self.history.settings.inspection)

    @cached_property
    def life(self) -> Life:
        """The life of a unit on any asset."""
        assert self.fit is not None
        return self.fit.life().thin(DRAWS)

    @cached_property
    def failures(self) -> Law:
        """The ages at failure, as (draw, slot). Where assets differ, each has its own."""
        assets = self.history.slots["asset"]
        if self.fit is None:
            return Law(*np.stack([Law.fixed(math.inf)] * len(assets), axis=-1))
        own = self.fit.lives["asset"].unique() if pooled_by(self.fit) else ()
        laws, usual = {x: Law.of(self.fit.life(group=x)) for x in own}, Law.of(self.life)
        return Law(*np.stack([laws.get(x, usual) for x in assets], axis=-1))

    @cached_property
    def as_now(self) -> Law:
        """The ages at which current practice replaces a unit that still works."""
        return Law.fixed(math.inf) if self.practice is None else Law.of(self.practice.life())

    @cached_property
    def rule(self) -> Rule:
        """The rule at the stated loss of production."""
        return self.rule_at(self.lost)

    @cached_property
    def _cycle_now(self) -> Cycle:
        return Cycle.of(Law.of(self.life), self.as_now)

    def rule_at(self, lost: float | None) -> Rule:
        """Advise the best age only if it very likely beats current practice, and by enough."""
        costs, law = self.costs(lost), Law.of(self.life)
        best = decide.age_replacement(self.life, costs)
        age = best.best["age"]
        now, then = self._cycle_now, Cycle.of(law, Law.fixed(age))
        saving = now.rate(costs) - then.rate(costs)
        if (saving > 0).mean() < _SURE or saving.mean() < _WORTH * now.rate(costs).mean():
            return Rule(None, saving)
        if lost is None and then.failures.mean() > now.failures.mean():
            return Rule(None, saving, True)
        return Rule(rounding.within(age, *best.near_best), saving, False, best.caveats)

    @cached_property
    def at_other_losses(self) -> dict[float, Rule]:
        """The rule at each of the `MULTIPLES`, by the production that a failure then loses."""
        losses = (rounding.rounded(x * self.prices.planned, math.inf) for x in MULTIPLES)
        return {lost: self.rule_at(lost) for lost in losses}

    @cached_property
    def limits(self) -> np.ndarray:
        return np.full(len(self.history.slots), (self.fit and self.rule.age) or np.nan)

    @cached_property
    def joins(self) -> np.ndarray:
        return np.full(len(self.history.slots), np.inf)

    @property
    def changes(self) -> bool:
        """Whether the plan differs from current practice."""
        return self.watched is not None or (
            self.fit is not None and not np.isnan(self.limits).all()
        )

    def planned(self, plan: bool) -> Law:
        """Give the ages of planned replacement as (draw, slot), under the plan or as now."""
        limits = self.limits if plan else np.full(len(self.history.slots), np.nan)
        shape, scale = (x[:, None] for x in self.as_now)
        kept = np.isnan(limits)
        return Law(np.where(kept, shape, _SHARP), np.where(kept, scale, limits))


def share_stops(parts: Sequence[Part], site: SiteSettings) -> list[str]:
    """Plan together the wearing parts of each type of machine, and say what that gave."""
    if not site.stop_cost:
        return []
    wearing = [x for x in parts if x.wears_out and not x.watched and not x.rule.held_back]
    if not wearing:
        return []
    today, said = wearing[0].history.assets.today, []
    slots = pd.concat(
        x.history.slots.assign(owner=at, slot=x.history.slots.index, time=x.history.ages(today)[0])
        for at, x in enumerate(wearing)
    ).reset_index(drop=True)
    slots["part"] = [
        f"{wearing[x].name} {y}".strip() for x, y in slots[["owner", "position"]].values
    ]
    for kind, own in slots[slots["ends"] > today].groupby("type"):
        owners = own.drop_duplicates("part").set_index("part")["owner"].head(_MOST_SHARED)
        if len(owners) < 2:
            continue
        own = own[own["part"].isin(owners.index)]
        members = {str(name): wearing[at] for name, at in owners.items()}
        priced = {
            name: (x.life.thin(200), x.costs(x.lost, stop=False)) for name, x in members.items()
        }
        plan = decide.group_replacement(priced, site.stop_cost, seed=site.seed)
        saving, label = (
            1 - plan.expected / plan.alone,
            f"the type {kind!r}" if kind else "a machine",
        )
        if saving < _WORTH:
            said.append(f"On {label}, sharing stops would save under {_WORTH:.0%}.")
            continue
        said.append(
            f"On {label}, sharing stops costs {saving:.0%} less than planning each part alone."
        )
        work = plan.work_list(own[["part", "time"]].assign(machine=own["asset"], unit=own.index))
        waits = (work["at"] - work["age"]).to_numpy() / own["pace"].to_numpy()
        for name, slot, wait in zip(own["part"], own["slot"], waits, strict=True):
            part = members[name]
            part.limits[slot], part.joins[slot] = (
                plan.best[name][x] for x in ("age", "opportunity")
            )
            part.shared[slot] = wait
    return said


def too_little(history: History) -> Caveat | None:
    """Say why a component's lives cannot be fitted, if they cannot."""
    failures = int(history.lives["failed"].sum())
    if failures < LEAST_FAILURES:
        finding = f"Failures at a known age: {failures}. A fit needs {LEAST_FAILURES}."
        return Caveat("records", finding, "It is in the budget all the same.")
    if math.isnan(Prices.of(history).planned):
        remedy = "State `preventive` and `failure` in site.toml."
        return Caveat("records", "None of its replacements has a cost.", remedy)
    return None
