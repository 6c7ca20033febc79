"""The variables and the goals of matching."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcsim.case.messages import keys_of, suggest
from hpcsim.case.names import find
from hpcsim.case.reading import load_table
from hpcsim.errors import InputError
from hpcsim.optics.beamline.schema import MANUAL, Vary
from hpcsim.optics.elements.base import Element
from hpcsim.optics.tracking.model import Model
from hpcsim.optics.tracking.tracks import Track

_UNDEFINED_ERROR = 1e3  # The error assigned to an undefined value, such as that of a lost beam.


@dataclass(frozen=True)
class MatchVariable:
    """A varied key and its range in SI units. `numbers` are the indices of its elements."""

    numbers: tuple[int, ...]
    key: str
    lower: float
    upper: float

    def value(self, position: float) -> float:
        """Return the value at a position from 0 to 1."""
        return float((1 - position) * self.lower + position * self.upper)

    def position(self, elements: Sequence[Element]) -> float:
        """Return the position nearest to the value that the first element has."""
        value = getattr(elements[self.numbers[0]], self.key)
        share = 0.5 if value is None else (value - self.lower) / (self.upper - self.lower)
        return min(max(share, 0.0), 1.0)


def variables_of(tables: Sequence[Vary], elements: Sequence[Element]) -> list[MatchVariable]:
    """Return a variable for each [[vary]] table, after checking it against the elements."""
    variables, seen, names = [], set(), [element.name for element in elements]
    for index, table in enumerate(tables):
        where = f"vary[{index}]"
        numbers = tuple(find(f"{where}.element", "element", name, names) for name in table.element)
        key = table.key or _strength_key(elements[numbers[0]], where)
        for number in numbers:
            lower, upper = (
                _read_bound(elements[number], key, bound, where) for bound in table.bounds
            )
            if (number, key) in seen:
                raise InputError(where, f'{key} of "{names[number]}" is varied twice', "Keep one.")
            seen.add((number, key))
        if not lower < upper:
            cause = "the second bound must be above the first"
            raise InputError(f"{where}.bounds", cause, "Write [lower, upper].")
        variables.append(MatchVariable(numbers, key, lower, upper))
    return variables


def _strength_key(element: Element, where: str) -> str:
    if not element.strengths:
        cause = f"a {element.type} has no one strength"
        raise InputError(f"{where}.key", cause, "Name the key that may change.")
    given = (key for key in element.strengths if getattr(element, key) is not None)
    return next(given, element.strengths[-1])


def _read_bound(element: Element, key: str, bound: Any, where: str) -> float:
    """Return a bound in SI units, if the element would accept it for its key."""
    if key not in (keys := keys_of(type(element))):
        raise InputError(f"{where}.key", f'"{element.name}" has no key "{key}"', suggest(key, keys))
    tables = element.model_dump(exclude_unset=True) | {key: bound}
    try:
        value = getattr(load_table(type(element), tables, manual=MANUAL), key)
    except InputError as error:
        raise InputError(f"{where}.bounds", error.cause, error.fix) from None
    if not isinstance(value, float):
        raise InputError(f"{where}.key", f"{key} is not a quantity", "Vary a strength or a length.")
    return value


def with_positions(
    elements: Sequence[Element], variables: Sequence[MatchVariable], positions: np.ndarray
) -> list[Element]:
    """Return the elements with each variable set to its position."""
    changed = list(elements)
    for variable, position in zip(variables, positions, strict=True):
        for number in variable.numbers:
            changed[number] = changed[number].model_copy(
                update={variable.key: variable.value(position)}
            )
    return changed


@dataclass(frozen=True)
class Goal:
    """One value of a [[target]]. The error of a centroid is divided by `scale`."""

    plane: str
    beam: int
    key: str
    wanted: float
    tolerance: float
    scale: float

    def miss(self, value: float | None) -> float:
        """Return the signed error: relative for a size or β, and in units of √(1 + α²) for α."""
        if value is None or not math.isfinite(value):
            return _UNDEFINED_ERROR
        if self.key.startswith("alpha"):
            return math.asinh(value) - math.asinh(self.wanted)
        if self.key.endswith("mean"):
            return (value - self.wanted) / self.scale
        return math.log(max(value, 1e-30) / self.wanted)


def goals_of(model: Model) -> list[Goal]:
    """Return a Goal for each value of each [[target]]."""
    goals = []
    for target in model.line.targets:
        beam = model.number_of("target.beam", target.beam)
        at_start = model.beams[beam].moments()
        for key, wanted in target.wanted.items():
            scale = max(at_start.get(key.replace("mean", "rms")) or 0.0, 1e-3)
            goals.append(Goal(target.plane, beam, key, wanted, target.tolerance, scale))
    return goals


def reached(goals: Sequence[Goal], track: Track) -> list[float | None]:
    """Return the value that the beam actually has, for each goal."""
    places = {(goal.plane, goal.beam) for goal in goals}
    moments = {(plane, beam): track.planes[plane][beam].moments() for plane, beam in places}
    return [moments[goal.plane, goal.beam][goal.key] for goal in goals]


def misses(goals: Sequence[Goal], track: Track) -> np.ndarray:
    """Return each goal's error, in units of its tolerance."""
    values = zip(goals, reached(goals, track), strict=True)
    return np.array([goal.miss(value) / goal.tolerance for goal, value in values])
