"""One rank's box of the grid, and the exchange of ghost nodes through a PETSc DMDA."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from hpcsim.case.grid import Grid
from hpcsim.parallel.partition import GHOST_WIDTH, Cuts, box_of
from hpcsim.parallel.startup import Communicator


class Decomposition:
    """A grid divided into one box per rank.

    An *owned* array holds the nodes of this rank's box. A *ghosted* array adds GHOST_WIDTH
    layers on each side, also beyond the faces of the grid.
    """

    #: What this rank has sent in exchanges that PETSc does not count.
    bytes_sent = 0

    def __init__(self, grid: Grid, cuts: Cuts, communicator: Communicator) -> None:
        self.grid, self.cuts, self.communicator = grid, cuts, communicator
        self.ranks_per_axis = tuple(len(cut) - 1 for cut in cuts)
        self._place(box_of(cuts, communicator.rank))

        order = grid.axes[::-1]  # PETSc's first axis is the contiguous one.
        self._dmda = PETSc.DMDA().create(
            sizes=[grid.shape[axis] for axis in order],
            proc_sizes=[self.ranks_per_axis[axis] for axis in order],
            ownership_ranges=[np.diff(cuts[axis]).tolist() for axis in order],
            boundary_type=[PETSc.DM.BoundaryType.GHOSTED] * len(order),
            stencil_type=PETSc.DMDA.StencilType.BOX,
            stencil_width=GHOST_WIDTH,
            comm=communicator,
        )
        self._ghosted_vector = self._dmda.createLocalVec()

    def _place(self, box: tuple[slice, ...]) -> None:
        grid, self.owned = self.grid, box
        self.owned_shape = tuple(part.stop - part.start for part in self.owned)

        self.ghost = np.array([GHOST_WIDTH * (axis in grid.axes) for axis in range(3)])
        self.ghosted_start = np.array([part.start for part in self.owned]) - self.ghost
        self.ghosted_shape = tuple(int(nodes) for nodes in self.owned_shape + 2 * self.ghost)
        self.ghosted_origin = grid.lower + self.ghosted_start * grid.spacing
        #: Where the owned nodes, and all nodes of the grid, lie in a ghosted array.
        self.interior = self._within_ghosted(self.owned)
        self.on_grid = self._within_ghosted(tuple(slice(0, nodes) for nodes in grid.shape))

    def _within_ghosted(self, box: tuple[slice, ...]) -> tuple[slice, ...]:
        return tuple(
            slice(int(max(part.start - start, 0)), int(min(part.stop - start, size)))
            for part, start, size in zip(box, self.ghosted_start, self.ghosted_shape, strict=True)
        )

    def face_layer(self, face: int) -> int | None:
        """Return the index of a face along its axis in a ghosted array, if it is in there."""
        axis, is_upper = divmod(face, 2)
        layer = int(is_upper * (self.grid.shape[axis] - 1) - self.ghosted_start[axis])
        return layer if 0 <= layer < self.ghosted_shape[axis] else None

    def coordinates(self) -> tuple[np.ndarray, ...]:
        """Return x, y and z of the owned nodes (m), shaped to broadcast."""
        return np.ix_(*(self.grid.coordinates(axis)[self.owned[axis]] for axis in range(3)))

    def volumes(self) -> np.ndarray:
        """Return the volumes of the owned nodes (m³); see Grid.widths."""
        x, y, z = self._widths(linear_weights=False)
        return x * y * z

    def sum_density(self) -> np.ndarray:
        """Return `sum_ghosts` of charges (C) that were spread with linear weights, in C/m³."""
        (x, y, z), density = self._widths(linear_weights=True), self.sum_ghosts()
        density /= x * y
        density /= z
        return density

    def _widths(self, *, linear_weights: bool) -> tuple[np.ndarray, ...]:
        widths = (self.grid.widths(axis, linear_weights=linear_weights) for axis in range(3))
        return np.ix_(*(width[part] for width, part in zip(widths, self.owned, strict=True)))

    def territory(self, axis: int) -> np.ndarray:
        """Return the positions (m) along an axis at which rays pass from rank to rank."""
        return self.grid.coordinates(axis)[self.cuts[axis][1:-1]]

    def box_of(self, rank: int) -> np.ndarray:
        """Return the first and the stop of the nodes that a rank owns, each by axis."""
        return np.array([(part.start, part.stop) for part in box_of(self.cuts, rank)]).T

    def bounds(self) -> np.ndarray:
        """Return the lower and the upper corner (m) of the region whose rays this rank traces."""
        place = np.unravel_index(self.communicator.rank, self.ranks_per_axis)
        borders = ([-np.inf, *self.territory(axis), np.inf] for axis in range(3))
        return np.array([each[at : at + 2] for each, at in zip(borders, place, strict=True)]).T

    def owners(self, points: np.ndarray) -> np.ndarray:
        """Return the rank in charge of each point, given as rows of grid coordinates (m)."""
        place = [np.searchsorted(self.territory(a), points[:, a], side="right") for a in range(3)]
        return np.ravel_multi_index(place, self.ranks_per_axis)

    def with_ghosts(self, owned: np.ndarray) -> np.ndarray:
        """Return the ghosted form of an owned array. It is valid until the next exchange."""
        with self._as_vector(np.ascontiguousarray(owned, dtype=float)) as vector:
            self._dmda.globalToLocal(vector, self._ghosted_vector)
        return self._ghosted_vector.array_w.reshape(self.ghosted_shape)

    def extend_beyond_faces(self, ghosted: np.ndarray) -> None:
        """Fill the layers of a ghosted array that are off the grid with the values on the faces."""
        for axis, part in enumerate(self.on_grid):
            layers = np.moveaxis(ghosted, axis, 0)
            layers[: part.start], layers[part.stop :] = layers[part.start], layers[part.stop - 1]

    def blank_ghosted(self) -> np.ndarray:
        """Return a ghosted array of zeros to fill for `sum_ghosts`, before any other exchange."""
        self._ghosted_vector.zeroEntries()
        return self._ghosted_vector.array_w.reshape(self.ghosted_shape)

    def sum_ghosts(self) -> np.ndarray:
        """Return the owned array to which every rank has added its `blank_ghosted`."""
        owned = np.zeros(self.owned_shape)
        with self._as_vector(owned) as vector:
            self._dmda.localToGlobal(self._ghosted_vector, vector, addv=True)
        return owned

    @contextmanager
    def _as_vector(self, owned: np.ndarray) -> Iterator[PETSc.Vec]:
        size = owned.size, math.prod(self.grid.shape)
        vector = PETSc.Vec().createWithArray(owned.reshape(-1), size, comm=self.communicator)
        yield vector
        vector.destroy()

    def close(self) -> None:
        """Free PETSc's memory. All ranks call this together."""
        for thing in self._ghosted_vector, self._dmda:
            thing.destroy()
