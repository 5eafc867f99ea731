"""What a three-stage fit should say about its own limits."""

import math
from collections.abc import Collection, Iterable

from bayescbm.caveats import Caveat
from bayescbm.data import grades
from bayescbm.data.grades import History, Inspecting
from bayescbm.data.records import Records
from bayescbm.data.source import refuse
from bayescbm.inference.diagnostics import no_time_scale
from bayescbm.models.lifetime.base import Lifetime
from bayescbm.prior import Prior, Support
from bayescbm.support.text import span

_SUSPICIOUS_REPEATS = 30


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


def serious(lives: list[History], learnt: Collection[str], last: str) -> list[Caveat]:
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


def mild(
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
