"""Take out the bonds that would hold a rough crack shut.

Where a crack's faces are rough, a few bonds cross it backwards, and are compressed as it opens.
Such a *strut* never breaks in tension, so it would carry any load.
"""

import math

import numpy as np

from ...arrays import Floats
from ...simd.jit import entry
from .forces import BondArrays, CellArrays, extension_of, slopes_of, strain_of

_WIDER = 2.0  # than a strut is shortened, the crack must be open


@entry
def add_openings(cells: CellArrays, u: Floats, axes: tuple, sums: Floats) -> None:
    """Add each broken cell's dilatation, and one over its height, to the rows of its vertices."""
    for c in range(len(cells.corners)):
        if cells.law.factors[c] > 0:
            continue
        slopes, square = slopes_of(cells, c, axes), 0.0
        strain = strain_of(u, cells.corners, c, slopes, axes)
        for a in range(len(axes)):
            square = max(square, slopes[a][0] ** 2 + slopes[a][1] ** 2 + slopes[a][2] ** 2)
        for vertex in cells.corners[c]:
            sums[vertex, 0] += strain[0] + strain[1] + strain[2]
            sums[vertex, 1] += math.sqrt(square)


@entry
def release_struts(bonds: BondArrays, x: Floats, u: Floats, axes: tuple, openings: Floats) -> float:
    """Release those that are compressed beyond their limit, at a vertex where a crack is open.

    Returns the energy that they have held.
    """
    law, released = bonds.law, 0.0
    for b in range(len(bonds.ends)):
        i, j = bonds.ends[b, 0], bonds.ends[b, 1]
        opening = max(openings[i], openings[j])
        if opening > 0 and law.peaks[b] < np.inf:
            extension, square = extension_of(x, u, i, j, axes), extension_of(x, x, i, j, axes)
            if -opening * math.sqrt(square) / _WIDER < extension < -law.limits[b]:
                law.factors[b], law.peaks[b] = 0.0, np.inf
                released += bonds.stiffnesses[b] * extension**2 / 2
    return released
