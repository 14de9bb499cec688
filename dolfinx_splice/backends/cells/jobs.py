"""What the pair loop needs to know of a kernel and an element, whatever the cells."""

import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ...geometry.loops.elements import MAX_DEGREE
from ...kernels.radial import RadialFunction
from . import calibration
from .interactions import Spread
from .loops.degree_table import NEVER, DegreeTable, create_degree_table, with_kink
from .loops.integrals import DIFFERENCE, FLUX, LAYER, PRODUCT
from .loops.smoothing import find_jumps
from .loops.tables import Ray, Tables, create_tables

_MOST_JUMPS = 100  # Each costs a pass over all tables.


class Case(NamedTuple):
    """The same on all ranks. Lengths are in units.

    Attributes:
        degree: The sum of the two elements' degrees, and of what is allowed for a sampled kernel.
        sizes: The least height and the largest diameter of a cell.
        depth: The distance up to which every row is sure to have partners.
        varies: Whether pairs have different weights.
        powers: Whether each pair multiplies the kernel by a power of r of its own.
        spread: How much those weights and powers differ.
        constants: For evenly spaced orders within that, the kernel's constant over the largest.
        bonds: Whether the integrand also depends on the pair's direction.
        allowance: What the basis functions add to the degree on a cell whose map is not affine.
        distortion: The most that a cell's Jacobian varies by.
        inner_rows: Whether only entries count whose row or column vanishes on the boundary.
        highest: The higher of the two elements' degrees.
    """

    dim: int
    is_box: bool
    is_bent: bool
    continuous: bool
    degree: int
    sizes: tuple[float, float]
    depth: float
    tol: float
    varies: bool
    powers: bool
    spread: Spread = Spread()
    constants: tuple[float, ...] = (0.0,)
    bonds: bool = False
    allowance: int = 0
    highest: int = 1
    inner_rows: bool = False
    distortion: float = 1.0


@cache
def indicator() -> RadialFunction:
    """One within the horizon."""
    return RadialFunction.sample(np.ones_like)


@lru_cache(maxsize=8)
def singularity(alpha: float) -> RadialFunction:
    """``r**-alpha`` within the horizon."""
    return indicator().times(power=-alpha)


@lru_cache(maxsize=8)
def flux_function(gamma: RadialFunction, tail: float, dim: int) -> RadialFunction:
    """The f for which f(|z|) z has the divergence -gamma, and the outward flux ``tail`` at one."""
    beyond = gamma.times(power=dim - 1).integral_outwards()
    inside = (gamma.breaks[:-1] < 1)[:, None]
    return RadialFunction(gamma.breaks, beyond.values + tail * inside).times(power=-dim)


def _density(gamma: RadialFunction, case: Case, integrand: int) -> float:
    """A low estimate of a row's norm, over its weight and the area of the unit sphere."""
    power = 0 if integrand == PRODUCT else 1 + case.continuous
    r, kernels = gamma.r, [np.abs(gamma.values)]
    if case.powers:
        orders = np.linspace(*case.spread.orders, len(case.constants))
        orders = np.minimum(orders, 0.49 * power)  # A lower order has the smaller norm.
        pairs = zip(case.constants, orders, strict=True)
        kernels = [calibration.SINGULAR_NORM * c * r ** -(case.dim + 2 * s) for c, s in pairs]
    share = np.minimum(2 * r / case.sizes[1], 1) ** power * np.where(
        r < case.depth, 1.0, calibration.UNSURE_PARTNERS
    )
    norm = min(RadialFunction(gamma.breaks, f * share).moment(case.dim - 1) for f in kernels)
    return norm / 2 * (calibration.VARYING_NORM[case.spread.is_mild] if case.varies else 1.0)


def bend(case: Case) -> int:
    """The degree that a map adds if it is not affine."""
    return (case.dim - 1 + max(round(-math.log10(case.tol)) - 3, 0) + case.allowance) * case.is_bent


def _zeros(case: Case, integrand: int) -> tuple[int, int]:
    """The order to which the integrand vanishes where two parts touch: across a slit, and else.

    A difference of continuous functions vanishes there. On a boundary facet, only the row's
    function does.
    """
    if not case.continuous or integrand == PRODUCT:
        return 0, 0
    return int(case.inner_rows), 2 if integrand == DIFFERENCE else 1


def is_singular_and_bent(f: RadialFunction, case: Case) -> bool:
    """The rules on cones are made for straight rays, and a singularity feels their bending most."""
    return case.is_bent and (f.exponent_at_zero() < -0.5 or case.powers)


