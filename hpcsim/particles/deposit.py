"""Deposit the charge of a step on the nodes, with linear weights, cell by cell.

Samples at fixed places along a step would make the density a noisy function of the field, and the
iteration could not converge below that noise. So the step is cut at each cell boundary, and each
piece deposits its charge at its mean position.

Charge is collected by cell, so that one addition updates four corners. At the end, it is moved from
the cells to the nodes.
"""

import math
import mmap

import numpy as np

from hpcsim.compiled.jit import inlined, kernel
from hpcsim.compiled.lanes import (
    Lanes,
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
from hpcsim.compiled.scattered import add_squares
from hpcsim.compiled.vectors import (
    Vector,
    add_scaled,
    difference,
    dot,
    load_vector,
    scaled,
    singles,
)
from hpcsim.particles.anchor import Anchor, cell_of, place_of
from hpcsim.particles.layout import (
    CURRENT,
    DURATION,
    END_POSITION,
    END_VELOCITY,
    POSITION,
    VELOCITY,
)
from hpcsim.particles.scene import Frame


def new_cells(ghosted_shape: tuple[int, ...]) -> np.ndarray:
    """Return zeros for the charge (C) at the four corners of the x-z square above each node."""
    # New pages take no memory until a ray writes to them. np.zeros may clear used pages instead.
    pages = mmap.mmap(-1, 4 * 8 * math.prod(ghosted_shape), flags=mmap.MAP_PRIVATE)
    return np.frombuffer(pages, dtype=float).reshape(-1, 4)


@kernel
def add_cells_to_nodes(frame: Frame, cells: np.ndarray, charges: np.ndarray) -> None:
    """Move the charge of the cells to a flat, ghosted array of nodes."""
    for node, cell in enumerate(cells):
        if (cell[0] != 0) | (cell[1] != 0) | (cell[2] != 0) | (cell[3] != 0):
            for corner in range(4):
                charges[node + (corner & 1) * frame.strides[0] + (corner >> 1)] += cell[corner]
                cell[corner] = 0.0


@inlined
def chord_and_bow(lanes: np.ndarray) -> tuple[Vector, Vector]:
    """Describe a step as the parabola start + s * chord + s * (1 - s) * bow, s from 0 to 1 (m)."""
    chord = difference(load_vector(lanes, END_POSITION), load_vector(lanes, POSITION))
    slowing = difference(load_vector(lanes, VELOCITY), load_vector(lanes, END_VELOCITY))
    return singles(chord), singles(scaled(0.5 * load(lanes, DURATION), slowing))


@inlined
def _crossings(start: Lanes, end: Lanes) -> tuple[Lanes, Lanes]:
    """Return the fractions of a chord up to the first cell boundary, and between boundaries."""
    interval, behind = 1.0 / maximum(abs(end - start), 1e-9), start - floor(start)
    to_boundary = where(end == start, 1.0, where(end > start, 1.0 - behind, behind))
    return to_boundary * interval, interval


@inlined
def _add_square(cells: np.ndarray, node: Lanes, fractions: Vector, charge: Lanes) -> None:
    high = charge * double(fractions[0])
    low, along = charge - high, double(fractions[2])
    add_squares(cells, node, (low - low * along, high - high * along, low * along, high * along))


@inlined
def deposit_at(
    frame: Frame, cells: np.ndarray, anchor: Anchor, shift: Vector, charge: Lanes
) -> None:
    """Add charges (C) at a Cartesian `shift` (m) from an anchor's start."""
    node, fractions = cell_of(frame, anchor, place_of(frame, anchor, shift))
    if not frame.is_planar:
        upper = charge * double(fractions[1])
        _add_square(cells, node + frame.strides[1], fractions, upper)
        charge -= upper
    _add_square(cells, node, fractions, charge)


@inlined
def deposit(frame: Frame, lanes: np.ndarray, anchor: Anchor, cells: np.ndarray) -> None:
    """Add current times duration (C) of every lane's step to the cells."""
    (chord, bow), charge = chord_and_bow(lanes), load(lanes, CURRENT) * load(lanes, DURATION)
    first, last = anchor.start, place_of(frame, anchor, chord)
    next_x, interval_x = _crossings(first[0], last[0] if frame.strides[0] else first[0])
    next_y, interval_y = _crossings(first[1], first[1] if frame.is_planar else last[1])
    next_z, interval_z = _crossings(first[2], last[2])

    # A ray that changes speed covers the fraction s + lead * s * (1 - s) of its chord by time s.
    lead = minimum(maximum(dot(bow, chord) / (dot(chord, chord) + 1e-36), -0.999), 0.999)
    before = covered = single(where(abs(charge) > 0.0, 0.0, 1.0))
    while bits(covered < 1.0):
        covered = maximum(minimum(minimum(next_x, next_y), minimum(next_z, 1.0)), covered)
        next_x = where(next_x <= covered, next_x + interval_x, next_x)
        next_y = where(next_y <= covered, next_y + interval_y, next_y)
        next_z = where(next_z <= covered, next_z + interval_z, next_z)
        root = sqrt(maximum((1 + lead) * (1 + lead) - 4 * lead * covered, 0.0))
        after = where(covered < 1.0, 2 * covered / (1 + lead + root), 1.0)

        middle, piece = 0.5 * (before + after), after - before
        bend = middle * (1 - middle) - piece * piece * (1 / 12)
        mean_shift = add_scaled(scaled(middle, chord), bend, bow)
        deposit_at(frame, cells, anchor, mean_shift, charge * (double(after) - double(before)))
        before = after
