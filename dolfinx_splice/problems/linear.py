"""``LinearProblem``: the counterpart of DOLFINx's class of that name."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..arrays import Floats
from ..forms.assemble import AnyForm
from ..forms.blocks import find_blocks
from ..forms.dirichlet import Conditions
from ..forms.operator import exterior_load
from ..forms.terms.base import Term
from ..interrupts import interruptible, poll
from ..la.cached_value import CachedValue
from ..la.collective import anywhere
from ..la.threads import one_blas_thread
from .base import Problem, has_several_fields
from .diagnosis import require_finite
from .krylov import Krylov
from .options import Options, SolverOptions


class LinearProblem(Problem):
    """Solve ``a(u, v) = L(v)``, where the forms may be spliced.

    Each ``solve`` reads all constants, coefficients, boundary values and regions again, and
    reuses the nonlocal rows and the preconditioner where it can.

    Args:
        a: The bilinear form, or a list of lists of them for a blocked problem.
        L: The linear form, or a list of them.
        petsc_options_prefix: The prefix of the solver's options, also on the command line.
        bcs: Dirichlet conditions. One that covers a collar's dofs is a volume condition.
        u: Where to put the solution. A blocked problem has a list of functions.
        P: A form to build the preconditioner from.
        kind: The type of ``A``, as in DOLFINx: AIJ, BAIJ, dense, or for blocks nest.
        petsc_options: Override the default, GMRES with algebraic multigrid to 1e-10.
        form_compiler_options: Passed to ``dolfinx.fem.form``.
        jit_options: Passed to ``dolfinx.fem.form``.
        entity_maps: Passed to ``dolfinx.fem.form``.
        matrix_free: Apply the nonlocal rows by FFT, at a cost that does not depend on the horizon.
            By default this is done, with a warning, only if the matrix does not fit.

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

    @interruptible
    def __init__(
        self,
        a: AnyForm,
        L: AnyForm,
        *,
        petsc_options_prefix: str,
        bcs: Conditions = None,
        u: fem.Function | Sequence[fem.Function] | None = None,
        P: AnyForm | None = None,
        kind: str | None = None,
        petsc_options: Options | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Sequence[Any] | None = None,
        matrix_free: bool | None = None,
    ) -> None:
        blocks, self._L = find_blocks(a, L, u), L
        mixed = has_several_fields(blocks)
        self._options = options = SolverOptions(petsc_options_prefix, petsc_options, factor=mixed)
        super().__init__(
            blocks,
            a,
            L,
            P,
            u,
            bcs,
            kind,
            matrix_free,
            form_compiler_options=form_compiler_options,
            jit_options=jit_options,
            entity_maps=entity_maps,
        )
        self._solver = PETSc.KSP().create(self._comm)
        options.configure(self._solver)
        options.choose_side(self._solver)
        self._name_fields(self._solver)
        self._solver.setOperators(self._system.A)
        self._krylov = Krylov(self._solver, options)
        self._regular: CachedValue[None] = CachedValue(None)

    @property
    def a(self) -> AnyForm:
        """The bilinear form."""
        return self._a

    @property
    def L(self) -> AnyForm:
        """The linear form."""
        return self._L

    @property
    def solver(self) -> PETSc.KSP:
        """The Krylov solver."""
        return self._solver

    def terms(self) -> tuple[list[Term], list[Term]]:
        """The compiled nonlocal terms of ``a`` and of ``L``. For the package's use."""
        return self._system.assembler.terms, self._vector.terms

    def solve_homogeneous(self, rhs: Floats) -> Floats:
        """Solve with the last matrix, and zero on the Dirichlet dofs. For the package's use.

        Their values stay out of the residual's norm. It would otherwise depend on the units, and
        could be small long before the free rows are solved.
        """
        matrices, ksp = self._system.matrices, self.solver
        free = ~matrices.operator.fixed
        guess = np.where(free, self._blocks.read(self._u), 0.0)
        self._preconditioner.attach(ksp)
        renew = partial(self._preconditioner.renew, ksp)
        rhs = np.where(free, rhs, 0.0)
        return free * self._krylov.solve(matrices.A, rhs, guess, matrices.operator.norms, renew)

    @interruptible
    @one_blas_thread()
    def solve(self) -> Any:
        """Solve the problem, and return ``u``. If this raises, ``u`` is unchanged."""
        comm, (dirichlet, matrices) = self._comm, self._assemble()
        self._regular.get([matrices, matrices.A.getNullSpace().handle], self._require_regular)
        rhs = self._vector.assemble(dirichlet, self.matrix_free)
        self._vector.warn_of_mistakes()
        if anywhere(comm, dirichlet.values.any()):
            rhs -= matrices.operator.apply(dirichlet.values)
        rhs = np.where(
            dirichlet.fixed, dirichlet.values, rhs + exterior_load(matrices.operator.parts)
        )
        require_finite(comm, rhs)
        self._b.array[:] = rhs
        self._x.array[:] = self.solve_homogeneous(rhs) + dirichlet.values
        poll()
        self._x.ghostUpdate()
        self._blocks.write(self._u, self._x.array_r)
        return self._u
