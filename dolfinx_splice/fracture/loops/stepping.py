"""Loops over all dofs: the product with the local matrix, and the two halves of a time step."""

import numpy as np

from ...arrays import Floats, Ints
from ...simd.jit import entry


@entry
def multiply_blocks(
    starts: Ints,
    columns: Ints,
    values: Floats,
    u: Floats,
    axes: tuple,
    f: Floats,
    first: int,
    last: int,
) -> None:
    """These block rows of ``f = A u``. The blocks are square, and as wide as ``axes`` is long."""
    dim = np.uint64(len(axes))
    for row in range(first, last):
        a = b = c = 0.0
        for k in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            block, column = dim * dim * k, dim * np.uint64(columns[k])
            x = y = z = 0.0
            for m in range(len(axes)):
                value, entry_ = u[column + np.uint64(m)], block + np.uint64(m)
                x += values[entry_] * value
                y += values[entry_ + dim] * value
                if len(axes) == 3:
                    z += values[entry_ + dim + dim] * value
            a, b, c = a + x, b + y, c + z
        f[len(axes) * row], f[len(axes) * row + 1] = a, b
        if len(axes) == 3:
            f[3 * row + 2] = c


@entry
def add_at(target: Floats, rows: Ints, values: Floats) -> None:
    """``target[rows] += values``, also where rows repeat."""
    for k in range(len(rows)):
        for a in range(values.shape[1]):
            target[rows[k], a] += values[k, a]


@entry
def predict(
    state: tuple, load: Floats, dt: float, damping: float, bound: float, first: int, last: int
) -> int:
    """Write the next displacement to ``trial``, and count its values that exceed ``bound``."""
    u, v, forces, inverse_masses, trial = state
    wrong = 0
    for k in range(np.uint64(first), np.uint64(last)):
        acceleration = (load[k] - forces[k]) * inverse_masses[k] - damping * v[k]
        trial[k] = u[k] + dt * (v[k] + dt / 2 * acceleration)
        wrong += not abs(trial[k]) < bound
    return wrong


@entry
def correct(
    state: tuple, before: Floats, load: Floats, dt: float, damping: float, first: int, last: int
) -> tuple[float, float]:
    """Accept ``trial``, given its forces. Returns the work of the load, and the damped energy."""
    u, v, forces, inverse_masses, trial = state
    work, damped, kept, rate = 0.0, 0.0, 1 / (1 + damping * dt / 2), 1 / dt
    for k in range(np.uint64(first), np.uint64(last)):
        change = trial[k] - u[k]
        speed = kept * (change * rate + dt / 2 * (load[k] - forces[k]) * inverse_masses[k])
        work += (before[k] + load[k]) * change
        if damping > 0 and inverse_masses[k] > 0:
            damped += (v[k] + speed) * change / inverse_masses[k]
        u[k], v[k] = trial[k], speed
    return work / 2, damping * damped / 2
