"""Which dofs are nonlocal."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from ..arrays import Bools, Floats
from ..geometry.boundary import exposed_nodes
from ..geometry.checks import check_indices, check_space, evaluate_marker
from ..geometry.curved import near_curved_cells
from ..geometry.fields import dof_coordinates, positions
from ..geometry.space import Nodes, Space
from ..interrupts import interruptible
from ..kernels.families import Kernel, horizon_of
from ..la.cached_value import CachedValue
from ..la.collective import reduce_number, shared_errors

Marker = Callable[[Floats], npt.ArrayLike]


def _nowhere(x: Floats) -> Bools:
    return np.zeros(x.shape[1], dtype=bool)


class NonlocalRegion:
    """The dofs of a space whose rows are nonlocal.

    Args:
        V: A space of Lagrange elements, or one field of a mixed space, as in ``W.sub(1)``.
        marker: Maps coordinates of shape (3, n) to n booleans. Without it the region is empty,
            as a start for ``solve_adaptively``.

    Its attributes ``space``, ``mask``, ``allowed`` and ``empty_on_purpose`` are internal.

    Example:
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 10), ("Lagrange", 1))
        >>> NonlocalRegion(V, lambda x: x[0] > 0.75)
        NonlocalRegion(3 of 11 dofs, 27.3%)
    """

    @interruptible
    def __init__(self, V: fem.FunctionSpace, marker: Marker | None = None) -> None:
        self._given = V
        if isinstance(V, fem.FunctionSpace) and len(V.component()) > 0:
            V = V.collapse()[0]
        check_space(V)
        self.space, self._nodes = V, Nodes(V)
        self._margin: float | None = None
        self._inner: CachedValue[Bools] = CachedValue(V.mesh.comm)
        self._points: CachedValue[Floats] = CachedValue(
            None
        )  # Only a region that moves keeps them.
        self.allowed = np.ones(self._nodes.count, dtype=bool)
        self.empty_on_purpose = marker is None
        self.select(self._evaluate(_nowhere if marker is None else marker))

    @classmethod
    def from_cells(cls, V: fem.FunctionSpace, cells: npt.ArrayLike) -> NonlocalRegion:
        """All dofs of these local cells, as from ``cell_tags.find(1)``."""
        region = cls(V, _nowhere)
        with shared_errors(V.mesh.comm):
            listed = check_indices("cells", cells, len(region.space.dofmap.list))
        region.select(
            region._nodes.mark(
                region._nodes.global_indices[region.space.dofmap.list[listed].ravel()]
            )
        )
        return region

    @classmethod
    @interruptible
    def interior(
        cls, V: fem.FunctionSpace, horizon: Kernel | float, marker: Marker | None = None
    ) -> NonlocalRegion:
        """The dofs whose cells stay a horizon away from the boundary, and from curved cells.

        Ordinary boundary conditions of any kind then do. The region also keeps that distance
        when it is updated, and when the mesh moves.

        Args:
            V: As for the class.
            horizon: A kernel, or its horizon.
            marker: Selects among those dofs. The default is all.
        """
        region = cls(V, _nowhere)
        region._margin = horizon_of(horizon)
        region.select(region.allowed if marker is None else region._evaluate(marker))
        return region

    def _evaluate(self, marker: Marker) -> Bools:
        return evaluate_marker(self._nodes.comm, marker, dof_coordinates(self.space))

    def _find_inner(self, margin: float) -> Bools:
        space, everything = Space(self.space), np.ones(self._nodes.count, dtype=bool)
        exposed = exposed_nodes(space, margin, everything, space.boundary[0], slack=0.0)
        return ~exposed & ~near_curved_cells(space, margin, everything)

    def _allowed_now(self) -> Bools:
        if self._margin is None:
            return self.allowed
        return self._inner.get(
            [self.space.mesh.geometry.x], partial(self._find_inner, self._margin)
        )

    def select(self, chosen: Bools) -> None:
        """Make these owned nodes the region, as far as they are allowed. For the package's use."""
        allowed = self._allowed_now()
        mask = chosen & allowed
        size = int(reduce_number(self._nodes.comm, int(mask.sum()), MPI.SUM))
        self._chosen, self.allowed, self.mask, self._size = chosen, allowed, mask, size

    def follow_mesh(self) -> None:
        """Keep the distance from the boundary if the mesh has moved. For the package's use."""
        if self._allowed_now() is not self.allowed:
            self.select(self._chosen)

    @interruptible
    def update(self, marker: Marker) -> None:
        """Move the region. Forms and problems that hold it follow at their next use."""
        space = self.space
        points = self._points.get([space.mesh.geometry.x], lambda: dof_coordinates(space))
        self.select(evaluate_marker(self._nodes.comm, marker, points))

    @property
    def function_space(self) -> fem.FunctionSpace:
        """The space whose dofs these are."""
        return self._given

    @property
    def dofs(self) -> npt.NDArray[np.int32]:
        """The sorted local block indices of the owned nonlocal dofs.

        For a sub-space they are positions in the whole space's array, one for each component.
        """
        if self._given is not self.space:
            marked = self.mask.repeat(self.space.dofmap.index_map_bs)
            return np.sort(positions(self.space, self._given)[marked]).astype(np.int32)
        return np.flatnonzero(self.mask).astype(np.int32)

    @property
    def size(self) -> int:
        """The number of nonlocal block dofs on all ranks."""
        return self._size

    def indicator(self, out: fem.Function | None = None) -> fem.Function:
        """A scalar function that is one on the region and zero elsewhere, for ParaView.

        Args:
            out: The result of an earlier call, to fill again.
        """
        if out is None:
            V = self.space
            if V.value_shape:
                V = fem.functionspace(V.mesh, V.ufl_element().sub_elements[0])
            out = fem.Function(V, name="nonlocal_region")
        self.follow_mesh()
        marks = self._nodes.with_ghosts(self.mask)
        out.x.array[out.function_space.dofmap.list] = marks[self.space.dofmap.list]
        return out

    def __repr__(self) -> str:
        total = self._nodes.total
        return f"NonlocalRegion({self._size} of {total} dofs, {self._size / total:.1%})"


def check_region(region: NonlocalRegion) -> None:
    """Refuse an argument that is not a region."""
    if not isinstance(region, NonlocalRegion):
        raise TypeError(
            f"Expected a NonlocalRegion, got {type(region).__name__}. Make one with "
            "NonlocalRegion(V, marker)."
        )
