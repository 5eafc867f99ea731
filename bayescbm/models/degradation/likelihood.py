"""The readings as one observed variable, whose density is a process's kernel or its closed form."""

from collections.abc import Callable, Collection

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op
from pytensor.raise_op import CheckAndRaise

from bayescbm.inference.graph import Inputs, Tensor
from bayescbm.inference.internals import in_numba, numba_njit
from bayescbm.life.degradation.paths import Paths
from bayescbm.models.degradation.conditions import removed
from bayescbm.models.degradation.courses import Courses, laid_out, removal_of, steadied, unserviced
from bayescbm.models.degradation.histories import Histories
from bayescbm.models.degradation.kernels.convention import (
    FIRST,
    LOWER,
    STOP,
    UPPER,
    VALUE,
    Kernel,
    address_of,
    addresses_of,
    evaluate,
    for_each_theta,
    symbol,
)
from bayescbm.models.degradation.process import AnyModel, Process
from bayescbm.numerics.compiling import entry

COURSES = tuple(f"course_{name}" for name in Courses._fields)
ARGUMENTS = ("settings", "units", "table", "late", "written_for", *COURSES)
_NUDGE = 1e-7  # of a log speed, or of a carry-over
_BLOCK, _CANDIDATES, _LEAST_CANDIDATES = 256, 8, 128  # units at once, and paths to choose from
_ONLY_ITS_OWN = CheckAndRaise(
    ValueError,
    "This graph holds sums of the readings that it was built on, so it cannot take other values. "
    "Call build on the new readings.",
)


class UnitTerms(Op):
    """Gives each unit's log-likelihood, and its slopes, from (theta, settings, units, readings).

    `theta` is a vector that all units share, or has a row for each. If the arrays of `Courses`
    follow, its last columns are the values that those take.
    """

    __props__ = ("kernels", "regrows")

    def __init__(self, kernels: tuple[Kernel, Kernel | None], regrows: bool = False) -> None:
        self.kernels, self.regrows = kernels, regrows

    def __str__(self) -> str:
        names = ", ".join(symbol(x) for x in self.kernels if x)
        return f"{type(self).__name__}{{{names}, {self.regrows}}}"

    def link(self) -> None:
        """Load the kernels, which compiled graphs call by name."""
        addresses_of(self.kernels)

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, [pt.as_tensor(x) for x in inputs], [pt.dvector(), pt.dmatrix()])

    def perform(self, _node: Apply, inputs: list[np.ndarray], outputs: list[list]) -> None:
        out = terms(self.kernels, self.regrows, *inputs)
        outputs[0][0], outputs[1][0] = out[:, 0], out[:, 1:]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        # What is declared unconnected gets a derivative of 0, without a word.
        return [[True, True]] * len(node.inputs)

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


class SteadiedTerms(UnitTerms):
    """The same with `Courses`, which Numba compiles apart."""


def terms(
    kernels: tuple[Kernel, Kernel | None], regrows: bool, theta: np.ndarray, *given: np.ndarray
) -> np.ndarray:
    """Give a row for each unit: its log-likelihood, and then its slopes."""
    if len(given) == 3:
        which = np.arange(len(theta)) if theta.ndim == 2 else None
        return evaluate(kernels, np.atleast_2d(theta), *given, which=which)
    theta, settings, units, table, *rest = (
        np.require(x, None, ["C", "W"]) for x in (theta, *given)
    )
    return _steadied_terms(
        addresses_of(kernels), theta, (settings, units, table), Courses(*rest), regrows
    )


@entry
def _steadied_terms(
    addresses: tuple, theta: np.ndarray, given: tuple, courses: Courses, regrows: bool
) -> np.ndarray:
    """The kernels carry no slopes through ages and readings, so those are taken by differences."""
    settings, units, table = given
    count = courses.spells.shape[1] - 2 + (courses.removal.shape[1] > 0)
    width, every = theta.shape[1] - count, np.arange(len(units))
    thetas, out = theta[:, :width].copy(), np.empty((len(units), 1 + theta.shape[1]))
    for at in range(-1, count):
        values, step = theta[0, width:].copy(), -_NUDGE
        if at >= 0:
            if at < courses.spells.shape[1] - 2:
                step /= np.abs(courses.spells[:, 2 + at]).max() + 1e-100
            values[at] += step if np.abs(step) < 1e50 else 0.0
        own_units, own_table = steadied(units, table, values, courses, regrows)
        found = for_each_theta(
            addresses, thetas, every, (settings, own_units, own_table, 1, 1 + width)
        )
        for unit in range(len(units)):
            if at >= 0:
                out[unit, 1 + width + at] = (found[unit, 0] - out[unit, 0]) / step
            for column in range(1 + width if at < 0 else 0):
                out[unit, column] = found[unit, column]
    return out


