"""A scalar UFL expression, as the dofs of a function in a Lagrange space."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import ufl
from basix.ufl import element
from dolfinx import fem
from scipy import sparse
from ufl.algorithms import (
    estimate_total_polynomial_degree,
    expand_derivatives,
    extract_arguments,
    extract_coefficients,
)
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering

from ..arrays import Floats
from ..backends.source import StoredRows
from ..geometry.checks import check_space
from ..geometry.fields import same_space
from ..la.cached_value import CachedValue
from ..la.matrices import Layout
from ..la.sparse import add_rows, from_csr
from .embedding import selection
from .expressions import Expr, evaluate_scale
from .local import LocalMatrix, LocalVector
from .operands import Slot, combination, find_slot, subspaces


class InverseMass:
    """That of a broken space, on the mesh as it is at each call."""

    def __init__(self, space: fem.FunctionSpace) -> None:
        self._layout, self._size = Layout.of(space), space.dofmap.list.shape[1]
        mass = ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx
        self._mass = LocalMatrix(mass, self._layout, self._layout)
        self._local: CachedValue[sparse.csr_array] = CachedValue(None)
        self._rows: CachedValue[StoredRows] = CachedValue(None)

    def _invert(self, rows: sparse.csr_array) -> sparse.csr_array:
        layout, size = self._layout, self._size  # Each row has just its own cell's columns.
        columns = rows.indices.reshape(-1, size) - layout.start
        cells = columns[columns[:, 0] == np.arange(layout.count)]
        values = np.empty((layout.count, size))
        values[cells] = np.linalg.inv(rows.data.reshape(-1, size)[cells])
        arrays = values.ravel(), columns.ravel(), rows.indptr
        return sparse.csr_array(arrays, shape=(layout.count,) * 2)

    def local(self) -> sparse.csr_array:
        """The owned block."""
        mass = self._mass.rows()
        return self._local.get([mass], partial(self._invert, mass.matrix))

    def rows(self) -> StoredRows:
        """The same with global columns."""
        own, layout = self.local(), self._layout

        def shift() -> StoredRows:
            arrays = own.indptr, own.indices + layout.start, own.data
            return StoredRows(from_csr(arrays, (layout.count, layout.total)), layout)

        return self._rows.get([own], shift)


class Spaces:
    """Scalar spaces on the mesh of V, one for each element."""

    def __init__(self, V: fem.FunctionSpace) -> None:
        self.mesh, self._known = V.mesh, {V.ufl_element(): V}
        self._inverses: dict[Any, InverseMass] = {}

    def get(self, kind: Any) -> fem.FunctionSpace:
        """The space of an element."""
        if kind not in self._known:
            self._known[kind] = fem.functionspace(self.mesh, kind)
        return self._known[kind]

    def broken(self, degree: int) -> fem.FunctionSpace:
        """The space of polynomials in each cell."""
        return self.get(element("DG", self.mesh.basix_cell(), degree))

    def inverse_mass(self, space: fem.FunctionSpace) -> InverseMass:
        """That of one of the broken spaces."""
        if (kind := space.ufl_element()) not in self._inverses:
            self._inverses[kind] = InverseMass(space)
        return self._inverses[kind]


def _slots(expression: Expr, space: fem.FunctionSpace) -> list[Slot] | None:
    """The expression as a sum of fields with the space's element, if it is one."""
    slots = [find_slot(entry, space) for entry in combination(expression) or ()]
    return [slot for slot in slots if slot] if slots and all(slots) else None


def is_sum_of_fields(expression: Expr, space: fem.FunctionSpace) -> bool:
    """Whether the expression lies in the space as it is."""
    return _slots(expression, space) is not None


def _estimate_degree(expression: Expr) -> int:
    degree = estimate_total_polynomial_degree(
        expand_derivatives(apply_algebra_lowering(expression))
    )
    return max(degree) if isinstance(degree, tuple) else degree


def _rule_degree(expression: Expr) -> int | None:
    """The degree of the rule at whose points the expression lives, if it does."""
    elements = [
        f.ufl_element() for f in (*extract_arguments(expression), *extract_coefficients(expression))
    ]
    return min((e.degree for e in elements if e.is_quadrature), default=None)


