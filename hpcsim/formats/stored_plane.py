"""The rays that a result holds for one beam at one plane."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcsim.case.grid import Grid
from hpcsim.case.schema import Case
from hpcsim.formats.errors import FormatError
from hpcsim.formats.iterations import plane_species


@dataclass(frozen=True)
class StoredPlane:
    """Rays in the order of their numbers, with mirror images, and the grid that they come from."""

    positions: np.ndarray  # m
    momenta: np.ndarray  # kg m/s
    currents: np.ndarray  # A
    shares: np.ndarray  # Of the current, also if there is none.
    mass: float  # kg
    charge: float  # C
    grid: Grid
    converged: bool


def read_stored_plane(path: Path, plane: str, beam: str) -> StoredPlane:
    """Read from result.h5, or from the folder that holds it."""
    import h5py

    path = path / "result.h5" if path.is_dir() else path
    if not path.exists():
        raise FormatError(f"{path} does not exist")
    try:
        with h5py.File(path, "r") as file:
            groups = plane_species(file)
            case = Case.model_validate(json.loads(file["hpcsim/case"][()]))
            if (plane, beam) not in groups:
                held = ", ".join(f'"{name}" at "{place}"' for place, name in groups) or "no planes"
                raise FormatError(f'{path} has no "{beam}" at "{plane}"; it holds {held}')
            group = groups[plane, beam]
            order = np.argsort(group["id"][...])
            if len(order) == 0:
                raise FormatError(f'no ray of "{beam}" reached "{plane}" in {path}')
            positions, momenta = (
                np.column_stack([group[record][axis][...][order] for axis in "xyz"])
                for record in ("position", "momentum")
            )
            mass, charge = (float(group[record].attrs["value"]) for record in ("mass", "charge"))
            converged = bool(file["hpcsim"].attrs["converged"])
            currents, shares = (group[record][...][order] for record in ("current", "share"))
            shares /= shares.sum()
            return StoredPlane(
                positions, momenta, currents, shares, mass, charge, case.nodes, converged
            )
    except (OSError, KeyError):
        raise FormatError(f"{path} is not a result of hpcsim") from None
