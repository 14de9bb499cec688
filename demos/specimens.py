"""Meshes, materials and grips that the fracture demos share."""

from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_splice.compat import model_to_mesh

type Size = float | Callable[[float, float, float], float]


def mesh_polygon(
    corners: Sequence[tuple[float, float]],
    size: Size,
    thickness: float = 0.0,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> mesh.Mesh:
    """An irregular mesh of a polygon, or of such a plate. ``size`` may depend on x, y, z."""
    import gmsh

    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        dim = 3 if thickness else 2
        if comm.rank == 0:
            shapes = gmsh.model.geo
            points = [shapes.addPoint(x, y, 0) for x, y in corners]
            sides = [
                shapes.addLine(a, b) for a, b in zip(points, points[1:] + points[:1], strict=True)
            ]
            face = shapes.addPlaneSurface([shapes.addCurveLoop(sides)])
            if thickness:
                shapes.extrude([(2, face)], 0, 0, thickness)
            shapes.synchronize()
            gmsh.model.addPhysicalGroup(dim, [1], 1)
            for name, value in (
                ("MeshSizeExtendFromBoundary", 0),
                ("MeshSizeFromPoints", 0),
                ("Algorithm", 5),
            ):
                gmsh.option.setNumber(f"Mesh.{name}", value)
            gmsh.model.mesh.setSizeCallback(lambda *a: size(*a[2:5]) if callable(size) else size)
            gmsh.model.mesh.generate(dim)
        return model_to_mesh(gmsh.model, comm, dim).mesh
    finally:
        gmsh.finalize()


def elasticity(
    domain: mesh.Mesh, young: float, poisson: float, *, plane_stress: bool = False
) -> ufl.Form:
    """The bilinear form, on a new vector P1 space. In 2D the default is plane strain."""
    dim = domain.geometry.dim
    V = fem.functionspace(domain, ("Lagrange", 1, (dim,)))
    mu = fem.Constant(domain, young / (2 + 2 * poisson))
    lame = fem.Constant(
        domain, young * poisson / (1 + poisson) / (1 - (2 - plane_stress) * poisson)
    )
    strain = ufl.sym(ufl.grad(ufl.TrialFunction(V)))
    stress = 2 * mu * strain + lame * ufl.tr(strain) * ufl.Identity(dim)
    return ufl.inner(stress, ufl.sym(ufl.grad(ufl.TestFunction(V)))) * ufl.dx


def grip(
    V: fem.FunctionSpace, axis: int, where: Callable[[np.ndarray], Any], value: Any = 0.0
) -> fem.DirichletBC:
    """The condition on one component of marked vertices. ``value`` may be a ``fem.Constant``."""
    dofs = V.dofmap.index_map_bs * fem.locate_dofs_geometrical(V, where) + axis
    return fem.dirichletbc(value, dofs, V.sub(axis))


def damaged_points(damage: fem.Function, least: float = 0.3) -> np.ndarray:
    """The vertices on the faces of cracks, on every rank."""
    V = damage.function_space
    count = V.dofmap.index_map.size_local
    points = V.tabulate_dof_coordinates()[:count][damage.x.array[:count] > least]
    return np.vstack(V.mesh.comm.allgather(points))
