"""Pack the electrodes of a case into the flat arrays that kernels read.

A solid becomes a program in postfix order. A subtracted part is replaced by its complement, down
to the primitives, so that only unions and intersections remain.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from hpcsim.case.electrodes import (
    Box,
    Cone,
    Cylinder,
    Dxf,
    Electrode,
    HyperbolicPole,
    Outline,
    Primitive,
    Profile,
    Shape,
    Sphere,
    Stl,
)
from hpcsim.case.grid import Grid, X, Y, Z
from hpcsim.geometry import solids
from hpcsim.geometry.meshes import Mesh
from hpcsim.geometry.outlines import EDGE, build_edge_tree, edges_of
from hpcsim.geometry.solids import SURFACE_TOLERANCE, Solids
from hpcsim.geometry.tree import BOX_NUMBERS

# A hole is enlarged by this many tolerances. Otherwise a hole that ends flush with its plate would
# leave a skin of zero thickness across its opening.
_HOLE_MARGIN = 10
_EMPTY_QUADRIC = 0, 0, 0, 0, 0, 1, 1e9  # The quadric of a half space that no grid reaches.

_Ranges = tuple[int, int, int, int]  # Start and stop of the edges or triangles, and of the boxes.


def pack_solids(
    electrodes: Sequence[Electrode], grid: Grid, files: Mapping[Dxf | Stl, Any] | None = None
) -> Solids:
    """Return the electrodes as plain arrays. For `files`, see Geometry."""
    tolerance = SURFACE_TOLERANCE * grid.cell_size
    packer = _Packer(grid, _HOLE_MARGIN * tolerance, files or {})
    starts = [0]
    for electrode in electrodes:
        packer.add_shape(electrode, np.eye(4), depth=0)
        starts.append(len(packer.program))
    is_radial = grid.geometry == "rz"
    return Solids(
        starts=np.array(starts),
        program=np.array(packer.program, dtype=solids.INSTRUCTION),
        numbers=np.array(packer.numbers).reshape(-1, solids.NUMBERS),
        edges=np.concatenate(packer.edges),
        triangles=np.concatenate(packer.triangles),
        boxes=np.concatenate(packer.boxes),
        stack=np.empty(len(packer.program)),
        section=(float(X in grid.axes), float(Y in grid.axes or is_radial)),
        tolerance=tolerance,
    )


class _Packer:
    def __init__(self, grid: Grid, margin: float, files: Mapping[Dxf | Stl, Any]) -> None:
        self._grid, self._margin, self._files = grid, margin, files
        self.program: list[tuple[int, int, int, int, int, float]] = []
        self.numbers: list[np.ndarray] = []
        self.edges, self.triangles = [np.empty(0, dtype=EDGE)], [np.empty((0, 3, 3))]
        self.boxes = [np.empty((0, BOX_NUMBERS))]
        self._stored: dict[Hashable, _Ranges] = {}  # Copies share their edges and triangles.

    def add_shape(self, shape: Shape, outer: np.ndarray, depth: int) -> None:
        """Append the program of a shape that lies inside `depth` nested subtractions."""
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
        if isinstance(primitive, Stl):
            self._add_mesh(self._files[primitive], placement, depth)
        elif isinstance(primitive, Box | Sphere | HyperbolicPole):
            for index, quadric in enumerate(_quadrics(primitive, self._margin * depth)):
                self._append(solids.QUADRIC, placement, (-1.0) ** depth * np.array(quadric))
                if index > 0:
                    self._combine(is_union=depth % 2 == 1)
        else:
            region = (
                self._files[primitive] if isinstance(primitive, Dxf) else vertices_of(primitive)
            )
            extrusion = primitive.extrude if isinstance(primitive, Profile) else None
            is_flat = isinstance(primitive, Profile) and self._grid.geometry in ("1d", "2d")
            kind = solids.EXTRUDED if extrusion or is_flat else solids.REVOLVED
            frame = placement @ extrusion.frame() if extrusion else placement
            self._add_region(region, id(primitive), kind, frame, depth)
            if extrusion:
                self._add_primitive(Box.model_construct(y=extrusion.extent), frame, depth)
                self._combine(is_union=depth % 2 == 1)

    def _add_mesh(self, mesh: Mesh, placement: np.ndarray, depth: int) -> None:
        if self._grid.geometry != "3d":
            region = mesh.section(placement, self._grid)
            kind = solids.REVOLVED if self._grid.geometry == "rz" else solids.EXTRUDED
            self._add_region(region, id(region), kind, np.eye(4), depth)
            return
        if id(mesh) not in self._stored:
            self._stored[id(mesh)] = self._store(self.triangles, mesh.triangles, mesh.boxes)
        growth, ranges = self._margin * depth, self._stored[id(mesh)]
        self._append(solids.MESH, placement, [growth], ranges, (-1.0) ** depth)

    def _add_region(
        self, region: Any, name: int, kind: int, placement: np.ndarray, depth: int
    ) -> None:
        """Append a polygon's vertices, or a Shapely region. Copies have the same `name`."""
        key, is_revolved = (name, depth), kind == solids.REVOLVED
        if key not in self._stored:
            rings = _rings(region, self._margin * depth, self._margin, is_revolved)
            sides = [edges_of(ring, anticlockwise=cavity == depth % 2) for ring, cavity in rings]
            edges, boxes = build_edge_tree(np.concatenate([np.empty(0, dtype=EDGE), *sides]))
            self._stored[key] = self._store(self.edges, edges, boxes)
        ranges = self._stored[key]
        if ranges[0] == ranges[1]:  # Such as a part that the plane y = 0 misses.
            self._append(solids.QUADRIC, placement, (-1.0) ** depth * np.array(_EMPTY_QUADRIC))
            return
        points = region if isinstance(region, np.ndarray) else np.reshape(region.bounds, (2, 2))
        z, r = points.T
        radius = np.hypot(np.ptp(z) / 2, np.abs(r).max()) if is_revolved else np.inf
        bounds = [(z.min() + z.max()) / 2, radius + 2 * depth * self._margin]
        self._append(kind, placement, bounds, ranges, (-1.0) ** depth)

    def _store(self, arrays: list[np.ndarray], items: np.ndarray, boxes: np.ndarray) -> _Ranges:
        first, first_box = sum(map(len, arrays)), sum(map(len, self.boxes))
        arrays.append(items)
        self.boxes.append(boxes)
        return first, first + len(items), first_box, first_box + len(boxes)

    def _append(
        self,
        kind: int,
        placement: np.ndarray,
        values: Sequence[float] | np.ndarray,
        ranges: _Ranges = (0, 0, 0, 0),
        sign: float = 1.0,
    ) -> None:
        self.program.append((kind, *ranges, sign))
        numbers = np.concatenate([placement[:3].T.ravel(), values])
        self.numbers.append(np.pad(numbers, (0, solids.NUMBERS - len(numbers))))


