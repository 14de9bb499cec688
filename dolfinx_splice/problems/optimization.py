"""Optimisation-based coupling: two problems, glued by minimising their mismatch."""

from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from ..arrays import Bools, Floats
from ..errors import MismatchError
from ..forms.assemble import assemble_matrix
from ..forms.bilinear import MatrixAssembler
from ..forms.blocks import find_blocks
from ..forms.dirichlet import Conditions, Dirichlet, read_conditions
from ..forms.forms import SplicedForm, local_model
from ..forms.linear import VectorAssembler
from ..forms.operator import Operator
from ..forms.terms.spliced import LocalTerm, NonlocalTerm
from ..geometry.fields import write_function
from ..interrupts import interruptible, is_interrupted
from ..la.cached_value import CachedValue
from ..la.collective import anywhere, reduce_number
from ..la.lifetime import Callback, collect_garbage, lasting
from ..la.matrices import create_matrix, multiply
from ..la.sparse import keep_rows
from ..la.threads import one_blas_thread
from .diagnosis import require_finite
from .options import Options, SolverOptions, require_convergence

_BFGS = {
    "tao_type": "bqnls",
    "tao_bqnls_mat_lmvm_hist_size": 200,
    "tao_bqnls_mat_lmvm_scale_type": "none",
    "tao_ls_gtol": 0.2,  # On a quadratic, BFGS needs good line searches to finish early.
    "tao_gatol": 0.0,
    "tao_grtol": 0.0,
    "tao_gttol": 1e-10,
    "tao_max_it": 5000,
    "tao_max_funcs": 50000,
}


class _Subproblem(NamedTuple):
    """A factored matrix that has rows of the identity outside the dofs that it solves for."""

    solver: PETSc.KSP
    solved: Bools
    controls: Bools

    @interruptible
    @one_blas_thread()
    def solve(self, rhs: Floats, *, adjoint: bool = False) -> Floats:
        x, b = self.solver.getOperators()[0].createVecs()
        b.array[:] = rhs
        (self.solver.solveTranspose if adjoint else self.solver.solve)(b, x)
        return x.array_r.copy()


class _Setup(NamedTuple):
    """The nonlocal and the local subproblem, and the mass matrix of their overlap."""

    subproblems: tuple[_Subproblem, _Subproblem]
    mass: PETSc.Mat


def _factor(operator: Operator, solved: Bools, controls: Bools) -> _Subproblem:
    solver = PETSc.KSP().create(operator.layout.comm)
    solver.setOperators(create_matrix(operator.rows(solved), operator.layout))
    solver.setType("preonly")
    solver.getPC().setType("lu")
    subproblem = _Subproblem(solver, solved, controls)
    subproblem.solve(np.zeros(len(solved)))
    require_convergence(solver, "A subproblem is singular: check the boundary conditions.")
    return subproblem


