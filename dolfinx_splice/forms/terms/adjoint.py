"""Terms of a splice whose marked factor is no longer the test function."""

from functools import partial

import numpy as np
from dolfinx import fem

from ...arrays import Floats
from ...backends.source import Rows
from ...geometry.fields import read_function
from ...la.cached_value import CachedValue
from ...la.collective import anywhere
from ...la.matrices import Layout
from ..dirichlet import Dirichlet
from ..embedding import transpose
from ..operator import Part
from .base import Term
from .spliced import SpliceTerm


def _fixed_to_zero(fixed: np.ndarray) -> Dirichlet:
    return Dirichlet(fixed, np.full(len(fixed), np.nan), fixed)


class TransposedTerm(Term):
    """The marked factor is the trial function, as after ``ufl.adjoint``.

    Attributes:
        originals: The last ``parts``, before they were transposed.
    """

    def __init__(self, term: SpliceTerm) -> None:
        self.term = term
        self.originals: list[Part] = []
        self._known: dict[int, CachedValue[Rows]] = {}

    def inputs(self) -> list[object]:
        return self.term.inputs()

    def parts(self, rows: Dirichlet, columns: Dirichlet, matrix_free: bool) -> list[Part]:
        # The lifting of a value other than zero needs its row of the original.
        unused = columns._replace(fixed=columns.fixed & ~(np.abs(columns.values) > 0))
        rows = rows.for_increments()
        layout, parts = Layout.of(self.term.marker.V), []
        self.originals = self.term.parts(unused, rows, matrix_free)
        for k, part in enumerate(self.originals):
            found = self._known.setdefault(k, CachedValue(layout.comm)).get(
                [part.rows, part.mask],
                partial(transpose, part.rows, part.mask, layout, matrix_free),
            )
            parts.append(part._replace(rows=found, mask=np.ones_like(rows.fixed), outside=0.0))
        return parts

    def values(self, dirichlet: Dirichlet | None, matrix_free: bool) -> Floats:
        raise TypeError("A transposed term is bilinear.")

    def refuse_closed(self, dirichlet: Dirichlet) -> None:
        if self.term.trial_space is self.term.marker.V:
            self.term.refuse_closed(dirichlet)

    def warn_of_mistakes(self) -> None:
        self.term.warn_of_mistakes()


class WeightedTerm(Term):
    """The marked factor is a known function z, as an adjoint solution is.

    That makes a functional of a linear term, and a linear form of a bilinear one.
    """

    def __init__(self, term: SpliceTerm, z: fem.Function) -> None:
        self._term, self._z = term, z

    def inputs(self) -> list[object]:
        return [*self._term.inputs(), self._z.x.array]

    def parts(self, rows: Dirichlet, columns: Dirichlet, matrix_free: bool) -> list[Part]:
        raise TypeError("A weighted term is not bilinear.")

    def values(self, dirichlet: Dirichlet | None, matrix_free: bool) -> Floats:
        term = self._term
        z = read_function(term.marker.V, self._z)
        # As with a Dirichlet value, the rounding of something like sin(pi) counts as zero.
        largest = max(term.marker.V.mesh.comm.allgather(np.abs(z).max(initial=0.0)))
        unused = np.abs(z) <= 1e-14 * largest
        if term.trial_space is None:
            values = np.where(unused, 0.0, term.values(None, matrix_free))
            if anywhere(term.marker.V.mesh.comm, np.isnan(values).any()):
                raise ValueError(
                    "The functional is NaN. Either its data is, or it needs a nonlocal row whose "
                    "horizon leaves the mesh where a function is not zero."
                )
            return np.array([z @ values])
        result = np.zeros(Layout.of(term.trial_space).count)
        conditions = _fixed_to_zero(unused), _fixed_to_zero(np.ones(len(result), dtype=bool))
        for part in term.parts(*conditions, matrix_free):
            result += part.factor * part.rows.apply(np.where(part.mask, z, 0.0), transpose=True)
        return result

    def warn_of_mistakes(self) -> None:
        self._term.warn_of_mistakes()
