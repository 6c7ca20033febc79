"""The field of a uniform round beam, and its effects. Currents are magnitudes."""

import numpy as np

from hpcsim.constants import ELEMENTARY_CHARGE, SPEED_OF_LIGHT, VACUUM_PERMITTIVITY
from hpcsim.optics.formulas.kinematics import Values, beam_speed, beta_gamma


def beam_charge_density(
    mass: Values, charge: Values, voltage: Values, current: Values, radius: Values
) -> Values:
    """Return ρ = I / (A v) (C/m³)."""
    return np.sign(charge) * current / (np.pi * radius**2 * beam_speed(mass, charge, voltage))


def beam_field(
    mass: Values, charge: Values, voltage: Values, current: Values, radius: Values, at: Values
) -> Values:
    """Return the radial field (V/m) `at` a distance from the axis."""
    return _potential_scale(mass, charge, voltage, current) * at / np.maximum(at, radius) ** 2


def beam_potential(
    mass: Values,
    charge: Values,
    voltage: Values,
    current: Values,
    radius: Values,
    tube_radius: Values,
    at: Values = 0.0,
) -> Values:
    """Return the potential (V) above the tube's, `at` a distance from the axis."""
    inside = (1 - np.minimum(at / radius, 1) ** 2) / 2
    outside = np.log(tube_radius / np.maximum(at, radius))
    return _potential_scale(mass, charge, voltage, current) * (inside + outside)


def _potential_scale(mass: Values, charge: Values, voltage: Values, current: Values) -> Values:
    line_charge = np.sign(charge) * current / beam_speed(mass, charge, voltage)
    return line_charge / (2 * np.pi * VACUUM_PERMITTIVITY)


def generalised_perveance(mass: Values, charge: Values, voltage: Values, current: Values) -> Values:
    """Return K = q I / (2π ε0 m (γv)³), so that the beam's edge follows r″ = K / r."""
    proper_speed = SPEED_OF_LIGHT * beta_gamma(mass, charge, voltage)
    return np.abs(charge) * current / (2 * np.pi * VACUUM_PERMITTIVITY * mass * proper_speed**3)


def spreading_integral(ratio: Values) -> Values:
    """Return F(r/r0), the integral of dy / √(ln y) from 1."""
    from scipy.special import dawsn

    return 2 * ratio * dawsn(np.sqrt(np.log(ratio)))


def spreading_distance(generalised_perveance: Values, radius: Values, ratio: Values) -> Values:
    """Return z = r0 F(r/r0) / √(2K) (m), where a parallel cold beam has grown by a ratio."""
    return radius * spreading_integral(ratio) / np.sqrt(2 * generalised_perveance)


def spreading_radius(generalised_perveance: Values, radius: Values, distance: Values) -> Values:
    """Return the radius (m) of a cold beam at a distance from where it is parallel."""
    from scipy.special import dawsn

    integral = np.sqrt(2 * generalised_perveance) * np.abs(distance) / radius
    root = np.minimum(integral / 2, 1 + np.sqrt(np.log1p(integral)))  # √ln(r/r0), from above
    for _ in range(40):  # Newton's method, on a convex function.
        root = root - dawsn(root) + integral / 2 * np.exp(-(root**2))
    return radius * np.exp(root**2)


def spreading_slope(generalised_perveance: Values, ratio: Values) -> Values:
    """Return dr/dz = √(2K ln(r/r0)) (rad)."""
    return np.sqrt(2 * generalised_perveance * np.log(ratio))


def compensation_rate(
    charge: Values, current_density: Values, gas_density: Values, cross_section: Values
) -> Values:
    """Return dn/dt = Φ n σ (1/m³s), the rate at which compensating particles are created."""
    return current_density / np.abs(charge) * gas_density * cross_section


def compensation_time(
    mass: Values, charge: Values, voltage: Values, gas_density: Values, cross_section: Values
) -> Values:
    """Return τ = Q / (v n σ) (s)."""
    charge_state = np.abs(charge) / ELEMENTARY_CHARGE
    return charge_state / (beam_speed(mass, charge, voltage) * gas_density * cross_section)
