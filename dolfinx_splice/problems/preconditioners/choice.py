"""What the preconditioner is built from, and when it is built again."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from ...arrays import Floats
from ...forms.blocks import Blocks
from ...forms.operator import Operator
from ...forms.terms.convolved import ChainRows
from ...forms.terms.flux import FluxTerm
from ...interrupts import held
from ...la.cached_value import CachedValue
from ...la.collective import reduce_array
from ..diagnosis import block_modes, pin_null_space
from ..options import SolverOptions
from ..system import System
from .material import MaterialSum
from .shifted import ShiftedSum
from .single import AdjointSum, SingleSplice, Sum, create_sum

_MULTIGRID = ("gamg", "hypre", "ml")
_DIRECT = ("preonly", "none")
_UNSYMMETRIC = ("gmres", "fgmres", "lgmres", "bcgs", "gcr")
_SYMMETRIC = ("cg", "minres")
_DRIFT = 1.5  # of the diagonal, or of the iteration count, at which multigrid is set up again


class Preconditioner:
    """Gives a KSP the operators of a system.

    Unless the user has chosen, a single splice gets a ``ShiftedSum``, and all else GAMG.

    Attributes:
        P: What the preconditioner was last set up from.
        setups: How often that was.
    """

    def __init__(self, blocks: Blocks, system: System, options: SolverOptions) -> None:
        self._blocks, self._system, self._comm = blocks, system, blocks.comm
        self._options = options
        self.P: PETSc.Mat = None
        self.setups = 0
        self._matrix: CachedValue[PETSc.Mat] = CachedValue(None)
        self._modes: CachedValue[Floats] = CachedValue(self._comm)
        self._single = SingleSplice(system.assembler)
        self._sum: Sum | None = None
        self._context: object = None
        self._ours = not any(key.startswith(("pc_", "mg_")) for key in options.given)
        self._source: Operator | None = None  # of a hierarchy, which may outlive it
        self._iterations_then: int | None = None
        self._is_old = False

    def modes(self) -> Floats:
        """The constants and rigid motions, on the mesh as it is now."""
        points = [V.mesh.geometry.x for V in self._blocks.spaces]
        return self._modes.get(points, lambda: block_modes(self._blocks))

    def _still_good(self, ksp: PETSc.KSP, source: Operator) -> bool:
        """Whether the multigrid hierarchy of an earlier operator will serve this one."""
        if self._source is None or not self.P.handle:
            return False
        if source is self._source:
            return True
        iterations = ksp.getIterationNumber()
        self._iterations_then = self._iterations_then or iterations
        with np.errstate(all="ignore"):
            ratios = np.nan_to_num(source.diagonal / self._source.diagonal)[~source.fixed]
        ends = [(sign * ratios).max(initial=-np.inf) for sign in (-1, 1)]
        moved = (source.fixed != self._source.fixed).any()
        low, high, moved = reduce_array(self._comm, [*ends, moved], MPI.MAX) * [-1, 1, 1]
        steady = high < _DRIFT * low and iterations <= _DRIFT * self._iterations_then + 1
        return bool(steady and not moved)

    def _add_near_null_space(self, P: PETSc.Mat) -> None:
        space = self._system.A.getNearNullSpace()
        if not space.handle and len(modes := self.modes()) > 1:
            vectors = [P.createVecRight() for _ in modes]
            for vector, mode in zip(vectors, modes, strict=True):
                vector.array[:] = mode
            space = PETSc.NullSpace().create(vectors=vectors, comm=self._comm)
        if space.handle:
            P.setNearNullSpace(space)

    def _regular(self, P: PETSc.Mat) -> PETSc.Mat:
        """A matrix that can be factored, as multigrid's last level is too."""
        space = self._system.A.getNullSpace()
        return pin_null_space(P, space) if space.handle else P

    def _create(self, multigrid: bool, thinned: bool, factored: bool) -> PETSc.Mat:
        system, matrices = self._system, self._system.matrices
        if system.user_operator is not None:
            P = system.user_operator.matrix(thinned=system.matrix_free)
        elif system.matrix_free or thinned:
            P = matrices.thinned
        elif matrices.A.getType() == "nest" and (multigrid or factored):
            P = matrices.operator.matrix()
        else:
            P = matrices.A
        if multigrid or factored:
            P = self._regular(P)
        if multigrid:
            self._add_near_null_space(P)
        self._source = matrices.operator if multigrid else None
        self._iterations_then = None
        self.setups += 1
        return P

    def _local_matrix(self, local: Operator) -> PETSc.Mat:
        P = self._regular(local.matrix())
        self._add_near_null_space(P)
        return P

    def _attach_sum(self, ksp: PETSc.KSP, renew: bool) -> bool:
        """Use a ``ShiftedSum`` or a ``MaterialSum``, if one serves this system."""
        system, pc, operator = self._system, ksp.getPC(), self._system.matrices.operator
        term = self._single.term()
        kind = MaterialSum if isinstance(term, FluxTerm) else ShiftedSum
        methods = _UNSYMMETRIC + _SYMMETRIC * (operator.is_conservative and kind is ShiftedSum)
        if term is None or system.user_operator is not None or ksp.getType() not in methods:
            return False
        operator = self._single.original(operator)
        local = self._single.local_model(operator)
        source = operator if operator.is_conservative else local
        if (
            renew
            or not isinstance(self._sum, kind)
            or self._sum.model is not term.splice.model
            or not self._still_good(ksp, source)
        ):
            created = create_sum(term, operator, local, self._local_matrix, self._options.prefix)
            if created is None:
                return False
            (self.P, self._sum), self._source, self._iterations_then = created, source, None
            self.setups += 1
            pc.setType("python")
            self._context = AdjointSum(self._sum) if self._single.is_adjoint else self._sum
            pc.setPythonContext(self._context)
        self._sum.move(operator)
        self._is_old = source is not self._source
        return True

    def _attach_matrix(self, ksp: PETSc.KSP, renew: bool) -> None:
        system, kind = self._system, ksp.getPC().getType()
        operator = system.matrices.operator
        multigrid = ksp.getType() not in _DIRECT and kind in _MULTIGRID
        reuse = multigrid and not renew and self._still_good(ksp, operator)
        if (
            multigrid
            and all(p.is_local or isinstance(p.rows, ChainRows) for p in operator.parts)
            and not operator.is_local
        ):
            ksp.getPC().setUseAmat(False)  # A convolution is smooth, so smoothers do without it.
        if not reuse:
            # Thinning is not symmetric, and loses the small difference that a penalty leaves.
            is_penalty = operator.is_conservative and operator.is_symmetric
            exact = operator.is_local or is_penalty or ksp.getType() in _SYMMETRIC
            thinned = multigrid and not exact
            factored = kind in ("lu", "cholesky")
            inputs = [system.matrices, system.user_operator, multigrid, thinned, factored]
            inputs += [system.A.getNullSpace().handle, self.P is None or bool(self.P.handle)]
            self.P = self._matrix.get(inputs, lambda: self._create(multigrid, thinned, factored))
        self._is_old = reuse and operator is not self._source
        ksp.getPC().setReusePreconditioner(reuse)

    @held()
    def attach(self, ksp: PETSc.KSP, *, renew: bool = False, blocks: bool = False) -> None:
        """Give the solver the system's current operators.

        With ``blocks``, it will solve with parts of them.
        """
        pc = ksp.getPC()
        if self._system.matrix_free and ksp.getType() in _DIRECT:
            raise ValueError(
                'A matrix-free operator cannot be factored, so ksp_type "preonly" would give a '
                "wrong answer. Keep the default GMRES."
            )
        has_sum = (
            self._sum is not None
            and pc.getType() == "python"
            and pc.getPythonContext() is self._context
        )
        untouched = has_sum or (self._sum is None and pc.getType() == "gamg")
        if not (self._ours and untouched and not blocks and self._attach_sum(ksp, renew)):
            if self._sum is not None:
                self._sum, self._context, self._source, self._ours = None, None, None, False
            if has_sum:
                self._options.configure(pc)
            self._attach_matrix(ksp, renew or blocks)
        ksp.setOperators(self._system.A, self.P)

    def renew(self, ksp: PETSc.KSP) -> bool:
        """After a failure, try a better preconditioner. Says whether there is one."""
        if not self._is_old:
            if self._sum is None:
                return False
            self._ours = False
        self.attach(ksp, renew=True)
        return True
