"""Boxes for the tracer alone, where the solver's would leave most ranks without rays."""

import numpy as np

from hpcsim.parallel.bisection import Bisection
from hpcsim.parallel.blocks import add_blocks, overlaps
from hpcsim.parallel.decomposition import Decomposition


class Territories(Decomposition):
    """A second division of a decomposed grid, into boxes of any size that need not line up.

    Ghosted arrays cover this rank's territory. The owned arrays that `with_ghosts` takes, and that
    `sum_ghosts` and `volumes` return, remain those of the decomposition `home`.
    """

    def __init__(self, home: Decomposition, bisection: Bisection) -> None:
        self.grid, self.communicator = home.grid, home.communicator
        self._home, self._bisection = home, bisection
        rank, ranks = self.communicator.rank, self.communicator.size
        boxes = bisection.boxes(self.grid)
        self._place(tuple(slice(*ends) for ends in boxes[rank].T.tolist()))
        # The boxes form no lattice. Only the number of slabs along z has a meaning.
        self.ranks_per_axis = ranks, 1, bisection.slabs()

        ghosted = boxes + np.array([-self.ghost, self.ghost])
        homes = np.array([home.box_of(other) for other in range(ranks)])
        self._at_home = overlaps(homes[rank], ghosted)
        self._in_territory = overlaps(ghosted[rank], homes)
        self._ghosted = np.zeros(self.ghosted_shape)

    def bounds(self) -> np.ndarray:
        """Return the lower and the upper corner (m) of the region whose rays this rank traces."""
        return np.asarray(self._bisection.bounds[self.communicator.rank])

    def owners(self, points: np.ndarray) -> np.ndarray:
        """Return the rank in charge of each point, given as rows of grid coordinates (m)."""
        return self._bisection.owners(points)

    def _widths(self, *, linear_weights: bool) -> tuple[np.ndarray, ...]:
        return self._home._widths(linear_weights=linear_weights)

    def with_ghosts(self, owned: np.ndarray) -> np.ndarray:
        """Return the ghosted form of an owned array. It is valid until the next exchange."""
        self.bytes_sent += add_blocks(
            self.communicator, owned, self._at_home, self.blank_ghosted(), self._in_territory
        )
        return self._ghosted

    def blank_ghosted(self) -> np.ndarray:
        """Return a ghosted array of zeros to fill for `sum_ghosts`, before any other exchange."""
        self._ghosted[:] = 0.0
        return self._ghosted

    def sum_ghosts(self) -> np.ndarray:
        """Return the owned array to which every rank has added its `blank_ghosted`."""
        owned = np.zeros(self._home.owned_shape)
        self.bytes_sent += add_blocks(
            self.communicator, self._ghosted, self._in_territory, owned, self._at_home
        )
        return owned

    def close(self) -> None:
        """Do nothing, since PETSc holds none of this."""
