"""The form of differences of the potential K, on functions that are constant in each cell.

That is ``-sum_k D_k^T <G> D_k``, in the terms of ``docs/method.md``. These functions stand for the
gradients of hats, so each pair of facets is integrated as finely as P1 needs.
"""

from petsc4py import PETSc

import numpy as np

from ...geometry.patch import Patch
from ...geometry.space import Space
from ...kernels.families import Kernel
from .assembler import RowAssembler
from .loops.rows import FacetSum
from .weights import FacetGeometry


class DifferenceAssembler(RowAssembler):
    """The rows of the P0 space ``cells``, with zero outside the mesh.

    Args:
        index: Which of ``gradient_kernels`` is K.
    """

    def __init__(
        self, cells: Space, kernel: Kernel, index: int, tol: float, progress: bool | None
    ) -> None:
        super().__init__(cells.V, kernel, tol, progress=progress, space=cells, degree=1)
        model = self.setting.model
        self._potential, self._term_count = (model.potential, model.dilatation)[index], 1

    def terms_on(self, patch: Patch) -> list[FacetSum]:
        """The facet form of the matrix on these cells."""
        if len(patch.nodes) == 0:
            return []
        assert self._potential is not None
        unit = self.setting.unit
        scaled = patch._replace(corners=patch.corners / unit)
        geometry = FacetGeometry(scaled, self.setting, PETSc.IntType)
        facets = geometry.cell_jumps()
        facets = facets._replace(unknowns=geometry.cell_nodes[facets.unknowns, 0])
        term = geometry.sum(facets, self._potential, 1, np.zeros((len(patch.nodes), 1, 1)))
        return [term._replace(factor=-(unit**patch.dim))]
