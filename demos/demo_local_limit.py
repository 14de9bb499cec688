"""As the horizon shrinks, the spliced solution tends to the local one."""

from typing import Any

import numpy as np
import ufl
from patch_tests import REGIONS, Case, interval
from support import COMM, Results, figure, interpolate, l2_norm, parse, report

from dolfinx_splice import FractionalKernel
from dolfinx_splice.plotting import plot_solution

HORIZONS = (1.0, 0.5, 0.2, 0.1, 0.05, 0.02, 0.01)
SHOWN = (1.0, 0.5, 0.1, 0.01)


def source(x: Any) -> Any:
    return abs(x[0]) ** -0.25 + ufl.sin(x[0])


def local_solution(x: np.ndarray) -> np.ndarray:
    """-u'' = source with u(-1) = -1 and u(1) = 1, continued by these constants."""
    t = np.clip(x[0], -1, 1)
    return 16 / 21 * (1 - np.abs(t) ** 1.75) + np.sin(t) + (1 - np.sin(1)) * t


def main(argv: list[str] | None = None) -> Results:
    args = parse(argv, __doc__, size=0.002)
    domain = interval(args.size, max(HORIZONS))
    errors: dict[str, list[float]] = {"left-right": [], "fully nonlocal": []}
    with figure(args.output / "local_limit.png", 1, 2) as (left, right):
        for horizon in HORIZONS:
            case = Case(domain, FractionalKernel(0.25, horizon), local_solution, source, degree=31)
            for name, values in errors.items():
                u, _ = case.solve_p1(REGIONS[name])
                local = interpolate(u.function_space, local_solution)
                values.append(l2_norm(u - local))
                if name == "left-right" and horizon in SHOWN:
                    plot_solution(u, ax=left, label=f"δ = {horizon}")
            report(f"δ = {horizon:<5}" + "".join(f"  {n} {e[-1]:.3e}" for n, e in errors.items()))
        plot_solution(local, ax=left, label="local", color="black", linestyle="--", linewidth=0.8)
        rates = {n: np.polyfit(np.log(HORIZONS), np.log(e), 1)[0] for n, e in errors.items()}
        report("order: " + ", ".join(f"{name} {rate:.2f}" for name, rate in rates.items()))
        if COMM.rank == 0:
            left.set(xlim=(-1, 1.1), title="spliced solutions")
            for name, values in errors.items():
                right.loglog(HORIZONS, values, "o-", label=name)
            right.loglog(HORIZONS, np.multiply(HORIZONS, 0.05), "k:", label="first order")
            right.set(xlabel="δ", title="L2 distance from the local solution")
    return rates


if __name__ == "__main__":
    main()
