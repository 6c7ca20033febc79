"""Starting runs as jobs: through mpirun or srun, and in SLURM's queue."""
