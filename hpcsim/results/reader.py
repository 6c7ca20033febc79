"""Open a stored result. Nothing here needs MPI, PETSc, Numba or the files that the case named."""

import json
import os
import warnings
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from hpcsim.case.grid import AXIS_NAMES, Z
from hpcsim.case.messages import suggest
from hpcsim.case.schema import Case
from hpcsim.constants import ELEMENTARY_CHARGE
from hpcsim.diagnostics.figures import FRACTIONS, beam_figures, transverse_axes
from hpcsim.diagnostics.moments import Moments
from hpcsim.diagnostics.paths import Paths, TiltedPlane
from hpcsim.diagnostics.rays import Rays, momenta_of
from hpcsim.errors import InputError
from hpcsim.results.fields import Field, Magnitude, NodalField, StoredField
from hpcsim.results.folder import RESULT
from hpcsim.results.records import (
    Landings,
    read_history,
    read_landings,
    read_sample,
    read_species,
    read_table,
    read_trajectories,
)
from hpcsim.results.summary import FORMAT_VERSION

if TYPE_CHECKING:
    from hpcsim.geometry.views import Outline, View

#: The name of a plane that the case declared, a z (m), or any plane.
Plane = str | float | TiltedPlane

ROUGH_PLANES = (
    "this result is from before rays were recorded for later planes, so values between its "
    "declared planes are rough, from the few rays kept for drawing; run the case again"
)
_UNITS = {"phi": "V", "rho": "C/m³", "rho_plasma": "C/m³", "E": "V/m", "B": "T", "electrode": ""}


def open_result(path: str | os.PathLike[str]) -> "Result":
    """Open result.h5, or the folder that holds it. Arrays are read only when they are asked for."""
    import h5py

    path = Path(path, RESULT) if Path(path).is_dir() else Path(path)
    fix = "Give the folder that `hpcsim run` wrote, or its result.h5."
    if not path.is_file():
        raise InputError(str(path), "there is no such file", fix)
    try:
        file = h5py.File(path, "r")
        if (version := file["hpcsim"].attrs["formatVersion"]) > FORMAT_VERSION:
            cause = f"it has format version {version}, and this release reads {FORMAT_VERSION}"
            raise InputError(str(path), cause, "Update hpcsim.")
        return Result(path, file)
    except PermissionError as error:
        raise InputError(str(path), "it cannot be read (Permission denied)", fix) from error
    except (OSError, KeyError, ValueError):
        raise InputError(str(path), "this is not a whole result of hpcsim", fix) from None


def is_result(path: Path) -> bool:
    """Return whether a path is meant as a result: a folder, or HDF5 with hpcsim's records."""
    import h5py

    try:
        with h5py.File(path, "r") as file:
            return "hpcsim" in file
    except OSError:
        return path.is_dir()


