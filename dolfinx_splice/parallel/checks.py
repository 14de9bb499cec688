"""Checks of the spaces, indices and markers that users pass."""

from collections.abc import Callable

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import numpy.typing as npt
from dolfinx import fem, mesh

from ..arrays import Bools, Floats, Ints
from .collective import shared_errors

_SIMPLICES = (mesh.CellType.interval, mesh.CellType.triangle, mesh.CellType.tetrahedron)


def check_space(V: fem.FunctionSpace) -> int:
    """Refuse what the assembler does not support, and return the element's degree."""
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
    if cell_type not in _SIMPLICES:
        raise NotImplementedError(
            f"{cell_type.name} cells are not supported. Use intervals, triangles or tetrahedra."
        )
    if geometry.cmaps[0].degree != 1:
        raise NotImplementedError(
            f"Curved geometry (degree {geometry.cmaps[0].degree}) is not supported. Use a "
            "first-order mesh."
        )
    element = V.ufl_element()
    if element.is_mixed or len(V.component()) > 0:
        raise NotImplementedError(
            "Mixed spaces and sub-spaces are not supported here, since a kernel acts on one field. "
            "Give that field a space of its own, as with W.sub(i).collapse()[0]."
        )
    kind = element.family_name, element.degree, element.discontinuous
    if kind not in (("P", 1, False), ("P", 0, True)):
        name = ("discontinuous " if element.discontinuous else "") + element.family_name
        raise NotImplementedError(
            f"The {name} element of degree {element.degree} is not supported. Use P1, "
            '("Lagrange", 1), or P0, ("DG", 0).'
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
