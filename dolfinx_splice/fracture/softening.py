"""Estimate, before any bond is known, at which strain each cell starts to soften."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..arrays import Bools, Floats
from ..geometry.space import Space
from ..la.collective import reduce_array, reduce_number, shared_errors
from . import calibration
from .elasticity import Stiffnesses, describe_cell
from .voigt import AXES

#: By dimension, the means of ``|e . n|`` and of ``(e . n)**4`` over all directions n.
MEAN_COSINE, MEAN_FOURTH = {2: 2 / np.pi, 3: 1 / 2}, {2: 3 / 8, 3: 1 / 5}
_DUCTILITIES = np.geomspace(1.5, 1e5, 40)
_FEWEST = 0.1  # of the cells that can break, which must be fine enough for the strength


def lame_parameters(matrices: Floats, dim: int) -> tuple[Floats, Floats]:
    """Lambda and mu of the nearest isotropic materials."""
    volume = matrices[:, :dim, :dim].sum(axis=(1, 2))
    trace = np.einsum("nkk,k->n", matrices, [1.0 if a == b else 2.0 for a, b in AXES[dim]])
    mu = (trace - volume / dim) / (dim * dim + dim - 2)
    return (volume - 2 * dim * mu) / dim**2, mu


def _bond_moduli(matrices: Floats, dim: int) -> Floats:
    """The largest multiple of the bonds' own material that each one holds."""
    normal = np.array([float(a == b) for a, b in AXES[dim]])
    inverse = np.linalg.inv(np.linalg.cholesky(np.diag(1 + normal) + np.outer(normal, normal)))
    return np.linalg.eigvalsh(inverse @ matrices @ inverse.T)[:, 0]


def _secants(values: Floats, ductilities: Floats) -> Floats:
    """The law's factor at these multiples of the onset."""
    values = np.maximum(values, 1.0)
    return np.maximum(ductilities - values, 0.0) / ((ductilities - 1) * values)


def bar_strengths(lame: float, bonds: float, dim: int) -> Floats:
    """For each of ``_DUCTILITIES``, the largest stress of a uniform bar whose onset is one.

    The material has mu = 1, and bonds of all directions carry ``bonds`` times their own.
    """
    steps = (np.arange(24) + 0.5) / 24
    along = np.cos(np.pi / 2 * steps) ** 2 if dim == 2 else steps**2
    across = (1 - along) / (dim - 1)
    strains, ductilities = np.geomspace(1.0, 30.0, 60)[:, None], _DUCTILITIES[:, None, None]
    factors, lateral = (
        _secants(strains, ductilities),
        np.zeros((len(_DUCTILITIES), len(strains), 1)),
    )
    shear, volume = 2 * (1 - bonds) * factors, (lame - bonds) * factors
    for _ in range(12):  # The secant matrix gives the lateral strain that leaves no lateral stress.
        stretches = along * strains + (1 - along) * lateral
        weights = bonds * dim * (dim + 2) * _secants(stretches, ductilities) / len(steps)
        axial, mixed, sideways = (
            np.sum(weights * a * b, axis=2, keepdims=True)
            for a, b in ((along, along), (along, across), (across, 1 - along))
        )
        lateral = -(mixed + volume) * strains / (sideways + shear + (dim - 1) * volume + 1e-12)
    stresses = (axial + shear + volume) * strains + (dim - 1) * (mixed + volume) * lateral
    return stresses.max(axis=(1, 2))


def _refuse_poisson_ratios(space: Space, ratios: Floats, kinds: np.ndarray, breaks: Bools) -> None:
    low, high = calibration.LAME_RATIOS[space.dim]
    is_wrong = (ratios < low - 1e-9) | (ratios > high + 1e-9)
    with shared_errors(space.comm):
        if len(wrong := np.flatnonzero(is_wrong[kinds] & breaks)):
            found, least, most = (r / (2 + 2 * r) for r in (ratios[kinds[wrong[0]]], low, high))
            raise ValueError(
                f"The material at {describe_cell(space, wrong[0])} has a Poisson ratio of "
                f"{found:.3g} in {'plane strain' if space.dim == 2 else '3D'}. A crack has the "
                f"right toughness only from {least:.3g} to {most:.3g}. Use such a ratio, or make "
                "that material unbreakable."
            )


