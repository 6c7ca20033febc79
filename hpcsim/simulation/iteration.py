"""The iteration to a self-consistent beam, from a coarse grid to the case's own."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from hpcsim.case.grid import Grid, X
from hpcsim.case.schema import Case
from hpcsim.fields.laplacian import FloatingPotentialError
from hpcsim.parallel.partition import arrangements
from hpcsim.parallel.startup import Communicator
from hpcsim.particles.collection import gather_trajectories
from hpcsim.results.record import Outcome, Round, Snapshot, Verdict
from hpcsim.simulation.cautions import geometry_warnings, plasma_warnings, unfinished_rays
from hpcsim.simulation.level import Level
from hpcsim.simulation.measuring import particles_at_planes, trajectories_of
from hpcsim.simulation.stopping import judge, restless_emittances

_FEWEST_SOURCE_CELLS = 5  # From the centre of a source to its edge, on a coarse grid.
_FEWEST_NODES = 9
_COARSE_RESIDUAL = 1e-2  # A coarse grid's answer is further than this from the fine one's anyway.
_COARSEST_ROUNDS, _COARSE_ROUNDS = 40, 8


class Iteration:
    """The rounds of one run. All ranks make the same calls."""

    level: Level

    def __init__(
        self,
        case: Case,
        communicator: Communicator,
        on_round: Callable[[Round], None] | None = None,
    ) -> None:
        self._case, self._communicator, self._on_round = case, communicator, on_round
        self.history: list[Round] = []

    def converge(self) -> Outcome:
        """Iterate until the answer has settled, or cannot."""
        case, grids = self._case, _grids(self._case, self._communicator.size)
        for depth in range(len(grids) - 1, 0, -1):
            most_rounds = _COARSE_ROUNDS if self.history else _COARSEST_ROUNDS
            with suppress(FloatingPotentialError):  # A coarse grid may miss a small electrode.
                self._move_to(grids[depth], depth)
                self._warm_up(most_rounds)
        self._move_to(case.nodes, 0)

        warnings = geometry_warnings(case, self.level.decomposition, self.level.cut)
        warnings += plasma_warnings(case)
        verdict, rounds = self._settle()
        if verdict.converged:
            warnings += restless_emittances(rounds, case.solver.tolerance)
        for warning, is_grave in unfinished_rays(case, rounds[-1]):
            warnings.append(warning)
            if is_grave and verdict.converged:
                verdict = Verdict(False, warning)
        return Outcome(verdict, warnings, self.history, self._snapshot())

    def next_round(self) -> Round:
        """Run one more round on the present grid."""
        self.history.append(self.level.run_round(len(self.history) + 1))
        if self._on_round:
            self._on_round(self.history[-1])
        return self.history[-1]

    def _move_to(self, grid: Grid, depth: int) -> None:
        coarser = self.level if self.history else None
        self.level = Level(self._case, grid, depth, self._communicator, coarser)
        if coarser:
            coarser.close()

    def _warm_up(self, most_rounds: int) -> None:
        for _ in range(most_rounds):
            latest = self.next_round()
            if latest.residual < _COARSE_RESIDUAL or latest.solver_failure:
                return

    def _settle(self) -> tuple[Verdict, list[Round]]:
        solver, rounds = self._case.solver, []
        while True:
            rounds.append(self.next_round())
            verdict = judge(rounds, solver.tolerance)
            if verdict.converged or rounds[-1].solver_failure:
                return verdict, rounds
            if len(rounds) == solver.max_rounds:
                reason = f"at the limit solver.max_rounds = {len(rounds)}, {verdict.reason}"
                return Verdict(False, reason), rounds

    def _snapshot(self) -> Snapshot:
        level, trace = self.level, self.level.trace
        kinds = level.cut.kinds[level.decomposition.interior]
        return Snapshot(
            box=level.decomposition.owned,
            potential=level.poisson.potential,
            beam_density=trace.charge_density,
            plasma_density=level.poisson.plasma_density(),
            electric=level.field.in_vacuum(),
            electrodes=np.where(kinds < len(self._case.electrodes), kinds, np.int16(-1)),
            particles={
                (plane, beam.name): particles
                for plane, beam, particles in particles_at_planes(self._case, trace)
            },
            trajectories=trajectories_of(
                gather_trajectories(trace.trajectories, self._communicator)
            ),
        )


def _grids(case: Case, ranks: int) -> list[Grid]:
    """Return the case's grid, and the coarser ones that still resolve its sources."""
    grids, smallest_source = [case.nodes], min(beam.size for beam in case.beams)
    while len(grids) <= case.solver.coarse_levels:
        grid = grids[-1].coarsened()
        is_useful = (
            smallest_source >= _FEWEST_SOURCE_CELLS * grid.spacing[X]
            and min(grid.shape[axis] for axis in grid.axes) >= _FEWEST_NODES
        )
        if not (is_useful and arrangements(grid, ranks)):
            break
        grids.append(grid)
    return grids
