"""The hats of a triangle or a tetrahedron, as tuples that stay in registers."""

from ...arrays import Floats, Ints
from ...simd.jit import inline

type Vector = tuple[float, float, float]


@inline
def difference(x: Floats, i: int, j: int) -> Vector:
    """Point j less point i."""
    return x[j, 0] - x[i, 0], x[j, 1] - x[i, 1], x[j, 2] - x[i, 2]


@inline
def dot(a: Vector, b: Vector) -> float:
    """The scalar product."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def _cross(a: Vector, b: Vector, factor: float) -> Vector:
    return (
        factor * (a[1] * b[2] - a[2] * b[1]),
        factor * (a[2] * b[0] - a[0] * b[2]),
        factor * (a[0] * b[1] - a[1] * b[0]),
    )


@inline
def hat_slopes(x: Floats, cells: Ints, c: int) -> tuple[Vector, Vector, Vector]:
    """The gradients of all hats of cell c but the first. A triangle's third is to be ignored."""
    first = cells[c, 0]
    a, b = difference(x, first, cells[c, 1]), difference(x, first, cells[c, 2])
    third = difference(x, first, cells[c, 3]) if cells.shape[1] == 4 else (0.0, 0.0, 1.0)
    factor = 1 / dot(a, _cross(b, third, 1.0))
    return _cross(b, third, factor), _cross(third, a, factor), _cross(a, b, factor)
