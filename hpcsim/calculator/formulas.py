"""The steps of each formula of `hpcsim calc`.

A step is a function whose parameters are named after options, or after results of earlier steps.
A step is evaluated if all its inputs are known and its first result is not.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from hpcsim import optics
from hpcsim.constants import BOLTZMANN, ELEMENTARY_CHARGE
from hpcsim.optics.formulas.extraction import debye_length, sheath_distance

_ROOM_TEMPERATURE = 293.15 * BOLTZMANN  # J


class FormulaStep(NamedTuple):
    """A function, and a "name unit" for each value that it returns.

    An intermediate result is printed, but a calculation needs at least one other result.
    """

    function: Callable[..., Any]
    results: tuple[str, ...]
    is_intermediate: bool = False


class Calculator(NamedTuple):
    """A formula's line of help, and its steps."""

    help: str
    steps: tuple[FormulaStep, ...]


def _step(function: Callable[..., Any], *results: str) -> FormulaStep:
    return FormulaStep(function, results)


def _intermediate(function: Callable[..., Any], result: str) -> FormulaStep:
    return FormulaStep(function, (result,), is_intermediate=True)


def _calculator(text: str, *steps: FormulaStep) -> Calculator:
    return Calculator(text, steps)


_VOLTAGE = _intermediate(lambda energy, charge: energy / abs(charge), "voltage kV")
_AREA = _intermediate(lambda radius: math.pi * radius**2, "area mm^2")
_FOCAL_LENGTHS = _step(optics.quadrupole_focal_lengths, "focal_length_x mm", "focal_length_y mm")
_GENERALISED_PERVEANCE = _intermediate(optics.generalised_perveance, "generalised_perveance")
_BEAM_FIELD = _calculator(
    "The charge density, field and potential of a round beam in a tube",
    _VOLTAGE,
    _step(optics.beam_potential, "potential V"),
    _step(optics.beam_field, "electric_field V/m"),
    _step(
        lambda mass, charge, voltage, current, radius: optics.beam_field(
            mass, charge, voltage, current, radius, radius
        ),
        "field_at_edge V/m",
    ),
    _step(optics.beam_charge_density, "charge_density C/m^3"),
)
_ELLIPSE = (
    "gamma mrad/mm",
    "area mm*mrad",
    "x_max mm",
    "xp_max mrad",
    "x_intercept mm",
    "xp_intercept mrad",
    "xp_at_x_max mrad",
    "x_at_xp_max mm",
    "major_radius mm",
    "minor_radius mm",
    "tilt deg",
)