class Result:
    """A finished run. It keeps its file open until `close`, or the end of a `with` block."""

    def __init__(self, path: Path, file: Any) -> None:
        self.path, self._file = path, file
        self._known_paths: dict[int, Paths] = {}
        #: The content of summary.json.
        self.summary: dict[str, Any] = json.loads(file["hpcsim/summary"][()])
        #: The case as it was run, in SI units.
        self.case = Case.model_validate(json.loads(file["hpcsim/case"][()]))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f'<Result "{self.path}", {"" if self.converged else "not "}converged>'

    def close(self) -> None:
        """Let go of the file. Fields of this result can no longer be read."""
        self._file.close()

    @property
    def converged(self) -> bool:
        """Whether the iteration settled."""
        return bool(self.summary["converged"])

    @property
    def beams(self) -> list[str]:
        """The names of the beams."""
        return [beam.name for beam in self.case.beams]

    @property
    def planes(self) -> list[str]:
        """The names of the planes that the case declared."""
        return [plane.name for plane in self.case.planes]

    @property
    def fields(self) -> list[str]:
        """The names that `field` takes."""
        components = [f"{name}/{axis}" for name in "EB" for axis in self._components]
        return [*_UNITS, *components]

    def field(self, name: str) -> Field:
        """Return a field on the nodes. "E" and "B" are magnitudes, and "E/z" is a component."""
        name = self.fields[choose("field", name, self.fields)]
        if name in ("E", "B"):
            return Magnitude(name, [self.field(f"{name}/{axis}") for axis in self._components])
        grid, (record, _, component) = self.case.nodes, name.partition("/")
        coordinates = {str(AXIS_NAMES[grid.geometry][a]): grid.coordinates(a) for a in grid.axes}
        field = StoredField(name, _UNITS[record], coordinates, self._file["data/0/meshes"][name])
        if record != "E" or component not in field.axes:
            return field
        index = field.axes.index(component)
        faces = grid.faces[2 * grid.axes[index] :][:2]
        on_faces = [
            None if face.potential is not None else sign * (face.gradient or 0.0)
            for face, sign in zip(faces, (1, -1), strict=True)
        ]
        return NodalField(field, index, self.field("electrode"), on_faces)

    def particles(self, plane: Plane, beam: str | None = None) -> Rays:
        """Return the rays of a beam at a declared plane, at a z (m), or at a tilted plane.

        A declared plane has every ray. Any other has the recorded sample, with its own shares.
        """
        number, grid, plane = self.beam_number(beam), self.case.nodes, self._resolved(plane)
        if isinstance(plane, str):
            return read_species(self._species[plane, self.beams[number]], self._is_relativistic)
        paths, table = self._paths(number), self.case.beams[number]
        positions, velocities, times, shares, ids = (
            paths.at_tilted(plane, grid)
            if isinstance(plane, TiltedPlane)
            else paths.at_z(plane, grid)
        )
        momenta = momenta_of(velocities, table.mass, self._is_relativistic)
        currents, charge = shares * self._launched[number], table.charge * ELEMENTARY_CHARGE
        return Rays(
            positions, velocities, momenta, times, currents, shares, ids, table.mass, charge
        )

    def diagnostics(self, plane: Plane, beam: str | None = None) -> Moments:
        """Return current, size, emittance and the rest at a plane, of one beam or of all."""
        return self._figures(plane, beam)

    def along_z(self, beam: str | None = None, z: ArrayLike | None = None) -> dict[str, np.ndarray]:
        """Return "z" (m), and the diagnostics there as arrays, with NaN where undefined.

        The default is 201 planes from face to face. Fractional emittances are left out.
        """
        grid = self.case.nodes
        places = np.linspace(grid.lower[Z], grid.upper[Z], 201) if z is None else np.ravel(z)
        rows = [self._figures(float(place), beam, fractions=()) for place in places]
        keys = rows[0] if rows else ()
        return {"z": places, **{key: np.array([row[key] for row in rows], float) for key in keys}}

    def landings(self, target: str) -> Landings:
        """Return the rays that end on an electrode, or leave through a face such as "z_max"."""
        names, faces = [each.name for each in self.case.electrodes], self.case.nodes.face_names
        numbers = [*range(len(names)), *(len(names) + face for face in faces)]
        number = numbers[choose("electrode or face", target, [*names, *faces.values()])]
        if not self.has_records:
            cause = "this result is from before landings were recorded"
            raise InputError(str(self.path), cause, "Run the case again.")
        return read_landings(self._file["hpcsim"], self.case, number, self._launched)

    def trajectories(self, beam: str | None = None) -> list[np.ndarray]:
        """Return rows of x, y, z (m) for each ray kept for drawing, without mirror images."""
        paths = self.drawn_paths(self.beam_number(beam))
        pieces = np.split(paths.positions, np.flatnonzero(np.diff(paths.rays)) + 1)
        return [points for points in pieces if len(points)]

    @cached_property
    def history(self) -> dict[str, np.ndarray]:
        """Arrays by round, such as "residual", and "planes/x_rms" as [round, plane, beam]."""
        return read_history(self._file["hpcsim"])

    @cached_property
    def meniscus(self) -> dict[str, float | None] | None:
        """The entry "meniscus" of the summary, also for a result whose summary lacks it."""
        from hpcsim.diagnostics.meniscus import find_meniscus
        from hpcsim.geometry.views import main_views

        if "meniscus" in self.summary:
            return cast(dict[str, float | None] | None, self.summary["meniscus"])
        view, potential = main_views(self.case)[0], self.field("phi")

        def line(x: float) -> np.ndarray:
            return potential.at(**dict(zip(potential.axes[:-1], (x, view.position), strict=False)))

        return find_meniscus(self.case, view, self.outlines(view), line)

    # The rest serves hpcsim's own commands, and is no part of the public interface.

    @property
    def has_records(self) -> bool:
        """Whether the file has the paths, landings and sections that the first release lacked."""
        return "sample" in self._file["hpcsim"]

    def drawn_paths(self, beam: int) -> Paths:
        """Return the rays of a beam that were kept for drawing."""
        return read_trajectories(self._file["hpcsim"], self.case, beam)

    def surface(self) -> dict[str, np.ndarray]:
        """Return the table of the links that meet an electrode, if the file `has_records`."""
        return read_table(self._file["hpcsim/surface"])

    def outlines(self, view: "View") -> "list[Outline]":
        """Return the section of each electrode in a view."""
        from hpcsim.results.outlines import read_outlines

        count, numbers = len(self.case.electrodes), self.field("electrode")
        return read_outlines(self._file["hpcsim"], numbers, count, self.case.nodes, view)

    def is_round(self, plane: Plane) -> bool:
        """Return whether each ray at a plane stands for a ring."""
        return self.case.grid.geometry == "rz" and not isinstance(plane, TiltedPlane)

    def beam_number(self, beam: str | None) -> int:
        """Return the place of a beam in the case. Its name may be left out if it is alone."""
        if beam is None and len(self.beams) > 1:
            raise InputError("beam", "there are several", f"Name one of {', '.join(self.beams)}.")
        return 0 if beam is None else choose("beam", beam, self.beams)

    def _figures(
        self, plane: Plane, beam: str | None, fractions: Sequence[int] = FRACTIONS
    ) -> Moments:
        numbers = range(len(self.beams)) if beam is None else [self.beam_number(beam)]
        return beam_figures(
            [self.particles(plane, self.beams[number]) for number in numbers],
            [float(self._launched[number]) for number in numbers],
            axes=transverse_axes(self.case.grid.geometry),
            is_round=self.is_round(plane),
            fractions=fractions,
        )

    def _resolved(self, plane: Plane) -> Plane:
        """Check a plane, and turn a z at which the case declared one into its name."""
        if isinstance(plane, TiltedPlane):
            return plane
        if isinstance(plane, str):
            return self.planes[choose("plane", plane, self.planes)]
        grid = self.case.nodes
        low, high, slack = grid.lower[Z], grid.upper[Z], 1e-7 * grid.cell_size
        if not low - slack <= plane <= high + slack:
            fix = f"Choose a value from {low:g} m to {high:g} m."
            raise InputError("z", f"{plane:g} m is off the grid", fix)
        return next((each.name for each in self.case.planes if abs(each.z - plane) < slack), plane)

    def _paths(self, beam: int) -> Paths:
        if beam not in self._known_paths:
            records = self._file["hpcsim"]
            if self.has_records:
                self._known_paths[beam] = read_sample(records, beam)
            else:
                self._known_paths[beam] = paths = self.drawn_paths(beam)
                if not len(paths.rays):
                    del self._known_paths[beam]
                    cause = "this result has no recorded rays between its declared planes"
                    raise InputError(str(self.path), cause, "Run the case again.")
                warnings.warn(ROUGH_PLANES, stacklevel=3)
        return self._known_paths[beam]

    @cached_property
    def _launched(self) -> np.ndarray:
        return np.array([self.summary["currents"][beam]["launched"] for beam in self.beams])

    @property
    def _components(self) -> str:
        return "rtz" if self.case.grid.geometry == "rz" else "xyz"

    @property
    def _is_relativistic(self) -> bool:
        return bool(self.summary.get("relativistic", True))

    @cached_property
    def _species(self) -> dict[tuple[str, str], Any]:
        return {
            (group.attrs["plane"].decode(), group.attrs["beam"].decode()): group
            for group in self._file["data/0"].get("particles", {}).values()
        }


def choose(kind: str, name: str, names: Sequence[str]) -> int:
    """Return the place of a name in a list, or raise InputError that offers the others."""
    if name in names:
        return names.index(name)
    fix = suggest(str(name), list(names)) if names else f"The result has no {kind}s."
    raise InputError(kind, f'there is no {kind} "{name}"', fix)
