"""Fewer rays for the early rounds in 3d, whose charge is further off than thinning makes it.

In the other geometries a round is cheap, and the streaks that few rays leave in a plasma take more
rounds to fade than the thinning saves.
"""

import math
from collections.abc import Sequence

from hpcsim.case.beams import CathodeBeam, ListedBeam
from hpcsim.results.record import Round
from hpcsim.simulation.problem import Problem

#: At least this many rounds at the end of a converged run have all its rays.
FULL_ROUNDS = 3

_RAYS_PER_CELL, _MOST_THINNING = 20, 8
_NOISE = 0.05  # The residual that so many rays per cell leave in the charge.
_PATIENCE, _MOST_ROUNDS = 2, 10


def rehearsal_thinning(problem: Problem) -> int:
    """Return how many times fewer rays will do. It is 1 unless the sources have plenty per cell."""
    case, grid = problem.case, problem.case.nodes
    is_fixed = any(isinstance(beam, CathodeBeam | ListedBeam) for beam in case.beams)
    if grid.geometry != "3d" or is_fixed or case.solver.max_rounds <= _MOST_ROUNDS + FULL_ROUNDS:
        return 1
    cells = math.pi * max(problem.widest_source / grid.cell_size, 1) ** 2
    plenty = min(map(problem.ray_count, case.beams)) / (cells * _RAYS_PER_CELL)
    return min(max(int(plenty), 1), _MOST_THINNING)


def is_rehearsed(rounds: Sequence[Round]) -> bool:
    """Return whether these rounds with fewer rays have given what they can."""
    residuals = [each.residual for each in rounds]
    since_best = len(residuals) - 1 - residuals.index(min(residuals)) if residuals else 0
    return (
        min(residuals, default=1) < _NOISE
        or since_best >= _PATIENCE
        or len(residuals) >= _MOST_ROUNDS
    )
