"""What a trial of more units is expected to save, before it is run."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayescbm.decide.calendar.plan import CalendarPlan
from bayescbm.decide.decision import Advice, Decision, Objective
from bayescbm.decide.hazards.limit import ControlLimit
from bayescbm.decide.lifetime.replacement_age import AgeReplacement
from bayescbm.decide.renewals import ConditionDecision
from bayescbm.decide.repairs.overhaul import Overhaul
from bayescbm.decide.search import where_draws_choose
from bayescbm.decide.trial import Trial, Worth
from bayescbm.inference.fit import Fit
from bayescbm.life.base import DRAWS, Life, require_fleet_life, thinning
from bayescbm.support import checks, limits
from bayescbm.support.rounding import rough
from bayescbm.support.text import counted, number, per, percent, span

_MOST_DRAWS, _MOST_OPTIONS = 20_000, 400
_LEAST_CARRYING = 50
_CONTINUOUS = (AgeReplacement, CalendarPlan, ControlLimit, Overhaul)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class InformationValue(Advice):
    """What a trial is expected to gain, in the decision's own units. Printing it says so.

    Attributes
    ----------
    value, error : float
        The expected gain from deciding after the trial, and its Monte Carlo standard error, which
        counts the posterior draws as well as the simulated trials.
    perfect : float
        The value of perfect information, which no trial can exceed.
    effective_draws : float
        How many draws carry the weight after a usual outcome.
    expected : float
        The expected objective of deciding now.
    """

    value: float
    error: float
    perfect: float
    effective_draws: float
    expected: float
    units: int
    duration: float
    objective: Objective
    seed: int
    trial: Trial

    def by_size(self, units: Sequence[int] | None = None) -> pd.DataFrame:
        """Value trials of other sizes, watched for as long.

        Parameters
        ----------
        units : list of int, optional
            By default, sizes from 1 to several times this trial's.

        Returns
        -------
        DataFrame
            For each number of `units`: the `value`, its `error`, its `share` of perfect
            information, the `effective_draws`, and whether those are `enough`.
        """
        if units is None:
            most = min(max(5 * self.units, 50), limits.FLEET)
            units = sorted({*np.geomspace(1, most, 7).round().astype(int).tolist(), self.units})
        rows = {}
        for size in units:
            worth = self.trial.worth(checks.whole("units", size, most=limits.FLEET), self.seed)
            value = min(worth.value, self.perfect)
            share = value / self.perfect if self.perfect else 0.0
            rows[size] = (
                value,
                worth.error,
                share,
                worth.carrying,
                not _too_few(worth, self.perfect),
            )
        columns = ["value", "error", "share", "effective_draws", "enough"]
        return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("units")

    @property
    def watched(self) -> str:
        """How long each unit is watched, in words."""
        if math.isinf(self.duration):
            return "to failure"
        return f"for {span(self.duration, self.time_unit)}"

    def stated(self, gain: float) -> str:
        """Write a gain with its unit."""
        if self.objective == "cost":
            return f"{rough(gain)} {per(self.time_unit)}"
        return f"{rough(100 * gain)} percentage points of availability"

    @property
    def advice(self) -> str:
        if not self.perfect > 1e-9 * abs(self.expected):
            return "Decide now: under this model, no further data would change the decision."
        loss = self.expected if self.objective == "cost" else 1 - self.expected
        error = number(self.error * (1 if self.objective == "cost" else 100), 2)
        part = f", or {percent(self.value / loss)} of the expected loss" if loss > 0 else ""
        return (
            f"Watching {counted(self.units, 'more unit')} {self.watched} is expected to save "
            f"{self.stated(self.value)} (Monte Carlo error {error}) for each unit in service"
            f"{part.replace('loss', 'cost' if self.objective == 'cost' else 'downtime')}. That is "
            f"{percent(self.value / self.perfect)} of what perfect information would save, "
            f"{self.stated(self.perfect)}."
        )

    def facts(self) -> Mapping[str, str]:
        return {
            "Trial": f"{counted(self.units, 'unit')}, watched {self.watched}",
            "Its expected value": self.stated(self.value),
            "Monte Carlo error": self.stated(self.error),
            "Value of perfect information": self.stated(self.perfect),
        }

    def to_dict(self) -> dict[str, Any]:
        names = ("value", "error", "perfect", "effective_draws", "units", "duration", "objective")
        return {name: vars(self)[name] for name in names}


def value_of_information(
    fit: Fit,
    choose: Callable[[Fit], Decision],
    units: int,
    duration: float | None = None,
    *,
    seed: int | None = None,
) -> InformationValue:
    """Find what watching more new units is expected to save, by making the decision better.

    Outcomes of the trial are simulated from the posterior. Each reweights the draws in hand, so
    nothing is refitted. The trial's own cost, and the delay, are left for you to set against it.

    Parameters
    ----------
    fit : Fit
        What is known now.
    choose : callable
        Makes a Decision from a Fit, such as
        ``lambda fit: decide.age_replacement(fit.life(), costs)``. The trial's units are of the
        life that it decides for, such as one group's.
    units : int
        How many new units to watch.
    duration : float, optional
        For how long. Left out, or infinite, each is watched until it fails.
    seed : int, optional
        Makes the result repeatable.

    Returns
    -------
    InformationValue
        With the `value`, its Monte Carlo `error`, and the value of `perfect` information.
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"Expected a Fit, not a {type(fit).__name__}.")
    units, seed = checks.whole("units", units, most=limits.FLEET), checks.seed(seed)
    endless = duration is None or duration == math.inf
    duration = math.inf if duration is None or endless else checks.positive("duration", duration)
    decision, life = _decided(fit, choose)
    kept = thinning(life.sizes, _MOST_DRAWS)
    losses = _losses(decision, life).reshape(*life.shape, -1)
    if kept:
        life, losses = life.isel(**kept), losses[..., kept["draw"], :]
    trial = Trial.of(life, duration, losses.reshape(-1, losses.shape[-1]))
    worth, perfect = trial.worth(units, seed), decision.evpi
    caveats = [*decision.caveats, *_too_few(worth, perfect)]
    if (
        fit.records.of_repairs
        or len(fit.records.readings)
        or isinstance(decision, ConditionDecision)
    ):
        more = "later repairs" if fit.records.of_repairs else "readings"
        caveats.append(
            f"The trial counts only the age at which each unit first fails. Its {more} would tell "
            "more, so its full value lies between this figure and that of perfect information."
        )
    return InformationValue(
        value=min(worth.value, perfect),
        error=worth.error,
        perfect=perfect,
        effective_draws=worth.carrying,
        expected=decision.expected,
        units=units,
        duration=duration,
        objective=decision.objective,
        seed=seed,
        trial=trial,
        time_unit=decision.time_unit,
        caveats=tuple(caveats),
    )


