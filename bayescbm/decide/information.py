"""What a trial of more units is expected to save, before it is run."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import special

from bayescbm.caveats import Caveat
from bayescbm.decide.costs import Objective
from bayescbm.decide.decision import Advice, Decision
from bayescbm.decide.policy import ConditionBased
from bayescbm.inference.fit import Fit
from bayescbm.life.base import DRAWS, Life, require_fleet_life, thinning
from bayescbm.life.failure_ages import failure_ages
from bayescbm.life.lifetime.competing import Competing
from bayescbm.support import checks, limits
from bayescbm.support.rounding import rough
from bayescbm.support.text import counted, number, per, percent, span

_MOST_DRAWS, _MOST_OPTIONS = 20_000, 400
_LEAST_CARRYING = 50
_BINS = 96  # of the age at failure, which is fine enough to lose next to no information
_OUTCOMES = 4000
_CELLS = 2_000_000  # weights held at once
_BATCHES = 40  # of neighbouring draws, whose means are nearly independent
_ON_AVERAGE = Caveat(
    "assumption",
    "The trial is valued for plans that are best on average, and not in the worst cases.",
    "It would also lessen what the caution costs, so it is worth somewhat more to you.",
)


class Worth(NamedTuple):
    """A trial's expected gain, with the figures that say how far to trust it."""

    value: float
    error: float
    optimism: float  # what choosing and judging on the same draws adds
    carrying: float  # the effective number of draws after a usual outcome


@dataclass(frozen=True, eq=False)
class Trial:
    """Each draw's chances of what may befall a unit, and its gain from each change of option."""

    chances: np.ndarray  # (draw, what befalls)
    gains: np.ndarray  # (draw, option), over the option that is best now

    @classmethod
    def of(cls, life: Life, duration: float, losses: np.ndarray) -> Self:
        """Watch units of a life for a duration. The `losses` are as (draw, option)."""
        return cls(_chances(life, duration), losses[:, [losses.mean(axis=0).argmin()]] - losses)

    def worth(self, units: int, seed: int) -> Worth:
        """Simulate outcomes, reweight the draws by each, and choose again."""
        draws, rng = len(self.gains), np.random.default_rng(seed)
        if draws < 2:
            return Worth(0.0, 0.0, 0.0, math.inf)
        # Much of the value can lie in a few draws, so their outcomes are simulated more often.
        regret = self.gains.max(axis=1)
        tilt = (1 + regret / regret.mean()) / 2 if regret.any() else np.ones(draws)
        places = (np.arange(_OUTCOMES) + rng.random(_OUTCOMES)) * draws / _OUTCOMES
        truths = np.searchsorted(tilt.cumsum(), places).clip(max=draws - 1)
        counts = rng.multinomial(units, self.chances[truths]).astype(float)
        logs, by_option = np.log(self.chances.clip(1e-300)).T, np.ascontiguousarray(self.gains.T)
        rows, by_draw = [], np.zeros(draws)
        for part in np.array_split(counts, math.ceil(_OUTCOMES * draws / _CELLS)):
            weights = part @ logs
            weights -= weights.max(axis=1, keepdims=True)
            weights = np.exp(weights.clip(-200, out=weights), out=weights)
            carrying = weights.sum(axis=1) ** 2 / np.einsum("od,od->o", weights, weights)
            weights /= (weights @ tilt)[:, None]  # which also undoes that favour
            even, odd = (weights[:, k::2].copy() @ self.gains[k::2] for k in (0, 1))
            each, best = np.arange(len(part)), (even + odd).argmax(axis=1)
            crossed = even[each, odd.argmax(axis=1)] + odd[each, even.argmax(axis=1)]
            rows.append([(even + odd)[each, best], crossed, carrying])
            by_draw += np.einsum("od,od->d", weights, by_option[best]) * draws / _OUTCOMES
        gained, crossed, carrying = np.hstack(rows)
        # Choosing on half of the draws and judging on the rest loses twice what choosing and
        # judging on all of them gains by luck.
        optimism = max(float((gained - crossed).mean()), 0.0) / 3
        batches = [x.mean() for x in np.array_split(by_draw, min(_BATCHES, draws))]
        variance = gained.var() / _OUTCOMES + np.var(batches, ddof=1) / len(batches)
        value, error = max(gained.mean() - optimism, 0.0), math.sqrt(variance + optimism**2)
        return Worth(float(value), error, optimism, float(np.median(carrying)))


