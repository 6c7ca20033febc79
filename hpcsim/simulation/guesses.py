"""Where the iteration starts, and how boldly it moves. The answer depends on neither."""

import numpy as np

from hpcsim.case.beams import CathodeBeam, FlatBeam
from hpcsim.case.grid import Grid, X, Y, Z
from hpcsim.case.schema import Case
from hpcsim.fields.plasma import plasma_of
from hpcsim.parallel.decomposition import Decomposition
from hpcsim.particles.sources.cathode import DIODE_CELLS

_GUESSED_PLASMA_CELLS = 2
_RELAXATION = 0.5


def guess_density(case: Case, decomposition: Decomposition) -> np.ndarray:
    """Fill the plasma with ions up to the guessed meniscus. Without a plasma, start empty."""
    density, beam = np.zeros(decomposition.owned_shape), case.beams[0]
    if case.plasma is not None and isinstance(beam, FlatBeam):
        forwards, guess = beam.frame[Z], case.plasma.initial_z
        depth = _GUESSED_PLASMA_CELLS * decomposition.grid.cell_size
        if guess is not None and forwards[Z]:
            depth = max(depth, (guess - beam.z) / forwards[Z])
        x, y, z = decomposition.coordinates()
        ahead = x * forwards[X] + y * forwards[Y] + z * forwards[Z] - beam.centre @ forwards
        plasma = plasma_of(case)
        density[ahead <= depth * (1 + 1e-9)] = plasma.sign * plasma.populations["density"].sum()
    return density


def default_relaxation(case: Case, grid: Grid) -> float:
    """Return the share of a round's change of charge that is taken over.

    A cathode answers an excess of charge with a far greater cut in current. Its emission follows
    a potential that rises as z^(4/3), the small remainder of a vacuum potential that rises as z.
    """
    if not any(isinstance(beam, CathodeBeam) for beam in case.beams):
        return _RELAXATION
    return 1 / (1 + 1.5 * (max(grid.shape) / DIODE_CELLS) ** (1 / 3))
