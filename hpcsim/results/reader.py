"""Open a stored result. Nothing here needs MPI, PETSc, Numba or the files that the case named."""

import json
import os
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from hpcsim.case.grid import AXIS_NAMES
from hpcsim.case.messages import suggest
from hpcsim.case.schema import Case
from hpcsim.diagnostics.rays import Rays, velocities_of
from hpcsim.errors import InputError
from hpcsim.results.fields import Field, Magnitude, NodalField, StoredField
from hpcsim.results.folder import RESULT
from hpcsim.results.summary import FORMAT_VERSION

_UNITS = {"phi": "V", "rho": "C/m³", "rho_plasma": "C/m³", "E": "V/m", "B": "T", "electrode": ""}


def open_result(path: str | os.PathLike[str]) -> "Result":
    """Open result.h5, or the folder that holds it. Arrays are read only when they are asked for."""
    import h5py

    path = Path(path, RESULT) if Path(path).is_dir() else Path(path)
    fix = "Give the folder that `hpcsim run` wrote, or its result.h5."
    if not path.exists():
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


class Result:
    """A finished run. It keeps its file open until `close`, or the end of a `with` block."""

    def __init__(self, path: Path, file: Any) -> None:
        self.path, self._file = path, file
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

    def particles(self, plane: str, beam: str | None = None) -> Rays:
        """Return the rays of a beam at a plane, in the order of their ids."""
        number = self.beam_number(beam)
        group = self._species[self.planes[choose("plane", plane, self.planes)], self.beams[number]]
        order = np.argsort(group["id"][...])
        positions, momenta = (
            np.column_stack([group[record][axis][...][order] for axis in "xyz"])
            for record in ("position", "momentum")
        )
        mass, charge = (float(group[record].attrs["value"]) for record in ("mass", "charge"))
        times, currents, shares, ids = (
            group[record][...][order] for record in ("time", "current", "share", "id")
        )
        velocities = velocities_of(momenta, mass, self._is_relativistic)
        return Rays(positions, velocities, momenta, times, currents, shares, ids, mass, charge)

    def beam_number(self, beam: str | None) -> int:
        """Return the place of a beam in the case. Its name may be left out if it is alone."""
        if beam is None and len(self.beams) > 1:
            raise InputError("beam", "there are several", f"Name one of {', '.join(self.beams)}.")
        return 0 if beam is None else choose("beam", beam, self.beams)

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
