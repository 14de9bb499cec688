"""Cheap, approximate inverses of local matrices: a multigrid cycle and a sweep."""

from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

import numpy as np
from scipy.sparse import csr_array

from ...arrays import Bools, Floats
from ...geometry.space import Space
from ...la.collective import anywhere
from ...la.lifetime import lasting
from ...la.matrices import Layout, create_matrix, from_petsc, multiply
from ..options import SolverOptions

#: Maps the owned part of a residual to that of a correction, which holds until the next call.
Inverse = Callable[[Floats], Floats]

_CYCLE = {
    "pc_gamg_threshold": 0.01,
    "pc_type": "gamg",
    "pc_gamg_aggressive_square_graph": False,
    "pc_gamg_esteig_ksp_max_it": 5,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "mg_coarse_pc_type": "none",  # until _invert_last_level
}
# An aggregate of one node cannot hold the rotations, and SOR would divide by their zero diagonal.
_FOR_VECTORS = {
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_ksp_max_it": 2,
    "mg_levels_pc_type": "jacobi",
}
# Where the set-up counts most, a smaller second level, which two visits make up for. A whole
# W-cycle would gain nothing, and keep the ranks waiting on the lowest levels.
_LARGE = 50_000
_LEAN = {
    "pc_gamg_aggressive_square_graph": True,
    "pc_gamg_square_0_mat_product_algorithm": "at*b",  # The default is slow under MPI.
}
_BORROWED = {"pc_type": "mg", "pc_mg_galerkin": "both"}
_SINGULAR = 1e14  # From this condition number on, a factor would magnify the null space.
_NULL = 1e-12  # of the largest singular value, with a unit diagonal: below it, one counts as zero


class _Applied:
    def __init__(self, matrix: PETSc.Mat) -> None:
        self._pc = PETSc.PC().create(matrix.comm)
        self._pc.setOperators(matrix)
        self._in, self._out = matrix.createVecs()

    def __call__(self, values: Floats) -> Floats:
        self._in.array[:] = values
        self._pc.apply(self._in, self._out)
        return self._out.array_r


def _is_symmetric(matrix: PETSc.Mat) -> bool:
    """Whether it is, to rounding, once it is scaled to a unit diagonal."""
    scales = np.sqrt(np.abs(matrix.getDiagonal().array_r))
    probe = np.random.default_rng(matrix.comm.rank).uniform(-1.0, 1.0, len(scales))
    probe /= np.where(scales > 0, scales, 1.0)
    skew = multiply(matrix, probe) - multiply(matrix, probe, transpose=True)
    return not anywhere(matrix.comm.tompi4py(), (abs(skew) > 1e-12 * scales).any())


def _invert_last_level(pc: PETSc.PC) -> None:
    """Give a cycle the pseudo-inverse of its last level, which may be singular.

    It is scaled to a unit diagonal first. Otherwise a penalty's rounding drowns the other rows.
    """
    solver = pc.getMGCoarseSolve()
    if pc.getMGLevels() < 2 or solver.getPC().getType() != "none":  # The user may have chosen.
        return
    matrix = solver.getOperators()[0]
    comm, (low, high) = lasting(matrix.comm.tompi4py()), matrix.getOwnershipRange()
    rows = np.vstack(comm.allgather(from_petsc(matrix).toarray()))
    sizes = np.abs(rows.diagonal())
    scales = np.outer(*[np.where(sizes > 0, sizes, np.inf) ** -0.5] * 2)
    inverse = (scales * np.linalg.pinv(scales * rows, _NULL))[low:high]
    layout = Layout(comm, low, high - low, len(rows), matrix.getBlockSize())
    solver.setOperators(matrix, create_matrix(csr_array(inverse), layout))
    solver.getPC().setType("mat")
    pc.setReusePreconditioner(True)  # A new set-up would put the matrix in its inverse's place.


