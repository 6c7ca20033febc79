"""The placement of a solid or a magnet: a rotation about the origin, then a translation."""

import numpy as np

from hpcsim.case.table import Angles, Point, Table


class Placed(Table):
    """An object with its own frame. `rotation` rotates it about x, then y, then z."""

    rotation: Angles = (0.0, 0.0, 0.0)
    offset: Point = (0.0, 0.0, 0.0)

    def placement(self) -> np.ndarray:
        """Return the 4 × 4 matrix from its own coordinates to those of its parent (m)."""
        matrix = np.eye(4)  # SciPy's Rotation would slow the start of every rank.
        for axis, angle in enumerate(self.rotation):
            rotation, plane = np.eye(4), [(axis + 1) % 3, (axis + 2) % 3]
            # Rounding lets a 90° rotation keep a face exactly on a plane of nodes.
            cosine, sine = np.round([np.cos(angle), np.sin(angle)], 15)
            rotation[np.ix_(plane, plane)] = [[cosine, -sine], [sine, cosine]]
            matrix = rotation @ matrix
        matrix[:3, 3] = self.offset
        return matrix


def preserves_z_axis(placement: np.ndarray) -> bool:
    """Return whether a placement maps the z axis onto itself, in either direction."""
    return bool(np.abs(placement[:2, 2:]).max() < 1e-12)
