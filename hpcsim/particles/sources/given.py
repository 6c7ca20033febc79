"""Sources whose rays are given: in the case, by an earlier result, or by a particle file."""

from dataclasses import dataclass

import numpy as np

from hpcsim.case.beams import AnyBeam, ListedBeam
from hpcsim.case.grid import Grid
from hpcsim.case.kinematics import momentum_per_mass
from hpcsim.formats.particles.sampling import sample_by_current, spread
from hpcsim.particles.sources.base import Source


@dataclass(frozen=True)
class GivenRays:
    """A whole beam from a file, where it starts."""

    positions: np.ndarray  # m
    momenta: np.ndarray  # kg m/s
    shares: np.ndarray  # Of the current. They are defined even if the current is 0.
    current: float  # A; per m in 2d, per m² in 1d.
    is_round: bool  # Whether each ray is a ring about z.


class _GivenSource(Source):
    def _set_rays(self, positions: np.ndarray, momenta: np.ndarray, currents: np.ndarray) -> None:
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
        momenta = directions * (sizes / np.linalg.norm(directions, axis=1))[:, None]
        self._set_rays(positions, momenta, currents)
        self.current = float(currents.sum()) * grid.copies


class StoredSource(_GivenSource):
    """The rays of a whole beam, or `count` of them drawn by current, folded onto the grid.

    In 3d, rings are spread around the axis. Only then can `count` exceed the number of given rays.
    """

    def __init__(self, beam: AnyBeam, grid: Grid, count: int, rays: GivenRays) -> None:
        is_spread = rays.is_round and grid.geometry == "3d"
        super().__init__(beam, grid, count if is_spread else min(count, len(rays.shares)))
        self.current = rays.current
        positions, momenta, shares = rays.positions, rays.momenta / beam.mass, rays.shares
        if self.count != len(shares):
            picks = sample_by_current(positions, momenta, shares, self.count)
            positions, momenta, shares = positions[picks], momenta[picks], np.ones(self.count)
        if is_spread:
            positions, momenta = spread(positions, momenta)
        positions, signs = self.fold(positions)
        self._set_rays(positions, signs * momenta, shares)