def choose_rule(expression: Expr, space: fem.FunctionSpace) -> int:
    """The degree of the rule that projects an expression, and its derivatives too."""
    if (rule := _rule_degree(expression)) is not None:
        return rule
    is_box = space.mesh.topology.cell_type.name in ("quadrilateral", "hexahedron")
    return min(_estimate_degree(expression), 12) + space.ufl_element().degree + 2 * is_box


def choose_space(expression: Expr, spaces: Spaces, partner: int | None) -> fem.FunctionSpace:
    """The space to write an expression in, given the degree of the other factor's."""
    entries = combination(expression)
    fields = entries and subspaces(entries[0].source.ufl_function_space(), entries[0].component)
    if fields:
        field = fields[-1][1]
        if not field.value_shape and not field.ufl_element().is_quadrature:
            space = spaces.get(field.ufl_element())
            with suppress(NotImplementedError):
                check_space(space, broken=True)
                if _slots(expression, space):
                    return space
    degree = _estimate_degree(expression)
    sources = [*extract_arguments(expression), *extract_coefficients(expression)]
    degree = min(
        degree,
        max(1, partner or 0, *(f.ufl_element().embedded_superdegree or 0 for f in sources)),
        3,
    )
    if (rule := _rule_degree(expression)) is not None:
        degree = min(max(partner or 0, 1), rule // 2)
    return spaces.broken(degree)


class Factor:
    """One factor of a convolution, in ``space``, by a rule of degree ``rule``.

    Attributes:
        rank: How many arguments it holds.
    """

    def __init__(
        self,
        expression: Expr,
        space: fem.FunctionSpace,
        rule: int,
        options: dict[str, Any],
    ) -> None:
        arguments = extract_arguments(expression)
        spaces = [argument.ufl_function_space() for argument in arguments]
        self._space, self._layout, self.rank = space, Layout.of(space), len(arguments)
        self._V = V = space if not spaces or same_space(spaces[0], space) else spaces[0]
        self._slots = _slots(expression, space)
        self._matrix: CachedValue[StoredRows | None] = CachedValue(None)
        if self._slots is None:
            q, dx = ufl.TestFunction(space), ufl.dx(V.mesh, degree=rule)
            self._inverse = InverseMass(space)
            if self.rank == 2:
                self._weight = fem.Function(space)
                form = expression * self._weight * dx
                self._weighted = LocalMatrix(form, *map(Layout.of, spaces), **options)
            elif arguments:
                expression = ufl.replace(expression, {arguments[0]: ufl.TrialFunction(V)})
                self._moments = LocalMatrix(
                    expression * q * dx, self._layout, Layout.of(V), **options
                )
            else:
                expression = fem.Constant(space.mesh, 1.0) * expression
                self._loads = LocalVector(expression * q * dx, space, **options)

    def _project(self, moments: StoredRows, inverse: sparse.csr_array) -> StoredRows:
        return StoredRows((inverse @ moments.matrix).sorted_indices(), moments.columns)

    def _select(self, slots: list[Slot], scales: list[float]) -> StoredRows | None:
        own, V = self._space, self._V
        if own is V and scales == [1.0]:
            return None
        parts = (
            (selection(own, slot.space(V), V).matrix, scale)
            for slot, scale in zip(slots, scales, strict=True)
        )
        return StoredRows(add_rows(*parts), Layout.of(V))

    def matrix(self) -> StoredRows | None:
        """The matrix from V's unknowns to the dofs, or None for the identity."""
        if self._slots is None:
            inputs = self._moments.rows(), self._inverse.local()
            return self._matrix.get(inputs, partial(self._project, *inputs))
        scales = [evaluate_scale(slot.scale) for slot in self._slots]
        return self._matrix.get(scales, partial(self._select, self._slots, scales))

    def weighted(self, loads: Floats) -> StoredRows:
        """For a factor with two arguments, the sum over its dofs with these weights."""
        self._weight.x.array[: len(loads)] = self._inverse.local() @ loads
        return self._weighted.rows()

    def values(self) -> Floats:
        """The owned dofs of a factor that holds no argument."""
        if self._slots is None:
            return self._inverse.local() @ self._loads.values()
        total = np.zeros(self._layout.count)
        for slot in self._slots:
            total += slot.values(self._space)
        return total
