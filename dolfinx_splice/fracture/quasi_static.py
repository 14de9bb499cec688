"""``QuasiStaticProblem``: the equilibrium of a body that cracks."""

from os import PathLike

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from ..arrays import Floats
from ..errors import IllPosedError
from ..forms.dirichlet import Conditions
from ..interrupts import held, interruptible
from ..la.collective import anywhere, reduce_array, reduce_number
from ..la.threads import one_blas_thread
from ..problems.options import Options
from ..progress import progress_bar
from .checkpoint import load_model, save_model
from .loading import Loading
from .loops.forces import COMMIT, FROZEN, TRIAL
from .minimiser import Collapse, Minimiser
from .model import FractureModel

_GROWTH = 0.1  # of its peak, by which the elastic response to an inner step may stretch a bond
_UNBOUNDED = 1e3  # times the elastic displacement, or the opening of a crack that is just free
_MOST_STEPS = 10_000


class QuasiStaticProblem:
    """The equilibria of a ``FractureModel`` under a load that changes slowly.

    Args:
        model: The body.
        L: The load, a linear form.
        petsc_options_prefix: The prefix of the options of the solver for the secant matrix.
        bcs: Dirichlet conditions.
        petsc_options: Override the default, which is a Cholesky factor, or in 3D beyond 20,000
            dofs one cycle of multigrid. Either only starts the quasi-Newton method.

    Attributes:
        bcs: The Dirichlet conditions.
        iterations: The quasi-Newton iterations of the last solve.
    """

    @interruptible
    def __init__(
        self,
        model: FractureModel,
        L: ufl.Form | None = None,
        *,
        petsc_options_prefix: str,
        bcs: Conditions = (),
        petsc_options: Options | None = None,
    ) -> None:
        self._loading, self.model, self.bcs = (
            Loading(model, L, bcs),
            model,
            [] if bcs is None else bcs,
        )
        self._comm, self._minimiser = (
            model.body.comm,
            Minimiser(model, petsc_options_prefix, petsc_options),
        )
        self._load, self.iterations = np.zeros(len(model.owned)), 0

    @property
    def solver(self) -> PETSc.KSP:
        """The solver for the secant matrix."""
        return self._minimiser.solver

    def _forces(self) -> Floats:
        forces = np.empty_like(self._load)
        self.model.forces(self.model.owned, forces, FROZEN)
        return forces

    def _largest(self, values: Floats) -> float:
        return reduce_number(self._comm, np.abs(values).max(initial=0.0), MPI.MAX)

    def _elastic_change(self, before: Floats, load: Floats, values: Floats) -> Floats:
        """The step to the final load without new damage. A proportional load needs no solve."""
        u, fixed = self.model.owned, self._loading.fixed
        free = before.copy()
        free[fixed] = 0.0
        sums = reduce_array(
            self._comm, [u[fixed] @ values, u[fixed] @ u[fixed], free @ load, free @ free], MPI.SUM
        )
        cross, squares = sums[:2] if sums[1] > 0 else sums[2:]
        guess = (cross / squares if squares > 0 else 0.0) * u
        guess[fixed] = values
        return self._minimiser.solve(guess, load, fixed, FROZEN, np.inf, rough=True) - u

    def _safe_share(self, change: Floats) -> float:
        """How much of an elastic change one inner step may take. The region grows to meet it."""
        model, u = self.model, self.model.owned
        share, last = 1.0, model.largest_ratio(u + change)
        if last > 1:
            model.follow(u)
            first = model.largest_ratio(u)
            share = min((1 - first) / max(last - first, 1e-300), 1.0)
        model.follow(u + share * change)
        return min(share, model.active.longest_step(u, change, _GROWTH, 0.0))

    def _step(self, load: Floats, values: Floats) -> float:
        """Go part of the way to the final load, commit the damage, and return that part.

        It is less than one unless the result is the final equilibrium.
        """
        model, minimiser, fixed = self.model, self._minimiser, self._loading.fixed
        before = self._forces()
        change = self._elastic_change(before, load, values)
        share = self._safe_share(change)
        u, inner = model.owned + share * change, load + (1 - share) * (before - load)
        u[fixed], inner[fixed] = values if share == 1 else u[fixed], load[fixed]
        opening = self._largest(
            model.active.cells.law.limits[model.active.cells.law.limits < np.inf]
        )
        opening *= self._largest(model.body.horizons)
        u = minimiser.solve(u, inner, fixed, TRIAL, _UNBOUNDED * (self._largest(u) + opening))
        model.require_fine_enough(u)
        model.owned[:] = u
        model.dissipated += reduce_number(
            self._comm, model.forces(u, minimiser.forces, COMMIT), MPI.SUM
        )
        minimiser.largest = max(minimiser.largest, minimiser.size(inner))
        return min(share, 0.99) if model.release_struts(u) else share

    @interruptible
    @one_blas_thread()
    def solve(self) -> fem.Function:
        """Find the equilibrium under the present load and boundary values, and commit its damage.

        The way there from the last equilibrium is cut into as many steps as the damage needs.

        Raises:
            RuntimeError: If the body cannot carry the load. The model then is as it was before.
        """
        model, minimiser = self.model, self._minimiser
        model.require_unchanged()
        load, values = self._loading.read(self.bcs)
        if anywhere(self._comm, not np.isfinite(model.owned).all()):
            raise IllPosedError("The model's displacement contains NaN or infinity.")
        start, counts, left = model.state(), (minimiser.iterations, minimiser.largest), 1.0
        try:
            with progress_bar(self._comm, "load step") as progress:
                for _ in range(_MOST_STEPS):
                    left *= 1 - self._step(load, values)
                    progress(1 - left)
                    if left == 0:
                        break
                else:
                    raise RuntimeError(f"The load was not reached in {_MOST_STEPS} inner steps.")
        except BaseException as error:
            model.restore(start)
            minimiser.forget(counts[1])
            if not isinstance(error, Collapse):
                raise
            raise RuntimeError(
                "The body cannot carry this load: it breaks or is not held, and has no "
                "equilibrium. "
                "The model is as it was before this solve. Lower the load, or prescribe a "
                "displacement to follow the curve past its peak."
            ) from None
        with held():
            self._load, self.iterations = load, minimiser.iterations - counts[0]
            model.version += 1
            model.u.x.scatter_forward()
        return model.u

    def reaction(self, bc: fem.DirichletBC) -> Floats:
        """The force that a condition exerts on the body, by component, summed over all ranks."""
        return self._loading.total(bc, self.bcs, self._forces() - self._load)

    @interruptible
    def save(self, path: str | PathLike[str]) -> None:
        """Write a checkpoint. An earlier one at that path stays whole until the new one is."""
        save_model(path, self.model, {"largest": self._minimiser.largest}, {"load": self._load})

    @interruptible
    def load(self, path: str | PathLike[str]) -> None:
        """Go on from a checkpoint of the same mesh and material, from any number of ranks.

        If this raises, nothing has changed.
        """
        state, scalars, vectors = load_model(path, self.model)
        with held():
            self.model.restore(state)
            self._load = vectors["load"]
            self._minimiser.forget(scalars.get("largest", 0.0))

    def __repr__(self) -> str:
        return f"QuasiStaticProblem({self.model})"
