"""A solution with a jump in 1D, with both couplings."""

from typing import Any

import numpy as np
import ufl
from patch_tests import REGIONS, Case, interval
from support import Results, difference, figure, l2_norm, largest, parse, report

from dolfinx_splice import InverseDistanceKernel
from dolfinx_splice.plotting import plot_solution

HORIZON = 0.1


def exact(x: np.ndarray) -> np.ndarray:
    """At the jump itself, the mean of the two sides."""
    return x[0] + (1 - np.sign(np.round(x[0], 12))) / 8


def source(x: Any) -> Any:
    near = ufl.sign(x[0]) * ufl.ln(abs(x[0]) / HORIZON) / (2 * HORIZON**2)
    return ufl.conditional(abs(x[0]) < HORIZON, near, 0.0)


def main(argv: list[str] | None = None) -> Results:
    args = parse(argv, __doc__, size=0.0125)
    case = Case(interval(args.size, 0.0), InverseDistanceKernel(HORIZON), exact, source, degree=99)
    u, region = case.solve_p1(REGIONS["inclusion"])
    u0, u1, cells = case.solve_p0(REGIONS["inclusion"])
    assert u1 is not None
    x = ufl.SpatialCoordinate(case.domain)
    jump = x[0] + ufl.conditional(x[0] < 0, 0.25, 0.0)
    results = {}
    with figure(args.output / "jump.png", 2, 2) as axes:
        for row, (name, w, where) in enumerate([("P1-P1", u, region), ("P0-P1", u0, cells)]):
            error = difference(w, exact)
            results[f"{name} L2"], results[f"{name} dofs"] = l2_norm(w - jump), largest(error)
            report(
                f"{name}: L2 error {results[f'{name} L2']:.2e}, "
                f"largest at a dof {results[f'{name} dofs']:.2e}"
            )
            plot_solution(w, where, ax=axes[2 * row], title=name)
            plot_solution(error, where, ax=axes[2 * row + 1], title="error at the dofs")
        plot_solution(u1, ax=axes[2])
    return results


if __name__ == "__main__":
    main()
