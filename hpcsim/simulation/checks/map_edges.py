"""Where a field map ends within the grid."""

import itertools
from collections.abc import Iterator

import numpy as np

from hpcsim.case.grid import AXIS_NAMES, Grid, Z
from hpcsim.fields.magnets import PlacedMagnet

_SAMPLES = {1: 2000, 2: 200, 3: 40}  # Along each axis of the grid.
_BISECTIONS = 20
_STRONG = 0.02  # Of the peak field.
_ENDLESS = 1e4  # m


def edge_warnings(key: str, magnet: PlacedMagnet, grid: Grid) -> Iterator[str]:
    """Say so if a map misses the grid, or drops to zero within it where it is still strong."""
    if magnet.extents is None or not magnet.scale:
        return
    lower, upper = _bounds(magnet)
    points = _samples(lower, upper, grid)
    strengths = _strengths(magnet, points)
    if not strengths.any():
        reach = f"z = {lower[Z] * 1e3:.4g} to {upper[Z] * 1e3:.4g} mm"
        spans = f"it spans {reach}; " if upper[Z] - lower[Z] < _ENDLESS else ""
        yield f"{key} gives no field in the grid; {spans}check its unit and place"
        return
    if len(edges := _edges(magnet, points, strengths > 0, grid)):
        at_edges = _strengths(magnet, edges)
        peak = max(strengths.max(), at_edges.max(), _axial_peak(magnet))
        if (is_strong := at_edges > _STRONG * peak).any():
            radii = np.hypot(*edges[:, :Z].T) // grid.cell_size
            worst = np.lexsort([-at_edges, radii, ~is_strong])[0]  # The beam is near the axis.
            place, strength = np.round(edges[worst] * 1e3, 2) + 0, at_edges[worst]
            names = AXIS_NAMES[grid.geometry]
            where = ", ".join(f"{names[axis]} = {place[axis]:g} mm" for axis in grid.axes)
            yield (
                f"{key} is cut off at {where}, where its field is still "
                f"{strength * 1e3:.3g} mT, {strength / peak:.0%} of its peak; beyond "
                "its extent a map is zero, so extend it wherever the beam goes"
            )
    if "z" not in magnet.extents and grid.geometry == "3d":
        yield f"{key} is a planar map, so its field has no end and no fringe along its own z"


def _strengths(magnet: PlacedMagnet, points: np.ndarray) -> np.ndarray:
    return np.linalg.norm(magnet.field(points.reshape(-1, 3)), axis=1).reshape(points.shape[:-1])


def _placed(magnet: PlacedMagnet, points: np.ndarray) -> np.ndarray:
    return points @ magnet.placement[:3, :3].T + magnet.placement[:3, 3]


def _axial_peak(magnet: PlacedMagnet) -> float:
    """A grid may see only the tail of a field. The peak of the whole map may lie in iron."""
    axis = np.outer(np.linspace(*(magnet.extents or {}).get("z", (0, 0)), 500), [0, 0, 1])
    return float(_strengths(magnet, _placed(magnet, axis)).max())


def _bounds(magnet: PlacedMagnet) -> tuple[np.ndarray, np.ndarray]:
    extents = dict(magnet.extents or {})
    if "r" in extents:
        extents["x"] = extents["y"] = -extents["r"][1], extents["r"][1]
    ends = [extents.get(name, (-_ENDLESS, _ENDLESS)) for name in "xyz"]
    corners = _placed(magnet, np.array(list(itertools.product(*ends))))
    return corners.min(axis=0), corners.max(axis=0)


def _samples(lower: np.ndarray, upper: np.ndarray, grid: Grid) -> np.ndarray:
    """Return a lattice over the part of the grid that the map may cover, and a little more."""
    margin, slack = 0.013 * (upper - lower), 1e-3 * grid.cell_size  # A map may end on a face.
    lines = [np.zeros(1)] * 3
    for axis in grid.axes:
        wanted = lower[axis] - margin[axis], upper[axis] + margin[axis]
        first, last = np.clip(wanted, grid.lower[axis] + slack, grid.upper[axis] - slack)
        lines[axis] = np.linspace(first, last, _SAMPLES[len(grid.axes)])
    return np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)


def _edges(
    magnet: PlacedMagnet, points: np.ndarray, has_field: np.ndarray, grid: Grid
) -> np.ndarray:
    """Return the last points with a field, between neighbours of which only one has any."""
    pairs = []
    for axis, way in itertools.product(grid.axes, (1, -1)):
        places, is_inside = (np.moveaxis(each, axis, 0)[::way] for each in (points, has_field))
        leaves = is_inside[:-1] & ~is_inside[1:]
        pairs.append([places[:-1][leaves], places[1:][leaves]])
    inside, outside = np.concatenate(pairs, axis=1)
    for _ in range(_BISECTIONS if len(inside) else 0):
        middle = (inside + outside) / 2
        is_in = _strengths(magnet, middle)[:, None] > 0
        inside, outside = np.where(is_in, middle, inside), np.where(is_in, outside, middle)
    return inside
