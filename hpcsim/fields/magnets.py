"""The field of each kind of magnet, as a function of position."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hpcsim.case import magnets as tables
from hpcsim.case.units import FLUX_DENSITY, LENGTH
from hpcsim.constants import VACUUM_PERMEABILITY
from hpcsim.formats.columns import read_columns
from hpcsim.formats.field_maps import tabulate

#: Rows of points (m) to rows of B (T).
Field = Callable[[np.ndarray], np.ndarray]

_SHELLS = 8  # Current sheets across a thick winding, at Gauss points.
_EDGE = 1e-9  # m; a point this near the edge of a table is on it.


@dataclass(frozen=True)
class PlacedMagnet:
    """A magnet's own field, turned, moved and scaled."""

    own_field: Field
    placement: np.ndarray
    scale: float

    def field(self, points: np.ndarray) -> np.ndarray:
        """Return B (T) at rows of points (m)."""
        rotation, offset = self.placement[:3, :3], self.placement[:3, 3]
        return self.scale * self.own_field((points - offset) @ rotation) @ rotation.T


def build_magnet(magnet: tables.AnyMagnet) -> PlacedMagnet:
    """Read what the magnet needs from files. Raise FormatError if they have a mistake."""
    if isinstance(magnet, tables.Map):
        own_field = _read_map(magnet)
    else:
        formulas: dict[str, Callable[[Any, np.ndarray], np.ndarray]] = {
            "uniform": _uniform,
            "coil": _coil,
            "block": _block,
            "dipole": _dipole,
            "quadrupole": _quadrupole,
        }
        own_field = partial(formulas[magnet.type], magnet)
    return PlacedMagnet(own_field, magnet.placement(), magnet.scale)


def _uniform(magnet: tables.Uniform, points: np.ndarray) -> np.ndarray:
    return np.broadcast_to(magnet.field, points.shape)


def _coil(magnet: tables.Coil, points: np.ndarray) -> np.ndarray:
    """A sheet of current has the B of a cylinder that is magnetised along its axis."""
    import magpylib

    thickness = (magnet.outer_radius or magnet.radius) - magnet.radius
    places, weights = np.polynomial.legendre.leggauss(_SHELLS if thickness else 1)
    polarization = 0, 0, VACUUM_PERMEABILITY * magnet.current / magnet.length
    # Many nodes of a 3D grid share their (r, z), and elliptic integrals are dear.
    r_z, inverse = np.unique(
        np.hypot(points[:, 0], points[:, 1]) + 1j * points[:, 2], return_inverse=True
    )
    observers, field = np.column_stack([r_z.real, 0 * r_z.real, r_z.imag]), np.zeros((len(r_z), 3))
    for place, weight in zip(places, weights, strict=True):
        size = 2 * magnet.radius + (1 + place) * thickness, magnet.length
        sheet = magpylib.magnet.Cylinder(polarization=polarization, dimension=size)
        field += weight / 2 * sheet.getB(observers)
    return _revolved(points, field[inverse, 0], field[inverse, 2])


def _block(magnet: tables.Block, points: np.ndarray) -> np.ndarray:
    import magpylib

    block = magpylib.magnet.Cuboid(polarization=magnet.remanence, dimension=magnet.size)
    return np.reshape(block.getB(points), points.shape)


def _ends(z: np.ndarray, length: float, fringe: float) -> np.ndarray:
    """Return the tanh steps at both ends of a magnet. Half their difference is its profile."""
    return np.tanh(np.array([z + length / 2, z - length / 2]) / fringe)


def _dipole(magnet: tables.Dipole, points: np.ndarray) -> np.ndarray:
    """By + i Bz is the profile at z + i y, which solves Maxwell's equations between the poles."""
    half_gap = magnet.gap / 2
    height = np.clip(points[:, 1], -half_gap, half_gap)
    entry, exit_ = _ends(points[:, 2] + 1j * height, magnet.length, half_gap)
    field = magnet.field * (entry - exit_) / 2
    return np.column_stack([np.zeros(len(points)), field.real, field.imag])


def _quadrupole(magnet: tables.Quadrupole, points: np.ndarray) -> np.ndarray:
    """The gradient of x y (f - r² f″ / 12), for the profile f(z)."""
    steps, bore = _ends(points[:, 2], magnet.length, magnet.radius), magnet.radius
    slopes = (1 - steps**2) / bore
    derivatives = steps, slopes, -2 * steps * slopes / bore, (6 * steps**2 - 2) * slopes / bore**2
    profile, first, second, third = ((entry - exit_) / 2 for entry, exit_ in derivatives)
    x, y = points[:, :2].T * bore / np.maximum(np.hypot(points[:, 0], points[:, 1]), bore)
    return magnet.gradient * np.column_stack(
        [
            y * (profile - (3 * x**2 + y**2) * second / 12),
            x * (profile - (x**2 + 3 * y**2) * second / 12),
            x * y * (first - (x**2 + y**2) * third / 12),
        ]
    )


def _read_map(magnet: tables.Map) -> Field:
    from scipy.interpolate import CubicSpline, RegularGridInterpolator

    count = len(magnet.columns)
    rows = (
        read_columns(magnet.file, magnet.columns)
        if magnet.file
        else np.reshape(magnet.rows or (), (-1, count))
    )
    columns = dict(zip(magnet.columns, rows.T, strict=True))
    places = [columns[name] for name in ("x", "y", "r", "z") if name in columns]
    fields = [columns[name] for name in ("Bx", "By", "Br", "Bz") if name in columns]
    axes, table = tabulate(
        np.column_stack(places) * LENGTH.scale(magnet.length_unit),
        np.column_stack(fields) * FLUX_DENSITY.scale(magnet.field_unit),
    )
    if len(axes) == 1:
        return partial(_from_axis, CubicSpline(axes[0], table[:, 0]))
    if len(axes) == 2 and 0 < axes[0][0] <= axes[0][1] - axes[0][0] + _EDGE:
        # A map of cell centres stops short of the axis, where Br is 0 and Bz is flat.
        axes[0], table = np.append(0, axes[0]), np.concatenate([table[:1] * [0, 1], table])
    for axis in axes:
        axis[[0, -1]] += -_EDGE, _EDGE
    interpolator = RegularGridInterpolator(axes, table, bounds_error=False, fill_value=0.0)
    return interpolator if len(axes) == 3 else partial(_from_half_plane, interpolator)


def _from_half_plane(interpolator: Field, points: np.ndarray) -> np.ndarray:
    r_z = np.column_stack([np.hypot(points[:, 0], points[:, 1]), points[:, 2]])
    return _revolved(points, *interpolator(r_z).T)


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
    return _revolved(points, radial * is_covered, axial * is_covered)


def _revolved(points: np.ndarray, radial: np.ndarray, axial: np.ndarray) -> np.ndarray:
    per_radius = radial / np.maximum(np.hypot(points[:, 0], points[:, 1]), 1e-30)
    return np.column_stack([per_radius * points[:, 0], per_radius * points[:, 1], axial])
