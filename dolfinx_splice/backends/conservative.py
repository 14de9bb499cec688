"""The rows of the conservative coupling, kept while its set of cells moves."""

from ..arrays import Bools
from ..geometry.space import Space
from ..kernels.families import Kernel
from ..la.cached_value import CachedValue
from .cache import RowCache
from .cells.broken import BrokenSpace
from .cells.penalty import GradientPenalty
from .facets.penalty import PenaltyAssembler
from .source import LocalForms, StoredRows


class Penalty:
    """On P1, a row is computed again only if the set of cells has changed within its horizon.

    With ``opaque``, only cells that see each other interact, and all rows come from pairs of cells.
    """

    def __init__(
        self,
        space: Space,
        kernel: Kernel,
        tol: float,
        progress: bool | None,
        forms: LocalForms,
        *,
        matrix_free: bool = False,
        opaque: bool = False,
    ) -> None:
        self._rows: CachedValue[StoredRows] = CachedValue(space.comm)
        self._gradients: GradientPenalty | None = None
        if space.is_linear and not opaque:
            self._assembler = PenaltyAssembler(space, kernel, tol, progress)
            self.cache = RowCache(self._assembler, matrix_free=matrix_free)
        else:
            self._gradients = GradientPenalty(
                BrokenSpace(space), kernel, tol, progress, forms, opaque
            )

    def _update(self, cells: Bools) -> StoredRows:
        space = self._assembler.space
        self.cache.forget(self._assembler.changed_rows(cells, self.cache.valid))
        self._assembler.cells = cells
        nodes = space.nodes.mark(space.patch.nodes[cells].ravel())
        return self.cache.get(nodes, nodes)

    def rows(self, cells: Bools) -> StoredRows:
        """What to add to the local matrix, if these owned cells are nonlocal."""
        compute = self._gradients.rows if self._gradients else self._update
        return self._rows.get([cells], lambda: compute(cells))
