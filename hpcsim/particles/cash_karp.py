"""One adaptive Runge–Kutta step for every lane, with the Cash–Karp coefficients.

The stages work out in single precision, like the fields, how a ray departs from a straight line.
The straight line itself, and the sum over the steps, are in double precision.
"""

import numpy as np

from hpcsim.compiled.jit import inlined
from hpcsim.compiled.lanes import Lanes, double, load, maximum, minimum, single, sqrt, store, where
from hpcsim.compiled.vectors import (
    Vector,
    add_scaled,
    cross,
    dot,
    doubles,
    load_vector,
    scaled,
    singles,
    store_vector,
)
from hpcsim.constants import SPEED_OF_LIGHT
from hpcsim.parallel.partition import LONGEST_STEP
from hpcsim.particles.anchor import Anchor
from hpcsim.particles.gather import electric_field, has_magnets, magnetic_field
from hpcsim.particles.layout import (
    CHARGE_OVER_MASS,
    DURATION,
    END_ACCELERATION,
    END_POSITION,
    END_VELOCITY,
    POSITION,
    START_ACCELERATION,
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


def _latest_first(weights: np.ndarray) -> np.ndarray:
    """Order each row as the accelerations are kept when it is needed."""
    rows = [np.roll(row[::-1], min(stage, _STAGES)) for stage, row in enumerate(weights)]
    return np.array(rows, dtype=np.float32)


# The weights of the accelerations in a velocity and, applied twice, in a position.
_GAINS, _BENDS = _latest_first(_WEIGHTS), _latest_first(_WEIGHTS @ _WEIGHTS[:_STAGES])
_TIMES = _WEIGHTS.sum(axis=1).astype(np.float32)

_AIM, _SHRINK_LIMIT, _GROWTH_LIMIT = 0.8, 0.2, 4.0
_SMALL = 1e-10  # Keeps the square of an acceleration within single precision.


@inlined
def _weighted(weights: np.ndarray, pushes: tuple[Vector, ...]) -> Vector:
    """The latest comes last, so that the rest need not wait for it."""
    total = add_scaled(scaled(weights[5], pushes[5]), weights[4], pushes[4])
    total = add_scaled(add_scaled(total, weights[3], pushes[3]), weights[2], pushes[2])
    return add_scaled(add_scaled(total, weights[1], pushes[1]), weights[0], pushes[0])


@inlined
def _time_to_cover(distance: float, velocity: Vector, push: Vector) -> Lanes:
    """Return a time (s) in which a steady acceleration cannot carry a ray beyond `distance`."""
    speed_squared, push = dot(velocity, velocity), scaled(_SMALL, push)
    gain = 2 * distance / _SMALL * sqrt(dot(push, push))
    return 2 * distance / (sqrt(speed_squared) + sqrt(speed_squared + gain) + 1e-10)


@inlined
def _moving_force(
    scene: Scene, electric: Vector, magnetic: Vector, start: Vector, gain: Vector, slack: Lanes
) -> Vector:
    """Return m dv/dt over the charge (V/m) at the velocity start + gain; slack is 1/γ² at start."""
    velocity = add_scaled(start, 1.0, gain)
    force = add_scaled(electric, 1.0, cross(velocity, magnetic))
    if not scene.is_relativistic:
        return force
    # From d(γv)/dt = F/m: dv/dt = (F - v (v · F) / c²) / γm.
    force = add_scaled(force, dot(velocity, electric) * -(SPEED_OF_LIGHT**-2), velocity)
    slack -= dot(gain, add_scaled(start, 1.0, velocity)) * SPEED_OF_LIGHT**-2
    return scaled(sqrt(maximum(slack, 1e-12)), force)


@inlined
def try_step(scene: Scene, lanes: np.ndarray, anchor: Anchor) -> None:
    """Fill in the step under trial, and choose the length of the next.

    The error may be `tolerance` of a cell in position, and as much of the speed in velocity.
    """
    frame, exact = scene.frame, load_vector(lanes, VELOCITY)
    reach, start, step = LONGEST_STEP * frame.cell_size, singles(exact), single(load(lanes, STEP))
    slack = single(1.0 - dot(exact, exact) * SPEED_OF_LIGHT**-2)
    ratio, furthest = single(load(lanes, CHARGE_OVER_MASS)), 0.0 * start[0]
    shift = bend = nothing = furthest, furthest, furthest
    pushes = nothing, nothing, nothing, nothing, nothing, nothing
    for stage in range(_STAGES):
        force = electric_field(frame, scene.electric, anchor, shift)
        if has_magnets(scene) or scene.is_relativistic:
            gain = scaled(step, _weighted(_GAINS[stage], pushes)) if stage else nothing
            force = _moving_force(
                scene, force, magnetic_field(scene, anchor, shift), start, gain, slack
            )
        pushes = (scaled(ratio, force),) + pushes[:5]  # noqa: RUF005
        if stage == 0:
            step = minimum(step, _time_to_cover(0.95 * reach, start, pushes[0]))
        bend = scaled(step, _weighted(_BENDS[stage + 1], pushes))
        shift = scaled(step, add_scaled(bend, _TIMES[stage + 1], start))
        furthest = maximum(furthest, dot(shift, shift))

    gain, duration = scaled(step, _weighted(_GAINS[_RESULT], pushes)), double(step)
    mean_velocity = add_scaled(exact, 1.0, doubles(bend))
    store_vector(
        lanes, END_POSITION, add_scaled(load_vector(lanes, POSITION), duration, mean_velocity)
    )
    store_vector(lanes, END_VELOCITY, add_scaled(exact, 1.0, doubles(gain)))
    store_vector(lanes, START_ACCELERATION, doubles(pushes[5]))
    store_vector(lanes, END_ACCELERATION, doubles(pushes[1]))  # The fifth stage lies at the end.

    end, per_tolerance = add_scaled(start, 1.0, gain), step * (1 / scene.tolerance)
    drift = scaled(
        per_tolerance * (step * (1 / frame.cell_size)), _weighted(_BENDS[_ERROR], pushes)
    )
    kick = scaled(per_tolerance, _weighted(_GAINS[_ERROR], pushes))
    speed_squared = maximum(dot(start, start), dot(end, end)) + 1e-20
    error_squared = dot(drift, drift) + dot(kick, kick) / speed_squared
    # A stage beyond the ghost layers saw a wrong field, so its error estimate means nothing.
    error_squared = where(furthest <= reach * reach, error_squared, 16.0)

    # The exponent 1/4 in place of 1/5 costs square roots only, and is as stable.
    factor = _AIM / sqrt(sqrt(sqrt(error_squared)))
    store(lanes, STEP, double(step * minimum(maximum(factor, _SHRINK_LIMIT), _GROWTH_LIMIT)))
    store(lanes, DURATION, where(error_squared <= 1.0, duration, 0.0))
    store(lanes, STEPS, load(lanes, STEPS) + 1.0)
