"""A case together with what it reads from files."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcsim.case.beam_checks import check_inside
from hpcsim.case.beams import AnyBeam, CathodeBeam, FlatBeam, ListedBeam, StoredBeam, TwissBeam
from hpcsim.case.grid import Grid, Z
from hpcsim.case.magnets import magnet_key
from hpcsim.case.schema import Case
from hpcsim.constants import ELEMENTARY_CHARGE, SPEED_OF_LIGHT
from hpcsim.errors import InputError
from hpcsim.fields.compensation import compensated_share
from hpcsim.fields.magnets import PlacedMagnet, build_magnet
from hpcsim.formats.columns import FormatError
from hpcsim.formats.stored_plane import StoredPlane, read_stored_plane
from hpcsim.geometry.reading import Geometry, read_geometry
from hpcsim.geometry.solids import Solids
from hpcsim.geometry.surface import sample_surface, thin_share
from hpcsim.particles.sources.aimed import FlatSource, TwissSource
from hpcsim.particles.sources.base import Source
from hpcsim.particles.sources.cathode import CathodeSource
from hpcsim.particles.sources.given import ListedSource, StoredSource

_RELATIVISTIC_ENERGY = 1e-4  # Of the rest energy. Below it, speeds err by less than 0.01%.
_FEWEST_RAYS = 1000
_FEEDS = {"1d": ("1d",), "2d": ("2d",), "rz": ("rz", "3d"), "3d": ("3d",)}


@dataclass(frozen=True)
class Problem:
    """All the input of a run."""

    case: Case
    geometry: Geometry
    magnets: list[PlacedMagnet]
    stored: dict[str, StoredPlane]  # By beam.

    @cached_property
    def is_relativistic(self) -> bool:
        """Whether any beam can get fast enough for relativity to matter."""
        case = self.case
        fixed = [face.potential for face in case.nodes.faces if face.potential is not None]
        span = np.ptp([*fixed, *(electrode.potential for electrode in case.electrodes)])
        for face in case.nodes.face_names:
            length = case.nodes.upper[face // 2] - case.nodes.lower[face // 2]
            span += abs(case.nodes.faces[face].gradient or 0) * length
        return any(
            self._start_energy(beam) + abs(beam.charge) * ELEMENTARY_CHARGE * span
            > _RELATIVISTIC_ENERGY * beam.mass * SPEED_OF_LIGHT**2
            for beam in case.beams
        )

    @property
    def smallest_source(self) -> float:
        """The shortest way from the centre of a source to its edge (m), where that is known."""
        sizes = [math.inf]
        for beam in self.case.beams:
            if isinstance(beam, FlatBeam):
                sizes += beam.half_sizes
            elif isinstance(beam, TwissBeam):
                _, betas, emittances = beam.twiss(beam.speed / SPEED_OF_LIGHT)
                sizes += list(2 * np.sqrt(betas * emittances))
            elif isinstance(beam, StoredBeam) and self.case.grid.geometry != "1d":
                sizes.append(2 * self.stored[beam.name].positions[:, 0].std())
        return float(min(sizes))

    def ray_count(self, beam: AnyBeam) -> int:
        """Return how many rays a beam has on the case's own grid."""
        if isinstance(beam, ListedBeam):
            return len(beam.rays)
        return beam.particles or len(self.stored[beam.name].currents)

    def source(self, beam: AnyBeam, grid: Grid, solids: Solids, thinning: int = 1) -> Source:
        """Return the source of a beam, with `thinning` times fewer rays for a coarser grid."""
        count = max(self.ray_count(beam) // thinning, min(self.ray_count(beam), _FEWEST_RAYS))
        if isinstance(beam, FlatBeam):
            if self.case.plasma:
                self._refuse_compensation(beam.centre[None], "the plasma, which is neutral already")
            return FlatSource(beam, grid, count, self.is_relativistic)
        if isinstance(beam, TwissBeam):
            return TwissSource(beam, grid, count, self.is_relativistic)
        if isinstance(beam, ListedBeam):
            return ListedSource(beam, grid, self.is_relativistic)
        if isinstance(beam, StoredBeam):
            return StoredSource(beam, grid, count, self.stored[beam.name])
        return self._cathode(beam, grid, solids, count)

    def _cathode(self, beam: CathodeBeam, grid: Grid, solids: Solids, count: int) -> Source:
        number = [electrode.name for electrode in self.case.electrodes].index(beam.electrode)
        nodes, key = self.case.nodes, f"beam.{beam.name}.electrode"
        surface = sample_surface(solids, number, nodes, count)
        if not surface.areas.any():
            cause = f'"{beam.electrode}" has no open surface in the grid'
            raise InputError(key, cause, "Let it reach into the grid, and out of other electrodes.")
        # Nodes that close together cannot hold the different fields on its two sides.
        if thin_share(solids, nodes, surface, 1.99 * nodes.cell_size) > 0.25:
            cause = f'"{beam.electrode}" is less than two cells thick, too thin to emit'
            raise InputError(key, cause, "Make it thicker, or the spacing smaller.")
        self._refuse_compensation(surface.points, f'the cathode "{beam.electrode}"')
        return CathodeSource(beam, grid, surface, self.case.electrodes[number].potential)

    def _refuse_compensation(self, points: np.ndarray, place: str) -> None:
        """Emission and plasma are both set by the beam's whole charge."""
        if compensated_share(self.case.compensations, self.case.nodes, list(points.T)).any():
            fix = "Give it a z extent that begins downstream, or start its profile at 0."
            raise InputError("compensation", f"it reaches back to {place}", fix)

    def _start_energy(self, beam: AnyBeam) -> float:
        if isinstance(beam, ListedBeam):
            return max(ray.energy for ray in beam.rays)
        if isinstance(beam, StoredBeam):
            return float(
                np.sum(self.stored[beam.name].momenta ** 2, axis=1).max() / (2 * beam.mass)
            )
        return 0.0 if isinstance(beam, CathodeBeam) else beam.start_energy


def read_problem(case: Case) -> Problem:
    """Read the files that a case names, and raise InputError if one does not suit it."""
    magnets, stored = [], {}
    for number, magnet in enumerate(case.magnets):
        with _blaming(magnet_key(magnet, number), "Check the file, its columns and its rows."):
            magnets.append(build_magnet(magnet))
    for beam in case.beams:
        if isinstance(beam, StoredBeam):
            with _blaming(f"beam.{beam.name}", "Check its file, plane and beam."):
                stored[beam.name] = read_stored_plane(beam.file, beam.plane, beam.beam or beam.name)
            _check_stored(beam, stored[beam.name], case.nodes)
    return Problem(case, read_geometry(case), magnets, stored)


@contextmanager
def _blaming(key: str, fix: str) -> Iterator[None]:
    try:
        yield
    except FormatError as error:
        raise InputError(key, str(error), fix) from None


def _check_stored(beam: StoredBeam, plane: StoredPlane, grid: Grid) -> None:
    key, before = f"beam.{beam.name}", plane.grid.geometry
    if grid.geometry not in _FEEDS[before]:
        cause = f"a {before} result cannot feed the {grid.geometry} geometry"
        raise InputError(f"{key}.file", cause, f'Use geometry = "{_FEEDS[before][-1]}".')
    charge = round(plane.charge / ELEMENTARY_CHARGE)
    if charge != beam.charge or not math.isclose(plane.mass, beam.mass, rel_tol=1e-3):
        cause = f"the stored beam has charge {charge} and mass {plane.mass:.6g} kg"
        raise InputError(key, cause, "Give the species that the earlier run had.")
    symmetries = {0: 0.0, 1: 0.0} if before == "rz" else plane.grid.symmetry_planes()
    if not grid.symmetry_planes().items() <= symmetries.items():
        cause = "the stored beam does not have the symmetry of this case's mirrors"
        raise InputError(f"{key}.file", cause, "Remove the mirrors that the earlier run lacked.")
    check_inside(f"{key}.z", plane.positions[0, Z] if beam.z is None else beam.z, grid)
