"""Checks of a model of stages against its inspections, and its other caveats."""

import math
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from bayescbm.caveats import Caveat
from bayescbm.data import grades
from bayescbm.data.grades import History, Inspecting
from bayescbm.data.lives import bounds
from bayescbm.data.records import Records
from bayescbm.data.source import refuse
from bayescbm.inference.diagnostics import no_time_scale
from bayescbm.inference.findings import FALSE_ALARMS, Finding
from bayescbm.life.stages.laws import ABSENT, FAMILY
from bayescbm.life.stages.life import completed
from bayescbm.models.lifetime.base import Lifetime
from bayescbm.models.stages.equations import grade_codes
from bayescbm.prior import Prior, Support
from bayescbm.support.text import counted, number, span

# One wrong stage upsets both counts. The further off comes first, and so names the cause.
SYMPTOMS = {"inspections": ("failures",), "failures": ("inspections",)}
_SIMULATED, _LEAST_ALIKE = 3000, 20  # units, and those that must fit a record to judge it further
_MOST_STEPS = 2500  # inspections and ends of lives: a larger fleet is sampled
_LEAST_GAP = 0.15  # between counts, as a share: less may be the error of the simulation
_MINOR, _SEVERE, _FAILURE = 1, 2, 3
_OTHER_LAW = "the other of Weibull and LogNormal for the {} stage, or a wider prior on it"
_REMEDIES = {
    (_MINOR, False): f"{_OTHER_LAW.format('normal')}, and check that clean inspections are listed",
    (_MINOR, True): "leaving detection to be learnt, or after_minor='remembered'",
    (_SEVERE, False): f"leaving detection to be learnt, or {_OTHER_LAW.format('minor')}",
    (_SEVERE, True): _OTHER_LAW.format("minor"),
    (_FAILURE, False): (
        "fitting apart any failures that give no warning, which no inspection prevents, or "
        + _OTHER_LAW.format("last")
    ),
    (_FAILURE, True): _OTHER_LAW.format("last"),
}
_SUSPICIOUS_REPEATS = 30


class Outcome(NamedTuple):
    """What could have happened at an inspection or before it, and whether it did."""

    kind: int
    warned: bool  # whether a defect had been found before
    age: float
    seen: bool
    expected: float


def examine(
    records: Records,
    inspecting: Inspecting,
    laws: np.ndarray,
    detection: np.ndarray,
    rng: np.random.Generator,
) -> list[Finding]:
    """Set the findings and the failures against their expected counts. `laws` are by draw."""
    rows, looks = bounds(grades.lives_of(records)), grades.looks(records, inspecting)
    draws = rng.integers(len(laws), size=_SIMULATED)
    stages = [x for x in laws[draws].swapaxes(0, 1) if x[0, FAMILY] != ABSENT]
    ends = np.cumsum([completed(x, np.zeros((_SIMULATED, 1)), rng)[:, 0] for x in stages], axis=0)
    order = np.argsort(ends[-1])
    pool = _Pool(ends[:, order], detection[draws][order], inspecting)
    chosen = rng.permutation(np.flatnonzero(rows.weight))
    steps = np.cumsum([1 + len(looks[at]) for at in chosen])
    table = np.array(
        [
            (*outcome, rows.weight[at])
            for at in chosen[: 1 + np.searchsorted(steps, _MOST_STEPS)]
            for outcome in pool.follow(looks[at], rows.entry[at], rows.time[at], rows.failed[at])
        ],
        dtype=float,
    ).reshape(-1, len(Outcome._fields) + 1)
    failing = table[:, 0] == _FAILURE
    lead = "In a sample of the units, " if (steps[:-1] >= _MOST_STEPS).any() else "In the records, "
    judged = [
        _judged(check, table[part], lead, records.time_unit)
        for check, part in (("inspections", ~failing), ("failures", failing))
        if part.any()
    ]
    if not any(found.passed for _, found in judged):
        judged.sort(key=lambda x: x[0])
    return [found for _, found in judged]


class _Pool:
    """Simulated units in order of life, of which those that fit a record foretell its next step."""

    def __init__(self, ends: np.ndarray, detection: np.ndarray, inspecting: Inspecting) -> None:
        self.minor, self.life, self.detection = ends[0], ends[-1], detection
        self.severe, self.inspecting = ends[1], inspecting  # with two stages, that is the life

    def follow(
        self, looks: dict[float, str], entry: float, end: float, failed: bool
    ) -> Iterator[Outcome]:
        """Go through one record. Whatever was done on a finding cannot bias the next chance."""
        weight, alike = np.ones(len(self.life)), np.arange(len(self.life))
        last, warned = 0.0, False
        for age, grade in (
            *zip(looks, grade_codes(looks, self.inspecting), strict=True),
            (end, -1),
        ):
            since = min(max(last, entry), age)
            begin, stop = np.searchsorted(self.life[alike], [since, age])
            at_risk, lasting = weight[begin:].sum(), weight[stop:].sum()
            if at_risk**2 <= _LEAST_ALIKE * (weight[begin:] @ weight[begin:]):
                return
            if age > entry:
                hazard = -np.log(max(lasting / at_risk, 1 / _LEAST_ALIKE**2))
                yield Outcome(_FAILURE, warned, since, failed and grade < 0, hazard)
            if grade < 0 or not lasting:
                return
            weight, alike = weight[stop:], alike[stop:]
            severe = self.severe[alike] < age
            copied = warned and self.inspecting.remembered
            minor = ((self.minor[alike] < age) & ~severe) * (1 if copied else self.detection[alike])
            chances = 1.0 - severe - minor, minor, severe
            if age > entry:
                for kind in (_MINOR, _SEVERE)[: 2 - self.inspecting.two_stage]:
                    chance = weight @ chances[kind] / lasting
                    yield Outcome(kind, warned, age, grade == kind, chance)
            weight = weight * chances[grade] / lasting
            weight, alike = weight[weight > 0], alike[weight > 0]
            last, warned = age, warned or grade > 0


