"""Join the contents of mesh files on the first rank, and distribute them as a mesh with groups."""

from collections import defaultdict
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
import scipy  # Its spatial module loads on first use.
import ufl
from basix.ufl import element

from ..arrays import Floats, Ints
from ..compat import create_mesh
from ..geometry.partition import tag_entities
from .formats.content import CELLS, Content, check_content, in_space
from .groups import Group, TaggedMesh

_FROM_VTK = {"quadrilateral": [0, 1, 3, 2], "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6]}
_SIMPLICES = ["point", "interval", "triangle"]


def _match(part: Content, x: Floats) -> Ints:
    """The number in x of each of the part's points."""
    if part.points is None or part.points is x or np.array_equal(part.points, x):
        return np.arange(len(x))
    used = np.unique(np.concatenate([rows.ravel() for rows in part.entities.values()]))
    distance, nearest = scipy.spatial.KDTree(in_space(x)).query(in_space(part.points[used]), k=2)
    # Single precision must pass, and a point between two of the mesh's must not.
    slack = 1e-6 * np.abs(x).max()
    if ((distance[:, 0] > slack) | (distance[:, 0] >= 0.1 * distance[:, 1])).any():
        raise ValueError(
            f"The points of {part.path} are numbered anew, and do not each lie on exactly one "
            "point of the mesh. Do the files belong together?"
        )
    numbers = np.zeros(len(part.points), dtype=np.int64)
    numbers[used] = nearest[:, 0]
    return numbers


def _distinct(rows: Ints) -> tuple[Ints, Ints]:
    """The entities without repeats, in the order of the file, and where each row went."""
    keys = np.sort(rows, axis=1)
    hashes = np.sort(keys @ np.random.default_rng(0).integers(2**62, size=keys.shape[1]))
    if (hashes[1:] != hashes[:-1]).all():
        return rows, np.arange(len(rows))
    _, first, inverse = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return rows[np.sort(first)], np.argsort(np.argsort(first))[inverse.ravel()]


def join(contents: Sequence[Content]) -> Content:
    """One content, with one type of cell, and without repeated entities or unused points."""
    base = max(contents, key=lambda content: (content.points is not None, content.dim))
    x, tdim = base.points, base.dim
    if x is None or tdim == 0:
        raise ValueError(f"{base.path} has no cells.")
    kinds = [kind for kind, rows in base.entities.items() if CELLS[kind][0] == tdim and len(rows)]
    if len(kinds) > 1:
        raise NotImplementedError(f"{base.path} mixes cells of types {' and '.join(kinds)}.")
    whole, count = Content(base.path, x), len(base.entities[kinds[0]])
    for part in [base, *(c for c in contents if c is not base and c.labels)]:
        check_content(part, x if part.points is None else part.points)
        whole.extend(part, _match(part, x))

    used = np.zeros(len(x), dtype=bool)
    used[base.entities[kinds[0]]] = True
    numbers, x = np.where(used, np.cumsum(used) - 1, -1), x[used]
    facet = "quadrilateral" if kinds == ["hexahedron"] else "triangle"
    result, places = Content(base.path, x), {}
    for kind in [*[*_SIMPLICES[:2], facet][:tdim], kinds[0]]:
        if kind in whole.entities:
            entities, place = _distinct(whole.entities[kind])
            entities = numbers[entities]
            kept = (entities >= 0).all(axis=1)
            if kind == kinds[0] and place.max() > place[:count].max():
                raise ValueError(f"Some tagged cells are not cells of {base.path}.")
            result.entities[kind] = entities[kept][:, _FROM_VTK.get(kind, slice(None))]
            places[kind] = np.where(kept, np.cumsum(kept) - 1, -1)[place]
    for labels in (labels for labels in whole.labels if labels.kind in places):
        new = places[labels.kind][labels.rows]
        result.labels.append(labels._replace(rows=new[new >= 0], values=labels.values[new >= 0]))
    return result


def flatten(content: Content) -> None:
    """Drop the coordinates that a flat mesh does not need."""
    assert content.points is not None
    spans = np.ptp(content.points, axis=0)
    if (spans[content.dim :] <= 1e-12 * spans.max()).all():
        content.points = content.points[:, : content.dim]


def distribute(comm: MPI.Comm, content: Content | None) -> TaggedMesh:
    """The mesh of what ``join`` returned on the first rank."""
    outline = None
    if content is not None and content.points is not None:
        counts = {kind: len(rows) for kind, rows in content.entities.items()}
        outline = content.points.shape[1], counts, content.labels
    gdim, counts, all_labels = comm.bcast(outline)
    entities = content.entities if content else {k: np.zeros((0, CELLS[k][1]), int) for k in counts}
    cell = list(counts)[-1]
    x = np.ascontiguousarray(content.points if content else np.zeros((0, gdim)))
    domain = ufl.Mesh(element("Lagrange", cell, 1, shape=(gdim,)))
    mesh = create_mesh(comm, np.ascontiguousarray(entities[cell]), domain, x)

    local = {}
    for kind in (kind for kind in counts if any(labels.kind == kind for labels in all_labels)):
        local[kind] = np.full(counts[kind], -1, dtype=np.int32)
        if kind == cell:
            originals = mesh.topology.original_cell_index
            local[kind][originals] = np.arange(len(originals))
        else:
            rows = entities[kind]
            tags = tag_entities(mesh, CELLS[kind][0], rows, np.arange(len(rows)))
            local[kind][tags.values] = tags.indices
    members = defaultdict(list)
    for kind, rows, values, array, names, numbered in all_labels:
        order = np.argsort(values, kind="stable")
        tags, starts = np.unique(values[order], return_index=True)
        if len(tags) == len(values) > 1000:  # These number the elements, and group none.
            continue
        for tag, part in zip(
            tags.tolist(), np.split(local[kind][rows[order]], starts)[1:], strict=True
        ):
            key = CELLS[kind][0], tag if numbered else None, (names or {}).get(tag, ""), array
            members[key].append(part[part >= 0])
    groups = []
    for (dim, tag, name, array), parts in members.items():
        found = np.sort(np.concatenate(parts))
        groups.append(Group(dim, tag, name, found[np.diff(found, prepend=-1) > 0], array))
    return TaggedMesh(mesh, tuple(sorted(groups, key=lambda g: (g.dim, g.array, g.tag or 0))))
