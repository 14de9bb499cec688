"""The paper's 2D quadratic patch test, with P1-P1 and P0-P1 coupling, beside fully nonlocal."""

from patch_tests import REGIONS, case_2d
from support import Results, difference, figure, largest, parse, report

from dolfinx_splice.plotting import plot_solution


def main(argv: list[str] | None = None) -> Results:
    args = parse(argv, __doc__, p1_size=0.08, p0_size=0.02)
    results = {}
    with figure(args.output / "patch_2d.png", 2, 3) as axes:
        for row, (element, size) in enumerate({"P1": args.p1_size, "P0": args.p0_size}.items()):
            case = case_2d(size)
            for column, (name, marker) in enumerate(REGIONS.items()):
                u, *_, region = case.solve_p1(marker) if element == "P1" else case.solve_p0(marker)
                error, title = difference(u, case.exact), f"{element}, {name}"
                results[title] = bound = largest(error)
                report(f"{title:20} largest error at a dof {bound:.2e}")
                plot_solution(
                    error,
                    region,
                    ax=axes[3 * row + column],
                    title=title,
                    cmap="PuOr",
                    vmin=-bound,
                    vmax=bound,
                )
    return results


if __name__ == "__main__":
    main()
