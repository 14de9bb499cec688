"""What the active bonds and their cells add to the forces of the intact local body.

Bonds and the remainders of cells follow one law. The force rises linearly up to the *onset*, and
then falls linearly to zero at the *limit*. Below the *peak* that it has once reached, each keeps
its secant stiffness, which is a *factor* of the first one.

A tuple ``axes`` of two or three zeros makes the dimension known when a loop is compiled.
"""

import math
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ...simd.jit import entry, inline
from ..voigt import moment_table
from .simplices import hat_slopes

#: The damage stays as it is; counts as if it had grown; or grows.
FROZEN, TRIAL, COMMIT = range(3)
_PLANE, _SPACE = moment_table(2), moment_table(3)


class Law(NamedTuple):
    """The state of each bond or cell. One that cannot break has an infinite peak.

    So has a bond that ``release_struts`` has taken out, but its factor is zero.
    """

    factors: Floats
    peaks: Floats
    onsets: Floats
    limits: Floats


class BondArrays(NamedTuple):
    """A bond's *extension* is ``(x_j - x_i) . (u_j - u_i)``, and its law is in those units."""

    ends: Ints
    stiffnesses: Floats
    law: Law


class CellArrays(NamedTuple):
    """The cells that active bonds cross. Their law is in the largest principal strain.

    Attributes:
        gradients: Those of all hats but the first.
        moments: The stiffness that the active bonds have taken from each.
        remainders: What they have left, as a matrix in Voigt's notation.
    """

    corners: Ints
    gradients: Floats
    moments: Floats
    remainders: Floats
    law: Law


@inline
def _soften(law: Law, k: int, value: float, mode: int) -> tuple[float, float]:
    """The factor at a value beyond the peak, and the energy lost, over that at a value of one."""
    onset, limit = law.onsets[k], law.limits[k]
    peak, slope = min(value, limit), onset / (limit - onset)
    factor, lost = slope * (limit - peak) / peak, slope * limit * (peak - law.peaks[k])
    if mode == COMMIT:
        law.factors[k], law.peaks[k] = factor, peak
    return factor, lost


@inline
def extension_of(x: Floats, u: Floats, i: int, j: int, axes: tuple) -> float:
    """That of the bond between two vertices."""
    dim, total = np.uint64(len(axes)), 0.0
    for a in range(len(axes)):
        p, q = dim * np.uint64(i) + np.uint64(a), dim * np.uint64(j) + np.uint64(a)
        total += (x[q] - x[p]) * (u[q] - u[p])
    return total


@entry
def add_bond_forces(
    bonds: BondArrays,
    x: Floats,
    u: Floats,
    mode: int,
    axes: tuple,
    secants: Floats,
    f: Floats,
    first: int,
    last: int,
) -> float:
    """Add the bonds' forces to f, and return the energy that new damage takes.

    x, u and f are flat. Unless ``secants`` is empty, it gets the factor of each bond.
    """
    law, dim, dissipated = bonds.law, np.uint64(len(axes)), 0.0
    for b in range(np.uint64(first), np.uint64(last)):
        i, j = bonds.ends[b, 0], bonds.ends[b, 1]
        extension, factor = extension_of(x, u, i, j, axes), law.factors[b]
        if extension > law.peaks[b] and factor > 0 and mode != FROZEN:
            factor, lost = _soften(law, b, extension, mode)
            dissipated += bonds.stiffnesses[b] * lost / 2
        if extension < 0 and (factor > 0 or law.peaks[b] < np.inf):
            factor = 1.0  # That closes a crack.
        if len(secants):
            secants[b] = factor
        tension = factor * bonds.stiffnesses[b] * extension
        for a in range(len(axes)):
            p, q = dim * np.uint64(i) + np.uint64(a), dim * np.uint64(j) + np.uint64(a)
            force = tension * (x[q] - x[p])
            f[p] -= force
            f[q] += force
    return dissipated


@entry
def longest_step(
    bonds: BondArrays, x: Floats, u: Floats, step: Floats, axes: tuple, growth: float, reach: float
) -> float:
    """The largest multiple of a step that takes no whole bond too far beyond its peak.

    That may grow by ``growth`` times itself, plus ``reach`` times the limit.
    """
    law, longest = bonds.law, np.inf
    for b in range(len(bonds.ends)):
        i, j = bonds.ends[b, 0], bonds.ends[b, 1]
        change = extension_of(x, step, i, j, axes)
        if change > 0 and law.peaks[b] < law.limits[b]:
            now = extension_of(x, u, i, j, axes)
            if now < law.limits[b]:
                room = (1 + growth) * max(now, law.peaks[b]) + reach * law.limits[b] - now
                longest = min(longest, room / change)
    return longest


@inline
def _add_corner(
    strain: tuple, u: Floats, first: int, other: int, slope: tuple, axes: tuple
) -> tuple:
    """Add one hat's part to six components, of which a plane has the first, second and fourth."""
    p, q = len(axes) * first, len(axes) * other
    a, b = u[q] - u[p], u[q + 1] - u[p + 1]
    c = u[q + 2] - u[p + 2] if len(axes) == 3 else 0.0
    return (
        strain[0] + a * slope[0],
        strain[1] + b * slope[1],
        strain[2] + c * slope[2],
        strain[3] + a * slope[1] + b * slope[0],
        strain[4] + a * slope[2] + c * slope[0],
        strain[5] + b * slope[2] + c * slope[1],
    )


@inline
def strain_of(u: Floats, corners: Ints, c: int, slopes: tuple, axes: tuple) -> tuple:
    """The six components of a cell's strain."""
    strain = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    strain = _add_corner(strain, u, corners[c, 0], corners[c, 1], slopes[0], axes)
    strain = _add_corner(strain, u, corners[c, 0], corners[c, 2], slopes[1], axes)
    if len(axes) == 3:
        strain = _add_corner(strain, u, corners[c, 0], corners[c, 3], slopes[2], axes)
    return strain


