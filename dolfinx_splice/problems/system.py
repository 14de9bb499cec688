"""The matrix of a problem, kept for as long as it is current."""

from contextlib import suppress
from functools import cached_property
from typing import Any

from petsc4py import PETSc

import numpy as np

from ..arrays import Floats
from ..errors import MismatchError
from ..forms.bilinear import MatrixAssembler
from ..forms.blocks import Blocks
from ..forms.dirichlet import Dirichlet
from ..forms.operator import Operator
from ..forms.terms.convolved import suits_products
from ..la.cached_value import CachedValue
from ..la.capacity import GO_MATRIX_FREE
from ..la.collective import warn
from ..la.lifetime import collect_garbage
from ..la.matrices import convert, create_matrix, is_nested
from ..la.sparse import identity_rows
from .shell import create_shell

_NULL_SPACES = ("NullSpace", "TransposeNullSpace", "NearNullSpace")
_STILL_STORED = "Even matrix-free, the rows of a short horizon or of a singularity are stored."


class Matrices:
    """The PETSc matrices of one operator."""

    def __init__(
        self, operator: Operator, matrix_free: bool, kind: str | None, blocks: Blocks
    ) -> None:
        self.operator, self.matrix_free = operator, matrix_free
        if matrix_free:
            self.A = create_shell(operator)
        else:
            self.A = convert(
                operator.matrix(), kind, *[blocks.index_sets()] * 2 if is_nested(kind) else ()
            )
        self.diagonal: Floats = self.A.getDiagonal().array.copy()
        self._state = self.A.stateGet()

    @cached_property
    def thinned(self) -> PETSc.Mat:
        """A sparse stand-in for A."""
        return self.operator.matrix(thinned=True)

    @property
    def untouched(self) -> bool:
        """Whether the user has neither changed nor destroyed A."""
        return bool(self.A.handle) and self.A.stateGet() == self._state


class System:
    """A problem's bilinear form, and the form to precondition it with.

    With ``avoids_matrix``, a radial ``convolve`` makes it matrix-free unless the user has chosen.

    Attributes:
        A: The last matrix. Before there is one, it is NaN on the diagonal.
        matrices: Those of the last ``update``.
        user_operator: The preconditioner's form as of then, if there is one.
    """

    matrices: Matrices

    def __init__(
        self,
        blocks: Blocks,
        a: Any,
        P: Any,
        matrix_free: bool | None,
        kind: str | None,
        is_direct: bool,
        avoids_matrix: bool = False,
        **options: Any,
    ) -> None:
        self.assembler = MatrixAssembler(a, blocks, **options)
        self._user_P = None if P is None else MatrixAssembler(P, blocks, **options)
        self.matrix_free = bool(matrix_free)
        self._may_switch = matrix_free is None and not is_direct
        self._tries_products = (
            avoids_matrix and self._may_switch and suits_products(self.assembler.terms)
        )
        self.user_operator: Operator | None = None
        self._kind, layout = kind, self.assembler.layout
        self._matrices: CachedValue[Matrices] = CachedValue(layout.comm)
        self._edits = 0
        undefined = identity_rows(np.ones(layout.count, dtype=bool), layout.start, layout.total)
        undefined.data[:] = np.nan
        self.A = create_matrix(undefined, layout)

    def _without_matrix(self, dirichlet: Dirichlet) -> Operator:
        try:
            return self.assembler.update(dirichlet, True)
        except MemoryError as too_large:
            if GO_MATRIX_FREE not in str(too_large):
                raise
            raise MemoryError(str(too_large).replace(GO_MATRIX_FREE, _STILL_STORED)) from None

    def _read_form(self, dirichlet: Dirichlet) -> Operator:
        if self.matrix_free:
            return self._without_matrix(dirichlet)
        if self._tries_products:
            with suppress(MismatchError):
                operator, self.matrix_free = self._without_matrix(dirichlet), True
                return operator
            self._tries_products = False
        try:
            return self.assembler.update(dirichlet, False)
        except MemoryError as too_large:
            if not self._may_switch:
                raise
            try:
                operator = self._without_matrix(dirichlet)
            except (MismatchError, MemoryError) as refusal:
                raise MemoryError(f"{too_large} That was tried: {refusal}") from None
            self.matrix_free = True
            warn(
                self.assembler.layout.comm,
                "The matrix would not fit in memory, so the problem is solved matrix-free, and "
                "problem.A has no entries. Pass matrix_free=True to silence this.",
            )
            return operator

    def _create(self, operator: Operator) -> Matrices:
        matrices = Matrices(operator, self.matrix_free, self._kind, self.assembler.rows)
        for name in _NULL_SPACES if self.A.handle else ():
            space = getattr(self.A, f"get{name}")()
            # PETSc copies the null space of a symmetric matrix to its transpose by itself.
            if space.handle and not (name == "TransposeNullSpace" and self.A.isSymmetricKnown()[1]):
                getattr(matrices.A, f"set{name}")(space)
        return matrices

    def update(self, dirichlet: Dirichlet) -> Matrices:
        """Bring ``A`` up to date. As in DOLFINx, that undoes the user's changes to its entries."""
        collect_garbage(self.assembler.layout.comm)
        operator = self._read_form(dirichlet)
        if self._user_P is not None:
            self.user_operator = self._user_P.update(dirichlet, self.matrix_free)
        self._edits += hasattr(self, "matrices") and not self.matrices.untouched
        self.matrices = self._matrices.get([operator, self._edits], lambda: self._create(operator))
        self.A = self.matrices.A
        return self.matrices
