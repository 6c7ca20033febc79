"""The particles in flight in a time-dependent run, and their migration between ranks."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpcsim.compiled.lanes import LANES
from hpcsim.parallel.boxes import Boxes
from hpcsim.parallel.migration import migrate
from hpcsim.particles import layout
from hpcsim.particles.deposit import add_cells_to_nodes, new_cells
from hpcsim.particles.events import Log
from hpcsim.particles.push import ParticleStore, push
from hpcsim.particles.scene import Scene

_LOG_ROWS = 8192
_NO_ROWS = np.empty((0, layout.COLUMNS))


@dataclass(frozen=True)
class PushResult:
    """What a step gives on one rank. Particles are rows as in particles.layout."""

    density: np.ndarray  # C/m³, at the owned nodes
    crossings: np.ndarray
    ended: np.ndarray


class ParticlesInFlight:
    """One rank's particles. `owners` gives the rank for each row of a table of them."""

    def __init__(
        self, decomposition: Boxes, planes: int, owners: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        self._decomposition, self._owners = decomposition, owners
        rows = _LOG_ROWS + LANES * (planes + 2)
        crossings, departures = (
            Log(np.empty((rows, layout.COLUMNS)), np.zeros(1, int)) for _ in "ab"
        )
        blocks, lanes = np.zeros((0, layout.COLUMNS, LANES)), np.zeros((layout.LANE_ROWS, LANES))
        cells = new_cells(decomposition.ghosted_shape)
        self._store = ParticleStore(blocks, np.zeros(1, int), lanes, cells, crossings, departures)

    def __len__(self) -> int:
        return int(self._store.filled[0])

    def column(self, column: int) -> np.ndarray:
        """Return a copy of one column of all particles."""
        return self._store.blocks[:, column].flatten()[: len(self)]

    def rows(self, chosen: np.ndarray | None = None) -> np.ndarray:
        """Return a copy of the particles with these indices, or of all."""
        block, lane = np.divmod(np.arange(len(self)) if chosen is None else chosen, LANES)
        return self._store.blocks[block, :, lane]

    def add(self, rows: np.ndarray) -> None:
        """Add particles that are in this rank's region."""
        blocks, count = self._store.blocks, len(self) + len(rows)
        if count > len(blocks) * LANES:
            spare = np.zeros((count * 5 // 4 // LANES + 1 - len(blocks), *blocks.shape[1:]))
            self._store = self._store._replace(blocks=np.concatenate([blocks, spare]))
        block, lane = np.divmod(np.arange(len(self), count), LANES)
        self._store.blocks[block, :, lane] = rows
        self._store.filled[0] = count

    def shift_times(self, time: float) -> None:
        """Subtract `time` (s) from the times of all particles."""
        self._store.blocks[:, [layout.TIME, layout.VELOCITY_TIME]] -= time

    def advance(self, scene: Scene, time: float, *, kicks: bool = True) -> PushResult:
        """Advance all particles to a time (s). All ranks call this together."""
        decomposition, first, is_busy = self._decomposition, 0, True
        crossings, ended = [_NO_ROWS], [_NO_ROWS]
        while is_busy:
            stop, departures = len(self), [_NO_ROWS]
            while stop > first:
                stop = push(scene, self._store, first, stop, time, kicks)
                crossings.append(_drain(self._store.crossings))
                departures.append(_drain(self._store.departures))
            gone = np.concatenate(departures)
            has_ended = gone[:, layout.FATE] != layout.TRAVELLING
            ended.append(gone[has_ended])
            leaving = gone[~has_ended]
            arrivals, is_busy = migrate(
                decomposition.communicator, leaving, self._owners(leaving), busy=False
            )
            first, kicks = len(self), False  # The sending rank has already kicked the arrivals.
            self.add(arrivals)
        add_cells_to_nodes(
            scene.frame, self._store.cells, decomposition.blank_ghosted().reshape(-1)
        )
        return PushResult(
            decomposition.sum_density(),
            np.concatenate(crossings),
            np.concatenate(ended),
        )


def _drain(log: Log) -> np.ndarray:
    rows, log.filled[0] = log.rows[: log.filled[0]].copy(), 0
    return rows
