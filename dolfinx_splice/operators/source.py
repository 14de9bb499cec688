"""What every source of nonlocal rows offers."""

from typing import Protocol

from scipy.sparse import csr_array

from ..arrays import Bools, Floats


class RowSource(Protocol):
    """All that the coupling knows of how nonlocal rows come about."""

    def prepare(self, needed: Bools, region: Bools) -> None:
        """Get ready to serve the rows of the owned nodes ``needed``."""

    def rows(self, mask: Bools) -> csr_array:
        """The rows of these owned unknowns."""

    def thinned_rows(self, mask: Bools) -> csr_array:
        """A sparse stand-in for them, to build a preconditioner from."""

    def apply(self, x: Floats) -> Floats:
        """The product with a vector, which is right in the rows that were prepared."""
