"""The iteration on one grid: its solver, its tracer, and the charge density that they share."""

import math
import time
from functools import partial

import numpy as np

from hpcsim.case.grid import Grid, Z
from hpcsim.case.schema import Case
from hpcsim.fields.electric import ElectricField
from hpcsim.fields.plasma import compensation_of
from hpcsim.fields.poisson import PoissonSolver
from hpcsim.geometry.cut import cut_grid
from hpcsim.parallel.decomposition import Decomposition
from hpcsim.parallel.interpolation import transfer
from hpcsim.parallel.partition import choose_cuts, work_bins
from hpcsim.parallel.reductions import total
from hpcsim.parallel.startup import Communicator
from hpcsim.particles.sources import Source
from hpcsim.particles.tracer import Trace, Tracer
from hpcsim.results.record import Round
from hpcsim.simulation.measuring import measure_planes
from hpcsim.simulation.mixing import Mixer

_FEWEST_RAYS = 1000
_STEP_COST = 0.4  # The time of a ray's step, against that of an unknown in one round.
_GUESSED_PLASMA_CELLS = 2


class Level:
    """A case on a grid that has been coarsened `depth` times."""

    trace: Trace

    def __init__(
        self,
        case: Case,
        grid: Grid,
        depth: int,
        communicator: Communicator,
        coarser: "Level | None",
    ) -> None:
        started = time.perf_counter()
        self.case, self.depth = case, depth
        # A coarser grid needs fewer rays for as many per cell.
        thinning = 2 ** (depth * (len(grid.axes) - 1))
        self.sources = [
            Source(beam, grid, max(beam.particles // thinning, min(beam.particles, _FEWEST_RAYS)))
            for beam in case.beams
        ]
        work = coarser.work_scaled_to(grid, self.rays) if coarser else None
        cuts = choose_cuts(grid, communicator.size, work)
        self.decomposition = Decomposition(grid, cuts, communicator)
        self.cut = cut_grid(case, self.decomposition)
        self.poisson = PoissonSolver(self.decomposition, self.cut, compensation_of(case))
        self.field = ElectricField(self.decomposition, self.cut)
        self.tracer = Tracer(case, self.decomposition, self.cut, self.sources)
        self._mixer = Mixer(
            communicator,
            self.decomposition.volumes(),
            case.solver.relaxation,
            anderson=case.solver.mixing == "anderson",
        )
        self._density = self._inherit(coarser) if coarser else self._guess_density()
        self._setup_seconds = time.perf_counter() - started

    @property
    def rays(self) -> int:
        """The number of rays in a round."""
        return sum(source.count for source in self.sources)

    def run_round(self, number: int) -> Round:
        """Go once around the loop: charge, potential, field, rays, and charge again."""
        clock = [time.perf_counter()]
        solve = self.poisson.solve(self._density)
        self.field.update(self.poisson.potential)
        clock.append(time.perf_counter())
        self.trace = self.tracer.trace(self.field.values)
        clock.append(time.perf_counter())
        self._density, residual = self._mixer.mix(self._density, self.trace.charge_density)
        self._keep_sign()
        planes = measure_planes(self.case, self.trace, self.decomposition.communicator)
        clock.append(time.perf_counter())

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
            ends=self.trace.ends,
            seconds=dict(zip(("setup", "field", "rays", "mixing"), seconds, strict=True)),
        )

    def work_scaled_to(self, finer: Grid, rays: int) -> tuple[np.ndarray, np.ndarray]:
        """Predict where the solver and the tracer will work on a finer grid; see choose_cuts."""
        grid, summed = self.decomposition.grid, partial(total, self.decomposition.communicator)
        unknowns = self.poisson.free.astype(float)
        for axis, bins in enumerate(work_bins(grid)):
            nodes = np.linspace(0, 1, bins + 1)[:, None] * max(grid.shape[axis] - 1, 1) + 0.5
            below = np.clip(nodes - np.arange(grid.shape[axis]), 0, 1)
            shares = np.diff(below, axis=0)[:, self.decomposition.owned[axis]]
            unknowns = np.tensordot(unknowns, shares, axes=(0, 1))
        more_steps = rays / self.rays * finer.shape[Z] / grid.shape[Z]
        return (
            summed(unknowns) * math.prod(finer.shape) / math.prod(grid.shape),
            summed(self.trace.step_histogram) * more_steps * _STEP_COST,
        )

    def close(self) -> None:
        """Free PETSc's memory. All ranks call this together."""
        self.poisson.close()
        self.decomposition.close()

    def _inherit(self, coarser: "Level") -> np.ndarray:
        fields = coarser.poisson.potential, coarser._density
        potential, density = transfer(coarser.decomposition, self.decomposition, *fields)
        self.poisson.potential[self.poisson.free] = potential[self.poisson.free]
        return density

    def _guess_density(self) -> np.ndarray:
        """Fill the plasma with ions up to the guessed meniscus. Without a plasma, start empty."""
        density, plasma = np.zeros(self.decomposition.owned_shape), self.case.plasma
        if plasma is not None:
            sources = min(beam.z for beam in self.case.beams)
            meniscus = sources + _GUESSED_PLASMA_CELLS * self.decomposition.grid.spacing[Z]
            if plasma.initial_z is not None:
                meniscus = max(meniscus, plasma.initial_z)
            density += compensation_of(self.case).density * (
                self.decomposition.coordinates()[Z] <= meniscus
            )
        return density

    def _keep_sign(self) -> None:
        """Extrapolation can overshoot to a charge that no beam carries."""
        charges = [beam.charge for beam in self.case.beams]
        lowest, highest = -np.inf if min(charges) < 0 else 0, np.inf if max(charges) > 0 else 0
        np.clip(self._density, lowest, highest, out=self._density)