@in_numba(SteadiedTerms)
def _steadied_for_numba(op: SteadiedTerms) -> object:
    (kernel, wrapped), regrows, whole = (
        map(address_of, op.kernels),
        op.regrows,
        np.ascontiguousarray,
    )

    @numba_njit
    def steadied_terms(theta: np.ndarray, *x: np.ndarray) -> tuple:
        courses = Courses(
            whole(x[3]), whole(x[4]), whole(x[5]), whole(x[6]), whole(x[7]), whole(x[8])
        )
        given = whole(x[0]), whole(x[1]), whole(x[2])
        out = _steadied_terms((kernel(), wrapped()), whole(theta), given, courses, regrows)
        return out[:, 0], out[:, 1:]

    return steadied_terms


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


def with_entries(histories: Histories) -> Histories:
    """Add a further unit for each late entry. It only survives, and its term is taken away."""
    late, size = np.flatnonzero(histories.entry > 0), len(histories.units)
    every = histories.taken(np.append(np.arange(size), late))
    entries = every.units[size:]
    entries[:] = 0.0
    entries[:, LOWER], entries[:, UPPER] = histories.entry[late], np.inf
    entries[:, [FIRST, STOP]] = len(histories.readings)
    return every.before_services(np.arange(size, len(every.units)), np.zeros(len(late)))


def with_courses(
    model: AnyModel, histories: Histories, carry_over: float
) -> tuple[np.ndarray, np.ndarray, Courses]:
    """Lay out units that have courses, for `steadied`. A rough `carry_over` will do."""
    process = model._process
    # A layout may measure the steps between readings, or look for an onset in them.
    carry_over = 1.0 if process.regrows else carry_over
    units, table = process.layout(model, unserviced(histories, carry_over))
    courses = laid_out(histories, (units, table), process.ages(units, table), model.direction)
    added = removed(courses.removal, np.float64(carry_over), np)[courses.last_service[:, 0]]
    return units, table, courses._replace(restored=added)


def inputs(model: AnyModel, histories: Histories) -> Inputs:
    """Give the readings as `values`, the `ARGUMENTS`, and what `Acceleration.apply` takes."""
    every, values = with_entries(histories), histories.readings[:, VALUE]
    arrays = model._acceleration.inputs(every.conditions)
    if every.courses is None:
        units, table = model._process.layout(model, every)
    else:
        units, table, courses = with_courses(model, every, model._rough_carry_over(histories))
        arrays |= dict(zip(COURSES, courses, strict=True))
        arrays |= {} if model._process.regrows else removal_of(every)
        # Flags, so that each has another set of inputs, and so another graph.
        has = {"changing": courses.spells.shape[1] > 2, "serviced": courses.removal.size}
        arrays |= {name: np.ones(()) for name, x in has.items() if x}
    arrays |= {"values": values, "written_for": values.copy(), "units": units, "table": table}
    arrays |= {"settings": np.array(model.settings(), dtype=float)}
    arrays |= {"late": np.flatnonzero(histories.entry > 0)}
    return Inputs(arrays, {"record": histories.names}, histories.count)


def theta_names(model: AnyModel, arrays: Collection[str]) -> tuple[str, ...]:
    """Name the columns of theta, for some `inputs`."""
    coefficients = model._acceleration.coefficients if "changing" in arrays else ()
    return (*model._process.padded, *coefficients, *["carry_over"] * ("serviced" in arrays))


def logp(
    process: Process, closed: bool, values: Tensor, theta: Tensor, late: Tensor, **given: Tensor
) -> Tensor:
    """Give each record's log-likelihood, and refuse other values than those laid out."""
    settings = _ONLY_ITS_OWN(given["settings"], pt.all(pt.eq(values, given["written_for"])))
    if closed and process.closed_form:
        named = {name: theta[..., at] for at, name in enumerate(process.parameters)}
        found = process.closed_form.terms(named, settings, given["units"])
    else:
        courses = [given[name] for name in COURSES if name in given]
        op = (SteadiedTerms if courses else UnitTerms)(process.kernels, process.regrows)
        found, _ = op(theta, settings, given["units"], given["table"], *courses)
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
