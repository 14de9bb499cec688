"""Spatial search: a Hilbert order, and a tree of boxes over runs of that order.

A set of boxes is an array of shape (n, 2, 3): the lower and the upper corner of each.
"""

import numpy as np

from ...arrays import Floats, Ints, runs
from ...simd.jit import entry, inline

_CACHED = 1 << 14  # points whose keys are found at once
_GUESS = 1 << 18  # boxes in reach of all queries. More take a second walk.


@entry
def _hilbert_keys(cells: Ints, bits: int, keys: Ints) -> None:
    """Skilling's transform of integer coordinates by axis, in place, and its interleaved bits.

    The points are in the inner loops, which the compiler turns into vectors.
    """
    head = cells[0]
    for bit in range(bits - 1, 0, -1):
        low = (1 << bit) - 1
        for n in range(len(head)):
            head[n] ^= low & -((head[n] >> bit) & 1)
        for axis in range(1, len(cells)):
            x = cells[axis]
            for n in range(len(head)):
                is_set = -((x[n] >> bit) & 1)
                swap = (head[n] ^ x[n]) & low & ~is_set
                head[n], x[n] = head[n] ^ (swap | (low & is_set)), x[n] ^ swap
    for bit in range(bits - 1, -1, -1):
        for axis in range(len(cells)):
            x = cells[axis]
            for n in range(len(keys)):
                keys[n] = (keys[n] << 1) | ((x[n] >> bit) & 1)
    for n in range(len(keys)):
        for step in range(6):  # Decode the Gray code.
            keys[n] ^= keys[n] >> (1 << step)


def hilbert_order(points: Floats) -> Ints:
    """An order of ``points``, of shape (n, dim), in which neighbours are close in space."""
    if len(points) == 0:
        return np.zeros(0, dtype=np.int64)
    if points.shape[1] == 1:
        return np.argsort(points[:, 0])
    bits, shifted = 16, np.array(points.T, order="C")
    shifted -= shifted.min(axis=1, keepdims=True)
    shifted *= (2**bits - 1) / max(shifted.max(), 1e-300)
    keys = np.zeros(len(points), dtype=np.int64)
    for part in runs(len(keys), _CACHED):
        _hilbert_keys(shifted[:, part].astype(np.int32), bits, keys[part])
    return np.argsort(keys)


def bounding_boxes(corners: Floats) -> Floats:
    """The box of each simplex in an array of shape (n, corners, 3)."""
    boxes = np.empty((len(corners), 2, 3))
    low = high = corners[:, 0]
    for k in range(1, corners.shape[1]):
        low, high = np.minimum(low, corners[:, k]), np.maximum(high, corners[:, k])
    boxes[:, 0], boxes[:, 1] = low, high
    return boxes


def merge_boxes(boxes: Floats, run: int) -> Floats:
    """The box around each run of ``run`` consecutive boxes."""
    starts = np.arange(0, len(boxes), run)
    low, high = np.minimum.reduceat(boxes[:, 0], starts), np.maximum.reduceat(boxes[:, 1], starts)
    return np.stack([low, high], axis=1)


def sort_boxes(boxes: Floats) -> Ints:
    """The Hilbert order of the boxes' centres."""
    centres = boxes[:, 0] + boxes[:, 1]
    return hilbert_order(
        centres[:, [axis for axis in range(3) if axis == 0 or centres[:, axis].any()]]
    )


def _create_tree(boxes: Floats) -> Floats:
    """A binary heap of boxes with ``boxes`` as its leaves. Node k has children 2k and 2k + 1."""
    width = 1 << max(len(boxes) - 1, 0).bit_length()
    tree = np.empty((2 * width, 2, 3))
    tree[:, 0], tree[:, 1] = np.inf, -np.inf
    tree[width : width + len(boxes)] = boxes
    while width > 1:
        left, right = tree[width : 2 * width : 2], tree[width + 1 : 2 * width : 2]
        tree[width // 2 : width, 0] = np.minimum(left[:, 0], right[:, 0])
        tree[width // 2 : width, 1] = np.maximum(left[:, 1], right[:, 1])
        width //= 2
    return tree


@inline
def squared_box_distance(a: Floats, b: Floats) -> float:
    """The squared distance between two boxes."""
    total = 0.0
    for axis in range(3):
        gap = max(max(a[0, axis] - b[1, axis], b[0, axis] - a[1, axis]), 0.0)
        total += gap * gap
    return total


@entry
def _walk(tree: Floats, queries: Floats, reach: float, limit: int, ends: Ints, out: Ints) -> None:
    """Count up to ``limit`` leaves in reach of each query, and list them if ``out`` has room."""
    width = len(tree) // 2
    total = 0
    for query in range(len(queries)):
        node, stop = 1, total + limit
        while total < stop:
            if squared_box_distance(tree[node], queries[query]) <= reach * reach:
                if node < width:
                    node *= 2
                    continue
                if total < len(out):
                    out[total] = node - width
                total += 1
            while node & 1:
                node >>= 1
            if node == 0:
                break
            node += 1
        ends[query + 1] = total


def boxes_in_reach(queries: Floats, boxes: Floats, reach: float) -> tuple[Ints, Ints]:
    """For each query, the boxes within ``reach`` in ascending order, as CSR offsets and indices.

    The search is fast when consecutive ``boxes`` are close in space.
    """
    tree, queries = _create_tree(boxes), np.ascontiguousarray(queries)
    starts = np.zeros(len(queries) + 1, dtype=np.int64)
    found = np.empty(min(_GUESS, len(queries) * len(boxes)), dtype=np.int32)
    _walk(tree, queries, reach, len(boxes), starts, found)
    if starts[-1] > len(found):
        found = np.empty(starts[-1], dtype=np.int32)
        _walk(tree, queries, reach, len(boxes), starts, found)
    found.resize(starts[-1], refcheck=False)
    return starts, found


def any_in_reach(queries: Floats, boxes: Floats, reach: float) -> Ints:
    """The indices of the queries that have one of ``boxes`` within ``reach``."""
    tree, queries = _create_tree(boxes[sort_boxes(boxes)]), np.ascontiguousarray(queries)
    starts = np.zeros(len(queries) + 1, dtype=np.int64)
    _walk(tree, queries, reach, 1, starts, np.empty(0, dtype=np.int32))
    return np.flatnonzero(np.diff(starts))
