"""Keep nonlocal rows away from curved cells. All else treats a cell as straight."""

from mpi4py import MPI

import numpy as np

from ..arrays import Bools, Floats
from ..la.collective import anywhere, reduce_number
from .boundary import exposed_nodes
from .space import Space


def curved_facets(space: Space) -> Floats:
    """The corners of the facets of the owned curved cells."""
    corners = np.zeros((int(space.is_curved.sum()), len(space.facet_corners), 0, 3))
    if len(corners):
        corners = space.patch.corners[space.is_curved][:, space.facet_corners]
    return space.as_simplices(corners)


def near_curved_cells(space: Space, horizon: float, rows: Bools) -> Bools:
    """The owned ``rows`` whose support is within the horizon of a curved cell."""
    return exposed_nodes(space, horizon, rows, curved_facets(space), slack=0.0)


def require_straight(space: Space, horizon: float, rows: Bools) -> None:
    """Raise if the horizon of one of the owned ``rows`` reaches a curved cell."""
    reached = near_curved_cells(space, horizon, rows)
    if count := int(reduce_number(space.comm, int(reached.sum()), MPI.SUM)):
        _refuse(space, f"{count} nonlocal rows reach one, such as that", space.points[reached])


def require_straight_cells(space: Space, cells: Bools) -> None:
    """Raise if one of these owned cells is curved."""
    if anywhere(space.comm, (found := cells & space.is_curved).any()):
        _refuse(space, "a nonlocal term covers one", space.patch.corners[found].mean(axis=1))


def _refuse(space: Space, cause: str, points: Floats) -> None:
    point = np.concatenate(space.comm.allgather(points[:1]))[0]
    raise NotImplementedError(
        f"Curved cells can only be local, but {cause} at {space.describe(point)}. Keep the region "
        "a horizon away from them, as NonlocalRegion.interior does, or use a first-order mesh."
    )
