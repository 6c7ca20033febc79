"""From the tracer's log to the particles and trajectories that are reported."""

import numpy as np

from hpcsim.case.grid import Grid
from hpcsim.case.mirrors import mirror_symmetries
from hpcsim.parallel.startup import Communicator
from hpcsim.particles import layout


def with_mirror_images(rays: np.ndarray, grid: Grid) -> np.ndarray:
    """Return rays and their mirror images.

    Each mirror doubles the ray numbers, and the images get the odd numbers.
    """
    symmetries = mirror_symmetries(grid)
    if len(symmetries) == 1:
        return rays
    images = np.repeat(rays[None], len(symmetries), axis=0)
    for number, (image, (matrix, shift)) in enumerate(zip(images, symmetries, strict=True)):
        positions = image[:, layout.POSITION : layout.POSITION + 3]
        positions *= matrix.diagonal()
        positions += shift
        image[:, layout.VELOCITY : layout.VELOCITY + 3] *= matrix.diagonal()
        image[:, layout.NUMBER] = len(symmetries) * image[:, layout.NUMBER] + number
        image[:, layout.SHARE] /= len(symmetries)
    return images.reshape(-1, rays.shape[1])


def gather_trajectories(points: np.ndarray, communicator: Communicator) -> np.ndarray:
    """Return the points of all ranks on rank 0, sorted by beam, ray and step."""
    points = np.concatenate(communicator.gather(points) or [points[:0]])
    return points[np.lexsort(points[:, [layout.STEPS, layout.NUMBER, layout.BEAM]].T)]
