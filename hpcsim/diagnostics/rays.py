"""Rays where they meet a surface, and the rings that they stand for in a round beam."""

from dataclasses import dataclass

import numpy as np

from hpcsim.case.kinematics import kinetic_energies, rotated_about_z

RING_SIDES = 12


@dataclass(frozen=True)
class Motion:
    """The positions and the motion of a set of rays. Vectors have rows of x, y, z."""

    positions: np.ndarray  # m
    velocities: np.ndarray  # m/s
    momenta: np.ndarray  # kg m/s
    times: np.ndarray  # s since launch


@dataclass(frozen=True)
class Rays(Motion):
    """The rays of one beam at one plane, mirror images included."""

    currents: np.ndarray  # A; per m in 2d, per m² in 1d
    shares: np.ndarray  # Fractions of the launched beam, even if it has no current.
    ids: np.ndarray
    mass: float  # kg, of one particle
    charge: float  # C, of one particle

    def __len__(self) -> int:
        return len(self.shares)

    @property
    def energies(self) -> np.ndarray:
        """The kinetic energy of one particle on each ray (J)."""
        return kinetic_energies(self.velocities, self.momenta, self.mass)

    @property
    def slopes(self) -> np.ndarray:
        """Rows of x′ = vx / vz and y′; 0 for a ray that does not move along z."""
        along = self.velocities[:, 2:]
        return self.velocities[:, :2] / np.where(along == 0, np.inf, along)


def rotations_about_z(count: int) -> list[np.ndarray]:
    """Return the matrices of `count` evenly spaced rotations about z."""
    turns = np.exp(2j * np.pi * np.arange(count) / count)
    return [np.array([[at.real, -at.imag, 0], [at.imag, at.real, 0], [0, 0, 1]]) for at in turns]


def spread_rings(rays: Rays, sides: int = RING_SIDES) -> Rays:
    """Return several rays around the ring that each ray of a round beam stands for."""
    # Without random offsets, equal steps from the rays' quasi-random azimuths would form spokes.
    offsets = np.random.default_rng(0).random(len(rays))
    angles = (2 * np.pi * (np.arange(sides)[:, None] + offsets) / sides).ravel()
    positions, velocities, momenta = (
        rotated_about_z(np.tile(vectors, (sides, 1)), angles)
        for vectors in (rays.positions, rays.velocities, rays.momenta)
    )
    times, currents, shares, ids = (
        np.tile(each, sides) for each in (rays.times, rays.currents, rays.shares, rays.ids)
    )
    portions = currents / sides, shares / sides
    return Rays(positions, velocities, momenta, times, *portions, ids, rays.mass, rays.charge)
