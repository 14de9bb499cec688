"""What ``LinearProblem`` and ``NonlinearProblem`` share."""

from typing import Any

from petsc4py import PETSc

from dolfinx import fem

from ..arrays import Floats
from ..coupling.dirichlet import Conditions, Dirichlet, read_conditions
from ..coupling.forms import SplicedForm, as_spliced
from ..coupling.linear import VectorAssembler
from ..coupling.region import same_space
from ..parallel.lifetime import collect_garbage, create_vector
from .system import System


def solution_function(V: fem.FunctionSpace, u: fem.Function | None) -> fem.Function:
    """The user's function, checked to belong to V, or a new one."""
    if u is None:
        return fem.Function(V, name="u")
    if not isinstance(u, fem.Function):
        raise TypeError(f"u must be a fem.Function, got {type(u).__name__}.")
    if not same_space(u.function_space, V):
        raise ValueError("u belongs to another function space than the form.")
    return u


def assign(u: fem.Function, owned: Floats) -> None:
    """Set a function from its owned values."""
    u.x.array[: len(owned)] = owned
    u.x.scatter_forward()


class Problem:
    """A matrix, a vector and a solution on one space.

    Attributes:
        bcs: The Dirichlet conditions. They are read at each solve.
    """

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
        if kind not in (None, "aij", "mpi"):
            raise NotImplementedError(
                f"Matrices of kind {kind!r} are not supported. Leave kind out."
            )
        self._V = V = a.function_space
        collect_garbage(V.mesh.comm)
        read_conditions(V, bcs, check_values=False)
        self.bcs = [] if bcs is None else bcs
        self._u = solution_function(V, u)
        self._system = System(a, None if P is None else as_spliced(P, 2, V), matrix_free, **options)
        self._vector = VectorAssembler(L, **options)
        self._b, self._x = create_vector(V), create_vector(V)

    def _conditions(self) -> Dirichlet:
        return read_conditions(self._V, self.bcs)

    @property
    def A(self) -> PETSc.Mat:
        """The operator of the last solve, or before the first one as it is now.

        It is a new object whenever its entries have changed, so ask for it again after a solve.
        """
        if self._system.A is None:
            self._system.update(self._conditions())
        return self._system.A

    @property
    def P_mat(self) -> PETSc.Mat | None:
        """The matrix that the preconditioner was last set up from."""
        return self._system.P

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
        """Whether the nonlocal rows are applied by FFT."""
        return self._system.matrix_free

    def __repr__(self) -> str:
        regions = ", ".join(
            f"{t.splice.kernel} on {t.splice.region}" for t in self._system.assembler.terms
        )
        return (
            f"{type(self).__name__}({self._system.assembler.shape[1]} dofs, {regions or 'local'})"
        )
