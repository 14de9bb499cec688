"""A piece of two cells that touch: rays from each point of its chain to each point of its base.

At the share t of the way, x - y is t times a vector that does not vanish, and the volume element is
``t**(n - 1) (1 - t)**m``, for a chain of dimension m and a base of dimension n - 1. A ray's nodes
lie at fixed shares of its length within the horizon, and their weights hold the kernel. So neither
its singularity nor the horizon costs any accuracy along the ray.

On cells that are not affine a ray is bent. For a kernel that is nearly a power, the nodes then lie
at fixed shares of t, and the kernel's ratio to that on a straight ray joins the integrand. For
other kernels they stay at fixed shares of the length, which fails if a ray nearly turns back.
"""

import math

from ....arrays import Floats
from ....geometry.loops.cell_maps import (
    NORMAL,
    PHI,
    WEIGHT,
    WIDTH,
    XI,
    Triple,
    X,
    dot3,
    evaluate,
    load3,
    minus3,
    place_rule,
    position,
    spread3,
    store3,
)
from ....geometry.loops.elements import SIMPLEX
from ....simd.jit import inline, inner
from ....simd.packs import (
    LANES,
    Pack,
    at_least,
    at_most,
    below,
    if_below,
    lane,
    load,
    root,
    splat,
    store,
)
from .integrals import (
    BENDING,
    DIFFERENCE,
    EVALUATIONS,
    FLUX,
    UNUSED,
    CellWorkspace,
    Job,
    add_products,
    along,
    on_facet,
    own_terms,
    sample,
)
from .pieces import LEVEL, SLIT
from .tables import LOGARITHM, PLAIN, Tables, amplify, look_up, relative_power, small_exponential

_BATCH = 128  # points that are gathered before their products are summed


@inline
def _between(start: Triple, end: Triple, t: Pack) -> Triple:
    step = minus3(end, start)
    return start[0] + t * step[0], start[1] + t * step[1], start[2] + t * step[2]


@inline
def _offset(maps: tuple[Floats, Floats], xi: Triple, eta: Triple, is_flat: bool) -> Triple:
    return minus3(position(maps[0], xi, is_flat), position(maps[1], eta, is_flat))


@inline
def _mix(a: Triple, p: Pack, b: Triple, q: Pack, c: Triple, r: Pack) -> Triple:
    return (
        a[0] * p + b[0] * q + c[0] * r,
        a[1] * p + b[1] * q + c[1] * r,
        a[2] * p + b[2] * q + c[2] * r,
    )


@inline
def _on_ray(thirds: tuple[Triple, Triple, Triple], t: Pack) -> Triple:
    """x - y on a bent ray: a cubic in t that vanishes at zero, given at the thirds of the way."""
    s = t * 3.0
    a, b, c = s - 1.0, s - 2.0, s - 3.0
    return _mix(
        thirds[0], s * b * c * 0.5, thirds[1], s * a * c * -0.5, thirds[2], s * a * b * (1 / 6)
    )


@inline
def _invert(thirds: tuple[Triple, Triple, Triple], r: Pack, t: Pack) -> tuple[Pack, Pack]:
    """Where a bent ray has the length r, and the slope of t there, by Newton's method."""
    slope = t
    for _ in range(4):
        s, z = t * 3.0, _on_ray(thirds, t)
        a, b, c = s - 1.0, s - 2.0, s - 3.0
        p, q, u = (
            (b * c + s * (b + c)) * 1.5,
            (a * c + s * (a + c)) * -1.5,
            (a * b + s * (a + b)) * 0.5,
        )
        length = root(dot3(z, z))
        slope = length / dot3(z, _mix(thirds[0], p, thirds[1], q, thirds[2], u))
        t = at_most(0.0 - at_most((length - r) * slope - t, -1e-9), 1.0)
    return t, slope


