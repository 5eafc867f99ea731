"""Survival estimated from the records alone, to set beside a model's."""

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
