"""Refuse, before any heavy work, a case that this machine or this rank count cannot hold."""

import math
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
from mpi4py import MPI
from petsc4py import PETSc

from hpcsim.errors import InputError
from hpcsim.parallel.partition import GHOST_WIDTH, arrangements
from hpcsim.parallel.startup import Communicator
from hpcsim.simulation.problem import Problem

# Measured at the peak of a run, for a grid without electrodes; see docs/performance.md.
_BYTES_PER_NODE = 800
_BYTES_PER_RAY, _BYTES_PER_CROSSING = 40, 500
_ENTRIES_PER_NODE = 8  # In the largest sparse matrix.


def check_resources(problem: Problem, communicator: Communicator) -> None:
    """Raise InputError on all ranks if the run cannot fit."""
    case = problem.case
    grid, ranks = case.nodes, communicator.size
    nodes, rays = math.prod(grid.shape), sum(map(problem.ray_count, case.beams))
    size = " × ".join(f"{grid.shape[axis]:,}" for axis in grid.axes)
    images = 2 ** len(grid.symmetry_planes())
    for_grid = _BYTES_PER_NODE * nodes
    for_rays = (_BYTES_PER_RAY + _BYTES_PER_CROSSING * images * len(case.planes)) * rays

    available = _memory_of_job(communicator)
    if for_grid + for_rays > available:
        need = f"need about {(for_grid + for_rays) / 1e9:,.1f} GB, but {available / 1e9:,.1f} GB"
        if for_grid > for_rays:
            fix = "Use a larger spacing, a smaller region, mirrors, or more machines."
            raise InputError("grid.spacing", f"{size} nodes {need} of memory are free", fix)
        key = f"beam.{max(case.beams, key=problem.ray_count).name}.particles"
        fix = "Use fewer rays, fewer planes, or more machines."
        raise InputError(key, f"{rays:,} rays {need} of memory are free", fix)

    largest_index = np.iinfo(PETSc.IntType).max
    if nodes > largest_index or _ENTRIES_PER_NODE * nodes / ranks > np.iinfo(np.int32).max:
        cause = f"{size} nodes on {ranks} ranks overflow 32-bit indices"
        raise InputError("grid.spacing", cause, "Use more ranks and a PETSc with 64-bit indices.")

    if not arrangements(grid, ranks):
        fewer = next(count for count in range(ranks, 0, -1) if arrangements(grid, count))
        cause = f"{size} nodes cannot be cut into {ranks} boxes of at least {GHOST_WIDTH} a side"
        raise InputError(
            "grid.spacing", cause, f"Run on {fewer} rank{'s' * (fewer > 1)}, or use a finer grid."
        )


def _memory_of_job(communicator: Communicator) -> float:
    """Return the bytes that all ranks can use if each is to have the same amount."""
    machine = communicator.Split_type(MPI.COMM_TYPE_SHARED)
    per_rank = available_memory() / machine.size
    machine.Free()
    return float(communicator.allreduce(per_rank, op=MPI.MIN) * communicator.size)


def available_memory() -> float:
    """Return the free bytes of this machine, or less if a container or SLURM sets a limit."""
    limits = [psutil.virtual_memory().available]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if controllers in ("", "memory"):
                file = "memory.limit_in_bytes" if controllers else "memory.max"
                for group in Path(name), *Path(name).parents:
                    with suppress(OSError, ValueError):  # No limit reads "max".
                        limits.append(
                            int(Path(f"/sys/fs/cgroup/{controllers}/{group}/{file}").read_text())
                        )
    return float(min(limits))
