"""``NonlinearProblem``: the counterpart of DOLFINx's class of that name."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.common import Timer

from ..arrays import Bools, Floats
from ..compat import variable_bounds
from ..forms.assemble import AnyForm
from ..forms.blocks import find_blocks
from ..forms.dirichlet import Conditions, Dirichlet
from ..forms.forms import jacobian
from ..forms.linear import VectorAssembler
from ..forms.operator import Operator
from ..interrupts import held, interruptible, poll
from ..la.collective import reduce_array, reduce_number
from ..la.lifetime import Context
from ..la.threads import one_blas_thread
from .base import Problem, has_several_fields
from .diagnosis import require_finite
from .krylov import MEANINGLESS, Krylov, Residual, explain_failure
from .monitor import watched
from .options import Options, SolverOptions, require_convergence
from .preconditioners.choice import Preconditioner
from .system import System

_SLACK = 1000  # times snes_rtol: what the scaled residual may be
_STEPS = 10  # of Newton's method, after SNES has stopped too early
_AIM = 0.01  # of the slack, for those steps
_DEFORMATION = 0.01  # of a change of u, below which that is a rigid motion


class _Newton(Context):
    """SNES's callbacks. An exception must not cross PETSc, which would leave vectors locked."""

    dirichlet: Dirichlet

    @interruptible
    def __init__(
        self,
        system: System,
        preconditioner: Preconditioner,
        vector: VectorAssembler,
        assign: Callable[[Floats], None],
    ) -> None:
        self._system, self._preconditioner = system, preconditioner
        self._vector, self._assign = vector, assign
        self._in_use: tuple[PETSc.Mat, ...] = ()
        self.error: BaseException | None = None

    def evaluate(self, x: Floats) -> Floats:
        fixed, values = self.dirichlet.fixed, self.dirichlet.values
        self._assign(np.where(fixed, values, x))
        residual = self._vector.assemble(self.dirichlet, self._system.matrix_free)
        return np.where(fixed, x - values, residual)

    def residual(self, _: PETSc.SNES, x: PETSc.Vec, b: PETSc.Vec) -> None:
        try:
            poll()
            b.array[:] = np.nan if self.error else self.evaluate(x.array_r)
        except BaseException as error:
            self.error, b.array[:] = error, np.nan

    @held()
    def attach(self, snes: PETSc.SNES) -> None:
        """Give SNES and its linear solver the current matrices."""
        ksp = snes.getKSP()
        if snes.getType().startswith("vinewtonrs"):  # It solves with blocks of changing size.
            ksp.reset()
        self._preconditioner.attach(ksp, blocks=snes.getType().startswith("vi"))
        snes.setJacobian(self.jacobian, self._system.A, self._preconditioner.P)

    def jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        try:
            self._assign(np.where(self.dirichlet.fixed, self.dirichlet.values, x.array_r))
            self._system.update(self.dirichlet)
            poll()
            self.attach(snes)
        except BaseException as error:
            self.error = error
        self._in_use = matrices  # SNES touches the ones that it passed after this returns.


