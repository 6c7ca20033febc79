"""Where a solid or a magnet stands: turned about the origin, and then moved."""

import numpy as np

from hpcsim.case.table import Angles, Point, Table


class Placed(Table):
    """A thing with a frame of its own. `rotation` turns it about x, then y, then z."""

    rotation: Angles = (0.0, 0.0, 0.0)
    offset: Point = (0.0, 0.0, 0.0)

    def placement(self) -> np.ndarray:
        """Return the 4 × 4 matrix from its own coordinates to those around it (m)."""
        matrix = np.eye(4)  # SciPy's Rotation would slow the start of every rank.
        for axis, angle in enumerate(self.rotation):
            turn, plane = np.eye(4), [(axis + 1) % 3, (axis + 2) % 3]
            # Rounding lets a quarter turn keep a face exactly on a plane of nodes.
            cosine, sine = np.round([np.cos(angle), np.sin(angle)], 15)
            turn[np.ix_(plane, plane)] = [[cosine, -sine], [sine, cosine]]
            matrix = turn @ matrix
        matrix[:3, 3] = self.offset
        return matrix


def keeps_the_axis(placement: np.ndarray) -> bool:
    """Return whether a placement leaves the z axis where it is, whichever way it points."""
    return bool(np.abs(placement[:2, 2:]).max() < 1e-12)
