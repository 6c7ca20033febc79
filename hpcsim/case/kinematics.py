"""Conversions between velocity, momentum and kinetic energy. Vectors are rows of x, y, z."""

import numpy as np

from hpcsim.constants import SPEED_OF_LIGHT


def momenta_of(velocities: np.ndarray, mass: float, is_relativistic: bool = True) -> np.ndarray:
    """Return the momenta (kg m/s) for velocities (m/s) and a mass (kg)."""
    if not is_relativistic:
        return mass * velocities
    return mass * velocities / np.sqrt(1 - _squared_norms(velocities) / SPEED_OF_LIGHT**2)[:, None]


def velocities_of(
    momenta: np.ndarray, mass: float = 1.0, is_relativistic: bool = True
) -> np.ndarray:
    """Invert `momenta_of`. If no mass is given, `momenta` are per unit mass: γv (m/s)."""
    if not is_relativistic:
        return momenta / mass
    return momenta / np.sqrt(mass**2 + _squared_norms(momenta) / SPEED_OF_LIGHT**2)[:, None]


def kinetic_energies(velocities: np.ndarray, momenta: np.ndarray, mass: float) -> np.ndarray:
    """Return p² / (m + γm), in J, which holds with and without relativity."""
    squares = _squared_norms(momenta)
    gamma_mass = np.sqrt(squares / np.maximum(_squared_norms(velocities), 1e-200))
    return squares / (mass + gamma_mass)


def momentum_per_mass(
    energy: np.ndarray | float, mass: float, is_relativistic: bool = True
) -> np.ndarray:
    """Return γv (m/s) for a kinetic energy (J) and a mass (kg)."""
    correction = is_relativistic * energy / (2 * mass * SPEED_OF_LIGHT**2)
    return np.sqrt(2 * energy / mass * (1 + correction))


def mean_speed(mass: np.ndarray | float, temperature: np.ndarray | float) -> np.ndarray | float:
    """Return v̄ = √(8kT / πm) (m/s), for a mass (kg) and kT (J)."""
    return np.sqrt(8 * temperature / (np.pi * mass))


def rotated_about_z(vectors: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Return each vector rotated by its angle (rad), from x towards y."""
    transverse = (vectors[:, 0] + 1j * vectors[:, 1]) * np.exp(1j * angles)
    return np.column_stack([transverse.real, transverse.imag, vectors[:, 2]])


def _squared_norms(vectors: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", vectors, vectors)
