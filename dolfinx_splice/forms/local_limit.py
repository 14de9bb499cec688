"""Notice a wrapped form that is not the limit of the kernel it is spliced with.

The kernel's rows replace the form's in the region, so whatever else it says there is lost. Both
matrices are applied to a few probes, once for the whole mesh, so a moving region costs nothing.
"""

import math

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl

from ..arrays import Bools, Floats
from ..backends.source import Rows
from ..geometry.space import Space
from ..la.collective import reduce_array
from .model import NonlocalModel

_FACTOR = 0.01  # by which the two may differ
_ROUNDING = 1e-12  # of a row's norm, below which a reaction or an advection is not there
_ON_PURPOSE = "If the two models differ on purpose, pass check_local_limit=False."


def _probes(space: Space) -> Floats:
    """Rough values by probe and owned unknown, which depend on the position alone."""
    x = space.points / space.sizes[0]
    waves = np.random.default_rng(0).uniform(1.0, 30.0, (3, 3, space.block_size))
    return np.sin(x @ waves).reshape(3, -1)


class Comparison:
    """How the rows of a wrapped form differ from the kernel's local limit, node by node."""

    def __init__(self, model: NonlocalModel, wrapped: Rows) -> None:
        self._model, assembler = model, model.assembler
        self._space = space = model.space
        self._limit = 1.0 if math.isinf(assembler.kernel.horizon) else assembler.setting.model.local
        self._reaction = self._advection = self._differs = np.zeros(space.nodes.count, dtype=bool)
        has_limit = space.degree > 0 and model.weight.function is None  # Such a weight has none.
        if has_limit and wrapped is model.forms.limit.rows() and abs(self._limit - 1) < _FACTOR:
            return
        size, probes = space.block_size, _probes(space)

        def exceeds_rounding(values: list[Floats]) -> Bools:
            return self._by_node(np.abs(values) > _ROUNDING * wrapped.norms).any(axis=1)

        constants = [np.tile(unit, space.nodes.count) for unit in np.eye(size)]
        self._reaction = exceeds_rounding([wrapped.apply(x) for x in constants])
        images = [wrapped.apply(x) for x in probes]
        self._advection = exceeds_rounding([images[0] - wrapped.apply(probes[0], transpose=True)])
        self._found = self._by_node(images)
        if has_limit:
            limit = model.forms.limit.rows()
            self._expected = self._by_node([limit.apply(x) for x in probes])
            self._differs = self._differs_from(self._limit)

    def _by_node(self, values: npt.ArrayLike) -> Floats:
        """Values by probe and unknown, as one row for each node."""
        stacked, space = np.transpose(values), self._space
        return stacked.reshape(space.nodes.count, space.block_size * stacked.shape[1])

    def _differs_from(self, factor: float) -> Bools:
        expected = factor * self._expected
        error = np.linalg.norm(self._found - expected, axis=1)
        return error > _FACTOR * np.linalg.norm(expected, axis=1)

    def describe(self, region: Bools, free: Bools) -> str | None:
        """What is wrong in the region's free rows and those beside them, if anything."""
        space = self._space
        free = free & ~space.on_boundary if space.degree else free  # They may hold a Robin term.
        suspects = self._reaction | self._advection | self._differs
        if not reduce_array(space.comm, [(suspects & free).any()], MPI.MAX)[0]:
            return None
        inside = region & free
        near = free & space.nodes.mark(space.patch.nodes[space.cells_of(region)].ravel())
        if space.degree == 0:
            inside = inside & ~space.on_boundary
        flags = (
            self._reaction & inside,
            self._advection & inside,
            self._differs & near,
            free & ~region,
        )
        reaction, advection, differs, has_local_rows = reduce_array(
            space.comm, [flag.any() for flag in flags], MPI.MAX
        )
        if reaction or advection:
            return describe_extra_term(
                "a reaction or mass term" if reaction else "an advection term"
            )
        # Where there are no local rows, the plain Laplacian only marks the kernel's place.
        if differs and not has_local_rows:
            differs = reduce_array(space.comm, [(self._differs_from(1.0) & near).any()], MPI.MAX)[0]
        return self._describe_factor(near) if differs else None

    def _describe_factor(self, nodes: Bools) -> str:
        space, expected, found = self._space, self._expected[nodes], self._found[nodes]
        if space.block_size > 1:
            rows = self._model.forms.compile(lambda u, v: ufl.div(u) * ufl.div(v)).rows()
            dilatation = self._by_node([rows.apply(x) for x in _probes(space)])[nodes]
            parts = np.stack([expected - dilatation, dilatation], axis=1)
            normal = reduce_array(space.comm, np.einsum("nap,nbp->ab", parts, parts), MPI.SUM)
            mu, lame = np.linalg.lstsq(
                normal, reduce_array(space.comm, np.einsum("nap,np->a", parts, found), MPI.SUM)
            )[0]
            if mu > 0 and abs(lame - mu) > _FACTOR * mu:
                return _describe_poisson_ratio(lame / mu, space.dim)
        expected = self._limit * expected
        ratios = (found * expected).sum(axis=1) / np.maximum((expected**2).sum(axis=1), 1e-300)
        ends = [(sign * ratios).max(initial=-np.inf) for sign in (-1, 1)]
        low, high = reduce_array(space.comm, ends, MPI.MAX) * [-1, 1]
        factor = f"{low:.3g}" if high - low < 0.01 * abs(high) else f"{low:.3g} to {high:.3g}"
        return (
            f"In or beside the region, the form inside splice(...) is {factor} times the kernel's "
            "local limit. A diffusivity there changes the local rows only: write kappa * "
            "splice(...) for a constant one, or also pass it as weight=kappa. A conservative "
            "splice of such a form may be "
            f"indefinite. {_ON_PURPOSE}"
        )


def describe_extra_term(kind: str) -> str:
    """The warning of a term that the kernel's rows would drop."""
    return (
        f"The form inside splice(...) has {kind}, which is no part of the kernel's local limit. "
        "The kernel stands in for all of that form in the region, so wrap the diffusion term "
        f"alone, and add the rest outside. {_ON_PURPOSE}"
    )


def _describe_poisson_ratio(ratio: float, dim: int) -> str:
    """``ratio`` is that of the two Lamé parameters."""
    found, possible = f"{ratio / (2 * ratio + 2):.3g}", "1/4"
    if dim == 2:
        found += f" in plane strain, or {ratio / (ratio + 2):.3g} in plane stress"
        possible += " in plane strain and 1/3 in plane stress"
    return (
        f"The form inside splice(...) has a Poisson ratio of {found}. Bonds can have no other "
        f"than {possible}. Wrap elasticity with both Lamé parameters equal to one, multiply by the "
        "shear modulus mu outside, and add (lambda - mu) * div(u) * div(v) * dx as a local term. "
        f"{_ON_PURPOSE}"
    )
