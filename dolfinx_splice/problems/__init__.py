"""LinearProblem and its relatives: boundary conditions, KSP, reuse between solves."""
