"""Interpolate the path of one ray within a step, and find where it crosses a surface."""

import math

import numpy as np

from hpcsim.compiled.jit import helper, inlined
from hpcsim.compiled.vectors import Vector, add_scaled, difference, dot, read_lane, scaled
from hpcsim.particles.layout import (
    DURATION,
    END_ACCELERATION,
    END_POSITION,
    END_VELOCITY,
    POSITION,
    START_ACCELERATION,
    VELOCITY,
)
from hpcsim.particles.scene import Frame

_CROSSING_TOLERANCE = 1e-8  # In cells.


@inlined
def _hermite(lanes: np.ndarray, lane: int, rows: tuple[int, int, int, int], s: float) -> Vector:
    """Interpolate the cubic that has given values and rates of change at both ends."""
    start, end = read_lane(lanes, rows[0], lane), read_lane(lanes, rows[1], lane)
    duration = lanes[DURATION, lane]
    value = add_scaled(start, s * s * (3 - 2 * s), difference(end, start))
    value = add_scaled(value, duration * s * (1 - s) ** 2, read_lane(lanes, rows[2], lane))
    return add_scaled(value, duration * s * s * (s - 1), read_lane(lanes, rows[3], lane))


@inlined
def position_at(lanes: np.ndarray, lane: int, fraction: float) -> Vector:
    """Return the position (m) after a fraction of the step's duration."""
    return _hermite(lanes, lane, (POSITION, END_POSITION, VELOCITY, END_VELOCITY), fraction)


@inlined
def velocity_at(lanes: np.ndarray, lane: int, fraction: float) -> Vector:
    """Return the velocity (m/s) after a fraction of the step's duration."""
    rows = VELOCITY, END_VELOCITY, START_ACCELERATION, END_ACCELERATION
    return _hermite(lanes, lane, rows, fraction)


@inlined
def sagitta(lanes: np.ndarray, lane: int) -> float:
    """Return how far (m) a step deviates from its chord. A change of speed alone adds nothing."""
    chord = difference(read_lane(lanes, END_POSITION, lane), read_lane(lanes, POSITION, lane))
    turn = difference(read_lane(lanes, END_VELOCITY, lane), read_lane(lanes, VELOCITY, lane))
    bow = scaled(lanes[DURATION, lane], turn)
    if dot(bow, bow) < dot(chord, chord):  # Otherwise the ray may reverse within the step.
        bow = add_scaled(bow, -dot(bow, chord) / dot(chord, chord), chord)
    return math.sqrt(dot(bow, bow)) / 8


@inlined
def fraction_at_point(
    lanes: np.ndarray,
    lane: int,
    point: Vector,
    chord: Vector,
    before: float,
    after: float,
    part: float,
) -> float:
    """Return the fraction of the step at which a ray passes a point.

    The chord runs from the fraction `before` to `after`. The point lies at the share `part` of it.
    """
    fraction = before + part * (after - before)
    for _ in range(3):
        rate = dot(velocity_at(lanes, lane, fraction), chord) * lanes[DURATION, lane]
        if rate > 0:
            miss = dot(difference(point, position_at(lanes, lane, fraction)), chord)
            fraction = min(max(fraction + miss / rate, before), after)
    return fraction


@inlined
def coordinate(frame: Frame, position: Vector, axis: int) -> float:
    """Return one grid coordinate (m) of a Cartesian point."""
    if frame.is_radial and axis == 0:
        return math.sqrt(position[0] ** 2 + position[1] ** 2)
    return position[axis]


@inlined
def distance_beyond(frame: Frame, position: Vector, side: int, level: float) -> float:
    """Return how far (m) a point is beyond a level. `side` is numbered like the faces."""
    return (coordinate(frame, position, side // 2) - level) * (2 * (side % 2) - 1)


@helper
def fraction_at_level(
    frame: Frame, lanes: np.ndarray, lane: int, side: int, level: float, before: float, after: float
) -> float:
    """Return the fraction of the step at which a ray passes a level, from `before` to `after`."""
    miss_before = distance_beyond(frame, position_at(lanes, lane, before), side, level)
    miss_after = distance_beyond(frame, position_at(lanes, lane, after), side, level)
    for trial in range(24):  # Alternate the fast secant method with the safe bisection.
        share = 0.5 if trial > 2 and trial % 2 else _secant(miss_before, miss_after)
        middle = before + share * (after - before)
        miss = distance_beyond(frame, position_at(lanes, lane, middle), side, level)
        if abs(miss) < _CROSSING_TOLERANCE * frame.cell_size:
            return middle
        if miss > 0:
            after, miss_after = middle, miss
        else:
            before, miss_before = middle, miss
    return before + (after - before) * _secant(miss_before, miss_after)


@inlined
def _secant(miss_before: float, miss_after: float) -> float:
    return min(max(-miss_before, 0.0) / (abs(miss_after - miss_before) + 1e-300), 1.0)


@inlined
def projected_onto(frame: Frame, position: Vector, axis: int, level: float) -> Vector:
    """Return a point moved along an axis of the grid until that coordinate is exactly `level`."""
    x, y, z = position
    if frame.is_radial and axis == 0:
        factor = level / coordinate(frame, position, 0)
        return factor * x, factor * y, z
    return level if axis == 0 else x, level if axis == 1 else y, level if axis == 2 else z
