"""The rows of the conservative coupling, kept while its set of cells moves."""

from ..arrays import Bools
from ..kernels.families import Kernel
from ..parallel.current import Derived
from ..parallel.space import Space
from .cache import RowCache
from .facets.penalty import PenaltyAssembler
from .source import StoredRows


class Penalty:
    """A row is computed again only if the set of cells has changed within its horizon."""

    def __init__(self, space: Space, kernel: Kernel, tol: float, progress: bool) -> None:
        self._assembler = PenaltyAssembler(space, kernel, tol, progress)
        self.cache = RowCache(self._assembler)
        self._rows: Derived[StoredRows] = Derived(self._assembler.space.comm)

    def _update(self, cells: Bools) -> StoredRows:
        space = self._assembler.space
        self.cache.forget(self._assembler.move(cells, self.cache.valid))
        nodes = space.nodes.mark(space.patch.nodes[cells].ravel())
        return self.cache.get(nodes, nodes)

    def rows(self, cells: Bools) -> StoredRows:
        """What to add to the local matrix, if these owned cells are nonlocal."""
        return self._rows.get([cells], lambda: self._update(cells))
