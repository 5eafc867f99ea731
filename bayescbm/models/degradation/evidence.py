"""What the readings of units in service add to those that a fit already holds."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayescbm.data.readings import label_keys
from bayescbm.models.degradation.histories import Histories
from bayescbm.models.degradation.kernels.columns import EXACT, LOWER, START, TIME, UPPER, VALUE
from bayescbm.support.text import listed


class News(NamedTuple):
    """All that is known of each unit, followed by the part of it that the fit holds, if any.

    A unit's survival is in neither, unless the fit holds it.
    """

    histories: Histories
    held: np.ndarray  # for each unit, the position of that part, or -1
    fresh: np.ndarray  # whether each unit has anything that the fit lacks


@dataclass(frozen=True, eq=False)
class LikelihoodRatio:
    """The log-likelihood of units' news, given what the fit holds of them."""

    terms: Callable[[np.ndarray, np.ndarray], np.ndarray]  # by unit, then by draw
    held: np.ndarray

    @np.errstate(invalid="ignore")
    def __call__(self, units: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """Give a row for each of these units, and a column for each draw."""
        held = self.held[units]
        terms = self.terms(np.append(units, held[held >= 0]), draws)
        terms[np.flatnonzero(held >= 0)] -= terms[len(units) :]
        return terms[: len(units)]


def news(asked: Histories, fitted: Histories, names: np.ndarray) -> News:
    """Set units in service against the fitted units of the same `names`."""
    twins = {name: at for at, name in enumerate(label_keys(list(fitted.labels)))}
    units, held = asked.units.copy(), np.full(len(names), -1)
    units[:, LOWER], fresh = -1.0, (asked.sizes > 0) | (units[:, EXACT] > 0)
    owners, readings = [asked.owners], [asked.readings]
    earlier: list[np.ndarray] = []
    for at in np.flatnonzero(fresh & [name in twins for name in names]).tolist():
        twin = twins[names[at]]
        before, old, new = fitted.units[twin].copy(), fitted.of_unit(twin), asked.of_unit(at)
        # Ages that were converted between units of time differ in their last digits.
        then, now = (x[:, TIME].astype(np.float32) for x in (old, new))
        _, again, same = np.intersect1d(then, now, return_indices=True)
        agreed = np.isclose(old[again, VALUE], new[same, VALUE], rtol=1e-9, atol=0)
        if not _is_one_unit(before, old, asked.units[at], new, agreed[new[same, TIME] > 0]):
            continue
        fresh[at] = agreed.sum() < len(new) or units[at, EXACT] > before[EXACT]
        if not fresh[at]:
            continue
        if before[UPPER] < np.inf:
            before[[LOWER, UPPER]] = -1.0, np.inf
        rest = np.delete(old, again, axis=0)
        if before[LOWER] >= 0:
            units[at, LOWER] = new[:, TIME].max(initial=before[LOWER])
        if before[EXACT]:
            units[at, [EXACT, START]] = before[[EXACT, START]]
        held[at] = len(units) + len(earlier)
        earlier.append(before)
        owners += [np.full(len(rest), at), np.full(len(old), held[at])]
        readings += [rest, old]
    own = np.vstack([asked.conditions, asked.conditions[held >= 0]])
    every = replace(asked, units=np.vstack([units, *earlier]), conditions=own)
    return News(every.with_readings(np.concatenate(owners), np.vstack(readings)), held, fresh)


def caveats(labels: np.ndarray, crossed: np.ndarray, starved: np.ndarray) -> tuple[str, ...]:
    """Name the units that have read their limit, and those whose weight too few draws carry."""
    found = []
    if crossed.any():
        found.append(
            f"The readings of {listed(labels[crossed])} have reached the limit, so by this model "
            "no life is left, whatever was read later. If they still work, check the limit, or "
            "allow for noise."
        )
    return (*found, *rough(labels[starved & ~crossed]))


def rough(labels: np.ndarray) -> tuple[str, ...]:
    """Say that too few draws carry the weight of these units, if there are any."""
    if not len(labels):
        return ()
    return (
        f"Too few of the fit's draws explain the readings of {listed(labels)}, so "
        "those forecasts are rough. Check the readings, and add them to the fit with update.",
    )


def _is_one_unit(
    before: np.ndarray, old: np.ndarray, now: np.ndarray, new: np.ndarray, agreed: np.ndarray
) -> bool:
    """Tell a fitted unit from another that reuses its name. New units often read alike."""
    if agreed.size:
        return bool(agreed.mean() > 0.5)  # a few may have been corrected
    if before[EXACT] and now[EXACT] and before[START] != now[START]:
        return False
    later = (new[new[:, TIME] > 0, TIME] > old[:, TIME].max(initial=0.0)).all()
    return bool(later and before[UPPER] == np.inf and before[LOWER] <= now[LOWER])
