"""Numbers that carry their own gradient through Numba code (forward-mode differentiation).

The likelihoods here are filters inside adaptive integrals, which PyTensor's loops make slow to
compile and to run. With these, one function serves plain numbers for forecasts, and gives the
gradient for the sampler at the cost of a few vector instructions.
"""

import math
import operator
from collections.abc import Callable, Sequence

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, imputils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context, Signature, templates
from numba.extending import intrinsic, lower_builtin, lower_cast, models, overload, register_model

from bayescbm.numerics import special
from bayescbm.numerics.compiling import OPTIONS, inlined
from bayescbm.numerics.special import LOG_ROOT_TAU

type Number = float  # or a dual: Numba compiles a function anew for each
type Kind = types.Type
type Builder = ir.IRBuilder
type Value = ir.Value
type Values = Sequence[Value]

MOST_PARAMETERS = 16  # of a process; LLVM is quick only with a power of 2
_REAL, _INDEX = ir.DoubleType(), ir.IntType(32)


class Dual(types.Type):
    """The Numba type of a value with its slope along each of `width` parameters."""

    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"Dual{width}")

    def unify(self, _context: Context, other: Kind) -> "Dual | None":
        return self if isinstance(other, types.Number) else None


_WIDE, _NARROW = Dual(MOST_PARAMETERS), Dual(MOST_PARAMETERS // 2)


def _pair(width: int) -> ir.Type:
    return ir.LiteralStructType([_REAL, ir.VectorType(_REAL, width)])


@register_model(Dual)
class _Storage(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: Dual) -> None:
        super().__init__(manager, kind, _pair(kind.width))


def _split(
    context: BaseContext, builder: Builder, number: Value, kind: Kind
) -> tuple[Value, Value]:
    if isinstance(kind, Dual):
        return builder.extract_value(number, 0), builder.extract_value(number, 1)
    return context.cast(builder, number, kind, types.double), None


def _joined(builder: Builder, kind: Dual, value: Value, *terms: tuple[Value, Value]) -> Value:
    """Make a dual whose slopes are a sum of (factor, slopes), leaving out those of constants."""
    total, zeros = None, ir.VectorType(_INDEX, kind.width)(None)
    for factor, slopes in terms:
        if slopes is not None:
            first = builder.insert_element(slopes.type(None), factor, _INDEX(0))
            # Not fused: fresh and cached code would fuse differently, and a seed not repeat.
            term = builder.fmul(builder.shuffle_vector(first, first, zeros), slopes)
            total = term if total is None else builder.fadd(total, term)
    pair = builder.insert_value(_pair(kind.width)(None), value, 0)
    return pair if total is None else builder.insert_value(pair, total, 1)


def _seeded(context: BaseContext, builder: Builder, kind: Kind, values: Values) -> Value:
    """Make a tuple of this kind, in which each dual has a slope of 1 along itself."""
    if isinstance(member := kind.dtype, Dual):
        axes = np.eye(member.width).tolist()
        slopes = [ir.VectorType(_REAL, member.width)(axis) for axis in axes]
        values = [_joined(builder, member, x, (_REAL(1), slopes[i])) for i, x in enumerate(values)]
    return context.make_tuple(builder, kind, values)


def _retyped(kind: Kind, new: Kind) -> Kind:
    if isinstance(kind, types.BaseTuple):
        fields = kind.instance_class if isinstance(kind, types.BaseNamedTuple) else None
        return types.BaseTuple.from_types([_retyped(member, new) for member in kind], fields)
    return new if isinstance(kind, Dual) else kind


def _mapped(
    context: BaseContext,
    builder: Builder,
    kind: Kind,
    item: Value,
    new: Kind,
    change: Callable[..., Value],
) -> Value:
    """Change every dual in nested tuples into a number of a new type."""
    if isinstance(kind, types.BaseTuple):
        members = zip(kind, cgutils.unpack_tuple(builder, item), strict=True)
        values = [_mapped(context, builder, *member, new, change) for member in members]
        return context.make_tuple(builder, _retyped(kind, new), values)
    return change(*_split(context, builder, item, kind)) if isinstance(kind, Dual) else item


def _quotient(builder: Builder, x: Value, y: Value) -> tuple[Value, Value, Value]:
    value, inverse = builder.fdiv(x, y), builder.fdiv(_REAL(1), y)
    return value, inverse, builder.fneg(builder.fmul(value, inverse))


def _arithmetic(
    operators: tuple[Callable, ...], rule: Callable[..., tuple[Value, Value, Value]]
) -> None:
    """Teach Numba an operator, from its value and its slope along each operand."""

    class Typing(templates.AbstractTemplate):
        def generic(self, kinds: tuple[Kind, ...], _keywords: dict) -> Signature | None:
            duals = {kind for kind in kinds if not isinstance(kind, types.Number)}
            return duals.pop()(*kinds) if duals in ({_WIDE}, {_NARROW}) else None

    def lowered(context: BaseContext, builder: Builder, call: Signature, values: Values) -> Value:
        (x, dx), (y, dy) = (
            _split(context, builder, *pair) for pair in zip(values, call.args, strict=True)
        )
        value, along_x, along_y = rule(builder, x, y)
        return _joined(builder, call.return_type, value, (along_x, dx), (along_y, dy))

    for function in operators:
        templates.infer_global(function)(Typing)
        for kinds in ((Dual, Dual), (Dual, types.Number), (types.Number, Dual)):
            lower_builtin(function, *kinds)(lowered)


_arithmetic((operator.add, operator.iadd), lambda b, x, y: (b.fadd(x, y), _REAL(1), _REAL(1)))
_arithmetic((operator.sub, operator.isub), lambda b, x, y: (b.fsub(x, y), _REAL(1), _REAL(-1)))
_arithmetic((operator.mul, operator.imul), lambda b, x, y: (b.fmul(x, y), y, x))
_arithmetic((operator.truediv, operator.itruediv), _quotient)


@lower_cast(types.Number, Dual)
def _constant(context: BaseContext, builder: Builder, kind: Kind, to: Dual, number: Value) -> Value:
    return _joined(builder, to, _split(context, builder, number, kind)[0])


@intrinsic
def primal(_typing: Context, item: Kind) -> tuple:
    """Drop the slopes of a number, or of every number in nested tuples."""

    def generate(context: BaseContext, builder: Builder, _: Signature, values: Values) -> Value:
        result = _mapped(context, builder, item, values[0], types.double, lambda value, _: value)
        return imputils.impl_ret_borrowed(context, builder, _retyped(item, types.double), result)

    return _retyped(item, types.double)(item), generate


@intrinsic
def chain_rule(_typing: Context, value: Kind, slope: Kind, x: Kind) -> tuple:
    """Give a function's value at `x`, with its slope there passed on if `x` carries any."""

    def generate(context: BaseContext, builder: Builder, _: Signature, values: Values) -> Value:
        slopes = _split(context, builder, values[2], x)[1]
        return values[0] if slopes is None else _joined(builder, x, values[0], (values[1], slopes))

    return (x if isinstance(x, Dual) else types.double)(types.double, types.double, x), generate


@intrinsic
def named(_typing: Context, fields: Kind, values: Kind, sloped: Kind) -> tuple:
    """Read a vector as a named tuple: of duals, one for each parameter, unless `sloped` is None."""
    size = len(fields.instance_class._fields)
    member = types.double if sloped == types.none else _WIDE
    kind = types.NamedUniTuple(member, size, fields.instance_class)

    def generate(context: BaseContext, builder: Builder, _: Signature, given: Values) -> Value:
        array = context.make_array(values)(context, builder, given[1])
        cells = ([context.get_constant(types.intp, index)] for index in range(size))
        places = [cgutils.get_item_pointer(context, builder, values, array, at) for at in cells]
        return _seeded(context, builder, kind, [builder.load(place) for place in places])

    return kind(fields, values, sloped), generate


@intrinsic
def narrowed(_typing: Context, inputs: Kind) -> tuple:
    """Take slopes along a few numbers, half as many, to make a long loop over them quicker."""

    def generate(context: BaseContext, builder: Builder, _: Signature, values: Values) -> Value:
        members = cgutils.unpack_tuple(builder, values[0])
        bare = [_split(context, builder, member, inputs.dtype)[0] for member in members]
        return _seeded(context, builder, _retyped(inputs, _NARROW), bare)

    return _retyped(inputs, _NARROW)(inputs), generate


@intrinsic
def widened(_typing: Context, results: Kind, inputs: Kind) -> tuple:
    """Carry what was computed from ``narrowed(inputs)`` back to the slopes of the inputs."""

    def generate(context: BaseContext, builder: Builder, _: Signature, values: Values) -> Value:
        members = cgutils.unpack_tuple(builder, values[1])
        wide = [_split(context, builder, member, inputs.dtype)[1] for member in members]

        def carried(value: Value, slopes: Value) -> Value:
            factors = [builder.extract_element(slopes, _INDEX(i)) for i in range(len(wide))]
            return _joined(builder, _WIDE, value, *zip(factors, wide, strict=True))

        return _mapped(context, builder, results, values[0], _WIDE, carried)

    return _retyped(results, _WIDE)(results, inputs), generate


@intrinsic
def derivative(_typing: Context, x: Kind, index: Kind) -> tuple:
    """Give a dual's slope along one parameter."""

    def generate(_context: BaseContext, builder: Builder, _: Signature, values: Values) -> Value:
        return builder.extract_element(builder.extract_value(values[0], 1), values[1])

    return types.double(x, types.intp), generate


def _differentiable(function: Callable, slope: Callable[[float, float], float]) -> None:
    """Extend a function to duals, given its slope in terms of its argument and its value."""
    compiled = inlined(slope)

    def sloped(x: Number) -> Number:
        value = function(primal(x))
        return chain_rule(value, compiled(primal(x), value), x)

    overload(function, jit_options=OPTIONS | {"forceinline": True}, strict=False)(
        lambda x: sloped if isinstance(x, Dual) else None
    )


_differentiable(operator.neg, lambda x, y: -1.0)
_differentiable(abs, lambda x, y: 1.0 if x >= 0 else -1.0)
_differentiable(math.exp, lambda x, y: y)
_differentiable(math.expm1, lambda x, y: y + 1)
_differentiable(math.log, lambda x, y: 1 / x)
_differentiable(math.log1p, lambda x, y: 1 / (1 + x))
_differentiable(math.sqrt, lambda x, y: 0.5 / y if y > 0 else 0.0)
_differentiable(math.erfc, lambda x, y: -2 / math.sqrt(math.pi) * math.exp(-x * x))
_differentiable(math.lgamma, lambda x, y: special.psi(x))
_differentiable(special.log_ndtr, lambda x, y: 1 / special.mills(-x))
_differentiable(special.ndtri_exp, lambda x, y: special.mills(-y))


@inlined
def log_mills(z: Number) -> Number:
    """Give the log of the standard normal's upper tail over its density."""
    x = primal(z)
    value = math.log(special.mills(x)) if x > -30 else 0.5 * x * x + LOG_ROOT_TAU
    return chain_rule(value, x - math.exp(-value) if x < 1e3 else -1 / x, z)


@inlined
def relative_rise(x: Number) -> Number:
    """Give ``expm1(x) / x``, which is 1 at 0."""
    at = primal(x)
    if abs(at) < 1e-4:
        return chain_rule(1 + at / 2 + at * at / 6, 0.5 + at / 3, x)
    rise = math.expm1(at)
    return chain_rule(rise / at, (rise + 1 - rise / at) / at, x)


@inlined
def at_least(x: Number, floor: Number) -> Number:
    """Give the larger of two numbers."""
    return x if primal(x) > primal(floor) else floor
