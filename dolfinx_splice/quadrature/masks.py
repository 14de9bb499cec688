"""Turn marks into lists of positions, without a branch for each."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ..arrays import Ints
from .codegen import INT64, broadcast, data, read, write
from .jit import inline

MASK_BITS = 64

# Each byte's set bits come first.
_BITS = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1, bitorder="little")
_POSITIONS = np.argsort(1 - _BITS, axis=1, kind="stable").astype(np.uint8)


@intrinsic
def matches(_: Any, array: Any, index: Any, value: Any) -> Any:
    """``matches(bytes, i, value)``: a bit for each of 64 bytes from i on, set where it is equal."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.VectorType(ir.IntType(8), MASK_BITS)
        chunk = read(builder, data(context, builder, signature, args), args[1], kind)
        equal = builder.icmp_unsigned("==", chunk, broadcast(builder, args[2], MASK_BITS))
        return builder.bitcast(equal, INT64)

    return types.int64(array, types.int64, types.uint8), generate


@intrinsic
def lowest_bit(_: Any, mask: Any) -> Any:
    """``lowest_bit(mask)``: the position of the lowest set bit."""
    signature = types.int64(types.int64)
    return signature, lambda context, builder, _, args: builder.cttz(args[0], ir.IntType(1)(1))


@intrinsic
def count_bits(_: Any, mask: Any) -> Any:
    """``count_bits(mask)``: how many are set."""
    return types.int64(types.int64), lambda context, builder, _, args: builder.ctpop(args[0])


@intrinsic
def _write_positions(_: Any, out: Any, index: Any, table: Any, row: Any, first: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, table = context.get_data_type(out.dtype), data(context, builder, signature, args, 2)
        row = read(builder, table, builder.shl(args[3], INT64(3)), ir.VectorType(ir.IntType(8), 8))
        first = broadcast(builder, builder.trunc(args[4], kind), 8)
        positions = builder.add(builder.zext(row, first.type), first)
        write(builder, data(context, builder, signature, args), args[1], positions)
        return context.get_dummy_value()

    return types.none(out, types.int64, table, types.int64, types.int64), generate


@inline
def append_positions(out: Ints, length: int, byte: int, first: int) -> int:
    """Append ``first + k`` for each set bit k, and return the new length. It writes 8 items."""
    _write_positions(out, length, _POSITIONS, byte, first)
    return length + count_bits(byte)
