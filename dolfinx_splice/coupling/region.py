"""Which dofs are nonlocal."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from ..arrays import Bools, Floats
from ..kernels.families import Kernel, horizon_of
from ..parallel.boundary import exposed_nodes
from ..parallel.checks import check_indices, check_space, evaluate_marker
from ..parallel.collective import shared_errors
from ..parallel.space import Nodes, Space

Marker = Callable[[Floats], npt.ArrayLike]


def same_space(V: fem.FunctionSpace, W: fem.FunctionSpace) -> bool:
    """Whether two spaces have the same mesh and element, and so the same dofs."""
    return V.mesh._cpp_object is W.mesh._cpp_object and V.ufl_element() == W.ufl_element()


def _nowhere(x: Floats) -> Bools:
    return np.zeros(x.shape[1], dtype=bool)


class NonlocalRegion:
    """The dofs of a space whose rows are nonlocal.

    Args:
        V: A P1 or P0 space.
        marker: Maps coordinates of shape (3, n) to n booleans. Without it the region is empty,
            as a start for ``solve_adaptively``.

    Example:
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 10), ("Lagrange", 1))
        >>> NonlocalRegion(V, lambda x: x[0] > 0.75)
        NonlocalRegion(3 of 11 dofs, 27.3%)
    """

    def __init__(self, V: fem.FunctionSpace, marker: Marker | None = None) -> None:
        check_space(V)
        self._V, self._nodes = V, Nodes(V)
        self._allowed: Bools | None = None
        self._empty_on_purpose = marker is None
        self._set(self._evaluate(_nowhere if marker is None else marker))

    @classmethod
    def from_cells(cls, V: fem.FunctionSpace, cells: npt.ArrayLike) -> NonlocalRegion:
        """All dofs of these local cells, as from ``cell_tags.find(1)``."""
        region = cls(V, _nowhere)
        with shared_errors(V.mesh.comm):
            listed = check_indices("cells", cells, len(V.dofmap.list))
        region._set(region._nodes.mark(region._nodes.names[V.dofmap.list[listed].ravel()]))
        return region

    @classmethod
    def interior(
        cls, V: fem.FunctionSpace, horizon: Kernel | float, marker: Marker | None = None
    ) -> NonlocalRegion:
        """The dofs whose cells stay a horizon away from the boundary.

        Ordinary boundary conditions of any kind then do. The region also keeps that distance
        when it is updated.

        Args:
            V: A P1 or P0 space.
            horizon: A kernel, or its horizon.
            marker: Selects among those dofs. The default is all.
        """
        width = horizon_of(horizon)
        region, space = cls(V, _nowhere), Space(V)
        everything = np.ones(space.nodes.count, dtype=bool)
        region._allowed = ~exposed_nodes(space, width, everything, space.boundary[0], slack=0.0)
        region._set(everything if marker is None else region._evaluate(marker))
        return region

    def _evaluate(self, marker: Marker) -> Bools:
        points = self._V.tabulate_dof_coordinates()[: self._nodes.count]
        return evaluate_marker(self._nodes.comm, marker, points)

    def _set(self, mask: Bools) -> None:
        self._mask = mask if self._allowed is None else mask & self._allowed
        self._size = int(self._nodes.comm.allreduce(int(self._mask.sum())))

    def update(self, marker: Marker) -> None:
        """Move the region. Forms and problems that hold it follow at their next use."""
        self._set(self._evaluate(marker))

    @property
    def function_space(self) -> fem.FunctionSpace:
        """The space whose dofs these are."""
        return self._V

    @property
    def dofs(self) -> npt.NDArray[np.int32]:
        """The sorted local block indices of the owned nonlocal dofs."""
        return np.flatnonzero(self._mask).astype(np.int32)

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
            V = self._V
            if V.value_shape:
                V = fem.functionspace(V.mesh, V.ufl_element().sub_elements[0])
            out = fem.Function(V, name="nonlocal_region")
        marks = self._nodes.with_ghosts(self._mask)
        out.x.array[out.function_space.dofmap.list] = marks[self._V.dofmap.list]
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
