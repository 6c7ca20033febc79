"""A linear operator on the free nodes of a box, stored as runs of nodes with the same stencil.

In the open, a whole line of nodes along z has one stencil. So the operator takes next to no
memory, and applying it reads only the values. A vector has a row per free node, in the order of
the box. The kernels read neighbours from a copy that is laid out like the box, with its halo.
"""

from typing import NamedTuple

import numpy as np

from hpcsim.compiled.jit import inlined, kernel
from hpcsim.compiled.lanes import LANES, load_from, store_to

#: The first node in the box, by axis and as a flat index; the first row; and the share of a coarse
#: grid's correction that the nodes take.
RUN = np.dtype(
    [*((name, "i8") for name in ("i", "j", "k", "node", "row", "length")), ("freedom", "f8")]
)


class Stencils(NamedTuple):
    """A stencil weighs three nodes along z on each of several lines, its own in the middle."""

    runs: np.ndarray
    weights: np.ndarray  # By run, line and node.
    lines: np.ndarray  # The steps in x and y to each line, and the same as a flat step.
    extra: np.ndarray  # What each row adds to its diagonal.
    box: np.ndarray  # Flat, and zero at all nodes that are not free.
    scratch: np.ndarray


def runs_in(free: np.ndarray, is_first: np.ndarray, ghost: np.ndarray) -> np.ndarray:
    """Return the runs of owned free nodes. One begins after each gap, and where `is_first` says."""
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
    """Add the arrays that the kernels work in. Vectors of lanes may overrun their ends."""
    box, scratch = np.zeros(np.prod(shape) + 2 * LANES), np.zeros(shape[2] + 2 * LANES)
    return Stencils(runs, weights, lines, np.zeros(runs["length"].sum()), box, scratch)


@kernel
def spread_out(stencils: Stencils, vector: np.ndarray) -> None:
    """Copy a vector into the box."""
    for run in stencils.runs:
        target, source = stencils.box[run.node :], vector[run.row :]
        for k in range(run.length):
            target[k] = source[k]


@kernel
def collect(stencils: Stencils, vector: np.ndarray) -> None:
    """Copy the free nodes of the box into a vector."""
    for run in stencils.runs:
        target, source = vector[run.row :], stencils.box[run.node :]
        for k in range(run.length):
            target[k] = source[k]


@inlined
def _sum_lines(stencils: Stencils, index: int, count: int, skipped: int) -> None:
    """Put what the first `count` lines but one add to each node of a run into the scratch."""
    run, box, weights = stencils.runs[index], stencils.box, stencils.weights
    for k in range(0, run.length, LANES):
        below = above = level = 0.0 * load_from(box, run.node)
        for line in range(count):
            if line != skipped:
                node = run.node + stencils.lines[line, 2] + k
                below += weights[index, line, 0] * load_from(box, node - 1)
                level += weights[index, line, 1] * load_from(box, node)
                above += weights[index, line, 2] * load_from(box, node + 1)
        store_to(stencils.scratch, k, below + level + above)


@kernel
def multiply(stencils: Stencils, factor: float, product: np.ndarray) -> None:
    """Apply the operator to the box, with a `factor` on the extra part of its diagonal."""
    for index, run in enumerate(stencils.runs):
        _sum_lines(stencils, index, len(stencils.lines), -1)
        target, extra, values = (
            product[run.row :],
            stencils.extra[run.row :],
            stencils.box[run.node :],
        )
        for k in range(run.length):
            target[k] = stencils.scratch[k] + factor * extra[k] * values[k]


@kernel
def sweep_forwards(stencils: Stencils, source: np.ndarray, solution: np.ndarray) -> None:
    """Make a Gauss–Seidel sweep from zero, for which the halo must be zero."""
    own = len(stencils.lines) // 2
    for index, run in enumerate(stencils.runs):
        _sum_lines(stencils, index, own, -1)
        behind, diagonal = stencils.weights[index, own, 0], stencils.weights[index, own, 1]
        given, extra, target = source[run.row :], stencils.extra[run.row :], solution[run.row :]
        values, value = stencils.box[run.node :], stencils.box[run.node - 1]
        for k in range(run.length):
            inverse = 1 / (diagonal + extra[k])  # Apart from the chain of dependent operations.
            value = (given[k] - stencils.scratch[k]) * inverse - (behind * inverse) * value
            values[k] = target[k] = value


@kernel
def sweep_backwards(stencils: Stencils, source: np.ndarray, solution: np.ndarray) -> None:
    """Make a Gauss–Seidel sweep from the values in the box, last row first."""
    own = len(stencils.lines) // 2
    for index in range(len(stencils.runs) - 1, -1, -1):
        _sum_lines(stencils, index, len(stencils.lines), own)
        run, (ahead, diagonal, behind) = stencils.runs[index], stencils.weights[index, own]
        given, extra, target = source[run.row :], stencils.extra[run.row :], solution[run.row :]
        values, value = stencils.box[run.node - 1 :], stencils.box[run.node + run.length]
        for k in range(run.length - 1, -1, -1):
            inverse = 1 / (diagonal + extra[k])
            known = given[k] - stencils.scratch[k] - ahead * values[k]
            value = known * inverse - (behind * inverse) * value
            values[k + 1] = target[k] = value