def vertices_of(primitive: Outline | Cylinder | Cone) -> np.ndarray:
    """Return the corners of a primitive's profile (m)."""
    if isinstance(primitive, Outline):
        return primitive.vertices()
    start, end = primitive.z
    first, last = primitive.radii if isinstance(primitive, Cone) else [primitive.radius] * 2
    return np.array([[start, 0], [end, 0], [end, last], [start, first]])


def _rings(
    region: Any, growth: float, margin: float, is_revolved: bool
) -> list[tuple[np.ndarray, bool]]:
    """Return the boundaries of a region, and for each whether it surrounds a cavity."""
    is_polygon = isinstance(region, np.ndarray)
    meets_axis = is_revolved and (region[:, 1].min() if is_polygon else region.bounds[1]) <= margin
    if is_polygon and not (growth or meets_axis):
        return [(region, False)]
    import shapely

    region = shapely.Polygon(region) if is_polygon else region
    if meets_axis:  # A side on the axis is not a surface, so join the region to its mirror image.
        region = shapely.transform(
            region, lambda points: np.where(np.abs(points) > [-1, margin], points, 0)
        )
        region = shapely.make_valid(region)
        half = region.intersection(shapely.box(region.bounds[0], 0, *region.bounds[2:]))
        region = half.union(shapely.transform(half, lambda points: points * [1, -1]))
    return [
        (np.array(ring.coords), index > 0)
        for part in shapely.get_parts(region.buffer(growth, join_style="mitre"))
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