@inner
def _exit(thirds: tuple[Triple, Triple, Triple], length: Pack) -> Pack:
    """The t at which bent rays of this length leave the horizon, or one if they end within it."""
    t = splat(1.0)
    if not below(t, length):
        return t
    for _ in range(8):  # Newton's method needs a good start where a ray slows down.
        z = _on_ray(thirds, t)
        t = at_most(t / root(dot3(z, z)), 1.0)
    return if_below(1.0, length, _invert(thirds, splat(1.0), t)[0], 1.0)


@inner
def _kernel_ratio(
    tables: Tables, squared: Pack, straight: Pack, power: float, scratch: Floats
) -> Pack:
    """The kernel at a squared distance on a bent ray, over that at the straight ray's node."""
    # Below the tables' start the kernel is a power, whose ratio a common factor leaves alone.
    lift = at_least(tables.floors[PLAIN] / at_most(squared, straight), 1.0)
    squared, straight = at_most(squared * lift, 1.0), straight * lift
    if power != 0.0:
        logarithm = look_up(tables, LOGARITHM, squared, scratch)
        logarithm = logarithm - look_up(tables, LOGARITHM, straight, scratch)
        return amplify(small_exponential(logarithm * (power / 2)))
    value = look_up(tables, PLAIN, squared, scratch)
    return value / look_up(tables, PLAIN, straight, scratch)


@inline
def _bending(end: Triple, third: Triple) -> float:
    """By what factor the squared speed of four rays changes along them, at worst."""
    ratios, worst = dot3(third, third) * 9.0 / dot3(end, end), 1.0
    for k in range(LANES):
        worst = max(worst, lane(ratios, k), 1 / lane(ratios, k))
    return worst


@inner
def _sum_batch(job: Job, work: CellWorkspace, cells: tuple[int, int], count: int) -> None:
    (first, second), line, functions = work.sides, work.values, work.cross.shape[1]
    evaluate(job.first, cells[0], first, count)
    evaluate(job.second, cells[1], second, count)
    phi, psi = first[PHI:], second[PHI:]
    for channel in range(len(job.channels)):
        for k in range(0, count, LANES):
            x, y = load3(first, X + k), load3(second, X + k)
            z, weight = minus3(y, x), load(first, WEIGHT + k) * load(second, WEIGHT + k)
            if on_facet(job):
                weight = weight * dot3(z, load3(second, NORMAL + k))
            if job.channels[channel, 0] >= 0:
                weight = weight * along(job, channel, z, dot3(z, z))
            if work.sampling[0] != UNUSED:
                weight = weight * sample(work, x, y)
            store(line, k, weight)
        if job.integrand != FLUX:
            add_products(phi, line, psi, count, False, work.cross[channel], functions)
        if own_terms(job) > 0:
            add_products(phi, line, phi, count, True, work.own[0, channel], functions)
        if job.integrand == DIFFERENCE:
            add_products(psi, line, psi, count, True, work.own[1, channel], functions)
    work.counts[EVALUATIONS] += count


@inline
def _power_weight(job: Job, chain: int, kind: int, node: int, power: float) -> float:
    """A node's weight for the kernel ``r**power``, on a ray of unit length."""
    count, measure = job.tables.rays[chain, kind, 1], job.tables.rays[chain, kind, 2]
    weight = 0.0 if measure + power > 0 else math.nan
    for k in range(count):
        weight += job.tables.lagrange[chain, kind, node, k] / (measure + k + power)
    return weight


