"""Scalar rows within the horizon of a free boundary, mostly from the loop over facets.

Between two functions that vanish on the boundary, the free form is that of the zero exterior less
its bonds to the outside, which are a flux through the boundary. Only the other nodes, and those
that would keep too little of their row, need pairs of cells. Their columns are their rows.
"""

from petsc4py import PETSc

from scipy.sparse import csr_array

from ..arrays import Bools
from ..geometry.halo import find_recipients
from ..la.matrices import from_petsc
from ..la.sparse import add_rows, identity_rows, on_rows
from . import tolerance
from .cache import RowCache
from .cells.assembler import CellAssembler, ExteriorAssembler
from .setting import Setting

_OUTSIDE = 0.8  # of a row's bonds, up to which their removal leaves it accurate


class FreeBoundaryRows:
    """Keeps what it has computed along the boundary, where a region may return."""

    def __init__(self, cells: CellAssembler, setting: Setting, near_boundary: Bools) -> None:
        self._space = space = cells.space
        self._unit, self._near_boundary = setting.unit, near_boundary
        flux = ExteriorAssembler(
            space,
            cells.kernel,
            setting._replace(tol=tolerance.BOUNDARY_FLUX * setting.tol),
            cells.progress,
        )
        self._cells, self._flux = RowCache(cells), RowCache(flux)
        count = space.cell_nodes.shape[1]
        volumes = space.sum_at_nodes(space.volumes / count)
        sizes = volumes ** (1 / space.dim) / setting.unit
        bonds = setting.model.saturating_moment(sizes, 1 + space.degree) / setting.unit**2
        self._limits = _OUTSIDE * volumes * bonds

    def _in_reach(self, wanted: Bools) -> Bools:
        space = self._space
        cells, targets = space.cells_of(self._near_boundary), space.boxes[space.cells_of(wanted)]
        near = find_recipients(space.comm, space.boxes[cells], targets, self._unit)[0]
        return self._near_boundary & space.nodes.mark(space.patch.nodes[cells[near]].ravel())

    def rows(self, wanted: Bools, from_facets: csr_array) -> csr_array:
        """The rows of these owned nodes, given those that they have with the zero exterior."""
        space, around = self._space, self._in_reach(wanted)
        flux = self._flux.get(around & space.has_row, self._near_boundary)
        special = ~space.has_row | (flux.norms > self._limits)
        own = self._cells.get(around & special, self._near_boundary)
        ordinary = on_rows(wanted & ~special)
        rows = add_rows((from_facets, ordinary), (flux.matrix, -ordinary))
        rows.data[space.nodes.read(special, rows.indices)] = 0.0
        mirrored = from_petsc(own.view.transpose(PETSc.Mat()))
        rows = add_rows((rows, 1.0), (mirrored, ordinary), (own.matrix, on_rows(wanted & special)))
        diagonal = identity_rows(wanted, space.nodes.start, space.nodes.total)
        return add_rows((diagonal, -rows.sum(axis=1)), (rows, 1.0))
