"""The region that the curves of a layer enclose.

Loops that overlap or touch add up. A loop within another is a hole in it, and one within a hole is
metal again.
"""

import math
from collections.abc import Sequence

import numpy as np
import shapely
from scipy.spatial import KDTree
from shapely import Geometry, LineString, Point, Polygon, STRtree

from hpcsim.formats.cad.loops import find_loops, loose_ends
from hpcsim.formats.columns import FormatError

_LONGEST_STUB = 0.05  # Of its loop's perimeter. A longer loose end may be part of an outline.


def enclosed_region(curves: Sequence[np.ndarray], gap: float) -> tuple[Geometry, list[str]]:
    """Return the region, and remarks on what was left out. Ends up to `gap` apart are joined."""
    largest = max((np.abs(curve).max() for curve in curves if len(curve)), default=0.0)
    # A power of ten, so that round coordinates stay as they are.
    precision = 10.0 ** math.floor(
        math.log10(max(min(1e-9 * largest, gap / 100), 1e-13 * largest) or 1)
    )
    rings, rest = find_loops(curves, gap, precision)
    areas, remarks = [Polygon(ring) for ring in rings], list[str]()
    if rest:
        areas, remarks = _untangle(rings, rest, gap, precision)
    region = _nest(areas, gap, precision)
    if region.is_empty:
        raise FormatError("the curves enclose no area")
    return region, remarks


def _place(point: Sequence[float]) -> str:
    return f"({point[0]:.7g}, {point[1]:.7g})"


def _untangle(
    rings: list[LineString], rest: list[LineString], gap: float, precision: float
) -> tuple[list[Polygon], list[str]]:
    """Find the areas of lines that overrun, cross, branch, or end on the side of another."""
    ring_tree = STRtree(rings)
    rest = [line for line in rest if not _lies_on(line, ring_tree, gap)]
    loose = [Point(end) for end in sorted(loose_ends(rest))]
    touched = set(ring_tree.query(np.array(loose, dtype=object), "dwithin", gap)[1].tolist())
    lines = rest + [rings[index] for index in sorted(touched)]
    noded = shapely.union_all(lines + _connectors(loose, lines, gap), grid_size=precision)
    pieces = shapely.get_parts(noded)
    areas = _fill(shapely.get_parts(shapely.polygonize(pieces)), lines, gap)

    borders = STRtree(shapely.boundary(shapely.get_parts(shapely.polygonize(pieces))))
    strays = [piece for piece in pieces if not _lies_on(piece, borders, gap)]
    remarks = []
    for stray in shapely.get_parts(shapely.line_merge(shapely.MultiLineString(strays))):
        holders = borders.geometries[borders.query(stray, "dwithin", precision)]
        ends = " to ".join(_place(stray.coords[end]) for end in (0, -1))
        if stray.length > _LONGEST_STUB * max(shapely.length(holders), default=0):
            raise FormatError(
                _explain_gap(stray, loose) or f"the line from {ends} encloses nothing"
            )
        remarks.append(f"the loose end from {ends} is left out")
    return areas + [
        Polygon(ring) for index, ring in enumerate(rings) if index not in touched
    ], remarks


def _lies_on(line: LineString, others: STRtree, gap: float) -> bool:
    near = others.geometries[others.query(line, "dwithin", gap)]
    if np.any(shapely.covers(near, line)):
        return True
    return bool(shapely.union_all(shapely.buffer(near, gap)).covers(line))


def _connectors(loose: list[Point], lines: list[LineString], gap: float) -> list[LineString]:
    """Return a line from each loose end to whatever passes within `gap` of it."""
    corners = [shapely.get_coordinates(line) for line in lines]
    sides = [np.stack([each[:-1], each[1:]], axis=1) for each in corners]
    tree = STRtree(shapely.linestrings(np.concatenate([np.empty((0, 2, 2)), *sides])))
    ends, near = tree.query(np.array(loose, dtype=object), "dwithin", gap)
    connectors = shapely.shortest_line(np.array(loose, dtype=object)[ends], tree.geometries[near])
    return [connector for connector in connectors if connector.length > 0]


