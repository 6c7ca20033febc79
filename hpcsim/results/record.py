"""What a run has found, as plain data."""

from dataclasses import dataclass

import numpy as np

from hpcsim.diagnostics.moments import Moments


@dataclass(frozen=True)
class Round:
    """One pass through solve, trace and deposit. It is the same on every rank."""

    number: int  # From 1, over all grids.
    level: int  # How many times the case's grid was coarsened.
    shape: tuple[int, ...]  # Nodes along the axes that the geometry has.
    rays: int
    residual: float  # |traced - assumed| / |traced| of the charge density.
    newton_steps: int
    krylov_steps: int
    solver_failure: str | None
    ray_steps: int
    planes: dict[str, dict[str, Moments]]  # By plane and beam; includes "current", "transmission".
    launched: np.ndarray  # For this and the next three, see Trace.
    ends: np.ndarray
    turned_back: np.ndarray
    misplaced: np.ndarray
    seconds: dict[str, float]  # By phase, on rank 0.


@dataclass(frozen=True)
class Verdict:
    """Whether the answer has settled, and the reason in words."""

    converged: bool
    reason: str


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


@dataclass(frozen=True)
class Outcome:
    """A finished iteration."""

    verdict: Verdict
    warnings: list[str]
    history: list[Round]
    snapshot: Snapshot