class Softening(NamedTuple):
    """Values by owned cell.

    Attributes:
        thicknesses: That of the layer of remainders that a crack breaks.
        moduli: The stress of a unit strain along one axis, as a mean over all directions.
        onsets: The strain at which damage starts. Without a strength it is an estimate.
        needed_spacings: The spacing that the strength needs where the cell is far too coarse for
            it, and zero elsewhere. None if there is no strength.
    """

    thicknesses: Floats
    moduli: Floats
    onsets: Floats
    needed_spacings: Floats | None


def too_coarse(place: str, spacing: float) -> ValueError:
    """The error for a strength that a mesh cannot give."""
    return ValueError(
        f"The mesh is too coarse for this strength and fracture energy{place}. It needs a "
        "mesh size "
        f"of about {spacing:.2g} or less where it may crack, and a horizon of three times that. "
        "Refine it, lower the strength, or mark what must not break as unbreakable."
    )


def estimate_softening(
    space: Space,
    stiffnesses: Stiffnesses,
    horizons: Floats,
    energies: Floats,
    strengths: Floats | None,
    breaks: Bools,
) -> Softening:
    """From the horizon, G_c and the strength of each owned cell, and whether it ``breaks``."""
    (matrices, kinds), dim = stiffnesses, space.dim
    (lame, mu), bonds = (
        lame_parameters(matrices, dim),
        calibration.BOND_SHARE[dim] * _bond_moduli(matrices, dim),
    )
    _refuse_poisson_ratios(space, lame / mu, kinds, breaks)
    layers = np.interp(
        lame / mu, (1.0, calibration.LAME_RATIOS[dim][1]), (1.0, calibration.LAYERS[dim])
    )
    thicknesses = layers[kinds] * (dim + 1) / space.slopes.sum(axis=0, dtype=float)
    moduli = (lame + 2 * mu)[kinds]
    lengths = MEAN_COSINE[dim] * calibration.BOND_LENGTH[dim] * horizons
    cut = bonds[kinds] * (dim * (dim + 2) * lengths - 3 * thicknesses) + thicknesses * moduli
    critical = np.sqrt(2 * energies / cut)  # the stretch at which a brittle law would have G_c
    if strengths is None:
        return Softening(thicknesses, moduli, critical / np.sqrt(calibration.DUCTILITY), None)

    onsets, ratios = np.empty((2, len(kinds)))
    ratio_keys = np.round(np.log(2 + lame / mu), 2) + 1j * np.round(bonds / mu, 2)
    shapes, shape_of = np.unique(ratio_keys, return_inverse=True)
    for k, shape in enumerate(shapes):
        cells = np.flatnonzero(shape_of[kinds] == k)
        table = bar_strengths(np.exp(shape.real) - 2, shape.imag, dim)
        relative = strengths[cells] / mu[kinds[cells]]
        brittleness, least = np.sqrt(_DUCTILITIES) / table, calibration.LEAST_DUCTILITY
        onsets[cells] = relative / np.interp(critical[cells] / relative, brittleness, table)
        ratios[cells] = (
            critical[cells] / relative / np.interp(least, _DUCTILITIES, brittleness)
        ) ** 2
    needed = ratios * horizons / calibration.HORIZON
    fine, count = reduce_array(space.comm, [(breaks & (ratios >= 1)).sum(), breaks.sum()], MPI.SUM)
    if fine < _FEWEST * count:
        raise too_coarse("", reduce_number(space.comm, needed[breaks].min(initial=np.inf), MPI.MIN))
    is_coarse = critical**2 < calibration.LEAST_LOCAL_DUCTILITY * onsets**2
    return Softening(thicknesses, moduli, onsets, needed * (is_coarse & breaks))
