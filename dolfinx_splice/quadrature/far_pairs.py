"""Tensor Gauss rules on lists of separated facet pairs, one pair to a lane."""

from .facets import GROUP
from .jit import Floats, Ints, inline, inner
from .simd import LANES, Pack, lane, load, load_transposed, splat, store
from .tables import Table, look_up


@inline
def _gather(frames: Floats, start: int, i: tuple[int, int, int, int], part: int) -> Pack:
    """Pack ``part`` of the frames of the facets ``start + i``, as four packs of components."""
    width = frames.shape[1]
    base = start * width + LANES * part
    return load_transposed(
        frames, base + i[0] * width, base + i[1] * width, base + i[2] * width, base + i[3] * width
    )


@inline
def _decode(pairs: Ints, k: int) -> tuple[tuple[int, int, int, int], tuple[int, int, int, int]]:
    a, b, c, d = int(pairs[k]), int(pairs[k + 1]), int(pairs[k + 2]), int(pairs[k + 3])
    return (
        (a % GROUP, b % GROUP, c % GROUP, d % GROUP),
        (a // GROUP, b // GROUP, c // GROUP, d // GROUP),
    )


@inline
def _scatter(pairs: Ints, k: int, values: Pack, means: Floats) -> None:
    for i in range(LANES):
        means[pairs[k + i]] = lane(values, i)


@inline
def _segment_loop(
    table: Table,
    frames: Floats,
    starts: tuple[int, int],
    pairs: Ints,
    rule: Floats,
    n: int,
    means: Floats,
) -> None:
    for k in range(0, len(pairs), LANES):
        e, f = _decode(pairs, k)
        ex, ey, ux, uy = _gather(frames, starts[0], e, 0)
        fx, fy, vx, vy = _gather(frames, starts[1], f, 0)
        cx, cy = ex - fx, ey - fy
        total = splat(0.0)
        for i in range(n):
            x, y = cx + ux * rule[0, i], cy + uy * rule[0, i]
            row = splat(0.0)
            for j in range(n):
                dx, dy = x - vx * rule[0, j], y - vy * rule[0, j]
                row = row + look_up(table, 0, dx * dx + dy * dy) * rule[2, j]
            total = total + row * rule[2, i]
        _scatter(pairs, k, total, means)


@inner
def segment_means(
    table: Table,
    frames: Floats,
    starts: tuple[int, int],
    pairs: Ints,
    rule: Floats,
    n: int,
    means: Floats,
) -> None:
    """Fill ``means`` for whole packs of ``pairs``, each coded as ``f * GROUP + e``.

    Facets are counted from ``starts``. In 1D they are segments of no length.
    """
    if n == 3:  # A constant count lets the compiler unroll the commonest rule.
        _segment_loop(table, frames, starts, pairs, rule, 3, means)
    else:
        _segment_loop(table, frames, starts, pairs, rule, n, means)


@inner
def triangle_means(
    table: Table,
    frames: Floats,
    starts: tuple[int, int],
    pairs: Ints,
    rule: Floats,
    n: int,
    means: Floats,
    points: Floats,
) -> None:
    """Like ``segment_means``. ``points`` is room for three packs per point of the rule."""
    for k in range(0, len(pairs), LANES):
        e, f = _decode(pairs, k)
        u, v = _gather(frames, starts[1], f, 1), _gather(frames, starts[1], f, 2)
        for j in range(n):
            for axis in range(3):
                store(points, (3 * j + axis) * LANES, u[axis] * rule[0, j] + v[axis] * rule[1, j])
        a, b = _gather(frames, starts[0], e, 0), _gather(frames, starts[1], f, 0)
        u, v = _gather(frames, starts[0], e, 1), _gather(frames, starts[0], e, 2)
        total = splat(0.0)
        for i in range(n):
            s, t = rule[0, i], rule[1, i]
            x = (a[0] - b[0]) + u[0] * s + v[0] * t
            y = (a[1] - b[1]) + u[1] * s + v[1] * t
            z = (a[2] - b[2]) + u[2] * s + v[2] * t
            row = splat(0.0)
            for j in range(n):
                dx = x - load(points, 3 * j * LANES)
                dy = y - load(points, (3 * j + 1) * LANES)
                dz = z - load(points, (3 * j + 2) * LANES)
                row = row + look_up(table, 0, dx * dx + dy * dy + dz * dz) * rule[2, j]
            total = total + row * rule[2, i]
        _scatter(pairs, k, total, means)
