"""Control limits replayed on the recorded histories, as Lelo does, with no model of readings."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayescbm.caveats import Caveat
from bayescbm.data.lives import Bounds
from bayescbm.decide.costs import Costs, cycle_loss
from bayescbm.decide.decision import Advice
from bayescbm.decide.hazards.policy import RiskLimit, RiskRule, require_same_covariates, risk_model
from bayescbm.decide.policy import ConditionBased
from bayescbm.inference.fit import Fit
from bayescbm.life.hazards.tracks import Tracks
from bayescbm.support import checks
from bayescbm.support.display import html_card
from bayescbm.support.rounding import rough
from bayescbm.support.text import counted, number, per

_MOST_SINGLE, _FOLDS = 100, 20  # beyond so many lives, they are left out in groups
_GRID = 40
_LIVES_TO_JUDGE, _RESAMPLES = 20, 200
_SURELY, _MUCH = 2.5, 0.05  # standard errors, and a share of the cost, by which records may differ


class Endings(NamedTuple):
    """How each life ends under a rule. One that is neither failed nor planned is censored."""

    time: np.ndarray
    failed: np.ndarray
    planned: np.ndarray
    readings: np.ndarray  # how many were taken after age 0

    def cost_rate(self, lives: Bounds, costs: Costs, weight: np.ndarray | None = None) -> float:
        """Estimate the long-run cost rate by product limits (the Aalen-Johansen estimator).

        Without censoring or late entry this is total cost over total time. Units that outlast
        every record count as replaced then.
        """
        weight = (lives.weight if weight is None else weight) * (self.time > lives.entry)
        if not weight.any():
            return math.inf
        time, entry, failed, planned = (x[weight > 0] for x in (self.time, lives.entry, *self[1:3]))
        looks = weight @ self.readings / (weight @ (self.time - lives.entry))
        weight = weight[weight > 0]
        ages, at = np.unique(time, return_inverse=True)
        joined = np.bincount(np.searchsorted(ages, entry, "right"), weight, len(ages))
        leaving = np.bincount(at, weight)
        at_risk = np.maximum(np.cumsum(joined - leaving) + leaving, leaving)
        failing, ending = (
            np.bincount(at, weight * x) / at_risk for x in (failed, failed | planned)
        )
        before = np.append(1.0, np.cumprod(1 - ending)[:-1])
        rate, starts = costs.discount_rate, np.append(0.0, ages[:-1])
        spans = (np.exp(-rate * starts) - np.exp(-rate * ages)) / rate if rate else ages - starts
        uptime, failures = before @ spans, before @ (failing * np.exp(-rate * ages))
        loss = cycle_loss(costs, "cost", 1 - rate * uptime - failures, failures, uptime)
        return float(loss + costs.inspection * looks)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Replay(Advice, ConditionBased):
    """What control limits would have cost on the recorded histories. Printing it sums that up.

    As a policy, it follows the limit that did best.

    Attributes
    ----------
    best : dict
        The `limit` that would have cost least. Infinite means run to failure.
    in_sample : float
        Its cost rate, which flatters it: the limit was chosen on these same lives.
    left_out : float
        The cost rate when each life meets a hazard and a limit learnt from the others alone.
    table : DataFrame
        For each limit: the `cost` rate, and the counts of `failures` and `preventive` renewals.
    units : DataFrame
        For each life: its `age` and `ending` under the best limit, and the same when left out.
    """

    best: dict[str, float]
    in_sample: float
    left_out: float
    table: pd.DataFrame
    units: pd.DataFrame
    endings: tuple[Endings, Endings]
    policy: RiskLimit
    fit: Fit
    costs: Costs

    def check_suits(self, fit: Fit) -> None:
        require_same_covariates(self.fit, fit)
        self.check_time_unit(fit)

    def facts(self) -> Mapping[str, str]:
        return {"In sample": rough(self.in_sample), "With each life left out": rough(self.left_out)}

    def to_dict(self) -> dict[str, Any]:
        return {"best": dict(self.best), "in_sample": self.in_sample, "left_out": self.left_out}

    def _repr_html_(self) -> str:
        return html_card(self.advice, [self.units.head(30)], [], self.caveats)

    @property
    def advice(self) -> str:
        limit, unit = self.best["limit"], per(self.time_unit)
        best = "running to failure" if math.isinf(limit) else f"a limit of {rough(limit)}"
        return (
            f"Replayed on {counted(len(self.units), 'life', 'lives')}, {best} does best, at "
            f"{rough(self.in_sample)} {unit}. With each life left out of that choice, the cost is "
            f"{rough(self.left_out)} {unit}, which is the fairer figure."
        )


def replay_limits(fit: Fit, costs: Costs, *, limits: ArrayLike | None = None) -> Replay:
    """Replay control limits on the fit's own histories, in sample and with each life left out.

    A unit is replaced when its risk first reaches the limit, judged on the readings taken by
    then. A life that was removed, or is still running, before that moment is censored.

    Parameters
    ----------
    fit : Fit
        The fit of a `WeibullPHM` to two or more lives.
    costs : Costs
        As for `control_limit`.
    limits : float or list of float, optional
        The limits to try. By default they span the recorded risks, and include no limit.

    Returns
    -------
    Replay

    Notes
    -----
    Above 100 lives, they are left out in 20 groups. Censored lives enter through the Aalen-Johansen
    estimator, which is total cost over total time when there are none.
    """
    model = risk_model(fit)
    rule, tracks = RiskRule.of(model.hazard(fit.posterior), costs), model.tracks(fit.records)
    lives, count = tracks.lives, len(tracks.labels)
    if len(np.unique(tracks.life)) < 2:
        raise ValueError("A replay needs the histories of two or more lives.")
    stated = None if limits is None else np.unique(np.asarray(limits, dtype=float))
    for limit in [] if stated is None else stated[stated != np.inf]:
        checks.positive("Each limit", limit)
    if stated is not None and not stated.size:
        raise ValueError("Give at least one limit, or leave limits out.")

    def choose(rule: RiskRule, weight: np.ndarray) -> tuple[np.ndarray, list, np.ndarray, int]:
        history = _History(tracks, rule)
        tried = history.candidates(weight > 0) if stated is None else stated
        endings = [history.under(limit) for limit in tried]
        rates = np.array([ending.cost_rate(lives, costs, weight) for ending in endings])
        return tried, endings, rates, len(rates) - 1 - int(rates[::-1].argmin())

    tried, endings, rates, best = choose(rule, lives.weight)
    folds = count if count <= _MOST_SINGLE else _FOLDS
    groups = [np.arange(fold, count, folds) for fold in range(folds)]
    unseen = Endings(*(column.copy() for column in endings[best]))
    for group, hazard in zip(groups, model.hazards_without(fit, groups), strict=True):
        others = lives.weight * ~np.isin(np.arange(count), group)
        _, theirs, _, chosen = choose(RiskRule.of(hazard, costs), others)
        for column, values in zip(unseen, theirs[chosen], strict=True):
            column[group] = values[group]
    table = {
        "cost": rates,
        "failures": [int(lives.weight @ ending.failed) for ending in endings],
        "preventive": [int(lives.weight @ ending.planned) for ending in endings],
    }
    units = _described(endings[best], "") | _described(unseen, "left_out_")
    return Replay(
        best={"limit": float(tried[best])},
        in_sample=float(rates[best]),
        left_out=unseen.cost_rate(lives, costs),
        table=pd.DataFrame(table, index=pd.Index(tried, name="limit")),
        units=pd.DataFrame(units, index=pd.Index(tracks.labels, name="unit")),
        endings=(endings[best], unseen),
        policy=RiskLimit(rule, float(tried[best])),
        fit=fit,
        costs=costs,
        time_unit=fit.time_unit,
        caveats=(*fit.caveats, *_caveats(lives, folds)),
    )


def against_records(
    fit: Fit, rule: RiskRule, limit: float, costs: Costs, predicted: float, failing: float
) -> tuple[str, ...]:
    """Warn if a limit, replayed on the records, costs other than the chain of readings predicts.

    `failing` is the predicted share of cycles that end in failure.
    """
    tracks = risk_model(fit).tracks(fit.records)
    if len(tracks.labels) < _LIVES_TO_JUDGE or not len(tracks.life):
        return ()
    lives, endings = tracks.watched, _History(tracks, rule).under(limit)
    ended = (endings.failed | endings.planned) & (endings.time > lives.entry)
    # The records must show new units, and follow them until the rule has replaced nearly all.
    censored = ~ended & (endings.time > lives.entry)
    outlast = lives.weight @ (censored & (endings.time >= endings.time[ended].max(initial=0)))
    count = lives.weight @ ended
    if count < _LIVES_TO_JUDGE or outlast > 0.02 * count or lives.weight @ censored > count:
        return ()
    if np.quantile(lives.entry, 0.2) > 0.2 * np.median(endings.time[ended]):
        return ()
    rng, replayed = np.random.default_rng(fit.seed), endings.cost_rate(lives, costs)
    weights = (rng.standard_gamma(lives.weight) for _ in range(_RESAMPLES))
    resampled = np.std([endings.cost_rate(lives, costs, weight) for weight in weights])
    # Where the replay happens to meet few failures, resampling understates its error.
    share = rule.stake / (costs.preventive_total + rule.stake * failing)
    error = max(resampled, predicted * share * math.sqrt(failing * (1 - failing) / count))
    if abs(replayed - predicted) <= max(_SURELY * error, _MUCH * predicted):
        return ()
    finding = (
        f"The cost is in doubt. Replayed on the records, this limit costs {number(replayed)} "
        f"{per(fit.time_unit)}, with a standard error of {number(error, 2)}, and the chain of "
        f"readings predicts {number(predicted)}. The chain remembers only the latest band, so it "
        "misreads noise on a trend."
    )
    remedy = "Quote the replay, or try smoothed readings or a degradation model."
    return (Caveat("misfit", finding, remedy),)


class _History:
    """The recorded spells, with the highest risk that one rule sees in each."""

    def __init__(self, tracks: Tracks, rule: RiskRule) -> None:
        self.tracks, self.rule = tracks, rule
        rising = rule.hazard.shape > 1
        peak = rule.log_risk(tracks.end if rising else tracks.start, tracks.readings)
        self.peak = peak if rising else np.where(tracks.start > 0, peak, -np.inf)
        self.firsts, self.lasts = np.flatnonzero(tracks.first), np.flatnonzero(tracks.last)
        self.looks = np.cumsum(tracks.start > 0)

    def candidates(self, used: np.ndarray) -> np.ndarray:
        """List limits up to each life's highest risk: the cost jumps at a failure's."""
        highest = np.maximum.reduceat(self.peak, self.firsts)[used[self.tracks.life[self.firsts]]]
        seen = self.peak[used[self.tracks.life] & np.isfinite(self.peak)]
        if not seen.size:
            return np.array([np.inf])
        shares = np.linspace(0, 1, _GRID)
        highest = np.quantile(highest[np.isfinite(highest)], shares, method="nearest")
        logs = np.unique(
            np.append(highest, np.quantile(seen, shares[_GRID // 4 :], method="nearest"))
        )
        return np.append(np.exp(logs.clip(-300, 300) - 1e-6), np.inf)

    def under(self, limit: float) -> Endings:
        """End each life at its first crossing of the limit, if that comes before its own end."""
        tracks, lives = self.tracks, self.tracks.lives
        position = np.where(self.peak > math.log(limit), np.arange(len(self.peak)), len(self.peak))
        first = np.minimum.reduceat(position, self.firsts)
        spell, life = first[first < len(position)], tracks.life[self.firsts]
        due = self.rule.due(limit, tracks.start[spell], tracks.readings[spell])
        time, planned = lives.time.copy(), np.zeros(len(lives.time), dtype=bool)
        # A unit that was found failed may have failed at any time since it was last seen working.
        in_time = due <= lives.lower[tracks.life[spell]]
        time[tracks.life[spell][in_time]], planned[tracks.life[spell][in_time]] = due[in_time], True
        readings = np.zeros(len(time))
        if math.isfinite(limit):
            taken = self.looks[np.minimum(first, self.lasts)] - self.looks[self.firsts]
            readings[life] = taken + (tracks.start[self.firsts] > lives.entry[life])
        return Endings(time, lives.failed & ~planned, planned, readings)


def _described(endings: Endings, prefix: str) -> dict[str, np.ndarray]:
    kinds = np.select([endings.failed, endings.planned], ["failure", "preventive"], "censored")
    return {f"{prefix}age": endings.time, f"{prefix}ending": kinds}


def _caveats(lives: Bounds, folds: int) -> list[Caveat]:
    found = []
    if not lives.failed.all():
        finding = (
            "Lives that did not fail are taken as censored at random. If the plant removed units "
            "because of their readings, high limits look safer in a replay than they are."
        )
        found.append(Caveat("assumption", finding, "Set it beside decide.control_limit."))
    if folds < len(lives.time):
        finding = f"With so many lives, they were left out in {folds} groups, not one by one."
        found.append(Caveat("precision", finding, "Take that cost to be a little high."))
    return found
