"""The kernel of a time step: kick, drift, collide and deposit, a vector of particles at a time.

It is a leapfrog. A particle's velocity is that of the middle of its last drift, and the next kick
takes it to the middle of the next. So one that starts within a step needs no rule of its own.
"""

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from hpcsim.compiled.jit import helper, inlined, kernel
from hpcsim.compiled.lanes import (
    LANES,
    Mask,
    bits,
    double,
    load,
    minimum,
    single,
    sqrt,
    store,
    where,
)
from hpcsim.compiled.vectors import add_scaled, dot, load_vector, scaled, store_vector
from hpcsim.parallel.partition import LONGEST_STEP
from hpcsim.particles.anchor import Anchor, anchor_at
from hpcsim.particles.boris import kicked
from hpcsim.particles.deposit import spread
from hpcsim.particles.events import (
    Log,
    eventful_lanes,
    is_outside,
    note,
    reflect_at_mirror,
    resolve_events,
)
from hpcsim.particles.layout import (
    CHARGE,
    CHARGE_OVER_MASS,
    COLUMNS,
    DURATION,
    END_POSITION,
    END_VELOCITY,
    FATE,
    PLANE_ABOVE,
    POSITION,
    TIME,
    TRAVELLING,
    VELOCITY,
    VELOCITY_TIME,
)
from hpcsim.particles.scene import Scene, grid_coordinates

_LANE_NUMBERS = np.arange(LANES, dtype=float)[None]


class Store(NamedTuple):
    """A rank's particles, and what the kernel writes to."""

    blocks: np.ndarray  # Particle n is blocks[n // LANES, :, n % LANES].
    filled: np.ndarray  # One number: how many there are.
    lanes: np.ndarray
    cells: np.ndarray  # See particles.deposit.
    crossings: Log
    departures: Log  # Those that have ended, or left the territory.


@kernel
def push(scene: Scene, particles: Store, first: int, stop: int, time: float, kicks: bool) -> int:
    """Take the particles from `first` up to `stop` to a time (s), and deposit those that stay.

    They are taken from the back, so that a gap can be filled with one that is done. Return the
    `stop` for the next call, which is `first` unless a log is full.
    """
    frame, lanes, crossings = scene.frame, particles.lanes, particles.crossings
    room = len(crossings.rows) - LANES * len(scene.planes)
    while stop > first and max(crossings.filled[0], particles.departures.filled[0]) <= room:
        base = (stop - 1) // LANES * LANES
        block, numbers = particles.blocks[base // LANES], load(_LANE_NUMBERS, 0) + base
        for row in range(COLUMNS):
            store(lanes, row, load(block, row))
        is_due = (numbers >= first) & (numbers < stop)
        stays, anchor = (
            is_due & (load(lanes, FATE) == TRAVELLING),
            anchor_at(frame, load_vector(lanes, POSITION)),
        )
        if kicks:
            _kick(scene, lanes, anchor, stays, time)
        # A mirror, or a step of many cells, takes several pieces.
        while bits(stays & (load(lanes, TIME) < time)):
            stays = _drift(scene, lanes, anchor, stays, time, crossings)
            anchor = anchor_at(frame, load_vector(lanes, POSITION))
        charge = where(stays, load(lanes, CHARGE), 0.0)
        spread(frame, particles.cells, anchor, scaled(0.0, anchor.start), charge)
        for row in range(PLANE_ABOVE + 1):
            store(block, row, load(lanes, row))
        if bits(is_due) != bits(stays):
            _remove(
                particles.blocks,
                particles.filled,
                lanes,
                particles.departures,
                base,
                bits(is_due) ^ bits(stays),
            )
        stop = max(base, first)
    return stop


@inlined
def _kick(scene: Scene, lanes: np.ndarray, anchor: Anchor, is_due: Mask, time: float) -> None:
    before, velocity = load(lanes, VELOCITY_TIME), load_vector(lanes, VELOCITY)
    after = where(is_due, 0.5 * (load(lanes, TIME) + time), before)
    x, y, z = kicked(scene, load(lanes, CHARGE_OVER_MASS) * (after - before), anchor, velocity)
    new = (
        where(is_due, x, velocity[0]),
        where(is_due, y, velocity[1]),
        where(is_due, z, velocity[2]),
    )
    store_vector(lanes, VELOCITY, new)
    store(lanes, VELOCITY_TIME, after)


@inlined
def _drift(
    scene: Scene, lanes: np.ndarray, anchor: Anchor, is_due: Mask, time: float, crossings: Log
) -> Mask:
    """Go straight on as far as the ghost layers and the obstacles allow; return who stays."""
    frame, velocity = scene.frame, load_vector(lanes, VELOCITY)
    left = where(is_due, time - load(lanes, TIME), 0.0)
    speed = double(sqrt(single(dot(velocity, velocity))))
    store(lanes, DURATION, minimum(LONGEST_STEP * frame.cell_size / speed, left))
    store_vector(
        lanes,
        END_POSITION,
        add_scaled(load_vector(lanes, POSITION), load(lanes, DURATION), velocity),
    )
    store_vector(lanes, END_VELOCITY, velocity)

    eventful, near = eventful_lanes(scene, lanes, anchor)
    for_mirrors = eventful
    while eventful:
        lane = trailing_zeros(eventful)
        resolve_events(scene, lanes, lane, near >> lane & 1 == 1, crossings)
        eventful ^= 1 << lane
    duration = load(lanes, DURATION)
    store(lanes, TIME, where(is_due & (duration >= left), time, load(lanes, TIME) + duration))
    store_vector(lanes, POSITION, load_vector(lanes, END_POSITION))
    for_mirrors &= bits(load(lanes, FATE) > TRAVELLING)
    while for_mirrors:
        reflect_at_mirror(scene, lanes, trailing_zeros(for_mirrors))
        for_mirrors &= for_mirrors - 1

    point = grid_coordinates(frame, load_vector(lanes, POSITION))
    is_away = is_outside(point, frame.own_lower, frame.own_upper)
    return is_due & (where(is_away, 0.0, load(lanes, FATE)) == TRAVELLING)


@helper
def _remove(
    blocks: np.ndarray,
    count: np.ndarray,
    lanes: np.ndarray,
    departures: Log,
    base: int,
    leaving: int,
) -> None:
    for lane in range(LANES - 1, -1, -1):
        if leaving >> lane & 1:
            note(departures, lanes, lane, int(lanes[FATE, lane]))
            count[0] -= 1
            last = count[0]
            for row in range(COLUMNS):
                blocks[base // LANES, row, lane] = blocks[last // LANES, row, last % LANES]
