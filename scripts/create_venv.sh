#!/bin/sh
# Usage: create_venv.sh FOLDER [PYTHON]. Checks the prerequisites, and creates the environment.
set -eu

fail() {
    echo "error: $1" >&2
    exit 1
}

find_python() {
    for candidate in "$@"; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
}

[ "$(uname -sm)" = "Linux x86_64" ] ||
    fail "the DOLFINx wheel is for Linux x86-64 only: install DOLFINx with conda, then run: pip install '.[demos]'"
command -v "${CC:-gcc}" >/dev/null ||
    fail "DOLFINx compiles forms with a C compiler: sudo apt-get install gcc"

if [ $# -gt 1 ]; then
    python=$(find_python "$2")
else
    python=$(find_python python3 python3.12 python3.13 python3.14 \
        "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.*/bin/python)
fi
[ -n "$python" ] ||
    fail "no Python 3.12 or newer found: install one (pyenv install 3.12), or run: make PYTHON=/path/to/python"
"$python" -c 'import os, sys, sysconfig; sys.exit(not os.path.exists(sysconfig.get_path("include") + "/Python.h"))' ||
    fail "DOLFINx compiles forms against Python's headers: sudo apt-get install python3-dev"
"$python" -c 'import ensurepip' 2>/dev/null ||
    fail "$python cannot create environments: sudo apt-get install python3-venv"

[ -x "$1/bin/pip" ] || "$python" -m venv "$1"
