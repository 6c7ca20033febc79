"""Rays where they meet a surface, and the kinematics that all diagnostics share."""

from dataclasses import dataclass

import numpy as np

from hpcsim.constants import SPEED_OF_LIGHT

RING_SIDES = 12


@dataclass(frozen=True)
class Rays:
    """The rays of one beam at one plane, mirror images included. Vectors have rows of x, y, z."""

    positions: np.ndarray  # m
    velocities: np.ndarray  # m/s
    momenta: np.ndarray  # kg m/s
    times: np.ndarray  # s since launch
    currents: np.ndarray  # A; per m in 2d, per m² in 1d
    shares: np.ndarray  # Of the launched beam, also if it has no current.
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


def turns_about_z(count: int) -> list[np.ndarray]:
    """Return the matrices of so many evenly spaced rotations."""
    turns = np.exp(2j * np.pi * np.arange(count) / count)
    return [np.array([[at.real, -at.imag, 0], [at.imag, at.real, 0], [0, 0, 1]]) for at in turns]


def spread_rings(rays: Rays, sides: int = RING_SIDES) -> Rays:
    """Return several rays around the ring that each ray of a round beam stands for."""
    # Even turns from the rays' own, quasi-random azimuths would draw spokes.
    offsets = np.random.default_rng(0).random(len(rays))
    turns = np.exp(2j * np.pi * (np.arange(sides)[:, None] + offsets) / sides)

    def turned(vectors: np.ndarray) -> np.ndarray:
        across = ((vectors[:, 0] + 1j * vectors[:, 1]) * turns).ravel()
        return np.column_stack([across.real, across.imag, np.tile(vectors[:, 2], sides)])

    positions, velocities, momenta = map(turned, (rays.positions, rays.velocities, rays.momenta))
    times, currents, shares, ids = (
        np.tile(each, sides) for each in (rays.times, rays.currents, rays.shares, rays.ids)
    )
    portions = currents / sides, shares / sides
    return Rays(positions, velocities, momenta, times, *portions, ids, rays.mass, rays.charge)


def momenta_of(velocities: np.ndarray, mass: float, is_relativistic: bool) -> np.ndarray:
    """Return the momenta (kg m/s) for rows of velocities, by the mechanics that traced them."""
    if not is_relativistic:
        return mass * velocities
    return mass * velocities / np.sqrt(1 - _squares(velocities) / SPEED_OF_LIGHT**2)[:, None]


def velocities_of(momenta: np.ndarray, mass: float, is_relativistic: bool) -> np.ndarray:
    """Undo `momenta_of`."""
    if not is_relativistic:
        return momenta / mass
    return momenta / np.sqrt(mass**2 + _squares(momenta) / SPEED_OF_LIGHT**2)[:, None]


def kinetic_energies(velocities: np.ndarray, momenta: np.ndarray, mass: float) -> np.ndarray:
    """Return p² / (m + γm), in J, which holds with and without relativity."""
    squares = _squares(momenta)
    moving_mass = np.sqrt(squares / np.maximum(_squares(velocities), 1e-200))
    return squares / (mass + moving_mass)


def _squares(vectors: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", vectors, vectors)
