"""The opening of a report: what to do, when, what it saves and how sure that is."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import xarray as xr

from bayescbm.data.time_units import factor
from bayescbm.decide.decision import Decision
from bayescbm.support import rounding
from bayescbm.support.text import per, percent

_VERDICTS = ((0.95, "Very sure"), (0.8, "Fairly sure"), (0.6, "Not very sure"), (0, "A close call"))


@dataclass(frozen=True)
class Brief:
    """Four answers in a planner's words, and what a work list or an update adds to them."""

    action: str
    when: str
    saves: str
    sure: str
    now: str = ""
    changed: str = ""
    chance: float | None = None  # that the plan pays, which gives the verdict that opens `sure`

    @classmethod
    def against(
        cls, plan: Decision, action: str, when: str, baseline: xr.DataArray, name: str
    ) -> Self:
        """Weigh a plan against a `baseline`: the objective, in each draw, of doing without it."""
        gain = np.ravel(plan.gain(plan.draws, baseline))
        if not np.abs(gain).max() > 1e-9 * abs(plan.expected):
            saves = f"Nothing: no plan that was tried does better. {plan.outlook}"
            return cls(action, when, saves, _worth_of_knowing(plan))
        chance = float((gain > 0).mean()) if _varies(gain) else None
        saves = f"{_saves(plan, gain, baseline, name)} {plan.caution}".rstrip()
        return cls(action, when, saves, _sure(plan, gain, name), chance=chance)

    def qualified(self, *sentences: str) -> Self:
        """Say more of how sure it is."""
        return replace(self, sure=" ".join([self.sure, *sentences]))

    def with_caveat(self, caveat: str) -> Self:
        """Put a caveat in place of the verdict on the odds, which know nothing of it."""
        return replace(self, sure=f"{caveat} {self.sure}", chance=None)

    def answers(self) -> dict[str, str]:
        """Give what follows the action, by its heading."""
        verdict = ""
        if self.chance is not None:
            verdict = next(f"{words}. " for least, words in _VERDICTS if self.chance >= least)
        rows = {
            "When": self.when,
            "Due now": self.now,
            "What it saves": self.saves,
            "How sure": verdict + self.sure,
            "What changed": self.changed,
        }
        return {heading: text for heading, text in rows.items() if text}


def odds(chance: float, event: str) -> str:
    """State a chance. No sample of draws shows certainty."""
    return f"The chance that {event} is {percent(min(max(chance, 1e-4), 0.999))}."


def savings(low: float, high: float, word: str = "saving") -> str:
    """Begin a sentence with the 90% interval of a saving, which may reach into a loss."""
    least, most = (rounding.figure(abs(x), high - low) for x in (low, high))
    if least == most and low * high >= 0:
        return f"The {word if high >= 0 else 'loss'} hardly varies: it is about {most}"
    if low >= 0:
        return f"With 90% certainty, the {word} is {least} to {most}"
    end = f"a {word}" if high > 0 else "a loss"
    return f"With 90% certainty, the result lies between a loss of {least} and {end} of {most}"


def leeway(what: str, ends: tuple[float, float], time_unit: str | None) -> str:
    """Say how far a setting may stray, as a sentence to follow another."""
    if not ends[0] < ends[1]:
        return ""
    return f" An {what} of {rounding.near_best(ends, time_unit)} does nearly as well (within 1%)."


def _varies(gain: np.ndarray) -> bool:
    """Tell whether the draws differ. Those of known values may be many, and all alike."""
    return bool(np.ptp(gain) > 1e-9 * np.abs(gain).max())


def _saves(plan: Decision, gain: np.ndarray, baseline: xr.DataArray, name: str) -> str:
    mean, other = float(gain.mean()), float(baseline.mean())
    if plan.objective != "cost":
        change = percent(abs(mean) / (1 - other)) if other < 1 else "some"
        return (
            f"Availability is {plan.figure(plan.expected)}, against {plan.figure(other)} from "
            f"{name}. That is {change} {'less' if mean > 0 else 'more'} downtime."
        )
    width = float(np.ptp(np.quantile(gain, [0.05, 0.95])))
    amount = f"{rounding.figure(abs(mean), width)} {per(plan.time_unit)} for each unit"
    costs = f"The cost is then {plan.stated(plan.expected)}."
    if mean < 0:
        return f"Nothing: it costs about {amount} more than {name}. {costs}"
    yearly = ""
    if plan.time_unit and (year := factor("years", plan.time_unit)) and year > 1:
        yearly = f" That is {rounding.rough(year * mean)} in a year of running."
    return f"About {amount}, or {percent(mean / other)} of the cost of {name}.{yearly} {costs}"


def _sure(plan: Decision, gain: np.ndarray, name: str) -> str:
    if not _varies(gain):
        return "The model's values were stated and not learnt, so this is only as sure as they are."
    low, high = np.quantile(gain, [0.05, 0.95])
    spread = f"{savings(low, high)} {per(plan.time_unit)}"
    if plan.objective != "cost":
        spread = f"{savings(100 * low, 100 * high, 'gain')} percentage points"
    chance = odds(float((gain > 0).mean()), f"the plan beats {name}")
    return f"{chance} {spread}."


def _worth_of_knowing(plan: Decision) -> str:
    loss = plan.expected if plan.objective == "cost" else 1 - plan.expected
    if plan.draws.size == 1 or not loss > 0 or np.isnan(plan.evpi):
        return "This holds as far as the model does."
    what = "cost" if plan.objective == "cost" else "downtime"
    share = percent(max(plan.evpi / loss, 1e-3))
    return (
        f"Even perfect knowledge of the fleet would save no more than {share} of the {what}."
        if plan.evpi < 0.05 * loss
        else f"More data could change this: perfect knowledge would save {share} of the {what}."
    )