def chain_degrees(f: RadialFunction, case: Case, integrand: int) -> list[int]:
    """By the dimension of the chain, the degree of the integrand along it."""
    saved = _zeros(case, integrand)[1]
    if not case.is_box:
        return [case.degree - saved] * 4
    margin = round(
        calibration.BENT_CHAIN_DEGREES[case.dim] * -math.log10(case.tol)
    ) * is_singular_and_bent(f, case)
    own = (max(case.degree * m - saved * (m == case.dim), 0) for m in range(4))
    return [min(degree + bend(case) + margin, MAX_DEGREE[2]) for degree in own]


def _at_jumps(case: Case, integrand: int) -> float:
    """Basis functions that vary within a cell see more of how a jump is smoothed."""
    if case.highest < 2 or case.dim == 1:
        return 1.0
    cell = "box" if case.is_box else "triangle" if case.dim == 2 else "tetrahedron"
    return calibration.HIGHER_DEGREE_ERROR[cell][integrand == PRODUCT][case.highest - 2]


def _largest_jumps(f: RadialFunction) -> Floats:
    """Those that are smoothed. Any others count as roughness, for which pieces are halved."""
    jumps = find_jumps(f)
    sizes = np.abs(jumps[:-1, 1]) + np.abs(jumps[:-1, 2]) / _MOST_JUMPS
    return jumps[np.append(np.sort(np.argsort(-sizes)[:_MOST_JUMPS]), -1)]


@lru_cache(maxsize=16)
def prepare(
    f: RadialFunction, gamma: RadialFunction, case: Case, integrand: int
) -> tuple[Tables, DegreeTable]:
    """The tables of f, and what it asks of the rules. The rows' norms follow from gamma."""
    dim, on_facet, jumps = case.dim, int(integrand in (FLUX, LAYER)), _largest_jumps(f)
    inside = f.breaks[:-1] < 1
    exponent = np.nan_to_num(f.exponent_at_zero(), posinf=0.0)
    flat = f.times(power=-exponent).values[inside]
    is_power = bool(np.ptp(flat) < 1e-9 * np.abs(flat).max()) and not case.powers
    along = case.degree * (dim if case.is_box else 1) + bend(case) + 3 * case.is_bent
    if is_singular_and_bent(f, case):
        along += calibration.BENT_RAY_DEGREES[dim]
    # A boundary facet's dimension is one less, and (y - x) . n adds a power.
    rays = [
        [Ray(2 * dim - m + less, along + m - less) for less in _zeros(case, integrand)]
        for m in range(dim + 1 - on_facet)
    ]
    tables = create_tables(f, jumps, rays, is_power, case.sizes, calibration.FILTER_WIDTH[dim], dim)

    # A direction varies as fast as the first negative powers of r do.
    model = f.times(power=-case.bonds * max(calibration.BOND_POWER + exponent, 0.0))
    if case.powers:
        model = RadialFunction.sample(lambda r: r ** -(dim + 2 * case.spread.orders[1]))

    density, degrees = _density(gamma, case, integrand), (case.degree + on_facet, bend(case))
    tol = case.tol * (calibration.VARYING_SHARE[case.spread.is_mild] if case.varies else 1.0)
    tol *= calibration.BOND_SHARE if case.bonds else 1.0
    tol *= min(case.tol / calibration.BOUNDARY_TOL, 1.0) ** (calibration.BOUNDARY_POWER * on_facet)
    is_constant = is_power and bool(abs(exponent) < 1e-9)
    degree_table = create_degree_table(
        model,
        jumps,
        density,
        case.sizes,
        degrees,
        tol,
        dim,
        is_constant,
        case.continuous,
        case.is_box,
        _at_jumps(case, integrand),
    )
    if is_singular_and_bent(f, case):
        distortion = min(case.distortion, calibration.MOST_DISTORTION[dim]) - 1
        margin = int(calibration.BENT_BASE_DEGREES * distortion * -math.log10(case.tol))
        singular = np.where(
            degree_table.singular > degree_table.most, NEVER, degree_table.singular + margin
        )
        degree_table = degree_table._replace(singular=singular, most=degree_table.most + margin)
    if case.varies and not case.spread.is_mild:
        degree_table = degree_table._replace(
            widest=calibration.VARYING_WIDEST_PIECE * degree_table.widest
        )
    return tables, with_kink(degree_table) if case.bonds else degree_table
