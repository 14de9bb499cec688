"""Find an equilibrium by L-BFGS, which starts from the inverse of a secant matrix.

The remainders of the cells have no energy, so the line search goes by the forces alone. It follows
a direction until the force along it has fallen, which also carries it through a crack's jump.
"""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx.common import Timer

from ..arrays import Floats, Ints
from ..interrupts import poll
from ..la.collective import reduce_array, reduce_number
from ..la.lifetime import collect_garbage, lasting
from ..la.matrices import Layout, create_matrix
from ..la.sparse import add_rows, identity_rows
from ..problems.diagnosis import rigid_modes
from ..problems.options import Options, SolverOptions
from .loops.forces import FROZEN, TRIAL
from .model import FractureModel

_SHIFT = 1e-10  # of the local diagonal, which keeps the matrix regular when a piece breaks off
_MEMORY = 40  # iterations, after which the matrix is renewed
_MOST_RENEWALS = 500
_SEARCHES = 12
_FALL = 0.9  # of the force along a direction, at which a search ends
_REACH = 0.5  # of its limit, by which one iteration may stretch a whole bond beyond its peak
_FACTORED = {2: 2e6, 3: 2e4}  # dofs, up to which the matrix is factored by default
# Residuals over the forces on the body: while damage grows, and while it does not.
_WITH_DAMAGE, _WITHOUT_DAMAGE = 1e-4, 1e-12
_ROUNDING = 1e-14  # of the diagonal times the displacement
_DROWNED = 1e-3  # of the forces on the body. If rounding reaches that, a piece is flying off.
_FADED = 0.02  # of the largest forces so far, below which those count instead


class Collapse(RuntimeError):
    """The displacement grows without bound."""


def _default_options(dofs: int, dim: int) -> Options:
    if dofs > _FACTORED[dim]:
        return {"ksp_type": "preonly", "pc_type": "gamg"}
    solver = {"pc_factor_mat_solver_type": "mumps"} if PETSc.Sys.hasExternalPackage("mumps") else {}
    return {"ksp_type": "preonly", "pc_type": "cholesky", **solver}


