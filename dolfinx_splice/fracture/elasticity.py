"""Read the user's form and data into values by cell."""

import numbers
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes

from ..arrays import Floats, Ints
from ..errors import MismatchError
from ..forms.expressions import expand, is_linear_in, nodes_of, substitute
from ..forms.local import LocalVector
from ..forms.marks import has_markers
from ..geometry.curved import require_straight_cells
from ..geometry.space import Space
from ..la.collective import shared_errors
from .voigt import AXES

_ROUNDING = 1e-9  # of a stiffness
_NOT_ELASTICITY = (
    "FractureModel needs the bilinear form of linear elasticity, such as inner(sigma(u), "
    "epsilon(v)) * dx. This one {}."
)


def read_space(a: object) -> Space:
    """That of the form's arguments, if it is vector P1 on straight triangles or tetrahedra."""
    if not isinstance(a, ufl.Form):
        raise TypeError(_NOT_ELASTICITY.format(f"is a {type(a).__name__}, and no UFL form"))
    spaces = [argument.ufl_function_space() for argument in a.arguments()]
    if has_markers(a) or len(spaces) != 2 or spaces[0] != spaces[1]:
        cause = "is nonlocal already" if has_markers(a) else "is not bilinear on one space"
        raise ValueError(_NOT_ELASTICITY.format(cause))
    V, mesh = spaces[0], spaces[0].mesh
    element, dim = V.ufl_element(), mesh.topology.dim
    is_p1 = not element.is_mixed and element.family_name == "P" and element.degree == 1
    is_simplex = mesh.topology.cell_type.name in ("triangle", "tetrahedron")
    is_vector = tuple(V.value_shape) == (dim,) == (mesh.geometry.dim,)
    if not (is_p1 and is_simplex and is_vector) or element.discontinuous:
        raise MismatchError(
            'FractureModel needs vector P1, ("Lagrange", 1, (d,)), on triangles in 2D or on '
            f"tetrahedra. Got {element} on a mesh of {mesh.topology.cell_type.name} cells."
        )
    space = Space(V)
    require_straight_cells(space, space.is_curved)
    return space


class CellMeans:
    """Averages integrands over the owned cells."""

    def __init__(self, space: Space) -> None:
        self._space, self.Q = space, fem.functionspace(space.V.mesh, ("DG", 0))
        self.test, self._dofs = (
            ufl.TestFunction(self.Q),
            self.Q.dofmap.list[: len(space.volumes), 0],
        )

    def of(self, vector: LocalVector) -> Floats:
        """Those of a linear form on Q."""
        return vector.values()[self._dofs] / self._space.volumes

    def positive(self, name: str, value: Any) -> Floats:
        """Those of a number or an expression of the user's, which must be positive."""
        space = self._space
        if isinstance(value, numbers.Real) and not isinstance(value, bool):
            values = np.broadcast_to(float(value), space.volumes.shape)
        elif isinstance(value, classes.Expr) and not (
            value.ufl_shape or nodes_of(value, ufl.Argument)
        ):
            zero = fem.Constant(space.V.mesh, 0.0)  # A literal zero would lose the test function.
            values = self.of(LocalVector((value + zero) * self.test * ufl.dx, self.Q))
        else:
            raise TypeError(f"{name} must be a number or a scalar UFL expression, got {value!r}.")
        with shared_errors(space.comm):
            if len(wrong := np.flatnonzero(~((values > 0) & (values < np.inf)))):
                raise ValueError(
                    f"{name} must be positive and finite, but it is {values[wrong[0]]:.6g} in the "
                    f"cell at {describe_cell(space, wrong[0])}."
                )
        return values


def describe_cell(space: Space, cell: int) -> str:
    """Where an owned cell lies, for a message."""
    return space.describe(space.corners(np.array([cell])).mean(axis=1)[:, 0] @ np.eye(space.dim, 3))


class Stiffnesses(NamedTuple):
    """The distinct matrices in Voigt's notation, and which one each owned cell has."""

    matrices: Floats
    kinds: Ints


def _energy_form(a: ufl.Form, constants: list[fem.Constant], test: ufl.Argument) -> ufl.Form:
    """The integrand for two constant gradients, times a test function."""
    gradients, integrals = [classes.Grad(argument) for argument in a.arguments()], []
    for integral in expand(a).integrals():
        integrand = integral.integrand()
        rest = substitute(integrand, dict(zip(gradients, constants, strict=True)))
        is_bilinear = all(
            is_linear_in(integrand, {gradient}.__contains__) for gradient in gradients
        )
        if integral.integral_type() != "cell" or not is_bilinear or nodes_of(rest, ufl.Argument):
            raise ValueError(
                _NOT_ELASTICITY.format("has a term that is no product of two strains in a cell")
            )
        integrals.append(integral.reconstruct(rest * test))
    return ufl.Form(integrals)


def read_stiffnesses(a: ufl.Form, space: Space, means: CellMeans) -> Stiffnesses:
    """Those of a form, if it is symmetric and definite, and sees only the strain."""
    dim, random = space.dim, np.random.default_rng(0)
    constants = [fem.Constant(space.V.mesh, np.zeros((dim, dim))) for _ in range(2)]
    vector = LocalVector(_energy_form(a, constants, means.test), means.Q)

    def energies(first: Floats, second: Floats) -> Floats:
        constants[0].value, constants[1].value = first, second
        return means.of(vector)

    probes = random.uniform(0.5, 1.5, (2, 2, dim, dim))
    found = [energies(*pair) for pair in probes]
    with np.errstate(all="ignore"):  # Cells whose two energies agree to twelve digits are alike.
        keys = np.round(1e12 * np.log(np.abs(found[0]))) + 1j * np.round(1e12 * found[1] / found[0])
    _, samples, kinds = np.unique(keys, return_index=True, return_inverse=True)
    units = [np.outer(np.eye(dim)[k], np.eye(dim)[m]) for k, m in AXES[dim]]
    matrices = np.empty((len(samples), len(units), len(units)))
    for k, m in zip(*np.triu_indices(len(units)), strict=True):
        matrices[:, k, m] = matrices[:, m, k] = energies(units[k], units[m])[samples]
    with shared_errors(space.comm):
        if not np.isfinite(matrices).all():
            raise ValueError(_NOT_ELASTICITY.format("has a coefficient that is NaN or infinite"))
        sizes = np.abs(matrices).sum(axis=(1, 2))
        for pair, values in zip(probes, found, strict=True):
            first, second = ([g[k, m] + g[m, k] * (k != m) for k, m in AXES[dim]] for g in pair)
            if (np.abs(values[samples] - first @ matrices @ second) > _ROUNDING * sizes).any():
                raise ValueError(_NOT_ELASTICITY.format("is not symmetric, or resists a rotation"))
        if len(weak := np.flatnonzero(np.linalg.eigvalsh(matrices)[:, 0] <= _ROUNDING * sizes)):
            place = describe_cell(space, samples[weak[0]])
            raise ValueError(
                _NOT_ELASTICITY.format(f"is not positive definite in the cell at {place}")
            )
    return Stiffnesses(matrices, kinds.astype(np.int32))
