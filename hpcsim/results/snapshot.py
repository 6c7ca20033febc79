"""The fields and the rays of the last round, as plain data."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Particles:
    """The rays of one beam at one plane that one rank holds, with their mirror images."""

    positions: np.ndarray  # m
    velocities: np.ndarray  # m/s
    momenta: np.ndarray  # kg m/s
    times: np.ndarray  # s since launch
    shares: np.ndarray  # Of the whole beam's current.
    numbers: np.ndarray


@dataclass(frozen=True)
class Trajectories:
    """Points along the sampled rays, sorted by beam, ray and time."""

    beams: np.ndarray
    numbers: np.ndarray
    times: np.ndarray  # s since launch
    positions: np.ndarray  # m
    velocities: np.ndarray  # m/s


@dataclass(frozen=True)
class Snapshot:
    """One rank's part of the last round. Arrays cover the nodes `box` of the case's grid."""

    box: tuple[slice, ...]
    potential: np.ndarray  # V
    beam_density: np.ndarray  # C/m³
    plasma_density: np.ndarray  # C/m³
    electric: dict[int, np.ndarray]  # V/m by axis, half a cell above the nodes
    magnetic: np.ndarray | None  # T, by component
    electrodes: np.ndarray  # The electrode that holds each node, or -1.
    particles: dict[tuple[str, str], Particles]  # By plane and beam.
    trajectories: Trajectories  # All of them on rank 0, none elsewhere.
