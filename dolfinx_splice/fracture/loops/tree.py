"""A binary tree of boxes over the vertices, to find those in a ball."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ...arrays import Bools, Floats, Ints
from ...simd.jit import entry, inline

_LEAF = 8


class VertexTree(NamedTuple):
    """Node n has the children 2n and 2n + 1. The root is node 1, and the later half are leaves.

    Attributes:
        order: The vertices, leaf by leaf.
        points: Their coordinates, and their slack, in that order.
        boxes: By node, the low and the high corner around its vertices with their slack.
    """

    order: Ints
    points: Floats
    boxes: Floats


def create_tree(x: Floats, slack: Floats) -> VertexTree:
    """The tree of points with three coordinates."""
    order = KDTree(x, _LEAF, compact_nodes=False).indices if len(x) else np.zeros(0, dtype=np.intp)
    leaves = 1 << int(np.ceil(np.log2(max(len(x) / _LEAF, 1))))
    points, boxes = np.column_stack([x, slack])[order], np.empty((2 * leaves, 2, 3))
    boxes[:, 0], boxes[:, 1] = np.inf, -np.inf
    if len(x):
        starts = np.arange(leaves) * len(x) // leaves
        boxes[leaves:, 0] = np.minimum.reduceat(points[:, :3] - points[:, 3:], starts)
        boxes[leaves:, 1] = np.maximum.reduceat(points[:, :3] + points[:, 3:], starts)
    while leaves := leaves // 2:
        children = boxes[2 * leaves : 4 * leaves].reshape(leaves, 2, 2, 3)
        boxes[leaves : 2 * leaves, 0] = children[:, :, 0].min(axis=1)
        boxes[leaves : 2 * leaves, 1] = children[:, :, 1].max(axis=1)
    return VertexTree(order, points, boxes)


@inline
def _misses(tree: VertexTree, node: int, ball: tuple[float, float, float, float]) -> bool:
    square = 0.0
    for axis in range(3):
        gap = max(
            tree.boxes[node, 0, axis] - ball[axis], ball[axis] - tree.boxes[node, 1, axis], 0.0
        )
        square += gap * gap
    return square > ball[3] * ball[3]


@inline
def _skip(node: int) -> int:
    """The node that follows this one's subtree, or zero."""
    while node & 1:
        node >>= 1
    return node + 1 if node else 0


@inline
def _leaf_range(tree: VertexTree, node: int) -> range:
    leaves, count = len(tree.boxes) // 2, len(tree.order)
    return range((node - leaves) * count // leaves, (node - leaves + 1) * count // leaves)


@inline
def _square(tree: VertexTree, k: int, ball: tuple[float, float, float, float]) -> float:
    x, y, z = tree.points[k, 0] - ball[0], tree.points[k, 1] - ball[1], tree.points[k, 2] - ball[2]
    return x * x + y * y + z * z


@entry
def mark_balls(tree: VertexTree, balls: Floats, is_full: Bools, inside: Bools, near: Bools) -> None:
    """Mark the vertices inside any ball, and those that their slack brings into one.

    ``is_full`` starts as false for each node, and lets later balls pass over marked subtrees.
    """
    leaves = len(tree.boxes) // 2
    for b in range(len(balls)):
        ball, node = (balls[b, 0], balls[b, 1], balls[b, 2], balls[b, 3]), 1
        while node:
            if is_full[node] or _misses(tree, node, ball):
                node = _skip(node)
            elif node < leaves:
                is_full[node] = is_full[2 * node] and is_full[2 * node + 1]
                node *= 2
            else:
                full = True
                for k in _leaf_range(tree, node):
                    vertex, square = tree.order[k], _square(tree, k, ball)
                    inside[vertex] |= square <= ball[3] ** 2
                    near[vertex] |= square <= (ball[3] + tree.points[k, 3]) ** 2
                    full &= inside[vertex]
                is_full[node], node = full, _skip(node)


@entry
def find_pairs(
    tree: VertexTree,
    x: Floats,
    horizons: Floats,
    keys: Ints,
    counts: Bools,
    sources: Ints,
    pairs: Ints,
) -> int:
    """List the pairs of a source and a vertex that ``counts``, has a higher key, and is in reach.

    Returns their number, also if ``pairs`` is too short for them.
    """
    leaves, found = len(tree.boxes) // 2, 0
    for i in sources:
        ball, node = (x[i, 0], x[i, 1], x[i, 2], horizons[i]), 1
        while node:
            if _misses(tree, node, ball):
                node = _skip(node)
            elif node < leaves:
                node *= 2
            else:
                for k in _leaf_range(tree, node):
                    j, square = tree.order[k], _square(tree, k, ball)
                    if square < ball[3] ** 2 and counts[j] and keys[j] > keys[i]:
                        if found < len(pairs):
                            pairs[found, 0], pairs[found, 1] = i, j
                        found += 0 < square < horizons[j] ** 2
                node = _skip(node)
    return found
