"""Masses and charges of particles named as in the laboratory: H+, H2+, e-, Ar8+, 181Ta20+."""

import re

from hpcsim.constants import ATOMIC_MASS, ELECTRON_MASS

_ION = re.compile(r"(?P<isotope>\d{0,3})(?P<symbol>[A-Z][a-z]?)(?P<count>\d{0,3})(?P<sign>[+-])")
_HYDROGEN_ISOTOPES = {"D": 2, "T": 3}
_FIX = 'Write it like "H+", "H2+", "e-", "Ar8+" or "181Ta20+", or give mass and charge instead.'


def mass_and_charge(name: str) -> tuple[float, int]:
    """Return the mass (kg) and the charge state of a species, or raise ValueError.

    Without a mass number the most abundant isotope is meant. The digits before the sign are the
    charge state, except after hydrogen, where they count the atoms of a molecule.
    """
    import periodictable

    spelt = name.strip().replace("−", "-")
    if spelt == "e-":
        return ELECTRON_MASS, -1
    ion = _ION.fullmatch(spelt)
    if ion is None or int(ion["count"] or 1) == 0:
        raise ValueError(f'"{name}" is not the name of an ion. {_FIX}')

    symbol, count = ion["symbol"], int(ion["count"] or 1)
    try:
        element = periodictable.elements.symbol("H" if symbol in _HYDROGEN_ISOTOPES else symbol)
    except ValueError:
        raise ValueError(f'there is no element "{symbol}". {_FIX}') from None
    abundances = {isotope.isotope: isotope.abundance for isotope in element}
    if symbol == "U":  # periodictable has no abundances for it.
        abundances = {238: 1}
    if not (ion["isotope"] or any(abundances.values())):
        raise ValueError(f"{symbol} has no natural isotope. Put the mass number first.")
    most_abundant = max(abundances, key=abundances.__getitem__)
    mass_number = int(ion["isotope"] or _HYDROGEN_ISOTOPES.get(symbol, most_abundant))
    if mass_number not in element.isotopes:
        raise ValueError(f"{symbol} has no isotope {mass_number}. Check the mass number.")

    atoms, charge = (count, 1) if element.number == 1 else (1, count)
    if charge > element.number:
        raise ValueError(f"{symbol} has only {element.number} electrons. Lower the charge state.")
    if ion["sign"] == "-":
        if charge > 1:
            raise ValueError(f'"{name}" could be a molecule or an atom. Give mass and charge.')
        charge = -charge
    neutral_mass = atoms * element[mass_number].mass * ATOMIC_MASS
    return neutral_mass - charge * ELECTRON_MASS, charge
