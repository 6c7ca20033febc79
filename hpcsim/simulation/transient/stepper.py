"""One step in time: launch, push and deposit, and then solve for the new field."""

import time

import numpy as np
from mpi4py import MPI

from hpcsim.fields.switching import Switchboard
from hpcsim.parallel.reductions import total
from hpcsim.particles import layout
from hpcsim.particles.in_flight import ParticlesInFlight, PushResult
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
        self.cloud = self._new_cloud()
        self._switchboard = Switchboard(level.decomposition, level.cut, level.poisson)
        self._is_charged = any(source.current or source.may_idle for source in level.sources)
        #: The steps since t = 0, and those that each source ran before.
        self.steps, self.head_starts = 0, [0] * len(level.sources)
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
        are_whole = [self._fill(beam) for beam in range(len(self.injectors))]
        return all(are_whole)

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
        started, step, now = time.perf_counter(), self.clock.step, self.steps
        rows = np.concatenate(
            [
                injector.launch((now + lead) * step, (now + lead + 1) * step, lead * step)
                for injector, lead in zip(self.injectors, self.head_starts, strict=True)
            ]
        )
        self.seconds["rays"] += time.perf_counter() - started
        return rows

    def push(self, launched: np.ndarray) -> PushResult:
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

    def _new_cloud(self) -> ParticlesInFlight:
        level = self.level
        return ParticlesInFlight(
            level.decomposition, len(level.case.planes), level.tracer.launcher.owners
        )

    def _fill(self, beam: int) -> bool:
        """The field stands still, so ions need not wait for the short steps of electrons."""
        grid, injector, step = self.level.decomposition.grid, self.injectors[beam], self.clock.step
        crossing = np.ptp([grid.lower, grid.upper], axis=0).max() / (
            self.clock.top_speeds[beam] or np.inf
        )
        first_round, leap = min(self.level.sources[beam].count, 10_000), self._leap(beam)
        cloud, scene, done, is_whole = self._new_cloud(), self._scene(), 0, False
        while not is_whole and done * step <= _LONGEST_FILL * crossing:
            for _ in range(_FILL_CHECK):
                cloud.add(injector.launch(done * step, (done + leap) * step, 0.0))
                done += leap
                cloud.advance(scene, done * step)
            left = total(self._communicator, np.sum(cloud.column(layout.NUMBER) < first_round))
            is_whole = injector.launched_by(done * step) >= first_round and bool(
                left <= _STRAGGLERS * first_round
            )
        cloud.put_back_clocks(done * step)
        self.cloud.add(cloud.rows())
        self.head_starts[beam] = done
        return is_whole

    def _leap(self, beam: int) -> int:
        """Return in how many steps a beam moves and turns as far as the quickest does in one."""
        paces = [self.clock.top_speeds]
        if self.level.case.magnets:
            paces.append([abs(each.beam.charge_over_mass) for each in self.level.sources])
        return min(int(max(each) / each[beam]) if each[beam] else 1 for each in paces)

    def _scene(self) -> Scene:
        return self.level.tracer.scene_with(self.level.electric, self.level.magnetic)

    def _drive(self) -> bool:
        changes = {drive.number: drive.at(self.time) for drive in self._drives}
        for source in self.level.sources:
            if isinstance(source, CathodeSource):
                source.potential = changes.get(source.electrode, source.potential)
        return self._switchboard.set_potentials(changes)

    def _solve(self, reduction: float) -> None:
        report = self.level.solve(self.level.with_bulk(self.density), reduction)
        self.counts["newton_steps"] += report.newton_steps
        self.counts["krylov_steps"] += report.krylov_steps
        self.failure = report.failure
