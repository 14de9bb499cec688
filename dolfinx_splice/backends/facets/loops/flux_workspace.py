"""The vertices of a tile, and room for their fluxes."""

from typing import NamedTuple

import numpy as np

from ....arrays import Floats, Ints
from ....simd.gathers import load_strided
from ....simd.jit import inline
from ....simd.packs import LANES, WIDE, aligned, item, store
from ...loops.tables import create_queue
from .gauss_fluxes import POINTS
from .groups import GROUP, REACHED
from .vertices import Vertices

_SLOTS = 2 * (GROUP + REACHED) + WIDE  # for vertices


class FluxWorkspace(NamedTuple):
    """One thread's scratch space.

    Attributes:
        slot_of: By the number of a vertex, or ``_SLOTS`` if it has none.
        points: By axis and slot. The group's own vertices come first.
        ends: The slots of the tile's facets: the group's, and then the listed ones.
        fluxes: By slot and facet of the group.
        returned: By slot of the group and one of eight listed facets.
        packs: One for each facet of the group, on their way into rows.
    """

    slot_of: Ints
    vertex_of: Ints
    points: Floats
    ends: Ints
    fluxes: Floats
    returned: Floats
    packs: Floats
    queued: Floats


def create_flux_workspace(vertices: Vertices | None) -> FluxWorkspace:
    """Scratch space for one thread."""
    return FluxWorkspace(
        np.full(vertices.ends.size if vertices else 0, _SLOTS, dtype=np.uint16),
        np.zeros(_SLOTS, dtype=np.uint32),
        aligned(2, _SLOTS),
        np.zeros(2 * (GROUP + REACHED), dtype=np.uint16),
        aligned(_SLOTS * GROUP, create=np.empty),
        aligned(2 * GROUP * WIDE),
        aligned(GROUP * WIDE),
        create_queue(2 * POINTS),
    )


@inline
def _enter(ends: Ints, facet: int, k: int, flux_work: FluxWorkspace, used: int) -> int:
    """Give the tile's k-th facet its slots, and count those in use."""
    for side in range(2):
        vertex = ends.flat[np.uint64(2 * facet + side)]
        slot = min(int(np.int64(flux_work.slot_of[vertex])), used)
        flux_work.slot_of[vertex] = flux_work.ends[np.uint64(2 * k + side)] = slot
        flux_work.vertex_of[np.uint64(slot)], used = vertex, used + (slot == used)
    return used


@inline
def enter_vertices(
    vertices: Vertices, frames: Floats, first: int, reached: Ints, flux_work: FluxWorkspace
) -> tuple[int, int]:
    """Fill ``ends`` and ``points``, from all facets' frames. Counts the group's slots, and all."""
    own = 0
    for e in range(GROUP):
        own = _enter(vertices.ends, first + e, e, flux_work, own)
    used = own
    for k in range(len(reached)):
        used = _enter(vertices.ends, int(np.int64(reached[k])), GROUP + k, flux_work, used)
    for slot in range(used):
        vertex = flux_work.vertex_of[slot]
        flux_work.slot_of[vertex], flux_work.points[0, slot] = _SLOTS, item(frames, 2 * vertex)
        flux_work.points[1, slot] = item(frames, 2 * vertex + 1)
    return own, used


@inline
def turn_into_rows(packs: Floats, rows: Floats, first: int) -> None:
    """Write a pack for each facet of a group as eight rows, from the ``first`` on."""
    for e in range(0, GROUP, WIDE):
        for row in range(0, WIDE, LANES):
            found = load_strided(packs, e * WIDE + row, WIDE)
            for j in range(LANES):
                store(rows, (first + row + j) * GROUP + e, found[j])
