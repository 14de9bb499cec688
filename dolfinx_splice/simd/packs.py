"""Packs: four or eight doubles in one vector.

LLVM lowers them to whatever the processor has: one AVX-512 register, several narrower ones, or
scalars. They are here because no auto-vectoriser turns table look-ups into row loads and a
transposition. All arrays are C-contiguous, and all indices are flat. The functions of lanes also
take plain doubles, so that one formula can serve both.

Arithmetic also works on float32. An array's type decides the precision of the packs that are
loaded from it or stored in it, so that one loop can serve both too.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.extending import intrinsic, overload

from ..arrays import Floats
from .codegen import (
    DOUBLE,
    FLOAT32,
    FUSE,
    INT32,
    INT64,
    PackType,
    broadcast,
    call,
    converted,
    data,
    read,
    write,
)
from .jit import inline

LANES, WIDE = 4, 8

#: Annotation for a value of a vector type, which exists in compiled code only.
Pack = Any

_PACK, _WIDE = PackType(LANES), PackType(WIDE)


def aligned(*shape: int, create: Callable[[int], Floats] = np.zeros) -> Floats:
    """An array that starts on a cache line, so that no pack straddles two."""
    scratch = create(int(np.prod(shape)) + WIDE)
    return scratch[-scratch.ctypes.data % 64 // 8 :][: len(scratch) - WIDE].reshape(shape)


def aligned_copy(array: Floats) -> Floats:
    """The same with these values."""
    copy = aligned(*array.shape, create=np.empty)
    copy[...] = array
    return copy


def _common_type(*kinds: Any) -> Any:
    """The type of the packs among doubles, or of a double. None if they do not mix."""
    found = next((kind for kind in kinds if isinstance(kind, PackType)), types.float64)
    return found if {*kinds} <= {found, types.float64} else None


def _widened(builder: Any, kind: Any, args: Any) -> list[Any]:
    if kind == types.float64:
        return list(args)
    return [
        broadcast(builder, converted(builder, x, kind.vector.element), kind.lanes) for x in args
    ]


def _element(array: Any) -> Any:
    return FLOAT32 if array.dtype == types.float32 else DOUBLE


def _lane_by_lane(emit: Callable[[Any, Any, Any], Any]) -> Any:
    """An intrinsic of two packs or doubles."""

    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        kind = _common_type(a, b)

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return emit(builder, *_widened(builder, kind, args))

        return kind(a, b), generate

    return apply


def _define_operator(python_operator: Callable[..., Any], instruction: str) -> None:
    apply = _lane_by_lane(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=FUSE))

    @overload(python_operator, jit_options={"forceinline": True})
    def implement(a, b):  # type: ignore[no-untyped-def]  # numba compares the two signatures
        return (lambda a, b: apply(a, b)) if isinstance(_common_type(a, b), PackType) else None


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")

#: ``rounded_product(a, b)``: a product that is never fused with a sum. The flag means nothing for a
#: product, but numba gives its own to every instruction that has none.
rounded_product = _lane_by_lane(lambda builder, a, b: builder.fmul(a, b, flags=("afn",)))

#: ``at_most(a, b)``, ``at_least(a, b)``: the smaller and the larger, in each lane.
at_most = _lane_by_lane(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
at_least = _lane_by_lane(
    lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b)
)


@intrinsic
def if_below(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """``if_below(a, b, x, y)``: x in the lanes where a < b, and y in the others."""
    kind = _common_type(a, b, then, otherwise)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left, right, *choices = _widened(builder, kind, args)
        return builder.select(builder.fcmp_ordered("<", left, right), *choices)

    return kind(a, b, then, otherwise), generate


@intrinsic
def below(_: Any, a: Any, b: Any) -> Any:
    """``below(a, b)``: an integer with a bit for each lane, set where a < b."""
    kind = _common_type(a, b)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        found = builder.fcmp_ordered("<", *_widened(builder, kind, args))
        return builder.zext(builder.bitcast(found, ir.IntType(getattr(kind, "lanes", 1))), INT64)

    return types.int64(a, b), generate


def _function(name: str) -> Any:
    @intrinsic
    def apply(_: Any, pack: Any) -> Any:
        return pack(pack), lambda context, builder, _, args: call(builder, name, args[0])

    return apply


#: Functions of each lane.
root, floor, magnitude = map(_function, ("sqrt", "floor", "fabs"))


def _sources(kind: PackType) -> tuple[Any, Any]:
    @intrinsic
    def splat(_: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return broadcast(builder, args[0], kind.lanes)

        return kind(types.float64), generate

    @intrinsic
    def load(_: Any, array: Any, index: Any) -> Any:
        found = PackType(kind.lanes, _element(array) == FLOAT32)

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return read(builder, data(context, builder, signature, args), args[1], found.vector)

        return found(array, types.int64), generate

    return splat, load


#: ``splat(x)``: x in every lane. ``load(array, i)``: the values from position i on.
splat, load = _sources(_PACK)
splat_wide, load_wide = _sources(_WIDE)


@intrinsic
def full_lanes(_: Any, array: Any) -> Any:
    """``full_lanes(array)``: how many of its values fill a cache line."""
    length = 2 * WIDE if _element(array) == FLOAT32 else WIDE
    return types.int64(array), lambda *_: INT64(length)


@intrinsic
def load_full(_: Any, array: Any, index: Any) -> Any:
    """``load_full(array, i)``: that many values."""
    kind = PackType(2 * WIDE, is_float32=True) if _element(array) == FLOAT32 else _WIDE

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return read(builder, data(context, builder, signature, args), args[1], kind.vector)

    return kind(array, types.int64), generate


@intrinsic
def typed_like(_: Any, array: Any, scratch: Any) -> Any:
    """``typed_like(array, scratch)``: room for doubles, as room for as many of the array's type."""
    kind = scratch.copy(dtype=array.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        old = context.make_array(scratch)(context, builder, args[1])
        new = context.make_array(kind)(context, builder)
        size = INT64(array.dtype.bitwidth // 8)
        start = builder.bitcast(old.data, new.data.type)
        context.populate_array(
            new, data=start, shape=old.shape, strides=[size], itemsize=size, meminfo=None
        )
        return new._getvalue()

    return kind(array, scratch), generate


def _rounding(is_float32: bool) -> Any:
    @intrinsic
    def convert(_: Any, pack: Any) -> Any:
        kind = PackType(pack.lanes, is_float32)
        element = kind.vector.element
        return kind(pack), lambda context, builder, _, args: converted(builder, args[0], element)

    return convert


#: A pack in that precision.
as_float32, as_float64 = _rounding(True), _rounding(False)


@intrinsic
def lane(_: Any, pack: Any, index: Any) -> Any:
    """``lane(pack, i)``: one of the values."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return converted(builder, builder.extract_element(*args), DOUBLE)

    return types.float64(pack, types.int64), generate


@inline
def total(pack: Pack) -> float:
    """The sum of four lanes."""
    return (lane(pack, 0) + lane(pack, 1)) + (lane(pack, 2) + lane(pack, 3))


@inline
def total_wide(pack: Pack) -> float:
    """The sum of eight lanes."""
    even = (lane(pack, 0) + lane(pack, 4)) + (lane(pack, 2) + lane(pack, 6))
    return even + ((lane(pack, 1) + lane(pack, 5)) + (lane(pack, 3) + lane(pack, 7)))


@intrinsic
def item(_: Any, array: Any, index: Any) -> Any:
    """``item(array, i)``: the value at a flat position, which is not negative, as a double."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = read(builder, data(context, builder, signature, args), args[1], _element(array))
        return converted(builder, value, DOUBLE)

    return types.float64(array, types.int64), generate


@inline
def spread(array: Floats, index: int) -> Pack:
    """The value at a flat position in each of four lanes."""
    return splat(item(array, index))


@intrinsic
def store(_: Any, array: Any, index: Any, pack: Any) -> Any:
    """``store(array, i, pack)``: write the values from position i on."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = converted(builder, args[2], _element(array))
        write(builder, data(context, builder, signature, args), args[1], values)
        return context.get_dummy_value()

    return types.none(array, types.int64, pack), generate


@intrinsic
def float_bits(_: Any, value: Any) -> Any:
    """``float_bits(x)``: the bits of x as an integer, which grows like log x."""
    signature = types.int64(types.float64)
    return signature, lambda context, builder, _, args: builder.bitcast(args[0], INT64)


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """``prefetch(array, i)``: ask the cache for position i, which may lie beyond the end."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = builder.gep(data(context, builder, signature, args), [args[1]])
        address = builder.bitcast(address, ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [address.type, INT32, INT32, INT32])
        function = get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, INT32(0), INT32(2), INT32(1)])
        return context.get_dummy_value()

    return types.none(array, types.int64), generate
