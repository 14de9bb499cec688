"""Integrate pairs of cells, and add them to the rows."""

import math
from typing import NamedTuple

import numpy as np

from ....arrays import Floats, Ints
from ....geometry.loops.distance import corner, dot, minus, precedes
from ....geometry.loops.elements import MAX_DEGREE
from ....interrupts import in_background
from ....progress import Progress
from ....simd.jit import entry, inline
from ....simd.packs import LANES, float_bits, splat, store
from ...loops.pattern import Pattern
from .apart import add_apart
from .cones import add_cone
from .degrees import rough_degree, size_class, smooth_degree, unequal_degrees
from .integrals import (
    DIFFERENCE,
    EVALUATIONS,
    FLUX,
    JUMP,
    SHORTFALL,
    CellWorkspace,
    Job,
    on_facet,
    own_terms,
)
from .pieces import (
    DEPTH,
    LEVEL,
    MAX_DEPTH,
    ball,
    common_vertex,
    distance_range,
    find_hull,
    halve,
    put,
    split_into_cones,
)
from .tables import PLAIN, WIDTHS_PER_OCTAVE

_BATCH = 1e7  # values of the kernel in one call of the compiled loop
_MAX_HALVINGS = (0, 20_000, 2000, 2000)  # of one pair, by dimension
_MOST = (0, 99, 59, 15)  # the degree beyond which a piece with a jump is halved, by dimension


class Pairs(NamedTuple):
    """For each of some cells, its partners, as CSR offsets and indices.

    Attributes:
        weights: The factor of each pair.
        powers: The power of r that multiplies each pair's kernel, or nothing.
        total: The number of cells in all lists.
    """

    cells: Ints
    starts: Ints
    partners: Ints
    weights: Floats
    powers: Floats
    total: int

    def share_before(self, position: int) -> float:
        """The share of the ``total`` cells that is done when this many pairs are."""
        return float(self.cells[np.searchsorted(self.starts, position) - 1] + 1) / self.total


class Sums(NamedTuple):
    """Where the pairs are added.

    Attributes:
        values: The pattern's values, by channel.
        blocks: By channel and cell, the lower triangle of the entries among its own functions.
        line: The rows of one cell's functions, by unknown, channel and function.
        mirrored: Whether each pair is listed once, so that the transpose is still to be added.
    """

    pattern: Pattern
    values: Floats
    blocks: Floats
    line: Floats
    mirrored: bool


@inline
def _start(job: Job, work: CellWorkspace, cells: tuple[int, int]) -> None:
    pieces, is_boundary_facet = work.pieces, on_facet(job)
    for k in range(4):
        put(pieces.points[0, 0], k, corner(job.first.parts[0], k))
        put(
            pieces.points[0, 1],
            k,
            corner(job.second.parts[cells[1] if is_boundary_facet else 0], k),
        )
    for k in range(5):
        pieces.state[0, k] = 0
    pieces.state[0, 0], pieces.state[0, 1] = job.first.dim, job.first.dim - is_boundary_facet
    pieces.weights[0] = 1.0
    for k in range(0, work.cross.size, LANES):
        store(work.cross, k, splat(0.0))
    for k in range(0, work.own.size, LANES):
        store(work.own, k, splat(0.0))


@inline
def _integrate(job: Job, work: CellWorkspace, cells: tuple[int, int], power: float) -> bool:
    """Fill ``work.cross`` and ``work.own``. Returns whether the cells are in reach."""
    pieces, degree_table, dim = work.pieces, job.degree_table, job.first.dim
    bent = job.first.bent[cells[0]] or job.second.bent[cells[1]]
    polynomial = degree_table.polynomial + (degree_table.bend if bent else 0)
    _start(job, work, cells)
    top, halvings, reached = 0, 0, False
    while top >= 0:
        state, hulls = pieces.state[top], pieces.hulls
        counts = (
            find_hull(job.first, cells[0], pieces, top, 0),
            find_hull(job.second, cells[1], pieces, top, 1),
        )
        (a, a_radius), (b, b_radius) = ball(hulls[0], counts[0]), ball(hulls[1], counts[1])
        axis, radius, level = minus(a, b), max(a_radius, b_radius), state[LEVEL]
        distance = math.sqrt(dot(axis, axis))
        through = degree_table.through[size_class(degree_table, radius)]
        is_plain = (
            level == 0 and distance + a_radius + b_radius < 1.0 and through <= degree_table.most
        )
        if state[DEPTH] == 0 and distance <= 1.001 * (a_radius + b_radius) and not is_plain:
            common = common_vertex(hulls, counts, radius)
            if common[0] >= 0:
                top = split_into_cones(job.first, job.second, cells, pieces, top, common)
                continue
        near = far = 0.0
        if not is_plain or through > 0:
            near, far = distance_range(hulls, counts, axis, 5 if distance < 3 * radius else 1)
        if level == 0 and near >= 1 - 1e-12:
            top -= 1
            continue
        dims, size = state[0] + state[1], max(state[0], state[1])
        extra = smooth_degree(degree_table, radius, near, far, level) if size > 0 else 0
        extra = min(extra, through) if is_plain else extra
        rough = (
            rough_degree(degree_table, near, far, level, dims, state[DEPTH], dim)
            if size > 0
            else 0.0
        )
        lesser = rough
        if level == 0:
            ratio = radius / max(min(a_radius, b_radius), 1e-9 * radius + 1e-300)
            rough, lesser = unequal_degrees(degree_table, rough, ratio)
        degree = max(polynomial + extra, int(rough + polynomial / 2))
        if extra > degree_table.most or degree > max(_MOST[size], polynomial + degree_table.most):
            if state[DEPTH] < MAX_DEPTH and halvings < _MAX_HALVINGS[dim]:
                halve(pieces, top, int(b_radius > a_radius * (1 + 1e-6)), job.first.shape)
                top, halvings = top + 1, halvings + 1
                continue
            work.counts[SHORTFALL] = max(work.counts[SHORTFALL], pieces.weights[top])
        degree, reached = min(degree, MAX_DEGREE[max(size, 1)]), True
        if level > 0:
            add_cone(job, work, cells, top, degree, power, distance)
        else:
            table = PLAIN
            if rough > 0.0:
                width = (
                    degree_table.factors[0]
                    * (far - near)
                    / (degree - polynomial / 2 + 2)
                    / job.tables.narrowest
                )
                octaves = (float_bits(width) - float_bits(1.0)) * 2.0**-52 + 0.04
                table = job.tables.smooth + max(int(WIDTHS_PER_OCTAVE * octaves + 0.5), 0)
                table = min(table, len(job.tables.floors) - 1)
            lower = min(max(polynomial + extra, int(lesser + polynomial / 2)), degree)
            degrees = (degree, lower) if a_radius > b_radius else (lower, degree)
            add_apart(job, work, cells, top, degrees, table, power, distance)
        top -= 1
    return reached


