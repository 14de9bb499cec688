"""Counterparts of ``dolfinx.fem.petsc``'s assembly functions, for hand-written loops.

All of them pass ``entity_maps``, ``form_compiler_options`` and ``jit_options`` to
``dolfinx.fem.form``, which cannot compile a spliced form by itself.
"""

from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem

from ..backends.source import StoredRows
from ..compat import assemble_new_vector
from ..interrupts import interruptible
from ..la.cached_value import CachedValue
from ..la.collective import shared_errors
from ..la.lifetime import collect_garbage, create_vector
from ..la.matrices import Layout, add_into, check_kind, convert, create_matrix, from_petsc
from ..la.sparse import add_rows, empty_rows, on_rows
from .bilinear import MatrixAssembler
from .dirichlet import Conditions, Dirichlet, read_conditions
from .forms import SplicedForm, as_spliced
from .linear import VectorAssembler
from .local import compile_form
from .operator import Operator
from .region import NonlocalRegion, check_region

type AnyForm = SplicedForm | ufl.Form | fem.Form | Sequence[Any]

_OPTIONS = ("entity_maps", "form_compiler_options", "jit_options")


def _check_options(options: dict[str, Any]) -> None:
    if unknown := options.keys() - set(_OPTIONS):
        raise TypeError(f"Unexpected keyword argument {min(unknown)!r}.")


def _assembler(form: SplicedForm, rank: int, packed: Sequence[Any], options: dict[str, Any]) -> Any:
    """The form's assembler, which keeps its compiled parts for the next call."""
    _check_options(options)
    if any(data is not None for data in packed):
        raise NotImplementedError(
            "A spliced form packs its own constants and coefficients. Leave those arguments out."
        )
    if as_spliced(form, rank).compiled is None:
        form.compiled = CachedValue(None), {}
    derived, known = form.compiled
    known.update(options)  # Like a compiled form, it remembers them.
    inputs = [*(known.get("entity_maps") or ()), *(repr(known.get(key)) for key in _OPTIONS[1:])]
    return derived.get(
        inputs, lambda: (MatrixAssembler if rank == 2 else VectorAssembler)(form, **known)
    )


def _compile(form: Any, rank: int, options: dict[str, Any]) -> Any:
    """A plain form, or nested lists of them."""
    _check_options(options)
    if isinstance(form, list | tuple):
        return [None if part is None else _compile(part, rank, options) for part in form]
    if isinstance(form, SplicedForm):
        raise NotImplementedError(
            "A spliced form cannot be one of several blocks. Write the fields in one mixed space."
        )
    if not isinstance(form, ufl.Form | ufl.ZeroBaseForm | fem.Form):
        raise TypeError(f"Expected a UFL form or a spliced form, got {type(form).__name__}.")
    compiled = compile_form(form, options)
    if compiled.rank != rank:
        raise ValueError(f"Expected a form with {rank} arguments, got one with {compiled.rank}.")
    return compiled


def _operator(
    a: SplicedForm, bcs: Conditions, packed: Sequence[Any], options: dict[str, Any]
) -> Operator:
    collect_garbage(a.function_space.mesh.comm)
    assembler, dirichlet = _assembler(a, 2, packed, options), read_conditions(a.function_space, bcs)
    operator = assembler.update(dirichlet)
    assembler.warn_of_mistakes(dirichlet)
    return operator


def _on(V: fem.FunctionSpace, bcs: Conditions) -> Dirichlet:
    """Those of the conditions that belong to V."""
    return read_conditions(V, [bc for bc in bcs or () if V._cpp_object.contains(bc.function_space)])


def _rectangular(a: SplicedForm, packed: Sequence[Any], options: dict[str, Any]) -> StoredRows:
    """The rows of a form whose trial space is not its test space."""
    columns = Layout.of(a.trial_space)
    nothing = empty_rows((Layout.of(a.function_space).count, columns.total))
    parts = ((p.rows.matrix, p.factor) for p in _operator(a, None, packed, options).parts)
    return StoredRows(add_rows((nothing, 1.0), *parts), columns)


def _new_matrix(
    a: AnyForm,
    bcs: Conditions = None,
    diag: float = 1.0,
    constants: Any = None,
    coeffs: Any = None,
    kind: Any = None,
    **options: Any,
) -> PETSc.Mat:
    if isinstance(a, SplicedForm):
        check_kind(kind)
        if a.trial_space is a.function_space:
            return convert(_operator(a, bcs, (constants, coeffs), options).matrix(diag), kind)
        rows = _rectangular(a, (constants, coeffs), options)
        A = create_matrix(rows.matrix, Layout.of(a.function_space), rows.columns)
        right, left = A.createVecs()
        left.array[:], right.array[:] = (
            ~_on(V, bcs).fixed for V in (a.function_space, a.trial_space)
        )
        A.diagonalScale(left, right)
        return convert(A, kind)
    A = dolfinx.fem.petsc.create_matrix(compiled := _compile(a, 2, options), kind)
    dolfinx.fem.petsc.assemble_matrix(A, compiled, bcs or [], diag, constants, coeffs)
    A.assemble()
    return A


