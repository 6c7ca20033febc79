"""From the electrodes of a case to the flat arrays that kernels read.

A solid becomes a program in postfix order. Subtraction is pushed down to the leaves, which are
turned inside out, so that only unions and intersections are left.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from hpcsim.case.electrodes import (
    Box,
    Cone,
    Cylinder,
    Electrode,
    HyperbolicPole,
    Outline,
    Primitive,
    Shape,
    Sphere,
)
from hpcsim.case.grid import Grid, X, Y, Z
from hpcsim.geometry import solids
from hpcsim.geometry.outlines import EDGE, edges_of
from hpcsim.geometry.solids import SURFACE_TOLERANCE, Solids

# A hole is made this many tolerances larger. Drawn flush with its plate, it would otherwise leave
# a skin of no thickness across its mouth.
_HOLE_MARGIN = 10


def pack_solids(electrodes: Sequence[Electrode], grid: Grid) -> Solids:
    """Return the electrodes as plain arrays."""
    tolerance = SURFACE_TOLERANCE * grid.cell_size
    packer = _Packer(_HOLE_MARGIN * tolerance, is_extruded=grid.geometry in ("1d", "2d"))
    starts = [0]
    for electrode in electrodes:
        packer.add_shape(electrode, np.eye(4), depth=0)
        starts.append(len(packer.program))
    is_radial = grid.geometry == "rz"
    return Solids(
        starts=np.array(starts),
        program=np.array(packer.program, dtype=solids.INSTRUCTION),
        numbers=np.array(packer.numbers).reshape(-1, solids.NUMBERS),
        edges=np.concatenate([np.empty(0, dtype=EDGE), *packer.edges]),
        stack=np.empty(len(packer.program)),
        section=(float(X in grid.axes), float(Y in grid.axes or is_radial)),
        tolerance=tolerance,
    )


@dataclass
class _Packer:
    margin: float  # m
    is_extruded: bool
    program: list[tuple[int, int, int, float]] = field(default_factory=list)
    numbers: list[np.ndarray] = field(default_factory=list)
    edges: list[np.ndarray] = field(default_factory=list)
    _polygons: dict[tuple[int, int], tuple[int, int]] = field(default_factory=dict)

    def add_shape(self, shape: Shape, outer: np.ndarray, depth: int) -> None:
        """Append the program of a shape that is subtracted `depth` times over."""
        is_hole = depth % 2 == 1
        for copy, placement in enumerate(shape.placements()):
            if not shape.parts:
                self._add_primitive(getattr(shape, shape.kind), outer @ placement, depth)
            for index, part in enumerate(shape.parts):
                is_subtracted = shape.kind == "difference" and index > 0
                self.add_shape(part, outer @ placement, depth + is_subtracted)
                if index > 0:
                    self._combine(is_union=(shape.kind == "union") != is_hole)
            if copy > 0:
                self._combine(is_union=not is_hole)

    def _combine(self, *, is_union: bool) -> None:
        self._append(solids.UNION if is_union else solids.INTERSECTION, np.eye(4), [])

    def _add_primitive(self, primitive: Primitive, placement: np.ndarray, depth: int) -> None:
        is_hole, sign = depth % 2 == 1, (-1.0) ** depth
        if isinstance(primitive, Outline | Cylinder | Cone):
            is_extruded = self.is_extruded and isinstance(primitive, Outline)
            vertices = _vertices(primitive)
            z, r = vertices.T
            radius = np.inf if is_extruded else np.hypot(np.ptp(z) / 2, np.abs(r).max())
            bounds = [(z.min() + z.max()) / 2, radius + 2 * depth * self.margin]
            edges = self._edges(primitive, vertices, is_extruded, depth)
            kind = solids.EXTRUDED if is_extruded else solids.REVOLVED
            self._append(kind, placement, bounds, edges, sign)
            return
        for index, quadric in enumerate(_quadrics(primitive, self.margin * depth)):
            self._append(solids.QUADRIC, placement, sign * np.array(quadric))
            if index > 0:
                self._combine(is_union=is_hole)

    def _edges(
        self, primitive: Primitive, vertices: np.ndarray, is_extruded: bool, depth: int
    ) -> tuple[int, int]:
        """Return the range of a polygon's edges. Copies of it share them."""
        key = id(primitive), depth
        if key not in self._polygons:
            first = sum(map(len, self.edges))
            meets_axis = not is_extruded and vertices[:, 1].min() <= self.margin
            for ring, is_cavity in _rings(vertices, self.margin * depth, meets_axis):
                self.edges.append(edges_of(ring, anticlockwise=is_cavity == depth % 2))
            self._polygons[key] = first, sum(map(len, self.edges))
        return self._polygons[key]

    def _append(
        self,
        kind: int,
        placement: np.ndarray,
        values: Sequence[float] | np.ndarray,
        edges: tuple[int, int] = (0, 0),
        sign: float = 1.0,
    ) -> None:
        self.program.append((kind, *edges, sign))
        numbers = np.concatenate([placement[:3].T.ravel(), values])
        self.numbers.append(np.pad(numbers, (0, solids.NUMBERS - len(numbers))))


def _vertices(primitive: Outline | Cylinder | Cone) -> np.ndarray:
    if isinstance(primitive, Outline):
        return primitive.vertices()
    (start, end) = primitive.z
    first, last = primitive.radii if isinstance(primitive, Cone) else [primitive.radius] * 2
    return np.array([[start, 0], [end, 0], [end, last], [start, first]])


def _rings(vertices: np.ndarray, growth: float, meets_axis: bool) -> list[tuple[np.ndarray, bool]]:
    """Return the boundaries of a polygon, and for each whether it surrounds a cavity."""
    if not (growth or meets_axis):
        return [(vertices, False)]
    import shapely

    polygon = shapely.Polygon(vertices)
    if meets_axis:  # A side on the axis is no surface, so the polygon is joined to its image.
        half = polygon.intersection(shapely.box(polygon.bounds[0], 0, *polygon.bounds[2:]))
        polygon = half.union(shapely.transform(half, lambda points: points * [1, -1]))
    polygon = polygon.buffer(growth, join_style="mitre")
    return [
        (np.array(ring.coords), index > 0)
        for part in shapely.get_parts(polygon)
        for index, ring in enumerate(shapely.get_rings(part))
    ]


def _quadrics(primitive: Box | Sphere | HyperbolicPole, growth: float) -> Iterator[list[float]]:
    """Yield the quadrics whose intersection is the primitive."""
    extents: dict[int, tuple[float, float] | None] = {}
    if isinstance(primitive, Sphere):
        yield [1, 1, 1, 0, 0, 0, -((primitive.radius + growth) ** 2)]
    elif isinstance(primitive, HyperbolicPole):
        yield [-1, 1, 0, 0, 0, 0, (primitive.tip - growth) ** 2]
        extents = {X: (primitive.tip / 2, primitive.back), Z: primitive.z}
    else:
        extents = {X: primitive.x, Y: primitive.y, Z: primitive.z}
    for axis, extent in extents.items():
        for sense, end in zip((-1, 1), extent or (), strict=False):
            yield [0, 0, 0, *(sense * np.eye(3)[axis]), -sense * end - growth]
