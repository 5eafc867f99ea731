"""Saying when a decision leans on ages that the data has never reached."""

import math
from collections.abc import Iterable

from bayescbm.caveats import Caveat, gathered
from bayescbm.inference.fit import Fit
from bayescbm.life.base import Life
from bayescbm.support.text import span

_FAR = 1.5  # times the oldest age seen


def beyond_the_data(age: float, oldest: float | None, time_unit: str | None) -> tuple[str, ...]:
    """Give a caveat if the age that a decision leans on is far beyond the `oldest` in the data."""
    if oldest is None or not age > _FAR * oldest:
        return ()
    where = f"at about {span(age, time_unit)}" if math.isfinite(age) else "at much greater ages"
    finding = (
        f"This rests on how units behave {where}, and the oldest age seen is only "
        f"{span(oldest, time_unit)}. That is the model's guess, far beyond the data: a way of "
        "failing that has not yet shown could change it."
    )
    return (Caveat("unseen_ages", finding, "Decide again as units age."),)


def oldest_behind(source: Fit | Life) -> float | None:
    """Give the greatest age in the data behind a fit or a life."""
    return source.records.oldest if isinstance(source, Fit) else source.oldest


def with_reach(caveats: Iterable[str], age: float, source: Fit | Life) -> tuple[str, ...]:
    """Add `beyond_the_data` to some caveats, unless one of them already says as much."""
    caveats = gathered(caveats)
    if any(caveat.kind == "unseen_ages" for caveat in caveats):
        return caveats
    return gathered(caveats, beyond_the_data(float(age), oldest_behind(source), source.time_unit))
