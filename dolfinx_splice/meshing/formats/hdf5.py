"""Read HDF5 and Exodus files in a process of their own.

The DOLFINx wheel makes its HDF5 library global. h5py and netCDF4 bring other versions, but would
be bound to that one, and fail. So this file also runs as a script, and imports no DOLFINx.
"""

import os
import pickle
import subprocess
import sys
from typing import Any

import numpy as np


def _datasets(path: str, *names: str) -> dict[str, np.ndarray]:
    import h5py

    with h5py.File(path, "r") as file:
        return {name: file[name][()] for name in names}


def _exodus(path: str) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """The variables that describe the mesh, and the type of element of each block."""
    import netCDF4

    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        file.set_auto_chartostring(False)
        variables = file.variables
        # The classic format reads zeros beyond the end of a file.
        stored = sum(v.size * np.dtype(v.dtype).itemsize for v in variables.values())
        if file.disk_format == "NETCDF3" and stored > os.path.getsize(path):
            raise EOFError("the data ends early")
        wanted = ("coord", "connect", "eb_", "ns_", "ss_", "els_", "node_ns", "elem_", "side_ss")
        data = {n: v[:] for n, v in variables.items() if n.startswith((*wanted, "name_elem_var"))}
        data |= {n: v[0] for n, v in variables.items() if n.startswith("vals_elem_var") and len(v)}
        return data, {n: v.elem_type for n, v in variables.items() if n.startswith("connect")}


def read_apart(reader: str, *arguments: object) -> Any:
    """The result of ``datasets`` or ``exodus``."""
    command = [sys.executable, "-P", __file__, reader, *map(str, arguments)]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    result = subprocess.run(command, capture_output=True, env=environment, stdin=subprocess.DEVNULL)
    if result.returncode:
        raise OSError(result.stderr.decode(errors="replace").strip().rpartition("\n")[2])
    return pickle.loads(result.stdout)


if __name__ == "__main__":
    output, sys.stdout = sys.stdout.buffer, sys.stderr
    readers: dict[str, Any] = {"datasets": _datasets, "exodus": _exodus}
    pickle.dump(readers[sys.argv[1]](*sys.argv[2:]), output, protocol=5)
