"""The local matrices that go with a kernel: the mass matrix, and its local limit."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import ufl
from dolfinx import fem

from ..arrays import Floats
from ..backends.source import StoredRows
from ..la.matrices import Layout
from .local import LocalMatrix
from .workspace import Workspace


def _diffusion(u: Any, v: Any) -> Any:
    return ufl.inner(ufl.grad(u), ufl.grad(v))


def _elasticity(u: Any, v: Any) -> Any:
    return 2 * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) + ufl.div(u) * ufl.div(v)


class StandardForms:
    """Those of a space, times the UFL expression ``weight`` unless that is None."""

    def __init__(self, V: fem.FunctionSpace, weight: Any, bonds: bool) -> None:
        self._V, self._weight, self._energy = V, weight, _elasticity if bonds else _diffusion
        self._workspace = Workspace(Layout.of(V), Layout.of(V))

    def _compile(self, integrand: Callable[[Any, Any], Any]) -> LocalMatrix:
        """The matrix of the weight times a function of the trial and the test function."""
        V, layout = self._V, Layout.of(self._V)
        weight = 1 if self._weight is None else self._weight
        form = weight * integrand(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx(V.mesh)
        matrix = LocalMatrix(form, layout, layout)
        matrix.workspace = self._workspace
        return matrix

    @cached_property
    def limit(self) -> LocalMatrix:
        """The Laplacian, or elasticity with both Lamé parameters equal to one."""
        return self._compile(self._energy)

    @cached_property
    def _weighted(self) -> tuple[fem.Function, LocalMatrix]:
        weight = fem.Function(fem.functionspace(self._V.mesh, ("DG", 0)))
        return weight, self._compile(lambda u, v: weight * self._energy(u, v))

    def weighted_limit(self, weights: Floats) -> StoredRows:
        """The same with a factor on each owned cell."""
        weight, matrix = self._weighted
        weight.x.array[weight.function_space.dofmap.list[: len(weights), 0]] = weights
        return matrix.rows()

    @cached_property
    def mass(self) -> LocalMatrix:
        """The mass matrix."""
        return self._compile(ufl.inner)
