"""Kernels between two multigrid levels: interpolation, restriction, and the Galerkin product."""

from typing import NamedTuple

import numpy as np

from hpcsim.compiled.jit import inlined, kernel
from hpcsim.fields.stencils import Stencils

#: One layer of a fine box. `below` is the coarse layer at or below it. `weights[i, j]` is the
#: interpolation weight of coarse layer below + j - 1 in the fine layer at offset i - 1 from this
#: one. All other weights are zero.
LAYER = np.dtype([("below", "i8"), ("weights", "f8", (3, 3))])


class BoxOverlap(NamedTuple):
    """How a fine box lies in a coarse one."""

    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    strides: tuple[int, int]  # Of x and y in the coarse box.


@inlined
def _coarse_line(layers: BoxOverlap, run: np.record, corner: int) -> tuple[int, float]:
    """Return where one of the four coarse lines around a run begins, and its weight."""
    x, y, up_x, up_y = layers.x[run.i], layers.y[run.j], corner >> 1, corner & 1
    node = (x.below + up_x) * layers.strides[0] + (y.below + up_y) * layers.strides[1]
    start = node + layers.z[run.k].below
    weight = run.coarse_weight * x.weights[1, 1 + up_x] * y.weights[1, 1 + up_y]
    return start, weight


@inlined
def _clear_line(fine: Stencils, layers: BoxOverlap, run: np.record) -> int:
    count = layers.z[run.k + run.length - 1].below - layers.z[run.k].below + 2
    for k in range(count):
        fine.scratch[k] = 0.0
    return count


@kernel
def add_interpolated(
    fine: Stencils, layers: BoxOverlap, coarse: np.ndarray, vector: np.ndarray
) -> None:
    """Add the values of a coarse box to a fine vector."""
    line = fine.scratch
    for run in fine.runs:
        count = _clear_line(fine, layers, run)
        for corner in range(4):
            node, weight = _coarse_line(layers, run, corner)
            values = coarse[node:]
            for k in range(count if weight else 0):
                line[k] += weight * values[k]
        target, along = vector[run.row :], layers.z[run.k :]
        for k in range(run.length):
            at, share = along[k].below - along[0].below, along[k].weights[1, 2]
            target[k] += line[at] + share * (line[at + 1] - line[at])


@kernel
def add_restricted(
    fine: Stencils, layers: BoxOverlap, vector: np.ndarray, coarse: np.ndarray
) -> None:
    """Add a fine vector to a coarse box, with the weights of interpolation."""
    line = fine.scratch
    for run in fine.runs:
        source, along = vector[run.row :], layers.z[run.k :]
        at, lower, upper = 0, 0.0, 0.0
        for k in range(run.length):
            if along[k].below - along[0].below > at:
                line[at], at, lower, upper = lower, at + 1, upper, 0.0
            part = along[k].weights[1, 2] * source[k]
            lower, upper = lower + (source[k] - part), upper + part
        line[at], line[at + 1] = lower, upper
        for corner in range(4):
            node, weight = _coarse_line(layers, run, corner)
            values = coarse[node:]
            for k in range(at + 2 if weight else 0):
                values[k] += weight * line[k]


@kernel
def add_galerkin_product(
    fine: Stencils, layers: BoxOverlap, window: np.ndarray, coarse: np.ndarray
) -> None:
    """Add Pᵀ A P to coarse[node, x, y, z], the weights of each coarse node's 27 neighbours.

    `fine.box` must hold each node's `coarse_weight`. `window` is work space for one row of A P.
    """
    for index, run in enumerate(fine.runs):
        x, y = layers.x[run.i], layers.y[run.j]
        for k in range(run.length):
            z = layers.z[run.k + k]
            _fill_window(fine, index, k, (x, y, z), window)
            for corner in range(8):
                up_x, up_y, up_z = corner >> 2, corner >> 1 & 1, corner & 1
                node, weight = _coarse_line(layers, run, corner >> 1)
                weight *= z.weights[1, 1 + up_z]
                if weight:
                    row = coarse[node + z.below - layers.z[run.k].below + up_z]
                    for a in range(3 - up_x):
                        for b in range(3 - up_y):
                            for c in range(3 - up_z):
                                row[a, b, c] += weight * window[a + up_x, b + up_y, c + up_z]


@inlined
def _fill_window(fine: Stencils, index: int, k: int, place: tuple, window: np.ndarray) -> None:
    (x, y, z), run = place, fine.runs[index]
    for entry in range(27):
        window.flat[entry] = 0.0
    for line in range(len(fine.lines)):
        (step_x, step_y, step), weights = fine.lines[line], fine.weights[index, line]
        node, extra = run.node + k + step, fine.extra[run.row + k] * (step == 0)
        below, above = weights[0] * fine.box[node - 1], weights[2] * fine.box[node + 1]
        level = (weights[1] + extra) * fine.box[node]
        for a in range(3):
            for b in range(3):
                across = x.weights[1 + step_x, a] * y.weights[1 + step_y, b]
                for c in range(3 if across else 0):
                    along = (
                        below * z.weights[0, c] + level * z.weights[1, c] + above * z.weights[2, c]
                    )
                    window[a, b, c] += across * along
