"""Load balance of assembly, on the first 1, 2, 3, 4, 8, ... ranks of one run.

mpirun -n 16 python balance.py           counts values of the potential, and halo bytes
mpirun -n 2 python balance.py --time     times a region in one corner
"""

import argparse

from mpi4py import MPI

import numpy as np
from common import box_space, report, report_hardware, report_speed_up

from dolfinx_splice import ConstantKernel, NonlocalRegion, assemble_nonlocal_matrix
from dolfinx_splice.backends.facets.assembler import RowAssembler
from dolfinx_splice.la.collective import sleep_until_all_arrive

KERNEL, WORLD = ConstantKernel(0.2), MPI.COMM_WORLD
REGIONS = {
    "corner": lambda x: (x[:2].max(axis=0) < -0.2) & (x[:2].min(axis=0) > -1 + 1e-9),
    "all": lambda x: np.abs(x).max(axis=0) < 1 - 1e-9,
}


def count(comm: MPI.Comm, n: int) -> None:
    V, line = box_space(comm, n), f"{comm.size:3} ranks"
    for name, marker in REGIONS.items():
        assembler = RowAssembler(V, KERNEL, 1e-4)
        assembler.rows(NonlocalRegion(V, marker).mask)
        _, work, halo = np.transpose(comm.allgather(assembler.work))
        line += (
            f" | {name}: busiest {work.max() / work.mean():.2f} x mean, "
            f"total {work.sum() / 1e6:.0f} M, "
            f"largest halo {halo.max() / 1e6:.2f} MB"
        )
    report(line)


def time_corner(n: int) -> None:
    serial, shared = (
        NonlocalRegion(box_space(comm, n), REGIONS["corner"]) for comm in (MPI.COMM_SELF, WORLD)
    )

    def assemble(region: NonlocalRegion) -> object:
        return assemble_nonlocal_matrix(
            region.function_space, KERNEL, region.dofs, boundary_columns=False
        )

    report(f"{shared}, owned {WORLD.allgather(len(shared.dofs))}")
    report_speed_up(lambda: assemble(serial), lambda: assemble(shared), 15)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=128, help="cells along each side")
    parser.add_argument("--time", action="store_true")
    args = parser.parse_args()
    report_hardware()
    if args.time:
        time_corner(args.n)
        return
    for size in sorted({min(k, WORLD.size) for k in (1, 2, 3, 4, 6, 8, 12, 16, WORLD.size)}):
        comm = WORLD.Split(int(WORLD.rank >= size))
        if WORLD.rank < size:
            count(comm, args.n)
        sleep_until_all_arrive(WORLD)


if __name__ == "__main__":
    main()
