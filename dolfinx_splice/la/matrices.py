"""The way between a rank's rows and PETSc matrices.

PETSc cannot grow a matrix that borrows its arrays: it frees them as its own. So whatever a user can
reach comes from ``create_matrix``, and a ``view`` stays inside the package.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from scipy.sparse import csr_array

from ..arrays import Floats, Ints
from .collective import anywhere
from .lifetime import lasting
from .loops.csr import Csr, count_between, split_columns
from .sparse import add_rows, as_csr, from_csr, identity_rows

_KINDS = ("aij", "baij", "dense")
_CHUNK = 1 << 17  # entries that go into a matrix at once


@dataclass(frozen=True, eq=False)
class Layout:
    """How scalar unknowns are spread over the ranks.

    Attributes:
        start: The first one of this rank.
        count: How many it owns.
        ghosts: The global blocks that follow the owned ones in a local array.
    """

    comm: MPI.Comm
    start: int
    count: int
    total: int
    block_size: int = 1
    ghosts: Ints | None = None

    @classmethod
    def of(cls, V: fem.FunctionSpace) -> "Layout":
        """The layout of a function's array."""
        index_map, size = V.dofmap.index_map, V.dofmap.index_map_bs
        numbers = index_map.local_range[0], index_map.size_local, index_map.size_global
        start, count, total = (size * number for number in numbers)
        return cls(lasting(V.mesh.comm), start, count, total, size, index_map.ghosts)

    @property
    def sizes(self) -> tuple[int, int]:
        """The local and the global size."""
        return self.count, self.total


def from_petsc(A: PETSc.Mat) -> csr_array:
    """A copy of the owned rows."""
    return from_csr(A.getValuesCSR(), (A.getLocalSize()[0], A.getSize()[1]))


def view(rows: csr_array, columns: Layout) -> PETSc.Mat:
    """A matrix for products, which may share the array's storage. It must not be changed."""
    csr, low = as_csr(rows), columns.start
    blocks = split_columns(csr, low, low + columns.count) if columns.comm.size > 1 else csr
    sizes = (rows.shape[0], None), columns.sizes
    return PETSc.Mat().createAIJWithArrays(sizes, blocks, comm=columns.comm)


def _preallocate(A: PETSc.Mat, rows: csr_array) -> tuple[Ints, bool]:
    """Also returns each row's entries in the diagonal block, and whether all rows ascend."""
    csr = as_csr(rows)
    inside, ascend = count_between(csr, *A.getOwnershipRangeColumn())
    A.setPreallocationNNZ((inside, np.diff(csr[0]) - inside))
    A.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    return inside, ascend


def _chunks(rows: csr_array, consume: bool) -> Iterator[tuple[Ints, Csr]]:
    """Rows and their numbers, from the last back, so that a consumed array can shrink meanwhile."""
    starts, columns, values = as_csr(rows)
    cuts = np.searchsorted(starts, np.arange(_CHUNK, starts[-1], _CHUNK)).tolist()
    for end, first in itertools.pairwise(sorted({0, *cuts, rows.shape[0]}, reverse=True)):
        entries = slice(starts[first], starts[end])
        chunk = starts[first : end + 1] - starts[first], columns[entries], values[entries]
        yield np.arange(first, end, dtype=PETSc.IntType), chunk
        for array in (columns, values):
            if consume and array.flags.owndata:
                array.resize(starts[first], refcheck=False)


def _insert(A: PETSc.Mat, rows: csr_array, consume: bool) -> None:
    for numbers, chunk in _chunks(rows, consume):
        A.setValuesIJV(*chunk, rowmap=numbers + A.getOwnershipRange()[0])
    A.assemble()


def _fill(A: PETSc.Mat, rows: csr_array, inside: Ints, consume: bool) -> None:
    """The same for ascending rows and a new matrix, whose diagonal block copies them unchecked.

    ``inside`` counts each row's entries in that block.
    """
    block, start = A.getDiagonalBlock(), A.getOwnershipRange()[0]
    low, high = A.getOwnershipRangeColumn()
    block.setOption(PETSc.Mat.Option.SORTED_FULL, True)
    for numbers, chunk in _chunks(rows, consume):
        count = int(inside[numbers].sum())
        if low > 0 or count < len(chunk[2]):
            chunk, outside = split_columns(chunk, low, high, count, in_place=consume)
            A.setValuesIJV(*outside, rowmap=numbers + start)
        block.setValuesIJV(*chunk, rowmap=numbers)
    A.assemble()
    block.setOption(PETSc.Mat.Option.SORTED_FULL, False)


def _local_to_global(layout: Layout) -> PETSc.LGMap:
    owned = np.arange(layout.start, layout.start + layout.count, layout.block_size)
    global_indices = np.append(
        owned // layout.block_size, [] if layout.ghosts is None else layout.ghosts
    )
    return PETSc.LGMap().create(
        global_indices.astype(PETSc.IntType), layout.block_size, layout.comm
    )


