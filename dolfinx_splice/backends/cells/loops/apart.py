"""A piece whose parts are apart: one rule on each, with the second's points in the lanes."""

import math

from ....arrays import Floats
from ....geometry.loops.cell_maps import (
    NORMAL,
    PHI,
    WEIGHT,
    WIDTH,
    X,
    dot3,
    evaluate,
    load3,
    minus3,
    place_rule,
    position,
    spread3,
)
from ....simd.jit import inline, inner
from ....simd.lookup import piecewise_cubic, store_argument
from ....simd.packs import LANES, at_least, load, splat, spread, store, total
from .integrals import (
    DIFFERENCE,
    EVALUATIONS,
    FLUX,
    RECORD,
    UNUSED,
    CellWorkspace,
    Job,
    add_products,
    along,
    on_facet,
    own_terms,
    sample,
)
from .interpolant import multiply, on_part
from .tables import LOGARITHM, PLAIN, amplify, small_exponential

# Rows of ``CellWorkspace.values``: the kernel, the same in one channel, a weight, and the
# weighted functions.
_CHANNEL, _LINE, _LOADS = LANES * WIDTH, 2 * LANES * WIDTH, (2 * LANES + 1) * WIDTH


@inline
def _kernel_values(job: Job, work: CellWorkspace, table: int, count: int, b: int) -> None:
    """Fill ``work.values`` for all points of the first part, and one pack of the second."""
    tables, first, y = job.tables, work.sides[0], load3(work.sides[1], X + b)
    floor, shift, offset = tables.floors[table], tables.shifts[table], tables.offsets[table]
    for a in range(count):
        z = minus3(y, spread3(first, X + a))
        store_argument(work.queued, 2 * LANES * a, at_least(dot3(z, z), floor), shift)
    for a in range(count):
        value = piecewise_cubic(tables.cubics, offset, work.queued, 2 * LANES * a)
        store(work.values, LANES * a, value)


@inline
def _power_values(
    job: Job, work: CellWorkspace, table: int, count: int, b: int, power: float, centre: float
) -> None:
    """The same for a power of r, times a table that is one within the horizon.

    Each step has a pass of its own, which keeps the chains of dependent instructions short.
    """
    _kernel_values(job, work, LOGARITHM, count, b)
    powers = 0 if table == PLAIN else _CHANNEL
    for a in range(0, LANES * count, LANES):
        store(work.values, a, small_exponential((load(work.values, a) - centre) * (power / 2)))
    for a in range(0, LANES * count, LANES):
        store(work.values, powers + a, amplify(load(work.values, a)))
    if table != PLAIN:
        _kernel_values(job, work, table, count, b)
        for a in range(0, LANES * count, LANES):
            store(work.values, a, load(work.values, a) * load(work.values, powers + a))


@inline
def _apply_factors(job: Job, work: CellWorkspace, count: int, b: int) -> None:
    """Multiply the kernel's values by whatever else depends on both points."""
    first, second = work.sides
    y, normal = load3(second, X + b), load3(second, NORMAL + b)
    for a in range(count):
        value = load(work.values, LANES * a)
        if on_facet(job):
            value = value * dot3(minus3(y, spread3(first, X + a)), normal)
        if work.sampling[0] != UNUSED:
            value = value * sample(work, spread3(first, X + a), y)
        store(work.values, LANES * a, value)


@inner
def _sample_nodes(job: Job, work: CellWorkspace, cells: tuple[int, int], parts: Floats) -> None:
    """Fill the interpolant's values."""
    nodes, size = work.interpolant.nodes, len(work.interpolant.functions)
    width = nodes.shape[1]
    for b in range(0, size, LANES):
        s, t, u = load(nodes, b), load(nodes, width + b), load(nodes, 2 * width + b)
        y = position(job.second.maps[cells[1]], on_part(parts[1], s, t, u), False)
        for a in range(size):
            s, t, u = spread(nodes, a), spread(nodes, width + a), spread(nodes, 2 * width + a)
            x = position(job.first.maps[cells[0]], on_part(parts[0], s, t, u), False)
            store(work.interpolant.values, a * width + b, sample(work, x, y))


