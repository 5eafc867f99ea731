"""How a process's two kernels are called, and the arrays that they read.

``log_likelihood(theta, settings, units, readings, out, shapes)`` takes pointers, so that a graph or
another kernel can call it by its address. For one `theta` and some `units`, it fills in a row of
`out` for each unit: its log-likelihood, and then the slope of that along each parameter.

``sample(request, variables)`` draws what differs between units, given each unit's records. If
`variables` is None it gives a `crossing.State` for each draw, from which the unit's future follows.
If it is True, it gives the unit's own variables in the user's units. Numba compiles the two apart.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.ccallback import CFunc
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from bayescbm.models.degradation.kernels.dual import (
    MOST_PARAMETERS,
    Builder,
    Kind,
    Number,
    Value,
    Values,
    derivative,
    named,
    primal,
)
from bayescbm.numerics.compiling import c_function, entry, inlined, inner

type Kernel = Callable[..., None]
type Pointer = types.CPointer

# Columns of `readings`. A process may add its own after these.
TIME, VALUE = range(2)
# Columns of `units`. Its readings are rows FIRST to STOP, the last at age LAST. It failed between
# LOWER and UPPER, and LOWER is negative if nothing is known of that. If EXACT, it began at START.
FIRST, STOP, LAST, LOWER, UPPER, EXACT, START = range(7)
UNIT_COLUMNS = 7
# Entries of `shapes`. WRAPPED is the address of a kernel that this one calls, or 0.
THETA_SIZE, SETTINGS_SIZE, UNITS, UNIT_SIZE, READINGS, READING_SIZE, OUT_SIZE, WRAPPED = range(8)

_SIGNATURE = types.void(*[types.CPointer(types.double)] * 5, types.CPointer(types.int64))
_FUNCTION = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * 6)


class Request(NamedTuple):
    """What `sample` takes. It draws `each` times for every cell."""

    thetas: np.ndarray  # a row of parameters for each draw
    settings: np.ndarray
    units: np.ndarray
    readings: np.ndarray
    cells: np.ndarray  # rows of a draw, a unit, and the first row of its scores
    scores: np.ndarray
    each: int


@inlined
def arrays(*pointers: Pointer) -> tuple:
    """View a kernel's six arguments as arrays."""
    theta, settings, units, readings, out, sizes = pointers
    shapes = numba.carray(sizes, WRAPPED + 1)
    return (
        numba.carray(theta, shapes[THETA_SIZE]),
        numba.carray(settings, shapes[SETTINGS_SIZE]),
        numba.carray(units, (shapes[UNITS], shapes[UNIT_SIZE])),
        numba.carray(readings, (shapes[READINGS], shapes[READING_SIZE])),
        numba.carray(out, (shapes[UNITS], shapes[OUT_SIZE])),
        shapes,
    )


def over_units(likelihood: Callable[..., Number], parameters: type, options: type) -> Kernel:
    """Make the body of a kernel from ``likelihood(theta, settings, unit, readings)``.

    `parameters` and `options` are the named tuples that it takes as its first two arguments. The
    kernel itself is a plain function of its module, so that its compiled code is kept on disk.
    """

    @inner
    def run(*pointers: Pointer) -> None:
        values, flags, units, readings, out, _ = arrays(*pointers)
        theta, settings = named(parameters, values, True), named(options, flags, None)
        for at in range(len(units)):
            term = likelihood(theta, settings, units[at], readings)
            out[at, 0] = primal(term)
            for index in range(MOST_PARAMETERS):
                out[at, 1 + index] = derivative(term, index)

    return run


@intrinsic
def called(_typing: Context, address: Kind, given: Kind) -> tuple:
    """Call the kernel at an address with the data of six contiguous arrays."""

    def generate(context: BaseContext, builder: Builder, _: Signature, values: Values) -> Value:
        members = zip(given, cgutils.unpack_tuple(builder, values[1]), strict=True)
        data = [context.make_array(kind)(context, builder, x).data for kind, x in members]
        kernel = builder.inttoptr(values[0], _FUNCTION.as_pointer())
        builder.call(kernel, [builder.bitcast(x, cgutils.voidptr_t) for x in data])
        return context.get_dummy_value()

    return types.void(types.int64, given), generate


@inner
def for_each_theta(
    addresses: tuple, thetas: np.ndarray, first: np.ndarray, given: tuple
) -> np.ndarray:
    """Call a kernel for each row of `thetas`, on `count` units from that row's `first`."""
    settings, units, readings, count, size = given
    out = np.empty((len(thetas) * count, size))
    shapes = np.array(
        (thetas.shape[1], len(settings), count, units.shape[1], *readings.shape, size, addresses[1])
    )
    for at in range(len(thetas)):
        own = units[first[at]]
        called(addresses[0], (thetas[at], settings, own, readings, out[at * count], shapes))
    return out


@entry
def _from_python(
    addresses: tuple, thetas: np.ndarray, first: np.ndarray, given: tuple
) -> np.ndarray:
    return for_each_theta(addresses, thetas, first, given)


def evaluate(
    kernels: tuple[Kernel, Kernel | None],
    thetas: np.ndarray,
    *given: np.ndarray,
    which: np.ndarray | None = None,
    more: int = 0,
) -> np.ndarray:
    """Run a kernel, with the one that it wraps, on (settings, units, readings).

    The result has a row for every unit under each theta in turn, or only for the unit that `which`
    gives that theta. A row is a log-likelihood, its slopes, and any `more` that the kernel gives.
    """
    addresses = addresses_of(kernels)
    thetas, *rest = (np.require(x, float, ["C", "W"]) for x in (thetas, *given))
    first, count = (np.zeros(len(thetas)), len(rest[1])) if which is None else (which, 1)
    first = np.require(first, np.int64, ["C", "W"])
    return _from_python(addresses, thetas, first, (*rest, count, 1 + thetas.shape[1] + more))


def addresses_of(kernels: tuple[Kernel, Kernel | None]) -> tuple[int, ...]:
    """Give where a kernel, and the one that it wraps, lie in this process."""
    return tuple(0 if x is None else _compiled(x).address for x in kernels)


def symbol(kernel: Kernel) -> str:
    """Give the name by which compiled graphs know a kernel."""
    return f"{kernel.__module__}.{kernel.__name__}"


@cache
def _compiled(kernel: Kernel) -> CFunc:
    """Compile a kernel once for all graphs, which call it by name, and so compile quickly."""
    compiled = c_function(_SIGNATURE, kernel)
    binding.add_symbol(symbol(kernel), compiled.address)
    return compiled


def address_of(kernel: Kernel | None) -> Callable[[], int]:
    """Find a kernel by its name as code is loaded, since cached code can hold no address."""
    if kernel:
        _compiled(kernel)

    @intrinsic
    def address(_typing: Context) -> tuple:
        def generate(context: BaseContext, builder: Builder, *_: object) -> Value:
            if not kernel:
                return context.get_constant(types.int64, 0)
            function = cgutils.get_or_insert_function(builder.module, _FUNCTION, symbol(kernel))
            return builder.ptrtoint(function, ir.IntType(64))

        return types.int64(), generate

    return address
