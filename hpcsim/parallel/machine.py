"""The cores, the threads and the memory that the ranks of one machine have."""

import ctypes
import os
from contextlib import suppress

from hpcsim.parallel.startup import Communicator

THREAD_VARIABLES = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"


def ranks_and_cores(communicator: Communicator) -> tuple[int, int]:
    """Return the ranks on this machine, and the cores that they may use. All ranks call this."""
    from mpi4py import MPI

    machine = communicator.Split_type(MPI.COMM_TYPE_SHARED)
    has_affinity = hasattr(os, "sched_getaffinity")
    allowed = machine.allgather(
        os.sched_getaffinity(0) if has_affinity else range(os.cpu_count() or 1)
    )
    machine.Free()
    return len(allowed), len(set().union(*allowed))


def threads_asked_for() -> tuple[str, int]:
    """Return the variable that asks for the most threads in each rank, and how many."""
    values = {
        name: os.environ.get(name, "1").partition(",")[0].strip() for name in THREAD_VARIABLES
    }
    counts = {name: int(value) if value.isdecimal() else 1 for name, value in values.items()}
    return max(counts.items(), key=lambda entry: entry[1])


def return_freed_memory() -> None:
    """Make glibc return freed heap memory to the system. Arrays of other sizes cannot reuse it."""
    with suppress(AttributeError):  # Other C libraries have no such function.
        ctypes.CDLL(None).malloc_trim(0)