class Minimiser:
    """Keeps its matrix from one load to the next.

    Attributes:
        solver: Applies the inverse of that matrix, or something near it.
        forces: The internal forces at the last result.
        iterations: All so far.
        largest: The largest norm of the forces on the body, at the equilibria so far.
    """

    def __init__(self, model: FractureModel, prefix: str, options: Options | None) -> None:
        self._model, self._comm = model, lasting(model.body.comm)
        self._layout, self._local = Layout.of(model.body.space.V), model.body.rows()
        self._diagonal = self._local.diagonal(self._layout.start)
        defaults = (
            {}
            if any("pc_type" in key for key in options or ())
            else _default_options(self._layout.total, model.body.dim)
        )
        self._options = SolverOptions(
            prefix, {"ksp_type": "preonly", **defaults, **(options or {})}
        )
        self.solver = PETSc.KSP().create(self._comm)
        self._options.configure(self.solver)
        self.forces = np.zeros(self._layout.count)
        self._fixed: Ints = np.zeros(0, dtype=np.int64)
        self._vectors: tuple[PETSc.Vec, PETSc.Vec] | None = None
        self.iterations, self.largest = 0, 0.0

    def forget(self, largest: float) -> None:
        """Start afresh, after the model has gone back to an earlier state."""
        self._vectors, self.largest = None, largest

    def _dot(self, a: Floats, b: Floats) -> float:
        return reduce_number(self._comm, a @ b, MPI.SUM)

    def _renew(self, u: Floats, mode: int) -> None:
        layout, model = self._layout, self._model
        with Timer("dolfinx_splice: secant matrix"):
            collect_garbage(self._comm)
            diagonal = identity_rows(np.ones(layout.count, dtype=bool), layout.start, layout.total)
            sizes = self._diagonal
            rows = model.active.add_matrix(u, self._local, mode)
            A = create_matrix(add_rows((rows, 1.0), (diagonal, _SHIFT * sizes)), layout)
            size = reduce_number(self._comm, sizes.max(initial=0.0), MPI.MAX)
            A.zeroRowsColumns((self._fixed + layout.start).astype(PETSc.IntType), size)
            A.setOption(PETSc.Mat.Option.SPD, True)
        if self.solver.getPC().getType() not in ("cholesky", "lu"):
            modes = [A.createVecRight() for _ in range(3 * model.body.dim - 3)]
            for vector, values in zip(modes, rigid_modes(model.body.space.V), strict=True):
                vector.array[:] = values
            A.setNearNullSpace(PETSc.NullSpace().create(vectors=modes, comm=self._comm))
        self._vectors = None
        with Timer("dolfinx_splice: factorize"), self._options.active():
            self.solver.reset()
            self.solver.setOperators(A)
            self.solver.setFromOptions()
            vectors = A.createVecs()
            self.solver.solve(vectors[1], vectors[0])  # Some solvers read their options this late.
        self._vectors = vectors

    def _direction(
        self, residual: Floats, steps: Floats, changes: Floats, products: Floats
    ) -> Floats:
        """L-BFGS's two loops, written with ``products = steps @ changes.T`` to save reductions."""
        assert self._vectors is not None
        (x, b), upper = self._vectors, np.triu(products)
        first = np.linalg.solve(upper, reduce_array(self._comm, steps @ residual, MPI.SUM))
        b.array[:] = residual - first @ changes
        with Timer("dolfinx_splice: solve"):
            self.solver.solve(b, x)
        if self.solver.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED:
            raise RuntimeError("PETSc could not factor the secant matrix. Try other petsc_options.")
        along = reduce_array(self._comm, changes @ x.array_r, MPI.SUM)
        direction = (
            -x.array_r - np.linalg.solve(upper.T, products.diagonal() * first - along) @ steps
        )
        direction[self._fixed] = 0.0
        return direction

    def _evaluate(self, u: Floats, load: Floats, mode: int) -> tuple[Floats, float]:
        """The residual, and the energy that new damage would take on this rank."""
        lost = self._model.forces(u, self.forces, mode)
        residual = self.forces - load
        residual[self._fixed] = 0.0
        return residual, lost

    def _search(
        self, u: Floats, direction: Floats, slope: float, load: Floats, mode: int
    ) -> tuple[Floats, Floats, float]:
        """The point at which the force along a direction has fallen, with ``_evaluate`` there."""
        longest = (
            self._model.active.longest_step(u, direction, 0.0, _REACH) if mode == TRIAL else np.inf
        )
        low, high, length = (0.0, slope), (np.inf, 0.0), min(1.0, longest)
        for _ in range(_SEARCHES):
            trial = u + length * direction
            residual, lost = self._evaluate(trial, load, mode)
            now = self._dot(residual, direction)
            if abs(now) <= _FALL * abs(slope) or (now < 0 and length == longest):
                break
            low, high = ((length, now), high) if now < 0 else (low, (length, now))
            if np.isinf(high[0]):
                length = min(3 * length, longest)
            else:
                length = low[0] + (high[0] - low[0]) * np.clip(
                    low[1] / (low[1] - high[1]), 0.1, 0.9
                )
        return trial, residual, lost

    def size(self, load: Floats) -> float:
        """The norm of the load and of the reactions at the last result."""
        reactions = (self.forces - load)[self._fixed]
        return float(
            np.sqrt(reduce_number(self._comm, load @ load + reactions @ reactions, MPI.SUM))
        )

    def _has_converged(
        self, u: Floats, residual: Floats, load: Floats, lost: float, is_rough: bool
    ) -> bool:
        rounding = _ROUNDING * self._diagonal * u
        sums = [residual @ residual, rounding @ rounding, load @ load, max(lost, 0.0)]
        left, floor, loads, lost = np.sqrt(reduce_array(self._comm, np.array(sums), MPI.SUM))
        size = self.size(load)
        if not np.isfinite(left) or (loads > 0 and floor > _DROWNED * size):
            raise Collapse
        share = _WITH_DAMAGE if lost > 0 or is_rough else _WITHOUT_DAMAGE
        return bool(left <= max(share * max(size, _FADED * self.largest), floor))

    def solve(
        self, u: Floats, load: Floats, fixed: Ints, mode: int, bound: float, rough: bool = False
    ) -> Floats:
        """An equilibrium near u, with the same ``fixed`` values. Under ``TRIAL`` the region grows.

        Raises ``Collapse`` if a displacement exceeds ``bound``. A ``rough`` result has few digits.
        """
        model = self._model
        if not reduce_number(self._comm, np.array_equal(fixed, self._fixed), MPI.MIN):
            self._fixed, self._vectors = fixed, None
        steps, changes = np.empty((2, _MEMORY, len(u)))
        for renewal in range(_MOST_RENEWALS):
            if self._vectors is None:
                self._renew(u, mode)
            (residual, lost), products, count = (
                self._evaluate(u, load, mode),
                np.zeros((_MEMORY,) * 2),
                0,
            )
            for _ in range(_MEMORY):
                if self._has_converged(u, residual, load, lost, rough or renewal > 1):
                    if mode == FROZEN or not model.follow(u):
                        return u
                    break
                poll()
                direction = self._direction(
                    residual, steps[:count], changes[:count], products[:count, :count]
                )
                new, after, lost = self._search(
                    u, direction, self._dot(residual, direction), load, mode
                )
                steps[count], changes[count], u, residual = new - u, after - residual, new, after
                column = reduce_array(self._comm, steps[: count + 1] @ changes[count], MPI.SUM)
                products[: count + 1, count], self.iterations = column, self.iterations + 1
                count += bool(column[-1] > 0)
                if reduce_number(self._comm, np.abs(u).max(initial=0.0), MPI.MAX) > bound:
                    raise Collapse
            else:
                self._vectors = None
                if mode == TRIAL:
                    model.follow(u)
        raise RuntimeError(f"No equilibrium was found in {_MOST_RENEWALS * _MEMORY} iterations.")