class _Mat(PETSc.Mat):
    """Gives every row its diagonal entry before PETSc would add it.

    There PETSc writes to storage that it has just freed (``zeroRows``), or drops all later new
    entries (``shift``).
    """

    def _fill_diagonal(self) -> None:
        (low, high), (rows, columns) = self.getOwnershipRange(), self.getSizes()
        if self.assembled and rows == columns and not self.getAttr("dolfinx_splice: filled"):
            self.setAttr("dolfinx_splice: filled", True)
            diagonal = identity_rows(np.ones(high - low, dtype=bool), low, columns[1])
            add_into(self, add_rows((diagonal, 0.0)))

    def zeroRows(self, *arguments: Any, **options: Any) -> None:
        self._fill_diagonal()
        super().zeroRows(*arguments, **options)

    def zeroRowsLocal(self, *arguments: Any, **options: Any) -> None:
        self._fill_diagonal()
        super().zeroRowsLocal(*arguments, **options)

    def zeroRowsColumns(self, *arguments: Any, **options: Any) -> None:
        self._fill_diagonal()
        super().zeroRowsColumns(*arguments, **options)

    def zeroRowsColumnsLocal(self, *arguments: Any, **options: Any) -> None:
        self._fill_diagonal()
        super().zeroRowsColumnsLocal(*arguments, **options)

    def shift(self, alpha: float) -> None:
        self._fill_diagonal()
        super().shift(alpha)


def _new_matrix(layout: Layout, columns: Layout, lengths: Ints) -> PETSc.Mat:
    A = (_Mat if anywhere(layout.comm, not lengths.all()) else PETSc.Mat)().create(layout.comm)
    A.setSizes((layout.sizes, columns.sizes), (layout.block_size, columns.block_size))
    A.setType("aij")
    maps = _local_to_global(layout), _local_to_global(columns)
    A.setLGMap(*maps)
    for numbering in maps:
        numbering.destroy()
    return A


def create_matrix(
    rows: csr_array, layout: Layout, columns: Layout | None = None, *, consume: bool = True
) -> PETSc.Mat:
    """An assembled matrix that PETSc owns. With ``consume``, ``rows`` must not be used again."""
    A = _new_matrix(layout, columns or layout, np.diff(rows.indptr))
    inside, ascend = _preallocate(A, rows)
    if ascend:
        _fill(A, rows, inside, consume)
    else:
        _insert(A, rows, consume)
    return A


def is_nested(kind: object) -> bool:
    """Whether a ``kind`` asks for a matrix of matrices."""
    return kind == "nest" or isinstance(kind, list | tuple)


def check_kind(kind: object, has_blocks: bool = False) -> None:
    """Refuse a ``kind`` of matrix that a spliced form cannot be stored in."""
    if kind in (None, "mpi") or _base_kind(kind) in _KINDS or (has_blocks and is_nested(kind)):
        return
    raise NotImplementedError(
        f"A spliced form cannot be a matrix of kind {kind!r}. Use one of {', '.join(_KINDS)}, "
        "or leave kind out."
    )


def _base_kind(kind: object) -> str:
    return str(kind).removeprefix("seq").removeprefix("mpi")


def convert(A: PETSc.Mat, kind: str | None, *blocks: list[PETSc.IS]) -> PETSc.Mat:
    """A new AIJ matrix, as one of the ``kind`` that DOLFINx's functions take.

    A nested one needs the ``blocks`` of its rows and of its columns.
    """
    if is_nested(kind):
        matrices = [[A.createSubMatrix(i, j) for j in blocks[1]] for i in blocks[0]]
        return PETSc.Mat().createNest(matrices, *blocks, comm=A.comm)
    if kind is None or _base_kind(kind) in ("", "aij"):
        return A
    result = A.convert(("seq" if A.comm.size == 1 else "mpi") + _base_kind(kind), PETSc.Mat())
    result.setLGMap(*A.getLGMap())
    A.destroy()
    return result


def add_into(A: PETSc.Mat, rows: csr_array) -> None:
    """Add to a user's matrix, which keeps its pattern, its maps and its null spaces."""
    A.assemble()
    if A.getType() not in ("seqaij", "mpiaij"):
        A.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        A.setValuesCSR(*as_csr(rows), addv=PETSc.InsertMode.ADD_VALUES)
        A.assemble()
        return
    before = from_petsc(A)
    total = add_rows((before, 1.0), (rows, 1.0))
    if anywhere(A.comm.tompi4py(), total.nnz > before.nnz):
        _preallocate(A, total)
        _announce_pattern(A, total)
    A.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    _insert(A, total, consume=True)


def _announce_pattern(A: PETSc.Mat, rows: csr_array) -> None:
    """Make a solver that holds a parallel matrix notice its new pattern.

    PETSc tells patterns apart by counting the allocations of the matrix's blocks, and a parallel
    preallocation starts that count anew. So give each new pattern another count.
    """
    if A.getType() == "mpiaij":
        count = (A.getAttr("dolfinx_splice: patterns") or 0) + 1
        A.setAttr("dolfinx_splice: patterns", count)
        block = A.getDiagonalBlock()
        lengths = count_between(as_csr(rows), *A.getOwnershipRangeColumn())[0]
        for _ in range(7 + count % 61):
            block.setPreallocationNNZ(lengths)


def multiply(A: PETSc.Mat, x: Floats, *, transpose: bool = False) -> Floats:
    """The owned part of A x, from the owned part of x."""
    source, target = A.createVecs()[:: -1 if transpose else 1]
    source.array[:] = x
    (A.multTranspose if transpose else A.mult)(source, target)
    result = target.array.copy()
    source.destroy()
    target.destroy()
    return result