CALCULATORS = {
    "beam-energy": _calculator(
        "The energy, speed and rigidity of an ion",
        _intermediate(optics.beam_energy, "energy keV"),
        _VOLTAGE,
        _step(lambda charge, voltage: abs(optics.beam_energy(charge, voltage)), "energy keV"),
        _step(optics.beam_speed, "speed m/s"),
        _step(optics.beta_gamma, "beta_gamma"),
        _step(optics.magnetic_rigidity, "rigidity T*m"),
    ),
    "plasma-current": _calculator(
        "The thermal current from a plasma through an aperture",
        _AREA,
        _step(optics.plasma_current, "current mA"),
        _step(
            lambda mass, charge, density, temperature: optics.plasma_current(
                mass, charge, density, temperature, 1.0
            ),
            "current_density A/m^2",
        ),
        _intermediate(optics.mean_speed, "mean_speed m/s"),
    ),
    "child-langmuir": _calculator(
        "The space-charge limit of a plane gap, or the gap for a --current-density",
        _VOLTAGE,
        _step(optics.child_langmuir, "current_density A/m^2"),
        _step(
            lambda mass, charge, voltage, current_density: (
                (optics.child_langmuir(mass, charge, voltage, 1.0) / current_density) ** 0.5
            ),
            "gap mm",
        ),
        _AREA,
        _step(lambda current_density, area: current_density * area, "current mA"),
    ),
    "perveance": _calculator(
        "The perveance I / V^1.5, and with a species the generalised perveance K",
        _VOLTAGE,
        _step(optics.perveance, "perveance A/V^1.5"),
        _GENERALISED_PERVEANCE,
    ),
    "bohm-velocity": _calculator(
        "The least speed of ions at the edge of a sheath", _step(optics.bohm_velocity, "speed m/s")
    ),
    "sheath": _calculator(
        "The 1D sheath: at the wall, and at a --distance or a --drop",
        _intermediate(debye_length, "debye_length µm"),
        _step(
            lambda density, temperature, wall_drop, mach=1.0: optics.sheath_field(
                density, temperature, wall_drop, mach
            ),
            "field_at_wall V/m",
        ),
        _step(optics.sheath_drop, "drop V"),
        _step(sheath_distance, "distance µm"),
        _step(optics.sheath_field, "electric_field V/m"),
        _step(optics.sheath_densities, "ion_share", "electron_share"),
        _intermediate(optics.bohm_velocity, "bohm_velocity m/s"),
    ),
    "gap-lens": _calculator(
        "The focal length of an immersion lens, as printed and by the paraxial equation",
        _intermediate(lambda length: length, "gap mm"),
        _step(optics.gap_lens_focal_length, "focal_length mm"),
        _step(optics.gap_lens_paraxial_focal_length, "paraxial_focal_length mm"),
    ),
    "einzel": _calculator(
        "The voltage ratio R of an einzel lens",
        _step(optics.einzel_voltage_ratio, "voltage_ratio"),
    ),
    "solenoid": _calculator(
        "The focal length of a thin solenoid, and with a beam's --radius its thrusts",
        _VOLTAGE,
        _intermediate(lambda field, length: field**2 * length, "field_squared_integral T^2*m"),
        _step(optics.solenoid_focal_length, "focal_length mm"),
        _step(optics.solenoid_rotation, "rotation deg"),
        _step(optics.solenoid_azimuthal_velocity, "azimuthal_velocity m/s"),
        _step(optics.solenoid_radial_velocity, "radial_velocity m/s"),
    ),
    "magnetic-dipole": _calculator(
        "The bending radius in a field, or the field for a radius",
        _VOLTAGE,
        _step(optics.dipole_radius, "radius mm"),
        _step(optics.dipole_field, "field T"),
        _intermediate(optics.magnetic_rigidity, "rigidity T*m"),
    ),
    "sector-field": _calculator(
        "The field of an inhomogeneous sector magnet",
        _step(optics.sector_field, "field_x T", "field_y T"),
    ),
    "electrostatic-dipole": _calculator(
        "The bending radius or its field, or the voltage of cylindrical plates",
        _VOLTAGE,
        _step(  # Radius and field are in inverse proportion, so one formula gives either.
            lambda voltage, radius: optics.electrostatic_dipole_radius(voltage, radius),
            "electric_field V/m",
        ),
        _step(optics.electrostatic_dipole_radius, "radius mm"),
        _step(optics.cylindrical_plates, "plate_voltage V", "orbit_radius mm"),
        _step(optics.cylindrical_potential_and_field, "potential V", "radial_field V/m"),
    ),
    "edge-focusing": _calculator(
        "The vertical focal length of a pole face",
        _step(optics.edge_focal_length, "focal_length_y mm"),
    ),
    "barber": _calculator(
        "The foci of a sector magnet with square ends, by Barber's rule",
        _step(optics.barber_distance, "symmetric_distance mm"),
        _step(optics.barber_image_distance, "image_distance mm"),
    ),
    "double-focusing": _calculator(
        "The edge angles and foci of a symmetric double-focusing dipole",
        _step(optics.double_focusing, "edge_angle deg", "focal_distance mm"),
        _step(
            lambda angle: optics.double_focusing(1.0, angle), "edge_angle deg", "distance_in_radii"
        ),
    ),
    "deflector": _calculator(
        "The angle from parallel plates", _VOLTAGE, _step(optics.deflector_angle, "angle mrad")
    ),
    "xy-magnet": _calculator(
        "The angle from a steering magnet", _VOLTAGE, _step(optics.xy_magnet_angle, "angle mrad")
    ),
    "electrostatic-quadrupole": _calculator(
        "The strength k^2 and the focal lengths",
        _VOLTAGE,
        _step(
            lambda voltage, electrode_voltage, radius, charge=ELEMENTARY_CHARGE: (
                optics.electrostatic_quadrupole_strength(voltage, electrode_voltage, radius)
                * math.copysign(1, charge)
            ),
            "strength 1/m^2",
        ),
        _FOCAL_LENGTHS,
    ),
    "magnetic-quadrupole": _calculator(
        "The strength k^2 and the focal lengths",
        _VOLTAGE,
        _intermediate(lambda field, radius: field / radius, "gradient T/m"),
        _step(optics.magnetic_quadrupole_strength, "strength 1/m^2"),
        _FOCAL_LENGTHS,
    ),
    "ellipse": _calculator(
        "The dimensions of an emittance ellipse", _step(optics.ellipse, *_ELLIPSE)
    ),
    "enclosed-fraction": _calculator(
        "The share of a KV and of a Gaussian beam inside a multiple of the rms ellipse",
        _step(lambda multiple: optics.enclosed_fraction(multiple, "kv"), "kv"),
        _step(lambda multiple: optics.enclosed_fraction(multiple, "gaussian"), "gaussian"),
    ),
    "normalised-emittance": _calculator(
        "The emittance times beta gamma",
        _VOLTAGE,
        _step(optics.normalised_emittance, "emittance_n mm*mrad"),
    ),
    "thermal-emittance": _calculator(
        "The normalised rms emittance from the ion temperature, of a hole or a slit",
        _step(optics.thermal_emittance, "emittance_n mm*mrad"),
        _step(optics.slit_thermal_emittance, "emittance_n mm*mrad"),
    ),
    "magnetic-emittance": _calculator(
        "The normalised rms emittance of a beam that is born in a solenoid",
        _step(optics.magnetic_emittance, "emittance_n mm*mrad"),
    ),
    "brightness": _calculator(
        "The current over the normalised emittances",
        _intermediate(lambda emittance: emittance, "emittance_x mm*mrad"),
        _intermediate(lambda emittance_x: emittance_x, "emittance_y mm*mrad"),
        _step(optics.brightness, "brightness A/mm^2/mrad^2"),
    ),
    "beam-field": _BEAM_FIELD,
    "beam-potential": _BEAM_FIELD,
    "beam-spreading": _calculator(
        "How a parallel cold beam grows over a --distance, or up to a --final-radius",
        _VOLTAGE,
        _GENERALISED_PERVEANCE,
        _intermediate(lambda length: length, "distance mm"),
        _step(optics.spreading_radius, "final_radius mm"),
        _intermediate(lambda final_radius, radius: final_radius / radius, "ratio"),
        _step(optics.spreading_distance, "distance mm"),
        _intermediate(optics.spreading_integral, "F"),
        _step(optics.spreading_slope, "slope mrad"),
    ),
    "compensation-time": _calculator(
        "The time that ionisation of the gas takes to compensate a beam",
        _VOLTAGE,
        _intermediate(
            lambda pressure, gas_temperature=_ROOM_TEMPERATURE: pressure / gas_temperature,
            "gas_density 1/m^3",
        ),
        _step(optics.compensation_time, "time µs"),
        _step(optics.compensation_rate, "rate 1/m^3/s"),
    ),
}
