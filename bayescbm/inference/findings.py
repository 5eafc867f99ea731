"""Checks of a model against its data."""

from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import pandas as pd

from bayescbm.caveats import Caveat, as_caveat, gathered

# The most that sound fits may fail some check. A family shares it among its checks (Bonferroni).
# It is under the promised 5%, since the tests' p-values are approximate in small fleets.
FALSE_ALARMS = 0.04
ALARM = FALSE_ALARMS / 4  # for each of up to four checks

type Symptoms = Mapping[str, Collection[str]]  # for a check, the others that its fault upsets


class Finding(NamedTuple):
    """The outcome of one check. If it failed, its `finding` is a `Caveat`."""

    check: str
    passed: bool
    finding: str


def traced(findings: Iterable[Finding], symptoms: Symptoms) -> tuple[Finding, ...]:
    """Give each failed check the caveat of its cause, which may be another failed check.

    Of two checks that upset each other, the first is taken for the cause.
    """
    findings, causes = tuple(findings), list[Finding]()

    def cause_of(found: Finding) -> Finding | None:
        return next((x for x in causes if found.check in symptoms.get(x.check, ())), None)

    for found in (x for x in findings if not x.passed):
        if cause_of(found) is None:
            causes = [x for x in causes if x.check not in symptoms.get(found.check, ())] + [found]
    return tuple(
        x if x.passed else x._replace(finding=as_caveat((cause_of(x) or x).finding))
        for x in findings
    )


def failures(findings: Iterable[Finding]) -> list[Caveat]:
    """Give the caveats of the checks that failed, each once."""
    return list(gathered(x.finding for x in findings if not x.passed))


def findings_table(findings: Iterable[Finding]) -> pd.DataFrame:
    """Give the table that `Fit.checks` describes."""
    # As objects, since a column of pandas's own text would strip each Caveat of its kind.
    table = pd.DataFrame(list(findings), columns=list(Finding._fields), dtype=object)
    return table.astype({"check": str, "passed": bool}).set_index("check")
