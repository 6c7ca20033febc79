"""Emission from a plasma, and its sheath. A temperature is kT, in joules.

In the sheath formulas, `density` is the plasma's electron density, `drop` is the voltage below the
plasma potential, and `mach` is the ion speed at the sheath edge divided by the Bohm velocity.
"""

from functools import cache

import numpy as np

from hpcsim.case.kinematics import mean_speed
from hpcsim.constants import ELEMENTARY_CHARGE, VACUUM_PERMITTIVITY
from hpcsim.optics.formulas.kinematics import Values

_MIN_DROP = 1e-8  # In kT/e. Below it, rounding hides the net charge.


def plasma_current(
    mass: Values, charge: Values, density: Values, temperature: Values, area: Values
) -> Values:
    """Return I = A q n v̄ / 4 (A), where n is the ion density."""
    return area * np.abs(charge) * density * mean_speed(mass, temperature) / 4


def child_langmuir(mass: Values, charge: Values, voltage: Values, gap: Values) -> Values:
    """Return J = (4/9) ε0 √(2q/m) V^1.5 / d² (A/m²)."""
    factor = 4 / 9 * VACUUM_PERMITTIVITY * np.sqrt(2 * np.abs(charge) / mass)
    return factor * np.abs(voltage) ** 1.5 / gap**2


def perveance(current: Values, voltage: Values) -> Values:
    """Return P = I / V^1.5 (A/V^1.5)."""
    return current / np.abs(voltage) ** 1.5


def bohm_velocity(mass: Values, charge: Values, temperature: Values) -> Values:
    """Return √(Q kTe / m) (m/s)."""
    return np.sqrt(np.abs(charge) / ELEMENTARY_CHARGE * temperature / mass)


def debye_length(density: Values, temperature: Values) -> Values:
    """Return √(ε0 kTe / n e²) (m)."""
    return np.sqrt(VACUUM_PERMITTIVITY * temperature / density) / ELEMENTARY_CHARGE


def sheath_densities(
    temperature: Values, drop: Values, mach: Values = 1.0
) -> tuple[Values, Values]:
    """Return the charge densities of ions and of electrons, as shares of those in the plasma."""
    depth = ELEMENTARY_CHARGE * drop / temperature
    return 1 / np.sqrt(1 + 2 * depth / mach**2), np.exp(-depth)


def sheath_field(density: Values, temperature: Values, drop: Values, mach: Values = 1.0) -> Values:
    """Return the field (V/m) towards the wall: the first integral of the sheath equation."""
    volts = temperature / ELEMENTARY_CHARGE
    return volts / debye_length(density, temperature) * _normalised_field(drop / volts, mach)


def sheath_distance(
    density: Values, temperature: Values, wall_drop: Values, drop: Values, mach: Values = 1.0
) -> Values:
    """Return the distance (m) from the wall at which the sheath has a given drop."""
    volts = temperature / ELEMENTARY_CHARGE
    inner, outer, mach = (
        each[..., None]
        for each in np.broadcast_arrays(np.log(drop / volts), np.log(wall_drop / volts), mach)
    )
    places, weights = _quadrature()
    depths = np.exp(inner + (outer - inner) * (places + 1) / 2)
    integrand = (outer - inner) / 2 * depths / _normalised_field(depths, mach)
    return debye_length(density, temperature) * (integrand @ weights)


def sheath_drop(
    density: Values, temperature: Values, wall_drop: Values, distance: Values, mach: Values = 1.0
) -> Values:
    """Return the drop (V) at a distance from the wall: the solution of the sheath equation."""
    lower, upper = _MIN_DROP * temperature / ELEMENTARY_CHARGE, wall_drop
    for _ in range(50):
        middle = np.sqrt(lower * upper)
        is_too_far = sheath_distance(density, temperature, wall_drop, middle, mach) > distance
        lower, upper = np.where(is_too_far, middle, lower), np.where(is_too_far, upper, middle)
    return np.where(np.less(mach, 1), np.nan, np.sqrt(lower * upper))[()]


@cache
def _quadrature() -> tuple[np.ndarray, np.ndarray]:
    """Return Gauss-Legendre points and weights. They cost far more than one integral."""
    return np.polynomial.legendre.leggauss(64)


def _normalised_field(depth: Values, mach: Values) -> Values:
    """Return the field in kT/e per Debye length. It is NaN for mach < 1, where no sheath forms."""
    ions = 2 * depth / (1 + np.sqrt(1 + 2 * depth / mach**2))
    series = (1 - mach**-2.0) * depth**2 / 2 + (3 * mach**-4.0 - 1) * depth**3 / 6
    energy = np.where(depth < 1e-5, series, ions + np.expm1(-depth))
    return np.sqrt(2 * np.where(np.less(mach, 1), np.nan, energy))
