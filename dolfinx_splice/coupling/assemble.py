"""Counterparts of ``dolfinx.fem.petsc``'s assembly functions, for hand-written loops."""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem

from ..parallel.collective import shared_errors
from ..parallel.lifetime import collect_garbage, create_vector
from ..parallel.sparse import from_petsc, keep_rows, to_petsc
from .bilinear import MatrixAssembler
from .dirichlet import Conditions, read_conditions
from .forms import SplicedForm, as_spliced
from .linear import VectorAssembler
from .region import NonlocalRegion, check_region

type AnyForm = SplicedForm | ufl.Form | fem.Form


def _assembler(form: SplicedForm, rank: int) -> Any:
    """The form's assembler, which keeps its compiled parts for the next call."""
    if as_spliced(form, rank)._assembler is None:
        form._assembler = (MatrixAssembler if rank == 2 else VectorAssembler)(form)
    return form._assembler


def _compile(form: Any, rank: int) -> fem.Form:
    if not isinstance(form, ufl.Form | fem.Form):
        raise TypeError(f"Expected a UFL form or a spliced form, got {type(form).__name__}.")
    compiled = fem.form(form)
    if compiled.rank != rank:
        raise ValueError(f"Expected a form with {rank} arguments, got one with {compiled.rank}.")
    return compiled


def _also_into_a_matrix(assemble: Callable[..., PETSc.Mat]) -> Callable[..., PETSc.Mat]:
    """Accept a matrix to add to before the other arguments, as DOLFINx does."""

    @wraps(assemble)
    def dispatch(*args: Any, **kwargs: Any) -> PETSc.Mat:
        if not (args and isinstance(args[0], PETSc.Mat)):
            return assemble(*args, **kwargs)
        target, addend = args[0], assemble(*args[1:], **kwargs)
        target.assemble()
        target.axpy(1.0, addend, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
        addend.destroy()
        return target

    return dispatch


@_also_into_a_matrix
def assemble_matrix(a: AnyForm, bcs: Conditions = None, diag: float = 1.0) -> PETSc.Mat:
    """Assemble a bilinear form, spliced or not.

    ``assemble_matrix(A, a, ...)`` adds to an existing matrix, and extends its pattern if need be.

    Args:
        a: The form. Its nonlocal rows are kept, so a second call computes none again.
        bcs: Their rows and columns are zeroed. They also tell where u is zero on the boundary.
        diag: The diagonal entry of their rows.

    Returns:
        A new, assembled matrix.
    """
    if not isinstance(a, SplicedForm):
        A = dolfinx.fem.petsc.assemble_matrix(_compile(a, 2), bcs=bcs, diag=diag)
        A.assemble()
        return A
    collect_garbage(a.function_space.mesh.comm)
    assembler = _assembler(a, 2)
    assembler.update(read_conditions(a.function_space, bcs))
    return assembler.matrix(diag)


def assemble_vector(b: AnyForm | PETSc.Vec, L: AnyForm | None = None) -> PETSc.Vec:
    """Assemble a linear form, as ``assemble_vector(L)`` or, adding to b, ``assemble_vector(b, L)``.

    As in DOLFINx, follow it with ``apply_lifting``, a reverse ghost update and ``set_bc``. An
    action's entry is NaN where the horizon leaves the mesh and the function is not zero. In a
    well-defined problem these are Dirichlet dofs, which ``set_bc`` overwrites.
    """
    vector: PETSc.Vec = None if L is None else b
    form = b if L is None else L
    if not isinstance(form, SplicedForm):
        target = () if vector is None else (vector,)
        return dolfinx.fem.petsc.assemble_vector(*target, _compile(form, 1))
    values = _assembler(form, 1).assemble(None)
    if vector is None:
        collect_garbage(form.function_space.mesh.comm)
        vector = create_vector(form.function_space)
    vector.array[:] += values
    return vector


def apply_lifting(
    b: PETSc.Vec,
    a: Sequence[AnyForm],
    bcs: Sequence[Sequence[fem.DirichletBC]],
    x0: Sequence[PETSc.Vec] | None = None,
    alpha: float = 1.0,
) -> None:
    """Subtract ``alpha * A_j (g_j - x0_j)`` from b, for each form and its list of conditions."""
    if not isinstance(a, Sequence) or len(a) != len(bcs):
        raise TypeError("As in DOLFINx, pass lists: apply_lifting(b, [a], bcs=[bcs]).")
    for k, (form, conditions) in enumerate(zip(a, bcs, strict=True)):
        if not isinstance(form, SplicedForm):
            start = [x0[k]] if x0 else None
            dolfinx.fem.petsc.apply_lifting(b, [_compile(form, 2)], [conditions], start, alpha)
            continue
        dirichlet = read_conditions(form.function_space, conditions)
        assembler = _assembler(form, 2)
        assembler.update(dirichlet)
        g = dirichlet.values - (np.where(dirichlet.fixed, x0[k].array_r, 0.0) if x0 else 0.0)
        b.array[:] -= alpha * np.where(dirichlet.fixed, 0.0, assembler.apply(g))


def splice_matrices(A_local: PETSc.Mat, A_nonlocal: PETSc.Mat, region: NonlocalRegion) -> PETSc.Mat:
    """A new matrix with the rows of ``A_nonlocal`` in the region and of ``A_local`` elsewhere."""
    check_region(region)
    V = region.function_space
    index_map, size = V.dofmap.index_map, V.dofmap.index_map_bs
    shape = size * index_map.size_local, size * index_map.size_global
    with shared_errors(V.mesh.comm):
        for name, A in (("A_local", A_local), ("A_nonlocal", A_nonlocal)):
            if not isinstance(A, PETSc.Mat):
                raise TypeError(f"{name} must be a PETSc.Mat, got {type(A).__name__}.")
            if A.getSizes() != (shape, shape):
                raise ValueError(
                    f"{name} has the (local, global) sizes {A.getSizes()}, but the region's "
                    f"function space has {shape}. Assemble both matrices on that space."
                )
    for A in (A_local, A_nonlocal):
        if not A.assembled:
            A.assemble()
    collect_garbage(V.mesh.comm)
    mask = region._mask.repeat(size)
    rows = keep_rows(from_petsc(A_local), ~mask) + keep_rows(from_petsc(A_nonlocal), mask)
    return to_petsc(rows, V, consume=True)
