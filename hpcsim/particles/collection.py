"""From the tracer's log to the particles and trajectories that are reported."""

import numpy as np

from hpcsim.case.grid import Grid
from hpcsim.parallel.startup import Communicator
from hpcsim.particles import layout


def with_mirror_images(rays: np.ndarray, grid: Grid) -> np.ndarray:
    """Return rays and their images. Each mirror doubles the numbers, and the images get the odd."""
    for axis, position in grid.symmetry_planes().items():
        rays = rays.copy()
        rays[:, layout.NUMBER] *= 2
        rays[:, layout.SHARE] /= 2
        images = rays.copy()
        images[:, layout.POSITION + axis] = 2 * position - rays[:, layout.POSITION + axis]
        images[:, layout.VELOCITY + axis] *= -1
        images[:, layout.NUMBER] += 1
        rays = np.concatenate([rays, images])
    return rays


def gather_trajectories(points: np.ndarray, communicator: Communicator) -> np.ndarray:
    """Return the points of all ranks on rank 0, sorted by beam, ray and step."""
    points = np.concatenate(communicator.gather(points) or [points[:0]])
    return points[np.lexsort(points[:, [layout.STEPS, layout.NUMBER, layout.BEAM]].T)]
