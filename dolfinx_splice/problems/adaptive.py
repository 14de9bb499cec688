"""Let the nonlocal region find itself: solve, estimate the modelling error, mark, repeat."""

import math
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..arrays import Bools, Floats
from ..errors import MismatchError
from ..forms.blocks import is_blocked
from ..forms.dirichlet import read_conditions
from ..forms.terms.convolution import ConvolutionTerm
from ..forms.terms.flux import FluxTerm
from ..forms.terms.kernel import KernelTerm
from ..forms.terms.spliced import CLOSED, LocalTerm, NonlocalTerm
from ..geometry.balance import weighted_quantile
from ..geometry.fields import read_function
from ..interrupts import held, interruptible
from ..kernels.families import real_number
from ..la.collective import anywhere, reduce_array, reduce_number
from .linear import LinearProblem

_OCTAVES = 40  # below the largest indicator, at which a dof is never marked
_FREE_ROUNDS = 4  # in which the region may also shrink; later ones only add, so that they end


@dataclass(frozen=True)
class AdaptiveResult:
    """The outcome of ``solve_adaptively``.

    Attributes:
        u: The solution on the final region.
        error: Its estimated L2 distance from the fully nonlocal solution, relative to its norm.
        solves: How many regions were tried.
        converged: Whether ``error`` is within the tolerance.
    """

    u: fem.Function
    error: float
    solves: int
    converged: bool


def _kernel_terms(problem: LinearProblem) -> tuple[KernelTerm, list[KernelTerm]]:
    """The splice's term in the matrix, and its actions in the linear form."""
    if not isinstance(problem, LinearProblem):
        raise TypeError(f"Expected a LinearProblem, got {type(problem).__name__}.")
    in_matrix, in_vector = (
        [t for t in terms if not isinstance(t, LocalTerm | ConvolutionTerm)]
        for terms in problem.terms()
    )
    spliced = [term for term in in_matrix + in_vector if isinstance(term, NonlocalTerm)]
    if (
        len(in_matrix) != 1
        or len(spliced) != 1 + len(in_vector)
        or is_blocked(problem.a)
        or any(term.splice is not spliced[0].splice for term in spliced)
    ):
        raise MismatchError("The automatic region needs a problem with exactly one splice.")
    if spliced[0].splice.conservative:
        raise MismatchError("The automatic region needs a row splice: leave out conservative=True.")
    spliced[0].splice.require_basic("The automatic region")
    model = spliced[0].splice.model
    own = [term.own_rows() if isinstance(term, FluxTerm) else term for term in spliced]
    terms = [term for term in own if isinstance(term, KernelTerm)]
    uniform = model.assembler.is_uniform and spliced[0].is_whole and len(terms) == len(own)
    if model.space.degree != 1 or model.is_unbounded or not uniform:
        raise MismatchError(
            "The automatic region needs a P1 space on simplices, a finite horizon, the zero "
            "exterior, a constant multiple of the kernel's local limit, and neither a weight nor a "
            "variable order."
        )
    return terms[0], terms[1:]


def _mark(comm: MPI.Comm, density: Floats, masses: Floats, left_out: float, most: float) -> Bools:
    """The fewest dofs, ``most`` at most, that leave a residual of squared norm ``left_out``."""
    squares = density**2 * masses
    total, count = reduce_array(comm, [squares.sum(), len(density)], MPI.SUM)
    if total <= left_out:
        return np.zeros(len(density), dtype=bool)
    largest = reduce_number(comm, density.max(initial=0.0), MPI.MAX)
    depths = np.clip(-np.log2(density / largest + 1e-300) / _OCTAVES, 0.0, 1.0)
    cut = weighted_quantile(comm, depths, squares, 1 - left_out / total)
    if most < count:  # Step back by more than the quantile's rounding.
        cut = min(cut, weighted_quantile(comm, depths, np.ones(len(depths)), most / count) - 1e-6)
    return depths < min(cut, 1.0)


