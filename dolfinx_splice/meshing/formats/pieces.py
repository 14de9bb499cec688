"""Join the pieces in which a parallel program has written one mesh."""

from collections.abc import Sequence

import numpy as np
import scipy  # Its spatial module loads on first use.

from ...arrays import Floats, Ints
from .content import Content, check_content, in_space

_SAME = 1e-10  # of the mesh's size, within which points of two pieces are one


def _first_copies(content: Content, x: Floats, piece_of: Ints, used: Ints) -> Ints:
    """For each point, the first one at its place in any piece.

    Two used points of one piece are never joined, since they may be the two sides of a slit.
    """
    tolerance = _SAME * np.ptp(x, axis=0).max()
    pairs = used[scipy.spatial.KDTree(x[used]).query_pairs(tolerance, output_type="ndarray")]
    is_within = piece_of[pairs[:, 0]] == piece_of[pairs[:, 1]]
    if len(doubled := np.intersect1d(pairs[is_within], pairs[~is_within])):
        raise ValueError(
            f"The pieces of {content.path} meet at {tuple(x[doubled[0]].tolist())}, where one of "
            "them has two points, so it is unclear which belong together. Save it as one piece."
        )
    first = np.arange(len(x))
    np.minimum.at(first, pairs[~is_within, 1], pairs[~is_within, 0])
    return first


def join_pieces(pieces: Sequence[Content]) -> Content:
    """One content, in which the points that pieces share are the same."""
    if len(pieces) == 1:
        return pieces[0]
    whole = Content(pieces[0].path, None)
    arrays: list[Floats] = []
    for piece in pieces:
        if piece.points is None:
            raise ValueError(f"A piece of {whole.path} has no points.")
        check_content(piece, piece.points)
        if not (arrays and np.array_equal(arrays[-1], piece.points)):
            arrays.append(piece.points)
        whole.extend(piece, sum(map(len, arrays[:-1])) + np.arange(len(piece.points)))
    x = np.concatenate([in_space(points) for points in arrays])
    used = np.unique(np.concatenate([rows.ravel() for rows in whole.entities.values()]))
    first = _first_copies(whole, x, np.arange(len(arrays)).repeat([*map(len, arrays)]), used)
    whole.points = x[:, : max(points.shape[1] for points in arrays)]
    whole.entities = {kind: first[rows] for kind, rows in whole.entities.items()}
    return whole
