"""Choosing a joint model's hazard limit and its readings, on units simulated from the fit."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import xarray as xr

from bayescbm.caveats import Caveat
from bayescbm.decide.costs import Costs, repeated, require_stakes
from bayescbm.decide.decision import decision
from bayescbm.decide.degradation.monitoring import Monitoring
from bayescbm.decide.degradation.simulation import DRAWS, CostEstimate
from bayescbm.decide.extrapolation import with_reach
from bayescbm.decide.joint.policy import HazardLimit, joint
from bayescbm.decide.search import checked_tail, expected
from bayescbm.inference.fit import Fit
from bayescbm.life.degradation.resampling import spaced
from bayescbm.life.joint.forecast import Futures
from bayescbm.support import checks
from bayescbm.support.rounding import about, rough
from bayescbm.support.text import listed, per, percent

_DRAWS, _SEARCHED_UNITS = 100, 1000
_ENDINGS = 32  # lives for each simulated path
_RISKS = 0.4 * 2.0 ** -np.arange(14)  # at which to read again
_CLEAR_GAIN = 0.005
_NEVER = "Inspection does not pay: run to failure."
_CHOSEN: WeakKeyDictionary[Fit, dict[tuple, xr.DataArray]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class JointMonitoring(Monitoring):
    """A `Monitoring` of the hazard `limit`, and of the `risk` at which to read again."""

    def check_suits(self, fit: Fit) -> None:
        ours, theirs = ((joint(x).measures, x.model.covariates) for x in (self.fit, fit))  # type: ignore[attr-defined]
        if ours != theirs:
            raise ValueError(
                f"This policy watches {listed([*ours[0], *ours[1]])}, and the fit is of "
                f"{listed([*theirs[0], *theirs[1]])}. Make the decision again, with this fit."
            )
        self.check_time_unit(fit)

    def at(self, **options: Any) -> xr.DataArray:
        """Give the cost for each draw. With no limit, no unit is read unless asked."""
        never = {"risk": 1.0} if options.get("limit") == math.inf else {}
        return super().at(**never | options)

    def facts(self) -> Mapping[str, str]:
        limit, risk = self.best.values()
        own = (
            {f"Hazard at which to replace, {per(self.time_unit)}": rough(limit)}
            if limit < math.inf
            else {}
        )
        own |= {"Risk at which to read again": percent(risk)} if risk < 1 else {}
        return own | dict(super().facts())


@dataclass(frozen=True, eq=False)
class _Trial:
    """New units on which rules are costed. A pickle holds only how to simulate them again."""

    fit: Fit
    costs: Costs
    units: int
    seed: tuple[int, int]
    _known: dict[tuple, list[CostEstimate]] = field(default_factory=dict, init=False)

    def __reduce__(self) -> tuple:
        return _Trial, (self.fit, self.costs, self.units, self.seed)

    @cached_property
    def _simulated(self) -> tuple[np.ndarray, Futures, np.ndarray]:
        fit = repeated(self.fit, DRAWS) if self.costs.uncertain else self.fit
        new, rng = joint(fit).forecast(fit, None), np.random.default_rng(self.seed)
        count = min(_DRAWS, self.units // 25, len(new.law.shape))
        draws = np.sort(spaced(new.resampling.order, count))
        turns = np.arange(len(draws)).repeat(self.units // len(draws))
        futures = new.futures(draws[turns], rng)
        chances = (np.arange(_ENDINGS) + rng.random((len(turns), 1))) / _ENDINGS
        return turns, futures, futures.lives(chances)

    @property
    def draw(self) -> np.ndarray:
        """The draw of each unit, counting from 0."""
        return self._simulated[0]

    @property
    def life(self) -> np.ndarray:
        """The lives of each unit, if it is left alone."""
        return self._simulated[2]

    def costed(self, rule: HazardLimit, limits: np.ndarray) -> list[CostEstimate]:
        """Cost a rule under each of some limits."""
        if (key := (rule.risk, *limits)) not in self._known:
            (_, futures, lives), costs = self._simulated, self.costs
            plan = rule.schedule(futures, lives[:, -1], limits, (*self.seed, 1))
            each = (plan.cycles(at, lives, costs.discount_rate) for at in range(len(limits)))
            with np.errstate(divide="ignore", invalid="ignore"):  # a limit may leave no life
                self._known[key] = [CostEstimate.of(x, self, costs) for x in each]  # type: ignore[arg-type]
        return self._known[key]


@dataclass(frozen=True)
class _Costing:
    trial: _Trial
    rule: HazardLimit

    def __call__(self, limit: float, risk: float) -> xr.DataArray:
        if not (limit > 0 and 0 < risk <= 1):
            raise ValueError(f"limit must be above 0, and risk from 0 to 1, not {limit}, {risk}.")
        return self.trial.costed(replace(self.rule, risk=risk), np.array([limit]))[0].rates


def best_rule(
    fit: Fit, costs: Costs, max_risk: float | None = None, *, tail: float | None = None
) -> HazardLimit:
    """Choose the rule for a fit and its costs."""
    rule, surface = _searched(fit, costs, max_risk, checked_tail(tail))
    return replace(rule, **_best(surface, tail))  # type: ignore[arg-type]


@decision
def joint_inspection(
    fit: Fit,
    costs: Costs,
    *,
    max_risk: float | None = None,
    units: int = 4000,
    seed: int = 0,
    tail: float | None = None,
) -> JointMonitoring:
    """Do as `adaptive_inspection` does: cost the best rule on units that did not choose it."""
    units, seed = checks.whole("units", units, 100, 200_000), checks.whole("seed", seed, 0)
    rule, surface = _searched(fit, costs, max_risk, tail)
    rule = replace(rule, **(best := _best(surface, tail)))  # type: ignore[arg-type]
    fresh, limits = _Trial(fit, costs, units, (seed, 1)), np.array([rule.limit])
    (trial,), unit, new = fresh.costed(rule, limits), fit.time_unit, joint(fit).forecast(fit, None)
    usual = new.evidence.take(np.arange(1)), np.median(new.covariates, axis=1), np.zeros(1)
    first, stop = (x.item() for x in rule.waits(*usual, limits))
    replacing = f"Replace it when its forecast hazard reaches {rough(rule.limit)} {per(unit)}"
    plan = (
        f"Inspect a new unit at about age {about(first, unit, math.inf)}, and again whenever its "
        f"chance of failing since the last reading reaches {percent(rule.risk)}. {replacing}."
    )
    if rule.risk == 1:
        age = f", which for a usual unit is at about age {about(stop, unit, math.inf)}"
        plan = f"Inspection does not pay: read a unit only when new. {replacing}"
        plan += f"{age * (stop < math.inf)}."
        plan = plan if math.isfinite(min(rule.limit, stop)) else _NEVER
    reached = min(float(np.median(fresh.life)), stop if rule.risk == 1 else math.inf)
    caveats = with_reach(fit.caveats, reached, fit)
    if trial.error > 0.03 * trial.rate:
        finding = f"The simulation leaves the cost unsure by {percent(trial.error / trial.rate)}."
        caveats = (*caveats, Caveat("precision", finding, "Simulate more units."))
    return JointMonitoring(
        best=best,
        neutral=_best(surface, None),
        surface=surface.isel(limit=slice(-1)),
        evaluate=_Costing(fresh, rule),
        informed=trial.rates * np.nan,
        time_unit=unit,
        caveats=caveats,
        trial=trial,
        plan=plan,
        policy=rule,  # type: ignore[arg-type]
        fit=fit,
        costs=costs,
    )


def _searched(
    fit: Fit, costs: Costs, max_risk: float | None, tail: float | None
) -> tuple[HazardLimit, xr.DataArray]:
    """Give the rule, and the cost of its options. Those are kept for as long as the fit is."""
    cap = 1.0 if max_risk is None else checks.probability("max_risk", max_risk)
    require_stakes(costs)
    rule, costs = HazardLimit.of(fit, cap), costs.at_means() if tail is None else costs
    known = {} if costs.uncertain else _CHOSEN.setdefault(fit, {})
    if (costs, cap) not in known:
        known[costs, cap] = _surface(rule, _Trial(fit, costs, _SEARCHED_UNITS, (0, 0)))
    return rule, known[costs, cap]


def _surface(rule: HazardLimit, trial: _Trial) -> xr.DataArray:
    """Try every limit, with no readings and then with ever more, until those cease to pay."""
    costs = trial.costs
    stake = max(costs.failure_total - costs.preventive_total, 1e-3 * costs.failure_total)
    # The limits lie on one lattice, so that the surfaces under other costs share their options.
    life, never = float(np.median(trial.life)), np.array([math.inf])
    idle = trial.costed(rule, never)[0].rate
    low = round(4 * math.log2(0.3 * max(costs.preventive_total / stake, 1e-3)))
    limits = 2 ** (np.arange(low, low + 60) / 4) / life
    unread = np.nanmin([idle, *(x.rate for x in trial.costed(rule, limits[::2]))])
    # In theory the limit is the cost rate over the stake. Readings to come make it higher.
    limits = np.append(limits[: max(np.sum(limits < 4 * unread / stake), 4)], never)
    risks, rates = np.unique(np.minimum(_RISKS, rule.max_risk))[::-1], {}
    # Far fewer readings than would balance their price against the stake are not worth trying.
    risks = risks[min(np.sum(risks > 0.1 + 30 * costs.inspection / stake), len(risks) - 1) :]
    for risk in (
        1.0,
        *risks[: len(risks) * (costs.failure_total > costs.preventive_total)].tolist(),
    ):
        tried = trial.costed(replace(rule, risk=risk), limits if risk == 1 else limits[:-1])
        found = np.nan_to_num([x.rates.to_numpy()[0] for x in tried], nan=np.inf, posinf=np.inf)
        rates[risk] = np.pad(found, ((0, len(limits) - len(found)), (0, 0)), constant_values=np.inf)
        bests = [x.mean(axis=1).min() for x in rates.values()][1:]
        if len(bests) > 2 and min(bests[-2:]) > (1 - _CLEAR_GAIN) * min(bests[:-2]):
            break
    coords = {"limit": limits, "risk": list(rates)}
    return xr.DataArray(np.array(list(rates.values())).T[None], coords, ("chain", "draw", *coords))


def _best(surface: xr.DataArray, tail: float | None) -> dict[str, float]:
    """Keep a plan that does less, unless another clearly beats it."""
    with np.errstate(invalid="ignore"):
        losses = np.nan_to_num(expected(surface.to_numpy()[0], 0, tail), nan=np.inf)
    losses[:, 0] *= 1 - _CLEAR_GAIN
    losses[-1, 0] *= 1 - _CLEAR_GAIN
    best = zip(("limit", "risk"), np.unravel_index(losses.argmin(), losses.shape), strict=True)
    return {name: float(surface[name][at]) for name, at in best}
