"""The intact body: its mesh, its material and its local matrix. It never changes."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, la
from scipy.sparse import bsr_array, csr_array

from ..arrays import Floats, Ints
from ..forms.local import compile_form
from ..forms.region import Marker
from ..geometry.checks import evaluate_marker
from ..kernels.families import real_number
from ..la.collective import Ownership, anywhere, reduce_number, shared_errors
from . import calibration
from .cracks import Crack
from .elasticity import CellMeans, read_space, read_stiffnesses
from .loops.forces import scan_strains
from .loops.stepping import multiply_blocks
from .softening import estimate_softening
from .threads import run_ranges

_GRID = 1.0137e8  # points across the mesh, to which the keys round a coordinate


def scramble(values: np.ndarray) -> np.ndarray:
    """A hash of 64-bit integers: the last step of the generator SplitMix64."""
    z = values.astype(np.uint64)
    z = (z ^ z >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ z >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return (z ^ z >> np.uint64(31)).view(np.int64)


class Body:
    """The arguments are those of ``FractureModel``.

    Attributes:
        x: The local vertices, with three coordinates, from the mesh's lowest corner on.
        horizons: By owned vertex.
        vertex_keys: By owned vertex, a number that does not depend on the ranks or the numbering.
        cell_keys: The same by owned cell.
        is_unbreakable: By owned vertex.
        breaks: Which owned cells have no such vertex.
        has_coarse_cells: Whether any of those is too coarse for the strength.
        is_cut: Which owned cells a given crack cuts.
    """

    def __init__(
        self,
        a: ufl.Form,
        fracture_energy: Any,
        strength: Any,
        horizon: float | None,
        cracks: Sequence[Any],
        unbreakable: Marker | None,
    ) -> None:
        self.space = space = read_space(a)
        self.comm, self.dim, self.nodes, self.axes = (
            space.comm,
            space.dim,
            space.nodes,
            (0,) * space.dim,
        )
        self.cells, self.means = Ownership(self.comm, len(space.volumes)), CellMeans(space)
        self.energies = self.means.positive("fracture_energy", fracture_energy)
        strengths = None if strength is None else self.means.positive("strength", strength)
        self.x = self.nodes.with_ghosts(np.ascontiguousarray(space.points))
        self._read_cracks(cracks)
        self.is_unbreakable = np.zeros(self.nodes.count, dtype=bool)
        if unbreakable is not None:
            points = space.to_mesh_coordinates(space.points)
            self.is_unbreakable = evaluate_marker(self.comm, unbreakable, points)
        self.breaks = ~self.at_corners(self.is_unbreakable).any(axis=0)
        self.horizons = self._choose_horizons(horizon)
        self.stiffnesses = read_stiffnesses(a, space, self.means)
        horizons = self.at_corners(self.horizons).mean(axis=0)
        self.softening = estimate_softening(
            space, self.stiffnesses, horizons, self.energies, strengths, self.breaks
        )
        needed = self.softening.needed_spacings
        self.has_coarse_cells = needed is not None and anywhere(self.comm, needed.any())
        # No strain exceeds the largest difference of the displacements times the sum of the slopes.
        gaps = self.softening.onsets / space.slopes[1:].sum(axis=0)
        self._gaps = np.where(self.breaks, gaps, np.inf)
        self._ratios = np.empty(len(gaps))
        self.vertex_keys, self.cell_keys = self._create_keys()
        self._matrix = fem.assemble_matrix(compile_form(a, {}))
        self._matrix.scatter_reverse()
        self._arrays = self._matrix.indptr, self._matrix.indices, self._matrix.data
        self._column = la.vector(self._matrix.index_map(1), self.dim)

    def at_corners(self, values: np.ndarray) -> np.ndarray:
        """Values by owned vertex, as values by corner and owned cell."""
        return self.nodes.with_ghosts(values).take(self.space.cell_nodes.T)

    def _read_cracks(self, cracks: Sequence[Any]) -> None:
        space, origin = self.space, self.space.to_mesh_coordinates(np.zeros(3))
        with shared_errors(self.comm):
            self.cracks = [Crack(corners, origin, self.dim, space.sizes[0]) for corners in cracks]
        self.is_cut = np.zeros(self.cells.count, dtype=bool)
        for crack in self.cracks:
            cut = crack.cuts_cells(self.x[:, : self.dim], space.cell_nodes)
            if not anywhere(self.comm, cut.any()):
                raise ValueError(
                    f"The crack {crack.given.tolist()} misses the mesh, or cuts none of its edges. "
                    "Check its coordinates and their unit."
                )
            self.is_cut |= cut

    def _choose_horizons(self, horizon: float | None) -> Floats:
        space, dim = self.space, self.dim
        valences = space.sum_at_nodes(np.ones(self.cells.count))
        volumes = calibration.CELLS_PER_VERTEX[dim] * space.sum_at_nodes(space.volumes) / valences
        logarithms = np.log(volumes) / dim
        for _ in range(calibration.SMOOTHING):
            logarithms = space.sum_at_nodes(self.at_corners(logarithms).mean(axis=0)) / valences
        if horizon is None:
            return calibration.HORIZON * np.exp(logarithms)
        spacing = np.exp(reduce_number(self.comm, logarithms.min(initial=np.inf), MPI.MIN))
        if not calibration.LEAST_HORIZON * spacing <= real_number("horizon", horizon) < np.inf:
            raise ValueError(
                f"horizon must be finite, and at least {calibration.LEAST_HORIZON} times the "
                f"smallest spacing of the vertices, which is {spacing:.3g}. Got {horizon}."
            )
        return np.full(self.nodes.count, float(horizon))

    def _create_keys(self) -> tuple[Ints, Ints]:
        """The two vertices at one point of a slit differ by their cells."""
        space, nodes = self.space, self.nodes
        points = np.zeros(len(self.x), dtype=np.int64)
        for steps in np.round(self.x.T * (_GRID / space.extent.max())).astype(np.int64):
            points = scramble(points + steps + 1)
        cells = scramble(points.take(space.cell_nodes.T).sum(axis=0))
        sums = np.zeros_like(points)
        for corners in space.cell_nodes.T:
            np.add.at(sums, corners, cells)
        return scramble(points[: nodes.count] + nodes.add_ghosts(sums)), cells  # type: ignore[arg-type]

    def with_ghosts(self, u: Floats) -> Floats:
        """An owned displacement on all vertices that this rank's rows read, until the next call."""
        if self.comm.size == 1:
            return u
        self._column.array[: len(u)] = u
        self._column.scatter_forward()
        return self._column.array

    def multiply(self, u: Floats, forces: Floats) -> None:
        """Write the owned forces of the intact, local body."""
        arguments = *self._arrays, self.with_ghosts(u), self.axes, forces
        run_ranges(
            lambda *ends: multiply_blocks(*arguments, *ends), self.nodes.count, 5 * self.dim**2
        )

    def rows(self) -> csr_array:
        """The same as a matrix, with global columns."""
        (starts, columns, values), count, dim = self._arrays, self.nodes.count, self.dim
        columns = self._matrix.index_map(1).local_to_global(columns[: starts[count]])
        blocks = values[: len(columns) * dim * dim].reshape(-1, dim, dim)
        arrays = blocks, columns.astype(PETSc.IntType), starts[: count + 1].astype(PETSc.IntType)
        return bsr_array(arrays, (dim * count, dim * self.nodes.total)).tocsr().sorted_indices()

    def strain_ratios(self, u: Floats) -> Floats:
        """By owned cell, its largest strain over its onset, where that is above ``HOT``.

        Elsewhere it is some lower number. The result holds until the next call.
        """
        onsets, cells = self.softening.onsets, self.space.cell_nodes
        arguments = (
            self.x,
            cells,
            self.with_ghosts(u),
            onsets,
            self._gaps,
            calibration.HOT,
            self.axes,
        )
        run_ranges(lambda *ends: scan_strains(*arguments, self._ratios, *ends), len(cells), 8)
        return self._ratios
