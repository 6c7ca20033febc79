"""Test many points or straight paths against the electrodes at once."""

import numpy as np

from hpcsim.compiled.jit import kernel
from hpcsim.geometry.solids import Solids, electrode_count, first_hit, signed_distance


def electrodes_at(solids: Solids, points: np.ndarray) -> np.ndarray:
    """Return the electrode that contains each point (m), or -1. A surface counts as outside."""
    electrodes = np.full(len(points), -1)
    _fill_electrodes(solids, np.ascontiguousarray(points, dtype=float), electrodes)
    return electrodes


def first_hits(
    solids: Solids, starts: np.ndarray, ends: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return how far (m) each straight path gets, and the electrode that stops it, or -1."""
    hits = np.empty((len(starts), 2))
    _fill_hits(solids, np.ascontiguousarray(np.hstack([starts, ends]), dtype=float), hits)
    distances = np.minimum(hits[:, 0], 1) * np.linalg.norm(ends - starts, axis=1)
    return distances, hits[:, 1].astype(int)


@kernel
def _fill_electrodes(solids: Solids, points: np.ndarray, electrodes: np.ndarray) -> None:
    for row in range(len(points)):
        point = points[row, 0], points[row, 1], points[row, 2]
        for electrode in range(electrode_count(solids)):
            if signed_distance(solids, electrode, point) < -solids.tolerance / 10:
                electrodes[row] = electrode


@kernel
def _fill_hits(solids: Solids, paths: np.ndarray, hits: np.ndarray) -> None:
    for row in range(len(paths)):
        path = paths[row]
        hit = first_hit(solids, (path[0], path[1], path[2]), (path[3], path[4], path[5]))
        hits[row, 0], hits[row, 1] = hit