def _solve_roughly(problem: LinearProblem, rhs: Floats) -> Floats:
    """A solve to three digits, which is all that an estimate needs."""
    rtol = problem.solver.getTolerances()[0]
    with held():
        problem.solver.setTolerances(rtol=max(rtol, 1e-3))
        try:
            return problem.solve_homogeneous(rhs)
        finally:
            problem.solver.setTolerances(rtol=rtol)


@interruptible
def solve_adaptively(
    problem: LinearProblem, *, tol: float = 1e-2, max_fraction: float = 1.0, max_solves: int = 12
) -> AdaptiveResult:
    """Solve, and move the problem's region to where the nonlocal model matters.

    It starts from the region as it is, which may be empty. Called once for each time step, it
    lets the region grow and shrink. Dofs whose horizon would leave the mesh where u is not zero
    stay local, and do not count towards the error.

    Args:
        problem: A problem with one splice, whose flux is a constant multiple of the kernel's limit.
        tol: The modelling error to reach, in the L2 norm and relative to the solution.
        max_fraction: The largest share of the dofs that may be nonlocal.
        max_solves: The most regions to try.
    """
    term, actions = _kernel_terms(problem)
    if not (real_number("tol", tol) >= 0 and 0 <= real_number("max_fraction", max_fraction) <= 1):
        raise ValueError("tol must not be negative, and max_fraction must lie in [0, 1].")
    if max_solves < 1:
        raise ValueError(f"max_solves must be at least 1, got {max_solves}.")
    state, region = term.splice, term.splice.region
    region.empty_on_purpose = True
    model = state.refresh()
    space, size = model.space, model.space.block_size
    comm, most = space.comm, math.floor(max_fraction * space.nodes.total)
    masses = space.sum_at_nodes(space.volumes)

    def norm(values: Floats) -> float:
        return math.sqrt(
            reduce_number(comm, (values.reshape(-1, size) ** 2).sum(axis=1) @ masses, MPI.SUM)
        )

    dirichlet = read_conditions(space.V, problem.bcs)
    if state.conservative is None and not anywhere(comm, dirichlet.fixed.any()):
        raise ValueError(CLOSED)
    allowed = model.possible_nodes(dirichlet) & region.allowed
    region.select(region.mask & allowed)
    # Actions in L, as in Crank-Nicolson, have their own modelling error.
    known = sum(action.operand() for action in actions)
    for solves in range(1, max_solves + 1):
        u = read_function(space.V, problem.solve())
        residual = model.modelling_error(term.factor() * u - known) * model.unknowns(allowed)
        current = region.mask
        outside = residual * model.unknowns(~current)
        # The solve gives the smooth part of the error. To its rough part, the nonlocal model is
        # softer than the local one, by about the difference of the diagonals.
        diagonal = problem.A.getDiagonal().array
        softer = diagonal - term.factor() * model.modelling_error.softening.repeat(size)
        rough = np.divide(
            outside * (diagonal - softer), diagonal * softer, out=0 * u, where=outside != 0
        )
        error = norm(_solve_roughly(problem, outside) + rough) / (norm(u) or 1.0)
        fits = error <= tol and region.size <= most
        if solves == max_solves or (fits and (solves > 1 or error > tol / 3 or region.size == 0)):
            break
        density = np.linalg.norm(residual.reshape(-1, size), axis=1) / masses
        left_out = reduce_number(comm, (density**2 * masses)[~current].sum(), MPI.SUM)
        left_out *= (0.6 * tol / error) ** 2 if error else 0.0
        if solves > _FREE_ROUNDS and region.size <= most:
            marked = current | _mark(comm, density * ~current, masses, left_out, most - region.size)
        else:
            marked = _mark(comm, density, masses, left_out, most)
        # With the budget spent, trading a few dofs for others is not worth another solve.
        spent = 0.98 * most <= region.size <= most and not fits
        changed = reduce_number(comm, (marked != current).sum(), MPI.SUM)
        if changed <= (0.2 * most if spent else 0):
            break
        region.select(marked)
    return AdaptiveResult(problem.u, error, solves, error <= tol)
