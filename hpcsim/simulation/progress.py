"""What the steady iteration keeps in a checkpoint.

That is all that the next round and the verdict depend on, so a resumed run goes the way that it
would have gone without the break.
"""

import dataclasses
from functools import partial
from typing import Any

import numpy as np

from hpcsim.parallel.decomposition import Decomposition
from hpcsim.parallel.migration import migrate
from hpcsim.results.checkpoint import Checkpoint, State
from hpcsim.results.openpmd import Part
from hpcsim.results.record import Round
from hpcsim.simulation.iteration import Iteration
from hpcsim.simulation.level import Level
from hpcsim.simulation.mixing import MixerHistory
from hpcsim.simulation.warm_start import resample

_ARRAYS = "launched", "ends", "turned_back", "misplaced"


def state_of(iteration: Iteration) -> State:
    """Return the state between two rounds. All ranks call this together."""
    level = iteration.level
    grid, box = level.decomposition.grid, level.decomposition.owned
    mixer = level.mixer.history()
    nodes = np.column_stack(np.unravel_index(mixer.nodes, level.decomposition.owned_shape))
    slopes, is_stale = level.poisson.staleness()
    return State(
        values={
            "rounds": [_plain(each) for each in iteration.history],
            "first_judged": iteration.first_judged,
            "is_warm": iteration.is_warm,
            "smoothing_passes": level.smoothing_passes,
            "mixer": mixer.record,
            "is_stale": is_stale,
        },
        grids={
            "potential": Part(grid.shape, box, level.poisson.potential),
            "density": Part(grid.shape, box, level.density),
            "slopes": Part(grid.shape, box, slopes),
        },
        rows={
            "nodes": nodes + np.array([part.start for part in box]),
            "latest": mixer.latest,
            "changes": mixer.changes,
        },
        shared={"work": np.array(level.work_on(grid, level.rays), dtype=np.float32)},
    )


def restore(iteration: Iteration, checkpoint: Checkpoint, values: dict[str, Any]) -> None:
    """Put a new iteration into the state of a checkpoint. All ranks call this together."""
    iteration.history = [_round(each) for each in values["rounds"]]
    iteration.first_judged, iteration.is_warm = values["first_judged"], values["is_warm"]
    depth = iteration.history[-1].level
    solving, tracing = checkpoint.read_shared("work").astype(float)
    iteration.enter(depth, (solving, tracing))

    level = iteration.level
    if level.depth == depth:
        box = level.decomposition.owned
        level.adopt(checkpoint.read_grid("potential", box), checkpoint.read_grid("density", box))
        if "is_stale" in values:
            level.poisson.resume(checkpoint.read_grid("slopes", box), values["is_stale"])
        level.restart(smoothing_passes=values["smoothing_passes"])
        level.mixer.resume(_mixer_history(checkpoint, level.decomposition, values["mixer"]))
    else:  # There are now too many ranks for that coarse grid.
        _adopt_coarser(level, checkpoint, depth)


def _adopt_coarser(level: Level, checkpoint: Checkpoint, depth: int) -> None:
    grid = level.problem.case.nodes
    for _ in range(depth):
        grid = grid.coarsened()
    readers = (partial(checkpoint.read_any_box, name) for name in ("potential", "density"))
    level.adopt(*(resample(grid, each, level.decomposition) for each in readers))


def _mixer_history(
    checkpoint: Checkpoint, decomposition: Decomposition, record: dict[str, Any]
) -> MixerHistory:
    nodes, latest, changes = (checkpoint.read_rows(name) for name in ("nodes", "latest", "changes"))
    points = np.column_stack([decomposition.grid.coordinates(a)[nodes[:, a]] for a in range(3)])
    rows = np.hstack([nodes, latest, changes])
    rows, _ = migrate(decomposition.communicator, rows, decomposition.owners(points), busy=False)
    places = rows[:, :3].astype(int) - [part.start for part in decomposition.owned]
    own_nodes = np.ravel_multi_index(tuple(places.T), decomposition.owned_shape)
    return MixerHistory(record, np.asarray(own_nodes), rows[:, 3:5], rows[:, 5:].astype(np.float32))


def _plain(round_: Round) -> dict[str, Any]:
    return dataclasses.asdict(round_) | {name: getattr(round_, name).tolist() for name in _ARRAYS}


def _round(plain: dict[str, Any]) -> Round:
    arrays: dict[str, Any] = {name: np.array(plain[name]) for name in _ARRAYS}
    return dataclasses.replace(Round(**plain | arrays), shape=tuple(plain["shape"]))
