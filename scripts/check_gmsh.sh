#!/bin/sh
# Usage: check_gmsh.sh PYTHON. The gmsh wheel links to system libraries that pip cannot install.
"$1" -c 'import gmsh' 2>/dev/null && exit 0
echo "error: gmsh lacks system libraries: sudo apt-get install libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libgomp1" >&2
exit 1
