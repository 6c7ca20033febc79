"""The region that the curves of a layer enclose.

Loops that overlap or touch add up. A loop within another is a hole in it, and one within a hole is
metal again.
"""

import math
from collections.abc import Sequence

import numpy as np
import shapely
from shapely import Geometry, Polygon, STRtree

from hpcsim.formats.cad.crossing_lines import areas_of_crossing_lines, format_point
from hpcsim.formats.cad.loops import find_loops
from hpcsim.formats.errors import FormatError


def enclosed_region(curves: Sequence[np.ndarray], gap: float) -> tuple[Geometry, list[str]]:
    """Return the region, and remarks on what was left out. Ends up to `gap` apart are joined."""
    largest = max((np.abs(curve).max() for curve in curves if len(curve)), default=0.0)
    finest = max(min(1e-9 * largest, gap / 100), 1e-13 * largest)
    # A power of ten, so that round coordinates stay as they are.
    precision = 10.0 ** math.floor(math.log10(finest or 1))
    rings, rest = find_loops(curves, gap, precision)
    tiny_loops = [ring for ring in rings if ring.length <= gap]
    rings = [ring for ring in rings if ring.length > gap]
    areas, remarks = [Polygon(ring) for ring in rings], list[str]()
    if rest:
        ends = np.concatenate([curve[[0, -1]] for curve in curves if len(curve)])
        areas, remarks = areas_of_crossing_lines(rings, rest, ends, gap, precision)
    for loop in tiny_loops[:1]:
        where = format_point(loop.coords[0])
        remarks.append(f"loops shorter than the gap of {gap:.3g} are left out, as at {where}")
    region = _nest(areas, gap, precision)
    if region.is_empty:
        raise FormatError("the curves enclose no area")
    return region, remarks


def _nest(areas: list[Polygon], gap: float, precision: float) -> Geometry:
    """Return the union of the areas. An area that lies inside another is a hole in it."""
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
