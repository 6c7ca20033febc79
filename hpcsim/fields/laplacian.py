"""Gauss's law on the free nodes, as a sparse matrix and a boundary term.

Each row sums the flux out of one node's volume. A link that a conductor cuts ends at the surface,
and the volume reaches half way there. That is the paper's uneven stencil, which makes both the
potential and the field second order in the spacing, up to the surface.
"""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from hpcsim.compiled.jit import kernel
from hpcsim.errors import InputError
from hpcsim.geometry.cut import FREE, Cut
from hpcsim.parallel.decomposition import Decomposition
from hpcsim.parallel.reductions import share_of, total


class FloatingPotentialError(InputError):
    """No free node borders on a conductor, so the equations have no unique solution."""


@dataclass(frozen=True)
class Laplacian:
    """matrix @ φ = boundary + volumes * ρ / ε0, with one row (V m) per owned free node."""

    free: np.ndarray  # The owned nodes that are unknowns.
    matrix: PETSc.Mat
    boundary: np.ndarray
    volumes: np.ndarray
    diagonal: np.ndarray
    freedom: np.ndarray  # 1 in the open, falling to 0 as a conductor pins the node.


def assemble(decomposition: Decomposition, cut: Cut) -> Laplacian:
    """Number the free nodes and build their equations."""
    communicator = decomposition.communicator
    if total(communicator, len(cut.links)) == 0:
        cause = "no electrode borders on the vacuum in the grid, so nothing fixes the potential"
        raise FloatingPotentialError("electrode", cause, "Check the units of the outlines.")
    free = cut.kinds[decomposition.interior] == FREE
    count = int(free.sum())
    first_row = share_of(communicator, count)[0].start
    numbers = _number_nodes(decomposition, cut, free, first_row)

    rows = numbers.ravel()[cut.links["node"]] - first_row
    is_mine = (rows >= 0) & (rows < count)
    links, rows, axes = cut.links[is_mine], rows[is_mine], cut.links["side"][is_mine] // 2
    lost_widths, link_reaches = _shortened(links, decomposition)
    # The flux along an axis, per unit of girth, is spread over the node's width on that axis.
    widths = _node_widths(decomposition, free)
    np.subtract.at(widths, (axes, rows), lost_widths)
    volumes = widths.prod(axis=0)
    areas = volumes / widths

    blocked = np.zeros(cut.kinds.shape, dtype=np.uint8)
    np.bitwise_or.at(blocked.ravel(), links["node"], (1 << links["side"]).astype(np.uint8))
    entries = (1 + 2 * len(decomposition.grid.axes)) * count
    starts, columns = np.zeros(count + 1, PETSc.IntType), np.empty(entries, PETSc.IntType)
    values, diagonal = np.empty(entries), np.empty(count)
    reaches = _reaches(decomposition)
    _fill_rows(numbers, first_row, blocked, reaches, areas, starts, columns, values, diagonal)
    csr = starts, columns[: starts[-1]], values[: starts[-1]]
    matrix = PETSc.Mat().createAIJ(((count, None), (count, None)), csr=csr, comm=communicator)

    couplings = areas[axes, rows] * link_reaches
    unpinned = diagonal + np.bincount(rows, couplings * links["fraction"], count)
    diagonal += np.bincount(rows, couplings, count)
    set_diagonal(matrix, diagonal)
    boundary = _face_flux(decomposition, free, areas)
    boundary += np.bincount(rows, couplings * cut.potentials[links["conductor"]], count)
    return Laplacian(free, matrix, boundary, volumes, diagonal, unpinned / diagonal)


def set_diagonal(matrix: PETSc.Mat, values: np.ndarray) -> None:
    """Overwrite the diagonal of a matrix."""
    vector = PETSc.Vec().createWithArray(values, matrix.getSizes()[0], comm=matrix.comm)
    matrix.setDiagonal(vector)
    vector.destroy()


