"""Nonlocal matrices for users."""

from petsc4py import PETSc

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from ..arrays import Bools
from ..backends.cells.convolution import convolution_assembler
from ..backends.checks import check_pairing, check_tolerance
from ..backends.hybrid import HybridAssembler
from ..backends.setting import for_operator
from ..backends.weight import Exterior, Weight, WeightLike
from ..errors import MismatchError
from ..geometry.checks import check_indices
from ..geometry.curved import require_straight, require_straight_cells
from ..geometry.space import Space
from ..interrupts import interruptible
from ..kernels.families import Kernel
from ..la.collective import anywhere, shared_errors
from ..la.lifetime import collect_garbage
from ..la.matrices import Layout, create_matrix


def _wanted_nodes(space: Space, dofs: npt.ArrayLike | None, defined: Bools) -> Bools:
    if not anywhere(space.comm, dofs is not None):
        return defined
    with shared_errors(space.comm):
        listed = check_indices(
            "dofs", [] if dofs is None else dofs, len(space.nodes.global_indices)
        )
    wanted = space.nodes.mark(space.nodes.global_indices[listed])
    with shared_errors(space.comm):
        if (wanted & ~defined).any():
            point = space.describe(space.points[wanted & ~defined][0])
            raise ValueError(
                f"The dof at {point} lies on the mesh boundary, where its hat jumps to the zero "
                "outside, so it has no nonlocal row. Leave boundary dofs out, mesh a collar, or "
                'pass exterior="free".'
            )
    return wanted


@interruptible
def assemble_nonlocal_matrix(
    V: fem.FunctionSpace,
    kernel: Kernel,
    dofs: npt.ArrayLike | None = None,
    *,
    exterior: Exterior = "zero",
    weight: WeightLike = None,
    boundary_columns: bool = True,
    tol: float = 1e-4,
    progress: bool | None = None,
) -> PETSc.Mat:
    """Assemble rows of the nonlocal stiffness matrix.

    With the zero exterior, each basis function is extended by zero.

    Args:
        V: A space of continuous Lagrange elements, or of piecewise constants.
        kernel: The kernel.
        dofs: Local block indices of the rows. A dof counts if any rank lists it. The default is
            every dof, but with the zero exterior none that lies on the mesh boundary.
        exterior: As for ``splice``. A value gives the matrix that acts on u less that value.
        weight: As for ``splice``.
        boundary_columns: With the zero exterior, ``False`` zeroes the columns of the boundary's
            dofs, which gives the matrix for functions that vanish there. Where horizons leave the
            mesh, that saves about a third of the time in 2D, and most of it in 3D.
        tol: Bound on the error of each row, relative to the row in the 1-norm.
        progress: As for ``splice``.

    Returns:
        An assembled matrix in V's layout, with the other rows empty.

    Example:
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 4), ("Lagrange", 1))
        >>> A = assemble_nonlocal_matrix(V, ConstantKernel(horizon=1e-9))
        >>> round(float(A.getDiagonal().array.max()), 6)  # the local limit, 2 / h
        8.0
    """
    check_pairing(V, kernel)
    weights, tol = Weight(V.mesh, exterior, weight), check_tolerance(tol)
    collect_garbage(V.mesh.comm)
    space = Space(V)
    assembler = HybridAssembler(space, for_operator(kernel, space), tol, weights.exterior, progress)
    wanted = _wanted_nodes(assembler.space, dofs, assembler.has_row)
    if not anywhere(V.mesh.comm, dofs is not None):
        require_straight_cells(assembler.space, assembler.space.is_curved)
    require_straight(assembler.space, assembler.kernel.horizon, wanted)
    if weights.is_given or assembler.interactions.order is not None:
        assembler.require_memory(wanted)
    assembler.read(weights.read(), wanted, wanted)
    return assembler.matrix(wanted, boundary_columns)


@interruptible
def assemble_convolution_matrix(
    V: fem.FunctionSpace,
    kernel: Kernel,
    dofs: npt.ArrayLike | None = None,
    *,
    tol: float = 1e-4,
    progress: bool | None = None,
) -> PETSc.Mat:
    """Assemble the matrix of the double integral of ``v(x) k(x, y) u(y)`` over the mesh.

    Args:
        V: A scalar space of Lagrange elements, continuous or not.
        kernel: An integrable kernel. To use a function as it is, pass
            ``RadialKernel(k, horizon, normalize=False)`` or ``TwoPointKernel(k)``.
        dofs: Local indices of the rows. A dof counts if any rank lists it. The default is all.
        tol: Bound on the error of each row, relative to the row in the 1-norm. On triangles of
            degree 2 and tetrahedra of degree 3, some basis functions have next to no integral, so
            that their rows cancel. There it is relative to the largest row of the cell.
        progress: As for ``splice``.
    """
    space = Space(V, broken=True, surfaces=True)
    if V.value_shape:
        raise MismatchError(
            "A convolution matrix needs a scalar space. For a vector field, assemble the form "
            "convolution(kernel, u, v)."
        )
    collect_garbage(space.comm)
    assembler = convolution_assembler(space, space, kernel, check_tolerance(tol), progress)
    wanted = _wanted_nodes(space, dofs, np.ones(space.nodes.count, dtype=bool))
    return create_matrix(assembler.rows(wanted), Layout.of(V))
