"""What a fit believed at each update, and what the last one changed."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from bayescbm.data.records import Counts, Records
from bayescbm.data.source import Source
from bayescbm.inference.sensitivity import Advice, regret
from bayescbm.support.display import html_card
from bayescbm.support.labels import parameter_label
from bayescbm.support.rounding import estimate
from bayescbm.support.text import counted, percent

_MOST_PARAMETERS = 40
_MOST_ENTRIES = 120


class Entry(NamedTuple):
    """One fit in a history."""

    date: str | None
    counts: Counts
    beliefs: dict[str, Sequence[float]]  # each parameter's 5% point, median and 95% point
    followed_by: str | None = None  # the `fingerprint` of the records that came next
    aged: int = 0  # the running units that the `end` of those records made older

    @classmethod
    def of(cls, date: str | None, records: Records, draws: Mapping[str, np.ndarray]) -> Self:
        """Sum up a fit, from each parameter's draws."""
        first = list(draws.items())[:_MOST_PARAMETERS]
        beliefs = {name: np.quantile(x, [0.05, 0.5, 0.95]).tolist() for name, x in first}
        return cls(date, records.counts, beliefs)


def extended(past: Sequence[Entry], entry: Entry) -> tuple[Entry, ...]:
    """Add an entry. A long history keeps its first, and its latest."""
    return (*past[:1], *past[1:][2 - _MOST_ENTRIES :], entry)


def fingerprint(records: Records) -> str | None:
    """Identify nameless lives, if the same ones a second time could hardly be others."""
    lives, source = records.lives, Source.of(records.lives)
    if "unit" in lives or not len(lives) or (lives["time"].nunique() < 3 and not source):
        return None
    columns = sorted(lives, key=str)
    rows = np.sort(pd.util.hash_pandas_object(lives[columns], index=False))
    file = source.file if source and lives["time"].nunique() < 3 else ""
    return hashlib.sha256(rows.tobytes() + file.encode()).hexdigest()[:16]


def history_table(entries: Sequence[Entry]) -> pd.DataFrame:
    """Lay a history out with a row for each fit and parameter."""
    rows = [
        (step, entry.date, *entry.counts, name, *belief)
        for step, entry in enumerate(entries, 1)
        for name, belief in entry.beliefs.items()
    ]
    columns = ["fit", "date", *Counts._fields, "parameter", "lower", "median", "upper"]
    return pd.DataFrame(rows, columns=columns)


@dataclass(frozen=True, eq=False, repr=False)
class Changes:
    """What an update changed. Printing it says so in words.

    Attributes
    ----------
    before, after : Decision or None
        The advice from the earlier fit, and from this one, if it was asked for.
    """

    earlier: Entry
    later: Entry
    before: Advice | None = None
    after: Advice | None = None
    of_repairs: bool = False  # then lives are assets, and failures their repairs

    @property
    def added(self) -> dict[str, int]:
        """The numbers of `lives`, `failures` and `readings` that were added."""
        gains = np.subtract(self.later.counts, self.earlier.counts).tolist()
        return dict(zip(Counts._fields, gains, strict=True))

    @property
    def parameters(self) -> pd.DataFrame:
        """Each parameter's median and 90% interval, before and after."""
        names = [x for x in self.later.beliefs if x in self.earlier.beliefs]
        rows = [[*self.earlier.beliefs[x], *self.later.beliefs[x]] for x in names]
        columns = [("before", "after"), ("lower", "median", "upper")]
        return pd.DataFrame(rows, names, pd.MultiIndex.from_product(columns), dtype=float)

    @property
    def regret(self) -> float:
        """What keeping the earlier advice is now expected to lose, in the decision's units."""
        if self.before is None or self.after is None:
            return math.nan
        return regret(self.before, self.after)

    def table(self) -> pd.DataFrame:
        """Give `parameters` rounded, for reading."""

        def worded(belief: pd.Series) -> str:
            return estimate(*belief[["median", "lower", "upper"]])

        sides = {x: self.parameters[x].apply(worded, axis=1) for x in ("before", "after")}
        return pd.DataFrame(sides).add_suffix(" (90% interval)")

    def sentences(self, *, before: bool = True, now: bool = True) -> list[str]:
        """Say what was added, which beliefs moved, and the advice `before` and `now`."""
        lives, failures, readings = self.added.values()
        parts = [counted(lives, "new life", "new lives"), counted(failures, "failure")]
        if self.of_repairs:
            parts = [counted(lives, "new asset"), counted(failures, "repair")]
        parts = parts if self.later.counts.lives else []
        parts += [counted(readings, "reading")] if self.later.counts.readings else []
        since = f" since {self.earlier.date}" if self.earlier.date else ""
        said = [f"Added{since}: {', '.join(parts) or 'nothing'}."]
        if aged := self.earlier.aged:
            said.append(f"{counted(aged, 'unit')} in service ran on to the end of the records.")
        old, new = self.parameters["before"], self.parameters["after"]
        moved = old.index[~new["median"].between(old["lower"], old["upper"])]
        if len(moved):
            names = "; ".join(parameter_label(name, {}) for name in moved)
            said.append(f"Now outside its earlier 90% interval: {names}.")
        elif len(old):
            said.append("Every estimate is within its earlier 90% interval.")
        if (before_advice := self.before) is None or (advice := self.after) is None:
            return said
        said += [f"Before: {before_advice.advice}"] * before + [f"Now: {advice.advice}"] * now
        by_cost = advice.objective == "cost"
        loss = advice.expected if by_cost else 1 - advice.expected
        if loss > 0 and not math.isnan(lost := self.regret):
            what = "cost" if by_cost else "downtime"
            said.append(f"Keeping the earlier plan would add {percent(lost / loss)} to the {what}.")
        return said

    def __repr__(self) -> str:
        tables = [self.table().to_string()] if len(self.parameters) else []
        return "\n".join([*self.sentences(), *tables])

    def _repr_html_(self) -> str:
        first, *rest = self.sentences()
        return html_card(first, [self.table()] if len(self.parameters) else [], rest, [])
