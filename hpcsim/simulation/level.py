"""The iteration on one grid: its solver, its tracer, and the charge density that they share."""

import math
import time

import numpy as np

from hpcsim.case.grid import Grid
from hpcsim.case.schema import Case
from hpcsim.fields.bulk import bulk_density
from hpcsim.fields.compensation import compensated_share
from hpcsim.fields.electric import ElectricField
from hpcsim.fields.magnetic import MagneticField
from hpcsim.fields.plasma import plasma_of
from hpcsim.fields.poisson import PoissonSolver, SolveReport
from hpcsim.fields.smoothing import smooth_in_plasma
from hpcsim.geometry.census import Census
from hpcsim.geometry.cut import cut_grid
from hpcsim.parallel.decomposition import Decomposition
from hpcsim.parallel.interpolation import transfer
from hpcsim.parallel.machine import return_freed_memory
from hpcsim.parallel.partition import Work, choose_cuts
from hpcsim.parallel.startup import Communicator
from hpcsim.parallel.traffic import Traffic
from hpcsim.parallel.workload import predict_work, tracing_work
from hpcsim.particles import layout
from hpcsim.particles.tracer import Trace, Tracer
from hpcsim.results.record import Round
from hpcsim.simulation.geometry_checks import geometry_warnings
from hpcsim.simulation.guesses import default_relaxation, guess_density, guess_work
from hpcsim.simulation.measuring import measure_planes
from hpcsim.simulation.mixing import Mixer
from hpcsim.simulation.problem import Problem
from hpcsim.simulation.ripples import Ripples
from hpcsim.simulation.tracing import Tracing


