"""Follow the segment of each bond through the cells, and find its share in each.

The walk goes by the mesh's topology, so it does not cross a slit. At each point it knows the
*support*: the vertices whose hats are not zero there. The next cells are those that hold the
support, and in which no other hat falls below zero. Along a facet or an edge there are several.
"""

from typing import NamedTuple

from ...arrays import Floats, Ints
from ...simd.jit import entry, inline
from .simplices import Vector, difference, dot, hat_slopes

_ZERO = 1e-10  # A hat below this counts as zero.


class Stars(NamedTuple):
    """Points with three coordinates, cells, and the cells of each vertex in CSR form."""

    x: Floats
    cells: Ints
    starts: Ints
    members: Ints


@inline
def _holds(cells: Ints, c: int, support: Ints) -> bool:
    last = cells.shape[1] - 1
    for k in range(1, support[-1]):
        v = support[k]
        if (cells[c, 0] != v) & (cells[c, 1] != v) & (cells[c, 2] != v) & (cells[c, last] != v):
            return False
    return True


@inline
def _hats(vector: Vector, slopes: tuple[Vector, Vector, Vector]) -> tuple:
    """How much each hat of a cell changes along a vector."""
    b, d, e = dot(slopes[0], vector), dot(slopes[1], vector), dot(slopes[2], vector)
    return -b - d - e, b, d, e


@inline
def _leave(mesh: Stars, c: int, i: int, j: int, t: float, support: Ints, exit_: Ints) -> float:
    """Where along the bond it leaves cell c, or -1 if it does not enter it at t.

    ``exit_`` gets the support there.
    """
    cells, slopes = mesh.cells, hat_slopes(mesh.x, mesh.cells, c)
    rates = _hats(difference(mesh.x, i, j), slopes)
    offsets, end = _hats(difference(mesh.x, cells[c, 0], i), slopes), 1.0
    for a in range(cells.shape[1]):
        is_support = False
        for k in range(support[-1]):
            is_support |= support[k] == cells[c, a]
        if rates[a] < -_ZERO:
            if not is_support:
                return -1.0
            end = min(end, -(offsets[a] + (a == 0)) / rates[a])
    if end <= t:
        return -1.0
    exit_[-1] = 0
    for a in range(cells.shape[1]):
        if offsets[a] + (a == 0) + end * rates[a] > _ZERO:
            exit_[exit_[-1]] = cells[c, a]
            exit_[-1] += 1
    return end


@inline
def _is_inside(cells: Ints, support: Ints, exit_: Ints) -> bool:
    """Whether a piece runs through the inside of a cell, which then has it alone."""
    corners = support[-1] + exit_[-1]
    for k in range(support[-1]):
        for m in range(exit_[-1]):
            corners -= support[k] == exit_[m]
    return corners == cells.shape[1]


@inline
def _list_next_cells(
    mesh: Stars, i: int, j: int, t: float, left: int, work: Ints, cells: Ints, count: int
) -> tuple[int, float]:
    """Append those that the bond enters at t. Returns the new count, and where it leaves them."""
    support, exit_, end = work[0], work[1], t
    for k in range(mesh.starts[support[0]], mesh.starts[support[0] + 1]):
        c = mesh.members[k]
        if c != left and _holds(mesh.cells, c, support):
            found = _leave(mesh, c, i, j, t, support, exit_)
            if found > t:
                cells[count] = c
                count, end = count + 1, found
                if _is_inside(mesh.cells, support, exit_):
                    return count, end
    return count, end


@inline
def _walk(mesh: Stars, i: int, j: int, work: Ints, cells: Ints, shares: Floats, first: int) -> int:
    """Append one pair's crossings. Returns their new count, or -1 if they may not fit."""
    support, count, t, left = work[0], first, 0.0, -1
    support[0], support[-1] = i, 1
    while (support[-1] > 1) | (support[0] != j):
        if count + mesh.starts[support[0] + 1] - mesh.starts[support[0]] > len(cells):
            return -1
        after, end = _list_next_cells(mesh, i, j, t, left, work, cells, count)
        if after == count:
            return first
        for k in range(count, after):
            shares[k] = (end - t) / (after - count)
        count, t, left = after, end, int(cells[after - 1])
        for k in range(len(support)):
            support[k] = work[1, k]
    return count


@entry
def trace(mesh: Stars, pairs: Ints, work: Ints, starts: Ints, cells: Ints, shares: Floats) -> bool:
    """Write the crossings of each pair in CSR form. A pair whose segment leaves the mesh has none.

    ``work`` has two rows of five, for two supports with their sizes in the last place. Returns
    whether all crossings have fitted.
    """
    for b in range(len(pairs)):
        starts[b + 1] = _walk(mesh, pairs[b, 0], pairs[b, 1], work, cells, shares, int(starts[b]))
        if starts[b + 1] < 0:
            return False
    return True


@entry
def add_to_cells(starts: Ints, slots: Ints, shares: Floats, values: Floats, sums: Floats) -> None:
    """Add each bond's values, times its share, to the slot of each crossing that has one."""
    for b in range(len(values)):
        for k in range(starts[b], starts[b + 1]):
            slot = slots[k]
            if slot >= 0:
                for column in range(values.shape[1]):
                    sums[slot, column] += shares[k] * values[b, column]
