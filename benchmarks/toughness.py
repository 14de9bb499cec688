"""Check the fracture model against what it is given: G_c in a strip, and the strength in a bar.

python toughness.py strip --poisson 0 0.25 0.35 --cells 25 40 60
python toughness.py strip --mesh along across         on lattices
python toughness.py strip --dim 3 --cells 16 --poisson 0 0.25 0.35
python toughness.py bar --poisson 0 0.2 0.35 --strength 0.05 0.2 0.6
"""

import argparse
import itertools
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

sys.path.insert(0, str(Path(__file__).parents[1] / "demos"))

from specimens import damaged_points, elasticity, grip, mesh_polygon
from support import report

from dolfinx_splice.fracture import ExplicitProblem, FractureModel, QuasiStaticProblem

LENGTH = 3.0


def create_strip(kind: str, cells: int, dim: int) -> mesh.Mesh:
    """Of the height 1. The rows of a lattice run ``along`` the strip, or slant ``across`` it."""
    if kind == "irregular":
        corners = [(0, -0.5), (LENGTH, -0.5), (LENGTH, 0.5), (0, 0.5)]
        return mesh_polygon(corners, 1 / cells, 6 / cells * (dim == 3))
    ends, counts = [[0, -0.5, 0][:dim], [LENGTH, 0.5, 6 / cells][:dim]], [3 * cells, cells, 6][:dim]
    domain = (mesh.create_box if dim == 3 else mesh.create_rectangle)(MPI.COMM_WORLD, ends, counts)
    if kind == "across":
        x = domain.geometry.x
        x[:, 1] += (
            0.4
            * (x[:, 0] - 1.3)
            * np.clip(1 - np.abs(x[:, 0] - 1.3) / 1.2, 0, 0.4)
            * np.cos(np.pi * x[:, 1])
        )
    return domain


def tip(model: FractureModel) -> float:
    return float(damaged_points(model.damage(), 0.25)[:, 0].max())


def strip(
    kind: str, cells: int, dim: int, poisson: float, strength: float | None, is_static: bool
) -> float:
    """The energy release rate at which a crack runs through a clamped strip, for G_c = 1."""
    domain = create_strip(kind, cells, dim)
    a = elasticity(domain, 1.0, poisson)
    crack = (
        [(-1, 0), (0.8, 0)] if dim == 2 else [(-1, 0, -1), (0.8, 0, -1), (0.8, 0, 1), (-1, 0, 1)]
    )
    model = FractureModel(
        a, 1.0, strength=strength, cracks=[crack], unbreakable=lambda x: np.abs(x[1]) > 0.4
    )
    V, opening = model.u.function_space, fem.Constant(domain, 0.0)
    bcs = [grip(V, 0, lambda x: np.abs(x[1]) > 0.4999), grip(V, 1, lambda x: x[1] < -0.4999)]
    bcs += [
        grip(V, 1, lambda x: x[1] > 0.4999, opening),
        grip(V, 0, lambda x: x[0] > LENGTH - 1e-9),
    ]
    bcs += (
        [grip(V, 2, lambda x: np.abs(np.abs(x[2] - 3 / cells) - 3 / cells) < 1e-9)]
        if dim == 3
        else []
    )
    problem = QuasiStaticProblem(model, bcs=bcs, petsc_options_prefix="strip_")
    thickness = 6 / cells if dim == 3 else 1.0
    modulus = (1 - poisson) / (1 + poisson) / (1 - 2 * poisson)
    motion = ExplicitProblem(
        model, density=modulus, bcs=bcs, damping=3.0
    )  # Its waves have speed 1.
    for rate in 0.7 * 1.025 ** np.arange(60):
        opening.value = np.sqrt(2 * rate / modulus)
        if is_static or rate == 0.7:
            problem.solve()
        else:
            before = -np.inf
            while model.dissipated > before + 0.004 * thickness and tip(model) < 1.8:
                before = model.dissipated
                motion.step(round(2 / motion.dt))
        if tip(model) > 1.8:
            break
    return float(rate / 1.0125)


def bar(kind: str, cells: int, dim: int, poisson: float, strength: float) -> float:
    """The largest stress of a bar over its strength, which is given over that of a brittle one."""
    corners = [(0, 0), (2, 0), (2, 1), (0, 1)]
    if kind == "irregular":
        domain = mesh_polygon(corners, 1 / cells, 1.0 * (dim == 3))
    else:
        create = mesh.create_box if dim == 3 else mesh.create_rectangle
        domain = create(
            MPI.COMM_WORLD, [[0] * dim, [2, 1, 1][:dim]], [2 * cells, cells, cells][:dim]
        )
    strength *= (cells / 8) ** 0.5
    model = FractureModel(elasticity(domain, 1.0, poisson), 1.0, strength=strength)
    V, pull, loads = model.u.function_space, fem.Constant(domain, 0.0), [0.0]
    bcs = [grip(V, 0, lambda x: x[0] > 2 - 1e-9, pull)]
    bcs += [grip(V, axis, lambda x, axis=axis: x[axis] < 1e-9) for axis in range(dim)]  # type: ignore[misc]
    problem = QuasiStaticProblem(model, bcs=bcs, petsc_options_prefix="bar_")
    for pull.value in 2 * strength * 0.6 * 1.04 ** np.arange(60):
        problem.solve()
        loads.append(problem.reaction(bcs[0])[0] / strength)
        if loads[-1] < loads[-2]:
            break
    return max(loads)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("case", choices=("strip", "bar"))
    parser.add_argument(
        "--mesh", nargs="+", default=["irregular"], choices=("irregular", "along", "across")
    )
    parser.add_argument("--cells", nargs="+", type=int, default=[25], help="across the height")
    parser.add_argument("--dim", type=int, default=2, choices=(2, 3))
    parser.add_argument("--poisson", nargs="+", type=float, default=[0.25], help="in plane strain")
    parser.add_argument("--strength", nargs="+", type=float, default=[None])
    parser.add_argument("--static", action="store_true", help="no damped motion in the strip")
    args = parser.parse_args()
    for kind, cells, poisson, strength in itertools.product(
        args.mesh, args.cells, args.poisson, args.strength
    ):
        case = kind, cells, args.dim, poisson, strength
        ratio = strip(*case, args.static) if args.case == "strip" else bar(*case)
        report(f"{kind}, {cells} cells, Poisson ratio {poisson}, strength {strength}: {ratio:.2f}")


if __name__ == "__main__":
    main()
