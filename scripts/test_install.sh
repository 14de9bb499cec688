#!/bin/sh
# Usage: test_install.sh PYTHON. Installs the last commit from git and as a wheel, and runs a copy
# of the heat demo from another folder, with the installed package read-only.
set -eu

root=$(pwd)
work=$(mktemp -d)
trap 'chmod -R u+w "$work"; rm -rf "$work"' EXIT
"$1" -m venv "$work/env"
git clone --quiet "$root" "$work/source"
"$1" -m build --wheel --outdir "$work" "$work/source" >/dev/null
mkdir "$work/run"
cp demos/demo_heat.py "$work/run"
cd "$work/run"

# The pip that comes with Python 3.12 refuses a git+file address without a host.
for source in "git+file://localhost$root" "file://$(ls "$work"/*.whl)"; do
    "$work/env/bin/pip" install --quiet "dolfinx-splice[binary,demos] @ $source"
    package=$(echo "$work"/env/lib/python*/site-packages/dolfinx_splice)
    chmod -R a-w "$package"
    # Root ignores permissions unless it gives up that capability.
    restrict=$([ "$(id -u)" != 0 ] || echo setpriv --bounding-set=-dac_override)
    XDG_CACHE_HOME="$work/cache" $restrict "$work/env/bin/mpirun" -n 2 \
        "$work/env/bin/python" demo_heat.py --cells 32 --steps 3
    test -s output/heat.png
    test -z "$(find "$package" -name '*.nbi')"
    test -n "$(find "$work/cache" -name '*.nbi')"
    chmod -R u+w "$package"
    "$work/env/bin/pip" uninstall --quiet --yes dolfinx-splice
    rm -r output
done
echo "Both installations ran the demo."
