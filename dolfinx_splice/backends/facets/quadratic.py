"""Rows of scalar P2 on triangles from pairs of edges, where rounding allows it."""

from typing import Any

from petsc4py import PETSc

import basix
import numpy as np

from ...arrays import Bools, Floats, Ints
from ...geometry.patch import Patch
from ...geometry.space import Space
from ...kernels.families import ConstantKernel, Kernel
from ...kernels.potentials import create_model
from ...la.collective import anywhere
from ...la.compiling import compile_once
from ...progress import Progress
from ..setting import Setting
from . import calibration
from .assembler import RowAssembler
from .loops.quadratic_rows import compute_quadratic_rows, create_quadratic_table, point_mass
from .loops.rows import FacetRows, FacetSum
from .weights import FacetGeometry

_SLOTS = 9  # the unknowns of two cells
_CORNERS = np.eye(3, 2, -1)


def _laplacians(geometry: FacetGeometry, element: Any) -> tuple[Floats, Floats, Floats]:
    """The parts of each function's Laplacian, by cell.

    These are its value inside, minus its outward slope times the edge's length by edge and corner,
    and the stiffness matrix.
    """
    metric = geometry.stiffness  # the cell's area times the products of its hats' gradients
    table = element.tabulate(2, _CORNERS)[..., 0]
    slopes, curvatures = table[1:3], table[[3, 4, 4, 5], 0]
    inside = metric[:, 1:, 1:].reshape(-1, 4) @ curvatures / geometry.volumes[:, None]
    on_edges = 2 * np.tensordot(metric[:, :, 1:], slopes, 1)
    products = np.einsum("kai,ab,lbj->klij", slopes, (1 + np.eye(3)) / 12, slopes)
    return inside, on_edges, np.tensordot(metric[:, 1:, 1:], products, 2)


def _merge(nodes: Ints, weights: Floats) -> tuple[Ints, Floats]:
    """Slots by edge, from those by side and edge."""
    same = nodes[0][:, :, None] == nodes[1][:, None, :]
    shared = same.any(axis=1)
    rest = np.arange(len(same))[:, None], shared.argsort(axis=1)[:, : _SLOTS - shared.shape[1]]
    merged = [weights[0] + same @ weights[1], (weights[1] * ~shared[..., None])[rest]]
    return np.hstack([nodes[0], nodes[1][rest]]), np.concatenate(merged, axis=1)


def create_quadratic_term(patch: Patch, setting: Setting, element: Any) -> FacetSum:
    """The nonlocal matrix, with the weights that ``compute_quadratic_rows`` takes."""
    geometry, model = FacetGeometry(patch, setting, PETSc.IntType), setting.model
    (cells, opposite, shared), corners = geometry.sides, geometry.facets.corners
    inside, on_edges, stiffness = _laplacians(geometry, element)
    offsets = patch.corners[cells][:, :, None] - corners[:, :, None]
    ends = np.abs(offsets).sum(axis=-1).argmin(axis=-1)
    densities = on_edges[cells[..., None], opposite[..., None], ends].swapaxes(2, 3)
    lengths = np.linalg.norm(corners[:, 1] - corners[:, 0], axis=1)
    jumps = inside[cells] * np.outer([-1, 1], lengths)[..., None]
    loads = np.concatenate([densities, jumps[..., None], inside[cells][..., None] / 2], axis=-1)
    loads[1] *= shared[:, None, None]
    unknowns, loads = _merge(geometry.cell_nodes[cells], loads)

    # The point mass pairs each part of the Laplacian with the constant at the same place.
    mass = point_mass(model.potential)
    blocks = np.zeros((len(unknowns), _SLOTS, _SLOTS))
    squares = np.einsum("n,ni,nj->nij", geometry.volumes, inside, inside)
    by_cell = (model.local * stiffness + mass * squares) / 3
    crossed = mass * loads[..., :2].mean(axis=2)[:, :, None] * loads[:, None, :, 3]
    blocks += crossed + crossed.transpose(0, 2, 1)
    for side, present in zip(cells, (np.ones_like(shared), shared), strict=True):
        slots = (unknowns[:, :, None] == geometry.cell_nodes[side][:, None]).argmax(axis=1)
        at = np.arange(len(side))[:, None, None], slots[:, :, None], slots[:, None]
        blocks[at] += by_cell[side] * present[:, None, None]
    facets = geometry.facets._replace(
        unknowns=unknowns,
        weights=loads[..., :3],
        normals=geometry.normals,
        budgets=calibration.P2_SHARE
        * np.minimum(lengths, calibration.P2_LENGTH) ** calibration.P2_POWER
        * geometry.facets.budgets,
    )
    table = create_quadratic_table(model.potential, setting.tol, setting.sizes)
    return FacetSum(
        facets,
        model.potential,
        table,
        geometry.balls,
        geometry.global_indices,
        unknowns,
        blocks,
        1.0,
    )


def exercise_quadratic() -> None:
    """Run the loop on one triangle."""
    patch = Patch(np.eye(3, k=-1)[None], np.arange(3)[None], np.arange(6)[None])
    setting = Setting(create_model(ConstantKernel(1.0), 2, 1, 1.0), 1, 1.0, (0.7, 1.5), 1e-2)
    element = basix.create_element(basix.ElementFamily.P, basix.CellType.triangle, 2)
    compute_quadratic_rows(create_quadratic_term(patch, setting, element), np.ones(6, dtype=bool))


def is_quadratic(space: Space) -> bool:
    """Whether the space is scalar P2 on triangles."""
    is_p2 = space.degree == 2 and space.is_continuous and not space.is_box
    return is_p2 and space.dim == 2 and space.block_size == 1


class QuadraticAssembler(RowAssembler):
    """It fails where cells are tiny beside the horizon, and where the sides of a slit touch."""

    def __init__(self, space: Space, kernel: Kernel, tol: float, progress: bool | None) -> None:
        super().__init__(space.V, kernel, tol, progress=progress, space=space)
        compile_once(space.comm, exercise_quadratic)

    def _terms_for(self, patch: Patch, global_indices: Ints) -> list[FacetSum]:
        if len(patch.nodes) == 0:
            return []
        scaled = patch._replace(corners=patch.corners / self.setting.unit)
        return [create_quadratic_term(scaled, self.setting, self.space.element)]

    def _integrate(self, term: FacetSum, wanted: Bools, progress: Progress | None) -> FacetRows:
        return compute_quadratic_rows(term, wanted, progress)

    def check_accuracy(self, parts: list[FacetRows]) -> None:
        """Note whether the rows that any rank computed may miss the tolerance."""
        missed = any(2 * part.noise > self.setting.tol or part.shortfall for part in parts)
        self.has_failed = anywhere(self.space.comm, missed)
