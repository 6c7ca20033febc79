"""Read the options of `hpcsim calc`, take a formula's steps, and say what is missing."""

import inspect
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from hpcsim.case.messages import suggest
from hpcsim.case.units import Dimension
from hpcsim.cli.calc_options import OPTIONS, flag
from hpcsim.cli.calculators import CALCULATORS, Calculator, Step
from hpcsim.constants import ELEMENTARY_CHARGE, SPEED_OF_LIGHT
from hpcsim.errors import InputError
from hpcsim.optics import ion

_ION = "species", "mass", "charge"
_FAST = 0.01  # E / mc², at which the formulas that leave out relativity are off by about 1%.
# The size of each unit of a result that is not SI.
_SCALES = {"mm": 1e-3, "µm": 1e-6, "µs": 1e-6, "mm^2": 1e-6, "mA": 1e-3, "kV": 1e3, "mrad": 1e-3}
_SCALES |= {"keV": 1e3 * ELEMENTARY_CHARGE, "deg": math.pi / 180}
_SCALES |= {"mm*mrad": 1e-6, "A/mm^2/mrad^2": 1e12}
# Pairs of inputs or results, of which the first cannot be above the second.
_ORDERS = (
    ("inner_radius", "outer_radius"),
    ("radius", "tube_radius"),
    ("at", "tube_radius"),
    ("radius", "final_radius"),
    ("drop", "wall_drop"),
)


class Answer(NamedTuple):
    """A value in SI units, and the unit in which it is shown."""

    value: float
    unit: str

    def __str__(self) -> str:
        shown = self.value / _SCALES.get(self.unit, 1) + 0.0
        return f"{shown:.5g} {self.unit.replace('*', ' ')}".strip()


def calculator(name: str) -> Calculator:
    """Return a formula by its name, or by the start of that if it is unique."""
    spelt = name.lower().replace("_", "-").replace("ized", "ised")
    close = [each for each in CALCULATORS if each.startswith(spelt)]
    if spelt in CALCULATORS or len(close) == 1:
        return CALCULATORS[spelt if spelt in CALCULATORS else close[0]]
    within = [each for each in CALCULATORS if spelt in each]
    fix = f"Choose from: {', '.join(within)}." if within else suggest(spelt, CALCULATORS)
    raise InputError(name, "there is no such formula", fix)


def options_of(formula: Calculator) -> list[str]:
    """Return the options that a formula can use."""
    names = {name for step in formula.steps for name in _parameters(step)}
    names |= set(_ION) if names & set(_ION) else set()
    return [name for name in OPTIONS if name in names]


def calculate(name: str, texts: Mapping[str, str]) -> tuple[dict[str, Answer], list[str]]:
    """Return the answers of a formula for the options that are given, and warnings."""
    formula, known = calculator(name), _read(texts)
    for option in texts.keys() - {*options_of(formula), *_ION}:
        fix = f"It takes {', '.join(map(flag, options_of(formula)))}."
        raise InputError(flag(option), f"{name} does not use it", fix)
    answers: dict[str, Answer] = {}
    unused, is_answered = [each for each in texts if each not in _ION], False
    for step in formula.steps:
        names, units = zip(*(each.partition(" ")[::2] for each in step.results), strict=True)
        if names[0] in known or _missing(step, known):
            continue
        inputs = {each: np.float64(known[each]) for each in _parameters(step) if each in known}
        with np.errstate(all="ignore"):
            values = np.atleast_1d(step.function(**inputs)).tolist()
        known |= zip(names, values, strict=True)
        answers |= zip(names, map(Answer, values, units), strict=True)
        unused = [each for each in unused if each not in inputs]
        is_answered |= not step.is_aid
    if unused or not is_answered:
        raise _incomplete(name, formula, known, unused)
    _check(name, known, answers)
    return answers, list(_warnings(known))


def _parameters(step: Step) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(step.function).parameters


