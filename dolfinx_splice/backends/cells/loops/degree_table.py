"""The error model of the rules for pieces of pairs of cells: what a kernel asks of them.

Where the kernel is smooth, the error follows its Chebyshev coefficients along a line through the
piece and along one across it. Where it jumps, the error is a power of the degree. A piece may err
by a share of ``tol`` relative to its own size, so that the bound holds with any weights.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy  # Its fft module loads on first use.

from ....arrays import Floats, Ints
from ....kernels.radial import RadialFunction
from .. import calibration
from .smoothing import find_jumps, find_peaks, inner_ramps

SAMPLES, _CLASS_BITS, LEAST_GAP = 48, 2, 2.0**-4
NEVER = 1000  # a degree that no piece gets
SHIFT = 52 - _CLASS_BITS
STRETCH = 1.0123456789  # keeps round sizes away from the edges of the classes


class DegreeTable(NamedTuple):
    """What a kernel and ``tol`` ask of the rules.

    Attributes:
        extra: By class of radius and of gap over radius, the degree that the kernel adds.
        singular: The same for a power of the distance, by the class of gap alone.
        through: By class of radius, the same at any gap. It is high unless the kernel is smooth at
            zero, and then touching pieces need no cones.
        first_radius: The number of the first class of radius.
        jumps: Rows ``(r, jump of f, of f', ...)``.
        allowed: The error that the function may have at each jump.
        bulk: For each jump, the function's mean size along a ray that ends a little beyond it.
        ring: The allowed error times the range of distance, where the row's whole norm makes room.
        most: The degree that the kernel may add before a piece is halved.
        polynomial: The degree of the integrand without the kernel, on affine cells.
        bend: What a map that is not affine adds to it.
        is_constant: Whether the kernel is constant within the horizon.
        flatness: What a zero at the horizon, if that is the only jump, adds to the error's power.
        factors: This dimension's ``FILTER_WIDTH``, ``JUMP_ERROR``, ``CONE_JUMP_ERROR`` and
            ``QUADRILATERAL_RELIEF``.
        pointlike: Its ``POINTLIKE``.
        widest: Its ``WIDEST_PIECE``.
    """

    extra: Ints
    singular: Ints
    through: Ints
    first_radius: int
    jumps: Floats
    allowed: Floats
    bulk: Floats
    ring: float
    tol: float
    most: int
    polynomial: int
    bend: int
    is_constant: bool
    flatness: float
    factors: tuple[float, float, float, float, float, float]
    pointlike: tuple[float, float, float]
    widest: float


def _classes(low: float, high: float) -> tuple[int, Floats]:
    first, last = np.array([low, high]).view(np.int64) >> SHIFT
    return int(first), (np.arange(first, last + 2) << SHIFT).view(float)


def _extra_degrees(
    f: RadialFunction,
    jumps: Floats,
    radius: Floats,
    gap: Floats,
    floor: Callable[[Floats], Floats],
    tol: float,
) -> Ints:
    """The least degree of polynomials that follow f but for its jumps, by radius and gap."""
    t = np.cos(np.pi * np.arange(2 * SAMPLES + 1) / (2 * SAMPLES))
    radius, gap = radius[..., None], np.minimum(gap, 1.0)[..., None]
    across = np.minimum(radius, np.sqrt(1 - gap**2))
    lines = [np.hypot(gap, across * t)]
    for start in (gap, gap + 2 * radius):
        end = np.minimum(start + 2 * radius, 1.0)
        start = np.maximum(end - 2 * radius, gap)
        lines.append(start + (end - start) * (t + 1) / 2)
    r = np.minimum(lines, 1 - 1e-15)
    if len(find_peaks(f, jumps)):  # They could lie between two samples.
        smooth = RadialFunction.sample(lambda r: f(r) - inner_ramps(jumps, r), f.breaks)
        values, rest = f.means(r[..., ::2]), smooth.means(r[..., ::2])
    else:
        values = f(r[..., 1::2])
        rest = values - inner_ramps(jumps, r[..., 1::2])
    missed = (np.abs(scipy.fft.dct(rest, axis=-1)) / SAMPLES).max(axis=0)
    allowed = tol * np.maximum(np.abs(values[1:]).mean(axis=(0, -1)), floor(gap + radius)[..., 0])
    tails = np.maximum.accumulate(missed[..., ::-1], axis=-1)[..., :-1]
    return (tails > np.maximum(allowed, 1e-14 * missed[..., 0])[..., None]).sum(axis=-1)


def _around_peaks(
    f: RadialFunction,
    jumps: Floats,
    radii: Floats,
    ratios: Floats,
    floor: Callable[[Floats], Floats],
    tol: float,
) -> Ints:
    """The same by class of radius and of gap over radius, for any peak that its pieces can meet."""
    extra = np.zeros((len(radii), len(ratios)), dtype=np.int64)
    quarters = (4 * find_peaks(f, jumps) / radii[:, None]).astype(np.int64)
    size, quarter = np.unique([np.indices(quarters.shape)[0].ravel(), quarters.ravel()], axis=1)
    if len(size):
        start = np.maximum(quarter / 4 - 0.25, calibration.GAP_MARGIN)
        found = _extra_degrees(f, jumps, radii[size], radii[size] * start, floor, tol)
        nearest, farthest = 0.8 * ratios, np.append(ratios[1:], np.inf) + 4
        is_met = ((quarter[:, None] + 1) / 4 > nearest) & (quarter[:, None] / 4 < farthest)
        np.maximum.at(extra, size, found[:, None] * is_met)
    return extra


def _fullness(f: RadialFunction, jumps: Floats) -> float:
    """Less than one for a thin shell, whose pieces are far smaller than its jumps."""
    means = np.abs(f(np.outer(np.linspace(0.75, 1.25, 2000), jumps[:-1, 0]))).mean(axis=0)
    return 1 / float(
        (np.abs(jumps[:-1, 1]) / (calibration.SHELL_CONTRAST * means + 1e-300)).max(initial=1.0)
    )


def create_degree_table(
    f: RadialFunction,
    jumps: Floats,
    density: float,
    sizes: tuple[float, float],
    degrees: tuple[int, int],
    tol: float,
    dim: int,
    is_constant: bool,
    continuous: bool,
    is_box: bool,
    at_jumps: float,
) -> DegreeTable:
    """The quadrature degrees that a radial function needs.

    Args:
        f: The function.
        jumps: Its jumps.
        density: The part of a row's norm that all pieces share, over the row's weight and the area
            of the unit sphere.
        sizes: The least height and the largest diameter of a cell.
        degrees: ``polynomial`` and ``bend``.
        tol: The rows' tolerance.
        dim: The cells' dimension.
        is_constant: Whether f is constant, and nothing else depends on the distance.
        continuous: Whether the basis functions are.
        is_box: Whether the cells are boxes.
        at_jumps: By how much the basis functions raise the error that a smoothed jump causes.
    """
    fullness = _fullness(f, jumps)
    tol *= calibration.SAFETY * fullness
    first, radii = _classes(min(sizes[0], 1.0) / 64, sizes[1] * 1.1)
    ratios = _classes(LEAST_GAP, max(4 / sizes[0], 64.0))[1][:-1]
    radius, ratio = np.meshgrid(
        radii[1:] / STRETCH, ratios / STRETCH + calibration.GAP_MARGIN, indexing="ij"
    )
    gap, in_reach = radius * ratio, radius * (ratio - calibration.GAP_MARGIN) < 1
    budget = tol / calibration.SMOOTH_ERROR[dim]
    extra = np.zeros(radius.shape, dtype=np.int64)
    gap = np.minimum(
        gap, np.maximum(1 - radius, 0.5 + radius * (ratio - calibration.GAP_MARGIN) / 2)
    )

    def floor(r: Floats) -> Floats:
        return density / 8 / r**dim

    extra[in_reach] = _extra_degrees(f, jumps, radius[in_reach], gap[in_reach], floor, budget)
    extra = np.maximum(extra, _around_peaks(f, jumps, radius[:, 0], ratios, floor, budget))
    small, steep = 1e-3 / (ratio[0] + 1), RadialFunction.sample(lambda r: r ** -(dim + 1.5))
    singular = _extra_degrees(
        steep,
        find_jumps(steep),
        small,
        small * ratio[0],
        np.zeros_like,
        budget / calibration.CONE_ERROR,
    )
    through = np.full(len(radius), 0 if is_constant else NEVER)
    at_zero, beside = f(np.array([1e-12, 1e-6]))
    if not is_constant and len(jumps) == 1 and math.isclose(at_zero, beside, rel_tol=1e-5):
        wide = np.minimum(2 * radius[:, 0], 1.0)
        seen = np.isclose(f(1e-3 * wide), at_zero, rtol=1e-3, atol=0)
        found = _extra_degrees(f, jumps, wide, 0 * wide, np.zeros_like, budget)
        found = np.maximum(found, extra.max(axis=1))
        through = np.where(seen & (found < SAMPLES // 2), found, NEVER)
    around = np.minimum(np.outer([0.9, 0.97, 1 - 1e-9, 1.001], jumps[:, 0]), 1 - 1e-9)
    allowed = tol * np.abs(f(around)).max(axis=0)
    allowed[:-1] /= 2  # An inner jump can be much smaller than the cells that it cuts.
    most = round(calibration.MOST_DEGREES_PER_DIGIT[dim] * max(-math.log10(tol), 3))
    ring, kink = (
        tol * density / len(jumps),
        calibration.CONE_JUMP_ERROR[dim] * (calibration.BOX_CONE_JUMP_ERROR if is_box else 1.0),
    )
    relief = calibration.QUADRILATERAL_RELIEF if is_box and dim == 2 and continuous else 1.0
    error, power, growth = calibration.JUMP_ERROR[dim][continuous]
    factors = calibration.FILTER_WIDTH[dim], at_jumps * error, power, growth, kink, relief
    terms = np.abs(jumps[0, 1:]) * 0.01 ** np.arange(jumps.shape[1] - 1)
    order = int(terms.argmax()) if len(jumps) == 1 else 0
    flatness = order * (1.0 if order > 2 else calibration.LOW_FLATNESS)
    return DegreeTable(
        extra,
        singular,
        through,
        first,
        jumps,
        allowed,
        f.typical_size(np.minimum(1.25 * jumps[:, 0], 1.0), dim + 1) / fullness,
        ring,
        tol,
        most,
        *degrees,
        is_constant,
        flatness,
        factors,
        calibration.POINTLIKE[dim][continuous],
        calibration.WIDEST_PIECE[dim],
    )


def with_kink(degree_table: DegreeTable) -> DegreeTable:
    """The degrees if another factor may have a kink at zero distance."""
    return degree_table._replace(
        is_constant=False, through=np.full_like(degree_table.through, NEVER)
    )