def _explain_gap(stray: LineString, loose: list[Point]) -> str | None:
    """Name a loose end of a line, and the one that it most likely fails to meet."""
    ends = shapely.get_coordinates(loose)
    if len(ends) < 2:
        return None
    tree, own = KDTree(ends), shapely.get_coordinates(stray)[[0, -1]]
    distances, nearest = tree.query(own, k=2)
    is_loose = distances[:, 0] <= 1e-6 * stray.length
    end = np.argmin(np.where(is_loose, distances[:, 1], np.inf))
    if not is_loose[end] or distances[end, 1] >= (1 - 1e-6) * stray.length:
        return None
    first, second = map(_place, sorted(ends[nearest[end]].tolist()))
    return f"the outline has a gap of {distances[end, 1]:.3g} between {first} and {second}"


def _fill(faces: np.ndarray, lines: list[LineString], gap: float) -> list[Polygon]:
    """Return an area for each patch of faces.

    A line has metal on at least one side, so a face on the rim of its patch is metal. One further
    in is metal if two loops cross into it. Otherwise it may as well be the opening of a frame.
    """
    # What lies in a face without touching it is a patch of its own.
    filled = shapely.polygons(shapely.get_exterior_ring(faces))
    is_island = np.zeros(len(faces), dtype=bool)
    is_island[STRtree(filled).query(filled, "contains_properly")[1]] = True
    patches = list(shapely.get_parts(shapely.union_all(filled[~is_island])))
    rims = STRtree(shapely.boundary(patches))
    corners = KDTree(shapely.get_coordinates(lines).reshape(-1, 2))
    for face in filled[~is_island]:
        on_rim = shapely.intersection(rims.geometries[rims.query(face)], face.exterior)
        is_crossed = corners.query(shapely.get_coordinates(face))[0].max() > gap
        if not (shapely.length(on_rim).sum() > 0 or is_crossed or face.buffer(-gap).is_empty):
            raise FormatError(
                f"the lines do not tell whether {_place(face.point_on_surface().coords[0])} is "
                "metal or an opening; remove inner lines, or draw each part as a closed polyline"
            )
    return patches + (_fill(faces[is_island], lines, gap) if is_island.any() else [])


def _nest(areas: list[Polygon], gap: float, precision: float) -> Geometry:
    """Join areas, taking out of each those that lie within it."""
    areas = sorted(
        (area for area in areas if area.area > precision * area.length), key=lambda area: -area.area
    )
    grown = shapely.buffer(np.array(areas, dtype=object), gap, join_style="mitre")
    parents: list[list[int]] = [[] for _ in areas]
    for outer, inner in STRtree(areas).query(grown, "covers").T:
        if outer < inner:
            parents[inner].append(outer)
    depths, holes = dict[int, int](), [list[int]() for _ in areas]
    for inner, outers in enumerate(parents):
        if any(grown[inner].covers(areas[outer]) for outer in outers):
            continue  # The same loop, drawn twice.
        depths[inner] = 1 + max((depths.get(outer, -1) for outer in outers), default=-1)
        for outer in outers:
            if depths.get(outer) == depths[inner] - 1:
                holes[outer].append(inner)
    for index in reversed(depths):
        if holes[index]:
            cavities = shapely.union_all(
                [areas[hole] for hole in holes[index]], grid_size=precision
            )
            areas[index] = polygons_in(areas[index].difference(cavities, grid_size=precision))
    outermost = [areas[index] for index, depth in depths.items() if depth == 0]
    return polygons_in(shapely.union_all(outermost, grid_size=precision))


def polygons_in(geometry: Geometry) -> Geometry:
    """Drop the lines and points that are left where two areas only touch."""
    parts = shapely.get_parts(shapely.get_parts(geometry))
    return shapely.MultiPolygon([part for part in parts if part.area > 0])
