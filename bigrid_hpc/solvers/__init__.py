"""One time step's equation on one grid, and the PETSc solvers for it."""
