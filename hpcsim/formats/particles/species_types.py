"""The names that openPMD gives to species: "proton", "H-", "#40Ar+8"."""

import math
import re

from hpcsim.case.species import mass_and_charge
from hpcsim.constants import ATOMIC_MASS, ELECTRON_MASS

_COMMON = {"electron": "e-", "proton": "H+", "deuteron": "D+", "H-": "H-", "H2+": "H2+"}
_ATOM = re.compile(r"(?:#(\d+))?([A-Z][a-z]?)(?:([+-])(\d+)|(\++|-+))?")
_SAME_MASS = 1e-6  # Relative tolerance. It separates isobars such as argon and calcium.


def read_species_type(name: str) -> dict[str, float]:
    """Return the mass (kg), and the charge state if the name has it, or raise ValueError."""
    if name == "positron":
        return {"mass": ELECTRON_MASS, "charge": 1}
    if atom := name not in _COMMON and _ATOM.fullmatch(name):
        isotope, symbol, sign, digits, signs = atom.groups("")
        charge = int(sign + digits) if sign else signs.count("+") - signs.count("-")
        mass = mass_and_charge(f"{isotope}{symbol}+")[0] - (charge - 1) * ELECTRON_MASS
        return {"mass": mass, "charge": charge} if charge else {"mass": mass}
    return dict(zip(("mass", "charge"), mass_and_charge(_COMMON.get(name, name)), strict=True))


def species_type(mass: float, charge: int) -> str:
    """Return the name of a particle with this mass (kg) and charge state."""
    import periodictable

    for name in *_COMMON, "positron":
        known = read_species_type(name)
        if known["charge"] == charge and math.isclose(known["mass"], mass, rel_tol=0.01):
            return name
    neutral = (mass + charge * ELECTRON_MASS) / ATOMIC_MASS
    number = round(neutral)
    mass_errors = {
        element.symbol: abs(element[number].mass / neutral - 1)
        for element in periodictable.elements
        if number in element.isotopes and element.number
    }
    symbol = min(mass_errors, key=mass_errors.__getitem__, default="")
    if mass_errors.get(symbol, 1) > _SAME_MASS:
        return f"other:{mass / ATOMIC_MASS:.6g}u{charge:+d}"
    return f"#{number}{symbol}{charge:+d}"
