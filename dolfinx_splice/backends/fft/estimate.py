"""The error that a grid of splines makes in a row, from the same projection along a line.

A wave of the kernel is lost as far as the splines miss it, and couples to its alias. Both reach a
row only as far as its basis function and its partner hold these waves.
"""

import math
from collections.abc import Iterator
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import scipy  # Its fft module loads on first use.
from scipy import special

from ...arrays import Floats
from ...kernels.families import sphere_area
from ...kernels.profiles import find_details
from ...kernels.radial import RadialFunction
from ...kernels.splitting import Splitting
from . import calibration
from .mesh_statistics import MeshStatistics
from .sampling import gram

_FINE, _STEPS, _EDGE = 8, 256, 140  # samples in a step, steps in a table, and where it fades out
_ZOOM = 4  # from one table to the next
_EDGES = np.arange(_FINE * _STEPS + 1) / _FINE
_X = _EDGES[1:] - 0.5 / _FINE
_TILE = _STEPS // 2  # steps in the middle of a table, which count around a profile's detail
_ANGLES = np.pi * np.arange(len(_X)) / _STEPS


class RowKind(NamedTuple):
    """What rows are meant.

    Attributes:
        continuous: Whether the test and the trial functions are.
        is_linear: Whether both are P0 or P1 on simplices.
        differences: How many differences of them the row's norm counts, none for a convolution.
        confined: Whether only points of the mesh interact.
        extent: The mesh's size along each axis, in units.
    """

    continuous: tuple[bool, bool]
    is_linear: bool
    differences: int
    confined: bool
    extent: Floats


@cache
def _fade(edge: float, width: float | None = None) -> Floats:
    return special.erfc(6 * (_X - edge) / (width or edge)) / 2


@cache
def _kept() -> Floats:
    """The share of each wave that the projection keeps."""
    return np.minimum(np.sinc(_ANGLES / (2 * np.pi)) ** 8 / gram(_ANGLES), 1.0)


def _spectrum(x: Floats, continuous: bool, jumps: bool, dim: int) -> Floats:
    """A basis function's, at x times its size: a Gaussian of its width, or its facets' tail."""
    squares = x * x / (1 if continuous else 3)
    power = (2 - jumps) + 0.5 * (dim > 1)
    return np.maximum(np.exp(-squares / 12), (1 + squares / 4) ** (-power / 2))