def _number_nodes(
    decomposition: Decomposition, cut: Cut, free: np.ndarray, first_row: int
) -> np.ndarray:
    """Return a ghosted array of row numbers, with -1 for the nodes that are not free."""
    owned = np.full(free.shape, -1.0)
    owned[free] = first_row + np.arange(free.sum())
    numbers = decomposition.with_ghosts(owned).astype(PETSc.IntType)
    numbers[cut.kinds != FREE] = -1
    return numbers


def _node_widths(decomposition: Decomposition, free: np.ndarray) -> np.ndarray:
    widths = np.ix_(*(decomposition.grid.widths(a)[decomposition.owned[a]] for a in range(3)))
    return np.array([np.broadcast_to(width, free.shape)[free] for width in widths])


def _reaches(decomposition: Decomposition) -> np.ndarray:
    """Return girth / length of the whole link above each node, by axis and ghosted index."""
    grid, indices = decomposition.grid, np.arange(max(decomposition.ghosted_shape))
    middles = decomposition.ghosted_origin[:, None] + np.outer(grid.spacing, indices + 0.5)
    return np.array([grid.girth(axis, middles[axis]) / grid.spacing[axis] for axis in range(3)])


def _shortened(links: np.ndarray, decomposition: Decomposition) -> tuple[np.ndarray, np.ndarray]:
    """Return the width that each cut takes from its node, and girth / length of what is left."""
    grid, (lost_widths, reaches) = decomposition.grid, np.zeros((2, len(links)))
    indices = np.unravel_index(links["node"], decomposition.ghosted_shape)
    for axis in grid.axes:
        chosen, step = links["side"] // 2 == axis, grid.spacing[axis]
        node = decomposition.ghosted_origin[axis] + step * indices[axis][chosen]
        half_step, fraction = (links["side"][chosen] % 2 - 0.5) * step, links["fraction"][chosen]
        lost_girth = grid.girth(axis, node + half_step * (1 + fraction) / 2)
        lost_widths[chosen] = lost_girth * (1 - fraction) * step / 2
        reaches[chosen] = grid.girth(axis, node + half_step * fraction) / (fraction * step)
    return lost_widths, reaches


def _face_flux(decomposition: Decomposition, free: np.ndarray, areas: np.ndarray) -> np.ndarray:
    """Return outward gradient times area (V m), by row."""
    grid, flux = decomposition.grid, np.zeros(areas.shape[1])
    for face in grid.face_names:
        if gradient := grid.faces[face].gradient:
            axis, place = face // 2, decomposition.coordinates()[face // 2]
            is_on_face = place == grid.face_position(face)
            girths = np.broadcast_to(grid.girth(axis, place) * is_on_face, free.shape)
            flux += gradient * girths[free] * areas[axis]
    return flux


@kernel
def _fill_rows(
    numbers: np.ndarray,
    first_row: int,
    blocked: np.ndarray,
    reaches: np.ndarray,
    areas: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    diagonal: np.ndarray,
) -> None:
    """Write the couplings between free nodes, and their sums into `diagonal`."""
    entry = 0
    for node in np.ndindex(numbers.shape):
        row = numbers[node] - first_row
        if not 0 <= row < len(diagonal):
            continue
        i, j, k = node
        diagonal[row] = 0.0
        for side in (0, 2, 4, -1, 5, 3, 1):  # In the order of the columns; -1 is the node itself.
            if side < 0:
                columns[entry], values[entry] = numbers[node], 0.0
                entry += 1
                continue
            axis, step = side // 2, 2 * (side % 2) - 1
            other = i + step * (axis == 0), j + step * (axis == 1), k + step * (axis == 2)
            if numbers.shape[axis] == 1 or numbers[other] < 0 or blocked[node] >> side & 1:
                continue
            coupling = areas[axis, row] * reaches[axis, min(node[axis], other[axis])]
            columns[entry], values[entry] = numbers[other], -coupling
            diagonal[row] += coupling
            entry += 1
        starts[row + 1] = entry
