"""A family's compiled likelihood, called for each unit with that unit's own parameters.

Such a call has two more `shapes`: the address of a kernel that this one wraps, or 0, and the length
of its row of results.
"""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply

from bayescbm.inference.graph import Tensor
from bayescbm.inference.internals import in_numba, numba_njit
from bayescbm.models.degradation.kernels.dual import Builder, Kind, Value, Values
from bayescbm.models.degradation.kernels.operation import UnitTerms, _linked
from bayescbm.numerics.compiling import entry, inner

type Kernel = Callable[..., None]

WRAPPED, RESULTS = 5, 6
_KERNEL = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * 6)


@intrinsic
def called(_typing: Context, address: Kind, arrays: Kind) -> tuple:
    """Call the kernel at an address with the data of six contiguous arrays."""

    def generate(context: BaseContext, builder: Builder, _: Signature, values: Values) -> Value:
        members = zip(arrays, cgutils.unpack_tuple(builder, values[1]), strict=True)
        data = [context.make_array(kind)(context, builder, x).data for kind, x in members]
        kernel = builder.inttoptr(values[0], _KERNEL.as_pointer())
        builder.call(kernel, [builder.bitcast(x, cgutils.voidptr_t) for x in data])
        return context.get_dummy_value()

    return types.void(types.int64, arrays), generate


@inner
def _each(addresses: tuple, thetas: np.ndarray, which: np.ndarray, given: tuple) -> np.ndarray:
    settings, units, readings, width = given
    out = np.empty((len(which), width))
    shapes = np.array((len(settings), 1, units.shape[1], *readings.shape, addresses[1], width))
    for at in range(len(which)):
        called(addresses[0], (thetas[at], settings, units[which[at]], readings, out[at], shapes))
    return out


@entry
def _each_from_python(
    addresses: tuple, thetas: np.ndarray, which: np.ndarray, given: tuple
) -> np.ndarray:
    return _each(addresses, thetas, which, given)


def evaluated_each(
    kernels: tuple[Kernel, Kernel | None],
    thetas: np.ndarray,
    which: np.ndarray,
    *given: np.ndarray,
    more: int = 0,
) -> np.ndarray:
    """Run a kernel on (settings, units, readings), for the units `which` at their rows of `thetas`.

    A row of results is a log-likelihood, its slopes, and any `more` that the kernel gives.
    """
    addresses = tuple(0 if x is None else _linked(x)[0].address for x in kernels)
    thetas, *arrays = (np.require(x, float, ["C", "W"]) for x in (thetas, *given))
    which = np.require(which, np.int64, ["C", "W"])
    return _each_from_python(addresses, thetas, which, (*arrays, 1 + thetas.shape[1] + more))


class OwnTerms(UnitTerms):
    """Does as `UnitTerms`, with a row of theta for each unit."""

    __props__ = ("kernel", "wrapped")  # type: ignore[assignment]

    def __init__(self, kernel: Kernel, wrapped: Kernel | None = None) -> None:
        super().__init__(kernel)
        self.wrapped = wrapped

    def __str__(self) -> str:
        names = (f"{x.__module__}.{x.__name__}" for x in (self.kernel, self.wrapped) if x)
        return f"OwnTerms{{{', '.join(names)}}}"

    def perform(self, _node: Apply, inputs: list[np.ndarray], outputs: list[list]) -> None:
        every = np.arange(len(inputs[0]))
        out = evaluated_each((self.kernel, self.wrapped), inputs[0], every, *inputs[1:])
        outputs[0][0], outputs[1][0] = out[:, 0], out[:, 1:]

    def pullback(self, inputs: list, outputs: list, cotangents: list) -> list[Tensor]:
        found = super().pullback(inputs, outputs, cotangents)
        if isinstance(cotangents[1].type, DisconnectedType):
            found[0] = pt.as_tensor(cotangents[0])[:, None] * outputs[1]
        return found


def _address_of(kernel: Kernel | None) -> Callable[[], int]:
    """Find a kernel by its name as code is loaded, since cached code can hold no address."""
    name = kernel and _linked(kernel)[1].symbol

    @intrinsic
    def address(_typing: Context) -> tuple:
        def generate(context: BaseContext, builder: Builder, *_: object) -> Value:
            if not name:
                return context.get_constant(types.int64, 0)
            function = cgutils.get_or_insert_function(builder.module, _KERNEL, name)
            return builder.ptrtoint(function, ir.IntType(64))

        return types.int64(), generate

    return address


@in_numba(OwnTerms)
def _for_numba(op: OwnTerms) -> object:
    kernel, wrapped = _address_of(op.kernel), _address_of(op.wrapped)

    @numba_njit
    def own_terms(
        values: np.ndarray, options: np.ndarray, rows: np.ndarray, table: np.ndarray
    ) -> tuple:
        thetas, settings = np.ascontiguousarray(values), np.ascontiguousarray(options)
        units, readings = np.ascontiguousarray(rows), np.ascontiguousarray(table)
        given = settings, units, readings, 1 + thetas.shape[1]
        out = _each((kernel(), wrapped()), thetas, np.arange(len(units)), given)
        return out[:, 0], out[:, 1:]

    return own_terms
