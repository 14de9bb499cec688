"""The terms of a form with ``convolve`` in it."""

from functools import cached_property, partial, reduce
from typing import Any, NoReturn

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy.sparse import csr_array

from ...arrays import Bools, Floats
from ...backends.source import Rows, StoredRows, sandwich
from ...la.cached_value import CachedValue
from ...la.collective import reduce_number
from ...la.matrices import Layout
from ...la.sparse import empty_rows
from ..dirichlet import Dirichlet
from ..local import LocalVector, compile_form
from ..lowering import Link
from ..operator import Part
from .base import Compiler, Term, inputs_of

type Chain = tuple[Link, ...]


def _forward(factors: list[Rows], x: Floats) -> Floats:
    return reduce(lambda y, rows: rows.apply(y), reversed(factors), x)


def _backward(factors: list[Rows], x: Floats) -> Floats:
    return reduce(lambda y, rows: rows.apply(y, transpose=True), factors, x)


def _multiply(factors: list[Any]) -> Any:
    """The product of stored rows, or None for the identity."""
    return reduce(lambda right, rows: sandwich(None, rows, right), reversed(factors), None)


class ChainRows:
    """``left^T rows right``, for products that are never formed. A preconditioner leaves it out.

    Args:
        gain: Roughly what the two products multiply a function's size by.
    """

    is_symmetric = False

    def __init__(self, left: list[Rows], rows: Rows, right: list[Rows], gain: float) -> None:
        self._left, self._rows, self._right, self._gain = left, rows, right, gain
        self.columns = (right or [rows])[-1].columns

    @property
    def matrix(self) -> NoReturn:
        """There is none."""
        raise NotImplementedError("The matrix-free operator has no entries.")

    @cached_property
    def norms(self) -> Floats:
        """An estimate of the 1-norm of each row."""
        return self._gain * np.abs(_backward(self._left, self._rows.norms))

    @property
    def diagonal(self) -> Floats:
        """Zero, since a convolution spreads a basis function thinly."""
        return np.zeros_like(self.norms)

    def thinned(self, mask: Bools) -> csr_array:
        """Empty rows."""
        return empty_rows((len(self.norms), self.columns.total))

    def apply(self, x: Floats, *, transpose: bool = False) -> Floats:
        """The product with a vector."""
        first, last = (self._left, self._right) if transpose else (self._right, self._left)
        return _backward(last, self._rows.apply(_forward(first, x), transpose=transpose))


class PlainTerm(Term):
    """An ordinary form, as a term."""

    def __init__(self, form: ufl.Form, compiler: Compiler) -> None:
        self._form, self._compiler = form, compiler
        self._vector = self._functional = None
        if len(arguments := form.arguments()) == 1:
            self._vector = LocalVector(form, arguments[0].ufl_function_space(), **compiler.options)
        elif not arguments:
            self._functional = compile_form(form, compiler.options)

    def inputs(self) -> list[object]:
        return inputs_of(self._form)

    def parts(self, rows: Dirichlet, columns: Dirichlet, matrix_free: bool) -> list[Part]:
        return [Part(self._compiler.matrix(self._form).rows(), 1.0, np.ones_like(rows.fixed), True)]

    def values(self, dirichlet: Dirichlet | None, matrix_free: bool) -> Floats:
        if self._vector is None:
            return np.array([fem.assemble_scalar(self._functional)])
        return self._vector.values()


def _unconstrained(chain: Chain, dirichlet: Any) -> Any:
    """The conditions on the space at a chain's end."""
    if not chain:
        return dirichlet
    nowhere = np.zeros(Layout.of(chain[0].space).count, dtype=bool)
    return Dirichlet(nowhere, np.zeros(len(nowhere)), nowhere)


class ConvolvedTerm(Term):
    """A term that reads the functions of the ``known`` links, between two chains.

    Attributes:
        chains: Those of the test and of the trial function.
    """

    def __init__(
        self, term: Term, known: list[Link], chains: tuple[Chain, Chain], original: ufl.Form
    ) -> None:
        self._term, self._known, self.chains, self._original = term, known, chains, original
        self._products = [CachedValue[Any](None) for _ in chains]
        self._rows: dict[int, CachedValue[Rows]] = {}

    def inputs(self) -> list[object]:
        return inputs_of(self._original)

    def _refresh(self) -> None:
        for link in self._known:
            link.refresh()

    def _factors(self, matrix_free: bool) -> list[list[Rows]]:
        return [[f for link in chain for f in link.factors(matrix_free)] for chain in self.chains]

    def _gain(self) -> float:
        gain = 1.0
        for link in self.chains[1]:
            inverse, kernel, *operand = link.factors(True)
            for sizes in (inverse.apply(kernel.norms), *(rows.norms for rows in operand)):
                gain *= reduce_number(kernel.columns.comm, np.abs(sizes).max(initial=0.0), MPI.MAX)
        return gain

    def _join(self, left: list[Rows], rows: Any, right: list[Rows], matrix_free: bool) -> Rows:
        if matrix_free:
            return ChainRows(left, rows, right, self._gain())
        first, last = (
            known.get(factors, partial(_multiply, factors))
            for known, factors in zip(self._products, (left, right), strict=True)
        )
        return sandwich(first, StoredRows(rows.matrix, rows.columns), last)

    def parts(self, rows: Dirichlet, columns: Dirichlet, matrix_free: bool) -> list[Part]:
        self._refresh()
        first, second = map(_unconstrained, self.chains, (rows, columns))
        parts = self._term.parts(first, second, matrix_free)
        if not any(self.chains):
            return parts
        (left, right), joined = self._factors(matrix_free), []
        for k, part in enumerate(parts):
            found = self._rows.setdefault(k, CachedValue(None)).get(
                [*left, part.rows, *right, matrix_free],
                partial(self._join, left, part.rows, right, matrix_free),
            )
            joined.append(
                Part(found, part.factor, np.ones_like(rows.fixed) if left else part.mask, False)
            )
        return joined

    def values(self, dirichlet: Dirichlet | None, matrix_free: bool) -> Floats:
        self._refresh()
        values = self._term.values(None if self.chains[0] else dirichlet, matrix_free)
        return _backward(self._factors(True)[0], values)

    def refuse_closed(self, dirichlet: Dirichlet) -> None:
        if not any(self.chains):
            self._term.refuse_closed(dirichlet)

    def warn_of_mistakes(self) -> None:
        self._term.warn_of_mistakes()


def suits_products(terms: list[Term]) -> bool:
    """Whether a form has radial chains, whose matrix would be dense, beside terms without any."""
    chains = [sum(term.chains, ()) for term in terms if isinstance(term, ConvolvedTerm)]
    has_radial = any(link.is_radial for chain in chains for link in chain)
    return has_radial and sum(map(bool, chains)) < len(terms)
