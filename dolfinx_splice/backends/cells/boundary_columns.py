"""The entries of boundary dofs, in rows whose horizon leaves the mesh into the zero exterior.

A basis function g on the boundary jumps to zero there, and the loop over facets leaves that jump
out. A problem never needs these entries, since it multiplies them by zeros, but a matrix that
users get must have them. With z = y - x and the potential K, the jump adds to the row of f

    the integral over the cells and the boundary of  -f(x) g(y) grad K(z) . n(y).

For bonds, the potential b of the divergences also adds -f(x) g(y) d_k b(z) n_m(y) to the block's
entry (k, m).
"""

from functools import partial

import numpy as np
from scipy import sparse

from ...arrays import Bools, Floats
from ...geometry.space import Space
from ...kernels.families import sphere_area
from ...kernels.radial import RadialFunction
from ...la.sparse import add_rows
from ...progress import Progress
from .. import tolerance
from ..setting import Setting
from .assembler import CellLoop, create_job
from .jobs import flux_function
from .loops.integrals import LAYER
from .loops.pairs import add_pairs
from .patch import CellPatch


class _Jumps(CellLoop):
    """Scalar rows from pairs of a cell and a boundary facet."""

    def __init__(self, space: Space, setting: Setting, progress: bool | None) -> None:
        scalar = space.one_component()
        super().__init__(
            scalar, scalar, setting.unit, tolerance.BOUNDARY_COLUMNS * setting.tol, progress
        )
        self._case, self._gamma = self._case._replace(inner_rows=True), setting.model.gamma

    def _compute(
        self, f: RadialFunction, axes: tuple[int, int] | None, patch: CellPatch, progress: Progress
    ) -> sparse.csr_array:
        (boundary_facets, corners), sums = (
            patch.boundary_facets(),
            patch.create_sums(mirrored=False),
        )
        if axes is not None:  # Turn each normal into its component m along the axis k.
            tangents = boundary_facets.maps[:, [1, 2, 4]]
            normals = np.linalg.solve(tangents, boundary_facets.facing[..., None])
            boundary_facets = boundary_facets._replace(
                facing=tangents[:, :, axes[0]] * normals[:, axes[1]]
            )
        job, work = create_job(f, self._gamma, self._case, LAYER, (patch.first, boundary_facets))
        for pairs in patch.pairs_with_boundary(corners):
            add_pairs(job, work, pairs, sums, progress)
        self._note(work)
        return patch.finish(sums, self.unit ** (self.space.dim - 2))

    def rows(
        self, wanted: Bools, f: RadialFunction, axes: tuple[int, int] | None
    ) -> sparse.csr_array:
        """Those for the kernel ``f(|z|) z . n``, or with axes (k, m) for ``f(|z|) z_k n_m``."""
        space, outer = self.space, self.space.outer_facets[0]
        self.among = np.union1d(space.cells_of(wanted), outer[outer < len(space.volumes)])
        rows = self._run(wanted, 2.0, partial(self._compute, f, axes))
        rows.data *= space.nodes.read(space.on_boundary, rows.indices)  # The rest is rounding.
        rows.eliminate_zeros()
        return rows


def add_boundary_jumps(
    rows: sparse.csr_array, weights: Floats, space: Space, setting: Setting, progress: bool | None
) -> sparse.csr_array:
    """The rows from facets, with the jumps of their columns.

    ``weights`` has the weight of each owned node whose horizon leaves the mesh, and otherwise NaN.
    """
    assembler, exposed = _Jumps(space, setting, progress), ~np.isnan(weights)
    model, dim, size = setting.model, space.dim, space.block_size
    gamma = model.gamma if size == 1 else model.gamma.times(power=-1).integral_outwards()
    along_normal = flux_function(gamma, model.tail / sphere_area(dim), dim)
    jumps = sparse.kron(assembler.rows(exposed, along_normal, None), sparse.eye_array(size), "csr")
    for k, m in np.ndindex(size, size) if size > 1 else ():
        block = sparse.coo_array(([1.0], ([k], [m])), shape=(size, size))
        jumps = jumps + sparse.kron(assembler.rows(exposed, gamma, (k, m)), block, "csr")
    return add_rows((rows, 1.0), (sparse.csr_array(jumps).sorted_indices(), weights.repeat(size)))
