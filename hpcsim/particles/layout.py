"""The columns of a table of rays, and the rows of the table of lanes that works on it."""

import numpy as np

# A ray, in SI units. Every geometry traces Cartesian coordinates, so rz has no trouble on its axis.
POSITION = 0  # x, y, z
VELOCITY = 3  # x, y, z
TIME = 6  # Since launch.
STEP = 7  # The duration of the next step to try.
STEPS = 8  # How many have been tried.
PLANE_BELOW = 9  # The z of the nearest planes that the ray has yet to reach.
PLANE_ABOVE = 10
CHARGE_OVER_MASS = 11
CURRENT = 12  # Signed, for the deposit.
SHARE = 13  # Of the beam's current.
BEAM = 14
NUMBER = 15  # Within the beam.
LOG_MARK = 16  # 1 if every step is logged, negative if some are; see particles.thinning.
FATE = 17
COLUMNS = 18

# A particle of a time-dependent run has these in place of two of those. Its TIME is the run's.
VELOCITY_TIME = STEP  # When it had its velocity.
CHARGE = CURRENT  # C, signed.

# A ray's fate is one of these, the number of an electrode, or a face numbered after them.
TRAVELLING = -1
UNFINISHED = -2

# The step under trial, which only lanes have.
END_POSITION = COLUMNS
END_VELOCITY = COLUMNS + 3
DURATION = COLUMNS + 6  # 0 if the step was refused.
START_ACCELERATION = COLUMNS + 7
END_ACCELERATION = COLUMNS + 10
LANE_ROWS = COLUMNS + 13

# A row of the log is a ray as it was at some moment, with this in place of its fate: the place
# in Scene.planes of the plane that it crossed, or ON_TRAJECTORY.
OCCASION = FATE
ON_TRAJECTORY = -1

#: What is kept of every ray that has ended.
END = np.dtype(
    [
        ("number", "i8"),
        ("share", "f8"),
        ("beam", "i4"),
        ("fate", "i4"),
        ("steps", "f4"),
        ("position", "f4", 3),
        ("velocity", "f4", 3),
    ],
    align=True,
)
