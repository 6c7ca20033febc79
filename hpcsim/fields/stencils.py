"""A linear operator on the free nodes of a box, stored as runs of nodes with the same stencil.

Away from electrodes, a whole line of nodes along z has one stencil. So the operator takes almost no
memory, and applying it reads only the values. A vector has one row for each free node, in the order
of the box. The kernels read neighbours from a copy that has the shape of the box with its ghost
layers. They process a run with SIMD vectors. The many runs of one node beside the electrodes use
scalars instead.
"""

from typing import Any, NamedTuple

import numpy as np

from hpcsim.compiled.contiguous import (
    first_lanes,
    load_first,
    load_from,
    load_one,
    recur_downwards,
    recur_upwards,
    store_first,
)
from hpcsim.compiled.jit import inlined, kernel
from hpcsim.compiled.lanes import LANES, where

#: A run. `i`, `j`, `k` and the flat index `node` give its first node in the box. `row` is its first
#: row in a vector. `coarse_weight` is the share of the coarse-grid correction that its nodes take.
RUN = np.dtype(
    [*((name, "i8") for name in ("i", "j", "k", "node", "row", "length")), ("coarse_weight", "f8")]
)


class Stencils(NamedTuple):
    """A stencil has three weights along z on each of several lines. The middle line is its own."""

    runs: np.ndarray
    weights: np.ndarray  # By run, line and node.
    lines: np.ndarray  # The steps in x and y to each line, and the same as a flat step.
    extra: np.ndarray  # What each row adds to its diagonal.
    box: np.ndarray  # Flat, and zero at all nodes that are not free.
    scratch: np.ndarray
    has_corners: bool  # Whether any neighbouring line has weights at z - 1 or z + 1.


def runs_in(free: np.ndarray, is_first: np.ndarray, ghost: np.ndarray) -> np.ndarray:
    """Return the runs of owned free nodes. A run begins after each gap and at each `is_first`."""
    begins, ends = free.copy(), free.copy()
    begins[..., 1:] &= is_first[..., 1:] | ~free[..., :-1]
    ends[..., :-1] &= begins[..., 1:] | ~free[..., 1:]
    firsts = np.flatnonzero(begins)
    runs = np.ones(len(firsts), RUN)
    runs["length"] = np.flatnonzero(ends) - firsts + 1
    runs["row"] = np.cumsum(runs["length"]) - runs["length"]
    place = np.unravel_index(firsts, free.shape) + ghost[:, None]
    runs["i"], runs["j"], runs["k"] = place
    runs["node"] = np.ravel_multi_index(tuple(place), free.shape + 2 * ghost)
    return runs


def lines_of(shape: tuple[int, ...], *, has_corners: bool) -> np.ndarray:
    """Return the lines of a stencil in a box of this shape, in the order of memory."""
    steps = [(-1, 0, 1) if size > 1 else (0,) for size in shape[:2]]
    pairs = [(x, y) for x in steps[0] for y in steps[1] if has_corners or not x * y]
    return np.array([(x, y, (x * shape[1] + y) * shape[2]) for x, y in pairs])


