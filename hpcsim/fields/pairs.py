"""Fields as the tracer reads them: each value beside its neighbour in x, in single precision.

One load then reads four corners of a cell.
"""

import numpy as np

from hpcsim.compiled.jit import kernel


def new_pairs(shape: tuple[int, ...]) -> np.ndarray:
    """Return zeros, with one more axis. The values go into [..., 0]; then call `pair_up`."""
    return np.zeros((*shape, 2), dtype=np.float32)


def pair_up(pairs: np.ndarray) -> None:
    """Copy the neighbours' values. The last axes are x, y, z and the pair."""
    *_, size_x, size_y, size_z, _ = pairs.shape
    _copy_neighbours(pairs.reshape(-1), 2 * size_y * size_z * (size_x > 1))


@kernel
def _copy_neighbours(flat: np.ndarray, stride: int) -> None:
    for index in range(0, len(flat) - stride, 2):
        flat[index + 1] = flat[index + stride]
