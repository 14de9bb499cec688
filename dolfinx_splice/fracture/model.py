"""``FractureModel``: an elastic body whose bonds can break."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.common import Timer

from ..arrays import Bools, Floats
from ..forms.expressions import nodes_of
from ..forms.region import Marker, NonlocalRegion, check_region
from ..geometry.fields import positions, same_element
from ..interrupts import held, interruptible
from ..la.cached_value import Snapshot
from ..la.collective import anywhere, reduce_array, reduce_number, shared_errors
from ..la.lifetime import collect_garbage
from ..la.matrices import Layout, create_matrix
from ..progress import progress_bar
from . import calibration
from .active import ActiveSet
from .body import Body
from .bonds import BondFinder
from .elasticity import describe_cell
from .fields import damage_values, stress_values
from .loops.forces import FROZEN
from .softening import too_coarse
from .warmup import compile_fracture


class ModelState(NamedTuple):
    """All of a model that changes. ``region`` marks the owned vertices."""

    u: Floats
    active: ActiveSet
    region: Bools
    dissipated: float


class FractureModel:
    """A linear elastic body in which cracks grow. An intact one is just the finite element body.

    Bonds join the vertices within a horizon. They are switched on only where the strain nears that
    of damage, and then take over a part of their cells' stiffness. The material is read once.

    Args:
        a: The bilinear form of linear elasticity, on vector P1 on triangles or tetrahedra.
        fracture_energy: G_c, the energy of a unit area of crack: a number or an expression.
        strength: The stress at which a uniform bar fails: a number or an expression. Without it,
            the material is as brittle as the mesh allows.
        horizon: The range of the bonds. By default it is three local spacings of the vertices.
        region: Where there are bonds from the start. The model grows a copy of it.
        cracks: Cracks that the mesh does not have: segments of shape (2, 2) in 2D, and flat
            polygons of shape (n, 3) in 3D.
        unbreakable: Marks the vertices that no damage may touch, such as grips and points of load.

    Attributes:
        u: The displacement. You may set it before the first step.
        region: The vertices whose cells have all their bonds.
        dissipated: The energy that cracks have taken so far, on all ranks.

    The attributes ``body``, ``active``, ``owned`` and ``version`` are for the package's use.

    Example:
        >>> V = fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 8, 8), ("P", 1, (2,)))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a = ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) * ufl.dx
        >>> model = FractureModel(a, 1e-3, cracks=[[(0.0, 0.45), (0.5, 0.45)]])
        >>> bool(0.3 < model.damage().x.array.max() < 0.6), model.dissipated
        (True, 0.0)
    """

    @interruptible
    def __init__(
        self,
        a: ufl.Form,
        fracture_energy: Any,
        *,
        strength: Any = None,
        horizon: float | None = None,
        region: NonlocalRegion | None = None,
        cracks: Sequence[Any] = (),
        unbreakable: Marker | None = None,
    ) -> None:
        with Timer("dolfinx_splice: body"):
            self.body = body = Body(a, fracture_energy, strength, horizon, cracks, unbreakable)
        V, self._comm = body.space.V, body.comm
        compile_fracture(self._comm, body.dim)
        data = [e for e in (fracture_energy, strength) if isinstance(e, ufl.core.expr.Expr)]
        data += [integral.integrand() for integral in a.integrals()]
        self._sources = [f for e in data for f in nodes_of(e, fem.Function | fem.Constant)]
        self._snapshot = Snapshot(self._inputs())
        self.u, self.region = fem.Function(V, name="u"), NonlocalRegion(V)
        self.owned = self.u.x.array[: body.dim * body.nodes.count]
        self.active, self.dissipated, self.version = ActiveSet(body), 0.0, 0
        self._marked = self.region.mask
        marked = self.near(np.flatnonzero(body.is_cut)) if body.cracks else self._marked
        self.include(marked if region is None else marked | self._own_marks(region))

    def _own_marks(self, region: NonlocalRegion) -> Bools:
        check_region(region)
        V, dim = self.body.space.V, self.body.dim
        if not same_element(region.function_space, V):
            raise ValueError("The form and the region belong to different function spaces.")
        return region.mask[positions(V, region.space)[::dim] // dim]

    def _inputs(self) -> list[object]:
        values = (f.value if isinstance(f, fem.Constant) else f.x.array for f in self._sources)
        return [self.body.space.V.mesh.geometry.x, *values]

    def require_unchanged(self) -> None:
        """Raise if the mesh or the material has changed. For the package's use."""
        if anywhere(self._comm, not self._snapshot.matches(self._inputs())):
            raise ValueError(
                "The mesh or the material has changed since the FractureModel was made, and its "
                "bonds cannot follow. Undo the change, or make a new model."
            )

    @cached_property
    def finder(self) -> BondFinder:
        """Traces bonds. It is made when the first ones are needed. For the package's use."""
        return BondFinder(self.body)

    def near(self, cells: np.ndarray) -> Bools:
        """The owned vertices within about a horizon of these owned cells. For the package's use."""
        surroundings = self.finder.surroundings
        return self.body.nodes.mark(surroundings.vertices[surroundings.around(cells)[0]])

    def with_region(self, active: ActiveSet, marked: Bools) -> ActiveSet:
        """A set that also has the bonds of these owned vertices' cells. For the package's use."""
        cells = np.flatnonzero(self.body.at_corners(marked).any(axis=0) & ~active.is_complete)
        if not anywhere(self._comm, len(cells)):
            return active
        self.finder.require_memory(cells)
        with Timer("dolfinx_splice: grow"), progress_bar(self._comm, "bonds") as progress:
            done = 0
            for batch in self.finder.activate(active.is_complete, cells):
                active, done = active.grown(*batch), done + len(batch[0])
                progress(done / max(len(cells), 1))
        return active

    def _region_energy(self, active: ActiveSet) -> float:
        forces = np.zeros_like(self.owned)
        active.add_forces(self.owned, forces, FROZEN)
        return reduce_number(self._comm, self.owned @ forces / 2, MPI.SUM)

    def include(self, marked: Bools) -> None:
        """Add owned vertices to the region. For the package's use.

        A bond stores a little less than the cells that it stands for. That counts as dissipated.
        """
        marked = marked | self._marked
        active = self.with_region(self.active, marked)
        released = self._region_energy(self.active) - self._region_energy(active)
        self.restore(ModelState(self.owned, active, marked, self.dissipated + released))

    def largest_ratio(self, u: Floats) -> float:
        """The largest strain over its onset outside the region, at least. For the package's use."""
        ratios = self.body.strain_ratios(u)[~self.active.is_complete]
        return reduce_number(self._comm, ratios.max(initial=calibration.HOT), MPI.MAX)

    def require_fine_enough(self, u: Floats) -> None:
        """Raise if u damages a cell that cannot have the strength. For the package's use."""
        if self.body.has_coarse_cells:
            ratios, needed = self.body.strain_ratios(u), self.body.softening.needed_spacings
            assert needed is not None
            with shared_errors(self._comm):
                if len(wrong := np.flatnonzero((ratios > 1) & (needed > 0))):
                    raise too_coarse(
                        f" at {describe_cell(self.body.space, wrong[0])}", needed[wrong[0]]
                    )

    def follow(self, u: Floats) -> bool:
        """Grow the region as this displacement needs, and say if it did. For the package's use."""
        ratios = self.body.strain_ratios(u)
        hot = np.flatnonzero(ratios > calibration.HOT)
        hot = hot[~self.active.is_complete[hot]]
        flags = (ratios[hot] > calibration.TRIGGER).any(), self.region.mask is not self._marked
        is_hot, was_updated = reduce_array(self._comm, np.array(flags), MPI.MAX)
        if is_hot or was_updated:
            self.include(self.region.mask | self.near(hot) if is_hot else self.region.mask)
        return bool(is_hot or was_updated)

    def release_struts(self, u: Floats) -> bool:
        """Free the cracks that u holds wide open, and say if any were. For the package's use."""
        released = self.active.release_struts(u)
        self.dissipated += released
        return released > 0

    def forces(self, u: Floats, out: Floats, mode: int) -> float:
        """Write the owned internal forces, and return what new damage takes on this rank."""
        self.body.multiply(u, out)
        return self.active.add_forces(u, out, mode)

    def state(self) -> ModelState:
        """A copy of all that changes. For the package's use."""
        return ModelState(self.owned.copy(), self.active.copy(), self._marked, self.dissipated)

    @held()
    def restore(self, state: ModelState) -> None:
        """Take on a state, which must not be used again. For the package's use."""
        self.owned[:], self.active, self.dissipated = state.u, state.active, state.dissipated
        self.u.x.scatter_forward()
        self.region.select(state.region)
        self._marked, self.version = self.region.mask, self.version + 1

    @cached_property
    def _spaces(self) -> tuple[fem.FunctionSpace, fem.FunctionSpace]:
        mesh, dim = self.body.space.V.mesh, self.body.dim
        return fem.functionspace(mesh, ("Lagrange", 1)), fem.functionspace(
            mesh, ("DG", 0, (dim, dim))
        )

    @interruptible
    def damage(self, out: fem.Function | None = None) -> fem.Function:
        """The lost share of each vertex's bonds: 0 if intact, and about 0.5 on a crack's faces.

        Args:
            out: The result of an earlier call, to fill again.
        """
        out, body = fem.Function(self._spaces[0], name="damage") if out is None else out, self.body
        values = body.nodes.with_ghosts(damage_values(body, self.active))
        out.x.array[out.function_space.dofmap.list] = values[body.space.V.dofmap.list]
        return out

    @interruptible
    def stress(self, out: fem.Function | None = None) -> fem.Function:
        """The stress in each cell, with the share of each bond that crosses it.

        Args:
            out: The result of an earlier call, to fill again.
        """
        out = fem.Function(self._spaces[1], name="stress") if out is None else out
        surroundings = None if self.active.is_empty else self.finder.surroundings
        values = stress_values(self.body, self.active, surroundings, self.owned)
        cells = out.function_space.dofmap.list[: len(values), 0]
        out.x.array.reshape(-1, *values.shape[1:])[cells] = values
        out.x.scatter_forward()
        return out

    @interruptible
    def matrix(self) -> PETSc.Mat:
        """A new matrix of the secant stiffness at ``u``, without boundary conditions."""
        self.require_unchanged()
        collect_garbage(self._comm)
        rows = self.active.add_matrix(self.owned, self.body.rows(), FROZEN)
        return create_matrix(rows, Layout.of(self.body.space.V))

    def __repr__(self) -> str:
        return f"FractureModel({self.region}, dissipated={self.dissipated:.6g})"