class OptimizationProblem:
    """Couple the local and the nonlocal model by optimisation, where ``LinearProblem`` splices.

    The controls are the local model's values on the interface and the nonlocal model's values on
    its interaction collar. BFGS minimises half the squared L2 norm of the two solutions'
    difference where both are defined, with an adjoint gradient.

    Args:
        a: A bilinear form on scalar P1 that holds one ``splice``.
        L: The linear form, in plain UFL.
        petsc_options_prefix: The prefix of the TAO options.
        bcs: Dirichlet conditions.
        u: Where to put the solution.
        overlap: The layers of cells that the two subdomains share. With one, the result is that
            of the splice. More extend the local subdomain into the region.
        petsc_options: Options for PETSc's TAO, such as ``tao_gttol``.

    Attributes:
        u: The nonlocal solution in the region, and the local one elsewhere.
        u_local: The local solution, zero outside its subdomain.
        u_nonlocal: The nonlocal solution, zero outside its subdomain and collar.
        objective: The mismatch at the end of the last solve.
        iterations: The BFGS iterations of the last solve.
        solver: The optimiser.
    """

    @interruptible
    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form,
        *,
        petsc_options_prefix: str,
        bcs: Conditions = None,
        u: fem.Function | None = None,
        overlap: int = 1,
        petsc_options: Options | None = None,
    ) -> None:
        blocks = find_blocks(a)
        self._V = V = blocks.spaces[0]
        assembler, self._vector = MatrixAssembler(a, blocks), VectorAssembler(L, blocks)
        terms = [term for term in assembler.terms if not isinstance(term, LocalTerm)]
        term = (
            terms[0] if len(terms) == 1 and not (self._vector.terms or blocks.is_blocked) else None
        )
        is_row_splice = isinstance(term, NonlocalTerm) and not term.splice.conservative
        if not is_row_splice or V.ufl_element().degree == 0 or V.value_shape:
            raise MismatchError(
                "Optimisation-based coupling needs a continuous scalar space, one row splice in "
                "a, and none in L."
            )
        if not isinstance(overlap, int | np.integer) or overlap < 1:
            raise ValueError(
                f"overlap must be a number of cell layers, at least 1, got {overlap!r}."
            )
        assert isinstance(term, NonlocalTerm)
        term.splice.require_basic("OptimizationProblem")
        self._splice, self._overlap, self.bcs = term.splice, overlap, bcs
        self._assemblers = assembler, MatrixAssembler(local_model(a), blocks)
        self._options = SolverOptions(petsc_options_prefix, petsc_options, _BFGS)
        self._set_up: CachedValue[_Setup] = CachedValue(None)
        self.u = blocks.functions(u)
        self.u_local, self.u_nonlocal = (fem.Function(V, name=n) for n in ("u_local", "u_nonlocal"))
        self.objective, self.iterations = np.nan, 0
        self.solver: PETSc.TAO = None

    def _create_setup(self, operators: list[Operator]) -> _Setup:
        """Find the subdomains, their controls and their overlap, and factor the two matrices."""
        space, free = self._splice.model.space, ~operators[0].fixed

        def nodes_of(cells: np.ndarray) -> Bools:
            return space.nodes.mark(space.patch.nodes[cells].ravel())

        region = self._splice.region.mask & free
        local = free & ~region
        for _ in range(self._overlap - 1):
            local = nodes_of(space.cells_of(local)) & free
        reached = space.nodes.mark(np.unique(keep_rows(operators[0].rows(region), region).indices))
        local_cells = space.cells_of(local)
        overlap = np.intersect1d(local_cells, space.cells_of(reached & free))
        collar = (reached | nodes_of(overlap)) & free & ~region
        interface = nodes_of(local_cells) & free & ~local
        if not anywhere(space.comm, collar.any()):
            raise ValueError("There is nothing to couple: the region is empty, or is everything.")
        subproblems = (
            _factor(operators[0], region, collar),
            _factor(operators[1], local, interface),
        )
        weight = fem.Function(fem.functionspace(self._V.mesh, ("DG", 0)))
        weight.x.array[weight.function_space.dofmap.list[overlap]] = 1.0
        mass = weight * ufl.TrialFunction(self._V) * ufl.TestFunction(self._V) * ufl.dx
        return _Setup(subproblems, assemble_matrix(SplicedForm(mass.integrals())))

    def _minimise(self, setup: _Setup, load: Floats, dirichlet: Dirichlet) -> list[Floats]:
        subproblems, mass = setup
        comm, split = lasting(self._V.mesh.comm), [subproblems[0].controls.sum()]
        # Scaling the controls by the mass matrix makes the Hessian close to the identity.
        diagonal = mass.getDiagonal().array
        scales = np.concatenate([diagonal[part.controls] for part in subproblems]) ** -0.5

        def states(controls: PETSc.Vec) -> list[Floats]:
            result = []
            for part, values in zip(
                subproblems, np.split(scales * controls.array_r, split), strict=True
            ):
                rhs = np.where(part.solved, load, dirichlet.values)
                rhs[part.controls] = values
                result.append(part.solve(rhs))
            return result

        def evaluate(_: PETSc.TAO, controls: PETSc.Vec, gradient: PETSc.Vec) -> float:
            if is_interrupted():  # A minimum ends TAO's iterations, where an exception must not.
                gradient.set(0.0)
                return 0.0
            difference = np.subtract(*states(controls))
            weighted = multiply(mass, difference)
            nonlocal_, local = (p.solve(weighted, adjoint=True)[p.controls] for p in subproblems)
            gradient.array[:] = scales * np.concatenate([nonlocal_, -local])
            return reduce_number(comm, difference @ weighted, MPI.SUM) / 2

        controls = PETSc.Vec().createMPI((len(scales), None), comm=comm)
        controls.set(0.0)
        slope = controls.duplicate()
        evaluate(None, controls, slope)
        first_slope = slope.norm()
        self.solver = PETSc.TAO().create(comm)
        self.solver.setObjectiveGradient(Callback(evaluate), slope)
        self.solver.setSolution(controls)
        self._options.configure(self.solver)
        with self._options.active():
            self.solver.solve()
        # With a wide overlap the minimum is positive, and rounding may end the line search there.
        _, _, final_slope, *_, reason = self.solver.getSolutionStatus()
        stalled = reason == PETSc.TAO.ConvergedReason.DIVERGED_LS_FAILURE
        if not (stalled and final_slope < 1e-7 * first_slope):
            require_convergence(self.solver, "Raise tao_max_it or tao_gttol.")
        self.objective = self.solver.getObjectiveValue()
        self.iterations = self.solver.getIterationNumber()
        return states(controls)

    def solve(self) -> fem.Function:
        """Minimise the mismatch, starting from zero controls, and return ``u``."""
        collect_garbage(self._V.mesh.comm)
        dirichlet = read_conditions(self._V, self.bcs)
        self._assemblers[0].refuse_closed(dirichlet)
        operators = [assembler.update(dirichlet) for assembler in self._assemblers]
        self._assemblers[0].warn_of_mistakes()
        setup = self._set_up.get(operators, lambda: self._create_setup(operators))
        load = self._vector.assemble(dirichlet)
        require_finite(self._V.mesh.comm, load)
        nonlocal_, local = self._minimise(setup, load, dirichlet)
        write_function(self._V, self.u_nonlocal, nonlocal_)
        write_function(self._V, self.u_local, local)
        write_function(self._V, self.u, np.where(setup.subproblems[0].solved, nonlocal_, local))
        return self.u
