"""The active bonds and their cells, on the rank that works on them."""

import copy
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy.sparse import bsr_array, csr_array, diags_array

from ..arrays import Bools, Floats, Ints
from ..geometry.patch import hat_gradients
from ..la.collective import reduce_number, send_to
from ..la.sparse import add_rows
from . import calibration
from .body import Body
from .bonds import NewBonds, Takings
from .loops.forces import (
    BondArrays,
    CellArrays,
    Law,
    add_bond_forces,
    add_cell_forces,
    longest_step,
)
from .loops.struts import add_openings, release_struts
from .sharing import VertexExchange, Workers
from .threads import count_parts, part_of, run_parts
from .voigt import AXES, moment_axes, moment_table, strain_matrices

_NOTHING = np.zeros(0)


def _create_law(onsets: Floats, limits: Floats, is_cut: Bools) -> Law:
    return Law(np.where(is_cut, 0.0, 1.0), np.where(is_cut, limits, onsets), onsets, limits)


def _join[T: tuple](first: T, *others: T) -> T:
    """Named tuples of arrays, or of such tuples, one after the other."""
    fields = zip(first, *others, strict=True)
    return type(first)(
        *(_join(*f) if isinstance(f[0], tuple) else np.concatenate(f) for f in fields)
    )


class _CellUpdates(NamedTuple):
    """What the owner of cells tells their worker. ``laws`` hold if no bond crosses a cell."""

    numbers: Ints
    corners: Ints
    gradients: Floats
    stiffnesses: Floats
    sums: Floats
    laws: Floats
    is_complete: Bools
    breaks: Bools
    is_cut: Bools


def _describe_cells(body: Body, complete: Ints, takings: Takings) -> tuple[Ints, _CellUpdates]:
    """The owned cells that have become ``complete`` or lost stiffness, and what is to be told."""
    numbers, sums = send_to(body.comm, body.cells.owners(takings.cells), *takings)
    cells, where = np.unique(np.append(numbers - body.cells.start, complete), return_inverse=True)
    adding = csr_array(
        (np.ones(len(sums)), (where[: len(sums)], np.arange(len(sums)))), (len(cells), len(sums))
    )
    space, (thicknesses, moduli, onsets, needed) = body.space, body.softening
    corners = space.cell_nodes[cells]
    squares = 2 * body.energies[cells] / (thicknesses[cells] * moduli[cells])
    onsets = np.sqrt(squares / calibration.DUCTILITY) if needed is None else onsets[cells]
    limits = np.maximum(squares / onsets, calibration.LEAST_LOCAL_DUCTILITY * onsets)
    return cells, _CellUpdates(
        body.cells.start + cells,
        body.nodes.global_indices[corners],
        np.ascontiguousarray(hat_gradients(body.x[corners])[1][1:].transpose(2, 0, 1)),
        space.volumes[cells, None, None] * body.stiffnesses.matrices[body.stiffnesses.kinds[cells]],
        adding @ sums,
        np.column_stack([onsets, limits]),
        np.isin(cells, complete),
        body.breaks[cells],
        body.is_cut[cells],
    )


