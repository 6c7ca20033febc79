"""The electrodes as kernels see them: a signed distance, and the first hit along a path."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcsim.case.electrodes import Electrode
from hpcsim.case.grid import Grid
from hpcsim.compiled.jit import helper
from hpcsim.compiled.vectors import Vector, difference
from hpcsim.geometry.outlines import EDGE, MISS, edges_of, outline_distance, outline_entry

#: A point this near a surface, in cells, is on it. Drawings with round numbers put many nodes
#: there, and rounding must not decide on which side they fall.
SURFACE_TOLERANCE = 1e-6

_SOLID = np.dtype([("first", "i8"), ("last", "i8"), ("x", "f8"), ("y", "f8"), ("z", "f8")])


class Solids(NamedTuple):
    """All electrodes, in the order of the case."""

    table: np.ndarray
    edges: np.ndarray
    revolved: bool
    tolerance: float  # m


def pack_solids(electrodes: Sequence[Electrode], grid: Grid) -> Solids:
    """Return the electrodes as plain arrays."""
    outlines = [edges_of(electrode.outline.vertices()) for electrode in electrodes]
    ends = np.cumsum([len(edges) for edges in outlines], dtype=int)
    rows = [
        (end - len(edges), end, *electrode.offset)
        for electrode, edges, end in zip(electrodes, outlines, ends, strict=True)
    ]
    return Solids(
        table=np.array(rows, dtype=_SOLID),
        edges=np.concatenate([np.empty(0, dtype=EDGE), *outlines]),
        revolved=grid.geometry != "2d",
        tolerance=SURFACE_TOLERANCE * grid.cell_size,
    )


@helper
def signed_distance(solids: Solids, electrode: int, point: Vector) -> float:
    """Return the distance from a point to an electrode (m), negative inside."""
    solid = solids.table[electrode]
    local = difference(point, (solid.x, solid.y, solid.z))
    return outline_distance(solids.edges[solid.first : solid.last], solids.revolved, local)


@helper
def first_hit(solids: Solids, start: Vector, end: Vector) -> tuple[float, int]:
    """Return the fraction of a straight path at which it first enters an electrode, and which.

    A path that stays clear gives (MISS, -1).
    """
    first, struck = MISS, -1
    for electrode in range(len(solids.table)):
        solid = solids.table[electrode]
        fraction = outline_entry(
            solids.edges[solid.first : solid.last],
            solids.revolved,
            difference(start, (solid.x, solid.y, solid.z)),
            difference(end, start),
            solids.tolerance / 10,
        )
        if fraction < first:
            first, struck = fraction, electrode
    return first, struck