@inner
def add_cone(
    job: Job,
    work: CellWorkspace,
    cells: tuple[int, int],
    top: int,
    degree: int,
    power: float,
    distance: float,
) -> None:
    """Add the top piece. If ``power`` is not zero, the kernel is ``r**power``."""
    pieces, tables, rules, shape = work.pieces, job.tables, job.rules, job.first.shape
    state, points, (first, second) = pieces.state[top], pieces.points[top], work.sides
    chain, kind = state[LEVEL] - 1, int(job.continuous and state[SLIT] == 0)
    n, bent = state[0] + state[1] + 1, job.first.bent[cells[0]] or job.second.bent[cells[1]]
    # The part with more dimensions fills the lanes.
    wide = int(state[1] > state[0])
    outer = place_rule(rules, shape, state[1 - wide], degree, points[1 - wide], work.bases[0])
    lanes = place_rule(rules, shape, state[wide], degree, points[wide], work.bases[1])
    chain_degree = job.chain_degree[chain] + 2 * (1 - kind) * job.continuous
    maps = job.first.maps[cells[0]], job.second.maps[cells[1]]
    distance, is_flat = min(distance, 1.0), job.first.dim < 3 and not bent
    centre, scale = 2 * math.log(distance), pieces.weights[top] * distance**power * n
    for k in range(1, chain + 1):  # One over the beta function of n and chain + 1.
        scale *= (n + k) / k
    for node in range(tables.rays[chain, kind, 1] if power != 0.0 else 0):
        work.bases[2][WEIGHT + node] = _power_weight(job, chain, kind, node, power)
    count = 0
    for index in range(rules.counts[SIMPLEX, chain, chain_degree]):
        at = rules.starts[SIMPLEX, chain, chain_degree] + index
        for side in range(2):
            for axis in range(3):
                value = origin = points[2 + side, 0, axis]
                for k in range(chain):
                    value += rules.points[k, at] * (points[2 + side, k + 1, axis] - origin)
                work.bases[2][XI + axis * WIDTH + side] = value
        start, other_start = spread3(work.bases[2], XI + 0), spread3(work.bases[2], XI + 1)
        for a in range(outer):
            for b in range(0, lanes, LANES):
                end, other_end = load3(work.bases[1], XI + b), spread3(work.bases[0], XI + a)
                if wide == 1:
                    end, other_end = other_end, end
                z = near = nearer = _offset(maps, end, other_end, is_flat)
                if bent:
                    t = splat(2 / 3)
                    x, y = _between(start, end, t), _between(other_start, other_end, t)
                    near = _offset(maps, x, y, is_flat)
                    t = splat(1 / 3)
                    x, y = _between(start, end, t), _between(other_start, other_end, t)
                    nearer = _offset(maps, x, y, is_flat)
                length = root(dot3(z, z))
                reach = at_most(length, 1.0)
                last = reach / length
                if bent and tables.is_tame:
                    last = _exit((nearer, near, z), length)
                elif bent:
                    work.counts[BENDING] = max(work.counts[BENDING], _bending(z, nearer))
                base = load(work.bases[1], WEIGHT + b) * (
                    scale * work.bases[0][WEIGHT + a] * rules.points[3, at]
                )
                if power != 0.0:
                    base = base * relative_power(
                        tables, reach * reach, centre, power / 2, work.scratch
                    )
                for node in range(tables.rays[chain, kind, 1]):
                    r, slope = reach * tables.nodes[chain, kind, node], 1.0 / length
                    t = r * slope
                    if bent and not tables.is_tame:
                        t, slope = _invert((nearer, near, z), r, t)
                    weight = base * slope * reach
                    if bent and tables.is_tame:
                        t = last * tables.nodes[chain, kind, node]
                        there = _on_ray((nearer, near, z), t)
                        ratio = _kernel_ratio(
                            tables, dot3(there, there), r * r, power, work.scratch
                        )
                        weight = base * last * ratio
                    if power != 0.0:
                        weight = weight * work.bases[2][WEIGHT + node]
                    else:
                        table = tables.rays[chain, kind, 0] + node
                        weight = weight * look_up(tables, table, reach * reach, work.scratch)
                    for _ in range(n - 1):
                        weight = weight * t
                    for _ in range(chain):
                        weight = weight * (1.0 - t)
                    store3(first, XI + count, _between(start, end, t))
                    store3(second, XI + count, _between(other_start, other_end, t))
                    store(first, WEIGHT + count, weight)
                    store(second, WEIGHT + count, splat(1.0))
                    count += LANES
                if count >= _BATCH:
                    _sum_batch(job, work, cells, count)
                    count = 0
    if count > 0:
        _sum_batch(job, work, cells, count)
