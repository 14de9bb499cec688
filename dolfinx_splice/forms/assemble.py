"""Counterparts of ``dolfinx.fem.petsc``'s assembly functions, for hand-written loops.

All of them pass ``entity_maps``, ``form_compiler_options`` and ``jit_options`` to
``dolfinx.fem.form``, which cannot compile a nonlocal term by itself.
"""

from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem

from ..backends.source import StoredRows
from ..compat import assemble_new_vector
from ..geometry.fields import same_space
from ..interrupts import interruptible
from ..la.cached_value import CachedValue
from ..la.collective import reduce_number, shared_errors
from ..la.lifetime import collect_garbage
from ..la.matrices import Layout, add_into, check_kind, convert, create_matrix, from_petsc
from ..la.sparse import add_rows, empty_rows, on_rows
from .bilinear import MatrixAssembler
from .blocks import find_blocks, is_blocked
from .dirichlet import Conditions, Dirichlet
from .forms import SplicedForm, check_form
from .linear import VectorAssembler
from .local import compile_form
from .marks import has_markers
from .operator import exterior_load
from .region import NonlocalRegion, check_region
from .terms.reading import read_terms

type AnyForm = ufl.Form | fem.Form | Sequence[Any]

_OPTIONS = ("entity_maps", "form_compiler_options", "jit_options")


def _check_options(options: dict[str, Any]) -> None:
    if unknown := options.keys() - set(_OPTIONS):
        raise TypeError(f"Unexpected keyword argument {min(unknown)!r}.")


def _refuse_packed(packed: Sequence[Any]) -> None:
    if any(data is not None for data in packed):
        raise NotImplementedError(
            "A spliced form packs its own constants and coefficients. Leave those arguments out."
        )


def _is_ours(form: Any) -> bool:
    """Whether DOLFINx cannot compile it."""
    if is_blocked(form):
        return any(map(_is_ours, form))
    return isinstance(form, SplicedForm) or has_markers(form)


def _compiled[T](
    form: Any, create: Callable[..., T], packed: Sequence[Any], options: dict[str, Any]
) -> T:
    """``create(form, **options)``, which a single form keeps for the next call."""
    _check_options(options)
    _refuse_packed(packed)
    if is_blocked(form):
        return create(form, **options)
    derived, known = form._cache.setdefault(("dolfinx_splice", create), (CachedValue(None), {}))
    known.update(options)  # Like a compiled form, it remembers them.
    inputs = [*(known.get("entity_maps") or ()), *(repr(known.get(key)) for key in _OPTIONS[1:])]
    result: T = derived.get(inputs, lambda: create(form, **known))
    return result


def _create_bilinear(a: Any, **options: Any) -> MatrixAssembler:
    rows = find_blocks(a)
    if not is_blocked(a) and len(a.arguments()) != 2:
        check_form(a, (rows.spaces[0],) * 2)
    columns = find_blocks(a, number=1)
    is_square = len(rows.spaces) == len(columns.spaces)
    is_square = is_square and all(map(same_space, rows.spaces, columns.spaces))
    return MatrixAssembler(a, rows, None if is_square else columns, **options)


def _create_linear(L: Any, **options: Any) -> VectorAssembler:
    return VectorAssembler(L, find_blocks(L), **options)


def _create_functional(M: Any, **options: Any) -> tuple[Any, list[Any]]:
    check_form(M, ())
    plain, terms = read_terms(M, options)
    return plain and compile_form(plain, options), terms


def _compile(form: Any, rank: int, options: dict[str, Any]) -> Any:
    """A plain form, or nested lists of them."""
    _check_options(options)
    if is_blocked(form):
        return [None if part is None else _compile(part, rank, options) for part in form]
    if not isinstance(form, ufl.Form | ufl.ZeroBaseForm | fem.Form):
        raise TypeError(f"Expected a UFL form or a spliced form, got {type(form).__name__}.")
    compiled = compile_form(form, options)
    if compiled.rank != rank:
        raise ValueError(f"Expected a form with {rank} arguments, got one with {compiled.rank}.")
    return compiled


def _bilinear(a: Any, packed: Sequence[Any], options: dict[str, Any]) -> MatrixAssembler:
    assembler = _compiled(a, _create_bilinear, packed, options)
    collect_garbage(assembler.layout.comm)
    assembler.warn_of_mistakes()
    return assembler


