"""A first guess from the result of another case, which may have another grid."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpcsim.case.grid import BoundaryTable, Grid, GridTable, X, Y, Z
from hpcsim.case.schema import Case
from hpcsim.errors import InputError
from hpcsim.parallel.decomposition import Decomposition
from hpcsim.parallel.failure import on_every_rank
from hpcsim.results.folder import RESULT
from hpcsim.simulation.level import Level

_FLAG = "--start-from"


@dataclass(frozen=True)
class StoredField:
    """Values on the nodes of a grid: an array indexed [x, y, z], or a mesh of a result file."""

    grid: Grid
    values: Any

    def on(self, decomposition: Decomposition) -> np.ndarray:
        """Interpolate to the owned nodes, reading no more than surrounds them.

        Behind a mirror lies the image, and beyond any other face the values on that face.
        """
        from scipy.ndimage import map_coordinates

        grid, points = self.grid, list(decomposition.coordinates())
        if grid.geometry == "rz":
            points[X] = np.hypot(points[X], points[Y])
        for axis, mirror in grid.mirrors():
            inwards = 1 if mirror == grid.lower[axis] else -1
            points[axis] = mirror + inwards * np.abs(points[axis] - mirror)
        places = [
            np.clip((points[axis] - grid.lower[axis]) / grid.spacing[axis], 0, grid.shape[axis] - 1)
            for axis in range(3)
        ]
        box = [slice(int(place.min()), int(place.max()) + 2) for place in places]
        within = [place - part.start for place, part in zip(places, box, strict=True)]
        places = list(np.broadcast_arrays(*within))
        return np.asarray(map_coordinates(self._block(box), places, order=1, mode="nearest"))

    def _block(self, box: list[slice]) -> np.ndarray:
        if isinstance(self.values, np.ndarray) or self.grid.geometry == "3d":
            return np.asarray(self.values[tuple(box)])
        if self.grid.geometry == "1d":
            return np.asarray(self.values[box[Z]][None, None])
        block = self.values[..., box[X], box[Z]]
        return np.asarray(block.reshape(block.shape[-2], 1, -1))


@dataclass(frozen=True)
class WarmStart:
    """An earlier result that suits a case."""

    path: Path
    grid: Grid
    launched: float  # The current of all its beams.

    def apply(self, level: Level) -> None:
        """Give a level its first potential and charge. All ranks call this together."""
        decomposition = level.decomposition

        def read() -> list[np.ndarray]:
            with _opened(self.path) as file:
                meshes = _last_meshes(file)
                stored = (StoredField(self.grid, meshes[name]) for name in ("phi", "rho"))
                fields = [each.on(decomposition) for each in stored]
            if not all(np.isfinite(values).all() for values in fields):
                raise InputError(_FLAG, f'"{self.path}" has undefined fields', "Start cold.")
            return fields

        potential, density = on_every_rank(decomposition.communicator, read)
        launched = sum(source.current for source in level.sources)  # A cathode's is not yet known.
        scale = launched / self.launched if launched and self.launched else 1.0
        level.adopt(potential, scale * density, is_traced=True)


def find_warm_start(source: Path, case: Case) -> WarmStart:
    """Check a result file, or the folder that holds one, and raise InputError if it will not do."""
    path = source / RESULT if source.is_dir() else source
    if not path.is_file():
        fix = f"Give the {RESULT} of an earlier run, or its folder."
        raise InputError(_FLAG, f'"{path}" does not exist', fix)
    with _opened(path) as file:
        tables, summary = (json.loads(file["hpcsim"][name][()]) for name in ("case", "summary"))
        boundary = BoundaryTable.model_validate(tables.get("boundary", {}))
        grid = Grid.from_tables(GridTable.model_validate(tables["grid"]), boundary)
        launched = sum(beam["launched"] for beam in summary["currents"].values())

    before, now = grid.geometry, case.grid.geometry
    if before != now and (before, now) != ("rz", "3d"):
        cause = f"a {before} result cannot start a {now} case"
        raise InputError(_FLAG, cause, "Give a result of the same geometry, or an rz one for 3d.")
    if grid.lower[Z] >= case.nodes.upper[Z] or grid.upper[Z] <= case.nodes.lower[Z]:
        fix = 'To carry a beam onwards, give it source = "result" instead.'
        raise InputError(_FLAG, f'"{path}" covers another stretch of z', fix)
    return WarmStart(path, grid, launched)


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    try:
        with h5py.File(path) as file:
            yield file
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        cause = f'"{path}" is damaged, or not a result of hpcsim ({error})'
        raise InputError(_FLAG, cause, f"Give the {RESULT} of an earlier run.") from None


def _last_meshes(file: h5py.File) -> h5py.Group:
    return file["data"][max(file["data"], key=int)]["meshes"]
