"""Nonlocal matrices for users."""

import math

from petsc4py import PETSc

import numpy.typing as npt
from dolfinx import fem

from ..arrays import Bools
from ..errors import MismatchError
from ..kernels.families import BondBasedKernel, Kernel
from ..parallel.checks import check_indices
from ..parallel.collective import anywhere, shared_errors
from ..parallel.matrices import Layout, create_matrix
from ..parallel.space import Space
from .facets.assembler import RowAssembler


def _wanted_nodes(space: Space, dofs: npt.ArrayLike | None) -> Bools:
    defined = space.has_row
    if not anywhere(space.comm, dofs is not None):
        return defined
    with shared_errors(space.comm):
        listed = check_indices("dofs", [] if dofs is None else dofs, len(space.nodes.names))
    wanted = space.nodes.mark(space.nodes.names[listed])
    with shared_errors(space.comm):
        if (wanted & ~defined).any():
            point = space.describe(space.points[wanted & ~defined][0])
            raise ValueError(
                f"The dof at {point} lies on the mesh boundary, where its hat jumps to the zero "
                "outside, so it has no nonlocal row. Leave boundary dofs out, or mesh a collar."
            )
    return wanted


def assemble_nonlocal_matrix(
    V: fem.FunctionSpace,
    kernel: Kernel,
    dofs: npt.ArrayLike | None = None,
    *,
    tol: float = 1e-4,
    progress: bool = False,
) -> PETSc.Mat:
    """Assemble rows of the nonlocal stiffness matrix. Outside the mesh, u is zero.

    Where a row's horizon leaves the mesh, it holds for P1 functions that vanish on the boundary
    there: its entries in the columns of those boundary dofs mean nothing.

    Args:
        V: A P1 or P0 space on intervals, triangles or tetrahedra.
        kernel: The kernel.
        dofs: Local block indices of the rows. A dof counts if any rank lists it. The default is
            every dof that is not on the mesh boundary, and for P0 every dof.
        tol: Bound on the error of each row, relative to the row in the 1-norm.
        progress: Show a progress bar.

    Returns:
        An assembled matrix in V's layout, with the other rows empty.

    Example:
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 4), ("Lagrange", 1))
        >>> A = assemble_nonlocal_matrix(V, ConstantKernel(horizon=1e-9))
        >>> round(float(A.getDiagonal().array.max()), 6)  # the local limit, 2 / h
        8.0
    """
    assembler = RowAssembler(V, kernel, tol, progress=progress)
    return create_matrix(assembler.rows(_wanted_nodes(assembler.space, dofs)), Layout.of(V))


def assemble_convolution_matrix(
    V: fem.FunctionSpace,
    kernel: Kernel,
    dofs: npt.ArrayLike | None = None,
    *,
    tol: float = 1e-4,
    progress: bool = False,
) -> PETSc.Mat:
    """Assemble rows of the matrix of the double integral of ``v(x) k(|x - y|) u(y)``.

    The kernel k must be integrable. To use a function as it is, pass
    ``RadialKernel(k, horizon, normalize=False)``. The arguments, and the limits on the boundary,
    are those of ``assemble_nonlocal_matrix``.
    """
    assembler = RowAssembler(V, kernel, tol, progress=progress)
    if isinstance(kernel, BondBasedKernel):
        raise MismatchError("A convolution matrix needs a scalar kernel, not BondBasedKernel.")
    setting, dim = assembler.setting, assembler.space.dim
    mass = setting.model.mass()
    if math.isinf(mass):
        raise ValueError(
            f"{kernel!r} is not integrable in {dim}D, so it has no convolution matrix. It needs "
            f"alpha < {dim}."
        )
    # The result is (integral of k) M - A. On cells wider than the horizon it is larger than A.
    assembler.setting = setting._replace(mass=-mass, tol=setting.tol / 2)
    rows = assembler.rows(_wanted_nodes(assembler.space, dofs))
    rows.data *= -1.0
    return create_matrix(rows, Layout.of(V))
