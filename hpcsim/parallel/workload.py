"""From the work seen on one grid to the work expected on a finer one."""

import math

import numpy as np

from hpcsim.case.grid import Grid, Z
from hpcsim.parallel.decomposition import Decomposition
from hpcsim.parallel.partition import work_bins
from hpcsim.parallel.reductions import total

_STEP_COST = 0.4  # The time of a ray's step, against that of an unknown in one round.


def predict_work(
    decomposition: Decomposition, free: np.ndarray, steps: np.ndarray, finer: Grid
) -> tuple[np.ndarray, np.ndarray]:
    """Return the histograms for choose_cuts, from this rank's unknowns and histogram of steps."""
    grid, communicator = decomposition.grid, decomposition.communicator
    unknowns = free.astype(float)
    for axis, bins in enumerate(work_bins(grid)):
        nodes = np.linspace(0, 1, bins + 1)[:, None] * max(grid.shape[axis] - 1, 1) + 0.5
        below = np.clip(nodes - np.arange(grid.shape[axis]), 0, 1)
        shares = np.diff(below, axis=0)[:, decomposition.owned[axis]]
        unknowns = np.tensordot(unknowns, shares, axes=(0, 1))
    return (
        total(communicator, unknowns) * math.prod(finer.shape) / math.prod(grid.shape),
        total(communicator, steps) * finer.shape[Z] / grid.shape[Z] * _STEP_COST,
    )