class Level:
    """A problem on a grid that has been coarsened `depth` times, with `thinning` times fewer rays.

    All attributes lie on the boxes of `decomposition`. A round may trace its rays in others, and
    then `tracing.come_home` brings `electric` and `magnetic` up to date.
    """

    poisson: PoissonSolver
    trace: Trace
    tracing: Tracing
    counts: dict[str, int]  # Of this rank's work in the last round.

    def __init__(
        self,
        problem: Problem,
        grid: Grid,
        depth: int,
        communicator: Communicator,
        coarser: "Level | None",
        work: Work | None = None,
        thinning: int = 1,
    ) -> None:
        started, case = time.perf_counter(), problem.case
        self.problem, self.case, self.depth = problem, _case_on(grid, case, depth), depth
        solids = problem.geometry.solids(grid)
        self.is_thinned = thinning > 1
        thinning *= 2 ** (depth * (len(grid.axes) - 1))  # For as many rays per cell.
        self.sources = [problem.source(beam, grid, solids, thinning) for beam in case.beams]
        self._given_work = work
        if coarser:
            work = coarser.work_on(grid, self.rays)
        elif work is None and communicator.size > 1:
            work = guess_work(problem, grid)
        if coarser:  # Its potential is all that is still needed.
            coarser.poisson.close()
        cuts = choose_cuts(grid, communicator.size, work)
        self.decomposition = decomposition = Decomposition(grid, cuts, communicator)
        self.cut = cut_grid(case, solids, decomposition)
        #: What is amiss with the electrodes. A coarse grid may overlook one, and says nothing.
        self.warnings = [] if depth else self._geometry_warnings()

        self.poisson = PoissonSolver(decomposition, self.cut, plasma_of(case))
        guide = coarser.tracing if coarser else None
        self.tracing = Tracing(problem, self.sources, decomposition, self.cut, guide)
        self._compensated = compensated_share(case.compensations, grid, decomposition.coordinates())
        self._bulk = bulk_density(case, decomposition)
        self.ripples = Ripples(case, decomposition)
        self.restart(smoothing_passes=0 if depth else case.solver.plasma_smoothing or 0)
        #: The beams' charge density (C/m³) that the next round assumes.
        self.density: np.ndarray
        if not coarser:
            self.density = guess_density(case, decomposition)
        else:
            fields = coarser.poisson.potential, coarser.density
            self.adopt(*transfer(coarser.decomposition, decomposition, *fields))
        self._setup_seconds = time.perf_counter() - started

    @property
    def electric(self) -> ElectricField:
        """The electric field."""
        return self.tracing.home.electric

    @property
    def magnetic(self) -> MagneticField:
        """The magnetic field."""
        return self.tracing.home.magnetic

    @property
    def tracer(self) -> Tracer:
        """The tracer."""
        return self.tracing.home.tracer

    @property
    def rays(self) -> int:
        """The number of rays in a round."""
        return sum(source.count for source in self.sources)

    def use_all_rays(self) -> None:
        """End the thinning on the case's own grid."""
        grid, solids = self.decomposition.grid, self.cut.solids
        self.sources[:] = (self.problem.source(beam, grid, solids) for beam in self.case.beams)
        self.tracing.renew_tracers()
        self.mixer.skip_next_change()
        self.is_thinned = False

    def adopt(self, potential: np.ndarray, density: np.ndarray, *, is_traced: bool = False) -> None:
        """Go on from a potential (V) and a charge density (C/m³) at the owned nodes.

        A density that `is_traced` lacks the plasma behind the sources.
        """
        self.poisson.potential[self.poisson.free] = potential[self.poisson.free]
        self.density = np.ascontiguousarray(self._with_bulk(density) if is_traced else density)
        self._keep_sign()

    def restart(self, *, smoothing_passes: int) -> None:
        """Go on from the present charge, without the history of the rounds so far."""
        solver, decomposition = self.case.solver, self.decomposition
        self.smoothing_passes = smoothing_passes
        self.mixer = Mixer(
            decomposition.communicator,
            decomposition.volumes().astype(np.float32),
            solver.relaxation or default_relaxation(self.case, decomposition.grid),
            anderson=solver.mixing == "anderson",
        )

    def run_round(self, number: int) -> Round:
        """Go once around the loop: charge, potential, field, rays, and charge again."""
        started, boxes = time.perf_counter(), self.tracing.balance()
        clock, sent_before = [time.perf_counter()], boxes.bytes_sent
        self._setup_seconds += clock[0] - started
        vars(self).pop("trace", None)  # Make room for the next.
        if self.poisson.is_large:
            self.tracing.make_room()
            return_freed_memory()
        with Traffic() as traffic:
            solve = self.poisson.solve(self._uncancelled(self.density))
            clock.append(time.perf_counter())
            self.trace = trace = self.trace_rays()
            clock.append(time.perf_counter())
        residual = self._mix()
        planes = measure_planes(self.problem, self.trace, self.decomposition.communicator)
        clock.append(time.perf_counter())

        ray_bytes = 8 * layout.COLUMNS * trace.rays_sent
        self.counts = {
            "unknowns": int(self.poisson.free.sum()),
            "nodes": math.prod(self.decomposition.owned_shape),
            "tracer_nodes": math.prod(boxes.owned_shape),
            "ray_steps": trace.own_steps,
            "rays_migrated": trace.rays_sent,
            "bytes_sent": traffic.bytes_sent + ray_bytes + boxes.bytes_sent - sent_before,
            "solver_messages": traffic.messages,
            "solver_reductions": traffic.reductions,
        }
        grid, seconds = self.decomposition.grid, [self._setup_seconds, *np.diff(clock).tolist()]
        self._setup_seconds = 0.0
        return Round(
            number=number,
            level=self.depth,
            shape=tuple(grid.shape[axis] for axis in grid.axes),
            rays=self.rays,
            residual=residual,
            newton_steps=solve.newton_steps,
            krylov_steps=solve.krylov_steps,
            solver_failure=solve.failure,
            ray_steps=self.trace.steps,
            planes=planes,
            launched=self.trace.launched,
            ends=self.trace.ends,
            turned_back=self.trace.turned_back,
            misplaced=self.trace.misplaced,
            seconds=dict(zip(("setup", "field", "rays", "mixing"), seconds, strict=True)),
            migration_seconds=trace.migration_seconds,
        )

    def trace_rays(self) -> Trace:
        """Trace all rays in the present potential."""
        return self.tracing.trace(self.poisson.potential)

    def solve_for(self, traced: np.ndarray, reduction: float) -> SolveReport:
        """Let the potential follow a charge density (C/m³) of the beams, without any mixing."""
        return self.poisson.solve(self._uncancelled(self._with_bulk(traced)), reduction)

    def plasma_density(self, traced: np.ndarray) -> np.ndarray:
        """Return the charge density (C/m³) of all that is not `traced`, at the owned nodes."""
        density = self._with_bulk(self.poisson.plasma_density())
        return density - self._compensated * traced if self._compensated.any() else density

    def work_on(self, finer: Grid, rays: int) -> Work:
        """Predict where the solver and the tracer will work on a finer grid; see choose_cuts."""
        if hasattr(self, "trace"):
            tracing = tracing_work(self.decomposition, self.trace.step_histogram)
        else:  # It was resumed after its last round, with the work that the checkpoint knew.
            assert self._given_work
            tracing = self._given_work[1]
        return predict_work(
            self.decomposition, self.poisson.free, tracing * rays / self.rays, finer
        )

    def close(self) -> None:
        """Free PETSc's memory. All ranks call this together."""
        self.poisson.close()
        self.decomposition.close()

    def _with_bulk(self, density: np.ndarray) -> np.ndarray:
        return density + self._bulk if self._bulk.any() else density

    def _uncancelled(self, density: np.ndarray) -> np.ndarray:
        return density * (1 - self._compensated) if self._compensated.any() else density

    def _geometry_warnings(self) -> list[str]:
        own = Census.of(self.cut, self.decomposition.interior)
        census = self.decomposition.communicator.allreduce(own)
        return geometry_warnings(self.problem, self.cut.solids, census, self.sources)

    def _mix(self) -> float:
        aim = traced = self._traced_density()
        if self.case.solver.mixing == "anderson":
            aim = self.ripples.aim(self.poisson.potential, self.density, traced)
        residual = self.mixer.mix(self.density, traced, aim)
        self._keep_sign()
        return residual

    def _traced_density(self) -> np.ndarray:
        density = self._with_bulk(self.trace.charge_density)
        if not self.smoothing_passes:
            return density
        plasma, beams = np.abs(self.poisson.plasma_density()), np.abs(self.density)
        neutrality = (plasma / np.maximum(beams, plasma + 1e-300)) ** 4  # Spares the sheath.
        return smooth_in_plasma(self.decomposition, density, neutrality, self.smoothing_passes)

    def _keep_sign(self) -> None:
        """Extrapolation can overshoot to a charge that no beam carries."""
        charges = [beam.charge for beam in self.case.beams]
        lowest, highest = -np.inf if min(charges) < 0 else 0, np.inf if max(charges) > 0 else 0
        np.clip(self.density, lowest, highest, out=self.density)


def _case_on(grid: Grid, case: Case, depth: int) -> Case:
    """Return the case with the spacing of a coarse grid."""
    if depth == 0:
        return case
    table = case.grid.model_copy(update={"spacing": case.grid.spacing * 2**depth})
    return case.model_copy(update={"grid": table, "nodes": grid})
