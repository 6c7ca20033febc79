"""Find the areas enclosed by lines that overshoot, cross, branch or form T-junctions."""

from collections.abc import Sequence

import numpy as np
import shapely
from scipy.spatial import KDTree
from shapely import LineString, Polygon, STRtree

from hpcsim.formats.cad.loops import loose_ends
from hpcsim.formats.errors import FormatError

_LONGEST_STUB = 0.05  # Of the loop's perimeter. A longer loose end may be part of an outline.
_MAX_REMARKS = 5
_REDRAW = "remove inner lines, or draw each part as a closed polyline"


class _Segments:
    """A spatial index of the segments of lines, so that a search need not scan whole lines."""

    def __init__(self, lines: Sequence[LineString] | np.ndarray) -> None:
        points, owners = shapely.get_coordinates(lines, return_index=True)
        is_segment = owners[1:] == owners[:-1]
        self.owners = owners[1:][is_segment]
        self.corners = np.stack([points[:-1], points[1:]], axis=1)[is_segment]
        self.tree = STRtree(shapely.linestrings(self.corners))

    def cover(self, line: LineString, gap: float) -> bool:
        """Return whether the whole line lies within `gap` of these segments."""
        corners = shapely.points(shapely.get_coordinates(line))
        if len(np.unique(self.tree.query(corners, "dwithin", gap)[0])) < len(corners):
            return False
        near = shapely.multilinestrings(self.tree.geometries[self.tree.query(line, "dwithin", gap)])
        return bool(shapely.line_merge(near).buffer(gap).covers(line))


def format_point(point: Sequence[float]) -> str:
    """Format a point of the drawing for a message."""
    return f"({point[0]:.7g}, {point[1]:.7g})"


def areas_of_crossing_lines(
    rings: list[LineString], rest: list[LineString], ends: np.ndarray, gap: float, precision: float
) -> tuple[list[Polygon], list[str]]:
    """Return the enclosed areas, and remarks. `ends` holds the ends of all curves as drawn."""
    ring_segments = _Segments(rings)
    rest = [line for line in rest if not (rings and ring_segments.cover(line, gap))]
    loose = loose_ends(rest)
    points = shapely.points(loose)
    near_segments = ring_segments.tree.query(points, "dwithin", gap)[1]
    touched = set(ring_segments.owners[near_segments].tolist())
    lines = rest + [rings[index] for index in sorted(touched)]
    noded = shapely.union_all(lines + _connectors(points, lines, gap), grid_size=precision)
    faces, *others = map(shapely.get_parts, shapely.polygonize_full(shapely.get_parts(noded)))
    areas, ambiguities = _fill(faces, KDTree(shapely.get_coordinates(lines)), KDTree(ends), gap)
    stubs = _drop_stubs(np.concatenate(others), faces, KDTree(loose), gap, precision)
    areas += [Polygon(ring) for index, ring in enumerate(rings) if index not in touched]
    return areas, ambiguities[:_MAX_REMARKS] + stubs


def _connectors(loose: np.ndarray, lines: list[LineString], gap: float) -> list[LineString]:
    """Return a line from each loose end to whatever passes within `gap` of it."""
    tree = _Segments(lines).tree
    ends, near = tree.query(loose, "dwithin", gap)
    connectors = shapely.shortest_line(loose[ends], tree.geometries[near])
    return list(connectors[shapely.length(connectors) > 0])


