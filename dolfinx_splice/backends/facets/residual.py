"""The modelling error ``(A_nonlocal - A_local) u = J^T <G> J u``, without a matrix."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.common import Timer

from ...arrays import Floats
from ...geometry.balance import weighted_quantile
from ...geometry.halo import fetch_patch
from ...geometry.patch import hat_gradients
from ...kernels.families import Kernel
from ...la.collective import Ownership, reduce_number, send_to, shared_errors
from ...la.compiling import compile_once
from ..sharing import thread_count
from .assembler import RowAssembler
from .loops.rows import apply_potential
from .warmup import EXERCISE_ESTIMATOR

_TOLERANCE = 3e-2  # An estimate needs no more.
_KEPT = 0.25  # the share of the facets, those with the largest jumps, that count
_OCTAVES = 20  # below the largest jump, beyond which none counts


def _softening(assembler: RowAssembler) -> Floats:
    space, setting, dim = assembler.space, assembler.setting, assembler.space.dim
    volumes, gradients = hat_gradients(space.patch.corners / setting.unit)
    squares = (gradients**2).sum(axis=1)
    # A hat's energy is that of the local model on wide cells, and of a mass matrix on small ones.
    share = 2 / ((dim + 1) * (dim + 2))
    moments = setting.model.saturating_moment(np.sqrt(2 * dim * share / squares), 2)
    scale = 1 / (dim + 2) if space.block_size > 1 else 1.0
    entries = volumes * (setting.model.local * squares - scale * share * moments)
    entries *= (dim + 2) / dim if space.block_size > 1 else 1.0
    return setting.unit ** (dim - 2) * space.nodes.sum(space.patch.nodes.T.ravel(), entries.ravel())


class ModellingError:
    """Applies the difference between a kernel's operator and its local limit.

    Attributes:
        softening: For each owned node, roughly the local diagonal entry less the nonlocal one.
        evaluations: How many values of the potential this rank needed in the last call.
    """

    def __init__(self, V: fem.FunctionSpace, kernel: Kernel) -> None:
        assembler = RowAssembler(V, kernel, _TOLERANCE)
        self.space = space = assembler.space
        compile_once(space.comm, EXERCISE_ESTIMATOR[space.dim])
        # Each rank needs the whole supports of its nodes, and all within the horizon of those.
        owners = space.nodes.owners(space.patch.nodes.ravel())
        (targets,) = send_to(space.comm, owners, space.boxes.repeat(space.dim + 1, axis=0))
        patch = fetch_patch(space, targets, assembler.setting.unit)[0]
        with shared_errors(space.comm):
            self._terms = assembler.terms_on(patch)
        self.softening = _softening(assembler)
        self._unknowns = Ownership(space.comm, assembler.shape[0])
        self.evaluations = 0.0

    def __call__(self, u: Floats) -> Floats:
        """The owned entries of the estimate, from the owned entries of u."""
        space, size = self.space, self.space.block_size
        global_indices = (
            self._terms[-1].global_indices if self._terms else np.zeros(0, dtype=np.int64)
        )
        values = self._unknowns.read(u, global_indices).reshape(-1, size)
        owned = space.nodes.owners(global_indices[::size] // size) == space.comm.rank
        result = np.zeros_like(values)
        self.evaluations = 0.0
        with Timer("dolfinx_splice: modelling error"):
            jumps, shares = np.zeros((0, size)), np.zeros(0)
            if self._terms:
                facets = self._terms[0].facets
                jumps = np.einsum("fk,fkc->fc", facets.weights, values[facets.unknowns])
                shares = owned[facets.unknowns].mean(axis=1)
            kept = self._significant(np.linalg.norm(jumps, axis=1), shares)
            # The scalar term acts on each component, and the dilatation term on all at once.
            for c in range(size if self._terms else 0):
                result[:, c] = self._apply(0, kept * jumps[:, c], shares)
            if len(self._terms) > 1:
                normal_jumps = (jumps * self._terms[1].facets.normals[:, :size]).sum(axis=1)
                result += self._apply(1, kept * normal_jumps, shares).reshape(-1, size)
        return result[owned].ravel()

    def _apply(self, term: int, sources: Floats, shares: Floats) -> Floats:
        result, evaluations = apply_potential(
            self._terms[term], sources, shares > 0, thread_count()
        )
        self.evaluations += evaluations
        return result

    def _significant(self, sizes: Floats, shares: Floats) -> Floats:
        """A factor for each jump: one for the large ones, fading to zero for the small ones."""
        comm = self.space.comm
        largest = reduce_number(comm, sizes[shares > 0].max(initial=0.0), MPI.MAX)
        depths = np.clip(-np.log2(sizes / (largest or 1.0) + 1e-300) / _OCTAVES, 0.0, 1.0)
        cut = weighted_quantile(comm, depths, shares, _KEPT)
        return np.clip((cut - depths) * _OCTAVES, 0.0, 1.0)
