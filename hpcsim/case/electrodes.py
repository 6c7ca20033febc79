"""The [[electrode]] tables."""

from typing import Annotated

import numpy as np
from pydantic import Field, field_validator

from hpcsim.case.table import Name, Number, Table
from hpcsim.case.units import LENGTH, Length, Potential


class Outline(Table):
    """A polygon of (z, r) points, revolved about z, or of (z, x) points in 2d."""

    unit: str
    points: Annotated[tuple[tuple[Number, Number], ...], Field(min_length=3)]

    @field_validator("unit")
    @classmethod
    def _is_a_length(cls, unit: str) -> str:
        LENGTH.scale(unit)
        return unit

    @field_validator("points")
    @classmethod
    def _is_simple(cls, points: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
        import shapely

        if shapely.MultiPoint(points).convex_hull.area == 0:
            raise ValueError("the points lie on one line. Give the electrode a thickness.")
        polygon = shapely.Polygon(points)
        if not polygon.is_valid:
            place = shapely.is_valid_reason(polygon).partition("[")[2].rstrip("]").split()
            raise ValueError(
                f"the outline crosses or touches itself at ({', '.join(place)}). "
                "List the points in order, once around the electrode."
            )
        return points

    def vertices(self) -> np.ndarray:
        """Return the points in metres, one per row."""
        return np.array(self.points) * LENGTH.scale(self.unit)


class Electrode(Table):
    """A conductor at a fixed potential, which absorbs the rays that hit it."""

    name: Name
    potential: Potential
    outline: Outline
    offset: tuple[Length, Length, Length] = (0.0, 0.0, 0.0)
