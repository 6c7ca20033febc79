"""Gauss's law on the free nodes, as a symmetric matrix and a boundary term.

Each row sums the flux out of one node's volume. A link that a conductor cuts at a fraction α of
its length ends there, so its coupling grows by 1/α. The potential is second order in the spacing.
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
    """matrix @ φ = boundary + charge / ε0, with one row per owned free node (V m)."""

    free: np.ndarray  # The owned nodes that are unknowns.
    matrix: PETSc.Mat
    boundary: np.ndarray
    diagonal: np.ndarray
    freedom: np.ndarray  # 1 in the open, falling to 0 as a conductor pins the node.


def assemble(decomposition: Decomposition, cut: Cut) -> Laplacian:
    """Number the free nodes and build their equations."""
    if total(decomposition.communicator, len(cut.links)) == 0:
        cause = "no electrode borders on the vacuum in the grid, so nothing fixes the potential"
        raise FloatingPotentialError("electrode", cause, "Check the units of the outlines.")
    free = cut.kinds[decomposition.interior] == FREE
    count = int(free.sum())
    rows, _ = share_of(decomposition.communicator, count)
    owned_numbers = np.full(free.shape, -1.0)
    owned_numbers[free] = np.arange(rows.start, rows.stop)
    numbers = decomposition.with_ghosts(owned_numbers).astype(PETSc.IntType)
    numbers[cut.kinds != FREE] = -1

    widths, conductances = _link_geometry(decomposition)
    blocked = np.zeros(cut.kinds.shape, dtype=np.uint8)
    np.bitwise_or.at(blocked.ravel(), cut.links["node"], (1 << cut.links["side"]).astype(np.uint8))
    starts = np.zeros(count + 1, dtype=PETSc.IntType)
    entries = (1 + 2 * len(decomposition.grid.axes)) * count
    columns, values = np.empty(entries, dtype=PETSc.IntType), np.empty(entries)
    diagonal = np.empty(count)
    _fill_rows(
        numbers, rows.start, blocked, widths, conductances, starts, columns, values, diagonal
    )

    link_rows = numbers.ravel()[cut.links["node"]] - rows.start
    is_mine = (link_rows >= 0) & (link_rows < count)
    links, link_rows = cut.links[is_mine], link_rows[is_mine]
    uncut = _couplings(links, cut.kinds.shape, widths, conductances)
    couplings = uncut / links["fraction"]
    regular = diagonal + np.bincount(link_rows, uncut, count)
    diagonal += np.bincount(link_rows, couplings, count)
    boundary = _face_flux(decomposition)[free]
    boundary += np.bincount(link_rows, couplings * cut.potentials[links["conductor"]], count)

    matrix = PETSc.Mat().createAIJ(
        ((count, None), (count, None)),
        csr=(starts, columns[: starts[-1]], values[: starts[-1]]),
        comm=decomposition.communicator,
    )
    set_diagonal(matrix, diagonal)
    return Laplacian(free, matrix, boundary, diagonal, regular / diagonal)


def set_diagonal(matrix: PETSc.Mat, values: np.ndarray) -> None:
    """Overwrite the diagonal of a matrix."""
    vector = PETSc.Vec().createWithArray(values, matrix.getSizes()[0], comm=matrix.comm)
    matrix.setDiagonal(vector)
    vector.destroy()


def _link_geometry(decomposition: Decomposition) -> tuple[np.ndarray, np.ndarray]:
    """Return, by axis and ghosted index, a node's width and girth / length of the link above it."""
    grid = decomposition.grid
    widths, conductances = np.zeros((2, 3, max(decomposition.ghosted_shape)))
    for axis, (part, start) in enumerate(
        zip(decomposition.on_grid, decomposition.ghosted_start, strict=True)
    ):
        nodes, step = slice(part.start + start, part.stop + start), grid.spacing[axis]
        widths[axis, part] = grid.widths(axis)[nodes]
        conductances[axis, part] = grid.girth(axis, grid.coordinates(axis)[nodes] + step / 2) / step
    return widths, conductances


def _couplings(
    links: np.ndarray, shape: tuple[int, ...], widths: np.ndarray, conductances: np.ndarray
) -> np.ndarray:
    """Return area / length (m) of links as if they were whole."""
    link_axes, is_upper = np.divmod(links["side"], 2)
    couplings = np.ones(len(links))
    for axis, index in enumerate(np.unravel_index(links["node"], shape)):
        along = conductances[axis, index - 1 + is_upper]
        couplings *= np.where(link_axes == axis, along, widths[axis, index])
    return couplings


def _face_flux(decomposition: Decomposition) -> np.ndarray:
    """Return outward gradient times area (V m) at the owned nodes."""
    grid, flux = decomposition.grid, np.zeros(decomposition.owned_shape)
    for face in grid.face_names:
        axis, end = face // 2, -(face % 2)
        if gradient := grid.faces[face].gradient:
            factors = [grid.widths(other) for other in range(3)]
            factors[axis] = np.zeros(grid.shape[axis])
            factors[axis][end] = grid.girth(axis, grid.coordinates(axis))[end]
            x, y, z = np.ix_(*(f[p] for f, p in zip(factors, decomposition.owned, strict=True)))
            flux += gradient * x * y * z
    return flux


@kernel
def _fill_rows(
    numbers: np.ndarray,
    first_row: int,
    blocked: np.ndarray,
    widths: np.ndarray,
    conductances: np.ndarray,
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
        volume = widths[0, i] * widths[1, j] * widths[2, k]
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
            conductance = conductances[axis, min(node[axis], other[axis])]
            coupling = conductance * volume / widths[axis, node[axis]]
            columns[entry], values[entry] = numbers[other], -coupling
            diagonal[row] += coupling
            entry += 1
        starts[row + 1] = entry
