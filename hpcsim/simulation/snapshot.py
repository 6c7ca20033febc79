"""What a result keeps of the last round."""

import numpy as np

from hpcsim.particles.collection import gather_trajectories
from hpcsim.results.snapshot import Snapshot
from hpcsim.simulation.level import Level
from hpcsim.simulation.measuring import particles_at_planes, trajectories_of
from hpcsim.simulation.recording import record_findings


def take_snapshot(level: Level) -> Snapshot:
    """Return this rank's part of the last round. All ranks call this together."""
    case, trace, decomposition = level.case, level.trace, level.decomposition
    kinds = level.cut.kinds[decomposition.interior]
    particles = {
        (plane, case.beams[beam].name): rays
        for plane, beam, rays in particles_at_planes(level.problem, trace)
    }
    return Snapshot(
        box=decomposition.owned,
        potential=level.poisson.potential,
        beam_density=trace.charge_density,
        plasma_density=level.plasma_density(),
        electric=level.electric.in_vacuum(),
        magnetic=level.magnetic.on_owned_nodes() if case.magnets else None,
        electrodes=np.where(kinds < len(case.electrodes), kinds, np.int16(-1)),
        particles=particles,
        trajectories=trajectories_of(
            gather_trajectories(trace.trajectories, decomposition.communicator)
        ),
        findings=record_findings(level, particles),
    )