def _chances(life: Life, duration: float) -> np.ndarray:
    """Give the chance of failing in each bin of age, by each named mode, and of not failing."""
    ages = failure_ages(life, special.ndtr(np.linspace(-3.7, 3.7, 48)), duration).ravel()
    edges = np.quantile(ages, np.linspace(0, 1, _BINS)) if ages.size else ages
    edges = np.unique([*edges[(edges > 0) & (edges < duration)], min(duration, 1e40)])
    failed = -np.expm1(-life.cumulative_hazard_values(edges))
    bins = np.diff(np.broadcast_to(failed, (*life.shape, edges.size)), prepend=0.0).clip(0)
    if isinstance(life, Competing) and not all(name.isdigit() for name in life.modes):
        rises = [
            np.diff(mode.cumulative_hazard_values(edges).clip(max=1e100), prepend=0.0) + 1e-300
            for mode in life.modes.values()
        ]
        bins = np.concatenate([bins * rise / sum(rises) for rise in rises], axis=-1)
    bins = bins.reshape(-1, bins.shape[-1])
    chances = np.column_stack([bins, (1 - bins.sum(axis=1)).clip(0)])
    return chances / chances.sum(axis=1, keepdims=True)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class InformationValue(Advice):
    """What a trial is expected to gain, in the decision's own units. Printing it says so.

    Attributes
    ----------
    value, error : float
        The expected gain from deciding after the trial, and its Monte Carlo standard error, which
        counts the posterior draws as well as the simulated trials.
    perfect : float
        The value of perfect information about the life, which no trial can exceed.
    of_costs, of_both : float
        That of perfect information about the uncertain costs, and about them and the life.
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
    of_costs: float = 0.0
    of_both: float = 0.0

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
            return (
                "Decide now: under this model, no further data would change the decision."
                + self._of_costs
            )
        loss = self.expected if self.objective == "cost" else 1 - self.expected
        error = number(self.error * (1 if self.objective == "cost" else 100), 2)
        part = f", or {percent(self.value / loss)} of the expected loss" if loss > 0 else ""
        return (
            f"Watching {counted(self.units, 'more unit')} {self.watched} is expected to save "
            f"{self.stated(self.value)} (Monte Carlo error {error}) for each unit in service"
            f"{part.replace('loss', 'cost' if self.objective == 'cost' else 'downtime')}. That is "
            f"{percent(self.value / self.perfect)} of what perfect information would save, "
            f"{self.stated(self.perfect)}.{self._of_costs}"
        )

    @property
    def _of_costs(self) -> str:
        if not self.of_costs:
            return ""
        more = "costs" if self.of_costs > self.perfect else "life"
        return (
            f" Knowing the costs would save {self.stated(self.of_costs)}, so it would pay more to "
            f"learn about the {more}."
        )

    def facts(self) -> Mapping[str, str]:
        return {
            "Trial": f"{counted(self.units, 'unit')}, watched {self.watched}",
            "Its expected value": self.stated(self.value),
            "Monte Carlo error": self.stated(self.error),
            "Value of perfect information": self.stated(self.perfect),
        }

    def to_dict(self) -> dict[str, Any]:
        names: tuple[str, ...] = (
            "value",
            "error",
            "perfect",
            "effective_draws",
            "units",
            "duration",
            "objective",
        )
        names += ("of_costs", "of_both") if self.of_costs else ()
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

    Notes
    -----
    - Only each unit's age at its first failure counts. Where readings or later repairs would tell
      more, the value is a lower bound, and a caveat says so.
    - `periodic_inspection` is costed on 40 draws, so its value is rough. `adaptive_inspection`
      prices no other option, and is refused.
    - A cap on failures, or a target for unavailability, moves with the data and can force a dearer
      plan. Where one may set the plan, the trial is refused and `evpi` is NaN.
    - A caveat says if fewer than 50 draws carry the weight after a usual outcome.
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"Expected a Fit, not a {type(fit).__name__}.")
    units, seed = checks.whole("units", units, most=limits.FLEET), checks.seed(seed)
    endless = duration is None or duration == math.inf
    duration = math.inf if duration is None or endless else checks.positive("duration", duration)
    given, decision, life = _decided(fit, choose)
    kept = thinning(life.sizes, _MOST_DRAWS)
    losses = _losses(decision, life).reshape(*life.shape, -1)
    if kept:
        life, losses = life.isel(**kept), losses[..., kept["draw"], :]
    trial = Trial.of(life, duration, losses.reshape(-1, losses.shape[-1]))
    worth, perfect = trial.worth(units, seed), decision.evpi
    caveats = [*given.caveats, *_too_few(worth, perfect), *[_ON_AVERAGE] * bool(given.tail)]
    knowing = given.value_of_knowing()
    if fit.records.of_repairs or len(fit.records.readings) or isinstance(decision, ConditionBased):
        more = "later repairs" if fit.records.of_repairs else "readings"
        finding = (
            f"The trial counts only the age at which each unit first fails. Its {more} would "
            "tell more."
        )
        remedy = "Take its full value to lie between this figure and that of perfect information."
        caveats.append(Caveat("assumption", finding, remedy))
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
        of_costs=knowing["costs"],
        of_both=knowing["both"],
        time_unit=decision.time_unit,
        caveats=tuple(caveats),
    )


def _decided(fit: Fit, choose: Callable[[Fit], Decision]) -> tuple[Decision, Decision, Life]:
    """Give the decision, that at mean costs, and the life of a new unit in each draw of that.

    A trial of units tells nothing of the costs, so after it they are still taken at their means.
    """
    decision = choose(fit) if callable(choose) else None
    if not isinstance(decision, Decision):
        raise TypeError(
            "choose must make a Decision from a Fit, such as "
            "lambda fit: decide.age_replacement(fit.life(), costs)."
        )
    if math.isnan(decision.evpi):
        raise ValueError(
            "The value of information cannot be worked out for this decision. A cap on failures, "
            "or a target, moves with the data and can force a dearer plan, so value the trial "
            "without it: failure_finding then needs costs. In place of adaptive_inspection, which "
            "prices no other option, use periodic_inspection."
        )
    given, decision = decision, decision._at_mean_costs
    if decision.basis is not None:
        return given, decision, decision.basis
    surface, life = decision.surface, fit.life()
    require_fleet_life(life)
    if "draw" in surface.coords:
        return given, decision, life.sel(draw=surface["draw"].to_numpy())
    # A simulated policy picks its own few draws, unless it is given no more than it can use.
    chains, count = fit.posterior.sizes["chain"], surface.sizes.get("draw", 1)
    few = fit.thin(max(count // chains, 1) * chains)
    if math.prod(life.shape) != count:
        decision = (given := choose(few))._at_mean_costs
    return given, decision, few.life()


def _losses(decision: Decision, life: Life) -> np.ndarray:
    """Give the loss of each option that is worth having, as (draw, option)."""
    draws, sign = math.prod(life.shape), 1 if decision.objective == "cost" else -1
    if math.prod(decision.surface.sizes.get(dim, 1) for dim in DRAWS) != draws:
        raise ValueError("This decision's draws cannot be matched with those of the fit.")
    rivals = (x.transpose(*DRAWS, ..., missing_dims="ignore") for x in decision.rivals())
    losses = sign * np.hstack([x.to_numpy().reshape(draws, -1) for x in rivals])
    losses = losses[:, np.isfinite(losses).all(axis=0)]
    # The options that most draws choose, and those that do best over all of them.
    votes = np.bincount(losses.argmin(axis=1), minlength=losses.shape[1])
    orders = np.argsort(-votes, kind="stable"), np.argsort(losses.mean(axis=0))
    return losses[:, np.unique([x[: _MOST_OPTIONS // 2] for x in orders])]


def _too_few(worth: Worth, perfect: float) -> tuple[str, ...]:
    lucky = worth.optimism > max(0.1 * worth.value, 0.01 * perfect)
    if not perfect or not (worth.carrying < _LEAST_CARRYING or lucky):
        return ()
    finding = (
        f"Too few draws carry the weight after such a trial (usually {number(worth.carrying, 2)}), "
        "so its value is rough and may be too high."
    )
    return (Caveat("precision", finding, "Fit with more draws, or value a smaller trial."),)
