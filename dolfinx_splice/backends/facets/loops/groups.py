"""Facets, laid out in compact groups for the pair loop."""

from typing import NamedTuple

import numpy as np

from ....arrays import Bools, Floats, Ints
from ....geometry.loops.search import hilbert_order
from ....simd.packs import aligned, aligned_copy

GROUP = 32
#: The most facets that a group is paired with at once, and the pairs that this makes.
REACHED = 512
PAIRS = REACHED * GROUP
#: A triangle's frame starts with a cache line of what the float32 rules need: its centre, its rank
#: in an order that does not depend on the numbering, and its two edges in float32. The first corner
#: and the edges follow as doubles, since with those a rounded centre would spoil small cells' rows.
CENTRE, RANK, FLOAT32_EDGES, CORNER, EDGES, FRAME = 0, 3, 4, 7, (10, 13), 16

# Sizes and budgets are rounded to classes, so that the rule for a pair can be remembered. The odd
# phase keeps the round numbers of uniform meshes away from the classes' edges.
_SIZE_CLASSES, _BUDGET_CLASSES, _PHASE = 8, 2, 0.3183


class WeightedFacets(NamedTuple):
    """The facets of a mesh, and how unknowns load them: the matrix is ``W^T <potential> W``.

    Attributes:
        corners: Shape (facet, corner, 3), in an order that does not depend on the numbering.
        unknowns: Shape (facet, slot): the columns of W.
        weights: Shape (facet, slot): the values of W.
        normals: Shape (facet, 3 k), or empty. A pair counts the product of k dot products times.
        budgets: The error that the facet's rows bear in its pair with a facet of its own size.
        scaling: The power of the ratio of sizes by which that shrinks for a larger partner.
    """

    corners: Floats
    unknowns: Ints
    weights: Floats
    normals: Floats
    budgets: Floats
    scaling: float


class Facets(NamedTuple):
    """``WeightedFacets`` in groups of ``GROUP`` neighbours, padded with weightless copies.

    Attributes:
        dim: That of the mesh.
        source: The index of each facet in the input.
        corners: Shape (facet, corner, 4), with zeros in the last lane.
        frames: One pack of a segment's ends, or a triangle's ``FRAME``.
        centres: Shape (3, facet).
        spokes: Shape (4 or 7, facet): the radius, and the ways from the centre to one corner, or to
            two of a triangle.
        normals: Shape (3 k, facet), or empty.
        classes: Shape (2, facet): the class of size and of budget. Higher is more demanding.
        radii: The largest radius of each size class.
        budgets: By budget class. Times a size class's entry of ``size_factors``, a pair's budget.
        boxes: Shape (group, 6, facet): the lower and the upper corner of each one's bounding box.
        group_boxes: The bounding box of each group.
    """

    dim: int
    source: Ints
    corners: Floats
    frames: Floats
    centres: Floats
    spokes: Floats
    normals: Floats
    classes: Ints
    radii: Floats
    budgets: Floats
    size_factors: Floats
    boxes: Floats
    group_boxes: Floats
    unknowns: Ints
    weights: Floats


def centres_and_radii(corners: Floats) -> tuple[Floats, Floats]:
    """The centroid of each simplex, and its distance from the farthest corner."""
    x = np.ascontiguousarray(corners.transpose(1, 2, 0))
    centres = x.sum(axis=0) / len(x)
    offsets = x - centres
    return centres.T, np.sqrt(np.einsum("kin,kin->kn", offsets, offsets).max(axis=0))


def _classify(values: Floats, per_octave: int) -> tuple[Ints, Floats]:
    """Each value's class, counted from the lowest, and the upper end of each class."""
    classes = np.ceil(per_octave * np.log2(values) + _PHASE).astype(np.int64)
    lowest = classes.min()
    return classes - lowest, 2.0 ** ((np.arange(lowest, classes.max() + 1) - _PHASE) / per_octave)


def by_group(*arrays: Floats) -> Floats:
    """The rows of arrays of shape (row, facet), with the shape (group, row, facet)."""
    rows = [row.reshape(-1, GROUP) for array in arrays for row in array]
    return np.stack(rows, axis=1, out=aligned(len(rows[0]), len(rows), GROUP, create=np.empty))


def _triangle_frames(corners: Floats, centres: Floats) -> Floats:
    frames = aligned(len(corners), FRAME)
    edges = (corners[:, 1:] - corners[:, :1]).reshape(-1, 6)
    frames[:, CENTRE:RANK] = centres.T
    frames[np.lexsort(centres), RANK] = np.arange(len(corners))
    frames[:, FLOAT32_EDGES:CORNER] = edges.astype(np.float32).view(np.float64)
    frames[:, CORNER : EDGES[0]], frames[:, EDGES[0] :] = corners[:, 0], edges
    return frames


def arrange_facets(facets: WeightedFacets, leading: Bools) -> tuple[Facets, int]:
    """Group the facets, the ``leading`` ones first. Also return how many groups these fill."""
    dim = facets.corners.shape[1]
    centres, radii = centres_and_radii(facets.corners)
    order = hilbert_order(centres[:, :dim])
    parts = [order[leading[order]], order[~leading[order]]]
    padded = [np.append(part, part[-1:].repeat(-len(part) % GROUP)) for part in parts]
    real = np.concatenate([np.arange(len(p)) < len(q) for p, q in zip(padded, parts, strict=True)])
    source = np.concatenate(padded)

    corners, centres = facets.corners.take(source, axis=0), centres.T.take(source, axis=1)
    x, packed = np.ascontiguousarray(corners.transpose(1, 2, 0)), aligned(len(source), dim, 4)
    packed[..., :3] = corners
    if dim == 3:
        frames = _triangle_frames(corners, centres)
    else:
        frames = aligned(len(source), 4)
        np.stack([*x[0, :2], *x[-1, :2]], axis=1, out=frames)
    radii = np.maximum(radii[source], 1e-30)
    size_class, class_radii = _classify(radii, _SIZE_CLASSES)
    budget_class, inverse_budgets = _classify(
        radii**-facets.scaling / facets.budgets[source], _BUDGET_CLASSES
    )
    boxes = by_group(x.min(axis=0), x.max(axis=0))
    arranged = Facets(
        dim,
        source,
        packed,
        frames,
        centres,
        np.vstack([radii, *(x[: max(dim - 1, 1)] - centres)]),
        aligned_copy((facets.normals[source] if len(facets.normals) else np.zeros((0, 3))).T),
        np.stack([size_class, budget_class]),
        class_radii,
        1 / inverse_budgets,
        class_radii**-facets.scaling,
        boxes,
        np.stack([boxes[:, :3].min(axis=2), boxes[:, 3:].max(axis=2)], axis=1),
        facets.unknowns.take(source, axis=0).astype(np.int32, copy=False),
        facets.weights.take(source, axis=0),
    )
    arranged.weights[~real] = 0.0
    return arranged, len(padded[0]) // GROUP