def _drop_stubs(
    pieces: np.ndarray, faces: np.ndarray, loose: KDTree, gap: float, precision: float
) -> list[str]:
    """Return remarks on the pieces that border no face, or raise FormatError if one is long."""
    rims, holders = shapely.get_rings(faces, return_index=True)
    borders, perimeters, remarks = _Segments(rims), shapely.length(faces)[holders], []
    strays = [piece for piece in pieces if not borders.cover(piece, gap)]
    for stray in shapely.get_parts(shapely.line_merge(shapely.MultiLineString(strays))):
        touching = borders.tree.query(stray, "dwithin", precision)
        touched_perimeters = perimeters[borders.owners[touching]]
        ends = " to ".join(format_point(stray.coords[end]) for end in (0, -1))
        if stray.length > _LONGEST_STUB * touched_perimeters.max(initial=0):
            cause = _explain_gap(stray, loose) or f"the line from {ends} encloses nothing"
            raise FormatError(cause, "Mend the drawing, or give a gap that bridges it.")
        remarks.append(f"the loose end from {ends} is left out")
    if len(remarks) > _MAX_REMARKS:
        remarks[_MAX_REMARKS:] = [f"{len(remarks):,} loose ends are left out in all"]
    return remarks


def _explain_gap(stray: LineString, tree: KDTree) -> str | None:
    """Describe the gap from a line's loose end to the nearest other one, or return None."""
    ends = tree.data
    if len(ends) < 2:
        return None
    own = shapely.get_coordinates(stray)[[0, -1]]
    distances, nearest = tree.query(own, k=2)
    is_loose = distances[:, 0] <= 1e-6 * stray.length
    end = np.argmin(np.where(is_loose, distances[:, 1], np.inf))
    if not is_loose[end] or distances[end, 1] >= (1 - 1e-6) * stray.length:
        return None
    first, second = map(format_point, sorted(ends[nearest[end]].tolist()))
    return f"the outline has a gap of {distances[end, 1]:.3g} between {first} and {second}"


def _fill(
    faces: np.ndarray, corners: KDTree, ends: KDTree, gap: float
) -> tuple[list[Polygon], list[str]]:
    """Return one area for each connected patch of faces, and remarks on ambiguous places."""
    if not len(faces):
        return [], []
    # A face inside another face that does not touch it belongs to a separate patch.
    filled = shapely.polygons(shapely.get_exterior_ring(faces))
    is_island = np.zeros(len(faces), dtype=bool)
    is_island[STRtree(filled).query(filled, "contains_properly")[1]] = True
    ambiguities = _check_metal(filled[~is_island], corners, ends, gap)
    islands, more = _fill(faces[is_island], corners, ends, gap)
    return [*shapely.get_parts(shapely.union_all(filled[~is_island])), *islands], ambiguities + more


def _check_metal(faces: np.ndarray, corners: KDTree, ends: KDTree, gap: float) -> list[str]:
    """Return remarks on faces that may not be metal, or raise FormatError if that is undecidable.

    A line of a loop has metal on at least one side, so a face on the rim of its patch is metal.
    This fails for a line that belongs to no loop, such as the edge of a bore in a section view. An
    interior face may be an overlap of two loops, or the opening of a frame.
    """
    segments = _Segments(shapely.get_exterior_ring(faces))
    keys = np.sort(segments.corners @ [1, 1j], axis=1).view(float)
    _, places, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    places, ambiguities = places.ravel(), []
    is_wide = shapely.area(faces) > gap * shapely.length(faces) / 2
    is_on_rim = np.bincount(segments.owners, counts[places] == 1) > 0
    for face in faces[is_wide & ~is_on_rim]:
        where = format_point(face.point_on_surface().coords[0])
        if corners.query(shapely.get_coordinates(face))[0].max() <= gap:  # No lines cross here.
            raise FormatError(
                f"the lines do not tell whether {where} is metal or an opening; {_REDRAW}"
            )
        ambiguities.append(f"{where} is taken as metal, but may be an opening; if so, {_REDRAW}")
    is_shared = np.bincount(places, is_wide[segments.owners])[places] == 2  # By two wide faces.
    inner = segments.corners[is_shared].reshape(-1, 2)
    is_branch = ends.query_ball_point(inner, gap, return_length=True) % 2 == 1
    for point in inner[is_branch][:1]:
        where = format_point(point)
        ambiguities.append(
            f"the lines branch at {where}, and all that they enclose is taken as metal; "
            f"if a part of it is an opening, {_REDRAW}"
        )
    return ambiguities
