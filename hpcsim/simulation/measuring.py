"""Read the beams and the fields off a round."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from hpcsim.case.beams import Beam
from hpcsim.case.schema import Case
from hpcsim.diagnostics.moments import Moments, plane_moments
from hpcsim.parallel.reductions import total
from hpcsim.parallel.startup import Communicator
from hpcsim.particles import layout
from hpcsim.particles.collection import with_mirror_images
from hpcsim.particles.tracer import Trace
from hpcsim.results.record import Particles, Trajectories


def particles_at_planes(case: Case, trace: Trace) -> Iterator[tuple[str, Beam, Particles]]:
    """Yield this rank's part of every beam at every plane, with mirrors undone."""
    for plane, crossings in zip(case.planes, trace.crossings, strict=True):
        for index, beam in enumerate(case.beams):
            is_beam = crossings[:, layout.BEAM] == index
            rays = crossings if is_beam.all() else crossings[is_beam]
            rays = with_mirror_images(rays, case.nodes, beam.particles)
            shares, numbers = rays[:, layout.SHARE], rays[:, layout.NUMBER].astype(int)
            yield plane.name, beam, Particles(*_motion(rays), shares, numbers)


def measure_planes(
    case: Case, trace: Trace, communicator: Communicator
) -> dict[str, dict[str, Moments]]:
    """Return the current and the moments by plane and beam. All ranks call this together."""
    grid, planes = case.nodes, {plane.name: dict[str, Moments]() for plane in case.planes}
    for plane, beam, particles in particles_at_planes(case, trace):
        transmission = float(total(communicator, particles.shares.sum()))
        planes[plane][beam.name] = {
            "current": transmission * beam.whole_current(grid),
            "transmission": transmission,
            **plane_moments(
                particles.positions,
                particles.velocities,
                particles.shares,
                axes="x" if grid.geometry == "2d" else "xy",
                is_round=grid.geometry == "rz",
                total=partial(total, communicator),
            ),
        }
    return planes


def trajectories_of(points: np.ndarray) -> Trajectories:
    """Name the columns of sorted rows of the tracer's log."""
    beams, numbers = points[:, [layout.BEAM, layout.NUMBER]].astype(int).T
    positions, velocities, times = _motion(points)
    return Trajectories(beams, numbers, times, positions, velocities)


def _motion(rays: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    positions, velocities = (rays[:, at : at + 3] for at in (layout.POSITION, layout.VELOCITY))
    return positions, velocities, rays[:, layout.TIME]
