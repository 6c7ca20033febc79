"""Log a path only as densely as cubic interpolation needs.

A cubic follows a steadily changing acceleration exactly. So each step runs up a debt by how much
its acceleration changes, and a point is logged before the debt would pass 1. The column LOG_MARK
of such a ray holds -1 - debt.
"""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from hpcsim.compiled.jit import inlined
from hpcsim.compiled.lanes import bits, load, maximum, sqrt, store, where
from hpcsim.compiled.vectors import difference, dot, load_vector
from hpcsim.particles.events import Log, note
from hpcsim.particles.layout import (
    DURATION,
    END_ACCELERATION,
    FATE,
    LOG_MARK,
    ON_TRAJECTORY,
    START_ACCELERATION,
    TRAVELLING,
    VELOCITY,
)

DUE = -3.0  # The next step will log its start.
_ROUGHNESS = 4e-3  # Change of acceleration times duration, over speed, from point to point.
_MOST_STEPS = 12  # From point to point.


@inlined
def note_bends(lanes: np.ndarray, seated: int, log: Log) -> None:
    """Log the start of the step under trial, in the lanes that need it."""
    mark, duration = load(lanes, LOG_MARK), load(lanes, DURATION)
    is_thinned = (mark < 0.0) & (duration > 0.0)
    if not bits(is_thinned):
        return
    jerk = difference(load_vector(lanes, END_ACCELERATION), load_vector(lanes, START_ACCELERATION))
    velocity = load_vector(lanes, VELOCITY)
    roughness = duration * sqrt(dot(jerk, jerk) / (dot(velocity, velocity) + 1e-30))
    debt = maximum(sqrt(roughness * (1 / _ROUGHNESS)), 1 / _MOST_STEPS)
    is_due = is_thinned & (mark - debt < -2.0)
    store(lanes, LOG_MARK, where(is_thinned, where(is_due, -1.0, mark) - debt, mark))
    due = bits(is_due) & seated
    while due:
        lane = trailing_zeros(due)
        note(log, lanes, lane, ON_TRAJECTORY)
        due ^= 1 << lane


@inlined
def note_stop(lanes: np.ndarray, lane: int, log: Log) -> None:
    """Log the end of a path, or its arrival at a mirror, from where it starts afresh."""
    if lanes[LOG_MARK, lane] < 0 and lanes[FATE, lane] != TRAVELLING:
        note(log, lanes, lane, ON_TRAJECTORY)
        lanes[LOG_MARK, lane] = DUE
