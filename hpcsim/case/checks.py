"""Checks that span several tables of a case."""

from collections import Counter

from hpcsim.case.beams import Beam
from hpcsim.case.grid import AXIS_NAMES, Grid, X, Y, Z
from hpcsim.case.schema import Case
from hpcsim.errors import InputError

_SOURCES = {"2d": ("slit",), "rz": ("disc",), "3d": ("disc", "slit")}
_ROUNDING = 1e-9  # Of a cell: "38 mm" and "3.8 cm" must count as the same place.


def check_case(case: Case) -> None:
    """Raise InputError if tables that are valid one by one do not fit together."""
    _check_grid(case)
    _check_boundary(case)
    _check_names(case)
    _check_symmetry(case)
    _check_plasma(case)
    for beam in case.beams:
        _check_source(beam, case.nodes)
    for plane in case.planes:
        _check_inside(f"plane.{plane.name}.z", plane.z, case.nodes)


def _check_grid(case: Case) -> None:
    geometry = case.grid.geometry
    names = [name for name in AXIS_NAMES[geometry] if name]
    for name in "xyrz":
        if name not in names and getattr(case.grid, name):
            cause = f"the {geometry} geometry has no {name} axis"
            raise InputError(f"grid.{name}", cause, f"Give only {', '.join(names)}.")
    for name in names:
        if not getattr(case.grid, name):
            cause = f"the {geometry} geometry needs this extent"
            raise InputError(f"grid.{name}", cause, f'Add {name} = ["0 mm", "10 mm"].')
    if case.grid.r and case.grid.r[0] < 0:
        raise InputError("grid.r", "a radius cannot be negative", 'Start it at "0 mm".')
    for name, axis in zip(names, case.nodes.axes, strict=True):
        if case.nodes.shape[axis] < 3:
            cause = f"the grid is less than two cells wide in {name}"
            raise InputError("grid.spacing", cause, "Check the units, or make the spacing smaller.")


def _check_boundary(case: Case) -> None:
    grid = case.nodes
    for name, face in case.boundary:
        if face is not None and name not in grid.face_names.values():
            cause = f"the {grid.geometry} geometry has no such face"
            fix = f"Choose from: {', '.join(grid.face_names.values())}."
            raise InputError(f"boundary.{name}", cause, fix)
    axis = case.boundary.r_min
    if axis and grid.lower[X] == 0 and (axis.potential is not None or axis.gradient):
        raise InputError("boundary.r_min", "r = 0 is the axis, not a face", "Remove this line.")
    if not case.electrodes and all(face.potential is None for face in grid.faces):
        raise InputError(
            "boundary",
            "nothing fixes the potential",
            'Add an electrode, or a face such as z_max = { potential = "0 V" }.',
        )


def _check_names(case: Case) -> None:
    for key, tables in ("electrode", case.electrodes), ("beam", case.beams), ("plane", case.planes):
        for name, count in Counter(table.name for table in tables).items():
            if count > 1:
                cause = f'{count} {key}s are named "{name}"'
                raise InputError(f"{key}.{name}.name", cause, "Give each a name of its own.")


def _check_symmetry(case: Case) -> None:
    grid = case.nodes
    for electrode in case.electrodes:
        key = f"electrode.{electrode.name}"
        if grid.geometry == "rz" and any(electrode.offset[:Z]):
            cause = "an electrode off the axis breaks the symmetry of the rz geometry"
            raise InputError(f"{key}.offset", cause, 'Use geometry = "3d", or move it along z.')
        if grid.geometry != "2d" and max(radius for _, radius in electrode.outline.points) <= 0:
            cause = "no point has a positive radius"
            raise InputError(f"{key}.outline.points", cause, "Write the points as [z, r].")

    field = [sum(magnet.field[axis] for magnet in case.magnets) for axis in (X, Y, Z)]
    if grid.geometry == "rz" and any(field[:Z]):
        cause = "a transverse field breaks the symmetry of the rz geometry"
        raise InputError("magnet.field", cause, 'Use geometry = "3d", or a field along z.')
    for number, name in grid.face_names.items():
        along_face = [field[axis] for axis in (X, Y, Z) if axis != number // 2]
        if grid.faces[number].is_mirror and any(along_face) and not name.startswith("r"):
            cause = "a magnetic field along a mirror bends the two halves of the beam differently"
            raise InputError(f"boundary.{name}", cause, "Remove the mirror and simulate both.")


def _check_plasma(case: Case) -> None:
    if case.plasma is None:
        return
    for beam in case.beams:
        if beam.charge < 0:
            cause = "the positive plasma model cannot compensate a negative beam"
            raise InputError(f"beam.{beam.name}.charge", cause, "Remove the beam or [plasma].")
    if case.plasma.initial_z is not None:
        _check_inside("plasma.initial_z", case.plasma.initial_z, case.nodes)


def _check_source(beam: Beam, grid: Grid) -> None:
    key = f"beam.{beam.name}"
    if beam.source not in _SOURCES[grid.geometry]:
        cause = f"the {grid.geometry} geometry cannot hold a {beam.source}"
        raise InputError(f"{key}.source", cause, f'Use "{_SOURCES[grid.geometry][0]}".')
    if grid.geometry == "2d" and beam.current is not None:
        cause = "an endless slit has no total current"
        raise InputError(f"{key}.current", cause, "Give current_density instead.")
    _check_inside(f"{key}.z", beam.z, grid)

    for axis in [X, Y] if beam.source == "disc" and grid.geometry == "3d" else [X]:
        for face, reach in (2 * axis, -grid.lower[axis]), (2 * axis + 1, grid.upper[axis]):
            halved = reach == 0 and (grid.faces[face].is_mirror or grid.geometry == "rz")
            if not halved and beam.size > reach + _ROUNDING * grid.cell_size:
                raise InputError(
                    f"{key}.{beam.size_key}",
                    f"the source reaches beyond the {grid.face_names[face]} face",
                    'Widen the grid, shrink the source, or put a "mirror" through its centre.',
                )


def _check_inside(key: str, z: float, grid: Grid) -> None:
    lower, upper, slack = grid.lower[Z], grid.upper[Z], _ROUNDING * grid.cell_size
    if not lower - slack <= z <= upper + slack:
        fix = f"Choose a z from {lower * 1e3:g} mm to {upper * 1e3:g} mm."
        raise InputError(key, f"{z * 1e3:g} mm is outside the grid", fix)
