"""The row splice and the conservative coupling side by side. Run it on one rank."""

import argparse
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import ufl
from common import added_memory, best_time, box_space, report, report_hardware, zero_boundary
from dolfinx import fem, mesh

import dolfinx_splice as ds

COMM = MPI.COMM_WORLD
Marker = Callable[[np.ndarray], np.ndarray]


def diffusion(
    V: fem.FunctionSpace, kernel: ds.Kernel, marker: Marker, conservative: bool
) -> ds.SplicedForm:
    local = ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx
    return ds.splice(local, kernel, ds.NonlocalRegion(V, marker), conservative=conservative)


def line(n: int) -> fem.FunctionSpace:
    return fem.functionspace(mesh.create_interval(COMM, n, [-1, 1]), ("Lagrange", 1))


def field(V: fem.FunctionSpace, f: Marker) -> fem.Function:
    u = fem.Function(V)
    u.interpolate(f)
    return u


def integral(integrand: ufl.core.expr.Expr) -> float:
    return fem.assemble_scalar(fem.form(integrand * ufl.dx))


def within(half: float) -> Marker:
    return lambda x: np.abs(x).max(axis=0) < half + 1e-9


def solve(a: ds.SplicedForm, L: ufl.Form, g: Marker, half: float = 1.0) -> fem.Function:
    V = a.function_space
    bc = fem.dirichletbc(
        field(V, g), fem.locate_dofs_geometrical(V, lambda x: ~within(half - 2e-9)(x))
    )
    return ds.LinearProblem(a, L, bcs=[bc], petsc_options_prefix="c_").solve()


def patch(conservative: bool, power: int) -> float:
    """The largest error for u = x or x², on an interval."""
    V = line(200)
    a = diffusion(V, ds.ConstantKernel(0.2), within(0.4), conservative)
    L = fem.Constant(V.mesh, -2.0 * (power - 1)) * ufl.TestFunction(V) * ufl.dx
    u = solve(a, L, lambda x: x[0] ** power)
    return np.abs(u.x.array - field(V, lambda x: x[0] ** power).x.array).max()


def mass(conservative: bool) -> float:
    """The change of mass of a blob beside the interface, after 60 insulated steps."""
    V = line(200)
    u, v, w = (
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
        field(V, lambda x: np.exp(-(((x[0] - 0.3) / 0.05) ** 2))),
    )
    a = u * v * ufl.dx + 1e-3 * diffusion(V, ds.ConstantKernel(0.3), within(0.4), conservative)
    problem, start = (
        ds.LinearProblem(a, w * v * ufl.dx, u=w, petsc_options_prefix="c_"),
        integral(w),
    )
    for _ in range(60):
        problem.solve()
    return integral(w) / start - 1


def jump(conservative: bool) -> float:
    """The L2 distance from the fully nonlocal solution of the paper's jump problem."""
    V, kernel = line(200), ds.InverseDistanceKernel(0.1)
    V.mesh.geometry.x[:] *= 1.25
    x = ufl.SpatialCoordinate(V.mesh)[0]
    source = ufl.conditional(abs(x) < 0.1, ufl.sign(x) * ufl.ln(abs(x) / 0.1) / 0.02, 0.0)
    L = source * ufl.TestFunction(V) * ufl.dx(degree=99)
    u, full = (
        solve(diffusion(V, kernel, *choice), L, lambda x: x[0] + (x[0] < 0) / 4, 1.0)
        for choice in [(within(0.25), conservative), (within(1.0), False)]
    )
    return np.sqrt(integral((u - full) ** 2))


def heat(conservative: bool, n: int = 64) -> float:
    """The mean relative L2 distance from the fully nonlocal solution of the heat problem."""
    V, kernel = box_space(COMM, n, jitter=0.0), ds.ConstantKernel(0.2)
    u, v, centre = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(V.mesh, [0.5, 0.0])
    offset, window = ufl.SpatialCoordinate(V.mesh) - centre, ds.NonlocalRegion(V)
    source = ufl.conditional(ufl.dot(offset, offset) < 0.01, 0.1, 0.0) * v * ufl.dx(degree=6)
    local, problems, errors = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, [], []
    for term in (
        ds.splice(local, kernel, window, conservative=conservative),
        diffusion(V, kernel, within(1.0), False),
    ):
        w = field(V, lambda x: np.hypot(x[0] - 0.5, x[1]) < 0.1)
        a, L = u * v * ufl.dx + 0.01 * term, w * v * ufl.dx + source
        problems.append(
            ds.LinearProblem(a, L, bcs=[zero_boundary(V)], u=w, petsc_options_prefix="c_")
        )
    for t in 0.1 * np.arange(1, 101):
        centre.value = np.cos(t) / 2, np.sin(t) / 2
        window.update(lambda x: within(0.3)(x[:2] - centre.value[:, None]))
        coupled, full = (problem.solve() for problem in problems)
        errors.append(np.sqrt(integral((coupled - full) ** 2) / integral(full**2)))
    return float(np.mean(errors))


def reflection(conservative: bool, width: float) -> float:
    """The share of a pulse's energy that comes back from the interface. Its width is in δ."""
    V, horizon, dt = line(1600), 0.02, 1e-3
    u, v, sigma = ufl.TrialFunction(V), ufl.TestFunction(V), width * horizon
    k = diffusion(V, ds.ConstantKernel(horizon), lambda x: (x[0] > 0) & (x[0] < 0.9), conservative)
    w = field(V, lambda x: np.exp(-(((x[0] + 0.4) / sigma) ** 2)))
    speed = field(V, lambda x: 2 * (x[0] + 0.4) / sigma**2 * np.exp(-(((x[0] + 0.4) / sigma) ** 2)))
    problem = ds.LinearProblem(
        u * v * ufl.dx + dt**2 / 4 * k,
        speed * v * ufl.dx - dt / 2 * k.action(w),
        petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
        petsc_options_prefix="c_",
    )
    left = ufl.conditional(ufl.SpatialCoordinate(V.mesh)[0] < -0.1, speed**2 + w.dx(0) ** 2, 0.0)
    start = integral(left)
    for _ in range(800):
        mean = problem.solve().x.array
        w.x.array[:] += dt * mean
        speed.x.array[:] = 2 * mean - speed.x.array
    return integral(left) / start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=128, help="cells along a side, for the cost")
    V, kernel = box_space(COMM, parser.parse_args().n), ds.ConstantKernel(0.2)

    def assembly(conservative: bool, half: float) -> Callable[[], object]:
        return lambda: ds.assemble_matrix(diffusion(V, kernel, within(half), conservative))

    measures: dict[str, Callable[[bool], float]] = {
        "linear patch test": lambda c: patch(c, 1),
        "quadratic patch test": lambda c: patch(c, 2),
        "change of mass": mass,
        "jump problem": jump,
        "heat problem": heat,
        "reflected, width 4 δ": lambda c: reflection(c, 4),
        "reflected, width δ": lambda c: reflection(c, 1),
        "seconds, inclusion": lambda c: best_time(assembly(c, 0.25), 3)[0],
        "MB, inclusion": lambda c: added_memory(assembly(c, 0.25)) / 1e6,
        "seconds, wide region": lambda c: best_time(assembly(c, 0.75), 3)[0],
        "MB, wide region": lambda c: added_memory(assembly(c, 0.75)) / 1e6,
    }
    report_hardware()
    report(f"{'':24}{'row splice':>14}{'conservative':>14}")
    for name, measure in measures.items():
        report(f"{name:24}{measure(False):14.3g}{measure(True):14.3g}")


if __name__ == "__main__":
    main()
