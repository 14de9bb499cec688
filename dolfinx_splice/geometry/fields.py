"""Where the dofs of one space lie in the array of another: a parent, or a renumbered twin."""

import basix
import numpy as np
from dolfinx import fem

from ..arrays import Floats, Ints
from ..compat import cell_corners
from ..la.collective import anywhere


def same_element(V: fem.FunctionSpace, W: fem.FunctionSpace) -> bool:
    """Whether two spaces or sub-spaces hold the same functions."""
    return V.mesh._cpp_object is W.mesh._cpp_object and V.ufl_element() == W.ufl_element()


def cell_unknowns(V: fem.FunctionSpace) -> Ints:
    """For each local cell, its positions in the array of a function of V, or of V's parent."""
    dofs, size = V.dofmap.list, V.dofmap.bs
    return (size * dofs[:, :, None] + np.arange(size)).reshape(len(dofs), size * dofs.shape[1])


def same_space(V: fem.FunctionSpace, W: fem.FunctionSpace) -> bool:
    """Whether two spaces also number their dofs alike."""
    if V._cpp_object is W._cpp_object:
        return True
    if not same_element(V, W) or list(V.component()) != list(W.component()):
        return False
    return not anywhere(V.mesh.comm, not np.array_equal(cell_unknowns(V), cell_unknowns(W)))


def positions(V: fem.FunctionSpace, W: fem.FunctionSpace) -> Ints:
    """For each owned unknown of V, its position in the array of a function of W.

    W has V's element, and may be a sub-space. A dof belongs to the rank that owns its vertex, edge
    or cell, so these positions are owned too.
    """
    index_map, size = V.dofmap.index_map, V.dofmap.index_map_bs
    result = np.arange(size * (index_map.size_local + index_map.num_ghosts))
    if V._cpp_object is not W._cpp_object:
        result[cell_unknowns(V)] = cell_unknowns(W)
    return result[: size * index_map.size_local]


def node_shapes(V: fem.FunctionSpace) -> Floats:
    """The matrix from a cell's corners to its nodes. A Bernstein function lies at its peak."""
    element, kind = V.ufl_element().basix_element, V.mesh.basix_cell()
    points = element.points
    if not element.interpolation_is_identity:
        lattice = basix.create_lattice(kind, element.degree, basix.LatticeType.equispaced, True)
        points = lattice[element.tabulate(0, lattice)[0, :, :, 0].argmax(axis=0)]
    return basix.create_element(basix.ElementFamily.P, kind, 1).tabulate(0, points)[0, :, :, 0]


def node_points(V: fem.FunctionSpace, x: Floats) -> Floats:
    """Where the owned nodes lie, given the mesh's points."""
    index_map, cells = V.dofmap.index_map, cell_corners(V.mesh)
    count = index_map.size_local + index_map.num_ghosts
    if V.ufl_element().basix_element.degree == 1:
        vertices = np.zeros(count, dtype=np.int32)
        vertices[V.dofmap.list] = cells
        return x.take(vertices[: index_map.size_local], axis=0)
    result = np.zeros((count, 3))
    result[V.dofmap.list] = node_shapes(V) @ x.take(cells, axis=0)
    return result[: index_map.size_local]


def dof_coordinates(V: fem.FunctionSpace) -> Floats:
    """Those of the owned nodes, as DOLFINx gives them where it can."""
    if V.element.interpolation_ident:
        return V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local]
    return node_points(V, V.mesh.geometry.x)


def read_function(V: fem.FunctionSpace, u: fem.Function) -> Floats:
    """The owned values of ``u``, in V's order."""
    return u.x.array[positions(V, u.function_space)]


def write_function(V: fem.FunctionSpace, u: fem.Function, owned: Floats) -> None:
    """Set ``u`` from its owned values in V's order. A parent's other fields stay as they are."""
    u.x.array[positions(V, u.function_space)] = owned
    u.x.scatter_forward()
