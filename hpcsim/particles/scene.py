"""All that the tracer's kernels know of the world, and how points map onto the grid."""

from typing import NamedTuple

import numpy as np

from hpcsim.case.grid import X, Y, Z
from hpcsim.compiled.jit import inlined
from hpcsim.compiled.lanes import Lanes, maximum, minimum, sqrt
from hpcsim.compiled.vectors import Vector, as_vector
from hpcsim.geometry.solids import Solids
from hpcsim.parallel.decomposition import Decomposition


class Frame(NamedTuple):
    """One rank's ghosted box. Lengths are in metres and in grid coordinates: r replaces x in rz."""

    is_radial: bool
    is_planar: bool
    origin: Vector
    cells_per_metre: Vector  # 0 along a missing axis.
    last_node: Vector
    strides: tuple[int, int]  # Of x and y, in a ghosted array; 0 along a missing axis.
    cell_size: float
    cell_radius: float  # No point is further than this from a node.
    lower: Vector  # The faces; infinite where there is none.
    upper: Vector
    own_lower: Vector  # The rank's territory; infinite where it has no neighbour.
    own_upper: Vector


class Scene(NamedTuple):
    """The fields, the obstacles and the rules of a trace."""

    frame: Frame
    electric: np.ndarray  # V/m, see ElectricField
    uniform_magnetic: Vector  # T, see MagneticField for this and the next two.
    magnetic: np.ndarray
    gate: np.ndarray
    is_relativistic: bool
    solids: Solids
    clearance: np.ndarray  # m
    mirrors: np.ndarray  # By face.
    planes: np.ndarray  # m, ascending, between two infinities
    tolerance: float
    max_steps: int


def frame_of(decomposition: Decomposition) -> Frame:
    """Describe a rank's ghosted box to the kernels."""
    grid, shape = decomposition.grid, decomposition.ghosted_shape
    exists = np.isin((X, Y, Z), grid.axes)
    lower, upper = np.where(exists, grid.lower, -np.inf), np.where(exists, grid.upper, np.inf)
    place = np.unravel_index(decomposition.communicator.rank, decomposition.ranks_per_axis)
    borders = [[-np.inf, *decomposition.territory(axis), np.inf] for axis in (X, Y, Z)]
    return Frame(
        is_radial=grid.geometry == "rz",
        is_planar=Y not in grid.axes,
        origin=as_vector(decomposition.ghosted_origin),
        cells_per_metre=as_vector(exists / grid.spacing),
        last_node=as_vector(np.subtract(shape, 1)),
        strides=(shape[Y] * shape[Z] * (X in grid.axes), shape[Z] * (Y in grid.axes)),
        cell_size=grid.cell_size,
        cell_radius=float(np.linalg.norm(grid.spacing[grid.axes])) / 2,
        lower=as_vector(lower),
        upper=as_vector(upper),
        own_lower=as_vector([borders[axis][place[axis]] for axis in (X, Y, Z)]),
        own_upper=as_vector([borders[axis][place[axis] + 1] for axis in (X, Y, Z)]),
    )


@inlined
def grid_coordinates(frame: Frame, position: Vector) -> Vector:
    """Return lanes of Cartesian points in the coordinates of the grid (m)."""
    x, y, z = position
    return sqrt(x * x + y * y) if frame.is_radial else x, y, z


@inlined
def _cell_coordinate(frame: Frame, point: Vector, axis: int) -> Lanes:
    cells = (point[axis] - frame.origin[axis]) * frame.cells_per_metre[axis]
    # Whatever an idle lane or a refused step holds, its index must stay inside the arrays.
    return minimum(maximum(cells, 0.5), frame.last_node[axis] - 0.51)


@inlined
def in_cells(frame: Frame, point: Vector) -> Vector:
    """Return lanes of grid coordinates as fractional indices into a ghosted array."""
    return (
        _cell_coordinate(frame, point, 0),
        _cell_coordinate(frame, point, 1),
        _cell_coordinate(frame, point, 2),
    )
