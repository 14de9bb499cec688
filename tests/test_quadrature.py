"""The rules, and the vector code against NumPy."""

import itertools
import math

import numba
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

from dolfinx_splice.backends.facets.loops.classes import HULL
from dolfinx_splice.backends.facets.loops.far_pairs import far_means
from dolfinx_splice.backends.facets.loops.float32 import create_float32_tables
from dolfinx_splice.backends.facets.loops.groups import GROUP, WeightedFacets, arrange_facets
from dolfinx_splice.backends.facets.loops.measures import rough_distance
from dolfinx_splice.backends.facets.loops.pair_workspace import create_pair_workspace, gather_frames
from dolfinx_splice.backends.facets.loops.rules import MAX_DEGREE, NEARLY, create_rules
from dolfinx_splice.backends.loops.tables import (
    create_queue,
    queue,
    queued_full,
    queued_value,
    tabulate,
)
from dolfinx_splice.geometry.loops.distance import simplex_distance
from dolfinx_splice.geometry.loops.search import hilbert_order
from dolfinx_splice.simd.gathers import load_strided
from dolfinx_splice.simd.jit import inline
from dolfinx_splice.simd.packs import (
    WIDE,
    full_lanes,
    load_full,
    load_wide,
    rounded_product,
    splat_wide,
    store,
)


@pytest.mark.parametrize("degree", range(1, MAX_DEGREE[2] + 1))
def test_triangle_rules_have_their_degree(degree):
    rules = create_rules(2)
    s, t, weights = rules.points[2, degree, :, : rules.counts[2, degree]] + [[1 / 3], [1 / 3], [0]]
    for i in range(degree + (degree != 6)):
        for j in range(degree + (degree != 6) - i):
            exact = 2 * math.factorial(i) * math.factorial(j) / math.factorial(i + j + 2)
            assert weights @ (s**i * t**j) == pytest.approx(exact, rel=1e-11)
    shrunk = 1 - 3 * np.min([s, t, 1 - s - t])
    assert weights.min() > 0
    assert shrunk < (HULL if degree <= 5 else 1)


def test_ten_points_nearly_reach_degree_six():
    rules, errors = create_rules(2), []
    angles = np.linspace(0, np.pi, 24) + 2 * np.pi / 3 * np.arange(3)[:, None]
    edges = np.cos(angles[1:]) - np.cos(angles[0])  # of an equilateral triangle, along a direction
    for degree in (5, 6, 7):
        errors.append(rules.points[2, degree, 2] @ (rules.points[2, degree, :2].T @ edges) ** 6)
    five, six = np.abs(errors[:2] - errors[2]).max(axis=1)
    assert rules.counts[2, 6] == 10
    assert six < NEARLY * five


@numba.njit
def look_up(table, x, room, wide, full):
    for k in range(0, len(x), WIDE):
        queue(table, room, 0, load_wide(x, k))
        store(wide, k, queued_value(table, 0, room, 0))
    for k in range(0, len(x), full_lanes(x)):
        queue(table, room, 0, load_full(x, k))
        store(full, k, queued_full(table, room, 0))


@pytest.mark.parametrize("factor", [1e-60, 1.0, 1e60])
def test_a_table_of_singles_keeps_to_its_errors(factor):
    def potential(r):
        return factor * np.maximum(1 - r, 0) ** 4 * (1 + 4 / r)

    float32 = create_float32_tables(tabulate([potential], 7, (-24, 2), True), create_rules(2))
    x = (2 ** np.random.default_rng(0).uniform(-24, 2, 4000)).astype(np.float32)
    wide, full = np.zeros((2, len(x)))
    look_up(float32.table, x, create_queue(1), wide, full)
    errors = float32.table.amplitude[0, np.frexp(x)[1] + 23]
    assert np.array_equal(wide, full)
    assert not wide[x >= 1].any()
    assert (errors < 5e-6 * factor / np.sqrt(x.astype(float))).all()
    # A single value errs more than the mean that they stand for.
    assert (np.abs(float32.scale * wide - potential(np.sqrt(x.astype(float)))) < 8 * errors).all()


@inline
def residue(a, b, c):
    return rounded_product(load_wide(a, 0), load_wide(b, 0)) - load_wide(c, 0)


def test_a_rounded_product_is_not_fused():
    (a, b), out = np.random.default_rng(0).random((2, WIDE)), np.ones(WIDE)
    numba.njit(lambda a, b, c, out: store(out, 0, residue(a, b, c)))(a, b, a * b, out)
    assert not out.any()


@numba.njit
def distances(corners, size, out):
    a, b, c = (
        load_strided(corners, 0, 24),
        load_strided(corners, 4, 24),
        load_strided(corners, 8, 24),
    )
    p, q = load_strided(corners, 12, 24), load_strided(corners, 16, 24)
    r = load_strided(corners, 20, 24)
    first, second = (a[:3], b[:3], c[:3]), (p[:3], q[:3], r[:3])
    store(out, 0, simplex_distance(first, second, True))
    store(out, WIDE, rough_distance(first, second, splat_wide(size)))


