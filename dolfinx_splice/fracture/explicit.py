"""``ExplicitProblem``: cracks that run, by central differences in time."""

import math
import numbers
from os import PathLike
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy.linalg import eigvalsh_tridiagonal

from ..arrays import Floats
from ..errors import IllPosedError
from ..forms.dirichlet import Conditions
from ..interrupts import held, interruptible, poll
from ..kernels.families import real_number
from ..la.cached_value import CachedValue
from ..la.collective import anywhere, reduce_array, reduce_number
from ..la.threads import one_blas_thread
from ..progress import progress_bar
from . import calibration
from .body import Body, scramble
from .checkpoint import load_model, save_model
from .loading import Loading
from .loops.forces import COMMIT, FROZEN
from .loops.stepping import correct, predict
from .model import FractureModel
from .threads import run_ranges

_LANCZOS = 40  # steps, after which the highest frequency is known to well within a percent
_SAFETY = 0.9  # of the longest stable step
_ABSURD = 1e30  # times the mesh's size: beyond such a displacement, forces could overflow


class Energies(NamedTuple):
    """Sums over all ranks. The first four gain just what ``work`` does.

    Attributes:
        work: What the load and the Dirichlet conditions have done since the problem was made.
    """

    kinetic: float
    stored: float
    dissipated: float
    damped: float
    work: float


def _critical_step(body: Body, masses: Floats) -> float:
    """The longest stable step of the local body. Bonds and damage only soften that."""
    keys = scramble(body.vertex_keys[:, None] + np.arange(body.dim))
    vector, before, image = keys.ravel() / 2.0**63, np.zeros(len(masses)), np.empty(len(masses))
    diagonal: list[float] = []
    beside = [math.sqrt(reduce_number(body.comm, vector @ (masses * vector), MPI.SUM))]
    while len(diagonal) < _LANCZOS and beside[-1] > 1e-10 * max(diagonal, default=0.0):
        vector = vector / beside[-1]
        body.multiply(vector, image)
        diagonal.append(reduce_number(body.comm, vector @ image, MPI.SUM))
        vector, before = image / masses - diagonal[-1] * vector - beside[-1] * before, vector
        beside.append(math.sqrt(reduce_number(body.comm, vector @ (masses * vector), MPI.SUM)))
    return 2 / math.sqrt(eigvalsh_tridiagonal(diagonal, beside[1:-1])[-1])


def _choose_step(dt: float | None, critical: float) -> float:
    if dt is None:  # With three digits it does not depend on the ranks.
        return float(f"{_SAFETY * critical:.2e}")
    if not 0 < real_number("dt", dt) <= 0.99 * critical:
        raise ValueError(
            f"dt = {dt} is not positive, or is unstable: this mesh and material allow at most "
            f"{0.99 * critical:.3g}. Leave dt out to get a stable one."
        )
    return float(dt)


