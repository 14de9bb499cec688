"""A linear solve that is right, or raises: PETSc's word is checked against the true residual."""

import math
from collections.abc import Callable
from contextlib import suppress

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx.common import Timer

from ..arrays import Floats
from ..errors import IllPosedError
from ..interrupts import poll
from ..la.collective import anywhere, reduce_array, reduce_number
from ..la.lifetime import lasting
from ..la.matrices import multiply
from .monitor import watched
from .options import SolverOptions, require_convergence

_ROUNDING = 32 * np.finfo(float).eps  # of a scaled residual's entry, relative to the solution
_FAINT = 1e-4 * _ROUNDING  # An entry below this stays rounding, whatever a correction does.
_CORRECTED, _REFUSED = 30, 1000  # multiples of rtol, beyond which a solution is that
MEANINGLESS = 1e-3  # If rounding explains a residual as large as this, the problem is singular.
_CORRECTIONS = 8
_IMBALANCE = 1e-2  # of a load, up to which its part in the null space is put down to quadrature
_STALL = np.finfo(float).eps  # of the rows times the solution


class Residual:
    """A residual with each row divided by its size, so that no penalty or unit hides the others.

    Attributes:
        values: The residual, without the entries that rounding explains.
        size: Their scaled norm.
        whole: The scaled norm of all entries.
        rounding: The largest scaled entry that it explains.
        is_faint: Whether an entry lies far below rounding.
    """

    def __init__(self, comm: MPI.Comm, values: Floats, norms: Floats, x: Floats) -> None:
        scaled = np.abs(values) / np.where(norms > 0, norms, 1.0)
        largest = reduce_number(comm, np.abs(x).max(initial=0.0), MPI.MAX)
        self.rounding = _ROUNDING * largest
        counts = ~(scaled <= self.rounding)
        self.values, self.is_faint = np.where(counts, values, 0.0), scaled < _FAINT * largest
        squares = [scaled[counts] @ scaled[counts], scaled @ scaled]
        self.size, self.whole = np.sqrt(reduce_array(comm, squares, MPI.SUM))


def _typical(comm: MPI.Comm, norms: Floats) -> float:
    """By how much scaling shrinks a residual that is spread evenly over the rows."""
    sizes = norms[norms > 0]
    count, squares = reduce_array(comm, [len(sizes), float(np.sum(sizes**-2))], MPI.SUM)
    return math.sqrt(count / squares)


def remove_null_space(space: PETSc.NullSpace, vector: PETSc.Vec) -> None:
    """Project a vector, if there is a null space."""
    if space.handle:
        space.remove(vector)


def convergence_test_is_off(ksp: PETSc.KSP, options: SolverOptions) -> bool:
    """Whether the user has told an iterative method when to stop by other means."""
    return ksp.getType() not in ("preonly", "none") and (
        ksp.getNormType() == PETSc.KSP.NormType.NONE
        or options.given.get("ksp_convergence_test") == "skip"
        or ksp.getAttr("__converged__") is not None
    )


def explain_failure(ksp: PETSc.KSP, A: PETSc.Mat) -> str:
    """The likely cause of a failed solve, and the way out."""
    kind, preconditioner = ksp.getType(), ksp.getPC().getType()
    probe = np.random.default_rng(0).normal(size=A.getLocalSize()[0])
    image = multiply(A, probe)
    squares = [np.sum(v**2) for v in (image - multiply(A, probe, transpose=True), image)]
    skew, size = reduce_array(A.comm.tompi4py(), squares, MPI.SUM)
    symmetric = skew <= 1e-20 * size
    if A.getNullSpace().handle and not A.getTransposeNullSpace().handle and not symmetric:
        return (
            "The problem is singular, and the row splice is not symmetric: its left null "
            "vector is not the one that was set, so a load with mean zero has no solution. Pass "
            "conservative=True to splice, add a Dirichlet or Robin condition, or give the left "
            "null space with problem.A.setTransposeNullSpace."
        )
    if not symmetric and (kind in ("cg", "minres") or preconditioner in ("cholesky", "icc")):
        return (
            f"The matrix is not symmetric, which {kind} with {preconditioner} needs. Use GMRES "
            "or LU, or pass conservative=True to splice."
        )
    if kind in ("preonly", "none") and preconditioner not in ("lu", "cholesky"):
        return (
            f'ksp_type "{kind}" applies {preconditioner} once, which solves nothing. Use '
            'pc_type "lu" with it, or a Krylov method.'
        )
    if A.getNullSpace().handle and not A.getTransposeNullSpace().handle:
        return "The problem is singular, so the load must vanish on its null space."
    return (
        "The problem may be singular or indefinite: check the boundary conditions, or try "
        'petsc_options={"ksp_type": "preonly", "pc_type": "lu"}.'
    )