@inline
def _collect(
    job: Job, work: CellWorkspace, sums: Sums, cell: int, other: int, weight: float, swapped: bool
) -> None:
    channels, rows, columns = work.cross.shape
    if job.integrand != FLUX:
        factor = -weight if DIFFERENCE <= job.integrand <= JUMP else weight
        for j in range(columns):
            line = sums.line[job.second.nodes[other, j]]
            for c in range(channels):
                for i in range(rows):
                    line[c, i] += factor * (work.cross[c, j, i] if swapped else work.cross[c, i, j])
    for side in range(own_terms(job)):
        target = other if side != swapped else cell
        for c in range(channels):
            for i in range(rows):
                for j in range(i + 1):
                    sums.blocks[c, target, i, j] += weight * work.own[side, c, i, j]


@inline
def _flush(job: Job, sums: Sums, cell: int, partners: Ints) -> None:
    """Move the line into the rows of the cell's functions."""
    pattern, line = sums.pattern, sums.line
    for i in range(line.shape[2]):
        row = pattern.row_of[job.first.nodes[cell, i]]
        for c in range(line.shape[1] if row >= 0 else 0):
            columns = pattern.columns[pattern.starts[row] : pattern.starts[row + 1]]
            values = sums.values[c, pattern.starts[row] : pattern.starts[row + 1]]
            for k in range(len(columns)):
                values[k] += line[np.uint32(columns[k]), c, i]
    for other in partners:
        for j in range(job.second.nodes.shape[1]):
            entries = line[job.second.nodes[other, j]]
            for c in range(line.shape[1]):
                for i in range(line.shape[2]):
                    entries[c, i] = 0.0


@entry
def add_some_pairs(
    job: Job, work: CellWorkspace, pairs: Pairs, sums: Sums, first: int, end: int, budget: float
) -> int:
    """Add the listed pairs from ``first`` up to ``end``, and return the position reached.

    It stops early once the pairs have taken ``budget`` values of the kernel.
    """
    limit = work.counts[EVALUATIONS] + budget
    for index in range(len(pairs.cells)):
        cell, start = pairs.cells[index], max(pairs.starts[index], first)
        for k in range(start, min(pairs.starts[index + 1], end)):
            other, weight = pairs.partners[k], pairs.weights[k]
            if sums.mirrored and other == cell:
                constant = job.integrand == DIFFERENCE and job.first.nodes.shape[1] == 1
                weight *= 0.0 if constant else 0.5
            # The result must not depend on which of the two cells lists the pair.
            swapped = sums.mirrored and not precedes(
                job.first.corners[cell], job.first.corners[other]
            )
            cells, power = (other, cell) if swapped else (cell, other), 0.0
            if len(pairs.powers) > 0:
                power = pairs.powers[k]
            if weight != 0.0 and _integrate(job, work, cells, power):
                _collect(job, work, sums, cell, other, weight, swapped)
            if work.counts[EVALUATIONS] >= limit:
                end = k + 1
                break
        stop = min(pairs.starts[index + 1], end)
        if job.integrand != FLUX and start < stop:
            _flush(job, sums, cell, pairs.partners[start:stop])
    return end


def add_pairs(job: Job, work: CellWorkspace, pairs: Pairs, sums: Sums, progress: Progress) -> None:
    """Add all listed pairs, in batches. After each, ``progress`` gets the share of the cells."""
    done, count = 0, len(pairs.partners)
    while done < count:
        done = in_background(add_some_pairs, job, work, pairs, sums, done, count, _BATCH)
        progress(pairs.share_before(done))
