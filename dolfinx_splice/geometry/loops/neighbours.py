"""List the pairs of cells that may be in reach of each other, and tell which see each other."""

from collections.abc import Iterator

import numpy as np

from ...arrays import Bools, Floats, Ints
from ...simd.jit import entry, inline
from .distance import Vector, corner, dot, minus
from .search import boxes_in_reach, merge_boxes, squared_box_distance

_GROUP = 8
_CHUNK = 1 << 16  # pairs that are listed at once
_GRAZE = 1e-9


@entry
def _list(
    boxes: Floats,
    others: Floats,
    cells: Ints,
    groups: tuple[Ints, Ints],
    later: bool,
    starts: Ints,
    partners: Ints,
) -> int:
    """List the partners of as many cells as there is room for, and return how many those are."""
    count = 0
    for index in range(len(cells)):
        cell = cells[index]
        near = groups[1][groups[0][cell // _GROUP] : groups[0][cell // _GROUP + 1]]
        if count + _GROUP * len(near) > len(partners):
            return index
        for group in near:
            for other in range(
                max(group * _GROUP, cell if later else 0), min((group + 1) * _GROUP, len(others))
            ):
                partners[count] = other
                count += squared_box_distance(boxes[cell], others[other]) < 1.0
        starts[index + 1] = count
    return len(cells)


def pairs_in_reach(
    boxes: Floats, others: Floats, later: bool = False, chunk: int = _CHUNK
) -> Iterator[tuple[Ints, Ints, Ints]]:
    """Runs of ``boxes``, with CSR offsets and indices of the ``others`` within a unit of each.

    The search is fast when consecutive boxes are close. With ``later``, no partner comes earlier.
    """
    if len(boxes) == 0 or len(others) == 0:
        return
    boxes, others = np.ascontiguousarray(boxes), np.ascontiguousarray(others)
    groups = boxes_in_reach(merge_boxes(boxes, _GROUP), merge_boxes(others, _GROUP), 1.0)
    scratch = max(chunk, _GROUP * int(np.diff(groups[0]).max()))
    cells = np.arange(len(boxes))
    while len(cells):
        starts, partners = (
            np.zeros(min(len(cells), scratch) + 1, dtype=np.int64),
            np.empty(scratch, dtype=np.int64),
        )
        done = _list(boxes, others, cells[:scratch], groups, later, starts, partners)
        yield cells[:done], starts[: done + 1], partners[: starts[done]]
        cells = cells[done:]


@inline
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline
def _crosses(start: Vector, end: Vector, boundary_facet: Floats) -> bool:
    """Whether a segment meets a point, segment or triangle, its boundary included."""
    dim, origin = len(boundary_facet), corner(boundary_facet, 0)
    u = minus(corner(boundary_facet, 1), origin) if dim > 1 else (0.0, 1.0, 0.0)
    v = minus(corner(boundary_facet, 2), origin) if dim > 2 else (0.0, 0.0, 1.0)
    normal, offset, step = _cross(u, v), minus(start, origin), minus(end, start)
    height, rise = dot(normal, offset), dot(normal, step)
    if height * (height + rise) >= 0.0:
        return False
    s, t = dot(step, _cross(offset, v)) / rise, dot(step, _cross(u, offset)) / rise
    return s >= -_GRAZE and t >= -_GRAZE and s + t <= 1 + _GRAZE


@entry
def _hide(
    starts: Ints,
    partners: Ints,
    own: Floats,
    centres: Floats,
    near: tuple[Ints, Ints],
    boundary_facets: Floats,
    seen: Bools,
) -> None:
    for cell in range(len(own)):
        for boundary_facet in near[1][near[0][cell] : near[0][cell + 1]]:
            for k in range(starts[cell], starts[cell + 1]):
                if _crosses(
                    corner(own, cell), corner(centres, partners[k]), boundary_facets[boundary_facet]
                ):
                    seen[k] = False


def visible(
    cells: Ints,
    starts: Ints,
    partners: Ints,
    centres: Floats,
    boundary_facets: Floats,
    facet_boxes: Floats,
    reach: float,
) -> Bools:
    """For each pair, whether no boundary facet lies between its centres, which are in ``reach``."""
    own, seen = centres[cells], np.ones(len(partners), dtype=bool)
    if len(boundary_facets):
        near = boxes_in_reach(np.stack([own, own], axis=1), facet_boxes, reach)
        _hide(starts, partners, own, centres, near, boundary_facets, seen)
    return seen
