"""Rays where they meet a surface, and the kinematics that all diagnostics share."""

from dataclasses import dataclass

import numpy as np

from hpcsim.constants import SPEED_OF_LIGHT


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
