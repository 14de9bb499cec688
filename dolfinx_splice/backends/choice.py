"""Choose the back end that computes a set of stored rows.

A node is *plain* if its row sees one weight and no free boundary. Only such rows can come from
pairs of facets, which are far faster than pairs of cells.
"""

from enum import Enum, auto

from ..arrays import Bools
from ..geometry.space import Space
from ..la.collective import anywhere
from .cells.interactions import Interactions


class Backend(Enum):
    """Where rows come from."""

    #: All come from pairs of facets.
    FACETS = auto()
    #: All come from pairs of cells.
    CELLS = auto()
    #: The plain ones come from pairs of facets, and the others from pairs of cells.
    FACETS_AND_CELLS = auto()
    #: Likewise, but most of the others are rows from facets less a flux: see ``free_boundary.py``.
    FACETS_AND_FLUX = auto()


def choose_backend(
    space: Space, interactions: Interactions, wanted: Bools, is_plain: Bools, needs_cells: bool
) -> Backend:
    """The back end for the rows of the owned nodes ``wanted``. It is the same on all ranks.

    ``needs_cells`` says that the element or the kernel has no form as a sum over pairs of facets.
    """
    if needs_cells:
        return Backend.CELLS
    if interactions.exterior == "zero" and not interactions.is_weighted:
        return Backend.FACETS
    is_free = interactions.exterior == "free" and not interactions.is_weighted
    has_flux = is_free and space.is_linear and space.block_size == 1 and space.dim > 1
    if not (has_flux or anywhere(space.comm, is_plain.any())):
        return Backend.CELLS
    if not anywhere(space.comm, (wanted & ~is_plain).any()):
        return Backend.FACETS
    return Backend.FACETS_AND_FLUX if has_flux else Backend.FACETS_AND_CELLS
