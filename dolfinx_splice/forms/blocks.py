"""The spaces of a problem, whose unknowns follow each other on each rank, as in DOLFINx."""

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from scipy.sparse import csr_array

from ..arrays import Bools, Floats, Ints
from ..backends.source import Rows
from ..geometry.fields import read_function, same_element, write_function
from ..la.collective import Ownership
from ..la.lifetime import create_vector
from ..la.matrices import Layout
from ..la.sparse import as_csr, place_rows
from .dirichlet import Conditions, Dirichlet, check_conditions, read_conditions
from .forms import check_form, space_of
from .operator import Part


def is_blocked(form: object) -> bool:
    """Whether it is a list of forms or functions, and no single one."""
    return isinstance(form, list | tuple)


class Blocks:
    """One space, or a list of them.

    Attributes:
        slices: Each space's part of the owned unknowns.
        layout: That of all unknowns.
    """

    def __init__(self, spaces: fem.FunctionSpace | Sequence[fem.FunctionSpace]) -> None:
        self.is_blocked = is_blocked(spaces)
        self.spaces: list[fem.FunctionSpace] = list(spaces) if self.is_blocked else [spaces]
        self.layouts = [Layout.of(V) for V in self.spaces]
        self.layout, self.comm = self.layouts[0], self.layouts[0].comm
        ends = np.cumsum([0, *(layout.count for layout in self.layouts)]).tolist()
        self.slices = [slice(*pair) for pair in itertools.pairwise(ends)]
        if self.is_blocked:
            self._owners = [Ownership(self.comm, layout.count) for layout in self.layouts]
            whole, ghosts = Ownership(self.comm, ends[-1]), []
            for k, layout in enumerate(self.layouts):
                unrolled = layout.block_size * np.asarray(layout.ghosts)[:, None]
                ghosts.append(self.renumber(k, (unrolled + np.arange(layout.block_size)).ravel()))
            self._ghost_counts = [len(own) for own in ghosts]
            self.layout = Layout(
                self.comm, whole.start, whole.count, whole.total, 1, np.concatenate(ghosts)
            )

    def renumber(self, k: int, unknowns: Ints) -> Ints:
        """Global unknowns of space k, as those of the whole. That keeps their order."""
        before = sum(own.offsets[1:] for own in self._owners[:k])
        after = sum(own.offsets[:-1] for own in self._owners[k + 1 :])
        shifts = np.broadcast_to(before + after, self.comm.size).astype(unknowns.dtype)
        return unknowns + shifts[self._owners[k].owners(unknowns) if self.comm.size > 1 else 0]

    def as_list(self, items: Any) -> list[Any]:
        """A form or a function for each space."""
        if is_blocked(items) != self.is_blocked or (
            self.is_blocked and len(items) != len(self.spaces)
        ):
            raise ValueError(
                "A blocked problem needs a list of lists of bilinear forms, and lists of linear "
                "forms and of functions, all of one length."
            )
        return list(items) if self.is_blocked else [items]

    def read_conditions(
        self, bcs: Conditions, *, check_values: bool = True, only_own: bool = False
    ) -> Dirichlet:
        """Evaluate ``bcs``. Unless ``only_own`` count, each must belong to one of the spaces."""
        if not (self.is_blocked or only_own):
            return read_conditions(self.spaces[0], bcs, check_values=check_values)
        listed = check_conditions(bcs)
        own = [
            [bc for bc in listed if V._cpp_object.contains(bc.function_space)] for V in self.spaces
        ]
        if not only_own:  # The first space then refuses those of no space.
            own[0] += [bc for bc in listed if not any(bc in part for part in own)]
        found = (
            read_conditions(V, part, check_values=check_values)
            for V, part in zip(self.spaces, own, strict=True)
        )
        return Dirichlet(*map(np.concatenate, zip(*found, strict=True)))

    def functions(self, u: Any) -> Any:
        """The user's function or list of them, checked to go with the spaces, or new ones."""
        if u is None:
            new = [fem.Function(V, name="f" if self.is_blocked else "u") for V in self.spaces]
            return new if self.is_blocked else new[0]
        for function, V in zip(self.as_list(u), self.spaces, strict=True):
            if not isinstance(function, fem.Function):
                raise TypeError(f"u must be a fem.Function, got {type(function).__name__}.")
            if not same_element(function.function_space, V):
                raise ValueError("u belongs to another function space than the form.")
        return u

    def read(self, u: Any) -> Floats:
        """The owned values of ``functions``."""
        return np.concatenate(list(map(read_function, self.spaces, self.as_list(u))))

    def write(self, u: Any, owned: Floats) -> None:
        """Set ``functions``."""
        for V, function, part in zip(self.spaces, self.as_list(u), self.slices, strict=True):
            write_function(V, function, owned[part])

    def create_vector(self) -> PETSc.Vec:
        """A ghosted vector of zeros, which DOLFINx's functions for blocks take too."""
        if not self.is_blocked:
            return create_vector(self.spaces[0])
        ghosts = np.asarray(self.layout.ghosts, dtype=PETSc.IntType)
        vector = PETSc.Vec().createGhost(ghosts, self.layout.sizes, comm=self.comm)
        owned = (0, *(part.stop for part in self.slices))
        shared = itertools.accumulate(self._ghost_counts, initial=owned[-1])
        vector.setAttr("_blocks", (owned, tuple(shared)))
        return vector

    def index_sets(self) -> list[PETSc.IS]:
        """The owned unknowns of each space."""
        sets = []
        for part, own in zip(self.slices, self.layouts, strict=True):
            sets.append(
                PETSc.IS().createStride(own.count, self.layout.start + part.start, 1, self.comm)
            )
            sets[-1].setBlockSize(own.block_size)
        return sets

    def check(self, forms: Any, columns: "Blocks | None" = None) -> list[tuple[int, int, Any]]:
        """The row, column and form of each block. Without ``columns`` the forms are linear."""
        found = []
        for i, row in enumerate(self.as_list(forms)):
            for j, form in enumerate(columns.as_list(row) if columns else [row]):
                if form is not None or not self.is_blocked:
                    check_form(form, (self.spaces[i], *([columns.spaces[j]] if columns else [])))
                    found.append((i, j, form))
        return found