class Cycle(_Applied):
    """One cycle of GAMG on a matrix of ``space``, or of a coarser one.

    On one rank in 1D, a factorisation takes its place.

    Args:
        like: A cycle on a similar matrix. If it coarsens in the same way, its levels serve.
        repeats: The number of cycles, if the matrix is symmetric, so that they converge.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        space: Space,
        prefix: str,
        aggressive: bool = False,
        like: "Cycle | None" = None,
        repeats: int = 1,
    ) -> None:
        super().__init__(matrix)
        size, is_symmetric = matrix.getSize()[0], _is_symmetric(matrix)
        if is_symmetric:  # That spares GAMG a transpose on each level.
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._coarsening: dict[str, Any] = {"pc_gamg_aggressive_coarsening": int(aggressive)}
        if space.dim == 3 or (space.degree == 1 and size > _LARGE):
            self._coarsening = _LEAN
        defaults = _CYCLE | self._coarsening | (_FOR_VECTORS if space.block_size > 1 else {})
        if is_symmetric and repeats > 1:
            defaults["pc_mg_multiplicative_cycles"] = repeats
        options = SolverOptions(prefix, defaults)
        may_factor = space.comm.size == 1 and is_symmetric and not options.has_overrides
        if may_factor and space.dim == 1 and self._factor():  # A band gets no fill.
            return
        if like and like._coarsening == self._coarsening and like._lend(self._pc, options):
            options = SolverOptions(prefix, defaults | _BORROWED)
        options.configure(self._pc)
        with options.active():
            self._pc.setUp()
            if self._pc.getType() in ("gamg", "mg"):  # The user may have chosen another kind.
                _invert_last_level(self._pc)
                if self._coarsening is _LEAN and "pc_mg_cycle_type" not in options.given:
                    finest = self._pc.getMGLevels() - 1
                    self._pc.setMGCycleTypeOnLevel(finest, PETSc.PC.MGCycleType.W)
            self._pc.apply(self._in, self._out)  # Some solvers read their options this late.

    @property
    def is_factored(self) -> bool:
        """Whether it is exact."""
        return bool(self._pc.getType() == "cholesky")

    def _lend(self, pc: PETSc.PC, options: SolverOptions) -> bool:
        """Give a new preconditioner these interpolations, if there are any."""
        if options.has_overrides or self.is_factored or self._pc.getMGLevels() < 2:
            return False
        pc.setOptionsPrefix(options.prefix)  # The levels copy it as they are created.
        pc.setType("mg")
        pc.setMGLevels(self._pc.getMGLevels())
        for level in range(1, self._pc.getMGLevels()):
            pc.setMGInterpolation(level, self._pc.getMGInterpolation(level))
        return True

    def _factor(self) -> bool:
        matrix = self._pc.getOperators()[0]
        pc = PETSc.PC().create(matrix.comm)
        pc.setOperators(matrix)
        pc.setType("cholesky")
        pc.setFactorOrdering("rcm")
        pc.setUp()
        if not pc.getFailedReason():  # Rounding can hide a zero pivot.
            pc.apply(matrix.getDiagonal(self._in), self._out)
            if self._out.norm(PETSc.NormType.INFINITY) < _SINGULAR:
                self._pc = pc
        return self.is_factored


class Sweep(_Applied):
    """One symmetric sweep of SOR over the owned ``rows`` of a matrix. The others get zero."""

    def __init__(self, matrix: PETSc.Mat, rows: Bools | None = None) -> None:
        self._rows = None if rows is None else np.flatnonzero(rows)
        block = matrix.getDiagonalBlock()  # Each rank sweeps by itself.
        if self._rows is not None:
            listed = PETSc.IS().createGeneral(self._rows.astype(PETSc.IntType), comm=block.comm)
            self._result, block = (
                np.zeros(block.getSize()[0]),
                block.createSubMatrix(listed, listed),
            )
        super().__init__(block)
        self._pc.setType("sor")

    def __call__(self, values: Floats) -> Floats:
        if self._rows is None:
            return super().__call__(values)
        self._result[self._rows] = super().__call__(values[self._rows])
        return self._result