class NonlinearProblem(Problem):
    """Solve ``F(u; v) = 0`` by Newton's method, where F may have nonlocal terms.

    Args:
        F: The residual: a linear form, or a list of them for a blocked problem.
        u: The unknown, or a list of them. It holds the first guess, and then the solution.
        J: The Jacobian. By default it is derived from F.
        petsc_options: Override the default: SNES with a line search to 1e-10, around the solver
            of ``LinearProblem``, whose other arguments this class shares.
    """

    def __init__(
        self,
        F: AnyForm,
        u: fem.Function | Sequence[fem.Function],
        *,
        petsc_options_prefix: str,
        bcs: Conditions = None,
        J: AnyForm | None = None,
        P: AnyForm | None = None,
        kind: str | None = None,
        petsc_options: Options | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Sequence[Any] | None = None,
        matrix_free: bool | None = None,
    ) -> None:
        blocks, self._F = find_blocks(F, u), F
        u = blocks.functions(u)
        self._options = SolverOptions(
            petsc_options_prefix,
            petsc_options,
            {"snes_rtol": 1e-10},
            factor=has_several_fields(blocks),
        )
        self._avoids_matrix = not str(self._options.given.get("snes_type")).startswith("vi")
        if J is None:
            blocks.check(F)
            unknowns = list(zip(blocks.as_list(u), blocks.spaces, strict=True))
            rows = [[jacobian(form, *pair) for pair in unknowns] for form in blocks.as_list(F)]
            if not any(form for row in rows for form in row):
                raise ValueError("The residual F does not depend on u.")
            J = rows if blocks.is_blocked else rows[0][0]
        super().__init__(
            blocks,
            J,
            F,
            P,
            u,
            bcs,
            kind,
            matrix_free,
            form_compiler_options=form_compiler_options,
            jit_options=jit_options,
            entity_maps=entity_maps,
        )
        self._newton = _Newton(
            self._system, self._preconditioner, self._vector, partial(blocks.write, u)
        )
        self._solver = PETSc.SNES().create(self._comm)
        self._solver.setFunction(self._newton.residual, self._b)
        self._options.configure(self._solver)
        self._name_fields(self._solver.getKSP())

    @property
    def F(self) -> AnyForm:
        """The residual."""
        return self._F

    @property
    def J(self) -> AnyForm:
        """The Jacobian."""
        return self._a

    @property
    def solver(self) -> PETSc.SNES:
        """The nonlinear solver."""
        return self._solver

    def _run_snes(self) -> None:
        newton, snes = self._newton, self._solver
        with self._options.active(), watched(snes.getKSP()), Timer("dolfinx_splice: solve"):
            self._options.choose_side(snes.getKSP())
            newton.attach(snes)
            try:
                snes.solve(None, self._x)
            except PETSc.Error as error:
                newton.error = newton.error or RuntimeError(
                    f"The SNES solver did not converge: {error}"
                )
            try:
                if newton.error is not None:
                    raise newton.error
            finally:
                newton.error = None

    def _unconstrained(self) -> Bools:
        """The owned unknowns that do not lie on a bound of a variational inequality."""
        x, snes = self._x.array_r, self._solver
        if not snes.getType().startswith("vi"):
            return np.ones(len(x), dtype=bool)
        if (bounds := variable_bounds(snes)) is None:  # SNES's own test of the residual must do.
            return np.zeros(len(x), dtype=bool)
        margin = 1e-7 * self._x.norm(PETSc.NormType.INFINITY)
        low, high = (bound.array_r for bound in bounds)
        return (x > low + margin) & (x < high - margin)

    def _verify(self, guess: Floats, first: Floats) -> None:
        """Go on with Newton's method while the residual, with its rows scaled, is too large."""
        snes, newton, comm, x = (
            self._solver,
            self._newton,
            self._comm,
            self._x.array_r.copy(),
        )
        rtol, atol, stol, _ = snes.getTolerances()
        reason, values = snes.getConvergedReason(), snes.getFunction()[0].array_r.copy()
        if snes.getType().startswith("vi"):
            values = newton.evaluate(x) * self._unconstrained()
        norms, before = self._system.matrices.operator.norms, np.inf
        start = Residual(comm, first, norms, np.zeros_like(x)).whole
        # Loose tolerances of the user's own hold. The default stol is no licence to stop short.
        slack = max(min(_SLACK * rtol, 0.9), 10 * stol if stol > 1e-8 else 0.0) * start
        is_accepted = False
        for step in range(_STEPS + 1):
            r = Residual(comm, values, norms, x)
            if r.whole > MEANINGLESS * start:  # A solution that has blown up excuses nothing.
                r = Residual(comm, values, norms, guess)
            small = atol > 1e-49 and reduce_number(comm, r.values @ r.values, MPI.SUM) <= atol**2
            if r.size <= (slack if reason > 0 else rtol * start) or small:
                self._x.array[:] = x
                snes.setConvergedReason(max(reason, 0) or snes.ConvergedReason.CONVERGED_FNORM_ABS)
                is_accepted = True
                if step == 0 or small or r.size <= _AIM * slack:
                    break
            if reason <= 0 or snes.getType().startswith("vi") or step == _STEPS:
                break
            if not r.size < before:
                break
            matrices, before = self._system.update(newton.dirichlet), r.size
            newton.attach(snes)
            krylov = Krylov(snes.getKSP(), self._options)
            try:
                x = x - krylov.solve(matrices.A, r.values, 0 * x, matrices.operator.norms)
            except RuntimeError:
                if is_accepted:
                    break
                raise
            values = newton.evaluate(x)
            snes.setIterationNumber(snes.getIterationNumber() + 1)
        if is_accepted:
            return
        matrices = self._system.matrices
        self._require_regular()
        hint = "Try a better first guess, or a smaller step."
        if matrices.A.getNullSpace().handle or reason == snes.ConvergedReason.DIVERGED_LINEAR_SOLVE:
            hint = explain_failure(snes.getKSP(), matrices.A)
        require_convergence(snes, hint)
        raise RuntimeError(
            "The SNES solver did not converge: it reports success, but the true residual is "
            f"{r.whole / start:.1e} of the first. {hint}"
        )

    def _refuse_drift(self, first: Operator, change: Floats) -> None:
        """In a singular problem, the rows' errors times a huge constant can balance the load.

        The ``first`` Jacobian may be singular where the problem is not, and so may the last.
        """
        comm, modes = self._comm, self._preconditioner.modes()
        *weights, squares = reduce_array(comm, [*(modes @ change), change @ change], MPI.SUM)
        is_rigid = np.dot(weights, weights) > (1 - _DEFORMATION**2) * squares
        if is_rigid and first.annihilates(np.dot(weights, modes)):
            self._require_regular()

    def _iterate(self) -> None:
        blocks, newton, snes = self._blocks, self._newton, self._solver
        newton.dirichlet = dirichlet = blocks.read_conditions(self.bcs)
        self._x.array[:] = np.where(dirichlet.fixed, dirichlet.values, blocks.read(self._u))
        blocks.write(self._u, self._x.array_r)
        operator = self._assemble()[1].operator
        guess = self._x.array_r.copy()
        first = newton.evaluate(guess)
        require_finite(self._comm, first)
        self._vector.warn_of_mistakes()
        self._run_snes()
        if snes.getConvergedReason() != snes.ConvergedReason.CONVERGED_ITS:
            self._verify(guess, first)
            if not snes.getType().startswith("vi"):  # There a bound may hold the constant.
                self._refuse_drift(operator, self._x.array_r - guess)
        self._x.ghostUpdate()
        blocks.write(self._u, np.where(dirichlet.fixed, dirichlet.values, self._x.array_r))

    @interruptible
    @one_blas_thread()
    def solve(self) -> Any:
        """Solve the problem, and return ``u``. If this raises, ``u`` is unchanged."""
        guesses = [(u.x.array, u.x.array.copy()) for u in self._blocks.as_list(self._u)]
        try:
            self._iterate()
            poll()
        except BaseException:
            for values, guess in guesses:
                values[:] = guess
            raise
        return self._u