@inline
def _largest_strain(e: tuple, floor: float, axes: tuple) -> float:
    """The largest principal strain, or a bound on it if that is below ``floor``."""
    if len(axes) == 2:
        return (e[0] + e[1] + math.sqrt((e[0] - e[1]) ** 2 + e[3] ** 2)) / 2
    mean = (e[0] + e[1] + e[2]) / 3
    a, b, c, d, f, g = e[0] - mean, e[1] - mean, e[2] - mean, e[3] / 2, e[4] / 2, e[5] / 2
    size = math.sqrt((a * a + b * b + c * c + 2 * (d * d + f * f + g * g)) / 6)
    if mean + 2 * size <= floor or size < 1e-100:
        return mean + 2 * size
    determinant = a * b * c + 2 * d * f * g - a * g * g - b * f * f - c * d * d
    return mean + 2 * size * math.cos(
        math.acos(min(max(determinant / (2 * size**3), -1.0), 1.0)) / 3
    )


@inline
def _row(cells: CellArrays, c: int, k: int, e: tuple, of_remainder: bool, axes: tuple) -> float:
    """Component k of the stress that the bonds have taken, or of the remainder's."""
    total = 0.0
    for m in range(3 * len(axes) - 3):
        strain = e[m] if len(axes) == 3 or m < 2 else e[3]
        if of_remainder:
            total += cells.remainders[c, k, m] * strain
        else:
            total += cells.moments[c, _SPACE[k, m] if len(axes) == 3 else _PLANE[k, m]] * strain
    return total


@inline
def _stress(cells: CellArrays, c: int, e: tuple, of_remainder: bool, axes: tuple) -> tuple:
    first, second = (
        _row(cells, c, 0, e, of_remainder, axes),
        _row(cells, c, 1, e, of_remainder, axes),
    )
    third = _row(cells, c, 2, e, of_remainder, axes)
    if len(axes) == 2:
        return first, second, 0.0, third, 0.0, 0.0
    return (
        first,
        second,
        third,
        _row(cells, c, 3, e, of_remainder, axes),
        _row(cells, c, 4, e, of_remainder, axes),
        _row(cells, c, 5, e, of_remainder, axes),
    )


@inline
def _slope(cells: CellArrays, c: int, a: int, axes: tuple) -> tuple:
    gradients = cells.gradients
    return gradients[c, a, 0], gradients[c, a, 1], gradients[c, a, 2] if len(axes) == 3 else 0.0


@inline
def slopes_of(cells: CellArrays, c: int, axes: tuple) -> tuple:
    """The gradients of a cell, as ``hat_slopes`` gives them."""
    return (
        _slope(cells, c, 0, axes),
        _slope(cells, c, 1, axes),
        _slope(cells, c, len(axes) - 1, axes),
    )


@inline
def _subtract_stress(
    cells: CellArrays, c: int, s: tuple, factor: float, f: Floats, axes: tuple
) -> None:
    first = len(axes) * cells.corners[c, 0]
    for a in range(len(axes)):
        x, y, z = _slope(cells, c, a, axes)
        forces = (
            s[0] * x + s[3] * y + s[4] * z,
            s[3] * x + s[1] * y + s[5] * z,
            s[4] * x + s[5] * y + s[2] * z,
        )
        other = len(axes) * cells.corners[c, a + 1]
        for k in range(len(axes)):
            f[other + k] -= factor * forces[k]
            f[first + k] += factor * forces[k]


@entry
def add_cell_forces(
    cells: CellArrays,
    u: Floats,
    mode: int,
    axes: tuple,
    secants: Floats,
    f: Floats,
    first: int,
    last: int,
) -> float:
    """The same for the cells, which lose what bonds stand for, and their damaged remainders."""
    law, dissipated = cells.law, 0.0
    for c in range(first, last):
        slopes = slopes_of(cells, c, axes)
        e, factor, lost = strain_of(u, cells.corners, c, slopes, axes), law.factors[c], 0.0
        _subtract_stress(cells, c, _stress(cells, c, e, False, axes), 1.0, f, axes)
        if factor > 0 and mode != FROZEN:
            largest = _largest_strain(e, law.peaks[c], axes)
            if largest > law.peaks[c]:
                factor, lost = _soften(law, c, largest, mode)
                lost /= largest**2
        if factor < 1:
            s = _stress(cells, c, e, True, axes)
            _subtract_stress(cells, c, s, 1 - factor, f, axes)
            for k in range(6):
                dissipated += lost * s[k] * e[k] / 2
        if len(secants):
            secants[c] = factor
    return dissipated


@entry
def scan_strains(
    x: Floats,
    corners: Ints,
    u: Floats,
    onsets: Floats,
    gaps: Floats,
    floor: float,
    axes: tuple,
    ratios: Floats,
    first: int,
    last: int,
) -> None:
    """Each cell's largest strain over its onset, or zero if that is surely below ``floor``.

    A cell cannot reach its onset until a corner has moved by its ``gaps`` against the first one.
    """
    for c in range(first, last):
        moved, p = 0.0, len(axes) * corners[c, 0]
        for a in range(len(axes)):
            square, q = 0.0, len(axes) * corners[c, a + 1]
            for k in range(len(axes)):
                square += (u[q + k] - u[p + k]) ** 2
            moved = max(moved, square)
        ratios[c] = 0.0
        if moved > (floor * gaps[c]) ** 2:
            e = strain_of(u, corners, c, hat_slopes(x, corners, c), axes)
            ratios[c] = _largest_strain(e, floor * onsets[c], axes) / onsets[c]
