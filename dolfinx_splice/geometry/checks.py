"""Checks of the spaces, indices and markers that users pass."""

from collections.abc import Callable

from mpi4py import MPI
from petsc4py import PETSc

import basix
import numpy as np
import numpy.typing as npt
from dolfinx import fem

from ..arrays import Bools, Floats, Ints
from ..la.capacity import MOST_INDICES
from ..la.collective import shared_errors

_CELLS = ("interval", "triangle", "tetrahedron", "quadrilateral", "hexahedron")


def check_space(V: fem.FunctionSpace, *, broken: bool = False) -> int:
    """Refuse what the assemblers do not support, and return the element's degree.

    With ``broken``, the element may be discontinuous, and of one degree more.
    """
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"Expected a dolfinx.fem.FunctionSpace, got {type(V).__name__}.")
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise NotImplementedError(
            f"This PETSc build has {np.dtype(PETSc.ScalarType)} scalars. Complex and float32 "
            "builds are not supported: use a real float64 build."
        )
    geometry, cell_type = V.mesh.geometry, V.mesh.topology.cell_type
    if geometry.x.dtype != np.float64:
        raise NotImplementedError(
            "float32 meshes are not supported, since the nonlocal rows rest on cancellation. "
            "Create the mesh with dtype=numpy.float64."
        )
    if cell_type.name not in _CELLS:
        raise NotImplementedError(
            f"{cell_type.name} cells are not supported. Use intervals, triangles, tetrahedra, "
            "quadrilaterals or hexahedra."
        )
    element = V.ufl_element()
    if element.is_mixed or len(V.component()) > 0:
        raise NotImplementedError(
            "Mixed spaces and sub-spaces are not supported here, since a kernel acts on one field. "
            "For a splice, make the region on that field: NonlocalRegion(W.sub(i), marker). For a "
            "matrix, use W.sub(i).collapse()[0]."
        )
    whole = element.degree > 0 and not element.discontinuous
    if (
        element.family_name != "P"
        or element.degree > 3 + broken
        or not (whole or broken or element.degree == 0)
    ):
        name = ("discontinuous " if element.discontinuous else "") + element.family_name
        raise NotImplementedError(
            f"The {name} element of degree {element.degree} is not supported. Use continuous "
            'Lagrange elements of degree 1 to 3, or P0, ("DG", 0).'
        )
    is_bernstein = element.lagrange_variant == basix.LagrangeVariant.bernstein
    if not (V.element.interpolation_ident or is_bernstein):
        raise NotImplementedError(
            f"The {element.lagrange_variant.name} variant of the Lagrange element is not "
            "supported, since its functions do not sum to one. Use the default variant."
        )
    if (dofs := V.dofmap.index_map.size_global * V.dofmap.index_map_bs) > MOST_INDICES:
        raise NotImplementedError(
            f"This space has {dofs:.3g} dofs, but nonlocal rows count their columns in 32 bits, "
            f"whatever PETSc does. Use a coarser mesh, with at most {MOST_INDICES:.3g} dofs."
        )
    return int(element.degree)


def check_indices(name: str, indices: npt.ArrayLike, count: int) -> Ints:
    """``indices`` as an array, if they are integers below ``count``."""
    array = np.asarray(indices)
    if array.size and (array.dtype.kind not in "iu" or array.ndim != 1):
        raise TypeError(
            f"{name} must be a 1D array of local indices, got {array.dtype} of shape "
            f"{array.shape}. For a mask, pass numpy.flatnonzero(mask)."
        )
    if array.size and not 0 <= array.min() <= array.max() < count:
        raise ValueError(
            f"{name} must be local indices below {count}, but run from {array.min()} to "
            f"{array.max()}."
        )
    return array.astype(np.int64).ravel()


def evaluate_marker(
    comm: MPI.Comm, marker: Callable[[Floats], npt.ArrayLike], points: Floats
) -> Bools:
    """Which of ``points``, of shape (n, 3), a user's marker accepts."""
    count = len(points)
    with shared_errors(comm):
        if not callable(marker):
            raise TypeError(
                f"The marker must be a function of x, got {type(marker).__name__}. For cell "
                "indices, use NonlocalRegion.from_cells."
            )
        if count == 0:
            return np.zeros(0, dtype=bool)
        mask = np.asarray(marker(points.T.copy()))
        if mask.shape != (count,):
            raise ValueError(
                f"The marker must return one boolean for each point: shape (n,) for x of "
                f"shape (3, n). It returned shape {mask.shape} for n = {count}."
            )
        if mask.dtype != bool and not np.isin(mask, (0, 1)).all():
            raise TypeError(
                f"The marker must return booleans, but returned {mask.dtype} values other "
                "than 0 and 1. Compare them with something, as in x[0] > 0."
            )
    return mask.astype(bool)
