"""Packs of doubles whose lanes do not lie side by side in memory."""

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
    columns,
    data,
    four_float32_columns,
    read,
)
from .packs import WIDE

_WIDE = PackType(WIDE)


def _transposed(context: Any, builder: Any, signature: Any, args: Any, offsets: list[Any]) -> Any:
    start = builder.gep(data(context, builder, signature, args), [args[1]])
    transpose = four_float32_columns if signature.return_type[0].is_float32 else columns
    packs = transpose(builder, [builder.gep(start, [offset]) for offset in offsets])
    return context.make_tuple(builder, signature.return_type, packs)


@intrinsic
def load_strided(_: Any, array: Any, start: Any, stride: Any) -> Any:
    """``load_strided(array, i, n)``: four wide packs. Lane k of the j-th is at ``i + k n + j``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        offsets = [builder.mul(args[2], INT64(k)) for k in range(WIDE)]
        return _transposed(context, builder, signature, args, offsets)

    return types.UniTuple(_WIDE, 4)(array, types.int64, types.int64), generate


def _listed(kind: PackType) -> Any:
    @intrinsic
    def load(_: Any, array: Any, start: Any, offsets: Any, first: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            listed = builder.gep(data(context, builder, signature, args, 2), [args[3]])
            found = [builder.load(builder.gep(listed, [INT64(k)])) for k in range(WIDE)]
            offsets = [builder.zext(offset, INT64) for offset in found]
            return _transposed(context, builder, signature, args, offsets)

        return types.UniTuple(kind, 4)(array, types.int64, offsets, types.int64), generate

    return load


#: ``load_listed(array, i, offsets, n)``: the same, at ``i + offsets[n + k] + j``.
load_listed = _listed(_WIDE)
#: The same for four float32 values, stored in the two doubles from ``i + offsets[n + k]`` on.
load_listed_float32 = _listed(PackType(WIDE, is_float32=True))


@intrinsic
def load_through(_: Any, array: Any, tables: Any, first: Any) -> Any:
    """``load_through(array, (a, b), n)``: eight of ``array[b[a[n + k]]]``, for any such tuple."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pack, values = _WIDE.vector(ir.Undefined), data(context, builder, signature, args)
        arrays = zip(tables, unpack_tuple(builder, args[1]), strict=True)
        starts = [context.make_array(kind)(context, builder, table).data for kind, table in arrays]
        for k in range(WIDE):
            index = builder.add(args[2], INT64(k))
            for start in starts:
                index = builder.zext(builder.load(builder.gep(start, [index])), INT64)
            pack = builder.insert_element(pack, read(builder, values, index, DOUBLE), INT32(k))
        return pack

    return _WIDE(array, tables, types.int64), generate
