"""One curve of a DXF drawing as a chain of points."""

import math
from typing import Any

import ezdxf
import numpy as np
from ezdxf.math import Matrix44

from hpcsim.formats.columns import FormatError

CURVES = "LINE", "ARC", "CIRCLE", "ELLIPSE", "SPLINE", "LWPOLYLINE", "POLYLINE"

_SAGITTA = 1e-5  # Of a curve's radius: how far its chords may stray. That is 700 to a circle.


def trace_curve(entity: Any, matrix: Matrix44, where: str) -> np.ndarray:
    """Return rows of (x, y) along a curve that `matrix` places. Errors say `where` it is."""
    what = f"the {entity.dxftype()} with the handle {entity.dxf.handle} on {where}"
    try:
        points = np.array([each.xyz for each in matrix.transform_vertices(_points(entity))])
    except Exception as error:
        raise FormatError(f"{what} is malformed ({error})") from None
    points = points.reshape(-1, 3)
    if not np.all(np.abs(points) < 1e15):
        raise FormatError(f"{what} has a coordinate that is not finite")
    if len(points) and np.ptp(points[:, 2]) > 1e-3 * np.ptp(points, axis=0).max() + 1e-12:
        raise FormatError(f"{what} is not parallel to the drawing's x-y plane")
    return points[:, :2]


def _points(entity: Any) -> list[Any]:
    """Return points along a curve, in the coordinates of the block that holds it."""
    kind = entity.dxftype()
    if kind == "LINE":
        return [entity.dxf.start, entity.dxf.end]
    if kind in ("ARC", "CIRCLE"):
        span = 360.0
        if kind == "ARC":
            span = ezdxf.math.arc_angle_span_deg(entity.dxf.start_angle, entity.dxf.end_angle)
        start = entity.dxf.start_angle if kind == "ARC" else 0.0
        return list(entity.vertices(start + np.linspace(0, span, _chords(math.radians(span)) + 1)))
    if kind == "ELLIPSE":
        span = entity.construction_tool().param_span
        return list(
            entity.vertices(entity.dxf.start_param + np.linspace(0, span, _chords(span) + 1))
        )
    if kind == "SPLINE":
        spline = entity.construction_tool()
        size = ezdxf.math.BoundingBox(spline.control_points).size.magnitude
        return list(spline.flattening(_SAGITTA * size / 4)) if size else []
    return _polyline_points(entity)


def _chords(angle: float) -> int:
    return max(math.ceil(angle / math.sqrt(8 * _SAGITTA)), 1)


def _polyline_points(polyline: Any) -> list[Any]:
    if polyline.dxftype() == "LWPOLYLINE":
        corners, bulges = list(polyline.vertices_in_wcs()), [each[4] for each in polyline]
    elif polyline.is_2d_polyline or polyline.is_3d_polyline:
        frame = 16  # The flag of a vertex that only steers a fitted spline.
        vertices = [each for each in polyline.vertices if not each.dxf.flags & frame]
        bulges = [each.dxf.bulge for each in vertices]
        corners = [each.dxf.location for each in vertices]
        if polyline.is_2d_polyline:
            corners = [polyline.ocs().to_wcs(each.replace(z=0)) for each in corners]
    else:
        raise ValueError("it is a mesh, not a curve")
    corners += corners[: polyline.is_closed]
    points, normal = corners[:1], polyline.ocs().uz
    for start, end, bulge in zip(corners, corners[1:], bulges, strict=False):
        # Taken from the chord, since the centre of a slight bulge is too far off to be accurate.
        half, chord = 2 * math.atan(bulge), end - start
        for share in np.linspace(0, 1, _chords(2 * abs(half)) + 1)[1:-1]:
            turn, length = half * (share - 1), math.sin(half * share) / math.sin(half)
            points.append(
                start + (chord * math.cos(turn) + normal.cross(chord) * math.sin(turn)) * length
            )
        points.append(end)
    return points