class Krylov:
    """A KSP and its options."""

    def __init__(self, ksp: PETSc.KSP, options: SolverOptions) -> None:
        self.ksp, self._options = ksp, options
        self._comm = lasting(ksp.comm.tompi4py())

    def _run(self, b: PETSc.Vec, x: PETSc.Vec, renew: Callable[[], bool]) -> None:
        """One call of PETSc, and another if a fresh preconditioner may help."""

        def may_improve() -> bool:
            return self._options.make_room(self.ksp) or renew()

        guess = x.array_r.copy()
        while True:
            x.array[:] = guess
            try:
                with watched(self.ksp):
                    self.ksp.solve(b, x)
            except PETSc.Error as error:
                poll()
                if not may_improve():
                    raise RuntimeError(f"The KSP solver did not converge: {error}") from error
            else:
                poll()
                if self.ksp.getConvergedReason() > 0 or not may_improve():
                    return

    def _improve(
        self, A: PETSc.Mat, b: Floats, guess: Floats, norms: Floats, renew: Callable[[], bool]
    ) -> Floats:
        """Start from the best multiple of ``guess``, and stop where rounding would stall GMRES."""
        ksp, comm = self.ksp, self._comm
        guess = np.where(np.abs(guess) < 1e100, guess, 0.0)
        image = multiply(A, guess) if anywhere(comm, guess.any()) else guess
        load, cross, size = reduce_array(comm, [b @ b, b @ image, image @ image], MPI.SUM)
        multiple = cross / size if 0 < size < np.inf else 0.0
        x, residual = multiple * guess, b - multiple * image
        estimate = x
        if not multiple * cross > 0.5 * load:  # The guess does not even tell the solution's size.
            rough, source = A.createVecs()
            source.array[:] = b
            with suppress(PETSc.Error):  # The solve will report it.
                ksp.getPC().apply(source, rough)
            estimate = np.nan_to_num(rough.array_r)
        left, floor = reduce_array(
            comm, [residual @ residual, np.sum((norms * estimate) ** 2)], MPI.SUM
        )
        rtol = ksp.getTolerances()[0]
        target = max(rtol * load**0.5, min(_STALL * floor**0.5, 1e-5 * load**0.5))
        if left <= target**2:
            residual, left = 0 * residual, np.inf
        return x + self._correct(A, residual, min(target / left**0.5, 0.5), renew)

    def _correct(
        self, A: PETSc.Mat, residual: Floats, rtol: float, renew: Callable[[], bool] = lambda: False
    ) -> Floats:
        ksp, (x, b) = self.ksp, A.createVecs()
        tolerances, b.array[:] = ksp.getTolerances(), residual
        x.set(0.0)
        ksp.setTolerances(rtol=rtol)
        try:
            self._run(b, x, renew)
        finally:
            ksp.setTolerances(*tolerances)
        remove_null_space(A.getNullSpace(), x)
        return x.array_r.copy()

    def solve(
        self,
        A: PETSc.Mat,
        rhs: Floats,
        guess: Floats,
        norms: Floats,
        renew: Callable[[], bool] = lambda: False,
    ) -> Floats:
        """Solve with the operators that the KSP has.

        Args:
            A: The operator.
            rhs: The owned part of the right-hand side.
            guess: A solution of a similar problem, or zeros.
            norms: The size of each row.
            renew: Sets up a kept preconditioner again, and says whether there was one.
        """
        ksp, (x, b) = self.ksp, A.createVecs()
        x.array[:], b.array[:] = guess, rhs
        load = b.norm()
        remove_null_space(A.getTransposeNullSpace(), b)
        if all(A.isSymmetricKnown()) and b.norm() ** 2 < (1 - _IMBALANCE**2) * load**2:
            raise IllPosedError(
                "The problem is singular, and its load is out of balance: the sources (or the "
                "forces and moments) must sum to zero. Subtract their mean, or add a Dirichlet or "
                "Robin condition."
            )
        with self._options.active(), Timer("dolfinx_splice: solve"):
            self._options.choose_side(ksp)
            if self._options.sees_residual and not convergence_test_is_off(ksp, self._options):
                x.array[:] = self._improve(A, b.array_r, guess, norms, renew)
            else:
                self._run(b, x, renew)
            remove_null_space(A.getNullSpace(), x)
            if convergence_test_is_off(ksp, self._options):
                require_convergence(ksp)
                if anywhere(self._comm, not np.isfinite(x.array_r).all()):
                    raise RuntimeError("The solution contains NaN or infinity.")
                return x.array_r.copy()
            return self._verify(A, b.array_r.copy(), x.array_r.copy(), norms)

    def _verify(self, A: PETSc.Mat, b: Floats, x: Floats, norms: Floats) -> Floats:
        ksp, comm = self.ksp, self._comm
        rtol, atol = ksp.getTolerances()[:2]
        reason, iterations = ksp.getConvergedReason(), ksp.getIterationNumber()
        start, before = Residual(comm, b, norms, np.zeros_like(x)).whole, np.full(2, np.inf)
        for attempt in range(_CORRECTIONS + 1):
            with np.errstate(all="ignore"):
                residual = b - multiply(A, x)
                r = Residual(comm, residual, norms, x)
            if r.size <= _CORRECTED * rtol * start or attempt == _CORRECTIONS:
                break
            squares = reduce_number(comm, r.values @ r.values, MPI.SUM)
            if atol > 1e-49 and squares <= (_CORRECTED * atol) ** 2:
                return x
            # A method that ran out of iterations, or gains little, is not helped by more calls.
            sizes = np.array([r.size, math.sqrt(squares)])
            if reason == ksp.ConvergedReason.DIVERGED_MAX_IT or not (sizes < before / 10).any():
                break
            # Entries that only just pass as rounding would not after a correction. So they go into
            # it, but for those that would drown the ones that count. A huge penalty's faint ones
            # stay out too, since multigrid would magnify them.
            peak = reduce_number(comm, np.abs(r.values).max(initial=0.0), MPI.MAX)
            load = np.where(r.is_faint | (np.abs(residual) > peak), 0.0, residual)
            # What a correction leaves may lie in any row, and counts most in the small ones.
            aim = max(rtol * start, r.rounding) * min(sizes[1] / sizes[0], _typical(comm, norms))
            aim /= math.sqrt(reduce_number(comm, load @ load, MPI.SUM))
            x, before = x + self._correct(A, load, max(min(aim, 1 / _CORRECTED), rtol)), sizes
            iterations += ksp.getIterationNumber()
        ksp.setIterationNumber(iterations)
        loose = 0.9 if rtol > 1e-4 and ksp.getType() not in ("preonly", "none") else 0.0
        limit = max(min(_REFUSED * rtol, MEANINGLESS), loose) * start
        if reason < 0:
            limit = min(limit, _CORRECTED * rtol * start, max(rtol, MEANINGLESS) * start)
        if r.size <= limit and r.whole <= max(limit, MEANINGLESS * start):
            ksp.setConvergedReason(reason if reason > 0 else ksp.ConvergedReason.CONVERGED_RTOL)
            return x
        hint = explain_failure(ksp, A)
        ksp.setConvergedReason(reason)
        require_convergence(ksp, hint)
        raise RuntimeError(
            "The KSP solver did not converge: it reports success, but the true residual is "
            f"{r.whole / (start or 1.0):.1e} of the right-hand side. {hint}"
        )
