"""A 64-byte vector type for Numba. LLVM maps it onto whatever registers the processor has.

The compiler's own vectoriser gives up on loops over many arrays, which might overlap. With this
type a loop is `for i in range(0, row.size, lanes(row))`. Loads fill the lanes that fall outside
the row and stores skip them, so there is no remainder loop and no access out of bounds. Only the
hottest loops give up that safety, with `unchecked`.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

_INT = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.lanes = dtype, 512 // dtype.bitwidth
        super().__init__(name=f"Vector({dtype})")


def _llvm(vector: Vector, times: int = 1) -> Any:
    element = ir.FloatType() if vector.dtype.bitwidth == 32 else ir.DoubleType()
    return ir.VectorType(element, times * vector.lanes)


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, _llvm(vector))


def _indices(values: Any) -> Any:
    return ir.Constant(ir.VectorType(_INT, len(values)), list(values))


def _repeat(builder: Any, scalar: Any, count: int) -> Any:
    single = builder.insert_element(ir.VectorType(scalar.type, 1)(ir.Undefined), scalar, _INT(0))
    return builder.shuffle_vector(single, single, _indices([0] * count))


def _widen(context: Any, builder: Any, value: Any, kind: Any, vector: Vector) -> Any:
    if isinstance(kind, Vector):
        return value
    return _repeat(builder, context.cast(builder, value, kind, vector.dtype), vector.lanes)


def _call(builder: Any, name: str, result: Any, shape: Any, *arguments: Any) -> Any:
    """Call the LLVM intrinsic whose name has `shape` at the braces."""
    bits = 32 if shape.element == ir.FloatType() else 64
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    name = "llvm." + name.format(f"v{shape.count}f{bits}")
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _access(
    context: Any, builder: Any, signature: Any, arguments: Any, shape: Any, value: Any, write: bool
) -> Any:
    """Store `value` at row[start], or load from there with `value` in the lanes outside."""
    start = context.cast(builder, arguments[1], signature.args[1], types.intp)
    if isinstance(signature.args[0], types.CPointer):
        pointer = builder.bitcast(builder.gep(arguments[0], [start]), shape.as_pointer())
        if not write:
            return builder.load(pointer, align=4, typ=shape)
        builder.store(value, pointer, align=4)
        return context.get_dummy_value()
    row = context.make_array(signature.args[0])(context, builder, arguments[0])
    size = builder.extract_value(row.shape, 0)
    pointer = builder.bitcast(builder.gep(row.data, [start]), shape.as_pointer())
    inside = builder.and_(
        builder.icmp_signed(">=", start, start.type(0)),
        builder.icmp_signed("<=", start, builder.sub(size, size.type(shape.count))),
    )
    result = cgutils.alloca_once(builder, shape)
    with builder.if_else(inside, likely=True) as (whole, part):
        with whole:
            if write:
                builder.store(value, pointer, align=4)
            else:
                builder.store(builder.load(pointer, align=4, typ=shape), result)
        with part:
            first, end = (
                _repeat(builder, builder.trunc(v, _INT), shape.count) for v in (start, size)
            )
            mask = builder.icmp_unsigned("<", builder.add(first, _indices(range(shape.count))), end)
            if write:
                _call(
                    builder,
                    "masked.store.{}.p0",
                    ir.VoidType(),
                    shape,
                    value,
                    pointer,
                    _INT(4),
                    mask,
                )
            else:
                some = _call(
                    builder, "masked.load.{}.p0", shape, shape, pointer, _INT(4), mask, value
                )
                builder.store(some, result)
    return context.get_dummy_value() if write else builder.load(result)


def _row_vector(row: Any) -> Vector:
    if isinstance(row, types.CPointer):
        return Vector(row.dtype)
    if not (isinstance(row, types.Array) and row.ndim == 1 and row.layout == "C"):
        raise TypeError(f"a row must be one contiguous axis, got {row}")
    return Vector(row.dtype)


@intrinsic
def unchecked(_: Any, rows: Any) -> Any:
    """Mark a tuple of rows whose vectors lie wholly inside, so that loads test nothing."""
    pointers = types.UniTuple(types.CPointer(_row_vector(rows[0]).dtype), len(rows))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(rows, cgutils.unpack_tuple(builder, arguments[0]), strict=True)
        starts = [context.make_array(kind)(context, builder, row).data for kind, row in pairs]
        return context.make_tuple(builder, pointers, starts)

    return pointers(rows), generate


@intrinsic
def lanes(_: Any, row: Any) -> Any:
    """Count how many of a row's values fill a vector."""
    count = _row_vector(row).lanes
    return types.intp(row), lambda context, *_: context.get_constant(types.intp, count)


