"""The paper's 1D patch tests: the splice recovers u = x and u = x^2."""

from patch_tests import REGIONS, case_1d
from support import Results, difference, figure, largest, parse, report

from dolfinx_splice.plotting import plot_solution


def main(argv: list[str] | None = None) -> Results:
    args = parse(argv, __doc__, size=0.05)
    results = {}
    with figure(args.output / "patch_1d.png", 2, 3) as axes:
        for column, (shape, power) in enumerate({"linear": 1, "quadratic": 2}.items()):
            case = case_1d(power, args.size)
            for name, marker in REGIONS.items():
                u, region = case.solve_p1(marker)
                error = difference(u, case.exact)
                results[f"P1, {shape}, {name}"] = largest(error)
                plot_solution(error, ax=axes[3 + column], title="error", label=name)
                if name == "left-right":
                    plot_solution(u, region, ax=axes[column], title=f"P1-P1, {shape}")

        case = case_1d(2, args.size, s=0.25)
        for name, marker in REGIONS.items():
            u0, u1, region = case.solve_p0(marker)
            error = difference(u0, case.exact)
            results[f"P0, quadratic, {name}"] = largest(error)
            plot_solution(error, ax=axes[5], title="error at the centroids", label=name)
            if name == "left-right" and u1 is not None:
                plot_solution(u0, region, ax=axes[2], label="P0")
                plot_solution(u1, ax=axes[2], title="P0-P1, quadratic", label="P1")
        for name, value in results.items():
            report(f"{name:32} largest error at a dof {value:.2e}")
    return results


if __name__ == "__main__":
    main()
