"""A SIMD value for numba kernels. All target-specific code is in this file.

Sixteen lanes use AVX-512, eight use AVX2, and four use generic LLVM instructions alone, which every target lowers.
Vectors take + - * / with each other and with scalars. Memory is reached through raw pointers, so that helpers
carry no reference counts; nothing checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

Floats = Any
Pointer = Any
PORTABLE_LANES = 4

_INT = ir.IntType(32)


class Vector(types.Type):
    """`lanes` float32 or int32 values that stay in one register."""

    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"{dtype}x{lanes}")

    @property
    def llvm(self) -> Any:
        return ir.VectorType(ir.FloatType() if self.dtype == types.float32 else _INT, self.lanes)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


def _call(builder: Any, name: str, *arguments: Any, returns: Any = None) -> Any:
    signature = ir.FunctionType(returns or arguments[0].type, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _generic(builder: Any, name: str, *arguments: Any, returns: Any = None) -> Any:
    return _call(builder, f"llvm.{name}.v{arguments[0].type.count}f32", *arguments, returns=returns)


def _shuffle(builder: Any, first: Any, second: Any, picks: Any) -> Any:
    picks = list(picks)
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT, len(picks)), picks))


def _widen(context: Any, builder: Any, value: Any, kind: Any, vector: Vector) -> Any:
    if isinstance(kind, Vector):
        return value
    scalar = context.cast(builder, value, kind, vector.dtype)
    single = builder.insert_element(ir.Constant(vector.llvm, None), scalar, _INT(0))
    return _shuffle(builder, single, single, [0] * vector.lanes)


def _lanewise(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Lower an operation whose scalar operands stand for all lanes."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_widen(context, builder, value, kind, signature.return_type) for value, kind in pairs))

    return lower


def _signature(*kinds: Any) -> Any:
    vectors = {kind for kind in kinds if isinstance(kind, Vector)}
    if len(vectors) == 1 and all(isinstance(kind, Vector | types.Number) for kind in kinds):
        return vectors.pop()(*kinds)
    return None


def _define_operator(function: Any, on_floats: str, on_ints: str) -> None:
    @infer_global(function)
    class Template(AbstractTemplate):
        def generic(self, kinds: Any, keywords: Any) -> Any:
            return _signature(*kinds)

    def emit(builder: Any, left: Any, right: Any) -> Any:
        return getattr(builder, on_ints if left.type.element == _INT else on_floats)(left, right)

    for operands in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(function, *operands)(_lanewise(emit))


_define_operator(operator.add, "fadd", "add")
_define_operator(operator.sub, "fsub", "sub")
_define_operator(operator.mul, "fmul", "mul")
_define_operator(operator.truediv, "fdiv", "sdiv")


@intrinsic
def fma(_: Any, x: Any, y: Any, z: Any) -> Any:
    """x * y + z, fused where the processor can."""
    return _signature(x, y, z), _lanewise(lambda builder, *values: _generic(builder, "fmuladd", *values))


@intrinsic
def minimum(_: Any, x: Any, y: Any) -> Any:
    """The lesser of two floats; y where x is NaN."""
    return _signature(x, y), _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))


@intrinsic
def maximum(_: Any, x: Any, y: Any) -> Any:
    """The greater of two floats; y where x is NaN."""
    return _signature(x, y), _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


@intrinsic
def where_positive(_: Any, test: Any, x: Any, y: Any) -> Any:
    """x in the lanes where `test` is above zero, and y in the others."""

    def emit(builder: Any, value: Any, a: Any, b: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", value, ir.Constant(value.type, None)), a, b)

    return _signature(test, x, y), _lanewise(emit)


@intrinsic
def sqrt(_: Any, x: Any) -> Any:
    return _signature(x), _lanewise(lambda builder, value: _generic(builder, "sqrt", value))


@intrinsic
def splat(_: Any, like: Any, value: Any) -> Any:
    """`value` in every lane of a vector of the type of `like`."""
    return like(like, value), _lanewise(lambda builder, _, widened: widened)


@intrinsic
def greatest(_: Any, x: Any) -> Any:
    """The largest lane."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = values[0]
        for shift in (8, 4, 2, 1):
            if shift < x.lanes:
                other = _shuffle(builder, value, value, (lane ^ shift for lane in range(x.lanes)))
                value = builder.select(builder.fcmp_ordered(">", value, other), value, other)
        return builder.extract_element(value, _INT(0))

    return types.float32(x), lower


@intrinsic
def whole(_: Any, x: Any) -> Any:
    """The integer part of floats that are not negative."""
    ints = Vector(types.int32, x.lanes)
    return ints(x), lambda context, builder, signature, values: builder.fptosi(values[0], ints.llvm)


@intrinsic
def fraction(_: Any, x: Any) -> Any:
    """What `whole` leaves over."""

    def emit(builder: Any, value: Any) -> Any:
        if x.lanes == 16:
            towards_zero, all_lanes, current_rounding = _INT(11), ir.IntType(16)(-1), _INT(4)
            return _call(
                builder, "llvm.x86.avx512.mask.reduce.ps.512", value, towards_zero, value, all_lanes, current_rounding
            )
        return builder.fsub(value, builder.sitofp(builder.fptosi(value, ir.VectorType(_INT, x.lanes)), x.llvm))

    return x(x), _lanewise(emit)


