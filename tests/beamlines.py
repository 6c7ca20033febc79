"""Small beamlines, and rays that are integrated straight from the Lorentz force."""

import numpy as np
from scipy import constants
from scipy.integrate import solve_ivp

from hpcsim.optics import ion

MASS, CHARGE = ion("H+")
VOLTS = 30e3
GAMMA = 1 + CHARGE * VOLTS / (MASS * constants.c**2)
MOMENTUM = MASS * constants.c * np.sqrt(GAMMA**2 - 1)
SPEED = MOMENTUM / (GAMMA * MASS)
RIGIDITY = MOMENTUM / CHARGE


def beam(**more):
    twiss = {"alpha_x": -1.0, "beta_x": "0.4 m/rad", "emittance_x": "10 mm mrad"}
    common = {"species": "H+", "energy": "30 keV", "current": "0 mA", "particles": 500}
    return common | ({} if "radius" in more else twiss) | more


def line(*elements, beams=None, **more):
    return {"beam": beams or [beam()], "element": list(elements), **more}


def element(kind, **keys):
    """Numbers are in SI units, and angles in degrees."""
    units = {"field": "T", "field_x": "T", "field_y": "T", "gradient": "T/m"}
    units |= dict.fromkeys(["voltage", "exit_voltage"], "V")
    units |= dict.fromkeys(["angle", "entrance_angle", "exit_angle", "rotation"], "deg")
    plain = "field_index", "fringe_integral", "compensation", "scale"
    return {"type": kind} | {
        key: f"{float(value)!r} {units.get(key, 'm')}"
        if isinstance(value, float | int) and not isinstance(value, bool) and key not in plain
        else value
        for key, value in keys.items()
    }


def drift(length, **more):
    return element("drift", length=length, **more)


def tabulated(kind, z, values, /, **more):
    unit = {"field_unit": "T"} if kind == "solenoid" else {"potential_unit": "V"}
    rows = np.column_stack([z, values]).tolist()
    return element(kind, rows=rows, length_unit="m", **unit, **more)


def no_field(point):
    return np.zeros(3)


def fly(position, momentum, beyond, electric=no_field, magnetic=no_field, longest=np.inf):
    """Return a proton's position, momentum / p0 and time · v0, where `beyond` rises through 0."""

    def rates(_, state):
        velocity = state[3:] / np.sqrt(1 + (GAMMA**2 - 1) * state[3:] @ state[3:]) * GAMMA
        force = electric(state[:3]) / SPEED + np.cross(velocity, magnetic(state[:3]))
        return np.concatenate([velocity, force / RIGIDITY])

    def arrival(_, state):
        return beyond(state[:3])

    arrival.terminal, arrival.direction = True, 1
    start = np.concatenate([position, momentum])
    result = solve_ivp(
        rates, (0, 10), start, "DOP853", events=arrival, rtol=1e-12, atol=1e-15, max_step=longest
    )
    assert result.status == 1
    return result.y[:3, -1], result.y[3:, -1], result.t[-1]


def launch(ray, z=0.0):
    direction = np.array([ray[1], ray[3], 1])
    return np.array([ray[0], ray[2], z]), (1 + ray[5]) * direction / np.linalg.norm(direction)


def straight_through(ray, start, end, **fields):
    """Return (x, x′, y, y′, l, δ) at z = end, for fields that leave the energy as it was."""
    position, momentum, path = fly(*launch(ray, start), lambda point: point[2] - end, **fields)
    x_slope, y_slope = momentum[:2] / momentum[2]
    lead = ray[4] + end - start - path
    return np.array(
        [position[0], x_slope, position[1], y_slope, lead, np.linalg.norm(momentum) - 1]
    )
