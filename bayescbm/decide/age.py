"""Age replacement: replace at failure or at a set age, whichever comes first."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayescbm.caveats import Caveat, as_caveat, gathered
from bayescbm.decide.costs import Costs, Objective, cycle_loss, cycle_totals, paired, require_stakes
from bayescbm.decide.decision import decision
from bayescbm.decide.search import search
from bayescbm.decide.time_plan import ReplacementPlan, plan_fields
from bayescbm.decide.units import require_renewed_life
from bayescbm.life.base import Life
from bayescbm.life.lifetime.competing import Competing
from bayescbm.numerics.quadrature import gauss_legendre
from bayescbm.support import checks, limits
from bayescbm.support.cores import on_all_cores
from bayescbm.support.text import counted, percent

_LEVELS = np.concatenate([np.geomspace(1e-9, 0.1, 17)[:-1], np.geomspace(0.1, 30, 24)])
_ORDER, _PART = 3, 28
_NODES, _SHARES = gauss_legendre(0.0, 1.0, _ORDER)
_WAITS = np.append(0.0, np.geomspace(1e-3, 1e3, 120))  # in shares of a unit's age
_PROBES = 32
_NEGLIGIBLE = 1e-6  # a saving below this share of the loss does not justify a plan
_RARE = 1e-3


def _in_parts(work: Callable[[slice], None], count: int) -> None:
    """Split so many ages, so that the work on each part stays in the processor's cache."""
    on_all_cores(work, [slice(at, at + _PART) for at in range(0, count, _PART)])


