"""Voigt's notation. A strain lists its normal components, and then twice its shear components."""

import itertools

import numpy as np

from ..arrays import Floats, Ints

#: By dimension, the two axes of each component.
AXES = {2: [(0, 0), (1, 1), (0, 1)], 3: [(0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)]}


def moment_axes(dim: int) -> list[tuple[int, ...]]:
    """The distinct components of ``e ⊗ e ⊗ e ⊗ e``, which we call the *moments* of a bond."""
    return list(itertools.combinations_with_replacement(range(dim), 4))


def moment_table(dim: int) -> Ints:
    """Which moment each entry of a matrix in Voigt's notation is."""
    axes = moment_axes(dim)
    return np.array([[axes.index(tuple(sorted(a + b))) for b in AXES[dim]] for a in AXES[dim]])


def products(directions: Floats, axes: list[tuple[int, ...]] | list[tuple[int, int]]) -> Floats:
    """For each direction, the product of its components along each of these lists of axes."""
    columns, result = directions.T.copy(), np.empty((len(axes), len(directions)))
    for row, (first, *others) in zip(result, axes, strict=True):
        row[:] = columns[first]
        for axis in others:
            row *= columns[axis]
    return result.T


def strain_matrices(gradients: Floats) -> Floats:
    """By cell, strain component, corner and axis, given the gradients of all hats but the first."""
    count, dim, _ = gradients.shape
    slopes = np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)
    matrices = np.zeros((count, len(AXES[dim]), dim + 1, dim))
    for k, (a, b) in enumerate(AXES[dim]):
        matrices[:, k, :, a], matrices[:, k, :, b] = slopes[:, :, b], slopes[:, :, a]
    return matrices


def as_tensors(stresses: Floats, dim: int) -> Floats:
    """Stresses as matrices."""
    table = [[AXES[dim].index((min(a, b), max(a, b))) for b in range(dim)] for a in range(dim)]
    return stresses[:, table]
