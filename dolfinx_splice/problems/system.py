"""The operator and the preconditioner of a problem, kept for as long as they are good."""

from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from ..arrays import Floats
from ..coupling.bilinear import MatrixAssembler
from ..coupling.dirichlet import Dirichlet
from ..coupling.forms import SplicedForm
from ..parallel.collective import reduce_array
from ..parallel.lifetime import Context, collect_garbage, lasting
from .diagnosis import rigid_modes

_MULTIGRID = ("gamg", "hypre", "ml")
_DRIFT = 1.5  # of the diagonal, or of the iteration count, at which multigrid is set up again


class _Shell(Context):
    """The context of a matrix-free ``PETSc.Mat``."""

    def __init__(self, assembler: MatrixAssembler, diagonal: Floats) -> None:
        self._assembler, self._diagonal = assembler, diagonal

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        fixed, values = self._assembler.fixed, x.array_r
        y.array[:] = np.where(fixed, values, self._assembler.apply(np.where(fixed, 0.0, values)))

    def getDiagonal(self, _: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        diagonal.array[:] = self._diagonal


class System:
    """Matrices for a bilinear form, and the decision when to set up multigrid again.

    Attributes:
        A: The operator. It is a new object whenever its entries have changed.
        P: What the preconditioner was last set up from.
        setups: How often the preconditioner was set up.
    """

    def __init__(
        self, a: SplicedForm, P: SplicedForm | None, matrix_free: bool | None, **options: Any
    ) -> None:
        self.assembler = MatrixAssembler(a, **options)
        self._user_P = None if P is None else MatrixAssembler(P, **options)
        self.matrix_free, self._may_switch = bool(matrix_free), matrix_free is None
        self.modes = rigid_modes(a.function_space)
        self.A: Any = None
        self.P: Any = None
        self.setups = 0
        self._comm = lasting(a.function_space.mesh.comm)
        self._thinned: PETSc.Mat | None = None
        self._outdated = True
        self._changed_since_setup = False
        self._diagonal_then: Floats | None = None
        self._iterations_then: int | None = None

    def _update_rows(self, dirichlet: Dirichlet) -> bool:
        try:
            return self.assembler.update(dirichlet, self.matrix_free)
        except MemoryError as too_large:
            if self.matrix_free or not self._may_switch:
                raise
            try:
                changed = self.assembler.update(dirichlet, True)
            except (ValueError, NotImplementedError):  # The mesh is not uniform.
                raise too_large from None
            self.matrix_free = True
            return changed

    def update(self, dirichlet: Dirichlet) -> None:
        """Bring ``A`` up to date."""
        collect_garbage(self._comm)
        self._outdated |= self._update_rows(dirichlet)
        if self._user_P is not None and self._user_P.update(dirichlet, self.matrix_free):
            self._outdated = True
        if not self._outdated:
            return
        old, self._thinned = self.A, None
        if self.matrix_free:
            shell = _Shell(self.assembler, self._thinned_matrix().getDiagonal().array.copy())
            self.A = PETSc.Mat().createPython((self.assembler.shape,) * 2, shell, comm=self._comm)
            self.A.setUp()
        else:
            self.A = self.assembler.matrix()
        self._outdated, self._changed_since_setup = False, True
        self.diagonal: Floats = self.A.getDiagonal().array.copy()
        if old is not None:
            for name in ("NullSpace", "TransposeNullSpace", "NearNullSpace"):
                space = getattr(old, f"get{name}")()
                if space.handle:
                    getattr(self.A, f"set{name}")(space)

    def _thinned_matrix(self) -> PETSc.Mat:
        if self._thinned is None:
            self._thinned = self.assembler.matrix(thinned=True)
        return self._thinned

    def _still_good(self, ksp: PETSc.KSP) -> bool:
        """Whether the multigrid hierarchy of an earlier matrix will serve this one."""
        if self._diagonal_then is None:
            return False
        iterations = ksp.getIterationNumber()
        self._iterations_then = self._iterations_then or iterations
        with np.errstate(all="ignore"):
            ratios = np.nan_to_num(self.diagonal / self._diagonal_then)[~self.assembler.fixed]
        ends = [(sign * ratios).max(initial=-np.inf) for sign in (-1, 1)]
        low, high = reduce_array(self._comm, ends, MPI.MAX) * [-1, 1]
        return bool(high < _DRIFT * low and iterations <= _DRIFT * self._iterations_then + 1)

    def _add_near_null_space(self, P: PETSc.Mat) -> None:
        space = self.A.getNearNullSpace()
        if not space.handle and len(self.modes) > 1:
            vectors = [P.createVecRight() for _ in self.modes]
            for vector, mode in zip(vectors, self.modes, strict=True):
                vector.array[:] = mode
            space = PETSc.NullSpace().create(vectors=vectors, comm=self._comm)
        if space.handle:
            P.setNearNullSpace(space)

    def attach(self, ksp: PETSc.KSP, *, renew: bool = False) -> bool:
        """Give the solver its operators. Returns whether it keeps an older preconditioner."""
        iterative = ksp.getType() != "preonly"
        if self.matrix_free and not iterative:
            raise ValueError(
                'A matrix-free operator cannot be factored, so ksp_type "preonly" would give a '
                "wrong answer. Keep the default GMRES."
            )
        multigrid = iterative and ksp.getPC().getType() in _MULTIGRID
        if multigrid and not renew and self._still_good(ksp):
            ksp.setOperators(self.A, self.P)
            ksp.getPC().setReusePreconditioner(True)
            return self._changed_since_setup
        if not (multigrid or self._changed_since_setup) and self._diagonal_then is None:
            return False
        if self._user_P is not None:
            self.P = self._user_P.matrix(thinned=self.matrix_free)
        elif self.matrix_free or (multigrid and self.assembler.nonlocal_parts):
            self.P = self._thinned_matrix()
        else:
            self.P = self.A
        if multigrid:
            self._add_near_null_space(self.P)
        self._diagonal_then = self.diagonal if multigrid else None
        self._iterations_then, self._changed_since_setup = None, False
        self.setups += 1
        ksp.getPC().setReusePreconditioner(False)
        ksp.setOperators(self.A, self.P)
        return False