@intrinsic
def zeros(_: Any, row: Any) -> Any:
    """Return a vector of zeros with a row's dtype."""
    vector = _row_vector(row)
    return vector(row), lambda *_: _llvm(vector)(None)


@intrinsic
def counting(_: Any, row: Any) -> Any:
    """Return the vector 0, 1, 2, ... with a row's dtype."""
    vector = _row_vector(row)
    return vector(row), lambda *_: _llvm(vector)([float(lane) for lane in range(vector.lanes)])


@intrinsic
def load(_: Any, row: Any, start: Any) -> Any:
    """Load the vector at row[start], with zeros outside the row."""
    vector = _row_vector(row)
    shape = _llvm(vector)
    return vector(row, start), partial(_access, shape=shape, value=shape(None), write=False)


@intrinsic
def store(_: Any, row: Any, start: Any, value: Any) -> Any:
    vector = _row_vector(row)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _access(context, builder, signature, arguments, _llvm(vector), arguments[2], True)

    return types.none(row, start, vector), generate


@intrinsic
def prefetch(_: Any, row: Any, start: Any) -> Any:
    """Ask for row[start] ahead of time. It is only a hint, so it may lie past the end."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = arguments[0]
        if not isinstance(row, types.CPointer):
            data = context.make_array(row)(context, builder, data).data
        pointer = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, _INT, _INT, _INT])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [pointer, _INT(0), _INT(2), _INT(1)])
        return context.get_dummy_value()

    return types.none(row, types.intp), generate


@intrinsic
def load_complex(_: Any, row: Any, start: Any) -> Any:
    """Load real and imaginary parts from an interleaved row. `start` counts real values."""
    vector = _row_vector(row)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        shape = _llvm(vector, 2)
        both = _access(context, builder, signature, arguments, shape, shape(None), False)
        picks = (_indices(range(part, shape.count, 2)) for part in (0, 1))
        parts = [builder.shuffle_vector(both, both, pick) for pick in picks]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(vector, 2)(row, start), generate


@intrinsic
def store_complex(_: Any, row: Any, start: Any, real: Any, imaginary: Any) -> Any:
    vector = _row_vector(row)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        order = [lane + part * vector.lanes for lane in range(vector.lanes) for part in (0, 1)]
        both = builder.shuffle_vector(*arguments[2:], _indices(order))
        return _access(context, builder, signature, arguments, both.type, both, True)

    return types.none(row, start, vector, vector), generate


@intrinsic
def reverse(_: Any, v: Any) -> Any:
    order = _indices(range(v.lanes - 1, -1, -1))
    return v(v), lambda _, builder, __, a: builder.shuffle_vector(a[0], a[0], order)


@intrinsic
def shift_in(_: Any, before: Any, v: Any) -> Any:
    """Move v up by one lane, with the last lane of `before` first."""
    order = _indices(range(v.lanes - 1, 2 * v.lanes - 1))
    return v(v, v), lambda _, builder, __, a: builder.shuffle_vector(*a, order)


@intrinsic
def sqrt(_: Any, v: Any) -> Any:
    return v(v), lambda _, builder, __, a: _call(builder, "sqrt.{}", a[0].type, a[0].type, a[0])


@intrinsic
def add_up(_: Any, v: Any) -> Any:
    """Return the sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = arguments[0]
        while half := value.type.count // 2:
            picks = (_indices(range(start, start + half)) for start in (0, half))
            value = builder.fadd(*(builder.shuffle_vector(value, value, pick) for pick in picks))
        return builder.extract_element(value, _INT(0))

    return v.dtype(v), generate


def _lanewise(operation: Callable, *kinds: Any) -> Any:
    """Define an intrinsic in which scalars are spread over the lanes."""
    vector = next(kind for kind in kinds if isinstance(kind, Vector))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        return operation(builder, *(_widen(context, builder, *pair, vector) for pair in pairs))

    return vector(*kinds), generate


@intrinsic
def if_at_most(_: Any, u: Any, v: Any, then: Any, otherwise: Any) -> Any:
    """Select `then` where u ≤ v, and `otherwise` elsewhere, which includes NaN."""

    def choose(builder: Any, u: Any, v: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<=", u, v), then, otherwise)

    return _lanewise(choose, u, v, then, otherwise)


def _define(symbol: Callable, instruction: str) -> None:
    def result(u: Any, v: Any) -> Vector | None:
        return next((kind for kind in (u, v) if isinstance(kind, Vector)), None)

    def operation(builder: Any, u: Any, v: Any) -> Any:
        return getattr(builder, instruction)(u, v, flags=["contract"])

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _lanewise(operation, *signature.args)[1](context, builder, signature, arguments)

    type_callable(symbol)(lambda _: result)
    for kinds in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(symbol, *kinds)(generate)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
