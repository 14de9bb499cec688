"""The matrix of the double integral of v(x) k(x, y) u(y), with both points in the mesh."""

from scipy.sparse import csr_array

from ...arrays import Bools
from ...errors import MismatchError
from ...geometry.curved import require_straight_cells
from ...geometry.space import Space
from ...kernels.families import BondBasedKernel, FractionalKernel, Kernel, TwoPointKernel
from ...kernels.potentials import unit_kernel
from ...la.collective import shared_errors
from ...progress import Progress
from ..setting import find_unit, for_convolution
from ..source import Assembler
from .assembler import CellLoop
from .loops.integrals import PRODUCT
from .loops.pairs import add_pairs
from .patch import CellPatch
from .two_point import TwoPointAssembler


def check_convolution_kernel(kernel: Kernel, dim: int) -> None:
    """Refuse a kernel that has no convolution."""
    if not isinstance(kernel, Kernel):
        raise TypeError(
            f"Expected a kernel, got {kernel!r}. Wrap a function of the distance in "
            "RadialKernel(k, horizon, normalize=False), and one of two points in TwoPointKernel(k)."
        )
    if isinstance(kernel, BondBasedKernel):
        raise MismatchError("A convolution needs a scalar kernel, not BondBasedKernel.")
    if isinstance(kernel, TwoPointKernel):
        kernel.require_integrable(dim)
    elif (
        isinstance(kernel, FractionalKernel)
        or unit_kernel(kernel.truncated(1.0), dim).exponent_at_zero() <= 1e-9 - dim
    ):
        raise ValueError(
            f"{kernel!r} is not integrable in {dim}D, so it has no convolution. It needs "
            f"alpha < {dim}."
        )


def fingerprint(kernel: Kernel, space: Space) -> list[object]:
    """What changes if the kernel does. A function of two points is read at a few for each cell."""
    with shared_errors(space.comm):
        if not isinstance(kernel, TwoPointKernel):
            return [kernel.signature()]
        return [*kernel.samples(space.midpoints)]


class _RadialAssembler(CellLoop):
    """Rows for the functions of one scalar space, and columns for those of another."""

    def __init__(
        self, rows: Space, columns: Space, kernel: Kernel, tol: float, progress: bool | None
    ) -> None:
        super().__init__(rows, columns, kernel.horizon, tol, progress)
        self._kernel = kernel

    def _compute(self, patch: CellPatch, progress: Progress) -> csr_array:
        dim = self.space.dim
        f = unit_kernel(self._kernel, dim)
        job, work = self._create_job(f, f, self._case, PRODUCT, patch)
        sums = patch.create_sums(mirrored=self._columns is self.space)
        for pairs in patch.pairs(sums.mirrored):
            add_pairs(job, work, pairs, sums, progress)
        self._note(work)
        return patch.finish(sums, self.unit ** (dim - 2))

    def rows(self, wanted: Bools, copies: float = 1.0) -> csr_array:
        """This rank's part of the matrix, with the rows of the owned nodes not wanted empty."""
        return self._run(wanted, copies, self._compute)


def convolution_assembler(
    rows: Space, columns: Space, kernel: Kernel, tol: float, progress: bool | None = None
) -> Assembler:
    """The assembler for a kernel between two scalar spaces."""
    with shared_errors(rows.comm):
        check_convolution_kernel(kernel, rows.dim)
        kernel = for_convolution(kernel, rows)
        if getattr(kernel, "shape", ()):
            raise MismatchError("A kernel with a shape has no scalar matrix. Use convolution.")
    require_straight_cells(rows, rows.is_curved)
    if isinstance(kernel, TwoPointKernel):
        unit = find_unit(rows, kernel.horizon)
        return TwoPointAssembler(rows, columns, kernel, unit, tol, progress)
    return _RadialAssembler(rows, columns, kernel, tol, progress)
