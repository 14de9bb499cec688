"""The ``exterior`` and the ``weight`` that a user passes."""

import math
import numbers

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh

from ..arrays import Floats, Ints
from ..compat import cell_nodes
from ..geometry.space import Space
from ..interrupts import held
from ..kernels.pairs import PairFunction, check_pair_function, evaluate_pairs
from ..la.collective import shared_errors
from .cells.interactions import EXTERIORS, Interactions

type Exterior = str | float | fem.Constant
type WeightLike = float | ufl.core.expr.Expr | PairFunction | None


class MidpointValues:
    """A UFL expression at the midpoints of the owned cells."""

    def __init__(self, domain: mesh.Mesh, expression: ufl.core.expr.Expr) -> None:
        self._domain, self._size = domain, math.prod(expression.ufl_shape)
        midpoint = basix.geometry(domain.basix_cell()).mean(axis=0, keepdims=True)
        one = fem.Constant(domain, 1.0)  # A literal, and above all a zero, would have no mesh.
        with held():
            anchored = ufl.as_vector(
                [one, *(expression[k] for k in np.ndindex(expression.ufl_shape))]
            )
            self._compiled = fem.Expression(anchored, midpoint, comm=domain.comm)

    def read(self) -> Floats:
        """Its values now, by cell and component. It does not communicate."""
        count = self._domain.topology.index_map(self._domain.topology.dim).size_local
        values = self._compiled.eval(self._domain, np.arange(count, dtype=np.int32))
        return values.reshape(count, 1 + self._size)[:, 1:]


class Weight:
    """Reads a weight again at each assembly.

    Attributes:
        exterior: Its kind. A value outside the mesh counts as "zero".
        expression: The weight, if it is one of a cell.
        function: The weight, if it is one of two points.
    """

    def __init__(self, domain: mesh.Mesh, exterior: Exterior, weight: WeightLike) -> None:
        self.given_exterior = exterior
        if isinstance(exterior, fem.Constant | numbers.Real) and not isinstance(exterior, bool):
            exterior = "zero"
            self.outside()
        elif not isinstance(exterior, str) or exterior not in EXTERIORS:
            raise ValueError(
                'exterior must be "zero", "free" or "opaque", a number or a fem.Constant, got '
                f"{exterior!r}."
            )
        self.exterior, self._domain = exterior, domain
        self.expression: ufl.core.expr.Expr | None = None
        self.function: PairFunction | None = None
        if isinstance(weight, numbers.Real):
            weight = fem.Constant(domain, float(weight))
        if isinstance(weight, ufl.core.expr.Expr):
            self._compile(weight)
        elif callable(weight):
            check_pair_function("weight", weight)
            self.function = weight
        elif weight is not None:
            raise TypeError(
                "weight must be a Function, a UFL expression or a function of two points, got "
                f'{type(weight).__name__}. Put values by cell into a Function on ("DG", 0).'
            )

    def outside(self) -> float:
        """The value that u has beyond the mesh now."""
        given = self.given_exterior
        value = 0.0 if isinstance(given, str) else getattr(given, "value", given)
        if np.ndim(value) or not np.isfinite(value):
            raise ValueError(f"The value of exterior must be one finite number, got {value}.")
        return float(value)

    @property
    def has_value(self) -> bool:
        """Whether that may be anything but zero."""
        return isinstance(self.given_exterior, fem.Constant) or self.outside() != 0

    @property
    def is_given(self) -> bool:
        """Whether there is a weight of either kind."""
        return self.expression is not None or self.function is not None

    def _compile(self, weight: ufl.core.expr.Expr) -> None:
        domain = self._domain
        if weight.ufl_shape or weight.ufl_free_indices or ufl.algorithms.extract_arguments(weight):
            raise ValueError("The weight must be a scalar, without a test or trial function.")
        if any(own != domain.ufl_domain() for own in ufl.domain.extract_domains(weight)):
            raise ValueError("The weight belongs to another mesh than the form.")
        self.expression = weight
        self._values = MidpointValues(domain, weight)

    def coefficient(self) -> Floats | None:
        """The weight at each owned cell's midpoint. It does not communicate."""
        return None if self.expression is None else self._values.read()[:, 0]

    def within_cells(self, space: Space, cells: Ints) -> Floats:
        """The weight of each of these owned cells with itself. It does not communicate."""
        if self.function is None:
            return self._values.read()[cells, 0]
        return evaluate_pairs("weight", self.function, *[space.midpoints[cells].T] * 2)

    def read(self) -> Interactions:
        """The interactions as they are now."""
        if self.expression is None:
            return Interactions(self.exterior, weight=self.function)
        with shared_errors(self._domain.comm):
            values = self.coefficient()
            assert values is not None
            if not (valid := (values >= 0) & (values < np.inf)).all():
                geometry, cell = self._domain.geometry, valid.argmin()
                point = geometry.x[cell_nodes(self._domain)[cell], : geometry.dim].mean(0).round(9)
                raise ValueError(
                    f"The weight must not be negative, NaN or infinite, but it is "
                    f"{values[cell]:.6g} in the cell at {tuple(point.tolist())}."
                )
        return Interactions(self.exterior, values)
