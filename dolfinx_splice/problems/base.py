"""What ``LinearProblem`` and ``NonlinearProblem`` share."""

import warnings
from contextlib import suppress
from typing import Any

from petsc4py import PETSc

from ..forms.blocks import Blocks
from ..forms.dirichlet import Conditions, Dirichlet
from ..forms.forms import describe
from ..forms.linear import VectorAssembler
from ..interrupts import interruptible
from ..la.cached_value import Snapshot
from ..la.collective import warn
from ..la.lifetime import collect_garbage
from ..la.matrices import check_kind
from .diagnosis import require_regular
from .options import SolverOptions
from .preconditioners.choice import Preconditioner
from .system import Matrices, System


def has_several_fields(blocks: Blocks) -> bool:
    """Whether the unknowns are of several kinds, which multigrid cannot tell apart."""
    return len(blocks.spaces) > 1 or bool(blocks.spaces[0].ufl_element().is_mixed)


class Problem:
    """A matrix, a vector and a solution on one space, or on a list of them.

    Attributes:
        bcs: The Dirichlet conditions. They are read at each solve.
    """

    _options: SolverOptions
    _avoids_matrix = False

    def __init__(
        self,
        blocks: Blocks,
        a: Any,
        L: Any,
        P: Any,
        u: Any,
        bcs: Conditions,
        kind: str | None,
        matrix_free: bool | None,
        **options: Any,
    ) -> None:
        check_kind(kind, blocks.is_blocked)
        self._blocks, self._comm, self._a, self._P = blocks, blocks.comm, a, P
        collect_garbage(self._comm)
        blocks.read_conditions(bcs, check_values=False)
        self.bcs = [] if bcs is None else bcs
        self._u = blocks.functions(u)
        is_direct = self._options.given.get("ksp_type") in ("preonly", "none")
        self._system = System(
            blocks, a, P, matrix_free, kind, is_direct, self._avoids_matrix, **options
        )
        self._preconditioner = Preconditioner(blocks, self._system, self._options)
        self._vector = VectorAssembler(L, blocks, **options)
        self._b, self._x = blocks.create_vector(), blocks.create_vector()
        self._deferred: list[warnings.WarningMessage] = []
        self._assemble_early()

    def _name_fields(self, ksp: PETSc.KSP) -> None:
        """Tell a field split of the blocks, with DOLFINx's names for them."""
        if self._blocks.is_blocked and ksp.getPC().getType() == "fieldsplit":
            names = (f"{u.name}_{k}" if u.name != "f" else str(k) for k, u in enumerate(self._u))
            ksp.getPC().setFieldSplitIS(*zip(names, self._blocks.index_sets(), strict=True))

    def _inputs(self) -> list[object]:
        return [*self._system.assembler.inputs(), *(self.bcs or ())]

    def _assemble_early(self) -> None:
        """Make ``A`` a matrix. The data may not be ready, so all complaints wait for the solve."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            with suppress(Exception):
                self._system.update(self._blocks.read_conditions(self.bcs, check_values=False))
        self._deferred += caught
        self._early: Snapshot | None = Snapshot(self._inputs())

    def _require_regular(self) -> None:
        matrices, modes = self._system.matrices, self._preconditioner.modes()
        operator = matrices.operator
        require_regular(matrices.A, matrices.diagonal, operator.fixed, modes, operator)

    def _assemble(self) -> tuple[Dirichlet, Matrices]:
        """Read the conditions and the bilinear form."""
        dirichlet = self._blocks.read_conditions(self.bcs)
        matrices, self._early = self._system.update(dirichlet), None
        self._system.assembler.refuse_closed(dirichlet)
        self._vector.refuse_closed(dirichlet)
        while self._deferred:
            warning = self._deferred.pop(0)
            warn(self._comm, str(warning.message), warning.category)
        self._system.assembler.warn_of_mistakes()
        return dirichlet, matrices

    @interruptible
    def assemble(self) -> PETSc.Mat:
        """Bring ``A`` up to date without solving, and return it."""
        return self._assemble()[1].A

    @property
    def A(self) -> PETSc.Mat:
        """The operator of the last ``solve`` or ``assemble``, or else that of the construction.

        Reading it does not communicate. It is a new object whenever its entries have changed, so
        ask for it again after a solve.
        """
        if self._early is not None and not self._early.matches(self._inputs()):
            if self._comm.size == 1:
                self._assemble_early()
            else:
                warnings.warn(
                    "The form's data has changed since problem.A was assembled. For its current "
                    "entries, call problem.assemble() on all ranks.",
                    stacklevel=2,
                )
        return self._system.A

    @property
    def preconditioner(self) -> Any:
        """The form ``P``, if one was given."""
        return self._P

    @property
    def P_mat(self) -> PETSc.Mat | None:
        """The matrix that the preconditioner was last set up from."""
        return self._preconditioner.P

    @property
    def b(self) -> PETSc.Vec:
        """The right-hand side, or the residual, of the last solve."""
        return self._b

    @property
    def x(self) -> PETSc.Vec:
        """The solution vector."""
        return self._x

    @property
    def u(self) -> Any:
        """The solution: a function, or a list of them."""
        return self._u

    @property
    def matrix_free(self) -> bool:
        """Whether the nonlocal rows are applied without a matrix."""
        return self._system.matrix_free

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._blocks.layout.total} dofs, {describe(self._a)})"
