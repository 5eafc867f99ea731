"""What the records show without a model: their survival, and how they were censored."""

from typing import NamedTuple

import numpy as np

from bayescbm.data.lives import Bounds


class Steps(NamedTuple):
    """Survival just after each age at which it drops."""

    time: np.ndarray
    survival: np.ndarray


def nonparametric_survival(rows: Bounds) -> Steps:
    """Give the Kaplan-Meier estimate with late entry, or Turnbull's if there are intervals."""
    rows = rows.take(rows.weight > 0)
    if np.any(rows.failed & (rows.lower < rows.upper)):
        return _turnbull(rows)
    times, which = np.unique(rows.upper[rows.failed], return_inverse=True)
    failures = np.bincount(which, rows.weight[rows.failed], minlength=times.size)
    at_risk = _below(rows.entry, rows.weight, times) - _below(rows.lower, rows.weight, times)
    return Steps(times, np.cumprod(1 - failures / np.maximum(at_risk, failures)))


def _below(ages: np.ndarray, weight: np.ndarray, times: np.ndarray) -> np.ndarray:
    order = np.argsort(ages)
    return np.append(0, np.cumsum(weight[order]))[np.searchsorted(ages[order], times)]


def _turnbull(rows: Bounds) -> Steps:
    """Iterate to the self-consistent estimate, with each failure's mass at an upper bound."""
    times = np.append(np.unique(rows.upper[rows.failed]), np.inf)
    end = np.searchsorted(times, rows.upper) + 1
    first = np.minimum(np.searchsorted(times, rows.lower, "right"), end - 1)
    entered = np.minimum(np.searchsorted(times, rows.entry, "right"), first)
    size = times.size + 1
    mass = np.full(times.size, 1 / times.size)
    for _ in range(5000):
        beyond = np.append(np.cumsum(mass[::-1])[::-1], 0)
        seen = rows.weight / np.maximum(beyond[first] - beyond[end], 1e-300)
        # A late entrant also stands for those of its cohort that failed unseen.
        unseen = rows.weight / np.maximum(beyond[entered], 1e-300)
        change = np.bincount(first, seen, size) - np.bincount(end, seen, size)
        change -= np.bincount(entered, unseen, size)
        expected = mass * np.maximum(np.cumsum(change)[:-1] + unseen.sum(), 0)
        previous, mass = mass, expected / expected.sum()
        if np.abs(mass - previous).max() < 1e-9:
            break
    return Steps(times[:-1], np.clip(1 - np.cumsum(mass)[:-1], 0, 1))


def watched_until(rows: Bounds, rng: np.random.Generator, size: int = 1) -> np.ndarray:
    """Draw the age at which observation of each row would have ended, as (size, row).

    For a suspension that is its own age. For a failure it is drawn from the later suspensions.
    """
    ends = np.broadcast_to(np.where(rows.failed, np.inf, rows.time), (size, len(rows.time))).copy()
    if rows.failed.all() or not rows.failed.any():
        return ends
    ages, left = nonparametric_survival(rows._replace(lower=rows.time, upper=ends[0]))
    reached = np.append(1.0, left)[np.searchsorted(ages, rows.time[rows.failed])]
    level = reached * rng.random((size, len(reached)))
    ends[:, rows.failed] = np.append(ages, np.inf)[np.searchsorted(-left, -level)]
    return np.maximum(ends, rows.time)


def censored_like(rows: Bounds, lives: np.ndarray, ends: np.ndarray) -> Bounds:
    """Give what would have been recorded of these lives, had they been watched until `ends`.

    Where failures were found only at inspections, so are these, at the ages of the fleet's.
    """
    failed = lives <= ends
    lower, upper = np.minimum(lives, ends), np.where(failed, lives, np.inf)
    inexact = rows.failed & (rows.lower < rows.upper)
    if inexact.any():
        visits = np.unique([0.0, np.inf, *rows.lower[inexact], *rows.upper[inexact]])
        after = np.searchsorted(visits, lives).clip(1, len(visits) - 1)
        before, found = np.maximum(visits[after - 1], rows.entry), np.minimum(visits[after], ends)
        # A row's own interval stays whole, and a suspension is inspected as most failures were.
        own = inexact & (rows.lower < lives) & (lives <= rows.upper)
        mostly = rows.weight[inexact].sum() > rows.weight[rows.failed].sum() / 2
        coarse = failed & (inexact | (~rows.failed & mostly))
        lower = np.where(coarse, np.where(own, rows.lower, before), lower)
        upper = np.where(coarse, np.where(own, rows.upper, found), upper)
    return rows._replace(lower=lower, upper=upper)
