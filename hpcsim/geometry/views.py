"""The coordinate planes in which a device is drawn. Nothing here needs the compiled kernels."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from hpcsim.case.beams import AimedBeam
from hpcsim.case.grid import Grid, X, Y, Z
from hpcsim.case.schema import Case

#: A Shapely MultiPolygon in the two axes of a view (m). It is empty if the plane misses the solid.
Outline: TypeAlias = Any

_BAND = 0.1  # Half the width with which 1d is drawn, as a share of its length.


@dataclass(frozen=True)
class View:
    """The plane on which the coordinate `normal` has the value `position` (m)."""

    normal: int = Y
    position: float = 0.0

    @property
    def axes(self) -> tuple[int, int]:
        """The horizontal and the vertical axis."""
        return {X: (Z, Y), Y: (Z, X), Z: (X, Y)}[self.normal]

    def window(self, grid: Grid) -> np.ndarray:
        """Return the lower and the upper corner (m) of the simulated part of the plane."""
        corners = np.array([grid.lower, grid.upper])
        if grid.geometry == "1d":
            corners[:, X] = np.array([-_BAND, _BAND]) * np.ptp(corners[:, Z])
        return corners[:, self.axes]

    def mirrors(self, grid: Grid) -> dict[int, float]:
        """Return the mirrors (m) that complete the picture, by its axis, 0 or 1."""
        planes = {X: 0.0} if grid.geometry == "rz" else grid.symmetry_planes()
        return {index: planes[axis] for index, axis in enumerate(self.axes) if axis in planes}


def main_views(case: Case) -> list[View]:
    """Return the planes along the beam: one, or in 3d the two through the first source's centre."""
    grid = case.nodes
    if grid.geometry != "3d":
        return [View()]
    centres = (beam.centre for beam in case.beams if isinstance(beam, AimedBeam))
    centre = next(centres, np.zeros(3))
    for axis, mirror in grid.symmetry_planes().items():
        if not grid.lower[axis] <= centre[axis] <= grid.upper[axis]:
            centre[axis] = 2 * mirror - centre[axis]
    centre = np.clip(centre, grid.lower, grid.upper)
    return [View(normal, float(centre[normal])) for normal in (Y, X)]
