"""Detect a launcher that does not belong to the MPI library that Python has loaded."""

import os

from hpcsim.errors import InputError

# SLURM_NTASKS is not used: it is also set in a batch script that starts a single process.
_SIZE_VARIABLES = {
    "OMPI_COMM_WORLD_SIZE": "Open MPI's mpirun",
    "MV2_COMM_WORLD_SIZE": "MVAPICH's launcher",
    "SLURM_STEP_NUM_TASKS": "srun",
    "PMI_SIZE": "the mpiexec of MPICH or Intel MPI",
}


def launched_processes() -> tuple[str, int] | None:
    """Return the variable in which a launcher gives its number of processes, and that number."""
    # An mpirun inside a job step sets its own variable, which takes priority over srun's.
    for variable in sorted(_SIZE_VARIABLES, key=lambda name: name.startswith("SLURM")):
        if os.environ.get(variable, "").isdecimal():
            return variable, int(os.environ[variable])
    return None


def check_launcher(ranks: int, library: str) -> None:
    """Raise InputError if several processes were started, but MPI sees this one alone."""
    variable, processes = launched_processes() or ("", 1)
    if ranks > 1 or processes <= 1:
        return
    launcher = "srun" if "SLURM_STEP_NUM_TASKS" in os.environ else _SIZE_VARIABLES[variable]
    cause = (
        f"{launcher} started {processes} processes, but each is rank 0 of 1 to {library}, "
        "so they would all write the same files"
    )
    if launcher == "srun":
        fix = "Give srun the plugin for that MPI, such as --mpi=pmix (see srun --mpi=list)."
    else:
        fix = "Use the mpirun of the MPI that mpi4py was built with."
    raise InputError("launcher", cause, f"{fix} For independent runs, unset {variable}.")