def find_blocks(*candidates: Any, number: int = 0) -> Blocks:
    """The test or trial spaces, from the first of several forms or functions that knows them."""
    if not is_blocked(candidates[0]):
        spaces = [space_of(*candidates, number=number)]
    else:
        rows: list[list[Any]] = []
        for given in filter(is_blocked, candidates):
            lists = [row if is_blocked(row) else [row] for row in given]
            by_space = itertools.zip_longest(*lists) if number else lists
            rows = [[*a, *b] for a, b in itertools.zip_longest(rows, by_space, fillvalue=())]
        spaces = [space_of(*row, number=number) for row in rows]
    if not spaces or any(V is None for V in spaces):
        if isinstance(candidates[0], fem.Form):
            raise TypeError(
                "A compiled form does not tell its space. Pass the solution's function, u."
            )
        if not is_blocked(candidates[0]):
            check_form(candidates[0], ())
        raise ValueError("The form has no test function, or the blocks of one field are all empty.")
    return Blocks(spaces if is_blocked(candidates[0]) else spaces[0])


class _BlockRows:
    """The ``Rows`` of one block, as rows of the whole."""

    is_symmetric = False

    def __init__(self, rows: Rows, sides: tuple[Blocks, Blocks], i: int, j: int) -> None:
        self._rows, self._sides, self._i, self._j = rows, sides, i, j
        self.columns = sides[1].layout

    def _spread(self, values: np.ndarray, side: int = 0) -> np.ndarray:
        blocks = self._sides[side]
        result = np.zeros(blocks.layout.count, dtype=values.dtype)
        result[blocks.slices[self._j if side else self._i]] = values
        return result

    def _place(self, matrix: csr_array) -> csr_array:
        (starts, columns, values), (rows, others) = as_csr(matrix), self._sides
        where = np.arange(rows.layout.count)[rows.slices[self._i]]
        shape = rows.layout.count, self.columns.total
        return place_rows(starts, others.renumber(self._j, columns), values, where, shape)

    @property
    def matrix(self) -> csr_array:
        return self._place(self._rows.matrix)

    @cached_property
    def norms(self) -> Floats:
        return self._spread(self._rows.norms)

    @cached_property
    def diagonal(self) -> Floats:
        return self._spread(self._rows.diagonal) if self._i == self._j else 0 * self.norms

    def thinned(self, mask: Bools) -> csr_array:
        return self._place(self._rows.thinned(mask[self._sides[0].slices[self._i]]))

    def apply(self, x: Floats, *, transpose: bool = False) -> Floats:
        source = self._sides[0].slices[self._i] if transpose else self._sides[1].slices[self._j]
        return self._spread(self._rows.apply(x[source], transpose=transpose), int(transpose))


def place_part(part: Part, sides: tuple[Blocks, Blocks], i: int, j: int) -> Part:
    """A part of the block in row i and column j, as one of the whole."""
    if not sides[0].is_blocked:
        return part
    rows = _BlockRows(part.rows, sides, i, j)
    return part._replace(rows=rows, mask=rows._spread(part.mask))
