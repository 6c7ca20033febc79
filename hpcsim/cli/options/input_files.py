"""Read a command's TOML file, apply --set, and report a file of the wrong kind."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from hpcsim.case.loading import load_case
from hpcsim.case.overrides import parse_override
from hpcsim.case.schema import Case
from hpcsim.case.toml_files import read_toml
from hpcsim.errors import InputError


class FileKind(NamedTuple):
    """A kind of file: the key that identifies it, its name, and the commands that take it."""

    key: str
    name: str
    commands: str


STUDY = FileKind("case", "a study", "`hpcsim scan` or `hpcsim optimize`")
CASE = FileKind("grid", "a case with a [grid]", "`hpcsim run`")
BEAMLINE = FileKind("element", "a beamline", "`hpcsim transport`")


def read_changes(changes: Sequence[str] | None) -> dict[str, Any]:
    """Return the values of --set by their dotted keys."""
    return dict(map(parse_override, changes or ()))


def read_case_file(path: Path, changes: Sequence[str] | None) -> Case:
    """Read a case file, and apply --set."""
    with expecting(path, CASE):
        return load_case(path, read_changes(changes))


@contextmanager
def expecting(path: Path, *kinds: FileKind) -> Iterator[None]:
    """If a file fails to load because it is meant for another command, name that command."""
    try:
        yield
    except InputError:
        tables = read_toml(path) if path.is_file() else {}  # A pipe cannot be read again.
        found = [kind for kind in (STUDY, CASE, BEAMLINE) if kind.key in tables]
        if not found or set(found) & set(kinds):
            raise
        cause = f"this is {found[0].name}, not {' or '.join(kind.name for kind in kinds)}"
        raise InputError(str(path), cause, f"Give it to {found[0].commands}.") from None
