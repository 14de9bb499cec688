"""A bilinear form at one moment: a sum of rows, with its Dirichlet dofs."""

from collections.abc import Sequence
from functools import cached_property
from itertools import compress
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx.common import Timer
from scipy.sparse import csr_array

from ..arrays import Bools, Floats
from ..backends.source import Rows
from ..la.collective import anywhere, reduce_array, reduce_number
from ..la.matrices import Layout, create_matrix
from ..la.sparse import add_rows, identity_rows, on_rows

_ROUNDING = 1e-11  # of a row, up to which it counts as its column
# Of a row, up to which its product with a rigid motion is the assembly's error, and so counts as 0.
_LOCAL_ERROR, _NONLOCAL_ERROR = 1e-14, 1e-3
_NEGLIGIBLE = 0.01  # of the energy that the local parts give a rigid motion


class Part(NamedTuple):
    """``factor`` times those of ``rows`` that ``mask`` marks.

    Attributes:
        is_local: Whether they come from UFL. Then the other rows stay in the pattern, as zeros.
        softens: Whether they are the penalty of a conservative splice.
        outside: The value of u beyond the mesh. The rows act on u less that.
    """

    rows: Rows
    factor: float
    mask: Bools
    is_local: bool
    softens: bool = False
    outside: float = 0.0


def _apply(parts: Sequence[Part], x: Floats, transpose: bool) -> Floats:
    result = np.zeros_like(x)
    for rows, factor, mask, *_ in parts:
        if transpose:
            result += factor * rows.apply(np.where(mask, x, 0.0), transpose=True)
        else:
            result += np.where(mask, factor * rows.apply(x), 0.0)
    return result


def exterior_load(parts: Sequence[Part]) -> Floats | float:
    """What the values of u beyond the mesh add to the right-hand side."""
    return sum(
        np.where(p.mask, p.factor * p.rows.apply(np.full(p.rows.columns.count, p.outside)), 0.0)
        for p in parts
        if p.outside
    )


class Operator:
    """The sum of ``parts``. It never changes.

    Attributes:
        fixed: The owned unknowns that have a Dirichlet condition.
    """

    def __init__(self, layout: Layout, parts: Sequence[Part], fixed: Bools) -> None:
        self.layout, self.parts, self.fixed = layout, parts, fixed

    @cached_property
    def _active(self) -> list[Part]:
        """The parts that have a free row on any rank."""
        used = [(part.mask & ~self.fixed).any() for part in self.parts]
        return list(compress(self.parts, reduce_array(self.layout.comm, used, MPI.MAX)))

    @property
    def is_local(self) -> bool:
        """Whether all parts come from UFL."""
        return all(part.is_local for part in self.parts)

    @cached_property
    def norms(self) -> Floats:
        """The size of each row, with boundary conditions."""
        sizes = (np.where(p.mask, abs(p.factor) * p.rows.norms, 0.0) for p in self.parts)
        return np.where(self.fixed, 1.0, sum(sizes))

    @cached_property
    def diagonal(self) -> Floats:
        """The diagonal, with boundary conditions."""
        parts = (np.where(p.mask, p.factor * p.rows.diagonal, 0.0) for p in self.parts)
        return np.where(self.fixed, 1.0, sum(parts))

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether it has nonlocal rows, and is symmetric all the same."""
        comm, free = self.layout.comm, ~self.fixed
        if self.is_local or anywhere(
            comm, any((free & ~part.mask).any() for part in self.parts if not part.is_local)
        ):
            return False
        probe = free * np.random.default_rng(comm.rank).uniform(-1.0, 1.0, len(free))
        unknown = [part for part in self._active if not part.rows.is_symmetric]
        skew = np.abs(_apply(unknown, probe, False) - _apply(unknown, probe, True))
        return not anywhere(comm, (skew > _ROUNDING * self.norms)[free].any())

    @property
    def is_conservative(self) -> bool:
        """Whether its nonlocal rows only soften local ones, which hold everywhere."""
        return any(part.softens for part in self.parts)

    def apply(self, x: Floats, *, transpose: bool = False) -> Floats:
        """The product without boundary conditions. Only the free rows count."""
        return _apply(self._active, x, transpose)

    def annihilates(self, mode: Floats) -> bool:
        """Whether its local parts together do, and each of the others as far as it is accurate."""
        comm, free, sizes = self.layout.comm, ~self.fixed & (self.norms > 0), np.abs(mode)
        image = _apply([part for part in self._active if part.is_local], mode, False)
        sums = [np.abs(image[free] / self.norms[free]).sum(), sizes.sum()]
        if np.divide(*reduce_array(comm, sums, MPI.SUM)) > _LOCAL_ERROR:
            return False
        error = _NONLOCAL_ERROR * reduce_number(comm, sizes.max(initial=0.0), MPI.MAX)
        return not any(
            anywhere(comm, (np.abs(rows.apply(mode)) > error * rows.norms)[mask & free].any())
            for rows, factor, mask, is_local, *_ in self._active
            if factor and not is_local
        )

    def holds_locally(self, mode: Floats) -> bool:
        """Whether the mode's energy comes from the local parts, and not from the others' errors."""
        kinds = ([part for part in self._active if part.is_local == k] for k in (True, False))
        energies = [(mode * ~self.fixed) @ _apply(parts, mode, False) for parts in kinds]
        local, others = np.abs(reduce_array(self.layout.comm, energies, MPI.SUM))
        return bool(others < _NEGLIGIBLE * local)

    def rows(self, mask: Bools, *, thinned: bool = False) -> csr_array:
        """These free rows without boundary conditions, and rows of the identity elsewhere."""
        everywhere = np.ones_like(mask)
        diagonal = identity_rows(everywhere, self.layout.start, self.layout.total)
        terms = [(diagonal, np.where(mask, 0.0, 1.0))]
        for part in sorted(self.parts, key=lambda part: not part.is_local):
            shown = part.mask & mask
            if part.is_local:
                terms.append((part.rows.matrix, part.factor * shown))
            else:
                rows = part.rows.thinned(shown) if thinned else part.rows.matrix
                terms.append((rows, on_rows(shown, part.factor)))
        return add_rows(*terms)

    def matrix(self, diag: float = 1.0, *, thinned: bool = False) -> PETSc.Mat:
        """A new matrix, with the boundary conditions applied as DOLFINx does."""
        with Timer("dolfinx_splice: splice"):
            A = create_matrix(self.rows(~self.fixed, thinned=thinned), self.layout)
            if anywhere(self.layout.comm, self.fixed.any()):
                fixed = np.flatnonzero(self.fixed) + self.layout.start
                A.zeroRowsColumns(fixed.astype(PETSc.IntType), diag)
            if not thinned and self.is_symmetric:
                A.setOption(PETSc.Mat.Option.SYMMETRIC, True)
                # Its stored zeros are not, and PETSc's orderings would loop for ever on them.
                A.setOption(PETSc.Mat.Option.STRUCTURALLY_SYMMETRIC, False)
        return A
