"""Look up packs in tables that are indexed by the leading bits of a number.

A row is a cubic for doubles, and a line for float32 values.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core.cgutils import unpack_tuple
from numba.extending import intrinsic

from .codegen import (
    DOUBLE,
    INT32,
    INT64,
    PackType,
    broadcast,
    columns,
    data,
    float32_columns,
    horner,
    read,
    shuffle,
    write,
)
from .packs import LANES, WIDE


def _leading_bits(builder: Any, x: Any, shift: Any) -> Any:
    lanes, integer = x.type.count, INT64 if x.type.element == DOUBLE else INT32
    bits = builder.bitcast(x, ir.VectorType(integer, lanes))
    shift = builder.trunc(shift, integer)
    return builder.lshr(bits, broadcast(builder, shift, lanes))


@intrinsic
def store_argument(_: Any, array: Any, index: Any, x: Any, shift: Any) -> Any:
    """Fill the room of two packs from position i on: with x, and with its rows.

    These are ``float_bits(x) >> shift``, scaled to the doubles that a row has room for.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows = _leading_bits(builder, args[2], args[3])
        if not x.is_float32:
            rows = builder.trunc(rows, ir.VectorType(INT32, WIDE)) if x.lanes == WIDE else rows
            rows = builder.shl(rows, rows.type([2] * x.lanes))
        target = builder.gep(data(context, builder, signature, args), [args[1]])
        write(builder, target, INT64(0), args[2])
        write(builder, target, INT64(min(x.lanes, WIDE)), rows)
        return context.get_dummy_value()

    return types.none(array, types.int64, x, types.int64), generate


@intrinsic
def store_arguments(_: Any, array: Any, index: Any, packs: Any, shift: Any, last: Any) -> Any:
    """The same for two wide packs, one after the other. No row comes after ``last``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, both = ir.VectorType(INT32, 2 * WIDE), unpack_tuple(builder, args[2])
        first, second = (builder.bitcast(x, kind) for x in both)
        heads = shuffle(builder, first, second, list(range(1, 4 * WIDE, 2)))
        shift, last = (broadcast(builder, builder.trunc(x, INT32), 2 * WIDE) for x in args[3:])
        rows = builder.lshr(heads, builder.sub(shift, kind([32] * 2 * WIDE)))
        rows = builder.select(builder.icmp_unsigned("<", rows, last), rows, last)
        rows = builder.shl(rows, kind([2] * 2 * WIDE))
        target = builder.gep(data(context, builder, signature, args), [args[1]])
        for k, x in enumerate(both):
            own = shuffle(builder, rows, rows, list(range(k * WIDE, (k + 1) * WIDE)))
            write(builder, target, INT64(2 * k * WIDE), x)
            write(builder, target, INT64((2 * k + 1) * WIDE), own)
        return context.get_dummy_value()

    return types.none(array, types.int64, packs, types.int64, types.int64), generate


def _stored_rows(builder: Any, stored: Any, lanes: int) -> list[Any]:
    """They come from memory, since integer units read it faster than a vector register."""
    if lanes == LANES:
        return [read(builder, stored, INT64(lanes + k), INT64) for k in range(lanes)]
    rows = []
    for k in range(lanes // 2):  # Loads are the bottleneck, and LLVM does not split an atomic one.
        pointer = builder.bitcast(builder.gep(stored, [INT64(WIDE + k)]), INT64.as_pointer())
        two = builder.load_atomic(pointer, "unordered", 8)
        rows += [builder.and_(two, INT64(0xFFFFFFFF)), builder.lshr(two, INT64(32))]
    return rows


def _evaluate(builder: Any, kind: PackType, table: Any, offset: Any, stored: Any) -> Any:
    first = builder.mul(offset, INT64(1 if kind.is_float32 else 4))
    base = builder.gep(builder.bitcast(table, DOUBLE.as_pointer()), [first])
    rows = [builder.gep(base, [row]) for row in _stored_rows(builder, stored, kind.lanes)]
    factors = (float32_columns if kind.is_float32 else columns)(builder, rows)
    return horner(builder, factors, read(builder, stored, INT64(0), kind.vector))


def _look_up(doubles: int, float32_lanes: int) -> Any:
    @intrinsic
    def evaluate(_: Any, table: Any, offset: Any, arguments: Any, index: Any) -> Any:
        kind = PackType(float32_lanes, True) if table.dtype == types.float32 else PackType(doubles)

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            stored = builder.gep(data(context, builder, signature, args, 2), [args[3]])
            start = data(context, builder, signature, args)
            return _evaluate(builder, kind, start, args[1], stored)

        return kind(table, types.int64, arguments, types.int64), generate

    return evaluate


#: ``piecewise_cubic(cubics, offset, array, i)``: the values at what ``store_argument`` wrote.
#: Rows are counted from ``offset``.
piecewise_cubic, piecewise_cubic_wide = _look_up(LANES, WIDE), _look_up(WIDE, WIDE)
#: The same for packs that fill a cache line.
piecewise_full = _look_up(WIDE, 2 * WIDE)


@intrinsic
def store_keys(_: Any, keys: Any, index: Any, x: Any, shift: Any, offsets: Any) -> Any:
    """Write ``(float_bits(x) >> shift) + int(offsets)`` to 32-bit keys, from position i on."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.VectorType(INT32, x.lanes)
        bins = builder.trunc(_leading_bits(builder, args[2], args[3]), kind)
        found = builder.add(bins, builder.fptosi(args[4], kind))
        write(builder, data(context, builder, signature, args), args[1], found)
        return context.get_dummy_value()

    return types.none(keys, types.int64, x, types.int64, offsets), generate
