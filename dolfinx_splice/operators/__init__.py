"""Function space + kernel -> PETSc operator: facet weights, halo, load balance."""
