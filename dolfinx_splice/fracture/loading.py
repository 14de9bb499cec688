"""The load and the Dirichlet conditions of a fracture problem, which are read at each call."""

from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..arrays import Floats, Ints
from ..compat import packed_data
from ..errors import IllPosedError, MismatchError
from ..forms.dirichlet import Conditions, check_conditions, read_conditions
from ..forms.forms import check_form, unless_empty
from ..forms.local import LocalVector, compile_form
from ..forms.marks import has_markers
from ..la.cached_value import CachedValue
from ..la.collective import anywhere, reduce_array
from .model import FractureModel


class Loading:
    """Those of one model.

    Attributes:
        fixed: The owned unknowns that had a condition at the last ``read``.
    """

    def __init__(self, model: FractureModel, L: Any, bcs: Conditions) -> None:
        if not isinstance(model, FractureModel):
            raise TypeError(f"Expected a FractureModel, got {type(model).__name__}.")
        self._V, self._comm, self._count = model.body.space.V, model.body.comm, len(model.owned)
        if L is not None:
            check_form(L, (self._V,))
        if has_markers(L):
            raise MismatchError("The load of a fracture problem must be an ordinary UFL form.")
        self._form = None if unless_empty(L) is None else compile_form(L, {})
        self._vector = self._form and LocalVector(self._form, self._V)
        self._load: CachedValue[Floats] = CachedValue(self._form and self._comm)
        self._fixed: CachedValue[Ints] = CachedValue(None)
        self._work = np.zeros_like(model.u.x.array)
        self._checked: Floats | None = None
        self.fixed = self._find_fixed(bcs)

    def _find_fixed(self, bcs: Conditions) -> Ints:
        def find() -> Ints:
            return np.flatnonzero(read_conditions(self._V, bcs, check_values=False).fixed)

        return self._fixed.get(check_conditions(bcs), find)

    def load(self) -> Floats:
        """The owned load. It is the same array for as long as its values are."""
        if self._vector is None:
            return self._load.get([], lambda: np.zeros(self._count))
        return self._load.get(packed_data(self._form), self._vector.values)

    def read(self, bcs: Conditions) -> tuple[Floats, Floats]:
        """The load, and the values of the unknowns ``fixed``. Raises unless all are finite."""
        self.fixed, load = self._find_fixed(bcs), self.load()
        for bc in bcs or ():
            bc.set(self._work)
        values = self._work[self.fixed]
        is_finite = np.isfinite(values).all() and (load is self._checked or np.isfinite(load).all())
        if anywhere(self._comm, not is_finite):
            raise IllPosedError(
                "The load or the values of a Dirichlet condition contain NaN or infinity."
            )
        self._checked = load
        return load, values

    def total(self, bc: fem.DirichletBC, bcs: Conditions, forces: Floats) -> Floats:
        """By component, the sum of the owned forces on the dofs of one of the conditions."""
        if not any(bc is other for other in bcs or ()):
            raise ValueError("reaction needs one of the problem's own Dirichlet conditions.")
        dofs, dim = np.unique(bc.dof_indices()[0]), self._V.dofmap.index_map_bs
        dofs = dofs[dofs < self._count]
        return reduce_array(self._comm, np.bincount(dofs % dim, forces[dofs], dim), MPI.SUM)
