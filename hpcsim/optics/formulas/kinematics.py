"""Species, energy, speed and rigidity."""

from typing import TypeAlias

import numpy as np

from hpcsim.case.species import mass_and_charge
from hpcsim.constants import ELEMENTARY_CHARGE
from hpcsim.errors import InputError, cause_and_fix
from hpcsim.optics.maps.motion import Reference

Values: TypeAlias = float | np.ndarray


def ion(species: str) -> tuple[float, float]:
    """Return the mass (kg) and the charge (C) of a species such as "Ar8+"."""
    try:
        mass, charge_state = mass_and_charge(species)
    except ValueError as error:
        raise InputError("species", *cause_and_fix(error)) from None
    return mass, charge_state * ELEMENTARY_CHARGE


def beam_energy(
    charge: Values, source_potential: Values, beamline_potential: Values = 0.0
) -> Values:
    """Return the kinetic energy (J): E = q (V_source − V_beamline)."""
    return charge * (source_potential - beamline_potential)


def beam_speed(mass: Values, charge: Values, voltage: Values) -> Values:
    """Return the speed (m/s) after acceleration from rest, with relativity."""
    return _accelerated(mass, charge, voltage).speed


def magnetic_rigidity(mass: Values, charge: Values, voltage: Values) -> Values:
    """Return Bρ = p / |q| (T m), with relativity."""
    return _accelerated(mass, charge, voltage).rigidity


def beta_gamma(mass: Values, charge: Values, voltage: Values) -> Values:
    """Return p / mc."""
    return _accelerated(mass, charge, voltage).beta_gamma


def _accelerated(mass: Values, charge: Values, voltage: Values) -> Reference:
    return Reference(mass, np.abs(charge), np.abs(charge * voltage))
