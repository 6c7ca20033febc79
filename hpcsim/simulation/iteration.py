"""The iteration to a self-consistent beam, from a coarse grid to the case's own."""

from collections.abc import Callable

import numpy as np

from hpcsim.case.grid import Grid, X
from hpcsim.case.plasma import NegativePlasma
from hpcsim.fields.laplacian import FloatingPotentialError
from hpcsim.fields.smoothing import smoothing_width
from hpcsim.parallel.partition import Work, arrangements
from hpcsim.parallel.startup import Communicator
from hpcsim.results.record import Outcome, Round, Verdict
from hpcsim.simulation.cautions import (
    debye_lengths_per_cell,
    input_warnings,
    is_too_coarse,
    plane_warnings,
    smoothing_warnings,
    source_warnings,
    unfinished_rays,
)
from hpcsim.simulation.guesses import guess_density
from hpcsim.simulation.level import Level
from hpcsim.simulation.problem import Problem
from hpcsim.simulation.rehearsal import FULL_ROUNDS, is_rehearsed, rehearsal_thinning
from hpcsim.simulation.snapshot import take_snapshot
from hpcsim.simulation.stalls import is_stuck, virtual_cathode
from hpcsim.simulation.stopping import judge, restless_emittances

_FEWEST_SOURCE_CELLS = 5  # From the centre of a source to its edge, on a coarse grid.
_FEWEST_NODES = 9
_COARSE_RESIDUAL = 1e-2  # A coarse grid's answer is further than this from the fine one's anyway.
_COARSEST_ROUNDS, _COARSE_ROUNDS = 40, 8
_COARSE_PATIENCE, _COARSE_FALL = 3, 0.7  # In so many rounds, its residual must fall so far.
_TRAPPED_RESIDUAL, _TRAPPING_CELL = 0.05, 10  # The latter in Debye lengths.
_WIDEST_SMOOTHING = 0.06  # Of the smallest source; that moves the triode's beam by 1%.


