"""Other particles for the same beam: some, of equal weight, or from rings; the same each time."""

from dataclasses import replace

import numpy as np

from hpcsim.case.kinematics import turned_about_z
from hpcsim.formats.errors import FormatError
from hpcsim.formats.particles.model import Particles

_GOLDEN_TURN = np.pi * (np.sqrt(5) - 1)


def draw(positions: np.ndarray, momenta: np.ndarray, shares: np.ndarray, count: int) -> np.ndarray:
    """Return the numbers of `count` rays, picked by current from the core out to the halo.

    Not in the order of their numbers: a stride through those would pick only the hot rays of a
    quasi-random source, or only one mirror image.
    """
    phase = np.hstack([positions[:, :2], momenta[:, :2]])
    phase -= shares @ phase
    phase /= np.sqrt(shares @ phase**2) + 1e-300
    whitening = np.linalg.pinv((phase.T * shares) @ phase, 1e-9)
    amplitudes = np.round(np.sum(phase @ whitening * phase, axis=1), 6)
    order = np.lexsort([np.random.default_rng(0).random(len(phase)), amplitudes])
    reached = np.cumsum(shares[order])[:-1]
    return order[np.searchsorted(reached, (np.arange(count) + 0.5) / count)]


def spread(positions: np.ndarray, momenta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Turn each ring's ray about z, so that together they fill the circle evenly."""
    azimuths = (np.arange(len(positions)) + 0.5) * _GOLDEN_TURN
    angles = azimuths - np.arctan2(positions[:, 1], positions[:, 0])
    return turned_about_z(positions, angles), turned_about_z(momenta, angles)


def picked(particles: Particles, numbers: np.ndarray) -> Particles:
    """Return the particles with these numbers, which carry the whole current."""
    return replace(
        particles,
        positions=particles.positions[numbers],
        velocities=particles.velocities[numbers],
        weights=particles.weights[numbers],
        times=None if particles.times is None else particles.times[numbers],
    )


def within_z(particles: Particles, lower: float, upper: float) -> Particles:
    """Return the particles between two z (m), with their share of the current."""
    z = particles.positions[:, 2]
    numbers = np.flatnonzero((z >= lower) & (z <= upper))
    if not len(numbers):
        cause = f"the particles of the file are at {span(z)}"
        raise FormatError(cause, "Give select_z a range that holds some.")
    current = particles.current and particles.current * float(particles.shares[numbers].sum())
    return replace(picked(particles, numbers), current=current)


def span(places: np.ndarray, name: str = "z") -> str:
    """Return the range of a coordinate (m), for a message."""
    return f"{name} = {places.min() * 1e3:.6g} to {places.max() * 1e3:.6g} mm"


def without_rings(particles: Particles) -> Particles:
    """Return a particle for each ring, somewhere on it."""
    if not particles.is_round:
        return particles
    positions, velocities = spread(particles.positions, particles.velocities)
    return replace(particles, positions=positions, velocities=velocities, is_round=False)


def resampled(particles: Particles, count: int) -> Particles:
    """Return `count` particles of equal weight, no rings, in no order."""
    flat = without_rings(particles)
    numbers = draw(flat.positions, flat.velocities, flat.shares, count)
    drawn = without_rings(replace(picked(particles, numbers), weights=np.ones(count)))
    return picked(drawn, np.random.default_rng(0).permutation(count))  # Some codes read only part.


def phases(particles: Particles) -> np.ndarray:
    """Return the phases of arrival (rad). A steady beam fills the period evenly."""
    if particles.times is not None:
        return 2 * np.pi * (particles.frequency or 0) * particles.times
    return 2 * np.pi * ((np.arange(len(particles)) + 0.5) * np.sqrt(7) % 1 - 0.5)
