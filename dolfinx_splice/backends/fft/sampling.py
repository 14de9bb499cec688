"""A radial function between cubic splines: its L2 projection in both variables, as a symbol."""

import math
from functools import partial

import numpy as np
import scipy  # Its fft, interpolate and ndimage modules load on first use.
from scipy import special
from scipy.sparse import csr_array

from ...arrays import Floats, Ints, runs
from ...kernels.radial import RadialFunction
from .fourier import Fourier

SPILL = 11  # steps, by which a stencil is wider than its kernel
_FINE = 8  # entries of a radial table in a step
_CENTRE = 5.0  # steps, beyond which the bumps vanish
_CHUNK = 1 << 15  # samples that are taken at once
_NODES, _WEIGHTS = special.roots_sh_legendre(3)
# The correlation of two cubic splines, at whole and half steps from zero on, times 7! 2**7.
_CORRELATION = np.array([309248, 259723, 152448, 60657, 15360, 2179, 128, 1]) / 645120


def gram(angles: Floats) -> Floats:
    """The symbol of the splines' mass matrix, for a unit step."""
    return np.polynomial.chebyshev.chebval(np.cos(angles), _CORRELATION[::2] * [1, 2, 2, 2])


def _window(r: Floats) -> Floats:
    return special.erfc((r - SPILL) / 2.3) / 2


def _bumps(r: Floats) -> Floats:
    return np.vander(r * r, 2) * np.exp(-2 * r * r)[:, None]


class Filtered:
    """A function of the distance in steps, less the waves that samples at half steps would alias.

    Args:
        f: The function, with ``step`` as the step.
        step: The step.
        rough: The number of steps beyond which f has no such waves.
        power: That of the distance in f's integral over space.
    """

    def __init__(self, f: RadialFunction, step: float, rough: float, power: int) -> None:
        self._f, self._step, self._end, self.reach = f, step, rough + SPILL, 1 / step + SPILL + 1
        count = scipy.fft.next_fast_len(math.ceil(_FINE * (self._end + SPILL)))
        breaks = f.breaks * _FINE / step
        edges = np.union1d(np.arange(count + 1), breaks[(breaks > 1e-3) & (breaks < count)])
        x = edges[:-1, None] + np.diff(edges)[:, None] * _NODES
        masses = f(x * step / _FINE) * np.diff(edges)[:, None] * _WEIGHTS
        left = edges[:-1].astype(np.int64)
        right_share = (masses * (x - left[:, None])).sum(axis=1)
        table = np.bincount(left, masses.sum(axis=1) - right_share, count + 1)
        table += np.bincount(left + 1, right_share)
        table[[0, -1]] *= 2
        # Undo the hats that took the means, and prepare for quintic splines.
        angles = np.pi * np.arange(count + 1) / count
        passed = special.erfc((_FINE * angles - 2 * np.pi) / 1.2) / 2
        self._table = scipy.fft.idct(
            scipy.fft.dct(table, 1) * passed / np.sinc(angles / (2 * np.pi)) ** 8, 1
        )
        self._lost = self._find_loss(power)

    def _find_loss(self, power: int) -> Floats:
        """The factors of the ``_bumps`` that restore the first two even moments.

        The filter acts along a line, and in a plane it moves some of a sharp centre's integral.
        Long waves would magnify that.
        """
        f, step, powers = self._f, self._step, power + np.array([0, 2])
        seen = RadialFunction(f.breaks / step, f.values * _window(f.r / step))
        r = (np.arange(2 * SPILL * _FINE)[:, None] + _NODES).ravel() / _FINE
        rules = r ** powers[:, None] * np.resize(_WEIGHTS / _FINE, len(r))
        lost = [seen.moment(n) for n in powers] - rules @ (self._filtered(r) * _window(r))
        return np.linalg.solve(rules @ _bumps(r), lost)

    def _filtered(self, r: Floats) -> Floats:
        values, near = np.zeros_like(r), r < self._end
        values[near] = scipy.ndimage.map_coordinates(
            self._table, [_FINE * r[near]], order=5, mode="mirror", prefilter=False
        )
        smooth = ~near & (r * self._step < 1)
        values[smooth] = self._f(r[smooth] * self._step)
        return values

    def __call__(self, r: Floats) -> Floats:
        values = self._filtered(r)
        values[r < _CENTRE] += _bumps(r[r < _CENTRE]) @ self._lost
        return values


def _correlation(offsets: Ints, shift: float, odd: bool) -> tuple[Floats, csr_array]:
    """Distances at half steps, and the rule on them for the correlation at each shifted offset."""
    taps = np.arange(-7, 8)
    positions = 2 * offsets[:, None] + taps + 2 * shift
    used, columns = np.unique(np.abs(positions), return_inverse=True)
    weights = _CORRELATION[np.abs(taps)] / 2 * np.sign(positions) ** odd
    rows = np.arange(len(offsets)).repeat(len(taps))
    return used / 2, csr_array((weights.ravel(), (rows, columns.ravel())))


def _stencil(f: Filtered, axes: tuple[int, ...], image: Floats, offsets: list[Ints]) -> Floats:
    rules = [_correlation(own, image[a], axes.count(a) == 1) for a, own in enumerate(offsets)]
    first, *others = (points for points, _ in rules)
    values = np.empty((len(first), *map(len, others)))
    for part in runs(len(first), _CHUNK // values[0].size + 1):
        z = np.ix_(first[part], *others)
        values[part] = f(np.sqrt(sum(x * x for x in z))) * math.prod(z[a] for a in axes)
    for _, rule in rules:  # Each pass moves its axis to the end.
        flat = rule @ values.reshape(len(values), -1)
        values = flat.T.reshape(*values.shape[1:], len(flat))
    return values


def _summed(f: Filtered, axes: tuple[int, ...], images: Floats, offsets: list[Ints]) -> Floats:
    if len(images) == 1:
        return _stencil(f, axes, images[0], offsets)
    values = np.zeros([len(own) for own in offsets])
    for image in images:
        near = [np.abs(own + shift) < f.reach for own, shift in zip(offsets, image, strict=True)]
        if all(map(np.any, near)):
            kept = [own[used] for own, used in zip(offsets, near, strict=True)]
            values[np.ix_(*near)] += _stencil(f, axes, image, kept)
    return values


def spline_symbol(fourier: Fourier, f: Filtered, axes: tuple[int, ...], images: Floats) -> Floats:
    """The symbol that acts on moments of the splines, for f(|z|) times these components of z.

    It is the sum over z shifted by each of ``images``, which are in steps.
    """
    symbol = fourier.symbol(partial(_summed, f, axes, images))
    for angles in fourier.angles():
        symbol /= gram(angles) ** 2
    return symbol