def _judged(
    check: str, table: np.ndarray, lead: str, time_unit: str | None
) -> tuple[float, Finding]:
    """Find the worst count, with its p-value: of each outcome, at all ages and in each third."""
    kind, warned, age, seen, expected, weight = table.T
    tests = []
    for (what, after), remedy in _REMEDIES.items():
        rows = (kind == what) & (warned == after)
        if not rows.any():
            continue
        spans = {"": rows}
        if what != _FAILURE:  # a failure's span of exposure has no one age
            low, high = np.quantile(age[rows], [1 / 3, 2 / 3], method="lower")
            young, old = span(low, time_unit), span(high, time_unit)
            spans[f" up to age {young}"] = rows & (age <= low)
            spans[f" between ages {young} and {old}"] = rows & (age > low) & (age <= high)
            spans[f" past age {old}"] = rows & (age > high)
        noun = {_MINOR: "finding", _SEVERE: "severe finding", _FAILURE: "failure"}[what]
        for when, part in spans.items():
            count, mean = weight[part] @ seen[part], weight[part] @ expected[part]
            chance = 0.0 if what == _FAILURE else weight[part] @ expected[part] ** 2 / (mean or 1)
            text = (
                f"{lead}units with {'a' if after else 'no'} defect found before had "
                f"{counted(count, noun)}{when}, where the model expects {number(mean, 3)}."
            )
            tests.append((_surprise(count, mean, chance), text, remedy))
    p, text, remedy = min(tests)
    if p * len(tests) > FALSE_ALARMS / 2:
        return p, Finding(check, True, f"The {check} agree with what the model expects.")
    found = f"The model does not follow the {check}. {text}"
    return p, Finding(check, False, Caveat("misfit", found, f"Try {remedy}."))


def _surprise(count: float, mean: float, chance: float) -> float:
    """Give the two-sided p-value of a count, as a binomial of this mean and chance."""
    if abs(count - mean) <= max(_LEAST_GAP * mean, 1.0):
        return 1.0
    mean, chance = max(mean, 0.05), float(np.clip(chance, 1e-4, 0.8))
    misses = max(mean / chance - count, 0.0)
    if count > mean:
        return 2 * float(special.betainc(count, misses + 1, chance))
    return 2 * float(special.betaincc(count + 1, misses, chance))


def refuse_findings(records: Records, impossible: Collection[str]) -> None:
    """Refuse the findings that a `detection` of 0 rules out."""
    for table, column in ((records.lives, "outcome"), (records.readings, "grade")):
        if column in table:
            problem = "a finding that cannot happen with a `detection` of 0"
            refuse(table, table[column].isin(impossible), column, problem, "Raise `detection`.")


def stated_age(stages: Iterable[Lifetime]) -> float | None:
    """Give the length of life that the stated scales suggest, if there are any."""
    beliefs = [x.scale if x.b_life is None else x.b_life for x in stages]
    scales = [
        x.median(Support.POSITIVE) if isinstance(x, Prior) else x for x in beliefs if x is not None
    ]
    return len(beliefs) * sum(scales) / len(scales) if scales else None


def serious_caveats(lives: list[History], learnt: Collection[str], last: str) -> list[Caveat]:
    """Warn where the prior, and not the data, sets how long a stage lasts."""
    if not lives or not learnt or any(history.failed for history in lives):
        return []
    if all(math.isinf(min(history.minor, history.severe)) for history in lives):
        return [
            Caveat(
                "prior",
                "There are no defects or failures yet, so the prior, not the data, drives "
                "the result.",
                "State priors that you can defend, and update when a defect is found.",
            )
        ]
    if any(name.startswith(last) for name in learnt):
        return [
            Caveat(
                "prior",
                "There are no failures yet, so the prior, not the data, sets how long the "
                f"{last} stage can last.",
                "State a prior on it that you can defend.",
            )
        ]
    return []


def mild_caveats(
    records: Records, inspecting: Inspecting, stages: Iterable[Lifetime], interval: float | None
) -> list[Caveat]:
    """List what a reader of the advice should know."""
    found = []
    if records.empty and not stated_age(stages):
        found.append(no_time_scale("each stage's scale"))
    lives, step = grades.histories(records, inspecting), interval or grades.usual_gap(records.lives)
    if step and lives != grades.histories(records, inspecting._replace(earlier_interval=step)):
        found.append(
            Caveat(
                "assumption",
                "Where only the last inspection is known, earlier ones are taken to have come "
                f"every {span(step, records.time_unit)} and found nothing.",
                "If not, state earlier_interval.",
            )
        )
    repeats = sum(max(history.hits - 1, 0) for history in lives)
    if (
        repeats >= _SUSPICIOUS_REPEATS
        and not any(h.misses for h in lives)
        and not inspecting.perfect
    ):
        found.append(
            Caveat(
                "assumption",
                "No minor defect was ever missed once it had been found.",
                "If inspectors carry a finding forward, that overstates detection: use "
                "after_minor='remembered'.",
            )
        )
    return found
