"""The smooth part of a kernel, between functions on a mesh, by way of a grid."""

import itertools
import math
from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx.common import Timer
from scipy import special

from ...arrays import Floats, Ints
from ...geometry.space import Space
from ...kernels.families import sphere_area
from ...kernels.potentials import gradient_kernels, gradient_tensors
from ...kernels.splitting import Splitting
from ...la.capacity import require_grid_memory
from ...la.collective import reduce_array
from .fourier import Fourier
from .plan import Plan
from .projection import Projection
from .rules import CellRules
from .sampling import SPILL, Filtered, spline_symbol


class Grid:
    """A grid around the mesh, and the far part's symbols on it.

    Attributes:
        mixing: How each symbol couples two fields.
        integral: That of the far part over all space, along one axis for bonds.
    """

    def __init__(self, space: Space, splitting: Splitting, plan: Plan) -> None:
        require_grid_memory(space.comm, plan.nbytes / space.comm.size)
        self._splitting, self._plan, self.unit = splitting, plan, splitting.unit
        dim, step, self._far = space.dim, plan.step, splitting.far(plan.radius)
        shape = (space.extent[:dim] / self.unit / step + 0.5).astype(np.int64) + 5
        margin = math.ceil(-1.2 * math.log(plan.tol))
        reach = np.full(dim, int(min(1 / step, 4 * shape.max() + 4 * margin)) + SPILL)
        images, reaches = np.zeros((1, dim)), reach
        if (seams := space.seams) is not None:  # Each image of the mesh adds a shifted stencil.
            reach = np.full(dim, int(1 / step) + SPILL)
            periods = seams.periods[:, :dim] / self.unit / step
            images = seams.shifts((reach[0] + 2 * margin + 8) * step * self.unit) @ periods
            reaches = np.where(periods.any(axis=0), shape + 2 * margin, reach)
        self._fourier = Fourier(space.comm, shape, reaches, margin)
        self._scale = self.unit**-2 / dim**splitting.bonds
        self.integral = (
            sphere_area(dim) * self._far.moment(dim - 1) + splitting.tail
        ) * self._scale
        terms = [(self._far.times(self.unit ** (-dim - 2)), ())]
        self.mixing = np.ones((1, 1, 1))
        if splitting.neutral:
            kernels = gradient_kernels(self._far, dim, splitting.bonds)
            terms = [(f.times(self.unit**-dim), ()) for f in kernels]
            self.mixing = gradient_tensors(dim, splitting.bonds)
        elif splitting.bonds:
            pairs = np.array(list(itertools.combinations_with_replacement(range(dim), 2)))
            terms = [(terms[0][0].times(step**2, -2), tuple(pair)) for pair in pairs]
            self.mixing = np.zeros((len(pairs), dim, dim))
            self.mixing[np.arange(len(pairs))[:, None], pairs, pairs[:, ::-1]] = 1.0
        rough = min((plan.radius if splitting.tail else 1.0) / step, float(np.linalg.norm(reach)))
        with Timer("dolfinx_splice: symbols"):
            self._symbols = [
                spline_symbol(
                    self._fourier, Filtered(f, step, rough, dim - 1 + len(axes)), axes, images
                )
                for f, axes in terms
            ]

    @property
    def nbytes(self) -> int:
        """The memory that this rank holds for it."""
        return self._fourier.nbytes + sum(symbol.nbytes for symbol in self._symbols)

    def project(
        self, space: Space, cells: Ints | None = None, *, holds_gradients: bool = False
    ) -> Projection:
        """The way to the grid from a space's functions on these owned cells, or on all.

        A neutral splitting takes their gradients, unless it is a broken space that holds those.
        """
        cells = np.arange(len(space.volumes)) if cells is None else cells
        gradients = self._splitting.neutral and not holds_gradients
        rational = holds_gradients and space.is_bent
        with Timer("dolfinx_splice: moments"):
            rules = CellRules(space, cells, self._plan, self.unit, gradients, rational)
            return Projection(space, rules, self._fourier)

    def convolve(self, mixing: Floats | None = None) -> None:
        """Apply the far part to the fields on the grid."""
        self._fourier.convolve(self._symbols, self.mixing if mixing is None else mixing)

    def own_entries(self, integrals: Floats, squares: Floats) -> Floats:
        """The far part between each basis function and itself, taken to be a Gaussian.

        The arguments are the integrals of the functions, and of their squares.
        """
        dim, squares = self._splitting.dim, np.maximum(squares, 1e-300)
        widths = np.log(np.maximum(integrals**2 / squares, 1e-200) / self.unit**dim) / dim
        table = np.arange(-30.0, 6.0, 0.1)
        t, weights = special.roots_genlaguerre(16, dim / 2 - 1)
        means = self._far(np.outer(np.exp(table), np.sqrt(t / np.pi))) @ (weights / weights.sum())
        return integrals**2 * np.interp(widths, table, means) * self._scale / self.unit**dim

    def size(self, extent: Floats) -> float:
        """The integral of the far part's size, about as far as a mesh of this extent reaches."""
        r, dim = self._far.r, self._splitting.dim
        inside = np.prod(np.minimum(np.divide.outer(extent / self.unit / 2, r), 1.0), axis=0)
        density = type(self._far)(self._far.breaks, np.abs(self._far.values) * inside)
        return sphere_area(dim) * density.moment(dim - 1) * self._scale


class Confined:
    """The far part's form of differences, with both points in a set of cells.

    Given cells, it acts on gradients. On cells that are no parallelograms it then leaves out the
    local limit times ``means``: that must come from the rule of the local rows, which it cancels.
    """

    def __init__(self, grid: Grid, space: Space, cells: Ints | None = None) -> None:
        self._grid, self._space, self.projection = grid, space, grid.project(space, cells)
        # The first field of this function is one: its value, or its slope along the first axis.
        first = np.ones((space.nodes.count, space.block_size))
        if cells is not None:
            first *= space.points[:, :1]
        self.projection.put(self.projection.local(first.ravel()), fields=1)
        grid.convolve(np.eye(len(grid.mixing))[..., None])
        self.mass, self.means = self.projection.mass(
            grid.mixing, cells is not None and space.is_bent
        )

    @cached_property
    def _rotations(self) -> Floats:
        """Orthonormal rows, which the splines alone would keep in the null space only to tol."""
        space = self._space
        if space.block_size == 1 or space.seams or self.projection.fields > space.block_size:
            return np.zeros((0, space.nodes.count * space.block_size))
        x = (
            space.points
            - reduce_array(space.comm, space.points.sum(0), MPI.SUM) / space.nodes.total
        )
        axes = np.eye(3)[2 * (space.dim == 2) :]
        modes = np.cross(axes[:, None], x)[..., : space.dim].reshape(
            len(axes), x[:, : space.dim].size
        )
        overlaps = reduce_array(space.comm, modes @ modes.T, MPI.SUM)
        return np.linalg.inv(np.linalg.cholesky(overlaps)) @ modes

    def _without_rotations(self, x: Floats) -> Floats:
        modes = self._rotations
        return x - reduce_array(self._space.comm, modes @ x, MPI.SUM) @ modes if len(modes) else x

    def apply(self, x: Floats) -> Floats:
        """The product with a vector."""
        local = self.projection.local(self._without_rotations(x))
        self.projection.put(local)
        self._grid.convolve()
        image = self.projection.owned(self.mass @ local - self.projection.get())
        return self._without_rotations(image)
