"""Notice a local form that is not the limit of the kernel it is spliced with."""

import math

from mpi4py import MPI

import numpy as np

from ..arrays import Bools, Floats
from ..operators.facets.assembler import RowAssembler
from ..parallel.collective import reduce_array, warn
from ..parallel.patch import hat_gradients


def warn_of_mismatch(assembler: RowAssembler, region: Bools, diagonal: Floats) -> bool:
    """Compare the diagonals on the local rows beside the region. Returns whether they differ."""
    space, size = assembler.space, assembler.space.block_size
    if space.degree == 0 or math.isinf(assembler.kernel.horizon):
        return False
    touched = space.nodes.mark(space.patch.nodes[space.cells_of(region)].ravel())
    beside = touched & ~region & ~space.on_boundary  # Boundary rows may carry a Robin term.
    patch = space.patch.take(space.cells_of(beside))
    volumes, gradients = hat_gradients(patch.corners)
    squares = gradients**2 * volumes
    # The Laplacian, or elasticity with equal Lamé parameters.
    entries = squares.sum(axis=1, keepdims=True) + (2 * squares if size > 1 else 0.0)
    limit = [space.nodes.sum(patch.nodes.T.ravel(), entries[:, k].ravel()) for k in range(size)]
    ratios = diagonal.reshape(-1, size)[beside] / np.transpose(limit)[beside]
    ratios /= assembler.setting.model.local
    ends = [(sign * ratios).max(initial=-np.inf) for sign in (-1, 1)]
    low, high = reduce_array(space.comm, ends, MPI.MAX) * [-1, 1]
    if low > 0.99 and high < 1.01:
        return False
    factor = f"{low:.3g}" if high - low < 0.01 * abs(high) else f"{low:.3g} to {high:.3g}"
    warn(
        space.comm,
        f"Beside the interface the local form is {factor} times the kernel's local limit. A "
        "diffusivity inside splice(...) changes the local rows only: write kappa * splice(...). "
        "If the two models differ on purpose, pass check_local_limit=False.",
    )
    return True
