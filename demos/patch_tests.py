"""The paper's patch tests on (-1, 1)^d, which several demos solve in different ways."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from support import Field, everywhere, fix, laplacian, load, outside

from dolfinx_splice import (
    FractionalKernel,
    Kernel,
    LinearProblem,
    NonlocalRegion,
    P0P1Coupling,
    P0P1Problem,
    splice,
)
from dolfinx_splice.meshing import Rectangle, create_collar_mesh

# Vertices on the interface are nonlocal.
REGIONS: dict[str, Field] = {
    "left-right": lambda x: x[0] > -1e-9,
    "inclusion": lambda x: np.abs(x).max(axis=0) < 0.25 + 1e-9,
    "fully nonlocal": everywhere,
}


@dataclass(frozen=True)
class Case:
    """-L u = source in (-1, 1)^d, with u = exact outside."""

    domain: mesh.Mesh
    kernel: Kernel
    exact: Field
    source: Field
    degree: int = 4

    def forms(self, marker: Field) -> tuple[NonlocalRegion, dict[str, Any]]:
        """The region, and the arguments of a P1-P1 problem."""
        V = fem.functionspace(self.domain, ("Lagrange", 1))
        region = NonlocalRegion(V, lambda x: marker(x) & ~outside(x))
        return region, {
            "a": splice(laplacian(V), self.kernel, region),
            "L": load(V, self.source, self.degree),
            "bcs": [fix(V, outside, self.exact)],
            "petsc_options_prefix": "patch_",
        }

    def solve_p1(self, marker: Field) -> tuple[fem.Function, NonlocalRegion]:
        region, arguments = self.forms(marker)
        return LinearProblem(**arguments, petsc_options={"ksp_rtol": 1e-13}).solve(), region

    def solve_p0(self, marker: Field) -> tuple[fem.Function, fem.Function | None, NonlocalRegion]:
        """The P0 solution and, unless all is nonlocal, the P1 solution."""
        V0 = fem.functionspace(self.domain, ("DG", 0))
        region = NonlocalRegion(V0, lambda x: marker(x) & ~outside(x))
        a0, L0 = splice(None, self.kernel, region), load(V0, self.source, self.degree)
        bc0 = fix(V0, outside, self.exact)
        if marker is everywhere:
            return (
                LinearProblem(a0, L0, bcs=[bc0], petsc_options_prefix="patch_").solve(),
                None,
                region,
            )
        # The local model gets a mesh of its own, whose vertices are the cells' centroids.
        coupling = P0P1Coupling(region, collar=outside)
        V1 = coupling.local_space
        u0, u1 = P0P1Problem(
            coupling,
            (a0, laplacian(V1)),
            (L0, load(V1, self.source, self.degree)),
            bcs=[bc0, fix(V1, outside, self.exact)],
            petsc_options_prefix="patch_",
        ).solve()
        return u0, u1, region


def interval(size: float, collar: float) -> mesh.Mesh:
    """(-1, 1) and at least `collar` on both sides, in cells of length `size`."""
    half = round(1 / size) + int(np.ceil(collar / size - 1e-9))
    return mesh.create_interval(MPI.COMM_WORLD, 2 * half, [-half * size, half * size])


def case_1d(power: int, size: float = 0.05, s: float = 0.75) -> Case:
    """u = x or u = x^2."""
    kernel = FractionalKernel(s, 0.1)
    return Case(interval(size, 0.1), kernel, lambda x: x[0] ** power, lambda x: 2.0 - 2 * power)


def case_2d(size: float) -> Case:
    """A quadratic, on an irregular mesh that follows both interfaces."""
    outlines = [Rectangle((0, -1), (1, 1)), Rectangle((-0.25, -0.25), (0.25, 0.25))]
    square = Rectangle((-1, -1), (1, 1))
    domain = create_collar_mesh(MPI.COMM_WORLD, square, 0.2, size, region=outlines).mesh
    kernel = FractionalKernel(0.25, 0.2)
    return Case(domain, kernel, lambda x: 2 * (x[0] - 1) ** 2 - x[1] + 2, lambda x: -4.0)