@inline
def _sum_over_first(
    work: CellWorkspace, channel: int, start: int, count: int, b: int, functions: int
) -> None:
    """Sum the values against each function of the first cell, and against the second's weights."""
    values, sums, weights = work.values, work.sums[channel], load(work.sides[1], WEIGHT + b)
    for i in range(0, functions, LANES):
        s0 = s1 = s2 = s3 = splat(0.0)
        loads = _LOADS + i * WIDTH
        for a in range(count):
            value = load(values, start + LANES * a)
            s0 = s0 + value * spread(values, loads + a)
            s1 = s1 + value * spread(values, loads + WIDTH + a)
            s2 = s2 + value * spread(values, loads + 2 * WIDTH + a)
            s3 = s3 + value * spread(values, loads + 3 * WIDTH + a)
            if i == 0:
                before = load(sums, LANES * a) if b > 0 else splat(0.0)
                store(sums, LANES * a, before + value * weights)
        row = (LANES + i) * WIDTH + b
        store(sums, row, s0)
        store(sums, row + WIDTH, s1)
        store(sums, row + 2 * WIDTH, s2)
        store(sums, row + 3 * WIDTH, s3)


@inline
def _finish(job: Job, work: CellWorkspace, channel: int, counts: tuple[int, int]) -> None:
    first, second = work.sides
    sums, line, functions = work.sums[channel], work.values[_LINE:], work.cross.shape[1]
    by_function, phi, psi = sums[LANES * WIDTH :], first[PHI:], second[PHI:]
    if job.integrand != FLUX:
        add_products(
            by_function, second[WEIGHT:], psi, counts[1], False, work.cross[channel], functions
        )
    if own_terms(job) > 0:
        store(line, (counts[0] - 1) // LANES * LANES, splat(0.0))
        for a in range(counts[0]):
            line[a] = first[WEIGHT + a] * total(load(sums, LANES * a))
        add_products(phi, line, phi, counts[0], True, work.own[0, channel], functions)
    if job.integrand == DIFFERENCE:
        for b in range(0, counts[1], LANES):
            whole = load(by_function, b)  # The functions sum to one.
            for i in range(1, functions):
                whole = whole + load(by_function, i * WIDTH + b)
            store(line, b, whole * load(second, WEIGHT + b))
        add_products(psi, line, psi, counts[1], True, work.own[1, channel], functions)


@inline
def add_apart(
    job: Job,
    work: CellWorkspace,
    cells: tuple[int, int],
    top: int,
    degrees: tuple[int, int],
    table: int,
    power: float,
    distance: float,
) -> None:
    """Add the top piece. The kernel is a table times ``r**power``, and r is about ``distance``."""
    (first, second), pieces, shape = work.sides, work.pieces, job.first.shape
    dims, parts = pieces.state[top], pieces.points[top]
    count = place_rule(job.rules, shape, dims[0], degrees[0], parts[0], first)
    others = place_rule(job.rules, shape, dims[1], degrees[1], parts[1], second)
    size, starts = len(work.interpolant.functions), job.rules.starts[shape, dims[0]]
    interpolates = 0 < 2 * size * size < count * others
    if interpolates:
        _sample_nodes(job, work, cells, parts)
        if work.sampling[0] == RECORD:
            work.counts[EVALUATIONS] += size * size
            return
    evaluate(job.first, cells[0], first, count)
    evaluate(job.second, cells[1], second, others)
    centre = 2 * math.log(distance) if power != 0.0 else 0.0
    scale, functions = (
        pieces.weights[top] * (distance**power if power != 0.0 else 1.0),
        work.cross.shape[1],
    )
    for a in range(0, count, LANES):
        weight = load(first, WEIGHT + a) * scale
        store(first, WEIGHT + a, weight)
        for i in range(functions):
            store(work.values, _LOADS + i * WIDTH + a, weight * load(first, PHI + i * WIDTH + a))
    for b in range(0, others, LANES):
        if power != 0.0:
            _power_values(job, work, table, count, b, power, centre)
        else:
            _kernel_values(job, work, table, count, b)
        if interpolates:
            multiply(
                work.interpolant, starts[degrees[0]], count, starts[degrees[1]] + b, work.values
            )
        elif on_facet(job) or work.sampling[0] != UNUSED:
            _apply_factors(job, work, count, b)
        for channel in range(len(job.channels)):
            start = 0
            if job.channels[channel, 0] >= 0:
                start, y = _CHANNEL, load3(second, X + b)
                for a in range(count):
                    squared = load(work.queued, 2 * LANES * a)
                    factor = along(job, channel, minus3(y, spread3(first, X + a)), squared)
                    store(work.values, start + LANES * a, load(work.values, LANES * a) * factor)
            _sum_over_first(work, channel, start, count, b, functions)
    for channel in range(len(job.channels)):
        _finish(job, work, channel, (count, others))
    work.counts[EVALUATIONS] += count * others