def _all_rows(assembler: MatrixAssembler, rows: Dirichlet, columns: Dirichlet) -> StoredRows:
    """The free rows of a form whose trial space is not its test space."""
    layout = assembler.columns.layout
    parts = (
        (part.rows.matrix, on_rows(part.mask & ~rows.fixed, part.factor))
        for part in assembler.parts(rows, columns)
    )
    nothing = empty_rows((assembler.layout.count, layout.total))
    return StoredRows(add_rows((nothing, 1.0), *parts), layout)


def _new_matrix(
    a: AnyForm,
    bcs: Conditions = None,
    diag: float = 1.0,
    constants: Any = None,
    coeffs: Any = None,
    kind: Any = None,
    **options: Any,
) -> PETSc.Mat:
    if not _is_ours(a):
        A = dolfinx.fem.petsc.create_matrix(compiled := _compile(a, 2, options), kind)
        dolfinx.fem.petsc.assemble_matrix(A, compiled, bcs or [], diag, constants, coeffs)
        A.assemble()
        return A
    check_kind(kind, is_blocked(a))
    assembler = _bilinear(a, (constants, coeffs), options)
    sides, is_square = (assembler.rows, assembler.columns), assembler.rows is assembler.columns
    rows, columns = (side.read_conditions(bcs, only_own=not is_square) for side in sides)
    if is_square:  # Nothing is lifted, so only the zeros among the values matter.
        A = assembler.update(rows._replace(values=np.nan * rows.values)).matrix(diag)
    else:
        A = create_matrix(_all_rows(assembler, rows, columns).matrix, *(s.layout for s in sides))
        kept = A.createVecRight()
        kept.array[:] = ~columns.fixed
        A.diagonalScale(R=kept)
    return convert(A, kind, *(side.index_sets() for side in sides if side.is_blocked))


def _add_to_matrix(
    A: PETSc.Mat,
    a: AnyForm,
    bcs: Conditions = None,
    diag: float = 1.0,
    constants: Any = None,
    coeffs: Any = None,
    **options: Any,
) -> PETSc.Mat:
    if not _is_ours(a):
        a, options = _compile(a, 2, options), {}
        if isinstance(a, list):
            dolfinx.fem.petsc.assemble_matrix(A, a, bcs or [], diag, constants, coeffs).assemble()
            return A
    if A.getType() == "nest":
        raise NotImplementedError("A nested matrix cannot be added to. Ask for a new one.")
    addend = _new_matrix(a, bcs, 0.0, constants, coeffs, **options)
    rows, sizes = from_petsc(addend), addend.getSizes()
    addend.destroy()
    with shared_errors(A.comm.tompi4py()):
        if A.getSizes() != sizes:
            raise ValueError(
                f"The matrix has the (local, global) sizes {A.getSizes()}, and the form {sizes}."
            )
    add_into(A, rows)
    if bcs and (fixed := _fixed_diagonal(a, bcs, options)) is not None:
        low, high = A.getOwnershipRange()
        fixed = (fixed[fixed < high - low] + low).astype(PETSc.IntType)[:, None]
        A.setValuesRCV(fixed, fixed, np.full(fixed.shape, float(diag)))
        A.assemble()
    return A


def _fixed_diagonal(a: Any, bcs: Conditions, options: dict[str, Any]) -> np.ndarray | None:
    """The local Dirichlet unknowns, ghosts too, unless the form is not square."""
    if _is_ours(a):
        assembler = _bilinear(a, (), options)
        is_square = assembler.rows is assembler.columns
        return np.flatnonzero(assembler.rows.read_conditions(bcs).fixed) if is_square else None
    V, W = a.function_spaces
    # The count of owned dofs that comes with them holds only if they were given sorted.
    own = (bc.dof_indices()[0] for bc in bcs or () if V.contains(bc.function_space))
    return np.concatenate([[], *own]) if V == W else None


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
    if not _is_ours(L):
        compiled = _compile(L, 1, options)
        if vector is not None:
            return dolfinx.fem.petsc.assemble_vector(vector, compiled, constants, coeffs)
        return assemble_new_vector(compiled, constants, coeffs, kind)
    check_kind(kind, is_blocked(L))
    assembler = _compiled(L, _create_linear, (constants, coeffs), options)
    values, blocks = assembler.assemble(None), assembler.blocks
    assembler.warn_of_mistakes()
    if vector is None:
        collect_garbage(blocks.comm)
        is_nested = kind == "nest"
        vector = (
            dolfinx.fem.petsc.create_vector(blocks.spaces, kind)
            if is_nested
            else blocks.create_vector()
        )
    _add_owned(vector, values)
    return vector


