"""Read a particle file. The format is detected from the content."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpcsim.case.species import mass_and_charge
from hpcsim.errors import cause_and_fix
from hpcsim.formats.columns import read_head, read_table
from hpcsim.formats.errors import FormatError, as_input_error
from hpcsim.formats.files import HDF5_SIGNATURE, first_bytes
from hpcsim.formats.headings import find_heading
from hpcsim.formats.particles.ibsimu import read_ibsimu
from hpcsim.formats.particles.model import Particles, main_axis
from hpcsim.formats.particles.named import read_named, vocabulary
from hpcsim.formats.particles.openpmd import read_openpmd
from hpcsim.formats.particles.records import ParticleColumns, assemble
from hpcsim.formats.particles.tracewin import is_dst, read_dst, read_tracewin_text
from hpcsim.formats.particles.travel import read_travel


def read_particles(
    path: str | os.PathLike[str],
    species: str | None = None,
    *,
    mass: float | None = None,
    charge: int | None = None,
    energy: float | None = None,
    columns: Sequence[str] | None = None,
    group: str | None = None,
    axis: str | None = None,
) -> Particles:
    """Read CSV, an IBSimu dump, TraceWin, Path Manager/Travel or openPMD, or raise InputError.

    `species`, such as "Ar8+", or `mass` (kg) and `charge`, supply the species if the file does not
    state it, or select one if the file has several. `energy` (J) is for a table without energies.
    `columns`, such as ["x [mm]", "x' [mrad]", "-"], names a table's columns. `group` selects a
    group of an HDF5 file. If the beam moves along "x" or "y", `axis` rotates that axis into z.
    """
    with as_input_error(str(path)), np.errstate(all="ignore"):  # Later checks report overflows.
        if species is not None:
            try:
                mass, charge = mass_and_charge(species)
            except ValueError as error:
                raise FormatError(*cause_and_fix(error)) from None
        particles = assemble(_read_records(Path(path), columns, group), mass, charge, energy)
        return _along_z(particles, axis)


def _along_z(particles: Particles, axis: str | None) -> Particles:
    if axis is None:
        if (fastest := main_axis(particles)) == "z":
            return particles
        warning = f'the particles move along {fastest}, not z; axis = "{fastest}" would turn them'
        return replace(particles, warnings=(*particles.warnings, warning))
    if axis not in ("x", "y", "z") or (axis != "z" and (particles.is_round or not particles.has_z)):
        raise FormatError(f'the beam of this file cannot go along "{axis}"', "Remove axis.")
    turns = 2 - "xyz".index(axis)  # A cyclic permutation keeps the axes right-handed.
    positions, velocities = np.roll([particles.positions, particles.velocities], turns, axis=-1)
    return replace(particles, positions=positions, velocities=velocities)


def _read_records(path: Path, names: Sequence[str] | None, group: str | None) -> ParticleColumns:
    start = first_bytes(path)
    is_hdf5 = start.startswith(HDF5_SIGNATURE)
    if group is not None and not is_hdf5:
        raise FormatError("only an HDF5 file has groups", "Remove group.")
    if is_hdf5:
        records: ParticleColumns | None = read_openpmd(path, group)
    elif is_dst(path, start):
        records = read_dst(path)
    else:
        head = read_head(path)
        records = read_travel(path, head)
        records = read_tracewin_text(path, head) if records is None else records
    if records is None:
        return _read_plain_table(path, names)
    if names is not None:
        raise FormatError("the format of this file fixes its columns", "Remove columns.")
    return records


def _read_plain_table(path: Path, names: Sequence[str] | None) -> ParticleColumns:
    try:
        table = read_table(path)
    except FormatError as error:
        if path.suffix.lower() != ".dst":
            raise
        cause = f"this is no binary TraceWin file, though it may be DYNAC's text ({error})"
        raise FormatError(cause, "For text, remove the first line and give columns.") from None
    heading = find_heading(table.titles, table.rows.shape[1], vocabulary)
    if names is None and (dump := read_ibsimu(table, heading)) is not None:
        return dump
    if names is None and heading is None:
        cause = f"the file's {table.rows.shape[1]} columns have no names, and are no IBSimu dump"
        raise FormatError(
            cause, 'Name them in a heading or in columns, like "x [mm]", "xp [mrad]".'
        )
    return read_named(table, heading, names)
