"""The paper's P0-P1 splice: one system for two meshes with collocated dofs."""

from collections.abc import Sequence
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from scipy.sparse import csr_array

from ..arrays import Bools, Floats
from ..forms.bilinear import MatrixAssembler
from ..forms.blocks import Blocks
from ..forms.dirichlet import Conditions, Dirichlet, read_conditions
from ..forms.linear import VectorAssembler
from ..forms.operator import Operator
from ..forms.p0p1 import P0P1Coupling
from ..forms.terms.kernel import KernelTerm
from ..geometry.boundary import open_facets, require_enclosed
from ..geometry.fields import write_function
from ..geometry.space import Nodes
from ..interrupts import interruptible
from ..la.cached_value import CachedValue
from ..la.collective import Ownership, anywhere
from ..la.lifetime import collect_garbage, lasting
from ..la.loops.csr import row_norms
from ..la.matrices import Layout, create_matrix, from_petsc, multiply, view
from ..la.sparse import add_rows, as_csr, keep_rows, thin
from ..la.threads import one_blas_thread
from .diagnosis import orthonormalise, require_finite, require_regular
from .krylov import Krylov
from .options import Options, SolverOptions

_Pair = tuple[ufl.Form, ufl.Form]


class _System(NamedTuple):
    A: PETSc.Mat
    thinned: PETSc.Mat
    norms: Floats
    state: int


def _layout(items: Ownership) -> Layout:
    return Layout(lasting(items.comm), items.start, items.count, items.total)