def _pieces(vector: PETSc.Vec) -> list[PETSc.Vec]:
    return list(vector.getNestSubVecs()) if vector.getType() == "nest" else [vector]


def _add_owned(vector: PETSc.Vec, values: np.ndarray) -> None:
    ends = np.cumsum([piece.getLocalSize() for piece in _pieces(vector)])
    for piece, part in zip(_pieces(vector), np.split(values, ends[:-1]), strict=True):
        piece.array[:] += part


@interruptible
def assemble_scalar(M: ufl.Form | fem.Form, **options: Any) -> float:
    """The value of a functional. Unlike in DOLFINx, it is the sum over all ranks.

    Example:
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 4), ("Lagrange", 1))
        >>> one = fem.Function(V)
        >>> one.x.array[:] = 1.0
        >>> L = convolution(TwoPointKernel(lambda x, y: x[0] * y[0]), one, ufl.TestFunction(V))
        >>> round(assemble_scalar(ufl.action(L, one)), 12)
        0.25
    """
    if _is_ours(M):
        plain, terms = _compiled(M, _create_functional, (), options)
        comm = M.ufl_domains()[0].ufl_cargo().comm if M.integrals() else MPI.COMM_SELF
    else:
        plain, terms = _compile(M, 0, options), []
        comm = plain.mesh.comm
    total = fem.assemble_scalar(plain) if plain else 0.0
    for term in terms:
        total += term.values(None, False)[0]
        term.warn_of_mistakes()
    return reduce_number(comm, total, MPI.SUM)


def _lift(
    b: PETSc.Vec, a: Any, bcs: Conditions, x0: Any, alpha: float, options: dict[str, Any]
) -> None:
    """Lift the conditions of one form, or of all blocks."""
    assembler = _bilinear(a, (), options)
    dirichlet = assembler.columns.read_conditions(bcs)
    g = dirichlet.values
    if x0:
        g = g - np.where(dirichlet.fixed, np.concatenate([x.array_r for x in _pieces(x0)]), 0.0)
        lifted = np.where(dirichlet.values == 0, g, dirichlet.values)
        dirichlet = dirichlet._replace(values=np.where(g == 0, np.nan, lifted))
    if assembler.rows is assembler.columns:
        operator = assembler.update(dirichlet)
        image, parts, fixed = operator.apply(g), operator.parts, dirichlet.fixed
    else:
        rows = assembler.rows.read_conditions(None)
        image, fixed = _all_rows(assembler, rows, dirichlet).apply(g), rows.fixed
        parts = assembler.parts(rows, dirichlet)
    if not x0:  # Otherwise the residual holds it.
        image = image - exterior_load(parts)
    _add_owned(b, -alpha * np.where(fixed, 0.0, image))


@interruptible
def apply_lifting(
    b: PETSc.Vec,
    a: Sequence[AnyForm],
    bcs: Sequence[Sequence[fem.DirichletBC]],
    x0: Sequence[PETSc.Vec] | PETSc.Vec | None = None,
    alpha: float = 1.0,
    constants: Any = None,
    coeffs: Any = None,
    **options: Any,
) -> None:
    """Subtract ``alpha * A_j (g_j - x0_j)`` from b, for each form and its list of conditions.

    Without ``x0``, it also lifts a splice's value of u outside the mesh.
    If b is blocked, ``a`` holds all blocks and ``x0`` is one vector, as in DOLFINx.
    """
    if not isinstance(a, Sequence) or len(a) != len(bcs):
        raise TypeError("As in DOLFINx, pass lists: apply_lifting(b, [a], bcs=[bcs]).")
    if not _is_ours(a):
        start = [] if x0 is None and b.getAttr("_blocks") is None and b.getType() != "nest" else x0
        dolfinx.fem.petsc.apply_lifting(
            b, _compile(a, 2, options), bcs, start, alpha, constants, coeffs
        )
        return
    _refuse_packed((constants, coeffs))
    if is_blocked(a[0]):
        _lift(b, a, [bc for own in bcs for bc in own], x0, alpha, options)
        return
    for k, (form, conditions) in enumerate(zip(a, bcs, strict=True)):
        if _is_ours(form):
            _lift(b, form, conditions, x0 and x0[k], alpha, options)
        else:
            apply_lifting(b, [form], [conditions], [x0[k]] if x0 else None, alpha, **options)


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
