"""``NonlinearProblem``: the counterpart of DOLFINx's class of that name."""

from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.common import Timer

from ..coupling.dirichlet import Conditions, Dirichlet
from ..coupling.forms import SplicedForm, as_spliced
from ..coupling.linear import VectorAssembler
from ..parallel.lifetime import Context, lasting
from .base import Problem, assign, solution_function
from .diagnosis import require_finite, require_regular
from .options import Options, SolverOptions, require_convergence
from .system import System


class _Newton(Context):
    """SNES's callbacks. An exception must not cross PETSc, which would leave vectors locked."""

    dirichlet: Dirichlet

    def __init__(self, system: System, vector: VectorAssembler, u: fem.Function) -> None:
        self._system, self._vector, self._u = system, vector, u
        self.error: Exception | None = None

    def evaluate(self, x: PETSc.Vec) -> np.ndarray:
        fixed, values = self.dirichlet.fixed, self.dirichlet.values
        assign(self._u, np.where(fixed, values, x.array_r))
        residual = self._vector.assemble(self.dirichlet, self._system.matrix_free)
        return np.where(fixed, x.array_r - values, residual)

    def residual(self, _: PETSc.SNES, x: PETSc.Vec, b: PETSc.Vec) -> None:
        try:
            b.array[:] = np.nan if self.error else self.evaluate(x)
        except Exception as error:
            self.error, b.array[:] = error, np.nan

    def jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, *_: PETSc.Mat) -> None:
        try:
            assign(self._u, x.array_r)
            self._system.update(self.dirichlet)
            self._system.attach(snes.getKSP())
            snes.setJacobian(self.jacobian, self._system.A, self._system.P)
        except Exception as error:
            self.error = error


class NonlinearProblem(Problem):
    """Solve ``F(u; v) = 0`` by Newton's method, where F may hold ``form.action(u)``.

    Args:
        F: The residual, a linear form.
        u: The unknown. It holds the first guess, and then the solution.
        J: The Jacobian. By default it is derived from F.
        petsc_options: Override the default: SNES with a line search to 1e-10, around the solver
            of ``LinearProblem``, whose other arguments this class shares.
    """

    def __init__(
        self,
        F: SplicedForm | ufl.Form,
        u: fem.Function,
        *,
        petsc_options_prefix: str,
        bcs: Conditions = None,
        J: SplicedForm | ufl.Form | None = None,
        P: SplicedForm | ufl.Form | None = None,
        kind: str | None = None,
        petsc_options: Options | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Sequence[Any] | None = None,
        matrix_free: bool | None = None,
    ) -> None:
        self._options = SolverOptions(petsc_options_prefix, petsc_options, {"snes_rtol": 1e-10})
        self._F = as_spliced(F, 1)
        V = self._F.function_space
        u = solution_function(V, u)
        self._J = self._F._derivative(u) if J is None else as_spliced(J, 2, V)
        if self._J._plain is None and not self._J._terms:
            raise ValueError("The residual F does not depend on u.")
        super().__init__(
            self._J,
            self._F,
            P,
            u,
            bcs,
            kind,
            matrix_free,
            form_compiler_options=form_compiler_options,
            jit_options=jit_options,
            entity_maps=entity_maps,
        )
        self._newton = _Newton(self._system, self._vector, u)
        self._solver = PETSc.SNES().create(lasting(V.mesh.comm))
        self._solver.setFunction(self._newton.residual, self._b)
        self._options.configure(self._solver)

    @property
    def F(self) -> SplicedForm:
        """The residual."""
        return self._F

    @property
    def J(self) -> SplicedForm:
        """The Jacobian."""
        return self._J

    @property
    def solver(self) -> PETSc.SNES:
        """The nonlinear solver."""
        return self._solver

    def _iterate(self) -> None:
        system, newton, dirichlet = self._system, self._newton, self._conditions()
        newton.dirichlet, newton.error = dirichlet, None
        guess = self._u.x.array[: len(dirichlet.fixed)]
        self._x.array[:] = np.where(dirichlet.fixed, dirichlet.values, guess)
        assign(self._u, self._x.array_r)
        system.update(dirichlet)
        require_finite(self._V.mesh.comm, newton.evaluate(self._x))
        system.attach(self._solver.getKSP())
        self._solver.setJacobian(newton.jacobian, system.A, system.P)
        try:
            with self._options.active(), Timer("dolfinx_splice: solve"):
                self._solver.solve(None, self._x)
        except PETSc.Error as error:
            newton.error = newton.error or RuntimeError(
                f"The SNES solver did not converge: {error}"
            )
        failure, newton.error = newton.error, None
        if failure is not None:
            raise failure
        if self._solver.getConvergedReason() <= 0:
            require_regular(system.A, system.diagonal, dirichlet.fixed, system.modes)
        require_convergence(self._solver, "Try a better first guess, or a smaller step.")
        assign(self._u, np.where(dirichlet.fixed, dirichlet.values, self._x.array_r))

    def solve(self) -> fem.Function:
        """Solve the problem, and return ``u``. If this raises, ``u`` is unchanged."""
        guess = self._u.x.array.copy()
        try:
            self._iterate()
        except Exception:
            self._u.x.array[:] = guess
            raise
        return self._u
