"""From a potential to the rays' charge, in boxes that give all ranks the same number of steps.

The unknowns fill the grid, while the steps crowd into a thin beam, and most of all into its first
cells. Few ranks can share out both with the same boxes; on many, the tracer gets its own.
"""

import numpy as np
from mpi4py import MPI

from hpcsim.fields.electric import ElectricField
from hpcsim.fields.magnetic import MagneticField
from hpcsim.geometry.cut import Cut, cut_grid
from hpcsim.parallel.bisection import bisect
from hpcsim.parallel.boxes import Boxes
from hpcsim.parallel.decomposition import Decomposition
from hpcsim.parallel.partition import TOLERABLE_IMBALANCE
from hpcsim.parallel.tracer_partition import TracerPartition
from hpcsim.parallel.workload import WorkSample, sample_steps, shares_out
from hpcsim.particles.sources.base import Source
from hpcsim.particles.tracer import Front, Trace, Tracer
from hpcsim.simulation.setup.problem import Problem

_MOST_DIVISIONS = 4  # Of one grid; each costs about as much as a round.


class TracingFields:
    """The fields and the tracer on one division of a grid."""

    def __init__(self, problem: Problem, sources: list[Source], boxes: Boxes, cut: Cut) -> None:
        self.boxes, self._sources, case = boxes, sources, problem.case
        self.electric = ElectricField(boxes, cut)
        self.magnetic = MagneticField(case, problem.magnets, boxes)
        self._problem, self._cut = problem, cut
        self.renew_tracer()

    def renew_tracer(self) -> None:
        """Make the tracer for the sources as they are now."""
        problem, boxes = self._problem, self.boxes
        self.tracer = Tracer(
            problem.case, boxes, self._cut, self._sources, is_relativistic=problem.is_relativistic
        )

    def update(self, potential: np.ndarray) -> None:
        """Let the fields and the sources follow the potential (V) of the solver's owned nodes."""
        self.electric.update(potential)
        self.magnetic.update(potential)
        for source in self._sources:
            source.respond_to(potential, self.boxes)


class Tracing:
    """The rays of one level. All ranks make the same calls."""

    def __init__(
        self,
        problem: Problem,
        sources: list[Source],
        decomposition: Decomposition,
        cut: Cut,
        coarser: "Tracing | None",
    ) -> None:
        self._problem, self._sources = problem, sources
        self._decomposition, self._cut = decomposition, cut
        self._home: TracingFields | None = None
        self._away: TracingFields | None = None
        self._last: tuple[Boxes, Trace] | None = None
        self._divisions = 0
        cloud = coarser._cloud() if coarser and coarser._away else None
        if cloud and not shares_out(decomposition, cloud):
            self._divide(cloud)
        else:
            self._home = self.home

    @property
    def home(self) -> TracingFields:
        """The fields and the tracer on the solver's boxes."""
        if self._home is None:
            self._home = TracingFields(self._problem, self._sources, self._decomposition, self._cut)
        return self._home

    @property
    def _stage(self) -> TracingFields:
        return self._away or self.home

    def balance(self) -> Boxes:
        """Return the boxes for the next trace: new ones, if the last was shared out badly."""
        communicator = self._decomposition.communicator
        if self._last and self._divisions < _MOST_DIVISIONS:
            trace = self._last[1]
            busiest = communicator.allreduce(trace.own_steps, op=MPI.MAX)
            if busiest * communicator.size > TOLERABLE_IMBALANCE * trace.steps:
                self._divide(self._cloud())
        return self._stage.boxes

    def make_room(self) -> None:
        """Drop the last trace and its electric field, which the next makes anew."""
        self._last = None
        self._stage.electric.forget()

    def trace(self, potential: np.ndarray) -> Trace:
        """Trace all rays in the potential (V) of the solver's owned nodes."""
        stage, self._last = self._stage, None
        stage.update(potential)
        self._last = stage.boxes, stage.tracer.trace(stage.electric, stage.magnetic)
        return self._last[1]

    def update(self, potential: np.ndarray) -> None:
        """Let the fields follow the potential (V) of the solver's owned nodes, for `carry`."""
        self._stage.update(potential)

    def launch(self) -> np.ndarray:
        """Return this rank's rays at their start."""
        return self._stage.tracer.launch()

    def carry(self, rays: np.ndarray, front: Front) -> tuple[np.ndarray, np.ndarray]:
        """Take rays up to a front; see Tracer.carry."""
        stage = self._stage
        return stage.tracer.carry(stage.electric, stage.magnetic, rays, front)

    def renew_tracers(self) -> None:
        """Take up a change in the list of sources."""
        for stage in filter(None, (self._home, self._away)):
            stage.renew_tracer()

    def gather_to_solver(self, potential: np.ndarray) -> None:
        """Give up the tracer's own boxes, and put the fields of this potential on the solver's."""
        if self._away:
            self._away = self._last = None
            self.home.update(potential)

    def _cloud(self) -> WorkSample:
        assert self._last
        boxes, trace = self._last
        return sample_steps(boxes, trace.step_histogram, trace.own_steps)

    def _divide(self, cloud: WorkSample) -> None:
        self._home = self._away = self._last = None  # Free the old fields first.
        home = self._decomposition
        boxes = TracerPartition(home, bisect(home.grid, *cloud, home.communicator.size))
        cut = cut_grid(self._problem.case, self._cut.solids, boxes)
        self._away = TracingFields(self._problem, self._sources, boxes, cut)
        self._divisions += 1
