"""A numba type for four doubles in one vector register.

LLVM lowers it to whatever the processor has: AVX, two SSE or NEON registers, or scalars. It is
here because no auto-vectoriser turns table look-ups into row loads and a transposition.
All arrays are C-contiguous, and all indices are flat.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.extending import intrinsic, models, overload, register_model

from .jit import inline

LANES = 4
MASK_BITS = 64

#: Annotation for a value of the vector type, which exists in compiled code only.
Pack = Any

_DOUBLE, _INT32, _INT64 = ir.DoubleType(), ir.IntType(32), ir.IntType(64)
_VECTOR = ir.VectorType(_DOUBLE, LANES)
_HALF = ir.VectorType(_DOUBLE, 2)
_FUSE = ("contract",)


class _PackType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="dolfinx_splice.Pack")


_PACK = _PackType()


@register_model(_PackType)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _shuffle(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INT32, len(lanes)), lanes))


def _spread(builder: Any, value: Any, lanes: int = LANES) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    blank = ir.Constant(ir.VectorType(value.type, lanes), ir.Undefined)
    return _shuffle(builder, builder.insert_element(blank, value, _INT32(0)), blank, [0] * lanes)


def _data(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return context.make_array(signature.args[0])(context, builder, args[0]).data


def _read(builder: Any, pointer: Any, index: Any, kind: Any) -> Any:
    return builder.load(builder.bitcast(builder.gep(pointer, [index]), kind.as_pointer()), align=8)


def _columns(builder: Any, rows: list[Any]) -> list[Any]:
    """Load four doubles from each of four pointers, and transpose them."""
    columns = []
    for start in (0, 2):
        half = [_read(builder, row, _INT64(start), _HALF) for row in rows]
        even = _shuffle(builder, half[0], half[2], [0, 1, 2, 3])
        odd = _shuffle(builder, half[1], half[3], [0, 1, 2, 3])
        columns += [_shuffle(builder, even, odd, lanes) for lanes in ([0, 4, 2, 6], [1, 5, 3, 7])]
    return columns


def _define_operator(python_operator: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            left, right = (_spread(builder, arg) for arg in args)
            return getattr(builder, instruction)(left, right, flags=_FUSE)

        return _PACK(a, b), generate

    @overload(python_operator, jit_options={"forceinline": True})
    def implement(a, b):  # type: ignore[no-untyped-def]  # numba compares the two signatures
        if _PACK in (a, b) and {a, b} <= {_PACK, types.float64}:
            return lambda a, b: apply(a, b)
        return None


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """``splat(x)``: x in every lane."""
    return _PACK(types.float64), lambda context, builder, _, args: _spread(builder, args[0])


@intrinsic
def root(_: Any, pack: Any) -> Any:
    """``root(pack)``: the square root of each value."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(get_or_insert_function(builder.module, kind, "llvm.sqrt.v4f64"), args)

    return _PACK(_PACK), generate


@intrinsic
def at_most(_: Any, pack: Any, limit: Any) -> Any:
    """``at_most(pack, limit)``: the smaller of each value and a number."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        limit = _spread(builder, args[1])
        return builder.select(builder.fcmp_ordered("<", args[0], limit), args[0], limit)

    return _PACK(_PACK, types.float64), generate


@intrinsic
def lane(_: Any, pack: Any, index: Any) -> Any:
    """``lane(pack, i)``: one of the four values."""
    signature = types.float64(_PACK, types.int64)
    return signature, lambda context, builder, _, args: builder.extract_element(*args)


@inline
def total(pack: Pack) -> float:
    """The sum of the lanes."""
    return (lane(pack, 0) + lane(pack, 1)) + (lane(pack, 2) + lane(pack, 3))


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """``load(array, i)``: four values from position i on."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _read(builder, _data(context, builder, signature, args), args[1], _VECTOR)

    return _PACK(array, types.int64), generate


