#!/bin/sh
# The two installation steps of the Dockerfile.
set -eu

case "$1" in
dependencies)
    if ! python3 -c 'from mpi4py import MPI; import dolfinx' 2>/dev/null; then
        apt-get update
        DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
            ca-certificates gcc libc6-dev python3 python3-dev python3-venv \
            libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libgomp1
        rm -rf /var/lib/apt/lists/*
        python3 -m venv /opt/splice/env
    fi
    ;;
package)
    if [ -d /opt/splice/env ]; then
        python3 -m pip install --no-cache-dir "/opt/splice/source[binary,demos]"
    else # The official image has its own gmsh.
        python3 -m pip install --no-cache-dir /opt/splice/source matplotlib
        command -v python || ln -s "$(command -v python3)" /usr/local/bin/python
    fi
    # Numba's cache notes the sources' exact times, and an image's layers keep only whole seconds.
    package=$(python3 -c 'import importlib.util as u; print(*u.find_spec("dolfinx_splice").submodule_search_locations)')
    find "$package" -name '*.py' | while read -r file; do
        touch -d "@$(stat -c %Y "$file")" "$file"
    done
    ;;
esac
