"""Boxes for the tracer alone, where the solver's would leave most ranks without rays."""

import math

import numpy as np

from hpcsim.parallel.bisection import Bisection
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
        self.cuts = tuple(np.zeros(count + 1, dtype=int) for count in self.ranks_per_axis)

        ghosted = boxes + np.array([-self.ghost, self.ghost])
        homes = np.array([home.box_of(other) for other in range(ranks)])
        self._at_home = [_overlap(homes[rank], other) for other in ghosted]
        self._in_territory = [_overlap(ghosted[rank], other) for other in homes]
        self._ghosted = np.zeros(self.ghosted_shape)

    def bounds(self) -> np.ndarray:
        """Return the lower and the upper corner (m) of the region whose rays this rank traces."""
        return np.asarray(self._bisection.bounds[self.communicator.rank])

    def owners(self, points: np.ndarray) -> np.ndarray:
        """Return the rank in charge of each point, given as rows of grid coordinates (m)."""
        return self._bisection.owners(points)

    def volumes(self, *, linear_weights: bool = False) -> np.ndarray:
        """Return the volumes (m³) of the nodes that this rank owns at home."""
        return self._home.volumes(linear_weights=linear_weights)

    def with_ghosts(self, owned: np.ndarray) -> np.ndarray:
        """Return the ghosted form of an owned array. It is valid until the next exchange."""
        self._exchange(owned, self._at_home, self.blank_ghosted(), self._in_territory)
        return self._ghosted

    def blank_ghosted(self) -> np.ndarray:
        """Return a ghosted array of zeros to fill for `sum_ghosts`, before any other exchange."""
        self._ghosted[:] = 0.0
        return self._ghosted

    def sum_ghosts(self) -> np.ndarray:
        """Return the owned array to which every rank has added its `blank_ghosted`."""
        owned = np.zeros(self._home.owned_shape)
        self._exchange(self._ghosted, self._in_territory, owned, self._at_home)
        return owned

    def close(self) -> None:
        """Do nothing, since PETSc holds none of this."""

    def _exchange(
        self,
        source: np.ndarray,
        departing: list[tuple[slice, ...]],
        target: np.ndarray,
        arriving: list[tuple[slice, ...]],
    ) -> None:
        """Send a block of `source` to each rank, and add the block from each rank to `target`."""
        sent, received = (
            np.array([math.prod(part.stop - part.start for part in block) for block in blocks])
            for blocks in (departing, arriving)
        )
        departures = np.concatenate([source[block].ravel() for block in departing], dtype=float)
        arrivals = np.empty(received.sum())
        self.communicator.Alltoallv([departures, sent], [arrivals, received])
        self.bytes_sent += 8 * int(sent.sum() - sent[self.communicator.rank])
        for block, values in zip(arriving, np.split(arrivals, received.cumsum()), strict=False):
            target[block] += values.reshape(target[block].shape)


def _overlap(box: np.ndarray, other: np.ndarray) -> tuple[slice, ...]:
    """Return where in an array over `box` the nodes of `other` lie. A box is its first and stop."""
    first, stop = np.clip(other, box[0], box[1]) - box[0]
    return tuple(slice(*ends) for ends in zip(first.tolist(), stop.tolist(), strict=True))
