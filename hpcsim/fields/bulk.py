"""The bulk plasma behind a source that does not lie on a face of the grid."""

import numpy as np

from hpcsim.case.beams import FlatBeam
from hpcsim.case.schema import Case
from hpcsim.parallel.decomposition import Decomposition


def bulk_density(case: Case, decomposition: Decomposition) -> np.ndarray:
    """Return the charge density (C/m³) of the beam particles behind the sources.

    Without this charge, the plasma model would have only compensating particles there, and their
    potential would turn the rays back. The result broadcasts over the owned nodes.
    """
    density, grid = np.zeros((1, 1, 1)), decomposition.grid
    for beam in case.beams if case.plasma else ():
        if not isinstance(beam, FlatBeam):
            continue
        forwards, coordinates = beam.frame[2], decomposition.coordinates()
        axis = int(np.abs(forwards).argmax())
        step = grid.spacing[axis] * np.sign(forwards[axis])
        back, front = sorted((grid.lower[axis], grid.upper[axis]), reverse=bool(step < 0))
        if abs(beam.centre[axis] - back) < 1e-9 * abs(step):
            continue
        # The share of each node's linear weight that lies behind the source; rays fill the rest.
        components = zip(forwards, beam.centre, coordinates, strict=True)
        behind = sum(f * (c - x) for f, c, x in components)
        source = _weight_below(behind / forwards[axis] / step)
        first, last = (_weight_below((end - coordinates[axis]) / step) for end in (back, front))
        share = np.maximum(source - first, 0) / (last - first)

        points = np.stack(np.broadcast_arrays(*coordinates), -1)[share > 0]
        share[share > 0] *= beam.covers(points)
        density = density + share * np.sign(beam.charge) * beam.flux(grid) / beam.speed
    return density


def _weight_below(cells: np.ndarray) -> np.ndarray:
    cells = np.clip(cells, -1, 1)
    return 0.5 + cells - cells * np.abs(cells) / 2
