#!/bin/sh
# Usage: test_conda.sh PREFIX VERSION. Installs that DOLFINx from conda-forge in PREFIX, unless it is
# there already, and runs the quick tests on it.
set -eu

command -v micromamba >/dev/null || {
    echo "error: micromamba is missing. Install it from conda-forge." >&2
    exit 1
}
[ -x "$1/bin/python" ] || micromamba create --yes --quiet --prefix "$1" --channel conda-forge \
    "fenics-dolfinx=$2" "petsc=*=*real*" "python>=3.12" mpich numba scipy pip
"$1/bin/python" -m pip install --quiet --editable ".[demos,meshes]" pytest pytest-timeout
micromamba run --prefix "$1" make --old-file="$1/.ready" test VENV="$1"