def closest(a, b):
    found = minimize(
        lambda w: np.sum((w[:3] @ a - w[3:] @ b) ** 2),
        np.full(6, 1 / 3),
        bounds=[(0, 1)] * 6,
        constraints={"type": "eq", "fun": lambda w: w.reshape(2, 3).sum(axis=1) - 1},
        tol=1e-14,
    )
    return math.sqrt(found.fun)


@pytest.mark.parametrize(("seed", "size"), [(0, 1.0), (1, 1e-15), (2, 1e12), (3, 0.01)])
def test_distances_of_points_segments_and_triangles_in_one_pack(seed, size):
    rng, found = np.random.default_rng(seed), np.zeros((2, WIDE))
    corners = np.zeros((WIDE, 2, 3, 4))
    corners[..., :3] = rng.uniform(-1, 1, (WIDE, 2, 3, 3)) * [1, 1, 0.1]
    corners[:, 1, :, 2] += 0.3
    for lane, side in np.ndindex(WIDE, 2):
        corners[lane, side] = corners[lane, side, np.arange(3) % (3 - divmod(lane, 3)[side])]
    distances((corners + 1e4) * size, size, found)
    exact = [closest(*pair[..., :3]) for pair in corners]
    assert found / size == pytest.approx(np.array([exact, exact]), abs=1e-6)


@pytest.mark.parametrize("gap", [1e-1, 1e-3, 1e-5])
def test_distances_of_triangles_whose_nearest_edges_are_almost_parallel(gap):
    corners, found = np.zeros((WIDE, 2, 3, 4)), np.zeros((2, WIDE))
    turn = Rotation.from_rotvec([0.3, 0.7, -0.4])
    for lane, angle in enumerate([0.0, *10.0 ** -np.arange(1, WIDE)]):
        upper = [[-0.6, -0.6 * angle, gap], [0.4, 0.4 * angle, gap], [0, 0, 1]]
        corners[lane, ..., :3] = (
            turn.apply([[-0.3, 0, 0], [0.7, 0, 0], [0, 0, -1]]),
            turn.apply(upper),
        )
    distances(corners, 1.0, found)
    assert found[0] == pytest.approx(gap, abs=1e-8)
    assert found[1] == pytest.approx(gap, abs=1e-4)


@pytest.mark.parametrize(("dim", "side"), [(2, 256), (3, 32)])
def test_the_hilbert_order_steps_from_neighbour_to_neighbour(dim, side):
    points = np.random.default_rng(0).permutation(np.indices((side,) * dim).reshape(dim, -1).T)
    steps = np.diff(points[hilbert_order(points.astype(float))], axis=0)
    assert (np.abs(steps).sum(axis=1) == 1).all()


@numba.njit
def means_of_list(table, rules, float32, rule, frames, reached, pairs, room, means):
    gather_frames(frames, 0, reached, room)
    far_means(table, rules, float32, rule, pairs, room, means)


@pytest.mark.parametrize("is_float32", [False, True])
def test_lists_of_separated_triangles_of_any_length_and_rule(is_float32):
    def potential(r):
        return np.maximum(1 - r, 0) ** 4 * (1 + 4 / r)

    rng, rules, count = np.random.default_rng(0), create_rules(2), 2 * GROUP
    leading = np.arange(count) < GROUP
    corners = 100 + rng.uniform(-0.1, 0.1, (count, 3, 3)) + rng.uniform(0, 0.3, (count, 1, 3))
    corners[leading, :, 0] += rng.choice([-0.7, 0.7], (GROUP, 1))
    ones = np.ones((count, 1))
    facets, _ = arrange_facets(
        WeightedFacets(corners, ones, ones, ones[:0], ones[:, 0], 1), leading
    )
    table, corners = tabulate([potential], 10, (-24, 4), True), corners[facets.source]
    float32, room = (
        create_float32_tables(table, rules),
        create_pair_workspace(rules.points.shape[-1]),
    )
    reached = np.arange(GROUP, count, dtype=np.uint32)
    for degree, length in itertools.product((1, 2, 6, 11), (1, 8, 15, 16, 17, 50)):
        pairs, found = rng.permutation(GROUP**2)[:length].astype(np.uint32), np.zeros(GROUP**2)
        rule = 2, degree, is_float32
        means_of_list(table, rules, float32, rule, facets.frames, reached, pairs, room, found)
        s, t, weights = rules.points[2, degree]
        points = np.column_stack([1 / 3 - s - t, 1 / 3 + s, 1 / 3 + t]) @ corners
        x, y = points[pairs % GROUP, :, None], points[GROUP + pairs // GROUP, None]
        exact = potential(np.linalg.norm(x - y, axis=-1)) @ weights @ weights
        error = 3e-6 if is_float32 else 1e-11
        assert found[pairs] == pytest.approx(exact, rel=error, abs=error)
        assert np.count_nonzero(found) <= length
