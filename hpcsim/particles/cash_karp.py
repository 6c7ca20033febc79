"""One adaptive Runge–Kutta step for every lane, with the Cash–Karp coefficients."""

import numpy as np

from hpcsim.compiled.jit import inlined
from hpcsim.compiled.lanes import Lanes, double, load, maximum, minimum, single, sqrt, store, where
from hpcsim.compiled.vectors import Vector, add_scaled, dot, load_vector, scaled, store_vector
from hpcsim.parallel.partition import LONGEST_STEP
from hpcsim.particles.gather import acceleration
from hpcsim.particles.layout import (
    CHARGE_OVER_MASS,
    DURATION,
    END_POSITION,
    END_VELOCITY,
    POSITION,
    SLOPES,
    STEP,
    STEPS,
    VELOCITY,
)
from hpcsim.particles.scene import Scene

# The weights of the earlier stages in each stage, then in the fifth-order result, then in its
# difference from the fourth-order one.
_FIFTH = [37 / 378, 0, 250 / 621, 125 / 594, 0, 512 / 1771]
_FOURTH = [2825 / 27648, 0, 18575 / 48384, 13525 / 55296, 277 / 14336, 1 / 4]
_WEIGHTS = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [3 / 10, -9 / 10, 6 / 5, 0, 0, 0],
        [-11 / 54, 5 / 2, -70 / 27, 35 / 27, 0, 0],
        [1631 / 55296, 175 / 512, 575 / 13824, 44275 / 110592, 253 / 4096, 0],
        _FIFTH,
        np.subtract(_FIFTH, _FOURTH),
    ]
)
_STAGES, _RESULT, _ERROR = 6, 6, 7

#: Rows of the lanes: the acceleration at the start of the step, and at the stage that ends it.
START_ACCELERATION, END_ACCELERATION = SLOPES + 3, SLOPES + 6 * 4 + 3

_AIM, _SHRINK_LIMIT, _GROWTH_LIMIT = 0.8, 0.2, 4.0


@inlined
def _mean_slopes(lanes: np.ndarray, combination: int) -> tuple[Vector, Vector]:
    """Return a weighted sum of the stages' velocities, and of their accelerations."""
    velocity = scaled(_WEIGHTS[combination, 0], load_vector(lanes, SLOPES))
    push = scaled(_WEIGHTS[combination, 0], load_vector(lanes, SLOPES + 3))
    for stage in range(1, min(combination, _STAGES)):
        weight, row = _WEIGHTS[combination, stage], SLOPES + 6 * stage
        velocity = add_scaled(velocity, weight, load_vector(lanes, row))
        push = add_scaled(push, weight, load_vector(lanes, row + 3))
    return velocity, push


@inlined
def _time_to_cover(distance: float, velocity: Vector, push: Vector) -> Lanes:
    """Return a time (s) in which a steady acceleration cannot carry a ray beyond `distance`."""
    speed_squared = single(dot(velocity, velocity))
    gain = single(2 * distance * sqrt(dot(push, push)))
    return double(2 * distance / (sqrt(speed_squared) + sqrt(speed_squared + gain) + 1e-20))


@inlined
def try_step(scene: Scene, lanes: np.ndarray) -> None:
    """Fill in the step under trial, and choose the length of the next.

    The error may be `tolerance` of a cell in position, and as much of the speed in velocity.
    """
    reach = LONGEST_STEP * scene.frame.cell_size
    start, start_velocity = load_vector(lanes, POSITION), load_vector(lanes, VELOCITY)
    position, velocity, step = start, start_velocity, load(lanes, STEP)
    furthest = 0.0 * step
    for stage in range(_STAGES):
        push = acceleration(scene, load(lanes, CHARGE_OVER_MASS), position, velocity)
        store_vector(lanes, SLOPES + 6 * stage, velocity)
        store_vector(lanes, SLOPES + 6 * stage + 3, push)
        if stage == 0:
            step = minimum(step, _time_to_cover(0.95 * reach, velocity, push))
        mean_velocity, mean_push = _mean_slopes(lanes, stage + 1)
        position = add_scaled(start, step, mean_velocity)
        velocity = add_scaled(start_velocity, step, mean_push)
        furthest = maximum(furthest, dot(mean_velocity, mean_velocity))
    store_vector(lanes, END_POSITION, position)
    store_vector(lanes, END_VELOCITY, velocity)

    drift, kick = _mean_slopes(lanes, _ERROR)
    speed_squared = maximum(dot(start_velocity, start_velocity), dot(velocity, velocity)) + 1e-30
    relative = dot(drift, drift) * scene.frame.cell_size**-2 + dot(kick, kick) / speed_squared
    error_squared = relative * step * step * scene.tolerance**-2
    # A stage beyond the ghost layers saw a wrong field, so its error estimate means nothing.
    error_squared = where(furthest * step * step <= reach * reach, error_squared, 16.0)

    # The exponent 1/4 in place of 1/5 costs square roots only, and is as stable.
    factor = double(_AIM / sqrt(sqrt(sqrt(single(error_squared)))))
    store(lanes, STEP, step * minimum(maximum(factor, _SHRINK_LIMIT), _GROWTH_LIMIT))
    store(lanes, DURATION, where(error_squared <= 1.0, step, 0.0))
    store(lanes, STEPS, load(lanes, STEPS) + 1.0)
