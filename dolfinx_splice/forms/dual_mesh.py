"""The mesh whose vertices are the centroids of cells and the vertices on their boundary.

Around an inner vertex the centroids form a polygon, which is cut into triangles. Around a boundary
vertex they form a fan. Both follow the given cells, so holes and re-entrant corners need no care.
Each function here gets the whole rings of cells around some vertices.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints


class Rings(NamedTuple):
    """One entry for each cell around each vertex. All numbers are nodes of the new mesh.

    Attributes:
        others: The cell's other vertices, anticlockwise.
        offsets: The position of the cell's centroid, relative to the vertex.
    """

    vertex: Ints
    others: Ints
    centroid: Ints
    offsets: Floats


def _cross(a: Floats, b: Floats) -> Floats:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def _clip_ears(nodes: Ints, x: Floats) -> tuple[Ints, Ints, Floats]:
    """Cut from each polygon the ear with the shortest cut. Returns the ears and the rest."""
    count, size = nodes.shape
    before, after = np.roll(x, 1, axis=1), np.roll(x, -1, axis=1)
    lengths = ((after - before) ** 2).sum(axis=2)
    margin = 1e-6 * lengths
    valid = _cross(x - before, after - x) > margin
    for shift in range(2, size - 1):
        other = np.roll(x, -shift, axis=1)
        sides = (before, x), (x, after), (after, before)
        valid &= ~np.all([_cross(q - p, other - p) > -margin for p, q in sides], axis=0)
    # The ramp breaks the ties of uniform meshes, whatever the rounding.
    tip = np.where(valid, lengths * (1 + 1e-6 * np.arange(size)), np.inf).argmin(axis=1)
    if not valid.any(axis=1).all():
        raise ValueError("The cells are too distorted to join their centroids. Improve the mesh.")
    ears = np.take_along_axis(nodes, (tip[:, None] + [-1, 0, 1]) % size, axis=1)
    rest = np.arange(size) != tip[:, None]
    return ears, nodes[rest].reshape(count, size - 1), x[rest].reshape(count, size - 1, 2)


def _fill_polygons(vertex: Ints, centroid: Ints, offsets: Floats) -> list[Ints]:
    angles = (np.arctan2(offsets[:, 1], offsets[:, 0]) + 0.1234) % (2 * np.pi)
    order = np.lexsort((angles, vertex))
    _, starts, sizes = np.unique(vertex[order], return_index=True, return_counts=True)
    triangles = []
    for size in np.unique(sizes):
        ring = order[starts[sizes == size, None] + np.arange(size)]
        nodes, x = centroid[ring], offsets[ring]
        while nodes.shape[1] > 2:
            ears, nodes, x = _clip_ears(nodes, x)
            triangles.append(ears)
    return triangles


def dual_triangles(rings: Rings) -> Ints:
    """The triangles around the rings' vertices."""
    vertex, others, centroid, offsets = rings
    # A cell follows another around the vertex if its first edge is the other's second.
    width = others.max(initial=0) + 1
    ring = np.unique(vertex, return_inverse=True)[1]
    _, later, earlier = np.intersect1d(*(ring * width + others.T), return_indices=True)
    leads = np.ones(len(vertex), dtype=bool)
    leads[later] = False
    on_boundary = np.isin(vertex, vertex[leads])
    later, earlier = later[on_boundary[later]], earlier[on_boundary[later]]
    if (_cross(offsets[earlier], offsets[later]) <= 0).any():
        raise ValueError("The cells at a re-entrant corner are too wide to join their centroids.")
    fans = np.column_stack([vertex[later], centroid[earlier], centroid[later]])
    at_boundary = np.column_stack([vertex[leads], others[leads, 0], centroid[leads]])
    inner = _fill_polygons(vertex[~on_boundary], centroid[~on_boundary], offsets[~on_boundary])
    return np.concatenate([fans, at_boundary, *inner])


def dual_intervals(rings: Rings) -> Ints:
    """The intervals across the rings' vertices."""
    order = np.argsort(rings.vertex)
    vertices, starts, sizes = np.unique(rings.vertex[order], return_index=True, return_counts=True)
    centroid = rings.centroid[order]
    ends = np.where(sizes == 2, centroid[starts + sizes - 1], vertices)
    return np.column_stack([centroid[starts], ends])