class AgeCurve:
    """The loss of each replacement age: its cost rate, or its unavailability.

    Survival is integrated once, between knots that follow the draws' own quantiles. Any other
    age then costs one more panel.
    """

    def __init__(self, life: Life, costs: Costs, objective: Objective = "cost") -> None:
        self.life, self.costs, self.objective = life, costs, objective
        self._rate = costs.discount_rate if objective == "cost" else 0.0
        self.knots = self._choose_knots()
        self._starts = np.append(0.0, self.knots)
        # Each knot's draws lie together in memory, as the sums and the searches take them.
        self._uptime = np.moveaxis(np.zeros((self._starts.size, *life.shape)), 0, -1)

        def fill(part: slice) -> None:
            panels = self._starts[:-1][part], self.knots[part]
            self._uptime[..., 1:][..., part] = self._uptime_between(*panels)

        _in_parts(fill, self.knots.size)
        for at in range(1, self._starts.size):
            self._uptime[..., at] += self._uptime[..., at - 1]

    @cached_property
    def at_knots(self) -> tuple[np.ndarray, np.ndarray]:
        """The loss at each knot, and the chance over all draws that a unit reaches it."""
        losses, reached = np.empty((*self.life.shape, self.knots.size)), np.empty(self.knots.size)

        def fill(part: slice) -> None:
            ages = self.knots[part]
            losses[..., part], planned = self._loss(ages, self._uptime[..., 1:][..., part])
            reached[part] = planned.reshape(-1, ages.size).mean(axis=0)

        _in_parts(fill, self.knots.size)
        return losses, reached

    @cached_property
    def run_to_failure(self) -> np.ndarray:
        """The loss of never replacing before failure."""
        uptime = self._uptime[..., -1]
        if not self._rate:  # were the mean short by a rounding, some huge age would seem to pay
            uptime = np.maximum(uptime, self.life.mean_values())
        failed = 1 - self._rate * uptime if self._rate else np.ones(())
        return cycle_loss(self.costs, self.objective, np.zeros(()), failed, uptime)

    def __call__(self, ages: np.ndarray) -> np.ndarray:
        """Give the loss at ages laid out as for `Life.survival_values`. They may be infinite."""
        if not np.isinf(ages).any():
            return self._loss(ages, self.uptime_to(ages))[0]
        finite = np.where(np.isinf(ages), self.knots[-1], ages)
        loss = self._loss(finite, self.uptime_to(finite))[0]
        return np.where(np.isinf(ages), self.run_to_failure[..., None], loss)

    def losses(self, ages: np.ndarray) -> np.ndarray:
        """Give the loss at a list of ages, as (draw, age)."""
        found = np.empty((*self.life.shape, ages.size))

        def fill(part: slice) -> None:
            found[..., part] = self(ages[part])

        _in_parts(fill, ages.size)
        return found.reshape(-1, ages.size)

    def next_stop(self, best: float, ages: np.ndarray) -> np.ndarray:
        """Give the age at which to replace each unit that has outlived the `best` age.

        That is now, unless the hazard falls so far that running on costs less than a new cycle.
        """
        at_best = np.array([best])
        reached = self.life.survival_values(at_best) * np.exp(-self._rate * best)
        spent, length = self._totals(reached, self.uptime_to(at_best))
        # With these weights, a unit of the best age is just due, as the decision has it.
        rate, weights = spent / length, reached / length / max((reached / length).sum(), 1e-300)

        def stop(age: float) -> float:
            waits = age * _WAITS
            level = self.life.after(age).cumulative_hazard_values(waits) + self._rate * waits
            rise = np.diff(level := np.minimum(level, 700.0)).clip(1e-12)
            pieces = np.exp(-level[..., :-1]) * np.diff(waits) * -np.expm1(-rise) / rise
            uptime = np.cumsum(np.concatenate([0 * pieces[..., :1], pieces], axis=-1), axis=-1)
            spent, length = self._totals(np.exp(-level), uptime)
            excess, alive = (
                (weights * x).reshape(-1, waits.size).sum(axis=0)
                for x in (spent - rate * length, np.exp(-level))
            )
            if excess[at := excess.argmin()] >= excess[0] - 1e-3 * spent[..., 0].mean():
                return age
            return np.inf if alive[at] < 1e-3 or at == waits.size - 1 else age + waits[at]

        # Of many ages, those between two that are both due now, or both never, are so too.
        distinct, which = np.unique(ages, return_inverse=True)
        probes = np.unique(np.linspace(0, distinct.size - 1, _PROBES).astype(int))
        stops = distinct.copy()
        stops[probes] = [stop(age) for age in distinct[probes]]
        for first, last in pairwise(probes):
            ends = [first, last]
            if np.isinf(stops[ends]).all():
                stops[first:last] = np.inf
            elif (stops[ends] > distinct[ends]).any():
                stops[first + 1 : last] = [stop(age) for age in distinct[first + 1 : last]]
        return stops[which]

    def uptime_to(self, ages: np.ndarray) -> np.ndarray:
        """Give the mean time in service, discounted, of a unit that is kept until finite ages."""
        panel = np.searchsorted(self.knots, ages, "right")
        if panel.ndim == 1:
            before = self._uptime[..., panel]
        else:
            index = panel.reshape((1,) * (self._uptime.ndim - panel.ndim) + panel.shape)
            before = np.take_along_axis(self._uptime, index, -1)
        return before + self._uptime_between(self._starts[panel], ages)

    def _totals(self, planned: np.ndarray, uptime: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        failed = np.maximum(1 - planned - self._rate * uptime, 0)
        return cycle_totals(self.costs, self.objective, planned, failed, uptime)

    def _loss(self, ages: np.ndarray, uptime: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the loss at some ages, and survival to them."""
        planned = survival = self.life.survival_values(ages)
        failed = 1 - survival
        if self._rate:
            waited = -np.expm1(-self._rate * ages)
            planned = survival * (1 - waited)
            failed = np.maximum(failed + survival * waited - self._rate * uptime, 0)
        with np.errstate(divide="ignore"):
            return cycle_loss(self.costs, self.objective, planned, failed, uptime), survival

    def _uptime_between(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        nodes = start[..., None] + (end - start)[..., None] * _NODES
        survival = self.life.survival_values(nodes.reshape(*nodes.shape[:-2], -1))
        survival = survival.reshape(*survival.shape[:-1], -1, _ORDER)
        if self._rate:
            survival = survival * np.exp(-self._rate * nodes)
        # Every panel has the same weights, up to its width.
        return (survival.reshape(-1, _ORDER) @ _SHARES).reshape(survival.shape[:-1]) * (end - start)

    def _choose_knots(self) -> np.ndarray:
        pooled = self.life.thin(64).inverse_values(_LEVELS)
        pooled = np.log(pooled[np.isfinite(pooled) & (pooled > 0)])
        if not pooled.size:
            raise ValueError("This life is either 0 or endless, so there is no age to choose.")
        middle = np.median(pooled)
        pooled = pooled.clip(middle - 25, middle + 25)
        low, high = min(pooled.min(), middle - 12), max(pooled.max(), middle + 3) + 1
        own, even = np.quantile(pooled, np.linspace(0, 1, 80)), np.linspace(low, high, 50)
        # Even knots are needed only where the quantiles leave a wider gap.
        gaps = np.diff(own, prepend=-np.inf, append=np.inf)[np.searchsorted(own, even)]
        logs = [own, even[gaps > even[1] - even[0]]]
        if self._rate:
            logs.append(np.log(np.geomspace(0.01, 40, 20) / self._rate))
        return np.exp(np.unique(np.concatenate(logs).round(9)))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AgeReplacement(ReplacementPlan):
    """A `Decision` whose one option is `age`.

    Attributes
    ----------
    near_best : (float, float)
        The ages whose expected cost, or downtime, is within 1% of the best.
    failure_probability : float
        The chance that a unit fails before the best age.
    capped : bool
        Whether the cap on that chance set the age.
    """

    label = "Replacement age"

    failure_probability: float
    capped: bool
    curve: AgeCurve
    latest: float  # the age that a cap on failures allows

    def due(self, ages: ArrayLike) -> np.ndarray:
        """Give the age at which to replace units that are working at these ages.

        A unit past the best age is due now, unless its hazard falls so far that running on pays.
        """
        now, best = np.atleast_1d(np.asarray(ages, dtype=float)), self.best["age"]
        due = np.maximum(now, best)
        best = max(best, (self.neutral or self.best)["age"])  # caution is no reason to run on
        if math.isinf(self.latest) and (late := now > best).any():
            few = AgeCurve(self.curve.life.thin(200), self.curve.costs, self.objective)
            due[late] = few.next_stop(best, now[late])
        return due

    def wait(self, age: np.ndarray, clock: np.ndarray) -> np.ndarray:
        return self.due(age) - age

    @property
    def advice(self) -> str:
        age = self.best["age"]
        if math.isinf(age):
            return f"Run to failure: no replacement age is expected to do better. {self.outlook}"
        reason = ", the latest that your cap on failures allows" if self.capped else ""
        if self.objective == "availability":
            against = f"Running to failure gives {self.figure(self.run_to_failure)}"
        elif self.run_to_failure > 0:
            change = percent(abs(self.saving) / self.run_to_failure)
            direction = "less" if self.saving >= 0 else "more"
            against = f"That is {change} {direction} than running to failure"
            against += f" ({self.figure(self.run_to_failure)})"
        else:
            against = "Running to failure costs next to nothing"
        return f"Replace at age {self._chosen}{reason}. {self.outlook} {against}{self._odds}."

    @property
    def _leeway(self) -> tuple[float, float]:
        return self.near_best[0], min(self.near_best[1], self.latest)

    def facts(self) -> Mapping[str, str]:
        if math.isinf(self.best["age"]):
            return {**super().facts(), "Best age": "run to failure"}
        failing = percent(self.failure_probability)
        return {**super().facts(), "Units that fail before the best age": failing}

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"failure_probability": self.failure_probability}


@decision
def age_replacement(
    life: Life,
    costs: Costs,
    *,
    objective: Objective = "cost",
    max_failure_probability: float | None = None,
    tail: float | None = None,
) -> AgeReplacement:
    """Find the replacement age with the best posterior mean of the long-run rate.

    Parameters
    ----------
    life : Life
        The life of a new unit, from `Fit.life`.
    costs : Costs
        With a discount rate, the cost rate is the constant one of equal present value.
    objective : {"cost", "availability"}
        Availability needs the two durations in `costs`, and ignores the money.
    max_failure_probability : float, optional
        Allow only ages by which a unit fails with at most this chance.
    tail : float, optional
        Choose by the mean of this worst share of the draws, such as 0.1, and not of all.

    Returns
    -------
    AgeReplacement
        A `Decision` with ``best == {"age": ...}``. An infinite age means run to failure.
    """
    require_renewed_life(life)
    require_stakes(costs, objective)
    life, costs = paired(life, costs, limits.DECISION_DRAWS)
    curve = AgeCurve(life, costs, objective)
    latest = math.inf
    if max_failure_probability is not None:
        share = checks.probability("max_failure_probability", max_failure_probability)
        latest = float(life.predictive().quantile(share))
    known, survival = curve.at_knots
    known = known.reshape(-1, curve.knots.size)
    found = search(
        curve.losses, curve.knots, latest, known=known, negligible=_NEGLIGIBLE, tail=tail
    )
    best, ages = found.best, found.values
    planned = float(life.survival_values(np.array([best])).mean()) if math.isfinite(best) else 0.0
    # An age that hardly a unit reaches, and that saves next to nothing, is no plan.
    if math.isinf(latest) and math.isfinite(best) and planned < _RARE:
        found = search(curve.losses, curve.knots, known=known, negligible=_RARE, tail=tail)
        best, planned = found.best, planned * math.isfinite(found.best)
    survival = survival[: ages.size - 1]
    median = float(ages[min(int(np.sum(survival > 0.5)), max(ages.size - 2, 0))])
    reached = best if math.isfinite(best) or not survival.size or survival[-1] > 0.5 else median
    least = _least_of_each_draw(curve, ages, found.losses.reshape(*life.shape, -1)).ravel()
    fields = plan_fields(life, costs, objective, "age", curve.losses, found, median, reached, least)
    # A cap moves with the data, and can force a dearer age, so information has no price under it.
    if math.isfinite(latest) and _may_bind(curve, share, best == latest):
        fields["informed"] *= np.nan
    return AgeReplacement(
        **fields,
        curve=curve,
        latest=latest,
        failure_probability=1 - planned,
        capped=math.isfinite(latest) and best == latest,
    )


def _may_bind(curve: AgeCurve, share: float, binds: bool) -> bool:
    """Tell whether a cap on failures sets the age now, or would in more than a few draws."""
    own = curve.knots[curve.at_knots[0].argmin(axis=-1)]
    return binds or np.mean(1 - curve.life.survival_values(own[..., None]) > share) > 0.02


def _least_of_each_draw(curve: AgeCurve, ages: np.ndarray, losses: np.ndarray) -> np.ndarray:
    """Polish each draw's best knot with the vertex of a parabola through its neighbours."""
    at = losses.argmin(axis=-1)[..., None]
    least = np.take_along_axis(losses, at, -1)[..., 0]
    if ages.size < 4:
        return least
    at = at.clip(1, ages.size - 3)
    (x0, x1, x2), (y0, y1, y2) = zip(
        *((np.log(ages[at + k]), np.take_along_axis(losses, at + k, -1)) for k in (-1, 0, 1)),
        strict=True,
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        left, right = (x1 - x0) * (y1 - y2), (x1 - x2) * (y1 - y0)
        vertex = x1 - ((x1 - x0) * left - (x1 - x2) * right) / (2 * (left - right))
    vertex = np.where(np.isfinite(vertex), vertex.clip(x0, x2), x1)
    return np.minimum(least, curve(np.exp(vertex))[..., 0])


def mode_removal(life: Life, costs: Costs) -> pd.DataFrame:
    """Give what each mode costs, as the saving if it were removed and the age chosen again.

    Parameters
    ----------
    life : Life
        From the fit of a `FailureModes`.
    costs : Costs

    Returns
    -------
    DataFrame
        For each `mode` removed: the best `age`, its `expected` cost rate, and the `saving` in that
        rate, with a 90% interval from `lower` to `upper`. ``attrs["caveats"]`` holds the caveats.
    """
    if not isinstance(life, Competing):
        raise TypeError(
            "This needs fit.life() from a FailureModes. For one way of failing, "
            "decide.compare_policies gives what can be saved."
        )
    now, rows, caveats = age_replacement(life, costs), {}, list(life.caveats)
    for mode in life.modes:
        plan = age_replacement(life.without(mode), costs)
        saving = (now.draws - plan.draws).to_numpy()
        rows[mode] = [
            plan.best["age"],
            plan.expected,
            saving.mean(),
            *np.quantile(saving, [0.05, 0.95]),
        ]
        caveats += [
            as_caveat(x).about(f"Without {mode}") for x in plan.caveats if x not in life.caveats
        ]
    table = pd.DataFrame.from_dict(
        rows, "index", columns=["age", "expected", "saving", "lower", "upper"]
    )
    table.attrs["caveats"] = list(gathered(caveats, _decided_by_masking(life, table["saving"])))
    return table.rename_axis("mode")


def _decided_by_masking(life: Competing, saving: pd.Series) -> list[Caveat]:
    """Say if the modes could change places, were the failures of unknown cause shared otherwise."""
    if life.suspects is None:
        return []
    suspects = life.suspects[saving.index]
    masked = suspects[suspects.sum(axis=1) > 1]
    known = suspects.sum() - masked.sum()
    guessed = masked * (known + 0.5)
    fitted = (known + guessed.div(guessed.sum(axis=1), axis=0).sum()).clip(lower=1e-9)
    # What removing a mode saves goes roughly by the number of its failures.
    least, most = saving * known / fitted, saving * suspects.sum() / fitted
    for ahead, behind in combinations(saving.sort_values(ascending=False).index, 2):
        if most[behind] > least[ahead] and (masked[ahead] | masked[behind]).any():
            finding = (
                f"The cause of {counted(len(masked), 'failure')} of {len(suspects):,} is masked, "
                "and the fit takes one cause to be as hard to tell as another. If "
                f"{behind!r} is more often masked, removing it saves more than removing {ahead!r}."
            )
            remedy = "Find the cause of some of those failures before you choose between the two."
            return [Caveat("assumption", finding, remedy)]
    return []
