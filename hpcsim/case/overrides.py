"""Changes to a case by dotted key, as in --set grid.spacing="0.1 mm"."""

import copy
import re
import tomllib
from typing import Any

from hpcsim.case.messages import suggest
from hpcsim.errors import InputError

_COMPONENT = re.compile(r"(.*\.(?:offset|rotation))(?:\.([xyz012])|\[([012])\])")
_ZEROS = {"offset": "0 m", "rotation": "0 deg"}


def parse_override(assignment: str) -> tuple[str, Any]:
    """Split "key=value". The value is TOML, or text whose quotes the shell has removed."""
    key, equals, value = (part.strip() for part in assignment.partition("="))
    if not (key and equals and value):
        fix = 'Write it like --set grid.spacing="0.1 mm".'
        raise InputError("--set", f'"{assignment}" is not KEY=VALUE', fix)
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        return key, value


def apply_override(data: dict[str, Any], key: str, value: Any) -> None:
    """Set one value in the tables of a case. A list entry is chosen by its name or its index.

    A key such as offset.z sets one component of a vector, even if the case omits that vector.
    """
    if component := _COMPONENT.fullmatch(key):
        _assign(data, component[1], _vector(data, component[1]))
        key = f"{component[1]}.{_index(component)}"
    _assign(data, key, copy.deepcopy(value))


def value_at(data: dict[str, Any], key: str) -> Any:
    """Return the value at a dotted key in the tables of a case, or None."""
    if not (component := _COMPONENT.fullmatch(key)):
        return _value_at(data, key)
    vector = _vector(data, component[1])
    return vector[_index(component)] if len(vector) == 3 else None


def _assign(data: dict[str, Any], key: str, value: Any) -> None:
    steps = re.split(r"\.|(?=\[\d+\])", key)
    container: Any = data
    while True:
        if isinstance(container, list):
            place, steps = _find_entry(container, steps, key)
        elif isinstance(container, dict):
            place, *steps = steps
            container.setdefault(place, {})
        else:
            cause = f'{container!r} is a value, which has no key "{steps[0]}"'
            raise InputError(key, cause, "Set the whole value instead.")
        if not steps:
            container[place] = value
            return
        if isinstance(container[place], tuple):  # A Python script may pass tuples.
            container[place] = list(container[place])
        container = container[place]


def _find_entry(entries: list[Any], steps: list[str], key: str) -> tuple[Any, list[str]]:
    """Return the index of the entry that the first steps name, and the remaining steps."""
    names = [
        str(entry.get("name", entry.get("species", number)) if isinstance(entry, dict) else number)
        for number, entry in enumerate(entries)
    ]
    first = steps[0].strip("[]")
    # A name may contain dots and brackets. But [1] is an index, even if an entry is named "1".
    for length in range(len(steps), 0, -1):
        if (name := ".".join(steps[:length]).replace(".[", "[")) in names:
            return names.index(name), steps[length:]
    if first.isdecimal() and int(first) < len(entries):
        return int(first), steps[1:]
    raise InputError(key, f'there is no entry "{first}"', suggest(first, names))


def _vector(tables: dict[str, Any], key: str) -> Any:
    return _value_at(tables, key) or [_ZEROS[key.rpartition(".")[2]]] * 3


def _index(component: re.Match[str]) -> int:
    return "xyz012".index(component[2] or component[3]) % 3


def _value_at(tables: dict[str, Any], key: str) -> Any:
    """Find a value by the rules of --set: set a marker in a copy, then read the same place."""
    marker, marked = object(), copy.deepcopy(tables)
    _assign(marked, key, marker)

    def find(before: Any, after: Any) -> Any:
        if after is marker:
            return before
        if isinstance(before, dict) and isinstance(after, dict):
            pairs = [(before[name], after[name]) for name in before]
        else:
            pairs = list(zip(before, after, strict=True)) if isinstance(before, list) else []
        return next((found for pair in pairs if (found := find(*pair)) is not None), None)

    return find(tables, marked)
