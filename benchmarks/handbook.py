"""Failure loads against the formulas of Tada, Paris and Irwin's handbook, for E = G_c = 1.

python handbook.py edge --ratio 10 20 40      the crack's length over the horizon
python handbook.py penny --ratio 5 10
python handbook.py beam --ratio 12 25
"""

import argparse
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "demos"))

from mpi4py import MPI  # noqa: F401  (It must be loaded before DOLFINx.)

import ufl
from dolfinx import fem, mesh
from specimens import damaged_points, elasticity, grip, mesh_polygon
from support import Results, report

from dolfinx_splice.fracture import FractureModel, QuasiStaticProblem

POISSON = 0.25
EDGE = 0.3  # the crack's length, in a plate of the width 1
_SIZE = {2: 0.39, 3: 0.42}  # gmsh's size that gives a horizon of one


def failure_load(problem: QuasiStaticProblem, load: fem.Constant, expected: float) -> float:
    """Raise the load in steps of 1% until the body fails. Returns that over ``expected``."""
    for ratio in 0.7 * 1.01 ** np.arange(80):
        load.value = ratio * expected
        try:
            problem.solve()
        except RuntimeError:
            break
    return float(ratio / 1.005)


def edge_plate(ratio: float, width: float = 0.06) -> mesh.Mesh:
    """It is fine within ``width`` of the ligament, which has a notch of no width at its left."""
    size = _SIZE[2] * EDGE / ratio
    corners = [(0, -1.5), (0.5, -1.5), (1, -1.5), (1, 1.5), (0.5, 1.5), (0, 1.5)]
    corners += [(0, 1e-4), (EDGE, 0), (0, -1e-4)]
    return mesh_polygon(
        corners, lambda x, y, z: size + 0.12 * max(abs(y) - width, EDGE - width - x, 0)
    )


def edge_stress() -> float:
    return float(
        1 / np.sqrt(np.pi * EDGE) / np.polyval([30.39, -21.72, 10.55, -0.231, 1.122], EDGE)
    )


def edge(ratio: float) -> Results:
    """A plate with an edge crack, under tension, in plane stress."""
    domain = edge_plate(ratio, 2 * EDGE / ratio)
    model = FractureModel(elasticity(domain, 1.0, POISSON, plane_stress=True), 1.0)
    V, stress = model.u.function_space, fem.Constant(domain, 0.0)
    y, n = ufl.SpatialCoordinate(domain)[1], ufl.FacetNormal(domain)
    L = ufl.conditional(abs(y) > 1.49, stress, 0.0) * n[1] * ufl.TestFunction(V)[1] * ufl.ds
    problem = QuasiStaticProblem(model, L, petsc_options_prefix="edge_")
    return {"load": failure_load(problem, stress, edge_stress())}


def penny(ratio: float) -> Results:
    """A quarter of a block of the width 8, with a round crack of the radius 1 at its centre."""
    size = _SIZE[3] / ratio

    def sizes(x: float, y: float, z: float) -> float:
        return float(
            size + 0.25 * max(np.hypot(np.hypot(x, y) - 1 - 0.5 / ratio, z - 4) - 1.5 / ratio, 0)
        )

    domain, angles = (
        mesh_polygon([(0, 0), (4, 0), (4, 4), (0, 4)], sizes, 8.0),
        np.linspace(0, 2 * np.pi, 97),
    )
    crack = np.column_stack([np.cos(angles), np.sin(angles), 4 + 0 * angles])[:-1]

    def is_far(x: np.ndarray) -> np.ndarray:
        """The coarse cells would be too weak."""
        return np.hypot(np.hypot(x[0], x[1]) - 1, x[2] - 4) > 4 / ratio

    model = FractureModel(elasticity(domain, 1.0, POISSON), 1.0, cracks=[crack], unbreakable=is_far)
    V, pull, loads = model.u.function_space, fem.Constant(domain, 0.0), [0.0]
    bcs = [grip(V, 2, lambda x: x[2] > 8 - 1e-9, pull)]
    bcs += [grip(V, axis, at_zero(axis)) for axis in range(3)]
    problem = QuasiStaticProblem(model, bcs=bcs, petsc_options_prefix="penny_")
    expected = np.sqrt(np.pi / (1 - POISSON**2)) / 2
    for pull.value in 8 * expected * 0.7 * 1.02 ** np.arange(30):
        problem.solve()
        loads.append(problem.reaction(bcs[0])[2] / 16 / expected)
        if model.dissipated > np.pi / ratio:  # The rim has run for two horizons.
            break
    return {"load": loads[-2] * 1.01}


