#!/bin/sh
# Usage: test_debian.sh PYTHON. Runs the tests and the heat demo of the last commit on Debian 13's
# DOLFINx 0.9 and Open MPI, and compares the demo's norm with that of PYTHON. Run it as root.
#
#   ROOT   a folder in which to keep the Debian root between runs
set -eu

command -v debootstrap >/dev/null || {
    echo "error: debootstrap is missing: apt-get install debootstrap" >&2
    exit 1
}
work=$(mktemp -d)
trap 'rm -rf --one-file-system "$work"' EXIT
root=${ROOT:-$work/root}

# The mounts live in a namespace of their own, and end with each command.
inside() {
    unshare --mount sh -ec '
        root=$1; shift
        for folder in proc sys dev; do mount --rbind "/$folder" "$root/$folder"; done
        exec chroot "$root" env -i HOME=/root LANG=C.UTF-8 PATH=/env/bin:/usr/sbin:/usr/bin \
            PIP_CERT=/run/host.crt DEBIAN_FRONTEND=noninteractive OMP_NUM_THREADS=1 \
            OPENBLAS_NUM_THREADS=1 OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 \
            sh -ec "$*"' sh "$root" "$@"
}

[ -d "$root/usr" ] || debootstrap --variant=minbase trixie "$root"
cp /etc/ssl/certs/ca-certificates.crt "$root/run/host.crt" # pip trusts what the host does.
inside "apt-get update -qq; apt-get install -y -qq --no-install-recommends fenicsx gcc \
    python3-dev python3-venv python3-gmsh python3-matplotlib python3-h5py python3-meshio \
    python3-slepc4py openmpi-bin >/dev/null"
rm -rf "$root/src" && mkdir "$root/src"
git archive HEAD | tar -x -C "$root/src"

numpy='python -c "import numpy; print(numpy.__file__)"'
inside "[ -d /env ] || python3 -m venv --system-site-packages /env
    pip install --quiet /src netCDF4 pytest pytest-timeout
    $numpy | grep -q ^/usr/lib"

demo="demo_heat.py --cells 64 --steps 10"
norm() { awk '/^L2 norm/ { print $3 }'; }
expected=$(cd demos && "$1" $demo --output "$work/output" | norm)
for run in "" "mpirun --oversubscribe -n 2"; do
    found=$(inside "cd /src/demos; PYTHONPATH=/src $run python $demo" | norm)
    echo "L2 norm: $found on Debian${run:+ with $run}, $expected here"
    awk "BEGIN { exit !(($found / $expected - 1) ^ 2 < 1e-14) }"
done
inside "cd /src; python -m pytest -q"
inside "cd /src; mpirun --oversubscribe -n 2 python -m pytest -q -p no:cacheprovider -m 'not long'"
inside "cd /src; mpirun --oversubscribe -n 2 python tests/uneven_exit.py"
echo "The tests and the demo passed on Debian 13."
