"""The options of `hpcsim calc`. Nothing here may be slow to import."""

from typing import NamedTuple


class Option(NamedTuple):
    """A quantity's SI unit, customary unit and help text. The units of a pure number are empty."""

    unit: str
    usual: str
    help: str
    is_positive: bool = True
    aliases: tuple[str, ...] = ()


def _length(text: str, *aliases: str, is_positive: bool = True) -> Option:
    return Option("m", "mm", text, is_positive, aliases)


def _potential(text: str, *aliases: str) -> Option:
    return Option("V", "kV", text, False, aliases)


OPTIONS = {
    "species": Option("", "", "The ion, such as H+, H-, Ar8+ or 181Ta20+"),
    "mass": Option("kg", "u", "The mass, in place of --species"),
    "charge": Option("", "", "The charge state, in place of --species", False),
    "voltage": _potential("The voltage that accelerated the beam from rest"),
    "energy": Option("J", "keV", "The kinetic energy of one ion, in place of --voltage"),
    "source_potential": _potential("The potential of the source"),
    "beamline_potential": _potential("The potential of the beamline; 0 by default"),
    "entrance_voltage": _potential("V1, counted from where the beam is at rest"),
    "exit_voltage": _potential("V2, counted from where the beam is at rest"),
    "einzel_voltage": _potential(
        "That of the centre electrode, counted from where the beam is at rest"
    ),
    "plate_voltage": _potential("The plates are at plus and minus this"),
    "electrode_voltage": _potential("The poles are at plus and minus this", "pole_voltage"),
    "inner_potential": _potential("The potential of the inner plate"),
    "outer_potential": _potential("The potential of the outer plate"),
    "wall_drop": Option(
        "V", "V", "The plasma potential above the wall's", aliases=("plasma_potential",)
    ),
    "drop": Option("V", "V", "How far a point of the sheath is below the plasma potential"),
    "current": Option("A", "mA", "The beam current, as a magnitude"),
    "current_density": Option("A/m^2", "mA/cm2", "The current density"),
    "field": Option("T", "T", "The magnetic field; in a quadrupole, on the pole tips", False),
    "gradient": Option("T/m", "T/m", "The gradient of a magnetic quadrupole", False),
    "field_squared_integral": Option("T^2*m", "T2*m", "The integral of B^2 along the axis"),
    "field_index": Option("", "", "The field index n", False),
    "electric_field": Option("V/m", "kV/cm", "The electric field", False),
    "gap": _length("The distance between the electrodes"),
    "length": _length("The effective length"),
    "radius": _length("The radius of the beam, the aperture or the bend", "beam_radius"),
    "inner_radius": _length("The radius of the inner plate"),
    "outer_radius": _length("The radius of the outer plate"),
    "tube_radius": _length("The radius of the beam tube"),
    "final_radius": _length("The radius to which the beam has grown"),
    "width": _length("The full width of a slit"),
    "distance": _length("The length of the drift, or the distance from the wall"),
    "object_distance": _length("From the object to the magnet", is_positive=False),
    "at": _length("The distance from the axis; 0 by default", is_positive=False),
    "x": _length("The distance outwards from the orbit", is_positive=False),
    "y": _length("The height above the midplane", is_positive=False),
    "area": Option("m^2", "mm2", "The area of the aperture, in place of --radius"),
    "angle": Option("rad", "deg", "The bending angle"),
    "edge_angle": Option("rad", "deg", "The angle of the pole face", False),
    "alpha": Option("", "", "Twiss alpha", False),
    "beta": Option("m/rad", "mm/mrad", "Twiss beta"),
    "emittance": Option("m*rad", "mm*mrad", "The emittance, without a factor of pi"),
    "emittance_x": Option("m*rad", "mm*mrad", "The normalised emittance in x"),
    "emittance_y": Option("m*rad", "mm*mrad", "The normalised emittance in y"),
    "multiple": Option("", "", "The area of the ellipse over that of the rms ellipse"),
    "temperature": Option(
        "J", "eV", "In eV or K", aliases=("ion_temperature", "electron_temperature")
    ),
    "density": Option("1/m^3", "/m3", "The density of the plasma", aliases=("plasma_density",)),
    "mach": Option("", "", "The ions' speed over the Bohm velocity; 1 by default"),
    "gas_density": Option("1/m^3", "/m3", "The density of the gas"),
    "pressure": Option("Pa", "mbar", "The pressure of the gas, in place of --gas-density"),
    "gas_temperature": Option("J", "K", "The temperature of the gas; 293.15 K by default"),
    "cross_section": Option("m^2", "cm2", "The cross-section for ionisation"),
}


def flag(name: str) -> str:
    """Return the command-line flag of an option."""
    return f"--{name.replace('_', '-')}"
