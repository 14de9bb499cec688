#!/bin/sh
# Runs the given command. A mounted folder that cannot be written is the commonest mistake.
if [ ! -w /work/output ]; then
    echo 'error: cannot write to the folder mounted at /work/output. Create it before "docker run", and pass --user "$(id -u)".' >&2
    exit 1
fi
exec "$@"
