"""Which rows' horizons leave the mesh, and where."""

from mpi4py import MPI

import numpy as np

from ..arrays import Bools, Floats, Ints, runs
from ..la.collective import anywhere, reduce_number, send_to
from ..la.compiling import compile_once
from .halo import find_recipients, with_images
from .loops.distance import mark_within
from .loops.search import bounding_boxes, boxes_in_reach, sort_boxes
from .space import Space

# The chords of a curved collar fall a little short of its width. A horizon that sticks out by
# this part of a cell changes a row by less than 1e-5.
_SLACK = 0.03
_BATCH = 20_000


def exercise_search() -> None:
    """Run the code that finds the cells near a boundary."""
    faces = np.eye(3)[None, :2]
    boxes = bounding_boxes(faces)
    sort_boxes(boxes)
    near = boxes_in_reach(boxes, boxes, 1.0)
    mark_within(faces[None], np.ones(1), *near, faces, np.zeros(1, dtype=bool))


def open_facets(space: Space, is_open: Bools) -> Floats:
    """The corners of the owned boundary facets that have an open node, given the owned nodes'."""
    if not anywhere(space.comm, is_open.any()):  # Numbering the facets is slow.
        return np.zeros((0, space.dim, 3))
    corners, nodes = space.boundary
    return corners[space.nodes.with_ghosts(is_open)[nodes].any(axis=1)]


def fetch_boundary_facets(
    space: Space, boxes: Floats, boundary_facets: Floats, reach: float
) -> Floats:
    """The listed facets of all ranks that may be within ``reach`` of this rank's ``boxes``."""
    boundary_facets = with_images(space, boundary_facets, boxes, reach)
    sent, ranks = find_recipients(space.comm, bounding_boxes(boundary_facets), boxes, reach)
    (boundary_facets,) = send_to(space.comm, ranks, boundary_facets[sent])
    return boundary_facets[sort_boxes(bounding_boxes(boundary_facets))]


def cells_near(
    space: Space, cells: Ints, boundary_facets: Floats, horizon: float, slack: float = _SLACK
) -> Ints:
    """Those of the owned ``cells`` that are within the horizon of a facet that any rank lists."""
    horizon = min(horizon, 2 * float(np.linalg.norm(space.extent)))
    boxes = space.boxes[cells]
    boundary_facets = fetch_boundary_facets(space, boxes, boundary_facets, horizon)
    if len(boundary_facets) == 0:
        return cells[:0]
    facet_boxes = bounding_boxes(boundary_facets)
    sides = (boxes[:, 1] - boxes[:, 0]).max(axis=1)
    reach = horizon * (1 - 1e-9) - slack * np.minimum(sides, horizon)
    found = np.zeros(len(cells), dtype=bool)
    for batch in runs(len(cells), _BATCH):
        faces = space.as_simplices(space.patch.corners[cells[batch]][:, space.facet_corners])
        faces = np.ascontiguousarray(faces.reshape(len(boxes[batch]), -1, space.dim, 3))
        near = boxes_in_reach(boxes[batch], facet_boxes, horizon)
        mark_within(faces, reach[batch], *near, boundary_facets, found[batch])
    return cells[found]


def exposed_nodes(
    space: Space, horizon: float, rows: Bools, boundary_facets: Floats, *, slack: float = _SLACK
) -> Bools:
    """The owned ``rows`` whose support is within the horizon of a facet that any rank lists."""
    if not anywhere(space.comm, len(boundary_facets)):
        return np.zeros_like(rows)
    compile_once(space.comm, exercise_search)
    cells = cells_near(space, space.cells_of(rows), boundary_facets, horizon, slack)
    return rows & space.nodes.mark(space.patch.nodes[cells].ravel())


def require_enclosed(space: Space, horizon: float, rows: Bools, boundary_facets: Floats) -> None:
    """Raise if the horizon of one of the owned ``rows`` crosses a facet that any rank lists."""
    exposed = exposed_nodes(space, horizon, rows, boundary_facets)
    count = int(reduce_number(space.comm, int(exposed.sum()), MPI.SUM))
    if count == 0:
        return
    points = [point for point in space.comm.allgather(space.points[exposed][:1]) if len(point)]
    point = points[0][0]
    centres = boundary_facets.mean(axis=1)
    nearest = centres[np.argsort(np.linalg.norm(centres - point, axis=1))[:1]]
    crossing = min(
        np.concatenate(space.comm.allgather(nearest)), key=lambda x: np.linalg.norm(x - point)
    )
    remedy = (
        f"Either mesh a collar of width {horizon:g} outside that boundary and fix u on all of it, "
        f"or keep a local layer of width {horizon:g} between the boundary and the cells of the "
        "nonlocal dofs, as NonlocalRegion.interior does."
        if np.isfinite(horizon)
        else "No collar or local layer is wide enough for an infinite horizon: fix u to zero on "
        "the whole boundary."
    )
    raise ValueError(
        f"The horizon of {count} nonlocal dofs leaves the mesh where u is not fixed to zero, or to "
        f"the value of exterior: for example the dof at {space.describe(point)}, near the "
        f"boundary point {space.describe(crossing)}. {remedy} For a flux or traction "
        'condition there, pass exterior="free" or conservative=True to splice.'
    )