def _missing(step: Step, known: Mapping[str, float]) -> list[str]:
    parameters = _parameters(step).items()
    return [name for name, each in parameters if name not in known and each.default is each.empty]


def _incomplete(
    name: str, formula: Calculator, known: Mapping[str, float], unused: list[str]
) -> InputError:
    """Name what the nearest step lacks: one that would use a spare option, if there is one."""
    open_steps = [each for each in formula.steps if each.results[0].split()[0] not in known]
    users = [each for each in open_steps if set(unused) & set(_parameters(each))]
    lacks = [_missing(each, known) for each in users or open_steps if users or not each.is_aid]
    if not lacks or (unused and not users and all(each.is_aid for each in open_steps)):
        cause = "the other options already settle it"
        return InputError(flag(unused[0]) if unused else name, cause, "Leave one of them out.")
    lack = min(lacks, key=lambda names: (not set(names) <= set(OPTIONS), len(names)))
    wanted = dict.fromkeys("species" if each in _ION else each for each in lack)
    shown = [f"{flag(each)} {example(each)}" for each in wanted if each in OPTIONS]
    fix = f"See `hpcsim calc {name} --help`."
    if not shown:
        return InputError(name, "some options are missing", fix)
    return InputError(name, f"it needs {' and '.join(shown)}", fix)


def example(option: str) -> str:
    """Return a value that shows how an option is written."""
    return "H+" if option == "species" else f"1{OPTIONS[option].usual}"


def _read(texts: Mapping[str, str]) -> dict[str, float]:
    known = {name: _value(name, text) for name, text in texts.items() if name != "species"}
    if "charge" in known:
        if not known["charge"] or known["charge"] % 1:
            raise InputError("--charge", "this is no charge state", "Write it like 8 or -1.")
        known["charge"] *= ELEMENTARY_CHARGE
    if "species" in texts:
        if known.keys() & set(_ION):
            raise InputError("--species", "it stands in for --mass and --charge", "Give one kind.")
        known["mass"], known["charge"] = ion(texts["species"])
    return known


def _value(name: str, text: str) -> float:
    option = OPTIONS[name]
    if option.unit:
        words = name.replace("_", " ")
        dimension = Dimension(
            words, option.unit, option.usual, accepts_kelvin="temperature" in name
        )
        try:
            value = dimension.read(text)
        except ValueError as error:
            raise InputError(flag(name), *str(error).rpartition(". ")[::2]) from None
    else:
        try:
            value = float(text.replace("−", "-"))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise InputError(flag(name), f'"{text}" is not a plain number', "Write it like 1.5.")
    if (option.is_positive and value <= 0) or (name == "at" and value < 0):
        raise InputError(flag(name), f'"{text}" is out of range', "Make it above 0.")
    return value


def _check(name: str, known: Mapping[str, float], answers: Mapping[str, Answer]) -> None:
    for lower, upper in _ORDERS:
        if known.get(lower, -math.inf) > known.get(upper, math.inf):
            raise InputError(flag(lower), f"it is above {flag(upper)}", "Check both.")
    if known.get("mach", 1) < 1:
        raise InputError("--mach", "slower ions than Bohm's form no sheath", "Make it at least 1.")
    if known.get("energy", 1) <= 0:
        cause = "this ion is not accelerated from the source to the beamline"
        raise InputError(name, cause, "Check the signs: a negative ion needs a negative source.")
    for key, answer in answers.items():
        if not math.isfinite(answer.value):
            raise InputError(name, f"{key} has no finite value here", "Check for a zero.")


def _warnings(known: Mapping[str, float]) -> Iterator[str]:
    if {"mass", "charge", "voltage"} <= known.keys():
        share = abs(known["charge"] * known["voltage"]) / (known["mass"] * SPEED_OF_LIGHT**2)
        if share > _FAST:
            yield (
                f"the energy is {share:.0%} of the rest energy; Child-Langmuir and the "
                "electrostatic formulas leave out relativity"
            )
