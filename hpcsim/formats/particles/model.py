"""Particles of one species, as plain arrays."""

from dataclasses import dataclass

import numpy as np

from hpcsim.constants import SPEED_OF_LIGHT
from hpcsim.formats.errors import FormatError

NO_SPECIES = 'Give the species, such as "H+".'


@dataclass(frozen=True, eq=False)
class Particles:
    """Particles of one species, in SI units, with the beam along z. None means not known."""

    positions: np.ndarray  # Rows of x, y, z (m).
    velocities: np.ndarray  # Rows of vx, vy, vz (m/s).
    weights: np.ndarray  # In proportion to each one's current, on any scale.
    current: float | None = None  # The magnitude of the total (A).
    mass: float | None = None  # kg
    charge: int | None = None  # The charge state, with its sign.
    is_round: bool = False  # Whether each stands for a ring about z.
    times: np.ndarray | None = None  # Of arrival within a bunch (s); None for a steady beam.
    frequency: float | None = None  # Of the bunches (Hz).
    has_z: bool = True  # False if the file has no z, which is then 0.
    warnings: tuple[str, ...] = ()  # What the reader of the file should be told.

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def shares(self) -> np.ndarray:
        """Each particle's share of the current. They are equal if no particle has a weight."""
        total = self.weights.sum()
        return self.weights / total if total else np.full(len(self), 1 / len(self))

    @property
    def slopes(self) -> np.ndarray:
        """Rows of x′ = vx/vz and y′."""
        return self.velocities[:, :2] / self.velocities[:, 2:]

    @property
    def momenta(self) -> np.ndarray:
        """Rows of γmv (kg m/s)."""
        return self.known_mass * self._gammas[:, None] * self.velocities

    @property
    def energies(self) -> np.ndarray:
        """The kinetic energies (J)."""
        gammas = self._gammas
        return self.known_mass * np.sum(self.velocities**2, axis=1) * gammas**2 / (gammas + 1)

    @property
    def known_mass(self) -> float:
        """The mass (kg), for what cannot do without it."""
        if self.mass is None:
            raise FormatError("the mass of the particles is not known", NO_SPECIES)
        return self.mass

    @property
    def _gammas(self) -> np.ndarray:
        return 1 / np.sqrt(1 - np.sum(self.velocities**2, axis=1) / SPEED_OF_LIGHT**2)


def main_axis(particles: Particles) -> str:
    """Return "x" or "y" if the beam clearly goes that way, and else "z"."""
    means = np.abs(particles.shares @ particles.velocities)
    speed = particles.shares @ np.linalg.norm(particles.velocities, axis=1)
    return "xyz"[means.argmax()] if means.max() > 0.8 * speed else "z"


def velocities_of(momenta_per_mass: np.ndarray) -> np.ndarray:
    """Return rows of v from rows of γv (m/s)."""
    squares = np.sum(momenta_per_mass**2, axis=1, keepdims=True)
    return momenta_per_mass / np.sqrt(1 + squares / SPEED_OF_LIGHT**2)


def momentum_per_mass(energy: np.ndarray | float, mass: float, is_relativistic: bool) -> np.ndarray:
    """Return γv (m/s) for a kinetic energy (J)."""
    correction = is_relativistic * energy / (2 * mass * SPEED_OF_LIGHT**2)
    return np.sqrt(2 * energy / mass * (1 + correction))
