"""The [grid] and [boundary] tables, and the regular grid of nodes that they describe."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
from pydantic import model_serializer, model_validator

from hpcsim.case.table import Extent, PositiveLength, Table
from hpcsim.case.units import Gradient, Potential

Geometry = Literal["1d", "2d", "rz", "3d"]

# Every grid has three axes, so that one code serves all geometries. The radius takes the place
# of x, and an axis that the geometry lacks (None) has a single node.
AXIS_NAMES: dict[str, tuple[str | None, ...]] = {
    "1d": (None, None, "z"),
    "2d": ("x", None, "z"),
    "rz": ("r", None, "z"),
    "3d": ("x", "y", "z"),
}
X, Y, Z = 0, 1, 2


class GridTable(Table):
    """[grid]: the region that is simulated, and the largest distance between nodes."""

    geometry: Geometry
    spacing: PositiveLength
    x: Extent | None = None
    y: Extent | None = None
    r: Extent | None = None
    z: Extent | None = None


class Face(Table):
    """The condition on one face: a potential, an outward derivative, or the word "mirror"."""

    potential: Potential | None = None
    gradient: Gradient | None = None

    @property
    def is_mirror(self) -> bool:
        """Whether the face is a plane of symmetry, which reflects rays."""
        return self.potential is None and self.gradient is None

    @model_validator(mode="before")
    @classmethod
    def _read_mirror(cls, value: Any) -> Any:
        if value == "mirror":
            return {}
        if not isinstance(value, dict) or not value or {"potential", "gradient"} <= set(value):
            raise ValueError(
                "a face takes exactly one condition. "
                'Write "mirror", { potential = "0 V" } or { gradient = "0 V/m" }.'
            )
        return value

    @model_serializer(mode="wrap")
    def _write_mirror(self, write: Any) -> Any:
        return "mirror" if self.is_mirror else write(self)


OPEN_FACE = Face.model_construct(gradient=0.0)


class BoundaryTable(Table):
    """[boundary]: a face that is not named has zero normal field and lets rays out."""

    x_min: Face | None = None
    x_max: Face | None = None
    y_min: Face | None = None
    y_max: Face | None = None
    r_min: Face | None = None
    r_max: Face | None = None
    z_min: Face | None = None
    z_max: Face | None = None


@dataclass(frozen=True)
class Grid:
    """Regular nodes from `lower` to `upper` (m), faces included.

    Arrays on the grid are indexed [x, y, z]. Face number 2 * axis is the lower face of an axis,
    and the next number the upper one.
    """

    geometry: Geometry
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    shape: tuple[int, ...]
    faces: tuple[Face, ...]

    @classmethod
    def from_tables(cls, table: GridTable, boundary: BoundaryTable) -> Self:
        """Fit whole cells between the faces, shrinking the spacing of an axis if need be."""
        names = AXIS_NAMES[table.geometry]
        extents = (getattr(table, name) if name else (0.0, 0.0) for name in names)
        lower, upper = zip(*extents, strict=True)
        cells = [(high - low) / table.spacing for low, high in zip(lower, upper, strict=True)]
        shape = tuple(math.ceil(min(count, 1e15) - 1e-6) + 1 for count in cells)
        faces = tuple(
            getattr(boundary, f"{name}_{side}", None) or OPEN_FACE
            for name in names
            for side in ("min", "max")
        )
        return cls(table.geometry, lower, upper, shape, faces)

    @property
    def axes(self) -> list[int]:
        """The axes that the geometry has."""
        return [axis for axis, name in enumerate(AXIS_NAMES[self.geometry]) if name]

    @property
    def face_names(self) -> dict[int, str]:
        """The names of the faces that the geometry has, by face number."""
        return {
            2 * axis + side: f"{AXIS_NAMES[self.geometry][axis]}_{word}"
            for axis in self.axes
            for side, word in enumerate(("min", "max"))
        }

    @property
    def spacing(self) -> np.ndarray:
        """The distance between nodes along each axis (m); a missing axis counts as 1 m deep."""
        spacing = np.ones(3)
        for axis in self.axes:
            spacing[axis] = (self.upper[axis] - self.lower[axis]) / (self.shape[axis] - 1)
        return spacing

    @property
    def cell_size(self) -> float:
        """The shortest side of a cell (m)."""
        return float(self.spacing[self.axes].min())

    def face_position(self, face: int) -> float:
        """Return where a face lies along its axis (m)."""
        return (self.upper if face % 2 else self.lower)[face // 2]

    def coordinates(self, axis: int) -> np.ndarray:
        """Return the positions of the nodes along an axis (m)."""
        return np.linspace(self.lower[axis], self.upper[axis], self.shape[axis])

    def coarsened(self) -> Self:
        """Return the same region with half as many cells along each axis, rounded up."""
        return replace(self, shape=tuple(nodes // 2 + 1 for nodes in self.shape))

    def widths(self, axis: int, *, linear_weights: bool = False) -> np.ndarray:
        """Return each node's width along an axis. The three widths multiply to its volume (m³).

        A node's volume is the space nearest to it. With `linear_weights`, it is the integral of
        the node's linear weight. The two differ only at the ends of the radial axis. The radial
        width includes the factor 2πr.
        """
        step = self.spacing[axis]
        widths = np.full(self.shape[axis], step)
        if axis in self.axes:
            widths[[0, -1]] /= 2
        if self.geometry == "rz" and axis == X:
            centroids = self.coordinates(axis)
            centroids[[0, -1]] += np.array([1, -1]) * step / (3 if linear_weights else 4)
            widths *= 2 * np.pi * centroids
        return widths

    def girth(self, axis: int, position: np.ndarray) -> np.ndarray:
        """Return the area factor of a surface normal to `axis`: 2πr if radial, otherwise 1.

        The area at `position` is this factor times the `widths` of the other two axes.
        """
        if self.geometry == "rz" and axis == X:
            return 2 * np.pi * position
        return np.ones_like(position)

    def mirrors(self) -> list[tuple[int, float]]:
        """Return the axis and the position (m) of each mirror in x or y."""
        return [
            (face // 2, self.face_position(face))
            for face, name in self.face_names.items()
            if name[0] in "xy" and self.faces[face].is_mirror
        ]

    @property
    def copies(self) -> int:
        """The number of copies of the grid in the whole device: itself and its mirror images."""
        return 2 ** len(self.symmetry_planes())

    def symmetry_planes(self) -> dict[int, float]:
        """Return the position (m), by axis, of the mirror that halves the device.

        With two mirrors on one axis the device is periodic. The mirror nearer the z axis is used.
        """
        nearest_last = sorted(self.mirrors(), key=lambda mirror: (-abs(mirror[1]), -mirror[1]))
        return dict(sorted(dict(nearest_last).items()))
