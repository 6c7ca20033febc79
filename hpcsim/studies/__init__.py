"""Many runs at once: scans, optimisation, refinement, scaling tests and SLURM jobs."""
