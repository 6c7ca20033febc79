"""Changes to a case by dotted key, as in --set grid.spacing="0.1 mm"."""

import re
import tomllib
from typing import Any

from hpcsim.case.messages import suggest
from hpcsim.errors import InputError


def parse_override(assignment: str) -> tuple[str, Any]:
    """Split "key=value". The value is TOML, or else text whose quotes the shell has eaten."""
    key, equals, value = (part.strip() for part in assignment.partition("="))
    if not (key and equals and value):
        fix = 'Write it like --set grid.spacing="0.1 mm".'
        raise InputError("--set", f'"{assignment}" is not KEY=VALUE', fix)
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        return key, value


def apply_override(data: dict[str, Any], key: str, value: Any) -> None:
    """Set one value in the tables of a case. An entry of a list goes by its name or its number."""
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
        if isinstance(container[place], tuple):  # From a script.
            container[place] = list(container[place])
        container = container[place]


def _find_entry(entries: list[Any], steps: list[str], key: str) -> tuple[Any, list[str]]:
    """Return the place of the entry that the first steps mean, and the steps that are left."""
    names = [
        str(entry.get("name", entry.get("species", number)) if isinstance(entry, dict) else number)
        for number, entry in enumerate(entries)
    ]
    first = steps[0].strip("[]")
    # A name may itself hold dots and brackets. But [1] is a place, also if an entry is named "1".
    for length in range(len(steps), 0, -1):
        if (name := ".".join(steps[:length]).replace(".[", "[")) in names:
            return names.index(name), steps[length:]
    if first.isdecimal() and int(first) < len(entries):
        return int(first), steps[1:]
    raise InputError(key, f'there is no entry "{first}"', suggest(first, names))
