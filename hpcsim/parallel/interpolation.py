"""Linear interpolation between two divided grids of any sizes, as a PETSc matrix."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from petsc4py import PETSc

from hpcsim.compiled.jit import kernel
from hpcsim.parallel.decomposition import Decomposition
from hpcsim.parallel.partition import Cuts, box_of
from hpcsim.parallel.startup import Communicator


@dataclass(frozen=True)
class Lattice:
    """The positions of nodes along each axis, and their division. A rank may own none."""

    positions: tuple[np.ndarray, ...]
    cuts: Cuts

    @classmethod
    def of(cls, decomposition: Decomposition) -> Self:
        """Return the lattice of a decomposed grid."""
        positions = tuple(decomposition.grid.coordinates(axis) for axis in range(3))
        return cls(positions, decomposition.cuts)


def interpolation_matrix(
    source: Lattice, target: Lattice, wanted: np.ndarray, communicator: Communicator
) -> PETSc.Mat:
    """Return the matrix from all nodes of `source` to the `wanted` owned nodes of `target`."""
    box = box_of(target.cuts, communicator.rank)
    x, y, z = (
        _neighbours(source.positions[axis], source.cuts[axis], target.positions[axis][box[axis]])
        for axis in range(3)
    )
    widths = np.ix_(*(np.diff(cut) for cut in source.cuts))
    sizes = widths[0] * widths[1] * widths[2]
    firsts = (np.cumsum(sizes) - sizes.ravel()).reshape(sizes.shape)

    rows = int(wanted.sum())
    starts = np.zeros(rows + 1, dtype=PETSc.IntType)
    columns, values = np.empty(8 * rows, dtype=PETSc.IntType), np.empty(8 * rows)
    _fill_rows(np.ascontiguousarray(wanted), x, y, z, firsts, starts, columns, values)
    size = (rows, None), (int(sizes.flat[communicator.rank]), None)
    entries = starts, columns[: starts[-1]], values[: starts[-1]]
    return PETSc.Mat().createAIJ(size, csr=entries, comm=communicator)


def transfer(source: Decomposition, target: Decomposition, *fields: np.ndarray) -> list[np.ndarray]:
    """Interpolate owned arrays from one grid to another over the same region."""
    everywhere = np.ones(target.owned_shape, dtype=bool)
    lattices = Lattice.of(source), Lattice.of(target)
    matrix = interpolation_matrix(*lattices, everywhere, target.communicator)
    before, after = matrix.createVecs()
    results = []
    for field in fields:
        before.array_w[:] = field.ravel()
        matrix.mult(before, after)
        results.append(after.array_r.reshape(target.owned_shape).copy())
    for thing in before, after, matrix:
        thing.destroy()
    return results


_NEIGHBOUR = np.dtype([("weight", "f8"), ("slab", "i8"), ("index", "i8"), ("width", "i8")])


def _neighbours(source: np.ndarray, cut: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Describe the two source nodes around each target node along one axis."""
    place = np.round(np.interp(target, source, np.arange(len(source))), 9)
    below = place.astype(int)
    nodes = np.minimum(np.column_stack([below, below + 1]), len(source) - 1)
    table = np.empty(nodes.shape, dtype=_NEIGHBOUR)
    table["weight"] = np.column_stack([1 - (place - below), place - below])
    table["slab"] = np.searchsorted(cut, nodes, side="right") - 1
    table["index"] = nodes - cut[table["slab"]]
    table["width"] = np.diff(cut)[table["slab"]]
    return table


@kernel
def _fill_rows(
    wanted: np.ndarray,
    along_x: np.ndarray,
    along_y: np.ndarray,
    along_z: np.ndarray,
    firsts: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
) -> None:
    row = entry = 0
    for i, j, k in np.ndindex(wanted.shape):
        if not wanted[i, j, k]:
            continue
        for corner in range(8):
            x, y, z = along_x[i, corner >> 2], along_y[j, corner >> 1 & 1], along_z[k, corner & 1]
            if x.weight * y.weight * z.weight > 0:
                within = (x.index * y.width + y.index) * z.width + z.index
                columns[entry] = firsts[x.slab, y.slab, z.slab] + within
                values[entry] = x.weight * y.weight * z.weight
                entry += 1
        row += 1
        starts[row] = entry
