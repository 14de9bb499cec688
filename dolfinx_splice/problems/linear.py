"""``LinearProblem``: the counterpart of DOLFINx's class of that name."""

from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.common import Timer

from ..arrays import Floats
from ..coupling.dirichlet import Conditions
from ..coupling.forms import SplicedForm, as_spliced
from ..parallel.collective import anywhere
from ..parallel.lifetime import lasting
from .base import Problem, assign
from .diagnosis import require_finite, require_regular
from .options import Options, SolverOptions, require_convergence


class LinearProblem(Problem):
    """Solve ``a(u, v) = L(v)``, where the forms may be spliced.

    Each ``solve`` reads all constants, coefficients, boundary values and regions again, and
    reuses the nonlocal rows and the preconditioner where it can.

    Args:
        a: The bilinear form.
        L: The linear form.
        petsc_options_prefix: The prefix of the solver's options, also on the command line.
        bcs: Dirichlet conditions. One that covers a collar's dofs is a volume condition.
        u: Where to put the solution.
        P: A form to build the preconditioner from.
        kind: As in DOLFINx. Only the default AIJ matrices are supported.
        petsc_options: Override the default, GMRES with algebraic multigrid to 1e-10.
        form_compiler_options: Passed to ``dolfinx.fem.form``.
        jit_options: Passed to ``dolfinx.fem.form``.
        entity_maps: Passed to ``dolfinx.fem.form``.
        matrix_free: Apply the nonlocal rows by FFT, which needs a uniform mesh. By default this
            is done only if the matrix does not fit.

    Example:
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 20), ("Lagrange", 1))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> kernel = FractionalKernel(0.75, horizon=0.1)
        >>> a = splice(u.dx(0) * v.dx(0) * ufl.dx, kernel, NonlocalRegion.interior(V, kernel))
        >>> ends = fem.locate_dofs_geometrical(V, lambda x: abs(x[0] - 0.5) > 0.49)
        >>> bc = fem.dirichletbc(0.0, ends, V)
        >>> problem = LinearProblem(a, 8 * v * ufl.dx, bcs=[bc], petsc_options_prefix="example_")
        >>> round(float(problem.solve().x.array.max()), 8)  # of 4 x (1 - x)
        1.0
    """

    def __init__(
        self,
        a: SplicedForm | ufl.Form,
        L: SplicedForm | ufl.Form,
        *,
        petsc_options_prefix: str,
        bcs: Conditions = None,
        u: fem.Function | None = None,
        P: SplicedForm | ufl.Form | None = None,
        kind: str | None = None,
        petsc_options: Options | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Sequence[Any] | None = None,
        matrix_free: bool | None = None,
    ) -> None:
        self._options = SolverOptions(petsc_options_prefix, petsc_options)
        self._a = as_spliced(a, 2)
        self._L = as_spliced(L, 1, self._a.function_space)
        super().__init__(
            self._a,
            self._L,
            P,
            u,
            bcs,
            kind,
            matrix_free,
            form_compiler_options=form_compiler_options,
            jit_options=jit_options,
            entity_maps=entity_maps,
        )
        self._solver = PETSc.KSP().create(lasting(self._V.mesh.comm))
        self._options.configure(self._solver)
        self._checked: PETSc.Mat | None = None

    @property
    def a(self) -> SplicedForm:
        """The bilinear form."""
        return self._a

    @property
    def L(self) -> SplicedForm:
        """The linear form."""
        return self._L

    @property
    def solver(self) -> PETSc.KSP:
        """The Krylov solver."""
        return self._solver

    def _solve_homogeneous(self, rhs: Floats) -> Floats:
        """Solve with zero on the Dirichlet dofs.

        Their values stay out of the residual's norm. It would otherwise depend on the units, and
        could be small long before the free rows are solved.
        """
        system, free = self._system, ~self._system.assembler.fixed
        b, x = self._b.duplicate(), self._x.duplicate()
        b.array[:] = np.where(free, rhs, 0.0)
        with self._options.active(), Timer("dolfinx_splice: solve"):
            for renew in (False, True):
                kept = system.attach(self._solver, renew=renew)
                x.array[:] = np.where(free, self._u.x.array[: len(free)], 0.0)
                try:
                    self._solver.solve(b, x)
                except PETSc.Error as error:
                    if not kept:
                        raise RuntimeError(f"The KSP solver did not converge: {error}") from error
                if self._solver.getConvergedReason() > 0 or not kept:
                    break
        require_convergence(self._solver)
        if anywhere(self._V.mesh.comm, not np.isfinite(x.array_r).all()):
            raise RuntimeError("The solution contains NaN or infinity: the problem is singular.")
        return np.where(free, x.array_r, 0.0)

    def solve(self) -> fem.Function:
        """Solve the problem, and return ``u``. If this raises, ``u`` is unchanged."""
        system, comm, dirichlet = self._system, self._V.mesh.comm, self._conditions()
        system.update(dirichlet)
        if self._checked is not system.A:
            require_regular(system.A, system.diagonal, dirichlet.fixed, system.modes)
            self._checked = system.A
        rhs = self._vector.assemble(dirichlet, system.matrix_free)
        if anywhere(comm, dirichlet.values.any()):
            rhs -= system.assembler.apply(dirichlet.values)
        rhs = np.where(dirichlet.fixed, dirichlet.values, rhs)
        require_finite(comm, rhs)
        self._b.array[:] = rhs
        self._x.array[:] = self._solve_homogeneous(rhs) + dirichlet.values
        self._x.ghostUpdate()
        assign(self._u, self._x.array_r)
        return self._u
