"""MPI and PETSc: starting them, dividing the grid, moving data, and failing together."""
