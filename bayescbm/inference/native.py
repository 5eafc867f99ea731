"""A compiled log density as the C function that the samplers call.

nutpie's own wrapper is compiled anew in every process, for fixed shapes. This one reads shapes
from a header, and is kept in PyTensor's disk cache. It runs without the GIL.
"""

import json
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from itertools import batched
from typing import Any, Self

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.errors import TypingError
from numba.extending import intrinsic
from pytensor.compile import Function

from bayescbm.inference.internals import NUMBA_CACHE_PATH, defined, jitted
from bayescbm.numerics.compiling import c_function, entry
from bayescbm.support.files import replacing

_DOUBLES = types.CPointer(types.double)
_TEMPLATE = """
def density(size, point_, gradient_, logp_, buffer_):
    header = carray(buffer_, {header_size}, np.int64)
    arguments = {arguments}
    try:
        logp, gradient = function(*arguments)
        carray(logp_, 1)[0] = logp.item()
        out = carray(gradient_, size)
        for i in range(size):
            if not np.isfinite(gradient[i]):
                return 3
            out[i] = gradient[i]
        return 0 if np.isfinite(logp.item()) else 4
    except Exception:
        return 1
"""


@intrinsic
def _advanced(_typing: object, pointer: types.Type, offset: types.Type) -> tuple:
    """Move a pointer on by some bytes."""

    def generate(
        _context: object, builder: ir.IRBuilder, _signature: object, values: tuple
    ) -> ir.Value:
        return builder.gep(builder.bitcast(values[0], ir.IntType(8).as_pointer()), [values[1]])

    return types.voidptr(pointer, offset), generate


@intrinsic
def _called(_typing: object, address: types.Type, given: types.Type) -> tuple:
    """Call a density by its address, on the data of a point, a gradient, a logp and a buffer."""

    def generate(context: Any, builder: ir.IRBuilder, _: object, values: tuple) -> ir.Value:
        arrays = [
            context.make_array(kind)(context, builder, builder.extract_value(values[1], at))
            for at, kind in enumerate(given)
        ]
        arguments = [arrays[0].nitems, *(x.data for x in arrays)]
        kind = ir.FunctionType(ir.IntType(64), [x.type for x in arguments])
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), arguments)

    return types.int64(types.int64, given), generate


@entry
def _at_each(
    address: int, points: np.ndarray, buffer: np.ndarray, logp: np.ndarray, gradients: np.ndarray
) -> None:
    """Fill in the last two. Returning arrays would turn Ctrl-C into a SystemError."""
    for at in range(len(points)):
        if _called(address, (points[at], gradients[at], logp[at:], buffer)):
            logp[at] = -np.inf
            for axis in range(points.shape[1]):
                gradients[at, axis] = 0.0


class NativeDensity:
    """Wraps a function of (variables..., data...) that gives (logp, flat gradient).

    `inputs` has the dtype and the number of dimensions of each of its arguments.
    """

    def __init__(
        self, function: Callable | None, key: str | None, inputs: list[list], variables: int
    ) -> None:
        self._key, self._inputs, self._variables = key, inputs, variables
        arguments, at = [], 0
        for position, (dtype, ndim) in enumerate(inputs):
            start = f"advanced({'point_' if position < variables else 'buffer_'}, header[{at}])"
            shape = "".join(f"header[{at + 1 + axis}]," for axis in range(ndim))
            arguments.append(f"carray({start}, ({shape}), np.{dtype}{'_' * (dtype == 'bool')})")
            at += 1 + ndim
        self._header_size = at
        source = _TEMPLATE.format(header_size=at, arguments=_as_tuple(arguments))
        # Numba looks the module up by its name when it loads from its cache.
        names = {"np": np, "carray": numba.carray, "advanced": _advanced, "__name__": __name__}
        wrapper = defined(source, names | {"function": function}, key)
        signature = types.int64(types.uint64, _DOUBLES, _DOUBLES, _DOUBLES, types.voidptr)
        self.cfunc = numba.cfunc(signature, cache=bool(key))(wrapper)

    @classmethod
    def of(cls, function: Function, variables: int) -> Self:
        """Compile a PyTensor function, or find its compiled code on disk."""
        inputs = [[x.variable.dtype, x.variable.ndim] for x in function.maker.inputs]
        return cls(*jitted(function), inputs, variables)

    def remember(self, name: str) -> None:
        """Let `recalled` find the compiled code without the graph, which is slow to rewrite."""
        file = NUMBA_CACHE_PATH / f"bayescbm-{name}.json"
        with suppress(OSError), replacing(file, durable=False) as scratch:
            scratch.write_text(json.dumps([self._key, self._inputs, self._variables]))

    @classmethod
    def recalled(cls, name: str) -> Self | None:
        """Load what `remember` named, unless it is gone or damaged."""
        with suppress(OSError, ValueError, TypeError, TypingError):
            key, inputs, variables = json.loads(
                (NUMBA_CACHE_PATH / f"bayescbm-{name}.json").read_text()
            )
            return cls(None, key, inputs, variables) if key else None
        return None

    def pack(self, shapes: Sequence[tuple[int, ...]], data: Sequence[np.ndarray]) -> np.ndarray:
        """Lay out the variables' shapes and the data as the function expects them."""
        header, start = [], 0
        for shape in shapes:
            header += [start, *shape]
            start += 8 * int(np.prod(shape))
        pieces, start = [], 8 * self._header_size
        for values, (dtype, _) in zip(data, self._inputs[self._variables :], strict=True):
            raw = np.asarray(values, dtype=dtype).tobytes()
            header += [start, *np.shape(values)]
            pieces.append(raw + bytes(-len(raw) % 8))
            start += len(pieces[-1])
        packed = b"".join([np.array(header, dtype=np.int64).tobytes(), *pieces])
        return np.frombuffer(packed, dtype=np.int64).copy()

    def __call__(self, point: np.ndarray, buffer: np.ndarray) -> tuple[float, np.ndarray]:
        """Evaluate from Python. A point outside the model gives minus infinity."""
        logp, gradients = self.at_each(np.asarray(point)[None], buffer)
        return float(logp[0]), gradients[0]

    def at_each(self, points: np.ndarray, buffer: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Do the same for each row of points."""
        points = np.require(points, float, ["C", "W"])
        found = np.empty(len(points)), np.empty(points.shape)
        _at_each(self.cfunc.address, points, buffer, *found)
        return found


def _as_tuple(items: list[str]) -> str:
    """Write a tuple in short pieces, because Numba cannot read Python's code for a long one."""
    return " + ".join(f"({', '.join(piece)},)" for piece in batched(items, 20))


@cache
def copy_point() -> Any:
    """Give the C function with which nutpie stores a draw unchanged."""
    signature = types.int64(types.uint64, types.uint64, _DOUBLES, _DOUBLES, types.voidptr)
    return c_function(signature, _copy_point)


def _copy_point(size: int, _stored: int, point: np.ndarray, out: np.ndarray, _buffer: int) -> int:
    for i in range(size):
        out[i] = point[i]
    return 0