def _add_to_matrix(
    A: PETSc.Mat,
    a: AnyForm,
    bcs: Conditions = None,
    diag: float = 1.0,
    constants: Any = None,
    coeffs: Any = None,
    **options: Any,
) -> PETSc.Mat:
    if isinstance(a, SplicedForm):
        spaces = [a.function_space._cpp_object, a.trial_space._cpp_object]
    else:
        a, options = _compile(a, 2, options), {}
        if isinstance(a, list):
            dolfinx.fem.petsc.assemble_matrix(A, a, bcs or [], diag, constants, coeffs).assemble()
            return A
        spaces = a.function_spaces
    addend = _new_matrix(a, bcs, 0.0, constants, coeffs, **options)
    rows, sizes = from_petsc(addend), addend.getSizes()
    addend.destroy()
    with shared_errors(A.comm.tompi4py()):
        if A.getSizes() != sizes:
            raise ValueError(
                f"The matrix has the (local, global) sizes {A.getSizes()}, and the form {sizes}."
            )
    add_into(A, rows)
    if bcs and spaces[0] == spaces[1]:
        own = (bc.dof_indices()[0] for bc in bcs if spaces[0].contains(bc.function_space))
        fixed, (low, high) = np.concatenate([[], *own]), A.getOwnershipRange()
        # The count of owned dofs that comes with them holds only if they were given sorted.
        fixed = (fixed[fixed < high - low] + low).astype(PETSc.IntType)[:, None]
        A.setValuesRCV(fixed, fixed, np.full(fixed.shape, float(diag)))
        A.assemble()
    return A


@interruptible
def assemble_matrix(*args: Any, **kwargs: Any) -> PETSc.Mat:
    """Assemble a bilinear form, spliced or not, with the arguments of DOLFINx's function.

    ``assemble_matrix(a, bcs=None, diag=1.0, kind=None)`` returns a new, assembled matrix.
    ``assemble_matrix(A, a, bcs=None, diag=1.0)`` adds to A, and extends its pattern if need be.

    The form keeps its nonlocal rows, so a second call computes none again. ``bcs`` zero their rows
    and columns, and set their diagonal to ``diag``. They also tell where u is zero on the boundary.
    """
    into = bool(args) and isinstance(args[0], PETSc.Mat)
    return _add_to_matrix(*args, **kwargs) if into else _new_matrix(*args, **kwargs)


@interruptible
def assemble_vector(
    b: AnyForm | PETSc.Vec | None = None,
    L: AnyForm | None = None,
    constants: Any = None,
    coeffs: Any = None,
    kind: str | None = None,
    **options: Any,
) -> PETSc.Vec:
    """Assemble a linear form, as ``assemble_vector(L)`` or, adding to b, ``assemble_vector(b, L)``.

    As in DOLFINx, follow it with ``apply_lifting``, a reverse ghost update and ``set_bc``. An
    action's entry is NaN where the horizon leaves the mesh and the function is not zero. In a
    well-defined problem these are Dirichlet dofs, which ``set_bc`` overwrites.
    """
    vector: PETSc.Vec = b if isinstance(b, PETSc.Vec) else None
    if vector is None and b is not None:
        if L is not None:  # The other positional arguments have moved up by one.
            constants, coeffs = L, coeffs if constants is None else constants
        L = b
    if not isinstance(L, SplicedForm):
        compiled = _compile(L, 1, options)
        if vector is not None:
            return dolfinx.fem.petsc.assemble_vector(vector, compiled, constants, coeffs)
        return assemble_new_vector(compiled, constants, coeffs, kind)
    check_kind(kind)
    assembler = _assembler(L, 1, (constants, coeffs), options)
    values = assembler.assemble(None)
    assembler.warn_of_mistakes(None)
    if vector is None:
        collect_garbage(L.function_space.mesh.comm)
        vector = create_vector(L.function_space)
    vector.array[:] += values
    return vector


@interruptible
def apply_lifting(
    b: PETSc.Vec,
    a: Sequence[AnyForm],
    bcs: Sequence[Sequence[fem.DirichletBC]],
    x0: Sequence[PETSc.Vec] | None = None,
    alpha: float = 1.0,
    constants: Any = None,
    coeffs: Any = None,
    **options: Any,
) -> None:
    """Subtract ``alpha * A_j (g_j - x0_j)`` from b, for each form and its list of conditions."""
    if not isinstance(a, Sequence) or len(a) != len(bcs):
        raise TypeError("As in DOLFINx, pass lists: apply_lifting(b, [a], bcs=[bcs]).")
    if not any(isinstance(form, SplicedForm) for form in a):
        start = [] if x0 is None and b.getAttr("_blocks") is None and b.getType() != "nest" else x0
        dolfinx.fem.petsc.apply_lifting(
            b, _compile(a, 2, options), bcs, start, alpha, constants, coeffs
        )
        return
    for k, (form, conditions) in enumerate(zip(a, bcs, strict=True)):
        if not isinstance(form, SplicedForm):
            apply_lifting(b, [form], [conditions], [x0[k]] if x0 else None, alpha, **options)
            continue
        dirichlet = read_conditions(form.trial_space, conditions)
        g = dirichlet.values - (np.where(dirichlet.fixed, x0[k].array_r, 0.0) if x0 else 0.0)
        if form.trial_space is form.function_space:
            operator = _operator(form, conditions, (constants, coeffs), options)
            b.array[:] -= alpha * np.where(dirichlet.fixed, 0.0, operator.apply(g))
        else:
            b.array[:] -= alpha * _rectangular(form, (constants, coeffs), options).apply(g)


@interruptible
def splice_matrices(A_local: PETSc.Mat, A_nonlocal: PETSc.Mat, region: NonlocalRegion) -> PETSc.Mat:
    """A new matrix with the rows of ``A_nonlocal`` in the region and of ``A_local`` elsewhere."""
    check_region(region)
    V = region.function_space
    if V is not region.space:
        raise NotImplementedError("splice_matrices needs a region on a whole space. Use splice.")
    layout = Layout.of(V)
    shape = layout.sizes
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
    region.follow_mesh()
    mask = region.mask.repeat(layout.block_size)
    parts = (from_petsc(A_local), on_rows(~mask)), (from_petsc(A_nonlocal), on_rows(mask))
    return create_matrix(add_rows(*parts), layout)
