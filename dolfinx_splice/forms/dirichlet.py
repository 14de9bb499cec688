"""Dirichlet conditions as masks and values on the owned dofs."""

from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..arrays import Bools, Floats, Ints
from ..errors import IllPosedError
from ..la.collective import reduce_array

Conditions = Sequence[fem.DirichletBC] | None


class Dirichlet(NamedTuple):
    """The conditions as they are now.

    Attributes:
        fixed: Which owned scalar dofs have one.
        values: Their values, and zero elsewhere. NaN stands for a value that is never lifted.
        zero: Which are fixed to zero, up to the rounding of something like sin(pi).
    """

    fixed: Bools
    values: Floats
    zero: Bools

    def fixed_to(self, value: float) -> Bools:
        """Which are fixed to the value that u has outside the mesh."""
        if value == 0:
            return self.zero
        return self.fixed & ~(np.abs(self.values - value) > 1e-12 * abs(value))

    def for_increments(self) -> "Dirichlet":
        """The same, where a zero may stand for no change, and so fits any value outside."""
        return self._replace(values=np.where(self.zero, np.nan, self.values))

    def at(self, positions: Ints | slice) -> "Dirichlet":
        """The conditions on one field."""
        return Dirichlet(self.fixed[positions], self.values[positions], self.zero[positions])


def check_conditions(bcs: Conditions) -> list[fem.DirichletBC]:
    """``bcs`` as a list."""
    if not isinstance(bcs, Sequence | None) or not all(
        isinstance(bc, fem.DirichletBC) for bc in bcs or ()
    ):
        raise TypeError("bcs must be a list of dolfinx.fem.dirichletbc conditions.")
    return list(bcs or ())


def read_conditions(
    V: fem.FunctionSpace, bcs: Conditions, *, check_values: bool = True
) -> Dirichlet:
    """Evaluate ``bcs``, which must belong to V or to its components."""
    index_map, size = V.dofmap.index_map, V.dofmap.index_map_bs
    values = np.zeros(size * (index_map.size_local + index_map.num_ghosts))
    fixed = np.zeros(len(values), dtype=bool)
    scale = 0.0
    for bc in check_conditions(bcs):
        if not V._cpp_object.contains(bc.function_space):
            raise ValueError(
                "A Dirichlet condition belongs to another function space than the form's trial "
                "function. Create both from the same space."
            )
        fixed[bc.dof_indices()[0]] = True
        bc.set(values)
        if hasattr(bc.g, "x"):
            data = np.abs(bc.g.x.array)
            scale = max(scale, data[np.isfinite(data)].max(initial=0.0))
    owned = size * index_map.size_local
    fixed, values = fixed[:owned], values[:owned]
    undefined, scale = reduce_array(V.mesh.comm, [not np.isfinite(values).all(), scale], MPI.MAX)
    if check_values and undefined:
        raise IllPosedError("The values of a Dirichlet condition contain NaN or infinity.")
    return Dirichlet(fixed, values, fixed & (np.abs(values) <= 1e-14 * scale))
