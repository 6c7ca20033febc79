"""Log a trajectory only as densely as cubic interpolation needs.

A cubic describes a constant acceleration, or one that changes linearly, exactly. Each step gets an
error estimate from the change of its acceleration. The estimates add up, and a point is logged
before their sum would exceed 1. The column LOG_MARK of such a ray holds -1 minus the sum.
"""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from hpcsim.compiled.jit import inlined
from hpcsim.compiled.lanes import bits, load, maximum, sqrt, store, where
from hpcsim.compiled.vectors import difference, dot, load_vector
from hpcsim.particles.events import Log, log_ray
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

LOG_NEXT_STEP = -3.0  # This LOG_MARK makes the next accepted step log its start.
# The limit between logged points on (change of acceleration) × duration / speed.
_ROUGHNESS = 4e-3
_MOST_STEPS = 12  # Between logged points.


@inlined
def log_bends(lanes: np.ndarray, active: int, log: Log) -> None:
    """Log the start of the trial step, in the lanes whose summed error would exceed 1."""
    mark, duration = load(lanes, LOG_MARK), load(lanes, DURATION)
    is_thinned = (mark < 0.0) & (duration > 0.0)
    if not bits(is_thinned):
        return
    jerk = difference(load_vector(lanes, END_ACCELERATION), load_vector(lanes, START_ACCELERATION))
    velocity = load_vector(lanes, VELOCITY)
    roughness = duration * sqrt(dot(jerk, jerk) / (dot(velocity, velocity) + 1e-30))
    step_error = maximum(sqrt(roughness * (1 / _ROUGHNESS)), 1 / _MOST_STEPS)
    is_due = is_thinned & (mark - step_error < -2.0)
    store(lanes, LOG_MARK, where(is_thinned, where(is_due, -1.0, mark) - step_error, mark))
    due = bits(is_due) & active
    while due:
        lane = trailing_zeros(due)
        log_ray(log, lanes, lane, ON_TRAJECTORY)
        due ^= 1 << lane


@inlined
def log_stop(lanes: np.ndarray, lane: int, log: Log) -> None:
    """Log the end of a trajectory, or its arrival at a mirror. The reflected ray is logged too."""
    if lanes[LOG_MARK, lane] < 0 and lanes[FATE, lane] != TRAVELLING:
        log_ray(log, lanes, lane, ON_TRAJECTORY)
        lanes[LOG_MARK, lane] = LOG_NEXT_STEP
