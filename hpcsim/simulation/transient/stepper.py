"""One step in time: launch, push and deposit, and then solve for the new field."""

import time

import numpy as np
from mpi4py import MPI

from hpcsim.parallel.reductions import total
from hpcsim.particles import layout
from hpcsim.particles.cloud import Cloud, Passage
from hpcsim.particles.injection import Injector
from hpcsim.particles.scene import Scene
from hpcsim.particles.sources.cathode import CathodeSource
from hpcsim.simulation.level import Level
from hpcsim.simulation.transient.clock import set_clock

_EXACT, _REDUCTION = 1e-8, 1e-2  # Of the residual: at the start, and in each step.
_STRAGGLERS, _FILL_CHECK, _LONGEST_FILL = 1e-3, 16, 200  # A share; steps; crossings of the grid.


class Stepper:
    """The particles and the fields of a level as time goes on. All ranks make the same calls."""

    def __init__(self, level: Level) -> None:
        self.level, self._drives = level, level.problem.drives
        self._communicator = communicator = level.decomposition.communicator
        field = (
            np.linalg.norm(level.magnetic.on_owned_nodes(), axis=0).max()
            if level.case.magnets
            else 0
        )
        self.clock = set_clock(
            level.problem, level.sources, communicator.allreduce(float(field), MPI.MAX)
        )
        self.injectors = [
            Injector(level.tracer, beam, source, rate, communicator.rank)
            for beam, (source, rate) in enumerate(zip(level.sources, self.clock.rates, strict=True))
        ]
        self.cloud = Cloud(level.decomposition, len(level.case.planes), level.tracer.owners)
        self._is_charged = any(source.current or source.may_idle for source in level.sources)
        #: The steps since t = 0, and those that the sources ran before.
        self.steps = self.head_start = 0
        #: The beams' charge density (C/m³) at the owned nodes.
        self.density = np.zeros(level.decomposition.owned_shape)
        #: Why the field could not be solved, if it could not.
        self.failure: str | None = None
        self.counts = {"newton_steps": 0, "krylov_steps": 0, "particle_steps": 0}
        self.seconds = {"field": 0.0, "rays": 0.0}

    @property
    def time(self) -> float:
        """In seconds."""
        return self.steps * self.clock.step

    def fill(self) -> bool:
        """Run the sources in the present field until their beams are whole; return if they are."""
        grid, counts = self.level.decomposition.grid, [each.count for each in self.level.sources]
        crossing = np.ptp([grid.lower, grid.upper], axis=0).max() / (
            min(self.clock.top_speeds) or np.inf
        )
        first_round = np.minimum(counts, 10_000)
        is_whole = False
        while not is_whole and self.time <= _LONGEST_FILL * crossing:
            for _ in range(_FILL_CHECK):
                self.push(self.launch())
            beams, numbers = (
                self.cloud.column(layout.BEAM).astype(int),
                self.cloud.column(layout.NUMBER),
            )
            left = total(
                self._communicator, np.bincount(beams, numbers < first_round[beams], len(counts))
            )
            launched = np.array([each.launched_by(self.time) for each in self.injectors])
            is_whole = bool(np.all((launched >= first_round) & (left <= _STRAGGLERS * first_round)))
        self.cloud.put_back_clocks(self.time)
        self.steps, self.head_start = 0, self.steps
        self.counts["particle_steps"] = 0
        return is_whole

    def begin(self, potential: np.ndarray | None = None) -> None:
        """Find the field of the particles where they are, or take up a saved potential (V)."""
        level = self.level
        self.density = self.cloud.advance(self._scene(), self.time, kicks=False).density
        self._solve(_EXACT)
        self._drive()
        if potential is not None:
            level.poisson.potential[:] = potential
        level.tracing.home.update(level.poisson.potential)

    def launch(self) -> np.ndarray:
        """Return this rank's particles that start within the next step."""
        started, step, done = time.perf_counter(), self.clock.step, self.steps + self.head_start
        window = done * step, (done + 1) * step, self.head_start * step
        rows = np.concatenate([injector.launch(*window) for injector in self.injectors])
        self.seconds["rays"] += time.perf_counter() - started
        return rows

    def push(self, launched: np.ndarray) -> Passage:
        """Move the old and the new particles through one step."""
        started = time.perf_counter()
        self.cloud.add(launched)
        self.counts["particle_steps"] += len(self.cloud)
        self.steps += 1
        passage = self.cloud.advance(self._scene(), self.time)
        self.density = passage.density
        self.seconds["rays"] += time.perf_counter() - started
        return passage

    def update_field(self) -> None:
        """Let the field follow the waveforms and the charge."""
        started, has_changed = time.perf_counter(), self._drive()
        if self._is_charged:
            self._solve(_REDUCTION)
        if self._is_charged or has_changed:
            self.level.tracing.home.update(self.level.poisson.potential)
        self.seconds["field"] += time.perf_counter() - started

    def _scene(self) -> Scene:
        return self.level.tracer.scene_with(self.level.electric, self.level.magnetic)

    def _drive(self) -> bool:
        changes = {drive.number: drive.at(self.time) for drive in self._drives}
        for source in self.level.sources:
            if isinstance(source, CathodeSource):
                source.potential = changes.get(source.electrode, source.potential)
        return self.level.poisson.set_potentials(changes)

    def _solve(self, reduction: float) -> None:
        report = self.level.solve_for(self.density, reduction)
        self.counts["newton_steps"] += report.newton_steps
        self.counts["krylov_steps"] += report.krylov_steps
        self.failure = report.failure
