"""How assembly's cost on one core grows with the mesh, the region and the kernel."""

import argparse
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
from common import (
    added_memory,
    best_time,
    box_space,
    entries,
    matrix_bytes,
    report_hardware,
    use_one_core,
)
from peers import wave

from dolfinx_splice import (
    ConstantKernel,
    FractionalKernel,
    NonlocalRegion,
    RadialKernel,
    assemble_nonlocal_matrix,
)

#: The entries that a problem needs.
inner_matrix = partial(assemble_nonlocal_matrix, boundary_columns=False)


def growth(n: int, **options: Any) -> None:
    """Ten times the entries, from a finer mesh or from a larger mesh."""
    cases = {
        "base": (n, 0.2),
        "finer": (round(1.85 * n), 0.2),
        "larger": (round(3.05 * n), 0.2 / 3.05),
    }
    assemble = partial(inner_matrix, **options)
    calls = [
        partial(assemble, box_space(MPI.COMM_SELF, cells), ConstantKernel(horizon))
        for cells, horizon in cases.values()
    ]
    calls[0]()  # The smallest goes first, since a large one leaves the heap in pieces.
    peaks = np.array([added_memory(call) for call in calls])
    counts, sizes = np.transpose([(entries(A), matrix_bytes(A)) for A in (f() for f in calls)])
    # Taking turns and the median, not the best, keeps a short call from finding a quiet moment.
    seconds = np.median([[best_time(call, 1)[0] for call in calls] for _ in range(3)], axis=0)
    times, memory = seconds / counts, peaks / counts
    for k, (name, (cells, _)) in enumerate(cases.items()):
        print(
            f"{name:7}{cells:4} cells {counts[k] / 1e6:6.1f} M entries: "
            f"{times[k] * 1e9:4.0f} ns each ({times[k] / times[0]:.2f} x), "
            f"{memory[k]:.1f} bytes each ({memory[k] / memory[0]:.2f} x), "
            f"peak {peaks[k] / sizes[k]:.2f} x the matrix"
        )


def elements(n: int) -> None:
    """The time of an entry, for the same number of dofs."""
    spaces = {
        "P1": box_space(MPI.COMM_SELF, n),
        "Q1": box_space(MPI.COMM_SELF, n, boxes=True),
        "P2": box_space(MPI.COMM_SELF, n // 2, degree=2),
    }
    costs = {}
    for name, V in spaces.items():
        seconds, A = best_time(partial(inner_matrix, V, ConstantKernel(0.2)))
        costs[name] = seconds / entries(A)
        print(f"{name}: {costs[name] * 1e9:.0f} ns an entry, {costs[name] / costs['P1']:.1f} x P1")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=128, help="cells along each side")
    parser.add_argument("--weight", action="store_true", help="only growth, with a varying weight")
    parser.add_argument("--elements", action="store_true", help="only an entry of P1, Q1 and P2")
    args = parser.parse_args()
    n = args.n
    use_one_core()
    report_hardware()
    if args.weight:
        return growth(n, exterior="free", weight=lambda x, y: 2 + wave(x, y))
    if args.elements:
        return elements(n)
    V, constant = box_space(MPI.COMM_SELF, n), ConstantKernel(0.2)

    def ratio(first: tuple, second: tuple) -> float:
        """Taking turns makes both calls see the same load on the machine."""
        calls = [partial(inner_matrix, V, *arguments) for arguments in (first, second)]
        best = np.min([[best_time(call, 1)[0] for call in calls] for _ in range(5)], axis=0)
        return best[0] / best[1]

    region = NonlocalRegion(V, lambda x: np.hypot(x[0], x[1]) < np.sqrt(0.4 / np.pi))
    print(f"{region} costs {ratio((constant, region.dofs), (constant,)):.1%} of all rows")
    for radial, built_in in (
        (RadialKernel(np.ones_like, 0.2), constant),
        (RadialKernel(np.ones_like, 0.2, alpha=3.5), FractionalKernel(0.75, 0.2)),
    ):
        print(f"RadialKernel costs {ratio((radial,), (built_in,)):.2f} x {built_in}")
    growth(n)


if __name__ == "__main__":
    main()
