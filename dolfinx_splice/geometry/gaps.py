"""Find where a mesh's boundary faces itself: at slits, narrow notches, and between bodies."""

import numpy as np

from ..arrays import Floats
from ..la.collective import send_to
from .halo import find_recipients
from .loops.neighbours import pairs_in_reach
from .loops.search import bounding_boxes, sort_boxes
from .space import Space

_OPPOSED = -0.25  # the cosine between two normals, below which they point at each other
_OVERLAP = 0.1  # of a facet's size, by which the two sides of a curved slit may pass each other


def _outward_normals(space: Space, boundary_facets: Floats) -> Floats:
    """Those of ``space.boundary``."""
    sides = np.broadcast_to(np.eye(3)[1:], (len(boundary_facets), 2, 3)).copy()
    sides[:, : space.dim - 1] = boundary_facets[:, 1:] - boundary_facets[:, :1]
    normals, cells = np.cross(sides[:, 0], sides[:, 1]), space.outer_facets[0]
    inside = (
        space.corners(cells)
        .mean(axis=1)
        .T.repeat(len(boundary_facets) // max(len(cells), 1), axis=0)
    )
    heights = (
        (boundary_facets.mean(axis=1)[:, : space.dim] - inside) * normals[:, : space.dim]
    ).sum(axis=1)
    return normals * (np.sign(heights) / np.linalg.norm(normals, axis=1))[:, None]


def find_gaps(space: Space, width: float) -> Floats:
    """The corners of the owned boundary facets that face another one within ``width``."""
    boundary_facets, dim = space.boundary[0], space.dim
    normals, boxes = _outward_normals(space, boundary_facets), bounding_boxes(boundary_facets)
    # Nothing lies in front of a side of the box around the mesh.
    is_lowest = (boxes[:, 1] <= 1e-12 * space.extent)[:, :dim]
    is_highest = (boxes[:, 0] >= (1 - 1e-12) * space.extent)[:, :dim]
    inner = np.flatnonzero(~(is_lowest | is_highest).any(axis=1))
    inner = inner[sort_boxes(boxes[inner])]
    boundary_facets, normals, boxes = boundary_facets[inner], normals[inner], boxes[inner]
    centres = boundary_facets.mean(axis=1)
    slack = _OVERLAP * np.linalg.norm(boxes[:, 1] - boxes[:, 0], axis=1) + 1e-6 * space.sizes[0]
    sent, ranks = find_recipients(space.comm, boxes, boxes, width)
    others = send_to(space.comm, ranks, *(a[sent] for a in (boxes, centres, normals, slack)))
    other_boxes, other_centres, other_normals, other_slack = others
    faces = np.zeros(len(boundary_facets), dtype=bool)
    for own, starts, partners in pairs_in_reach(boxes / width, other_boxes / width):
        own = own.repeat(np.diff(starts))
        opposed = np.einsum("na,na->n", normals[own], other_normals[partners]) < _OPPOSED
        own, partners = own[opposed], partners[opposed]
        offsets = other_centres[partners] - centres[own]
        gaps = np.minimum(
            (offsets * normals[own]).sum(1), -(offsets * other_normals[partners]).sum(1)
        )
        faces[own[gaps > -np.maximum(slack[own], other_slack[partners])]] = True
    return boundary_facets[faces]