def at_zero(axis: int) -> Callable[[np.ndarray], np.ndarray]:
    return lambda x: x[axis] < 1e-9


def beam(ratio: float, steps: int = 60) -> Results:
    """Three-point bending, with a span of 4, a height of 1 and a notch of 0.4, in plane stress."""
    size = _SIZE[2] * 0.4 / ratio
    corners = [(-2, 0), (-0.002, 0), (0, 0.4), (0.002, 0), (2, 0), (2, 1), (0, 1), (-2, 1)]
    domain = mesh_polygon(corners, lambda x, y, z: size + 0.1 * max(abs(x) - 0.15, 0))
    a = elasticity(domain, 1.0, POISSON, plane_stress=True)
    model = FractureModel(a, 1.0, unbreakable=lambda x: (np.abs(x[0]) > 0.2) | (x[1] > 0.95))
    V, push = model.u.function_space, fem.Constant(domain, 0.0)

    def top(x: np.ndarray) -> np.ndarray:
        return np.hypot(x[0], x[1] - 1) < 1e-9

    bcs = [grip(V, 1, top, push), grip(V, 0, top), grip(V, 1, lambda x: np.abs(x[0]) > 2 - 1e-9)]
    problem, sags, curve = (
        QuasiStaticProblem(model, bcs=bcs, petsc_options_prefix="beam_"),
        np.linspace(0, 9, steps + 1),
        [],
    )
    for push.value in -sags:
        problem.solve()
        tip = damaged_points(model.damage(), 0.25)[:, 1].max(initial=0.4)
        curve.append((-problem.reaction(bcs[0])[1], tip, model.dissipated))
    loads, tips, dissipated = np.transpose(curve)

    # Srawley's stress intensity of a unit load. Its square gives the growth of the compliance.
    c = np.linspace(0.4, 0.95, 2000)
    K = (
        6
        * np.sqrt(c)
        * (1.99 - c * (1 - c) * (2.15 - 3.93 * c + 2.7 * c * c))
        / (1 + 2 * c)
        / (1 - c) ** 1.5
    )
    compliance = sags[1] / loads[1] + 2 * np.cumsum(K * K) * (c[1] - c[0])
    turn = int((compliance / K).argmin())
    falling = (sags > 1.1 * compliance[0] / K[0]) & (sags < np.interp(0.75, c, compliance / K))
    ratios = (loads / np.interp(sags, (compliance / K)[turn:], 1 / K[turn:]))[falling]
    # Where the curve is nearly vertical, a load at a given sag says little.
    on_secant = loads[falling] * np.interp(sags[falling] / loads[falling], compliance, K)
    first = int(np.flatnonzero(falling)[0])
    stable = (
        np.trapezoid(loads[first:], sags[first:])
        + loads[first] * sags[first] / 2
        + dissipated[first]
    )
    return {
        "peak": loads.max() * K[0],
        "falling, least": ratios.min(),
        "falling, most": ratios.max(),
        "falling, worst at equal compliance": on_secant[np.abs(on_secant - 1).argmax()],
        "energy per length": dissipated[-1] / (tips[-1] - 0.4),
        "energies over work": (dissipated[-1] + loads[-1] * sags[-1] / 2)
        / np.trapezoid(loads, sags),
        "the same, after the peak": (dissipated[-1] + loads[-1] * sags[-1] / 2) / stable,
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("case", choices=("edge", "penny", "beam"))
    parser.add_argument("--ratio", nargs="+", type=float, default=[10.0])
    args = parser.parse_args()
    for ratio in args.ratio:
        start, results = (
            time.perf_counter(),
            {"edge": edge, "penny": penny, "beam": beam}[args.case](ratio),
        )
        figures = ", ".join(f"{name} {value:.3f}" for name, value in results.items())
        report(f"a / horizon = {ratio:g}: {figures}; {time.perf_counter() - start:.1f} s")


if __name__ == "__main__":
    main()
