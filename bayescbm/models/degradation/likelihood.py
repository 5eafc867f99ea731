"""The readings as one observed variable, whose density is a process's kernel or its closed form."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op
from pytensor.raise_op import CheckAndRaise

from bayescbm.inference.graph import Inputs, Tensor
from bayescbm.inference.internals import in_numba, numba_njit
from bayescbm.life.degradation.paths import Paths
from bayescbm.models.degradation.histories import Histories
from bayescbm.models.degradation.kernels.convention import (
    FIRST,
    LOWER,
    STOP,
    UNIT_COLUMNS,
    UPPER,
    VALUE,
    Kernel,
    address_of,
    evaluate,
    for_each_theta,
    symbol,
)
from bayescbm.models.degradation.process import Process

ARGUMENTS = ("settings", "units", "table", "late", "written_for")
_BLOCK, _CANDIDATES, _LEAST_CANDIDATES = 256, 8, 128  # units at once, and paths to choose from
_ONLY_ITS_OWN = CheckAndRaise(
    ValueError,
    "This graph holds sums of the readings that it was built on, so it cannot take other values. "
    "Call build on the new readings.",
)


class UnitTerms(Op):
    """Gives each unit's log-likelihood, and its slopes, from (theta, settings, units, readings).

    `theta` is a vector that all units share, or has a row for each.
    """

    __props__ = ("kernels",)

    def __init__(self, kernels: tuple[Kernel, Kernel | None]) -> None:
        self.kernels = kernels

    def __str__(self) -> str:
        return f"UnitTerms{{{', '.join(symbol(x) for x in self.kernels if x)}}}"

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, [pt.as_tensor(x) for x in inputs], [pt.dvector(), pt.dmatrix()])

    def perform(self, _node: Apply, inputs: list[np.ndarray], outputs: list[list]) -> None:
        theta, *given = inputs
        which = np.arange(len(theta)) if theta.ndim == 2 else None
        out = evaluate(self.kernels, np.atleast_2d(theta), *given, which=which)
        outputs[0][0], outputs[1][0] = out[:, 0], out[:, 1:]

    def connection_pattern(self, _node: Apply) -> list[list[bool]]:
        # What is declared unconnected gets a derivative of 0, without a word.
        return [[True, True]] * 4

    def pullback(self, inputs: list, outputs: list, cotangents: list) -> list[Tensor]:
        why = (
            "The compiled likelihood has only first derivatives, and only by its parameters. "
            "Use build(..., latent=True)."
        )
        refused = [grad_not_implemented(self, at, x, why) for at, x in enumerate(inputs)]
        if not isinstance(cotangents[1].type, DisconnectedType):
            return refused
        by_unit = cotangents[0][:, None] * outputs[1]
        return [by_unit if inputs[0].ndim == 2 else by_unit.sum(axis=0), *refused[1:]]


@in_numba(UnitTerms)
def _for_numba(op: UnitTerms) -> object:
    kernel, wrapped = map(address_of, op.kernels)

    @numba_njit
    def unit_terms(
        theta: np.ndarray, options: np.ndarray, rows: np.ndarray, table: np.ndarray
    ) -> tuple:
        thetas, settings = np.atleast_2d(np.ascontiguousarray(theta)), np.ascontiguousarray(options)
        units, readings = np.ascontiguousarray(rows), np.ascontiguousarray(table)
        count = 1 if theta.ndim == 2 else len(units)
        given = settings, units, readings, count, 1 + thetas.shape[1]
        out = for_each_theta((kernel(), wrapped()), thetas, np.arange(len(thetas)), given)
        return out[:, 0], out[:, 1:]

    return unit_terms


def conditions_of(histories: Histories) -> np.ndarray:
    """Give the conditions of each row of the `units` in `inputs`."""
    return np.vstack([histories.conditions, histories.conditions[histories.entry > 0]])


def inputs(
    histories: Histories,
    layout: Callable[[Histories], tuple[np.ndarray, np.ndarray]],
    settings: tuple[float, ...],
) -> Inputs:
    """Give the readings as `values`, and the `ARGUMENTS`."""
    late = np.flatnonzero(histories.entry > 0)
    # A late entry is a further unit that only survives, and its term is taken away.
    entries = np.zeros((len(late), UNIT_COLUMNS))
    entries[:, LOWER], entries[:, UPPER] = histories.entry[late], np.inf
    entries[:, [FIRST, STOP]] = len(histories.readings)
    every = np.vstack([histories.units, entries])
    units, table = layout(replace(histories, units=every, conditions=conditions_of(histories)))
    values = histories.readings[:, VALUE]
    arrays = {"values": values, "written_for": values.copy(), "late": late}
    arrays |= {"settings": np.array(settings, dtype=float), "units": units, "table": table}
    return Inputs(arrays, {"record": histories.names}, histories.count)


def logp(
    process: Process, closed: bool, values: Tensor, theta: Tensor, late: Tensor, **given: Tensor
) -> Tensor:
    """Give each record's log-likelihood, and refuse other values than those laid out."""
    settings = _ONLY_ITS_OWN(given["settings"], pt.all(pt.eq(values, given["written_for"])))
    if closed and process.closed_form:
        named = {name: theta[..., at] for at, name in enumerate(process.parameters)}
        found = process.closed_form.terms(named, settings, given["units"])
    else:
        found, _ = UnitTerms(process.kernels)(theta, settings, given["units"], given["table"])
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
