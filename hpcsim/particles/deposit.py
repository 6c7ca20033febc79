"""Spread the charge of a step onto the nodes, with linear weights, cell by cell.

Samples at fixed places along a step would make the density a rough function of the field, and
the iteration could not settle below that roughness. So the step is cut where it crosses from
cell to cell, and each piece leaves its charge at its mean position.
"""

import numpy as np

from hpcsim.compiled.jit import inlined
from hpcsim.compiled.lanes import (
    Lanes,
    add_pairs,
    bits,
    double,
    floor,
    load,
    maximum,
    minimum,
    single,
    sqrt,
    where,
)
from hpcsim.compiled.vectors import Vector, add_scaled, difference, dot, load_vector, scaled
from hpcsim.particles.layout import (
    CURRENT,
    DURATION,
    END_POSITION,
    END_VELOCITY,
    POSITION,
    VELOCITY,
)
from hpcsim.particles.scene import Frame, grid_coordinates, in_cells


@inlined
def chord_and_bow(lanes: np.ndarray) -> tuple[Vector, Vector]:
    """Describe a step as the parabola start + s * chord + s * (1 - s) * bow, s from 0 to 1 (m)."""
    chord = difference(load_vector(lanes, END_POSITION), load_vector(lanes, POSITION))
    slowing = difference(load_vector(lanes, VELOCITY), load_vector(lanes, END_VELOCITY))
    return chord, scaled(0.5 * load(lanes, DURATION), slowing)


@inlined
def _crossings(start: Lanes, end: Lanes) -> tuple[Lanes, Lanes]:
    """Return the fraction of a chord at which it first leaves a cell, and that between cells."""
    interval = 1.0 / maximum(single(abs(end - start)), 1e-9)
    behind = start - floor(start)
    return single(where(end > start, 1.0 - behind, behind)) * interval, interval


@inlined
def _spread(frame: Frame, charges: np.ndarray, position: Vector, charge: Lanes) -> None:
    x, y, z = in_cells(frame, grid_coordinates(frame, position))
    i, j, k, (x_stride, y_stride) = floor(x), floor(y), floor(z), frame.strides
    index = i * x_stride + k if frame.is_planar else i * x_stride + j * y_stride + k
    for side in range(1 if frame.is_planar else 2):
        layer = charge if frame.is_planar else charge * (y - j if side else 1.0 - (y - j))
        high = layer * (x - i)
        for offset, part in (side * y_stride, layer - high), (side * y_stride + x_stride, high):
            add_pairs(charges, index, offset, part - part * (z - k), part * (z - k))


@inlined
def deposit(frame: Frame, lanes: np.ndarray, charges: np.ndarray) -> None:
    """Add current times duration (C) of every lane's step to the ghosted array `charges`."""
    start, (chord, bow) = load_vector(lanes, POSITION), chord_and_bow(lanes)
    charge = load(lanes, CURRENT) * load(lanes, DURATION)
    first = in_cells(frame, grid_coordinates(frame, start))
    last = in_cells(frame, grid_coordinates(frame, load_vector(lanes, END_POSITION)))
    next_x, every_x = _crossings(first[0], last[0])
    next_y, every_y = _crossings(first[1], last[1])
    next_z, every_z = _crossings(first[2], last[2])

    # A ray that changes speed covers the fraction s + lead * s * (1 - s) of its chord by time s.
    lead = single(dot(bow, chord) / (dot(chord, chord) + 1e-100))
    lead = minimum(maximum(lead, -0.999), 0.999)
    covered = single(where(abs(charge) > 0.0, 0.0, 1.0))
    before = double(covered)
    while bits(covered < 1.0):
        covered = maximum(minimum(minimum(next_x, next_y), minimum(next_z, 1.0)), covered)
        next_x = where(next_x <= covered, next_x + every_x, next_x)
        next_y = where(next_y <= covered, next_y + every_y, next_y)
        next_z = where(next_z <= covered, next_z + every_z, next_z)
        root = sqrt(maximum((1 + lead) * (1 + lead) - 4 * lead * covered, 0.0))
        after = double(where(covered < 1.0, 2 * covered / (1 + lead + root), 1.0))

        middle, piece = 0.5 * (before + after), after - before
        bend = middle * (1 - middle) - piece * piece * (1 / 12)
        mean_position = add_scaled(add_scaled(start, middle, chord), bend, bow)
        _spread(frame, charges, mean_position, charge * piece)
        before = after
