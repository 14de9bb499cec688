"""Project the flux of a form onto the broken space of its test function, cell by cell."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes

from ...arrays import Floats
from ...backends.cells.broken import BrokenSpace
from ...backends.flux.rows import Fluxes
from ...backends.source import StoredRows
from ...la.cached_value import CachedValue
from ...la.matrices import Layout
from ..expressions import nodes_of, substitute
from ..local import LocalMatrix, LocalVector
from ..operands import Field

_BENT = 6  # what the division by the Jacobian adds to the degree of the rule


class FluxProjection:
    """For a form that holds only the gradient of the field ``test``, on one mesh as it is now."""

    def __init__(
        self, form: ufl.Form, test: Field, broken: BrokenSpace, options: dict[str, Any]
    ) -> None:
        space, self._broken = broken.test, broken
        mesh, self._shape = space.V.mesh, (test.size, space.dim)
        Q = fem.functionspace(mesh, ("DG", broken.space.degree, (test.size * space.dim,)))
        self._nodes = Q.dofmap.list[: len(space.volumes)]
        moments, degree = ufl.TestFunction(Q), 2 * broken.space.degree
        if space.is_bent:
            moments /= abs(classes.JacobianDeterminant(mesh.ufl_domain()))
        slopes = np.zeros((test.size, mesh.geometry.dim), dtype=object)
        for k, (component, axis) in enumerate(np.ndindex(self._shape)):
            slopes[component, space.axes[axis]] = moments[k]
        mapping, integrals = {classes.Grad(test.source): test.gradient_with(slopes)}, []
        for integral in form.integrals():
            integrand, metadata = substitute(integral.integrand(), mapping), integral.metadata()
            # A rule that is too low on purpose, or that a coefficient lives on, must stay.
            is_fixed = metadata.get("quadrature_degree", degree) < degree or any(
                f.ufl_element().is_quadrature for f in nodes_of(integrand, classes.FormArgument)
            )
            if space.is_bent and not is_fixed:
                metadata = {"quadrature_degree": degree + _BENT}
            integrals.append(integral.reconstruct(integrand=integrand, metadata=metadata))
        if space.is_bent:
            self._inverse = np.linalg.inv(broken.masses(degree + _BENT))
            self._inverse *= broken.node_jacobians[:, None]
        else:
            self._inverse = 1 / broken.mass if degree == 0 else np.linalg.inv(broken.mass)
        trials = form.arguments()[1:]
        if trials:
            columns = Layout.of(trials[0].ufl_function_space())
            self._matrix = LocalMatrix(ufl.Form(integrals), Layout.of(Q), columns, **options)
        else:
            self._vector = LocalVector(ufl.Form(integrals), Q, **options)
        self._fluxes: CachedValue[Fluxes] = CachedValue(None)

    def _solve(self, moments: Floats) -> Floats:
        """The projection by owned node, component, axis and column, from moments by unknown."""
        width, count = moments.shape[1], int(np.prod(self._shape))
        by_cell = moments.reshape(-1, count * width)[self._nodes]
        values = self._inverse * by_cell if by_cell.shape[1] == 1 else self._inverse @ by_cell
        return self._broken.by_node(values).reshape(-1, *self._shape, width)

    def _read(self, moments: StoredRows) -> Fluxes:
        """Each row has the unknowns of its own cell, or none if no integral covers that."""
        rows, count = moments.matrix, int(np.prod(self._shape))
        lengths = np.diff(rows.indptr)
        width = max(moments.columns.comm.allgather(int(lengths.max(initial=1))))
        values, columns = (
            np.zeros((len(lengths), width)),
            np.full((len(lengths), width), -1, np.int32),
        )
        values[lengths > 0] = rows.data.reshape(-1, width)
        columns[lengths > 0] = rows.indices.reshape(-1, width)
        columns = self._broken.by_node(columns[::count][self._nodes])
        return Fluxes(columns, self._solve(values).swapaxes(2, 3), moments.columns)

    def fluxes(self) -> Fluxes:
        """Those of a bilinear form. It is the same object for as long as the material is."""
        moments = self._matrix.rows()
        return self._fluxes.get([moments], lambda: self._read(moments))

    def values(self) -> Floats:
        """The flux of a linear form, by owned node, component and axis."""
        return self._solve(self._vector.values()[:, None])[..., 0]
