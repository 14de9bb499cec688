"""A piece of a mesh in plain arrays, and the geometry of its cells."""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints


class Patch(NamedTuple):
    """Cells that stand alone, so that they can be sent to another rank.

    Attributes:
        corners: Shape (cell, corner, 3). Unused axes are zero.
        vertices: Shape (cell, corner): global numbers, which tell who shares a facet.
        nodes: Shape (cell, basis function): global block dofs.
    """

    corners: Floats
    vertices: Ints
    nodes: Ints

    @property
    def dim(self) -> int:
        """The dimension of the cells, if they are simplices. For boxes it is 3."""
        return min(self.corners.shape[1] - 1, 3)

    def take(self, cells: Ints) -> "Patch":
        """The patch of some of the cells."""
        return Patch._make(array.take(cells, axis=0) for array in self)


def facet_corners(dim: int) -> Ints:
    """Row a lists the corners of the facet opposite corner a."""
    return np.array([[k for k in range(dim + 1) if k != a] for a in range(dim + 1)])


def hat_gradients(corners: Floats) -> tuple[Floats, Floats]:
    """The cells' volumes, and their hats' gradients in the shape (corner, axis, cell)."""
    dim = corners.shape[1] - 1
    x = np.ascontiguousarray(corners[:, :, :dim].transpose(1, 2, 0))
    edges = x[1:] - x[0]
    if dim == 1:
        cofactors = np.ones_like(edges)
    elif dim == 2:
        cofactors = np.array([[edges[1, 1], -edges[1, 0]], [-edges[0, 1], edges[0, 0]]])
    else:
        cofactors = np.array([np.cross(edges[k - 2], edges[k - 1], axis=0) for k in range(3)])
    determinant = (edges[0] * cofactors[0]).sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        gradients = np.concatenate([-cofactors.sum(axis=0, keepdims=True), cofactors]) / determinant
    return np.abs(determinant) / math.factorial(dim), gradients


def box_distortions(corners: Floats, dim: int) -> Floats:
    """For quadrilaterals or hexahedra, the largest Jacobian at a corner over the least."""
    neighbours = np.arange(2**dim)[:, None] ^ 2 ** np.arange(dim)
    sizes = np.abs(np.linalg.det(corners[:, neighbours, :dim] - corners[:, :, None, :dim]))
    return sizes.max(axis=1) / sizes.min(axis=1)


def support_balls(patch: Patch, cell_nodes: Ints, count: int) -> Floats:
    """Rows (x, y, z, radius) for balls that hold the support of each of ``count`` nodes."""
    axes = 3 if patch.corners[:, :, patch.dim :].any() else patch.dim
    x = np.ascontiguousarray(patch.corners[:, :, :axes].transpose(2, 1, 0))
    balls = np.zeros((4, count))
    for axis, coordinates in enumerate(x):
        low, high = np.full(count, np.inf), np.full(count, -np.inf)
        cell_low, cell_high = coordinates.min(axis=0), coordinates.max(axis=0)
        for nodes in cell_nodes.T:
            np.minimum.at(low, nodes, cell_low)
            np.maximum.at(high, nodes, cell_high)
        balls[axis] = (low + high) / 2
    for nodes in cell_nodes.T:
        offsets = x - balls[:axes].take(nodes, axis=1)[:, None]
        np.maximum.at(balls[3], nodes, np.einsum("akn,akn->kn", offsets, offsets).max(axis=0))
    balls[3] = np.sqrt(balls[3]) * (1 + 1e-9)
    return np.ascontiguousarray(balls.T)
