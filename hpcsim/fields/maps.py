"""The field of a map between its nodes, and off its axis. Beyond its extent it is zero."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from hpcsim.formats.maps import FieldMap

#: Rows of points (m) to rows of B (T).
Field = Callable[[np.ndarray], np.ndarray]

_EDGE = 1e-9  # m; a point this near the edge of a table is on it.


def interpolated(field_map: FieldMap) -> Field:
    """Return the field of a map in its own frame."""
    from scipy.interpolate import CubicSpline, RegularGridInterpolator

    coordinates, table = field_map.coordinates, field_map.values
    axes = [axis.copy() for axis in field_map.axes]
    if coordinates == "z":
        return partial(_from_axis, CubicSpline(axes[0], table[:, 0]))
    if coordinates == "rz" and 0 < axes[0][0] <= axes[0][1] - axes[0][0] + _EDGE:
        # A map of cell centres stops short of the axis, where Br is 0 and Bz is flat.
        axes[0], table = np.append(0, axes[0]), np.concatenate([table[:1] * [0, 1], table])
    for axis in axes:
        axis[[0, -1]] += -_EDGE, _EDGE
    is_known = ~np.isnan(table[..., :1])
    if is_clipped := not is_known.all():
        table = np.concatenate([np.nan_to_num(table), is_known], axis=-1)
    field = RegularGridInterpolator(axes, table, bounds_error=False, fill_value=0.0)
    field = partial(_from_known_nodes, field) if is_clipped else field
    if coordinates == "rz":
        return partial(_from_half_plane, field)
    return partial(_from_cartesian, field, ["xyz".index(name) for name in coordinates])


def _from_known_nodes(interpolator: Field, points: np.ndarray) -> np.ndarray:
    """Interpolate from the known nodes only. The field drops to 0 halfway to a missing node."""
    values = interpolator(points)
    return values[:, :-1] / np.where(values[:, -1:] > 0.5, values[:, -1:], np.inf)


def _from_cartesian(interpolator: Field, axes: list[int], points: np.ndarray) -> np.ndarray:
    field = np.zeros(points.shape)
    field[:, axes] = interpolator(points[:, axes])
    return field


def _from_half_plane(interpolator: Field, points: np.ndarray) -> np.ndarray:
    r_z = np.column_stack([np.hypot(points[:, 0], points[:, 1]), points[:, 2]])
    return revolved(points, *interpolator(r_z).T)


def _from_axis(on_axis: Any, points: np.ndarray) -> np.ndarray:
    """Expand Bz(z) off the axis: Bz = B - r² B″/4 and Br = -r B′/2 + r³ B‴/16.

    The higher derivatives are differences over z ± r/2. That keeps the field free of divergence,
    and it does not amplify the rounding of a measured table.
    """
    r, z = np.hypot(points[:, 0], points[:, 1]), points[:, 2]
    first, last = on_axis.x[[0, -1]]
    places = np.clip([z - r / 2, z, z + r / 2], first, last)
    values, slopes = on_axis(places), on_axis(places, 1)
    blend = np.array([-0.5, 2, -0.5])
    radial, axial = -r / 2 * (blend @ slopes), blend @ values - r / 8 * (slopes[2] - slopes[0])
    is_covered = (z >= first - _EDGE) & (z <= last + _EDGE)
    return revolved(points, radial * is_covered, axial * is_covered)


def revolved(points: np.ndarray, radial: np.ndarray, axial: np.ndarray) -> np.ndarray:
    """Return rows of Bx, By and Bz at points where a round field has Br and Bz."""
    per_radius = radial / np.maximum(np.hypot(points[:, 0], points[:, 1]), 1e-30)
    return np.column_stack([per_radius * points[:, 0], per_radius * points[:, 1], axial])
