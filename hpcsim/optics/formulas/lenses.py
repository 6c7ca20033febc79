"""Gap lenses, solenoids and quadrupoles. A focal length is negative if the lens defocuses."""

import numpy as np

from hpcsim.optics.formulas.kinematics import Values, beam_speed, magnetic_rigidity


def gap_lens_focal_length(entrance_voltage: Values, exit_voltage: Values, gap: Values) -> Values:
    """Return f (m) as in the paper: f/L = 4 (√(V2/V1) + 1) / (V1/V2 + V2/V1 − 2)."""
    ratio = np.abs(exit_voltage / entrance_voltage)
    return 4 * gap * (np.sqrt(ratio) + 1) / (1 / ratio + ratio - 2)


def gap_lens_paraxial_focal_length(
    entrance_voltage: Values, exit_voltage: Values, gap: Values
) -> Values:
    """Return the image focal length (m) of two thin apertures: 2/3 of the paper's value."""
    return 2 / 3 * gap_lens_focal_length(entrance_voltage, exit_voltage, gap)


def einzel_voltage_ratio(voltage: Values, einzel_voltage: Values) -> Values:
    """Return R = (V_einzel − V0) / V0. Both voltages are 0 where the beam is at rest."""
    return (einzel_voltage - voltage) / voltage


def solenoid_focal_length(
    mass: Values, charge: Values, voltage: Values, field_squared_integral: Values
) -> Values:
    """Return f (m) of a thin solenoid: 1/f = q² ∫B² dz / 4p², which is q² ∫B² dz / 8mE."""
    return 4 * magnetic_rigidity(mass, charge, voltage) ** 2 / field_squared_integral


def solenoid_rotation(
    mass: Values, charge: Values, voltage: Values, field: Values, length: Values
) -> Values:
    """Return the angle (rad) by which the beam turns from x towards y: −q B L / 2p."""
    return -np.sign(charge) * field * length / (2 * magnetic_rigidity(mass, charge, voltage))


def solenoid_azimuthal_velocity(
    mass: Values, charge: Values, field: Values, radius: Values
) -> Values:
    """Return the azimuthal velocity (m/s) gained at the end of a solenoid: vθ = q B r / 2m."""
    return charge * field * radius / (2 * mass)


def solenoid_radial_velocity(
    mass: Values, charge: Values, voltage: Values, field_squared_integral: Values, radius: Values
) -> Values:
    """Return vr (m/s) behind a thin solenoid: −r q² ∫B² dz / (4 m² vz)."""
    focal_length = solenoid_focal_length(mass, charge, voltage, field_squared_integral)
    return -radius * beam_speed(mass, charge, voltage) / focal_length


def electrostatic_quadrupole_strength(
    voltage: Values, electrode_voltage: Values, radius: Values
) -> Values:
    """Return k² = V_quad / (a² V0) (1/m²), for a positive beam."""
    return electrode_voltage / (radius**2 * np.abs(voltage))


def magnetic_quadrupole_strength(
    mass: Values, charge: Values, voltage: Values, gradient: Values
) -> Values:
    """Return k² = q G / p (1/m²), where G is the pole tip's field over its radius."""
    return np.sign(charge) * gradient / magnetic_rigidity(mass, charge, voltage)


def quadrupole_focal_lengths(strength: Values, length: Values) -> tuple[Values, Values]:
    """Return fx and fy (m) for a strength k²: 1/fx = k sin kL and 1/fy = −k sinh kL."""
    wavenumber = np.sqrt(strength + 0j)
    phase = wavenumber * length
    return 1 / (wavenumber * np.sin(phase)).real, -1 / (wavenumber * np.sinh(phase)).real
