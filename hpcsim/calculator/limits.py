"""The ranges in which the formulas of `hpcsim calc` are invalid or inaccurate."""

import inspect
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from hpcsim.calculator.options import flag
from hpcsim.constants import SPEED_OF_LIGHT
from hpcsim.errors import InputError

_RELATIVISTIC = 0.01  # E / mc² at which non-relativistic formulas are wrong by about 1%.
_LARGE_ANGLE = 0.25  # rad; here an angle and its tangent differ by 2%.
_NON_RELATIVISTIC = (
    "child-langmuir",
    "deflector",
    "electrostatic-dipole",
    "electrostatic-quadrupole",
)


class FormulaLimit(NamedTuple):
    """A condition and its message. The condition's parameters name options or results."""

    is_exceeded: Callable[..., bool]
    cause: str
    fix: str = "Check both."
    formulas: tuple[str, ...] = ()  # The formulas to which it applies. Empty means all.


_ERRORS = (
    FormulaLimit(
        lambda inner_radius, outer_radius: inner_radius >= outer_radius,
        "it is not below --outer-radius",
    ),
    FormulaLimit(
        lambda radius, inner_radius, outer_radius: not inner_radius <= radius <= outer_radius,
        "it is not between the plates",
        "Check the three radii.",
    ),
    FormulaLimit(lambda radius, tube_radius: radius > tube_radius, "it is above --tube-radius"),
    FormulaLimit(lambda at, tube_radius: at > tube_radius, "it is above --tube-radius"),
    FormulaLimit(lambda radius, final_radius: radius > final_radius, "it is above --final-radius"),
    FormulaLimit(lambda drop, wall_drop: drop > wall_drop, "it is above --wall-drop"),
    FormulaLimit(
        lambda mach: mach < 1, "slower ions than Bohm's form no sheath", "Make it at least 1."
    ),
    FormulaLimit(
        lambda source_potential, energy: energy <= 0,
        "this ion is not accelerated from the source to the beamline",
        "Check the signs: a negative ion needs a negative source.",
    ),
    FormulaLimit(
        lambda exit_voltage, entrance_voltage: exit_voltage * entrance_voltage < 0,
        "its sign is not that of --entrance-voltage, so the beam turns back",
        "Count both from where the beam is at rest.",
    ),
    FormulaLimit(
        lambda exit_voltage, entrance_voltage: exit_voltage == entrance_voltage,
        "it equals --entrance-voltage, so there is no lens",
    ),
    FormulaLimit(
        lambda angle: angle >= math.pi,
        "a magnet of 180 deg or more has no such foci",
        "Make it smaller.",
        ("double-focusing",),
    ),
    FormulaLimit(
        lambda angle: angle >= 2 * math.pi, "it is a full turn", "Make it smaller.", ("barber",)
    ),
    FormulaLimit(
        lambda edge_angle: abs(edge_angle) >= math.pi / 2,
        "it is 90 deg or more",
        "Count it from a square end.",
    ),
)
_WARNINGS = (
    FormulaLimit(
        lambda mass, charge, voltage: (
            abs(charge * voltage) > _RELATIVISTIC * mass * SPEED_OF_LIGHT**2
        ),
        f"the energy is over {_RELATIVISTIC:.0%} of the rest energy, and relativity is left out",
        "`hpcsim run` and `hpcsim transport` have it.",
        _NON_RELATIVISTIC,
    ),
    FormulaLimit(
        lambda focal_length, length: focal_length < 3 * length,
        "this is no thin lens, so its true focal length is longer by over 5%",
        "`hpcsim transport` has the thick lens.",
        ("solenoid",),
    ),
    FormulaLimit(
        lambda angle: abs(angle) > _LARGE_ANGLE,
        "the formula is for small angles",
        "`hpcsim transport` follows the true orbit.",
        ("deflector", "xy-magnet"),
    ),
    FormulaLimit(
        lambda angle, length, gap: abs(angle) * length > gap,
        "a ray from the middle of the gap hits a plate",
        "Widen the gap, or shorten the plates.",
    ),
    FormulaLimit(
        lambda voltage, einzel_voltage: voltage * einzel_voltage < 0,
        "the two voltages differ in sign, so the lens may reflect the beam",
        "Both count from where the beam is at rest.",
    ),
)


def check_limits(formula: str, known: Mapping[str, float]) -> list[str]:
    """Return warnings about inputs and results (SI), or raise InputError."""
    for limit, option in _exceeded(_ERRORS, formula, known):
        raise InputError(flag(option), limit.cause, limit.fix)
    return [f"{limit.cause}. {limit.fix}" for limit, _ in _exceeded(_WARNINGS, formula, known)]


def _exceeded(
    limits: Sequence[FormulaLimit], formula: str, known: Mapping[str, float]
) -> Iterator[tuple[FormulaLimit, str]]:
    """Yield each limit that is exceeded, and the name of its first parameter."""
    for limit in limits:
        names = list(inspect.signature(limit.is_exceeded).parameters)
        applies = formula in (limit.formulas or [formula]) and known.keys() >= set(names)
        if applies and limit.is_exceeded(*(known[name] for name in names)):
            yield limit, names[0]
