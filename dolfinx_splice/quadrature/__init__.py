"""Numba on plain arrays: neighbour search, pair integrals, rows. No DOLFINx, MPI or PETSc."""