class Iteration:
    """The rounds of one run. All ranks make the same calls."""

    level: Level

    def __init__(
        self,
        problem: Problem,
        communicator: Communicator,
        on_round: Callable[[Round], None] | None = None,
        announce: Callable[[str], None] = lambda _: None,
    ) -> None:
        self._problem, self._case = problem, problem.case
        self._communicator, self._on_round = communicator, on_round
        self._announce = announce
        self._grids = _grids(problem, communicator.size)
        self._is_too_coarse = is_too_coarse(problem.case)
        self._is_negative = isinstance(problem.case.plasma, NegativePlasma)
        self.history: list[Round] = []
        #: Where in the history the rounds begin that decide what happens next.
        self.first_judged = 0
        #: Whether the first guess was the answer to another case.
        self.is_warm = False

    def converge(self, reason_to_stop: Callable[[], str | None] = lambda: None) -> Outcome:
        """Iterate until the answer has settled or cannot, or there is a reason to stop early."""
        if not hasattr(self, "level"):
            self.enter(len(self._grids) - 1)
        while True:
            self._prepare_round()
            self.next_round()
            verdict, is_final = self._judge()
            if is_final:
                return self._outcome(verdict)
            if reason := reason_to_stop():
                return self._outcome(Verdict(False, f"{reason} while {verdict.reason}"))

    def enter(self, depth: int, work: Work | None = None) -> None:
        """Go on with the grid that is coarsened `depth` times, or the next that is usable."""
        before = getattr(self, "level", None)
        thinning = 1 if self._full_rounds else rehearsal_thinning(self._problem)
        for each in range(min(depth, len(self._grids) - 1), -1, -1):
            try:
                grid = self._grids[each]
                self.level = Level(
                    self._problem, grid, each, self._communicator, before, work, thinning
                )
                break
            except FloatingPotentialError:  # A coarse grid may miss a small electrode.
                if each == 0:
                    raise
        if before:
            before.close()
        for warning in self.level.warnings:
            self._announce(f"warning: {warning}")
        if not self.history or self.history[-1].level != self.level.depth:
            self.first_judged = len(self.history)

    def next_round(self) -> Round:
        """Run one more round on the present grid."""
        self.history.append(self.level.run_round(len(self.history) + 1))
        if self._on_round:
            self._on_round(self.history[-1])
        return self.history[-1]

    def growth(self) -> float:
        """Return how many times longer than the last round the next may take."""
        if self.level.depth == 0 and self.level.is_thinned and is_rehearsed(self._rounds):
            return rehearsal_thinning(self._problem)
        return 2 * 2 ** len(self._case.nodes.axes) if self._has_warmed_up() else 1

    @property
    def _rounds(self) -> list[Round]:
        return self.history[self.first_judged :]

    @property
    def _full_rounds(self) -> int:
        """How many rounds have had the case's own grid and all its rays."""
        rays = sum(map(self._problem.ray_count, self._case.beams))
        return sum(each.level == 0 and each.rays == rays for each in self.history)

    def _prepare_round(self) -> None:
        if self._has_warmed_up():
            self.enter(self.level.depth - 1)
            if self._was_trapped():
                self.level.density = guess_density(self._case, self.level.decomposition)
        elif self.level.depth == 0 and self.level.is_thinned:
            if is_rehearsed(self._rounds):
                self.level.use_all_rays()
        elif self.level.depth == 0:
            has_ripples = self.level.smoothing_passes > 0
            if is_stuck(self._rounds, has_ripples=has_ripples) and self._smooth_more():
                self.first_judged = len(self.history)

    def _has_warmed_up(self) -> bool:
        """Return whether the present grid is a coarse one that has given what it can."""
        rounds = self._rounds
        if self.level.depth == 0 or not rounds:
            return False
        if self._is_negative and debye_lengths_per_cell(self.level.case) > _TRAPPING_CELL:
            return True  # Its charge would be dropped. One round shows where the work lies.
        # A grid that is too coarse for the sheath may have no steady state to find.
        residuals = [each.residual for each in rounds]
        earlier, recent = residuals[:-_COARSE_PATIENCE], residuals[-_COARSE_PATIENCE:]
        return (
            rounds[-1].residual < _COARSE_RESIDUAL
            or min(recent) > _COARSE_FALL * min(earlier, default=np.inf)
            or rounds[-1].solver_failure is not None
            or len(rounds) >= (_COARSE_ROUNDS if self.first_judged else _COARSEST_ROUNDS)
        )

    def _was_trapped(self) -> bool:
        """Return whether the last round's charge is a worse start than a guess.

        A grid that misses the sheath of a negative plasma can trap the beams behind a false virtual
        cathode, which would live on in a finer grid.
        """
        return self._is_negative and self.history[-1].residual > _TRAPPED_RESIDUAL

    def _judge(self) -> tuple[Verdict, bool]:
        """Return the verdict so far, and whether the iteration ends with it."""
        if depth := self.level.depth:
            return Verdict(False, f"the grid still has {2**depth} times the case's spacing"), False
        solver, rounds = self._case.solver, self._rounds
        verdict = judge(
            rounds, solver.tolerance, is_warm=self.is_warm, is_too_coarse=self._is_too_coarse
        )
        was_thinned = self.level.is_thinned or rounds[0].rays < rounds[-1].rays
        if verdict.converged and was_thinned and self._full_rounds < FULL_ROUNDS:
            verdict = Verdict(False, "too few rounds have had all the rays")
        if verdict.converged or rounds[-1].solver_failure:
            return verdict, True
        if reason := virtual_cathode(self._case, rounds):
            return Verdict(False, reason), True
        if self.is_at_limit():
            reason = f"at the limit solver.max_rounds = {solver.max_rounds}, {verdict.reason}"
            return Verdict(False, reason), True
        return verdict, False

    def is_at_limit(self) -> bool:
        """Return whether the case's own grid has had all the rounds that the case allows."""
        return sum(each.level == 0 for each in self.history) >= self._case.solver.max_rounds

    def _outcome(self, verdict: Verdict) -> Outcome:
        case, level, last = self._case, self.level, self.history[-1]
        level.poisson.close()  # Makes room for what is measured and written.
        level.tracing.come_home(level.poisson.potential)
        warnings = [*input_warnings(self._problem), *level.warnings]
        warnings += [*source_warnings(case, last, warnings), *plane_warnings(last)]
        warnings += smoothing_warnings(case, level.smoothing_passes)
        if verdict.converged:
            warnings += restless_emittances(self._rounds, case.solver.tolerance)
        for warning, is_grave in unfinished_rays(case, last):
            warnings.append(warning)
            if is_grave and verdict.converged:
                verdict = Verdict(False, warning)
        return Outcome(verdict, warnings, self.history, take_snapshot(level))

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
