"""Find the bonds through a set of cells, with their stiffnesses and laws.

A cell's *fill* is the largest share of its stiffness that its bonds take, for any strain. Each
*level* divides the bonds' stiffnesses by a mean of the fills that they meet, and the last one by
the largest, which leaves every remainder semidefinite. Fills are computed only where they are
needed, and are kept. They depend on the mesh alone, so the bonds do not depend on the ranks or on
the order in which the region grows.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.common import Timer

from ..arrays import Bools, Floats, Ints, runs
from ..interrupts import poll
from ..la.capacity import share_of_memory
from ..la.collective import anywhere, reduce_number
from . import calibration
from .body import Body
from .cracks import cut_by_any
from .loops.tracing import add_to_cells
from .softening import MEAN_COSINE, MEAN_FOURTH
from .surroundings import Surroundings, TracedBonds
from .threads import map_in_threads
from .voigt import moment_axes, moment_table, products

_BATCH = 400_000  # cells whose bonds are summed at once
_PAIRS = 20_000  # that are traced at once
_BOND_BYTES = 200  # for one that becomes active, with the copies on its way


class NewBonds(NamedTuple):
    """Bonds that become active. ``ends`` are global vertices, and the law is in the stretch."""

    ends: Ints
    stiffnesses: Floats
    onsets: Floats
    limits: Floats
    is_cut: Bools


class Takings(NamedTuple):
    """What new bonds take from cells, which may be listed on several ranks.

    Attributes:
        sums: The moments, and then the sums of the stiffness, also times the onset and the limit.
    """

    cells: Ints
    sums: Floats


type _Values = Callable[[TracedBonds], tuple[TracedBonds, Floats, NewBonds | None]]


class BondFinder:
    """Holds the fills of one body."""

    def __init__(self, body: Body) -> None:
        self._body, self.surroundings = body, Surroundings(body)
        near, self._sweeps = self.surroundings, calibration.SWEEPS[body.dim]
        self._fills = np.full((self._sweeps + 1, len(near.cells)), np.nan)
        # By cell: what a crack cuts of the last level's bonds less their part of the remainder,
        # what it cuts of the local material, G_c, and the onset if a strength sets it.
        self._laws = np.zeros((len(near.cells), 4))
        self._volumes = near.read_vertices(body.space.sum_at_nodes(body.space.volumes))
        self._is_unbreakable = near.read_vertices(body.is_unbreakable)

    def _stiffen(
        self, bonds: TracedBonds, level: int
    ) -> tuple[TracedBonds, Floats, Floats, Floats]:
        """The bonds that no cell finds too long, and their stiffnesses, lengths and directions."""
        near, dim = self.surroundings, self._body.dim
        (i, j), x = bonds.ends.T, near.mesh.x
        vectors = (x[j] - x[i])[:, :dim]
        lengths = np.sqrt(np.einsum("na,na->n", vectors, vectors))
        reach = np.minimum(near.horizons[i], near.horizons[j])
        reach = np.minimum(reach, bonds.extreme(np.minimum, near.cell_horizons))
        weights = np.minimum(1.0, 4 * (1 - lengths / reach))
        k = self._volumes[i] / reach**dim * self._volumes[j] / reach * lengths * weights
        kept = weights > 0
        bonds, k, lengths = bonds.take(kept), k[kept], lengths[kept]
        shares = bonds.shares
        for fills in self._fills[:level]:
            means = shares.data * np.square(np.square(fills[shares.indices]))
            k /= np.sqrt(np.sqrt(np.add.reduceat(means, shares.indptr[:-1]))) if len(k) else 1.0
        return bonds, k, lengths, vectors[kept] / lengths[:, None]

    def _sum(
        self, ends: Bools, targets: Ints, width: int, values_of: _Values
    ) -> tuple[Floats, list[NewBonds]]:
        """For each target cell, the sum of the values of the bonds between these vertices."""
        near, sums, found = self.surroundings, np.zeros((len(targets), width)), []
        slots = np.full(len(near.cells), -1, dtype=np.int32)
        slots[targets] = np.arange(len(targets))
        sources = near.in_space_order(ends)
        sample = sources[:: len(sources) // 50 + 1].copy()
        size = int(_PAIRS / (near.count_pairs(sample, ends) / max(len(sample), 1) + 1)) + 1

        def work(part: slice) -> tuple[TracedBonds, Floats, NewBonds | None]:
            return values_of(near.trace(near.find_pairs(sources[part], ends, 2 * _PAIRS))[0])

        with Timer("dolfinx_splice: trace bonds"):
            for bonds, values, new in map_in_threads(work, runs(len(sources), size)):
                shares = bonds.shares
                add_to_cells(shares.indptr, slots[shares.indices], shares.data, values, sums)
                found += [new] if new else []
                poll()
        return sums, found

    def _batches(self, cells: Ints) -> Iterator[Ints]:
        """Compact parts of some owned cells. All ranks get the same number."""
        count = int(reduce_number(self._body.comm, math.ceil(len(cells) / _BATCH), MPI.MAX))
        if count > 1:
            x = self._body.x[self._body.space.cell_nodes[cells, 0]]
            cells = cells[np.argsort(x[:, np.argmax(self._body.space.extent)], kind="stable")]
        return iter(np.array_split(cells, count) if count else ())

    def _fill(self, level: int, cells: Ints) -> None:
        body, near, dim = self._body, self.surroundings, self._body.dim
        ends, crossed = near.around(cells)
        if level > 0:
            self._require_fills(level - 1, crossed)
        axes, is_target = moment_axes(dim), np.zeros(len(near.cells), dtype=bool)
        is_target[cells] = True

        def values_of(bonds: TracedBonds) -> tuple[TracedBonds, Floats, None]:
            bonds = bonds.take(bonds.extreme(np.maximum, is_target))
            bonds, k, lengths, directions = self._stiffen(bonds, level)
            values = np.column_stack([products(directions, axes), np.ones(len(k)), lengths])
            return bonds, np.multiply(values, k[:, None], order="C"), None

        sums = self._sum(ends, cells, len(axes) + 2, values_of)[0] / body.space.volumes[cells, None]
        kinds, kind_of = np.unique(body.stiffnesses.kinds[cells], return_inverse=True)
        inverses = np.linalg.inv(np.linalg.cholesky(body.stiffnesses.matrices[kinds]))

        def fills_of(part: slice) -> Floats:
            inverse = inverses[kind_of[part]]
            return np.linalg.eigvalsh(inverse @ sums[part, moment_table(dim)] @ inverse.mT)[:, -1]

        fills = np.concatenate([[], *map_in_threads(fills_of, runs(len(cells), 4096))])
        if level == self._sweeps:
            thicknesses, moduli, onsets = (v[cells] for v in body.softening[:3])
            cut = MEAN_COSINE[dim] * sums[:, -1] - MEAN_FOURTH[dim] * thicknesses * sums[:, -2]
            self._laws[cells] = np.column_stack(
                [cut, thicknesses * moduli, body.energies[cells], onsets]
            )
        self._fills[level, cells] = fills

    def _require_fills(self, level: int, cells: Ints) -> None:
        body, near, fills = self._body, self.surroundings, self._fills[level]
        missing = near.to_owners(cells[np.isnan(fills[cells])])
        for batch in self._batches(missing[np.isnan(fills[missing])]):
            self._fill(level, batch)
        if body.comm.size > 1:
            count = body.cells.count
            fills[:] = near.with_halo(fills[:count])
            if level == self._sweeps:
                self._laws[count:] = near.read_halo(self._laws[:count])

    def _finish(self, bonds: TracedBonds) -> tuple[TracedBonds, Floats, NewBonds]:
        body, near = self._body, self.surroundings
        bonds, k, _, directions = self._stiffen(bonds, self._sweeps)
        scales = 1 / bonds.extreme(np.maximum, self._fills[self._sweeps])
        cut, local, energies, onsets = (bonds.shares @ self._laws).T
        # A crack's energy per area is G_c if all bonds and remainders have this onset * limit.
        squares, k = 2 * energies / (scales * cut + local), scales * k
        if body.softening.needed_spacings is None:
            onsets = np.sqrt(squares / calibration.DUCTILITY)
        limits = np.maximum(squares / onsets, calibration.LEAST_LOCAL_DUCTILITY * onsets)
        values = np.column_stack(
            [products(directions, moment_axes(body.dim)), np.ones(len(k)), onsets, limits]
        )
        is_cut = cut_by_any(body.cracks, *near.mesh.x[bonds.ends.T, : body.dim])
        held = np.where(self._is_unbreakable[bonds.ends].any(axis=1), np.inf, onsets)
        new = NewBonds(near.vertices[bonds.ends], k, held, limits, is_cut)
        return bonds, np.multiply(values, k[:, None], order="C"), new

    def require_memory(self, cells: Ints) -> None:
        """Refuse the bonds of these owned cells if they clearly cannot fit."""
        near, comm = self.surroundings, self._body.comm
        sources = np.unique(near.mesh.cells[cells]).astype(np.intp)
        sample, everywhere = (
            sources[:: len(sources) // 50 + 1].copy(),
            np.ones(len(near.keys), bool),
        )
        count = len(sources) * near.count_pairs(sample, everywhere) / max(len(sample), 1)
        needed = _BOND_BYTES * count
        if anywhere(comm, needed > 1e8) and anywhere(comm, needed > share_of_memory(comm)):
            raise MemoryError(
                f"The region would gain about {reduce_number(comm, count, MPI.SUM):.2g} bonds, "
                "which do not fit in memory. Use a smaller horizon or region, or more machines."
            )

    def activate(self, old: Bools, cells: Ints) -> Iterator[tuple[Ints, list[NewBonds], Takings]]:
        """Batches of these owned cells, with their bonds that cross no earlier or ``old`` one."""
        body, near = self._body, self.surroundings
        old, low = old.copy(), body.cells.start
        for batch in self._batches(cells):
            ends, crossed = near.around(batch)
            self._require_fills(self._sweeps, crossed)
            # A bond belongs to the rank that owns the first of the new cells that it crosses.
            order = np.where(old, -1, body.cells.total)
            order[batch], old[batch] = low + batch, True
            order = near.with_halo(order)

            def values_of(
                bonds: TracedBonds, order: Ints = order
            ) -> tuple[TracedBonds, Floats, NewBonds]:
                first = bonds.extreme(np.minimum, order)
                return self._finish(bonds.take((low <= first) & (first < low + body.cells.count)))

            sums, found = self._sum(ends, crossed, len(moment_axes(body.dim)) + 3, values_of)
            taken = sums[:, -3] > 0
            yield batch, found, Takings(near.cells[crossed[taken]], sums[taken])
