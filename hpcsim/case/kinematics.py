"""Velocity, momentum and kinetic energy, from one another. Vectors are rows of x, y, z."""

import numpy as np

from hpcsim.constants import SPEED_OF_LIGHT


def momenta_of(velocities: np.ndarray, mass: float, is_relativistic: bool = True) -> np.ndarray:
    """Return the momenta (kg m/s) for velocities (m/s) and a mass (kg)."""
    if not is_relativistic:
        return mass * velocities
    return mass * velocities / np.sqrt(1 - _squares(velocities) / SPEED_OF_LIGHT**2)[:, None]


def velocities_of(
    momenta: np.ndarray, mass: float = 1.0, is_relativistic: bool = True
) -> np.ndarray:
    """Undo `momenta_of`. Without a mass, the momenta are those per mass, γv (m/s)."""
    if not is_relativistic:
        return momenta / mass
    return momenta / np.sqrt(mass**2 + _squares(momenta) / SPEED_OF_LIGHT**2)[:, None]


def kinetic_energies(velocities: np.ndarray, momenta: np.ndarray, mass: float) -> np.ndarray:
    """Return p² / (m + γm), in J, which holds with and without relativity."""
    squares = _squares(momenta)
    moving_mass = np.sqrt(squares / np.maximum(_squares(velocities), 1e-200))
    return squares / (mass + moving_mass)


def momentum_per_mass(
    energy: np.ndarray | float, mass: float, is_relativistic: bool = True
) -> np.ndarray:
    """Return γv (m/s) for a kinetic energy (J) and a mass (kg)."""
    correction = is_relativistic * energy / (2 * mass * SPEED_OF_LIGHT**2)
    return np.sqrt(2 * energy / mass * (1 + correction))


def mean_speed(mass: np.ndarray | float, temperature: np.ndarray | float) -> np.ndarray | float:
    """Return v̄ = √(8kT / πm) (m/s), for a mass (kg) and kT (J)."""
    return np.sqrt(8 * temperature / (np.pi * mass))


def turned_about_z(vectors: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Return each vector turned by its angle (rad), from x towards y."""
    across = (vectors[:, 0] + 1j * vectors[:, 1]) * np.exp(1j * angles)
    return np.column_stack([across.real, across.imag, vectors[:, 2]])


def _squares(vectors: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", vectors, vectors)
