"""A magnetic field on a rectangular grid, as plain arrays."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class FieldMap:
    """B on the axis ("z"), in a half plane ("rz"), in a plane ("xy", "xz") or in space ("xyz")."""

    coordinates: str  # The names of the axes, which are also those of the components.
    axes: tuple[np.ndarray, ...]  # The node positions along each axis, ascending (m).
    values: np.ndarray  # As [index, ..., component] (T); NaN where the map does not reach.
    warnings: tuple[str, ...] = ()  # Messages for the user.
