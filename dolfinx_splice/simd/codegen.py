"""What the intrinsics share: numba's types for vectors, and pieces of LLVM code."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.extending import models, register_model

FLOAT32, DOUBLE, INT32, INT64 = ir.FloatType(), ir.DoubleType(), ir.IntType(32), ir.IntType(64)
FUSE = ("contract",)


class PackType(types.Type):
    """Doubles in one vector, or float32 values."""

    def __init__(self, lanes: int, is_float32: bool = False) -> None:
        self.lanes, self.is_float32 = lanes, is_float32
        self.vector = ir.VectorType(FLOAT32 if is_float32 else DOUBLE, lanes)
        super().__init__(name=f"dolfinx_splice.{'Singles' if is_float32 else 'Pack'}{lanes}")


@register_model(PackType)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, numba_type.vector)


def shuffle(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    """These lanes of a and b, counted on from a's."""
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(INT32, len(lanes)), lanes))


def broadcast(builder: Any, value: Any, lanes: int) -> Any:
    """A vector as it is, and a number in every lane."""
    if isinstance(value.type, ir.VectorType):
        return value
    blank = ir.Constant(ir.VectorType(value.type, lanes), ir.Undefined)
    return shuffle(builder, builder.insert_element(blank, value, INT32(0)), blank, [0] * lanes)


def converted(builder: Any, value: Any, element: Any) -> Any:
    """A number or a vector, in the precision of ``element``."""
    is_vector = isinstance(value.type, ir.VectorType)
    kind = ir.VectorType(element, value.type.count) if is_vector else element
    if kind == value.type:
        return value
    return (builder.fptrunc if element == FLOAT32 else builder.fpext)(value, kind)


def data(context: Any, builder: Any, signature: Any, args: Any, position: int = 0) -> Any:
    """The address of the array at this position among the arguments."""
    return context.make_array(signature.args[position])(context, builder, args[position]).data


def read(builder: Any, pointer: Any, index: Any, kind: Any) -> Any:
    """Load a value of any type from ``pointer + index``."""
    return builder.load(builder.bitcast(builder.gep(pointer, [index]), kind.as_pointer()), align=1)


def write(builder: Any, pointer: Any, index: Any, value: Any) -> None:
    """Store a value of any type at ``pointer + index``."""
    target = builder.bitcast(builder.gep(pointer, [index]), value.type.as_pointer())
    builder.store(value, target, align=1)


def call(builder: Any, name: str, *packs: Any) -> Any:
    """Apply one of LLVM's functions to each lane."""
    kind = packs[0].type
    lanes = f"v{kind.count}" if isinstance(kind, ir.VectorType) else ""
    bits = 32 if getattr(kind, "element", kind) == FLOAT32 else 64
    signature, name = ir.FunctionType(kind, [kind] * len(packs)), f"llvm.{name}.{lanes}f{bits}"
    return builder.call(get_or_insert_function(builder.module, signature, name), packs)


def columns(builder: Any, rows: list[Any]) -> list[Any]:
    """Load four doubles from each of four or eight pointers, and transpose them."""
    half = len(rows) // 2  # Joining two rows as they are loaded saves a round of shuffles.
    both, kind, woven = list(range(2 * half)), ir.VectorType(DOUBLE, half), []
    for start in range(0, 4, half):
        for first in range(0, len(rows), 4):
            parts = [read(builder, row, INT64(start), kind) for row in rows[first : first + 4]]
            even, odd = (shuffle(builder, parts[k], parts[k + 2], both) for k in (0, 1))
            for j in (0, 1):
                woven.append(
                    shuffle(builder, even, odd, [k + j + k % 2 * (2 * half - 1) for k in both])
                )
    if half == 2:
        return woven
    picks = [0, 1, 4, 5, 8, 9, 12, 13], [2, 3, 6, 7, 10, 11, 14, 15]
    return [shuffle(builder, woven[j], woven[j + 2], lanes) for lanes in picks for j in (0, 1)]


def float32_columns(builder: Any, rows: list[Any]) -> list[Any]:
    """The same for two float32 values from each of eight or sixteen pointers."""
    lanes, halves = len(rows), []
    for first in (0, 2):  # In this order, no shuffle leaves a group of four lanes.
        half = ir.Constant(ir.VectorType(DOUBLE, lanes // 2), ir.Undefined)
        for k in range(lanes // 2):
            both = read(builder, rows[first + k // 2 * 4 + k % 2], INT64(0), DOUBLE)
            half = builder.insert_element(half, both, INT32(k))
        halves.append(builder.bitcast(half, ir.VectorType(FLOAT32, lanes)))
    picks = [group + k for group in range(0, lanes, 4) for k in (0, 2, lanes, lanes + 2)]
    return [shuffle(builder, halves[0], halves[1], [k + j for k in picks]) for j in (0, 1)]


def four_float32_columns(builder: Any, rows: list[Any]) -> list[Any]:
    """The same for four float32 values from each of eight pointers."""
    parts = [read(builder, row, INT64(0), ir.VectorType(FLOAT32, 4)) for row in rows]
    a, b, c, d = (shuffle(builder, parts[k], parts[k + 4], list(range(8))) for k in range(4))
    found = []
    for j in (0, 2):
        weave = [j + k for k in (0, 8, 1, 9, 4, 12, 5, 13)]
        upper, lower = shuffle(builder, a, b, weave), shuffle(builder, c, d, weave)
        for i in (0, 2):
            picks = [i + k for k in (0, 1, 8, 9, 4, 5, 12, 13)]
            found.append(shuffle(builder, upper, lower, picks))
    return found


def horner(builder: Any, factors: list[Any], x: Any) -> Any:
    """The polynomial with these factors, from the constant term on."""
    *lower, value = factors
    for factor in reversed(lower):
        value = builder.fadd(builder.fmul(value, x, flags=FUSE), factor, flags=FUSE)
    return value
