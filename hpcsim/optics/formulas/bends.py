"""Magnetic and electrostatic dipoles, and small deflections."""

import numpy as np

from hpcsim.optics.formulas.kinematics import Values, magnetic_rigidity


def dipole_radius(mass: Values, charge: Values, voltage: Values, field: Values) -> Values:
    """Return the bending radius (m): ρ = p / qB."""
    return magnetic_rigidity(mass, charge, voltage) / np.abs(field)


def dipole_field(mass: Values, charge: Values, voltage: Values, radius: Values) -> Values:
    """Return the field (T) for a given bending radius: B = p / qρ."""
    return magnetic_rigidity(mass, charge, voltage) / radius


def sector_field(
    field: Values, radius: Values, field_index: Values, x: Values, y: Values
) -> tuple[Values, Values]:
    """Return Bx = −B0 n y / R and By = B0 (1 − n x / R) (T) of an inhomogeneous sector."""
    return -field * field_index * y / radius, field * (1 - field_index * x / radius)


def edge_focal_length(radius: Values, edge_angle: Values) -> Values:
    """Return fy = R / tan α (m) of a pole face. In the bending plane, fx = −fy."""
    return radius / np.tan(edge_angle)


def barber_distance(radius: Values, angle: Values) -> Values:
    """Return A = B = R / tan(φ/2) (m), the symmetric foci of a sector with square ends."""
    return radius / np.tan(angle / 2)


def barber_image_distance(radius: Values, angle: Values, object_distance: Values) -> Values:
    """Return B (m), which puts object, centre of curvature and image on a straight line."""
    return -radius * np.tan(angle + np.arctan2(object_distance, radius))


def double_focusing(radius: Values, angle: Values) -> tuple[Values, Values]:
    """Return the edge angle (rad), with 2 tan α = tan(φ/2), and A = B = 2R / tan(φ/2) (m)."""
    return np.arctan(np.tan(angle / 2) / 2), 2 * barber_distance(radius, angle)


def electrostatic_dipole_radius(voltage: Values, electric_field: Values) -> Values:
    """Return the bending radius (m): ρ = 2 V0 / E."""
    return 2 * np.abs(voltage / electric_field)


def cylindrical_plates(
    voltage: Values, inner_radius: Values, outer_radius: Values
) -> tuple[Values, Values]:
    """Return the symmetric plate voltage V0 ln(r2/r1) (V), and the orbit's radius √(r1 r2) (m)."""
    plate_voltage = np.abs(voltage) * np.log(outer_radius / inner_radius)
    return plate_voltage, np.sqrt(inner_radius * outer_radius)


def cylindrical_potential_and_field(
    inner_radius: Values,
    outer_radius: Values,
    inner_potential: Values,
    outer_potential: Values,
    radius: Values,
) -> tuple[Values, Values]:
    """Return the potential (V) and the radial field (V/m) between cylindrical plates."""
    scale = (outer_potential - inner_potential) / np.log(outer_radius / inner_radius)
    return inner_potential + scale * np.log(radius / inner_radius), -scale / radius


def deflector_angle(voltage: Values, plate_voltage: Values, length: Values, gap: Values) -> Values:
    """Return θ = V_plate L / (V0 d) (rad), for plates at ±V_plate."""
    return plate_voltage * length / (np.abs(voltage) * gap)


def xy_magnet_angle(
    mass: Values, charge: Values, voltage: Values, field: Values, length: Values
) -> Values:
    """Return θ = L B |q| / p (rad), which is L B √(q / 2mV0)."""
    return length * field / magnetic_rigidity(mass, charge, voltage)