class ActiveSet:
    """Only the laws of one change. Growth makes another.

    Attributes:
        is_complete: Which owned cells have all their bonds. Only those can be damaged.
        cell_numbers: The global index of each of ``cells``.
        x: The coordinates of the vertices of ``exchange``, which both kinds refer to.
    """

    def __init__(self, body: Body) -> None:
        self._body, self._workers, dim, size = (
            body,
            Workers(body.nodes),
            body.dim,
            len(AXES[body.dim]),
        )
        self.is_complete = np.zeros(body.cells.count, dtype=bool)
        self.cell_numbers, self._sums = np.zeros(0, dtype=np.int64), np.zeros((0, 3))
        self.exchange, self.x = VertexExchange(body.nodes, self.cell_numbers), np.zeros((0, dim))
        law = Law(*[_NOTHING] * 4)
        self.bonds = BondArrays(np.zeros((0, 2), dtype=np.int32), _NOTHING, law)
        shapes = (dim, dim), (len(moment_axes(dim)),), (size, size)
        gradients, moments, remainders = (np.zeros((0, *shape)) for shape in shapes)
        self.cells = CellArrays(
            np.zeros((0, dim + 1), np.int32), gradients, moments, remainders, law
        )
        self.is_empty = True

    def copy(self) -> "ActiveSet":
        """One whose damage may differ from now on."""
        twin = copy.copy(self)
        for name in ("bonds", "cells"):
            arrays = getattr(self, name)
            law = arrays.law._replace(
                factors=arrays.law.factors.copy(), peaks=arrays.law.peaks.copy()
            )
            setattr(twin, name, arrays._replace(law=law))
        return twin

    def _send(
        self, cells: Ints, updates: _CellUpdates, bonds: NewBonds
    ) -> tuple[_CellUpdates, NewBonds]:
        """Each goes to the worker for the place of its first vertex."""
        body, count = self._body, len(cells)
        if body.comm.size == 1:
            return updates, bonds
        vertices, where = np.unique(
            np.append(updates.corners[:, 0], bonds.ends[:, 0]), return_inverse=True
        )
        places = body.nodes.read(
            np.column_stack([body.x[: body.nodes.count], body.horizons]), vertices
        )
        work = len(self.cell_numbers) + len(self.bonds.ends)
        ranks = self._workers.choose(
            places[:, :3], places[:, 3], np.bincount(where, minlength=len(vertices)), work
        )[where]
        return (
            _CellUpdates(*send_to(body.comm, ranks[:count], *updates)),
            NewBonds(*send_to(body.comm, ranks[count:], *bonds)),
        )

    def _add_bonds(self, new: NewBonds) -> None:
        ends = self.exchange.find(new.ends)
        vectors = self.x[ends[:, 1]] - self.x[ends[:, 0]]
        squares = np.einsum("na,na->n", vectors, vectors)
        law = _create_law(new.onsets * squares, new.limits * squares, new.is_cut)
        self.bonds = _join(self.bonds, BondArrays(ends, new.stiffnesses / squares**2, law))

    def _update_cells(self, updates: _CellUpdates) -> None:
        is_new = ~np.isin(updates.numbers, self.cell_numbers)
        new, count = _CellUpdates._make(array[is_new] for array in updates), int(is_new.sum())
        law = _create_law(
            np.full(count, np.inf), np.full(count, np.inf), np.zeros(count, dtype=bool)
        )
        moments = np.zeros((count, self.cells.moments.shape[1]))
        added = CellArrays(
            self.exchange.find(new.corners), new.gradients, moments, new.stiffnesses, law
        )
        self.cells = cells = _join(self.cells, added)
        self.cell_numbers, self._sums = (
            np.append(self.cell_numbers, new.numbers),
            np.vstack([self._sums, np.zeros((count, 3))]),
        )
        rows = self.find_cells(updates.numbers)
        cells.moments[rows] += updates.sums[:, :-3]
        cells.remainders[rows] -= updates.sums[:, moment_table(self._body.dim)]
        self._sums[rows] += updates.sums[:, -3:]
        done = updates.is_complete
        sums, laws = self._sums[rows[done]], updates.laws[done]
        onsets, limits = np.divide(sums[:, 1:], sums[:, :1], out=laws, where=sums[:, :1] > 0).T
        law = _create_law(
            np.where(updates.breaks[done], onsets, np.inf), limits, updates.is_cut[done]
        )
        for array, values in zip(cells.law, law, strict=True):
            array[rows[done]] = values

    def find_cells(self, numbers: Ints) -> Ints:
        """The positions of some of ``cell_numbers``."""
        order = np.argsort(self.cell_numbers, kind="stable")
        return order[np.searchsorted(self.cell_numbers, numbers, sorter=order)]

    def grown(self, complete: Ints, bonds: list[NewBonds], takings: Takings) -> "ActiveSet":
        """This set with a batch from ``BondFinder.activate``."""
        body, twin = self._body, copy.copy(self)
        vars(twin).pop("_operators", None)
        none = NewBonds(np.zeros((0, 2), np.int64), _NOTHING, _NOTHING, _NOTHING, np.zeros(0, bool))
        updates, new = self._send(*_describe_cells(body, complete, takings), _join(none, *bonds))
        listed = np.unique(np.append(updates.corners, new.ends))
        vertices = np.append(
            self.exchange.vertices, np.setdiff1d(listed, self.exchange.vertices, True)
        )
        twin.exchange = VertexExchange(body.nodes, vertices)
        twin.x = twin.exchange.fetch(np.ascontiguousarray(body.x[: body.nodes.count, : body.dim]))
        twin._add_bonds(new)
        twin._update_cells(updates)
        twin.is_complete, twin.is_empty = self.is_complete.copy(), False
        twin.is_complete[complete] = True
        return twin

    def fetch(self, u: Floats) -> Floats:
        """An owned displacement on its vertices. Both are flat."""
        return self.exchange.fetch(u.reshape(-1, self._body.dim)).ravel()

    def _evaluate(
        self, u: Floats, mode: int, secants: tuple[Floats, Floats]
    ) -> tuple[Floats, float]:
        bonds, cells, axes, x = self.bonds, self.cells, self._body.axes, self.x.ravel()
        parts = count_parts(3 * len(bonds.ends) + 10 * self._body.dim * len(cells.corners))
        forces = np.zeros((parts, len(u)))

        def work(k: int) -> float:
            some, others = part_of(len(bonds.ends), k, parts), part_of(len(cells.corners), k, parts)
            lost = add_bond_forces(bonds, x, u, mode, axes, secants[0], forces[k], *some)
            return lost + add_cell_forces(cells, u, mode, axes, secants[1], forces[k], *others)

        dissipated = sum(run_parts(work, parts))
        return (forces[0] if parts == 1 else forces.sum(axis=0)), dissipated

    def add_forces(self, u: Floats, forces: Floats, mode: int) -> float:
        """Correct the local body's owned forces. Returns what new damage takes on this rank."""
        if self.is_empty:
            return 0.0
        own, dissipated = self._evaluate(self.fetch(u), mode, (_NOTHING, _NOTHING))
        self.exchange.add_back(own.reshape(self.x.shape), forces.reshape(-1, self._body.dim))
        return dissipated

    def release_struts(self, u: Floats) -> float:
        """See ``loops/struts.py``. Returns the energy that all ranks have released."""
        if self.is_empty:
            return 0.0
        body, own = self._body, self.fetch(u)
        sums, owned = np.zeros((len(self.x), 2)), np.zeros((body.nodes.count, 2))
        add_openings(self.cells, own, body.axes, sums)
        self.exchange.add_back(sums, owned)
        dilatations, slopes = self.exchange.fetch(owned).T
        openings = dilatations / np.maximum(slopes, 1e-300)
        released = release_struts(self.bonds, self.x.ravel(), own, body.axes, openings)
        return reduce_number(body.comm, released, MPI.SUM)

    def longest_step(self, u: Floats, step: Floats, growth: float, reach: float) -> float:
        """See the loop of that name."""
        if self.is_empty:
            return np.inf
        arguments = self.x.ravel(), self.fetch(u), self.fetch(step), self._body.axes
        return reduce_number(
            self._body.comm, longest_step(self.bonds, *arguments, growth, reach), MPI.MIN
        )

    def secants(self, u: Floats, mode: int) -> tuple[Floats, Floats]:
        """Each bond's stiffness, and each cell's lost matrix, at a fetched displacement."""
        bonds, cells = self.bonds, self.cells
        factors = np.empty(len(bonds.ends)), np.empty(len(cells.corners))
        self._evaluate(u, mode, factors)
        lost = (
            cells.moments[:, moment_table(self._body.dim)]
            + (1 - factors[1])[:, None, None] * cells.remainders
        )
        return factors[0] * bonds.stiffnesses, lost

    @cached_property
    def _operators(self) -> tuple[csr_array, csr_array]:
        """The matrices from a fetched displacement to the extensions and the strains."""

        def by_rows(values: Floats, vertices: Ints) -> csr_array:
            columns = np.broadcast_to(
                dim * vertices[:, None, :, None] + np.arange(dim, dtype=np.int32), values.shape
            )
            width = values.shape[2] * dim
            starts = np.arange(0, values.size + 1, width)
            return csr_array(
                (values.ravel(), columns.ravel(), starts), (len(starts) - 1, self.x.size)
            )

        dim, ends = self._body.dim, self.bonds.ends
        vectors = self.x[ends[:, 1]] - self.x[ends[:, 0]]
        extensions = by_rows(np.stack([-vectors, vectors], axis=1)[:, None], ends)
        return extensions, by_rows(strain_matrices(self.cells.gradients), self.cells.corners)

    def deformations(self, u: Floats) -> tuple[Floats, Floats]:
        """Those extensions and strains."""
        extensions, strains = (operator @ u for operator in self._operators)
        return extensions, strains.reshape(self.cells.remainders.shape[:2])

    def add_matrix(self, u: Floats, local: csr_array, mode: int) -> csr_array:
        """The owned rows of the secant matrix, given those of the local body."""
        body, dim = self._body, self._body.dim
        (stiffnesses, lost), (extensions, strains) = (
            self.secants(self.fetch(u), mode),
            self._operators,
        )
        blocks = bsr_array(
            (lost, np.arange(len(lost)), np.arange(len(lost) + 1)), (strains.shape[0],) * 2
        )
        entries = (
            extensions.T @ (diags_array(stiffnesses) @ extensions)
            - strains.T @ (blocks.tocsr() @ strains)
        ).tocoo()
        unknowns = (dim * self.exchange.vertices[:, None] + np.arange(dim)).ravel()
        rows, columns = unknowns[entries.row], unknowns[entries.col]
        rows, columns, values = send_to(
            body.comm, body.nodes.owners(rows // dim), rows, columns, entries.data
        )
        return add_rows(
            (local, 1.0),
            (csr_array((values, (rows - dim * body.nodes.start, columns)), local.shape), 1.0),
        )
