"""Text tables of particles whose columns have names and units, such as CSV."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hpcsim.case.units import BEAM_ENERGY, CURRENT, LENGTH, MASS, SLOPE, TIME, Dimension
from hpcsim.constants import ATOMIC_MASS, ELEMENTARY_CHARGE, SPEED_OF_LIGHT
from hpcsim.formats.columns import TextTable
from hpcsim.formats.errors import FormatError
from hpcsim.formats.headings import Column, read_column
from hpcsim.formats.particles.model import Particles
from hpcsim.formats.particles.records import ParticleColumns

_SPEED = Dimension("speed", "m/s", "m/s")
_MOMENTUM = Dimension("momentum", "kg*m/s", "eV/c")
_CHARGE = Dimension("charge", "C", "e")
_ANGULAR_VELOCITY = Dimension("angular velocity", "rad/s", "rad/s")

#: The dimension of each quantity, and its alternative names.
QUANTITIES: dict[str, tuple[Dimension | None, str]] = {
    **{axis: (LENGTH, f"pos{axis} {axis}pos position{axis} endpos{axis}") for axis in "xyzr"},
    **{
        f"{axis}p": (SLOPE, f"{axis}' {axis}prime d{axis}/dz {axis}angle angle{axis}")
        for axis in "xyr"
    },
    **{f"v{axis}": (_SPEED, f"vel{axis} velocity{axis} endvel{axis}") for axis in "xyzr"},
    **{f"p{axis}": (_MOMENTUM, f"mom{axis} momentum{axis}") for axis in "xyz"},
    "vtheta": (_SPEED, "vphi vθ vφ"),
    "omega": (_ANGULAR_VELOCITY, "ω"),
    "momentum": (_MOMENTUM, "p"),
    "energy": (BEAM_ENERGY, "e ek ekin ke kineticenergy wkin"),
    "time": (TIME, "t tof"),
    "current": (CURRENT, "i iq"),
    "mass": (MASS, "m"),
    "charge": (None, "q chargestate"),
    "weight": (None, "w weights weighting share"),
    "lost": (None, "loss"),
    "status": (None, "alive"),
    "-": (None, "id n no # index number particle ion ion# ionn particleid phase z' zp"),
}
_NAMES = {
    name: quantity
    for quantity, (_, more) in QUANTITIES.items()
    for name in (quantity, *more.split())
}
vocabulary = _NAMES.get


def read_named(
    table: TextTable, heading: list[Column] | None, names: Sequence[str] | None
) -> ParticleColumns:
    """Read the columns that the user names in `names`, or else those that the heading names."""
    columns = (heading or []) if names is None else _as_given(names, heading, table)
    records = ParticleColumns({})
    used = {number: each for number, each in enumerate(columns) if each.quantity not in (None, "-")}
    for number, column in used.items():
        quantity, values = _in_si_units(column, table.rows[:, number])
        if quantity in records.columns:
            fix = 'Give columns, with "-" for those to skip.'
            raise FormatError(f'"{column.text}" is a second column of {quantity}', fix)
        records.columns[quantity] = values
    if not records.columns:
        raise FormatError("every column is skipped", "Name the columns, as in x [mm].")
    if not {"lost", "status"} & records.columns.keys():  # Lost particles may have empty cells.
        table.require_finite(list(used))
    if unknown := [f'"{each.text}"' for each in columns if each.quantity is None and each.text]:
        records.warnings.append(f"these columns are not known, and not used: {', '.join(unknown)}")
    return records


def _as_given(names: Sequence[str], heading: list[Column] | None, table: TextTable) -> list[Column]:
    if len(names) != (count := table.rows.shape[1]):
        cause = f"the file has {count} columns, but columns names {len(names)}"
        raise FormatError(cause, 'Name each, with "-" for those to skip.')
    columns = []
    for name, stated in zip(names, heading or [Column("", None)] * count, strict=True):
        given = Column(name, "-") if name == "-" else read_column(name, vocabulary)
        if given.quantity is None:
            fix = f"Choose from: {', '.join(QUANTITIES)}."
            raise FormatError(f'"{name}" in columns is not a known quantity', fix)
        dimension = QUANTITIES[given.quantity][0]
        scales = [each.scale(dimension) for each in (given, stated)] if dimension else [None]
        if None not in scales and not math.isclose(*filter(None, scales)):
            cause = f'the file states "{stated.unit}" for the column that is given as "{name}"'
            raise FormatError(cause, "Leave that unit out of columns.")
        columns.append(Column(name, given.quantity, given.unit or stated.unit))
    return columns


def _in_si_units(column: Column, values: np.ndarray) -> tuple[str, np.ndarray]:
    quantity = column.quantity or ""
    if quantity == "weight":  # W is also an energy, and w an angular velocity.
        meanings = {"energy": BEAM_ENERGY, "omega": _ANGULAR_VELOCITY}
        quantity = next((name for name in meanings if column.scale(meanings[name])), quantity)
    if quantity == "charge" and (scale := column.scale(_CHARGE)):
        states = values * scale / ELEMENTARY_CHARGE
        is_of_one_particle = np.abs(states).max() < 1000
        return ("charge", states) if is_of_one_particle else ("weight", values)
    dimension = QUANTITIES[quantity][0]
    if dimension is None:
        return quantity, values
    if scale := column.scale(dimension):
        return quantity, values * scale
    powers = {"kg": 2, _MOMENTUM.unit: 1}  # Physicists leave the c out of MeV/c and MeV/c².
    if dimension.unit in powers and (scale := column.scale(BEAM_ENERGY)):
        return quantity, values * scale / SPEED_OF_LIGHT ** powers[dimension.unit]
    cause = f'the column "{column.text}" states no unit of {dimension.name}'
    example = f"{quantity} [{dimension.usual}]"
    raise FormatError(cause, f'Write it like "{example}", in the heading or in columns.')


def write_csv(path: Path, particles: Particles) -> None:
    """Write a heading with units, and a row for each particle."""
    columns = dict(zip(("x [m]", "y [m]", "z [m]"), particles.positions.T, strict=True))
    columns |= zip(("vx [m/s]", "vy [m/s]", "vz [m/s]"), particles.velocities.T, strict=True)
    ones = np.ones(len(particles))
    if not particles.has_z:
        del columns["z [m]"]
    if particles.current:
        columns["current [A]"] = particles.current * particles.shares
    else:
        columns["weight"] = particles.shares
    if particles.mass is not None:
        columns["mass [u]"] = ones * particles.mass / ATOMIC_MASS
    if particles.charge is not None:
        columns["charge [e]"] = ones * particles.charge
    if particles.times is not None:
        columns["time [s]"] = particles.times
    rows = np.column_stack(list(columns.values()))
    np.savetxt(path, rows, "%.15g", ",", header=",".join(columns), comments="")
