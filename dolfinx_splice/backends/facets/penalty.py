"""What the conservative coupling adds to the local matrix: minus its penalty on a set N of cells.

With [g] the jump of a gradient that is zero outside N, that is

    sum_ef <G>_ef (n_e . n_f) [grad u]_e . [grad v]_f  -  sum_T m_T grad u . grad v,

where m_T is the first sum for the indicators of T and of N. Both use the same mean for a pair of
facets, so they cancel on a linear function whatever the quadrature.
"""

from petsc4py import PETSc

import numpy as np
from scipy import sparse

from ...arrays import Bools, Floats, Ints
from ...geometry.boundary import exposed_nodes
from ...geometry.halo import fetch_patch
from ...geometry.patch import Patch, facet_corners
from ...geometry.space import Space
from ...kernels.families import Kernel
from ...kernels.potentials import Potential
from ...la.compiling import compile_once
from ..sharing import thread_count
from .assembler import RowAssembler
from .loops.groups import WeightedFacets
from .loops.rows import FacetSum, apply_potential
from .warmup import EXERCISE_ESTIMATOR
from .weights import FacetGeometry


def _scalar_facets(geometry: FacetGeometry, facets: WeightedFacets) -> WeightedFacets:
    """An inner facet's jump is along its normal. An outer one counts once for each axis."""
    dim, shared = geometry.dim, geometry.sides.shared > 0
    inner, outer = np.flatnonzero(shared), np.flatnonzero(~shared)
    listed = np.concatenate([inner, outer.repeat(dim)])
    on_boundary = (
        geometry.gradient_jumps(facets)[outer].transpose(0, 2, 1).reshape(len(outer) * dim, -1)
    )
    directions = np.vstack([geometry.normals[inner], np.tile(np.eye(dim, 3), (len(outer), 1))])
    return WeightedFacets(
        facets.corners[listed],
        facets.unknowns[listed],
        np.vstack([facets.weights[inner], on_boundary]),
        np.hstack([geometry.normals[listed], directions]),
        facets.budgets[listed],
        facets.scaling,
    )


def _fading(geometry: FacetGeometry, potential: Potential, cells: Bools) -> Floats:
    """m_T over the cell's volume, on these cells: the mean of K * 1_N, less K's integral."""
    facets = geometry.cell_jumps()
    term = geometry.sum(facets, potential, 1, np.zeros((0, 1, 1)))
    term = term._replace(global_indices=np.arange(len(cells)), factor=1.0)
    sources, targets = facets.weights.sum(axis=1), cells[facets.unknowns].any(axis=1)
    return apply_potential(term, sources, targets, thread_count())[0] / geometry.volumes


def combine_gradients(matrices: list[sparse.csr_array], dim: int) -> sparse.csr_array:
    """The rows for bonds, given each of two kernels' forms on all pairs of derivatives.

    The first kernel acts on 2 eps(u) : eps(v) - div u div v, and the second on div u div v.
    """
    shear = matrices[0].tobsr((dim, dim))
    blocks = shear.data
    traces = np.einsum("nkk->n", blocks)[:, None, None] * np.eye(dim)
    shear.data = traces + blocks.transpose(0, 2, 1) - blocks
    result = shear.tocsr() + matrices[1]
    result.sort_indices()
    return result


class PenaltyAssembler(RowAssembler):
    """The rows, for the owned cells ``cells`` as this rank's part of N."""

    def __init__(self, space: Space, kernel: Kernel, tol: float, progress: bool | None) -> None:
        super().__init__(space.V, kernel, tol, progress=progress, space=space)
        compile_once(self.space.comm, EXERCISE_ESTIMATOR[space.dim])
        self.cells = np.zeros(len(self.space.cell_nodes), dtype=bool)

    def changed_rows(self, cells: Bools, held: Bools) -> Bools:
        """Those owned nodes of ``held`` whose rows would differ for this set of cells."""
        space = self.space
        corners = space.patch.corners[cells != self.cells]
        faces = corners[:, facet_corners(space.dim)].reshape(-1, space.dim, 3)
        return exposed_nodes(space, self.kernel.horizon, held, faces, slack=-1e-6)

    def _fetch(self, targets: Floats) -> tuple[Patch, int]:
        return fetch_patch(self.space, targets, self.setting.unit, np.flatnonzero(self.cells))

    def _terms_for(self, patch: Patch, global_indices: Ints) -> list[FacetSum]:
        if len(global_indices) == 0:
            return []
        setting, dim, model = self.setting, self.space.dim, self.setting.model
        scaled = patch._replace(corners=patch.corners / setting.unit)
        geometry = FacetGeometry(scaled, setting, PETSc.IntType)
        facets, cells = geometry.hat_jumps(), np.isin(patch.nodes, global_indices).any(axis=1)
        if model.dilatation is None:
            size, potentials = 1, [model.potential]
            facets, blocks = _scalar_facets(geometry, facets), geometry.stiffness
        else:
            size, potentials = dim, [model.potential, model.dilatation]
            facets = geometry.by_component(facets, geometry.gradient_jumps(facets))
            blocks = geometry.divergence()
        sizes = geometry.volumes * model.saturating_moment(2 / geometry.slopes, 2) / (dim + 1)
        norms = np.bincount(geometry.cell_nodes.T.ravel(), sizes.ravel()).repeat(size)
        return [
            geometry.sum(
                facets, G, size, -_fading(geometry, G, cells)[:, None, None] * blocks
            )._replace(norms=norms)
            for G in potentials
        ]

    def _combine(self, matrices: list[sparse.csr_array]) -> sparse.csr_array:
        return combine_gradients(matrices, self.space.dim)
