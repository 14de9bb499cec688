"""Pull your own part until it breaks, and write its curve of load against displacement as CSV.

    python demo_failure_load.py part.msh --fixed bottom --pulled top --pull 0 0.2 \\
        --young 25850 --poisson 0.18 --fracture-energy 0.089 --strength 2.7

Groups go by name or by number. Use one system of units, such as N and mm. In 2D, loads are per
unit of thickness.
"""

import argparse
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, io
from scipy.spatial import KDTree
from specimens import damaged_points, elasticity
from support import Results, figure, report
from tqdm import tqdm

from dolfinx_splice.fracture import FractureModel, QuasiStaticProblem
from dolfinx_splice.meshing import read_mesh
from dolfinx_splice.plotting import plot_solution

COMM = MPI.COMM_WORLD


def parse(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("files", nargs="+", help="a mesh of triangles or tetrahedra, then any tags")
    parser.add_argument("--fixed", required=True, nargs="+", help="the groups that are clamped")
    parser.add_argument("--pulled", required=True, help="the group that moves")
    parser.add_argument(
        "--pull", required=True, nargs="+", type=float, help="its last displacement"
    )
    for name in ("young", "poisson", "fracture-energy"):
        parser.add_argument(f"--{name}", required=True, type=float)
    parser.add_argument("--strength", type=float, help="default: as brittle as the mesh allows")
    parser.add_argument("--plane-stress", action="store_true", help="in 2D; default: plane strain")
    parser.add_argument(
        "--margin", type=float, help="unbreakable around the grips; default: 5%% of the part"
    )
    parser.add_argument("--steps", type=int, default=50, help="default: 50")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
    return parser.parse_args(argv)


def main(argv: list[str] | None = None) -> Results:
    args = parse(argv)
    data = read_mesh(COMM, *args.files)
    dim, pull = data.mesh.topology.dim, np.array(args.pull)
    if len(pull) != dim or not pull.any() or args.steps < 1 or not -1 < args.poisson < 0.5:
        raise ValueError(
            f"Give {dim} components of --pull, not all zero, at least one step, "
            "and a Poisson ratio below 0.5."
        )
    a = elasticity(data.mesh, args.young, args.poisson, plane_stress=args.plane_stress and dim == 2)
    V = a.arguments()[0].ufl_function_space()
    groups, x = (
        [data.dofs(V, group) for group in (args.pulled, *args.fixed)],
        V.tabulate_dof_coordinates(),
    )
    grips = KDTree(np.vstack(COMM.allgather(x[np.concatenate(groups)])))
    corners = (
        np.vstack(COMM.allgather([x.min(0, initial=np.inf), -x.max(0, initial=-np.inf)]))
        .reshape(-1, 2, 3)
        .min(axis=0)
    )
    margin = -0.05 * corners.sum(axis=0).min() if args.margin is None else args.margin
    model = FractureModel(
        a,
        args.fracture_energy,
        strength=args.strength,
        unbreakable=lambda x: grips.query(x.T)[0] <= margin,
    )
    shift = fem.Constant(data.mesh, np.zeros(dim))
    bcs = [fem.dirichletbc(np.zeros(dim) if k else shift, dofs, V) for k, dofs in enumerate(groups)]
    problem, length = (
        QuasiStaticProblem(model, bcs=bcs, petsc_options_prefix="part_"),
        np.linalg.norm(pull),
    )

    args.output.mkdir(parents=True, exist_ok=True)
    curve, stem = [], args.output / "failure_load"
    with io.XDMFFile(COMM, stem.with_suffix(".xdmf"), "w") as file:
        file.write_mesh(data.mesh)
        for share in tqdm(
            np.linspace(0, 1, args.steps + 1), desc="steps", disable=True if COMM.rank else None
        ):
            shift.value = share * pull
            problem.solve()
            curve.append(
                (share * length, problem.reaction(bcs[0]) @ pull / length, model.dissipated)
            )
            file.write_function(model.damage(), share)
            file.write_function(model.u, share)
            if COMM.rank == 0:  # After each step, so that a run that is stopped keeps its curve.
                np.savetxt(
                    stem.with_suffix(".csv"),
                    curve,
                    "%.9g",
                    ",",
                    header="displacement,load,dissipated",
                    comments="",
                )

    displacements, loads, _ = np.transpose(curve)
    results = {"peak load": loads.max(), "last load": loads[-1], "dissipated": model.dissipated}
    report(", ".join(f"{name}: {value:.6g}" for name, value in results.items()))
    if loads.argmax() == args.steps:
        report("The load is still rising. Use a larger --pull to reach its peak.")
    damage = model.damage()
    points = damaged_points(damage)
    with figure(stem.with_suffix(".png"), columns=2) as (left, right):
        if dim == 2:
            plot_solution(damage, ax=left, title="damage", cmap="Greys")
        elif left is not None:
            left.scatter(*points.T[:2], 4, points[:, 2])
            left.set(aspect="equal", title="the crack, seen along z")
        if right is not None:
            right.plot(displacements, loads)
            right.set(xlabel="displacement", ylabel="load")
    return results


if __name__ == "__main__":
    try:
        main()
    except (ValueError, NotImplementedError, FileNotFoundError, MemoryError, RuntimeError) as error:
        sys.exit(f"error: {error}" if COMM.rank == 0 else 1)
