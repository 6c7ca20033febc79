"""The iteration to a self-consistent beam, from a coarse grid to the case's own."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from hpcsim.case.grid import Grid, X
from hpcsim.fields.laplacian import FloatingPotentialError
from hpcsim.fields.smoothing import smoothing_width
from hpcsim.parallel.partition import arrangements
from hpcsim.parallel.reductions import total
from hpcsim.parallel.startup import Communicator
from hpcsim.results.record import Outcome, Round, Verdict
from hpcsim.simulation.cautions import (
    input_warnings,
    magnet_warnings,
    plane_warnings,
    smoothing_warnings,
    source_warnings,
    unfinished_rays,
)
from hpcsim.simulation.geometry_checks import geometry_warnings
from hpcsim.simulation.level import Level
from hpcsim.simulation.problem import Problem
from hpcsim.simulation.snapshot import take_snapshot
from hpcsim.simulation.stalls import is_stuck, virtual_cathode
from hpcsim.simulation.stopping import judge, restless_emittances

_FEWEST_SOURCE_CELLS = 5  # From the centre of a source to its edge, on a coarse grid.
_FEWEST_NODES = 9
_COARSE_RESIDUAL = 1e-2  # A coarse grid's answer is further than this from the fine one's anyway.
_COARSEST_ROUNDS, _COARSE_ROUNDS, _COARSE_PATIENCE = 40, 8, 4
_WIDEST_SMOOTHING = 0.06  # Of the smallest source; that moves the triode's beam by 1%.


class Iteration:
    """The rounds of one run. All ranks make the same calls."""

    level: Level

    def __init__(
        self,
        problem: Problem,
        communicator: Communicator,
        on_round: Callable[[Round], None] | None = None,
    ) -> None:
        self._problem, self._case = problem, problem.case
        self._communicator, self._on_round = communicator, on_round
        self.history: list[Round] = []

    def converge(self) -> Outcome:
        """Iterate until the answer has settled, or cannot."""
        case, grids = self._case, _grids(self._problem, self._communicator.size)
        for depth in range(len(grids) - 1, 0, -1):
            most_rounds = _COARSE_ROUNDS if self.history else _COARSEST_ROUNDS
            with suppress(FloatingPotentialError):  # A coarse grid may miss a small electrode.
                self._move_to(grids[depth], depth)
                self._warm_up(most_rounds)
        self._move_to(case.nodes, 0)

        warnings = geometry_warnings(case, self.level.decomposition, self.level.cut)
        warnings += input_warnings(self._problem)
        warnings += magnet_warnings(case, total(self._communicator, self.level.magnetic.peaks))
        verdict, rounds = self._settle()
        warnings += [*source_warnings(case, rounds[-1]), *plane_warnings(rounds[-1])]
        warnings += smoothing_warnings(case, self.level.smoothing_passes)
        if verdict.converged:
            warnings += restless_emittances(rounds, case.solver.tolerance)
        for warning, is_grave in unfinished_rays(case, rounds[-1]):
            warnings.append(warning)
            if is_grave and verdict.converged:
                verdict = Verdict(False, warning)
        return Outcome(verdict, warnings, self.history, take_snapshot(self.level))

    def next_round(self) -> Round:
        """Run one more round on the present grid."""
        self.history.append(self.level.run_round(len(self.history) + 1))
        if self._on_round:
            self._on_round(self.history[-1])
        return self.history[-1]

    def _move_to(self, grid: Grid, depth: int) -> None:
        coarser = self.level if self.history else None
        self.level = Level(self._problem, grid, depth, self._communicator, coarser)
        if coarser:
            coarser.close()

    def _warm_up(self, most_rounds: int) -> None:
        residuals: list[float] = []
        while len(residuals) < most_rounds:
            latest = self.next_round()
            residuals.append(latest.residual)
            # A grid that is too coarse for the sheath may have no steady state to find.
            has_stalled = len(residuals) - 1 - np.argmin(residuals) >= _COARSE_PATIENCE
            if latest.residual < _COARSE_RESIDUAL or has_stalled or latest.solver_failure:
                return

    def _settle(self) -> tuple[Verdict, list[Round]]:
        """Return the verdict on the case's own grid, and the rounds that it rests on."""
        solver, rounds = self._case.solver, list[Round]()
        for _ in range(solver.max_rounds):
            if is_stuck(rounds) and self._smooth_more():
                rounds = []
            rounds.append(self.next_round())
            verdict = judge(rounds, solver.tolerance)
            if verdict.converged or rounds[-1].solver_failure:
                return verdict, rounds
            if reason := virtual_cathode(self._case, rounds):
                return Verdict(False, reason), rounds
        reason = f"at the limit solver.max_rounds = {solver.max_rounds}, {verdict.reason}"
        return Verdict(False, reason), rounds

    def _smooth_more(self) -> bool:
        """Damp the ripples of the plasma more than before, if that is allowed and can help."""
        case, passes = self._case, 4 * self.level.smoothing_passes or 1
        can_help = case.plasma is not None and case.grid.geometry != "1d"
        is_gentle = (
            smoothing_width(case.nodes, passes) <= _WIDEST_SMOOTHING * self._problem.smallest_source
        )
        if not (can_help and is_gentle and case.solver.plasma_smoothing is None):
            return False
        self.level.restart(smoothing_passes=passes)
        return True


def _grids(problem: Problem, ranks: int) -> list[Grid]:
    """Return the case's grid, and the coarser ones that still resolve its sources."""
    grids = [problem.case.nodes]
    while len(grids) <= problem.case.solver.coarse_levels:
        grid = grids[-1].coarsened()
        is_useful = (
            problem.smallest_source >= _FEWEST_SOURCE_CELLS * grid.spacing[X]
            and min(grid.shape[axis] for axis in grid.axes) >= _FEWEST_NODES
        )
        if not (is_useful and arrangements(grid, ranks)):
            break
        grids.append(grid)
    return grids
