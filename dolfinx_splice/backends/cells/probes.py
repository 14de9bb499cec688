"""Look for features of a kernel of two points that lie between the points of a Gauss rule.

A probe holds x fixed, and moves y along a segment within a cell. It compares the rule's integral
along that segment with that of a far finer one.
"""

from mpi4py import MPI

import numpy as np
from scipy import special

from ...arrays import Floats, Ints, runs
from ...geometry.space import Space
from ...kernels.families import TwoPointKernel, sphere_area
from ...kernels.pairs import evaluate_pairs
from ...la.collective import reduce_array, shared_errors

_OCTAVES = 36  # of the distance from the diagonal, below a cell's size
_RESOLVED = 1e3  # spacings of the floating-point numbers, below which x and y are not told apart
_SOURCES, _PANELS = (
    32,
    16,
)  # the number of points x away from the diagonal, and of a fine rule's panels
_APART = 1.5  # diameters, from which on the kink at x = y no longer disturbs a cell's rule
_CHUNK = 512  # segments that are probed at once


def _composite(edges: Floats, points: int) -> tuple[Floats, Floats]:
    """Gauss rules between consecutive edges, as one rule."""
    nodes, weights = special.roots_sh_legendre(points)
    widths = np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * nodes).ravel(), (widths * weights).ravel()


def _along(kernel: TwoPointKernel, x: Floats, starts: Floats, steps: Floats, t: Floats) -> Floats:
    """By segment and parameter, the kernel's values. The points have the shape (segment, 3)."""
    y = starts.T[..., None] + steps.T[..., None] * t
    first = np.broadcast_to(x.T[..., None], y.shape).reshape(3, -1)
    return evaluate_pairs("kernel k", kernel.k, first, y.reshape(3, -1)).reshape(y.shape[1:])


def missed_on_diagonal(space: Space, kernel: TwoPointKernel, cells: Ints, points: int) -> Floats:
    """For these owned cells, what a rule misses of the integral over y around the midpoint x."""
    dim, missed = space.dim, np.zeros(len(cells))
    power, first = dim - kernel.alpha, 2.0**-_OCTAVES
    coarse, weights = special.roots_sh_jacobi(points, power, power)
    fine, fine_weights = _composite(np.exp2(np.arange(-_OCTAVES, 1.0)), 6)
    t = np.concatenate([coarse, first * coarse, fine])
    rule = np.concatenate([-weights, first**power * weights, fine_weights * fine ** (power - 1)])
    with shared_errors(space.comm):
        for part in runs(len(cells), _CHUNK):
            corners = space.to_mesh_coordinates(space.patch.corners[cells[part]])
            x = corners.mean(axis=1).repeat(corners.shape[1], axis=0)
            steps = corners.reshape(-1, 3) - x
            steps *= np.minimum(kernel.horizon / np.linalg.norm(steps, axis=1), 1.0)[:, None]
            lengths = np.linalg.norm(steps, axis=1)
            least = _RESOLVED * np.spacing(np.abs(x).max(axis=1)) / lengths
            values = _along(kernel, x, x, steps, np.maximum(t, least[:, None]))
            errors = sphere_area(dim) * lengths**power * np.abs(values @ rule)
            missed[part] = errors.reshape(len(corners), -1).mean(axis=1)
    return missed


def missed_elsewhere(space: Space, kernel: TwoPointKernel, points: int) -> float:
    """The share of the integral of |k| that a rule misses between cells that are apart.

    The points x follow the input's numbering of the cells, so that they do not depend on the ranks.
    """
    topology, corners = space.V.mesh.topology, space.to_mesh_coordinates(space.patch.corners)
    numbers = topology.original_cell_index[: len(corners)]
    chosen = numbers % max(topology.index_map(space.dim).size_global // _SOURCES, 1) == 0
    # Each x lies at another place in its cell, so a ridge along the diagonal meets some fine point.
    shares = np.modf(0.618034 * (numbers[chosen, None] + 1))[0] * 0.9
    own = (1 - shares) * corners[chosen].mean(axis=1) + shares * corners[chosen, 0]
    sources = np.concatenate(space.comm.allgather(own))
    coarse, weights = special.roots_sh_legendre(points)
    fine, fine_weights = _composite(np.linspace(0.0, 1.0, _PANELS + 1), 4)
    t, rule = np.append(coarse, fine), np.append(-weights, fine_weights)
    centres, sums = corners.mean(axis=1), np.zeros(2)
    ends = corners[:, 1:].mean(axis=1)
    with shared_errors(space.comm):
        for x in sources:
            distances = np.linalg.norm(centres - x, axis=1)
            reached = np.flatnonzero(distances < kernel.horizon)
            for cells in (reached[part] for part in runs(len(reached), _CHUNK)):
                starts = corners[cells, 0]
                values = _along(kernel, x[None], starts, ends[cells] - starts, t)
                is_apart = distances[cells] > _APART * space.diameters[cells]
                by_cell = np.abs(values @ rule) * is_apart, np.abs(values) @ np.maximum(rule, 0)
                sums += np.dot(by_cell, space.volumes[cells])
    missed, whole = reduce_array(space.comm, sums, MPI.SUM)
    return float(missed / (whole + 1e-300))