class ExplicitProblem:
    """The motion of a ``FractureModel``, by central differences with lumped masses.

    Args:
        model: The body. Its displacement is the first one.
        L: The load, a linear form.
        density: The mass of a unit volume: a number or an expression. It is read once.
        bcs: Dirichlet conditions.
        damping: A rate, which gives the force ``-damping * mass * velocity``.
        dt: The time step. The default is stable, also after any damage.

    Attributes:
        t: The time.
        v: The velocity. You may set it before the first step.
        bcs: The Dirichlet conditions.
    """

    @interruptible
    def __init__(
        self,
        model: FractureModel,
        L: ufl.Form | None = None,
        *,
        density: Any,
        bcs: Conditions = (),
        damping: float = 0.0,
        dt: float | None = None,
    ) -> None:
        self._loading, self.model, self.bcs = (
            Loading(model, L, bcs),
            model,
            [] if bcs is None else bcs,
        )
        body, self._comm, self.damping = model.body, model.body.comm, damping
        cells = body.means.positive("density", density) * body.space.volumes
        self._masses = (body.space.sum_at_nodes(cells) / (body.dim + 1)).repeat(body.dim)
        self._critical = _critical_step(body, self._masses)
        self.dt, self.t = dt, 0.0
        self.v = fem.Function(body.space.V, name="v")
        self._velocity = self.v.x.array[: len(model.owned)]
        self._forces, self._trial = np.zeros((2, len(model.owned)))
        self._inverse_masses: CachedValue[Floats] = CachedValue(None)
        self._load, self._inertia = np.nan_to_num(self._loading.load()), np.zeros(len(model.owned))
        self._steps, self._version = 0, -1
        self._sums = np.zeros(2)  # this rank's share of the work, and of the damped energy
        self._lost = 0.0  # this rank's share of what the model has yet to count as dissipated

    @property
    def dt(self) -> float:
        """The time step. You may set another stable one."""
        return self._dt

    @dt.setter
    def dt(self, dt: float | None) -> None:
        self._dt = _choose_step(dt, self._critical)

    @property
    def damping(self) -> float:
        """The rate of the damping. You may set another."""
        return self._damping

    @damping.setter
    def damping(self, damping: float) -> None:
        if not 0 <= real_number("damping", damping) < math.inf:
            raise ValueError(f"damping must be finite and not negative, got {damping}.")
        self._damping = float(damping)

    def _is_stale(self) -> bool:
        """Whether the user or another problem has changed the model since the last step."""
        is_same = self._version == self.model.version and np.array_equal(
            self._trial, self.model.owned
        )
        return anywhere(self._comm, not is_same)

    def _refuse(self) -> IllPosedError:
        return IllPosedError(
            f"The step after t = {self.t:.6g} gives NaN or an absurd displacement, so it was not "
            "taken. Check the load, the boundary values, and what was written into u and v."
        )

    def _start(self) -> None:
        """Find the forces of a displacement that no step has made."""
        model, u = self.model, self.model.owned
        if anywhere(self._comm, not (np.abs(u) < _ABSURD * model.body.space.extent.max()).all()):
            raise self._refuse()
        model.follow(u)
        self._trial[:], self._version = u, model.version
        model.forces(u, self._forces, FROZEN)

    def _free_inverse_masses(self) -> Floats:
        def invert() -> Floats:
            inverses = 1 / self._masses
            inverses[self._loading.fixed], self._inertia[:] = 0.0, 0.0
            return inverses

        return self._inverse_masses.get([self._loading.fixed], invert)

    def _advance(self, load: Floats, values: Floats, inverse_masses: Floats) -> None:
        """One step, at whose end this load and these boundary values hold."""
        model, fixed, dt, rate = self.model, self._loading.fixed, self._dt, self._damping
        u, v, forces, trial, before = (
            model.owned,
            self._velocity,
            self._forces,
            self._trial,
            self._load,
        )
        state, bound = (
            (u, v, forces, inverse_masses, trial),
            _ABSURD * model.body.space.extent.max(),
        )
        wrong = run_ranges(lambda *ends: predict(state, before, dt, rate, bound, *ends), len(u), 1)
        trial[fixed] = values
        if anywhere(self._comm, sum(wrong) or not (np.abs(values) < bound).all()):
            raise self._refuse()
        change, speeds, pushes = values - u[fixed], v[fixed], forces[fixed] - before[fixed]
        self._lost += model.forces(trial, forces, COMMIT)
        sums = run_ranges(lambda *ends: correct(state, before, load, dt, rate, *ends), len(u), 2)
        v[fixed] = change / dt
        self._inertia[fixed] = inertia = self._masses[fixed] * (v[fixed] - speeds) / dt
        pushes += forces[fixed] - load[fixed]
        self._sums += np.sum(sums, axis=0)
        self._sums[0] += (pushes @ change + dt * inertia @ (v[fixed] + speeds)) / 2
        self._load, self._steps, self.t = load, self._steps + 1, self.t + dt

    def _look_ahead(self) -> None:
        model = self.model
        if model.follow(model.owned) | model.release_struts(model.owned):
            model.forces(model.owned, self._forces, FROZEN)
        self._version = model.version
        model.require_fine_enough(model.owned)

    @interruptible
    @one_blas_thread()
    def step(self, n: int = 1) -> fem.Function:
        """Take n steps, and return the displacement.

        The load and the boundary values are read once. They hold at the end of the last step, and
        change linearly until then. If this raises, the last step that was taken stays.
        """
        if not isinstance(n, numbers.Integral) or n < 0:
            raise ValueError(f"n must be a number of steps, got {n!r}.")
        model = self.model
        model.require_unchanged()
        last_load, last_values = self._loading.read(self.bcs)
        if self._is_stale():
            self._start()
        first_load, first_values = self._load, model.owned[self._loading.fixed]
        inverse_masses = self._free_inverse_masses()
        try:
            with progress_bar(self._comm, "time steps") as progress:
                for k in range(n - 1, -1, -1):
                    load, values = last_load, last_values + k / n * (first_values - last_values)
                    if k and first_load is not last_load:
                        load = last_load + k / n * (first_load - last_load)
                    with held():
                        self._advance(load, values, inverse_masses)
                    if self._steps % calibration.SCAN_INTERVAL == 0:
                        self._look_ahead()
                        progress(1 - k / n)
                    poll()
        finally:
            with held():
                lost, self._lost = self._lost, 0.0
                model.dissipated += reduce_number(self._comm, lost, MPI.SUM)
                self._version = model.version = model.version + 1
                model.u.x.scatter_forward()
                self.v.x.scatter_forward()
        return model.u

    def _current_forces(self) -> Floats:
        if not self._is_stale():
            return self._forces
        forces = np.empty_like(self._forces)
        self.model.forces(self.model.owned, forces, FROZEN)
        return forces

    def energies(self) -> Energies:
        """The energies now."""
        v, stored = self._velocity, self.model.owned @ self._current_forces() / 2
        shares = [v @ (self._masses * v) / 2, stored, *self._sums]
        kinetic, stored, work, damped = reduce_array(self._comm, shares, MPI.SUM).tolist()
        return Energies(kinetic, stored, self.model.dissipated, damped, work)

    def reaction(self, bc: fem.DirichletBC) -> Floats:
        """The force that a condition exerts on the body, by component, summed over all ranks."""
        return self._loading.total(
            bc, self.bcs, self._current_forces() - self._load + self._inertia
        )

    @interruptible
    def save(self, path: str | PathLike[str]) -> None:
        """Write a checkpoint. An earlier one at that path stays whole until the new one is."""
        *_, damped, work = self.energies()
        scalars = {"t": self.t, "steps": self._steps, "work": work, "damped": damped}
        save_model(
            path,
            self.model,
            scalars,
            {"v": self._velocity, "load": self._load, "inertia": self._inertia},
        )

    @interruptible
    def load(self, path: str | PathLike[str]) -> None:
        """Go on from a checkpoint of the same mesh and material, from any number of ranks.

        One of a ``QuasiStaticProblem`` starts at rest. If this raises, nothing has changed.
        """
        state, scalars, vectors = load_model(path, self.model)
        self._free_inverse_masses()
        with held():
            self.model.restore(state)
            self.t, self._steps = scalars.get("t", 0.0), int(scalars.get("steps", 0))
            self._sums[:] = [
                scalars.get(name, 0.0) * (self._comm.rank == 0) for name in ("work", "damped")
            ]
            self._velocity[:], self._inertia[:] = (
                vectors.get(name, 0.0) for name in ("v", "inertia")
            )
            self._load, self._trial[:], self._version = (
                vectors["load"],
                self.model.owned,
                self.model.version,
            )
            self.v.x.scatter_forward()
            self.model.forces(self.model.owned, self._forces, FROZEN)

    def __repr__(self) -> str:
        return f"ExplicitProblem({self.model}, t={self.t:.6g}, dt={self.dt:.3g})"
