"""Vectors of float64 for kernels, which LLVM turns into each machine's own instructions.

Left to itself, Numba vectorises neither a running minimum nor a test for NaN. Memory is reached
by address, so that one compilation serves any number and type of layers. A `strip` is eight
vectors side by side, which keeps the processor busy along a chain of sums.
"""

import operator
from collections.abc import Callable

from llvmlite import binding, ir
from numba import types
from numba.core.cgutils import get_or_insert_function, raw_memcpy, unpack_tuple
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8 if "+avx512f" in binding.get_host_cpu_features().flatten() else 4
STRIP = 8 * LANES
_INT, _SINGLE, _DOUBLE = ir.IntType(32), ir.FloatType(), ir.DoubleType()


class Vector(types.Type):
    """Numba's type for some lanes of float64."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(name=f"vector{lanes}")


@register_model(Vector)
def _model(manager: object, kind: Vector) -> models.PrimitiveModel:
    return models.PrimitiveModel(manager, kind, ir.VectorType(_DOUBLE, kind.lanes))


vector, strip = Vector(LANES), Vector(STRIP)


def _operation(result: types.Type | None, *arguments: types.Type | None) -> Callable:
    """Make a function of a builder and LLVM values callable from kernels.

    None stands for a vector or a strip, whichever is passed.
    """

    def define(build: Callable) -> Callable:
        def typed(*given: types.Type) -> tuple:
            width = next((kind for kind in given if isinstance(kind, Vector)), vector)
            returned, *taken = (width if kind is None else kind for kind in (result, *arguments))
            return returned(*taken), lambda _context, builder, _, values: build(builder, *values)

        by_count: dict[int, Callable] = {
            1: lambda _, a: typed(a),
            2: lambda _, a, b: typed(a, b),
            3: lambda _, a, b, c: typed(a, b, c),
            4: lambda _, a, b, c, d: typed(a, b, c, d),
        }
        return intrinsic(by_count[len(arguments)])

    return define


def _call(
    builder: ir.IRBuilder, name: str, result: ir.Type, *values: ir.Value, **options: object
) -> ir.Value:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(get_or_insert_function(builder.module, kind, name), values, **options)


def _at(
    builder: ir.IRBuilder, address: ir.Value, index: ir.Value, element: ir.Type, lanes: int = LANES
) -> ir.Value:
    size = ir.Constant(index.type, 8 if element == _DOUBLE else 4)
    kind = ir.VectorType(element, lanes) if lanes > 1 else element
    return builder.inttoptr(builder.add(address, builder.mul(index, size)), kind.as_pointer())


def _lanes(builder: ir.IRBuilder, values: ir.Value, lanes: list[int]) -> ir.Value:
    return builder.shuffle_vector(values, values, ir.VectorType(_INT, len(lanes))(lanes))


def _repeat(builder: ir.IRBuilder, value: ir.Value, lanes: int) -> ir.Value:
    one = builder.insert_element(ir.VectorType(_DOUBLE, lanes)(None), value, _INT(0))
    return _lanes(builder, one, [0] * lanes)


def _define_arithmetic(symbol: Callable, instruction: str) -> None:
    type_callable(symbol)(lambda _: lambda a, b: a if a == b and isinstance(a, Vector) else None)
    lower_builtin(symbol, Vector, Vector)(
        lambda _context, builder, _signature, values: getattr(builder, instruction)(*values)
    )


_define_arithmetic(operator.add, "fadd")
_define_arithmetic(operator.sub, "fsub")
_define_arithmetic(operator.mul, "fmul")


@_operation(vector, types.float64)
def splat(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    """Repeat a number in every lane of a vector."""
    return _repeat(builder, value, LANES)


@_operation(strip, types.float64)
def strip_of(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    """Repeat a number in every lane of a strip."""
    return _repeat(builder, value, STRIP)


@_operation(vector, types.int64, types.int64)
def doubles(builder: ir.IRBuilder, address: ir.Value, index: ir.Value) -> ir.Value:
    """Load a vector of float64 values."""
    return builder.load(_at(builder, address, index, _DOUBLE), align=8)


@_operation(strip, types.int64, types.int64)
def strip_at(builder: ir.IRBuilder, address: ir.Value, index: ir.Value) -> ir.Value:
    """Load a strip of float64 values."""
    return builder.load(_at(builder, address, index, _DOUBLE, STRIP), align=8)


@_operation(vector, types.int64, types.int64)
def singles(builder: ir.IRBuilder, address: ir.Value, index: ir.Value) -> ir.Value:
    """Load a vector of float32 values."""
    values = builder.load(_at(builder, address, index, _SINGLE), align=4)
    return builder.fpext(values, ir.VectorType(_DOUBLE, LANES))


@_operation(types.float64, types.int64, types.boolean, types.int64)
def element(builder: ir.IRBuilder, address: ir.Value, wide: ir.Value, index: ir.Value) -> ir.Value:
    """Load one value: float64 if `wide`, else float32."""
    found = []
    with builder.if_else(wide) as branches:
        for branch, kind in zip(branches, (_DOUBLE, _SINGLE), strict=True):
            with branch:
                value = builder.load(_at(builder, address, index, kind, 1))
                found.append((builder.fpext(value, _DOUBLE), builder.block))
    result = builder.phi(_DOUBLE)
    for incoming in found:
        result.add_incoming(*incoming)
    return result


@_operation(types.void, types.int64, types.int64, None)
def store(builder: ir.IRBuilder, address: ir.Value, index: ir.Value, values: ir.Value) -> None:
    """Store float64 values."""
    builder.store(values, _at(builder, address, index, _DOUBLE, values.type.count), align=8)


@_operation(types.void, types.int64, types.int64, types.int64)
def copy(builder: ir.IRBuilder, target: ir.Value, source: ir.Value, size: ir.Value) -> None:
    """Copy `size` bytes."""
    to, of = (builder.inttoptr(at, ir.IntType(8).as_pointer()) for at in (target, source))
    raw_memcpy(builder, to, of, size, 1)


@_operation(types.void, types.int64)
def prefetch(builder: ir.IRBuilder, address: ir.Value) -> None:
    """Ask for a cache line ahead of its use. An address past the end does no harm."""
    pointer = builder.inttoptr(address, ir.IntType(8).as_pointer())
    read, level, data = (ir.Constant(_INT, k) for k in (0, 2, 1))
    _call(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, read, level, data)


@_operation(types.int32, types.int64, types.UniTuple(types.int64, 6))
def call_c(builder: ir.IRBuilder, address: ir.Value, words: ir.Value) -> ir.Value:
    """Call a C function of six pointers or sizes. Given by address, it lets a kernel be cached."""
    values = unpack_tuple(builder, words)
    kind = ir.FunctionType(_INT, [value.type for value in values])
    return builder.call(builder.inttoptr(address, kind.as_pointer()), values)


@_operation(None, None, None, None, None)
def pick(
    builder: ir.IRBuilder, a: ir.Value, b: ir.Value, less: ir.Value, otherwise: ir.Value
) -> ir.Value:
    """Give `less` in the lanes where a < b. A NaN is not less."""
    return builder.select(builder.fcmp_ordered("<", a, b), less, otherwise)


@_operation(None, None, None, None)
def fma(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, c: ir.Value) -> ir.Value:
    """Give a · b + c."""
    return _call(builder, f"llvm.fmuladd.v{a.type.count}f64", a.type, a, b, c)


@_operation(None, None)
def magnitude(builder: ir.IRBuilder, values: ir.Value) -> ir.Value:
    """Give absolute values."""
    return _call(builder, f"llvm.fabs.v{values.type.count}f64", values.type, values)


@_operation(types.float32, types.float32, types.float32, types.float32)
def fma32(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, c: ir.Value) -> ir.Value:
    """Give a · b + c in float32, rounded alike whether or not its loop is vectorised."""
    return _call(builder, "llvm.fmuladd.f32", _SINGLE, a, b, c)


@_operation(types.float32, types.float32)
def as_exponent(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    """Move a float32's lowest nine bits to where its sign and exponent are."""
    return builder.bitcast(builder.shl(builder.bitcast(value, _INT), _INT(23)), _SINGLE)


@_operation(None, None)
def as_exponents(builder: ir.IRBuilder, values: ir.Value) -> ir.Value:
    """Move each lane's lowest twelve bits to where its sign and exponent are."""
    whole = ir.VectorType(ir.IntType(64), values.type.count)
    moved = builder.shl(builder.bitcast(values, whole), whole([52] * whole.count))
    return builder.bitcast(moved, values.type)


@_operation(types.float64, vector)
def total(builder: ir.IRBuilder, values: ir.Value) -> ir.Value:
    """Sum the lanes of a vector."""
    name, zero = f"llvm.vector.reduce.fadd.v{LANES}f64", ir.Constant(_DOUBLE, -0.0)
    return _call(builder, name, _DOUBLE, zero, values, fastmath=("reassoc",))
