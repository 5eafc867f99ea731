"""Vectors of numbers for Numba code, so that a filter runs for several cases at once.

A filter waits on its last step, and so leaves most of a processor idle. With these it does `WIDTH`
cases in about the time of one. A plain number stands for a vector of its copies.
"""

import operator
from collections.abc import Callable

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context, Signature, templates
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model

from bayescbm.models.degradation.kernels.dual import Builder, Kind, Value, Values

type Vector = float  # to a type checker

WIDTH = 8
_INDEX = ir.IntType(32)
_REALS = ir.VectorType(ir.DoubleType(), WIDTH)


class _Type(types.Type):
    def unify(self, _context: Context, other: Kind) -> "_Type | None":
        return self if isinstance(other, types.Number) else None


_VECTOR = _Type("Vector")


@register_model(_Type)
class _Storage(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: _Type) -> None:
        super().__init__(manager, kind, _REALS)


@lower_cast(types.Number, _Type)
def _spread(context: BaseContext, builder: Builder, kind: Kind, _to: Kind, item: Value) -> Value:
    if kind == _VECTOR:
        return item
    first = builder.insert_element(
        _REALS(None), context.cast(builder, item, kind, types.double), _INDEX(0)
    )
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, WIDTH)(None))


def _elementwise(rule: Callable[..., Value]) -> Callable[..., Value]:
    def lowered(context: BaseContext, builder: Builder, call: Signature, values: Values) -> Value:
        pairs = zip(call.args, values, strict=True)
        return rule(builder, *(_spread(context, builder, kind, _VECTOR, x) for kind, x in pairs))

    return lowered


def _arithmetic(operators: tuple[Callable, ...], rule: Callable[..., Value]) -> None:
    class Typing(templates.AbstractTemplate):
        def generic(self, kinds: tuple[Kind, ...], _keywords: dict) -> Signature | None:
            others = {kind for kind in kinds if not isinstance(kind, types.Number)}
            return _VECTOR(*kinds) if others == {_VECTOR} else None

    for function in operators:
        templates.infer_global(function)(Typing)
        for kinds in ((_Type, _Type), (_Type, types.Number), (types.Number, _Type)):
            lower_builtin(function, *kinds)(_elementwise(rule))


_arithmetic((operator.add, operator.iadd), ir.IRBuilder.fadd)
_arithmetic((operator.sub, operator.isub), ir.IRBuilder.fsub)
_arithmetic((operator.mul, operator.imul), ir.IRBuilder.fmul)
_arithmetic((operator.truediv, operator.itruediv), ir.IRBuilder.fdiv)


def _of_llvm(name: str) -> Callable[[Vector], Vector]:
    def called(builder: Builder, x: Value) -> Value:
        kind, full = ir.FunctionType(_REALS, [_REALS]), f"llvm.{name}.v{WIDTH}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, full), [x])

    return intrinsic(lambda _typing, x: (_VECTOR(x), _elementwise(called)))


log, sqrt = _of_llvm("log"), _of_llvm("sqrt")


@intrinsic
def if_below(_typing: Context, x: Kind, bound: Kind, then: Kind, otherwise: Kind) -> tuple:
    """Choose, in each element, by whether `x` is below the bound."""

    def chosen(builder: Builder, *values: Value) -> Value:
        return builder.select(builder.fcmp_ordered("<", *values[:2]), *values[2:])

    return _VECTOR(x, bound, then, otherwise), _elementwise(chosen)


@intrinsic
def element(_typing: Context, x: Kind, index: Kind) -> tuple:
    """Give one element."""

    def generate(_context: BaseContext, builder: Builder, _: Signature, values: Values) -> Value:
        return builder.extract_element(*values)

    return types.double(_VECTOR, types.intp), generate


def _place(context: BaseContext, builder: Builder, kind: Kind, array: Value, at: Value) -> Value:
    data = context.make_array(kind)(context, builder, array).data
    return builder.gep(builder.bitcast(data, _REALS.as_pointer()), [at])


@intrinsic
def load(_typing: Context, array: Kind, at: Kind) -> tuple:
    """Read the vector at a place in a contiguous array, counted in whole vectors."""

    def generate(context: BaseContext, builder: Builder, _: Signature, values: Values) -> Value:
        return builder.load(_place(context, builder, array, *values), align=8)

    return _VECTOR(array, types.intp), generate


@intrinsic
def store(_typing: Context, array: Kind, at: Kind, x: Kind) -> tuple:
    """Write what `load` reads."""

    def generate(context: BaseContext, builder: Builder, _: Signature, values: Values) -> Value:
        builder.store(values[2], _place(context, builder, array, *values[:2]), align=8)
        return context.get_dummy_value()

    return types.void(array, types.intp, _VECTOR), generate
