"""Separate boxes for the tracer, for when the solver's boxes leave most ranks without rays."""

import numpy as np

from hpcsim.parallel.bisection import Bisection
from hpcsim.parallel.blocks import add_blocks, overlaps
from hpcsim.parallel.boxes import Boxes
from hpcsim.parallel.decomposition import Decomposition


class TracerPartition(Boxes):
    """A second division of the solver's grid, into boxes of any size that need not line up."""

    def __init__(self, solver: Decomposition, bisection: Bisection) -> None:
        self._solver, self._bisection = solver, bisection
        rank, ranks = solver.communicator.rank, solver.communicator.size
        boxes = bisection.boxes(solver.grid)
        box = tuple(slice(*ends) for ends in boxes[rank].T.tolist())
        super().__init__(solver.grid, solver.communicator, box, z_slabs=bisection.slabs())

        ghosted = boxes + np.array([-self.ghost, self.ghost])
        solver_boxes = np.array([solver.box_of(other) for other in range(ranks)])
        self._solver_blocks = overlaps(solver_boxes[rank], ghosted)
        self._tracer_blocks = overlaps(ghosted[rank], solver_boxes)
        self._ghosted = np.zeros(self.ghosted_shape)

    def bounds(self) -> np.ndarray:
        """Return the lower and the upper corner (m) of the region whose rays this rank traces."""
        return np.asarray(self._bisection.bounds[self.communicator.rank])

    def owners(self, points: np.ndarray) -> np.ndarray:
        """Return the rank in charge of each point, given as rows of grid coordinates (m)."""
        return self._bisection.owners(points)

    def with_ghosts(self, owned: np.ndarray) -> np.ndarray:
        """Return the ghosted form of an owned array. It is valid until the next exchange."""
        self.bytes_sent += add_blocks(
            self.communicator, owned, self._solver_blocks, self.blank_ghosted(), self._tracer_blocks
        )
        return self._ghosted

    def blank_ghosted(self) -> np.ndarray:
        """Return a ghosted array of zeros. Fill it with charges, and call `sum_density` next."""
        self._ghosted[:] = 0.0
        return self._ghosted

    def sum_density(self) -> np.ndarray:
        """Add up the charges (C) in all ranks' `blank_ghosted`, as an owned density (C/m³)."""
        owned = np.zeros(self._solver.owned_shape)
        self.bytes_sent += add_blocks(
            self.communicator, self._ghosted, self._tracer_blocks, owned, self._solver_blocks
        )
        return self._solver.to_density(owned)