class Estimate:
    """The largest relative error of a row, for grids and near parts of any size."""

    def __init__(self, splitting: Splitting, row_kind: RowKind, statistics: MeshStatistics) -> None:
        self._splitting, self._row_kind, self._statistics = splitting, row_kind, statistics
        self._reach = min(1.0, float(np.linalg.norm(row_kind.extent)))
        spread = max(statistics.spacings.max() / statistics.spacings.min() / 1.5, 1.0)
        self._sizes = statistics.finest * np.geomspace(
            1, spread, 1 + min(round(np.log2(spread)), 5)
        )
        self._tables: dict[float, Floats] = {}
        self._outer: dict[float, Floats] = {}

    def _inside(self, r: Floats) -> Floats:
        """The measure of the sphere's part in the mesh, around a point at its centre."""
        extent = self._row_kind.extent
        share = np.prod(np.minimum(np.divide.outer(extent / 2, r), 1.0), axis=0)
        return sphere_area(len(extent)) * r ** (len(extent) - 1) * share * (r < self._reach * 1.2)

    @cached_property
    def _norms(self) -> Floats:
        gamma, row_kind = self._splitting.gamma, self._row_kind
        whole = sphere_area(len(row_kind.extent)) * gamma.r ** (len(row_kind.extent) - 1)
        density = np.abs(gamma.values) * (self._inside(gamma.r) if row_kind.confined else whole)
        moments = [
            RadialFunction(
                gamma.breaks, density * np.minimum(gamma.r / size, 1) ** row_kind.differences
            ).moment(0)
            for size in self._sizes
        ]
        tail = self._splitting.tail * (not row_kind.confined)
        return (np.array(moments) + tail) * (2 if row_kind.differences else 1)

    @cached_property
    def _factors(self) -> Floats:
        """By size, what turns the error along a line into that of a row, over its norm."""
        row_kind = self._row_kind
        kind = (
            calibration.CORNER_ERROR**row_kind.confined
            * calibration.BOND_ERROR**self._splitting.bonds
            * calibration.HIGHER_DEGREE_ERROR ** (not row_kind.is_linear)
        )
        return kind * (1 + calibration.FEW_CELLS * np.minimum(self._sizes, 0.5)) / self._norms

    def _loss(self, own: Floats, partner: Floats) -> Floats:
        """By pair of sizes in steps and by wave, the part that a row loses."""
        kept, mirrored, dim = _kept(), np.abs(2 * np.pi - _ANGLES), self._splitting.dim
        test, trial = self._row_kind.continuous
        is_cut = self._row_kind.confined and not self._splitting.neutral  # by the boundary
        (first, first_alias), (second, second_alias) = (
            [_spectrum(np.outer(size, k), continuous, jumps, dim) for k in (_ANGLES, mirrored)]
            for size, continuous, jumps in (
                (own, test, is_cut or not test),
                (partner, trial, not trial),
            )
        )
        crossed = np.sqrt(kept * (1 - kept)) * (first * second_alias + second * first_alias)
        if self._splitting.neutral:  # The splines hold gradients.
            crossed *= mirrored / np.maximum(_ANGLES, 0.05)
        return first * second * (1 - kept**2) + crossed

    def _error(self, r: Floats, values: Floats, counted: Floats, step: float) -> Floats:
        """By size, that of a table of the kernel at r, where it is ``counted``."""
        spectrum, sizes, dim = scipy.fft.dct(values), self._sizes / step, self._splitting.dim
        opposite, errors = np.maximum(sizes, self._statistics.opposite / step), np.zeros(len(sizes))
        for partners, where in (
            (sizes, calibration.INNER_ERROR[dim] * counted * (r < calibration.NEAR_HORIZON)),
            (opposite, calibration.HORIZON_ERROR[dim] * counted * (r >= calibration.NEAR_HORIZON)),
        ):
            if where.any():
                lost = np.abs(scipy.fft.idct(spectrum * self._loss(sizes, partners)))
                errors += lost @ (self._inside(r) * where) * step / _FINE
        return errors

    def _annulus(self, step: float, level: int, radius: float) -> Floats:
        """The error from one range of distances, on a grid and a mesh that are scaled up alike."""
        scale = step * _ZOOM**level
        if scale not in self._tables:
            self._tables[scale] = self._splitting.sample(scale * _EDGES)
        window = _fade(_EDGE) - (_fade(_EDGE / _ZOOM) if level else 0.0)
        values = window * self._splitting.soften(scale * _X, self._tables[scale], radius)
        return self._error(scale * _X, values, np.ones_like(_X), step)

    def _around_details(self, step: float) -> Iterator[Floats]:
        """Scaling up is right for a jump, but would blur a thin shell. So these get true tables."""
        details = find_details(self._splitting.gamma)
        details = details[(details > _TILE * step) & (details < 1.2 * self._reach)]
        window = _fade(_STEPS - 32, 48) - _fade(32, 48)
        middle = np.where(abs(_X - _TILE) < _TILE / 2, 1.0, 0.0)
        for start in _TILE * (np.unique(details // (_TILE * step)) - 0.5):
            values = window * self._splitting.sample(step * (start + _EDGES))
            yield self._error(step * (start + _X), values, middle, step)

    def __call__(self, step: float, radius: float) -> float:
        """The error with this step, and a near part of this radius."""
        if step not in self._outer:
            levels = math.ceil(math.log(2 * self._reach / (_EDGE * step), _ZOOM))
            annuli = (self._annulus(step, level + 1, 0.0) for level in range(levels))
            self._outer[step] = sum([*annuli, *self._around_details(step)], 0 * self._sizes)
        errors = self._annulus(step, 0, radius) + self._outer[step]
        return float((errors * self._factors).max())
