"""An elastic pulse runs through a peridynamic zone around a hole.

A traction pushes on the left end for a short time, and all other edges are free. With the
conservative coupling the zone may touch the hole and the edges, and the plate keeps the energy
and the momentum that the traction gave it. The density and both Lamé parameters are 1.
"""

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from dolfinx import fem, mesh
from support import Results, figure, integrate, parse, report

from dolfinx_splice import (
    BondBasedKernel,
    LinearProblem,
    NonlocalRegion,
    assemble_matrix,
    splice,
)
from dolfinx_splice.compat import model_to_mesh
from dolfinx_splice.plotting import plot_solution

PUSH, END = 0.4, 1.6  # how long the traction acts, and the run lasts


def create_plate(size: float) -> mesh.Mesh:
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    shapes = gmsh.model.occ
    shapes.cut(
        [(2, shapes.addRectangle(0, 0, 0, 3, 1))], [(2, shapes.addDisk(1.5, 0.5, 0, 0.2, 0.2))]
    )
    shapes.synchronize()
    gmsh.model.addPhysicalGroup(2, [1])
    if MPI.COMM_WORLD.rank == 0:
        gmsh.model.mesh.generate(2)
    plate = model_to_mesh(gmsh.model, MPI.COMM_WORLD, gdim=2).mesh
    gmsh.finalize()
    return plate


def main(argv: list[str] | None = None) -> Results:
    args = parse(argv, __doc__, size=0.025, steps=160)
    plate, dt = create_plate(args.size), END / args.steps
    V = fem.functionspace(plate, ("Lagrange", 1, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    strain = ufl.sym(ufl.grad(u))
    elasticity = ufl.inner(2 * strain + ufl.tr(strain) * ufl.Identity(2), ufl.grad(v)) * ufl.dx
    region = NonlocalRegion(V, lambda x: np.hypot(x[0] - 1.5, x[1] - 0.5) < 0.6)
    k = splice(elasticity, BondBasedKernel(0.1), region, conservative=True)

    # Newmark's average acceleration, solved for the mean velocity of a step.
    position, velocity, traction = fem.Function(V), fem.Function(V), fem.Constant(plate, 0.0)
    left = ufl.conditional(ufl.SpatialCoordinate(plate)[0] < 1e-9, 1.0, 0.0)
    problem = LinearProblem(
        ufl.inner(u, v) * ufl.dx + dt**2 / 4 * k,
        ufl.inner(velocity, v) * ufl.dx
        + dt / 2 * (traction * left * v[0] * ufl.ds - k.action(position)),
        petsc_options={"ksp_type": "preonly", "pc_type": "cholesky"},
        petsc_options_prefix="pulse_",
    )
    stiffness = assemble_matrix(k)
    force = stiffness.createVecLeft()
    power = fem.form(traction * left * problem.u[0] * ufl.ds)
    work, impulse, energies = 0.0, 0.0, []
    shown = {args.steps * share // 16: i for i, share in enumerate((8, 12, 16))}
    with figure(args.output / "pulse.png", 2, 2) as axes:
        for step in range(1, args.steps + 1):
            traction.value = np.sin(np.pi * min((step - 0.5) * dt / PUSH, 1)) ** 2
            mean = problem.solve().x.array
            position.x.array[:] += dt * mean
            velocity.x.array[:] = 2 * mean - velocity.x.array
            work += dt * MPI.COMM_WORLD.allreduce(fem.assemble_scalar(power))
            impulse += dt * float(traction.value)
            stiffness.mult(position.x.petsc_vec, force)
            kinetic = integrate(ufl.inner(velocity, velocity))
            energies.append((kinetic + force.dot(position.x.petsc_vec)) / 2)
            if step in shown:
                title, ax = f"speed at t = {step * dt:g}", axes[shown[step]]
                plot_solution(
                    velocity, region, ax=ax, title=title, colorbar=False, vmin=0, vmax=0.7
                )
        if MPI.COMM_WORLD.rank == 0:
            axes[3].plot(dt * np.arange(1, args.steps + 1), energies)
            axes[3].set(xlabel="t", title="energy")
    results = {
        "energy over work": energies[-1] / work,
        "momentum over impulse": integrate(velocity[0]) / impulse,
    }
    report(", ".join(f"{name}: {value:.12f}" for name, value in results.items()))
    return results


if __name__ == "__main__":
    main()
