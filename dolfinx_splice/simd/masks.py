"""Turn marks into lists of positions or of items, without a branch for each."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ..arrays import Floats, Ints
from .codegen import INT32, INT64, broadcast, data, read, write
from .jit import inline

# Each byte's set bits come first.
_BITS = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1, bitorder="little")
_POSITIONS = np.argsort(1 - _BITS, axis=1, kind="stable").astype(np.uint8)


@intrinsic
def lowest_bit(_: Any, mask: Any) -> Any:
    """``lowest_bit(mask)``: the position of the lowest set bit."""
    signature = types.int64(types.int64)
    return signature, lambda context, builder, _, args: builder.cttz(args[0], ir.IntType(1)(1))


@intrinsic
def count_bits(_: Any, mask: Any) -> Any:
    """``count_bits(mask)``: how many are set."""
    return types.int64(types.int64), lambda context, builder, _, args: builder.ctpop(args[0])


def _row(builder: Any, table: Any, byte: Any, kind: Any) -> Any:
    row = read(builder, table, builder.shl(byte, INT64(3)), ir.VectorType(ir.IntType(8), 8))
    return builder.zext(row, ir.VectorType(kind, 8))


@intrinsic
def _write_positions(_: Any, out: Any, index: Any, table: Any, row: Any, first: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, table = context.get_data_type(out.dtype), data(context, builder, signature, args, 2)
        first = broadcast(builder, builder.trunc(args[4], kind), 8)
        positions = builder.add(_row(builder, table, args[3], kind), first)
        write(builder, data(context, builder, signature, args), args[1], positions)
        return context.get_dummy_value()

    return types.none(out, types.int64, table, types.int64, types.int64), generate


@inline
def append_positions(out: Ints, length: int, byte: int, first: int) -> int:
    """Append ``first + k`` for each set bit k, and return the new length. It writes 8 items."""
    _write_positions(out, length, _POSITIONS, byte, first)
    return length + count_bits(byte)


@intrinsic
def items_below(_: Any, array: Any, index: Any, bound: Any) -> Any:
    """``items_below(array, i, bound)``: a bit for each of eight unsigned items from i on."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = context.get_data_type(array.dtype)
        items = read(
            builder, data(context, builder, signature, args), args[1], ir.VectorType(kind, 8)
        )
        found = builder.icmp_unsigned(
            "<", items, broadcast(builder, builder.trunc(args[2], kind), 8)
        )
        return builder.zext(builder.bitcast(found, ir.IntType(8)), INT64)

    return types.int64(array, types.int64, types.int64), generate


@intrinsic
def _write_items(
    _: Any, out: Any, index: Any, table: Any, row: Any, source: Any, first: Any
) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.VectorType(context.get_data_type(source.dtype), 8)
        table, items = (data(context, builder, signature, args, k) for k in (2, 4))
        positions = _row(builder, table, args[3], INT32)
        items, picked = read(builder, items, args[5], kind), kind(ir.Undefined)
        # With positions from bytes, LLVM makes one permutation of this.
        for k in map(INT32, range(8)):
            found = builder.extract_element(items, builder.extract_element(positions, k))
            picked = builder.insert_element(picked, found, k)
        write(builder, data(context, builder, signature, args), args[1], picked)
        return context.get_dummy_value()

    return types.none(out, types.int64, table, types.int64, source, types.int64), generate


@inline
def append_items(
    out: Ints | Floats, length: int, byte: int, source: Ints | Floats, first: int
) -> int:
    """The same for the items ``source[first + k]``."""
    _write_items(out, length, _POSITIONS, byte, source, first)
    return length + count_bits(byte)


@intrinsic
def swap_items(_: Any, array: Any, first: Any, second: Any, byte: Any) -> Any:
    """``swap_items(array, i, j, byte)``: trade the items i + k and j + k, for each set bit k."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.VectorType(context.get_data_type(array.dtype), 8)
        items = data(context, builder, signature, args)
        a, b = (read(builder, items, index, kind) for index in args[1:3])
        marks = builder.trunc(args[3], ir.IntType(8))
        marks = builder.bitcast(marks, ir.VectorType(ir.IntType(1), 8))
        write(builder, items, args[1], builder.select(marks, b, a))
        write(builder, items, args[2], builder.select(marks, a, b))
        return context.get_dummy_value()

    return types.none(array, types.int64, types.int64, types.int64), generate
