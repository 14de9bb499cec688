"""The splice against optimisation-based coupling: the paper's two tables."""

from patch_tests import REGIONS, case_1d, case_2d
from support import Results, difference, figure, largest, parse, report

from dolfinx_splice import LinearProblem, OptimizationProblem
from dolfinx_splice.plotting import plot_solution


def main(argv: list[str] | None = None) -> Results:
    args = parse(argv, __doc__, size=0.08)
    plane = case_2d(args.size)
    runs = {
        "1D linear": (case_1d(1), "left-right"),
        "1D quadratic": (case_1d(2), "left-right"),
        "2D left-right": (plane, "left-right"),
        "2D inclusion": (plane, "inclusion"),
    }
    results = {}
    report(f"{'':16}{'objective':>11}{'BFGS iterations':>17}{'from the splice':>17}")
    with figure(args.output / "optimization.png", 2, 2) as axes:
        for ax, (title, (case, name)) in zip(axes, runs.items(), strict=True):
            # Both couplings take the same forms.
            region, arguments = case.forms(REGIONS[name])
            problem = OptimizationProblem(**arguments)
            gap = difference(problem.solve(), LinearProblem(**arguments).solve())
            results[f"{title} objective"], results[f"{title} gap"] = problem.objective, largest(gap)
            report(
                f"{title:16}{problem.objective:11.1e}{problem.iterations:17}"
                f"{results[f'{title} gap']:17.1e}"
            )
            plot_solution(gap, region, ax=ax, title=f"difference, {title}")
    return results


if __name__ == "__main__":
    main()
