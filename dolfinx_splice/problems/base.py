"""What ``LinearProblem`` and ``NonlinearProblem`` share."""

import warnings
from contextlib import suppress
from typing import Any

from petsc4py import PETSc

from dolfinx import fem

from ..forms.dirichlet import Conditions, Dirichlet, read_conditions
from ..forms.forms import SplicedForm, as_spliced
from ..forms.linear import VectorAssembler
from ..geometry.fields import same_element
from ..interrupts import interruptible
from ..la.cached_value import Snapshot
from ..la.collective import warn
from ..la.lifetime import collect_garbage, create_vector
from ..la.matrices import check_kind
from .diagnosis import require_regular
from .options import SolverOptions
from .preconditioners.choice import Preconditioner
from .system import Matrices, System


def solution_function(V: fem.FunctionSpace, u: fem.Function | None) -> fem.Function:
    """The user's function, checked to hold functions of V, or a new one."""
    if u is None:
        return fem.Function(V, name="u")
    if not isinstance(u, fem.Function):
        raise TypeError(f"u must be a fem.Function, got {type(u).__name__}.")
    if not same_element(u.function_space, V):
        raise ValueError("u belongs to another function space than the form.")
    return u


class Problem:
    """A matrix, a vector and a solution on one space.

    Attributes:
        bcs: The Dirichlet conditions. They are read at each solve.
    """

    _options: SolverOptions

    def __init__(
        self,
        a: SplicedForm,
        L: SplicedForm,
        P: Any,
        u: fem.Function | None,
        bcs: Conditions,
        kind: str | None,
        matrix_free: bool | None,
        **options: Any,
    ) -> None:
        check_kind(kind)
        self._V = V = a.function_space
        collect_garbage(V.mesh.comm)
        read_conditions(V, bcs, check_values=False)
        self.bcs = [] if bcs is None else bcs
        self._u = solution_function(V, u)
        self._P = None if P is None else as_spliced(P, 2, V)
        is_direct = self._options.given.get("ksp_type") in ("preonly", "none")
        self._system = System(a, self._P, matrix_free, kind, is_direct, **options)
        self._preconditioner = Preconditioner(V, self._system, self._options)
        self._vector = VectorAssembler(L, **options)
        self._b, self._x = create_vector(V), create_vector(V)
        self._deferred: list[warnings.WarningMessage] = []
        self._assemble_early()

    def _inputs(self) -> list[object]:
        return [*self._system.assembler.inputs(), *(self.bcs or ())]

    def _assemble_early(self) -> None:
        """Make ``A`` a matrix. The data may not be ready, so all complaints wait for the solve."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            with suppress(Exception):
                self._system.update(read_conditions(self._V, self.bcs, check_values=False))
        self._deferred += caught
        self._early: Snapshot | None = Snapshot(self._inputs())

    def _require_regular(self) -> None:
        matrices, modes = self._system.matrices, self._preconditioner.modes()
        operator = matrices.operator
        require_regular(matrices.A, matrices.diagonal, operator.fixed, modes, operator)

    def _assemble(self) -> tuple[Dirichlet, Matrices]:
        """Read the conditions and the bilinear form."""
        dirichlet = read_conditions(self._V, self.bcs)
        matrices, self._early = self._system.update(dirichlet), None
        self._system.assembler.refuse_closed(dirichlet)
        self._vector.refuse_closed(dirichlet)
        while self._deferred:
            warning = self._deferred.pop(0)
            warn(self._V.mesh.comm, str(warning.message), warning.category)
        self._system.assembler.warn_of_mistakes(dirichlet)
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
            if self._V.mesh.comm.size == 1:
                self._assemble_early()
            else:
                warnings.warn(
                    "The form's data has changed since problem.A was assembled. For its current "
                    "entries, call problem.assemble() on all ranks.",
                    stacklevel=2,
                )
        return self._system.A

    @property
    def preconditioner(self) -> SplicedForm | None:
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
    def u(self) -> fem.Function:
        """The solution."""
        return self._u

    @property
    def matrix_free(self) -> bool:
        """Whether the nonlocal rows are applied without a matrix."""
        return self._system.matrix_free

    def __repr__(self) -> str:
        assembler = self._system.assembler
        terms = ", ".join(str(compiled.term) for compiled in assembler.terms)
        return f"{type(self).__name__}({assembler.layout.total} dofs, {terms or 'local'})"
