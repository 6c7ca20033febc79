"""The columns of a table of rays, and the rows of the table of lanes that works on it."""

# A ray, in SI units. Every geometry traces Cartesian coordinates, so rz has no trouble on its axis.
POSITION = 0  # x, y, z
VELOCITY = 3  # x, y, z
TIME = 6  # Since launch.
STEP = 7  # The duration of the next step to try.
STEPS = 8  # How many have been tried.
NEXT_PLANE = 9  # The z of the first plane that the ray has yet to reach.
CHARGE_OVER_MASS = 10
CURRENT = 11  # Signed, for the deposit.
SHARE = 12  # Of the beam's current.
BEAM = 13
NUMBER = 14  # Within the beam.
IS_SAMPLE = 15  # 1 if the trajectory is kept.
FATE = 16
COLUMNS = 17

# A ray's fate is one of these, the number of an electrode, or a face numbered after them.
TRAVELLING = -1
UNFINISHED = -2

# The step under trial, which only lanes have.
END_POSITION = 17
END_VELOCITY = 20
DURATION = 23  # 0 if the step was refused.
SLOPES = 24  # The velocity and acceleration of each of the six stages.
LANE_ROWS = SLOPES + 6 * 6

# A row of the log is a ray as it was at some moment, with this in place of its fate: the number
# of the plane that it crossed, in order of z, or ON_TRAJECTORY.
OCCASION = FATE
ON_TRAJECTORY = -1
