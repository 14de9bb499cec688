"""A nonlocal ball inside a solid cylinder, heated at its core. Open the result in ParaView.

-L u = 1 in the core,    u = 0 on the two ends,    no flux through the side.
"""

from mpi4py import MPI

import gmsh
import ufl
from dolfinx import fem, io
from support import Results, integrate, laplacian, largest, parse, report

from dolfinx_splice import FractionalKernel, LinearProblem, NonlocalRegion, splice
from dolfinx_splice.compat import MeshData, model_to_mesh

SOLID, BALL, CORE, ENDS = 1, 2, 3, 4


def create_mesh(size: float) -> MeshData:
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    if MPI.COMM_WORLD.rank == 0:
        occ = gmsh.model.occ
        solid = occ.addCylinder(0, 0, -1, 0, 0, 2, 1.0)
        balls = [(3, occ.addSphere(0, 0, 0, radius)) for radius in (0.4, 0.2)]
        _, (everything, ball, core) = occ.fragment([(3, solid)], balls)
        occ.synchronize()
        volumes = {SOLID: set(everything) - set(ball), BALL: set(ball) - set(core), CORE: set(core)}
        for tag, entities in volumes.items():
            gmsh.model.addPhysicalGroup(3, [entity for _, entity in entities], tag)
        ends = [s for _, s in gmsh.model.getEntities(2) if gmsh.model.getType(2, s) == "Plane"]
        gmsh.model.addPhysicalGroup(2, ends, ENDS)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        gmsh.model.mesh.generate(3)
    data = model_to_mesh(gmsh.model, MPI.COMM_WORLD)
    gmsh.finalize()
    return data


def main(argv: list[str] | None = None) -> Results:
    args = parse(argv, __doc__, size=0.08)
    data = create_mesh(args.size)
    V = fem.functionspace(data.mesh, ("Lagrange", 1))
    region = NonlocalRegion.from_cells(V, data.cell_tags.indices[data.cell_tags.values != SOLID])
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 2, data.facet_tags.find(ENDS)), V)]
    L = ufl.TestFunction(V) * ufl.Measure("dx", subdomain_data=data.cell_tags)(CORE)

    local = LinearProblem(laplacian(V), L, bcs=bcs, petsc_options_prefix="local_").solve()
    a = splice(laplacian(V), FractionalKernel(0.25, horizon=0.2), region, tol=1e-3, progress=True)
    u = LinearProblem(a, L, bcs=bcs, petsc_options_prefix="ball_").solve()

    local.name = "u_local"
    with io.XDMFFile(MPI.COMM_WORLD, args.output / "inclusion_3d.xdmf", "w") as file:
        file.write_mesh(data.mesh)
        for function in (u, local, region.indicator()):
            file.write_function(function)
    results = {
        "peak": largest(u),
        "local peak": largest(local),
        "heat / local": integrate(u) / integrate(local),
    }
    report(f"{region}; " + ", ".join(f"{name}: {value:.5g}" for name, value in results.items()))
    report(f"written: {args.output / 'inclusion_3d.xdmf'}")
    return results


if __name__ == "__main__":
    main()
