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
from numba.extending import intrinsic, models, overload, register_model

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


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """``splat(x)``: x in every lane."""
    return _PACK(types.float64), lambda context, builder, _, args: _spread(builder, args[0])


@intrinsic
def lane(_: Any, pack: Any, index: Any) -> Any:
    """``lane(pack, i)``: one of the four values."""
    signature = types.float64(_PACK, types.int64)
    return signature, lambda context, builder, _, args: builder.extract_element(*args)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """``load(array, i)``: four values from position i on."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _read(builder, _data(context, builder, signature, args), args[1], _VECTOR)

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
def at_least(_: Any, pack: Any, floor: Any) -> Any:
    """``at_least(pack, floor)``: the maximum, lane by lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        floor = _spread(builder, args[1])
        return builder.select(builder.fcmp_ordered(">", args[0], floor), args[0], floor)

    return _PACK(_PACK, types.float64), generate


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
def piecewise_cubic(_: Any, cubics: Any, offset: Any, shift: Any, xs: Any, index: Any) -> Any:
    """For x in ``load(xs, index)``, evaluate row ``offset + (float_bits(x) >> shift)`` at x.

    The arguments come from memory, since integer units read it faster than a vector register.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        offset, shift, index = args[1], args[2], args[4]
        xs = context.make_array(signature.args[3])(context, builder, args[3]).data
        cubics = builder.bitcast(_data(context, builder, signature, args), _VECTOR.as_pointer())
        base, rows = builder.gep(cubics, [offset]), []
        for k in range(LANES):
            bits = _read(builder, xs, builder.add(index, _INT64(k)), _INT64)
            row = builder.gep(base, [builder.lshr(bits, shift)])
            rows.append(builder.bitcast(row, _DOUBLE.as_pointer()))
        x, (*lower, value) = _read(builder, xs, index, _VECTOR), _columns(builder, rows)
        for coefficient in reversed(lower):
            value = builder.fadd(builder.fmul(value, x, flags=_FUSE), coefficient, flags=_FUSE)
        return value

    return _PACK(cubics, types.int64, types.int64, xs, types.int64), generate
