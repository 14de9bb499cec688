"""What the preconditioner is built from, and when it is built again."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..arrays import Floats
from ..parallel.collective import reduce_array
from ..parallel.current import Derived
from ..parallel.lifetime import lasting
from .diagnosis import pin_null_space, rigid_modes
from .system import System

_MULTIGRID = ("gamg", "hypre", "ml")
_DRIFT = 1.5  # of the diagonal, or of the iteration count, at which multigrid is set up again


class Preconditioner:
    """Gives a KSP the operators of a system.

    Attributes:
        P: What the preconditioner was last set up from.
        setups: How often that was.
    """

    def __init__(self, V: fem.FunctionSpace, system: System) -> None:
        self._V, self._system, self._comm = V, system, lasting(V.mesh.comm)
        self.P: PETSc.Mat = None
        self.setups = 0
        self._matrix: Derived[PETSc.Mat] = Derived(None)
        self._modes: Derived[Floats] = Derived(self._comm)
        self._diagonal_then: Floats | None = None
        self._iterations_then: int | None = None
        self._is_old = False

    def modes(self) -> Floats:
        """The constants and rigid motions, on the mesh as it is now."""
        return self._modes.get([self._V.mesh.geometry.x], lambda: rigid_modes(self._V))

    def _still_good(self, ksp: PETSc.KSP) -> bool:
        """Whether the multigrid hierarchy of an earlier matrix will serve this one."""
        if self._diagonal_then is None or not self.P.handle:
            return False
        matrices, iterations = self._system.matrices, ksp.getIterationNumber()
        self._iterations_then = self._iterations_then or iterations
        with np.errstate(all="ignore"):
            ratios = np.nan_to_num(matrices.diagonal / self._diagonal_then)
        ratios = ratios[~matrices.operator.fixed]
        ends = [(sign * ratios).max(initial=-np.inf) for sign in (-1, 1)]
        low, high = reduce_array(self._comm, ends, MPI.MAX) * [-1, 1]
        return bool(high < _DRIFT * low and iterations <= _DRIFT * self._iterations_then + 1)

    def _add_near_null_space(self, P: PETSc.Mat) -> None:
        space = self._system.A.getNearNullSpace()
        if not space.handle and len(modes := self.modes()) > 1:
            vectors = [P.createVecRight() for _ in modes]
            for vector, mode in zip(vectors, modes, strict=True):
                vector.array[:] = mode
            space = PETSc.NullSpace().create(vectors=vectors, comm=self._comm)
        if space.handle:
            P.setNearNullSpace(space)

    def _create(self, multigrid: bool, factored: bool) -> PETSc.Mat:
        system, matrices = self._system, self._system.matrices
        if system.user_operator is not None:
            P = system.user_operator.matrix(thinned=system.matrix_free)
        elif system.matrix_free or (multigrid and not matrices.operator.is_local):
            P = matrices.thinned
        else:
            P = matrices.A
        if multigrid:
            self._add_near_null_space(P)
        elif factored and matrices.A.getNullSpace().handle:
            P = pin_null_space(P, matrices.A.getNullSpace())
        self._diagonal_then = matrices.diagonal if multigrid else None
        self._iterations_then = None
        self.setups += 1
        return P

    def attach(self, ksp: PETSc.KSP, *, renew: bool = False) -> None:
        """Give the solver the system's current operators."""
        system, kind = self._system, ksp.getPC().getType()
        iterative = ksp.getType() not in ("preonly", "none")
        if system.matrix_free and not iterative:
            raise ValueError(
                'A matrix-free operator cannot be factored, so ksp_type "preonly" would give a '
                "wrong answer. Keep the default GMRES."
            )
        multigrid = iterative and kind in _MULTIGRID
        reuse = multigrid and not renew and self._still_good(ksp)
        if not reuse:
            factored = kind in ("lu", "cholesky")
            inputs = [system.matrices, system.user_operator, multigrid, factored]
            inputs += [system.A.getNullSpace().handle, self.P is None or bool(self.P.handle)]
            self.P = self._matrix.get(inputs, lambda: self._create(multigrid, factored))
        self._is_old = reuse and system.matrices.diagonal is not self._diagonal_then
        ksp.getPC().setReusePreconditioner(reuse)
        ksp.setOperators(system.A, self.P)

    def renew(self, ksp: PETSc.KSP) -> bool:
        """Replace a preconditioner that is older than the matrix. Says whether there was one."""
        was_old = self._is_old
        if was_old:
            self.attach(ksp, renew=True)
        return was_old
