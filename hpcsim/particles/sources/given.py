"""Sources whose rays are given: as a list in the case, or as a plane of an earlier result."""

import numpy as np

from hpcsim.case.beams import ListedBeam, StoredBeam
from hpcsim.case.grid import Grid, X, Y, Z
from hpcsim.formats.particles.model import momentum_per_mass
from hpcsim.formats.stored_plane import StoredPlane
from hpcsim.particles.sources.base import Source
from hpcsim.particles.sources.sequences import evenly, golden


class _GivenSource(Source):
    def _hold(self, positions: np.ndarray, momenta: np.ndarray, currents: np.ndarray) -> None:
        self._positions, self._momenta = positions, momenta
        weights = currents if currents.any() else np.ones(self.count)
        self._shares = weights / weights.sum()
        self.forwards = self._shares @ momenta

    def positions(self, numbers: np.ndarray) -> np.ndarray:
        """Return the Cartesian starting points (m) of the rays with these numbers."""
        return self._positions[numbers]

    def momenta(self, numbers: np.ndarray) -> np.ndarray:
        """Return their momenta per mass, γv (m/s)."""
        return self._momenta[numbers]

    def shares(self, numbers: np.ndarray) -> np.ndarray:
        """Return their shares of the current, which add up to 1 over all rays."""
        return self._shares[numbers]


class ListedSource(_GivenSource):
    """The rays of the list, on every grid. Mirrors add their images."""

    def __init__(self, beam: ListedBeam, grid: Grid, is_relativistic: bool) -> None:
        super().__init__(beam, grid, len(beam.rays))
        positions, directions, energies, currents = (
            np.array([getattr(ray, key) for ray in beam.rays])
            for key in ("position", "direction", "energy", "current")
        )
        sizes = momentum_per_mass(energies, beam.mass, is_relativistic)
        self._hold(
            positions, directions * (sizes / np.linalg.norm(directions, axis=1))[:, None], currents
        )
        self.current = float(currents.sum()) * 2 ** len(grid.symmetry_planes())


class StoredSource(_GivenSource):
    """The stored rays, or `count` of them drawn by current. Rings are spread around the axis."""

    def __init__(self, beam: StoredBeam, grid: Grid, count: int, plane: StoredPlane) -> None:
        is_spread = plane.grid.geometry == "rz" and grid.geometry == "3d"
        super().__init__(beam, grid, count if is_spread else min(count, len(plane.currents)))
        self.current, numbers = float(plane.currents.sum()), np.arange(self.count)
        picks, shares = numbers, plane.shares
        if self.count != len(plane.currents):
            picks, shares = _draw(plane, self.count), np.ones(self.count)
        positions, momenta = plane.positions[picks], plane.momenta[picks] / beam.mass
        if beam.z is not None:
            positions[:, Z] = beam.z
        if is_spread:
            turns = np.exp(
                1j * (2 * np.pi * golden(numbers) - np.arctan2(positions[:, Y], positions[:, X]))
            )
            for vectors in positions, momenta:
                turned = (vectors[:, X] + 1j * vectors[:, Y]) * turns
                vectors[:, X], vectors[:, Y] = turned.real, turned.imag

        positions, signs = self.fold(positions)
        self._hold(positions, signs * momenta, shares)


def _draw(plane: StoredPlane, count: int) -> np.ndarray:
    """Pick rays by current, evenly from the core of the beam out to its halo.

    Not in the order of their numbers: a stride through those would pick only the hot rays of a
    quasi-random source, or only one mirror image.
    """
    phase = np.hstack([plane.positions[:, :Z], plane.momenta[:, :Z]])
    phase -= plane.shares @ phase
    phase /= np.sqrt(plane.shares @ phase**2) + 1e-300
    whitening = np.linalg.pinv((phase.T * plane.shares) @ phase, 1e-9)
    amplitudes = np.round(np.sum(phase @ whitening * phase, axis=1), 6)
    order = np.lexsort([np.random.default_rng(0).random(len(phase)), amplitudes])
    reached = np.cumsum(plane.shares[order])[:-1]
    return order[np.searchsorted(reached, evenly(np.arange(count), count))]
