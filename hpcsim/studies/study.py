"""A study: a case, and the keys to vary. It comes from the command line, or from a study file."""

import copy
import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import Field

from hpcsim.case.loading import load_case
from hpcsim.case.overrides import apply_override, parse_override, value_at
from hpcsim.case.reading import load_table, read_toml
from hpcsim.case.schema import Case
from hpcsim.case.table import File, Table
from hpcsim.errors import InputError


class StudyFile(Table):
    """The tables of a study file; see docs/studies.md."""

    case: File
    title: str = ""
    changes: dict[str, Any] = Field(default_factory=dict, alias="set")
    vary: dict[str, Any] = Field(default_factory=dict)
    zip: bool = False
    plot: tuple[str, ...] = ()
    against: str | None = None
    minimize: str | None = None
    maximize: str | None = None
    limits: tuple[str, ...] = ()


class Study(NamedTuple):
    """What to vary, and the case to vary it in."""

    settings: StudyFile
    tables: dict[str, Any]  # The case's TOML tables, with the changes that all points share.

    def case_with(self, values: Mapping[str, Any]) -> Case:
        """Return the case with these values. In "KEY,KEY", both keys get the same value."""
        tables = copy.deepcopy(self.tables)
        for keys, value in values.items():
            for key in keys.split(","):
                apply_override(tables, key.strip(), value)
        return load_case(self.settings.case, tables)  # The path locates the case's other files.

    def base_value(self, keys: str) -> Any:
        """Return the value of a key in the case before it is varied, or None."""
        return value_at(self.tables, keys.split(",")[0].strip())


def read_study(
    path: Path, changes: Sequence[str] | None, vary: Sequence[str] | None, **flags: Any
) -> Study:
    """Read a study file or a case file. Flags that are given replace the file's keys."""
    if "case" in read_toml(path):
        settings = load_table(StudyFile, path, manual="docs/studies.md")
    else:
        settings = StudyFile(case=path)
    varied = dict(flattened(settings.vary))
    for number, assignment in enumerate(vary or ()):
        key, equals, values = (part.strip() for part in assignment.partition("="))
        if not (key and equals and values):
            fix = 'Write it like --vary beam.0.current_density="400 A/m^2:1600 A/m^2:13".'
            raise InputError("--vary", f'"{assignment}" is not KEY=VALUES', fix)
        earlier_keys = [earlier.partition("=")[0].strip() for earlier in (vary or ())[:number]]
        if key in earlier_keys:
            raise InputError("--vary", f"{key} is given twice", "Keep one of them.")
        varied[key] = values
    if not varied:
        fix = 'Add --vary KEY=VALUES, such as --vary electrode.1.potential="-31 kV:-35 kV:5".'
        raise InputError("--vary", "nothing is varied", fix)

    tables = read_toml(settings.case)
    for key, value in *flattened(settings.changes), *map(parse_override, changes or ()):
        apply_override(tables, key, value)
    given = {name: value for name, value in flags.items() if value}
    return Study(settings.model_copy(update=given | {"vary": varied}), tables)


def flattened(tree: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the leaves of nested tables under their dotted keys."""
    for name, value in tree.items():
        if isinstance(value, dict):
            yield from flattened(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def as_text(value: Any) -> str:
    """Return a value as a user would type it."""
    return value if isinstance(value, str) else json.dumps(value, default=str)