class P0P1Problem:
    """Solve with P0 rows in the region and P1 rows outside it.

    Each argument pairs the P0 part with the P1 part, in that order. Each row's load is tested with
    that row's own basis function.

    Args:
        coupling: The two spaces.
        a: The bilinear forms. The first holds ``splice(None, kernel, region)``.
        L: The linear forms.
        petsc_options_prefix: As for ``LinearProblem``.
        bcs: Conditions on either space: on the collar's cells, and on the local mesh's boundary.
            Those on the local mesh's side that faces the region are ignored.
        u: Where to put the two solutions.
        petsc_options: As for ``LinearProblem``.

    Attributes:
        A: The matrix of the last solve. Its unknowns on each rank are the P0 dofs, followed by the
            P1 dofs on the domain's boundary.
        b: Its right-hand side.
        u: The P0 and the P1 solution. Where their dofs coincide, so do their values.
        solver: The Krylov solver.
    """

    @interruptible
    def __init__(
        self,
        coupling: P0P1Coupling,
        a: _Pair,
        L: _Pair,
        *,
        petsc_options_prefix: str,
        bcs: Conditions = None,
        u: tuple[fem.Function, fem.Function] | None = None,
        petsc_options: Options | None = None,
    ) -> None:
        if not (
            isinstance(a, tuple | list) and isinstance(L, tuple | list) and len(a) == len(L) == 2
        ):
            raise TypeError("a and L must each be a pair: the form on P0, then the form on P1.")
        self._coupling, self.bcs = coupling, [] if bcs is None else bcs
        self._spaces = coupling.nonlocal_space, coupling.local_space
        self._comm = comm = lasting(coupling.nonlocal_space.mesh.comm)
        self._options = SolverOptions(petsc_options_prefix, petsc_options)
        blocks = [Blocks(V) for V in self._spaces]
        self._matrices = [MatrixAssembler(a[k], blocks[k]) for k in (0, 1)]
        self._vectors = [VectorAssembler(L[k], blocks[k]) for k in (0, 1)]
        terms = self._matrices[0].terms
        term = terms[0] if len(terms) == 1 else None
        if not isinstance(term, KernelTerm) or term.splice.region is not coupling.region:
            raise ValueError("The P0 form must hold one splice, on the coupling's own region.")
        term.splice.require_basic("P0P1Problem")
        self._splice, self._refuses_closed = term.splice, term.splice.conservative is None
        self._system: CachedValue[_System] = CachedValue(None)
        self.u = tuple(blocks[k].functions(u and u[k]) for k in (0, 1))
        self.A: PETSc.Mat = None
        self.b: PETSc.Vec = None
        self.solver = PETSc.KSP().create(comm)
        self._options.configure(self.solver)
        self._krylov = Krylov(self.solver, self._options)

        self._nodes = cells, vertices = coupling.space.nodes, Nodes(coupling.local_space)
        cell_of = coupling.cell_of[: vertices.count]
        self._on_boundary = cell_of < 0
        self._unknowns = unknowns = Ownership(comm, cells.count + int(self._on_boundary.sum()))
        own = unknowns.start + np.arange(unknowns.count)
        numbers = np.empty(vertices.count, dtype=np.int64)
        numbers[self._on_boundary] = own[cells.count :]
        numbers[~self._on_boundary] = cells.read(own, cell_of[~self._on_boundary])
        #: The unknown of each owned dof of each space.
        self._numbers = own[: cells.count], numbers
        is_local = self._on_boundary.copy()
        is_local[~self._on_boundary] = cells.read(coupling.local, cell_of[~self._on_boundary])
        #: The dofs whose rows each space supplies.
        self._supplies = ~coupling.local, is_local

    def _conditions(self) -> list[Dirichlet]:
        on_cells = [
            bc for bc in self.bcs if self._spaces[0]._cpp_object.contains(bc.function_space)
        ]
        cells = read_conditions(self._spaces[0], on_cells)
        vertices = read_conditions(self._spaces[1], [bc for bc in self.bcs if bc not in on_cells])
        coupling = self._coupling
        coupling.follow_mesh()
        if anywhere(self._comm, (coupling.collar & ~cells.fixed).any()):
            raise ValueError("All cells of the collar need a Dirichlet condition on the P0 space.")

        # Where the local mesh ends on the P0 mesh's boundary, its conditions are the exterior's.
        dofs, space = self._spaces[1].dofmap.list, coupling.space
        cell_of = coupling.cell_of[dofs]
        is_open = self._nodes[1].with_ghosts(self._on_boundary & ~vertices.zero)[dofs].any(axis=1)
        along = (cell_of < 0).sum(axis=1) == space.dim
        boundary_facets = open_facets(space, space.nodes.mark(cell_of[along & is_open].max(axis=1)))
        if self._refuses_closed and not anywhere(
            self._comm, cells.fixed.any() or vertices.fixed.any()
        ):
            raise ValueError(
                "This problem is closed: it has no Dirichlet condition. The P0-P1 splice gains or "
                "loses mass at its interface. To accept that, pass conservative=False to splice. "
                "To keep the mass, use P1 on the whole mesh, with conservative=True."
            )
        model = self._splice.refresh()
        if model.weight.exterior == "zero":
            require_enclosed(
                space, model.kernel.horizon, coupling.marked & ~cells.fixed, boundary_facets
            )
        return [cells, vertices]

    def _collect(self, parts: Sequence[Floats | Bools]) -> Floats:
        """One value for each unknown, from the space that supplies its row."""
        numbers = [n[rows] for n, rows in zip(self._numbers, self._supplies, strict=True)]
        values = [part[rows] for part, rows in zip(parts, self._supplies, strict=True)]
        return self._unknowns.sum(np.concatenate(numbers), np.concatenate(values).astype(float))

    def _merge(self, blocks: list[csr_array]) -> PETSc.Mat:
        """The sum of two spaces' matrices, renumbered to the common unknowns."""
        parts = []
        for block, nodes, numbers in zip(blocks, self._nodes, self._numbers, strict=True):
            entries = np.ones(len(numbers)), numbers, np.arange(len(numbers) + 1)
            selection = view(
                csr_array(entries, shape=(nodes.count, self._unknowns.total)),
                _layout(self._unknowns),
            )
            part = view(block, _layout(nodes)).ptap(selection)
            parts.append((from_petsc(part), 1.0))
        return create_matrix(add_rows(*parts), _layout(self._unknowns))

    def _assemble(self, fixed: Bools, operators: list[Operator]) -> _System:
        blocks = [
            keep_rows(operator.rows(rows & ~operator.fixed), rows)
            for operator, rows in zip(operators, self._supplies, strict=True)
        ]
        A = self._merge(blocks)
        constant = orthonormalise(self._comm, np.ones((1, len(fixed))))
        require_regular(A, A.getDiagonal().array, fixed, constant)
        norms = self._collect([row_norms(as_csr(block)) for block in blocks])
        return _System(A, self._merge([thin(blocks[0]), blocks[1]]), norms, A.stateGet())

    @interruptible
    @one_blas_thread()
    def solve(self) -> tuple[fem.Function, ...]:
        """Solve the problem, and return the P0 and the P1 solution."""
        collect_garbage(self._comm)
        conditions = self._conditions()
        fixed = self._collect([dirichlet.fixed for dirichlet in conditions]) > 0
        values = self._collect([dirichlet.values for dirichlet in conditions])
        operators = [m.update(d) for m, d in zip(self._matrices, conditions, strict=True)]
        self._matrices[0].warn_of_mistakes()
        system = self._system.get(operators, lambda: self._assemble(fixed, operators))
        if anywhere(self._comm, not system.A.handle or system.A.stateGet() != system.state):
            self._system = CachedValue(None)  # As in DOLFINx, the user's changes to A are undone.
            system = self._system.get(operators, lambda: self._assemble(fixed, operators))
        self.A, ksp = system.A, self.solver
        multigrid = ksp.getPC().getType() == "gamg" and ksp.getType() != "preonly"
        ksp.setOperators(self.A, system.thinned if multigrid else self.A)
        loads = [v.assemble(d) for v, d in zip(self._vectors, conditions, strict=True)]
        rhs = np.where(fixed, values, self._collect(loads))
        require_finite(self._comm, rhs)
        self.b = self.A.createVecLeft()
        self.b.array[:] = rhs
        x = self._krylov.solve(self.A, rhs - multiply(self.A, values), 0 * rhs, system.norms)
        solution = np.where(fixed, values, x)
        for V, u, numbers in zip(self._spaces, self.u, self._numbers, strict=True):
            write_function(V, u, self._unknowns.read(solution, numbers))
        return self.u