@intrinsic
def from_tuple(_: Any, numbers: Any) -> Any:
    floats = Vector(types.float32, len(numbers))

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = ir.Constant(floats.llvm, None)
        for lane, number in enumerate(cgutils.unpack_tuple(builder, values[0])):
            result = builder.insert_element(result, number, _INT(lane))
        return result

    return floats(numbers), lower


@intrinsic
def width(_: Any, x: Any) -> Any:
    """The number of lanes, a constant."""
    return types.int64(x), lambda context, builder, signature, values: ir.IntType(64)(x.lanes)


@intrinsic
def pointer(_: Any, array: Any) -> Any:
    """The first element of a contiguous array, which the caller keeps alive."""
    if array.layout != "C":
        return None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    return types.CPointer(array.dtype)(array), lower


@intrinsic
def advance(_: Any, address: Any, count: Any) -> Any:
    return address(address, types.int64), lambda context, builder, signature, values: builder.gep(values[0], values[1:])


def _load(builder: Any, address: Any, at: Any, kind: Any) -> Any:
    return builder.load(builder.bitcast(builder.gep(address, [at]), kind.as_pointer()), align=4)


@intrinsic
def load(_: Any, like: Any, address: Any, at: Any) -> Any:
    """As many values from `address[at]` on as `like` has lanes."""
    loaded = Vector(address.dtype, like.lanes)
    return loaded(like, address, types.int64), lambda c, builder, s, v: _load(builder, v[1], v[2], loaded.llvm)


@intrinsic
def store(_: Any, address: Any, at: Any, x: Any) -> Any:
    if address.dtype != x.dtype:
        return None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], builder.bitcast(builder.gep(values[0], [values[1]]), x.llvm.as_pointer()), align=4)
        return context.get_dummy_value()

    return types.void(address, types.int64, x), lower


@intrinsic
def prefetch(_: Any, address: Any, at: Any) -> Any:
    """Start to bring `address[at]` into the second cache. Any address will do."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        byte = builder.bitcast(builder.gep(values[0], values[1:]), cgutils.voidptr_t)
        for_reading, second_level, as_data = _INT(0), _INT(2), _INT(1)
        _call(builder, "llvm.prefetch.p0", byte, for_reading, second_level, as_data, returns=ir.VoidType())
        return context.get_dummy_value()

    return types.void(address, types.int64), lower


@intrinsic
def gather_pairs(_: Any, address: Any, index: Any) -> Any:
    """(address[index], address[index + 1]). One load a lane fetches both, which beats a hardware gather."""
    floats = Vector(types.float32, index.lanes)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pair = ir.VectorType(ir.FloatType(), 2)
        lanes = (builder.extract_element(values[1], _INT(lane)) for lane in range(index.lanes))
        parts = [_load(builder, values[0], at, pair) for at in lanes]
        while len(parts) > 2:
            halves = zip(parts[::2], parts[1::2], strict=True)
            parts = [_shuffle(builder, low, high, range(2 * low.type.count)) for low, high in halves]
        results = [_shuffle(builder, parts[0], parts[1], range(start, 2 * index.lanes, 2)) for start in (0, 1)]
        return context.make_tuple(builder, signature.return_type, results)

    return types.UniTuple(floats, 2)(address, index), lower


@intrinsic
def pick(_: Any, low: Any, high: Any, index: Any) -> Any:
    """The lanes at `index` of `low` followed by `high`: a table look-up that never leaves the registers."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first, second, at = values
        if low.lanes == 16:
            return _call(builder, "llvm.x86.avx512.vpermi2var.ps.512", first, at, second)
        if low.lanes == 8:
            in_second = builder.bitcast(builder.shl(at, ir.Constant(at.type, [28] * 8)), first.type)
            permuted = [_call(builder, "llvm.x86.avx2.permps", half, at) for half in (first, second)]
            return _call(builder, "llvm.x86.avx.blendv.ps.256", *permuted, in_second)
        both, result = _shuffle(builder, first, second, range(2 * low.lanes)), first
        for lane in range(low.lanes):
            source = builder.and_(builder.extract_element(at, _INT(lane)), _INT(2 * low.lanes - 1))
            result = builder.insert_element(result, builder.extract_element(both, source), _INT(lane))
        return result

    return low(low, high, index), lower


@intrinsic
def transpose_tile(_: Any, source: Any, source_stride: Any, target: Any, target_stride: Any) -> Any:
    """Transpose 16 x 16 floats in registers, so that every cache line is read and written whole."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        line, steps = ir.VectorType(ir.FloatType(), 16), [ir.IntType(64)(number) for number in range(16)]
        rows = [_load(builder, values[0], builder.mul(values[1], step), line) for step in steps]
        zips = [[half + lane // 2 + 16 * (lane % 2) for lane in range(16)] for half in (0, 8)]
        for _ in range(4):
            rows = [_shuffle(builder, rows[row], rows[row + 8], picks) for row in range(8) for picks in zips]
        for row, step in zip(rows, steps, strict=True):
            address = builder.gep(values[2], [builder.mul(values[3], step)])
            builder.store(row, builder.bitcast(address, line.as_pointer()), align=4)
        return context.get_dummy_value()

    return types.void(source, types.int64, target, types.int64), lower
