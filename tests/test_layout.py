"""The package's imports run one way, and importing it changes nothing outside it."""

import ast
import collections
import functools
import os
import subprocess
import sys

import pytest
from helpers import COMM, ROOT

PACKAGE = ROOT / "dolfinx_splice"
FILES = sorted(path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py"))
# A module may import from its own line, and from those below.
LAYERS = [
    ["__init__", "meshing", "plotting"],
    ["fracture"],
    ["problems"],
    ["forms"],
    ["backends"],
    ["geometry"],
    ["la"],
    ["kernels"],
    ["simd"],
    ["arrays", "compat", "errors", "interrupts", "progress"],
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}


@functools.cache
def nodes(file, kind):
    return [n for n in ast.walk(ast.parse((PACKAGE / file).read_text())) if isinstance(n, kind)]


def imports(file):
    """The dotted path of all that a file imports, as tuples that start at the top package."""
    found = [tuple(a.name.split(".")) for node in nodes(file, ast.Import) for a in node.names]
    for node in nodes(file, ast.ImportFrom):
        base = (PACKAGE.name, *file.parts[: -node.level]) if node.level else ()
        base += tuple(node.module.split(".")) if node.module else ()
        found += [(*base, alias.name) for alias in node.names]
    return found


def own_imports(file):
    return [path[1:] for path in imports(file) if path[0] == PACKAGE.name]


def is_compiled(parts):
    return "loops" in parts or "simd" in parts


def test_imports_run_down_the_layers():
    upwards = [
        (file, path)
        for file in FILES
        for path in own_imports(file)
        if LEVEL[path[0]] < LEVEL[file.with_suffix("").parts[0]]
    ]
    assert upwards == []


@pytest.mark.parametrize(
    ("folder", "forbidden"),
    [
        ("backends/facets", ["cells", "fft", "hybrid"]),
        ("backends/cells", ["facets", "fft", "hybrid"]),
        ("backends/loops", ["facets", "cells", "fft", "hybrid"]),
        ("problems/preconditioners", ["base", "linear", "nonlinear", "p0p1", "optimization"]),
    ],
)
def test_a_folder_does_not_import_its_neighbours(folder, forbidden):
    files = [file for file in FILES if file.is_relative_to(folder)]
    used = {path[:2] for file in files for path in own_imports(file)}
    assert files
    assert used & {(folder.split("/")[0], name) for name in forbidden} == set()


def test_compiled_code_keeps_to_its_folders_and_to_plain_arrays():
    """Numba's cache is named after the files in those folders, so it would miss any others."""
    for file in FILES:
        if is_compiled(file.parts):
            assert not {path[0] for path in imports(file)} & {"dolfinx", "mpi4py", "petsc4py"}, file
        else:
            assert ("simd", "jit") not in {path[:2] for path in own_imports(file)}, file


def test_no_two_classes_share_a_name():
    names = collections.Counter(node.name for file in FILES for node in nodes(file, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


PROBE = """
import ctypes, os, signal
from mpi4py import MPI
import dolfinx.fem.petsc, numba, scipy.linalg, scipy.special, threadpoolctl

def throttle():
    if MPI.get_vendor()[0] != "MPICH":
        return None
    library, name = ctypes.CDLL(MPI.__file__), b"MPIR_CVAR_CH4_PROGRESS_THROTTLE"
    index, handle, value = ctypes.c_int(), ctypes.c_void_p(), ctypes.c_int()
    library.MPI_T_init_thread(0, ctypes.byref(value))
    if library.MPI_T_cvar_get_index(name, ctypes.byref(index)):
        return None
    library.MPI_T_cvar_handle_alloc(index, None, ctypes.byref(handle), ctypes.byref(value))
    library.MPI_T_cvar_read(handle, ctypes.byref(value))
    return value.value

def state():
    threads = {pool["filepath"]: pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
    return dict(os.environ), threads, signal.getsignal(signal.SIGINT), throttle()

threadpoolctl.threadpool_limits(2)
os.environ["MPI_LOCALNRANKS"] = "1000"  # as on a machine with far more ranks than cores
before = state()
import dolfinx_splice
assert state() == before, (before, state())
"""


@pytest.mark.skipif(COMM.size > 1, reason="starts a process of its own")
def test_the_import_leaves_the_process_alone():
    chosen = ("_NUM_THREADS", "MPIR_CVAR")
    environment = {k: v for k, v in os.environ.items() if not any(c in k for c in chosen)}
    result = subprocess.run(
        [sys.executable, "-c", PROBE], env=environment, capture_output=True, text=True, check=False
    )
    assert result.returncode == 0, result.stderr
