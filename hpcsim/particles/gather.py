"""The Lorentz force on lanes of rays, from linear interpolation of the staggered field."""

import numpy as np

from hpcsim.compiled.jit import inlined
from hpcsim.compiled.lanes import Lanes, double, floor, gather_pairs, maximum, single
from hpcsim.compiled.vectors import Vector, add_scaled, cross, scaled
from hpcsim.particles.scene import Frame, Scene, grid_coordinates, in_cells


@inlined
def _blend(pair: tuple[Lanes, Lanes], fraction: Lanes) -> Lanes:
    return pair[0] + fraction * (pair[1] - pair[0])


@inlined
def _in_plane(
    values: np.ndarray, index: Lanes, offset: int, x_stride: int, along_x: Lanes, along_z: Lanes
) -> Lanes:
    low = _blend(gather_pairs(values, index, offset), along_z)
    high = _blend(gather_pairs(values, index, offset + x_stride), along_z)
    return _blend((low, high), along_x)


@inlined
def _bilinear(frame: Frame, values: np.ndarray, offset: int, x: Lanes, z: Lanes) -> Lanes:
    i, k, x_stride = floor(x), floor(z), frame.strides[0]
    return double(
        _in_plane(values, i * x_stride + k, offset, x_stride, single(x - i), single(z - k))
    )


@inlined
def _trilinear(
    frame: Frame, values: np.ndarray, offset: int, x: Lanes, y: Lanes, z: Lanes
) -> Lanes:
    i, j, k, (x_stride, y_stride) = floor(x), floor(y), floor(z), frame.strides
    index, along_x, along_z = i * x_stride + j * y_stride + k, single(x - i), single(z - k)
    low = _in_plane(values, index, offset, x_stride, along_x, along_z)
    high = _in_plane(values, index, offset + y_stride, x_stride, along_x, along_z)
    return double(_blend((low, high), single(y - j)))


@inlined
def electric_field(frame: Frame, field: np.ndarray, position: Vector) -> Vector:
    """Return the Cartesian field (V/m) at lanes of Cartesian points (m)."""
    point = grid_coordinates(frame, position)
    x, y, z = in_cells(frame, point)
    nodes = field.size // 3
    if not frame.is_planar:
        return (
            _trilinear(frame, field, 0, x - 0.5, y, z),
            _trilinear(frame, field, nodes, x, y - 0.5, z),
            _trilinear(frame, field, 2 * nodes, x, y, z - 0.5),
        )
    across = _bilinear(frame, field, 0, x - 0.5, z)
    along = _bilinear(frame, field, 2 * nodes, x, z - 0.5)
    if not frame.is_radial:
        return across, 0.0 * across, along
    per_radius = across / maximum(point[0], 1e-9 * frame.cell_size)
    return per_radius * position[0], per_radius * position[1], along


@inlined
def acceleration(
    scene: Scene, charge_over_mass: Lanes, position: Vector, velocity: Vector
) -> Vector:
    """Return q/m (E + v × B) in m/s²."""
    electric = electric_field(scene.frame, scene.electric, position)
    return scaled(charge_over_mass, add_scaled(electric, 1.0, cross(velocity, scene.magnetic)))