@intrinsic
def spread(_: Any, array: Any, index: Any) -> Any:
    """``spread(array, i)``: the value at position i in every lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = _data(context, builder, signature, args)
        return _spread(builder, _read(builder, data, args[1], _DOUBLE))

    return _PACK(array, types.int64), generate


@intrinsic
def store(_: Any, array: Any, index: Any, pack: Any) -> Any:
    """``store(array, i, pack)``: write four values from position i on."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        target = builder.gep(_data(context, builder, signature, args), [args[1]])
        builder.store(args[2], builder.bitcast(target, _VECTOR.as_pointer()), align=8)
        return context.get_dummy_value()

    return types.none(array, types.int64, _PACK), generate


@intrinsic
def load_transposed(_: Any, array: Any, i: Any, j: Any, k: Any, m: Any) -> Any:
    """``load_transposed(array, i, j, k, m)``: four packs; the n-th holds entries i + n, j + n..."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = _data(context, builder, signature, args)
        columns = _columns(builder, [builder.gep(data, [index]) for index in args[1:]])
        return context.make_tuple(builder, signature.return_type, columns)

    return types.UniTuple(_PACK, LANES)(array, *[types.int64] * LANES), generate


@intrinsic
def float_bits(_: Any, value: Any) -> Any:
    """``float_bits(x)``: the bits of x as an integer, which grows like log x."""
    signature = types.int64(types.float64)
    return signature, lambda context, builder, _, args: builder.bitcast(args[0], _INT64)


@intrinsic
def matches(_: Any, array: Any, index: Any, value: Any) -> Any:
    """``matches(bytes, i, value)``: a bit for each of 64 bytes from i on, set where it is equal."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.VectorType(ir.IntType(8), MASK_BITS)
        start = builder.gep(_data(context, builder, signature, args), [args[1]])
        chunk = builder.load(builder.bitcast(start, kind.as_pointer()), align=1)
        equal = builder.icmp_unsigned("==", chunk, _spread(builder, args[2], MASK_BITS))
        return builder.bitcast(equal, _INT64)

    return types.int64(array, types.int64, types.uint8), generate


@intrinsic
def lowest_bit(_: Any, mask: Any) -> Any:
    """``lowest_bit(mask)``: the position of the lowest set bit."""
    signature = types.int64(types.int64)
    return signature, lambda context, builder, _, args: builder.cttz(args[0], ir.IntType(1)(1))


@intrinsic
def store_argument(_: Any, array: Any, index: Any, x: Any, floor: Any, shift: Any) -> Any:
    """Write two packs from position i on: ``y = max(x, floor)``, and ``float_bits(y) >> shift``.

    The second is scaled to a position in a table of cubics, and stored as integers.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        x, floor, shift = args[2], _spread(builder, args[3]), _spread(builder, args[4])
        x = builder.select(builder.fcmp_ordered(">", x, floor), x, floor)
        rows = builder.lshr(builder.bitcast(x, ir.VectorType(_INT64, LANES)), shift)
        target = builder.gep(_data(context, builder, signature, args), [args[1]])
        for k, pack in enumerate((x, builder.shl(rows, _spread(builder, _INT64(2))))):
            pointer = builder.gep(target, [_INT64(k * LANES)])
            builder.store(pack, builder.bitcast(pointer, pack.type.as_pointer()), align=8)
        return context.get_dummy_value()

    return types.none(array, types.int64, _PACK, types.float64, types.int64), generate


@intrinsic
def piecewise_cubic(_: Any, cubics: Any, offset: Any, arguments: Any, index: Any) -> Any:
    """Evaluate cubics at what ``store_argument`` wrote. Rows are counted from ``offset``.

    The arguments come from memory, since integer units read it faster than a vector register.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        stored = context.make_array(signature.args[2])(context, builder, args[2]).data
        stored = builder.gep(stored, [args[3]])
        base = builder.gep(
            _data(context, builder, signature, args), [builder.shl(args[1], _INT64(2))]
        )
        starts = [_read(builder, stored, _INT64(LANES + k), _INT64) for k in range(LANES)]
        *lower, value = _columns(builder, [builder.gep(base, [start]) for start in starts])
        x = _read(builder, stored, _INT64(0), _VECTOR)
        for coefficient in reversed(lower):
            value = builder.fadd(builder.fmul(value, x, flags=_FUSE), coefficient, flags=_FUSE)
        return value

    return _PACK(cubics, types.int64, arguments, types.int64), generate