def new_stencils(
    runs: np.ndarray, weights: np.ndarray, lines: np.ndarray, shape: tuple[int, ...]
) -> Stencils:
    """Return stencils with work arrays. These are padded, because SIMD loads read past the end."""
    box, scratch = np.zeros(np.prod(shape) + 2 * LANES), np.zeros(shape[2] + 2 * LANES)
    has_corners = bool(np.delete(weights[:, :, ::2].any(axis=(0, 2)), len(lines) // 2).any())
    return Stencils(runs, weights, lines, np.zeros(runs["length"].sum()), box, scratch, has_corners)


@kernel
def copy_to_box(stencils: Stencils, vector: np.ndarray) -> None:
    """Copy a vector into the box."""
    for run in stencils.runs:
        for k in range(0, run.length, LANES):
            rest = run.length - k
            store_first(stencils.box, run.node + k, load_first(vector, run.row + k, rest), rest)


@kernel
def copy_from_box(stencils: Stencils, vector: np.ndarray) -> None:
    """Copy the free nodes of the box into a vector."""
    for run in stencils.runs:
        for k in range(0, run.length, LANES):
            store_first(vector, run.row + k, load_from(stencils.box, run.node + k), run.length - k)


@inlined
def own_line(stencils: Stencils, index: int) -> tuple[float, float, float]:
    """Return the weights of the node below, the node itself and the node above."""
    weights = stencils.weights[index, len(stencils.lines) // 2]
    return weights[0], weights[1], weights[2]


@inlined
def _other_lines(stencils: Stencils, index: int, count: int, node: int, read: Any) -> Any:
    """Sum the first `count` lines of a stencil, except its own line.

    `read` loads either one node, or a vector of nodes that starts at `node`.
    """
    box, weights = stencils.box, stencils.weights[index]
    total = 0.0 * read(box, node)
    for line in range(count):
        if line != len(stencils.lines) // 2:
            beside = node + stencils.lines[line, 2]
            part = weights[line, 1] * read(box, beside)
            if stencils.has_corners:
                part += weights[line, 0] * read(box, beside - 1)
                part += weights[line, 2] * read(box, beside + 1)
            total += part
    return total


@inlined
def _apply_stencil(stencils: Stencils, index: int, node: int, extra: Any, read: Any) -> Any:
    (below, diagonal, above), box = own_line(stencils, index), stencils.box
    along = below * read(box, node - 1) + above * read(box, node + 1)
    along += (diagonal + extra) * read(box, node)
    return along + _other_lines(stencils, index, len(stencils.lines), node, read)


@kernel
def multiply(stencils: Stencils, factor: float, product: np.ndarray) -> None:
    """Apply the operator to the box, with a `factor` on the extra part of its diagonal."""
    for index, run in enumerate(stencils.runs):
        if run.length == 1:
            extra = factor * stencils.extra[run.row]
            product[run.row] = _apply_stencil(stencils, index, run.node, extra, load_one)
            continue
        for k in range(0, run.length, LANES):
            node, row, rest = run.node + k, run.row + k, run.length - k
            extras = factor * load_first(stencils.extra, row, rest)
            store_first(
                product, row, _apply_stencil(stencils, index, node, extras, load_from), rest
            )


@kernel
def sweep_forwards(stencils: Stencils, source: np.ndarray, solution: np.ndarray) -> None:
    """Make a Gauss–Seidel sweep from a guess of zero. The ghost layers must be zero."""
    box, count = stencils.box, len(stencils.lines) // 2
    for index, run in enumerate(stencils.runs):
        (below, diagonal, _), value = own_line(stencils, index), box[run.node - 1]
        if run.length == 1:
            inverse = 1 / (diagonal + stencils.extra[run.row])
            known = source[run.row] - _other_lines(stencils, index, count, run.node, load_one)
            box[run.node] = solution[run.row] = (known - below * value) * inverse
            continue
        for k in range(0, run.length, LANES):
            node, row, rest = run.node + k, run.row + k, run.length - k
            inverses = 1 / (diagonal + load_first(stencils.extra, row, rest))
            given = load_first(source, row, rest)
            given -= _other_lines(stencils, index, count, node, load_from)
            values, value = recur_upwards(given * inverses, -below * inverses, value)
            store_first(box, node, values, rest)
            store_first(solution, row, values, rest)


@kernel
def sweep_backwards(stencils: Stencils, source: np.ndarray, solution: np.ndarray) -> None:
    """Make a Gauss–Seidel sweep from the values in the box, last row first."""
    box, count = stencils.box, len(stencils.lines)
    for index in range(len(stencils.runs) - 1, -1, -1):
        run, (below, diagonal, above) = stencils.runs[index], own_line(stencils, index)
        value = box[run.node + run.length]
        if run.length == 1:
            inverse = 1 / (diagonal + stencils.extra[run.row])
            known = source[run.row] - below * box[run.node - 1]
            known -= _other_lines(stencils, index, count, run.node, load_one)
            box[run.node] = solution[run.row] = (known - above * value) * inverse
            continue
        for k in range((run.length - 1) // LANES * LANES, -1, -LANES):
            node, row, rest = run.node + k, run.row + k, run.length - k
            inverses = 1 / (diagonal + load_first(stencils.extra, row, rest))
            given = load_first(source, row, rest) - below * load_from(box, node - 1)
            given -= _other_lines(stencils, index, count, node, load_from)
            is_inside = first_lanes(rest)  # The lanes beyond the run only pass `value` on.
            values, value = recur_downwards(
                where(is_inside, given * inverses, 0.0),
                where(is_inside, -above * inverses, 1.0),
                value,
            )
            store_first(box, node, values, rest)
            store_first(solution, row, values, rest)
