"""The axis-aligned bounding box of a solid."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcsim.case.electrodes import Box, Dxf, HyperbolicPole, Primitive, Profile, Shape, Sphere, Stl
from hpcsim.case.grid import Grid
from hpcsim.geometry.packing import vertices_of

_INFINITE = -np.inf, np.inf


def extent_of(shape: Shape, grid: Grid, files: Mapping[Dxf | Stl, Any]) -> np.ndarray:
    """Return the lower and the upper end (m) along x, y and z, as rows. They may be infinite.

    For a tilted or a subtracted part the box may be larger than necessary.
    """
    if shape.parts:
        boxes = np.array([extent_of(part, grid, files) for part in shape.parts])
        own = boxes[0] if shape.difference else _enclosing_box(boxes)
        if shape.intersection:
            own = np.column_stack([boxes[..., 0].max(axis=0), boxes[..., 1].min(axis=0)])
    else:
        own = _of_primitive(getattr(shape, shape.kind), grid, files)
    return _enclosing_box(np.array([_placed(own, placement) for placement in shape.placements()]))


def _enclosing_box(boxes: np.ndarray) -> np.ndarray:
    return np.column_stack([boxes[..., 0].min(axis=0), boxes[..., 1].max(axis=0)])


def _placed(box: np.ndarray, placement: np.ndarray) -> np.ndarray:
    rotation = placement[:3, :3, None]
    terms = rotation * np.where(rotation == 0, 0.0, box)  # Avoid 0 × infinity, which is NaN.
    return np.sort(terms, axis=2).sum(axis=1) + placement[:3, [3]]


def _of_primitive(primitive: Primitive, grid: Grid, files: Mapping[Dxf | Stl, Any]) -> np.ndarray:
    if isinstance(primitive, Box):
        return np.array([each or _INFINITE for each in (primitive.x, primitive.y, primitive.z)])
    if isinstance(primitive, Sphere):
        return np.tile([-primitive.radius, primitive.radius], (3, 1))
    if isinstance(primitive, HyperbolicPole):
        half = np.sqrt(primitive.back**2 - primitive.tip**2)
        return np.array([(primitive.tip, primitive.back), (-half, half), primitive.z])
    if isinstance(primitive, Stl):
        corners = files[primitive].triangles.reshape(-1, 3)
        return np.column_stack([corners.min(axis=0), corners.max(axis=0)])

    points = files[primitive].bounds if isinstance(primitive, Dxf) else vertices_of(primitive)
    lower_and_upper = np.sort(np.reshape(points, (-1, 2)), axis=0)[[0, -1]]
    z, r = lower_and_upper.T
    if isinstance(primitive, Profile) and primitive.extrude:
        return _placed(np.array([r, primitive.extrude.extent, z]), primitive.extrude.frame())
    if isinstance(primitive, Profile) and grid.geometry in ("1d", "2d"):
        return np.array([r, _INFINITE, z])
    return np.array([(-r[1], r[1]), (-r[1], r[1]), z])
