"""Linear algebra under MPI: CSR rows, PETSc matrices and their lifetime, and collectives."""
