"""The Lorentz force on lanes of rays, from linear interpolation of the fields."""

import numpy as np

from hpcsim.compiled.jit import inlined
from hpcsim.compiled.lanes import Lanes, double, floor, gather_pairs, maximum, single, sqrt, where
from hpcsim.compiled.vectors import Vector, add_scaled, cross, dot, scaled
from hpcsim.constants import SPEED_OF_LIGHT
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
def _cartesian(frame: Frame, position: Vector, radial: Lanes, axial: Lanes) -> Vector:
    per_radius = radial / maximum(grid_coordinates(frame, position)[0], 1e-9 * frame.cell_size)
    return per_radius * position[0], per_radius * position[1], axial


@inlined
def electric_field(frame: Frame, field: np.ndarray, position: Vector) -> Vector:
    """Return the Cartesian field (V/m) at lanes of Cartesian points (m)."""
    x, y, z = in_cells(frame, grid_coordinates(frame, position))
    nodes = field.size // 3
    if not frame.is_planar:
        return (
            _trilinear(frame, field, 0, x - 0.5, y, z),
            _trilinear(frame, field, nodes, x, y - 0.5, z),
            _trilinear(frame, field, 2 * nodes, x, y, z - 0.5),
        )
    across = _bilinear(frame, field, 0, x - 0.5, z)
    along = _bilinear(frame, field, 2 * nodes, x, z - 0.5)
    if frame.is_radial:
        return _cartesian(frame, position, across, along)
    return across, 0.0 * across, along


@inlined
def _on_nodes(frame: Frame, values: np.ndarray, offset: int, cells: Vector) -> Lanes:
    x, y, z = cells
    if frame.is_planar:
        return _bilinear(frame, values, offset, x, z)
    return _trilinear(frame, values, offset, x, y, z)


@inlined
def _magnetic_force(scene: Scene, position: Vector, velocity: Vector) -> Vector:
    """Return v × B (V/m)."""
    frame, force = scene.frame, cross(velocity, scene.uniform_magnetic)
    cells = in_cells(frame, grid_coordinates(frame, position))
    if scene.magnetic.size:
        nodes = scene.magnetic.size // 3
        x = _on_nodes(frame, scene.magnetic, 0, cells)
        z = _on_nodes(frame, scene.magnetic, 2 * nodes, cells)
        if frame.is_radial:
            field = _cartesian(frame, position, x, z)
        else:
            field = x, _on_nodes(frame, scene.magnetic, nodes, cells), z
        force = add_scaled(force, 1.0, cross(velocity, field))
    if scene.gate.size:
        force = scaled(where(_on_nodes(frame, scene.gate, 0, cells) > 0.0, 1.0, 0.0), force)
    return force


@inlined
def acceleration(
    scene: Scene, charge_over_mass: Lanes, position: Vector, velocity: Vector
) -> Vector:
    """Return dv/dt (m/s²) under the Lorentz force."""
    electric = electric_field(scene.frame, scene.electric, position)
    force = add_scaled(electric, 1.0, _magnetic_force(scene, position, velocity))
    if scene.is_relativistic:
        # From d(γv)/dt = F/m: dv/dt = (F - v (v · F) / c²) / γm.
        force = add_scaled(force, dot(velocity, electric) * -(SPEED_OF_LIGHT**-2), velocity)
        slack = maximum(1.0 - dot(velocity, velocity) * SPEED_OF_LIGHT**-2, 1e-12)
        return scaled(charge_over_mass * sqrt(slack), force)
    return scaled(charge_over_mass, force)
