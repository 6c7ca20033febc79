"""The names that users give to electrodes, beams, planes and elements."""

from collections import Counter
from collections.abc import Iterable, Sequence

from hpcsim.case.messages import suggest
from hpcsim.errors import InputError


def require_distinct(kind: str, names: Iterable[str]) -> None:
    """Raise InputError if two tables of a kind have the same name."""
    for name, count in Counter(names).items():
        if count > 1:
            cause = f'{count} {kind}s are named "{name}"'
            raise InputError(f"{kind}.{name}.name", cause, "Give each a name of its own.")


def find(key: str, kind: str, name: str, names: Sequence[str], if_none: str = "Add it.") -> int:
    """Return the index of `name` in `names`, or raise InputError that suggests a valid name.

    `if_none` is the fix that the error gives when `names` is empty.
    """
    if name not in names:
        fix = suggest(str(name), names) if names else if_none
        raise InputError(key, f'there is no {kind} "{name}"', fix)
    return names.index(name)
