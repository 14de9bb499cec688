"""What every source of nonlocal rows offers, and rows that are held as a matrix."""

from functools import cached_property
from typing import Protocol

from petsc4py import PETSc

from scipy.sparse import csr_array

from ..arrays import Bools, Floats
from ..geometry.space import Space
from ..la.loops.csr import row_norms
from ..la.matrices import Layout, from_petsc, view
from ..la.products import Product
from ..la.sparse import as_csr, thin


class Rows(Protocol):
    """The owned rows of an operator. They never change: other entries make another object.

    Attributes:
        is_symmetric: Whether that is known without a product, of the rows that were asked for.
    """

    columns: Layout
    is_symmetric: bool

    @property
    def matrix(self) -> csr_array:
        """The entries. A matrix-free operator raises ``NotImplementedError``."""

    @property
    def norms(self) -> Floats:
        """The 1-norm of each row, or an estimate of it."""

    @property
    def diagonal(self) -> Floats:
        """The diagonal, or an estimate of it."""

    def thinned(self, mask: Bools) -> csr_array:
        """A sparse stand-in for at least these rows, to build a preconditioner from."""

    def apply(self, x: Floats, *, transpose: bool = False) -> Floats:
        """The product with a vector."""


class Assembler(Protocol):
    """Computes rows of a matrix."""

    space: Space
    shape: tuple[int, int]

    def rows(self, wanted: Bools, copies: float = 1.0) -> csr_array:
        """The rows of these owned nodes, which the caller will hold ``copies`` times over."""


class StoredRows:
    """``Rows`` whose entries are at hand."""

    is_symmetric = False

    def __init__(self, matrix: csr_array, columns: Layout) -> None:
        self.matrix, self.columns = matrix, columns

    @cached_property
    def norms(self) -> Floats:
        """The 1-norm of each row."""
        return row_norms(as_csr(self.matrix))

    @cached_property
    def diagonal(self) -> Floats:
        """The diagonal, if the matrix is square."""
        return self.matrix.diagonal(self.columns.start)

    @cached_property
    def _thinned(self) -> csr_array:
        return thin(self.matrix)

    @cached_property
    def product(self) -> Product:
        """The way to the values that its columns stand for."""
        return Product(self.matrix, self.columns)

    @cached_property
    def view(self) -> PETSc.Mat:
        """The same as a PETSc matrix, which must not be changed. Under MPI it is a copy."""
        return view(self.matrix, self.columns)

    def thinned(self, mask: Bools) -> csr_array:
        """A few dozen entries of each row."""
        return self._thinned

    def apply(self, x: Floats, *, transpose: bool = False) -> Floats:
        """The product with a vector."""
        return (self.product.apply_transpose if transpose else self.product.apply)(x)


def sandwich(left: StoredRows | None, rows: StoredRows, right: StoredRows | None) -> StoredRows:
    """``left^T rows right``, where None is the identity."""
    if left is None and right is None:
        return rows
    product, columns = view(rows.matrix, rows.columns), rows.columns
    if right is not None:
        product, columns = product.matMult(right.view), right.columns
    if left is not None:
        product = left.view.transposeMatMult(product)
    return StoredRows(from_petsc(product), columns)


class LocalForm(Protocol):
    """A compiled UFL form."""

    def rows(self) -> StoredRows:
        """Its owned rows."""


class LocalForms(Protocol):
    """The local matrices of a space."""

    @property
    def mass(self) -> LocalForm:
        """The mass matrix."""

    @property
    def limit(self) -> LocalForm:
        """The Laplacian, or elasticity with both Lamé parameters equal to one."""

    def weighted_limit(self, weights: Floats) -> StoredRows:
        """The same with a factor on each owned cell."""
