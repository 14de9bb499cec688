"""Facet weights: how P1, P0 and bond-based forms become sums over pairs of facets."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ...geometry.patch import Patch, facet_corners, hat_gradients, support_balls
from ...kernels.potentials import Potential
from ..loops.tables import create_table
from ..setting import Setting
from . import calibration
from .loops.groups import WeightedFacets
from .loops.rows import FacetSum


class _Sides(NamedTuple):
    """For each facet, its two cells and their corners opposite it, in the shape (2, facet).

    A facet with one cell lists it twice, and has ``shared`` zero. Two come in the patch's order,
    which is the same on all ranks. So is then the facet, to the last bit.
    """

    cells: Ints
    opposite: Ints
    shared: Floats


def _pair_sides(patch: Patch) -> _Sides:
    count = patch.dim + 1
    columns = [patch.vertices[:, k].ravel() for k in facet_corners(patch.dim).T]
    low, high = np.minimum.reduce(columns), np.maximum.reduce(columns)
    low, high = low - low.min(), high - low.min()
    key = low * (high.max() + 1) + high
    if patch.dim == 3:
        middle = np.add.reduce(columns)
        order = np.lexsort((middle, key))
        same = (np.diff(key[order]) == 0) & (np.diff(middle[order]) == 0)
    else:
        order = np.argsort(key)
        same = np.diff(key[order]) == 0
    if (same[1:] & same[:-1]).any():
        raise ValueError("A facet belongs to more than two cells. Remove the duplicate cells.")
    first = np.flatnonzero(np.append(True, ~same))
    shared = np.append(same, False)[first]
    one, other = order[first], order[first + shared]
    sides = np.stack([np.minimum(one, other), np.maximum(one, other)])
    return _Sides(sides // count, sides % count, shared.astype(np.float64))


def _sorted_corners(patch: Patch, sides: _Sides) -> Floats:
    """The facets' corners in an order that does not depend on the numbering.

    A triangle's rule has no mirror symmetry, so its corners follow the lengths of the edges.
    """
    local = facet_corners(patch.dim)[sides.opposite[0]] + (patch.dim + 1) * sides.cells[0, :, None]
    corners = patch.corners.reshape(-1, 3).take(local, axis=0)
    for i, j in [(0, 1), (1, 2), (0, 1)][: math.comb(patch.dim, 2)]:
        x, y, z = (corners[:, i] - corners[:, j]).T
        swap = np.flatnonzero(np.where(x != 0, x, np.where(y != 0, y, z)) > 0)
        corners[swap, i], corners[swap, j] = corners[swap, j], corners[swap, i]
    for i, j in [(0, 1), (1, 2), (0, 1)] if patch.dim == 3 else ():
        first, second = (((corners[:, k] - corners[:, 3 - i - j]) ** 2).sum(axis=1) for k in (i, j))
        swap = np.flatnonzero(first > second * (1 + 1e-6))
        corners[swap, i], corners[swap, j] = corners[swap, j], corners[swap, i]
    return corners


def uneven_margin(setting: Setting) -> float:
    """By how much the budget of P0 on tetrahedra falls, if the mesh is graded or has thin cells."""
    if (setting.model.dim, setting.degree) != (3, 0):
        return 1.0
    return min(
        max(setting.sizes[1] / setting.sizes[0] / calibration.EVEN_SIZE_RATIO, 1.0),
        calibration.UNEVEN_MARGIN,
    )


def _side_budgets(setting: Setting, corners: Floats, volumes: Floats, slopes: Floats) -> Floats:
    """By corner and cell, the error in a pair's mean that the opposite facet's rows can bear.

    It is an estimate of a row's norm, over the weights that multiply the mean.
    """
    model, dim = setting.model, setting.model.dim
    if setting.degree == 0:
        norms = volumes * model.saturating_moment(calibration.P0_WIDTH / slopes.sum(axis=0), 1)
        bearable = norms / (dim * volumes * slopes) ** 2
    else:
        widths = calibration.P1_WIDTH / slopes
        norms = volumes * model.saturating_moment(widths, 2) / (dim + 1)
        bearable = (norms / slopes).min(axis=0) / slopes.sum(axis=0) / (dim * volumes * slopes) ** 2
    # Thin cells crowd more facets into the same distance.
    roundness = np.minimum(
        (dim + calibration.ROUND_OFFSET)
        / (math.factorial(dim) * volumes * slopes.max(axis=0) ** dim) ** (1 / max(dim - 1, 1))
        / calibration.ROUND_MARGIN,
        1.0,
    )
    share = calibration.PAIR_SHARE[max(dim, 2), setting.degree] * (
        1.0 if model.dilatation is None else calibration.BOND_SHARE
    )
    share /= min(max(model.rise, 1.0), calibration.MOST_RISE)
    if (dim, setting.degree) == (3, 1):
        share *= min(
            max(math.sqrt(setting.tol / calibration.TIGHT_TOL), calibration.TIGHT_TOL_FLOOR), 1.0
        )
        if not model.tail:
            bearable *= np.clip(
                (np.cbrt(6 * volumes) / calibration.NARROW_WIDTH) ** calibration.NARROW_POWER,
                calibration.NARROW_FLOOR,
                1.0,
            )
    if (dim, setting.degree) == (3, 0):
        squares = ((corners[:, :, None] - corners[:, None]) ** 2).sum(axis=3).max(axis=(1, 2))
        bearable *= np.minimum(
            6 * volumes * slopes.max(axis=0) / squares / calibration.NEEDLE_RATIO, 1.0
        )
    return share / uneven_margin(setting) * setting.tol * bearable * roundness


def _hat_weights(cell_nodes: Ints, stiffness: Floats, sides: _Sides) -> tuple[Ints, Floats]:
    """The integral over each facet of the Laplacian of each hat: the matrix J."""
    count = cell_nodes.shape[1]
    (cell, other), (corner, other_corner) = sides.cells, sides.opposite
    rows = (count - 1) * stiffness.reshape(-1, count)
    nodes, weights = cell_nodes.take(cell, axis=0), rows.take(cell * count + corner, axis=0)
    other_nodes = cell_nodes.take(other, axis=0)
    other_weights = rows.take(other * count + other_corner, axis=0) * sides.shared[:, None]
    for k in range(count):
        weights += (nodes == other_nodes[:, k, None]) * other_weights[:, k, None]
    apex = np.arange(len(cell)), other_corner
    return np.column_stack([nodes, other_nodes[apex]]), np.column_stack(
        [weights, other_weights[apex]]
    )


def _fluxes_pay(setting: Setting) -> bool:
    """Whether fluxes are faster than tensor rules, as for P1 on fine, irregular triangles."""
    least, largest = setting.sizes
    if (setting.model.dim, setting.degree) != (2, 1) or setting.tol > 1e-2:
        return False
    return (
        math.sqrt(least * largest) < calibration.FLUX_CELL_SIZE
        and largest > calibration.FLUX_SIZE_SPREAD * least
    )


def unroll(nodes: Ints, size: int) -> Ints:
    """The scalar unknowns of blocks of ``size``, merged into the last axis."""
    unknowns: Ints = np.add.outer(size * nodes, np.arange(size, dtype=nodes.dtype))
    return unknowns.reshape(*nodes.shape[:-1], -1)


class FacetGeometry:
    """The facets of a patch in units, and what every form's weights are made from.

    Attributes:
        global_indices: The patch's global nodes, ascending.
        cell_nodes: Indices into them.
        balls: Around the support of each.
        facets: Their corners and budgets, with no weights yet.
    """

    def __init__(self, patch: Patch, setting: Setting, index_type: type) -> None:
        self._setting, self.dim = setting, patch.dim
        global_indices, cell_nodes = np.unique(patch.nodes, return_inverse=True)
        self.global_indices: Ints = global_indices.astype(index_type)
        self.cell_nodes = cell_nodes.astype(np.int32)
        self.balls = support_balls(patch, self.cell_nodes, len(global_indices))
        self.volumes, self.gradients = hat_gradients(patch.corners)
        self.slopes = np.sqrt(np.einsum("kan,kan->kn", self.gradients, self.gradients))
        self.sides = sides = _pair_sides(patch)
        inward = self.gradients[sides.opposite, :, sides.cells]
        if (np.einsum("na,na->n", *inward) * sides.shared > 0).any():
            raise ValueError(
                "The mesh is folded: two cells lie on the same side of the facet that they share. "
                "Remesh, or move its vertices less."
            )
        # The weights grow with the facet's size, and the rest is a margin for graded meshes.
        is_p1_3d = (self.dim, setting.degree) == (3, 1)
        margin = calibration.GRADING_POWER_3D if is_p1_3d else calibration.GRADING_POWER
        scaling = max(self.dim - 1 - setting.degree, 0) + margin
        budgets = _side_budgets(setting, patch.corners, self.volumes, self.slopes)
        budgets = budgets[sides.opposite, sides.cells]
        nothing = np.zeros((0, 3))
        self.facets = WeightedFacets(
            _sorted_corners(patch, sides),
            cell_nodes[:0],
            nothing,
            nothing,
            budgets.min(axis=0),
            scaling,
        )

    @cached_property
    def normals(self) -> Floats:
        """The unit normal into each facet's first cell."""
        corner, cell = self.sides.opposite[0], self.sides.cells[0]
        normals = np.zeros((len(cell), 3))
        normals[:, : self.dim] = self.gradients[corner, :, cell] / self.slopes[corner, cell, None]
        return normals

    @cached_property
    def stiffness(self) -> Floats:
        """The Laplacian's matrix on each cell."""
        by_entry = np.einsum("ian,jan->ijn", self.gradients * self.volumes, self.gradients)
        return np.ascontiguousarray(by_entry.transpose(2, 0, 1))

    def divergence(self) -> Floats:
        """The matrix of div u div v on each cell."""
        slopes = self.gradients.reshape(-1, len(self.volumes))
        return np.einsum("in,jn->nij", slopes * self.volumes, slopes)

    def cell_jumps(self) -> WeightedFacets:
        """The facets, loaded by the gradient of each cell's indicator."""
        corner, cell = self.sides.opposite[0], self.sides.cells[0]
        areas = self.dim * self.volumes[cell] * self.slopes[corner, cell]
        weights = np.column_stack([areas, -areas * self.sides.shared])
        return self.facets._replace(
            unknowns=self.sides.cells.T, weights=weights, normals=self.normals
        )

    def hat_jumps(self) -> WeightedFacets:
        """The facets, loaded by the Laplacian of each hat."""
        unknowns, weights = _hat_weights(self.cell_nodes, self.stiffness, self.sides)
        return self.facets._replace(unknowns=unknowns, weights=weights)

    def gradient_jumps(self, facets: WeightedFacets) -> Floats:
        """By facet, slot and axis, the jump of a hat's gradient times the facet's area.

        It is along the normal, except for a hat that does not vanish on a facet with one cell.
        """
        dim, outer = self.dim, np.flatnonzero(self.sides.shared == 0)
        jumps = facets.weights[:, :, None] * self.normals[:, None, :dim]
        areas, cells = self.cell_jumps().weights[outer, 0], self.sides.cells[0, outer]
        jumps[outer, : dim + 1] = (self.gradients[:, :, cells] * areas).transpose(2, 0, 1)
        return jumps

    def by_component(self, facets: WeightedFacets, weights: Floats) -> WeightedFacets:
        """The facets for vector unknowns, with ``weights`` by facet, slot and component."""
        unknowns, flat = unroll(facets.unknowns, self.dim), weights.reshape(len(weights), -1)
        return facets._replace(unknowns=unknowns, weights=flat, normals=self.normals)

    def sum(
        self, facets: WeightedFacets, potential: Potential, size: int, blocks: Floats
    ) -> FacetSum:
        """The sum over pairs of these facets, plus blocks on the cells, for ``size`` components."""
        setting = self._setting
        return FacetSum(
            facets,
            potential,
            create_table(potential, self.dim, setting.tol, setting.sizes),
            self.balls.repeat(size, axis=0),
            unroll(self.global_indices, size),
            unroll(self.cell_nodes, size),
            np.ascontiguousarray(blocks),
            setting.unit ** (self.dim - 2),
            use_fluxes=_fluxes_pay(setting),
        )


def create_terms(patch: Patch, setting: Setting, index_type: type) -> list[FacetSum]:
    """The scalar term of the nonlocal matrix and, for a bond-based kernel, the dilatation term."""
    model, dim, geometry = setting.model, patch.dim, FacetGeometry(patch, setting, index_type)
    if setting.degree == 0:
        facets = geometry.cell_jumps()
        facets = facets._replace(unknowns=geometry.cell_nodes[facets.unknowns, 0])
        return [geometry.sum(facets, model.potential, 1, np.zeros((len(patch.nodes), 1, 1)))]

    facets, blocks = geometry.hat_jumps(), model.local * geometry.stiffness
    terms = [geometry.sum(facets, model.potential, 1, blocks)]
    if model.dilatation is not None:
        jumps, blocks = geometry.gradient_jumps(facets), 2 * model.local * geometry.divergence()
        terms.append(
            geometry.sum(geometry.by_component(facets, jumps), model.dilatation, dim, blocks)
        )
    return terms
