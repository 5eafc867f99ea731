"""The readings as one observed variable, whose density is a family's compiled kernel."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise

from bayescbm.inference.graph import Inputs, Tensor
from bayescbm.life.degradation.paths import Paths
from bayescbm.models.degradation.histories import Histories
from bayescbm.models.degradation.kernels.columns import (
    FIRST,
    LOWER,
    STOP,
    UNIT_COLUMNS,
    UPPER,
    VALUE,
)
from bayescbm.models.degradation.kernels.operation import UnitTerms

ARGUMENTS = ("settings", "units", "table", "late", "written_for")
_BLOCK, _CANDIDATES, _LEAST_CANDIDATES = 256, 8, 128  # units at once, and paths to choose from
_ONLY_ITS_OWN = CheckAndRaise(
    ValueError,
    "This graph holds sums of the readings that it was built on, so it cannot take other values. "
    "Call build on the new readings.",
)


def conditions_of(histories: Histories) -> np.ndarray:
    """Give the conditions of each row of the `units` in `inputs`."""
    return np.vstack([histories.conditions, histories.conditions[histories.entry > 0]])


def inputs(
    histories: Histories,
    laid_out: Callable[[Histories], tuple[np.ndarray, np.ndarray]],
    settings: tuple[float, ...],
) -> Inputs:
    """Give the readings as `values`, and the `ARGUMENTS`."""
    late = np.flatnonzero(histories.entry > 0)
    # A late entry is a further unit that only survives, and its term is taken away.
    entries = np.zeros((len(late), UNIT_COLUMNS))
    entries[:, LOWER], entries[:, UPPER] = histories.entry[late], np.inf
    entries[:, [FIRST, STOP]] = len(histories.readings)
    every = np.vstack([histories.units, entries])
    units, table = laid_out(replace(histories, units=every, conditions=conditions_of(histories)))
    values = histories.readings[:, VALUE]
    arrays = {"values": values, "written_for": values.copy(), "late": late}
    arrays |= {"settings": np.array(settings, dtype=float), "units": units, "table": table}
    return Inputs(arrays, {"record": histories.names}, histories.count)


def logp(terms: UnitTerms, values: Tensor, theta: Tensor, late: Tensor, **given: Tensor) -> Tensor:
    """Give each record's log-likelihood, and refuse other values than those laid out."""
    theta = _ONLY_ITS_OWN(theta, pt.all(pt.eq(values, given["written_for"])))
    found, _ = terms(theta, given["settings"], given["units"], given["table"])
    records = found.shape[0] - late.shape[0]
    return found[:records][late].inc(-found[records:])


def replicated(
    new_paths: Callable[[int], Paths],
    units: np.ndarray,
    ages: np.ndarray,
    past_limit: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Read new units at the same ages, each of which lasts as the unit that it stands for did.

    A unit was read only because it still worked. So its replicate is chosen among simulated paths
    whose lives lie within its bounds, or is the next to fail after them.
    """
    units = units[units[:, STOP] > units[:, FIRST]]
    owners = np.repeat(np.arange(len(units)), (units[:, STOP] - units[:, FIRST]).astype(int))
    # Without a life, the readings show when the unit worked, and by when it had failed.
    failed_by, worked = np.full(len(units), np.inf), np.zeros(len(units))
    np.minimum.at(failed_by, owners[past_limit], ages[past_limit])
    np.maximum.at(worked, owners, np.where(ages < failed_by[owners], ages, 0.0))
    lower, upper = np.where(units[:, LOWER] < 0, [worked, failed_by], units[:, [LOWER, UPPER]].T)
    found = np.empty(len(ages))
    for first in range(0, len(units), _BLOCK):
        part, rows = slice(first, first + _BLOCK), owners // _BLOCK == first // _BLOCK
        paths = new_paths(max(_CANDIDATES * len(lower[part]), _LEAST_CANDIDATES))
        order = np.argsort(paths.life)
        low, high = (np.searchsorted(paths.life[order], x[part]) for x in (lower, upper))
        places = np.minimum(rng.integers(low, np.maximum(high, low + 1)), len(order) - 1)
        chosen = order[places][owners[rows] - first]
        # If no path lasts long enough, the longest stays where it failed.
        until = np.where(paths.life[chosen] < lower[owners[rows]], paths.life[chosen], np.inf)
        errors = rng.standard_normal(len(chosen))
        found[rows] = paths.read(chosen, np.minimum(ages[rows], until), errors)
    return found
