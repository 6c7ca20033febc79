"""KV space charge: each beam is a uniformly filled ellipse of twice its rms size.

Points and fields across the beam are complex numbers, x + iy. A beam feels its own field exactly.
It feels only the linear part of the other beams' fields, fitted over its own cross-section.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hpcsim.constants import SPEED_OF_LIGHT, VACUUM_PERMITTIVITY

_MIN_VARIANCE = 1e-7**2  # m²; keeps the field of a line or a point finite.

# A quadrature rule for the unit disc.
_SQUARES, _RING_WEIGHTS = np.polynomial.legendre.leggauss(4)
_TURNS = (np.arange(8) + np.arange(4)[:, None] / 4) / 8
_POINTS = (np.sqrt((_SQUARES[:, None] + 1) / 2) * np.exp(2j * np.pi * _TURNS)).ravel()
_FIT = np.repeat(_RING_WEIGHTS / 16, 8) * [_POINTS**0, 2 * _POINTS.conj(), 2 * _POINTS]


class Spot(NamedTuple):
    """A beam's share of its launched current, its centre (m) and its second moments (m²)."""

    share: Any
    x: Any
    y: Any
    xx: Any
    xy: Any
    yy: Any

    def ellipse(self) -> tuple[Any, Any, Any]:
        """Return a + b and ab of the semi-axes, and a − b times exp(2i · tilt)."""
        xx, yy = self.xx + _MIN_VARIANCE, self.yy + _MIN_VARIANCE
        root = abs(xx * yy - self.xy**2) ** 0.5 + _MIN_VARIANCE * 1e-6
        total = 2 * (xx + yy + 2 * root) ** 0.5
        return total, 4 * root, 4 * (xx - yy + 2j * self.xy) / total

    def blurred(self, travel: float) -> "Spot":
        """Return the spot, made no smaller than the mean square `travel` (m²) of its rays.

        No slice is short enough to resolve the field of a point focus, so a kick near the focus
        would be far too strong. The field slows the rays' transverse motion before the focus and
        restores it afterwards. A blurred focus does the same. A spot that is much larger than
        `travel` is unchanged.
        """
        size = self.xx + self.yy
        extra = ((size**4 + travel**4) ** 0.25 - size) / 2
        return Spot(self.share, self.x, self.y, self.xx + extra, self.xy, self.yy + extra)


NO_SPOT = Spot(0.0, math.nan, math.nan, math.nan, math.nan, math.nan)


def linear_fields(
    spots: Sequence[Spot], currents: Sequence[float], speeds: Sequence[float]
) -> list[np.ndarray]:
    """Return for each beam the matrix that turns (1, x, y) into E + v × B (V/m).

    `currents` (A) are the launched currents, with the sign of the charge, and `speeds` are in m/s.
    """
    if len(spots) == 1:
        (spot,), (current,), (speed,) = spots, currents, speeds
        ellipse = spot.ellipse()
        strength = _strength(spot.share * current, speed, speed) / ellipse[0]
        return [_field_matrix(spot, ellipse, 0j, strength, 0j)]

    source = Spot(*np.array(spots).T[:, :, None])  # [source, 1]
    centre, (total, product, skew) = source.x + 1j * source.y, source.ellipse()
    points = centre + (total * _POINTS + skew * _POINTS.conj()) / 2  # [beam, point]
    offsets = points[:, None] - centre  # [beam, source, point]
    scaled = (total * offsets - skew * offsets.conj()) / (2 * product)
    is_inside = np.abs(scaled) <= 1
    offsets[is_inside] = 1
    outside = 1 / (offsets * (1 + np.sqrt(1 - total * skew / offsets**2))).conj()
    velocity = np.array(speeds)[:, None]
    charges = source.share * np.array(currents)[:, None]
    strengths = _strength(charges, velocity, velocity[:, None])
    fields = strengths * np.where(is_inside, scaled / total, outside)
    fits = fields.sum(axis=1) @ _FIT.T
    return [
        _field_matrix(spot, spot.ellipse(), *fit)
        for spot, fit in zip(spots, fits.tolist(), strict=True)
    ]


def _strength(current: Any, speed: Any, witness_speed: Any) -> Any:
    """Return λ / πε0 (V), reduced by the magnetic attraction."""
    pinch = speed * witness_speed / SPEED_OF_LIGHT**2
    return current / speed * (1 - pinch) / (math.pi * VACUUM_PERMITTIVITY)


def _field_matrix(
    spot: Spot, ellipse: tuple[Any, Any, Any], mean: complex, direct: complex, mirrored: complex
) -> np.ndarray:
    """Return the field mean + direct · ζ + mirrored · conj(ζ) as a matrix that acts on (1, x, y).

    ζ is the position after the ellipse is mapped to the unit disc.
    """
    total, product, skew = ellipse
    # The imaginary part would be a curl, which the field does not have.
    even = (direct * total - mirrored * skew.conjugate()).real / (2 * product)
    odd = (mirrored * total - direct * skew) / (2 * product)
    centre = spot.x + 1j * spot.y
    at_axis = mean - even * centre - odd * centre.conjugate()
    return np.array(
        [[at_axis.real, even + odd.real, odd.imag], [at_axis.imag, odd.imag, even - odd.real]]
    )
