"""Checks of a model against its data."""

from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd

from bayescbm.caveats import Caveat, as_caveat


class Finding(NamedTuple):
    """The outcome of one check. If it failed, its `finding` is a `Caveat`."""

    check: str
    passed: bool
    finding: str


def failures(findings: Iterable[Finding]) -> list[Caveat]:
    """Give the caveats of the checks that failed."""
    return [as_caveat(x.finding) for x in findings if not x.passed]


def findings_table(findings: Iterable[Finding]) -> pd.DataFrame:
    """Give the table that `Fit.checks` describes."""
    table = pd.DataFrame(list(findings), columns=list(Finding._fields)).set_index("check")
    return table.astype({"passed": bool})