def _decided(fit: Fit, choose: Callable[[Fit], Decision]) -> tuple[Decision, Life]:
    """Give the decision, and the life of a new unit in each of its draws."""
    decision = choose(fit) if callable(choose) else None
    if not isinstance(decision, Decision):
        raise TypeError(
            "choose must make a Decision from a Fit, such as "
            "lambda fit: decide.age_replacement(fit.life(), costs)."
        )
    if math.isnan(decision.evpi):
        raise ValueError(
            "This decision does not price other options in each draw, so information has no value "
            "for it that can be worked out. Use periodic_inspection in place of "
            "adaptive_inspection, and give failure_finding costs as well as a target."
        )
    if decision.basis is not None:
        return decision, decision.basis
    surface, life = decision.surface, fit.life()
    require_fleet_life(life)
    if "draw" in surface.coords:
        return decision, life.sel(draw=surface["draw"].to_numpy())
    # A simulated policy picks its own few draws, unless it is given no more than it can use.
    chains, count = fit.posterior.sizes["chain"], surface.sizes.get("draw", 1)
    few = fit.thin(max(count // chains, 1) * chains)
    return (decision if math.prod(life.shape) == count else choose(few)), few.life()


def _losses(decision: Decision, life: Life) -> np.ndarray:
    """Give the loss of each option that is worth having, as (draw, option)."""
    surface = decision.surface.transpose(*DRAWS, ..., missing_dims="ignore")
    options = [str(dim) for dim in surface.dims if dim not in DRAWS]
    draws, sign = math.prod(life.shape), 1 if decision.objective == "cost" else -1
    if math.prod(surface.sizes.get(dim, 1) for dim in DRAWS) != draws:
        raise ValueError("This decision's draws cannot be matched with those of the fit.")
    losses = sign * surface.to_numpy().reshape(draws, -1)
    if isinstance(decision, _CONTINUOUS):
        # A small trial moves the best option by less than the search's own steps.
        more = [decision.draws]
        if options == list(decision.best):
            values = where_draws_choose(surface[options[0]].to_numpy(), losses, 80)
            more += [decision.at(**{options[0]: values})] if values.size else []
        losses = np.hstack([losses, *(sign * x.to_numpy().reshape(draws, -1) for x in more)])
    losses = losses[:, np.isfinite(losses).all(axis=0)]
    # The options that most draws choose, and those that do best over all of them.
    votes = np.bincount(losses.argmin(axis=1), minlength=losses.shape[1])
    orders = np.argsort(-votes, kind="stable"), np.argsort(losses.mean(axis=0))
    return losses[:, np.unique([x[: _MOST_OPTIONS // 2] for x in orders])]


def _too_few(worth: Worth, perfect: float) -> tuple[str, ...]:
    lucky = worth.optimism > max(0.1 * worth.value, 0.01 * perfect)
    if not perfect or not (worth.carrying < _LEAST_CARRYING or lucky):
        return ()
    return (
        f"Too few draws carry the weight after such a trial (usually {number(worth.carrying, 2)}), "
        "so its value is rough and may be too high. Fit with more draws, or value a smaller trial.",
    )
