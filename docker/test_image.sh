#!/bin/sh
# Builds the Dockerfile and runs the heat demo on 8 ranks, without a Docker engine or a registry:
# buildah works on a Debian 13 base that debootstrap makes. Run it as root.
#
#   BASE   an image that buildah already has, in place of that base
#   ARGS   flags for the demo, in place of those for a short run
set -eu

for tool in buildah debootstrap; do
    command -v $tool >/dev/null || {
        echo "error: $tool is missing: apt-get install buildah debootstrap" >&2
        exit 1
    }
done
export STORAGE_DRIVER=vfs BUILDAH_ISOLATION=chroot
work=$(mktemp -d)
container=
trap '[ -z "$container" ] || buildah rm "$container" >/dev/null; rm -rf "$work"' EXIT

base=${BASE:-localhost/dolfinx-splice-base}
if [ -z "${BASE:-}" ] && ! buildah inspect --type image "$base" >/dev/null 2>&1; then
    debootstrap --variant=minbase trixie "$work/base"
    scratch=$(buildah from scratch)
    buildah add --quiet "$scratch" "$work/base" /
    buildah config --env PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$scratch"
    buildah commit --quiet --rm "$scratch" "$base"
fi

# While it builds, pip trusts the certificates that the host does. They do not enter the image.
printf '[global]\ncert = /run/host.crt\n' >"$work/pip.conf"
buildah build --pull-never --build-arg BASE="$base" \
    --volume /etc/ssl/certs/ca-certificates.crt:/run/host.crt:ro \
    --volume "$work/pip.conf":/etc/pip.conf:ro \
    --file docker/Dockerfile --tag localhost/dolfinx-splice .

container=$(buildah from --pull-never localhost/dolfinx-splice)
install -d -m 777 "$work/output"
run() { buildah run --volume "$work/output":/work/output "$container" -- sh /opt/splice/entrypoint.sh "$@"; }
cache() { run sh -c 'find "$NUMBA_CACHE_DIR" -type f -printf "%p %T@\n" | sort'; }

test "$(run id -u)" != 0
before=$(cache)
run mpirun -n 8 python demo_heat.py ${ARGS:---cells 32 --steps 3}
test -s "$work/output/heat.png" -a -s "$work/output/heat.xdmf"
test -n "$before" -a "$before" = "$(cache)"
echo "The image ran the demo on 8 ranks, as a user other than root, and compiled nothing."
