"""The validated description of a run. Nothing here needs MPI."""
