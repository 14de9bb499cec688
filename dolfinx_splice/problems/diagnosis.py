"""Name the cause of a problem that cannot be solved, before the solver tries."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from scipy.linalg import block_diag

from ..arrays import Bools, Floats
from ..errors import IllPosedError
from ..forms.blocks import Blocks
from ..forms.operator import Operator
from ..geometry.fields import dof_coordinates
from ..la.collective import anywhere, reduce_array, reduce_number
from ..la.matrices import multiply


def require_finite(comm: MPI.Comm, values: Floats) -> None:
    """Refuse a right-hand side that is not finite."""
    if anywhere(comm, not np.isfinite(values).all()):
        raise IllPosedError(
            "The right-hand side contains NaN or infinity. Check the functions and constants of "
            "the linear form."
        )


def rigid_modes(V: fem.FunctionSpace) -> Floats:
    """Rows of owned values: the constants, and the rotations if V holds displacements."""
    count, size = V.dofmap.index_map.size_local, V.dofmap.index_map_bs
    modes = [np.tile(unit, (count, 1)) for unit in np.eye(size)]
    if size > 1 and size == V.mesh.topology.dim:
        x = dof_coordinates(V)
        x = x - reduce_array(V.mesh.comm, x.sum(axis=0), MPI.SUM) / V.dofmap.index_map.size_global
        axes = np.eye(3) if size == 3 else np.eye(3)[2:]
        modes += [np.cross(axis, x)[:, :size] for axis in axes]
    return orthonormalise(V.mesh.comm, np.reshape(modes, (len(modes), count * size)))


def block_modes(blocks: Blocks) -> Floats:
    """The ``rigid_modes`` of each space, with zero in the others."""
    return np.asarray(block_diag(*map(rigid_modes, blocks.spaces)))


def orthonormalise(comm: MPI.Comm, modes: Floats) -> Floats:
    """An orthonormal basis of the rows, which are spread over the ranks."""
    return np.linalg.inv(np.linalg.cholesky(reduce_array(comm, modes @ modes.T, MPI.SUM))) @ modes


def require_regular(
    A: PETSc.Mat, diagonal: Floats, fixed: Bools, modes: Floats, parts: Operator | None = None
) -> None:
    """Refuse a matrix with an empty row, or one that annihilates a combination of ``modes``.

    In A, the errors of nonlocal rows can hide that, and a mass term on a fine mesh can look like
    them. Its ``parts`` tell the two apart.
    """
    comm = A.comm.tompi4py()
    if A.getNullSpace().handle:
        return
    if anywhere(comm, not diagonal.all()):
        probe = np.random.default_rng(0).uniform(1.0, 2.0, len(diagonal))
        empty = int(reduce_number(comm, int(np.count_nonzero(multiply(A, probe) == 0)), MPI.SUM))
        if empty:
            raise IllPosedError(
                f"The problem is singular: {empty} dofs have no equation. Each needs a term of "
                "the form or a Dirichlet condition. P0 has no local model, so outside the region "
                "it needs a volume condition, or P0P1Problem."
            )
        return
    # Only combinations that vanish on the Dirichlet dofs can be in the null space.
    pinned = modes[:, fixed]
    weights, combinations = np.linalg.eigh(reduce_array(comm, pinned @ pinned.T, MPI.SUM))
    for mode in combinations[:, weights <= 1e-13 * weights.max()].T @ modes:
        sums = [np.abs(multiply(A, mode) / diagonal).sum(), np.abs(mode).sum()]
        image, size = reduce_array(comm, sums, MPI.SUM)
        is_lost = image < 1e-12 * size
        if parts is not None:
            is_lost = parts.annihilates(mode) or (is_lost and not parts.holds_locally(mode))
        if is_lost:
            raise IllPosedError(
                "The problem is singular: adding a constant (or a rigid motion) to u changes "
                "nothing, up to rounding. Add a Dirichlet or Robin condition or a mass term, or "
                "attach the null space with problem.A.setNullSpace."
            )


def pin_null_space(A: PETSc.Mat, space: PETSc.NullSpace) -> PETSc.Mat:
    """A regular copy of a singular matrix, to factor: it solves every system that A can.

    It has a doubled diagonal entry for each null vector, at dofs that tell those vectors apart.
    """
    comm, (low, high) = A.comm.tompi4py(), A.getOwnershipRange()
    vectors = [np.ones(high - low)] * space.hasConstant() + [v.array_r for v in space.getVecs()]
    basis, diagonal = np.array(vectors), A.getDiagonal()
    for _ in vectors:  # QR with column pivoting
        sizes = (basis**2).sum(axis=0)
        owner = comm.allreduce((sizes.max(initial=0.0), comm.rank), op=MPI.MAXLOC)[1]
        pivot = None
        if comm.rank == owner:
            diagonal.array[sizes.argmax()] *= 2
            pivot = basis[:, sizes.argmax()] / np.sqrt(sizes.max())
        pivot = comm.bcast(pivot, root=owner)
        basis = basis - np.outer(pivot, pivot @ basis)
    pinned = A.duplicate(copy=True)
    pinned.setDiagonal(diagonal)
    return pinned
