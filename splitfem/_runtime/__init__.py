"""What the solver needs from the machine: ranks, threads, PETSc and compiled forms."""
