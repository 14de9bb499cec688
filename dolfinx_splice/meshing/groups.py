"""A mesh with its groups, by name and number."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.mesh import Mesh

_Indices = npt.NDArray[np.int32]


class Group(NamedTuple):
    dim: int
    tag: int | None
    name: str
    entities: _Indices
    array: str = ""

    def __str__(self) -> str:
        tag = "" if self.tag is None else f"tag {self.tag}, "
        array = f", array {self.array!r}" if self.array else ""
        return (f"{self.name!r} " if self.name else "") + f"({tag}{self.dim}D{array})"


def _list(groups: Sequence[Group]) -> str:
    return ", ".join(map(str, groups[:40])) + (", ..." if groups[40:] else "")


@dataclass(frozen=True)
class TaggedMesh:
    """A mesh and its groups, which may overlap.

    Where a file has several arrays of tags, ``array`` names the one to look in.
    """

    mesh: Mesh
    _groups: tuple[Group, ...]

    def _find(self, key: str | int, dims: Sequence[int], array: str | None) -> Group:
        groups = [g for g in self._groups if g.dim in dims and array in (None, g.array)]
        named = [g for g in groups if g.name == str(key)]
        numbered = [g for g in groups if str(g.tag) == str(key)]
        found = (named or numbered) if isinstance(key, str) else (numbered or named)
        found = found or [g for g in groups if g.name.casefold() == str(key).casefold()]
        if len(found) == 1:
            return found[0]
        if found:
            choice = "dim" if len({group.dim for group in found}) > 1 else "array"
            raise ValueError(f"The group {key!r} is ambiguous: {_list(found)}. Give its {choice}.")
        kind = f"{dims[0]}D group" if len(dims) == 1 else "group"
        where = "" if array is None else f" in the array {array!r}"
        raise ValueError(
            f"The mesh has no {kind} {key!r}{where}. "
            f"Its groups are: {_list(self._groups) or 'none'}."
        )

    def cells(self, group: str | int, *, array: str | None = None) -> _Indices:
        """The local cells of a group, by name or number, for ``NonlocalRegion.from_cells``."""
        return self._find(group, [self.mesh.topology.dim], array).entities

    def dofs(
        self,
        V: fem.FunctionSpace,
        group: str | int,
        dim: int | None = None,
        *,
        array: str | None = None,
    ) -> _Indices:
        """The dofs on a group of facets, cells or other entities, for ``fem.dirichletbc``."""
        found = self._find(group, range(4) if dim is None else [dim], array)
        self.mesh.topology.create_connectivity(found.dim, self.mesh.topology.dim)
        return fem.locate_dofs_topological(V, found.dim, found.entities)

    def __repr__(self) -> str:
        return f"TaggedMesh({_list(self._groups)})"
